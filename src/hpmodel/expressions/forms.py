"""Affine forms: what an expression is, once each nonlinear atom is replaced by stand-in columns.

All unknowns share one numbering of columns. A form is a sum of pieces, and a piece keeps its operator's
structure, so scaling or selecting the rows of `X @ w` does not touch X.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.linear.arrays import (
    Array,
    ExplicitMatrix,
    compact,
    dense,
    from_entries,
    scale_rows,
    stack_rows,
)
from hpmodel.backend.linear.operators import Gather, Matrix, Operator, Product
from hpmodel.backend.memory import require_memory

_SMALL = 20_000  # entries below which structure is not worth keeping
_MOST_PIECES = 6
_DENSE_SHARE = 0.5  # of a matrix's places; with more of them filled, its rows stay dense


def is_range(positions: Array, size: int) -> bool:
    """Whether the positions are 0, 1, ..., size - 1."""
    return len(positions) == size and (
        size == 0 or (positions[0] == 0 and bool((positions[1:] - positions[:-1] == 1).all()))
    )


@dataclass(frozen=True, eq=False)
class Piece:
    """scale * operator(x[index]), or scale * x[index] without an operator."""

    index: Array
    scale: Array
    operator: Operator | None = None

    @property
    def is_large(self) -> bool:
        """Whether writing the piece out would be costly. A product of thin factors can be, though they are small."""
        operator = self.operator
        if operator is None or operator.shape[0] == 1:
            return False
        return operator.entries() > _SMALL or (
            isinstance(operator, Product) and math.prod(operator.shape) > 50 * _SMALL
        )

    @property
    def entries(self) -> float:
        return len(self.index) if self.operator is None else self.operator.entries()

    def selected(self, positions: Array) -> Piece:
        scale, operator = self.scale[positions], self.operator
        if operator is None:
            return Piece(self.index[positions], scale)
        if isinstance(operator, Product) and isinstance(operator.outer, Gather):
            scale, positions = scale * operator.outer.scale[positions], operator.outer.index[positions]
            operator = operator.inner
        height = operator.shape[0]
        if is_range(positions, height):
            return Piece(self.index, scale, operator)
        if isinstance(operator, Matrix) and (len(positions) <= height or len(positions) * len(self.index) < _SMALL):
            return Piece(self.index, scale, Matrix(operator.values[positions]))
        return Piece(self.index, scale, Product(Gather(positions, np.ones(len(positions)), height), operator))

    def mapped(self, outer: Operator) -> Piece:
        """The piece with an operator applied to it."""
        ones, inner = np.ones(outer.shape[0]), self.operator
        if outer.shape[0] == 1:
            row = outer.adjoint(ones) * self.scale
            return Piece(self.index, ones, Matrix((row if inner is None else inner.adjoint(row))[None]))
        if not (self.scale == self.scale[0]).all():
            rescale = Gather(np.arange(len(self.scale)), self.scale, len(self.scale))
            inner = rescale if inner is None else Product(rescale, inner)
        else:
            ones = ones * self.scale[0]
        if inner is None:
            return Piece(self.index, ones, outer)
        product = Product(outer, inner)
        small = product.entries() < _SMALL and product.shape[0] * product.shape[1] < 10 * _SMALL
        return Piece(self.index, ones, Matrix(compact(product.explicit())) if small else product)

    def triples(self) -> tuple[Array, Array, Array]:
        """Rows, columns and values of the entries; places may repeat."""
        if self.operator is None:
            return np.arange(len(self.index)), self.index, self.scale
        matrix = self.operator.explicit()
        if sp.issparse(matrix):
            entries = matrix.tocoo()
            return entries.row, self.index[entries.col], entries.data * self.scale[entries.row]
        rows, columns = np.nonzero(matrix)
        return rows, self.index[columns], matrix[rows, columns] * self.scale[rows]


def _summed_selections(pieces: list[Piece]) -> Piece | None:
    """Their entries are in order by rows already, as those of differences are. None if the sum may be a selection."""
    first, last = min(piece.index.min() for piece in pieces), max(piece.index.max() for piece in pieces)
    height, count = len(pieces[0].index), len(pieces)
    if last - first > count * height or count * height >= 2**31:
        return None
    columns, values = np.empty((height, count), np.int32), np.empty((height, count))
    for place, piece in enumerate(sorted(pieces, key=lambda piece: piece.index[0])):
        columns[:, place], values[:, place] = piece.index - first, piece.scale
    pointers = np.arange(0, columns.size + 1, count, dtype=np.int32)
    matrix = sp.csr_array((values.ravel(), columns.ravel(), pointers), shape=(height, last + 1 - first))
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    is_used = np.zeros(matrix.shape[1], bool)
    is_used[matrix.indices] = True
    return (
        Piece(np.arange(first, last + 1), np.ones(height), Matrix(matrix))
        if matrix.nnz > height and is_used.all()
        else None
    )


def _joined(placed: list[tuple[int, Piece]], height: int) -> Piece:
    """One piece for the sum of many, each of which starts at a given row."""
    if height > _SMALL and all(piece.operator is None and len(piece.index) == height for _, piece in placed):
        summed = _summed_selections([piece for _, piece in placed])
        if summed is not None:
            return summed
    triples = [piece.triples() for _, piece in placed]
    rows = np.concatenate([first + triple[0] for (first, _), triple in zip(placed, triples)])
    columns, values = (np.concatenate([triple[part] for triple in triples]) for part in (1, 2))
    kept = values != 0
    rows, columns, values = rows[kept], columns[kept], values[kept]
    if len(rows) <= height and np.bincount(rows).max(initial=0) <= 1:
        index, scale = np.full(height, columns[0] if len(rows) else 0), np.zeros(height)
        index[rows], scale[rows] = columns, values
        return Piece(index, scale)
    used = np.flatnonzero(np.bincount(columns)) if columns.max() < 8 * len(columns) else np.unique(columns)
    local = columns - used[0] if used[-1] - used[0] < len(used) else np.searchsorted(used, columns)
    cells = height * len(used)
    if cells <= max(4 * len(values), 1000):
        matrix = np.bincount(rows * len(used) + local, values, cells).reshape(height, len(used))
    else:
        matrix = from_entries(rows, local, values, (height, len(used)))
    return Piece(used, np.ones(height), Matrix(matrix))


@dataclass(frozen=True, eq=False)
class Affine:
    """The sum of the pieces and the offset, flattened by rows."""

    size: int
    pieces: tuple[Piece, ...] = ()
    offset: Array | None = None

    @staticmethod
    def of_columns(index: Array) -> Affine:
        return Affine(len(index), (Piece(index, np.ones(len(index))),))

    @staticmethod
    def of_numbers(numbers: Array) -> Affine:
        return Affine(numbers.size, (), numbers.ravel() if numbers.any() else None)

    def shift(self) -> Array:
        return np.zeros(self.size) if self.offset is None else self.offset

    def apply(self, x: Array) -> Array:
        """The linear part at x."""
        images = (
            x[piece.index] if piece.operator is None else piece.operator.apply(x[piece.index]) for piece in self.pieces
        )
        return sum((piece.scale * image for piece, image in zip(self.pieces, images)), np.zeros(self.size))

    def adjoint(self, weights: Array, width: int) -> Array:
        """The gradient of weights @ form, in the first `width` columns."""
        total = np.zeros(width)
        for piece in self.pieces:
            scaled = piece.scale * weights
            np.add.at(total, piece.index, scaled if piece.operator is None else piece.operator.adjoint(scaled))
        return total

    def scaled(self, factors: Array | float) -> Affine:
        if isinstance(factors, float) and factors == 1:
            return self
        pieces = tuple(Piece(piece.index, piece.scale * factors, piece.operator) for piece in self.pieces)
        return Affine(self.size, pieces, None if self.offset is None else self.offset * factors)

    def selected(self, positions: Array) -> Affine:
        if is_range(positions, self.size):
            return self
        pieces = tuple(piece.selected(positions) for piece in self.pieces)
        return Affine(len(positions), pieces, None if self.offset is None else self.offset[positions])

    def broadcast(self, shape: tuple[int, ...], wanted: tuple[int, ...]) -> Affine:
        size = int(np.prod(wanted)) if shape != wanted else self.size
        if size == self.size:
            return self
        require_memory(4 * size, f"an expression of shape {wanted}")
        return self.selected(np.broadcast_to(np.arange(self.size).reshape(shape), wanted).ravel())

    def mapped(self, operator: Operator) -> Affine:
        pieces = tuple(piece.mapped(operator) for piece in self.pieces)
        return Affine(operator.shape[0], pieces, None if self.offset is None else operator.apply(self.offset))

    def __add__(self, other: Affine) -> Affine:
        return total([self, other])

    def __sub__(self, other: Affine) -> Affine:
        return total([self, other.scaled(-1.0)])

    def simplified(self) -> Affine:
        """The form with its small pieces joined, and as a plain selection if that is what it amounts to."""
        live = [piece for piece in self.pieces if piece.scale.any()]
        large, small = [piece for piece in live if piece.is_large], [piece for piece in live if not piece.is_large]
        if len(small) > 1 or (small and small[0].operator is not None and _may_be_selection(small[0].operator)):
            small = [_joined([(0, piece) for piece in small], self.size)]
        return replace(self, pieces=(*large, *small))

    def has_slope_of(self, other: Affine, sign: int) -> bool:
        """Whether the pieces are plainly the other's, times the sign."""
        return len(self.pieces) == len(other.pieces) and all(
            own.operator is twin.operator
            and np.array_equal(own.index, twin.index)
            and np.array_equal(own.scale, sign * twin.scale)
            for own, twin in zip(self.pieces, other.pieces)
        )

    def as_selection(self) -> Piece | None:
        """The only piece, if each row involves at most one unknown."""
        return self.pieces[0] if len(self.pieces) == 1 and self.pieces[0].operator is None else None

    def matrix(self, width: int) -> ExplicitMatrix:
        """The linear part, in CSR form."""
        if len(self.pieces) == 1 and (matrix := _renumbered(self.pieces[0], width)) is not None:
            return matrix
        triples = [piece.triples() for piece in self.pieces] or [(np.zeros(0, int), np.zeros(0, int), np.zeros(0))]
        rows, columns, values = map(np.concatenate, zip(*triples))
        return from_entries(rows, columns, values, (self.size, width))


