"""The one polyhedral function: two slopes that meet at a kink, on an interval.

Absolute values, hinges, quantile losses, bounds and equalities are all cases of it.
"""

from __future__ import annotations

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from hpmodel.backend.functions.affine_vectors import Unknowns, stacked
from hpmodel.backend.functions.cones import ConeBuilder, ConeKind
from hpmodel.backend.functions.function import Facts, Function, Landmarks, Mismatch
from hpmodel.backend.linear.arrays import Array, inner, max_abs
from hpmodel.backend.linear.curvature import Curvature

# A field is given as one number for all rows, or as an array with one for each.
Data = Array | float

# A bound of at least this size stands for no bound, as in MPS files.
INFINITE = 1e19


class PiecewiseFields(NamedTuple):
    """The five fields of a `Piecewise`, in the order in which a table of pieces has them as its columns."""

    left_slope: Array
    right_slope: Array
    kink: Array
    lower: Array
    upper: Array


class Piecewise(Function):
    """f(u) = max(left * (u - kink), right * (u - kink)) on [lower, upper], for slopes left <= right.

    Each of the five fields is one number for all rows, or an array with one for each. A row has a true kink only if
    left < right. The *finite part* of f is the maximum alone, without the interval.
    """

    name = "piecewise linear"
    is_polyhedral = True
    is_finite_at_edge = True
    lower: Array
    upper: Array
    cone = ConeKind.NONNEGATIVE
    degree = 1.0

    def __init__(self, left: Data, right: Data, kink: Data = 0.0, lower: Data = -np.inf, upper: Data = np.inf) -> None:
        self.left = np.asarray(left)
        self.right = np.asarray(right)
        self.kink = np.asarray(kink)
        self.lower = np.asarray(lower)
        self.upper = np.asarray(upper)
        self.is_indicator = not (self.left.any() or self.right.any())

    @staticmethod
    def interval(lower: Data, upper: Data) -> Piecewise:
        """Return the indicator of lower <= u <= upper."""
        return Piecewise(0.0, 0.0, 0.0, lower, upper)

    @property
    def facts(self) -> Facts:  # type: ignore[override]
        return Facts(lipschitz=max(max_abs(self.left), max_abs(self.right)))

    @property
    def fields(self) -> PiecewiseFields:
        """The five fields, in the constructor's order."""
        return PiecewiseFields(self.left, self.right, self.kink, self.lower, self.upper)

    @property
    def is_homogeneous(self) -> bool:
        """Whether every true kink and every finite bound is at zero."""
        if not ((self.kink == 0) | (self.left == self.right)).all():
            return False
        return all(((bound == 0) | np.isinf(bound)).all() for bound in (self.lower, self.upper))

    def stacking_key(self) -> Hashable:
        fields = self.fields
        if any(field.ndim for field in fields):
            return id(self)
        return tuple(float(field) for field in fields)

    def rows(self, chosen: Array) -> Piecewise:
        return Piecewise(*(field[chosen] if field.ndim else field for field in self.fields))

    def nontrivial_rows(self, size: int) -> Array:
        """Return the indices of the rows, out of `size`, that have a true kink or a bound."""
        has_kink_or_bound = (self.left < self.right) | (self.lower > -np.inf) | (self.upper < np.inf)
        return np.flatnonzero(np.broadcast_to(has_kink_or_bound, size))

    # Values and slopes.

    def finite_part(self, u: Array) -> Array:
        from_kink = u - self.kink
        return np.maximum(self.left * from_kink, self.right * from_kink)

    def value(self, u: Array) -> Array:
        is_outside = (u < self.lower) | (u > self.upper)
        return np.where(is_outside, np.inf, self.finite_part(u))

    def slope_range(self) -> tuple[Array, Array]:
        return self.left, self.right

    def slopes_at(self, u: Array) -> tuple[Array, Array]:
        """Return the least and the greatest subgradient of the finite part at u."""
        least = np.where(u > self.kink, self.right, self.left)
        greatest = np.where(u < self.kink, self.left, self.right)
        return least, greatest

    def subgradient(self, u: Array) -> Array:
        return np.clip(0.0, *self.slopes_at(u))

    def nearest_subgradient(self, u: Array, target: Array) -> Array:
        """Return the subgradient at u that is closest to `target`. At a bound, the bound's normals count too."""
        least, greatest = self.slopes_at(u)
        least = np.where(u <= self.lower, -np.inf, least)
        greatest = np.where(u >= self.upper, np.inf, greatest)
        return np.minimum(np.maximum(target, least), greatest)

    # The proximal operator.

    def proximal_point(self, v: Array, step: Data) -> Array:
        """Soft-threshold v about the kink, and clip the result to the interval."""
        thresholded = np.minimum(np.maximum(self.kink, v - step * self.right), v - step * self.left)
        return np.minimum(np.maximum(thresholded, self.lower), self.upper)

    def prox(self, v: Array, step: Array) -> tuple[Array, Curvature]:
        z = self.proximal_point(v, step)
        return z, Curvature(self.is_pinned(z).astype(float))

    def is_pinned(self, z: Array) -> Array:
        is_at_kink = (z == self.kink) & (self.left < self.right)
        return (z <= self.lower) | (z >= self.upper) | is_at_kink

    def exact_entries(self, point: Array) -> Array:
        return self.is_pinned(point)

    # Duality.

    def dual_interval(self) -> tuple[Array, Array]:
        """Return the two ends of the conjugate's domain. It is unbounded on each side where f has a bound."""
        least = np.where(self.lower > -np.inf, -np.inf, self.left)
        greatest = np.where(self.upper < np.inf, np.inf, self.right)
        return least, greatest

    def maximiser(self, y: Array, near: Data = 0.0) -> Array:
        """Return the maximiser of y * u - f(u) that is closest to `near`. It is a subgradient of the conjugate at y."""
        # Without the bounds, the maximisers form the interval [least, greatest].
        least = np.where(y > self.right, np.inf, np.where(y > self.left, self.kink, -np.inf))
        greatest = np.where(y < self.left, -np.inf, np.where(y < self.right, self.kink, np.inf))
        return np.clip(np.clip(near, least, greatest), self.lower, self.upper)

    def conjugate(self, y: Array) -> Array:
        u = self.maximiser(y, self.kink)
        return np.where(np.isfinite(u), y * u - self.finite_part(u), np.inf)

    def admissible_slopes(self, y: Array) -> Array:
        return np.clip(y, *self.dual_interval())

    def dual_pair(self, y: Array) -> tuple[Array, Array]:
        y = self.admissible_slopes(y)
        return y, self.conjugate(y)

    def mismatch(self, argument: Array, point: Array, multiplier: Array, weights: Array) -> Mismatch:
        """Here the multiplier need not be a subgradient at `point`, since a point where it is one is easy to find."""
        inside = np.clip(argument, self.lower, self.upper)
        violation = argument - inside
        slopes = multiplier / weights
        # Clipping the slopes undoes any rounding that has pushed them out of the conjugate's domain.
        maximiser = self.maximiser(self.admissible_slopes(slopes), inside)
        is_subgradient_at_point = self.nearest_subgradient(point, slopes) * weights == multiplier
        tangent_point = np.where(is_subgradient_at_point, point, maximiser)
        values = weights * self.finite_part(inside)
        slacks = values - weights * self.finite_part(tangent_point) - multiplier * (inside - tangent_point)
        return Mismatch(violation, values.sum(), np.abs(slacks).sum() + abs(inner(multiplier, violation)))

    def landmarks(self, u: Array) -> Landmarks:
        kink_or_u = np.where(self.left < self.right, self.kink, u)
        return Landmarks(
            to_kink=np.clip(kink_or_u, self.lower, self.upper) - u,
            to_domain=np.clip(u, self.lower, self.upper) - u,
            to_bounds=tuple(np.where(np.abs(bound) < INFINITE, bound - u, 0) for bound in (self.lower, self.upper)),
            slope=self.right - self.left,
        )

    # The domain, and behaviour at infinity.

    def domain(self) -> Function | None:
        has_bounds = np.isfinite(self.lower).any() or np.isfinite(self.upper).any()
        return Piecewise.interval(self.lower, self.upper) if has_bounds else None

    def smooth_region(self, u: Array) -> Function | None:
        """Keep each row that has a kink on the same side of it as u."""
        has_kink = self.left < self.right
        lower = np.where(has_kink & (u >= self.kink), self.kink, self.lower)
        upper = np.where(has_kink & (u <= self.kink), self.kink, self.upper)
        return Piecewise.interval(lower, upper).domain()

    def recession(self, size: int) -> Piecewise:
        lower = np.where(self.lower > -INFINITE, 0.0, -np.inf)
        upper = np.where(self.upper < INFINITE, 0.0, np.inf)
        return Piecewise(self.left, self.right, 0.0, lower, upper)

    # The description by cones.

    def describe_sum(self, cones: ConeBuilder, u: Unknowns, weights: Array, sizes: Array) -> None:
        """State the bounds, and write the finite part as left * (u - kink) + (right - left) * max(u - kink, 0)."""
        left, right, kink, lower, upper = (np.broadcast_to(field, len(u)) for field in self.fields)
        is_fixed = lower == upper
        has_lower = (lower > -INFINITE) & ~is_fixed
        has_upper = (upper < INFINITE) & ~is_fixed
        if is_fixed.any():
            cones.zero(u[is_fixed] - lower[is_fixed])
        if has_lower.any():
            cones.nonnegative(u[has_lower] - lower[has_lower])
        if has_upper.any():
            cones.nonnegative(upper[has_upper] - u[has_upper])
        if self.is_indicator:
            return
        has_kink = (left < right) & ~is_fixed
        positive_part = cones.unknowns(sizes[has_kink])
        cones.nonnegative(stacked([positive_part, positive_part - u[has_kink] + kink[has_kink]]))
        linear_cost = weights * left * (u - kink)
        kink_cost = (weights * (right - left))[has_kink] * positive_part
        cones.add_cost(stacked([linear_cost, kink_cost]))
