"""Smooth functions of one number, applied to each entry."""

from __future__ import annotations

from abc import abstractmethod

import numpy as np

from hpmodel.backend.functions.cones import AffineVector, ConeBuilder, ConeKind, Unknowns
from hpmodel.backend.functions.function import Facts, Function
from hpmodel.backend.functions.piecewise import Piecewise
from hpmodel.backend.functions.roots import SMALLEST, positive_root
from hpmodel.backend.linear.arrays import TINY, Array
from hpmodel.backend.linear.curvature import Curvature


class Scalar(Function):
    """A subclass gives `derivatives`; the proximal operator follows from them."""

    is_smooth = True
    lower: float = -np.inf
    upper: float = np.inf
    slopes = -np.inf, np.inf  # the conjugate's domain
    is_invertible = False  # `inverse_slope` works
    stays_in_objective = False  # on t >= 0, it outgrows every line, and Newton's method is not slow near zero

    @abstractmethod
    def derivatives(self, u: Array) -> tuple[Array, Array, Array]:
        """The value, slope and second derivative, inside the domain."""

    def inverse_slope(self, y: Array) -> Array:
        """The u that maximises y u - f(u), which may be infinite."""
        raise NotImplementedError(f"The slope of {self.name} has no known inverse")

    def conjugate_derivatives(self, y: Array) -> tuple[Array, Array, Array]:
        values, _, bends = self.derivatives(u := self.inverse_slope(y))
        return y * u - values, u, 1 / bends

    def _confine(self, u: Array, values: Array) -> Array:
        if self.lower == -np.inf and self.upper == np.inf:
            return values
        return np.where((u < self.lower) | (u > self.upper) | np.isnan(values), np.inf, values)

    def value(self, u: Array) -> Array:
        return self._confine(u, self.derivatives(u)[0])

    def expand(self, u: Array, weights: Array) -> tuple[Array, Array, Curvature]:
        values, slopes, bends = self.derivatives(u)
        return self._confine(u, values), weights * slopes, Curvature(weights * bends)

    def domain(self) -> Function | None:
        if self.lower == -np.inf and self.upper == np.inf:
            return None
        return Piecewise.interval(self.lower, self.upper)

    def dual_pair(self, y: Array) -> tuple[Array, Array]:
        y = np.clip(y, *self.slopes)
        return y, self.conjugate(y)

    def far_slopes(self, size: int) -> tuple[Array, Array]:
        """The limits of the slope at the two ends of the domain."""
        left, right = (np.array(0.0 if abs(slope) <= TINY else slope) for slope in self.slopes)
        return left, right

    def recession(self, size: int) -> Piecewise:
        left, right = self.far_slopes(size)
        goes_left = np.isfinite(left) & (self.lower == -np.inf)
        goes_right = np.isfinite(right) & (self.upper == np.inf)
        right = np.where(goes_right, right, np.where(goes_left, left, 0.0))
        left = np.where(goes_left, left, right)
        return Piecewise(left, right, 0.0, np.where(goes_left, -np.inf, 0.0), np.where(goes_right, np.inf, 0.0))

    def falls_forever(self, u: Array, ray: Array) -> Array:
        """That is so if the conjugate is infinite at the far slope."""
        left, right = self.far_slopes(len(u))
        return (ray != 0) & (self.conjugate(np.where(ray > 0, right, left)) == np.inf)

    def describe_perspective(
        self, cones: ConeBuilder, u: AffineVector, unit: AffineVector, t: AffineVector, sizes: Array
    ) -> None:
        """State unit * f(u / unit) <= t, for lines of about the given sizes."""
        raise NotImplementedError(f"The perspective of {self.name} has no cone description")

    def describe_sum(self, cones: ConeBuilder, u: Unknowns, weights: Array, sizes: Array) -> None:
        if cones.keeps_logarithms and self.stays_in_objective:
            cones.add_slack_objective(self, u, weights)
        else:
            self._describe_sum_by_cones(cones, u, weights, sizes)

    def _describe_sum_by_cones(self, cones: ConeBuilder, u: Unknowns, weights: Array, sizes: Array) -> None:
        super().describe_sum(cones, u, weights, sizes)

    def interior_point(self, size: int) -> Array:
        margin = min(1.0, (self.upper - self.lower) / 2)
        return np.full(size, np.clip(0.0, self.lower + margin, self.upper - margin))

    def proximal_point(self, v: Array, step: Array) -> Array:
        """Solve z + step * f'(z) = v for the distance of z from the domain's edge, or else from v."""
        origin: Array | float
        side: Array | float
        if self.lower > -np.inf or self.upper < np.inf:
            origin, side = (self.lower, 1.0) if self.lower > -np.inf else (self.upper, -1.0)
            start = np.minimum(np.maximum(side * (v - origin), np.sqrt(step)), (self.upper - self.lower) / 2)
        else:
            slope = self.derivatives(v)[1]
            origin, side, start = v, np.where(slope > 0, -1.0, 1.0), np.minimum(step * np.abs(slope), 1 + np.abs(v))

        def equation(distance: Array) -> tuple[Array, Array]:
            z = origin + side * distance
            _, slopes, bends = self.derivatives(z)
            return np.where((z >= self.upper) & (side > 0), np.inf, side * (z - v + step * slopes)), 1 + step * bends

        distance = positive_root(equation, start)
        return np.minimum(origin + side * np.where(distance > SMALLEST, distance, 0.0), self.upper)

    def prox(self, v: Array, step: Array) -> tuple[Array, Curvature]:
        z = self.proximal_point(v, step)
        stiffness = step * self.derivatives(z)[2]
        pinned = (z <= self.lower) | (z >= self.upper) | ~np.isfinite(stiffness)
        return z, Curvature(np.where(pinned, 1.0, stiffness / (1 + stiffness)))


class NegativeLog(Scalar):
    """-log t, the standard barrier."""

    name = "-log"
    lower, is_invertible = 0.0, True
    facts = Facts(concordance=2.0, concordance_order=3.0, barrier=1.0)
    cone, slopes = ConeKind.EXPONENTIAL, (-np.inf, -TINY)

    def derivatives(self, u: Array) -> tuple[Array, Array, Array]:
        inverse = 1 / u
        return -np.log(u), -inverse, inverse * inverse

    def inverse_slope(self, y: Array) -> Array:
        return np.where(y < 0, -1 / y, np.inf)

    def conjugate(self, y: Array) -> Array:
        return np.where(y < 0, -1 - np.log(-y), np.inf)

    def proximal_point(self, v: Array, step: Array) -> Array:
        root = np.hypot(v, 2 * np.sqrt(step))
        return np.where(v > 0, (v + root) / 2, 2 * step / (root - v))

    def describe(self, cones: ConeBuilder, u: Unknowns, t: Unknowns, sizes: Array) -> None:
        cones.exponential(-t - np.log(sizes), 1.0, u / sizes)

    def describe_sum(self, cones: ConeBuilder, u: Unknowns, weights: Array, sizes: Array) -> None:
        if cones.keeps_logarithms:
            cones.nonnegative(u, weights)
        else:
            super().describe_sum(cones, u, weights, sizes)
