"""Write terms as the rows that the active-set kernel knows: squares, piecewise linear rows and second-order cones."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpmodel.backend.functions.affine_vectors import Unknowns, stacked
from hpmodel.backend.functions.cones import ConeBuilder, ConeKind
from hpmodel.backend.functions.norms import QuadraticForm, Square
from hpmodel.backend.kernels.packed import SQUARE_ROW
from hpmodel.backend.linear.arrays import Array, from_entries
from hpmodel.backend.linear.operators.elementary import Matrix
from hpmodel.backend.linear.square_root import square_root
from hpmodel.backend.solvers.conic.engines.active_set.solver import LINEAR_CONE_ROWS
from hpmodel.canon.terms import LoweredTerm
from hpmodel.expressions import forms
from hpmodel.expressions.forms import Affine, Piece
from hpmodel.solving.resolve.failures import UnsuitableModel


class RowBlock(NamedTuple):
    """Rows of Ax + shift that all have the same function.

    Attributes
    ----------
    form
        The rows, over the columns of the lowering.
    kind
        For second-order cones, the width of each. Otherwise a row of the kernel's table: the left and right slope, the
        lower and upper bound, and 1 for a square or else 0.
    weight_columns
        For each row, the auxiliary column whose cost is the row's weight. None for a constraint.
    """

    form: Affine
    kind: tuple[float, ...] | int
    weight_columns: Array | None = None


class KernelRows:
    """Some terms of a model, as blocks of rows and as quadratic forms that go into the kernel's matrix P.

    Attributes
    ----------
    width
        The number of columns so far. A description by cones may add some, from `first_free_column` on.
    quadratic_forms
        The terms that go into P, each with the selection of variables that is its argument.
    block_of_constraint
        The position in `blocks` of each constraint, by its id.
    """

    def __init__(self, terms: Sequence[LoweredTerm], first_free_column: int) -> None:
        self.width = first_free_column
        self.blocks: list[RowBlock] = []
        self.quadratic_forms: list[tuple[LoweredTerm, Piece]] = []
        self.block_of_constraint: dict[int, int] = {}
        for term in terms:
            cone = term.function.cone
            if cone is None or cone > ConeKind.SECOND_ORDER:
                raise UnsuitableModel
            if term.is_constraint:
                self.block_of_constraint[id(term.sources[0])] = len(self.blocks)
            self._add(term)

    def _add(self, term: LoweredTerm) -> None:
        function = term.function
        is_penalty = term.epigraph_variables is None
        if function.is_polyhedral:
            self.blocks += map(_piecewise_block, term.without_epigraph())
        elif is_penalty and isinstance(function, Square):
            self.blocks.append(RowBlock(term.argument, SQUARE_ROW, function.to_entries(value_columns(term))))
        elif is_penalty and isinstance(function, QuadraticForm):
            selection = term.argument.as_selection()
            if selection is not None:
                self.quadratic_forms.append((term, selection))
            else:
                # With Q = R'R, the form u'Qu is the sum of the squares of Ru.
                rows = term.argument.mapped(Matrix(square_root(function.matrix).factor))
                self.blocks.append(RowBlock(rows, SQUARE_ROW, np.repeat(value_columns(term), rows.size)))
        else:
            self._add_as_cones(term)

    def _add_as_cones(self, term: LoweredTerm) -> None:
        """Add function(u) <= t by the function's own description, where t is the atom's auxiliary columns."""
        u = term.argument
        t = Affine.of_columns(value_columns(term))

        # The description has its own numbering of unknowns: u, then t, and then any that it adds.
        given_count = u.size + t.size
        cones = ConeBuilder(given_count, keeps_logarithms=False)
        local_u = Unknowns(np.arange(u.size))
        local_t = Unknowns(np.arange(u.size, given_count))
        term.function.describe(cones, local_u, local_t, np.ones(t.size))

        added_count = cones.unknown_count - given_count
        parts = [u, t]
        if added_count > 0:
            parts.append(Affine.of_columns(np.arange(self.width, self.width + added_count)))
            self.width += added_count
        local_unknowns = forms.stacked(parts)

        for cone, vectors in cones.constraints.items():
            vector = stacked(vectors)
            matrix = Matrix(
                from_entries(vector.rows, vector.columns, vector.values, (len(vector), cones.unknown_count))
            )
            form = local_unknowns.mapped(matrix) + Affine.of_numbers(vector.constant)
            # The zero and nonnegative cones are rows of the table. All others are second-order cones.
            self.blocks.append(RowBlock(form, LINEAR_CONE_ROWS.get(cone.kind, cone.width)))


def value_columns(term: LoweredTerm) -> Array:
    """Return the numbers of the auxiliary columns of an atom's term."""
    assert term.value_columns is not None
    return np.arange(term.value_columns.start, term.value_columns.stop)


def _piecewise_block(term: LoweredTerm) -> RowBlock:
    function = term.function
    left_slope, right_slope = function.slope_range()
    is_square = 0.0
    table_row = float(left_slope), float(right_slope), float(function.lower), float(function.upper), is_square
    weight_columns = None if term.value_columns is None else value_columns(term)
    return RowBlock(term.argument, table_row, weight_columns)
