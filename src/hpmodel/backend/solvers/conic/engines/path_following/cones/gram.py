"""Weighted Gram matrices of one fixed matrix, from which linear and second-order cones make their Schur blocks."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.budget import BLAS_SPEEDUP
from hpmodel.backend.linear.arrays import Array, ExplicitMatrix, compact, dense, scale_rows

# A dense product of fewer multiplications than this costs less than setting up a sparse one.
_SMALL_DENSE_PRODUCT = 1e6

# Each multiplication of a sparse product costs about this many operations.
_SPARSE_MULTIPLICATION_WORK = 4


class RowGram:
    """A CSR matrix B, stored so that B' diag(w) B is cheap for many different w.

    Long rows go to BLAS and short ones to a sparse product, so that a few dense rows fill nothing in.

    Attributes
    ----------
    work
        The estimated operations of one Gram matrix.
    long_rows
        The numbers of the rows in `long_part`, which is dense.
    short_rows
        The numbers of the rows in `short_part`, which is sparse, or None. Empty rows are left out.
    """

    def __init__(self, matrix: ExplicitMatrix) -> None:
        self.matrix = matrix
        self.height, size = matrix.shape
        sparse_row_work, dense_row_work = _work_of_rows(matrix)
        is_small = self.height * size**2 < _SMALL_DENSE_PRODUCT
        is_long = (sparse_row_work > dense_row_work) | is_small
        self.work = float(np.where(is_long, dense_row_work, sparse_row_work).sum())

        self.long_rows = np.flatnonzero(is_long)
        self.long_part = dense(matrix if is_long.all() else matrix[self.long_rows])
        self.short_rows = np.flatnonzero(~is_long & (sparse_row_work > 0))
        self.short_part = matrix[self.short_rows] if len(self.short_rows) else None
        self.short_transposed = None if self.short_part is None else self.short_part.T.tocsr()

    def apply(self, x: Array) -> Array:
        """Return Bx."""
        image = np.zeros(self.height)
        image[self.long_rows] = self.long_part @ x
        if self.short_part is not None:
            image[self.short_rows] = self.short_part @ x
        return image

    def adjoint(self, y: Array) -> Array:
        """Return B'y."""
        from_short_rows = 0.0 if self.short_transposed is None else self.short_transposed @ y[self.short_rows]
        return y[self.long_rows] @ self.long_part + from_short_rows

    def add_to(self, total: Array, weights: Array) -> None:
        """Add B' diag(weights) B to `total`, in place."""
        if len(self.long_rows):
            long_weights = weights[self.long_rows]
            if long_weights.min() >= 0:
                # BLAS does half the work for the product of a matrix with its own transpose.
                scaled = self.long_part * np.sqrt(long_weights)[:, None]
                total += scaled.T @ scaled
            else:
                total += (self.long_part.T * long_weights) @ self.long_part
        if self.short_part is not None:
            _add_sparse(total, self.short_transposed @ scale_rows(self.short_part, weights[self.short_rows]))

    def add_combinations_to(self, total: Array, coefficients: Array) -> None:
        """Add C'C to `total`, in place. Row k of C combines the k-th run of rows of B with `coefficients[k]`."""
        count, width = coefficients.shape
        if len(self.long_rows) == self.height:
            combinations = np.einsum("kw,kwn->kn", coefficients, self.long_part.reshape(count, width, len(total)))
        else:
            combiner = sp.csr_array((coefficients.ravel(), np.arange(self.height), width * np.arange(count + 1)))
            combinations = compact(combiner @ self.matrix)
        if sp.issparse(combinations):
            _add_sparse(total, combinations.T @ combinations)
        else:
            total += combinations.T @ combinations


def gram_work(matrix: ExplicitMatrix) -> float:
    """Return about the `work` of a `RowGram`, without making one."""
    return float(np.minimum(*_work_of_rows(matrix)).sum())


def _work_of_rows(matrix: ExplicitMatrix) -> tuple[Array, float]:
    """Return the operations for each row in a sparse product, and for any row in a dense one."""
    size = matrix.shape[1]
    return _SPARSE_MULTIPLICATION_WORK * np.diff(matrix.indptr) ** 2.0, size + size**2 / (2 * BLAS_SPEEDUP)


def _add_sparse(total: Array, addend: ExplicitMatrix) -> None:
    entries = addend.tocoo()
    total[entries.row, entries.col] += entries.data
