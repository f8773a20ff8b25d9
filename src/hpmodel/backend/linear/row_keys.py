"""Hashes of the rows of a matrix, by which equal rows are found without comparing them entry by entry.

A *key* is a sum of scrambled bit patterns in wrapping 64-bit arithmetic. Unlike a sum of floats, it does not depend on
the order of its terms or on the storage, and no entry is too small to change it.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.linear.arrays import Array, ExplicitMatrix

# This is the odd number nearest to 2^64 over the golden ratio. A product with it spreads each bit upwards.
_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)

# A shift by this many places carries the upper half of the bits down.
_HALF_WORD = np.uint64(32)

# Dense data is hashed this many entries at a time, so that the copy stays in the cache.
_STRIP_ENTRIES = 1 << 15


def scrambled(numbers: Array) -> Array:
    """Return a key for each float or 64-bit integer. Different bit patterns get different keys, and zero gets zero."""
    bits = numbers.view(np.uint64)
    keys = bits ^ (bits >> _HALF_WORD)
    keys *= _MULTIPLIER
    keys ^= keys >> _HALF_WORD
    return keys


def label_keys(labels: Array) -> Array:
    """Return an odd key for each label, such as the number of a column. A product with an odd key loses no bits."""
    return scrambled(scrambled(labels.astype(np.int64) + 1)) | np.uint64(1)


def row_keys(matrix: ExplicitMatrix, column_keys: Array) -> Array:
    """Return a key for each row of a dense or CSR matrix, given an odd key for each column."""
    if sp.issparse(matrix):
        running_sums = np.zeros(matrix.nnz + 1, np.uint64)
        np.cumsum(scrambled(matrix.data) * column_keys[matrix.indices], out=running_sums[1:])
        return np.diff(running_sums[matrix.indptr])
    height, width = matrix.shape
    strip_height = 1 + _STRIP_ENTRIES // width
    strips = (matrix[first : first + strip_height] for first in range(0, height, strip_height))
    return np.concatenate([scrambled(strip) @ column_keys for strip in strips])
