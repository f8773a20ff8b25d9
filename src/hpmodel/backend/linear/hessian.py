"""The matrix of a Newton step, H = diag(d) + sum(A'CA), which is never formed as a whole unless that is asked for.

Each part of the sum comes from one term f(Ax + b) of the objective. A is its `Operator`, and C the `Curvature` of f.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.budget import check_time_while_preparing
from hpmodel.backend.kernels import matrices
from hpmodel.backend.linear.arrays import Array, ExplicitMatrix, dense, row_numbers, stack_rows
from hpmodel.backend.linear.curvature import CongruenceBlock, Curvature, MatrixBlock, RankOnes
from hpmodel.backend.linear.gram import GATHER_LOSS, weighted_gram
from hpmodel.backend.linear.operators.base import Operator
from hpmodel.backend.linear.operators.compound import restricted_operator
from hpmodel.backend.linear.operators.elementary import Gather, Matrix
from hpmodel.backend.memory import require_memory
from hpmodel.lazy import cached_property

# With more variables than this, writing H out costs more than the products that it saves.
_LARGEST_CONDENSED = 2000

# A product with fewer entries of data than this costs no more than its call.
_SMALL_DATA = 20_000

# A rough Gram matrix that is subtracted has its diagonal shrunk by this fraction, so that the rest stays definite.
_ROUGH_MARGIN = 1e-5

# Below this many entries a squared copy of the data is cheap, and gives the exact diagonal.
_EXACT_DIAGONAL_ENTRIES = 1e6


@dataclass(frozen=True, eq=False)
class Hessian:
    """The symmetric matrix H = diag(diagonal) + the sum of A'CA over the `parts` (A, C)."""

    diagonal: Array
    parts: tuple[tuple[Operator, Curvature], ...] = ()

    @cached_property
    def work(self) -> float:
        """The operations of one product."""
        block_work = sum(curvature.block.work for _, curvature in self.parts if curvature.block is not None)
        operator_work = sum(operator.work for operator, _ in self.parts)
        return len(self.diagonal) + block_work + 2 * operator_work

    @property
    def is_matrix_free(self) -> bool:
        """Whether any operator is matrix-free, so that the entries of H are costly."""
        return any(operator.is_matrix_free for operator, _ in self.parts)

    @property
    def has_no_blocks(self) -> bool:
        """Whether no curvature has a block, so that `rows` accounts for all the parts."""
        return all(curvature.block is None for _, curvature in self.parts)

    @property
    def is_explicit(self) -> bool:
        """Whether each block is a given matrix, so that `rows` and `explicit_blocks` account for all the parts."""
        return all(curvature.block is None or isinstance(curvature.block, MatrixBlock) for _, curvature in self.parts)

    @property
    def has_only_sparse_blocks(self) -> bool:
        """Whether each block is a given sparse matrix, such as the precision of a Markov random field."""
        blocks = [curvature.block for _, curvature in self.parts if curvature.block is not None]
        return all(isinstance(block, MatrixBlock) and sp.issparse(block.matrix) for block in blocks)

    def apply(self, v: Array) -> Array:
        """Return H v."""
        total = self.diagonal * v
        for operator, curvature in self.parts:
            total += operator.adjoint(curvature.apply(operator.apply(v)))
        return total

    def norm(self, v: Array) -> float:
        """Return sqrt(v'Hv), which takes no adjoint products."""
        images = [(operator.apply(v), curvature) for operator, curvature in self.parts]
        square = v @ (self.diagonal * v) + sum(image @ curvature.apply(image) for image, curvature in images)
        return float(np.sqrt(max(square, 0.0)))

    def plus_diagonal(self, extra: Array) -> Hessian:
        """Return H + diag(extra)."""
        return Hessian(self.diagonal + extra, self.parts)

    def restricted(self, chosen: Array) -> Hessian:
        """Return H[chosen, chosen] in the same form."""
        if np.array_equal(chosen, np.arange(len(self.diagonal))):
            return self
        parts = [(restricted_operator(operator, chosen), curvature) for operator, curvature in self.parts]
        return Hessian(self.diagonal[chosen], tuple(parts))

    def condensed(self) -> Hessian:
        """Return the same matrix, with its parts multiplied out if tall data makes that cheaper to use many times."""
        size = len(self.diagonal)
        if not is_worth_condensing([operator for operator, _ in self.parts], size):
            return self
        sum_of_parts = Hessian(np.zeros(size), self.parts).block(np.arange(size))
        curvature = Curvature(np.zeros(size), block=MatrixBlock(sum_of_parts))
        return Hessian(self.diagonal, ((Gather.identity(size), curvature),))

    def block(self, chosen: Array, rough: bool = False) -> Array:
        """Return H[chosen, chosen] as a dense matrix. `rough` allows the shortcuts of `weighted_gram`."""
        size = len(chosen)
        total = None
        for operator, curvature in self.parts:
            # A term costs only its own size, which matters if there are many on a few variables each.
            places = operator.places_in_use(chosen)
            if not len(places):
                continue
            gram = _gram_of_part(operator, curvature, chosen[places], rough)
            if total is None:
                total = gram if len(places) == size else _placed(gram, places, size)
            elif len(places) == size:
                total += gram
            else:
                total[np.ix_(places, places)] += gram
        if total is None:
            total = np.zeros((size, size))
        total.flat[:: size + 1] += self.diagonal[chosen]
        return total

    def off_diagonal_block(self, many: Array, few: Array) -> Array:
        """Return H[many, few] for disjoint sets of variables. Only the columns of `few` are made dense."""
        total = np.zeros((len(many), len(few)))
        for operator, curvature in self.parts:
            total += operator.columns(many).T @ curvature.apply(dense(operator.columns(few)))
        return total

    def rows(self, chosen: Array | None = None) -> tuple[ExplicitMatrix, Array]:
        """Return B and w such that the parts, without their blocks, add up to B' diag(w) B on the chosen columns."""
        rows, weights = [], []
        for operator, curvature in self.parts:
            columns = operator.explicit() if chosen is None else operator.columns(chosen)
            if curvature.diagonal.any():
                rows.append(columns)
                weights.append(curvature.diagonal)
            for rank_ones in curvature.rank_ones:
                rows.append(rank_ones.matrix(operator.shape[0]) @ columns)
                weights.append(rank_ones.weights)
        if not rows:
            column_count = len(self.diagonal) if chosen is None else len(chosen)
            return sp.csr_array((0, column_count)), np.zeros(0)
        if len(rows) > 1 and isinstance(rows[0], sp.csc_array):
            # Chosen columns come in this format, and those who ask for them want it too.
            return sp.vstack([sp.csc_array(matrix) for matrix in rows], format="csc"), np.concatenate(weights)
        return stack_rows(rows), np.concatenate(weights)

    def explicit_blocks(self) -> ExplicitMatrix:
        """Return the sparse sum of A'CA over the blocks C that are given matrices, as those of quadratic forms are."""
        size = len(self.diagonal)
        grams = []
        for operator, curvature in self.parts:
            if isinstance(curvature.block, MatrixBlock):
                check_time_while_preparing()
                used, columns = _used_columns(operator.explicit()[: curvature.block.size])
                gram = sp.coo_array(columns.T @ (curvature.block.matrix @ columns))
                grams.append((curvature.block_weight * gram.data, used[gram.row], used[gram.col]))
        if not grams:
            return sp.csr_array((size, size))
        values, rows, columns = map(np.concatenate, zip(*grams))
        return sp.csr_array((values, (rows, columns)), shape=(size, size))

    def diagonal_estimate(self) -> Array:
        """Return nonnegative numbers of the size of H's diagonal, by which to scale the variables or precondition."""
        return self._diagonal_estimate.copy()

    @cached_property
    def _diagonal_estimate(self) -> Array:
        total = self.diagonal.copy()
        for operator, curvature in self.parts:
            block = curvature.block
            if isinstance(block, CongruenceBlock) and operator.outer_factors(np.arange(1)):
                # For a semidefinite A, tr(XA)^2 lies between tr(XAXA) and the rank of A times that.
                total += curvature.block_weight * operator.adjoint(block.factor.ravel()) ** 2
                continue
            row_weights = curvature.diagonal_with_block()
            if isinstance(operator, Matrix) and operator.entries() < _EXACT_DIAGONAL_ENTRIES:
                squared_entries = operator.values.power(2) if operator.is_sparse else operator.values**2
                total += np.abs(row_weights @ squared_entries)
            elif isinstance(operator, Gather):
                total += np.abs(operator.adjoint(operator.scale * row_weights))
            else:
                total += operator.column_norms**2 * np.abs(row_weights).mean()
        return total


