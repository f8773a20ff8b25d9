"""The linear pieces of which an affine form is a sum, and the joining of several into one."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import cast

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.linear.arrays import Array, ExplicitMatrix, as_slice, compact, dense, from_entries, scale_rows
from hpmodel.backend.linear.operators.base import Operator
from hpmodel.backend.linear.operators.compound import Product
from hpmodel.backend.linear.operators.elementary import Gather, Kronecker, Matrix
from hpmodel.backend.linear.operators.selected_rows import SelectedRows

# An operator that stores fewer entries is cheap to write out, so its structure is not worth keeping.
_FEW_ENTRIES = 20_000

# A product of thin factors stores few entries, but is costly to write out if its rows times its columns exceed this.
_LARGE_PRODUCT_CELLS = 50 * _FEW_ENTRIES

# A product that stores few entries is multiplied out at once if its rows times its columns are below this.
_SMALL_PRODUCT_CELLS = 10 * _FEW_ENTRIES

# A joined piece is dense if it has at most this many cells for each entry, since sparse storage would save little.
_DENSE_CELLS_PER_ENTRY = 4

# It is also dense if it has at most this many cells in all, since SciPy's overhead would outweigh any saving.
_ALWAYS_DENSE_CELLS = 1000

# Counting finds the distinct columns faster than sorting, unless their numbers run beyond this many for each entry.
_COUNTED_COLUMNS_PER_ENTRY = 8

# This is the first count that 32-bit indices cannot hold.
_INT32_END = 2**31

# Up to this many cells, a dense product such as A @ S @ A.T costs less than making one sparse matrix would.
_DENSE_PRODUCT_CELLS = 10_000


def is_range(positions: Array, size: int) -> bool:
    """Return whether the positions are 0, 1, ..., size - 1."""
    if len(positions) != size:
        return False
    return size == 0 or (positions[0] == 0 and bool((positions[1:] - positions[:-1] == 1).all()))


@dataclass(frozen=True, eq=False)
class Piece:
    """The linear map x -> scale * operator(x[index]).

    Attributes
    ----------
    index
        The columns of x that the piece reads. They may repeat.
    scale
        A factor for each row of the result.
    operator
        None stands for the identity. The piece is then a *selection*: each row is a multiple of one unknown.
    """

    index: Array
    scale: Array
    operator: Operator | None = None

    @property
    def is_large(self) -> bool:
        """Whether it would be costly to write out the piece's entries."""
        operator = self.operator
        if operator is None or operator.shape[0] == 1:
            return False
        if operator.entries() > _FEW_ENTRIES:
            return True
        return isinstance(operator, Product) and math.prod(operator.shape) > _LARGE_PRODUCT_CELLS

    @property
    def entries(self) -> float:
        """The number of entries that the piece stores."""
        return len(self.index) if self.operator is None else self.operator.entries()

    @property
    def data_key(self) -> Hashable:
        """What is equal for two pieces that select rows of the same product of a matrix with the same unknowns."""
        operator = self.operator.inner if isinstance(self.operator, SelectedRows) else self.operator
        return operator, self.index.tobytes()

    def selected(self, positions: Array) -> Piece:
        """Return the piece whose rows are this one's at the given positions, which may repeat."""
        rows = as_slice(positions)
        scale = self.scale[rows]
        operator = self.operator
        if operator is None:
            return Piece(self.index[rows], scale)

        # Two selections of rows in succession merge into one.
        if isinstance(operator, Product) and isinstance(operator.outer, Gather):
            if not isinstance(operator, SelectedRows):
                scale = scale * operator.outer.scale[rows]
            positions = operator.outer.index[rows]
            operator = operator.inner

        height = operator.shape[0]
        if is_range(positions, height):
            return Piece(self.index, scale, operator)

        if isinstance(operator, Matrix):
            if len(positions) == 1 or operator.entries() * len(positions) <= _FEW_ENTRIES * height:
                return Piece(self.index, scale, Matrix(operator.values[as_slice(positions)]))
            if len(positions) <= height:
                return Piece(self.index, scale, SelectedRows(operator, positions))
        selection = Gather(positions, np.ones(len(positions)), height)
        return Piece(self.index, scale, Product(selection, operator))

    def mapped(self, outer: Operator) -> Piece:
        """Return the piece x -> outer(self(x))."""
        inner = self.operator
        new_scale = np.ones(outer.shape[0])

        # A single row is found by products with the adjoints, whatever the operators are.
        if outer.shape[0] == 1:
            row = outer.adjoint(new_scale) * self.scale
            if inner is not None:
                row = inner.adjoint(row)
            return Piece(self.index, new_scale, Matrix(row[None]))

        # A uniform scale commutes with the outer operator. Any other becomes a diagonal factor inside it.
        if (self.scale == self.scale[0]).all():
            new_scale = new_scale * self.scale[0]
        else:
            height = len(self.scale)
            diagonal = Gather(np.arange(height), self.scale, height)
            inner = diagonal if inner is None else Product(diagonal, inner)
        if inner is None:
            return Piece(self.index, new_scale, outer)

        if isinstance(outer, Kronecker) and max(outer.shape) * inner.shape[1] <= _DENSE_PRODUCT_CELLS:
            return Piece(self.index, new_scale, Matrix(outer.apply_to_columns(_dense_entries(inner))))
        product = Product(outer, inner)
        if product.entries() < _FEW_ENTRIES and math.prod(product.shape) < _SMALL_PRODUCT_CELLS:
            return Piece(self.index, new_scale, Matrix(compact(product.explicit())))
        return Piece(self.index, new_scale, product)

    def triples(self) -> tuple[Array, Array, Array]:
        """Return the rows, the columns in x and the values of the entries. Entries at the same place add up."""
        if self.operator is None:
            return np.arange(len(self.index)), self.index, self.scale
        matrix = self.operator.explicit()
        if sp.issparse(matrix):
            entries = matrix.tocoo()
            return entries.row, self.index[entries.col], entries.data * self.scale[entries.row]
        rows, columns = np.nonzero(matrix)
        return rows, self.index[columns], matrix[rows, columns] * self.scale[rows]

    def may_reduce_to_selection(self) -> bool:
        """Return whether the piece has an operator that might turn out to have at most one entry in each row."""
        operator = self.operator
        if operator is None:
            return False
        if isinstance(operator, Matrix) and not operator.is_sparse:
            return int(np.count_nonzero(operator.values)) <= operator.shape[0]
        return True

    def as_csr_without_sorting(self, width: int) -> ExplicitMatrix | None:
        """Return the piece as a CSR array with `width` columns, or None if its entries would need sorting.

        They need none if the operator is a sorted sparse matrix, and reads the columns of x in their own order.
        """
        operator = self.operator
        if not (isinstance(operator, Matrix) and operator.is_sparse and operator.values.has_canonical_format):
            return None
        if not (np.diff(self.index) > 0).all():
            return None

        matrix = scale_rows(operator.values, self.scale)
        if not matrix.data.all():
            # The arrays may still be the operator's own, and zeros are removed in place.
            matrix = matrix.copy()
            matrix.eliminate_zeros()
        columns = matrix.indices if is_range(self.index, len(self.index)) else self.index[matrix.indices]
        return sp.csr_array((matrix.data, columns, matrix.indptr), shape=(matrix.shape[0], width))


