"""The Newton step on the dual of covariance estimation, dualised back so that it needs no inverse.

Problem:
    minimise the dual's Newton model at Y, at the point tau of the homotopy. Let W = S + Y and s = 1 / tau - 1, and let
    Xi0 be the subgradient of psi* at the homotopy's start.

Steps:
    1. Form C = Y + W + s W Xi0 W.
    2. Find Z = argmin tr(WZWZ) / 2 - tr(CZ) + psi(tau Z) / tau, by accelerated proximal gradient steps.
    3. The next dual point is Y+ = C - W Z W, and the primal estimate is tau Z. Until step 2 has converged, C - W Z W
       can lie outside the domain of psi*, so the subgradient of psi from the last proximal step takes its place.

Source:
    Tran-Dinh, Liang and Toh, Section 6.6 and Algorithm 2. The step that is printed there is not the dual's Newton step
    when tau < 1, so Xi0 and tau enter differently here.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice

import numpy as np
from scipy.sparse.linalg import eigsh

from hpmodel.backend.functions.covariance import BlockProblem
from hpmodel.backend.functions.smooth import Point
from hpmodel.backend.homotopy.model import QuadraticModel
from hpmodel.backend.judge.covariance_certificate import CovarianceCertificate
from hpmodel.backend.linear.arrays import Array, inner
from hpmodel.backend.solvers.proximal.accelerated import accelerated_iterates
from hpmodel.backend.step import Step

# An inexact step is tested only once in this many iterates, since each test costs two more products.
_ITERATES_PER_TEST = 10

# Only a nearly singular W needs more iterates than this for an inexact step.
_MOST_ITERATES = 5000

# A certified step has a stricter accuracy to reach, and may take this many.
_MOST_CERTIFIED_ITERATES = 50_000

# An error below this fraction of the decrement keeps an inexact step a descent direction.
_FORCING = 0.1

# The matrix products cannot resolve a smaller error than this.
_ROUNDING = 1e-12

# The square of this decrement is the default tolerance, so from here on a factorisation for the gap may pay.
_FINAL_DECREMENT = 1e-4

# The least eigenvalue only scales an error bound, so Lanczos's method may stop at this relative accuracy.
_LANCZOS_TOLERANCE = 1e-3

# Lanczos's method approaches the least eigenvalue from above, so its estimate is lowered by this factor.
_LANCZOS_MARGIN = 0.99

# The method keeps at most this many vectors between its restarts.
_LANCZOS_VECTORS = 60

# It may restart this often, which is in effect no limit.
_MOST_LANCZOS_RESTARTS = 10**5


class _DualisedStep:
    """What the certified and the inexact step share.

    Attributes
    ----------
    z
        The last Z, from which the next step's iterations start.
    """

    def __init__(self, problem: BlockProblem, estimate: Array) -> None:
        self.problem = problem
        self.z = estimate

    def cheap_extra_weight(self, point: Point) -> float:
        return 0.0

    def _iterates(self, covariance: Array, linear_term: Array, weight: float) -> Iterator[tuple[Array, Array, Array]]:
        """Run step 2 for the given W, C and 1 / tau. Yield each Z, the subgradient Y+, and Y+ - (C - W Z W)."""
        problem = self.problem
        diagonal = problem.penalty.admissible_metric(problem.squared_scales(covariance))

        def apply_hessian(z: Array) -> Array:
            return problem.symmetric(problem.sandwich(covariance, z))

        def prox(v: Array, step: Array) -> Array:
            return weight * problem.prox(v / weight, step / weight)

        iterates = accelerated_iterates(apply_hessian, apply_hessian(self.z) - linear_term, self.z, prox, diagonal)
        for z, gradient, subgradient in iterates:
            yield z, subgradient, gradient + subgradient


class InverseFreeStep(_DualisedStep):
    """The certified step of Algorithm 2, which uses matrix products only.

    Attributes
    ----------
    is_near_the_end
        Whether the last step was so short that the duality gap is worth its factorisation.
    """

    is_near_the_end = False

    def solve(self, model: QuadraticModel) -> Step:
        problem = self.problem
        target = model.target
        y = model.x

        # 1. Form C. The homotopy's shift of the gradient is -s Xi0.
        covariance = problem.sample + y
        s_xi0 = problem.zeros if target.gradient_shift is None else -target.gradient_shift
        linear_term = y + covariance + problem.symmetric(problem.sandwich(covariance, s_xi0))

        # 2. Find Z. The residual's local norm would need W^-1, so it is bounded by way of the correlation matrix.
        squared_scales = problem.squared_scales(covariance)
        least_eigenvalue = min(map(_least_eigenvalue, problem.blocks(covariance / np.sqrt(squared_scales))))
        goal = _ROUNDING / least_eigenvalue**2
        if target.accuracy is not None:
            goal = max(target.accuracy, goal)
        for count, iterate in enumerate(self._iterates(covariance, linear_term, model.weight)):
            self.z, next_y, residual = iterate
            model.budget.spend(problem.sandwich_work)
            error = np.sqrt(inner(residual, residual / squared_scales)) / least_eigenvalue
            if error <= goal or count > _MOST_CERTIFIED_ITERATES:
                break

        # 3. Return Y+ and tau Z.
        decrement = _decrement(problem, self.z - s_xi0, covariance)
        self.is_near_the_end = target.extra_weight == 0 and decrement < _FINAL_DECREMENT
        return Step(problem.admissible(next_y), decrement, 0.0, float(error), self.z / model.weight)

    def judge(self, point: Point, step: Step | None) -> CovarianceCertificate | None:
        """Return the certificate. Until the end it is marked as costly, so that the loop does not evaluate it."""
        if step is None:
            return None
        return CovarianceCertificate(self.problem, point, step.primal, not self.is_near_the_end)


class InexactDualisedStep(_DualisedStep):
    """The default step for a psi in groups. It has tau = 1, and stops once its error is small beside the decrement."""

    def solve(self, model: QuadraticModel) -> Step:
        problem = self.problem
        y = model.x

        # 1 and 2. Find Z, for C = Y + W.
        covariance = problem.sample + y
        iterates = self._iterates(covariance, y + covariance, 1.0)
        for iterate in islice(iterates, _ITERATES_PER_TEST, _MOST_ITERATES, _ITERATES_PER_TEST):
            self.z, next_y, residual = iterate
            model.budget.spend(_ITERATES_PER_TEST * problem.sandwich_work)
            decrement = model.hessian.norm(next_y - y)
            error = model.hessian.norm(residual)
            if error <= _FORCING * decrement + _ROUNDING:
                break

        # 3. Return Y+ and Z.
        next_y = problem.admissible(next_y)
        penalty_change = problem.psi_conjugate(next_y) - problem.psi_conjugate(y)
        return Step(next_y, decrement, penalty_change, error, self.z)

    def judge(self, point: Point, step: Step | None) -> CovarianceCertificate:
        return CovarianceCertificate(self.problem, point, self.z)


def _decrement(problem: BlockProblem, e: Array, covariance: Array) -> float:
    """Return the Newton decrement of Algorithm 2, for E = Z - s Xi0.

    Its square is p - 2 tr(EW) + tr((EW)^2). That is evaluated as tr((I - EW)^2), in which nothing cancels.
    """
    square = 0.0
    for e_block, w_block in zip(problem.blocks(e), problem.blocks(covariance)):
        deviation = np.eye(len(e_block)) - e_block @ w_block
        square += np.sum(deviation * deviation.T)
    return float(np.sqrt(max(square, 0.0)))


def _least_eigenvalue(correlation: Array) -> float:
    """Estimate the least eigenvalue of a matrix with a unit diagonal by Lanczos's method, which needs only products."""
    order = len(correlation)
    if order == 1:
        return 1.0
    if order == 2:
        return 1 - abs(correlation[0, 1])
    start = np.random.default_rng(0).standard_normal(order)
    (estimate,), _ = eigsh(
        correlation,
        k=1,
        which="SA",
        v0=start,
        ncv=min(order, _LANCZOS_VECTORS),
        tol=_LANCZOS_TOLERANCE,
        maxiter=_MOST_LANCZOS_RESTARTS,
    )
    return _LANCZOS_MARGIN * float(estimate)
