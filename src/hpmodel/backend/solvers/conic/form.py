"""The cone form: a quadratic model plus terms as a scaled cone program, with the way back for its answers."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.functions.affine_vectors import AffineVector, Unknowns, stacked
from hpmodel.backend.functions.cones import ConeBuilder, ConeKind, SlackObjective
from hpmodel.backend.homotopy.model import QuadraticModel
from hpmodel.backend.judge.system import TermSystem
from hpmodel.backend.linear.arrays import (
    Array,
    ExplicitMatrix,
    adjoint_product,
    compressed_rows,
    extended_by_diagonal,
    from_entries,
    inner,
    row_numbers,
    scale_rows,
    scaled,
    with_zero_columns,
)
from hpmodel.backend.linear.hessian import Hessian
from hpmodel.backend.linear.preconditioning import factorable
from hpmodel.backend.solvers.conic.outer_products import with_outer_products
from hpmodel.backend.solvers.conic.presolve import EpigraphElimination
from hpmodel.backend.solvers.conic.program import ConeBlock, ConeProgram, EngineAnswer
from hpmodel.backend.solvers.conic.scales import Scales

# With at most this many variables, the Hessian is best written out, whatever it is made of.
_FEW_VARIABLES = 50

# Rows stay in F only if their Gram matrix would have this many times as many entries as they have.
_FILL_FACTOR = 4

# If a row's residual is above this fraction of its slack, the row's own value may have the wrong sign.
_UNRELIABLE_RESIDUAL = 0.1


class ConeForm:
    """The cone program of the subproblem

        minimise  f0 + g'(x - x0) + (x - x0)'H(x - x0) / 2 + sum_i psi_i(D_i x + d_i).

    Steps:
        1. Each psi_i describes itself by cones, in its argument u_i and in auxiliary variables t. With w = (u, t),
           the descriptions add up to the cost q'w + t'Qt / 2 + q0, with Q diagonal, subject to Sw + k in K.
        2. Substitute w = Av + b, where v = (x, t), A = diag(D, I) and b = (d, 0). This gives

               G = SA,  h = Sb + k,  P + F'F = diag(H, Q),  c = A'q + (g - H x0, 0),
               constant = f0 - (g - H x0 / 2)'x0 + q'b + q0.

        3. Scale. With diagonal matrices C and R and a number omega, the program's variables are v / C, its rows
           are RGC and Rh, and its objective is divided by omega.
        4. Add the sums of outer products in D, which steps 2 and 3 leave out of G, and presolve.

    Attributes
    ----------
    program
        The result.
    cone_rows
        S.
    costs
        q.
    column_scales
        The diagonal of C.
    row_scales
        The diagonal of R, which is constant within each cone so that the cone keeps its shape.
    objective_scale
        omega.
    """

    def __init__(self, system: TermSystem, model: QuadraticModel, scales: Scales, keeps_logarithms: bool) -> None:
        self.system = system
        self.objective_scale = scales.objective

        # 1. Describe the terms by cones.
        description = _describe_terms(system, model, scales, keeps_logarithms)
        blocks, rows = _stack_cones(description)
        self.cone_rows = from_entries(rows.rows, rows.columns, rows.values, (len(rows), description.unknown_count))
        self.costs = _summed_coefficients(description.costs, description.unknown_count)

        # 2. Substitute w = Av + b.
        argument_count = system.cuts[-1]
        auxiliary_count = description.unknown_count - argument_count
        argument_matrix = extended_by_diagonal(system.stacked_matrix, np.ones(auxiliary_count))
        argument_shift = np.concatenate([*(term.shift() for term in system.terms), np.zeros(auxiliary_count)])
        matrix = self.cone_rows @ argument_matrix
        offset = self.cone_rows @ argument_shift + rows.constant
        quadratic, factor = _split_hessian(model.hessian)
        auxiliary_curvatures = 2 * _summed_coefficients(description.squares, description.unknown_count)[argument_count:]
        linear, constant = self._affine_objective(model, description, argument_matrix, argument_shift)

        # 3. Scale the columns, the rows and the objective.
        self.column_scales = np.concatenate([scales.columns, *description.sizes])
        epigraph_columns = self._scale_epigraph_variables(description.epigraph_variables, argument_matrix)
        self.row_scales = self._balance_rows(matrix, offset, blocks) if scales.balances_rows else np.ones(len(offset))
        quadratic_scales = self.column_scales / np.sqrt(self.objective_scale)
        program = ConeProgram(
            scaled(extended_by_diagonal(quadratic, auxiliary_curvatures), quadratic_scales, quadratic_scales),
            scaled(with_zero_columns(factor, len(auxiliary_curvatures)), np.ones(factor.shape[0]), quadratic_scales),
            linear * self.column_scales / self.objective_scale,
            (constant + self._constant_from_scaled_logarithms(blocks)) / self.objective_scale,
            scaled(matrix, self.row_scales, self.column_scales),
            offset * self.row_scales,
            tuple(block._replace(log_weights=block.log_weights / self.objective_scale) for block in blocks),
            slack_objectives=tuple(self._scaled_slack_objective(term, blocks) for term in description.slack_objectives),
        )

        # 4. Add the outer products, and presolve.
        program = with_outer_products(program, system, self.cone_rows, self.row_scales, self.column_scales)
        self.presolve = EpigraphElimination(program, epigraph_columns)
        self.program = self.presolve.program

    def _affine_objective(
        self, model: QuadraticModel, description: ConeBuilder, argument_matrix: ExplicitMatrix, argument_shift: Array
    ) -> tuple[Array, float]:
        """Return c and the constant, before scaling."""
        size = self.system.size
        hessian_product = model.hessian.apply(model.x) if model.x.any() else np.zeros(size)
        linear = adjoint_product(argument_matrix, self.costs)
        linear[:size] += model.gradient - hessian_product + self.system.factored_adjoint(self.costs)

        model_at_zero = model.point.value - inner(model.gradient - hessian_product / 2, model.x)
        constant = model_at_zero + inner(self.costs, argument_shift)
        constant += sum(cost.constant.sum() for cost in description.costs)
        return linear, constant

    def _scale_epigraph_variables(self, marks: list[AffineVector], argument_matrix: ExplicitMatrix) -> Array:
        """Give each variable that only bounds a function that function's size, and return the columns of those.

        A mark names entries of w and holds their sizes. It counts where such an entry is a multiple of one variable.
        """
        columns = [np.zeros(0, int)]
        for mark in marks:
            row_starts = argument_matrix.indptr[mark.columns]
            is_one_variable = argument_matrix.indptr[mark.columns + 1] == row_starts + 1
            entries = row_starts[is_one_variable]
            variables = argument_matrix.indices[entries]
            self.column_scales[variables] = mark.values[is_one_variable] / np.abs(argument_matrix.data[entries])
            columns.append(variables)
        return np.concatenate(columns)

    def _balance_rows(self, matrix: ExplicitMatrix, offset: Array, blocks: list[ConeBlock]) -> Array:
        """Return the row scales: one factor for each cone, which gives its nonzero rows a mean length of one."""
        squared_entries = (matrix.data * self.column_scales[matrix.indices]) ** 2
        squared_lengths = np.bincount(row_numbers(matrix), squared_entries, len(offset))

        # The rows of a sum of outer products are not at hand, so each counts with their mean length.
        for part, first, last in self.system.factored_parts:
            scaled_norms = part.column_norms * self.column_scales[: part.shape[1]]
            mean_square = np.sum(scaled_norms**2) / (last - first)
            squared_lengths += mean_square * (self.cone_rows[:, first:last] ** 2).sum(axis=1)

        for cone, rows, _ in blocks:
            if cone.kind > ConeKind.NONNEGATIVE:
                by_cone = (squared_lengths[rows] + offset[rows] ** 2).reshape(-1, cone.width)
                means = by_cone.sum(axis=1) / np.maximum(np.count_nonzero(by_cone, axis=1), 1)
                squared_lengths[rows] = np.repeat(means, cone.width)
        return 1 / np.sqrt(np.where(squared_lengths > 0, squared_lengths, 1.0))

    def _constant_from_scaled_logarithms(self, blocks: list[ConeBlock]) -> float:
        """Return the constant in -log det s = -log det(r s) + degree * log r, weighted and summed over the cones."""
        constants = []
        for block in blocks:
            if block.log_weights.any():
                cone_scales = self.row_scales[block.rows][:: block.cone.width]
                constants.append(inner(block.log_weights, block.degree * np.log(cone_scales)))
        return sum(constants)

    def _scaled_slack_objective(self, term: SlackObjective, blocks: list[ConeBlock]) -> SlackObjective:
        """Return the term as a function of the scaled slacks, with its rows counted from the top of the program."""
        first_inequality = next(block.rows.start for block in blocks if block.cone.kind is ConeKind.NONNEGATIVE)
        rows = term.rows + first_inequality
        return SlackObjective(term.function, rows, term.weights / self.objective_scale, 1 / self.row_scales[rows])

    def point(self, answer: EngineAnswer) -> Array:
        """Return the model's x for an answer to the cone program."""
        x = answer.x[: self.program.size].copy()
        if answer.s is not None:
            _move_onto_slacks(self.program, x, answer.s)
        return (self.presolve.primal(x) * self.column_scales)[: self.system.size]

    def direction(self, answer: EngineAnswer) -> Array:
        """Return the model's direction for a ray of the cone program."""
        return (self.presolve.primal(answer.x, is_ray=True) * self.column_scales)[: self.system.size]

    def multipliers(self, z: Array, is_ray: bool = False) -> list[Array]:
        """For each term, return the Lagrangian's gradient in its argument, which is its part of q - S'z.

        A certificate of infeasibility is a ray of multipliers, in which the costs q have no part.
        """
        unscaled = self.presolve.dual(z[: self.program.height]) * self.row_scales * self.objective_scale
        costs = 0.0 if is_ray else self.costs
        gradient = costs - adjoint_product(self.cone_rows, unscaled)
        *of_terms, _of_auxiliary_variables = np.split(gradient, self.system.cuts[1:])
        return of_terms


