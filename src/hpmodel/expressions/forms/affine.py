"""The affine form of an expression, and the sums, stacks and explicit matrices of several forms."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.linear.arrays import Array, ExplicitMatrix, dense, from_entries, stack_rows
from hpmodel.backend.linear.operators.base import Operator
from hpmodel.backend.linear.operators.elementary import Matrix
from hpmodel.backend.linear.operators.selected_rows import SelectedRows
from hpmodel.backend.memory import require_memory
from hpmodel.expressions.forms.pieces import Piece, is_range, joined, joined_selections

# Every operation on a form visits each of its pieces, so a sum with more pieces than this joins its small ones.
_MOST_PIECES = 6

# A large piece that stays apart in a stack is padded to the stack's full height, so this is done only for a few.
_MOST_PIECES_KEPT_APART = 12

# Stacked forms are written out as a dense matrix if large dense data fills at least this fraction of it.
_DENSE_FRACTION = 0.5

# A broadcast is expected to hold this many numbers for each entry, counting its positions, index, scale and offset.
_NUMBERS_PER_BROADCAST_ENTRY = 4


@dataclass(frozen=True, eq=False)
class Affine:
    """The affine map x -> sum(piece(x) for piece in pieces) + offset. It gives an expression's entries, by rows.

    Attributes
    ----------
    size
        The number of entries, which are the rows of the map.
    pieces
        The summands of the linear part. A constant has none.
    offset
        The constant part, where None stands for zero.
    """

    size: int
    pieces: tuple[Piece, ...] = ()
    offset: Array | None = None

    @staticmethod
    def of_columns(index: Array) -> Affine:
        """Return the form x -> x[index]."""
        return Affine(len(index), (Piece(index, np.ones(len(index))),))

    @staticmethod
    def of_numbers(numbers: Array) -> Affine:
        """Return the form of a constant array."""
        return Affine(numbers.size, (), numbers.ravel() if numbers.any() else None)

    def offset_or_zeros(self) -> Array:
        """Return the offset as an array, even if it is zero."""
        return np.zeros(self.size) if self.offset is None else self.offset

    def apply(self, x: Array) -> Array:
        """Return the linear part at x, without the offset."""
        result = np.zeros(self.size)
        for piece in self.pieces:
            image = x[piece.index] if piece.operator is None else piece.operator.apply(x[piece.index])
            result = result + piece.scale * image
        return result

    def adjoint(self, weights: Array, width: int) -> Array:
        """Return the gradient of weights @ form(x), where x has `width` entries."""
        gradient = np.zeros(width)
        for piece in self.pieces:
            scaled = piece.scale * weights
            np.add.at(gradient, piece.index, scaled if piece.operator is None else piece.operator.adjoint(scaled))
        return gradient

    def scaled(self, factors: Array | float) -> Affine:
        """Return the form times a number, or times a factor for each row."""
        if isinstance(factors, float) and factors == 1:
            return self
        pieces = tuple(Piece(piece.index, piece.scale * factors, piece.operator) for piece in self.pieces)
        offset = None if self.offset is None else self.offset * factors
        return Affine(self.size, pieces, offset)

    def selected(self, positions: Array) -> Affine:
        """Return the form whose rows are this one's at the given positions, which may repeat."""
        if is_range(positions, self.size):
            return self
        pieces = tuple(piece.selected(positions) for piece in self.pieces)
        offset = None if self.offset is None else self.offset[positions]
        return Affine(len(positions), pieces, offset)

    def broadcast(self, shape: tuple[int, ...], wanted: tuple[int, ...]) -> Affine:
        """Return the form of this expression, which has the given shape, after broadcasting to the wanted one."""
        if shape == wanted:
            return self
        size = int(np.prod(wanted))
        if size == self.size:
            return self
        require_memory(_NUMBERS_PER_BROADCAST_ENTRY * size, f"an expression of shape {wanted}")
        positions = np.arange(self.size).reshape(shape)
        return self.selected(np.broadcast_to(positions, wanted).ravel())

    def mapped(self, operator: Operator) -> Affine:
        """Return the form x -> operator(self(x))."""
        pieces = tuple(piece.mapped(operator) for piece in self.pieces)
        offset = None if self.offset is None else operator.apply(self.offset)
        return Affine(operator.shape[0], pieces, offset)

    def __add__(self, other: Affine) -> Affine:
        return total([self, other])

    def __sub__(self, other: Affine) -> Affine:
        return total([self, other.scaled(-1.0)])

    def simplified(self) -> Affine:
        """Return the same map without pieces that are zero, and with the small pieces joined into one.

        That piece is a plain selection if it has at most one entry in each row.
        """
        large = []
        small = []
        for piece in self.pieces:
            if not piece.scale.any():
                continue
            if piece.is_large:
                large.append(piece)
            else:
                small.append(piece)
        if len(small) > 1 or (small and small[0].may_reduce_to_selection()):
            small = [joined(small, first_rows=[0] * len(small), height=self.size)]
        return replace(self, pieces=(*large, *small))

    def has_linear_part_of(self, other: Affine, sign: int) -> bool:
        """Return whether the linear part is `sign` times the other's, piece by piece and with identical operators."""
        if len(self.pieces) != len(other.pieces):
            return False
        return all(
            piece.operator is other_piece.operator
            and np.array_equal(piece.index, other_piece.index)
            and np.array_equal(piece.scale, sign * other_piece.scale)
            for piece, other_piece in zip(self.pieces, other.pieces)
        )

    def as_selection(self) -> Piece | None:
        """Return the only piece if the linear part is x -> scale * x[index], and otherwise None."""
        if len(self.pieces) == 1 and self.pieces[0].operator is None:
            return self.pieces[0]
        return None

    def matrix(self, width: int) -> ExplicitMatrix:
        """Return the linear part as a CSR array with `width` columns."""
        if len(self.pieces) == 1:
            matrix = self.pieces[0].as_csr_without_sorting(width)
            if matrix is not None:
                return matrix
        triples = [piece.triples() for piece in self.pieces]
        if not triples:
            triples = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0))]
        rows, columns, values = map(np.concatenate, zip(*triples))
        return from_entries(rows, columns, values, (self.size, width))