def _dense_entries(operator: Operator) -> Array:
    if isinstance(operator, Kronecker) and operator.shape[1] ** 2 <= _DENSE_PRODUCT_CELLS:
        return operator.apply_to_columns(np.eye(operator.shape[1]))
    return dense(operator.explicit())


def joined(pieces: list[Piece], first_rows: list[int], height: int) -> Piece:
    """Return one piece of the given height for the sum of several, each of which starts at its own first row.

    The result is a selection if no row has more than one entry, and otherwise has an explicit matrix.
    """
    if height > _FEW_ENTRIES and all(piece.operator is None and len(piece.index) == height for piece in pieces):
        summed = _sum_of_selections(pieces, height)
        if summed is not None:
            return summed
    if height == 1 and sum(len(piece.index) for piece in pieces) > _FEW_ENTRIES:
        summed = _sum_of_long_rows(pieces)
        if summed is not None:
            return summed

    rows_by_piece, columns_by_piece, values_by_piece = zip(*[piece.triples() for piece in pieces])
    rows = np.concatenate([first_row + rows for first_row, rows in zip(first_rows, rows_by_piece)])
    columns = np.concatenate(columns_by_piece)
    values = np.concatenate(values_by_piece)
    is_nonzero = values != 0
    rows, columns, values = rows[is_nonzero], columns[is_nonzero], values[is_nonzero]

    if len(rows) <= height and np.bincount(rows).max(initial=0) <= 1:
        return _selection_from_entries(rows, columns, values, height)
    return _matrix_piece_from_entries(rows, columns, values, height)


