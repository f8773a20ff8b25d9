"""A fixed matrix whose weighted Gram matrix is needed many times."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.budget import BLAS_SPEEDUP
from hpmodel.backend.linear.arrays import Array, ExplicitMatrix, compact, dense, scale_rows

_SMALL = 1e6  # multiplications of a dense product that costs less than setting up a sparse one
_SPARSE_PRICE = 4  # operations for each multiplication of a sparse product


class RowGram:
    """Long rows go to BLAS and short ones to a sparse product, so that a few dense rows fill nothing in."""

    def __init__(self, matrix: ExplicitMatrix) -> None:
        self.height, size = matrix.shape
        sparse_work, dense_work = _SPARSE_PRICE * np.diff(matrix.indptr) ** 2.0, size + size**2 / (2 * BLAS_SPEEDUP)
        is_long = (sparse_work > dense_work) | (self.height * size**2 < _SMALL)
        self.work = float(np.where(is_long, dense_work, sparse_work).sum())
        self.matrix, self.long = matrix, np.flatnonzero(is_long)
        self.dense = dense(matrix if is_long.all() else matrix[self.long])
        self.short = np.flatnonzero(~is_long & (sparse_work > 0))
        self.sparse = matrix[self.short] if len(self.short) else None
        self.transposed = None if self.sparse is None else self.sparse.T.tocsr()

    def apply(self, x: Array) -> Array:
        image = np.zeros(self.height)
        image[self.long] = self.dense @ x
        if self.sparse is not None:
            image[self.short] = self.sparse @ x
        return image

    def adjoint(self, y: Array) -> Array:
        return y[self.long] @ self.dense + (0.0 if self.transposed is None else self.transposed @ y[self.short])

    def add_to(self, total: Array, weights: Array) -> None:
        if len(own := weights[self.long]) and own.min() >= 0:
            scaled = self.dense * np.sqrt(own)[:, None]
            total += scaled.T @ scaled
        elif len(own):
            total += (self.dense.T * own) @ self.dense
        if self.sparse is not None:
            _add_sparse(total, self.transposed @ scale_rows(self.sparse, weights[self.short]))

    def add_sums_to(self, total: Array, factors: Array) -> None:
        """Add the Gram matrix of the sums of runs of rows. `factors` has a line of multiples for each run."""
        count, width = factors.shape
        if len(self.long) == self.height:
            sums = np.einsum("kw,kwn->kn", factors, self.dense.reshape(count, width, len(total)))
        else:
            adder = sp.csr_array((factors.ravel(), np.arange(self.height), width * np.arange(count + 1)))
            sums = compact(adder @ self.matrix)
        if sp.issparse(sums):
            _add_sparse(total, sums.T @ sums)
        else:
            total += sums.T @ sums


def _add_sparse(total: Array, part: ExplicitMatrix) -> None:
    entries = part.tocoo()
    total[entries.row, entries.col] += entries.data
