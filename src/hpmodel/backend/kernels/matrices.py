"""Passes over a data matrix. Their callers have NumPy's and SciPy's ways to fall back on."""

from __future__ import annotations

from typing import Any

import numpy as np

from hpmodel.backend.kernels.arguments import (
    DataEntries,
    DataIndices,
    DataMatrix,
    Indices,
    Integers,
    Pointers,
    SingleOrDoubleTable,
    Slots,
    Table,
    Vector,
)
from hpmodel.backend.kernels.helpers import helper
from hpmodel.backend.kernels.kernel import kernel
from hpmodel.backend.linear.arrays import Array, ExplicitMatrix


def compressed(matrix: ExplicitMatrix) -> tuple[Array, Array, Array]:
    """The pointers, indices and values of a CSR or CSC matrix, in the kernels' types. SciPy's vary in width."""
    if max(matrix.shape) > np.iinfo(np.int32).max:
        raise MemoryError(f"A sparse matrix of shape {matrix.shape} has more rows or columns than can be indexed.")
    indices = matrix.indices
    indices = indices.view(np.uint32) if indices.dtype == np.int32 else indices.astype(np.uint32)
    return matrix.indptr.astype(np.uint64), indices, matrix.data


@helper
def _add_pairs(G: Array, size: Any, places: Array, entries: Array, count: Any, weight: float) -> None:
    """Add one row's products to one triangle of the flattened G.

    Four entries go at a time, padded with zeros: the loops are so short that their mispredicted ends cost the most.
    """
    one, a = np.uint64(1), np.uint64(0)
    for pad in range(3):
        places[count + np.uint64(pad)], entries[count + np.uint64(pad)] = min(np.uint64(pad), size - one), 0.0
    while a < count:
        b, c, d = a + one, a + np.uint64(2), a + np.uint64(3)
        p, q, r, s = places[a], places[b], places[c], places[d]
        rows = p * size, q * size, r * size, s * size
        factors = weight * entries[a], weight * entries[b], weight * entries[c], weight * entries[d]
        for k, e in ((0, a), (0, b), (0, c), (1, b), (1, c), (2, c)):
            G[rows[k] + places[e]] += factors[k] * entries[e]
        a += np.uint64(4)
        while d < count:
            place, entry = places[d], entries[d]
            for k in range(4):
                G[rows[k] + place] += factors[k] * entry
            d += one


@kernel()
def sparse_gram(
    pointers: Pointers, indices: DataIndices, values: DataEntries, slot: Slots, w: Vector, light: float, G: Table
) -> None:
    """G = B' diag(w) B, where column j of the CSR matrix is column slot[j] of B, or absent if that is negative.

    Rows whose weight is smaller than `light` add to the diagonal only.
    """
    longest = 0
    for i in range(len(w)):
        longest = max(longest, np.int64(pointers[i + 1] - pointers[i]))  # type: ignore[assignment]
    places, entries = np.empty(longest + 4, np.uint32), np.empty(longest + 4)
    cells, size = G.ravel(), np.uint64(len(G))
    for i in range(len(w)):
        if w[i] == 0:
            continue
        count, start = np.uint64(0), pointers[i]
        if pointers[i + 1] - start == 2:  # an edge of a network, for which the loops below cost several times more
            p, q, u, v = slot[indices[start]], slot[indices[start + 1]], values[start], values[start + 1]
            if p >= 0 and q >= 0:
                G[p, p] += w[i] * u * u
                G[p, q] += w[i] * u * v
                G[q, q] += w[i] * v * v
                continue
        for e in range(pointers[i], pointers[i + 1]):
            place = slot[indices[e]]
            places[count], entries[count] = place, values[e]
            count += np.uint64(place >= 0)
        if abs(w[i]) < light:
            for a in range(count):
                G[places[a], places[a]] += w[i] * entries[a] * entries[a]
            continue
        _add_pairs(cells, size, places, entries, count, w[i])
    for first in range(0, len(G), 16):  # in strips, since a whole column would not stay in the cache
        for j in range(first, len(G)):
            for k in range(first, min(first + 16, j)):
                G[j, k] = G[k, j] = G[j, k] + G[k, j]


@kernel()
def sparse_columns(
    pointers: Pointers,
    indices: DataIndices,
    values: DataEntries,
    slot: Slots,
    starts: Integers,
    rows: Slots,
    entries: Vector,
) -> None:
    """Row numbers and values of the chosen columns of a CSR matrix, in CSC order with the given column starts."""
    free = starts.copy()
    for i in range(len(pointers) - 1):
        for e in range(pointers[i], pointers[i + 1]):
            place = slot[indices[e]]
            if place >= 0:
                rows[free[place]], entries[free[place]] = i, values[e]
                free[place] += 1


@kernel()
def sparse_column_sizes(indices: DataIndices, values: DataEntries, squares: Vector, counts: Integers) -> None:
    """Each column's sum of squares and number of entries."""
    for e in range(len(values)):
        squares[indices[e]] += values[e] * values[e]
        counts[indices[e]] += 1


@kernel()
def scaled_columns(A: DataMatrix, first: int, chosen: Indices, r: Vector, B: SingleOrDoubleTable) -> None:
    """B = diag(r) A[first:, chosen], for as many rows as B has."""
    for i in range(len(B)):
        source, target, factor = A[first + i], B[i], r[first + i]
        for k in range(len(chosen)):
            target[k] = factor * source[chosen[k]]


@kernel()
def narrow_gram(A: DataMatrix, chosen: Integers, w: Vector, G: Table) -> None:
    """G = B' diag(w) B for B = A[:, chosen] with few columns, where BLAS cannot fill its registers."""
    size = len(chosen)
    B, weighted = np.empty((size, 256)), np.empty(256)
    for first in range(0, len(A), 256):
        count = min(256, len(A) - first)
        for j in range(size):
            column, target = A[first:, chosen[j]], B[j]
            for i in range(count):
                target[i] = column[i]
        weights = w[first:]
        for j in range(size):
            for i in range(count):
                weighted[i] = weights[i] * B[j, i]
            for k in range(j + 1):
                other, total = B[k], 0.0
                for i in range(count):
                    total += weighted[i] * other[i]
                G[j, k] += total
                G[k, j] = G[j, k]


@kernel()
def column_forms(U: Table, M: Table, out: Vector) -> None:
    """out[i] = u' M u for each column u of U and symmetric M, in strips that stay in the cache."""
    m, n = U.shape
    partial = np.empty(512)
    for first in range(0, n, 512):
        last = min(first + 512, n)
        total = out[first:last]
        total[:] = 0.0
        for a in range(m):
            u = U[a, first:last]
            for i in range(len(u)):
                partial[i] = M[a, a] * u[i]
            for b in range(a):
                v, factor = U[b, first:last], 2 * M[a, b]
                for i in range(len(u)):
                    partial[i] += factor * v[i]
            for i in range(len(u)):
                total[i] += partial[i] * u[i]


@kernel()
def scale_by_class(B: Table, P: Table, classes: Integers) -> None:
    """B[i, j] *= P[i, classes[j]]."""
    for i in range(len(B)):
        row, shares = B[i], P[i]
        for j in range(len(row)):
            row[j] *= shares[classes[j]]
