"""The certificate of a covariance model, such as the graphical lasso."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpmodel.backend.functions.covariance import BlockProblem, separable_part
from hpmodel.backend.functions.penalties.groups import Groups
from hpmodel.backend.functions.smooth import Point
from hpmodel.backend.judge.certificate import Certificate, Subgradients
from hpmodel.backend.linear.arrays import Array, inner, max_abs
from hpmodel.lazy import cached_property


class _Primal(NamedTuple):
    """The blocks of a precision matrix X as one flat vector, and -log det X."""

    matrix: Array
    barrier: float


class CovarianceCertificate(Certificate):
    """The gap between a precision matrix X and a dual point Y, which is the model's weight times

        [tr(SX) - log det X + psi(X)] - [n + log det(S + Y) - psi*(Y)].

    X is the solver's `candidate`, which has exact zeros. Until that is positive definite, X is the inverse of S + Y.
    `dual` is the function -log det(S + Y) at Y.
    """

    def __init__(self, problem: BlockProblem, dual: Point, candidate: Array | None, is_costly: bool = False) -> None:
        self.problem = problem
        self.dual = dual
        self.candidate = candidate
        self.is_costly = is_costly
        self.constant = problem.model.constant

    @cached_property
    def _primal(self) -> _Primal:
        problem = self.problem
        if self.candidate is not None:
            barrier = problem.negative_log_det(self.candidate)
            if np.isfinite(barrier):
                return _Primal(self.candidate, barrier)
        inverse = np.clip(-self.dual.gradient, problem.pieces.lower, problem.pieces.upper)
        return _Primal(inverse, problem.negative_log_det(inverse))

    @cached_property
    def x(self) -> Array:  # type: ignore[override]
        x = np.zeros(len(self.problem.model.sample))
        x[self.problem.unknowns] = self._primal.matrix
        return x

    @cached_property
    def summands(self) -> Sequence[float]:  # type: ignore[override]
        problem = self.problem
        matrix, barrier = self._primal
        unweighted = inner(problem.sample, matrix), barrier, problem.psi(matrix), self._penalty_between_blocks()
        return [problem.model.weight * summand for summand in unweighted]

    def _penalty_between_blocks(self) -> float:
        """The penalty on the zeros between the blocks. It is positive if psi measures the distance from a target."""
        model = self.problem.model
        pieces = separable_part(model.penalty).pieces
        if len(self.problem.orders) == 1 or not pieces.kink.any():
            return 0.0
        at_zero = pieces.finite_part(np.zeros(len(model.sample)))
        return float(at_zero[model.layout].sum() - at_zero[self.problem.unknowns].sum())

    @cached_property
    def gap(self) -> float | None:
        problem = self.problem
        dual_objective = sum(problem.orders) - self.dual.value - problem.psi_conjugate(self.dual.x)
        # The penalty between the blocks is the same on both sides, so both leave it out.
        *within_blocks, _ = self.summands
        gap = sum(within_blocks) - problem.model.weight * dual_objective
        return max(gap, 0.0) + self.rounding if np.isfinite(gap) else None

    @cached_property
    def kkt_residual(self) -> float:
        """max |R_ij| / sqrt(W_ii W_jj), where W is the inverse of X, and R is the least element of S - W + dpsi(X)."""
        problem = self.problem
        matrix, barrier = self._primal
        if not np.isfinite(barrier):
            return np.inf
        inverse = problem.flat([np.linalg.inv(block) for block in problem.blocks(matrix)])
        residual, _ = problem.penalty.residual(matrix, problem.sample - inverse + problem.ridge * matrix)
        return max_abs(residual / np.sqrt(problem.squared_scales(inverse)))

    @property
    def subgradients(self) -> Subgradients:
        model = self.problem.model
        x = self.x
        entries = model.layout.ravel()
        # The subgradient should be W - S - ridge * X, where W is S + Y within the blocks and zero between them.
        wanted = -model.sample - model.ridge * x
        wanted[self.problem.unknowns] += self.problem.sample + self.dual.x
        if isinstance(model.penalty, Groups):
            wanted[entries] -= model.penalty.restricted(entries).group_gradient(x[entries])
        residual, _ = separable_part(model.penalty).residual(x, -wanted)
        # An unknown off the diagonal stands for two entries of the matrix.
        multiplicities = np.bincount(entries)
        return [(x, model.weight * multiplicities * (residual + wanted))]
