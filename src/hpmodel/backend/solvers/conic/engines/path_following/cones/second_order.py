"""The second-order cone of vectors v = (v0, v1) with v0 >= |v1|. We call v0 the head, and v1 the tail.

With J = diag(1, -1, ..., -1), its algebra is

    u o v = (u'v, u0 v1 + v0 u1),   e = (1, 0),   eigenvalues v0 +- |v1|,   det v = v'Jv.

Arrays of two dimensions hold one cone in each row.

Source: Vandenberghe, "The CVXOPT linear and quadratic cone program solvers", 2010, whose W is the inverse of ours.
"""

from __future__ import annotations

import numpy as np

from hpmodel.backend.linear.arrays import TINY, Array, ExplicitMatrix, row_numbers
from hpmodel.backend.solvers.conic.engines.path_following.cones.base import (
    CurvedScaling,
    ScaledDirection,
    require_positive,
)
from hpmodel.backend.solvers.conic.engines.path_following.cones.gram import RowGram
from hpmodel.backend.solvers.conic.engines.path_following.partition import ColumnPartition
from hpmodel.backend.solvers.conic.program import ConeBlock

# A product s'z below this fraction of the product of the heads would put both points on the boundary, up to rounding.
_LEAST_RELATIVE_PRODUCT = 5e-15

# On the central path, each entry of a wide cone counts as this fraction of an inequality. A cone that counted as one
# among thousands would lie so near its curved boundary that the steps were short.
_WEIGHT_PER_ENTRY = 0.25


class SecondOrderScaling(CurvedScaling):
    """W is beta times the hyperbolic rotation that takes e to a point u with det u = 1, so W'W = beta^2 (2uu' - J).

    Attributes
    ----------
    signs
        The diagonal of J.
    beta
        (det z / det s)^(1/4), as a column.
    u
        The multiple of Js / sqrt(det s) + z / sqrt(det z) that has determinant one.
    least_products
        For each cone, the least s'z that is aimed at. The smaller cones can then go on where a large one must stop.
    determinants
        det lambda = sqrt(det s det z), as a column.
    """

    def __init__(self, block: ConeBlock) -> None:
        super().__init__(block)
        self.shape = (self.count, block.cone.width)
        is_head = np.arange(block.cone.width) == 0
        self.signs = np.where(is_head, 1.0, -1.0)
        self.identity = np.tile(is_head, self.count).astype(float)
        self.path_weight = max(1.0, _WEIGHT_PER_ENTRY * block.cone.width)

    def update(self, s: Array, z: Array) -> None:
        s = s.reshape(self.shape)
        z = z.reshape(self.shape)
        s_size = np.sqrt(_determinants(s))[:, None]
        z_size = np.sqrt(_determinants(z))[:, None]
        self.products = _row_products(s, z)[:, None]
        self.least_products = _LEAST_RELATIVE_PRODUCT * s[:, 0] * z[:, 0]
        self.determinants = s_size * z_size
        self.u = (self.signs * s / s_size + z / z_size) / np.sqrt(2 + 2 * self.products / self.determinants)
        self.beta = np.sqrt(z_size / s_size)
        self.scaled_point = self.scale(s)

    def scale(self, v: Array) -> Array:
        return (self.beta * _hyperbolic_rotation(self.u, v.reshape(self.shape))).ravel()

    def unscale(self, v: Array) -> Array:
        """Return W^-1 v."""
        return (_hyperbolic_rotation(self.u * self.signs, v.reshape(self.shape)) / self.beta).ravel()

    def complementarity_side(self, target: float, affine: ScaledDirection | None) -> Array:
        # No logarithm is ever put on this cone, so the wanted product is r = target e - affine.ds o affine.dz.
        if affine is None:
            wanted = np.zeros(self.shape)
        else:
            ds = affine.ds.reshape(self.shape)
            dz = affine.dz.reshape(self.shape)
            wanted = -ds[:, :1] * dz - dz[:, :1] * ds
            wanted[:, 0] = -_row_products(ds, dz)
        wanted[:, 0] += target if affine is None else np.maximum(target, self.least_products)

        # The solution of lambda o v = r is v0 = lambda'Jr / det lambda and v1 = (r1 - v0 lambda1) / lambda0.
        point = self.scaled_point.reshape(self.shape)
        heads = _row_products(point * self.signs, wanted)[:, None] / self.determinants
        quotient = (wanted - heads * point) / point[:, :1]
        quotient[:, :1] = heads
        return quotient.ravel() - self.scaled_point

    def least_eigenvalue(self, v: Array) -> float:
        v = v.reshape(self.shape)
        tails = v[:, 1:]
        return float(np.min(v[:, 0] - np.sqrt(_row_products(tails, tails))))

    def inverse_step_length(self, direction: Array) -> float:
        # Map lambda to e. A step from e leaves the cone once it has used up the direction's least eigenvalue.
        size = np.sqrt(self.determinants)
        unit_inverse = self.scaled_point.reshape(self.shape) * self.signs / size
        seen_from_identity = _hyperbolic_rotation(unit_inverse, direction.reshape(self.shape)) / size
        return -self.least_eigenvalue(seen_from_identity)

    def schur_block(self, partition: ColumnPartition) -> SecondOrderBlock:
        return SecondOrderBlock(self, partition)

    def sparse_block(self, matrix: ExplicitMatrix) -> SparseSecondOrderBlock:
        return SparseSecondOrderBlock(self, matrix)

    def sparse_entries(self, matrix: ExplicitMatrix) -> int:
        return matrix.nnz + 2 * matrix.shape[0]


