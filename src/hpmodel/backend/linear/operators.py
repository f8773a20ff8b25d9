"""Linear operators that keep their structure, so that a data matrix is never expanded.

Matrices are flattened by rows throughout.
"""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.budget import BLAS_SPEEDUP
from hpmodel.backend.kernels import matrices
from hpmodel.backend.linear.arrays import Array, ExplicitMatrix, dense, scale_rows, stack_rows
from hpmodel.backend.linear.gram import slots, weighted_gram
from hpmodel.backend.memory import require_memory
from hpmodel.lazy import cached_property

_PROBES = 6  # they give a norm to within a factor of two

# Without their kernels, picking columns, summing them and forming u'Mu lose this many operations on each entry.
_PICKING_PASSES, _SUMMING_PASSES, _FORM_PASSES = 5, 8, 2


class Operator(ABC):
    shape: tuple[int, int]
    is_applied = False  # its entries are read only where products will not do

    @abstractmethod
    def apply(self, x: Array) -> Array: ...

    @abstractmethod
    def adjoint(self, y: Array) -> Array: ...

    @abstractmethod
    def columns(self, chosen: Array) -> ExplicitMatrix:
        """The columns with these distinct numbers, as a dense or sparse matrix."""

    def explicit(self) -> ExplicitMatrix:
        return self.columns(np.arange(self.shape[1]))

    def gram(self, chosen: Array, weights: Array, rough: bool = False) -> Array:
        """B' diag(weights) B for the chosen columns B; in single precision if `rough` allows and it pays."""
        return weighted_gram(self.columns(chosen), None, weights, rough)

    def entries(self, chosen: Array | None = None) -> float:
        """About how many numbers the chosen columns hold: the cost of a pass over them."""
        return float(self.shape[0]) * (self.shape[1] if chosen is None else len(chosen))

    @property
    def work(self) -> float:
        """The operations of one product."""
        return self.entries()

    @cached_property
    def column_norms(self) -> Array:
        return Matrix(self.explicit()).column_norms

    def probed_column_norms(self) -> Array:
        """Estimated from a few random projections: the norms only set scales, and the matrix may be huge."""
        probes = np.random.default_rng(0).standard_normal((_PROBES, self.shape[0]))
        return np.sqrt(np.mean([self.adjoint(probe) ** 2 for probe in probes], axis=0))

    def split_outer_products(self) -> tuple[list[Scattered], ExplicitMatrix]:
        """The sums of outer products that the operator holds, and all the rest written out."""
        return [], self.explicit()

    def class_columns(self, chosen: Array, width: int) -> tuple[ExplicitMatrix, Array] | None:
        """If each chosen column has one place in each run of `width` rows: a copy of its entries, and that place."""
        return None

    def row_norms(self) -> Array:
        matrix = self.explicit()
        return np.sqrt((matrix * matrix).sum(axis=1) if sp.issparse(matrix) else np.einsum("ij,ij->i", matrix, matrix))


class Gather(Operator):
    """x -> scale * x[index]: the identity, a selection, a diagonal matrix or a broadcast."""

    def __init__(self, index: Array, scale: Array, width: int) -> None:
        self.index, self.scale, self.shape = index, scale, (len(index), width)

    @staticmethod
    def identity(size: int) -> Gather:
        return Gather(np.arange(size), np.ones(size), size)

    def apply(self, x: Array) -> Array:
        return self.scale * x[self.index]

    def adjoint(self, y: Array) -> Array:
        return np.bincount(self.index, self.scale * y, self.shape[1])

    def columns(self, chosen: Array) -> ExplicitMatrix:
        place = slots(chosen, self.shape[1])[self.index]
        kept = (place >= 0) & (self.scale != 0)
        pointers = np.concatenate([[0], np.cumsum(kept)]).astype(np.int32)
        return sp.csr_array((self.scale[kept], place[kept], pointers), shape=(self.shape[0], len(chosen)))

    def entries(self, chosen: Array | None = None) -> float:
        return self.shape[0]

    def class_columns(self, chosen: Array, width: int) -> tuple[ExplicitMatrix, Array] | None:
        runs = self.index.reshape(-1, width)
        if width != self.shape[1] or (runs != np.arange(width)).any():  # an intercept for each class
            return None
        return self.scale.reshape(runs.shape)[:, chosen], chosen

    @cached_property
    def column_norms(self) -> Array:
        return np.sqrt(np.bincount(self.index, self.scale**2, self.shape[1]))


