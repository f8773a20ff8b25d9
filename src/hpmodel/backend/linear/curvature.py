"""The Hessian C of a function with respect to its own argument, or a generalised Jacobian of its proximal operator.

C is kept as a diagonal, plus sums of rank-one terms, plus one block on the leading entries. A sum of scalar functions
needs only the diagonal. Norms and log-sum-exp add rank-one terms, and quadratic forms and spectral functions a block.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.budget import BLAS_SPEEDUP
from hpmodel.backend.linear.arrays import Array, ExplicitMatrix, dense, stored_entries
from hpmodel.lazy import cached_property


@dataclass(frozen=True)
class RankOnes:
    """The sum over r of weights[r] v_r v_r', where the sparse vector v_r has the entries vectors[r] at index[r]."""

    index: Array
    vectors: Array
    weights: Array

    def matrix(self, size: int) -> ExplicitMatrix:
        """Return the sparse matrix whose rows are the vectors v_r, of length `size`."""
        count, entries_per_vector = self.index.shape
        pointers = np.arange(count + 1) * entries_per_vector
        return sp.csr_array((self.vectors.ravel(), self.index.ravel(), pointers), (count, size))

    def add_product(self, x: Array, total: Array) -> None:
        """Add to `total` the product with a vector or a matrix x."""
        if x.ndim == 2:
            rows = self.matrix(len(x))
            total += rows.T @ (self.weights[:, None] * (rows @ x))
        else:
            coefficients = self.weights * np.einsum("rk,rk->r", self.vectors, x[self.index])
            products = coefficients[:, None] * self.vectors
            total += np.bincount(self.index.ravel(), products.ravel(), len(total))


class CurvatureBlock(Protocol):
    """A symmetric operator C on the leading entries of a function's argument."""

    @property
    def size(self) -> int:
        """The number of entries on which it acts."""

    @property
    def work(self) -> float:
        """The operations of one product; by default those of four products of square matrices with `size` entries."""
        return self.size + 4 * self.size**1.5 / BLAS_SPEEDUP

    def apply(self, v: Array) -> Array:
        """Return the product with a vector, or with each column of a matrix."""

    def diagonal(self) -> Array:
        """Return the diagonal, or an estimate that is good enough to precondition with."""

    def gram(self, columns: ExplicitMatrix) -> Array:
        """Return B'CB as a dense matrix, for the given columns B."""
        return columns.T @ self.apply(dense(columns))


@dataclass(frozen=True)
class MatrixBlock(CurvatureBlock):
    """A block that is given as a dense or sparse matrix, such as that of a quadratic form."""

    matrix: ExplicitMatrix

    @property
    def size(self) -> int:
        return self.matrix.shape[0]

    @property
    def work(self) -> float:
        return stored_entries(self.matrix)

    def apply(self, v: Array) -> Array:
        return self.matrix @ v

    def diagonal(self) -> Array:
        return self.matrix.diagonal()

    def gram(self, columns: ExplicitMatrix) -> Array:
        if not sp.issparse(columns) or sp.issparse(self.matrix):
            return dense(columns.T @ (self.matrix @ columns))
        # Only the rows and columns of the matrix that are in use are read.
        rows = columns.tocsr()
        used = np.flatnonzero(np.diff(rows.indptr))
        transposed = rows[used].T.tocsr()
        if (np.diff(transposed.indptr) != 1).any():
            return transposed @ (transposed @ self.matrix[np.ix_(used, used)]).T
        places = used[transposed.indices]
        gram = self.matrix[np.ix_(places, places)]
        gram *= transposed.data
        gram *= transposed.data[:, None]
        return gram


@dataclass(frozen=True)
class SpectralBlock(CurvatureBlock):
    """H -> Q (coefficients * (Q'SQ)) Q', with S the symmetric part of H: the derivative of a spectral map.

    Q is the `basis` of eigenvectors at the point, and the coefficients are the map's divided differences between each
    pair of eigenvalues.
    """

    basis: Array
    coefficients: Array

    @property
    def size(self) -> int:
        return self.coefficients.size

    def apply(self, v: Array) -> Array:
        # A vector becomes one square matrix, and the columns of a matrix become a stack of them.
        matrices = v.T.reshape(*v.shape[1:], *self.coefficients.shape)
        rotated = self.basis.T @ matrices @ self.basis
        rotated = (rotated + rotated.swapaxes(-1, -2)) * self._half_coefficients
        return (self.basis @ rotated @ self.basis.T).reshape(v.T.shape).T

    @cached_property
    def _half_coefficients(self) -> Array:
        return self.coefficients / 2

    def diagonal(self) -> Array:
        squared_basis = self.basis**2
        return (squared_basis @ self.coefficients @ squared_basis.T).ravel()


