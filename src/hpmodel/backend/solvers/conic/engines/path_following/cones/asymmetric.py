"""What the exponential and the power cone share. They have three entries, and no Jordan product.

For the barrier F, the central path is where the multiplier equals -mu F'(s). Each of the two points has a *shadow* on
the other side: -F'(s) is that of s, and the shadow of a multiplier is the point whose shadow it is. W'W takes s to its
multiplier, and takes the multiplier's shadow to that of s. Apart from that it is mu F''(s).

Each barrier is a weighted sum of logarithms, -sum_i w_i log psi_i. All is computed in *relative coordinates*, in which
s itself is (1, 1, 0). The psi_i are curved only along the last coordinate, D. With l_i = psi_i'd / psi_i,

    -F'[d] = sum_i w_i l_i,
    F''[d, d] = sum_i w_i l_i^2 + sharpness D^2,
    F'''[d, d, d] = -2 sum_i w_i l_i^3 - D^2 skew'd.

Only the sharpness grows near the boundary, so F'' is factorised without any cancellation. The first axis of an array
runs over the cones. It is stored as the fastest, since NumPy is slow on inner loops of length three.

Source: Dahl and Andersen, "A primal-dual interior-point algorithm for nonsymmetric exponential-cone optimization",
2022, for the scaling and the third-order correction. The relative coordinates are our own.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hpmodel.backend.linear.arrays import Array, ExplicitMatrix
from hpmodel.backend.solvers.conic.engines.path_following.cones.base import (
    CurvedScaling,
    ScaledDirection,
    require_positive,
)
from hpmodel.backend.solvers.conic.engines.path_following.cones.gram import RowGram
from hpmodel.backend.solvers.conic.engines.path_following.cones.triangular_rows import TriangularRowsBlock
from hpmodel.backend.solvers.conic.engines.path_following.partition import ColumnPartition

# For either cone, a ball of this radius about its centre lies in both the cone and its dual.
_CENTRE_RADIUS = 0.5

_LAST_AXIS = np.array([0.0, 0.0, 1.0])

# Nearer to the central path than this, the condition on the shadows is lost in rounding, and holds well enough anyway.
_LEAST_DEVIATION = 1e-6

# No step is longer than one, so the boundary is sought only up to this length, and by this many bisections.
_LONGEST_SOUGHT = 1.25
_BISECTIONS = 8


class Barrier(NamedTuple):
    """The barrier's expansion at a point of each cone.

    Attributes
    ----------
    to_relative, from_relative
        The matrices that take a direction to relative coordinates, and back.
    weights
        The w_i.
    changes
        The coefficients of the l_i, as rows.
    """

    to_relative: Array
    from_relative: Array
    weights: Array
    changes: Array
    sharpness: Array
    skew: Array

    def shadow(self) -> Array:
        """Return -F'."""
        return _transposed_products(self.changes, self.weights)

    def hessian_root(self) -> Array:
        """Return the upper triangular R with R'R = F''."""
        hessian = _composed(self.changes.swapaxes(1, 2), self.weights[:, :, None] * self.changes)
        hessian[:, 2, 2] += self.sharpness
        root = np.zeros_like(hessian)
        for row in range(3):
            root[:, row, row:] = hessian[:, row, row:] / np.sqrt(hessian[:, row, row, None])
            hessian -= root[:, row, :, None] * root[:, row, None, :]
        return root

    def third_derivative(self, first: Array, second: Array) -> Array:
        """Return F'''[first, second]."""
        products = _products(self.changes, first) * _products(self.changes, second)
        derivative = -2 * _transposed_products(self.changes, self.weights * products)
        derivative -= (first[:, 2] * second[:, 2])[:, None] * self.skew / 3
        derivative[:, 2] -= (first[:, 2] * _inner(self.skew, second) + second[:, 2] * _inner(self.skew, first)) / 3
        return derivative