class Matrix(Operator):
    """A dense or CSR matrix, held without a copy."""

    def __init__(self, values: ExplicitMatrix) -> None:
        self.is_sparse = sp.issparse(values)
        self.values = values.tocsr() if self.is_sparse else values
        self.shape = values.shape

    @cached_property
    def _transposed(self) -> ExplicitMatrix:
        return self.values.T

    def apply(self, x: Array) -> Array:
        return self.values @ x

    def adjoint(self, y: Array) -> Array:
        return self._transposed @ y

    def explicit(self) -> ExplicitMatrix:
        return self.values

    def columns(self, chosen: Array) -> ExplicitMatrix:
        if not self.is_sparse:
            return self.values.take(chosen, axis=1)
        if not matrices.sparse_columns.pays(_PICKING_PASSES * self.values.nnz):
            return self.values[:, chosen].tocsc()
        starts = np.concatenate([[0], np.cumsum(self._column_sizes[1][chosen])])
        rows, values = np.empty(starts[-1], np.int32), np.empty(starts[-1])
        slot = slots(chosen, self.shape[1])
        matrices.sparse_columns(*matrices.compressed(self.values), slot, starts, rows, values)
        pointers = starts.astype(np.int32) if starts[-1] < 2**31 else starts
        return sp.csc_array((values, rows, pointers), shape=(self.shape[0], len(chosen)))

    def gram(self, chosen: Array, weights: Array, rough: bool = False) -> Array:
        return weighted_gram(self.values, chosen, weights, rough)

    def entries(self, chosen: Array | None = None) -> float:
        if not self.is_sparse:
            return super().entries(chosen)
        return self.values.nnz if chosen is None else float(self._column_sizes[1][chosen].sum())

    @cached_property
    def _column_sizes(self) -> tuple[Array, Array]:
        if not matrices.sparse_column_sizes.pays(_SUMMING_PASSES * self.values.nnz):
            columns, width = self.values.indices, self.shape[1]
            return np.bincount(columns, self.values.data**2, width) * 1.0, np.bincount(columns, minlength=width)
        squares, counts = np.zeros(self.shape[1]), np.zeros(self.shape[1], np.int64)
        matrices.sparse_column_sizes(*matrices.compressed(self.values)[1:], squares, counts)
        return squares, counts

    @cached_property
    def column_norms(self) -> Array:
        return np.sqrt(self._column_sizes[0] if self.is_sparse else np.einsum("ij,ij->j", self.values, self.values))


class Kronecker(Operator):
    """X -> A X for X with `copies` columns, or X -> X A' for X with `copies` rows."""

    def __init__(self, factor: ExplicitMatrix, copies: int, on_left: bool) -> None:
        self.factor, self.copies, self.on_left = factor, copies, on_left
        self.shape = (factor.shape[0] * copies, factor.shape[1] * copies)

    def _product(self, factor: ExplicitMatrix, x: Array) -> Array:
        if self.on_left:
            return (factor @ x.reshape(-1, self.copies)).ravel()
        return (x.reshape(self.copies, -1) @ factor.T).ravel()

    def apply(self, x: Array) -> Array:
        return self._product(self.factor, x)

    def adjoint(self, y: Array) -> Array:
        return self._product(self.factor.T, y)

    def columns(self, chosen: Array) -> ExplicitMatrix:
        height, width = self.factor.shape
        column, copy = np.divmod(chosen, self.copies) if self.on_left else np.divmod(chosen, width)[::-1]
        require_memory(3 * self.entries(chosen), "the entries of a product of matrices")
        block = sp.csc_array(self.factor[:, column])
        copy = np.repeat(copy, np.diff(block.indptr))
        rows = block.indices * np.int64(self.copies) + copy if self.on_left else copy * height + block.indices
        return sp.csc_array((block.data, rows, block.indptr), shape=(self.shape[0], len(chosen)))

    def class_columns(self, chosen: Array, width: int) -> tuple[ExplicitMatrix, Array] | None:
        if not self.on_left or width != self.copies:
            return None
        column, copy = np.divmod(chosen, width)
        return self.factor[:, column].tocsr() if sp.issparse(self.factor) else self.factor.take(column, axis=1), copy

    @property
    def work(self) -> float:
        return self.entries() if sp.issparse(self.factor) else self.factor.size * (1 + self.copies / BLAS_SPEEDUP)

    def entries(self, chosen: Array | None = None) -> float:
        share = self.copies if chosen is None else len(chosen) / self.factor.shape[1]
        return Matrix(self.factor).entries() * share

    @cached_property
    def column_norms(self) -> Array:
        return (np.repeat if self.on_left else np.tile)(Matrix(self.factor).column_norms, self.copies)