def _renumbered(piece: Piece, width: int) -> ExplicitMatrix | None:
    """A sparse matrix on columns in their own order needs no sorting."""
    operator = piece.operator
    if not (isinstance(operator, Matrix) and operator.is_sparse and operator.values.has_canonical_format):
        return None
    matrix = scale_rows(operator.values, piece.scale)
    if not (np.diff(piece.index) > 0).all():
        return None
    if not matrix.data.all():
        matrix = matrix.copy()
        matrix.eliminate_zeros()
    columns = matrix.indices if is_range(piece.index, len(piece.index)) else piece.index[matrix.indices]
    return sp.csr_array((matrix.data, columns, matrix.indptr), shape=(matrix.shape[0], width))


def written_out(forms: list[Affine], width: int) -> ExplicitMatrix:
    """The linear parts, one below the other: dense if large dense data fills them, and otherwise in CSR form."""
    large = [piece.operator for form in forms for piece in form.pieces if piece.operator and piece.is_large]
    height = sum(form.size for form in forms)
    if not large:
        return stacked(forms).matrix(width)
    is_sparse = any(operator.is_applied or (isinstance(operator, Matrix) and operator.is_sparse) for operator in large)
    if is_sparse or sum(operator.entries() for operator in large) < _DENSE_SHARE * height * width:
        return (
            stack_rows([form.matrix(width) for form in forms])
            if len(forms) <= _MOST_PIECES
            else stacked(forms).matrix(width)
        )
    matrix, first = np.zeros((height, width)), 0
    for form in forms:
        block = matrix[first : (first := first + form.size)]
        for piece in form.pieces:
            start, count = piece.index[0], len(piece.index)
            if piece.operator and is_range(piece.index - start, count):
                block[:, start : start + count] += piece.scale[:, None] * dense(piece.operator.explicit())
            else:
                rows, columns, values = piece.triples()
                np.add.at(block, (rows, columns), values)
    return matrix