@dataclass(frozen=True)
class CongruenceBlock(CurvatureBlock):
    """H -> X S X, with X the `factor` and S the symmetric part of H: the Hessian of -log det at the inverse of X."""

    factor: Array

    @property
    def size(self) -> int:
        return self.factor.size

    def apply(self, v: Array) -> Array:
        # A vector becomes one square matrix, and the columns of a matrix become a stack of them.
        images = self.factor @ v.T.reshape(*v.shape[1:], *self.factor.shape) @ self.factor
        symmetric = images + images.swapaxes(-1, -2)
        symmetric *= 0.5
        return symmetric.reshape(v.T.shape).T

    def diagonal(self) -> Array:
        return np.outer(self.factor.diagonal(), self.factor.diagonal()).ravel()

    def gram_of_outer_products(self, vectors: list[ExplicitMatrix]) -> Array:
        """Return `gram` for columns that are given as `Operator.outer_factors`, since tr(uu'X vv'X) = (u'Xv)^2."""
        images = [np.ascontiguousarray(self.factor @ right) for right in vectors]
        first, *others = (np.square(left.T @ image) for left in vectors for image in images)
        return sum(others, first)


@dataclass(frozen=True)
class ImplicitBlock(CurvatureBlock):
    """A block that is known only by its product with a vector, and by an estimate of its diagonal."""

    product: Callable[[Array], Array]
    diagonal_estimate: Array

    @property
    def size(self) -> int:
        return len(self.diagonal_estimate)

    def apply(self, v: Array) -> Array:
        if v.ndim == 1:
            return self.product(v)
        return np.column_stack([self.product(column) for column in v.T])

    def diagonal(self) -> Array:
        return self.diagonal_estimate


@dataclass(frozen=True)
class Curvature:
    """The symmetric matrix C = diag(diagonal) + sum(rank_ones) + block_weight * block."""

    diagonal: Array
    rank_ones: tuple[RankOnes, ...] = ()
    block: CurvatureBlock | None = None
    block_weight: float = 1.0

    @property
    def is_diagonal(self) -> bool:
        return not self.rank_ones and self.block is None

    def apply(self, v: Array) -> Array:
        """Return the product with a vector, or with each column of a matrix."""
        diagonal = self.diagonal if v.ndim == 1 else self.diagonal[:, None]
        total = diagonal * v
        for rank_ones in self.rank_ones:
            rank_ones.add_product(v, total)
        if self.block is not None:
            total[: self.block.size] += self.block_weight * self.block.apply(v[: self.block.size])
        return total

    def scaled(self, factors: Array) -> Curvature:
        """Return diag(factors) C. Entries that C couples must share their factor, so the result is symmetric."""
        rank_ones = tuple(replace(term, weights=term.weights * factors[term.index[:, 0]]) for term in self.rank_ones)
        block_weight = 1.0 if self.block is None else self.block_weight * float(factors[0])
        return Curvature(self.diagonal * factors, rank_ones, self.block, block_weight)

    def diagonal_with_block(self) -> Array:
        """Return a new array with the diagonal of C, leaving out the rank-one terms."""
        total = self.diagonal.copy()
        if self.block is not None:
            total[: self.block.size] += self.block_weight * self.block.diagonal()
        return total

    def off_diagonal_gram(self, columns: ExplicitMatrix) -> Array:
        """Return B'(C - diag(diagonal))B for the given columns B, which is the part of the rank ones and the block."""
        if self.block is None:
            gram = np.zeros((columns.shape[1], columns.shape[1]))
        else:
            gram = self.block_weight * self.block.gram(columns[: self.block.size])
        for rank_ones in self.rank_ones:
            projections = dense(rank_ones.matrix(len(self.diagonal)) @ columns)
            gram += (projections.T * rank_ones.weights) @ projections
        return gram
