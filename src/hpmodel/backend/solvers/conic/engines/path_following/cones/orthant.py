"""The nonnegative orthant, which holds the linear inequalities. Its Jordan product is the entrywise product."""

from __future__ import annotations

import numpy as np

from hpmodel.backend.linear.arrays import Array, dense, scale_rows
from hpmodel.backend.solvers.conic.engines.path_following.cones.base import (
    ConeScaling,
    ScaledDirection,
    require_positive,
)
from hpmodel.backend.solvers.conic.engines.path_following.cones.gram import RowGram
from hpmodel.backend.solvers.conic.engines.path_following.partition import DIAGONAL_FLOOR, ColumnPartition
from hpmodel.backend.solvers.conic.program import ConeBlock


class OrthantScaling(ConeScaling):
    """W = diag(sqrt(z / s)) and lambda = sqrt(s z).

    Attributes
    ----------
    diagonal
        The diagonal of W.
    row_weights
        Each row's weight in the Newton system: z / s, plus the curvature of any slack objective.
    """

    def __init__(self, block: ConeBlock) -> None:
        super().__init__(block)
        self.identity = np.ones(self.count)
        self.row_weights = self.identity

    def update(self, s: Array, z: Array) -> None:
        require_positive(s)
        require_positive(z)
        products = s * z
        self.products = products[:, None]
        self.scaled_point = np.sqrt(products)
        self.row_weights = z / s
        self.diagonal = np.sqrt(self.row_weights)

    def add_curvatures(self, curvatures: Array) -> None:
        """Add the second derivatives of the slack objectives to the rows' weights, until the next update."""
        self.row_weights = self.row_weights + curvatures

    def scale(self, v: Array) -> Array:
        return self.diagonal * v

    def complementarity_side(self, target: float, affine: ScaledDirection | None) -> Array:
        wanted_products = self.log_weights + target
        if affine is not None:
            wanted_products -= affine.ds * affine.dz
        return wanted_products / self.scaled_point - self.scaled_point

    def least_eigenvalue(self, v: Array) -> float:
        return float(v.min())

    def inverse_step_length(self, direction: Array) -> float:
        return -self.least_eigenvalue(direction / self.scaled_point)

    def schur_block(self, partition: ColumnPartition) -> OrthantBlock:
        return OrthantBlock(self, partition)


class OrthantBlock:
    """The term B' diag(w) B, where B holds the linear inequalities and then the rows of F, whose weights are one.

    The block also eliminates the local columns of the partition. Let such a column have the curvature d from P and
    from its bounds, and the entry a in its linking row, of weight w. Then

        pivot = d + w a^2,   coupling = w a,

    and eliminating the column changes that row's weight to w - coupling^2 / pivot = w d / pivot.
    """

    def __init__(self, scaling: OrthantScaling, partition: ColumnPartition) -> None:
        self.scaling = scaling
        self.partition = partition
        self.gram = RowGram(partition.core_columns_of(partition.linear_rows))
        self.work = self.gram.work
        self.local_diagonal = partition.program.quadratic.diagonal()[partition.local] + DIAGONAL_FLOOR

    def update_weights(self) -> None:
        """Take the rows' weights from the scaling, and eliminate the local columns. Each factorisation starts here."""
        self.weights = np.ones(self.gram.height)
        self.weights[: self.scaling.count] = self.scaling.row_weights
        local_count = len(self.partition.local)
        if not local_count:
            return
        links = self.partition.links
        bounds = self.partition.bounds
        bound_curvatures = np.bincount(bounds.columns, self.weights[bounds.rows] * bounds.values**2, local_count)
        curvatures = self.local_diagonal + bound_curvatures
        self.couplings = self.weights[links.rows] * links.values
        self.pivots = curvatures.copy()
        self.pivots[links.columns] += self.couplings * links.values
        self.weights[links.rows] *= curvatures[links.columns] / self.pivots[links.columns]

    def add_to(self, complement: Array) -> None:
        self.gram.add_to(complement, self.weights)

    def scaled_rows(self) -> Array:
        """Return diag(sqrt(w)) B, whose Gram matrix is this block."""
        return dense(scale_rows(self.gram.matrix, np.sqrt(self.weights)))

    def reduce(self, right_side: Array) -> Array:
        """Return the right side for the core columns, once the local ones are eliminated."""
        links = self.partition.links
        local_solution = right_side[self.partition.local] / self.pivots
        on_rows = np.zeros(self.gram.height)
        on_rows[links.rows] = self.couplings * local_solution[links.columns]
        return right_side[self.partition.core] - self.gram.adjoint(on_rows)

    def back_substitute(self, right_side: Array, core_solution: Array) -> Array:
        """Return the solution for all columns, given that for the core columns."""
        links = self.partition.links
        local_side = right_side[self.partition.local]
        local_side[links.columns] -= self.couplings * self.gram.apply(core_solution)[links.rows]
        solution = np.empty(len(right_side))
        solution[self.partition.core] = core_solution
        solution[self.partition.local] = local_side / self.pivots
        return solution
