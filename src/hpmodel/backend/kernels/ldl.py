"""A sparse L D L' factorisation for use inside kernels, which cannot call the libraries' own.

The ordering and the pattern of L are worked out beforehand, so only the arithmetic is done here. L has a diagonal of
ones, which is not stored. There is no pivoting, so the matrix should be quasi-definite.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpmodel.backend.kernels.arguments import Indices
from hpmodel.backend.kernels.helpers import helper
from hpmodel.backend.linear.arrays import Array

# A vectorised loop pays for a run of more than this many consecutive rows.
_SHORT_RUN = 8


class FactorPattern(NamedTuple):
    """Where the strict lower triangle of L has entries. Their values are stored by columns, in an array of their own.

    Attributes
    ----------
    column_starts, rows
        The pattern in CSC form.
    row_starts, columns
        The same pattern in CSR form.
    positions
        For each entry of the CSR form, its position among the values.
    """

    column_starts: Indices
    rows: Indices
    row_starts: Indices
    columns: Indices
    positions: Indices


@helper
def factorise(pattern: FactorPattern, L: Array, D: Array, scratch: Array) -> None:
    """Replace a matrix's strict lower triangle L and diagonal D by its factors, column by column (left-looking).

    Entries that are zero are skipped, so the rows of inactive constraints cost little. `scratch` is as long as D.
    """
    starts = pattern.column_starts
    rows = pattern.rows
    for j in range(len(D)):
        for entry in range(starts[j], starts[j + 1]):
            scratch[rows[entry]] = L[entry]

        # Subtract a multiple of each earlier column that has an entry in row j.
        for k in range(pattern.row_starts[j], pattern.row_starts[j + 1]):
            position = pattern.positions[k]
            column = pattern.columns[k]
            if L[position] != 0:
                multiple = L[position] * D[column]
                D[j] -= multiple * L[position]
                first = position + np.uint32(1)
                end = starts[column + np.uint32(1)]
                if end > first + _SHORT_RUN and rows[end - np.uint32(1)] - rows[first] < end - first:
                    # The remaining rows of that column are consecutive, so the loop can be vectorised.
                    target = scratch[rows[first] :]
                    source = L[first:end]
                    for i in range(len(source)):
                        target[i] -= multiple * source[i]
                else:
                    for entry in range(first, end):
                        scratch[rows[entry]] -= multiple * L[entry]

        inverse_pivot = 1 / D[j]
        for entry in range(starts[j], starts[j + 1]):
            L[entry] = scratch[rows[entry]] * inverse_pivot


@helper
def substitute(pattern: FactorPattern, L: Array, D: Array, b: Array) -> None:
    """Replace b by the solution of L D L' x = b, by forward and then backward substitution."""
    starts = pattern.column_starts
    rows = pattern.rows
    for j in range(len(D)):
        solved = b[j]
        if solved != 0:
            for entry in range(starts[j], starts[j + 1]):
                b[rows[entry]] -= L[entry] * solved
    for j in range(len(D) - 1, -1, -1):
        total = b[j] / D[j]
        for entry in range(starts[j], starts[j + 1]):
            total -= L[entry] * b[rows[entry]]
        b[j] = total
