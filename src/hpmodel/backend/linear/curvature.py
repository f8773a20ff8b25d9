"""Second-order information about a function of its own argument: a diagonal plus structured corrections."""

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
    """The sum over r of weights[r] v v', where v has the entries vectors[r] at the places index[r]."""

    index: Array
    vectors: Array
    weights: Array

    def matrix(self, size: int) -> ExplicitMatrix:
        """The vectors v, as rows."""
        count, width = self.index.shape
        return sp.csr_array((self.vectors.ravel(), self.index.ravel(), np.arange(count + 1) * width), (count, size))

    def add_product(self, v: Array, total: Array) -> None:
        if v.ndim == 2:
            rows = self.matrix(len(v))
            total += rows.T @ (self.weights[:, None] * (rows @ v))
        else:
            along = self.weights * np.einsum("rk,rk->r", self.vectors, v[self.index])
            total[self.index] += along[:, None] * self.vectors


class CurvatureBlock(Protocol):
    """A symmetric operator on the leading `size` entries."""

    @property
    def size(self) -> int: ...

    @property
    def work(self) -> float:
        """The operations of one product; by default those of four products of square matrices."""
        return self.size + 4 * self.size**1.5 / BLAS_SPEEDUP

    def apply(self, v: Array) -> Array:
        """The product with a vector, or with each column of a matrix."""

    def diagonal(self) -> Array:
        """The diagonal, or an estimate that is good enough to precondition with."""

    def gram(self, columns: ExplicitMatrix) -> Array:
        """B' C B."""
        return columns.T @ self.apply(dense(columns))


@dataclass(frozen=True)
class MatrixBlock(CurvatureBlock):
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
        return dense(columns.T @ (self.matrix @ columns))


@dataclass(frozen=True)
class SpectralBlock(CurvatureBlock):
    """H -> Q (gains * (Q' S Q)) Q' with S the symmetric part of H: the derivative of a spectral map."""

    basis: Array
    gains: Array

    @property
    def size(self) -> int:
        return self.gains.size

    def apply(self, v: Array) -> Array:
        squares = v.T.reshape(*v.shape[1:], *self.gains.shape)
        rotated = self.basis.T @ squares @ self.basis
        rotated = (rotated + rotated.swapaxes(-1, -2)) * self._half_gains
        return (self.basis @ rotated @ self.basis.T).reshape(v.T.shape).T

    @cached_property
    def _half_gains(self) -> Array:
        return self.gains / 2

    def diagonal(self) -> Array:
        squared = self.basis**2
        return (squared @ self.gains @ squared.T).ravel()


@dataclass(frozen=True)
class CongruenceBlock(CurvatureBlock):
    """H -> X S X with S the symmetric part of H: the Hessian of -log det at the inverse of X."""

    factor: Array

    @property
    def size(self) -> int:
        return self.factor.size

    def apply(self, v: Array) -> Array:
        image = self.factor @ v.T.reshape(*v.shape[1:], *self.factor.shape) @ self.factor
        return ((image + image.swapaxes(-1, -2)) / 2).reshape(v.T.shape).T

    def diagonal(self) -> Array:
        return np.outer(self.factor.diagonal(), self.factor.diagonal()).ravel()


@dataclass(frozen=True)
class ImplicitBlock(CurvatureBlock):
    """An operator known by its products alone."""

    product: Callable[[Array], Array]
    estimate: Array

    @property
    def size(self) -> int:
        return len(self.estimate)

    def apply(self, v: Array) -> Array:
        return self.product(v) if v.ndim == 1 else np.column_stack([self.product(column) for column in v.T])

    def diagonal(self) -> Array:
        return self.estimate


@dataclass(frozen=True)
class Curvature:
    diagonal: Array
    rank_ones: tuple[RankOnes, ...] = ()
    block: CurvatureBlock | None = None
    block_weight: float = 1.0

    @property
    def is_diagonal(self) -> bool:
        return not self.rank_ones and self.block is None

    def apply(self, v: Array) -> Array:
        total = (self.diagonal if v.ndim == 1 else self.diagonal[:, None]) * v
        for rank_ones in self.rank_ones:
            rank_ones.add_product(v, total)
        if self.block is not None:
            total[: self.block.size] += self.block_weight * self.block.apply(v[: self.block.size])
        return total

    def scaled(self, factors: Array) -> Curvature:
        """Times one factor for each entry; entries that the curvature couples share theirs."""
        rank_ones = tuple(replace(part, weights=part.weights * factors[part.index[:, 0]]) for part in self.rank_ones)
        weight = self.block_weight * float(factors[0]) if self.block else 1.0
        return Curvature(self.diagonal * factors, rank_ones, self.block, weight)

    def off_diagonal_gram(self, columns: ExplicitMatrix) -> Array:
        """B' C B for the part C of the curvature that is not its diagonal."""
        gram = np.zeros((columns.shape[1],) * 2)
        for part in self.rank_ones:
            rows = dense(part.matrix(len(self.diagonal)) @ columns)
            gram += (rows.T * part.weights) @ rows
        if self.block is not None:
            gram += self.block_weight * self.block.gram(columns[: self.block.size])
        return gram
