"""The operators from which most models are made: selections, data matrices, and products with a matrix variable."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.budget import BLAS_SPEEDUP
from hpmodel.backend.kernels import matrices
from hpmodel.backend.linear.arrays import INT32_LIMIT, Array, ExplicitMatrix, dense
from hpmodel.backend.linear.gram import chosen_positions, weighted_gram
from hpmodel.backend.linear.khatri_rao import symmetric_factor
from hpmodel.backend.linear.operators.base import NUMBERS_PER_SPARSE_ENTRY, ClassColumns, Operator
from hpmodel.backend.memory import require_memory
from hpmodel.lazy import cached_property

# Without its kernel, picking columns of a sparse matrix loses this many operations on each entry.
_PICKING_LOSS = 5

# Without its kernel, summing the columns of a sparse matrix loses this many operations on each entry.
_SUMMING_LOSS = 8

# A dense matrix with this many columns may well be multiplied by a sparse vector, as in a lasso.
_WIDE = 1000

# Gathering one column of it takes about as long as reading this many in order.
_COLUMNS_PER_GATHERED = 20

# A sample of an eighth of the rows may well miss most of a column that has fewer entries than this.
_RARE_COLUMN_ENTRIES = 240


class Gather(Operator):
    """x -> scale * x[index]: the identity, a selection, a diagonal matrix or a broadcast."""

    def __init__(self, index: Array, scale: Array, width: int) -> None:
        self.index = index
        self.scale = scale
        self.shape = (len(index), width)

    @staticmethod
    def identity(size: int) -> Gather:
        return Gather(np.arange(size), np.ones(size), size)

    def apply(self, x: Array) -> Array:
        return self.scale * x[self.index]

    def adjoint(self, y: Array) -> Array:
        return np.bincount(self.index, self.scale * y, self.shape[1])

    def columns(self, chosen: Array) -> ExplicitMatrix:
        positions = chosen_positions(chosen, self.shape[1])[self.index]
        has_entry = (positions >= 0) & (self.scale != 0)
        pointers = np.concatenate([[0], np.cumsum(has_entry)]).astype(np.int32)
        return sp.csr_array((self.scale[has_entry], positions[has_entry], pointers), shape=(self.shape[0], len(chosen)))

    @cached_property
    def column_norms(self) -> Array:
        return np.sqrt(np.bincount(self.index, self.scale**2, self.shape[1]))

    def on_rows(self, rows: Array) -> Gather:
        return Gather(self.index[rows], self.scale[rows], self.shape[1])

    def entries(self, chosen: Array | None = None) -> float:
        return self.shape[0]

    def class_columns(self, chosen: Array, class_count: int) -> ClassColumns | None:
        """Recognise an intercept for each class, which is broadcast to all samples."""
        index_by_sample = self.index.reshape(-1, class_count)
        if class_count != self.shape[1] or (index_by_sample != np.arange(class_count)).any():
            return None
        return ClassColumns(self.scale.reshape(index_by_sample.shape)[:, chosen], chosen)


class _ColumnSizes(NamedTuple):
    squared_norms: Array
    entry_counts: Array


class Matrix(Operator):
    """x -> values @ x for a dense or CSR matrix, which is held without a copy."""

    def __init__(self, values: ExplicitMatrix) -> None:
        self.is_sparse = sp.issparse(values)
        self.values = values.tocsr() if self.is_sparse else values
        self.shape = values.shape

    @cached_property
    def _transposed(self) -> ExplicitMatrix:
        return self.values.T

    def apply(self, x: Array) -> Array:
        if not self.is_sparse and self.shape[1] >= _WIDE:
            support = np.flatnonzero(x != 0)
            if len(support) * _COLUMNS_PER_GATHERED < len(x):
                return self.values[:, support] @ x[support]
        return self.values @ x

    def adjoint(self, y: Array) -> Array:
        return self._transposed @ y

    def explicit(self) -> ExplicitMatrix:
        return self.values

    def columns(self, chosen: Array) -> ExplicitMatrix:
        if not self.is_sparse:
            return self.values.take(chosen, axis=1)
        if not matrices.sparse_columns.pays(_PICKING_LOSS * self.values.nnz):
            return self.values[:, chosen].tocsc()
        starts = np.concatenate([[0], np.cumsum(self.entry_counts[chosen])])
        entry_count = starts[-1]
        rows = np.empty(entry_count, np.int32)
        values = np.empty(entry_count)
        matrices.sparse_columns(
            *matrices.compressed_arrays(self.values), chosen_positions(chosen, self.shape[1]), starts, rows, values
        )
        pointers = starts.astype(np.int32) if entry_count < INT32_LIMIT else starts
        return sp.csc_array((values, rows, pointers), shape=(self.shape[0], len(chosen)))

    @cached_property
    def column_norms(self) -> Array:
        if self.is_sparse:
            return np.sqrt(self._sparse_column_sizes.squared_norms)
        return np.sqrt(np.einsum("ij,ij->j", self.values, self.values))

    def gram(self, chosen: Array, weights: Array, rough: bool = False) -> Array:
        return weighted_gram(self.values, chosen, weights, rough)

    def on_rows(self, rows: Array) -> Matrix:
        return Matrix(self.values[rows])

    @property
    def entry_counts(self) -> Array:
        """The number of entries in each column of a sparse matrix."""
        return self._sparse_column_sizes.entry_counts

    def diagonal_of_rare_columns(self, chosen: Array, weights: Array) -> Array:
        diagonal = np.zeros(self.shape[1])
        if self.is_sparse and self.entry_counts[chosen].min(initial=self.shape[0]) < _RARE_COLUMN_ENTRIES:
            rare, squares = self._rare_columns
            diagonal[rare] = squares @ weights
        return diagonal[chosen]

    @cached_property
    def _rare_columns(self) -> tuple[Array, ExplicitMatrix]:
        """The rare columns, and the squares of their entries as the rows of a matrix."""
        rare = np.flatnonzero(self.entry_counts < _RARE_COLUMN_ENTRIES)
        squares = self.columns(rare).T
        squares.data **= 2
        return rare, squares

    def entries(self, chosen: Array | None = None) -> float:
        if not self.is_sparse:
            return super().entries(chosen)
        if chosen is None:
            return self.values.nnz
        return float(self.entry_counts[chosen].sum())

    def outer_factors(self, chosen: Array) -> list[ExplicitMatrix]:
        factor = self._symmetric_factor
        return [] if factor is None else [factor[:, chosen]]

    @cached_property
    def _symmetric_factor(self) -> ExplicitMatrix | None:
        return symmetric_factor(self.values) if self.is_sparse else None

    @cached_property
    def _sparse_column_sizes(self) -> _ColumnSizes:
        width = self.shape[1]
        if not matrices.sparse_column_sizes.pays(_SUMMING_LOSS * self.values.nnz):
            columns = self.values.indices
            # Without any entries, bincount returns integers.
            squared_norms = np.bincount(columns, self.values.data**2, width).astype(float)
            return _ColumnSizes(squared_norms, np.bincount(columns, minlength=width))
        sizes = _ColumnSizes(np.zeros(width), np.zeros(width, np.int64))
        _, columns, values = matrices.compressed_arrays(self.values)
        matrices.sparse_column_sizes(columns, values, sizes.squared_norms, sizes.entry_counts)
        return sizes


class Kronecker(Operator):
    """The product of a matrix variable X with a fixed `factor` F, which is the Kronecker product of F and an identity.

    If `on_left` holds, it is X -> F X for an X with `copies` columns. Otherwise it is X -> X F' for an X with `copies`
    rows.
    """

    def __init__(self, factor: ExplicitMatrix, copies: int, on_left: bool) -> None:
        self.factor = factor
        self.copies = copies
        self.on_left = on_left
        self.shape = (factor.shape[0] * copies, factor.shape[1] * copies)

    def _product(self, factor: ExplicitMatrix, x: Array) -> Array:
        if self.on_left:
            return (factor @ x.reshape(-1, self.copies)).ravel()
        rows = x.reshape(self.copies, -1)
        # SciPy would transpose a sparse factor twice to multiply by it from the right, which is slow.
        return (factor @ rows.T).T.ravel() if sp.issparse(factor) else (rows @ factor.T).ravel()

    @cached_property
    def _transposed_factor(self) -> ExplicitMatrix:
        return self.factor.T

    def apply(self, x: Array) -> Array:
        return self._product(self.factor, x)

    def adjoint(self, y: Array) -> Array:
        return self._product(self._transposed_factor, y)

    def on_factor_columns_of(self, chosen: Array) -> tuple[Kronecker, Array]:
        """Return the operator with only those columns of F that the chosen columns use, and their numbers in it."""
        factor_columns, column_copies = self._factor_columns_and_copies(chosen)
        used, places = np.unique(factor_columns, return_inverse=True)
        factor = self.factor[:, used] if sp.issparse(self.factor) else self.factor.take(used, axis=1)
        numbers = places * self.copies + column_copies if self.on_left else column_copies * len(used) + places
        return Kronecker(factor, self.copies, self.on_left), numbers

    def _factor_columns_and_copies(self, chosen: Array) -> tuple[Array, Array]:
        if self.on_left:
            return np.divmod(chosen, self.copies)
        column_copies, factor_columns = np.divmod(chosen, self.factor.shape[1])
        return factor_columns, column_copies

    def apply_to_columns(self, matrix: Array) -> Array:
        """Return the product with a small dense matrix."""
        factor = dense(self.factor)
        count = matrix.shape[1]
        if self.on_left:
            return (factor @ matrix.reshape(factor.shape[1], self.copies * count)).reshape(self.shape[0], count)
        return (factor @ matrix.reshape(self.copies, factor.shape[1], count)).reshape(self.shape[0], count)

    def premultiplied(self, rows: ExplicitMatrix) -> Array:
        """Return the dense matrix rows @ self, for sparse rows and a dense factor, without writing out self."""
        entries = sp.coo_array(rows)
        height = rows.shape[0]
        if self.on_left:
            factor_rows, entry_copies = np.divmod(entries.col, self.copies)
        else:
            entry_copies, factor_rows = np.divmod(entries.col, self.factor.shape[0])
        # Each row is split into one for each copy, and those multiply the factor itself.
        places = entries.row * np.int64(self.copies) + entry_copies, factor_rows
        by_copy = sp.csr_array((entries.data, places), shape=(height * self.copies, self.factor.shape[0]))
        product = (by_copy @ self.factor).reshape(height, self.copies, -1)
        return (product.transpose(0, 2, 1) if self.on_left else product).reshape(height, -1)

    def columns(self, chosen: Array) -> ExplicitMatrix:
        # Each column is one of the factor's, with its entries moved to the rows of one copy.
        factor_height = self.factor.shape[0]
        factor_columns, column_copies = self._factor_columns_and_copies(chosen)
        require_memory(NUMBERS_PER_SPARSE_ENTRY * self.entries(chosen), "the entries of a product of matrices")
        block = sp.csc_array(self.factor[:, factor_columns])
        entry_copies = np.repeat(column_copies, np.diff(block.indptr))
        if self.on_left:
            rows = block.indices * np.int64(self.copies) + entry_copies
        else:
            rows = entry_copies * factor_height + block.indices
        return sp.csc_array((block.data, rows, block.indptr), shape=(self.shape[0], len(chosen)))

    @cached_property
    def column_norms(self) -> Array:
        factor_norms = Matrix(self.factor).column_norms
        return np.repeat(factor_norms, self.copies) if self.on_left else np.tile(factor_norms, self.copies)

    def entries(self, chosen: Array | None = None) -> float:
        copies = self.copies if chosen is None else len(chosen) / self.factor.shape[1]
        return Matrix(self.factor).entries() * copies

    @property
    def work(self) -> float:
        if sp.issparse(self.factor):
            return self.entries()
        # A dense factor is read once, and the arithmetic runs at the speed of a matrix product.
        return self.factor.size * (1 + self.copies / BLAS_SPEEDUP)

    def class_columns(self, chosen: Array, class_count: int) -> ClassColumns | None:
        if not self.on_left or class_count != self.copies:
            return None
        features, classes = np.divmod(chosen, class_count)
        if sp.issparse(self.factor):
            return ClassColumns(self.factor[:, features].tocsr(), classes)
        return ClassColumns(self.factor.take(features, axis=1), classes)
