"""The sparse factorisation of normal equations diag(d) + Q + B' diag(w) B, one Newton step after another.

A long row of B would fill the matrix with a dense block. So each long row gets an unknown of its own, in the
quasi-definite matrix

    [ diag(d) + Q + S' diag(w_S) S    L'             ]
    [ L                               -diag(1 / w_L) ]

where S holds the short rows and L the long ones. The pattern changes little from step to step, as rows become active or
inactive, so the ordering and the symbolic factorisation can mostly be kept.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.budget import Budget
from hpmodel.backend.linear.arrays import Array, ExplicitMatrix, LinearMap, row_numbers, scale_rows
from hpmodel.backend.linear.ldl import SparseLDL
from hpmodel.backend.linear.ordering import Ordering, minimum_degree_ordering
from hpmodel.backend.linear.quasidefinite import QuasidefiniteMatrix, factorisation_work

# A row with more entries than this would fill the normal equations, and gets an unknown of its own.
_LONGEST_SHORT_ROW = 24

# QDLDL does not pivot, so the diagonal grows by this fraction of what Q and the short rows add to it.
_PIVOT_SHIFT = 1e-14

# It also grows by this fraction of what the long rows would add to it.
_LONG_ROW_SHIFT = 1e-12

# The kept pattern is dropped once it has this many times the entries that are needed.
_MOST_PATTERN_EXCESS = 2

# Up to this order even a full factor takes QDLDL only a moment.
_LARGEST_UNORDERED = 1000

# From this many multiplications for each entry of the factor, the supernodal method is clearly the quicker.
_SUPERNODAL_INTENSITY = 40


class _SupernodalLDL:
    """A `QuasidefiniteMatrix` behind the methods of `SparseLDL`, for a factor that fills in."""

    def __init__(self, upper: ExplicitMatrix, size: int, ordering: Ordering) -> None:
        order = upper.shape[0]
        rows, columns = upper.indices, row_numbers(upper.T)
        self.is_diagonal = rows == columns
        signs = np.where(np.arange(order) < size, 1.0, -1.0)
        self.matrix = QuasidefiniteMatrix(rows[~self.is_diagonal], columns[~self.is_diagonal], signs, ordering)

    def refactorise(self, upper: ExplicitMatrix) -> None:
        diagonal = upper.data[self.is_diagonal]
        self.matrix.factorise(upper.data[~self.is_diagonal], diagonal, np.ones(len(diagonal)))

    def solve(self, right_side: Array) -> Array:
        return self.matrix.substitute(right_side)


def _ordering_if_costly(upper: ExplicitMatrix) -> Ordering | None:
    """Return an ordering of the matrix if its factor fills in enough to gain from BLAS."""
    order = upper.shape[0]
    if order <= _LARGEST_UNORDERED:
        return None
    above_diagonal = sp.coo_array(sp.triu(upper, 1))
    ordering = minimum_degree_ordering(order, above_diagonal.row, above_diagonal.col)
    return ordering if ordering.products > _SUPERNODAL_INTENSITY * ordering.entries else None


class SparseNormalEquations:
    """Factorises one such matrix after another.

    Attributes
    ----------
    factor
        The last factorisation, if there has been one.
    """

    def __init__(self) -> None:
        self.factor: SparseLDL | _SupernodalLDL | None = None
        # The kept pattern is a triangle, with the sorted keys row * order + column of its entries.
        self._triangle: ExplicitMatrix = sp.csc_matrix((0, 0))
        self._keys = np.zeros(0, np.int64)
        self._work = 0.0

    def inverse(
        self, diagonal: Array, blocks: ExplicitMatrix, rows: ExplicitMatrix, weights: Array, budget: Budget
    ) -> LinearMap:
        """Return an approximate inverse for Q = `blocks` and the CSR matrix B = `rows`, valid until the next call.

        If the factorisation fails, the result is a diagonal preconditioner.
        """
        is_long = np.diff(rows.indptr) > _LONGEST_SHORT_ROW
        long_count = np.count_nonzero(is_long)
        short_rows = rows[~is_long] if long_count else rows
        matrix = short_rows.T.tocsr() @ scale_rows(short_rows, weights[~is_long])
        if blocks.nnz:
            matrix = matrix + blocks
        diagonal = diagonal + _PIVOT_SHIFT * np.abs(matrix.diagonal())

        if long_count:
            long_rows = rows[is_long]
            long_weights = weights[is_long]
            shift = _LONG_ROW_SHIFT * ((long_rows**2).T @ np.abs(long_weights))
            diagonal = np.concatenate([diagonal + shift, -1 / long_weights])
            empty_corner = sp.csr_array((long_count, long_count))
            matrix = sp.block_array([[matrix, None], [long_rows, empty_corner]], format="csr")

        try:
            factor = self._factorise(matrix, diagonal, rows.shape[1], bool((weights > 0).all()), budget)
        except np.linalg.LinAlgError:
            self._triangle = sp.csc_matrix((0, 0))
            return lambda v: v / (diagonal[: len(v)] + (rows**2).T @ np.abs(weights))
        padding = np.zeros(long_count)
        return lambda v: factor.solve(np.concatenate([v, padding]))[: len(v)]

    def _factorise(
        self, matrix: ExplicitMatrix, diagonal: Array, size: int, is_quasidefinite: bool, budget: Budget
    ) -> SparseLDL | _SupernodalLDL:
        """Factorise matrix + diag(diagonal), from the lower triangle of the CSR matrix. It has `size` variables."""
        order = len(diagonal)
        entry_rows = row_numbers(matrix)
        is_lower = matrix.indices <= entry_rows
        diagonal_keys = np.arange(order) * (order + 1)
        keys = np.concatenate([entry_rows[is_lower] * order + matrix.indices[is_lower], diagonal_keys])

        positions, is_new_pattern = self._positions_in_pattern(keys, order)
        values = np.concatenate([matrix.data[is_lower], diagonal])
        self._triangle.data = np.bincount(positions, values, len(self._keys))
        needs_other_signs = isinstance(self.factor, _SupernodalLDL) and not is_quasidefinite
        if is_new_pattern or self.factor is None or needs_other_signs:
            ordering = _ordering_if_costly(self._triangle)
            if ordering is not None and is_quasidefinite:
                self.factor = _SupernodalLDL(self._triangle, size, ordering)
                self._work = factorisation_work(ordering.entries, ordering.products)
            else:
                self.factor = None
                self._work = 0.0 if ordering is None else ordering.products
        budget.spend(self._work)
        if self.factor is None:
            self.factor = SparseLDL(self._triangle)
        else:
            self.factor.refactorise(self._triangle)
        return self.factor

    def _positions_in_pattern(self, keys: Array, order: int) -> tuple[Array, bool]:
        """Return where the keys lie in the kept pattern, and whether that had to be made anew to hold them."""
        wanted_keys = keys
        if self._triangle.shape[0] == order and len(self._keys) < _MOST_PATTERN_EXCESS * len(keys):
            positions = np.searchsorted(self._keys, keys)
            if np.array_equal(self._keys[positions], keys):
                return positions, False
            # The old entries stay in the pattern, since rows that have become inactive may well come back.
            wanted_keys = np.concatenate([keys, self._keys])

        # np.unique hashes, which is far slower than this sort.
        sorted_keys = np.sort(wanted_keys)
        self._keys = sorted_keys[np.diff(sorted_keys, prepend=-1) > 0]
        # The lower triangle by rows is the upper one by columns, which is what QDLDL reads.
        pointers = np.searchsorted(self._keys, np.arange(order + 1) * order)
        self._triangle = sp.csc_matrix((np.ones(len(self._keys)), self._keys % order, pointers), shape=(order, order))
        return np.searchsorted(self._keys, keys), True
