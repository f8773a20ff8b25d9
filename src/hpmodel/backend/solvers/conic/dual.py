"""The dual of a cone program as another cone program, which is the smaller where variables are the cones' entries."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.functions.cones import Cone, ConeKind
from hpmodel.backend.linear.arrays import Array, ExplicitMatrix, inner, row_numbers, scale_rows
from hpmodel.backend.solvers.conic.program import Answer, ConeBlock, ConeProgram


def _owners(matrix: ExplicitMatrix, is_open: Array, first_curved_row: int) -> tuple[Array, Array]:
    """Rows that each determine one column: alone, or with one column that another row determines alone.

    Later rows go first, since a matrix cone gains most. Only such a cone's rows may take a column that is not open.
    """
    lengths, rows = np.diff(matrix.indptr), row_numbers(matrix)
    owner = np.full(matrix.shape[1], -1)
    for length in (1, 2):
        is_vacant = owner[matrix.indices] < 0
        chosen = is_vacant & (lengths[rows] == length) & (np.bincount(rows, is_vacant, len(lengths))[rows] == 1)
        chosen &= is_open[matrix.indices] | (rows >= first_curved_row)
        np.maximum.at(owner, matrix.indices[chosen], rows[chosen])
    columns = np.flatnonzero(owner >= 0)
    return owner[columns], columns


class Dual:
    """For a diagonal P. With v = Fx, stationarity is Px + F'v + c = G'z.

    Each column of it gives the multiplier of the row that owns the column, or else x where P is positive, or else
    is an equality. The unknowns are v and the other multipliers.
    """

    def __init__(self, primal: ConeProgram) -> None:
        self.primal, matrix, bends = primal, primal.matrix.copy(), primal.square.diagonal()
        matrix.eliminate_zeros()
        height, equalities = len(primal.offset), primal.rows_of(ConeKind.ZERO).stop
        self.owners, self.owned = _owners(
            matrix, bends == 0, max(primal.rows_of(ConeKind.NONNEGATIVE).stop, equalities)
        )
        is_owned = np.zeros(primal.size, bool)
        is_owned[self.owned] = True
        self.curved, self.free = np.flatnonzero(~is_owned & (bends > 0)), np.flatnonzero(~is_owned & (bends == 0))
        others = np.delete(np.arange(height), self.owners)
        roots = sp.diags_array(np.sqrt(bends), format="csr")[np.flatnonzero(is_owned & (bends > 0))]
        self.slopes = sp.vstack([-matrix[others], sp.csr_array(primal.factor), roots], format="csr").T.tocsr()
        size = self.slopes.shape[1]

        triangle = matrix[self.owners][:, self.owned]
        pivots = sp.diags_array(1 / triangle.diagonal(), format="csr")
        self.inverse = 2 * pivots - pivots @ triangle @ pivots  # exact, as the rest of the triangle squares to zero
        back = np.argsort(np.concatenate([self.owners, others]))
        stacked = [self.inverse.T @ self.slopes[self.owned], sp.eye_array(len(others), size, format="csr")]
        self.prices = sp.vstack(stacked, format="csr")[back]
        self.base_prices = np.concatenate([primal.linear[self.owned] @ self.inverse, np.zeros(len(others))])[back]

        self.bends = bends[self.curved]
        factor, level = (
            scale_rows(self.slopes[self.curved], self.bends**-0.5),
            primal.linear[self.curved] / self.bends**0.5,
        )
        moved = len(self.free) - equalities
        blocks = [ConeBlock(Cone(ConeKind.ZERO), slice(0, len(self.free)), np.zeros(len(self.free)))] * bool(
            len(self.free)
        )
        blocks += [
            block._replace(rows=slice(block.rows.start + moved, block.rows.stop + moved))
            for block in primal.blocks
            if block.cone.kind is not ConeKind.ZERO
        ]
        self.program = ConeProgram(
            sp.diags_array((np.arange(size) >= len(others)) * 1.0, format="csr"),
            factor,
            primal.offset @ self.prices + level @ factor,
            inner(primal.offset, self.base_prices) + inner(level, level) / 2 - primal.constant + _log_constant(primal),
            sp.vstack([self.slopes[self.free], self.prices[equalities:]], format="csr"),
            np.concatenate([primal.linear[self.free], self.base_prices[equalities:]]),
            tuple(blocks),
        )

    def translated(self, answer: Answer) -> Answer:
        primal = self.primal
        s = np.concatenate([np.zeros(primal.rows_of(ConeKind.ZERO).stop), answer.z[len(self.free) :]])
        x = np.empty(primal.size)
        x[self.owned] = self.inverse @ (s - primal.offset)[self.owners]
        x[self.curved] = -(primal.linear + self.slopes @ answer.x)[self.curved] / self.bends
        x[self.free] = answer.z[: len(self.free)]
        return Answer(answer.claim, x, self.prices @ answer.x + self.base_prices, s)


def _log_constant(program: ConeProgram) -> float:
    """The conjugate of -w log s at -z is -w log z + w log w - w, for each eigenvalue."""
    weights = [(block.log_weights[block.log_weights > 0], max(block.cone.parameter, 1)) for block in program.blocks]
    return sum(order * inner(each, np.log(each) - 1) for each, order in weights)
