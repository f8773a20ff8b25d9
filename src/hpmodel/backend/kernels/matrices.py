"""Kernels that pass over a data matrix, to form Gram matrices or to pick out columns.

They have no stand-ins. Their callers in `linear/` ask `Kernel.pays`, and otherwise fall back on NumPy or SciPy.

A sparse matrix comes as the three arrays of `compressed_arrays`. A choice of its columns comes as `positions`, which
gives each column's position among the chosen ones, or -1.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from hpmodel.backend.kernels.arguments import (
    DataEntries,
    DataIndices,
    DataMatrix,
    DoubleMatrix,
    Indices,
    Integers,
    Integers32,
    Pointers,
    SingleOrDoubleMatrix,
    Vector,
)
from hpmodel.backend.kernels.helpers import helper
from hpmodel.backend.kernels.kernel import kernel
from hpmodel.backend.linear.arrays import Array, ExplicitMatrix

# `_add_outer_product` is written out for this many entries at a time. Its loops are so short that their mispredicted
# ends would otherwise cost the most.
_UNROLLED = 4

# A matrix is made symmetric in strips of this many columns, since a whole column would not stay in the cache.
_SYMMETRY_STRIP = 16

# `narrow_gram` takes this many rows at a time, so that its copy of them stays in the cache.
_GRAM_STRIP = 256

# `column_forms` takes this many columns at a time, so that they stay in the cache.
_FORM_STRIP = 512


def compressed_arrays(matrix: ExplicitMatrix) -> tuple[Array, Array, Array]:
    """Return the pointers, indices and values of a CSR or CSC matrix in the kernels' types. SciPy's vary in width."""
    if max(matrix.shape) > np.iinfo(np.int32).max:
        raise MemoryError(f"A sparse matrix of shape {matrix.shape} has more rows or columns than can be indexed.")
    indices = matrix.indices
    unsigned_indices = indices.view(np.uint32) if indices.dtype == np.int32 else indices.astype(np.uint32)
    return matrix.indptr.astype(np.uint64), unsigned_indices, matrix.data


@helper
def _add_outer_product(cells: Array, size: Any, columns: Array, values: Array, count: Any, weight: float) -> None:
    """Add weight * r r' to the flattened square matrix `cells`, for a sparse row r with `count` entries.

    Each product of two different entries is added on one side of the diagonal only. All indices are unsigned, and so
    are the literals that are added to them: Numba would turn a mixed sum into a signed number.
    """
    one = np.uint64(1)
    a = np.uint64(0)
    # Pad the row with zeros, so that its last group of four is complete.
    for pad in range(_UNROLLED - 1):
        columns[count + np.uint64(pad)] = min(np.uint64(pad), size - one)
        values[count + np.uint64(pad)] = 0.0

    while a < count:
        b, c, d = a + one, a + np.uint64(2), a + np.uint64(3)
        row_starts = (columns[a] * size, columns[b] * size, columns[c] * size, columns[d] * size)
        weighted = (weight * values[a], weight * values[b], weight * values[c], weight * values[d])
        # Multiply the first three entries of the group with each other.
        for k, entry in ((0, a), (0, b), (0, c), (1, b), (1, c), (2, c)):
            cells[row_starts[k] + columns[entry]] += weighted[k] * values[entry]
        a += np.uint64(_UNROLLED)
        # Multiply all four with the fourth, and with each later entry of the row.
        later = d
        while later < count:
            column, value = columns[later], values[later]
            for k in range(_UNROLLED):
                cells[row_starts[k] + column] += weighted[k] * value
            later += one


@kernel()
def sparse_gram(
    pointers: Pointers,
    indices: DataIndices,
    values: DataEntries,
    rows: Integers,
    positions: Integers32,
    w: Vector,
    G: DoubleMatrix,
) -> None:
    """Write B' diag(w) B to G, which must be zero, for the chosen columns B of these rows of a CSR matrix."""
    longest_row = 0
    for i in rows:
        longest_row = max(longest_row, np.int64(pointers[i + 1] - pointers[i]))  # type: ignore[assignment]
    row_columns = np.empty(longest_row + _UNROLLED, np.uint32)
    row_values = np.empty(longest_row + _UNROLLED)
    cells = G.ravel()
    size = np.uint64(len(G))

    for i in rows:
        count = np.uint64(0)
        start = pointers[i]

        # A row of two entries is an edge of a network, for which the general loops cost several times more.
        if pointers[i + 1] - start == 2:
            first, second = positions[indices[start]], positions[indices[start + 1]]
            first_value, second_value = values[start], values[start + 1]
            if first >= 0 and second >= 0:
                G[first, first] += w[i] * first_value * first_value
                G[first, second] += w[i] * first_value * second_value
                G[second, second] += w[i] * second_value * second_value
                continue

        # Gather the row of B without a branch: an entry that is not chosen is overwritten by the next.
        for entry in range(pointers[i], pointers[i + 1]):
            position = positions[indices[entry]]
            row_columns[count], row_values[count] = position, values[entry]
            count += np.uint64(position >= 0)

        _add_outer_product(cells, size, row_columns, row_values, count, w[i])

    # Each product went to one side of the diagonal, so both sides get the sum of the two.
    for strip_start in range(0, len(G), _SYMMETRY_STRIP):
        for row in range(strip_start, len(G)):
            for column in range(strip_start, min(strip_start + _SYMMETRY_STRIP, row)):
                G[row, column] = G[column, row] = G[row, column] + G[column, row]


