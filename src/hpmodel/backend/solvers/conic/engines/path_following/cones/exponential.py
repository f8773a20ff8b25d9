"""The exponential cone of points s = (x, y, z) with y exp(x / y) <= z. It is not symmetric, and has no Jordan product.

With the margin psi = y log(z / y) - x, its barrier is F(s) = -log psi - log y - log z. The central path is where the
multiplier equals -mu F'(s). Each of the two points has a *shadow* on the other side: -F'(s) is that of s, and the
shadow of a multiplier is the point whose shadow it is. W'W takes s to its multiplier, and takes the multiplier's shadow
to that of s. Apart from that it is mu F''(s).

All is computed in *relative coordinates*, where a direction d becomes (a, p, q) = (psi'd / psi, d_y / y, d_z / z):

    F''[d, d] = a^2 + p^2 + q^2 + (y / psi) (p - q)^2,

which shows its square root without any cancellation. Arrays of two dimensions hold one cone in each row.

Source: Dahl and Andersen, "A primal-dual interior-point algorithm for nonsymmetric exponential-cone optimization",
2022, for the scaling and the third-order correction. The relative coordinates are our own.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hpmodel.backend.linear.arrays import Array, ExplicitMatrix
from hpmodel.backend.solvers.conic.engines.path_following.cones.base import (
    CurvedScaling,
    ScaledDirection,
    require_positive,
)
from hpmodel.backend.solvers.conic.engines.path_following.cones.gram import RowGram
from hpmodel.backend.solvers.conic.engines.path_following.cones.scaled_rows import ScaledRowsBlock, scaled_entry_count
from hpmodel.backend.solvers.conic.engines.path_following.partition import ColumnPartition
from hpmodel.backend.solvers.conic.program import ConeBlock

# This is the one point that is its own shadow.
_CENTRE = np.array([-1.051383945322714, 0.556409619469370, 1.258967884768947])

# A ball of this radius about the centre lies in both the cone and its dual.
_CENTRE_RADIUS = 0.5

# Where F''(s) is the identity, s and its shadow are both this vector. The two after it complete an orthogonal basis.
_OWN_POINT = np.array([1.0, np.sqrt(2), 0.0])
_ACROSS = np.array([[np.sqrt(2 / 3), -np.sqrt(1 / 3), 0.0], [0.0, 0.0, 1.0]])

# Nearer to the central path than this, the condition on the shadows is lost in rounding, and holds well enough anyway.
_LEAST_DEVIATION = 1e-6

# From its first guess, Newton's method finds a shadow to rounding in this many steps.
_SHADOW_STEPS = 4

# No step is longer than one, so the boundary is sought only up to this length, and by this many bisections.
_LONGEST_SOUGHT = 1.25
_BISECTIONS = 12


class ExponentialScaling(CurvedScaling):
    """W = sqrt(mu) M R for each cone, where R'R = F''(s), mu is a third of s'z, and M is near the identity's rotation.

    Attributes
    ----------
    s, z
        The point and its multiplier.
    sharpness
        y / psi.
    to_relative
        The matrix that takes a direction to relative coordinates.
    root, root_inverse
        R and its inverse, on relative coordinates.
    relative_matrix, relative_inverse
        W and its inverse, on relative coordinates.
    matrix, inverse
        W and its inverse.
    """

    def __init__(self, block: ConeBlock) -> None:
        super().__init__(block)
        self.identity = np.tile(_CENTRE, self.count)

    def update(self, s: Array, z: Array) -> None:
        s = s.reshape(-1, 3)
        z = z.reshape(-1, 3)
        margins = _primal_margins(s)
        require_positive(margins)
        require_positive(_dual_margins(z))
        mu = np.einsum("ki,ki->k", s, z) / 3
        require_positive(mu)
        self.s, self.z = s, z
        self.products = np.repeat(mu[:, None], 3, axis=1)
        self.scaled_point = np.outer(np.sqrt(3 * mu), [1.0, 0.0, 0.0]).ravel()

        self.sharpness = s[:, 1] / margins
        self.to_relative, from_relative = _relative_coordinates(s, margins)
        self.root, self.root_inverse = _hessian_root(self.sharpness)
        multipliers = _transposed_products(self.root_inverse, _transposed_products(from_relative, z)) / mu[:, None]
        shadows = _products(self.root, _products(self.to_relative, _shadows(z))) * mu[:, None]
        secant = _secant_factor(multipliers, shadows)

        self.relative_matrix = np.sqrt(mu)[:, None, None] * (secant @ self.root)
        self.relative_inverse = self.root_inverse @ _inverses(secant) / np.sqrt(mu)[:, None, None]
        self.matrix = self.relative_matrix @ self.to_relative
        self.inverse = from_relative @ self.relative_inverse
        if not np.isfinite(self.inverse).all():
            raise np.linalg.LinAlgError

    def scale(self, v: Array) -> Array:
        return _products(self.matrix, v.reshape(-1, 3)).ravel()

    def scale_adjoint(self, v: Array) -> Array:
        return _transposed_products(self.matrix, v.reshape(-1, 3)).ravel()

    def complementarity_side(self, target: float, affine: ScaledDirection | None) -> Array:
        """Return W^-T (-z - target F'(s) + F'''[ds, F''^-1 dz] / 2), for the affine-scaling ds and dz."""
        # In relative coordinates, -F'(s) is a vector of ones.
        wanted = np.full((self.count, 3), target)
        if affine is not None:
            ds = _products(self.relative_inverse, affine.ds.reshape(-1, 3))
            dz = _transposed_products(self.relative_matrix, affine.dz.reshape(-1, 3))
            solved_dz = _products(self.root_inverse, _transposed_products(self.root_inverse, dz))
            wanted += _third_derivative(self.sharpness, ds, solved_dz) / 2
        return _transposed_products(self.relative_inverse, wanted).ravel() - self.scaled_point

    def least_eigenvalue(self, v: Array) -> float:
        """The cone has no eigenvalues. Return a t at which v - t e is sure to be in both the cone and its dual."""
        return -float(np.linalg.norm(v.reshape(-1, 3), axis=1).max()) / _CENTRE_RADIUS

    def inverse_step_length(self, direction: Array) -> float:
        return _inverse_length(_primal_margins, self.s, _products(self.inverse, direction.reshape(-1, 3)))

    def inverse_dual_step_length(self, direction: Array) -> float:
        return _inverse_length(_dual_margins, self.z, self.scale_adjoint(direction).reshape(-1, 3))

    def schur_block(self, partition: ColumnPartition) -> ExponentialBlock:
        return ExponentialBlock(self, partition)

    def sparse_block(self, matrix: ExplicitMatrix) -> ScaledRowsBlock:
        return ScaledRowsBlock(self, matrix, lambda cones, vectors: _products(self.matrix[cones], vectors))

    def sparse_entries(self, matrix: ExplicitMatrix) -> int:
        return scaled_entry_count(matrix, 3)


class ExponentialBlock:
    """The Gram matrix of WG, as one outer product for each row of each cone's W."""

    def __init__(self, scaling: ExponentialScaling, partition: ColumnPartition) -> None:
        self.scaling = scaling
        self.gram = RowGram(partition.core_columns_of(partition.program.matrix[scaling.rows]))
        self.work = 3 * self.gram.work

    def add_to(self, complement: Array) -> None:
        for row in range(3):
            self.gram.add_combinations_to(complement, self.scaling.matrix[:, row])


