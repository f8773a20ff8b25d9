"""A model means what its data was when it was written, whatever happens to the caller's arrays afterwards.

Data of moderate size is copied. Larger data is borrowed, and a checksum shows whether it has changed.
"""

from __future__ import annotations

from collections.abc import Hashable
from weakref import WeakValueDictionary

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.linear.arrays import Array, ExplicitMatrix, stored_entries

# Up to this many stored entries, a copy takes 2 MB and well under a millisecond.
LARGEST_COPY = 250_000

# A smaller array is copied faster than an earlier copy is looked up and compared.
_SMALLEST_SHARED = 1000

# Each run of this many entries gets a checksum of its own, so that large entries elsewhere cannot hide a change.
_RUN = 1024

# The weights differ from place to place, so that swapping two entries changes the checksum too.
_WEIGHTS = 1.5 + np.sin(np.arange(_RUN) ** 1.5)
_INDEX_WEIGHTS = 2 * np.arange(_RUN) + 1

_copies: WeakValueDictionary[Hashable, Array] = WeakValueDictionary()


def is_copied(numbers: ExplicitMatrix) -> bool:
    return stored_entries(numbers) <= LARGEST_COPY


def private_copy(numbers: ExplicitMatrix) -> ExplicitMatrix:
    """Of a contiguous or CSR array.

    An array that comes again unchanged gets the same copy. A matrix that is used in a loop is then stored once, and
    terms that share a matrix still share its products.
    """
    if stored_entries(numbers) < _SMALLEST_SHARED:
        return numbers.copy() if sp.issparse(numbers) else numbers.copy(order="K")
    if sp.issparse(numbers):
        parts = tuple(_shared_copy(part) for part in _parts(numbers))
        return sp.csr_array(parts, shape=numbers.shape)
    if numbers.flags.c_contiguous:
        return _shared_copy(numbers)
    return _shared_copy(numbers.T).T


def _shared_copy(array: Array) -> Array:
    key = array.ctypes.data, array.shape, array.dtype
    copy = _copies.get(key)
    if copy is None or not np.array_equal(copy, array):
        copy = _copies[key] = array.copy()
    return copy


def _parts(numbers: ExplicitMatrix) -> tuple[Array, ...]:
    if sp.issparse(numbers):
        return numbers.data, numbers.indices, numbers.indptr
    return (numbers,)


@np.errstate(all="ignore")
def checksum(numbers: ExplicitMatrix) -> bytes:
    """It takes one pass, and misses only a change that is lost in the rounding of its neighbours' sum."""
    sums = []
    for part in _parts(numbers):
        entries = part.ravel(order="K")
        weights = _WEIGHTS if entries.dtype == float else _INDEX_WEIGHTS.astype(entries.dtype)
        whole = len(entries) - len(entries) % _RUN
        runs = entries[:whole].reshape(-1, _RUN)
        sums += [np.einsum("ij,j->i", runs, weights).tobytes(), entries[whole:].tobytes()]
    return b"".join(sums)
