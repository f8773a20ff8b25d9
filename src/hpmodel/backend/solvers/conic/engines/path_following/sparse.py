"""Newton's equations for a program with linear cones only, solved as a sparse quasi-definite system.

On plain quadratic programs PIQP is faster. This system is here for logarithms and entropies in the objective, with
which it beats PIQP and Clarabel. `benchmarks/sparse_system.py` runs that race.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.linear.arrays import Array, divide_or_zero
from hpmodel.backend.solvers.conic.engines.path_following.bordered import BorderedMatrix
from hpmodel.backend.solvers.conic.engines.path_following.cones.base import ScaledDirection
from hpmodel.backend.solvers.conic.engines.path_following.cones.product import ConeProduct
from hpmodel.backend.solvers.conic.engines.path_following.kkt import KktEquations, KktRightSide, SearchDirection
from hpmodel.backend.solvers.conic.program import ConeProgram
from hpmodel.backend.solvers.selection.fill import factor_of

# Both parts of the diagonal move away from zero by this much, since QDLDL does not pivot. It acts as a proximal term.
_REGULARISATION = 1e-9

# The solves of one iteration make about this many passes over the factor.
_FACTOR_PASSES = 10


class SparseSystem:
    """A `KktSolver` that keeps an unknown for each row that couples variables.

    Each row of G and F has a weight: z / s + phi'' for an inequality, one for a row of F, and infinity for an equality.
    Let S hold the rows that only bound one variable, and C the others, with the weights w_S and w_C. The matrix is

        [ P + S' diag(w_S) S    C'             ]
        [ C                     -diag(1 / w_C) ],

    in which only the diagonal ever changes. The fill-reducing ordering decides whether rows or variables go first.
    """

    def __init__(self, program: ConeProgram, cones: ConeProduct) -> None:
        self.program = program
        self.cones = cones
        rows = sp.vstack([program.matrix, sp.csr_array(program.factor)], format="csr")
        self.row_count = rows.shape[0]
        self.is_bound = (np.diff(rows.indptr) <= 1) & (np.arange(self.row_count) >= program.equality_count)
        self.is_coupling = ~self.is_bound
        self.bound_rows = rows[self.is_bound]
        self.coupling_rows = rows[self.is_coupling]
        self.bounds_transposed = self.bound_rows.T
        self.squared_bounds_transposed = (self.bound_rows**2).T

        # The estimate of the factor takes each row of P's upper triangle for one more row that couples variables.
        upper_quadratic = sp.csr_array(sp.triu(program.quadratic, 1))
        nonempty_rows = upper_quadratic[np.diff(upper_quadratic.indptr) > 0]
        factor_size = factor_of(sp.vstack([self.coupling_rows, nonempty_rows], format="csr"))
        self.work = factor_size.products + _FACTOR_PASSES * factor_size.entries

        coupling_count = self.coupling_rows.shape[0]
        corner = sp.csr_array((coupling_count, coupling_count))
        above_diagonal = sp.block_array([[upper_quadratic, self.coupling_rows.T], [None, corner]], format="csr")
        self.matrix = BorderedMatrix(above_diagonal)

    def factorise(self) -> None:
        orthant = self.cones.orthant
        self.weights = np.ones(self.row_count)
        self.weights[: self.program.equality_count] = np.inf
        self.weights[orthant.rows] = orthant.row_weights
        of_variables = self.program.quadratic.diagonal() + self.squared_bounds_transposed @ self.weights[self.is_bound]
        of_rows = -1 / self.weights[self.is_coupling]
        self.matrix.factorise(np.concatenate([of_variables + _REGULARISATION, of_rows - _REGULARISATION]))

    def improve_accuracy(self) -> bool:
        return False

    def solve_reduced(self, right_side: Array, equality_side: Array) -> tuple[Array, Array]:
        size = len(right_side)
        equality_count = len(equality_side)
        other_rows_side = np.zeros(self.coupling_rows.shape[0] - equality_count)
        solution = self.matrix.solve(np.concatenate([right_side, equality_side, other_rows_side]))
        return solution[:size], -solution[size : size + equality_count]

    def rough_direction(self, equations: KktEquations, side: KktRightSide) -> ScaledDirection:
        return self.search_direction(equations, side, np.inf).scaled

    def search_direction(self, equations: KktEquations, side: KktRightSide, allowed_error: float) -> SearchDirection:
        """The error is not measured here. `BorderedMatrix` makes one round of refinement, whatever is allowed."""
        dx, ds, net_dz = self._solve(self.cones.scale_adjoint(side.complementarity), side.primal, side.dual)
        ds[equations.equalities] = 0
        dz = net_dz + equations.expansion.curvatures * ds
        # W is diagonal, so W^-T dz is a quotient.
        scaling_diagonal = self.cones.scale(np.ones(len(dz)))
        return SearchDirection(dx, ds, dz, ScaledDirection(self.cones.scale(ds), divide_or_zero(dz, scaling_diagonal)))

    def _solve(self, target: Array, primal_residual: Array, dual_residual: Array) -> tuple[Array, Array, Array]:
        """Return dx, ds = G dx + r_p and dz = target - weights * ds, such that H dx - G'dz = -r_d.

        A coupling row takes its dz from its own unknown, since multiplying by a large weight would magnify rounding.
        """
        size = len(dual_residual)
        height = len(target)
        is_bound = self.is_bound
        is_coupling = self.is_coupling
        bound_weights = self.weights[is_bound]
        for_rows_of_factor = np.zeros(self.row_count - height)
        target = np.concatenate([target, for_rows_of_factor])
        ds = np.concatenate([primal_residual, for_rows_of_factor])

        variables_side = self.bounds_transposed @ (target[is_bound] - bound_weights * ds[is_bound]) - dual_residual
        rows_side = (target / self.weights - ds)[is_coupling]
        solution = self.matrix.solve(np.concatenate([variables_side, rows_side]))
        dx = solution[:size]

        # The regularisation is part of the equations that were solved, so ds includes it.
        dz = np.empty(self.row_count)
        dz[is_coupling] = -solution[size:]
        ds[is_coupling] += self.coupling_rows @ dx + _REGULARISATION * dz[is_coupling]
        ds[is_bound] += self.bound_rows @ dx
        dz[is_bound] = target[is_bound] - bound_weights * ds[is_bound]
        return dx, ds[:height], dz[:height]
