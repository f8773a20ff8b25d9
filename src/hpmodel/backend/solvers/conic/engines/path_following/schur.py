"""Newton's equations, solved through a dense Schur complement. This serves every kind of cone."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.budget import BLAS_SPEEDUP
from hpmodel.backend.linear.arrays import Array, dense
from hpmodel.backend.linear.cholesky import Cholesky
from hpmodel.backend.linear.square_root import square_root
from hpmodel.backend.memory import require_memory
from hpmodel.backend.solvers.conic.engines.path_following.cones.base import ScaledDirection, SchurBlock
from hpmodel.backend.solvers.conic.engines.path_following.cones.product import ConeProduct
from hpmodel.backend.solvers.conic.engines.path_following.kkt import (
    InteriorPoint,
    KktEquations,
    KktRightSide,
    SearchDirection,
)
from hpmodel.backend.solvers.conic.engines.path_following.partition import DIAGONAL_FLOOR, ColumnPartition
from hpmodel.backend.solvers.conic.engines.path_following.refinement import refined

# A QR factorisation needs the scaled rows written out, which is affordable up to this many entries.
_MOST_QR_ENTRIES = 2e7


class SchurSystem:
    """A `KktSolver` that factorises the Schur complement

        M = P + A'A + the sum of the cones' blocks

    on the core columns. The orthant's block includes F'F and phi'', and eliminates the other columns. The term A'A
    makes M definite, and changes no solution if A' equality_side is added to the right side. The equalities'
    multipliers then come from a second complement, A M^-1 A'.

    Attributes
    ----------
    equalities
        A, on the core columns.
    quadratic
        P on the core columns, or None if it is zero.
    uses_qr
        Whether M is factorised through its square root, which doubles the correct digits.
    """

    def __init__(self, partition: ColumnPartition, cones: ConeProduct) -> None:
        require_memory(3 * partition.order**2, "the Schur complement")
        program = partition.program
        self.partition = partition
        self.cones = cones
        self.uses_qr = False

        self.equalities = dense(partition.core_columns_of(program.matrix[: program.equality_count]))
        self.equality_gram = self.equalities.T @ self.equalities if program.equality_count else None
        self.quadratic = None
        if program.quadratic.nnz:
            self.quadratic = sp.coo_array(partition.core_columns_of(program.quadratic[partition.core]))

        self.orthant_block = cones.orthant.schur_block(partition)
        self.blocks: list[SchurBlock] = [self.orthant_block]
        self.blocks += [scaling.schur_block(partition) for scaling in cones.nonlinear]
        self.work = partition.dense_work + sum(block.work for block in self.blocks)

    def factorise(self, point: InteriorPoint | None) -> None:
        self.orthant_block.update_weights()
        self.cholesky = Cholesky.of_rows(self._square_root()) if self.uses_qr else Cholesky(self._complement())
        if len(self.equalities):
            # With M = LL', the second complement is the Gram matrix of L^-1 A'.
            half_solved = self.cholesky.forward(self.equalities.T)
            self.equality_cholesky = Cholesky(half_solved.T @ half_solved)

    def _complement(self) -> Array:
        """Return M, of which only the upper triangle is sure to be right."""
        size = len(self.partition.core)
        complement = np.zeros((size, size)) if self.equality_gram is None else self.equality_gram.copy()
        if self.quadratic is not None:
            complement[self.quadratic.row, self.quadratic.col] += self.quadratic.data
        for block in self.blocks:
            block.add_to(complement)
        # Cancellation can leave a diagonal entry negative.
        np.fill_diagonal(complement, np.abs(complement.diagonal()) + DIAGONAL_FLOOR)
        return complement

    def _square_root(self) -> Array:
        """Return a dense matrix whose Gram matrix is M."""
        matrix = self.partition.core_columns_of(self.partition.program.expanded().matrix)
        floor_rows = np.sqrt(DIAGONAL_FLOOR) * np.eye(len(self.partition.core))
        rows = [self.orthant_block.scaled_rows(), self.equalities, floor_rows]
        if self.quadratic is not None and self.quadratic.nnz:
            rows.append(square_root(self.quadratic.toarray()).factor)
        rows += [scaling.scale_columns(matrix[scaling.rows]) for scaling in self.cones.nonlinear]
        return np.vstack(rows)

    def improve_accuracy(self) -> bool:
        order = self.partition.order
        entries = (self.partition.program.height + order) * order
        if self.uses_qr or entries > _MOST_QR_ENTRIES:
            return False
        self.uses_qr = True
        self.work += entries * (1 + order / BLAS_SPEEDUP)
        return True

    def solve_reduced(self, right_side: Array, equality_side: Array) -> tuple[Array, Array]:
        if not len(self.partition.local):
            return self._solve_core(right_side, equality_side)
        core_dx, dy = self._solve_core(self.orthant_block.reduce(right_side), equality_side)
        return self.orthant_block.back_substitute(right_side, core_dx), dy

    def _solve_core(self, right_side: Array, equality_side: Array) -> tuple[Array, Array]:
        if not len(equality_side):
            return self.cholesky.solve(right_side), np.zeros(0)
        right_side = right_side + equality_side @ self.equalities
        dy = self.equality_cholesky.solve(equality_side - self.equalities @ self.cholesky.solve(right_side))
        dx = self.cholesky.solve(right_side + dy @ self.equalities)
        return dx, dy

    def _unrefined_step(self, equations: KktEquations, side: KktRightSide) -> tuple[Array, Array, Array]:
        """Return dx, ds and dy.

        Putting ds = G dx + r_p and dz = W'(q - W ds) into the dual equation gives the reduced system, with

            right_side = G'(W'(q - W r_p) - phi'' r_p) - r_d.
        """
        dz_without_dx = self.cones.scale_adjoint(side.complementarity - side.scaled_primal)
        right_side = equations.adjoint(equations.net_multiplier_step(dz_without_dx, side.primal)) - side.dual
        dx, dy = self.solve_reduced(right_side, -side.primal[equations.equalities])
        ds = equations.apply(dx) + side.primal
        return dx, ds, dy

    def rough_direction(self, equations: KktEquations, side: KktRightSide) -> ScaledDirection:
        _, ds, _ = self._unrefined_step(equations, side)
        scaled_ds = self.cones.scale(ds)
        return ScaledDirection(scaled_ds, side.complementarity - scaled_ds)

    def search_direction(self, equations: KktEquations, side: KktRightSide, allowed_error: float) -> SearchDirection:
        dx, ds, dy = self._unrefined_step(equations, side)
        scaled_ds = self.cones.scale(ds)
        scaled = ScaledDirection(scaled_ds, side.complementarity - scaled_ds)
        dz = self.cones.scale_adjoint(scaled.dz)
        dz[equations.equalities] = dy
        return refined(self, equations, side, SearchDirection(dx, ds, dz, scaled), allowed_error)
