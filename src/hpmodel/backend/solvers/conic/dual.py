"""The dual of a cone program, written as another cone program.

Where the variables are themselves the cones' entries, as in a semidefinite program in standard form, the dual has far
fewer variables. One engine then serves both orientations.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.functions.cones import Cone, ConeKind
from hpmodel.backend.linear.arrays import Array, ExplicitMatrix, inner, row_numbers, scale_rows
from hpmodel.backend.solvers.conic.program import ConeBlock, ConeProgram, EngineAnswer, shifted


class DualProgram:
    """The dual of a program with a diagonal P, no outer products and no slack objectives.

    With v = Fx, the Lagrangian is stationary in x where Px + F'v + c = G'z. That is one equation for each column,
    and as many of them as possible are solved here, so that they do not become constraints.

    Steps:
        1. Choose pivot rows of G, each of which determines one pivot column. They have no entries in other columns,
           so their block T of G is square, and it is triangular up to its order.
        2. Take y = (z on the other rows, v, u) as the dual's variables, where u_j = sqrt(P_jj) x_j for each pivot
           column with P_jj > 0. With B = [-G_other', F', sqrt(P)], the equations are then

               pivot columns:            (By + c)_pivot = T' z_pivot,
               other columns, P_jj > 0:  (By + c)_j = -P_jj x_j   ("curved"),
               other columns, P_jj = 0:  (By + c)_j = 0           ("free").

        3. Solve the first of these for z_pivot. All of z is then an affine function Zy + z0.
        4. Eliminate x by the second, and negate the dual function. This leaves

               minimise    h'z + |v|^2 / 2 + |u|^2 / 2 + sum_curved (By + c)_j^2 / (2 P_jj)
                           - sum(log_weights * log det z) + a constant
               subject to  (By + c)_free = 0,  z = Zy + z0 in K on the rows that are not equalities.

           The cones must be self-dual. The multipliers of these constraints are the primal's free x, and its s.

    Attributes
    ----------
    program
        The dual.
    stationarity
        B.
    pivot_inverse
        The inverse of T.
    multiplier_matrix
        Z.
    multiplier_offset
        z0.
    curvatures
        P_jj for the curved columns.
    """

    def __init__(self, primal: ConeProgram) -> None:
        self.primal = primal
        matrix = primal.matrix.copy()
        matrix.eliminate_zeros()
        diagonal = primal.quadratic.diagonal()

        # 1. Choose the pivots, and sort the other columns.
        self.pivot_rows, self.pivot_columns = _choose_pivots(matrix, diagonal == 0, primal.linear_row_count)
        other_rows = np.delete(np.arange(primal.height), self.pivot_rows)
        is_pivot = np.zeros(primal.size, bool)
        is_pivot[self.pivot_columns] = True
        self.curved_columns = np.flatnonzero(~is_pivot & (diagonal > 0))
        self.free_columns = np.flatnonzero(~is_pivot & (diagonal == 0))
        self.curvatures = diagonal[self.curved_columns]

        # 2. Form B.
        roots = sp.diags_array(np.sqrt(diagonal), format="csr")[np.flatnonzero(is_pivot & (diagonal > 0))]
        self.stationarity = sp.vstack([-matrix[other_rows], sp.csr_array(primal.factor), roots], format="csr").T.tocsr()

        # 3. Express z in y.
        self.pivot_inverse = _invert_pivot_block(matrix[self.pivot_rows][:, self.pivot_columns])
        self.multiplier_matrix, self.multiplier_offset = self._multipliers_in_y(other_rows)

        # 4. Write the objective and the constraints.
        self.program = self._assemble(len(other_rows))

    def _multipliers_in_y(self, other_rows: Array) -> tuple[ExplicitMatrix, Array]:
        """Return Z and z0, from z_pivot = T^-T (By + c)_pivot and from the first entries of y, which are z_other."""
        size = self.stationarity.shape[1]
        primal_order = np.argsort(np.concatenate([self.pivot_rows, other_rows]))
        pivot_part = self.pivot_inverse.T @ self.stationarity[self.pivot_columns]
        other_part = sp.eye_array(len(other_rows), size, format="csr")
        matrix = sp.vstack([pivot_part, other_part], format="csr")
        pivot_offset = self.primal.linear[self.pivot_columns] @ self.pivot_inverse
        offset = np.concatenate([pivot_offset, np.zeros(len(other_rows))])
        return matrix[primal_order], offset[primal_order]

    def _assemble(self, multiplier_count: int) -> ConeProgram:
        """Return the dual, given how many of the entries of y are multipliers. The rest are v and u."""
        primal = self.primal
        is_squared = np.arange(self.stationarity.shape[1]) >= multiplier_count
        quadratic = sp.diags_array(is_squared.astype(float), format="csr")

        # The sum over the curved columns is |factor @ y + factor_offset|^2 / 2.
        factor = scale_rows(self.stationarity[self.curved_columns], self.curvatures**-0.5)
        factor_offset = primal.linear[self.curved_columns] / self.curvatures**0.5
        linear = primal.offset @ self.multiplier_matrix + factor_offset @ factor
        value_at_zero = inner(primal.offset, self.multiplier_offset) + inner(factor_offset, factor_offset) / 2
        constant = value_at_zero - primal.constant + _constant_of_conjugate_logarithms(primal)

        cone_rows = slice(primal.equality_count, None)
        matrix = sp.vstack([self.stationarity[self.free_columns], self.multiplier_matrix[cone_rows]], format="csr")
        offset = np.concatenate([primal.linear[self.free_columns], self.multiplier_offset[cone_rows]])
        return ConeProgram(quadratic, factor, linear, constant, matrix, offset, self._blocks())

    def _blocks(self) -> tuple[ConeBlock, ...]:
        """Return the primal's cones, with an equality for each free column in place of the primal's equalities."""
        free_count = len(self.free_columns)
        blocks = []
        if free_count:
            blocks.append(ConeBlock(Cone(ConeKind.ZERO), slice(0, free_count), np.zeros(free_count)))
        distance = free_count - self.primal.equality_count
        for block in self.primal.blocks:
            if block.cone.kind is not ConeKind.ZERO:
                blocks.append(block._replace(rows=shifted(block.rows, distance)))
        return tuple(blocks)

    def primal_answer(self, answer: EngineAnswer) -> EngineAnswer:
        """Return the primal's answer for an answer to the dual."""
        primal = self.primal
        y = answer.x
        free_count = len(self.free_columns)
        s = np.concatenate([np.zeros(primal.equality_count), answer.z[free_count:]])
        x = np.empty(primal.size)
        x[self.pivot_columns] = self.pivot_inverse @ (s - primal.offset)[self.pivot_rows]
        x[self.curved_columns] = -(primal.linear + self.stationarity @ y)[self.curved_columns] / self.curvatures
        x[self.free_columns] = answer.z[:free_count]
        z = self.multiplier_matrix @ y + self.multiplier_offset
        return EngineAnswer(answer.claim, x, z, s)


