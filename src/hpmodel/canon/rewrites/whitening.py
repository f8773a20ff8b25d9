"""log det of a sum of outer products, rewritten in whitened regressors.

Forming V' diag(x) V squares the condition number of V. For any invertible T, log det(V' diag(x) V) is
log det(T' V' diag(x) V T) - 2 log|det T|, and T can make V T nearly orthogonal.
"""

from __future__ import annotations

import numpy as np

from hpmodel.backend.linear.arrays import Array, dense, largest
from hpmodel.backend.linear.operators import Matrix, OuterProducts
from hpmodel.expressions.forms import Affine, Piece


class DependentRegressors(Exception):
    """No weights make the information matrix positive definite."""


def _vectors(piece: Piece, order: int) -> Array | None:
    """U, if the piece is x -> U diag(x) U', however it was written."""
    operator, scale = piece.operator, piece.scale
    if isinstance(operator, OuterProducts) and (scale == scale[0]).all() and scale[0] > 0:
        return operator.vectors if scale[0] == 1 else operator.vectors * np.sqrt(scale[0])
    if not isinstance(operator, Matrix) or order < 2 or operator.shape[0] * operator.shape[1] > 20 * operator.entries():
        return None
    squares = (scale[:, None] * dense(operator.values)).reshape(order, order, -1)
    diagonals, every = np.einsum("iin->in", squares), np.arange(squares.shape[2])
    pivots = diagonals.argmax(axis=0)
    vectors = squares[pivots, :, every].T / np.sqrt(np.maximum(diagonals[pivots, every], 1e-300))
    for row in range(order):
        if not np.allclose(vectors[row] * vectors, squares[row], rtol=1e-14, atol=0):
            return None
    return vectors


def _whitener(vectors: Array) -> tuple[Array, float] | None:
    """T' and log|det T|, from a sample of the points if that is well conditioned; None if they are dependent."""
    order, count = vectors.shape
    for stride in dict.fromkeys([1 + count // (200 * order), 1]):
        sample = vectors[:, ::stride].T
        units = np.linalg.norm(sample, axis=0)
        if len(sample) < order or not units.all():
            continue
        _, singular, rotation = np.linalg.svd(np.linalg.qr(sample / units, mode="r"))
        if singular[-1] > (1e-13 if stride == 1 else 1e-9) * singular[0]:
            singular = singular / np.sqrt(len(sample))
            return rotation / singular[:, None] / units, -float(np.log(singular).sum() + np.log(units).sum())
    return None


def whitened(argument: Affine, order: int) -> tuple[Affine, float]:
    """An argument with the same log det up to a constant, and the constant to add to -log det."""
    vectors = _vectors(argument.pieces[0], order) if len(argument.pieces) == 1 else None
    if vectors is None:
        return argument, 0.0
    found = _whitener(vectors)
    if found is None:
        if argument.offset is None or not largest(argument.offset):
            raise DependentRegressors
        found = np.eye(order), 0.0
    transform, logarithm = found
    offset = (
        None if argument.offset is None else (transform @ argument.offset.reshape(order, order) @ transform.T).ravel()
    )
    piece = Piece(argument.pieces[0].index, np.ones(order**2), OuterProducts(np.ascontiguousarray(transform @ vectors)))
    return Affine(order**2, (piece,), offset), 2 * logarithm
