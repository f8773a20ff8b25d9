"""Newton systems in diag(d) + B' diag(w) B, where some order of the variables makes B a narrow band.

Smoothers and filters are of this kind, and their weights can differ by 1e15. Forming the matrix would then round the
light rows away. A QR factorisation of the rows gives the same triangle, and needs only half as many digits.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dpbtrs
from scipy.sparse.csgraph import reverse_cuthill_mckee

from hpmodel.backend.kernels.banded import rotate_rows_into_band
from hpmodel.backend.kernels.matrices import compressed_arrays
from hpmodel.backend.linear.arrays import LEAST_DIAGONAL, Array, ExplicitMatrix, LinearMap

# Rotations take the square of the bandwidth for each row, so beyond this a general sparse factorisation is quicker.
_WIDEST_BAND = 32

# The diagonal grows by this fraction, which is the square of the rounding in a rotation. A singular matrix needs that.
_PIVOT_SHIFT = 1e-26


class BandedRows:
    """A CSR matrix B, with its variables in an order that makes it a band.

    Attributes
    ----------
    order
        The variable at each place of the band.
    """

    def __init__(self, rows: ExplicitMatrix, order: Array) -> None:
        self.order = order
        places = np.empty(len(order), np.int32)
        places[order] = np.arange(len(order))
        self.rows = sp.csr_array((rows.data, places[rows.indices], rows.indptr), shape=rows.shape)
        self.filled_rows = np.flatnonzero(np.diff(rows.indptr))
        starts = rows.indptr[self.filled_rows]
        self.first_columns = np.zeros(rows.shape[0], np.int64)
        self.first_columns[self.filled_rows] = np.minimum.reduceat(self.rows.indices, starts)
        spans = np.maximum.reduceat(self.rows.indices, starts) - self.first_columns[self.filled_rows]
        self.bandwidth = 1 + int(spans.max())

    @staticmethod
    def of(rows: ExplicitMatrix, likely_order: Array) -> BandedRows | None:
        """Return the CSR matrix as a band, or None if neither the likely order nor a search gives a narrow one."""
        if not rows.nnz or np.diff(rows.indptr).max() > _WIDEST_BAND:
            return None
        banded = BandedRows(rows, likely_order)
        if banded.bandwidth <= _WIDEST_BAND:
            return banded
        # Each variable of a band shares rows with few others, which bounds the work of finding its neighbours.
        if np.bincount(rows.indices).max() > _WIDEST_BAND**2:
            return None
        pattern = sp.csr_array((np.ones(rows.nnz, bool), rows.indices, rows.indptr), shape=rows.shape)
        banded = BandedRows(rows, reverse_cuthill_mckee(sp.csr_array(pattern.T @ pattern), symmetric_mode=True))
        return banded if banded.bandwidth <= _WIDEST_BAND else None

    @property
    def work(self) -> float:
        """The operations of one factorisation."""
        return float(self.rows.shape[0]) * self.bandwidth**2

    def inverse(self, diagonal: Array, weights: Array) -> LinearMap:
        """Return the inverse of diag(diagonal) + B' diag(weights) B, for weights that are not negative."""
        rows = self.rows
        squared_norms = weights @ sp.csr_array((rows.data**2, rows.indices, rows.indptr), shape=rows.shape)
        triangle = np.zeros((len(diagonal), self.bandwidth))
        triangle[:, 0] = np.sqrt(diagonal[self.order] + _PIVOT_SHIFT * squared_norms + LEAST_DIAGONAL)
        row_order = self.filled_rows[np.argsort(self.first_columns[self.filled_rows], kind="stable")]
        rotate_rows_into_band(*compressed_arrays(rows), row_order, self.first_columns, np.sqrt(weights), triangle)

        def solve(right_side: Array) -> Array:
            # The transpose of R is in LAPACK's storage for the lower factor of a band.
            in_band_order, _ = dpbtrs(triangle.T, right_side[self.order], lower=1)
            solution = np.empty(len(right_side))
            solution[self.order] = in_band_order
            return solution

        return solve
