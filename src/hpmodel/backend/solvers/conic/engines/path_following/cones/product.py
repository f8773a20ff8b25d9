"""The product K of all the cones of a program, which applies each block's scaling to that block's rows."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpmodel.backend.functions.cones import Cone, ConeKind
from hpmodel.backend.linear.arrays import TINY, Array
from hpmodel.backend.solvers.conic.engines.path_following.cones.base import CurvedScaling, ScaledDirection
from hpmodel.backend.solvers.conic.engines.path_following.cones.orthant import OrthantScaling
from hpmodel.backend.solvers.conic.program import ConeBlock, ConeProgram


class Complementarity(NamedTuple):
    """How far s and z are from being complementary.

    Attributes
    ----------
    mu
        The mean of the products that must vanish, which are those of the cones without a logarithm. Each counts
        as `path_weight` equal parts.
    gap
        The duality gap that s and z would leave if they were feasible.
    total_log_weight
        The sum of the logarithms' weights, counted once for each eigenvalue.
    """

    mu: float
    gap: float
    total_log_weight: float


class ConeProduct:
    """The methods of `ConeScaling`, on vectors that hold all the program's rows. W is zero on the equalities.

    Attributes
    ----------
    orthant
        The scaling of the linear inequalities. It has no rows if the program has none of those.
    nonlinear
        The scalings of all other cones.
    scalings
        All scalings that have rows, in the order of their rows.
    """

    def __init__(self, program: ConeProgram, nonlinear: Sequence[CurvedScaling] = ()) -> None:
        self.equality_count = program.equality_count
        self.orthant = OrthantScaling(_inequalities(program))
        self.nonlinear = nonlinear
        self.scalings = [self.orthant, *nonlinear] if self.orthant.count else list(nonlinear)
        self.identity = self._joined([scaling.identity for scaling in self.scalings])

    def _joined(self, block_vectors: list[Array]) -> Array:
        return np.concatenate([np.zeros(self.equality_count), *block_vectors])

    def path_weights(self) -> Array:
        """Return for each row the `path_weight` of its cone, and one for an equality."""
        weights = np.ones(len(self.identity))
        for scaling in self.scalings:
            weights[scaling.rows] = scaling.path_weight
        return weights

    def update(self, s: Array, z: Array) -> None:
        for scaling in self.scalings:
            scaling.update(s[scaling.rows], z[scaling.rows])

    def scaled_point(self) -> Array:
        return self._joined([scaling.scaled_point for scaling in self.scalings])

    def scale(self, v: Array) -> Array:
        image = np.zeros(len(v))
        for scaling in self.scalings:
            image[scaling.rows] = scaling.scale(v[scaling.rows])
        return image

    def scale_adjoint(self, v: Array) -> Array:
        image = np.zeros(len(v))
        for scaling in self.scalings:
            image[scaling.rows] = scaling.scale_adjoint(v[scaling.rows])
        return image

    def project_dual(self, z: Array) -> Array:
        projected = [scaling.project_dual(z[scaling.rows]) for scaling in self.scalings]
        return np.concatenate([z[: self.equality_count], *projected])

    def complementarity_side(self, target: float, affine: ScaledDirection | None) -> Array:
        side = np.zeros(len(self.identity))
        for scaling in self.scalings:
            rows = scaling.rows
            block_affine = None if affine is None else ScaledDirection(affine.ds[rows], affine.dz[rows])
            side[rows] = scaling.complementarity_side(scaling.path_weight * target, block_affine)
        return side

    def violation(self, v: Array) -> float:
        """Return how far the least eigenvalue of v lies below zero."""
        return max((-scaling.least_eigenvalue(v[scaling.rows]) for scaling in self.scalings), default=0.0)

    def step_lengths(self, direction: ScaledDirection) -> tuple[float, float]:
        """Return the lengths at which s and z leave the cones. They are huge if that never happens."""
        primal = [scaling.inverse_step_length(direction.ds[scaling.rows]) for scaling in self.scalings]
        dual = [scaling.inverse_dual_step_length(direction.dz[scaling.rows]) for scaling in self.scalings]
        return 1 / max([TINY, *primal]), 1 / max([TINY, *dual])

    def sum_without_logarithms(self, v: Array) -> float:
        """Return the sum of v over the rows of the cones that have no logarithm."""
        block_sums = []
        for scaling in self.scalings:
            cone_sums = v[scaling.rows].reshape(scaling.count, -1).sum(axis=1)
            block_sums.append(float(cone_sums @ (scaling.log_weights == 0)))
        return sum(block_sums)

    def complementarity(self) -> Complementarity:
        """Measure the point of the last update.

        Under a logarithm of weight w, a product p must tend to w instead of zero. Its part of the gap is the
        Fenchel-Young gap of -w log s, which is w (r - log(1 + r)) with r = p / w - 1.
        """
        product_sum = 0.0
        product_count = 0.0
        log_gap = 0.0
        total_log_weight = 0.0
        for scaling in self.scalings:
            products = scaling.products
            if scaling.log_weights.any():
                has_log = scaling.log_weights > 0
                weights = scaling.log_weights[has_log, None]
                relative_excess = products[has_log] / weights - 1
                log_gap += np.sum(weights * (relative_excess - np.log1p(relative_excess)))
                total_log_weight += scaling.log_weights.sum() * products.shape[1]
                products = products[~has_log]
            product_sum += products.sum()
            product_count += scaling.path_weight * products.size
        return Complementarity(product_sum / max(product_count, 1), product_sum + log_gap, total_log_weight)


def _inequalities(program: ConeProgram) -> ConeBlock:
    for block in program.blocks:
        if block.cone.kind is ConeKind.NONNEGATIVE:
            return block
    return ConeBlock(Cone(ConeKind.NONNEGATIVE), slice(0, 0), np.zeros(0))
