"""A user's sparse array, checked and put into the one form that the solvers rely on.

SciPy accepts index arrays of any width, order and layout, and lets them be changed afterwards. Neither its own
routines nor our kernels check an index before they use it, so every index is checked here, once.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.linear.arrays import Array, ExplicitMatrix


class _Malformed(Exception):
    """A sparse array is inconsistent. The message is a clause that says how."""


def checked_sparse(value: Any, what: str) -> ExplicitMatrix:
    """Return a sparse matrix as a CSR array, and a sparse array with any other number of axes as a dense one.

    The values are doubles. The indices are within bounds, sorted, distinct, and as narrow as the size allows. The
    result shares memory with `value` where it can. `what` names the data in an error message.
    """
    try:
        matrix = _validated(value)
    except _Malformed as error:
        raise ValueError(f"{what} is not a valid sparse array: {error}.") from None
    if matrix.ndim != 2:
        return matrix.toarray()

    matrix = matrix.tocsr()
    if not matrix.has_canonical_format:
        # Sorting works in place, on arrays that may still be the user's.
        matrix = matrix.copy()
        matrix.sum_duplicates()
    index_type = _index_type(matrix.shape, matrix.nnz)
    matrix.indices = _contiguous(matrix.indices, index_type)
    matrix.indptr = _contiguous(matrix.indptr, index_type)
    return matrix


def _validated(value: Any) -> ExplicitMatrix:
    """Check the array and return it as a new object, since the old one's flags (such as "sorted") may be stale."""
    if value.format in ("csr", "csc", "bsr"):
        return _validated_compressed(value)
    if value.format == "coo":
        return _validated_coordinates(value)
    if value.format == "lil":
        row_lengths = list(map(len, value.rows))
        _require(len(row_lengths) == value.shape[0], "it has the wrong number of rows")
        _require(row_lengths == list(map(len, value.data)), "a row has not as many values as indices")
        return _validated_compressed(value.tocsr())
    if value.format == "dia":
        offsets_match = value.data.ndim == 2 and len(value.data) == len(value.offsets)
        _require(offsets_match, "it has not one offset for each diagonal")
        diagonals = sp.dia_array((_contiguous(value.data, float), value.offsets), value.shape)
        return _validated_compressed(diagonals.tocsr())
    return _validated_coordinates(value.tocoo())


def _validated_compressed(value: Any) -> ExplicitMatrix:
    """Check a CSR, CSC or BSR array. `indptr` runs along its major axis, and `indices` point along the minor one."""
    height, width = value.shape if value.ndim == 2 else (1, *value.shape)
    if value.format == "bsr":
        _require(value.data.ndim == 3, "its values are not a list of blocks")
        block_height, block_width = value.blocksize
        height //= block_height
        width //= block_width
    major_length, minor_length = (width, height) if value.format == "csc" else (height, width)

    indptr = np.asarray(value.indptr)
    indices = np.asarray(value.indices)
    capacity = min(len(indices), len(value.data))
    _require_indices(indptr, capacity + 1, "indptr")
    needed = major_length + 1
    _require(len(indptr) == needed, f"indptr has {len(indptr):,} entries where {needed:,} are needed")
    _require(indptr[0] == 0 and (indptr[1:] >= indptr[:-1]).all(), "indptr does not rise from zero")

    # The arrays may have spare room after the last entry, which is never read.
    count = int(indptr[-1])
    _require_indices(indices[:count], minor_length, "indices")

    index_type = _index_type(value.shape, count)
    arrays = (
        _contiguous(value.data[:count], float),
        _contiguous(indices[:count], index_type),
        _contiguous(indptr, index_type),
    )
    array_class = getattr(sp, f"{value.format}_array")
    return array_class(arrays, shape=value.shape)


def _validated_coordinates(value: Any) -> ExplicitMatrix:
    """Check a COO array."""
    index_type = _index_type(value.shape, len(value.data))
    coordinates = []
    for axis, (indices, length) in enumerate(zip(value.coords, value.shape)):
        _require(len(indices) == len(value.data), "it has not as many values as coordinates")
        _require_indices(np.asarray(indices), length, f"coords[{axis}]")
        coordinates.append(_contiguous(indices, index_type))
    return sp.coo_array((_contiguous(value.data, float), tuple(coordinates)), shape=value.shape)


def _require(holds: bool | np.bool_, complaint: str) -> None:
    if not holds:
        raise _Malformed(complaint)


def _require_indices(indices: Array, end: int, name: str) -> None:
    """Require a vector of integers from 0 to end - 1."""
    _require(indices.ndim == 1 and indices.dtype.kind in "iu", f"{name} is not a vector of integers")
    if len(indices) == 0:
        return
    for extreme in (indices.min(), indices.max()):
        _require(0 <= extreme < end, f"{name} holds {extreme}, which is outside 0 to {end - 1}")


def _index_type(shape: tuple[int, ...], entry_count: int) -> type:
    return np.int32 if max(*shape, entry_count) <= np.iinfo(np.int32).max else np.int64


def _contiguous(array: Any, dtype: type) -> Array:
    """Return a contiguous, aligned ndarray of the given type, which is a copy only if it has to be."""
    return np.require(array, dtype, ["C_CONTIGUOUS", "ALIGNED", "ENSUREARRAY"])
