"""The cone form of a quadratic model plus terms, in scaled units, with the way back for values and multipliers."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.functions.cones import AffineVector, Cone, ConeBuilder, ConeKind, SlackObjective, Unknowns, stacked
from hpmodel.backend.functions.epigraph import Epigraph
from hpmodel.backend.homotopy.model import QuadraticModel
from hpmodel.backend.judge.system import System, Units
from hpmodel.backend.linear.arrays import (
    Array,
    ExplicitMatrix,
    adjoint_product,
    compressed_rows,
    continued,
    from_entries,
    inner,
    largest,
    row_numbers,
    scale_rows,
    scaled,
    widened,
)
from hpmodel.backend.linear.hessian import Hessian
from hpmodel.backend.linear.newton_system import factorable
from hpmodel.backend.solvers.conic.outer_products import with_outer_products
from hpmodel.backend.solvers.conic.presolve import Substitution
from hpmodel.backend.solvers.conic.program import Answer, ConeBlock, ConeProgram

_SMALL_SQUARE = 50  # variables whose Hessian is best written out, whatever it is made of
_FILL = 4  # the factor by which P must outgrow F before F is kept
_FLOOR = 1e-2  # of the typical size: an answer's smaller entries tell nothing of their scale
_UNRELIABLE = 0.1  # a slack whose residual is above this share of it may have the wrong sign


class Scales(NamedTuple):
    """How large each variable, each row of each term's argument, and the objective's change with one, should be."""

    columns: Array
    arguments: list[Array]
    worth: float
    balances_rows: bool = True

    @staticmethod
    def of(units: Units) -> Scales:
        return Scales(
            units.columns * units.primal, [units.primal / row for row in units.rows], units.primal * units.dual
        )

    @staticmethod
    def as_typed(system: System) -> Scales:
        return Scales(np.ones(system.size), [np.ones(len(term.weights)) for term in system.terms], 1.0, False)

    @staticmethod
    def seen_at(system: System, units: Units, x: Array) -> Scales:
        floor = _FLOOR * (float(np.sqrt(np.mean((x / units.columns) ** 2))) or units.primal)
        arguments = [np.maximum(sizes, floor / row) for sizes, row in zip(_argument_sizes(system, x), units.rows)]
        return Scales(np.maximum(np.abs(x), floor * units.columns), arguments, floor / _FLOOR * units.dual)

    def times(self, factor: float) -> Scales:
        return Scales(factor * self.columns, [factor * sizes for sizes in self.arguments], factor * self.worth)

    def grown_to(self, system: System, x: Array, gradient: Array) -> Scales:
        """Each on its own, since a curved constraint can make one variable the square of another."""
        arguments = list(map(np.maximum, self.arguments, _argument_sizes(system, x)))
        return Scales(np.maximum(self.columns, np.abs(x)), arguments, max(self.worth, largest(gradient * x)))


def _argument_sizes(system: System, x: Array) -> list[Array]:
    sizes = []
    for term, argument in zip(system.terms, system.arguments(x)):
        function = term.function
        if isinstance(function, Epigraph):
            argument, function = function.split(argument)[0], function.inner
        sizes.append(np.sqrt(function.row_sums(argument**2) / function.width))
    return sizes


def _quadratic(hessian: Hessian) -> tuple[ExplicitMatrix, ExplicitMatrix]:
    """P and F with H = P + F'F. Rows stay in F where P would fill in."""
    size, (simpler, exact) = len(hessian.diagonal), factorable(hessian)
    hessian, none = simpler if exact else hessian, np.zeros((0, size))
    curved = np.flatnonzero(hessian.diagonal)
    pointers = np.searchsorted(curved, np.arange(size + 1))
    diagonal = sp.csr_array((hessian.diagonal[curved], curved, pointers), shape=(size, size))
    if not hessian.parts:
        return diagonal, none
    if size <= _SMALL_SQUARE or not hessian.is_explicit:
        return compressed_rows(hessian.block(np.arange(size))), none
    rows, weights = hessian.rows()
    rest = diagonal if hessian.has_rows else diagonal + hessian.explicit_blocks()
    if not len(weights):
        return rest, none
    lengths = np.diff(rows.tocsr().indptr) if sp.issparse(rows) else np.full(len(weights), size)
    if (weights >= 0).all() and min(size**2, np.sum(lengths**2.0)) > _FILL * lengths.sum():
        return rest, scale_rows(rows, np.sqrt(weights))
    return rest + sp.csr_array(rows.T @ scale_rows(rows, weights)), none


def _totals(lines: list[AffineVector], size: int) -> Array:
    """Each unknown's coefficients, summed over all entries."""
    return sum((np.bincount(line.columns, line.values, size) for line in lines), np.zeros(size))