def _describe_terms(system: TermSystem, model: QuadraticModel, scales: Scales, keeps_logarithms: bool) -> ConeBuilder:
    description = ConeBuilder(system.cuts[-1], keeps_logarithms, scales.entries)
    for term, sizes, first, last in zip(system.terms, scales.arguments, system.cuts, system.cuts[1:]):
        argument = Unknowns(np.arange(first, last))
        term.function.describe_sum(description, argument, model.weight * term.weights, sizes)
    return description


def _stack_cones(description: ConeBuilder) -> tuple[list[ConeBlock], AffineVector]:
    """Return the blocks of K in the order of their kinds, and the rows Sw + k in the same order."""
    blocks = []
    rows = [AffineVector.of(np.zeros(0))]
    first = 0
    for cone in sorted(description.constraints):
        log_weights = np.concatenate(description.log_weights[cone])
        last = first + cone.width * len(log_weights)
        blocks.append(ConeBlock(cone, slice(first, last), log_weights))
        rows += description.constraints[cone]
        first = last
    return blocks, stacked(rows)


def _summed_coefficients(vectors: list[AffineVector], size: int) -> Array:
    """Return each unknown's coefficient in the sum of all entries of the vectors."""
    return sum((np.bincount(vector.columns, vector.values, size) for vector in vectors), np.zeros(size))