class AsymmetricScaling(CurvedScaling):
    """W = sqrt(mu) M R for each cone, where R'R = F''(s), mu is a third of s'z, and M is near a rotation.

    A subclass sets `identity` to the cones' centres, which are the points that are their own shadows.

    Attributes
    ----------
    s, z
        The point and its multiplier.
    root_inverse
        The inverse of R, on relative coordinates.
    relative_matrix, relative_inverse
        W and its inverse, on relative coordinates.
    matrix, inverse
        W and its inverse.
    """

    @abstractmethod
    def primal_margins(self, points: Array, cones: Array | slice) -> Array:
        """Return a number that is positive exactly for the points inside these cones. It may be NaN outside."""

    @abstractmethod
    def dual_margins(self, points: Array, cones: Array | slice) -> Array:
        """Return the same for the dual cones."""

    @abstractmethod
    def shadows(self, multipliers: Array, margins: Array) -> Array:
        """Return the points at which -F' is the multiplier, given its dual margin."""

    @abstractmethod
    def barrier_at(self, points: Array, margins: Array) -> Barrier:
        """Expand the barrier at the points, given their primal margins."""

    def update(self, s: Array, z: Array) -> None:
        s = np.asfortranarray(s.reshape(-1, 3))
        z = np.asfortranarray(z.reshape(-1, 3))
        primal_margins = self.primal_margins(s, slice(None))
        dual_margins = self.dual_margins(z, slice(None))
        mu = _inner(s, z) / 3
        for values in (primal_margins, dual_margins, mu):
            require_positive(values)
        self.s, self.z = s, z
        self.products = np.repeat(mu[:, None], 3, axis=1)
        self.scaled_point = np.outer(np.sqrt(3 * mu), [1.0, 0.0, 0.0]).ravel()

        barrier = self.barrier = Barrier(*map(np.asfortranarray, self.barrier_at(s, primal_margins)))
        root = barrier.hessian_root()
        self.root_inverse = _inverses(root)
        multipliers = _transposed_products(self.root_inverse, _transposed_products(barrier.from_relative, z))
        shadows = _products(root, _products(barrier.to_relative, self.shadows(z, dual_margins)))
        points = root[:, :, 0] + root[:, :, 1]
        secant = _secant_factor(points, multipliers / mu[:, None], shadows * mu[:, None])

        self.relative_matrix = np.sqrt(mu)[:, None, None] * _composed(secant, root)
        self.relative_inverse = _composed(self.root_inverse, _inverses(secant)) / np.sqrt(mu)[:, None, None]
        self.matrix = _composed(self.relative_matrix, barrier.to_relative)
        self.inverse = _composed(barrier.from_relative, self.relative_inverse)
        if not np.isfinite(self.inverse).all():
            raise np.linalg.LinAlgError

    def scale(self, v: Array) -> Array:
        return _products(self.matrix, v.reshape(-1, 3)).ravel()

    def scale_adjoint(self, v: Array) -> Array:
        return _transposed_products(self.matrix, v.reshape(-1, 3)).ravel()

    def complementarity_side(self, target: float, affine: ScaledDirection | None) -> Array:
        """Return W^-T (-z - target F'(s) + F'''[ds, F''^-1 dz] / 2), for the affine-scaling ds and dz."""
        wanted = target * self.barrier.shadow()
        if affine is not None:
            ds = _products(self.relative_inverse, affine.ds.reshape(-1, 3))
            dz = _transposed_products(self.relative_matrix, affine.dz.reshape(-1, 3))
            solved_dz = _products(self.root_inverse, _transposed_products(self.root_inverse, dz))
            wanted += self.barrier.third_derivative(ds, solved_dz) / 2
        return _transposed_products(self.relative_inverse, wanted).ravel() - self.scaled_point

    def least_eigenvalue(self, v: Array) -> float:
        """The cone has no eigenvalues. Return a t at which v - t e is sure to be in both the cone and its dual."""
        return -float(np.linalg.norm(v.reshape(-1, 3), axis=1).max()) / _CENTRE_RADIUS

    def inverse_step_length(self, direction: Array) -> float:
        return _inverse_length(self.primal_margins, self.s, _products(self.inverse, direction.reshape(-1, 3)))

    def inverse_dual_step_length(self, direction: Array) -> float:
        return _inverse_length(self.dual_margins, self.z, self.scale_adjoint(direction).reshape(-1, 3))

    def schur_block(self, partition: ColumnPartition) -> AsymmetricBlock:
        return AsymmetricBlock(self, partition)

    def sparse_block(self, matrix: ExplicitMatrix) -> TriangularRowsBlock:
        return TriangularRowsBlock(self, matrix)

    def sparse_entries(self, matrix: ExplicitMatrix) -> int:
        row_lengths = np.sort(np.diff(matrix.indptr).reshape(-1, 3), axis=1)
        return int(np.sum(row_lengths @ [3, 2, 1]))


