"""A user's sparse array, checked and put into the one form that the solvers rely on.

SciPy accepts index arrays of any width, order and layout, and lets them be changed afterwards. Neither its own
routines nor our kernels check an index before they use it.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.linear.arrays import Array, ExplicitMatrix


class _Malformed(Exception):
    """The message says what is wrong with the array."""


def checked_sparse(value: Any, what: str) -> ExplicitMatrix:
    """A CSR array, or a dense one unless it has two dimensions. It shares memory with `value` where it can.

    Its values are doubles. Its indices are within bounds, sorted, distinct, and as narrow as its size allows.
    """
    try:
        matrix = _rebuilt(value)
    except _Malformed as error:
        raise ValueError(f"{what} is not a valid sparse array: {error}.") from None
    if matrix.ndim != 2:
        return matrix.toarray()
    matrix = matrix.tocsr()
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    index_type = _index_type(matrix.shape, matrix.nnz)
    matrix.indices = _plain(matrix.indices, index_type)
    matrix.indptr = _plain(matrix.indptr, index_type)
    return matrix


def _rebuilt(value: Any) -> ExplicitMatrix:
    """A new object, so that no stale flag of the old one is believed."""
    if value.format in ("csr", "csc", "bsr"):
        return _from_compressed(value)
    if value.format == "coo":
        return _from_coordinates(value)
    if value.format == "lil":
        lengths = list(map(len, value.rows))
        _require(len(lengths) == value.shape[0], "it has the wrong number of rows")
        _require(lengths == list(map(len, value.data)), "a row has not as many values as indices")
        return _from_compressed(value.tocsr())
    if value.format == "dia":
        _require(
            value.data.ndim == 2 and len(value.data) == len(value.offsets), "it has not one offset for each diagonal"
        )
        return _from_compressed(sp.dia_array((_plain(value.data, float), value.offsets), value.shape).tocsr())
    return _from_coordinates(value.tocoo())


def _from_compressed(value: Any) -> ExplicitMatrix:
    height, width = value.shape if value.ndim == 2 else (1, *value.shape)
    if value.format == "bsr":
        _require(value.data.ndim == 3, "its values are not a list of blocks")
        height, width = height // value.blocksize[0], width // value.blocksize[1]
    lines, reach = (width, height) if value.format == "csc" else (height, width)
    pointers, indices = np.asarray(value.indptr), np.asarray(value.indices)
    _require_indices(pointers, min(len(indices), len(value.data)) + 1, "indptr")
    _require(len(pointers) == lines + 1, f"indptr has {len(pointers):,} entries where {lines + 1:,} are needed")
    _require(pointers[0] == 0 and (pointers[1:] >= pointers[:-1]).all(), "indptr does not rise from zero")
    count = int(pointers[-1])
    _require_indices(indices[:count], reach, "indices")
    index_type = _index_type(value.shape, count)
    parts = _plain(value.data[:count], float), _plain(indices[:count], index_type), _plain(pointers, index_type)
    return getattr(sp, f"{value.format}_array")(parts, shape=value.shape)


def _from_coordinates(value: Any) -> ExplicitMatrix:
    index_type, coordinates = _index_type(value.shape, len(value.data)), []
    for axis, (indices, reach) in enumerate(zip(value.coords, value.shape)):
        _require(len(indices) == len(value.data), "it has not as many values as coordinates")
        _require_indices(np.asarray(indices), reach, f"coords[{axis}]")
        coordinates.append(_plain(indices, index_type))
    return sp.coo_array((_plain(value.data, float), tuple(coordinates)), shape=value.shape)


def _require(holds: bool | np.bool_, complaint: str) -> None:
    if not holds:
        raise _Malformed(complaint)


def _require_indices(indices: Array, end: int, name: str) -> None:
    _require(indices.ndim == 1 and indices.dtype.kind in "iu", f"{name} is not a vector of integers")
    for extreme in (indices.min(), indices.max()) if len(indices) else ():
        _require(0 <= extreme < end, f"{name} holds {extreme}, which is outside 0 to {end - 1}")


def _index_type(shape: tuple[int, ...], count: int) -> type:
    return np.int32 if max(*shape, count) <= np.iinfo(np.int32).max else np.int64


def _plain(array: Any, dtype: type) -> Array:
    return np.require(array, dtype, ["C_CONTIGUOUS", "ALIGNED", "ENSUREARRAY"])
