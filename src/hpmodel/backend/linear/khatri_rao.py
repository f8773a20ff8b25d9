"""Sparse matrices whose columns are flattened outer products, as in x -> U diag(x) V' for sparse U and V.

The Laplacian of a weighted graph and the stiffness matrix of a truss are such maps. Their matrix is known as the
Khatri-Rao product of U and V.
"""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.linear.arrays import ExplicitMatrix

# A column counts as an outer product if the two differ by no more than this relative rounding error.
OUTER_PRODUCT_TOLERANCE = 1e-14


def khatri_rao_entries(left: ExplicitMatrix, right: ExplicitMatrix) -> float:
    """Return how many entries of the Khatri-Rao product are not zero."""
    left_counts, right_counts = (np.ravel((factor != 0).sum(axis=0)).astype(float) for factor in (left, right))
    return float(left_counts @ right_counts)


def khatri_rao(left: ExplicitMatrix, right: ExplicitMatrix) -> sp.csc_array:
    """Return the sparse matrix whose column j is the outer product of left[:, j] and right[:, j], flattened by rows."""
    left, right = (sp.csc_array(factor).sorted_indices() for factor in (left, right))
    right_counts = np.diff(right.indptr)
    counts = np.diff(left.indptr) * right_counts.astype(np.int64)
    pointers = np.concatenate([[0], np.cumsum(counts)])

    columns = np.repeat(np.arange(len(counts)), counts)
    places_in_column = np.arange(pointers[-1]) - pointers[columns]
    left_places, right_places = np.divmod(places_in_column, right_counts[columns])
    left_places += left.indptr[columns]
    right_places += right.indptr[columns]

    rows = left.indices[left_places] * np.int64(right.shape[0]) + right.indices[right_places]
    values = left.data[left_places] * right.data[right_places]
    return sp.csc_array((values, rows, pointers), shape=(left.shape[0] * right.shape[0], len(counts)))


def symmetric_factor(matrix: ExplicitMatrix) -> sp.csc_array | None:
    """Return the U of which a sparse matrix is the Khatri-Rao product with itself, or None if there is none."""
    order = math.isqrt(matrix.shape[0])
    by_columns = sp.csc_array(matrix, copy=True)
    by_columns.eliminate_zeros()
    by_columns.sort_indices()
    columns = np.repeat(np.arange(matrix.shape[1]), np.diff(by_columns.indptr))
    first_places = by_columns.indptr[columns]

    # The first row of u u' that is not zero is u[i] u, and its first entry is u[i]^2.
    pivots = by_columns.data[first_places]
    if not (pivots > 0).all():
        return None
    rows, members = np.divmod(by_columns.indices, order)
    is_in_first_row = rows == rows[first_places]
    values = (by_columns.data / np.sqrt(pivots))[is_in_first_row]
    factor = sp.csc_array((values, (members[is_in_first_row], columns[is_in_first_row])), (order, matrix.shape[1]))

    if khatri_rao_entries(factor, factor) != by_columns.nnz:
        return None
    product = khatri_rao(factor, factor)
    has_same_pattern = np.array_equal(product.indices, by_columns.indices)
    if has_same_pattern and np.allclose(product.data, by_columns.data, rtol=OUTER_PRODUCT_TOLERANCE, atol=0):
        return factor
    return None
