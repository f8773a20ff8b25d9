"""The default schedule: the longest step in tau that keeps the working set small, with a line search.

The theorems' schedules are safe but slow, and the paper's own experiments take far longer steps in tau. So does this
schedule, which is our own. It takes xi0 = 0, so that x*(tau) minimises f + g / tau. Its rate of convergence comes from
`safeguard`, and not from the paper's theorems.
"""

from __future__ import annotations

import numpy as np

from hpmodel.backend.functions.penalties.penalty import Penalty
from hpmodel.backend.functions.smooth import Point
from hpmodel.backend.homotopy.model import QuadraticModel, SubproblemSolver, Target
from hpmodel.backend.homotopy.safeguard import SUM_ROUNDING, Safeguard
from hpmodel.backend.linear.arrays import TINY, inner
from hpmodel.backend.step import Step

# A subproblem that is solved more roughly than this costs more outer steps than it saves inner ones.
LOOSEST_FORCING = 0.03

# An approximate Gram matrix allows no better accuracy than this.
_TIGHTEST_FORCING = 1e-4

# The last step aims at this fraction of the tolerance, so that it does not just miss.
_FINAL_MARGIN = 0.1

# Armijo's rule accepts a step that achieves this fraction of the predicted decrease.
_SUFFICIENT_DECREASE = 1e-3

# A step leaves each logarithm this fraction of its argument, since a later step can only double that argument.
_KEPT_FRACTION = 0.1

# The line search first halves the length.
_BACKTRACKING = 0.5

# If even this length fails, an exponential is the cause, and halving would take too long.
_SHORT_LENGTH = 0.05

# Below that length the search shortens the step by this factor instead.
_FAST_BACKTRACKING = 0.1

# A step that overflows an exponential may have to be shortened this far.
_SHORTEST_LENGTH = 1e-60

# Below this error, Newton's steps converge fast and need no stretching.
_CLOSE_ERROR = 1e-2

# A stretch by less than this fraction of x is not worth an evaluation of f.
_LEAST_STRETCH = 0.1

# A stretch at most doubles x, since the quadratic model along the ray holds only nearby.
_LARGEST_STRETCH = 1.0


class Adaptive:
    """The default `Schedule`.

    Attributes
    ----------
    extra_weight
        The current s = 1 / tau - 1.
    homogeneous_penalty
        The penalty g if it is positively homogeneous, which lets a point be stretched along its ray.
    is_close
        Whether the error was small at the start of the current step.
    """

    def __init__(
        self,
        solver: SubproblemSolver,
        tolerance: float,
        penalty: Penalty | None = None,
        safeguard: Safeguard | None = None,
    ) -> None:
        self.solver = solver
        self.tolerance = tolerance
        self.safeguard = safeguard
        self.homogeneous_penalty = penalty if penalty is not None and penalty.is_homogeneous else None
        self.extra_weight = np.inf
        self.is_close = False

    def target(self, point: Point, error: float) -> Target:
        """Lower s as far as the solver finds cheap, and at least by half."""
        self.is_close = error < _CLOSE_ERROR
        if self.extra_weight > 0:
            stage = 2
            self.extra_weight = min(self.solver.cheap_extra_weight(point), self.extra_weight / 2)
        else:
            stage = 3
        # Newton's method squares the error, so the subproblem need do no better than that, or than finishing takes.
        forcing_to_finish = _FINAL_MARGIN * self.tolerance / max(error, TINY)
        forcing = min(max(error, forcing_to_finish, _TIGHTEST_FORCING), LOOSEST_FORCING)
        return Target(stage, self.extra_weight, forcing=forcing, tolerance=self.tolerance)

    def advance(self, model: QuadraticModel, step: Step) -> tuple[Point, float]:
        """Search along the step, and let the safeguard replace the result if it gains too little."""
        searched, length = self._line_search(model, step)
        if self.safeguard is None:
            return searched, length
        point = self.safeguard.choose(model.point, searched, is_descent=self.extra_weight == 0)
        if point is searched:
            return searched, length
        # The path may be leading away from the answer, as it can after a warm start, so go straight to its end.
        self.extra_weight = 0.0
        # The safe step has made progress, and a length of zero would say that none is possible.
        return point, _SHORT_LENGTH if length == 0 else length

    def _line_search(self, model: QuadraticModel, step: Step) -> tuple[Point, float]:
        """Backtrack by Armijo's rule. Convexity bounds g along the step, so only f is evaluated."""
        origin = model.point
        predicted_change = inner(model.gradient, step.z - origin.x) + step.penalty_change
        if not np.isfinite(predicted_change):
            return origin, 0.0
        rounding = SUM_ROUNDING * (sum(map(abs, origin.summands)) + abs(step.penalty_change))
        if origin.smooth.has_linear:
            rounding += SUM_ROUNDING * inner(np.abs(origin.smooth.linear), np.abs(step.z))

        ray = origin.ray(step.z)
        length = ray.length_to_boundary(_KEPT_FRACTION)
        while length > _SHORTEST_LENGTH:
            trial = ray.at(length)
            change = trial.value - origin.value + length * step.penalty_change
            if change <= _SUFFICIENT_DECREASE * length * predicted_change + rounding:
                return self._stretched(trial, model.weight), length
            length *= _BACKTRACKING if length > _SHORT_LENGTH else _FAST_BACKTRACKING
        return origin, 0.0

    def _stretched(self, point: Point, weight: float) -> Point:
        """Try a Newton step on t -> f(t x) + weight * t * g(x) from t = 1, which keeps the zeros of x.

        That is the direction in which Newton's method is slow on a loss that flattens out, such as the logistic.
        """
        if self.homogeneous_penalty is None or self.is_close:
            return point
        if any(term.function.width > 1 for term in point.smooth.terms):
            return point
        penalty_value = weight * self.homogeneous_penalty.value(point.x)
        smooth_slope, curvature = point.radial_derivatives()
        descent_rate = -(smooth_slope + penalty_value)
        if not descent_rate > _LEAST_STRETCH * curvature > 0:
            return point
        t = 1 + min(descent_rate / curvature, _LARGEST_STRETCH)
        trial = point.times(t)
        is_lower = trial.value + t * penalty_value < point.value + penalty_value
        return trial if is_lower else point
