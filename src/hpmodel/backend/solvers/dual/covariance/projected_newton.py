"""The default step for an entrywise psi: projected Newton on the dual's model, with conjugate gradients.

Projection is harmless in the dual, whose Hessian R -> X R X has few large eigenvalues. The primal's, Z -> W Z W,
has one for each common factor in the data, and cutting off a few entries of Z can undo a whole step.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from hpmodel.backend.budget import Budget
from hpmodel.backend.functions.covariance import BlockProblem
from hpmodel.backend.functions.smooth import Point
from hpmodel.backend.homotopy.model import QuadraticModel
from hpmodel.backend.judge.covariance import CovarianceCertificate
from hpmodel.backend.linear.arrays import Array, inner
from hpmodel.backend.linear.systems import conjugate_gradients
from hpmodel.backend.step import Step

_SINGLE_CONDITION = 100  # of the scaled inverse's diagonal, up to which single precision still steers well
_FORCING, _CONJUGATE_STEPS = 0.1, 200  # the free set changes too often for an exact solve to pay
_LONG_STEP = 1e3  # in natural units: a proximal step this long picks an element of the subdifferential
_PROJECTIONS = 3  # for each model; then a fresh model is the better use of the work
_LENGTHS = 0.5 ** np.arange(20)


class _Sandwiches:
    """W and X with unit variances, in single precision where their condition allows."""

    def __init__(self, problem: BlockProblem, covariance: Array, inverse: Array) -> None:
        self.problem, self.units = problem, np.sqrt(problem.units(covariance))
        inverse = inverse * self.units
        self.dtype = np.float32 if inverse[problem.diagonal].max() < _SINGLE_CONDITION else np.float64
        self.covariance, self.inverse = (covariance / self.units).astype(self.dtype), inverse.astype(self.dtype)

    def bend(self, change: Array) -> Array:
        """X D X."""
        return (
            self.problem.symmetric(self.problem.sandwich(self.inverse, (change / self.units).astype(self.dtype)))
            / self.units
        )

    def solve_on(self, free: Array, stiffness: Array | None, right: Array, budget: Budget) -> Array:
        """X D X + stiffness * D = right on the free entries, preconditioned by R -> W R W, the inverse of the whole."""
        problem, mask = self.problem, free.astype(self.dtype)
        right = right * self.units * free
        size = max(np.abs(right).max(), 1e-300)
        extra, soft, stiff = None, mask, None
        if stiffness is not None:
            extra, own = (stiffness * self.units**2).astype(self.dtype), problem.units(self.inverse)
            soft, stiff = mask * (extra < own), (extra >= own) / (extra + own)

        def apply(v: Array) -> Array:
            image = problem.sandwich(self.inverse, v) * mask
            return image if extra is None else image + extra * v

        def precondition(r: Array) -> Array:
            if stiff is None:
                return problem.sandwich(self.covariance, r) * mask
            return problem.sandwich(self.covariance, r * soft) * soft + stiff * r

        scaled, tick = (right / size).astype(self.dtype), partial(budget.spend, 2 * problem.sandwich_work)
        solution = conjugate_gradients(apply, precondition, scaled, _FORCING, _CONJUGATE_STEPS, tick)
        return problem.symmetric(solution) * (size * self.units)


class ProjectedNewton:
    def __init__(self, problem: BlockProblem, estimate: Array) -> None:
        self.problem, self.z = problem, estimate

    def cheap_extra_weight(self, point: Point) -> float:
        return 0.0

    def judge(self, point: Point, step: Step | None) -> CovarianceCertificate:
        return CovarianceCertificate(self.problem, point, self.z)

    def _primal(self, y: Array, pull: Array, long_step: Array) -> Array:
        """The element of d psi*(y) closest to the pull of the smooth part."""
        return self.problem.prox(pull + long_step * y, long_step)

    def solve(self, model: QuadraticModel) -> Step:
        problem, pieces = self.problem, self.problem.pieces
        y, inverse = model.x, -model.gradient
        sandwiches, pull = _Sandwiches(problem, problem.sample + y, inverse), inverse
        long_step = _LONG_STEP * problem.units(inverse)
        before = level = problem.psi_conjugate(y)
        held = np.zeros(len(y), bool)
        for _ in range(_PROJECTIONS):
            z = self._primal(y, pull, long_step)
            flat = pieces.is_pinned(z) & ~held  # psi* is linear here, between `low` and `high`
            low, high = (pieces.nearest_subgradient(z, np.array(end)) for end in (-np.inf, np.inf))
            stiffness, free = None, flat
            if problem.has_ridge:
                curved = problem.ridge > 0
                stiffness, free = np.where(curved & ~flat, 1 / problem.ridge, 0.0), flat | curved
                low, high = np.where(curved, -np.inf, low), np.where(curved, np.inf, high)
            direction = sandwiches.solve_on(free, stiffness, pull - z, model.budget)
            for length in _LENGTHS:
                straight = y + length * direction
                trial = np.minimum(np.maximum(straight, low), high)
                bend, trial_level = sandwiches.bend(trial - y), problem.psi_conjugate(trial)
                if inner(trial - y, bend / 2 - pull) + trial_level - level <= 1e-14 * abs(level):
                    y, pull, level = trial, pull - bend, trial_level
                    break
            blocked = (trial != straight) & free
            held |= blocked
            if length == 1 and not blocked.any():
                break
        self.z = self._primal(y, pull, long_step)
        decrement = np.sqrt(max(inner(y - model.x, inverse - pull), 0.0))
        return Step(y, float(decrement), level - before, None, self.z)
