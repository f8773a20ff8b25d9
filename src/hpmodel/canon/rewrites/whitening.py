"""The log det of a weighted sum of outer products, rewritten in whitened regressors.

In experimental design, the information matrix is U diag(x) U', where each column of U holds the regressors of one
design point. Forming it squares the condition number of U. But for any invertible T,

    log det(U diag(x) U' + B) = log det((TU) diag(x) (TU)' + T B T') - 2 log |det T|,

and T can be chosen so that the rows of TU are nearly orthogonal.
"""

from __future__ import annotations

import numpy as np

from hpmodel.backend.linear.arrays import Array, dense, max_abs
from hpmodel.backend.linear.khatri_rao import OUTER_PRODUCT_TOLERANCE
from hpmodel.backend.linear.operators.elementary import Matrix
from hpmodel.backend.linear.operators.outer_products import OuterProducts
from hpmodel.expressions.forms import Affine, Piece

# A sparse matrix is made dense to look for outer products only if that takes at most this many times its entries.
_MOST_DENSE_GROWTH = 20

# This keeps a pivot of zero from causing a division by zero.
_LEAST_PIVOT = 1e-300

# T need only whiten roughly, so it is first computed from a sample with up to this many points for each regressor.
_SAMPLE_POINTS_PER_REGRESSOR = 200

# A sample is used only if its least singular value exceeds this fraction of its greatest. Otherwise it may have missed
# points that matter, and all points are used.
_SAMPLE_RANK_TOLERANCE = 1e-9

# With all points, a ratio of singular values below this is rounding, and the regressors count as dependent.
_RANK_TOLERANCE = 1e-13


class DependentRegressors(Exception):
    """The regressors are linearly dependent, so no weights make the information matrix positive definite."""


def whitened(argument: Affine, order: int) -> tuple[Affine, float]:
    """Return a new argument and a constant c, such that -log det(argument) = -log det(new argument) + c.

    `order` is that of the matrix. An argument that is not of the form U diag(x) U' + B is returned as it is.
    """
    if len(argument.pieces) != 1:
        return argument, 0.0
    (piece,) = argument.pieces
    regressors = _regressors(piece, order)
    if regressors is None:
        return argument, 0.0

    whitening = _whitening_transform(regressors)
    if whitening is not None:
        transform, log_determinant = whitening
    elif argument.offset is not None and max_abs(argument.offset):
        # The offset B may still make the matrix positive definite.
        transform, log_determinant = np.eye(order), 0.0
    else:
        raise DependentRegressors

    offset = None
    if argument.offset is not None:
        offset = (transform @ argument.offset.reshape(order, order) @ transform.T).ravel()
    outer_products = OuterProducts(np.ascontiguousarray(transform @ regressors))
    whitened_piece = Piece(piece.index, np.ones(order**2), outer_products)
    return Affine(order**2, (whitened_piece,), offset), 2 * log_determinant


def _regressors(piece: Piece, order: int) -> Array | None:
    """Return U if the piece is the map x -> U diag(x) U', however it was written, and otherwise None."""
    operator = piece.operator
    scale = piece.scale
    if isinstance(operator, OuterProducts) and (scale == scale[0]).all() and scale[0] > 0:
        return operator.vectors if scale[0] == 1 else operator.vectors * np.sqrt(scale[0])
    if not isinstance(operator, Matrix) or order < 2:
        return None
    height, width = operator.shape
    if height * width > _MOST_DENSE_GROWTH * operator.entries():
        return None
    return _rank_one_factors((scale[:, None] * dense(operator.values)).reshape(order, order, -1))


def _rank_one_factors(matrices: Array) -> Array | None:
    """Return U such that each matrices[:, :, k] is the outer product of U[:, k] with itself, or None."""
    order, _, count = matrices.shape
    points = np.arange(count)
    # Row i of u u' is u[i] u. So u is that row over the root of its diagonal entry, for which the largest is taken.
    diagonals = np.einsum("iin->in", matrices)
    pivots = diagonals.argmax(axis=0)
    factors = matrices[pivots, :, points].T / np.sqrt(np.maximum(diagonals[pivots, points], _LEAST_PIVOT))
    for row in range(order):
        if not np.allclose(factors[row] * factors, matrices[row], rtol=OUTER_PRODUCT_TOLERANCE, atol=0):
            return None
    return factors


def _whitening_transform(regressors: Array) -> tuple[Array, float] | None:
    """Return T and log |det T|, or None if the regressors are linearly dependent."""
    order, point_count = regressors.shape
    stride = 1 + point_count // (_SAMPLE_POINTS_PER_REGRESSOR * order)
    if stride > 1:
        from_sample = _transform_from(regressors[:, ::stride].T, _SAMPLE_RANK_TOLERANCE)
        if from_sample is not None:
            return from_sample
    return _transform_from(regressors.T, _RANK_TOLERANCE)


def _transform_from(points: Array, rank_tolerance: float) -> tuple[Array, float] | None:
    """Return the T that gives these points, one to a row, the identity as their second moment, and log |det T|."""
    point_count, order = points.shape
    column_norms = np.linalg.norm(points, axis=0)
    if point_count < order or not column_norms.all():
        return None
    _, singular_values, rotation = np.linalg.svd(np.linalg.qr(points / column_norms, mode="r"))
    has_full_rank = singular_values[-1] > rank_tolerance * singular_values[0]
    if not has_full_rank:
        return None
    deviations = singular_values / np.sqrt(point_count)
    transform = rotation / deviations[:, None] / column_norms
    return transform, -float(np.log(deviations).sum() + np.log(column_norms).sum())
