"""The smooth part f, and a point that computes what is known of f there only when asked."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from hpmodel.backend.functions.scalar import NegativeLog
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.linear.arrays import Array, inner
from hpmodel.backend.linear.curvature import Curvature
from hpmodel.backend.linear.hessian import Hessian
from hpmodel.backend.linear.operators import Gather, Operator
from hpmodel.lazy import cached_property

EXACT_FIT_SHARE = 1e-5  # of curvature times argument: a gradient this small is near the rounding in its sum


@dataclass(frozen=True, eq=False)
class Smooth:
    """f(x) = constant + <linear, x> + sum(ridge * (x - centre)^2) / 2 + the terms."""

    terms: tuple[Term, ...]
    linear: Array
    ridge: Array
    centre: Array
    constant: float = 0.0

    @property
    def size(self) -> int:
        return len(self.linear)

    @property
    def is_quadratic(self) -> bool:
        return all(term.function.is_quadratic for term in self.terms)

    @cached_property
    def operators(self) -> list[Operator]:
        """The distinct operators; each costs one pass, however many terms share it."""
        return list(dict.fromkeys(term.operator for term in self.terms))

    @cached_property
    def has_ridge(self) -> bool:
        return bool(self.ridge.any())

    @cached_property
    def has_linear(self) -> bool:
        return bool(self.linear.any())

    def images(self, x: Array) -> dict[Operator, Array]:
        moved = bool(self.terms) and x.any()
        return {operator: operator.apply(x) if moved else np.zeros(operator.shape[0]) for operator in self.operators}

    def at(self, x: Array) -> Point:
        return Point(self, x)


class Point:
    def __init__(self, smooth: Smooth, x: Array) -> None:
        self.smooth, self.x = smooth, x

    @cached_property
    def images(self) -> dict[Operator, Array]:
        return self.smooth.images(self.x)

    @cached_property
    def expansions(self) -> list[tuple[Array, Array, Curvature]]:
        return [term.expand(self.images[term.operator]) for term in self.smooth.terms]

    @cached_property
    def summands(self) -> list[float]:
        """The parts of f(x) other than its constant."""
        smooth = self.smooth
        parts = [inner(term.weights, values) for term, (values, _, _) in zip(smooth.terms, self.expansions)]
        if smooth.has_linear:
            parts.append(inner(smooth.linear, self.x))
        if smooth.has_ridge:
            parts.append(inner(self.ridge_gradient, self.x - smooth.centre) / 2)
        return parts

    @cached_property
    def value(self) -> float:
        """f(x) without its constant; infinite outside the domain and on overflow."""
        total = sum(self.summands)
        return total if np.isfinite(total) else np.inf

    @cached_property
    def ridge_gradient(self) -> Array:
        if not self.smooth.has_ridge:
            return self.smooth.ridge
        return self.smooth.ridge * (self.x - self.smooth.centre)

    @cached_property
    def _by_operator(self) -> list[tuple[Operator, Array, Curvature]]:
        merged: dict[object, tuple[Operator, Array, Curvature]] = {}
        for term, (_, slopes, curvature) in zip(self.smooth.terms, self.expansions):
            key = term.operator if curvature.is_diagonal else term
            if key in merged:
                slopes, curvature = slopes + merged[key][1], Curvature(curvature.diagonal + merged[key][2].diagonal)
            merged[key] = term.operator, slopes, curvature
        return list(merged.values())

    @cached_property
    def loss_gradient(self) -> Array:
        """The gradient of the terms alone."""
        parts = [operator.adjoint(slopes) for operator, slopes, _ in self._by_operator]
        return sum(parts[1:], parts[0]) if parts else np.zeros(len(self.x))

    @cached_property
    def gradient(self) -> Array:
        total = self.loss_gradient + self.smooth.linear if self.smooth.has_linear else self.loss_gradient
        return total + self.ridge_gradient if self.smooth.has_ridge else total

    @cached_property
    def hessian(self) -> Hessian:
        return Hessian(self.smooth.ridge, tuple((operator, curvature) for operator, _, curvature in self._by_operator))

    @cached_property
    def gradient_scale(self) -> Array:
        """How large each entry of the gradient would be if nothing in it cancelled.

        A small share of the curvature times the argument keeps the scale positive at an exact fit.
        """
        smooth = self.smooth
        total = np.abs(smooth.linear) + np.abs(self.ridge_gradient) + EXACT_FIT_SHARE * smooth.ridge * np.abs(self.x)
        for term, (_, slopes, curvature) in zip(smooth.terms, self.expansions):
            if (sizes := term.function.slope_sizes(slopes, curvature)) is not None:
                total += np.abs(term.operator.adjoint(sizes))
                continue
            size = np.sqrt(inner(slopes, slopes))
            if term.function.is_quadratic or term.function.has_flat_parts:
                size += EXACT_FIT_SHARE * np.linalg.norm(curvature.apply(self.images[term.operator]))
            total += size * term.operator.column_norms
        return total

    def fenchel_young(self, scale: float) -> float:
        """The sum of h(u) + h*(y) - <y, u> over the terms h, where y is `scale` times the gradient of h at u."""
        total = 0.0
        for term, (values, slopes, _) in zip(self.smooth.terms, self.expansions):
            slopes = slopes if term.scale is None else slopes / term.scale
            total += term.function.fenchel_young(
                partial(term.argument, self.images[term.operator]), term.weights, values, slopes, scale
            )
        return total

    def radial_derivatives(self) -> tuple[float, float]:
        """The first two derivatives of t -> f(t x) at t = 1, at no pass over the data."""
        smooth = self.smooth
        slope = inner(smooth.linear, self.x) if smooth.has_linear else 0.0
        bend = inner(smooth.ridge * self.x, self.x) if smooth.has_ridge else 0.0
        slope += inner(self.ridge_gradient, self.x) if smooth.has_ridge else 0.0
        for operator, slopes, curvature in self._by_operator:
            image = self.images[operator]
            slope, bend = slope + inner(slopes, image), bend + inner(image, curvature.apply(image))
        return slope, bend

    def curvature_towards(self, other: Point) -> float:
        """d' H d for the move d to the other point, at no pass over the data."""
        move = other.x - self.x
        bend = inner(self.smooth.ridge * move, move)
        for operator, _, curvature in self._by_operator:
            image = other.images[operator] - self.images[operator]
            bend += inner(image, curvature.apply(image))
        return bend

    def times(self, factor: float) -> Point:
        point = self.smooth.at(factor * self.x)
        point.images = {operator: factor * image for operator, image in self.images.items()}
        return point

    def ray(self, z: Array) -> Ray:
        return Ray(self, z)


class Ray:
    """The points x + length * (z - x), each at no further pass over the data."""

    def __init__(self, origin: Point, z: Array) -> None:
        self.origin, self.z = origin, z

    @cached_property
    def end(self) -> Point:
        return self.origin.smooth.at(self.z)

    def length_that_keeps(self, share: float) -> float:
        """The longest step, up to one, that leaves each logarithm of a sum this share of its argument."""
        fall = 0.0
        for term in self.origin.smooth.terms:
            if isinstance(term.function, NegativeLog) and not isinstance(term.operator, Gather):
                before, after = (term.argument(point.images[term.operator]) for point in (self.origin, self.end))
                fall = max(fall, 1 - float((after / before).min()))
        return (1 - share) / fall if fall > 1 - share else 1.0

    def at(self, length: float) -> Point:
        if length == 1:
            return self.end
        origin = self.origin
        point = origin.smooth.at(origin.x + length * (self.z - origin.x))
        point.images = {key: image + length * (self.end.images[key] - image) for key, image in origin.images.items()}
        return point
