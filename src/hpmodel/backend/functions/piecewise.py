"""The one polyhedral function: two slopes that meet at a kink, on an interval.

Absolute values, hinges, quantile losses, bounds and equalities are all cases of it.
"""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np

from hpmodel.backend.functions.cones import ConeBuilder, ConeKind, Unknowns, stacked
from hpmodel.backend.functions.function import Facts, Function, Landmarks, Mismatch
from hpmodel.backend.linear.arrays import Array, inner, largest
from hpmodel.backend.linear.curvature import Curvature

Data = Array | float

INFINITE = 1e19  # bounds from here on are stand-ins for none, as in MPS files


class Piecewise(Function):
    """max(left * (u - kink), right * (u - kink)) on [lower, upper], with one number for all rows or one each."""

    name = "piecewise linear"
    is_polyhedral = True
    is_finite_at_edge = True
    lower: Array
    upper: Array
    cone, degree = ConeKind.NONNEGATIVE, 1.0

    def __init__(self, left: Data, right: Data, kink: Data = 0.0, lower: Data = -np.inf, upper: Data = np.inf) -> None:
        self.left, self.right, self.kink = np.asarray(left), np.asarray(right), np.asarray(kink)
        self.lower, self.upper = np.asarray(lower), np.asarray(upper)
        self.is_indicator = not (self.left.any() or self.right.any())

    @staticmethod
    def interval(lower: Data, upper: Data) -> Piecewise:
        return Piecewise(0.0, 0.0, 0.0, lower, upper)

    @property
    def facts(self) -> Facts:  # type: ignore[override]
        return Facts(lipschitz=max(largest(self.left), largest(self.right)))

    @property
    def fields(self) -> tuple[Array, Array, Array, Array, Array]:
        return self.left, self.right, self.kink, self.lower, self.upper

    @property
    def is_homogeneous(self) -> bool:
        """Whether its kink and its bounds are at zero."""
        has_no_kink = (self.kink == 0) | (self.left == self.right)
        return bool(has_no_kink.all() and all(((end == 0) | np.isinf(end)).all() for end in (self.lower, self.upper)))

    def kind(self) -> Hashable:
        return id(self) if any(field.ndim for field in self.fields) else tuple(float(field) for field in self.fields)

    def rows(self, chosen: Array) -> Piecewise:
        return Piecewise(*(field[chosen] if field.ndim else field for field in self.fields))

    def nontrivial(self, size: int) -> Array:
        """The rows that have a kink or a bound."""
        return np.flatnonzero(
            np.broadcast_to((self.left < self.right) | (self.lower > -np.inf) | (self.upper < np.inf), size)
        )

    def finite_part(self, u: Array) -> Array:
        distance = u - self.kink
        return np.maximum(self.left * distance, self.right * distance)

    def value(self, u: Array) -> Array:
        return np.where((u < self.lower) | (u > self.upper), np.inf, self.finite_part(u))

    def domain(self) -> Function | None:
        bounded = np.isfinite(self.lower).any() or np.isfinite(self.upper).any()
        return Piecewise.interval(self.lower, self.upper) if bounded else None

    def recession(self, size: int) -> Piecewise:
        lower = np.where(self.lower > -INFINITE, 0.0, -np.inf)
        upper = np.where(self.upper < INFINITE, 0.0, np.inf)
        return Piecewise(self.left, self.right, 0.0, lower, upper)

    def proximal_point(self, v: Array, step: Data) -> Array:
        free = np.minimum(np.maximum(self.kink, v - step * self.right), v - step * self.left)
        return np.minimum(np.maximum(free, self.lower), self.upper)

    def is_pinned(self, z: Array) -> Array:
        """Whether each entry sits at a bound or at a true kink."""
        return (z <= self.lower) | (z >= self.upper) | ((z == self.kink) & (self.left < self.right))

    def exact_entries(self, point: Array) -> Array:
        return self.is_pinned(point)

    def slope_range(self) -> tuple[Array, Array]:
        return self.left, self.right

    def smooth_region(self, u: Array) -> Function | None:
        """Each row with a kink stays on the side of it that u is on."""
        has_kink = self.left < self.right
        lower = np.where(has_kink & (u >= self.kink), self.kink, self.lower)
        upper = np.where(has_kink & (u <= self.kink), self.kink, self.upper)
        return Piecewise.interval(lower, upper).domain()

    def landmarks(self, u: Array) -> Landmarks:
        kink_or_self = np.where(self.left < self.right, self.kink, u)
        to_kink = np.clip(kink_or_self, self.lower, self.upper) - u
        to_domain = np.clip(u, self.lower, self.upper) - u
        to_bounds = tuple(np.where(np.abs(end) < INFINITE, end - u, 0) for end in (self.lower, self.upper))
        return Landmarks(to_kink, to_domain, to_bounds, self.right - self.left)

    def mismatch(self, argument: Array, point: Array, multiplier: Array, weights: Array) -> Mismatch:
        """The multiplier need not be a subgradient at `point`, since a point where it is one is easy to find."""
        inside = np.clip(argument, self.lower, self.upper)
        violation = argument - inside
        slopes = multiplier / weights
        # Clipping the slopes undoes any rounding that has pushed them out of the conjugate's domain.
        maximiser = self.maximiser(self.admissible_slopes(slopes), inside)
        fits_point = self.nearest_subgradient(point, slopes) * weights == multiplier
        tangent_point = np.where(fits_point, point, maximiser)
        values = weights * self.finite_part(inside)
        slacks = values - weights * self.finite_part(tangent_point) - multiplier * (inside - tangent_point)
        return Mismatch(violation, values.sum(), np.abs(slacks).sum() + abs(inner(multiplier, violation)))

    def prox(self, v: Array, step: Array) -> tuple[Array, Curvature]:
        z = self.proximal_point(v, step)
        return z, Curvature(self.is_pinned(z).astype(float))

    def slopes_at(self, u: Array) -> tuple[Array, Array]:
        """The subdifferential of the finite part."""
        return np.where(u > self.kink, self.right, self.left), np.where(u < self.kink, self.left, self.right)

    def subgradient(self, u: Array) -> Array:
        return np.clip(0.0, *self.slopes_at(u))

    def nearest_subgradient(self, u: Array, target: Array) -> Array:
        least, most = self.slopes_at(u)
        least, most = np.where(u <= self.lower, -np.inf, least), np.where(u >= self.upper, np.inf, most)
        return np.minimum(np.maximum(target, least), most)

    def dual_interval(self) -> tuple[Array, Array]:
        """The domain of the conjugate."""
        return np.where(self.lower > -np.inf, -np.inf, self.left), np.where(self.upper < np.inf, np.inf, self.right)

    def maximiser(self, y: Array, near: Data = 0.0) -> Array:
        """Among the maximisers of y * u - f(u), which are the conjugate's subgradients, the one closest to `near`."""
        least = np.where(y > self.right, np.inf, np.where(y > self.left, self.kink, -np.inf))
        most = np.where(y < self.left, -np.inf, np.where(y < self.right, self.kink, np.inf))
        return np.clip(np.clip(near, least, most), self.lower, self.upper)

    def conjugate(self, y: Array) -> Array:
        u = self.maximiser(y, self.kink)
        return np.where(np.isfinite(u), y * u - self.finite_part(u), np.inf)

    def dual_pair(self, y: Array) -> tuple[Array, Array]:
        y = self.admissible_slopes(y)
        return y, self.conjugate(y)

    def admissible_slopes(self, y: Array) -> Array:
        return np.clip(y, *self.dual_interval())

    def describe_sum(self, cones: ConeBuilder, u: Unknowns, weights: Array, sizes: Array) -> None:
        """A kink is left * u + (right - left) * pos(u - kink)."""
        left, right, kink, lower, upper = (np.broadcast_to(field, len(u)) for field in self.fields)
        fixed = lower == upper
        below, above, kinked = (lower > -INFINITE) & ~fixed, (upper < INFINITE) & ~fixed, (left < right) & ~fixed
        if fixed.any():
            cones.zero(u[fixed] - lower[fixed])
        if below.any():
            cones.nonnegative(u[below] - lower[below])
        if above.any():
            cones.nonnegative(upper[above] - u[above])
        if not self.is_indicator:
            excess = cones.unknowns(sizes[kinked])
            cones.nonnegative(stacked([excess, excess - u[kinked] + kink[kinked]]))
            cones.add_cost(stacked([weights * left * (u - kink), (weights * (right - left))[kinked] * excess]))
