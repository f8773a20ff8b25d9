"""The default schedule: the longest step in tau that keeps the working set small, with a line search."""

from __future__ import annotations

import numpy as np

from hpmodel.backend.functions.penalties import Penalty
from hpmodel.backend.functions.smooth import Point
from hpmodel.backend.homotopy.model import QuadraticModel, SubproblemSolver, Target
from hpmodel.backend.homotopy.safeguard import NOISE, Safeguard
from hpmodel.backend.linear.arrays import TINY, inner
from hpmodel.backend.step import Step

LOOSEST_FORCING = 0.03  # a rougher step would cost more outer steps than it saves inner ones
_TIGHTEST_FORCING = 1e-4  # a rough Gram matrix allows no better
_FINISH = 0.1  # of the tolerance, at which the last step aims
_CLOSE = 1e-2  # the error below which Newton's steps need no stretching
_LEAST_STRETCH = 0.1  # a smaller one is not worth an evaluation of f
_ARMIJO = 1e-3  # the share of the predicted fall that a step must achieve
_KEPT = 0.1  # of a logarithm's argument in one step, since a later step can only double it
_SHORT = 0.05  # below this length an exponential is the cause, and halving would take too long
_SHORTEST = 1e-60  # what a step that overflows an exponential may need


class Adaptive:
    """It takes xi0 = 0, so x*(tau) minimises f + g / tau."""

    def __init__(
        self,
        solver: SubproblemSolver,
        tolerance: float,
        penalty: Penalty | None = None,
        safeguard: Safeguard | None = None,
    ) -> None:
        self.solver, self.tolerance, self.excess = solver, tolerance, np.inf
        self.safeguard, self.is_close = safeguard, False
        self.penalty = penalty if penalty is not None and penalty.is_homogeneous else None

    def target(self, point: Point, error: float) -> Target:
        self.is_close = error < _CLOSE
        stage = 2 if self.excess > 0 else 3
        if self.excess > 0:
            self.excess = min(self.solver.cheap_extra_weight(point), self.excess / 2)
        # Newton's method squares the error, so the subproblem need not do better than that.
        to_finish = _FINISH * self.tolerance / max(error, TINY)
        forcing = min(max(error, to_finish, _TIGHTEST_FORCING), LOOSEST_FORCING)
        return Target(stage, self.excess, forcing=forcing, tolerance=self.tolerance)

    def advance(self, model: QuadraticModel, step: Step) -> tuple[Point, float]:
        long, length = self._searched(model, step)
        if self.safeguard is None:
            return long, length
        point = self.safeguard.kept(model.point, long, is_descent=self.excess == 0)
        if point is long:
            return long, length
        self.excess = 0.0  # the path leads away from the answer, as it can after a warm start
        return point, length or _SHORT

    def _searched(self, model: QuadraticModel, step: Step) -> tuple[Point, float]:
        """Armijo's rule. Convexity bounds g along the step, so only f is evaluated."""
        origin = model.point
        predicted = inner(model.gradient, step.z - origin.x) + step.penalty_change
        if not np.isfinite(predicted):
            return origin, 0.0
        noise = NOISE * (sum(map(abs, origin.summands)) + abs(step.penalty_change))
        if origin.smooth.has_linear:
            noise += NOISE * inner(np.abs(origin.smooth.linear), np.abs(step.z))
        ray = origin.ray(step.z)
        length = ray.length_that_keeps(_KEPT)
        while length > _SHORTEST:
            trial = ray.at(length)
            change = trial.value - origin.value + length * step.penalty_change
            if change <= _ARMIJO * length * predicted + noise:
                return self._stretched(trial, model.weight), length
            length *= 0.5 if length > _SHORT else 0.1
        return origin, 0.0

    def _stretched(self, point: Point, weight: float) -> Point:
        """Take a Newton step along the ray through x, which keeps the zeros.

        That is the direction in which Newton's method is slow on a loss that flattens out, such as the logistic.
        """
        if self.penalty is None or self.is_close or any(term.function.width > 1 for term in point.smooth.terms):
            return point
        penalty, (slope, bend) = weight * self.penalty.value(point.x), point.radial_derivatives()
        if not -(slope + penalty) > _LEAST_STRETCH * bend > 0:
            return point
        factor = 1 + min(-(slope + penalty) / bend, 1.0)
        trial = point.times(factor)
        return trial if trial.value + factor * penalty < point.value + penalty else point
