"""Operators that are made of others: the product of two, and several side by side."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.linear.arrays import Array, ExplicitMatrix, as_slice, compact, dense, scale_rows
from hpmodel.backend.linear.gram import chosen_positions, weighted_gram
from hpmodel.backend.linear.operators.base import ClassColumns, Operator
from hpmodel.backend.linear.operators.elementary import Gather, Kronecker, Matrix
from hpmodel.backend.memory import require_memory
from hpmodel.lazy import cached_property

if TYPE_CHECKING:
    from hpmodel.backend.linear.operators.outer_products import PlacedOuterProducts

# If more than this fraction of a matrix's columns are dense, dense storage is the cheaper for all of it.
_DENSE_FRACTION = 0.25

# Up to this many columns are added to a Gram matrix by one adjoint product each, which is cheaper than a copy.
_LARGEST_BORDER = 3


class Product(Operator):
    """x -> outer(inner(x)), left unmultiplied."""

    def __init__(self, outer: Operator, inner: Operator) -> None:
        self.outer = outer
        self.inner = inner
        self.shape = (outer.shape[0], inner.shape[1])
        self.is_matrix_free = outer.is_matrix_free or inner.is_matrix_free

    def apply(self, x: Array) -> Array:
        return self.outer.apply(self.inner.apply(x))

    def adjoint(self, y: Array) -> Array:
        return self.inner.adjoint(self.outer.adjoint(y))

    def columns(self, chosen: Array) -> ExplicitMatrix:
        if self.shape[0] * self.inner.work < self.inner.entries(chosen):
            return self._columns_by_adjoints(chosen)
        whole = self._sums_of_kronecker_rows(self.inner.entries(chosen))
        if whole is not None:
            return whole[:, chosen]
        inner_columns = self.inner.columns(chosen)
        if sp.issparse(inner_columns):
            inner_columns = inner_columns.tocsr()
        if isinstance(self.outer, Gather):
            return scale_rows(inner_columns[self.outer.index], self.outer.scale)
        if not sp.issparse(inner_columns):
            require_memory(self.shape[0] * len(chosen), "a product of two matrices")
            return self.outer.explicit() @ inner_columns
        filled_rows = np.flatnonzero(np.diff(inner_columns.indptr))
        return self.outer.columns(filled_rows) @ inner_columns[filled_rows]

    def _sums_of_kronecker_rows(self, most_entries: float) -> Array | None:
        """Return the matrix of a map such as sum(multiply(A @ X, B), axis=1), unless it has over so many entries."""
        scaling, product = None, self.inner
        if isinstance(product, Product) and isinstance(product.outer, Gather):
            scaling, product = product.outer, product.inner
        if not isinstance(product, Kronecker) or sp.issparse(product.factor) or self.outer.is_matrix_free:
            return None
        if self.shape[0] * self.shape[1] > most_entries or self.outer.entries() > self.outer.shape[1]:
            return None
        rows = sp.csr_array(self.outer.explicit())
        require_memory(self.shape[0] * self.shape[1], "a product of two matrices")
        whole = product.premultiplied(rows if scaling is None else rows @ sp.csr_array(scaling.explicit()))
        return whole if np.count_nonzero(whole) > _DENSE_FRACTION * whole.size else None

    def _columns_by_adjoints(self, chosen: Array) -> ExplicitMatrix:
        """Find each row by one product, which spares a few rows of a running sum the whole triangle."""
        height = self.shape[0]
        require_memory(height * len(chosen), "a product of two matrices")
        rows = np.empty((height, len(chosen)))
        for row in range(height):
            rows[row] = self.adjoint(1.0 * (np.arange(height) == row))[chosen]
        return compact(sp.csr_array(rows))

    @cached_property
    def column_norms(self) -> Array:
        return self.probed_column_norms()

    def on_rows(self, rows: Array) -> Operator | None:
        outer = self.outer
        if not isinstance(outer, Gather):
            some_rows = outer.on_rows(rows)
            return None if some_rows is None else Product(some_rows, self.inner)
        some_rows = self.inner.on_rows(outer.index[rows])
        scaling = Gather(np.arange(len(rows)), outer.scale[rows], len(rows))
        return None if some_rows is None else Product(scaling, some_rows)

    def entries(self, chosen: Array | None = None) -> float:
        fraction = 1.0 if chosen is None else len(chosen) / self.shape[1]
        return fraction * (self.outer.entries() + self.inner.entries())

    @property
    def work(self) -> float:
        return self.outer.work + self.inner.work

    def outer_factors(self, chosen: Array) -> list[ExplicitMatrix]:
        """Recognise a positive multiple of outer products."""
        outer = self.outer
        if not isinstance(outer, Gather) or not np.array_equal(outer.index, np.arange(self.inner.shape[0])):
            return []
        multiple = outer.scale[0]
        if multiple <= 0 or (outer.scale != multiple).any():
            return []
        return [np.sqrt(multiple) * factor for factor in self.inner.outer_factors(chosen)]

    def split_outer_products(self) -> tuple[list[PlacedOuterProducts], ExplicitMatrix]:
        if not isinstance(self.outer, Gather):
            return [], self.explicit()
        sums, rest = self.inner.split_outer_products()
        selection = self.outer.explicit()
        return [outer_sum.premultiplied(selection) for outer_sum in sums], selection @ rest

    def class_columns(self, chosen: Array, class_count: int) -> ClassColumns | None:
        """Recognise (W @ X.T).T, which is X @ W.T for a variable W with one row for each class."""
        outer, inner = self.outer, self.inner
        if not isinstance(outer, Gather) or not isinstance(inner, Kronecker):
            return None
        if inner.on_left or inner.copies != class_count:
            return None
        transposition = np.arange(inner.shape[0]).reshape(class_count, -1).T.ravel()
        if not np.array_equal(outer.index, transposition) or not (outer.scale == 1).all():
            return None
        classes, features = np.divmod(chosen, inner.factor.shape[1])
        on_transposed_variable = Kronecker(inner.factor, class_count, on_left=True)
        return on_transposed_variable.class_columns(features * class_count + classes, class_count)


class _ChosenPart(NamedTuple):
    """The chosen columns that one of the operators has: their numbers in it, and their positions in `chosen`."""

    operator: Operator
    columns: Array
    positions: Array


class ColumnBlocks(Operator):
    """x -> the sum of A(x[index]) over the `parts` (A, index): operators side by side.

    No index has repeats, but different parts may share variables.
    """

    def __init__(self, parts: list[tuple[Operator, Array]], width: int) -> None:
        self.parts = parts
        first_operator, _ = parts[0]
        self.shape = (first_operator.shape[0], width)
        self.is_matrix_free = any(operator.is_matrix_free for operator, _ in parts)
        self._sparse_matrix: ExplicitMatrix = None

    def apply(self, x: Array) -> Array:
        return sum((operator.apply(x[index]) for operator, index in self.parts), np.zeros(self.shape[0]))

    def adjoint(self, y: Array) -> Array:
        total = np.zeros(self.shape[1])
        for operator, index in self.parts:
            total[index] += operator.adjoint(y)
        return total

    @cached_property
    def _is_in_use(self) -> Array:
        is_in_use = np.zeros(self.shape[1], bool)
        for _, index in self.parts:
            is_in_use[index] = True
        return is_in_use

    def places_in_use(self, chosen: Array) -> Array:
        return np.flatnonzero(self._is_in_use[chosen])

    def chosen_parts(self, chosen: Array) -> list[_ChosenPart]:
        """Share out the chosen columns among the parts, and leave out the parts that get none."""
        all_positions = chosen_positions(chosen, self.shape[1])
        shares = []
        for operator, index in self.parts:
            positions = all_positions[index]
            columns = np.flatnonzero(positions >= 0)
            if len(columns):
                shares.append(_ChosenPart(operator, columns, positions[columns]))
        return shares

    def columns(self, chosen: Array) -> ExplicitMatrix:
        blocks = [(part.operator.columns(part.columns), part.positions) for part in self.chosen_parts(chosen)]
        shape = (self.shape[0], len(chosen))
        dense_count = sum(len(positions) for block, positions in blocks if not sp.issparse(block))
        if dense_count > _DENSE_FRACTION * len(chosen):
            dense_total = np.zeros(shape)
            for block, positions in blocks:
                dense_total[:, as_slice(positions)] += dense(block)
            return dense_total
        if not blocks:
            return sp.csr_array(shape)
        side_by_side = sp.hstack([sp.csr_array(block) for block, _ in blocks], format="csr")
        places = np.concatenate([positions for _, positions in blocks]).astype(side_by_side.indices.dtype)
        total = sp.csr_array((side_by_side.data, places[side_by_side.indices], side_by_side.indptr), shape=shape)
        total.sum_duplicates()
        # Structure is read off the pattern, so a stored zero would hide it.
        total.eliminate_zeros()
        return total

    def explicit(self) -> ExplicitMatrix:
        """A sparse result is kept, since each Newton step of a smoother asks for it."""
        if self._sparse_matrix is not None:
            return self._sparse_matrix
        matrix = super().explicit()
        if sp.issparse(matrix):
            self._sparse_matrix = matrix
        return matrix

    @cached_property
    def column_norms(self) -> Array:
        squared_norms = np.zeros(self.shape[1])
        for operator, index in self.parts:
            squared_norms[index] += operator.column_norms**2
        return np.sqrt(squared_norms)

    def gram(self, chosen: Array, weights: Array, rough: bool = False) -> Array:
        """A few columns beside a large matrix, such as an intercept, become a border, so the matrix is not copied."""
        parts = sorted(self.chosen_parts(chosen), key=lambda part: -len(part.columns))
        if not parts:
            return super().gram(chosen, weights, rough)
        main, *border = parts
        border_width = sum(len(part.columns) for part in border)
        positions = np.concatenate([part.positions for part in parts])
        do_parts_overlap = np.bincount(positions).max() > 1
        if border_width > _LARGEST_BORDER or do_parts_overlap:
            if all(map(_is_sparse_data, (operator for operator, _ in self.parts))):
                return weighted_gram(self.explicit(), chosen, weights, rough)
            return super().gram(chosen, weights, rough)

        gram = np.zeros((len(chosen), len(chosen)))
        gram[np.ix_(main.positions, main.positions)] = main.operator.gram(main.columns, weights, rough)
        for part in border:
            for column, position in zip(dense(part.operator.columns(part.columns)).T, part.positions):
                gram[position] = gram[:, position] = self.adjoint(weights * column)[chosen]
        return gram

    def on_rows(self, rows: Array) -> ColumnBlocks | None:
        parts = []
        for operator, index in self.parts:
            some_rows = operator.on_rows(rows)
            if some_rows is None:
                return None
            parts.append((some_rows, index))
        return ColumnBlocks(parts, self.shape[1])

    def diagonal_of_rare_columns(self, chosen: Array, weights: Array) -> Array:
        diagonal = np.zeros(len(chosen))
        for part in self.chosen_parts(chosen):
            diagonal[part.positions] += part.operator.diagonal_of_rare_columns(part.columns, weights)
        return diagonal

    def entries(self, chosen: Array | None = None) -> float:
        if chosen is None:
            return sum(operator.entries() for operator, _ in self.parts)
        return sum(part.operator.entries(part.columns) for part in self.chosen_parts(chosen))

    @property
    def work(self) -> float:
        return sum(operator.work for operator, _ in self.parts)

    def outer_factors(self, chosen: Array) -> list[ExplicitMatrix]:
        all_factors = []
        for part in self.chosen_parts(chosen):
            factors = part.operator.outer_factors(part.columns)
            if not factors:
                return []
            placement = Gather(part.positions, np.ones(len(part.positions)), len(chosen)).explicit()
            all_factors += [factor @ placement for factor in factors]
        return all_factors

    def split_outer_products(self) -> tuple[list[PlacedOuterProducts], ExplicitMatrix]:
        width = self.shape[1]
        all_sums: list[PlacedOuterProducts] = []
        rests: list[tuple[Operator, Array]] = []
        for operator, index in self.parts:
            sums, rest = operator.split_outer_products()
            all_sums += [outer_sum.reindexed(index, width) for outer_sum in sums]
            rests.append((Matrix(rest), index))
        return all_sums, ColumnBlocks(rests, width).explicit()

    def class_columns(self, chosen: Array, class_count: int) -> ClassColumns | None:
        parts = self.chosen_parts(chosen)
        attempts = [part.operator.class_columns(part.columns, class_count) for part in parts]
        blocks = [block for block in attempts if block is not None]
        if len(blocks) < len(parts) or sum(len(part.columns) for part in parts) != len(chosen):
            return None
        order = np.argsort(np.concatenate([part.positions for part in parts]))
        if any(sp.issparse(block.values) for block in blocks):
            values = sp.hstack([sp.csr_array(block.values) for block in blocks], format="csr")[:, order]
        else:
            values = np.hstack([block.values for block in blocks])
            values = values if (np.diff(order) > 0).all() else values.take(order, axis=1)
        return ClassColumns(values, np.concatenate([block.classes for block in blocks])[order])


def _is_sparse_data(operator: Operator) -> bool:
    """Whether the operator is stored by its entries, and few of them for each row."""
    return isinstance(operator, Gather) or (isinstance(operator, Matrix) and operator.is_sparse)


def restricted_operator(operator: Operator, chosen: Array) -> Operator:
    """Return the operator of the chosen columns. Their data is copied out where that halves a product."""
    if isinstance(operator, ColumnBlocks) and any(isinstance(part, Kronecker) for part, _ in operator.parts):
        parts = operator.chosen_parts(chosen)
        if parts:
            blocks = [(restricted_operator(part.operator, part.columns), part.positions) for part in parts]
            return ColumnBlocks(blocks, len(chosen))
    if not operator.is_matrix_free and operator.entries(chosen) < operator.work / 2:
        return Matrix(operator.columns(chosen))
    if isinstance(operator, Kronecker):
        operator, chosen = operator.on_factor_columns_of(chosen)
    return Product(operator, Matrix(Gather(chosen, np.ones(len(chosen)), operator.shape[1]).explicit().T))
