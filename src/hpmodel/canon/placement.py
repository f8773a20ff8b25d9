"""From affine forms to the backend's terms, in the final numbering of the unknowns.

Lowering gives every atom auxiliary columns, but an atom that only enters the objective needs no unknown for its value.
Its columns are dropped here, and the rest are numbered consecutively.
"""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np

from hpmodel.backend.functions.function import Function
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.linear.arrays import Array
from hpmodel.backend.linear.operators.base import Operator
from hpmodel.backend.linear.operators.compound import ColumnBlocks, Product
from hpmodel.backend.linear.operators.elementary import Gather
from hpmodel.expressions.forms import Affine, Piece, is_range


class Placement:
    """The map from a lowering's columns to the `size` unknowns. `is_unknown` marks the columns that are kept."""

    def __init__(self, is_unknown: Array) -> None:
        self.size = int(np.count_nonzero(is_unknown))
        # If the unknowns are the leading columns, they keep their numbers and no map is needed.
        are_leading = is_unknown[: self.size].all()
        self._unknown_of_column = None if are_leading else np.maximum(np.cumsum(is_unknown) - 1, 0)
        self._operators: dict[Hashable, Operator] = {}

    def unknowns_of(self, columns: Array) -> Array:
        """Return the unknown of each column. A dropped column only occurs with coefficient zero, so any will do."""
        if self._unknown_of_column is not None:
            return self._unknown_of_column[columns]
        if columns.max(initial=0) < self.size:
            return columns
        return np.minimum(columns, self.size - 1)

    def renumbered(self, form: Affine) -> Affine:
        """Return the same form as a function of the unknowns."""
        pieces = tuple(Piece(self.unknowns_of(piece.index), piece.scale, piece.operator) for piece in form.pieces)
        return Affine(form.size, pieces, form.offset)

    def term(self, function: Function, weights: Array, argument: Affine, sources: tuple[object, ...]) -> Term:
        """Return the backend's term for the sum of weights * function(argument). The argument must be renumbered."""
        pieces = argument.pieces
        if not pieces:
            pieces = (Piece(np.zeros(argument.size, int), np.zeros(argument.size)),)
        first = pieces[0]
        if len(pieces) == 1 and first.operator is None:
            return Term(function, weights, Gather(first.index, first.scale, self.size), argument.offset, None, sources)

        # A smooth function of single entries can keep a row scale apart from the operator, such as the labels in
        # logistic(y * (X @ w)). The data matrix then stays shared between terms.
        is_entrywise_smooth = function.width == 1 and function.is_smooth
        row_scale = None
        if is_entrywise_smooth and first.scale.all() and not (first.scale == 1).all():
            row_scale = first.scale
            pieces = tuple(Piece(piece.index, piece.scale / row_scale, piece.operator) for piece in pieces)
        return Term(function, weights, self._operator(pieces), argument.offset, row_scale, sources)

    def _operator(self, pieces: tuple[Piece, ...]) -> Operator:
        """Return the sum of the pieces as an operator on all unknowns. Equal sums get the same object."""
        first = pieces[0]
        if len(pieces) == 1 and first.operator and is_range(first.index, self.size) and (first.scale == 1).all():
            return first.operator
        key = tuple((piece.operator, piece.index.tobytes(), piece.scale.tobytes()) for piece in pieces)
        if key not in self._operators:
            self._operators[key] = ColumnBlocks([_as_block(piece) for piece in pieces], self.size)
        return self._operators[key]


def _as_block(piece: Piece) -> tuple[Operator, Array]:
    """Return the piece as an operator on distinct columns in increasing order, and those columns."""
    operator = piece.operator
    columns = piece.index
    if operator is None or not (np.diff(columns) > 0).all():
        columns, positions = np.unique(piece.index, return_inverse=True)
        if operator is None:
            return Gather(positions, piece.scale, len(columns)), columns
        operator = Product(operator, Gather(positions, np.ones(len(positions)), len(columns)))
    if not (piece.scale == 1).all():
        height = len(piece.scale)
        operator = Product(Gather(np.arange(height), piece.scale, height), operator)
    return operator, columns
