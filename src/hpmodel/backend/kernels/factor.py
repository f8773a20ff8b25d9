"""A sparse L D L' factorisation in a pattern that is known. The libraries' own cannot be called from a kernel."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpmodel.backend.kernels.arguments import Indices
from hpmodel.backend.kernels.helpers import helper
from hpmodel.backend.linear.arrays import Array

_RUN = 8  # entries from which a vectorised loop pays


class Pattern(NamedTuple):
    """The strict lower triangle of L by columns; and by rows, as each entry's column and place."""

    starts: Indices
    rows: Indices
    row_starts: Indices
    columns: Indices
    places: Indices


@helper
def factorise(pattern: Pattern, L: Array, D: Array, work: Array) -> None:
    """In place, without pivots. Zeros are skipped, so rows that are inactive cost little."""
    starts, rows = pattern.starts, pattern.rows
    for j in range(len(D)):
        for e in range(starts[j], starts[j + 1]):
            work[rows[e]] = L[e]
        for k in range(pattern.row_starts[j], pattern.row_starts[j + 1]):
            place, column = pattern.places[k], pattern.columns[k]
            if L[place] != 0:
                factor = L[place] * D[column]
                D[j] -= factor * L[place]
                first, last = place + np.uint32(1), starts[column + np.uint32(1)]
                if last > first + _RUN and rows[last - np.uint32(1)] - rows[first] < last - first:
                    target, source = work[rows[first] :], L[first:last]  # consecutive rows, which vectorise
                    for i in range(len(source)):
                        target[i] -= factor * source[i]
                else:
                    for e in range(first, last):
                        work[rows[e]] -= factor * L[e]
        inverse = 1 / D[j]
        for e in range(starts[j], starts[j + 1]):
            L[e] = work[rows[e]] * inverse


@helper
def substitute(pattern: Pattern, L: Array, D: Array, b: Array) -> None:
    starts, rows = pattern.starts, pattern.rows
    for j in range(len(D)):
        known = b[j]
        if known != 0:
            for e in range(starts[j], starts[j + 1]):
                b[rows[e]] -= L[e] * known
    for j in range(len(D) - 1, -1, -1):
        total = b[j] / D[j]
        for e in range(starts[j], starts[j + 1]):
            total -= L[e] * b[rows[e]]
        b[j] = total