class AsymmetricBlock:
    """The Gram matrix of WG, as one outer product for each row of each cone's W."""

    def __init__(self, scaling: AsymmetricScaling, partition: ColumnPartition) -> None:
        self.scaling = scaling
        self.gram = RowGram(partition.core_columns_of(partition.program.matrix[scaling.rows]))
        self.work = 3 * self.gram.work

    def add_to(self, complement: Array) -> None:
        for row in range(3):
            self.gram.add_combinations_to(complement, self.scaling.matrix[:, row])


def _inner(first: Array, second: Array) -> Array:
    return np.einsum("ki,ki->k", first, second)


def _products(matrices: Array, vectors: Array) -> Array:
    return np.einsum("kij,kj->ki", matrices, np.asfortranarray(vectors))


def _transposed_products(matrices: Array, vectors: Array) -> Array:
    return np.einsum("kji,kj->ki", matrices, np.asfortranarray(vectors))


def _composed(outer: Array, inner: Array) -> Array:
    return np.einsum("kij,kjl->kil", np.asfortranarray(outer), np.asfortranarray(inner))


def _cross(first: Array, second: Array) -> Array:
    """Return the cross products. `np.cross` spends most of its time on moving axes."""
    (a, b, c), (x, y, z) = first.T, second.T
    return np.array([b * z - c * y, c * x - a * z, a * y - b * x]).T


def _inverses(matrices: Array) -> Array:
    """Invert by cofactors, which for matrices this small is quicker than LAPACK."""
    first, second, third = matrices.swapaxes(0, 1)
    cofactors = np.array([_cross(second, third).T, _cross(third, first).T, _cross(first, second).T]).T
    return cofactors / _inner(first, cofactors[:, :, 0])[:, None, None]


def _secant_factor(points: Array, multipliers: Array, shadows: Array) -> Array:
    """Return the rows of M, given s, z / mu and mu times its shadow in the coordinates where F''(s) is the identity.

    There s is its own shadow. M'M is the identity after two updates of Broyden, Fletcher, Goldfarb and Shanno, one for
    each condition on W.
    """
    dual_deviations = points - multipliers
    primal_deviations = shadows - points
    # Equal deviations that are orthogonal to s make the second update change nothing.
    is_central = ~(_inner(dual_deviations, primal_deviations) > _LEAST_DEVIATION)
    dual_deviations[is_central] = primal_deviations[is_central] = _LAST_AXIS
    normals = _cross(points, primal_deviations)

    factor = np.empty((len(shadows), 3, 3), order="F")
    factor[:, 0] = multipliers / np.sqrt(3)
    factor[:, 1] = dual_deviations / np.sqrt(_inner(dual_deviations, primal_deviations))[:, None]
    factor[:, 2] = normals / np.sqrt(_inner(normals, normals))[:, None]
    return factor


def _inverse_length(margins_of: Callable[[Array, Array], Array], points: Array, directions: Array) -> float:
    """Return 1 / alpha for a length alpha just short of the boundary. Only the cones that block a step are bisected."""
    cones = np.arange(len(points))
    inside = 0.0
    outside = trial = _LONGEST_SOUGHT
    bisections = 0
    while bisections < _BISECTIONS and trial > 0:
        (blocking,) = np.nonzero(~(margins_of(points + trial * directions, cones) > 0))
        if len(blocking):
            cones, points, directions = cones[blocking], points.take(blocking, 0), directions.take(blocking, 0)
            outside = trial
        elif trial == _LONGEST_SOUGHT:
            return 1 / trial
        else:
            inside = trial
        # The count starts once some length is inside, so that a short step is found as accurately as a long one.
        bisections += inside > 0
        trial = (inside + outside) / 2
    return 1 / inside if inside > 0 else np.inf
