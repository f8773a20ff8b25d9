"""Smooth convex functions of one number, applied to each entry. Most elementwise atoms have one as their oracle."""

from __future__ import annotations

from abc import abstractmethod

import numpy as np

from hpmodel.backend.functions.affine_vectors import AffineVector, Unknowns
from hpmodel.backend.functions.cones import ConeBuilder, ConeKind
from hpmodel.backend.functions.function import Facts, Function
from hpmodel.backend.functions.piecewise import Piecewise
from hpmodel.backend.functions.roots import SMALLEST_ROOT, positive_root
from hpmodel.backend.linear.arrays import TINY, Array
from hpmodel.backend.linear.curvature import Curvature


class Scalar(Function):
    """A smooth convex function of one number. A subclass gives `derivatives`, and the proximal operator follows.

    Attributes
    ----------
    lower, upper
        The ends of the domain.
    conjugate_domain
        The ends of the conjugate's domain, which is the range of f'. An open end at zero is given as TINY or -TINY.
    is_invertible
        Whether `inverse_slope` is implemented.
    stays_in_objective
        Whether path-following may keep f in its objective, with no cone. That needs a function on u >= 0 that outgrows
        every line, and for which Newton's method is not slow near zero.
    """

    is_smooth = True
    lower: float = -np.inf
    upper: float = np.inf
    conjugate_domain = -np.inf, np.inf
    is_invertible = False
    stays_in_objective = False

    @abstractmethod
    def derivatives(self, u: Array) -> tuple[Array, Array, Array]:
        """Return f, f' and f'' at each entry. They need be right only inside the domain."""

    def _infinite_outside_domain(self, u: Array, values: Array) -> Array:
        if self.lower == -np.inf and self.upper == np.inf:
            return values
        is_outside = (u < self.lower) | (u > self.upper) | np.isnan(values)
        return np.where(is_outside, np.inf, values)

    def value(self, u: Array) -> Array:
        values, _, _ = self.derivatives(u)
        return self._infinite_outside_domain(u, values)

    def expand(self, u: Array, weights: Array) -> tuple[Array, Array, Curvature]:
        values, slopes, curvatures = self.derivatives(u)
        return self._infinite_outside_domain(u, values), weights * slopes, Curvature(weights * curvatures)

    # The proximal operator.

    def proximal_point(self, v: Array, step: Array) -> Array:
        """Solve z + step * f'(z) = v, by writing z = origin + direction * distance with a positive distance.

        The origin is an end of the domain if there is one, so that a z very near it keeps its accuracy. Otherwise the
        origin is v, and the direction is downhill.
        """
        origin: Array | float
        direction: Array | float
        if self.lower > -np.inf or self.upper < np.inf:
            origin = self.lower if self.lower > -np.inf else self.upper
            direction = 1.0 if self.lower > -np.inf else -1.0
            half_width = (self.upper - self.lower) / 2
            first_guess = np.minimum(np.maximum(direction * (v - origin), np.sqrt(step)), half_width)
        else:
            _, slopes_at_v, _ = self.derivatives(v)
            origin = v
            direction = np.where(slopes_at_v > 0, -1.0, 1.0)
            first_guess = np.minimum(step * np.abs(slopes_at_v), 1 + np.abs(v))

        def equation(distance: Array) -> tuple[Array, Array]:
            z = origin + direction * distance
            _, slopes, curvatures = self.derivatives(z)
            is_past_far_end = (z >= self.upper) & (direction > 0)
            residual = np.where(is_past_far_end, np.inf, direction * (z - v + step * slopes))
            return residual, 1 + step * curvatures

        distance = positive_root(equation, first_guess)
        # If the search has ended at its floor, the origin itself is the answer.
        distance = np.where(distance > SMALLEST_ROOT, distance, 0.0)
        return np.minimum(origin + direction * distance, self.upper)

    def prox(self, v: Array, step: Array) -> tuple[Array, Curvature]:
        """The derivative of v - z is c / (1 + c) with c = step * f''(z), or one where z cannot move."""
        z = self.proximal_point(v, step)
        _, _, curvatures = self.derivatives(z)
        c = step * curvatures
        is_pinned = (z <= self.lower) | (z >= self.upper) | ~np.isfinite(c)
        return z, Curvature(np.where(is_pinned, 1.0, c / (1 + c)))

    # Duality.

    def inverse_slope(self, y: Array) -> Array:
        """Return the u with f'(u) = y, or more generally the maximiser of y u - f(u), which may be infinite."""
        raise NotImplementedError(f"The slope of {self.name} has no known inverse")

    def conjugate_derivatives(self, y: Array) -> tuple[Array, Array, Array]:
        """Return the conjugate f* and its first two derivatives at each entry of y."""
        u = self.inverse_slope(y)
        values, _, curvatures = self.derivatives(u)
        return y * u - values, u, 1 / curvatures

    def dual_pair(self, y: Array) -> tuple[Array, Array]:
        y = np.clip(y, *self.conjugate_domain)
        return y, self.conjugate(y)

    # The domain, and behaviour at infinity.

    def domain(self) -> Function | None:
        if self.lower == -np.inf and self.upper == np.inf:
            return None
        return Piecewise.interval(self.lower, self.upper)

    def interior_point(self, size: int) -> Array:
        margin = min(1.0, (self.upper - self.lower) / 2)
        return np.full(size, np.clip(0.0, self.lower + margin, self.upper - margin))

    def far_slopes(self, size: int) -> tuple[Array, Array]:
        """Return the limits of f' at the left and right ends of the domain, for an argument of `size` entries."""
        left, right = (np.array(0.0 if abs(slope) <= TINY else slope) for slope in self.conjugate_domain)
        return left, right

    def recession(self, size: int) -> Piecewise:
        """A ray can go in a direction only if the domain is unbounded there, and the slope has a finite limit."""
        left, right = self.far_slopes(size)
        can_go_left = np.isfinite(left) & (self.lower == -np.inf)
        can_go_right = np.isfinite(right) & (self.upper == np.inf)
        # A direction that is barred takes the slope of the other, so that no needless kink arises.
        right = np.where(can_go_right, right, np.where(can_go_left, left, 0.0))
        left = np.where(can_go_left, left, right)
        lower = np.where(can_go_left, -np.inf, 0.0)
        upper = np.where(can_go_right, np.inf, 0.0)
        return Piecewise(left, right, 0.0, lower, upper)

    def falls_forever(self, u: Array, ray: Array) -> Array:
        """For the limiting slope y, f(u) - y u has no lower bound exactly if the conjugate is infinite at y."""
        left, right = self.far_slopes(len(u))
        limiting_slopes = np.where(ray > 0, right, left)
        return (ray != 0) & (self.conjugate(limiting_slopes) == np.inf)

    # The description by cones.

    def describe_perspective(
        self, cones: ConeBuilder, u: AffineVector, unit: AffineVector, t: AffineVector, sizes: Array
    ) -> None:
        """State unit * f(u / unit) <= t as cone constraints, for vectors of about the given sizes."""
        raise NotImplementedError(f"The perspective of {self.name} has no cone description")

    def describe_sum(self, cones: ConeBuilder, u: Unknowns, weights: Array, sizes: Array) -> None:
        if cones.keeps_logarithms and self.stays_in_objective:
            cones.add_slack_objective(self, u, weights)
        else:
            self._describe_sum_by_cones(cones, u, weights, sizes)

    def _describe_sum_by_cones(self, cones: ConeBuilder, u: Unknowns, weights: Array, sizes: Array) -> None:
        """A subclass overrides this if its sum has a better description than one epigraph for each entry."""
        super().describe_sum(cones, u, weights, sizes)


