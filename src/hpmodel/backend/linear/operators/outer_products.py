"""Weighted sums of outer products, such as the information matrix of an experimental design.

With m-vectors u, the matrix of x -> sum(x[i] u_i u_i') has m^2 entries in each column. These operators keep only the
m entries of each u.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.kernels import matrices
from hpmodel.backend.linear.arrays import Array, ExplicitMatrix
from hpmodel.backend.linear.operators.base import Operator
from hpmodel.backend.linear.operators.compound import ColumnBlocks, Product
from hpmodel.backend.linear.operators.elementary import Matrix
from hpmodel.backend.memory import require_memory
from hpmodel.lazy import cached_property

# Without their kernel, the quadratic forms u'Mu lose this many operations on each entry of the vectors.
_FORM_LOSS = 2

# That kernel serves vectors up to this length. Longer ones are left to a matrix product.
_LONGEST_FOR_KERNEL = 32


class OuterProducts(Operator):
    """x -> U diag(x) U', the sum of x[i] u u' over the columns u of the matrix U of `vectors`."""

    def __init__(self, vectors: Array) -> None:
        self.vectors = vectors
        self.order = len(vectors)
        self.shape = (self.order**2, vectors.shape[1])

    def apply(self, x: Array) -> Array:
        support = np.flatnonzero(x != 0)
        vectors = self.vectors[:, support]
        return ((vectors * x[support]) @ vectors.T).ravel()

    def adjoint(self, y: Array) -> Array:
        """Return u'Yu for each vector u."""
        matrix = y.reshape(self.order, self.order)
        symmetric = (matrix + matrix.T) / 2
        suits_kernel = self.order <= _LONGEST_FOR_KERNEL and self.vectors.flags.c_contiguous
        if suits_kernel and matrices.column_forms.pays(_FORM_LOSS * self.vectors.size):
            forms = np.empty(self.shape[1])
            matrices.column_forms(self.vectors, symmetric, forms)
            return forms
        return np.einsum("ij,ij->j", symmetric @ self.vectors, self.vectors)

    def columns(self, chosen: Array) -> ExplicitMatrix:
        require_memory(self.entries(chosen), "the outer products of the design points")
        vectors = self.vectors[:, chosen]
        return (vectors[:, None] * vectors[None]).reshape(self.shape[0], len(chosen))

    @cached_property
    def column_norms(self) -> Array:
        """The Frobenius norm of u u' is u'u."""
        return np.einsum("ij,ij->j", self.vectors, self.vectors)

    def outer_factors(self, chosen: Array) -> list[ExplicitMatrix]:
        return [self.vectors[:, chosen]]

    def split_outer_products(self) -> tuple[list[PlacedOuterProducts], ExplicitMatrix]:
        height, width = self.shape
        whole = PlacedOuterProducts(sp.eye_array(height, format="csr"), self.vectors, np.arange(width), width)
        return [whole], sp.csr_array(self.shape)


class PlacedOuterProducts(Operator):
    """x -> S vec(U diag(x[index]) U'): a sum of outer products that is scaled, or placed in a larger matrix.

    S is the sparse matrix `placement`, and U the matrix of `vectors`.
    """

    def __init__(self, spread: ExplicitMatrix, vectors: Array, index: Array, width: int) -> None:
        self.placement = spread
        self.vectors = vectors
        self.index = index
        self.shape = (spread.shape[0], width)
        self._composed = ColumnBlocks([(Product(Matrix(spread), OuterProducts(vectors)), index)], width)

    def apply(self, x: Array) -> Array:
        return self._composed.apply(x)

    def adjoint(self, y: Array) -> Array:
        return self._composed.adjoint(y)

    def columns(self, chosen: Array) -> ExplicitMatrix:
        return self._composed.columns(chosen)

    @cached_property
    def column_norms(self) -> Array:
        """These are exact if no row of S has more than one entry."""
        squared_norms = np.zeros(self.shape[1])
        squared_norms[self.index] = OuterProducts(self.vectors**2).adjoint((self.placement**2).sum(axis=0))
        return np.sqrt(squared_norms)

    def absolute(self) -> PlacedOuterProducts:
        """Return the operator of |S| and |U|, whose entries bound the sizes of this one's."""
        return PlacedOuterProducts(abs(self.placement), np.abs(self.vectors), self.index, self.shape[1])

    def premultiplied(self, matrix: ExplicitMatrix) -> PlacedOuterProducts:
        """Return x -> matrix @ self(x), for a sparse matrix."""
        return PlacedOuterProducts(matrix @ self.placement, self.vectors, self.index, self.shape[1])

    def reindexed(self, index: Array, width: int) -> PlacedOuterProducts:
        """Return x -> self(x[index]), for an x with `width` entries."""
        return PlacedOuterProducts(self.placement, self.vectors, index[self.index], width)