def _split_hessian(hessian: Hessian) -> tuple[ExplicitMatrix, ExplicitMatrix]:
    """Return P and F with H = P + F'F. Rows stay in F where their Gram matrix would fill P in."""
    size = len(hessian.diagonal)
    simplified, is_exact = factorable(hessian)
    if is_exact:
        hessian = simplified
    no_rows = np.zeros((0, size))

    curved = np.flatnonzero(hessian.diagonal)
    pointers = np.searchsorted(curved, np.arange(size + 1))
    diagonal = sp.csr_array((hessian.diagonal[curved], curved, pointers), shape=(size, size))
    if not hessian.parts:
        return diagonal, no_rows
    if size <= _FEW_VARIABLES or not hessian.is_explicit:
        return compressed_rows(hessian.block(np.arange(size))), no_rows

    # What is left is H = rest + rows' diag(weights) rows.
    rows, weights = hessian.rows()
    rest = diagonal if hessian.has_no_blocks else diagonal + hessian.explicit_blocks()
    if not len(weights):
        return rest, no_rows
    row_lengths = np.diff(rows.tocsr().indptr) if sp.issparse(rows) else np.full(len(weights), size)
    gram_entries = min(size**2, np.sum(row_lengths**2.0))
    if (weights >= 0).all() and gram_entries > _FILL_FACTOR * row_lengths.sum():
        return rest, scale_rows(rows, np.sqrt(weights))
    return rest + sp.csr_array(rows.T @ scale_rows(rows, weights)), no_rows


def _move_onto_slacks(program: ConeProgram, x: Array, s: Array) -> None:
    """Correct in place the variables that are themselves entries of exponential or power cones.

    The slack s is inside its cone, but Gx + h is only near it. Where the entry is almost zero, that residual could
    put the variable on the wrong side of an open edge, such as that of a logarithm's domain.
    """
    cone_rows = [block.rows for block in program.blocks if block.cone.kind >= ConeKind.EXPONENTIAL]
    if not cone_rows:
        return
    matrix = program.matrix
    rows = np.arange(cone_rows[0].start, cone_rows[-1].stop)
    residuals = (matrix @ x + program.offset)[rows] - s[rows]
    is_one_variable = np.diff(matrix.indptr)[rows] == 1
    is_unreliable = is_one_variable & (np.abs(residuals) > _UNRELIABLE_RESIDUAL * np.abs(s[rows]))
    entries = matrix.indptr[rows[is_unreliable]]
    x[matrix.indices[entries]] -= residuals[is_unreliable] / matrix.data[entries]
