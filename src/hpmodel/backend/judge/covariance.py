"""The duality gap of a covariance model, at a dual point and a primal candidate."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hpmodel.backend.functions.covariance import BlockProblem, base_of
from hpmodel.backend.functions.penalties import Groups
from hpmodel.backend.functions.smooth import Point
from hpmodel.backend.judge.certificates import Certificate, Subgradients
from hpmodel.backend.linear.arrays import Array, inner, largest
from hpmodel.lazy import cached_property


class CovarianceCertificate(Certificate):
    """The primal point is Z, which has exact zeros; until Z is positive definite, the inverse of W stands in."""

    def __init__(self, problem: BlockProblem, dual: Point, candidate: Array | None, is_costly: bool = False) -> None:
        self.problem, self.dual, self.candidate, self.is_costly = problem, dual, candidate, is_costly
        self.constant = problem.model.constant

    @cached_property
    def _primal(self) -> tuple[Array, float]:
        problem = self.problem
        if self.candidate is not None and np.isfinite(barrier := problem.negative_log_det(self.candidate)):
            return self.candidate, barrier
        inverse = np.clip(-self.dual.gradient, problem.pieces.lower, problem.pieces.upper)
        return inverse, problem.negative_log_det(inverse)

    @cached_property
    def x(self) -> Array:  # type: ignore[override]
        x = np.zeros(len(self.problem.model.sample))
        x[self.problem.unknowns] = self._primal[0]
        return x

    @cached_property
    def summands(self) -> Sequence[float]:  # type: ignore[override]
        problem, (z, barrier) = self.problem, self._primal
        parts = inner(problem.sample, z), barrier, problem.psi(z), self._between_blocks
        return [problem.model.weight * part for part in parts]

    @cached_property
    def _between_blocks(self) -> float:
        """The penalty on the zeros between the blocks, which a target matrix makes positive."""
        model = self.problem.model
        pieces = base_of(model.penalty).pieces
        if len(self.problem.orders) == 1 or not pieces.kink.any():
            return 0.0
        at_zero = pieces.finite_part(np.zeros(len(model.sample)))
        return float(at_zero[model.layout].sum() - at_zero[self.problem.unknowns].sum())

    @cached_property
    def gap(self) -> float | None:
        problem = self.problem
        dual = sum(problem.orders) - self.dual.value - problem.psi_conjugate(self.dual.x)
        total = sum(self.summands[:3]) - problem.model.weight * dual
        return max(total, 0.0) + self.rounding if np.isfinite(total) else None

    @cached_property
    def kkt_residual(self) -> float:
        problem, (z, barrier) = self.problem, self._primal
        if not np.isfinite(barrier):
            return np.inf
        inverse = problem.flat([np.linalg.inv(block) for block in problem.blocks(z)])
        residual = problem.penalty.residual(z, problem.sample - inverse + problem.ridge * z)[0]
        return largest(residual / np.sqrt(problem.units(inverse)))

    @property
    def subgradients(self) -> Subgradients:
        model, x = self.problem.model, self.x
        pull = -model.sample - model.ridge * x
        pull[self.problem.unknowns] += self.problem.sample + self.dual.x
        penalty = model.penalty
        if isinstance(penalty, Groups):
            whole = penalty.restricted(model.layout.ravel())
            pull[model.layout.ravel()] -= whole.group_gradient(x[model.layout.ravel()])
        subgradient = base_of(penalty).residual(x, -pull)[0] + pull
        return [(x, model.weight * np.bincount(model.layout.ravel()) * subgradient)]
