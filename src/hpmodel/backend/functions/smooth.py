"""The smooth part f of the objective, and points that compute what is known of f there only when asked.

Products with the data matrices are most of the cost of evaluating f. So a `Point` keeps the image operator(x) under
each operator, and the images of other points on the same line are combined from those with no pass over the data.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hpmodel.backend.functions.scalar import NegativeLog
from hpmodel.backend.functions.spectral.special_cases import NegativeLogDet
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.linear.arrays import Array, inner
from hpmodel.backend.linear.curvature import Curvature
from hpmodel.backend.linear.hessian import Hessian
from hpmodel.backend.linear.operators.base import Operator
from hpmodel.backend.linear.operators.elementary import Gather
from hpmodel.lazy import cached_property

# A gradient below this fraction of the curvature times the argument is near the rounding in its own sum.
EXACT_FIT_FRACTION = 1e-5


@dataclass(frozen=True, eq=False)
class Smooth:
    """f(x) = constant + <linear, x> + sum(ridge * (x - centre)^2) / 2 + the sum of the terms."""

    terms: tuple[Term, ...]
    linear: Array
    ridge: Array
    centre: Array
    constant: float = 0.0

    @property
    def size(self) -> int:
        """The number of variables."""
        return len(self.linear)

    @property
    def is_quadratic(self) -> bool:
        return all(term.function.is_quadratic for term in self.terms)

    @cached_property
    def operators(self) -> list[Operator]:
        """The distinct operators. Each costs one pass over its data, however many terms share it."""
        return list(dict.fromkeys(term.operator for term in self.terms))

    @cached_property
    def has_ridge(self) -> bool:
        return bool(self.ridge.any())

    @cached_property
    def has_linear(self) -> bool:
        return bool(self.linear.any())

    def images(self, x: Array) -> dict[Operator, Array]:
        """Return operator(x) for each distinct operator. At x = 0, the usual start, no product is needed."""
        if self.terms and x.any():
            return {operator: operator.apply(x) for operator in self.operators}
        return {operator: np.zeros(operator.shape[0]) for operator in self.operators}

    def at(self, x: Array) -> Point:
        """Return the point x, at which nothing is computed yet."""
        return Point(self, x)


class Point:
    """A vector x with the value, gradient and Hessian of f there, each of which is computed when first read."""

    def __init__(self, smooth: Smooth, x: Array) -> None:
        self.smooth = smooth
        self.x = x

    @cached_property
    def images(self) -> dict[Operator, Array]:
        """The image operator(x) under each operator of f."""
        return self.smooth.images(self.x)

    @cached_property
    def expansions(self) -> list[tuple[Array, Array, Curvature]]:
        """For each term, the values, gradient and Hessian that `Term.expand` gives at its image."""
        return [term.expand(self.images[term.operator]) for term in self.smooth.terms]

    @cached_property
    def summands(self) -> list[float]:
        """The values of the terms, of the linear part and of the ridge. Their sizes tell how much rounding f has."""
        smooth = self.smooth
        summands = [inner(term.weights, values) for term, (values, _, _) in zip(smooth.terms, self.expansions)]
        if smooth.has_linear:
            summands.append(inner(smooth.linear, self.x))
        if smooth.has_ridge:
            summands.append(inner(self.ridge_gradient, self.x - smooth.centre) / 2)
        return summands

    @cached_property
    def value(self) -> float:
        """f(x) without its constant. It is infinite outside the domain and on overflow."""
        total = sum(self.summands)
        return total if np.isfinite(total) else np.inf

    @cached_property
    def ridge_gradient(self) -> Array:
        """The gradient of the ridge alone."""
        if not self.smooth.has_ridge:
            # The ridge is then a vector of zeros, which saves making another.
            return self.smooth.ridge
        return self.smooth.ridge * (self.x - self.smooth.centre)

    @cached_property
    def _derivatives_by_operator(self) -> list[tuple[Operator, Array, Curvature]]:
        """The terms' gradients and Hessians in their images, added up over the terms that share an operator."""
        merged: dict[Operator | Term, tuple[Operator, Array, Curvature]] = {}
        for term, (_, slopes, curvature) in zip(self.smooth.terms, self.expansions):
            # Only diagonal Hessians can be added, so any other term keeps an entry to itself.
            key = term.operator if curvature.is_diagonal else term
            if key in merged:
                _, earlier_slopes, earlier_curvature = merged[key]
                slopes = slopes + earlier_slopes
                curvature = Curvature(curvature.diagonal + earlier_curvature.diagonal)
            merged[key] = term.operator, slopes, curvature
        return list(merged.values())

    @cached_property
    def loss_gradient(self) -> Array:
        """The gradient of the terms alone, without the linear part and the ridge."""
        gradients = [operator.adjoint(slopes) for operator, slopes, _ in self._derivatives_by_operator]
        if not gradients:
            return np.zeros(len(self.x))
        return sum(gradients[1:], start=gradients[0])

    @cached_property
    def gradient(self) -> Array:
        total = self.loss_gradient
        if self.smooth.has_linear:
            total = total + self.smooth.linear
        if self.smooth.has_ridge:
            total = total + self.ridge_gradient
        return total

    @cached_property
    def hessian(self) -> Hessian:
        parts = tuple((operator, curvature) for operator, _, curvature in self._derivatives_by_operator)
        return Hessian(self.smooth.ridge, parts)

    @cached_property
    def gradient_scale(self) -> Array:
        """How large each entry of the gradient would be if nothing in it cancelled.

        A small fraction of the curvature times the argument keeps the scale positive at an exact fit.
        """
        smooth = self.smooth
        total = np.abs(smooth.linear) + np.abs(self.ridge_gradient) + EXACT_FIT_FRACTION * smooth.ridge * np.abs(self.x)
        for term, (_, slopes, curvature) in zip(smooth.terms, self.expansions):
            absolute_slopes = term.function.absolute_gradient(slopes, curvature)
            if absolute_slopes is not None:
                total += np.abs(term.operator.adjoint(absolute_slopes))
                continue
            # The Cauchy-Schwarz inequality bounds each entry of A' slopes by |slopes| times its column's norm.
            slopes_norm = np.sqrt(inner(slopes, slopes))
            if term.function.is_quadratic or term.function.has_flat_parts:
                slopes_norm += EXACT_FIT_FRACTION * np.linalg.norm(curvature.apply(self.images[term.operator]))
            total += slopes_norm * term.operator.column_norms
        return total

    def fenchel_young(self, scale: float) -> float:
        """Return the sum of h(u) + h*(y) - <y, u> over the terms h, where y is `scale` times the gradient of h at u."""
        total = 0.0
        for term, (values, slopes, _) in zip(self.smooth.terms, self.expansions):
            # The expansion is in the image, and the function needs the gradient in its own argument.
            gradient = slopes if term.scale is None else slopes / term.scale
            argument = partial(term.argument, self.images[term.operator])
            total += term.function.fenchel_young(argument, term.weights, values, gradient, scale)
        return total

    def height_above_infima(self) -> float:
        """Return a bound on the sum of h(u) - inf h over the terms h, which may be infinite.

        The conjugate is convex, so (1 - scale) times this bounds `fenchel_young`.
        """
        terms = self.smooth.terms
        if not all(term.function.is_nonnegative for term in terms):
            return np.inf
        return sum(self.summands[: len(terms)])

    def radial_derivatives(self) -> tuple[float, float]:
        """Return the first two derivatives of t -> f(t x) at t = 1, with no pass over the data."""
        smooth = self.smooth
        first = inner(smooth.linear, self.x) if smooth.has_linear else 0.0
        second = 0.0
        if smooth.has_ridge:
            first += inner(self.ridge_gradient, self.x)
            second = inner(smooth.ridge * self.x, self.x)
        for operator, slopes, curvature in self._derivatives_by_operator:
            image = self.images[operator]
            first += inner(slopes, image)
            second += inner(image, curvature.apply(image))
        return first, second

    def curvature_towards(self, other: Point) -> float:
        """Return d' H d for the Hessian H here and the move d to the other point, from the two points' images."""
        move = other.x - self.x
        total = inner(self.smooth.ridge * move, move)
        for operator, _, curvature in self._derivatives_by_operator:
            move_image = other.images[operator] - self.images[operator]
            total += inner(move_image, curvature.apply(move_image))
        return total

    def times(self, factor: float) -> Point:
        """Return the point factor * x, with no pass over the data."""
        point = self.smooth.at(factor * self.x)
        point.images = {operator: factor * image for operator, image in self.images.items()}
        return point

    def tilted(self, slope: Array) -> Point:
        """Return the same x as a point of f + <slope, .>, with no further pass over the data."""
        point = replace(self.smooth, linear=self.smooth.linear + slope).at(self.x)
        point.images = self.images
        point.expansions = self.expansions
        point.loss_gradient = self.loss_gradient
        return point

    def ray(self, z: Array) -> Ray:
        """Return the ray from this point through z, for a line search."""
        return Ray(self, z)


