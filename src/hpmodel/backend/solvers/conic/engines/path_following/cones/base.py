"""What the path-following method needs of a cone.

For s and z inside the cone, the Nesterov-Todd scaling is the linear map W that keeps the cone and takes both to the
same scaled point:

    W s = W^-T z = lambda.

Below, u o v is the cone's Jordan product, and e is its identity. The central path is where lambda o lambda = mu e.
Exponential and power cones are not symmetric. They have a W with the same property, and `asymmetric.py` says what else
differs.

Source: Nesterov and Todd, "Self-scaled barriers and interior-point methods for convex programming", 1997.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple, Protocol

import numpy as np

from hpmodel.backend.linear.arrays import Array, ExplicitMatrix, dense
from hpmodel.backend.solvers.conic.engines.path_following.partition import ColumnPartition
from hpmodel.backend.solvers.conic.program import ConeBlock


class ScaledDirection(NamedTuple):
    """A direction in the scaled space, where both s and z are at lambda: W ds and W^-T dz."""

    ds: Array
    dz: Array


class SchurBlock(Protocol):
    """The term G'W'WG that the rows G of one block of cones add to the Schur complement."""

    # This is the estimated number of operations of one call of `add_to`.
    work: float

    def add_to(self, complement: Array) -> None:
        """Add the term for the present W, in place. Only the upper triangle need be right."""


class SparseBlock(Protocol):
    """The unknowns that one block of cones adds to the sparse Newton system. The first stand for its multipliers.

    Eliminating them would leave the same term G'W'WG as the block's `SchurBlock`.

    Attributes
    ----------
    is_scaled
        Whether those multipliers are W^-T dz, and not dz itself.
    signs
        The sign of each unknown's diagonal entry.
    couplings
        The pattern of the entries between the unknowns, as rows, and the variables, as columns.
    links
        The pattern of the entries among the unknowns, on one side of the diagonal.
    """

    is_scaled: bool
    signs: Array
    couplings: tuple[Array, Array]
    links: tuple[Array, Array]

    def values(self, shifts: Array) -> tuple[Array, Array]:
        """Return the entries for the present W, those of `couplings` before those of `links`, and the diagonal.

        Where the diagonal can vanish, the primal equation is relaxed to ds = G dx + r_p + shifts * dz.
        """

    def right_side(self, primal_residual: Array, complementarity: Array) -> Array:
        """Return the right side of the unknowns' equations, for r_p and q."""

    def step(self, unknowns: Array, row_change: Array) -> tuple[Array, Array, Array]:
        """Return ds, dz and W^-T dz, given the solution for the unknowns and G dx + r_p."""


class ConeScaling(ABC):
    """The scaling of one block of equal cones. Every vector here holds the block's own rows.

    Attributes
    ----------
    rows
        The block's rows in the program.
    count
        The number of cones.
    log_weights
        For each cone, the weight w of -log det s in the objective.
    identity
        e.
    scaled_point
        lambda.
    products
        The complementary products, with a row for each cone. They are the eigenvalues of lambda o lambda, except that a
        second-order cone has the one product s'z.
    path_weight
        The multiple of mu that each product equals on the central path.
    """

    path_weight = 1.0
    identity: Array
    scaled_point: Array
    products: Array

    def __init__(self, block: ConeBlock) -> None:
        self.rows = block.rows
        self.count = block.cone_count
        self.log_weights = block.log_weights

    @abstractmethod
    def update(self, s: Array, z: Array) -> None:
        """Compute W and lambda for a new point. Raises `LinAlgError` unless s and z are both inside the cones."""

    @abstractmethod
    def scale(self, v: Array) -> Array:
        """Return W v."""

    def scale_adjoint(self, v: Array) -> Array:
        """Return W' v. A cone whose W is not symmetric overrides this."""
        return self.scale(v)

    def scale_columns(self, matrix: ExplicitMatrix) -> Array:
        """Return W times a matrix, as a dense one."""
        columns = [self.scale(column) if column.any() else column for column in dense(matrix.T)]
        return np.array(columns).T

    def project_dual(self, z: Array) -> Array:
        """Return the nearest point of the subspace that z must stay in. Only facial reduction sets such a subspace."""
        return z

    @abstractmethod
    def complementarity_side(self, target: float, affine: ScaledDirection | None) -> Array:
        """Return the right side q of the linearised complementarity condition W ds + W^-T dz = q. It solves

            lambda o (lambda + q) = (target + w) e - affine.ds o affine.dz.

        The last term is Mehrotra's second-order correction, and is left out if no affine-scaling direction is given.
        """

    @abstractmethod
    def least_eigenvalue(self, v: Array) -> float:
        """Return the least eigenvalue of v in any of the cones, which is positive if v is inside them all."""

    @abstractmethod
    def inverse_step_length(self, direction: Array) -> float:
        """Return 1 / alpha, for the alpha at which lambda + alpha * direction leaves the cones.

        The result is zero or negative if it never does.
        """

    def inverse_dual_step_length(self, direction: Array) -> float:
        """Return the same for a step of z. A cone that is not its own dual overrides this."""
        return self.inverse_step_length(direction)

    @abstractmethod
    def schur_block(self, partition: ColumnPartition) -> SchurBlock:
        """Return this block's term of the Schur complement, which follows all later updates of W."""


class CurvedScaling(ConeScaling):
    """The scaling of cones that are not polyhedral."""

    @abstractmethod
    def sparse_block(self, matrix: ExplicitMatrix) -> SparseBlock:
        """Return the part of the sparse system for these rows of G, which follows all later updates of W."""

    @abstractmethod
    def sparse_entries(self, matrix: ExplicitMatrix) -> int:
        """Return how many entries that part would have."""


def require_positive(values: Array) -> None:
    """Raise `LinAlgError`, as a failed Cholesky factorisation does, unless all the values are positive."""
    if not values.min() > 0:
        raise np.linalg.LinAlgError
