"""Calculus rule: a smooth function of a smooth function of one number, such as -log(1 - exp(u)).

Without this rule the inner value would be an epigraph variable, and each row of a likelihood would become a cone.
"""

from __future__ import annotations

from collections.abc import Hashable
from typing import cast

import numpy as np

from hpmodel.backend.functions.affine_vectors import Unknowns
from hpmodel.backend.functions.cones import ConeBuilder
from hpmodel.backend.functions.function import Facts, Function
from hpmodel.backend.functions.norms import Square
from hpmodel.backend.functions.roots import positive_root
from hpmodel.backend.functions.scalar import Scalar
from hpmodel.backend.linear.arrays import Array

# A slope that the search for a root has met to this relative accuracy differs from it by rounding.
_SLOPE_ROUNDING = 1e-12


def composed(outer: Function, scale: float, shift: float, inner: Function) -> ScalarComposition | None:
    """Return u -> outer(scale * inner(u) + shift), or None unless that is as smooth as its parts.

    It must also equal the minimum over t >= inner(u) of outer(scale * t + shift), which is what the nested atoms mean.
    """
    if not (_is_twice_smooth(outer) and _is_twice_smooth(inner)):
        return None
    ends = (np.array([outer.lower, outer.upper]) - shift) / scale
    least_t, greatest_t = np.sort(ends)
    least_value = -float(inner.conjugate(np.zeros(1))[0])
    if least_t > least_value or not greatest_t > least_value:
        return None

    if least_value == -np.inf:
        least_slope = min(scale * slope for slope in _far_slopes(outer))
    else:
        _, (slope,), _ = _derivatives(outer, np.array([scale * least_value + shift]))
        least_slope = scale * slope
    if not least_slope >= 0:
        return None

    domain = (inner.lower, inner.upper) if greatest_t == np.inf else inner.sublevel_interval(float(greatest_t))
    return None if domain is None else ScalarComposition(outer, scale, shift, inner, *map(float, domain))


def _is_twice_smooth(function: Function) -> bool:
    """Whether the function's derivatives are finite wherever its value is, and its rows have no data of their own."""
    if isinstance(function, Square):
        return function.width == 1
    if not isinstance(function, Scalar) or function.cone is None or function.is_finite_at_edge:
        return False
    return not function.has_flat_parts or function.degree >= 2 or isinstance(function, ScalarComposition)


def _derivatives(function: Function, u: Array) -> tuple[Array, Array, Array]:
    values, slopes, curvature = function.expand(u, np.ones(len(u)))
    return values, slopes, curvature.diagonal


def _far_slopes(function: Function) -> tuple[float, float]:
    if not isinstance(function, Scalar):
        return -np.inf, np.inf
    left, right = function.far_slopes(1)
    return float(left), float(right)


