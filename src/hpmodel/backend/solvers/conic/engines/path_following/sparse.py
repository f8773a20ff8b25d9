"""The Newton system of a program with linear cones only, as a sparse quasi-definite matrix of a fixed pattern."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.linear.arrays import Array
from hpmodel.backend.solvers.conic.engines.path_following.bordered import Bordered
from hpmodel.backend.solvers.conic.engines.path_following.scalings import Orthant
from hpmodel.backend.solvers.conic.program import ConeProgram
from hpmodel.backend.solvers.selection.fill import factor_of

_SHIFT = 1e-9  # on both parts of the diagonal, since QDLDL does not pivot; it acts as a proximal term
_SOLVES = 10  # passes over the factor in one iteration


class SparseSystem:
    """Rows of one entry join the diagonal. The ordering decides whether the others or the columns go first."""

    def __init__(self, program: ConeProgram, equalities: int, orthants: list[Orthant]) -> None:
        rows = sp.vstack([program.matrix, sp.csr_array(program.factor)], format="csr")
        self.is_single = (np.diff(rows.indptr) <= 1) & (np.arange(rows.shape[0]) >= equalities)
        self.singles, self.rows = rows[self.is_single], rows[~self.is_single]
        self.squares, self.spread = (self.singles**2).T, self.singles.T
        self.program, self.equalities, self.orthant = program, equalities, next(iter(orthants), None)
        coupling = sp.csr_array(sp.triu(program.square, 1))
        size = factor_of(sp.vstack([self.rows, coupling[np.diff(coupling.indptr) > 0]], format="csr"))
        self.work = size.products + _SOLVES * size.entries
        corner = sp.csr_array((self.rows.shape[0],) * 2)
        self.matrix = Bordered(sp.block_array([[coupling, self.rows.T], [None, corner]], format="csr"))

    def factorise(self) -> None:
        self.weights = weights = np.ones(len(self.is_single))
        weights[: self.equalities] = np.inf
        if self.orthant is not None:
            weights[self.orthant.rows] = self.orthant.stiffness
        bends = self.program.square.diagonal() + self.squares @ weights[self.is_single]
        self.matrix.factorise(np.concatenate([bends + _SHIFT, -1 / weights[~self.is_single] - _SHIFT]))

    def solve(self, right: Array, levels: Array) -> tuple[Array, Array]:
        whole = self.matrix.solve(np.concatenate([right, levels, np.zeros(self.rows.shape[0] - len(levels))]))
        return whole[: len(right)], -whole[len(right) : len(right) + len(levels)]

    def move(self, pulls: Array, primal: Array, dual: Array) -> tuple[Array, Array, Array]:
        """dx, ds = G dx + primal and dz = pulls - weights * ds, with H dx - G' dz = -dual.

        A row with an unknown of its own gets its dz from there. Multiplying by a large weight would magnify rounding.
        """
        weights, single, height = self.weights, self.is_single, len(pulls)
        pulls, ds = (np.concatenate([each, np.zeros(len(single) - height)]) for each in (pulls, primal))
        forces = self.spread @ (pulls[single] - weights[single] * ds[single]) - dual
        whole = self.matrix.solve(np.concatenate([forces, (pulls / weights - ds)[~single]]))
        dx, dz = whole[: len(dual)], np.empty(len(single))
        dz[~single] = -whole[len(dual) :]
        ds[~single] += self.rows @ dx + _SHIFT * dz[~single]
        ds[single] += self.singles @ dx
        dz[single] = pulls[single] - weights[single] * ds[single]
        return dx, ds[:height], dz[:height]
