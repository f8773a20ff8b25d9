"""The default schedule: the longest step in tau that keeps the working set small, guarded by a line search."""

from __future__ import annotations

import numpy as np

from hpmodel.backend.arrays import EPSILON, inner
from hpmodel.backend.model import Model, Step, SubproblemSolver, Target
from hpmodel.backend.penalties import Penalty
from hpmodel.backend.smooth import Point


class Adaptive:
    """It takes xi0 = 0, so x*(tau) minimises f + g / tau."""

    def __init__(self, solver: SubproblemSolver, tolerance: float, penalty: Penalty | None = None) -> None:
        self.solver, self.tolerance, self.excess = solver, tolerance, np.inf
        self.is_close = False
        self.penalty = penalty if penalty is not None and penalty.is_homogeneous else None

    def target(self, point: Point, error: float) -> Target:
        self.is_close = error < 1e-2
        stage = 2 if self.excess > 0 else 3
        if self.excess > 0:
            self.excess = min(self.solver.gentle_excess(point), self.excess / 2)
        # Newton's method squares the error, so the subproblem need not do better than that.
        forcing = min(max(error, 0.1 * self.tolerance / max(error, 1e-300), 1e-4), 0.03)
        return Target(stage, self.excess, forcing=forcing, tolerance=self.tolerance)

    def advance(self, model: Model, step: Step) -> tuple[Point, float]:
        """Armijo's rule. Convexity bounds g along the step, so only f is evaluated."""
        origin = model.point
        predicted = inner(model.gradient, step.z - origin.x) + step.penalty_change
        if not np.isfinite(predicted):
            return origin, 0.0
        noise = 32 * EPSILON * (sum(map(abs, origin.summands)) + abs(step.penalty_change))
        if origin.smooth.has_linear:
            noise += 32 * EPSILON * inner(np.abs(origin.smooth.linear), np.abs(step.z))
        ray, length = origin.ray(step.z), 1.0
        while length > 1e-60:
            trial = ray.at(length)
            change = trial.value - origin.value + length * step.penalty_change
            if change <= 1e-3 * length * predicted + noise:
                return self._stretched(trial, model.weight), length
            length *= 0.5 if length > 0.05 else 0.1
        return origin, 0.0

    def _stretched(self, point: Point, weight: float) -> Point:
        """Take a Newton step along the ray through x, which keeps the zeros.

        That is the direction in which Newton's method is slow on a loss that flattens out, such as the logistic.
        """
        if self.penalty is None or self.is_close or any(term.function.width > 1 for term in point.smooth.terms):
            return point
        penalty, (slope, bend) = weight * self.penalty.value(point.x), point.radial_derivatives()
        if not -(slope + penalty) > 0.1 * bend > 0:
            return point
        factor = 1 + min(-(slope + penalty) / bend, 1.0)
        trial = point.times(factor)
        return trial if trial.value + factor * penalty < point.value + penalty else point
