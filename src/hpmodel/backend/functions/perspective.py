"""Calculus rule: the perspective y f(x / y) of a function on the positive numbers."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np

from hpmodel.backend.functions.cones import ConeBuilder, Unknowns
from hpmodel.backend.functions.function import Function
from hpmodel.backend.functions.piecewise import Piecewise
from hpmodel.backend.functions.roots import ROOT_STEP_WORK, ROOT_STEPS, positive_root
from hpmodel.backend.functions.scalar import Scalar
from hpmodel.backend.linear.arrays import TINY, Array
from hpmodel.backend.linear.curvature import Curvature, RankOnes


class _Quadrant(Function):
    """The indicator of x >= 0, y >= 0."""

    width, is_indicator = 2, True

    def value(self, u: Array) -> Array:
        return self.row_sums(np.where(u < 0, np.inf, 0.0))

    def recession(self, size: int) -> Function:
        return Piecewise.interval(0.0, np.inf)

    def dual_pair(self, y: Array) -> tuple[Array, Array]:
        return np.minimum(y, 0), np.zeros(len(y) // 2)

    def prox(self, v: Array, step: Array) -> tuple[Array, Curvature]:
        return Piecewise.interval(0.0, np.inf).prox(v, self.to_entries(step))


class Perspective(Function):
    """Each row is a pair (x, y) with x, y >= 0."""

    width = 2
    is_finite_at_edge = True
    degree, search_work = 1.0, ROOT_STEPS * ROOT_STEP_WORK

    def __init__(self, scalar: Scalar) -> None:
        self.scalar, self.name = scalar, f"perspective of {scalar.name}"
        self.cone = scalar.cone
        self.is_steep = scalar.slopes[1] == np.inf  # It is then infinite at y = 0 < x, where `value` is only large.

    def kind(self) -> Hashable:
        return type(self), self.scalar.kind()

    def domain(self) -> Function:
        return _Quadrant()

    def value(self, u: Array) -> Array:
        x, y = u[0::2], u[1::2]
        positive = np.maximum(y, 1e-30 * x + TINY)  # the limit as y falls to zero
        values = np.where((x == 0) & (y == 0), 0.0, positive * self.scalar.value(x / positive))
        if not self.is_steep:
            values = np.where(y == 0, x * self.scalar.far_slopes(len(x))[1], values)
        return np.where((x < 0) | (y < 0), np.inf, values)

    def subgradient(self, u: Array) -> Array:
        quotient = u[0::2] / u[1::2]
        values, slopes, _ = self.scalar.derivatives(quotient)
        return np.column_stack([slopes, values - np.where(quotient == 0, 0.0, quotient * slopes)]).ravel()

    def recession(self, size: int) -> Function:
        return self

    def falls_forever(self, u: Array, ray: Array) -> Array:
        """One of the pair stays put above zero while the other grows, and the slope in the other has no limit."""
        x, y, x_rate, y_rate = u[0::2], u[1::2], ray[0::2], ray[1::2]
        slope_at_zero = self.scalar.derivatives(np.zeros(len(x)))[1]
        as_y_grows = (x > 0) & (x_rate == 0) & (y_rate > 0) & (slope_at_zero == -np.inf)
        return as_y_grows | ((y > 0) & (y_rate == 0) & self.scalar.falls_forever(x, x_rate))

    def contains(self, u: Array) -> bool:
        x, y = u[0::2], u[1::2]
        return bool((u >= 0).all() and not (self.is_steep and x[y == 0].any()))

    def dual_pair(self, y: Array) -> tuple[Array, Array]:
        """The conjugate is the indicator of the pairs (a, b) with b + f*(a) <= 0."""
        first, conjugates = self.scalar.dual_pair(y[0::2])
        return np.column_stack([first, np.minimum(y[1::2], -conjugates)]).ravel(), np.zeros(len(first))

    def describe(self, cones: ConeBuilder, u: Unknowns, t: Unknowns, sizes: Array) -> None:
        self.scalar.describe_perspective(cones, u[0::2], u[1::2], t, sizes)

    def prox(self, v: Array, step: Array) -> tuple[Array, Curvature]:
        """Both optimality conditions depend on the ratio x / y alone, so solve for that."""
        first, second = v[0::2], v[1::2]

        def at(quotient: Array) -> tuple[Array, Array, Array]:
            values, slopes, bends = self.scalar.derivatives(quotient)
            return first - step * slopes, np.maximum(second - step * (values - quotient * slopes), 0), step * bends

        def equation(quotient: Array) -> tuple[Array, Array]:
            x, y, stiffness = at(quotient)
            return quotient * y - x, stiffness * (1 + np.where(y > 0, quotient**2, 0)) + y

        quotient = positive_root(equation, (np.abs(first) + step) / (np.abs(second) + step), floor=1e-60)
        x, y, stiffness = at(quotient)
        x = np.where(quotient < 1, quotient * y, np.where((y > 0) | (quotient > 1e60), np.maximum(x, 0), 0.0))
        y = np.where((quotient < 1) | (y == 0), y, x / quotient)
        interior = (y > 0) & (quotient > 1e-60)
        x = np.where(quotient > 1e-60, x, 0.0)
        gain = np.where(interior, 1 / (y / stiffness + 1 + quotient**2), 0.0)
        normal = np.column_stack([np.ones(len(x)), np.where(interior, -quotient, 0.0)])
        point = np.column_stack([x, y]).ravel()
        pinned = (point == 0) & ~self.to_entries(interior)
        return point, Curvature(pinned.astype(float), (RankOnes(np.arange(len(v)).reshape(-1, 2), normal, gain),))