class Ray:
    """The points x + length * (z - x). Once the images of z are known, none of them takes a pass over the data."""

    def __init__(self, origin: Point, z: Array) -> None:
        self.origin = origin
        self.z = z

    @cached_property
    def end(self) -> Point:
        """The point z, at length one."""
        return self.origin.smooth.at(self.z)

    def length_to_boundary(self, kept_fraction: float) -> float:
        """Return the longest length, up to one, at which each logarithm keeps this fraction of its argument.

        This is the fraction-to-the-boundary rule. It passes over logarithms of the variables themselves.
        """
        largest_fall = 0.0
        for term in self.origin.smooth.terms:
            if isinstance(term.function, NegativeLog | NegativeLogDet) and not isinstance(term.operator, Gather):
                before = term.argument(self.origin.images[term.operator])
                after = term.argument(self.end.images[term.operator])
                largest_fall = max(largest_fall, 1 - term.function.least_ratio(after, before, kept_fraction))
        allowed_fall = 1 - kept_fraction
        return allowed_fall / largest_fall if largest_fall > allowed_fall else 1.0

    def at(self, length: float) -> Point:
        """Return the point x + length * (z - x)."""
        if length == 1:
            return self.end
        origin = self.origin
        point = origin.smooth.at(origin.x + length * (self.z - origin.x))
        point.images = {}
        for operator, image in origin.images.items():
            point.images[operator] = image + length * (self.end.images[operator] - image)
        return point