def is_worth_condensing(operators: list[Operator], size: int) -> bool:
    """Whether a Hessian on these operators is cheaper to use many times as one dense matrix."""
    if size > _LARGEST_CONDENSED or any(operator.is_matrix_free for operator in operators):
        return False
    return sum(operator.entries() for operator in operators) >= max(2 * size**2, _SMALL_DATA)


def _used_columns(matrix: ExplicitMatrix) -> tuple[Array, ExplicitMatrix]:
    """Return the columns that have entries, and the matrix on those alone. A term then costs only its own size."""
    if not sp.issparse(matrix):
        used = np.flatnonzero(matrix.any(axis=0))
        return used, matrix[:, used]
    rows = matrix.tocsr()
    used, indices = np.unique(rows.indices, return_inverse=True)
    return used, sp.csr_array((rows.data, indices, rows.indptr), shape=(rows.shape[0], len(used)))


def _placed(gram: Array, places: Array, size: int) -> Array:
    require_memory(size**2, f"a dense Hessian in {size:,} variables")
    total = np.zeros((size, size))
    total[np.ix_(places, places)] = gram
    return total


def _gram_of_part(operator: Operator, curvature: Curvature, chosen: Array, rough: bool) -> Array:
    """Return A'CA on the chosen columns."""
    if curvature.is_diagonal:
        return operator.gram(chosen, curvature.diagonal, rough)
    if isinstance(curvature.block, CongruenceBlock) and (vectors := operator.outer_factors(chosen)):
        gram = curvature.block.gram_of_outer_products(vectors)
        gram *= curvature.block_weight
        return gram
    multiclass_gram = _multiclass_gram(operator, curvature, chosen, rough)
    if multiclass_gram is not None:
        return multiclass_gram
    columns = operator.columns(chosen)
    gram = curvature.off_diagonal_gram(columns)
    if curvature.diagonal.any():
        gram += weighted_gram(columns, None, curvature.diagonal)
    return gram


