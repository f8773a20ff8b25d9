"""A model with parameters as arrays of a fixed pattern, which each new value only refills.

The active-set kernel minimises

    x'Px / 2 + q'x + constant + the sum of weights[i] * function_i((Ax + shift)[i]).

All its numbers are kept in one data vector: q, the entries of P, the entries of A, the shift, the weights and the
constant. No algebra is done on the terms, so a parameter that vanishes or changes its sign changes that vector alone.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, cast

import numpy as np

from hpmodel.backend.functions.norms import QuadraticForm
from hpmodel.backend.kernels.packed import SQUARE_ROW, PackedData
from hpmodel.backend.linear.arrays import Array, compressed_rows, row_numbers
from hpmodel.backend.solvers.conic.engines.active_set.keys import matrix_from_keys, with_shared_columns
from hpmodel.backend.solvers.conic.engines.active_set.workspace import Workspace
from hpmodel.canon.formulation import Formulation
from hpmodel.canon.lowering import Lowering
from hpmodel.canon.terms import numbered_terms, unknown_columns
from hpmodel.constraints import Constraint
from hpmodel.solving.resolve.degrees import is_affine_in_parameters
from hpmodel.solving.resolve.failures import PatternChanged, UnsatisfiableBound, UnsuitableModel
from hpmodel.solving.resolve.rows import KernelRows, RowBlock, value_columns

# The kernel needs finite data, so an infinite bound is replaced by one that is too distant to bind.
_DISTANT_BOUND = 1e30

# A row without a weight reads its weight from this column of the costs, where a zero is appended for it.
_NO_WEIGHT_COLUMN = -1


class _SparsityPattern:
    """The nonzeros of P or of A, and the segment of the data vector that holds their values.

    An entry is known by its key, which is row * column count + column. `keys` is sorted.
    """

    def __init__(self, keys: Array, segment: slice) -> None:
        self.keys = keys
        self.segment = segment
        # Refills nearly always bring the same keys, so the result of the last search is kept.
        self._last_keys: Array | None = None
        self._last_positions = np.zeros(0, int)

    def add_entries(self, vector: Array, keys: Array, values: Array) -> None:
        """Add values to the data vector at these keys, which may repeat."""
        if self._last_keys is None or not np.array_equal(self._last_keys, keys):
            positions = np.searchsorted(self.keys, keys)
            # The appended -1 is read for a key beyond the last, and matches none.
            if (np.append(self.keys, -1)[positions] != keys).any():
                raise PatternChanged
            self._last_keys = keys
            self._last_positions = positions
        vector[self.segment] += np.bincount(self._last_positions, values, len(self.keys))


class PackedModel:
    """The layout of a model's data vector, and the means to fill it at the parameters' present values.

    The fixed terms, which are free of parameters, are written once. Only the varying terms are lowered again.
    A model with more than `most_entries` coefficients is refused. The nonzeros of an `earlier` layout are kept, so
    that a pattern which goes back and forth settles on the union.

    Attributes
    ----------
    size, row_count
        The numbers of columns and of rows of A.
    is_affine
        Whether the data vector is an affine function of the parameters.
    columns
        For each variable, the lowering's column of each entry.
    unknown_of_column
        For each column, its place in x. The place of a column that is not an unknown means nothing.
    """

    def __init__(self, formulation: Formulation, most_entries: float, earlier: PackedModel | None = None) -> None:
        self._formulation = formulation
        self._fixed_lowering = formulation.fixed_lowering
        lowering, objective = formulation.lower_with_parameters()
        entry_count = sum(piece.entries for form in lowering.arguments() for piece in form.pieces)
        if not lowering.columns or entry_count > most_entries:
            raise UnsuitableModel
        self.columns = lowering.columns
        self._lowering_width = lowering.width
        # No costs are given, since an atom whose cost is zero at present may have another cost later.
        self._is_variable_or_nested = unknown_columns(lowering)

        costs = objective.adjoint(np.ones(1), lowering.width)
        fixed_terms = numbered_terms(
            self._fixed_lowering.applications, self._fixed_lowering.requirements, costs, self._is_variable_or_nested
        )
        self._fixed = KernelRows(fixed_terms, lowering.width)
        varying = self._varying_rows(lowering, costs)
        self._varying_layout = [(block.kind, block.form.size) for block in varying.blocks]
        expanded_forms = {id(term.sources[0]) for term, _ in self._fixed.quadratic_forms + varying.quadratic_forms}
        self.is_affine = is_affine_in_parameters(lowering, expanded_forms)

        self._number_rows(varying)
        self._number_unknowns(varying)
        # All rows of a cone get the same columns, so a cone can fill a square block.
        if np.sum(np.diff(self._cone_boundaries) ** 2.0) > most_entries:
            raise UnsuitableModel
        self._lay_out_vector(*self._nonzero_keys(varying, costs, earlier))
        self._add_blocks(self._fixed_vector, self._fixed.blocks, self._first_rows)

    def _varying_rows(self, lowering: Lowering, costs: Array) -> KernelRows:
        """Return the rows of the terms that a completed lowering has beyond the fixed one."""
        applications = lowering.applications[len(self._fixed_lowering.applications) :]
        requirements = lowering.requirements[len(self._fixed_lowering.requirements) :]
        terms = numbered_terms(applications, requirements, costs, self._is_variable_or_nested)
        return KernelRows(terms, self._fixed.width)

    def _number_rows(self, varying: KernelRows) -> None:
        """Give each block its first row in A. The kernel needs the rows of its table first, and then the cones."""
        blocks = self._fixed.blocks + varying.blocks
        self._first_rows = np.zeros(len(blocks), int)
        self.row_count = 0

        table_rows = []
        table_row_counts = []
        for position, block in enumerate(blocks):
            if not isinstance(block.kind, int):
                self._first_rows[position] = self.row_count
                self.row_count += block.form.size
                table_rows.append(block.kind)
                table_row_counts.append(block.form.size)
        self._table = np.repeat(np.reshape(table_rows, (-1, len(SQUARE_ROW))), table_row_counts, axis=0)

        cone_widths = []
        for position, block in enumerate(blocks):
            if isinstance(block.kind, int):
                self._first_rows[position] = self.row_count
                self.row_count += block.form.size
                cone_widths += [block.kind] * (block.form.size // block.kind)
        self._cone_boundaries = len(self._table) + np.cumsum([0, *cone_widths])

        self._block_of_constraint = dict(self._fixed.block_of_constraint)
        for constraint_id, position in varying.block_of_constraint.items():
            self._block_of_constraint[constraint_id] = len(self._fixed.blocks) + position

    def _number_unknowns(self, varying: KernelRows) -> None:
        """Keep all columns as unknowns, except the auxiliary ones whose cost is the weight of a row or of a form."""
        self._is_unknown = np.ones(varying.width, bool)
        self._weight_columns = np.full(self.row_count, _NO_WEIGHT_COLUMN)
        for block, first_row in zip(self._fixed.blocks + varying.blocks, self._first_rows):
            if block.weight_columns is not None:
                self._weight_columns[first_row : first_row + block.form.size] = block.weight_columns
                self._is_unknown[block.weight_columns] = False
        for term, _ in self._fixed.quadratic_forms + varying.quadratic_forms:
            self._is_unknown[term.value_columns] = False
        self.size = int(self._is_unknown.sum())
        self.unknown_of_column = np.maximum(np.cumsum(self._is_unknown) - 1, 0)

    def _nonzero_keys(self, varying: KernelRows, costs: Array, earlier: PackedModel | None) -> tuple[Array, Array]:
        """Return the sorted keys of the nonzeros of P and of A."""
        quadratic_keys, _, _ = self._expand_quadratic_forms(varying, costs)
        rows, columns, _ = _nonzeros(self._fixed.blocks + varying.blocks, self._first_rows)
        row_keys = rows * self.size + self.unknown_of_column[columns]
        if earlier is not None and earlier.has_layout(self.size, self._varying_layout):
            quadratic_keys = np.concatenate([quadratic_keys, earlier.quadratic_pattern.keys])
            row_keys = np.concatenate([row_keys, earlier.row_pattern.keys])
        return np.unique(quadratic_keys), with_shared_columns(np.unique(row_keys), self.size, self._cone_boundaries)

    def has_layout(self, size: int, varying_layout: Sequence[object]) -> bool:
        """Whether the model has this many unknowns, and varying blocks of these kinds and sizes."""
        return self.size == size and self._varying_layout == varying_layout

    def _lay_out_vector(self, quadratic_keys: Array, row_keys: Array) -> None:
        """Divide the data vector into its segments. The constant comes last."""
        lengths = self.size, len(quadratic_keys), len(row_keys), self.row_count, self.row_count
        boundaries = np.cumsum([0, *lengths]).tolist()
        linear, quadratic, rows, shift, weights = (slice(start, stop) for start, stop in pairwise(boundaries))
        self._linear_segment = linear
        self.quadratic_pattern: _SparsityPattern = _SparsityPattern(quadratic_keys, quadratic)
        self.row_pattern: _SparsityPattern = _SparsityPattern(row_keys, rows)
        self._shift_segment = shift
        self._weight_segment = weights
        self._fixed_vector = np.zeros(weights.stop + 1)

    def _expand_quadratic_forms(self, varying: KernelRows, costs: Array) -> tuple[Array, Array, float]:
        """Multiply out each w (Sx + b)'Q(Sx + b), where S selects and scales variables.

        Returns the keys and values of the entries of P, which are 2w S'QS, and the constant w b'Qb. The linear part,
        2w S'Qb, is added to `costs` in place.
        """
        keys = [np.zeros(0, int)]
        values = [np.zeros(0)]
        constant = 0.0
        for term, selection in self._fixed.quadratic_forms + varying.quadratic_forms:
            matrix = cast(QuadraticForm, term.function).matrix
            weight = costs[value_columns(term)[0]]
            compressed = compressed_rows(matrix)
            rows = row_numbers(compressed)
            columns = compressed.indices
            unknowns = self.unknown_of_column[selection.index]
            keys.append(unknowns[rows] * self.size + unknowns[columns])
            values.append(2 * weight * compressed.data * selection.scale[rows] * selection.scale[columns])
            offset = term.argument.offset
            if offset is not None:
                np.add.at(costs, selection.index, 2 * weight * selection.scale * (matrix @ offset))
                constant += weight * (offset @ (matrix @ offset))
        return np.concatenate(keys), np.concatenate(values), constant

    def _add_blocks(self, vector: Array, blocks: Sequence[RowBlock], first_rows: Array) -> None:
        """Write the blocks' entries of A and of the shift into the data vector."""
        rows, columns, values = _nonzeros(blocks, first_rows)
        if not self._is_unknown[columns].all():
            raise PatternChanged
        self.row_pattern.add_entries(vector, rows * self.size + self.unknown_of_column[columns], values)
        for block, start in zip(blocks, self._shift_segment.start + first_rows):
            if block.form.offset is not None:
                vector[start : start + block.form.size] = _finite_shift(block.form.offset)

    def data_vector(self) -> Array:
        """Return the data vector at the parameters' present values. Only the nodes that depend on them are lowered."""
        lowering, objective = self._formulation.lower_with_parameters()
        if lowering.width != self._lowering_width:
            raise PatternChanged
        costs = objective.adjoint(np.ones(1), lowering.width)
        varying = self._varying_rows(lowering, costs)
        if [(block.kind, block.form.size) for block in varying.blocks] != self._varying_layout:
            raise PatternChanged
        # The columns that cones have added cost nothing, and one more zero serves as `_NO_WEIGHT_COLUMN`.
        costs = np.append(costs, np.zeros(varying.width + 1 - len(costs)))

        vector = self._fixed_vector.copy()
        quadratic_keys, quadratic_values, constant = self._expand_quadratic_forms(varying, costs)
        if len(quadratic_keys):
            self.quadratic_pattern.add_entries(vector, quadratic_keys, quadratic_values)
        self._add_blocks(vector, varying.blocks, self._first_rows[len(self._fixed.blocks) :])
        vector[self._linear_segment] = costs[:_NO_WEIGHT_COLUMN][self._is_unknown]
        vector[self._weight_segment] = costs[self._weight_columns]
        vector[-1] = constant + objective.offset_or_zeros()[0]
        return vector

    def kernel_data(self, vector: Array) -> PackedData:
        """Return the segments of a data vector, as the kernel takes them."""
        return PackedData(
            vector[self._linear_segment],
            vector[self.quadratic_pattern.segment],
            vector[self.row_pattern.segment],
            vector[self._shift_segment],
            vector[self._weight_segment],
            float(vector[-1]),
        )

    def new_workspace(self, vector: Array) -> Workspace:
        """Return a workspace of the kernel for these patterns of P and A."""
        quadratic, rows = self.quadratic_pattern, self.row_pattern
        quadratic_matrix = matrix_from_keys(quadratic.keys, vector[quadratic.segment], (self.size, self.size))
        row_matrix = matrix_from_keys(rows.keys, vector[rows.segment], (self.row_count, self.size))
        return Workspace(quadratic_matrix, row_matrix, self._table, self._cone_boundaries)

    def lazy_dual_value(self, y: Array, constraint: Constraint) -> Callable[[], Any]:
        """Return a function that reads the constraint's dual value from the multipliers y of all rows."""
        first_row = self._first_rows[self._block_of_constraint[id(constraint)]]
        return lambda: y[first_row : first_row + constraint.size].reshape(constraint.shape)[()] + 0.0


def _nonzeros(blocks: Sequence[RowBlock], first_rows: Array) -> tuple[Array, Array, Array]:
    """Return the row in A, the lowering's column and the value of each nonzero of the blocks. Places may repeat."""
    row_parts = [np.zeros(0, int)]
    column_parts = [np.zeros(0, int)]
    value_parts = [np.zeros(0)]
    for block, first_row in zip(blocks, first_rows):
        for piece in block.form.pieces:
            piece_rows, piece_columns, piece_values = piece.triples()
            row_parts.append(first_row + piece_rows)
            column_parts.append(piece_columns)
            value_parts.append(piece_values)
    rows = np.concatenate(row_parts)
    columns = np.concatenate(column_parts)
    values = np.concatenate(value_parts)
    if values.all():
        return rows, columns, values
    is_nonzero = values != 0
    return rows[is_nonzero], columns[is_nonzero], values[is_nonzero]


def _finite_shift(offset: Array) -> Array:
    """Only an inequality, row + offset <= 0, can have an infinite offset. It then holds always or never."""
    if np.isposinf(offset).any():
        raise UnsatisfiableBound
    return np.where(np.isneginf(offset), -_DISTANT_BOUND, offset)