@kernel()
def sparse_columns(
    pointers: Pointers,
    indices: DataIndices,
    values: DataEntries,
    positions: Integers32,
    column_starts: Integers,
    chosen_rows: Integers32,
    chosen_values: Vector,
) -> None:
    """Write the chosen columns of a CSR matrix in CSC form, to `chosen_rows` and `chosen_values`.

    The caller knows how many entries each column has, and gives the pointers of the result as `column_starts`.
    """
    next_free = column_starts.copy()
    for i in range(len(pointers) - 1):
        for entry in range(pointers[i], pointers[i + 1]):
            column = positions[indices[entry]]
            if column >= 0:
                chosen_rows[next_free[column]], chosen_values[next_free[column]] = i, values[entry]
                next_free[column] += 1


@kernel()
def sparse_column_sizes(indices: DataIndices, values: DataEntries, squared_norms: Vector, counts: Integers) -> None:
    """Add up the sum of squares and the number of entries of each column of a CSR matrix."""
    for entry in range(len(values)):
        squared_norms[indices[entry]] += values[entry] * values[entry]
        counts[indices[entry]] += 1


@kernel()
def scaled_columns(A: DataMatrix, rows: Integers, chosen: Indices, r: Vector, B: SingleOrDoubleMatrix) -> None:
    """Write diag(r) A[rows][:, chosen] to B."""
    for i in range(len(B)):
        source = A[rows[i]]
        target = B[i]
        factor = r[i]
        for k in range(len(chosen)):
            target[k] = factor * source[chosen[k]]


@kernel()
def narrow_gram(A: DataMatrix, rows: Integers, chosen: Integers, w: Vector, G: DoubleMatrix) -> None:
    """Write B' diag(w[rows]) B to G, which must be zero, for a B = A[rows][:, chosen] too narrow for BLAS."""
    size = len(chosen)
    strip = np.empty((size, _GRAM_STRIP))
    weights = np.empty(_GRAM_STRIP)
    weighted = np.empty(_GRAM_STRIP)
    for first_row in range(0, len(rows), _GRAM_STRIP):
        height = min(_GRAM_STRIP, len(rows) - first_row)
        # The strip holds the rows transposed, so that each column of B is contiguous.
        for i in range(height):
            source = A[rows[first_row + i]]
            weights[i] = w[rows[first_row + i]]
            for j in range(size):
                strip[j, i] = source[chosen[j]]

        for j in range(size):
            for i in range(height):
                weighted[i] = weights[i] * strip[j, i]
            for k in range(j + 1):
                other_column = strip[k]
                total = 0.0
                for i in range(height):
                    total += weighted[i] * other_column[i]
                G[j, k] += total
                G[k, j] = G[j, k]


@kernel()
def column_forms(U: DoubleMatrix, M: DoubleMatrix, forms: Vector) -> None:
    """Write to `forms` the quadratic form u' M u of each column u of U, for a symmetric M."""
    order, count = U.shape
    row_sums = np.empty(_FORM_STRIP)
    for start in range(0, count, _FORM_STRIP):
        end = min(start + _FORM_STRIP, count)
        totals = forms[start:end]
        totals[:] = 0.0
        # Row j of M adds u_j (M[j, j] u_j + 2 sum(M[j, k] u_k for k < j)) to each form.
        for j in range(order):
            u_j = U[j, start:end]
            for i in range(len(u_j)):
                row_sums[i] = M[j, j] * u_j[i]
            for k in range(j):
                u_k = U[k, start:end]
                factor = 2 * M[j, k]
                for i in range(len(u_j)):
                    row_sums[i] += factor * u_k[i]
            for i in range(len(u_j)):
                totals[i] += row_sums[i] * u_j[i]


@kernel()
def scale_by_class(B: DoubleMatrix, P: DoubleMatrix, classes: Integers) -> None:
    """Multiply each B[i, j] by P[i, classes[j]], in place."""
    for i in range(len(B)):
        row = B[i]
        factors = P[i]
        for j in range(len(row)):
            row[j] *= factors[classes[j]]
