"""The oracle of Huber's loss and of the squared hinge."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np

from hpmodel.backend.functions.affine_vectors import Unknowns
from hpmodel.backend.functions.cones import ConeBuilder, ConeKind
from hpmodel.backend.functions.function import Facts
from hpmodel.backend.functions.scalar import Scalar
from hpmodel.backend.linear.arrays import Array


class ClippedSquare(Scalar):
    """f(u) = u^2 between two knots, continued along its tangents beyond them.

    The knots -M and M give Huber's loss. The knots 0 and infinity give the squared hinge, max(u, 0)^2.
    """

    name = "clipped square"
    facts = Facts(smoothness=2.0)
    has_flat_parts = True
    is_invertible = True
    cone = ConeKind.SECOND_ORDER
    degree = 2.0

    def __init__(self, left_knot: float, right_knot: float) -> None:
        self.left_knot = left_knot
        self.right_knot = right_knot
        self.conjugate_domain = (2 * left_knot, 2 * right_knot)

    def stacking_key(self) -> Hashable:
        return type(self), self.left_knot, self.right_knot

    def derivatives(self, u: Array) -> tuple[Array, Array, Array]:
        clipped = np.clip(u, self.left_knot, self.right_knot)
        is_between_knots = clipped == u
        return clipped * (2 * u - clipped), 2 * clipped, 2.0 * is_between_knots

    def inverse_slope(self, y: Array) -> Array:
        left_slope, right_slope = self.conjugate_domain
        return np.select([y < left_slope, y > right_slope], [-np.inf, np.inf], y / 2)

    def conjugate(self, y: Array) -> Array:
        left_slope, right_slope = self.conjugate_domain
        return np.where((y >= left_slope) & (y <= right_slope), y * y / 4, np.inf)

    def proximal_point(self, v: Array, step: Array) -> Array:
        return v - 2 * step * np.clip(v / (1 + 2 * step), self.left_knot, self.right_knot)

    def describe(self, cones: ConeBuilder, u: Unknowns, t: Unknowns, sizes: Array) -> None:
        core, core_sizes, tail_cost = self._split_argument(cones, u, sizes)
        # This states core^2 <= t - tail_cost, as a product of two factors of like size.
        cones.rotated((t - tail_cost) / core_sizes, core_sizes, core)

    def describe_sum(self, cones: ConeBuilder, u: Unknowns, weights: Array, sizes: Array) -> None:
        core, _, tail_cost = self._split_argument(cones, u, sizes)
        cones.add_squares(core, weights)
        cones.add_cost(weights * tail_cost)

    def _split_argument(self, cones: ConeBuilder, u: Unknowns, sizes: Array) -> tuple[Unknowns, Array, Unknowns]:
        """Split u into a core that is squared, and a tail u - core that is charged at the slopes of the tangents.

        Return the core, its typical sizes and the cost of the tail. Then f(u) is the minimum of core^2 + tail_cost.
        """
        knot_distance = self.right_knot - self.left_knot
        # The core lies between the knots. If they coincide, their distance is of no use as a scale.
        core_sizes = np.minimum(sizes, knot_distance if knot_distance != 0 else np.inf)
        core = cones.unknowns(core_sizes)
        tail_cost = cones.unknowns(sizes * core_sizes)
        for slope in self.conjugate_domain:
            if np.isfinite(slope):
                cones.nonnegative(tail_cost - slope * (u - core))
            else:
                # An infinite slope forbids a tail on that side.
                cones.nonnegative(np.sign(slope) * (core - u))
        return core, core_sizes, tail_cost
