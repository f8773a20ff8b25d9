"""Array types, and the few helpers that treat dense and sparse matrices alike."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from hpmodel.backend.memory import require_memory

Array: TypeAlias = NDArray[Any]
ExplicitMatrix: TypeAlias = Any  # a two-dimensional NumPy array or a SciPy sparse array

EPSILON = float(np.finfo(float).eps)
TINY = 1e-300
_FEW_ENTRIES = 2000  # up to which sorting them costs less than SciPy's checks


def dense(matrix: ExplicitMatrix) -> Array:
    if sp.issparse(matrix):
        require_memory(matrix.shape[0] * matrix.shape[-1], "a dense copy of a sparse matrix")
        return matrix.toarray()
    return matrix


def stored_entries(matrix: ExplicitMatrix) -> int:
    return matrix.nnz if sp.issparse(matrix) else matrix.size


def compact(matrix: ExplicitMatrix) -> ExplicitMatrix:
    """The matrix in the cheaper of the two storages."""
    if not sp.issparse(matrix):
        return sp.csr_array(matrix) if matrix.size > 4000 and np.count_nonzero(matrix) < 0.1 * matrix.size else matrix
    return matrix.toarray() if matrix.nnz > 0.25 * matrix.shape[0] * matrix.shape[1] else matrix.tocsr()


def scale_rows(matrix: ExplicitMatrix, scale: Array) -> ExplicitMatrix:
    if not sp.issparse(matrix):
        return scale[:, None] * matrix
    matrix = matrix.tocsr()
    is_uniform = len(scale) > _FEW_ENTRIES and (scale == scale[0]).all()
    values = matrix.data * (scale[0] if is_uniform else np.repeat(scale, np.diff(matrix.indptr)))
    return sp.csr_array((values, matrix.indices, matrix.indptr), shape=matrix.shape)


def from_entries(rows: Array, columns: Array, values: Array, shape: tuple[int, int]) -> ExplicitMatrix:
    """A CSR matrix without zeros; entries in the same place add up. SciPy's own way has a large fixed cost."""
    if len(values) > _FEW_ENTRIES:
        matrix = sp.csr_array((values, (rows, columns)), shape=shape)
        matrix.eliminate_zeros()
        return matrix
    places, slots = np.unique(rows.astype(np.int64) * shape[1] + columns, return_inverse=True)
    sums = np.bincount(slots, values, len(places)) * 1.0
    rows, columns = np.divmod(places[sums != 0], max(shape[1], 1))
    pointers = np.searchsorted(rows, np.arange(shape[0] + 1))
    return sp.csr_array((sums[sums != 0], columns.astype(np.int32), pointers.astype(np.int32)), shape=shape)


def compressed_rows(matrix: ExplicitMatrix) -> ExplicitMatrix:
    """The matrix in CSR form."""
    if sp.issparse(matrix):
        return matrix.tocsr()
    filled = matrix != 0
    pointers = np.concatenate([[0], np.cumsum(np.count_nonzero(filled, axis=1))])
    kind = np.int32 if pointers[-1] < 2**31 else np.int64
    columns = np.broadcast_to(np.arange(matrix.shape[1], dtype=kind), matrix.shape)[filled]
    return sp.csr_array((matrix[filled], columns, pointers.astype(kind)), shape=matrix.shape)


def row_numbers(matrix: ExplicitMatrix) -> Array:
    """The row of each entry of a CSR matrix."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def adjoint_product(matrix: ExplicitMatrix, y: Array) -> Array:
    """y @ matrix for a CSR matrix that is used once, without the cost of making its transpose."""
    return np.bincount(matrix.indices, matrix.data * np.repeat(y, np.diff(matrix.indptr)), matrix.shape[1]) * 1.0


def scaled(matrix: ExplicitMatrix, rows: Array, columns: Array) -> ExplicitMatrix:
    if not sp.issparse(matrix):
        return rows[:, None] * matrix * columns
    matrix = matrix.tocsr()
    values = matrix.data * np.repeat(rows, np.diff(matrix.indptr)) * columns[matrix.indices]
    return sp.csr_array((values, matrix.indices, matrix.indptr), shape=matrix.shape)


def widened(matrix: ExplicitMatrix, count: int) -> ExplicitMatrix:
    """With more columns, of zeros."""
    height, width = matrix.shape
    if not sp.issparse(matrix):
        return np.hstack([matrix, np.zeros((height, count))]) if count else matrix
    matrix = matrix.tocsr()
    return sp.csr_array((matrix.data, matrix.indices, matrix.indptr), shape=(height, width + count))


def continued(matrix: ExplicitMatrix, diagonal: Array) -> ExplicitMatrix:
    """A CSR matrix with more rows and columns, which hold this diagonal."""
    if not len(diagonal):
        return matrix
    (height, width), filled = matrix.shape, diagonal != 0
    values = np.concatenate([matrix.data, diagonal[filled]])
    columns = np.concatenate([matrix.indices, width + np.flatnonzero(filled)])
    pointers = np.concatenate([matrix.indptr, matrix.nnz + np.cumsum(filled)])
    return sp.csr_array((values, columns, pointers), shape=(height + len(diagonal), width + len(diagonal)))


def stack_rows(matrices: list[ExplicitMatrix]) -> ExplicitMatrix:
    if len(matrices) == 1:
        return matrices[0]
    if any(sp.issparse(matrix) for matrix in matrices):
        return sp.vstack([sp.csr_array(matrix) for matrix in matrices], format="csr")
    return np.vstack(matrices)


def largest(values: Array) -> float:
    """The infinity norm, which is zero for an empty array."""
    return float(np.abs(values).max(initial=0.0))


def inner(first: Array, second: Array) -> float:
    """The dot product. For long vectors it avoids BLAS, whose threads cost more to wake than they save."""
    return float(first @ second if len(first) < 8000 else np.einsum("i,i", first, second))


def ratio(top: Array, bottom: Array) -> Array:
    """top / bottom, and zero where the bottom is zero."""
    return np.divide(top, bottom, out=np.zeros(np.broadcast(top, bottom).shape), where=bottom != 0)
