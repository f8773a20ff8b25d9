"""Newton's equations as one sparse quasi-definite system. This serves large models with small or sparse cones."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.linear.arrays import Array, inner
from hpmodel.backend.linear.ordering import minimum_degree_ordering
from hpmodel.backend.linear.quasidefinite import QuasidefiniteMatrix, factorisation_work
from hpmodel.backend.solvers.conic.engines.path_following.cones.base import ScaledDirection
from hpmodel.backend.solvers.conic.engines.path_following.cones.product import ConeProduct
from hpmodel.backend.solvers.conic.engines.path_following.kkt import (
    InteriorPoint,
    KktEquations,
    KktRightSide,
    SearchDirection,
)
from hpmodel.backend.solvers.conic.program import ConeProgram
from hpmodel.lazy import cached_property

# The solves of one iteration make about this many passes over the factor.
_FACTOR_PASSES = 20

# The factorisation does not pivot, so the diagonal is shifted away from zero. That acts as a proximal term on x and z,
# and does not move the solution. A step leaves this relative error. A smaller one lets rounding spoil the factor.
_FIRST_SHIFT = 1e-10

# Where it has done so all the same, the shift grows by this factor, up to the largest.
_SHIFT_GROWTH = 30
_LARGEST_SHIFT = 1e-6

# A relative residual that refinement leaves above this shows a spoilt factor.
_FAILED_RESIDUAL = 1e-7

# An entry of x or z counts as no smaller than this fraction of the mean size.
_LEAST_RELATIVE_SIZE = 1e-2

# An error in the objective below this fraction of the gap does not disturb the path.
_HARMLESS_PULL = 1e-3

# The predictor only steers, so its residual may be this fraction of the right side.
_ROUGH_RESIDUAL = 1e-6

# The corrector's relative residual lies between these two.
_LARGEST_RESIDUAL = 1e-8
_LEAST_RESIDUAL = 1e-13

# Between them, it is this fraction of the relative error that is allowed in the dual equation.
_RESIDUAL_FRACTION = 1e-2


class SparseSystem:
    """A `KktSolver` that keeps an unknown for each row that couples variables.

    Each linear row of G and F has a weight: z / s + phi'' for an inequality, one for a row of F, and infinity for an
    equality. Let S hold the rows that only bound one variable, and C the others, with the weights w_S and w_C. Then

        [ P + S' diag(w_S) S    C'             ]
        [ C                     -diag(1 / w_C) ]

    is the matrix for linear cones. Each block of other cones borders it with its `SparseBlock`. The fill-reducing
    ordering decides whether rows or variables go first.

    Attributes
    ----------
    shift
        The shift of the diagonal, relative to `_natural_diagonals`.
    cuts
        Where the unknowns of the variables, of C and of each block end.
    """

    def __init__(self, program: ConeProgram, cones: ConeProduct) -> None:
        self.program = program
        self.cones = cones
        self.shift = _FIRST_SHIFT
        self.magnitudes = abs(program.matrix)
        self.linear_count = program.linear_row_count
        rows = sp.vstack([program.matrix[: self.linear_count], sp.csr_array(program.factor)], format="csr")
        self.row_count = rows.shape[0]
        self.is_bound = (np.diff(rows.indptr) <= 1) & (np.arange(self.row_count) >= program.equality_count)
        self.is_coupling = ~self.is_bound
        self.bounds_transposed = rows[self.is_bound].T
        self.squared_bounds_transposed = self.bounds_transposed**2
        self.blocks = [scaling.sparse_block(program.matrix[scaling.rows]) for scaling in cones.nonlinear]

        quadratic = sp.coo_array(sp.tril(program.quadratic, -1))
        coupling = sp.coo_array(rows[self.is_coupling])
        self.fixed_entries = np.concatenate([quadratic.data, coupling.data])
        signs = [np.ones(program.size), -np.ones(coupling.shape[0]), *(block.signs for block in self.blocks)]
        self.signs = np.concatenate(signs)
        self.cuts = np.cumsum([len(part) for part in signs])

        patterns = [(quadratic.row, quadratic.col), (program.size + coupling.row, coupling.col)]
        for block, first in zip(self.blocks, self.cuts[1:]):
            unknowns, variables = block.couplings
            patterns += [(first + unknowns, variables), (first + block.links[0], first + block.links[1])]
        self.entry_rows, self.entry_columns = map(np.concatenate, zip(*patterns))
        self.ordering = minimum_degree_ordering(len(self.signs), self.entry_rows, self.entry_columns)
        factor_passes = _FACTOR_PASSES * self.ordering.entries
        self.work = factorisation_work(self.ordering.entries, self.ordering.products) + factor_passes

    @cached_property
    def matrix(self) -> QuasidefiniteMatrix:
        """It allocates the factor, so it is made only once this system has been chosen."""
        return QuasidefiniteMatrix(self.entry_rows, self.entry_columns, self.signs, self.ordering)

    def factorise(self, point: InteriorPoint | None) -> None:
        orthant = self.cones.orthant
        self.weights = np.ones(self.row_count)
        self.weights[: self.program.equality_count] = np.inf
        self.weights[orthant.rows] = orthant.row_weights

        # The rows of F have a weight of one, and need no shift.
        of_variables, of_rows = self._natural_diagonals(point)
        factor_height = self.row_count - self.linear_count
        of_coupling_rows = np.concatenate([of_rows[: self.linear_count], np.ones(factor_height)])[self.is_coupling]
        is_row_of_G = np.flatnonzero(self.is_coupling) < self.linear_count
        self.row_shifts = self.shift * of_coupling_rows * is_row_of_G
        self.equality_pull = self._equality_pull(point)

        curvatures = self.program.quadratic.diagonal() + self.squared_bounds_transposed @ self.weights[self.is_bound]
        entries = [self.fixed_entries]
        diagonals = [curvatures + self.shift * of_variables, -1 / self.weights[self.is_coupling] - self.row_shifts]
        natural_diagonals = [of_variables, of_coupling_rows]
        for block, scaling in zip(self.blocks, self.cones.nonlinear):
            block_entries, block_diagonal = block.values(self.shift * of_rows[scaling.rows])
            entries.append(block_entries)
            diagonals.append(block_diagonal)
            of_block = np.ones(len(block_diagonal))
            if not block.is_scaled:
                of_block[: len(scaling.identity)] = of_rows[scaling.rows]
            natural_diagonals.append(of_block)
        residual_weights = np.concatenate(natural_diagonals) ** -0.5
        self.matrix.factorise(np.concatenate(entries), np.concatenate(diagonals), residual_weights)

    def _equality_pull(self, point: InteriorPoint | None) -> Array | float:
        """Return the change of the equalities' residuals that centres their proximal term on zero, not on z.

        The multipliers of redundant equalities would otherwise keep a part of the size of the start. The change leaves
        an error, so it is made only while that is far below the gap.
        """
        if point is None:
            return 0.0
        multipliers = point.z[: self.program.equality_count]
        pull = self.row_shifts[: len(multipliers)] * multipliers
        return pull if inner(pull, multipliers) < _HARMLESS_PULL * self.cones.complementarity().gap else 0.0

    def _natural_diagonals(self, point: InteriorPoint | None) -> tuple[Array, Array]:
        """For each variable and each row of G, return the absolute sum behind its equation over its unknown's size.

        A diagonal entry of that size would matter as much as the rest of the equation, in whatever units the program
        is written. Without a point, all sizes are taken to be one.
        """
        program = self.program
        x_sizes = np.ones(program.size) if point is None else _sizes(point.x)
        z_sizes = np.ones(program.height) if point is None else _sizes(point.z)
        self.gradient_sizes = _sizes(self.magnitudes.T @ z_sizes + np.abs(program.linear))
        row_sizes = _sizes(self.magnitudes @ x_sizes + np.abs(program.offset))
        return self.gradient_sizes / x_sizes, row_sizes / z_sizes

    def improve_accuracy(self) -> bool:
        if _SHIFT_GROWTH * self.shift > _LARGEST_SHIFT:
            return False
        self.shift *= _SHIFT_GROWTH
        return True

    def solve_reduced(self, right_side: Array, equality_side: Array) -> tuple[Array, Array]:
        size = len(right_side)
        equalities = slice(size, size + len(equality_side))
        whole_side = np.concatenate([right_side, equality_side, np.zeros(len(self.signs) - equalities.stop)])
        solution, _ = self.matrix.solve(whole_side, _LARGEST_RESIDUAL)
        return solution[:size], -solution[equalities]

    def rough_direction(self, equations: KktEquations, side: KktRightSide) -> ScaledDirection:
        return self._direction(equations, side, _ROUGH_RESIDUAL).scaled

    def search_direction(self, equations: KktEquations, side: KktRightSide, allowed_error: float) -> SearchDirection:
        relative_residual = _RESIDUAL_FRACTION * allowed_error / self.gradient_sizes.max()
        return self._direction(equations, side, np.clip(relative_residual, _LEAST_RESIDUAL, _LARGEST_RESIDUAL))

    def _direction(self, equations: KktEquations, side: KktRightSide, relative_residual: float) -> SearchDirection:
        """On the linear rows, ds = G dx + r_p and dz - phi'' ds = target - weights * ds, where the target is W'q.

        A coupling row takes its dz from its own unknown, since multiplying by a large weight would magnify rounding.
        """
        orthant = self.cones.orthant
        is_bound = self.is_bound
        is_coupling = self.is_coupling
        linear = slice(0, self.linear_count)
        for_rows_of_factor = np.zeros(self.row_count - self.linear_count)

        # Solve for dx and the other unknowns.
        target = np.zeros(self.row_count)
        if orthant.count:
            target[orthant.rows] = orthant.scale(side.complementarity[orthant.rows])
        residual = np.concatenate([side.primal[linear], for_rows_of_factor])
        residual[equations.equalities] += self.equality_pull
        sides = [
            self.bounds_transposed @ (target[is_bound] - self.weights[is_bound] * residual[is_bound]) - side.dual,
            (target / self.weights - residual)[is_coupling],
        ]
        for block, scaling in zip(self.blocks, self.cones.nonlinear):
            sides.append(block.right_side(side.primal[scaling.rows], side.complementarity[scaling.rows]))
        solution, residual_left = self.matrix.solve(np.concatenate(sides), relative_residual)
        dx, of_rows, *of_blocks = np.split(solution, self.cuts[:-1])

        # Recover the steps of the linear rows. The shift is part of the equations, so ds includes it.
        ds = equations.apply(dx) + side.primal
        linear_ds = np.concatenate([ds[linear], for_rows_of_factor])
        linear_ds[is_coupling] -= self.row_shifts * of_rows
        linear_ds[equations.equalities] = 0
        net_dz = np.empty(self.row_count)
        net_dz[is_coupling] = -of_rows
        net_dz[is_bound] = target[is_bound] - self.weights[is_bound] * linear_ds[is_bound]
        dz = np.zeros(len(ds))
        ds[linear] = linear_ds[linear]
        dz[linear] = net_dz[linear] + equations.expansion.curvatures[linear] * ds[linear]
        scaled_dz = np.zeros(len(ds))
        if orthant.count:
            scaled_dz[orthant.rows] = dz[orthant.rows] / orthant.diagonal

        # Recover the steps of the other cones.
        for block, scaling, unknowns in zip(self.blocks, self.cones.nonlinear, of_blocks):
            ds[scaling.rows], dz[scaling.rows], scaled_dz[scaling.rows] = block.step(unknowns, ds[scaling.rows])
        error = np.inf if residual_left > _FAILED_RESIDUAL else 0.0
        return SearchDirection(dx, ds, dz, ScaledDirection(self.cones.scale(ds), scaled_dz), error)


def _sizes(v: Array) -> Array:
    sizes = np.abs(v)
    # A mean of roots heeds a few large entries less than the plain mean does.
    return sizes + (_LEAST_RELATIVE_SIZE * np.sqrt(sizes).mean() ** 2 if sizes.any() else 1.0)


def entry_count(program: ConeProgram, cones: ConeProduct) -> int:
    """Return about how many entries the sparse system would have, without building it."""
    of_cones = sum(scaling.sparse_entries(program.matrix[scaling.rows]) for scaling in cones.nonlinear)
    return program.matrix.indptr[program.linear_row_count] + program.quadratic.nnz + program.factor.size + of_cones