class NegativeLog(Scalar):
    """f(u) = -log u, the standard self-concordant barrier."""

    name = "-log"
    lower = 0.0
    conjugate_domain = -np.inf, -TINY
    is_invertible = True
    facts = Facts(concordance=2.0, concordance_order=3.0, barrier=1.0)
    cone = ConeKind.EXPONENTIAL

    def derivatives(self, u: Array) -> tuple[Array, Array, Array]:
        inverse = 1 / u
        return -np.log(u), -inverse, inverse * inverse

    def inverse_slope(self, y: Array) -> Array:
        return np.where(y < 0, -1 / y, np.inf)

    def conjugate(self, y: Array) -> Array:
        return np.where(y < 0, -1 - np.log(-y), np.inf)

    def sublevel_interval(self, level: float) -> tuple[float, float]:
        return np.exp(-level), np.inf

    def least_ratio(self, after: Array, before: Array, enough: float) -> float:
        """Return the greatest r with after >= r * before, but no more than `enough`."""
        return min(float((after / before).min()), enough)

    def proximal_point(self, v: Array, step: Array) -> Array:
        """Return the positive root of z^2 - v z = step, by whichever formula has no cancellation."""
        root_of_discriminant = np.hypot(v, 2 * np.sqrt(step))
        return np.where(v > 0, (v + root_of_discriminant) / 2, 2 * step / (root_of_discriminant - v))

    def describe(self, cones: ConeBuilder, u: Unknowns, t: Unknowns, sizes: Array) -> None:
        """State exp(-t) <= u, with both sides divided by the expected size of u."""
        cones.exponential(-t - np.log(sizes), 1.0, u / sizes)

    def describe_sum(self, cones: ConeBuilder, u: Unknowns, weights: Array, sizes: Array) -> None:
        if cones.keeps_logarithms:
            cones.nonnegative(u, log_weights=weights)
        else:
            super().describe_sum(cones, u, weights, sizes)
