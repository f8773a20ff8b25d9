"""The types of arrays, and helpers that treat dense and sparse matrices alike.

Several of them build a CSR matrix from its three arrays, where SciPy has a function for the purpose. SciPy's checks and
conversions have a fixed cost that would dominate a small solve.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import combinations_with_replacement
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from hpmodel.backend.memory import require_memory

Array: TypeAlias = NDArray[Any]

# An explicit matrix is a two-dimensional NumPy array or a SciPy sparse array.
ExplicitMatrix: TypeAlias = Any

# A linear map is a function that returns the product of some matrix with a vector.
LinearMap: TypeAlias = Callable[[Array], Array]

# This is the relative spacing of floating-point numbers.
EPSILON = float(np.finfo(float).eps)

# This keeps a denominator positive, and is too small to matter beside any other number.
TINY = 1e-300

# A diagonal entry of a Hessian counts as at least this, so that a variable without curvature has a pivot and a step.
LEAST_DIAGONAL = 1e-100

# A matrix may miss symmetry by this much, relative to its largest entry, since a computed matrix carries rounding.
# It may have been computed in single precision.
_SYMMETRY_TOLERANCE = 1e-6

# Mirrored entries that differ by this fraction of the least diagonal entry differ by less than a product's rounding.
_LAST_DIGITS = 16 * EPSILON

# A dense matrix is compared with its transpose in tiles of this order.
_TILE = 128

# A sparse matrix with fewer entries than this can have indices of 32 bits.
INT32_LIMIT = 2**31

# Up to this many entries, a sort or an extra pass costs less than the fixed cost of avoiding it.
_FEW_ENTRIES = 2000

# A dense matrix of up to this many entries stays dense, since the fixed cost of a sparse product would dominate.
_SMALL_DENSE_SIZE = 4000

# A larger dense matrix is cheaper in sparse storage if less than this fraction of it is filled.
_SPARSE_FILL = 0.1

# A sparse matrix is cheaper in dense storage if more than this fraction of it is filled.
_DENSE_FILL = 0.25

# From this length on, BLAS may take a dot product with several threads, which cost more to wake than they save.
_THREADED_LENGTH = 8000


def dense(matrix: ExplicitMatrix) -> Array:
    """Return the matrix as a NumPy array, without a copy if it is one."""
    if sp.issparse(matrix):
        require_memory(matrix.shape[0] * matrix.shape[-1], "a dense copy of a sparse matrix")
        return matrix.toarray()
    return matrix


def compressed_rows(matrix: ExplicitMatrix) -> ExplicitMatrix:
    """Return the matrix in CSR form."""
    if sp.issparse(matrix):
        return matrix.tocsr()
    is_filled = matrix != 0
    pointers = np.concatenate([[0], np.cumsum(np.count_nonzero(is_filled, axis=1))])
    index_type = np.int32 if pointers[-1] < INT32_LIMIT else np.int64
    columns = np.broadcast_to(np.arange(matrix.shape[1], dtype=index_type), matrix.shape)[is_filled]
    return sp.csr_array((matrix[is_filled], columns, pointers.astype(index_type)), shape=matrix.shape)


def compact(matrix: ExplicitMatrix) -> ExplicitMatrix:
    """Return the matrix in dense or in CSR form, whichever is the cheaper to work with."""
    if sp.issparse(matrix):
        is_crowded = matrix.nnz > _DENSE_FILL * matrix.shape[0] * matrix.shape[1]
        return matrix.toarray() if is_crowded else matrix.tocsr()
    if matrix.size <= _SMALL_DENSE_SIZE:
        return matrix
    # A few rows mostly show that the matrix is crowded.
    leading_rows = matrix[: 1 + int(_DENSE_FILL * len(matrix))]
    is_sparse = all(np.count_nonzero(rows) < _SPARSE_FILL * matrix.size for rows in (leading_rows, matrix))
    return sp.csr_array(matrix) if is_sparse else matrix


def from_entries(rows: Array, columns: Array, values: Array, shape: tuple[int, int]) -> ExplicitMatrix:
    """Return the CSR matrix with these entries. Those in the same place add up, and zeros are dropped."""
    if len(values) > _FEW_ENTRIES:
        matrix = sp.csr_array((values, (rows, columns)), shape=shape)
        matrix.eliminate_zeros()
        return matrix
    height, width = shape
    keys, key_of_entry = np.unique(rows.astype(np.int64) * width + columns, return_inverse=True)
    # Without any entries, bincount returns integers.
    sums = np.bincount(key_of_entry, values, len(keys)).astype(float)
    is_kept = sums != 0
    rows, columns = np.divmod(keys[is_kept], max(width, 1))
    pointers = np.searchsorted(rows, np.arange(height + 1))
    return sp.csr_array((sums[is_kept], columns.astype(np.int32), pointers.astype(np.int32)), shape=shape)


def stored_entries(matrix: ExplicitMatrix) -> int:
    """Return how many numbers the matrix stores, with any zeros among them."""
    return matrix.nnz if sp.issparse(matrix) else matrix.size


def row_numbers(matrix: ExplicitMatrix) -> Array:
    """Return the row of each stored entry of a CSR matrix."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def adjoint_product(matrix: ExplicitMatrix, y: Array) -> Array:
    """Return y @ matrix for a CSR matrix that is used once, without the cost of making its transpose."""
    terms = matrix.data * np.repeat(y, np.diff(matrix.indptr))
    # Without any entries, bincount returns integers.
    return np.bincount(matrix.indices, terms, matrix.shape[1]).astype(float, copy=False)