def _choose_pivots(matrix: ExplicitMatrix, is_flat: Array, linear_row_count: int) -> tuple[Array, Array]:
    """Return pivot rows and their columns, in pairs.

    The first pass takes rows of one entry. The second takes rows of two entries, one of which lies in a column from
    the first pass. If several rows could determine a column, the last one does, since a matrix cone gains most.

    A column with curvature costs the dual a variable if it is a pivot, so linear rows take only the flat columns.
    """
    row_lengths = np.diff(matrix.indptr)
    rows = row_numbers(matrix)
    is_allowed = is_flat[matrix.indices] | (rows >= linear_row_count)
    pivot_row_of = np.full(matrix.shape[1], -1)
    for length in (1, 2):
        is_undetermined = pivot_row_of[matrix.indices] < 0
        undetermined_counts = np.bincount(rows, is_undetermined, len(row_lengths))
        is_pivot = is_allowed & is_undetermined & (row_lengths[rows] == length) & (undetermined_counts[rows] == 1)
        np.maximum.at(pivot_row_of, matrix.indices[is_pivot], rows[is_pivot])
    columns = np.flatnonzero(pivot_row_of >= 0)
    return pivot_row_of[columns], columns


def _invert_pivot_block(block: ExplicitMatrix) -> ExplicitMatrix:
    """Return the inverse of T = D + N, where D is its diagonal.

    N leads only from rows of the second pass to columns of the first, so (D^-1 N)^2 = 0. The inverse is therefore
    exactly D^-1 - D^-1 N D^-1, which is 2 D^-1 - D^-1 T D^-1.
    """
    inverse_diagonal = sp.diags_array(1 / block.diagonal(), format="csr")
    return 2 * inverse_diagonal - inverse_diagonal @ block @ inverse_diagonal


def _constant_of_conjugate_logarithms(program: ConeProgram) -> float:
    """The conjugate of -w log s at -z is -w log z + w (log w - 1). Return that constant, summed over eigenvalues."""
    constants = []
    for block in program.blocks:
        weights = block.log_weights[block.log_weights > 0]
        constants.append(block.degree * inner(weights, np.log(weights) - 1))
    return sum(constants)