class ConeForm:
    """The terms state their cones in their arguments u and in new unknowns. Putting in u = Dx + d gives the program."""

    def __init__(self, system: System, model: QuadraticModel, scales: Scales, keeps_logarithms: bool) -> None:
        self.system, self.worth = system, scales.worth
        height, size = system.cuts[-1], system.size
        cones = ConeBuilder(height, keeps_logarithms)
        for term, sizes, first, last in zip(system.terms, scales.arguments, system.cuts, system.cuts[1:]):
            term.function.describe_sum(cones, Unknowns(np.arange(first, last)), model.weight * term.weights, sizes)
        blocks, line = self._laid_out(cones)
        self.statements = from_entries(line.rows, line.columns, line.values, (len(line), cones.count))
        self.costs = _totals(cones.costs, cones.count)

        arguments = continued(system.stacked, np.ones(cones.count - height))
        shift = np.concatenate([*(term.shift() for term in system.terms), np.zeros(cones.count - height)])
        self.columns = np.concatenate([scales.columns, *cones.sizes])
        levels = self._size_levels(cones.epigraph_variables, arguments)
        matrix, offset = self.statements @ arguments, self.statements @ shift + line.constant
        self.rows = self._row_scales(matrix, offset, blocks) if scales.balances_rows else np.ones(len(offset))

        square, factor = _quadratic(model.hessian)
        bend = model.hessian.apply(model.x) if model.x.any() else np.zeros(size)
        extra_squares = 2 * _totals(cones.squares, cones.count)[height:]
        linear = adjoint_product(arguments, self.costs)
        linear[:size] += model.gradient - bend + system.lazy_adjoint(self.costs)
        constant = model.point.value - inner(model.gradient - bend / 2, model.x) + inner(self.costs, shift)
        constant += sum(cost.constant.sum() for cost in cones.costs)
        constant += sum(
            inner(block.log_weights, self._log_scales(block)) for block in blocks if block.log_weights.any()
        )
        units = self.columns / np.sqrt(self.worth)
        program = ConeProgram(
            scaled(continued(square, extra_squares), units, units),
            scaled(widened(factor, len(extra_squares)), np.ones(factor.shape[0]), units),
            linear * self.columns / self.worth,
            constant / self.worth,
            scaled(matrix, self.rows, self.columns),
            offset * self.rows,
            tuple(block._replace(log_weights=block.log_weights / self.worth) for block in blocks),
            slack_objectives=tuple(self._placed(curve, blocks) for curve in cones.slack_objectives),
        )
        program = with_outer_products(program, system, self.statements, self.rows, self.columns)
        self.substitution = Substitution(program, levels)
        self.program = self.substitution.program

    @staticmethod
    def _laid_out(cones: ConeBuilder) -> tuple[list[ConeBlock], AffineVector]:
        blocks, lines, first = [], [AffineVector.of(np.zeros(0))], 0
        for cone in sorted(cones.lines):
            weights = np.concatenate(cones.log_weights[cone])
            blocks.append(ConeBlock(cone, slice(first, first := first + cone.width * len(weights)), weights))
            lines += cones.lines[cone]
        return blocks, stacked(lines)

    def _placed(self, curve: SlackObjective, blocks: list[ConeBlock]) -> SlackObjective:
        rows = curve.rows + next(block.rows.start for block in blocks if block.cone.kind is ConeKind.NONNEGATIVE)
        return SlackObjective(curve.function, rows, curve.weights / self.worth, 1 / self.rows[rows])

    def _size_levels(self, marks: list[AffineVector], arguments: ExplicitMatrix) -> Array:
        """Give the variables that only bound a function that function's size, and return them."""
        found = [np.zeros(0, int)]
        for mark in marks:
            entries = arguments.indptr[mark.columns]
            lone = arguments.indptr[mark.columns + 1] == entries + 1
            found.append(arguments.indices[entries[lone]])
            self.columns[found[-1]] = mark.values[lone] / np.abs(arguments.data[entries[lone]])
        return np.concatenate(found)

    def _row_scales(self, matrix: ExplicitMatrix, offset: Array, blocks: list[ConeBlock]) -> Array:
        """One factor for each cone, which gives its rows a mean length of one."""
        squares = np.bincount(row_numbers(matrix), (matrix.data * self.columns[matrix.indices]) ** 2, len(offset))
        for lazy, first, last in self.system.lazy_parts:
            typical = np.sum((lazy.column_norms * self.columns[: lazy.shape[1]]) ** 2) / (last - first)
            squares += typical * (self.statements[:, first:last] ** 2).sum(axis=1)
        for cone, rows, _ in blocks:
            if cone.kind > ConeKind.NONNEGATIVE:
                each = (squares[rows] + offset[rows] ** 2).reshape(-1, cone.width)
                squares[rows] = np.repeat(each.sum(axis=1) / np.maximum(np.count_nonzero(each, axis=1), 1), cone.width)
        return 1 / np.sqrt(np.where(squares > 0, squares, 1.0))

    def _log_scales(self, block: ConeBlock) -> Array:
        """What the row scales add to each cone's log det."""
        cone: Cone = block.cone
        return max(cone.parameter, 1) * np.log(self.rows[block.rows][:: cone.width])

    def direction(self, answer: Answer) -> Array:
        return (self.substitution.primal(answer.x, is_ray=True) * self.columns)[: self.system.size]

    def point(self, answer: Answer) -> Array:
        """x. A variable that is itself an entry of a cone with an open edge is put on the side that its slack is on."""
        program, x = self.program, answer.x[: self.program.size].copy()
        curved = [block.rows for block in program.blocks if block.cone.kind >= ConeKind.EXPONENTIAL]
        if curved and answer.s is not None:
            rows, matrix = np.arange(curved[0].start, curved[-1].stop), program.matrix
            residuals = (matrix @ x + program.offset)[rows] - answer.s[rows]
            doubtful = (np.diff(matrix.indptr)[rows] == 1) & (np.abs(residuals) > _UNRELIABLE * np.abs(answer.s[rows]))
            entries = matrix.indptr[rows[doubtful]]
            x[matrix.indices[entries]] -= residuals[doubtful] / matrix.data[entries]
        return (self.substitution.primal(x) * self.columns)[: self.system.size]

    def multipliers(self, z: Array, is_ray: bool = False) -> list[Array]:
        """For each term, the Lagrangian's slope in its argument."""
        prices = self.substitution.dual(z[: len(self.program.offset)]) * self.rows * self.worth
        slopes = (0.0 if is_ray else self.costs) - adjoint_product(self.statements, prices)
        return np.split(slopes, self.system.cuts[1:])[:-1]