def _products(matrices: Array, vectors: Array) -> Array:
    return np.einsum("kij,kj->ki", matrices, vectors)


def _transposed_products(matrices: Array, vectors: Array) -> Array:
    return np.einsum("kji,kj->ki", matrices, vectors)


def _inverses(matrices: Array) -> Array:
    """Invert by cofactors, which for matrices this small is quicker than LAPACK."""
    first, second, third = matrices.swapaxes(0, 1)
    cofactors = np.stack([np.cross(second, third), np.cross(third, first), np.cross(first, second)], axis=2)
    return cofactors / np.einsum("ki,ki->k", first, cofactors[:, :, 0])[:, None, None]


def _primal_margins(points: Array) -> Array:
    """Return psi, which is positive exactly for the points inside the cone. It may be NaN outside."""
    x, y, z = points.T
    return np.where(y > 0, y * np.log(z / y) - x, np.nan)


def _dual_margins(points: Array) -> Array:
    """Return a number that is positive exactly for the points inside the dual cone. It may be NaN outside."""
    u, v, w = points.T
    return np.where(u < 0, 1 - v / u + np.log(-w / u), np.nan)


def _shadows(multipliers: Array) -> Array:
    """Return the points at which -F' is the multiplier. Their k = psi / y solves k + log(1 + k) = the dual margin."""
    u, _, w = multipliers.T
    margins = _dual_margins(multipliers)
    # Both guesses lie below the root, from where Newton's method rises to it.
    k = np.maximum(margins / 2, margins - np.log1p(margins))
    for _step in range(_SHADOW_STEPS):
        k -= (k + np.log1p(k) - margins) * (1 + k) / (2 + k)
    y = -1 / (u * k)
    z = (1 + 1 / k) / w
    return np.column_stack([y * (np.log(z / y) - k), y, z])


