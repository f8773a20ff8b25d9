"""Copies and checksums, which keep a model true to its data as that was when the model was written.

The caller may change an array afterwards. Data of moderate size is therefore copied. Larger data is borrowed, and a
checksum shows whether it has changed.
"""

from __future__ import annotations

from collections.abc import Hashable
from weakref import WeakValueDictionary

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.linear.arrays import Array, ExplicitMatrix, stored_entries

# Up to this many stored entries, a copy takes 2 MB and well under a millisecond.
LARGEST_COPY = 250_000

# An array with fewer entries is copied faster than an earlier copy of it is looked up and compared.
_SMALLEST_SHARED_COPY = 1000

# Each block of this many entries gets a checksum of its own, so that large entries elsewhere cannot hide a change.
_BLOCK_LENGTH = 1024

# A checksum is a weighted sum. The weights differ from place to place, so that swapping two entries changes it too.
_VALUE_WEIGHTS = 1.5 + np.sin(np.arange(_BLOCK_LENGTH) ** 1.5)

# The weights of indices are odd, so that a change to one index alters the sum even if that overflows.
_INDEX_WEIGHTS = 2 * np.arange(_BLOCK_LENGTH) + 1

# This holds the copies that are still in use, under the address, shape and type of their originals.
_copies: WeakValueDictionary[Hashable, Array] = WeakValueDictionary()


def is_small_enough_to_copy(numbers: ExplicitMatrix) -> bool:
    """Return whether the data is to be copied, rather than borrowed."""
    return stored_entries(numbers) <= LARGEST_COPY


def private_copy(numbers: ExplicitMatrix) -> ExplicitMatrix:
    """Return a copy of a contiguous or CSR array, in the same layout.

    An array that comes again unchanged gets the same copy. A matrix that is used in a loop is then stored once, and
    terms that share a matrix still share its products.
    """
    if stored_entries(numbers) < _SMALLEST_SHARED_COPY:
        return numbers.copy() if sp.issparse(numbers) else numbers.copy(order="K")
    if sp.issparse(numbers):
        arrays = tuple(_shared_copy(array) for array in _storage_arrays(numbers))
        return sp.csr_array(arrays, shape=numbers.shape)
    if numbers.flags.c_contiguous:
        return _shared_copy(numbers)
    # Copying the transpose keeps the layout by columns, and lets `A` and `A.T` share one copy.
    return _shared_copy(numbers.T).T


def _shared_copy(array: Array) -> Array:
    key = (array.ctypes.data, array.shape, array.dtype)
    copy = _copies.get(key)
    if copy is None or not np.array_equal(copy, array):
        copy = array.copy()
        _copies[key] = copy
    return copy


def _storage_arrays(numbers: ExplicitMatrix) -> tuple[Array, ...]:
    if sp.issparse(numbers):
        return numbers.data, numbers.indices, numbers.indptr
    return (numbers,)


@np.errstate(all="ignore")
def checksum(numbers: ExplicitMatrix) -> bytes:
    """Return a fingerprint of the data, from one pass over it.

    It misses only a change so small that it is lost in the rounding of its block's sum.
    """
    chunks = []
    for array in _storage_arrays(numbers):
        entries = array.ravel(order="K")
        weights = _VALUE_WEIGHTS if entries.dtype == float else _INDEX_WEIGHTS.astype(entries.dtype)
        end_of_blocks = len(entries) - len(entries) % _BLOCK_LENGTH
        blocks = entries[:end_of_blocks].reshape(-1, _BLOCK_LENGTH)
        chunks.append(np.einsum("ij,j->i", blocks, weights).tobytes())
        chunks.append(entries[end_of_blocks:].tobytes())
    return b"".join(chunks)
