"""A regularisation path, followed by prediction and correction.

Problem:
    minimise f(x) + weight * g(x) for each of a run of weights, where g is separable. These solutions lie on the
    homotopy's own path.

Steps, for each weight:
    1. Predict the solution by a proximal Newton step from the last one, in a Gram matrix that is kept for several
       weights. This costs one evaluation of f.
    2. Correct the prediction by the loop. It is often so accurate that the loop has nothing left to do.

Source:
    Prediction and correction along such a path is as in Park and Hastie, "L1-regularization path algorithm for
    generalized linear models", 2007. Keeping the Gram matrix and extrapolating its error is our own.
"""

from __future__ import annotations

from collections import deque

import numpy as np

from hpmodel.backend.functions.penalties.separable import Separable
from hpmodel.backend.functions.smooth import Point
from hpmodel.backend.homotopy.adaptive import Adaptive
from hpmodel.backend.homotopy.loop import Oracles, follow_path
from hpmodel.backend.homotopy.metrics import Newton
from hpmodel.backend.homotopy.monitor import Monitor
from hpmodel.backend.judge.escape import PenaltyJudge
from hpmodel.backend.kernels.separable import descend_gram
from hpmodel.backend.linear.arrays import Array
from hpmodel.backend.solvers.proximal.coordinate import CoordinateDescent

# For more variables than this, the Gram matrix costs more than the steps that a prediction saves.
_LARGEST_GRAM = 1000

# One Gram matrix is reused for at most this many weights.
_GRAM_LIFE = 5

# Variables that would enter the support under this fraction of the penalty will do so within the Gram matrix's life.
_LOOK_AHEAD = 0.8

# The sweeps stop at this fraction of the first one's squared move, since the prediction's own error is no smaller.
_SWEEP_TOLERANCE = 1e-5

# For the same reason, a prediction is not worth more sweeps than this.
_MOST_SWEEPS = 200

# A quadratic extrapolation needs this many earlier solutions.
_HISTORY = 3


class WeightSweep:
    """Solves for one weight after another.

    Attributes
    ----------
    unit_penalty
        The function g, at weight one.
    solutions
        The last few solutions, with the newest at the end.
    chosen
        The variables that the Gram matrix covers.
    gram
        The Hessian of f on those variables, at some recent solution.
    gram_age
        How many weights ago that was.
    """

    def __init__(self, start: Point, unit_penalty: Separable) -> None:
        self.unit_penalty = unit_penalty
        self.solutions = deque([start], maxlen=_HISTORY)
        self.chosen = np.zeros(0, int)
        self.gram = np.zeros((0, 0))
        self.gram_age = 0

    def solve(self, weight: float, monitor: Monitor) -> None:
        """Solve for the next weight, and leave the answer in the monitor."""
        penalty = self.unit_penalty.times(weight)

        # 1. Predict.
        start = self._predict(penalty)

        # 2. Correct.
        solver = CoordinateDescent(penalty)
        judge = PenaltyJudge(penalty, monitor.tolerance)
        follow_path(Oracles(start, solver, judge), Adaptive(solver, monitor.tolerance), Newton(), monitor)
        self.solutions.append(judge.previous or start)

    def _predict(self, penalty: Separable) -> Point:
        """Return the predicted solution, or the last solution if the prediction is too costly or no better."""
        last = self.solutions[-1]
        self.gram_age += 1
        needed = _support_and_violators(penalty, last, 1.0)
        if not 0 < len(needed) <= _LARGEST_GRAM:
            return last
        if self.gram_age > _GRAM_LIFE or len(np.union1d(needed, self.chosen)) > len(self.chosen):
            self._renew_gram(penalty, last, needed)

        chosen = self.chosen
        gradient = last.gradient[chosen]
        if len(self.solutions) == _HISTORY:
            gradient += self._extrapolated_gradient_error()
        z = last.x[chosen]
        table = penalty.with_full_table(chosen).table
        first_move = descend_gram(self.gram, gradient, z, table, 1.0, 0.0, 1)
        descend_gram(self.gram, gradient, z, table, 1.0, _SWEEP_TOLERANCE * first_move, _MOST_SWEEPS)

        x = last.x.copy()
        x[chosen] = z
        prediction = last.smooth.at(x)
        is_better = prediction.value + penalty.change(last.x, x) < last.value
        return prediction if is_better else last

    def _renew_gram(self, penalty: Separable, point: Point, needed: Array) -> None:
        needed_soon = _support_and_violators(penalty, point, _LOOK_AHEAD)
        self.chosen = needed_soon if len(needed_soon) <= _LARGEST_GRAM else needed
        self.gram = Newton().at(point).block(self.chosen, rough=True)
        self.gram_age = 0

    def _extrapolated_gradient_error(self) -> Array:
        """Estimate the part of the gradient's next change that the Gram matrix G will miss.

        The difference grad f(x) - G x varies smoothly along the path, so its last two changes are extrapolated.
        """
        chosen = self.chosen
        early, middle, late = (point.gradient[chosen] - self.gram @ point.x[chosen] for point in self.solutions)
        return 2 * (late - middle) - (middle - early)


def _support_and_violators(penalty: Separable, point: Point, fraction: float) -> Array:
    """Return the variables in the support, and those that would enter it under a fraction of the penalty."""
    residual, in_support = penalty.residual(point.x, point.gradient, fraction)
    return np.flatnonzero(in_support | (residual != 0))