def total(forms: list[Affine]) -> Affine:
    """Return the sum of forms that have the same size."""
    pieces = tuple(piece for form in forms for piece in form.pieces)
    offsets = [form.offset for form in forms if form.offset is not None]
    offset = sum(offsets[1:], offsets[0]) if offsets else None
    summed = Affine(forms[0].size, pieces, offset)
    return summed.simplified() if len(pieces) > _MOST_PIECES else summed


def stacked(forms: list[Affine]) -> Affine:
    """Return the form that has the rows of all the given ones, one form below the other."""
    if len(forms) == 1:
        return forms[0]
    first_rows = np.cumsum([0] + [form.size for form in forms])
    height = int(first_rows[-1])

    pieces = []
    pieces_to_join = []
    their_first_rows = []
    groups = _large_pieces_by_data(forms)
    is_kept_apart = len(groups) <= _MOST_PIECES_KEPT_APART
    for first_row, form in zip(first_rows, forms):
        for piece in form.pieces:
            if not (is_kept_apart and piece.is_large):
                pieces_to_join.append(piece)
                their_first_rows.append(first_row)
    for group in groups if is_kept_apart else []:
        if len(group) == 1:
            ((number, piece),) = group.items()
            pieces.append(_padded(piece, first_rows[number], forms[number].size, height))
        else:
            pieces.append(joined_selections(list(group.values()), list(first_rows[list(group)]), height))
    if pieces_to_join:
        pieces.append(joined(pieces_to_join, their_first_rows, height))

    has_offset = any(form.offset is not None for form in forms)
    offset = np.concatenate([form.offset_or_zeros() for form in forms]) if has_offset else None
    return Affine(height, tuple(pieces), offset)


def _large_pieces_by_data(forms: list[Affine]) -> list[dict[int, Piece]]:
    """Group the large pieces that select rows of the same matrix. A group has at most one for each form's number."""
    groups: dict[Hashable, dict[int, Piece]] = defaultdict(dict)
    for number, form in enumerate(forms):
        for place, piece in enumerate(form.pieces):
            if not piece.is_large:
                continue
            can_join = isinstance(piece.operator, Matrix | SelectedRows) and number not in groups[piece.data_key]
            groups[piece.data_key if can_join else (number, place)][number] = piece
    return list(groups.values())


def _padded(piece: Piece, first_row: int, size: int, height: int) -> Piece:
    """Return a piece of the given height that has this one's `size` rows from `first_row` on, and zeros elsewhere."""
    rows = np.arange(height) - first_row
    is_inside = (rows >= 0) & (rows < size)
    # The rows outside repeat the first or the last row, with a scale of zero.
    repeated = piece.selected(rows.clip(0, size - 1))
    return replace(repeated, scale=repeated.scale * is_inside)


def written_out(forms: list[Affine], width: int) -> ExplicitMatrix:
    """Return the linear parts, one below the other, as one matrix with `width` columns.

    It is dense if large dense data fills much of it, and otherwise a CSR array.
    """
    large_operators = [piece.operator for form in forms for piece in form.pieces if piece.operator and piece.is_large]
    if not large_operators:
        return stacked(forms).matrix(width)

    height = sum(form.size for form in forms)
    if _fill_densely(large_operators, cells=height * width):
        return _dense_matrix(forms, height, width)
    if len(forms) <= _MOST_PIECES_KEPT_APART:
        return stack_rows([form.matrix(width) for form in forms])
    return stacked(forms).matrix(width)


def _fill_densely(operators: list[Operator], cells: int) -> bool:
    """Return whether the operators all hold dense data, and enough of it for a dense matrix with so many cells."""
    for operator in operators:
        data = operator.inner if isinstance(operator, SelectedRows) else operator
        if data.is_matrix_free or (isinstance(data, Matrix) and data.is_sparse):
            return False
    return sum(operator.entries() for operator in operators) >= _DENSE_FRACTION * cells


def _dense_matrix(forms: list[Affine], height: int, width: int) -> Array:
    matrix = np.zeros((height, width))
    first_row = 0
    for form in forms:
        block = matrix[first_row : first_row + form.size]
        first_row += form.size
        for piece in form.pieces:
            first_column = piece.index[0]
            count = len(piece.index)
            if piece.operator and is_range(piece.index - first_column, count):
                # The columns are consecutive, so the operator is added as one slice.
                span = slice(first_column, first_column + count)
                block[:, span] += piece.scale[:, None] * dense(piece.operator.explicit())
            elif piece.operator and piece.is_large:
                # Columns may repeat, as those of a symmetric variable do.
                placement = sp.csr_array((np.ones(count), piece.index, np.arange(count + 1)), shape=(count, width))
                block += piece.scale[:, None] * dense(piece.operator.explicit() @ placement)
            else:
                rows, columns, values = piece.triples()
                np.add.at(block, (rows, columns), values)
    return matrix
