"""Some rows of a large data matrix, as in `(X @ w)[rows]`, held without a copy of the data."""

from __future__ import annotations

import numpy as np

from hpmodel.backend.linear.arrays import Array, ExplicitMatrix, as_slice
from hpmodel.backend.linear.operators.compound import Product
from hpmodel.backend.linear.operators.elementary import Gather, Matrix
from hpmodel.lazy import cached_property

# Products with fewer than this fraction of the rows would mostly be wasted on the others, so those rows are copied.
_LARGEST_COPIED_FRACTION = 0.25


class SelectedRows(Product):
    """x -> matrix(x)[rows]. The rows may repeat."""

    inner: Matrix

    def __init__(self, matrix: Matrix, rows: Array) -> None:
        ones = np.broadcast_to(1.0, len(rows))
        super().__init__(Gather(rows, ones, matrix.shape[0]), matrix)
        self.rows = rows

    @cached_property
    def _own_matrix(self) -> Matrix | None:
        """The rows as a matrix of their own, if that is a view or a small part of the data.

        It is made only for a product, so selections that are merged before the solve never have one.
        """
        rows = as_slice(self.rows)
        is_view = isinstance(rows, slice) and not self.inner.is_sparse
        if is_view or len(self.rows) < _LARGEST_COPIED_FRACTION * self.inner.shape[0]:
            return Matrix(self.inner.values[rows])
        return None

    def apply(self, x: Array) -> Array:
        if self._own_matrix is None:
            return self.inner.apply(x)[self.rows]
        return self._own_matrix.apply(x)

    def adjoint(self, y: Array) -> Array:
        if self._own_matrix is None:
            return self.inner.adjoint(self._summed_by_row(y))
        return self._own_matrix.adjoint(y)

    def _summed_by_row(self, y: Array) -> Array:
        return np.bincount(self.rows, y, self.inner.shape[0])

    def explicit(self) -> ExplicitMatrix:
        return self.inner.values[as_slice(self.rows)]

    def columns(self, chosen: Array) -> ExplicitMatrix:
        if self._own_matrix is None:
            return self.inner.columns(chosen)[self.rows]
        return self._own_matrix.columns(chosen)

    def gram(self, chosen: Array, weights: Array, rough: bool = False) -> Array:
        if self._own_matrix is None:
            return self.inner.gram(chosen, self._summed_by_row(weights), rough)
        return self._own_matrix.gram(chosen, weights, rough)

    @cached_property
    def column_norms(self) -> Array:
        if self._own_matrix is not None:
            return self._own_matrix.column_norms
        counts = self._summed_by_row(np.ones(len(self.rows)))
        values = self.inner.values
        if self.inner.is_sparse:
            return np.sqrt(counts @ values.power(2))
        return np.sqrt(np.einsum("i,ij,ij->j", counts, values, values))

    def on_rows(self, rows: Array) -> Matrix:
        return self.inner.on_rows(self.rows[rows])

    def row_norms(self) -> Array:
        return self.inner.row_norms()[self.rows]

    def entries(self, chosen: Array | None = None) -> float:
        return self.inner.entries(chosen) * len(self.rows) / self.inner.shape[0]

    @property
    def work(self) -> float:
        return self.entries()
