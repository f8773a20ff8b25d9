"""Calculus rule: the perspective y f(x / y) of a function f on the positive numbers, as in the relative entropy."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np

from hpmodel.backend.functions.affine_vectors import Unknowns
from hpmodel.backend.functions.cones import ConeBuilder
from hpmodel.backend.functions.function import Function
from hpmodel.backend.functions.piecewise import Piecewise
from hpmodel.backend.functions.roots import ROOT_STEP_WORK, ROOT_STEPS, positive_root
from hpmodel.backend.functions.scalar import Scalar
from hpmodel.backend.linear.arrays import TINY, Array
from hpmodel.backend.linear.curvature import Curvature, RankOnes

# `value` raises y to this fraction of x, which approximates the limit as y falls to zero.
_LEAST_RELATIVE_Y = 1e-30

# In `prox`, a ratio x / y beyond these two counts as zero or as infinite.
_SMALLEST_RATIO = 1e-60
_LARGEST_RATIO = 1e60

# An x below this fraction of its argument may be the error of the root alone.
_ROOT_ERROR = 1e-9

# The argument holds the pairs (x, y) one after another.
_X = slice(0, None, 2)
_Y = slice(1, None, 2)


class _Quadrant(Function):
    """The indicator of x >= 0 and y >= 0, for each row (x, y)."""

    width = 2
    is_indicator = True

    def value(self, u: Array) -> Array:
        return self.row_sums(np.where(u < 0, np.inf, 0.0))

    def recession(self, size: int) -> Function:
        return Piecewise.interval(0.0, np.inf)

    def dual_pair(self, y: Array) -> tuple[Array, Array]:
        return np.minimum(y, 0), np.zeros(len(y) // 2)

    def prox(self, v: Array, step: Array) -> tuple[Array, Curvature]:
        return Piecewise.interval(0.0, np.inf).prox(v, self.to_entries(step))


class Perspective(Function):
    """The function y f(x / y) of each row (x, y), on x >= 0 and y >= 0.

    Attributes
    ----------
    scalar
        The function f.
    is_steep
        Whether f outgrows every line. The perspective is then infinite at y = 0 < x, where `value` is only large.
    """

    width = 2
    is_finite_at_edge = True
    degree = 1.0
    root_finding_work = ROOT_STEPS * ROOT_STEP_WORK

    def __init__(self, scalar: Scalar) -> None:
        self.scalar = scalar
        self.name = f"perspective of {scalar.name}"
        self.cone = scalar.cone
        _, greatest_slope = scalar.conjugate_domain
        self.is_steep = greatest_slope == np.inf

    def stacking_key(self) -> Hashable:
        return type(self), self.scalar.stacking_key()

    def domain(self) -> Function:
        return _Quadrant()

    def contains(self, u: Array) -> bool:
        if not (u >= 0).all():
            return False
        x, y = u[_X], u[_Y]
        return not (self.is_steep and x[y == 0].any())

    def value(self, u: Array) -> Array:
        x, y = u[_X], u[_Y]
        positive_y = np.maximum(y, _LEAST_RELATIVE_Y * x + TINY)
        values = np.where((x == 0) & (y == 0), 0.0, positive_y * self.scalar.value(x / positive_y))
        if not self.is_steep:
            _, limiting_slope = self.scalar.far_slopes(len(x))
            values = np.where(y == 0, x * limiting_slope, values)
        return np.where((x < 0) | (y < 0), np.inf, values)

    def subgradient(self, u: Array) -> Array:
        """With r = x / y, the gradient is (f'(r), f(r) - r f'(r))."""
        r = u[_X] / u[_Y]
        values, slopes, _ = self.scalar.derivatives(r)
        # The product r f'(r) tends to zero with r, even if the slope is infinite there.
        slopes_in_y = values - np.where(r == 0, 0.0, r * slopes)
        return np.column_stack([slopes, slopes_in_y]).ravel()

    def recession(self, size: int) -> Function:
        return self

    def falls_forever(self, u: Array, ray: Array) -> Array:
        """One of x and y must stay positive and fixed while the other grows, as in x log(x / y) for growing y."""
        x, y = u[_X], u[_Y]
        x_rate, y_rate = ray[_X], ray[_Y]
        _, slope_at_zero, _ = self.scalar.derivatives(np.zeros(len(x)))
        as_y_grows = (x > 0) & (x_rate == 0) & (y_rate > 0) & (slope_at_zero == -np.inf)
        as_x_grows = (y > 0) & (y_rate == 0) & self.scalar.falls_forever(x, x_rate)
        return as_y_grows | as_x_grows

    def dual_pair(self, y: Array) -> tuple[Array, Array]:
        """The conjugate is the indicator of the pairs (a, b) with b + f*(a) <= 0."""
        a, conjugates = self.scalar.dual_pair(y[_X])
        b = np.minimum(y[_Y], -conjugates)
        return np.column_stack([a, b]).ravel(), np.zeros(len(a))

    def describe(self, cones: ConeBuilder, u: Unknowns, t: Unknowns, sizes: Array) -> None:
        self.scalar.describe_perspective(cones, u[_X], u[_Y], t, sizes)

    def prox(self, v: Array, step: Array) -> tuple[Array, Curvature]:
        """The gradient depends on the ratio r = x / y alone, so one equation in r gives the proximal point.

        For v = (a, b), the optimality conditions are x = a - step f'(r) and y = max(b - step (f(r) - r f'(r)), 0).
        The equation is then r y = x.
        """
        a, b = v[_X], v[_Y]

        def at(r: Array) -> tuple[Array, Array, Array]:
            """Return the x and y that belong to this ratio, and step * f''(r)."""
            values, slopes, curvatures = self.scalar.derivatives(r)
            x = a - step * slopes
            y = np.maximum(b - step * (values - r * slopes), 0)
            return x, y, step * curvatures

        def equation(r: Array) -> tuple[Array, Array]:
            x, y, curvature = at(r)
            return r * y - x, curvature * (1 + np.where(y > 0, r**2, 0)) + y

        first_guess = (np.abs(a) + step) / (np.abs(b) + step)
        r = positive_root(equation, first_guess, floor=_SMALLEST_RATIO)
        x, y, curvature = at(r)

        # The smaller of x and y may be lost to cancellation, so it is recomputed from the larger one and the ratio.
        # Where y is zero, so is x, unless the ratio is infinite or x is clearly positive.
        is_y_lost = (y == 0) & (x > _ROOT_ERROR * np.abs(a)) & (r <= _LARGEST_RATIO)
        y = np.where(is_y_lost & (r >= 1), x / r, y)
        x = np.where((y > 0) | (r > _LARGEST_RATIO), np.maximum(x, 0), 0.0)
        x = np.where(r < 1, r * y, x)
        y = np.where((r < 1) | (y == 0), y, x / r)
        x = np.where(r > _SMALLEST_RATIO, x, 0.0)
        point = np.column_stack([x, y]).ravel()

        # Inside the quadrant the Hessian is f''(r) / y * q q' with q = (1, -r), so the Jacobian is a multiple of q q'.
        is_interior = (y > 0) & (r > _SMALLEST_RATIO)
        multiples = np.where(is_interior, 1 / (y / curvature + 1 + r**2), 0.0)
        q = np.column_stack([np.ones(len(x)), np.where(is_interior, -r, 0.0)])
        outer_products = RankOnes(np.arange(len(v)).reshape(-1, 2), q, multiples)
        is_pinned = (point == 0) & ~self.to_entries(is_interior)
        return point, Curvature(is_pinned.astype(float), (outer_products,))