class ScalarComposition(Scalar):
    """f(u) = h(inner(u)), where h(t) = outer(scale * t + shift) rises over all values of `inner`."""

    def __init__(
        self, outer: Function, scale: float, shift: float, inner: Function, lower: float, upper: float
    ) -> None:
        self.outer = outer
        self.scale = scale
        self.shift = shift
        self.inner = inner
        self.lower = lower
        self.upper = upper
        self.name = f"{outer.name} of {inner.name}"
        is_quartic = outer.is_quadratic and inner.is_quadratic
        self.has_flat_parts = outer.has_flat_parts or inner.has_flat_parts or is_quartic
        self.cone = max(cone for cone in (outer.cone, inner.cone) if cone is not None)
        self.degree = outer.degree * inner.degree
        self.conjugate_domain = self._limits_of_slope()
        self.facts = self._proved_facts()

    def _limits_of_slope(self) -> tuple[float, float]:
        """Each is the inner limit times the slope of h where the inner value ends up, or infinite at a finite end."""
        at_low_values, at_high_values = sorted(self.scale * slope for slope in _far_slopes(self.outer))
        limits = []
        for side, end, inner_slope in zip((-1, 1), (self.lower, self.upper), _far_slopes(self.inner)):
            if np.isfinite(end):
                limits.append(side * np.inf)
            elif inner_slope == 0:
                limits.append(0.0)
            else:
                limits.append(inner_slope * (at_high_values if side * inner_slope > 0 else at_low_values))
        left, right = limits
        return left, right

    def _proved_facts(self) -> Facts:
        """Carry the constants through the chain rule. docs/method.md has the proofs."""
        outer, inner = self.outer.facts, self.inner.facts
        size = abs(self.scale)
        if outer.barrier < np.inf and self.inner.is_quadratic:
            # The logarithm of a concave quadratic is a standard barrier.
            return Facts(concordance=2.0, concordance_order=3.0, barrier=1.0)

        lipschitz = size * outer.lipschitz * inner.lipschitz
        smoothness = outer.smoothness * (size * inner.lipschitz) ** 2 + size * outer.lipschitz * inner.smoothness
        concordance = np.inf
        levels_off = 0 in _far_slopes(self.inner)
        if levels_off and outer.concordance_order == inner.concordance_order == 2:
            from_outer = 0.0 if outer.concordance == 0 else outer.concordance * size * inner.lipschitz
            concordance = from_outer + 3 * inner.concordance
        return Facts(smoothness=smoothness, concordance=concordance, lipschitz=lipschitz)

    def stacking_key(self) -> Hashable:
        return self.outer.stacking_key(), self.scale, self.shift, self.inner.stacking_key()

    def derivatives(self, u: Array) -> tuple[Array, Array, Array]:
        inner_values, inner_slopes, inner_curvatures = _derivatives(self.inner, u)
        values, slopes, curvatures = _derivatives(self.outer, self.scale * inner_values + self.shift)
        rates = self.scale * inner_slopes
        return values, slopes * rates, curvatures * rates**2 + self.scale * slopes * inner_curvatures

    # Duality.

    def _point_with_slope(self, y: Array) -> Array:
        """Solve f'(u) = y, or go as far as the search does if there is no solution."""
        direction: Array | float
        if self.lower > -np.inf or self.upper < np.inf:
            origin, direction = (self.lower, 1.0) if self.lower > -np.inf else (self.upper, -1.0)
        else:
            _, slope_at_zero, _ = self.derivatives(np.zeros(1))
            origin, direction = 0.0, np.where(y > slope_at_zero, 1.0, -1.0)

        def equation(distance: Array) -> tuple[Array, Array]:
            u = origin + direction * distance
            values, slopes, curvatures = self.derivatives(u)
            # Rounding can put a point that is very near the origin on the boundary.
            outside = np.where(distance < first_distance, -np.inf, np.inf)
            return np.where(np.isfinite(values), direction * (slopes - y), outside), curvatures

        first_distance = min(1.0, (self.upper - self.lower) / 2)
        return origin + direction * positive_root(equation, np.full(len(y), first_distance))

    def dual_pair(self, y: Array) -> tuple[Array, Array]:
        """The Fenchel-Young equality gives the conjugate at the slope that was found, however near that is to y."""
        u = self._point_with_slope(y)
        values, slopes, _ = self.derivatives(u)
        return slopes, slopes * u - values

    def conjugate(self, y: Array) -> Array:
        slopes, conjugates = self.dual_pair(y)
        left, right = self.conjugate_domain
        is_attained = (left < y) & (y < right) & np.isclose(slopes, y, rtol=_SLOPE_ROUNDING, atol=0)
        return np.where(is_attained, conjugates, np.inf)

    def falls_forever(self, u: Array, ray: Array) -> Array:
        """Claim it only where both parts do, since the conjugate is not known at the ends of its domain."""
        inner_falls = self.inner.falls_forever(u, ray) | (self.inner.recession(len(u)).value(ray) < 0)
        outer_falls = self.outer.falls_forever(np.ones(len(u)), np.full(len(u), -self.scale))
        return inner_falls & outer_falls

    # The description by cones.

    def _outer_argument(self, cones: ConeBuilder, u: Unknowns, sizes: Array) -> tuple[Unknowns, Array]:
        """State inner(u) <= t for new unknowns t. Return the outer function's argument in those, and its sizes."""
        inner_sizes = self.inner.typical_values(sizes)
        t = cones.unknowns(inner_sizes)
        self.inner.describe(cones, u, t, sizes)
        # A function of one number never indexes its argument, so any affine vector will do.
        return cast(Unknowns, self.scale * t + self.shift), abs(self.scale) * inner_sizes + abs(self.shift)

    def describe(self, cones: ConeBuilder, u: Unknowns, t: Unknowns, sizes: Array) -> None:
        argument, argument_sizes = self._outer_argument(cones, u, sizes)
        self.outer.describe(cones, argument, t, argument_sizes)

    def describe_sum(self, cones: ConeBuilder, u: Unknowns, weights: Array, sizes: Array) -> None:
        argument, argument_sizes = self._outer_argument(cones, u, sizes)
        self.outer.describe_sum(cones, argument, weights, argument_sizes)
