"""The interface of a penalty: the whole nonsmooth part g, where that has a cheap proximal operator."""

from __future__ import annotations

from abc import ABC, abstractmethod

from hpmodel.backend.linear.arrays import Array

# `Penalty.dual_scale` returns this if no scaling makes the dual point feasible.
NO_DUAL_SCALE = -1.0


class Penalty(ABC):
    """A convex function g of the variables themselves, as the proximal solvers and the duality gap need it.

    A `Function` acts on the rows of an affine argument and is one term among many. A penalty is all of g at once.
    In every method, `weight` multiplies g; on the homotopy path it is 1 / tau.
    """

    @property
    def is_homogeneous(self) -> bool:
        """Whether g(t x) = t g(x) is known to hold for every t > 0."""
        return False

    @abstractmethod
    def value(self, x: Array) -> float:
        """Return g(x), for an x that lies in the domain."""

    def change(self, x: Array, z: Array) -> float:
        """Return g(z) - g(x). An override may avoid the cancellation in that difference."""
        return self.value(z) - self.value(x)

    @abstractmethod
    def prox(self, v: Array, step: Array) -> Array:
        """Return the z that minimises g(z) + sum((z - v)^2 / step) / 2.

        There is one step for each entry, and 1 / step must be a metric that `admissible_metric` allows.
        """

    def admissible_metric(self, diagonal: Array) -> Array:
        """Return a diagonal metric, no smaller than the given one, in which the proximal operator is cheap."""
        return diagonal

    @abstractmethod
    def projected(self, v: Array) -> Array:
        """Return the point of the domain that is nearest to v."""

    @abstractmethod
    def residual(self, x: Array, gradient: Array, weight: float = 1.0) -> tuple[Array, Array]:
        """Return a smallest element of gradient + weight * dg(x), where dg is the subdifferential, and the support.

        The support is a mask of the entries that sit at no kink or bound, in which g is therefore smooth.
        """

    @abstractmethod
    def best_decrease(self, x: Array, gradient: Array, ridge: Array, weight: float = 1.0) -> float:
        """Return an upper bound on m(x) - min m(z), which may be infinite, for the model

            m(z) = <gradient, z - x> + sum(ridge * (z - x)^2) / 2 + weight * g(z).

        This is the part of a duality gap that belongs to g and the ridge.
        """

    def dual_scale(self, loss_gradient: Array, linear: Array, ridge: Array) -> float:
        """Return a t in [0, 1] that makes `best_decrease` finite for the gradient linear + t * loss_gradient.

        Scaling the loss's gradient by t gives a feasible dual point. The result is negative if no t is found.
        """
        return 1.0

    @abstractmethod
    def restricted(self, chosen: Array) -> Penalty:
        """Return g as a function of the chosen entries, while the others rest outside the support."""

    @abstractmethod
    def minimiser(self) -> Array:
        """Return a point near zero at which g is least, to serve as a start."""
