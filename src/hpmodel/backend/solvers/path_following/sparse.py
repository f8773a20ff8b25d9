"""The Newton system of a program with linear cones only, as a sparse quasi-definite matrix of a fixed pattern."""

from __future__ import annotations

from typing import Any

import numpy as np
import qdldl
import scipy.sparse as sp

from hpmodel.backend.linear.arrays import Array, Explicit
from hpmodel.backend.solvers.conic.program import ConeProgram
from hpmodel.backend.solvers.fill import factor_of
from hpmodel.backend.solvers.path_following.scalings import Orthant

_SHIFT = 1e-9  # on both parts of the diagonal, since QDLDL does not pivot; refinement takes it out again
_LARGEST_SHIFT = 1e-7  # refinement could not take out more
_SOLVES = 10  # passes over the factor in one iteration


class SparseSystem:
    """Rows of one entry join the diagonal. The ordering decides whether the others or the columns go first."""

    def __init__(self, program: ConeProgram, equalities: int, orthants: list[Orthant]) -> None:
        rows = sp.vstack([program.matrix, sp.csr_array(program.factor)], format="csr")
        self.is_single = (np.diff(rows.indptr) <= 1) & (np.arange(rows.shape[0]) >= equalities)
        self.singles, self.rows = (rows[self.is_single] ** 2).T, rows[~self.is_single]
        self.program, self.equalities, self.orthant = program, equalities, next(iter(orthants), None)
        self.factor: Any = None
        self.shift = _SHIFT
        coupling = sp.csr_array(sp.triu(program.square, 1))
        size = factor_of(sp.vstack([self.rows, coupling[np.diff(coupling.indptr) > 0]], format="csr"))
        self.work = size.products + _SOLVES * size.entries
        blocks = [[coupling + sp.eye_array(program.size), self.rows.T], [None, sp.eye_array(self.rows.shape[0])]]
        self.upper: Explicit = sp.csc_matrix(sp.block_array(blocks))
        self.upper.sort_indices()

    def sharpen(self) -> bool:
        """A factor that rounding has spoilt is steadier with a larger shift."""
        if self.shift >= _LARGEST_SHIFT:
            return False
        self.shift *= 10
        return True

    def factorise(self) -> None:
        weights = np.ones(len(self.is_single))
        weights[: self.equalities] = np.inf
        if self.orthant is not None:
            weights[self.orthant.rows] = self.orthant.stiffness
        bends = self.program.square.diagonal() + self.singles @ weights[self.is_single]
        self.upper.data[self.upper.indptr[1:] - 1] = np.concatenate(
            [bends + self.shift, -1 / weights[~self.is_single] - self.shift]
        )
        try:
            if self.factor is None:
                self.factor = qdldl.Solver(self.upper, upper=True)
            else:
                self.factor.update(self.upper, upper=True)
        except RuntimeError as error:
            raise np.linalg.LinAlgError from error

    def solve(self, right: Array, levels: Array) -> tuple[Array, Array]:
        whole = self.factor.solve(np.concatenate([right, levels, np.zeros(self.rows.shape[0] - len(levels))]))
        return whole[: len(right)], -whole[len(right) : len(right) + len(levels)]