def _multiclass_gram(operator: Operator, curvature: Curvature, chosen: Array, rough: bool) -> Array | None:
    """Return A'CA for a loss on the rows of X @ W, from the data X itself; or None if the part has another form.

    Such a loss, like the multinomial one, has the curvature diag(d) - c p p' for each sample, where d and p have one
    entry for each class. The diagonal couples only columns of the same class. The rank-one terms together give the
    Gram matrix of the data with each entry multiplied by the p of its sample and class.
    """
    if curvature.block is not None or len(curvature.rank_ones) != 1:
        return None
    (rank_ones,) = curvature.rank_ones
    if not _subtracts_one_term_per_sample(rank_ones, operator.shape[0]):
        return None
    sample_count, class_count = rank_ones.index.shape
    class_columns = operator.class_columns(chosen, class_count)
    if class_columns is None:
        return None
    values, classes = class_columns

    # The classes' own blocks come first, since the values are then overwritten.
    diagonals = curvature.diagonal.reshape(sample_count, class_count)
    class_blocks = []
    for label in np.unique(classes):
        members = np.flatnonzero(classes == label)
        class_blocks.append((members, weighted_gram(values, members, diagonals[:, label])))

    _scale_by_class(values, rank_ones.vectors, classes)
    total = weighted_gram(values, None, -rank_ones.weights, rough)
    total *= -1
    if rough:
        total.flat[:: len(total) + 1] *= 1 - _ROUGH_MARGIN
    for members, block in class_blocks:
        total[np.ix_(members, members)] += block
    return total


def _subtracts_one_term_per_sample(rank_ones: RankOnes, height: int) -> bool:
    """Return whether the terms cover all rows in consecutive runs, and none has a positive weight."""
    index = rank_ones.index
    return bool(index.size == height and (index.ravel() == np.arange(height)).all() and (rank_ones.weights <= 0).all())


def _scale_by_class(values: ExplicitMatrix, factors: Array, classes: Array) -> None:
    """Multiply each values[i, j] by factors[i, classes[j]], in place."""
    if sp.issparse(values):
        values.data *= factors[row_numbers(values), classes[values.indices]]
    elif matrices.scale_by_class.pays(GATHER_LOSS * values.size):
        matrices.scale_by_class(values, factors, classes)
    else:
        values *= factors[:, classes]