def _may_be_selection(operator: Operator) -> bool:
    return (
        not isinstance(operator, Matrix)
        or operator.is_sparse
        or int(np.count_nonzero(operator.values)) <= operator.shape[0]
    )


def total(forms: list[Affine]) -> Affine:
    pieces = tuple(piece for form in forms for piece in form.pieces)
    offsets = [form.offset for form in forms if form.offset is not None]
    summed = Affine(forms[0].size, pieces, sum(offsets[1:], offsets[0]) if offsets else None)
    return summed.simplified() if len(pieces) > _MOST_PIECES else summed


def stacked(forms: list[Affine]) -> Affine:
    """The forms, one below the other."""
    if len(forms) == 1:
        return forms[0]
    firsts = np.cumsum([0] + [form.size for form in forms])
    height, pieces, small = int(firsts[-1]), [], []
    for first, form in zip(firsts, forms):
        for piece in form.pieces:
            if piece.is_large and len(forms) <= _MOST_PIECES:
                rows = np.arange(height) - first
                spread = piece.selected(rows.clip(0, form.size - 1))
                pieces.append(replace(spread, scale=spread.scale * ((rows >= 0) & (rows < form.size))))
            else:
                small.append((first, piece))
    if small:
        pieces.append(_joined(small, height))
    shifted = any(form.offset is not None for form in forms)
    return Affine(height, tuple(pieces), np.concatenate([form.shift() for form in forms]) if shifted else None)