def _relative_coordinates(points: Array, margins: Array) -> tuple[Array, Array]:
    """Return the matrices that take a direction to relative coordinates, and back."""
    _, y, z = points.T
    slope_in_y = np.log(z / y) - 1
    forward = np.zeros((len(y), 3, 3))
    forward[:, 0] = np.column_stack([-np.ones(len(y)), slope_in_y, y / z]) / margins[:, None]
    forward[:, 1, 1] = 1 / y
    forward[:, 2, 2] = 1 / z
    backward = np.zeros((len(y), 3, 3))
    backward[:, 0] = np.column_stack([-margins, slope_in_y * y, y])
    backward[:, 1, 1] = y
    backward[:, 2, 2] = z
    return forward, backward


def _hessian_root(sharpness: Array) -> tuple[Array, Array]:
    """Return R and its inverse, from F''[d, d] = a^2 + (p + q)^2 / 2 + (1 + 2 y / psi) (p - q)^2 / 2."""
    half = np.sqrt(0.5)
    rotation = np.array([[1.0, 0.0, 0.0], [0.0, half, half], [0.0, half, -half]])
    stretches = np.ones((len(sharpness), 3))
    stretches[:, 2] = np.sqrt(1 + 2 * sharpness)
    return stretches[:, :, None] * rotation, rotation.T / stretches[:, None, :]


def _secant_factor(multipliers: Array, shadows: Array) -> Array:
    """Return the rows of M, given z / mu and mu times its shadow in the coordinates where F''(s) is the identity.

    M'M is the identity after two updates of Broyden, Fletcher, Goldfarb and Shanno, one for each condition on W.
    """
    dual_deviations = _OWN_POINT - multipliers
    primal_deviations = shadows - _OWN_POINT
    curvatures = np.einsum("ki,ki->k", dual_deviations, primal_deviations)
    normals = np.cross(_OWN_POINT, primal_deviations)

    factor = np.empty((len(shadows), 3, 3))
    factor[:, 0] = multipliers / np.sqrt(3)
    factor[:, 1] = dual_deviations / np.sqrt(curvatures)[:, None]
    factor[:, 2] = normals / np.linalg.norm(normals, axis=1)[:, None]
    factor[~(curvatures > _LEAST_DEVIATION), 1:] = _ACROSS
    return factor


def _third_derivative(sharpness: Array, first: Array, second: Array) -> Array:
    """Return F'''[first, second] in relative coordinates.

    With D = p - q and E = 3a + p + 2q, F'''[d, d, d] = -(y / psi) D^2 E - 2 (a^3 + p^3 + q^3).
    """
    of_D = np.array([0.0, 1.0, -1.0])
    of_E = np.array([3.0, 1.0, 2.0])
    first_D, second_D = first @ of_D, second @ of_D
    mixed = first_D * (second @ of_E) + second_D * (first @ of_E)
    of_margin = np.outer(mixed, of_D) + np.outer(first_D * second_D, of_E)
    return -sharpness[:, None] / 3 * of_margin - 2 * first * second


def _inverse_length(margins_of: Callable[[Array], Array], points: Array, directions: Array) -> float:
    """Return 1 / alpha for a length alpha just short of the boundary. Only the cones that block a step are bisected."""
    inside = 0.0
    outside = trial = _LONGEST_SOUGHT
    bisections = 0
    while bisections < _BISECTIONS and trial > 0:
        is_blocking = ~(margins_of(points + trial * directions) > 0)
        if is_blocking.any():
            points, directions = points[is_blocking], directions[is_blocking]
            outside = trial
        elif trial == _LONGEST_SOUGHT:
            return 1 / trial
        else:
            inside = trial
        # The count starts once some length is inside, so that a short step is found as accurately as a long one.
        bisections += inside > 0
        trial = (inside + outside) / 2
    return 1 / inside if inside > 0 else np.inf