def as_slice(positions: Array) -> slice | Array:
    """Return consecutive positions as a slice, which indexes an array without a copy, and any others as they are."""
    if len(positions) < 2 or positions[-1] - positions[0] != len(positions) - 1:
        return positions
    is_rising = (positions[1:] > positions[:-1]).all()
    return slice(positions[0], positions[-1] + 1) if is_rising else positions


def scale_rows(matrix: ExplicitMatrix, scale: Array) -> ExplicitMatrix:
    """Return diag(scale) @ matrix. A sparse result is in CSR form."""
    if not sp.issparse(matrix):
        return scale[:, None] * matrix
    matrix = matrix.tocsr()
    is_uniform = len(scale) > _FEW_ENTRIES and (scale == scale[0]).all()
    values = matrix.data * (scale[0] if is_uniform else np.repeat(scale, np.diff(matrix.indptr)))
    return sp.csr_array((values, matrix.indices, matrix.indptr), shape=matrix.shape)


def scaled(matrix: ExplicitMatrix, row_scales: Array, column_scales: Array) -> ExplicitMatrix:
    """Return diag(row_scales) @ matrix @ diag(column_scales). A sparse result is in CSR form."""
    if not sp.issparse(matrix):
        return row_scales[:, None] * matrix * column_scales
    matrix = matrix.tocsr()
    values = matrix.data * np.repeat(row_scales, np.diff(matrix.indptr)) * column_scales[matrix.indices]
    return sp.csr_array((values, matrix.indices, matrix.indptr), shape=matrix.shape)


def with_zero_columns(matrix: ExplicitMatrix, count: int) -> ExplicitMatrix:
    """Return the matrix with `count` columns of zeros appended."""
    height, width = matrix.shape
    if not sp.issparse(matrix):
        return np.hstack([matrix, np.zeros((height, count))]) if count else matrix
    matrix = matrix.tocsr()
    return sp.csr_array((matrix.data, matrix.indices, matrix.indptr), shape=(height, width + count))


def extended_by_diagonal(matrix: ExplicitMatrix, diagonal: Array) -> ExplicitMatrix:
    """Return the block diagonal matrix [[matrix, 0], [0, diag(diagonal)]]. It and the given matrix are in CSR form."""
    if not len(diagonal):
        return matrix
    height, width = matrix.shape
    is_filled = diagonal != 0
    values = np.concatenate([matrix.data, diagonal[is_filled]])
    columns = np.concatenate([matrix.indices, width + np.flatnonzero(is_filled)])
    pointers = np.concatenate([matrix.indptr, matrix.nnz + np.cumsum(is_filled)])
    return sp.csr_array((values, columns, pointers), shape=(height + len(diagonal), width + len(diagonal)))


def stack_rows(matrices: list[ExplicitMatrix]) -> ExplicitMatrix:
    """Return the matrices one above the other. The result is sparse if any of them is."""
    if len(matrices) == 1:
        return matrices[0]
    if any(sp.issparse(matrix) for matrix in matrices):
        return sp.vstack([sp.csr_array(matrix) for matrix in matrices], format="csr")
    return np.vstack(matrices)


def max_abs(values: Array) -> float:
    """Return the largest absolute value, or zero for an empty array."""
    return float(np.abs(values).max(initial=0.0))


def inner(first: Array, second: Array) -> float:
    """Return the inner product of two vectors, computed on one thread."""
    if len(first) < _THREADED_LENGTH:
        return float(first @ second)
    return float(np.einsum("i,i", first, second))


def divide_or_zero(numerator: Array, denominator: Array) -> Array:
    """Return numerator / denominator, with zero wherever the denominator is zero."""
    zeros = np.zeros(np.broadcast(numerator, denominator).shape)
    return np.divide(numerator, denominator, out=zeros, where=denominator != 0)


def is_asymmetric(matrix: ExplicitMatrix) -> bool:
    """Return whether a square matrix differs from its conjugate transpose by more than rounding."""
    if sp.issparse(matrix) or matrix.dtype.kind == "c":
        return bool(abs(matrix - matrix.conj().T).max() > _SYMMETRY_TOLERANCE * abs(matrix).max())
    return bool(_largest_asymmetry(matrix) > _SYMMETRY_TOLERANCE * max(matrix.max(), -matrix.min()))


def _largest_asymmetry(matrix: Array) -> float:
    """Compare mirrored tiles, since a whole column would not stay in the cache."""
    tiles = [slice(first, first + _TILE) for first in range(0, len(matrix), _TILE)]
    pairs = combinations_with_replacement(tiles, 2)
    return max((max_abs(matrix[rows, columns] - matrix[columns, rows].T) for rows, columns in pairs), default=0.0)


def symmetric_part(matrix: ExplicitMatrix) -> ExplicitMatrix:
    """Return (matrix + matrix') / 2, or a dense matrix itself if the two differ only in the last digits."""
    if not sp.issparse(matrix) and _largest_asymmetry(matrix) <= _LAST_DIGITS * np.abs(matrix.diagonal()).min():
        return matrix
    return (matrix + matrix.T) / 2
