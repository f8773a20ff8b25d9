"""Solutions of f + weight * g for a run of weights: the homotopy's own path, followed by prediction and correction."""

from __future__ import annotations

from collections import deque

import numpy as np

from hpmodel.backend.functions.penalties import Separable
from hpmodel.backend.functions.smooth import Point
from hpmodel.backend.homotopy.adaptive import Adaptive
from hpmodel.backend.homotopy.loop import Oracles, follow_path
from hpmodel.backend.homotopy.metrics import Newton
from hpmodel.backend.homotopy.monitor import Monitor
from hpmodel.backend.judge.escape import PenaltyJudge
from hpmodel.backend.kernels.separable import descend_gram
from hpmodel.backend.linear.arrays import Array
from hpmodel.backend.solvers.proximal.coordinate import CoordinateDescent

_LARGEST_PREDICTOR = 1000  # variables, beyond which the Gram matrix costs more than the steps that it saves
_SOON = 0.8  # variables that would enter under this share of the penalty will do so within the matrix's life
_SETTLED, _SWEEPS = 1e-5, 200  # the prediction's own error is no smaller
_GRAM_LIFE = 5  # weights for which one Gram matrix serves


class WeightSweep:
    """A prediction costs one evaluation of f, and is often accurate enough that the loop has nothing left to do."""

    def __init__(self, start: Point, unit: Separable) -> None:
        self.unit, self.points = unit, deque([start], maxlen=3)
        self.chosen, self.gram, self.age = np.zeros(0, int), np.zeros((0, 0)), 0

    def solve(self, weight: float, monitor: Monitor) -> None:
        penalty = self.unit.times(weight)
        start, solver = self._predicted(penalty), CoordinateDescent(penalty)
        judge = PenaltyJudge(penalty, monitor.tolerance)
        follow_path(Oracles(start, solver, judge), Adaptive(solver, monitor.tolerance), Newton(), monitor)
        self.points.append(judge.previous or start)

    def _near(self, penalty: Separable, point: Point, share: float) -> Array:
        """The variables in the support, and those that would enter it under a share of the penalty."""
        residual, support = penalty.residual(point.x, point.gradient, share)
        return np.flatnonzero(support | (residual != 0))

    def _predicted(self, penalty: Separable) -> Point:
        """A Newton step in a Gram matrix that is kept for several weights.

        What that matrix missed in the last two steps changes smoothly along the path, so it is extrapolated.
        """
        point = self.points[-1]
        needed, self.age = self._near(penalty, point, 1.0), self.age + 1
        if not 0 < len(needed) <= _LARGEST_PREDICTOR:
            return point
        if self.age > _GRAM_LIFE or len(np.union1d(needed, self.chosen)) > len(self.chosen):
            wider = self._near(penalty, point, _SOON)
            self.chosen, self.age = wider if len(wider) <= _LARGEST_PREDICTOR else needed, 0
            self.gram = Newton().at(point).block(self.chosen, rough=True)
        chosen, gradient = self.chosen, point.gradient[self.chosen]
        if len(self.points) == 3:
            early, middle, late = (p.gradient[chosen] - self.gram @ p.x[chosen] for p in self.points)
            gradient += 2 * (late - middle) - (middle - early)
        z, table, x = point.x[chosen], penalty.written_out(chosen).table, point.x.copy()
        first = descend_gram(self.gram, gradient, z, table, 1.0, 0.0, 1)
        descend_gram(self.gram, gradient, z, table, 1.0, _SETTLED * first, _SWEEPS)
        x[chosen] = z
        trial = point.smooth.at(x)
        return trial if trial.value + penalty.change(point.x, x) < point.value else point
