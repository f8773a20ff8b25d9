"""The dual's Newton step, dualised back: with W = S + Y and C = Y + W + s W Xi0 W,

Z = argmin tr(WZWZ) / 2 - tr(CZ) + psi(tau Z) / tau,        Y+ = C - W Z W.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice

import numpy as np
from scipy.sparse.linalg import eigsh

from hpmodel.backend.arrays import Array, inner
from hpmodel.backend.dual.covariance import BlockProblem, CovarianceCertificate
from hpmodel.backend.linear_algebra import conjugate_gradients
from hpmodel.backend.model import Model, Step
from hpmodel.backend.penalties import Separable
from hpmodel.backend.smooth import Point
from hpmodel.backend.subproblems.accelerated import accelerated


class _DualisedStep:
    def __init__(self, problem: BlockProblem, estimate: Array) -> None:
        self.problem, self.z = problem, estimate

    def gentle_excess(self, point: Point) -> float:
        return 0.0

    def _first_order(self, covariance: Array, linear: Array, weight: float) -> Iterator[tuple[Array, Array, Array]]:
        """Accelerated proximal gradient iterates: Z, a subgradient Y+ of psi, and the residual between the two."""
        problem = self.problem
        diagonal = problem.penalty.admissible(problem.units(covariance))

        def apply(v: Array) -> Array:
            return problem.symmetric(problem.sandwich(covariance, v))

        def prox(v: Array, step: Array) -> Array:
            return weight * problem.prox(v / weight, step / weight)

        for z, gradient, subgradient in accelerated(apply, apply(self.z) - linear, self.z, prox, diagonal):
            yield z, subgradient, gradient + subgradient


class InverseFree(_DualisedStep):
    """Algorithm 2: matrix products only. The answer is assessed, which takes a factorisation, at the end alone."""

    def solve(self, model: Model) -> Step:
        problem, y, target = self.problem, model.x, model.target
        covariance = problem.sample + y
        bias = problem.zeros if target.tilt is None else -target.tilt  # s Xi0
        linear = y + covariance + problem.symmetric(problem.sandwich(covariance, bias))
        units = problem.units(covariance)
        least = min(map(_least_eigenvalue, problem.blocks(covariance / np.sqrt(units))))
        for count, (self.z, following, residual) in enumerate(self._first_order(covariance, linear, model.weight)):  # noqa: B007
            model.deadline.check()
            error = np.sqrt(inner(residual, residual / units)) / least  # at least the residual's local norm
            if error <= max(target.accuracy or 0.0, 1e-12 / least**2) or count > 50_000:
                break
        products = [e @ w for e, w in zip(problem.blocks(self.z - bias), problem.blocks(covariance))]
        # p - 2 tr(EW) + tr((EW)^2), in a form that does not cancel
        decrement = np.sqrt(max(sum(np.sum((np.eye(len(m)) - m) * (np.eye(len(m)) - m).T) for m in products), 0.0))
        self.is_near_the_end = target.excess == 0 and decrement < 1e-4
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


class ProjectedNewton(_DualisedStep):
    """The default: guess the support of Z, solve on it by conjugate gradients, and project; first-order steps if that fails."""

    def solve(self, model: Model) -> Step:
        problem, y = self.problem, model.x
        covariance, inverse = problem.sample + y, -model.gradient
        single = _Whitened(problem, covariance, inverse)
        before = problem.psi_conjugate(y)
        candidates = self._candidates(model, covariance, single)
        for z, following, residual in candidates:
            model.deadline.check()
            self.z, following = z, problem.admissible(following)
            decrement, error = single.local_norm(following - y), single.local_norm(residual)
            if error <= 0.3 * decrement + 1e-7 * model.target.tolerance**0.5:
                break
        return Step(following, decrement, problem.psi_conjugate(following) - before, error, self.z)

    def _candidates(self, model: Model, covariance: Array, single: _Whitened) -> Iterator[tuple[Array, Array, Array]]:
        problem, linear = self.problem, model.x + covariance
        if isinstance(problem.penalty, Separable):
            step, z, y, start = 1 / single.units**2, self.z, model.x, self.z
            for _ in range(8):
                z = problem.prox(z + step * y, step)
                face = ~problem.pieces.is_pinned(z)
                slopes = problem.pieces.slopes_at(z)[0]
                y = linear - problem.symmetric(problem.sandwich(covariance, z))
                move = single.solve_on(face, (y - slopes - problem.ridge * z) * face, model)
                z, y = z + move, y - problem.symmetric(problem.sandwich(covariance, move))
                point = problem.prox(z + step * np.where(face, slopes + problem.ridge * z, y), step)
                following = problem.ridge * z + problem.pieces.nearest_subgradient(
                    np.where(face, 0, z), y - problem.ridge * z
                )
                following = np.where(face, slopes + problem.ridge * z, following)
                wrong = np.where(face, point - z, 0.0)
                residual = following - y
                if wrong.any():
                    residual = residual + problem.sandwich(covariance, wrong)
                yield np.where(face, point, z), following, residual
            self.z = start
        yield from islice(self._first_order(covariance, linear, 1.0), 10, 3000, 10)

    def judge(self, point: Point, step: Step | None) -> CovarianceCertificate:
        return CovarianceCertificate(self.problem, point, self.z)


class _Whitened:
    """W and its inverse with unit variances, in single precision where their condition allows."""

    def __init__(self, problem: BlockProblem, covariance: Array, inverse: Array) -> None:
        self.problem, self.units = problem, np.sqrt(problem.units(covariance))
        inverse = inverse * self.units
        self.dtype = np.float32 if inverse[problem.diagonal].max() < 100 else np.float64
        self.covariance, self.inverse = (covariance / self.units).astype(self.dtype), inverse.astype(self.dtype)

    def local_norm(self, change: Array) -> float:
        blocks = zip(self.problem.blocks(self.inverse), self.problem.blocks((change / self.units).astype(self.dtype)))
        return float(np.sqrt(max(sum(np.sum(product * product.T) for product in (x @ d for x, d in blocks)), 0.0)))

    def solve_on(self, face: Array, right: Array, model: Model) -> Array:
        """(W Z W + ridge Z) = right on the face, preconditioned by the exact inverse R -> X R X of the whole map."""
        problem, mask = self.problem, face.astype(self.dtype)
        right = right / self.units
        size = max(np.abs(right).max(), 1e-300)
        ridge = (problem.ridge / self.units**2).astype(self.dtype) if problem.has_ridge else None

        def apply(v: Array) -> Array:
            image = problem.sandwich(self.covariance, v) * mask
            return image if ridge is None else image + ridge * v

        def precondition(r: Array) -> Array:
            return problem.sandwich(self.inverse, r) * mask if ridge is None else r / (1 + ridge)

        solution = conjugate_gradients(
            apply, precondition, (right / size).astype(self.dtype), 0.01, 300, model.deadline
        )
        return problem.symmetric(solution * (size / self.units))