class OuterProducts(Operator):
    """x -> U diag(x) U', the sum of x[i] u u' over the columns u of U."""

    def __init__(self, vectors: Array) -> None:
        self.vectors, self.order = vectors, len(vectors)
        self.shape = (self.order**2, vectors.shape[1])

    def apply(self, x: Array) -> Array:
        support = np.flatnonzero(x != 0)
        used = self.vectors[:, support]
        return ((used * x[support]) @ used.T).ravel()

    def adjoint(self, y: Array) -> Array:
        square = y.reshape(self.order, self.order)
        square = (square + square.T) / 2
        suits_kernel = self.order <= 32 and self.vectors.flags.c_contiguous
        if not (suits_kernel and matrices.column_forms.pays(_FORM_PASSES * self.vectors.size)):
            return np.einsum("ij,ij->j", square @ self.vectors, self.vectors)
        forms = np.empty(self.shape[1])
        matrices.column_forms(self.vectors, square, forms)
        return forms

    def columns(self, chosen: Array) -> ExplicitMatrix:
        require_memory(self.entries(chosen), "the outer products of the design points")
        used = self.vectors[:, chosen]
        return (used[:, None] * used[None]).reshape(self.shape[0], len(chosen))

    @cached_property
    def column_norms(self) -> Array:
        return np.einsum("ij,ij->j", self.vectors, self.vectors)

    def split_outer_products(self) -> tuple[list[Scattered], ExplicitMatrix]:
        whole = Scattered(
            sp.eye_array(self.shape[0], format="csr"), self.vectors, np.arange(self.shape[1]), self.shape[1]
        )
        return [whole], sp.csr_array(self.shape)


class Scattered(Operator):
    """x -> S vec(U diag(x[index]) U') for a sparse S: a sum of outer products, scaled or placed in a larger matrix."""

    def __init__(self, spread: ExplicitMatrix, vectors: Array, index: Array, width: int) -> None:
        self.spread, self.vectors, self.index, self.shape = spread, vectors, index, (spread.shape[0], width)
        self._whole = Blocks([(Product(Matrix(spread), OuterProducts(vectors)), index)], width)

    def apply(self, x: Array) -> Array:
        return self._whole.apply(x)

    def adjoint(self, y: Array) -> Array:
        return self._whole.adjoint(y)

    def columns(self, chosen: Array) -> ExplicitMatrix:
        return self._whole.columns(chosen)

    def absolute(self) -> Scattered:
        return Scattered(abs(self.spread), np.abs(self.vectors), self.index, self.shape[1])

    @cached_property
    def column_norms(self) -> Array:
        squares = np.zeros(self.shape[1])
        squares[self.index] = OuterProducts(self.vectors**2).adjoint((self.spread**2).sum(axis=0))
        return np.sqrt(squares)


class Product(Operator):
    """x -> outer(inner(x)), left unmultiplied."""

    def __init__(self, outer: Operator, inner: Operator) -> None:
        self.outer, self.inner, self.shape = outer, inner, (outer.shape[0], inner.shape[1])
        self.is_applied = outer.is_applied or inner.is_applied

    def apply(self, x: Array) -> Array:
        return self.outer.apply(self.inner.apply(x))

    def adjoint(self, y: Array) -> Array:
        return self.inner.adjoint(self.outer.adjoint(y))

    def columns(self, chosen: Array) -> ExplicitMatrix:
        block = self.inner.columns(chosen)
        if sp.issparse(block):
            block = block.tocsr()
        if isinstance(self.outer, Gather):
            return scale_rows(block[self.outer.index], self.outer.scale)
        if not sp.issparse(block):
            require_memory(self.shape[0] * len(chosen), "a product of two matrices")
            return self.outer.explicit() @ block
        used = np.flatnonzero(np.diff(block.indptr))
        return self.outer.columns(used) @ block[used]

    def entries(self, chosen: Array | None = None) -> float:
        share = 1.0 if chosen is None else len(chosen) / self.shape[1]
        return share * (self.outer.entries() + self.inner.entries())

    def class_columns(self, chosen: Array, width: int) -> tuple[ExplicitMatrix, Array] | None:
        """For (W @ X.T).T, which is X @ W.T."""
        outer, inner = self.outer, self.inner
        if not (
            isinstance(outer, Gather) and isinstance(inner, Kronecker) and not inner.on_left and inner.copies == width
        ):
            return None
        if not (
            np.array_equal(outer.index, np.arange(inner.shape[0]).reshape(width, -1).T.ravel())
            and (outer.scale == 1).all()
        ):
            return None
        copy, column = np.divmod(chosen, inner.factor.shape[1])
        return Kronecker(inner.factor, width, on_left=True).class_columns(column * width + copy, width)

    def split_outer_products(self) -> tuple[list[Scattered], ExplicitMatrix]:
        if not isinstance(self.outer, Gather):
            return [], self.explicit()
        (parts, rest), left = self.inner.split_outer_products(), self.outer.explicit()
        return [Scattered(left @ part.spread, part.vectors, part.index, self.shape[1]) for part in parts], left @ rest

    @cached_property
    def column_norms(self) -> Array:
        return self.probed_column_norms()

    @property
    def work(self) -> float:
        return self.outer.work + self.inner.work


