"""From affine forms to the backend's terms, in the final numbering of the unknowns."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np

from hpmodel.backend.functions.function import Function
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.linear.arrays import Array
from hpmodel.backend.linear.operators import Blocks, Gather, Operator, Product
from hpmodel.expressions.forms import Affine, Piece, is_range


class Placement:
    def __init__(self, live: Array) -> None:
        """`live` marks the columns that remain as unknowns."""
        self.size = int(np.count_nonzero(live))
        self.is_leading = bool(live[: self.size].all())
        self._numbers = None if self.is_leading else np.maximum(np.cumsum(live) - 1, 0)
        self._operators: dict[Hashable, Operator] = {}

    def renumbered(self, columns: Array) -> Array:
        """A dead column only occurs with coefficient zero, so any number will do for it."""
        if self._numbers is not None:
            return self._numbers[columns]
        return columns if columns.max(initial=0) < self.size else np.minimum(columns, self.size - 1)

    def moved(self, form: Affine) -> Affine:
        pieces = tuple(Piece(self.renumbered(piece.index), piece.scale, piece.operator) for piece in form.pieces)
        return Affine(form.size, pieces, form.offset)

    def term(self, function: Function, weights: Array, form: Affine, sources: tuple[object, ...]) -> Term:
        """For a renumbered form. A function of single entries takes the row scale, so the data matrix stays shared."""
        pieces = form.pieces or (Piece(np.zeros(form.size, int), np.zeros(form.size)),)
        if len(pieces) == 1 and pieces[0].operator is None:
            return Term(
                function, weights, Gather(pieces[0].index, pieces[0].scale, self.size), form.offset, None, sources
            )
        scale = pieces[0].scale
        if function.width > 1 or not function.is_smooth or not scale.all() or (scale == 1).all():
            return Term(function, weights, self._operator(pieces), form.offset, None, sources)
        rest = [Piece(piece.index, piece.scale / scale, piece.operator) for piece in pieces]
        return Term(function, weights, self._operator(tuple(rest)), form.offset, scale, sources)

    def _operator(self, pieces: tuple[Piece, ...]) -> Operator:
        first = pieces[0]
        if len(pieces) == 1 and first.operator and is_range(first.index, self.size) and (first.scale == 1).all():
            return first.operator
        key = tuple((piece.operator, piece.index.tobytes(), piece.scale.tobytes()) for piece in pieces)
        if key not in self._operators:
            self._operators[key] = Blocks([_block(piece) for piece in pieces], self.size)
        return self._operators[key]


def _block(piece: Piece) -> tuple[Operator, Array]:
    """The piece as an operator on distinct columns, and those columns."""
    operator, index = piece.operator, piece.index
    if operator is None or not (np.diff(index) > 0).all():
        index, local = np.unique(piece.index, return_inverse=True)
        if operator is None:
            return Gather(local, piece.scale, len(index)), index
        operator = Product(operator, Gather(local, np.ones(len(local)), len(index)))
    if not (piece.scale == 1).all():
        operator = Product(Gather(np.arange(len(piece.scale)), piece.scale, len(piece.scale)), operator)
    return operator, index
