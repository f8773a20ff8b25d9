"""Weighted Gram matrices B' diag(w) B of chosen columns B of a data matrix, which are the main cost of a Newton step.

A Gram matrix only steers the step, while gradients and certificates stay exact. So a caller may ask for a rough one.
Dense data is then multiplied in single precision. Rows whose weight is zero are not read.
"""

from __future__ import annotations

from functools import partial

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.background import Background
from hpmodel.backend.kernels import matrices
from hpmodel.backend.linear.arrays import Array, ExplicitMatrix, scale_rows
from hpmodel.backend.memory import require_memory

# Forming and using a Gram matrix takes memory for about this many matrices of its size.
_COPIES = 3

# On a matrix with fewer cells than this, plain NumPy is as quick as a kernel.
_FEW_CELLS = 20_000

# If more than this fraction of a sparse matrix is filled, dense products are quicker.
_DENSE_FILL = 0.3

# Up to this many columns, BLAS cannot fill its registers, and a kernel is quicker.
_FEW_COLUMNS = 16

# Without a kernel, NumPy loses this many operations on each entry that it gathers from a dense matrix.
GATHER_LOSS = 3

# Without a kernel, SciPy loses this many operations on each entry of a sparse matrix.
_SPARSE_ENTRY_LOSS = 30

# It also loses this many on each pair of entries in one row.
_SPARSE_PAIR_LOSS = 3

# From this many sparse entries on, a second thread pays.
_TWO_THREAD_ENTRIES = 500_000

# Dense data is gathered this many entries at a time, so that the copy stays small and in the cache.
_STRIP_ENTRIES = 1 << 19

# A strip has at least this many rows, so that its product runs at the full speed of BLAS.
_LEAST_STRIP_ROWS = 1024

# The weights' roots are divided by their largest, or by this if all are zero. Its square is still a normal number.
_LEAST_ROOT_SCALE = 1e-150

# Below this many multiplications, double precision costs no more than single.
_SINGLE_PRECISION_WORK = 4e6

# In single precision, a relative root below this is dropped, since its squares would be denormal, and slow.
_NEGLIGIBLE_ROOT = 1e-9

# A diagonal entry outside this range may have met underflow or overflow in single precision.
_LEAST_SINGLE_DIAGONAL = 1e-25
_LARGEST_SINGLE_DIAGONAL = 1e30

# The diagonal grows by this fraction to cover single precision's rounding, which could make the matrix indefinite.
_SINGLE_PRECISION_MARGIN = 2e-6


def chosen_positions(chosen: Array, width: int) -> Array:
    """Return, for each of `width` columns, its position in `chosen`, or -1 if it is not chosen."""
    positions = np.full(width, -1, np.int32)
    positions[chosen] = np.arange(len(chosen), dtype=np.int32)
    return positions


def weighted_gram(matrix: ExplicitMatrix, chosen: Array | None, weights: Array, rough: bool = False) -> Array:
    """Return the dense matrix B' diag(weights) B, where B holds the chosen columns, or all columns for None."""
    height, width = matrix.shape
    if chosen is None:
        chosen = np.arange(width)
    size = len(chosen)
    require_memory(_COPIES * size**2, f"a dense Hessian in {size:,} variables")
    if sp.issparse(matrix):
        if height * width < _FEW_CELLS or (size == width and matrix.nnz > _DENSE_FILL * height * width):
            return weighted_gram(matrix.toarray(), chosen, weights, rough)
        return _sparse_gram(matrix.tocsr(), chosen, weights)

    # Negative weights have no square roots, which the last way needs.
    if height * size < _FEW_CELLS or weights.min() < 0:
        columns = matrix[:, chosen]
        return (columns.T * weights) @ columns
    rows = np.flatnonzero(weights != 0)
    if size <= _FEW_COLUMNS and matrices.narrow_gram.pays(GATHER_LOSS * height * size):
        gram = np.zeros((size, size))
        matrices.narrow_gram(matrix, rows, chosen, weights, gram)
        return gram
    if not len(rows):
        return np.zeros((size, size))
    return _dense_gram(matrix, rows, chosen.astype(np.uint32), np.sqrt(weights[rows]), rough)