class Blocks(Operator):
    """x -> the sum of A(x[index]) over pairs (A, index), each index free of repeats."""

    def __init__(self, parts: list[tuple[Operator, Array]], width: int) -> None:
        self.parts, self.shape = parts, (parts[0][0].shape[0], width)
        self.is_applied = any(part.is_applied for part, _ in parts)

    @property
    def work(self) -> float:
        return sum(part.work for part, _ in self.parts)

    def apply(self, x: Array) -> Array:
        return sum((part.apply(x[index]) for part, index in self.parts), np.zeros(self.shape[0]))

    def adjoint(self, y: Array) -> Array:
        total = np.zeros(self.shape[1])
        for part, index in self.parts:
            total[index] += part.adjoint(y)
        return total

    def split_outer_products(self) -> tuple[list[Scattered], ExplicitMatrix]:
        splits = [(*part.split_outer_products(), index) for part, index in self.parts]
        found = [
            Scattered(each.spread, each.vectors, index[each.index], self.shape[1])
            for parts, _, index in splits
            for each in parts
        ]
        return found, Blocks([(Matrix(rest), index) for _, rest, index in splits], self.shape[1]).explicit()

    def _shares(self, chosen: Array) -> list[tuple[Operator, Array, Array]]:
        """For each part that has chosen columns: the part, their numbers in it, and their places in `chosen`."""
        slot = slots(chosen, self.shape[1])
        shares = [(part, np.flatnonzero(slot[index] >= 0), slot[index]) for part, index in self.parts]
        return [(part, own, place[own]) for part, own, place in shares if len(own)]

    def columns(self, chosen: Array) -> ExplicitMatrix:
        blocks = [(part.columns(own), place) for part, own, place in self._shares(chosen)]
        shape = (self.shape[0], len(chosen))
        if sum(len(place) for block, place in blocks if not sp.issparse(block)) > len(chosen) / 4:
            total = np.zeros(shape)
            for block, place in blocks:
                total[:, place] += dense(block)
            return total
        placed = sp.csr_array(shape)
        for block, place in blocks:
            rows = sp.csr_array(block)
            placed = placed + sp.csr_array((rows.data, place[rows.indices], rows.indptr), shape=shape)
        return placed

    def class_columns(self, chosen: Array, width: int) -> tuple[ExplicitMatrix, Array] | None:
        shares = self._shares(chosen)
        found = [each for part, own, _ in shares if (each := part.class_columns(own, width)) is not None]
        if len(found) < len(shares) or sum(len(own) for _, own, _ in shares) != len(chosen):
            return None
        order = np.argsort(np.concatenate([place for _, _, place in shares]))
        values = stack_rows([values.T for values, _ in found])[order].T
        return values.tocsr() if sp.issparse(values) else np.ascontiguousarray(values), np.concatenate(
            [classes for _, classes in found]
        )[order]

    def gram(self, chosen: Array, weights: Array, rough: bool = False) -> Array:
        """A few columns beside a large matrix, such as an intercept, are bordered on without copying it."""
        shares = sorted(self._shares(chosen), key=lambda share: -len(share[1]))
        if not shares or sum(len(own) for _, own, _ in shares[1:]) > 3 or sum(len(s[1]) for s in shares) > len(chosen):
            return super().gram(chosen, weights, rough)
        total = np.zeros((len(chosen), len(chosen)))
        part, own, place = shares[0]
        total[np.ix_(place, place)] = part.gram(own, weights, rough)
        for part, own, place in shares[1:]:
            for column, slot in zip(dense(part.columns(own)).T, place):
                total[slot] = total[:, slot] = self.adjoint(weights * column)[chosen]
        return total

    def entries(self, chosen: Array | None = None) -> float:
        if chosen is None:
            return sum(part.entries() for part, _ in self.parts)
        return sum(part.entries(own) for part, own, _ in self._shares(chosen))

    @cached_property
    def column_norms(self) -> Array:
        squares = np.zeros(self.shape[1])
        for part, index in self.parts:
            squares[index] += part.column_norms**2
        return np.sqrt(squares)