def joined_selections(pieces: list[Piece], first_rows: list[int], height: int) -> Piece:
    """Join pieces with one `data_key` and no rows in common into one selection from their matrix."""
    rows = np.zeros(height, int)
    scale = np.zeros(height)
    for piece, first_row in zip(pieces, first_rows):
        size = len(piece.scale)
        operator = piece.operator
        rows[first_row : first_row + size] = operator.rows if isinstance(operator, SelectedRows) else np.arange(size)
        scale[first_row : first_row + size] = piece.scale
    matrix = operator.inner if isinstance(operator, SelectedRows) else operator
    # The real and the imaginary rows of a product come together again as the whole matrix.
    if is_range(rows, cast(Matrix, matrix).shape[0]):
        return Piece(piece.index, scale, matrix)
    return Piece(piece.index, scale, SelectedRows(cast(Matrix, matrix), rows))


def _selection_from_entries(rows: Array, columns: Array, values: Array, height: int) -> Piece:
    # An empty row reads some column with a scale of zero. One that is in use already brings in no new unknown.
    filler_column = columns[0] if len(columns) else 0
    index = np.full(height, filler_column)
    index[rows] = columns
    scale = np.zeros(height)
    scale[rows] = values
    return Piece(index, scale)


def _matrix_piece_from_entries(rows: Array, columns: Array, values: Array, height: int) -> Piece:
    """Return a piece whose dense or sparse matrix has only the columns that are in use."""
    if columns.max() < _COUNTED_COLUMNS_PER_ENTRY * len(columns):
        used_columns = np.flatnonzero(np.bincount(columns))
    else:
        used_columns = np.unique(columns)
    width = len(used_columns)
    are_consecutive = used_columns[-1] - used_columns[0] < width
    local_columns = columns - used_columns[0] if are_consecutive else np.searchsorted(used_columns, columns)

    cells = height * width
    if cells <= max(_DENSE_CELLS_PER_ENTRY * len(values), _ALWAYS_DENSE_CELLS):
        matrix = np.bincount(rows * width + local_columns, weights=values, minlength=cells).reshape(height, width)
    else:
        matrix = from_entries(rows, local_columns, values, (height, width))
    return Piece(used_columns, np.ones(height), Matrix(matrix))


def _sum_of_long_rows(pieces: list[Piece]) -> Piece | None:
    """Add single rows, such as the linear costs of a large variable. Return None if the sum may be a selection."""
    columns = np.concatenate([piece.index for piece in pieces])
    if columns.max() >= _COUNTED_COLUMNS_PER_ENTRY * len(columns):
        return None
    rows = [piece.scale if piece.operator is None else piece.operator.adjoint(piece.scale) for piece in pieces]
    total = np.bincount(columns, np.concatenate(rows))
    used_columns = np.flatnonzero(total)
    return Piece(used_columns, np.ones(1), Matrix(total[None, used_columns])) if len(used_columns) > 1 else None


def _sum_of_selections(pieces: list[Piece], height: int) -> Piece | None:
    """Add tall selections, such as x[1:] and -x[:-1], straight into a CSR array, with no sorting by rows.

    Return None if the columns in use are not consecutive, or if the sum may itself be a selection.
    """
    first_column = min(piece.index.min() for piece in pieces)
    last_column = max(piece.index.max() for piece in pieces)
    entries_per_row = len(pieces)
    entry_count = entries_per_row * height
    if last_column - first_column > entry_count or entry_count >= _INT32_END:
        return None

    # Taking the pieces in the order of their first columns usually leaves each row sorted too.
    columns = np.empty((height, entries_per_row), np.int32)
    values = np.empty((height, entries_per_row))
    for place, piece in enumerate(sorted(pieces, key=lambda piece: piece.index[0])):
        columns[:, place] = piece.index - first_column
        values[:, place] = piece.scale
    indptr = np.arange(0, entry_count + 1, entries_per_row, dtype=np.int32)
    width = last_column + 1 - first_column
    matrix = sp.csr_array((values.ravel(), columns.ravel(), indptr), shape=(height, width))
    matrix.sum_duplicates()
    matrix.eliminate_zeros()

    is_used = np.zeros(width, bool)
    is_used[matrix.indices] = True
    if matrix.nnz <= height or not is_used.all():
        return None
    return Piece(np.arange(first_column, last_column + 1), np.ones(height), Matrix(matrix))
