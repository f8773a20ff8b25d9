"""The dual's Newton step, dualised back: with W = S + Y and C = Y + W + s W Xi0 W,

Z = argmin tr(WZWZ) / 2 - tr(CZ) + psi(tau Z) / tau,        Y+ = C - W Z W.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice

import numpy as np
from scipy.sparse.linalg import eigsh

from hpmodel.backend.functions.covariance import BlockProblem
from hpmodel.backend.functions.smooth import Point
from hpmodel.backend.homotopy.model import QuadraticModel
from hpmodel.backend.judge.covariance import CovarianceCertificate
from hpmodel.backend.linear.arrays import Array, inner
from hpmodel.backend.solvers.proximal.accelerated import accelerated
from hpmodel.backend.step import Step

_STRIDE = 10  # iterates between tests, each of which costs two more products
_MOST_ITERATES, _MOST_CERTIFIED_ITERATES = 5000, 50_000  # in one step; only a singular W needs more
_FORCING = 0.1  # of the decrement: an error this small keeps the step a descent
_ROUNDING = 1e-12  # the least error that the products can resolve
_NEAR_THE_END = 1e-4  # a decrement whose square is the default tolerance, so that a factorisation may pay


class _DualisedStep:
    def __init__(self, problem: BlockProblem, estimate: Array) -> None:
        self.problem, self.z = problem, estimate

    def cheap_extra_weight(self, point: Point) -> float:
        return 0.0

    def _first_order(self, covariance: Array, linear: Array, weight: float) -> Iterator[tuple[Array, Array, Array]]:
        """Accelerated proximal gradient iterates: Z, a subgradient Y+ of psi, and the residual between the two."""
        problem = self.problem
        diagonal = problem.penalty.admissible_metric(problem.units(covariance))

        def apply(v: Array) -> Array:
            return problem.symmetric(problem.sandwich(covariance, v))

        def prox(v: Array, step: Array) -> Array:
            return weight * problem.prox(v / weight, step / weight)

        for z, gradient, subgradient in accelerated(apply, apply(self.z) - linear, self.z, prox, diagonal):
            yield z, subgradient, gradient + subgradient


class InverseFree(_DualisedStep):
    """Algorithm 2: matrix products only. The answer is assessed, which takes a factorisation, at the end alone."""

    is_near_the_end = False

    def solve(self, model: QuadraticModel) -> Step:
        problem, y, target = self.problem, model.x, model.target
        covariance = problem.sample + y
        bias = problem.zeros if target.gradient_shift is None else -target.gradient_shift  # s Xi0
        linear = y + covariance + problem.symmetric(problem.sandwich(covariance, bias))
        units = problem.units(covariance)
        least = min(map(_least_eigenvalue, problem.blocks(covariance / np.sqrt(units))))
        for count, iterate in enumerate(self._first_order(covariance, linear, model.weight)):
            self.z, following, residual = iterate
            model.budget.spend(problem.sandwich_work)
            error = np.sqrt(inner(residual, residual / units)) / least  # at least the residual's local norm
            if error <= max(target.accuracy or 0.0, _ROUNDING / least**2) or count > _MOST_CERTIFIED_ITERATES:
                break
        products = [e @ w for e, w in zip(problem.blocks(self.z - bias), problem.blocks(covariance))]
        # p - 2 tr(EW) + tr((EW)^2), in a form that does not cancel
        decrement = np.sqrt(max(sum(np.sum((np.eye(len(m)) - m) * (np.eye(len(m)) - m).T) for m in products), 0.0))
        self.is_near_the_end = target.extra_weight == 0 and decrement < _NEAR_THE_END
        return Step(problem.admissible(following), float(decrement), 0.0, float(error), self.z / model.weight)

    def judge(self, point: Point, step: Step | None) -> CovarianceCertificate | None:
        return (
            None if step is None else CovarianceCertificate(self.problem, point, step.primal, not self.is_near_the_end)
        )


def _least_eigenvalue(matrix: Array) -> float:
    """By Lanczos's method, which also needs products only."""
    if len(matrix) < 3:
        return 1 - abs(matrix[0, -1]) * (len(matrix) - 1)
    start = np.random.default_rng(0).standard_normal(len(matrix))
    return 0.99 * float(eigsh(matrix, 1, which="SA", v0=start, ncv=min(len(matrix), 60), tol=1e-3, maxiter=10**5)[0][0])


class FirstOrder(_DualisedStep):
    """The default for a psi in groups: the same steps, stopped once the error is small beside the decrement."""

    def solve(self, model: QuadraticModel) -> Step:
        problem, y = self.problem, model.x
        covariance = problem.sample + y
        for iterate in islice(self._first_order(covariance, y + covariance, 1.0), _STRIDE, _MOST_ITERATES, _STRIDE):
            self.z, following, residual = iterate
            model.budget.spend(_STRIDE * problem.sandwich_work)
            decrement, error = model.hessian.norm(following - y), model.hessian.norm(residual)
            if error <= _FORCING * decrement + _ROUNDING:
                break
        following = problem.admissible(following)
        return Step(following, decrement, problem.psi_conjugate(following) - problem.psi_conjugate(y), error, self.z)

    def judge(self, point: Point, step: Step | None) -> CovarianceCertificate:
        return CovarianceCertificate(self.problem, point, self.z)
