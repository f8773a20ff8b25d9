"""The cone of positive semidefinite matrices, whose Jordan product is U o V = (UV + VU) / 2.

In a vector, each matrix is packed as its lower triangle, weighted so that inner products are kept. The cone's block of
the Schur complement is long enough to have its own file, `congruences.py`.
"""

from __future__ import annotations

import numpy as np

from hpmodel.backend.functions.cones import triangle
from hpmodel.backend.linear.arrays import Array, ExplicitMatrix
from hpmodel.backend.linear.eigenvalues import least_eigenvalue
from hpmodel.backend.solvers.conic.engines.path_following.cones.base import (
    CurvedScaling,
    ScaledDirection,
    require_positive,
)
from hpmodel.backend.solvers.conic.engines.path_following.cones.congruences import SemidefiniteBlock
from hpmodel.backend.solvers.conic.engines.path_following.cones.scaled_rows import ScaledRowsBlock, scaled_entry_count
from hpmodel.backend.solvers.conic.engines.path_following.partition import ColumnPartition
from hpmodel.backend.solvers.conic.program import ConeBlock


class SemidefiniteScaling(CurvedScaling):
    """W takes S to the congruent matrix T S T', and the scaled point is a diagonal matrix Lambda.

    With Z = LL' and the eigendecomposition L'SL = Q Lambda^2 Q', the transform is T = Lambda^(-1/2) Q'L'. Then
    T S T' = Lambda and T' Lambda T = Z.

    Attributes
    ----------
    order
        The order of each matrix.
    width
        The number of its packed entries.
    transform
        T, for each cone.
    transform_transposed
        T', for each cone.
    eigenvalues
        The diagonal of Lambda, with a row for each cone.
    """

    def __init__(self, block: ConeBlock) -> None:
        super().__init__(block)
        self.order = int(block.cone.parameter)
        self.width = block.cone.width
        self.packing = triangle(self.order)
        self.flat_lower_triangle = self.packing.rows * self.order + self.packing.columns
        self.identity = np.tile(self.packing.rows == self.packing.columns, self.count).astype(float)
        self.diagonal_entries = np.flatnonzero(self.identity)

    def unpack(self, v: Array) -> Array:
        """Return the stack of symmetric matrices that v holds."""
        entries = v.reshape(-1, self.width) / self.packing.weights
        return entries.take(self.packing.places, axis=1).reshape(-1, self.order, self.order)

    def pack(self, matrices: Array) -> Array:
        """Return a stack of symmetric matrices as one vector."""
        entries = matrices.reshape(len(matrices), -1).take(self.flat_lower_triangle, axis=1)
        return (entries * self.packing.weights).ravel()

    def _dual_factor(self, z: Array) -> Array:
        """Return L with Z = LL', for each cone."""
        return np.linalg.cholesky(self.unpack(z))

    def update(self, s: Array, z: Array) -> None:
        factor = self._dual_factor(z)
        self.products, eigenvectors = np.linalg.eigh(factor.swapaxes(1, 2) @ self.unpack(s) @ factor)
        require_positive(self.products)

        # On a face of the cone, L has fewer columns than rows, and Lambda and T are padded with zeros.
        _, rank = self.products.shape
        diagonal = np.zeros((self.count, self.order))
        diagonal[:, :rank] = np.sqrt(self.products)
        self.transform_transposed = np.zeros((self.count, self.order, self.order))
        np.matmul(factor, eigenvectors / np.sqrt(diagonal[:, None, :rank]), out=self.transform_transposed[..., :rank])
        self.transform = self.transform_transposed.swapaxes(1, 2)
        self.scaled_point = np.zeros(len(s))
        self.scaled_point[self.diagonal_entries] = diagonal.ravel()

        # The eigenvalues serve as divisors, so their padding is ones.
        self.eigenvalues = np.where(diagonal != 0, diagonal, 1.0)

    def scale(self, v: Array) -> Array:
        return self.pack(self.transform @ self.unpack(v) @ self.transform_transposed)

    def scale_adjoint(self, v: Array) -> Array:
        return self.pack(self.transform_transposed @ self.unpack(v) @ self.transform)

    def complementarity_side(self, target: float, affine: ScaledDirection | None) -> Array:
        # The solution of Lambda o V = R is V_ij = 2 R_ij / (lambda_i + lambda_j).
        side = -self.scaled_point
        side[self.diagonal_entries] += ((self.log_weights[:, None] + target) / self.eigenvalues).ravel()
        if affine is None:
            return side
        product = self.unpack(affine.ds) @ self.unpack(affine.dz)
        correction = (product + product.swapaxes(1, 2)) / (self.eigenvalues[:, None] + self.eigenvalues[..., None])
        return side - self.pack(correction)

    def least_eigenvalue(self, v: Array) -> float:
        return least_eigenvalue(self.unpack(v))

    def inverse_step_length(self, direction: Array) -> float:
        # Lambda + alpha D is semidefinite as long as I + alpha Lambda^(-1/2) D Lambda^(-1/2) is.
        inverse_roots = self.eigenvalues**-0.5
        return -least_eigenvalue(self.unpack(direction) * inverse_roots[:, None] * inverse_roots[..., None])

    def schur_block(self, partition: ColumnPartition) -> SemidefiniteBlock:
        program = partition.program
        outer_products = [
            outer._replace(columns=np.searchsorted(partition.core, outer.columns))
            for outer in program.outer_products
            if self.rows.start <= outer.rows.start < self.rows.stop
        ]
        return SemidefiniteBlock(self, partition.core_columns_of(program.matrix[self.rows]), outer_products)

    def sparse_block(self, matrix: ExplicitMatrix) -> ScaledRowsBlock:
        return ScaledRowsBlock(self, matrix, self._scale_each)

    def sparse_entries(self, matrix: ExplicitMatrix) -> int:
        return scaled_entry_count(matrix, self.width)

    def _scale_each(self, cone_numbers: Array, vectors: Array) -> Array:
        transposed = self.transform_transposed[cone_numbers]
        return self.pack(transposed.swapaxes(1, 2) @ self.unpack(vectors) @ transposed)