class SecondOrderBlock:
    """The sum over the cones of beta^2 (2 G'u u'G - G'JG): a weighted Gram matrix, plus one outer product each."""

    def __init__(self, scaling: SecondOrderScaling, partition: ColumnPartition) -> None:
        self.scaling = scaling
        self.gram = RowGram(partition.core_columns_of(partition.program.matrix[scaling.rows]))
        self.work = self.gram.work

    def add_to(self, complement: Array) -> None:
        scaling = self.scaling
        self.gram.add_to(complement, (-scaling.signs * scaling.beta**2).ravel())
        self.gram.add_combinations_to(complement, np.sqrt(2) * scaling.beta * scaling.u)


class SparseSecondOrderBlock:
    """The equations G dx + W^-2 dz = W^-1 q - r_p in the unknowns -dz, with two more unknowns for each cone.

    With rho = u0 + |u1|, the rotation stretches a = (1, u1 / |u1|) / sqrt(2) by rho, and shrinks Ja by as much. So

        beta^2 W^-2 = I - (1 - rho^-2) aa' + (rho^2 - 1) Ja (Ja)'.

    Each outer product is left to one more unknown, so that a wide cone fills nothing in. The first has a norm below
    one, which keeps the system quasi-definite.

    Source: Domahidi, Chu and Boyd, "ECOS: An SOCP solver for embedded systems", 2013, with another pair of vectors.
    """

    is_scaled = False

    def __init__(self, scaling: SecondOrderScaling, matrix: ExplicitMatrix) -> None:
        self.scaling = scaling
        self.matrix = matrix
        count, width = scaling.shape
        self.height = count * width
        self.signs = np.concatenate([-np.ones(self.height + count), np.ones(count)])
        self.couplings = (row_numbers(matrix), matrix.indices)
        self.links = (self.height + np.repeat(np.arange(2 * count), width), np.tile(np.arange(self.height), 2))

    def values(self, shifts: Array) -> tuple[Array, Array]:
        self.shifts = shifts
        scaling = self.scaling
        tails = scaling.u[:, 1:]
        tail_lengths = np.sqrt(_row_products(tails, tails))[:, None]
        rho = scaling.u[:, :1] + tail_lengths
        axes = scaling.u / (tail_lengths + TINY)
        axes[:, 0] = 1

        # Since rho - 1 / rho = 2 |u1|, neither coefficient needs a subtraction.
        stretched = axes * (np.sqrt(tail_lengths / rho) / scaling.beta)
        shrunk = stretched * scaling.signs * rho
        diagonal = self.signs.copy()
        diagonal[: self.height] = -np.repeat(scaling.beta**-2, scaling.shape[1]) - shifts
        return np.concatenate([self.matrix.data, stretched.ravel(), shrunk.ravel()]), diagonal

    def right_side(self, primal_residual: Array, complementarity: Array) -> Array:
        of_rows = self.scaling.unscale(complementarity) - primal_residual
        return np.concatenate([of_rows, np.zeros(2 * self.scaling.count)])

    def step(self, unknowns: Array, row_change: Array) -> tuple[Array, Array, Array]:
        dz = -unknowns[: self.height]
        return row_change + self.shifts * dz, dz, self.scaling.unscale(dz)


def _row_products(first: Array, second: Array) -> Array:
    return np.einsum("ij,ij->i", first, second)


def _determinants(points: Array) -> Array:
    """Return the product of each point's two eigenvalues. Raises `LinAlgError` unless all are inside the cone."""
    heads = points[:, 0]
    tails = points[:, 1:]
    tail_lengths = np.sqrt(_row_products(tails, tails))
    least_eigenvalues = heads - tail_lengths
    require_positive(least_eigenvalues)
    return least_eigenvalues * (heads + tail_lengths)


def _hyperbolic_rotation(u: Array, v: Array) -> Array:
    """Apply to v the rotation that takes e to u, where det u = 1. That gives (u'v, v1 + u1 (u'v + v0) / (1 + u0))."""
    heads = _row_products(u, v)
    image = v + u * ((heads + v[:, 0]) / (1 + u[:, 0]))[:, None]
    image[:, 0] = heads
    return image
