"""Accelerated proximal gradient steps in a diagonal metric, for a proximal operator that is inexact.

Unlike those of `proximal/accelerated.py`, they never repeat a step, and keep their momentum when the function changes.
"""

from __future__ import annotations

from collections.abc import Callable

from hpmodel.backend.linear.arrays import Array, LinearMap, inner

# The momentum after k steps is k / (k + this), as in Nesterov's method.
_MOMENTUM_DAMPING = 3

# The curvature may exceed the metric by this factor, so that rounding alone does not raise the metric.
_CURVATURE_SLACK = 1.01

# A metric that proves too small is set this far above the curvature that was seen, since more may follow.
_METRIC_MARGIN = 1.2

# Over a move shorter than this fraction of the point, the change in the gradient is mostly rounding.
_SHORTEST_TELLING_MOVE = 1e-10


class Momentum:
    """The state of one sequence of steps.

    Attributes
    ----------
    push
        What is added to the last iterate before the next step.
    metric_factor
        The multiple of the given metric that has been found to bound the curvature.
    """

    def __init__(self) -> None:
        self.push: Array | float = 0.0
        self.metric_factor = 1.0
        self._steps_since_restart = 0

    def run(
        self, gradient_at: LinearMap, prox: Callable[[Array, Array], Array], metric: Array, z: Array, count: int
    ) -> Array:
        """Take `count` steps from z, and return the last iterate. `prox` takes a point and a step for each entry."""
        steps = 1 / (self.metric_factor * metric)
        previous = None
        for _ in range(count):
            ahead = z + self.push
            gradient = gradient_at(ahead)
            if previous is not None and self._raises_metric(metric, ahead, gradient, *previous):
                steps = 1 / (self.metric_factor * metric)
            previous = ahead, gradient

            next_z = prox(ahead - steps * gradient, steps)
            move = next_z - ahead
            points_uphill = inner(move * metric, next_z - z) < 0
            steps_so_far = 0 if points_uphill else self._steps_since_restart
            self.push = steps_so_far / (steps_so_far + _MOMENTUM_DAMPING) * (next_z - z)
            self._steps_since_restart = steps_so_far + 1
            z = next_z
        return z

    def _raises_metric(self, metric: Array, point: Array, gradient: Array, earlier: Array, its_gradient: Array) -> bool:
        """Raise the metric if the curvature between two points exceeds it, and return whether it did."""
        move = point - earlier
        if not inner(move, move) > _SHORTEST_TELLING_MOVE**2 * inner(point, point):
            return False
        curvature = inner(move, gradient - its_gradient) / inner(move, metric * move)
        if not curvature > _CURVATURE_SLACK * self.metric_factor:
            return False
        self.metric_factor = _METRIC_MARGIN * curvature
        self._steps_since_restart = 0
        return True
