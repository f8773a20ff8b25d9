"""Calculus rule: a smooth function of one number, continued by its tangents outside an interval.

Minimising over a slack with a linear cost does that to a loss. It turns a square into Huber's loss or a squared hinge,
and 1 / u into the loss of distance-weighted discrimination.
"""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np

from hpmodel.backend.functions.function import Function
from hpmodel.backend.functions.norms import Square
from hpmodel.backend.functions.scalar import Scalar
from hpmodel.backend.linear.arrays import Array

# A slope that lies beyond its limit by no more than this fraction got there by rounding.
_SLOPE_ROUNDING = 1e-14


def has_inverse_slope(function: Function) -> bool:
    """Whether `SlopeLimited` can take the function."""
    is_invertible = isinstance(function, Scalar) and function.is_invertible
    return isinstance(function, Square) or (is_invertible and not function.has_flat_parts)


def _inverse_slope(function: Function, slopes: Array) -> Array:
    """Return the points with these slopes. An infinite slope gives an infinite point."""
    points = function.inverse_slope(slopes) if isinstance(function, Scalar) else slopes / 2
    return np.where(np.isinf(slopes), slopes, points)


class SlopeLimited(Scalar):
    """The greatest convex function below `inner` whose slopes lie between two limits, which differ from row to row.

    Attributes
    ----------
    least_slopes, greatest_slopes
        The limits, which may be infinite.
    first, last
        The ends of the interval on which it equals `inner`.
    """

    has_flat_parts = True

    def __init__(self, inner: Function, least_slopes: Array, greatest_slopes: Array) -> None:
        self.inner = inner
        self.name = f"{inner.name} with limited slopes"
        self.least_slopes = least_slopes
        self.greatest_slopes = greatest_slopes
        self.first = _inverse_slope(inner, least_slopes)
        self.last = _inverse_slope(inner, greatest_slopes)

    @property
    def is_finite_everywhere(self) -> bool:
        """Whether the interval lies inside the domain of `inner`. The other methods assume that it does."""
        inner = self.inner
        is_inside_on_left = np.isneginf(inner.lower) | (self.first > inner.lower)
        is_inside_on_right = np.isposinf(inner.upper) | (self.last < inner.upper)
        is_proper = (self.first <= self.last) & (self.first < np.inf) & (self.last > -np.inf)
        return bool((is_inside_on_left & is_inside_on_right & is_proper).all())

    def stacking_key(self) -> Hashable:
        return id(self)

    def rows(self, chosen: Array) -> SlopeLimited:
        return SlopeLimited(self.inner, self.least_slopes[chosen], self.greatest_slopes[chosen])

    def clipped(self, u: Array) -> Array:
        """Return the nearest point of the interval."""
        return np.clip(u, self.first, self.last)

    def derivatives(self, u: Array) -> tuple[Array, Array, Array]:
        nearest = self.clipped(u)
        values, slopes, curvature = self.inner.expand(nearest, np.ones(len(u)))
        slopes = np.clip(slopes, self.least_slopes, self.greatest_slopes)
        return values + slopes * (u - nearest), slopes, curvature.diagonal * (u == nearest)

    def proximal_point(self, v: Array, step: Array) -> Array:
        """The move from v is a slope times the step, so the limits apply to it too."""
        unlimited = self.inner.proximal_point(v, step)
        return np.clip(unlimited, v - step * self.greatest_slopes, v - step * self.least_slopes)

    def conjugate(self, y: Array) -> Array:
        """It is that of `inner` between the limits. Dividing by a weight may have moved y past one by rounding."""
        limited = np.clip(y, self.least_slopes, self.greatest_slopes)
        return np.where(np.isclose(y, limited, rtol=_SLOPE_ROUNDING, atol=0), self.inner.conjugate(limited), np.inf)

    def dual_pair(self, y: Array) -> tuple[Array, Array]:
        return self.inner.dual_pair(np.clip(y, self.least_slopes, self.greatest_slopes))

    def far_slopes(self, size: int) -> tuple[Array, Array]:
        left, right = self.inner.far_slopes(size) if isinstance(self.inner, Scalar) else (-np.inf, np.inf)
        return np.maximum(left, self.least_slopes), np.minimum(right, self.greatest_slopes)
