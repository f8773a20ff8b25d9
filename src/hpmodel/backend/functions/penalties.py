"""The nonsmooth parts g that have a cheap proximal operator: separable, in groups, or the simplex."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from hpmodel.backend.functions.piecewise import Piecewise
from hpmodel.backend.kernels import separable as kernels
from hpmodel.backend.linear.arrays import Array, inner, ratio
from hpmodel.lazy import cached_property

_TOP = 500  # entries whose sorting costs no more than finding them


class Penalty(ABC):
    """In every method, `weight` multiplies g."""

    @property
    def is_homogeneous(self) -> bool:
        """Whether g(t x) = t g(x) for t > 0."""
        return False

    @abstractmethod
    def value(self, x: Array) -> float:
        """g(x), for x in the domain."""

    @abstractmethod
    def prox(self, v: Array, step: Array) -> Array:
        """The proximal point, with a step for each entry that has been through `admissible`."""

    @abstractmethod
    def projected(self, v: Array) -> Array:
        """The nearest point of the domain."""

    @abstractmethod
    def residual(self, x: Array, gradient: Array, weight: float = 1.0) -> tuple[Array, Array]:
        """A smallest element of gradient + weight * dg(x), and the support: the entries where g is smooth."""

    @abstractmethod
    def best_decrease(self, x: Array, gradient: Array, ridge: Array, weight: float = 1.0) -> float:
        """An upper bound on how far <gradient, z - x> + sum(ridge (z - x)^2) / 2 + weight * g(z) falls below z = x."""

    @abstractmethod
    def restricted(self, chosen: Array) -> Penalty:
        """g as a function of the chosen entries, with the others outside the support."""

    @abstractmethod
    def minimiser(self) -> Array:
        """A minimiser of g, near zero."""

    def change(self, x: Array, z: Array) -> float:
        return self.value(z) - self.value(x)

    def dual_scale(self, pull: Array, linear: Array, ridge: Array) -> float:
        """A t that makes the best decrease finite for the gradient linear + t * pull; negative if there is none."""
        return 1.0

    def admissible_metric(self, diagonal: Array) -> Array:
        """A diagonal metric, no smaller than the given one, in which the proximal operator is cheap."""
        return diagonal


class Separable(Penalty):
    def __init__(self, table: Array) -> None:
        """One row for each entry, with the five fields of `Piecewise`."""
        self.table = table
        self._rows = table[:1].copy() if table.strides[0] == 0 else table  # a broadcast row is read once

    @staticmethod
    def zero(size: int) -> Separable:
        no_penalty = np.array([0.0, 0.0, 0.0, -np.inf, np.inf])
        return Separable(np.broadcast_to(no_penalty, (size, len(no_penalty))))

    @cached_property
    def pieces(self) -> Piecewise:
        return Piecewise(*self.table.T)

    def value(self, x: Array) -> float:
        return kernels.total_value(self._rows, x)

    def change(self, x: Array, z: Array) -> float:
        return kernels.total_change(self._rows, x, z)

    def prox(self, v: Array, step: Array) -> Array:
        return self.pieces.proximal_point(v, step)

    def projected(self, v: Array) -> Array:
        return np.clip(v, self.pieces.lower, self.pieces.upper)

    def residual(self, x: Array, gradient: Array, weight: float = 1.0) -> tuple[Array, Array]:
        residual, support = np.empty(len(x)), np.empty(len(x), bool)
        kernels.residuals(self._rows, x, gradient, weight, residual, support)
        return residual, support

    def best_decrease(self, x: Array, gradient: Array, ridge: Array, weight: float = 1.0) -> float:
        return kernels.best_decrease(self._rows, x, gradient, ridge, weight)

    def dual_scale(self, pull: Array, linear: Array, ridge: Array) -> float:
        return kernels.dual_scale(self._rows, pull, linear, ridge)

    def restricted(self, chosen: Array) -> Separable:
        if self._rows is self.table:
            return Separable(self.table.take(chosen, axis=0))
        return Separable(np.broadcast_to(self._rows, (len(chosen), 5)))

    def times(self, factor: float) -> Separable:
        rows = self._rows * [factor, factor, 1, 1, 1]
        return Separable(rows if self._rows is self.table else np.broadcast_to(rows, self.table.shape))

    def written_out(self, chosen: Array) -> Separable:
        """Like `restricted`, but with a row of its own for each entry, as the descent kernels need."""
        return Separable(self._rows.take(chosen, axis=0, mode="clip"))

    def minimiser(self) -> Array:
        _, _, kink, lower, upper = self._rows.T
        return np.broadcast_to(np.minimum(np.maximum(kink, lower), upper), len(self.table)).copy()

    @cached_property
    def is_homogeneous(self) -> bool:
        return Piecewise(*self._rows.T).is_homogeneous

    @cached_property
    def is_zero(self) -> bool:
        return not len(Piecewise(*self._rows.T).nontrivial(len(self._rows)))


class Groups(Penalty):
    """A separable penalty plus weights[k] * |x[labels == k]| for each k. Group 0 is the rest, and has weight zero.

    On grouped entries the separable part must be positively homogeneous; the two proximal operators then compose.
    """

    def __init__(self, base: Separable, labels: Array, weights: Array) -> None:
        self.base, self.labels, self.weights = base, labels, weights

    @property
    def is_homogeneous(self) -> bool:
        return self.base.is_homogeneous

    def lengths(self, x: Array) -> Array:
        return np.sqrt(np.bincount(self.labels, x * x, len(self.weights)))

    def _shrunk(self, v: Array, radii: Array) -> Array:
        return v * np.maximum(1 - ratio(radii, self.lengths(v)[self.labels]), 0)

    def value(self, x: Array) -> float:
        return self.base.value(x) + inner(self.weights, self.lengths(x))

    def prox(self, v: Array, step: Array) -> Array:
        return self._shrunk(self.base.prox(v, step), step * self.weights[self.labels])

    def projected(self, v: Array) -> Array:
        return self.base.projected(v)

    def group_gradient(self, x: Array) -> Array:
        """The gradient of the groups that are not zero."""
        return x * ratio(self.weights, self.lengths(x))[self.labels]

    def residual(self, x: Array, gradient: Array, weight: float = 1.0) -> tuple[Array, Array]:
        residual, support = self.base.residual(x, gradient + weight * self.group_gradient(x), weight)
        radii = (weight * self.weights * (self.lengths(x) == 0))[self.labels]
        return self._shrunk(residual, radii), support & (radii == 0)

    def _least(self, ridge: Array) -> Array:
        return -self.admissible_metric(-ridge)

    def best_decrease(self, x: Array, gradient: Array, ridge: Array, weight: float = 1.0) -> float:
        ridge, grouped = self._least(ridge), self.labels > 0
        rest = np.flatnonzero(~grouped)
        total = self.base.restricted(rest).best_decrease(x[rest], gradient[rest], ridge[rest], weight)
        if self.residual(np.zeros(len(x)), gradient, weight)[0][grouped & (ridge == 0)].any():
            return np.inf
        step = ratio(np.ones(len(x)), ridge)
        z = np.where(grouped, self.prox(x - step * gradient, weight * step) * (ridge > 0), x)
        return total - inner(z - x, gradient + ridge * (z - x) / 2) - weight * self.change(x, z)

    def dual_scale(self, pull: Array, linear: Array, ridge: Array) -> float:
        flat = (self._least(ridge) == 0) & (self.labels > 0)
        scale = self.base.dual_scale(pull, linear, np.where(self.labels > 0, 1.0, ridge))
        if scale < 0 or not flat.any():
            return scale
        if linear[flat].any():
            return -1.0
        # Shrinking the pull by t shrinks its distance from the separable part's subgradients at least as much.
        excess = self.lengths(self.base.residual(np.zeros(len(pull)), pull)[0] * flat)
        return min(scale, float(np.min(self.weights[excess > 0] / excess[excess > 0], initial=2.0)) * (1 - 1e-14))

    def admissible_metric(self, diagonal: Array) -> Array:
        top = np.full(len(self.weights), -np.inf)
        np.maximum.at(top, self.labels, diagonal)
        return np.where(self.labels > 0, top[self.labels], diagonal)

    def restricted(self, chosen: Array) -> Groups:
        present, labels = np.unique(np.concatenate([[0], self.labels[chosen]]), return_inverse=True)
        return Groups(self.base.restricted(chosen), labels[1:], self.weights[present])

    def minimiser(self) -> Array:
        return self.base.minimiser()


class Simplex(Penalty):
    """The indicator of x >= lower with <prices, x - lower> = budget, for positive prices."""

    def __init__(self, lower: Array, prices: Array, budget: float) -> None:
        self.lower, self.coefficients, self.budget = lower, prices, budget

    def value(self, x: Array) -> float:
        return 0.0

    def prox(self, v: Array, step: Array) -> Array:
        excess, rate = v - self.lower, step * self.coefficients
        ratios = excess / rate

        def level_among(chosen: Array) -> float:
            order = chosen[np.argsort(-ratios[chosen])]
            spent, rates = (np.cumsum(self.coefficients[order] * each[order]) for each in (excess, rate))
            return float(((spent - self.budget) / rates).max())

        # The level of any subset is a lower bound, and that of the top few leaves little to sort.
        top = np.argpartition(-ratios, min(_TOP, len(v) - 1))[:_TOP]
        level = level_among(np.flatnonzero(~(ratios < min(level_among(top), ratios[top].max()))))
        return self.onto_plane(self.lower + np.maximum(excess - level * rate, 0))

    def projected(self, v: Array) -> Array:
        return self.prox(v, np.ones(len(v)))

    def onto_plane(self, x: Array) -> Array:
        """Undo the drift that rounding causes in the total."""
        spent = inner(self.coefficients, x - self.lower)
        return self.lower + (x - self.lower) * (self.budget / spent) if spent > 0 else self.minimiser()

    def multiplier(self, x: Array, gradient: Array) -> float:
        return -inner(gradient, x - self.lower) / self.budget

    def residual(self, x: Array, gradient: Array, weight: float = 1.0) -> tuple[Array, Array]:
        support, reduced = x > self.lower, gradient + self.multiplier(x, gradient) * self.coefficients
        return np.where(support, reduced, np.minimum(reduced, 0)), support

    def best_decrease(self, x: Array, gradient: Array, ridge: Array, weight: float = 1.0) -> float:
        return -self.budget * (self.multiplier(x, gradient) + float((gradient / self.coefficients).min()))

    def restricted(self, chosen: Array) -> Simplex:
        return Simplex(self.lower[chosen], self.coefficients[chosen], self.budget)

    def spread_over(self, face: Array) -> Array:
        x = self.lower.copy()
        x[face] += self.budget / len(face) / self.coefficients[face]
        return x

    def minimiser(self) -> Array:
        return self.spread_over(np.arange(len(self.lower)))