def _sparse_gram(matrix: ExplicitMatrix, chosen: Array, weights: Array) -> Array:
    height, width = matrix.shape
    size = len(chosen)
    expected_pairs = (matrix.nnz * size / width) ** 2 / height
    if not matrices.sparse_gram.pays(_SPARSE_ENTRY_LOSS * matrix.nnz + _SPARSE_PAIR_LOSS * expected_pairs):
        columns = matrix[:, chosen]
        return (columns.T @ scale_rows(columns, weights)).toarray(order="C")

    # The second thread below must not be the one that waits for the compiler, since only this one's clock stops.
    matrices.sparse_gram.compile()
    positions = chosen_positions(chosen, width)
    pointers, indices, values = matrices.compressed_arrays(matrix)
    rows = np.flatnonzero(weights != 0)

    def gram_of_rows(some_rows: Array) -> Array:
        gram = np.zeros((size, size))
        matrices.sparse_gram(pointers, indices, values, some_rows, positions, weights, gram)
        return gram

    if matrix.nnz * len(rows) / height < max(_TWO_THREAD_ENTRIES, size**2):
        return gram_of_rows(rows)
    # There are always two halves, so that the rounding does not depend on the machine. A fresh thread is safe across
    # forks, which a pool would not be.
    middle = np.searchsorted(rows, np.searchsorted(matrix.indptr, matrix.nnz // 2))
    second_half = Background(partial(gram_of_rows, rows[middle:]))
    return gram_of_rows(rows[:middle]) + second_half.result()


def _dense_gram(matrix: Array, rows: Array, chosen: Array, roots: Array, rough: bool) -> Array:
    """Return the rows' Gram matrix for the weights roots^2, in single precision if that is allowed and is safe."""
    size = len(chosen)
    is_single = rough and len(rows) * size**2 > _SINGLE_PRECISION_WORK
    root_scale = max(roots.max(), _LEAST_ROOT_SCALE)
    roots = roots / root_scale
    if is_single:
        roots[roots < _NEGLIGIBLE_ROOT] = 0
    gram = _gram_by_strips(matrix, rows, chosen, roots, np.float32 if is_single else np.float64)
    if is_single:
        if not _fits_single_precision(gram.diagonal()):
            return _dense_gram(matrix, rows, chosen, roots * root_scale, rough=False)
        gram.flat[:: size + 1] *= 1 + _SINGLE_PRECISION_MARGIN
    gram *= root_scale**2
    return gram


def _gram_by_strips(matrix: Array, rows: Array, chosen: Array, roots: Array, precision: type) -> Array:
    """Return the sum of S'S over strips S of rows of diag(roots) B. Only the sum is always in double precision."""
    height, size = len(rows), len(chosen)
    strip_height = min(height, max(_STRIP_ENTRIES // size, _LEAST_STRIP_ROWS))
    buffer: Array = np.empty((strip_height, size), precision)
    gram = np.zeros((size, size))
    for first_row in range(0, height, strip_height):
        strip = buffer[: height - first_row]
        places = slice(first_row, first_row + len(strip))
        if matrices.scaled_columns.pays(GATHER_LOSS * strip.size):
            matrices.scaled_columns(matrix, rows[places], chosen, roots[places], strip)
        else:
            strip[:] = roots[places, None] * matrix[np.ix_(rows[places], chosen)]
        gram += strip.T @ strip
    return gram


def _fits_single_precision(diagonal: Array) -> bool:
    least_positive = diagonal[diagonal > 0].min(initial=1.0)
    return diagonal.max() < _LARGEST_SINGLE_DIAGONAL and least_positive > _LEAST_SINGLE_DIAGONAL
