"""What a block of semidefinite cones adds to the Schur complement, by the cheapest formula for each column.

In one cone, each column of G is a symmetric coefficient matrix A_j. With the metric M = T'T of the cone's scaling,
the cone adds <A_i, M A_j M> to entry (i, j). There are four ways to compute that:

- A dense A_j is multiplied by BLAS.
- A sparse A_j is a sum of a few terms e_p b' + b e_p', one for each of its pivots p, and so M A_j M is a sum of as many
  terms of rank two. A compiled kernel reads those only where the other matrices have entries.
- Where those entries are many, the kernel first spreads the terms out into a full matrix.
- For two outer products uu' and vv', the entry is (u'Mv)^2.

The choice of a formula for each column follows Fujisawa, Kojima and Nakata, "Exploiting sparsity in primal-dual
interior-point methods for semidefinite programming", 1997. The formulas by pivots and the estimates are our own.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hpmodel.backend.budget import BLAS_SPEEDUP
from hpmodel.backend.kernels.congruence import add_congruences
from hpmodel.backend.linear.arrays import Array, ExplicitMatrix, compact, dense, row_numbers
from hpmodel.backend.solvers.conic.program import OuterProductSum

if TYPE_CHECKING:
    from hpmodel.backend.solvers.conic.engines.path_following.cones.semidefinite import SemidefiniteScaling

# The interpreter spends about this many operations on one cone's dense products.
_INTERPRETER_WORK = 5e4

# Up to this many operations, loading the compiled kernel would cost more than it saves.
_SMALL_WORK = 3e5

# A solve typically takes this many iterations, each with one Schur complement.
_TYPICAL_ITERATIONS = 20

# Unpacking a matrix and packing its product take about this many passes over it.
_PACKING_PASSES = 6

# A compiled loop over adjacent numbers does about this many of them for the price of one operation.
_VECTOR_SPEEDUP = 4

# Matrices are multiplied in batches of about this many entries, which bounds the memory.
_BATCH_ENTRIES = 500_000


class _CoefficientMatrices:
    """The nonzero matrices A_j of all the block's cones, numbered by cone and then by column.

    Attributes
    ----------
    cones
        The cone of each matrix.
    columns
        The column of each matrix.
    entry_cones
        The cone of each stored entry of G.
    entry_matrices
        The matrix that each entry belongs to.
    entry_places
        Each entry's place in its packed triangle.
    entry_pivots
        One of each entry's two indices in its matrix.
    entry_others
        The other index.
    """

    def __init__(self, scaling: SemidefiniteScaling, matrix: ExplicitMatrix) -> None:
        size = matrix.shape[1]
        self.entry_cones, self.entry_places = np.divmod(row_numbers(matrix), scaling.width)
        keys, self.entry_matrices = np.unique(self.entry_cones * size + matrix.indices, return_inverse=True)
        self.count = len(keys)
        self.cones, self.columns = np.divmod(keys, size)

        # The pivot is the index that more entries of the same matrix share, so that a matrix has few pivots.
        # A Lyapunov operator A'X + XA then has two for each entry of X.
        rows = scaling.packing.rows[self.entry_places]
        columns = scaling.packing.columns[self.entry_places]
        first_key = self.entry_matrices * scaling.order
        index_keys = np.concatenate([first_key + rows, first_key + columns])
        _, distinct, uses = np.unique(index_keys, return_inverse=True, return_counts=True)
        row_is_pivot = uses[distinct[: len(rows)]] >= uses[distinct[len(rows) :]]
        self.entry_pivots = np.where(row_is_pivot, rows, columns)
        self.entry_others = np.where(row_is_pivot, columns, rows)


class _FormulaCosts(NamedTuple):
    """The estimated operations of each coefficient matrix, by each of the three formulas that apply to it."""

    by_blas: Array
    by_entries: Array
    by_spreading: Array


class _KernelMatrices(NamedTuple):
    """The sparse coefficient matrices, as the last arguments of `add_congruences`."""

    cones: Array
    columns: Array
    is_spread: Array
    starts: Array
    pivots: Array
    others: Array
    values: Array


class _BlasMatrices(NamedTuple):
    """The coefficient matrices of one cone that BLAS multiplies.

    Attributes
    ----------
    cone
        The cone's number in its block.
    columns
        The columns of those matrices.
    packed
        The matrices, one in each row.
    partner_columns
        The same columns, followed by those of the cone's sparse matrices.
    packed_partners
        The matrices of the partner columns, one in each row.
    outer_products
        The cone's sums of outer products.
    """

    cone: int
    columns: Array
    packed: ExplicitMatrix
    partner_columns: Array
    packed_partners: ExplicitMatrix
    outer_products: list[OuterProductSum]


class SemidefiniteBlock:
    """The Schur block of a `SemidefiniteScaling`."""

    def __init__(
        self, scaling: SemidefiniteScaling, matrix: ExplicitMatrix, outer_products: Sequence[OuterProductSum]
    ) -> None:
        """`matrix` holds the block's rows of G. The columns of the outer products are numbered like its own."""
        self.scaling = scaling
        width = scaling.width
        matrices = _CoefficientMatrices(scaling, matrix)
        outer_cones = [(outer.rows.start - scaling.rows.start) // width for outer in outer_products]

        costs = _formula_costs(scaling, matrices)
        by_kernel = np.minimum(costs.by_entries, costs.by_spreading)
        # Only the dense formula can pair a matrix with outer products.
        uses_blas = _choose_blas(costs.by_blas, by_kernel, must_use_blas=np.isin(matrices.cones, outer_cones))
        self.work = float(np.where(uses_blas, costs.by_blas, by_kernel).sum())

        self.for_blas = []
        for cone in np.union1d(matrices.cones[uses_blas], outer_cones).astype(int):
            is_in_cone = matrices.cones == cone
            columns = matrices.columns[is_in_cone & uses_blas]
            partners = np.concatenate([columns, matrices.columns[is_in_cone & ~uses_blas]])
            packed = compact(matrix[cone * width : (cone + 1) * width].T.tocsr()[partners])
            outers = [outer for outer, outer_cone in zip(outer_products, outer_cones) if outer_cone == cone]
            self.for_blas.append(_BlasMatrices(cone, columns, packed[: len(columns)], partners, packed, outers))

        is_spread = costs.by_spreading < costs.by_entries
        self.for_kernel = _kernel_matrices(scaling, matrices, matrix.data, ~uses_blas, is_spread)

    def add_to(self, complement: Array) -> None:
        metrics = self.scaling.transform_transposed @ self.scaling.transform
        if len(self.for_kernel.columns):
            add_congruences(metrics, complement, *self.for_kernel)
        for matrices in self.for_blas:
            self._add_dense_products(complement, matrices, metrics[matrices.cone])
            self._add_pairs_of_outer_products(complement, matrices)

    def _add_dense_products(self, complement: Array, matrices: _BlasMatrices, metric: Array) -> None:
        """Compute M A_j M for each dense matrix, and pair it with all the cone's matrices and outer products."""
        count = len(matrices.columns)
        sparse_columns = matrices.partner_columns[count:]
        batch_size = max(_BATCH_ENTRIES // metric.size, 1)
        for first in range(0, count, batch_size):
            batch = slice(first, first + batch_size)
            columns = matrices.columns[batch]
            left_products = metric @ self.scaling.unpack(dense(matrices.packed[batch]))
            congruences = left_products @ metric
            entries = matrices.packed_partners @ self.scaling.pack(congruences).reshape(len(columns), -1).T

            # A matrix in the near null space of W loses its diagonal entry to cancellation, but not by the formula
            # trace((M A_j)^2).
            np.fill_diagonal(entries[first:], np.einsum("kij,kji->k", left_products, left_products))
            _add_submatrix(complement, matrices.partner_columns, columns, entries)
            if len(sparse_columns):
                _add_submatrix(complement, columns, sparse_columns, entries[count:].T)

            for outer in matrices.outer_products:
                entries = np.einsum("kij,ij->kj", congruences @ outer.vectors, outer.vectors) * outer.signs
                _add_submatrix(complement, columns, outer.columns, entries)
                _add_submatrix(complement, outer.columns, columns, entries.T)

    def _add_pairs_of_outer_products(self, complement: Array, matrices: _BlasMatrices) -> None:
        """Add (u'Mv)^2, with its sign, for each pair of the cone's outer products uu' and vv'."""
        outers = matrices.outer_products
        scaled_vectors = [self.scaling.transform[matrices.cone] @ outer.vectors for outer in outers]
        for first, first_vectors in zip(outers, scaled_vectors):
            for second, second_vectors in zip(outers, scaled_vectors):
                entries = first_vectors.T @ second_vectors
                entries *= entries
                # All the signs of one sum are equal.
                entries *= first.signs[0] * second.signs[0]
                _add_submatrix(complement, first.columns, second.columns, entries)


def _formula_costs(scaling: SemidefiniteScaling, matrices: _CoefficientMatrices) -> _FormulaCosts:
    order = scaling.order
    distinct_pivots = np.unique(matrices.entry_matrices * order + matrices.entry_pivots)
    pivot_counts = np.bincount(distinct_pivots // order, minlength=matrices.count)

    # Only one triangle of the complement is needed, so a matrix meets half of its cone's entries on average.
    entries_met = np.bincount(matrices.entry_cones, minlength=scaling.count)[matrices.cones] / 2
    by_entries = pivot_counts * (2 * entries_met + order)
    by_spreading = pivot_counts * order**2 / _VECTOR_SPEEDUP + entries_met

    # BLAS makes two matrix products. The result then meets its partners, by a dense or by a sparse product.
    matrices_in_cone = np.bincount(matrices.cones)[matrices.cones]
    pairing = np.minimum(matrices_in_cone * scaling.width, 2 * BLAS_SPEEDUP * entries_met)
    by_blas = (2 * order**3 + pairing) / BLAS_SPEEDUP + _PACKING_PASSES * order**2
    by_blas += _INTERPRETER_WORK / matrices_in_cone
    return _FormulaCosts(by_blas, by_entries, by_spreading)


def _choose_blas(by_blas: Array, by_kernel: Array, must_use_blas: Array) -> Array:
    """Return which matrices BLAS takes. It takes all if the kernel would not repay being loaded or compiled."""
    is_small = by_blas.sum() < _SMALL_WORK
    uses_blas = (by_blas < by_kernel) | is_small | must_use_blas
    saving = float((by_blas - by_kernel)[~uses_blas].sum())
    if saving and not add_congruences.pays(_TYPICAL_ITERATIONS * saving):
        uses_blas[:] = True
    return uses_blas


def _kernel_matrices(
    scaling: SemidefiniteScaling, matrices: _CoefficientMatrices, packed_values: Array, chosen: Array, is_spread: Array
) -> _KernelMatrices:
    """Lay out the chosen matrices for the kernel, with each one's entries sorted by pivot."""
    entries = np.flatnonzero(chosen[matrices.entry_matrices])
    sort_keys = matrices.entry_matrices[entries] * scaling.order + matrices.entry_pivots[entries]
    entries = entries[np.argsort(sort_keys, kind="stable")]
    entry_counts = np.bincount(matrices.entry_matrices, minlength=matrices.count)[chosen]
    starts = np.concatenate([[0], np.cumsum(entry_counts)])

    # The kernel adds each entry and its mirror image. So it takes a packed value over sqrt(2), or half of one that
    # lies on the diagonal.
    values = packed_values * scaling.packing.weights[matrices.entry_places] / 2
    return _KernelMatrices(
        matrices.cones[chosen],
        matrices.columns[chosen],
        is_spread[chosen],
        starts.astype(np.uint64),
        matrices.entry_pivots[entries].astype(np.uint64),
        matrices.entry_others[entries].astype(np.uint64),
        values[entries],
    )


def _add_submatrix(total: Array, rows: Array, columns: Array, addend: Array) -> None:
    # Slices are much quicker than arrays of indices.
    if (np.diff(rows) == 1).all() and (np.diff(columns) == 1).all():
        total[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1] += addend
    else:
        total[np.ix_(rows, columns)] += addend
