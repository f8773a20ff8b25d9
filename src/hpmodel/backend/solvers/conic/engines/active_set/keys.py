"""Sparse patterns as sorted arrays of keys, where the entry (row, column) has the key row * width + column.

Sorted keys are in CSR order, and patterns in this form are easy to join and to search. A packed model needs that,
because its pattern must hold every entry that any value of the parameters can fill.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.linear.arrays import Array, ExplicitMatrix
from hpmodel.backend.memory import require_memory

# Completing a pattern takes about this many temporary numbers for each entry.
_NUMBERS_PER_ENTRY = 8


def with_shared_columns(keys: Array, width: int, cone_starts: Array) -> Array:
    """Return the sorted keys, together with those that give all rows of each cone entries in the same columns."""
    rows, columns = np.divmod(keys[keys >= cone_starts[0] * width], width)
    row_cones = np.searchsorted(cone_starts, rows, "right") - 1
    cones, columns = np.divmod(np.unique(row_cones * width + columns), width)

    # Each distinct pair of a cone and a column gets a run of entries, one for each row of the cone.
    heights = np.diff(cone_starts)[cones]
    require_memory(_NUMBERS_PER_ENTRY * heights.sum(), "the rows of a cone")
    run_starts = np.cumsum(heights) - heights
    rows = np.repeat(cone_starts[cones] - run_starts, heights) + np.arange(heights.sum())
    return np.union1d(keys, rows * width + np.repeat(columns, heights))


def matrix_from_keys(keys: Array, values: Array, shape: tuple[int, int]) -> ExplicitMatrix:
    """Return the CSR matrix with these values at these sorted keys. Values of zero stay in its pattern."""
    height, width = shape
    row_starts = np.searchsorted(keys, np.arange(height + 1) * width)
    return sp.csr_array((values, keys % width, row_starts), shape=shape)
