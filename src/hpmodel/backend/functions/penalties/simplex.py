"""The indicator of a simplex, as in experimental design and portfolio selection."""

from __future__ import annotations

import numpy as np

from hpmodel.backend.functions.penalties.penalty import Penalty
from hpmodel.backend.linear.arrays import Array, inner

# Sorting this many entries costs no more than finding them does.
_CHEAP_SORT = 500


class Simplex(Penalty):
    """The indicator of x >= lower and <coefficients, x - lower> = `total`, for positive coefficients."""

    def __init__(self, lower: Array, coefficients: Array, total: float) -> None:
        self.lower = lower
        self.coefficients = coefficients
        self.total = total

    def value(self, x: Array) -> float:
        return 0.0

    def prox(self, v: Array, step: Array) -> Array:
        """Project by sorting. The result is max(v - nu * step * coefficients, lower), for the equality's multiplier nu.

        Entry j is above its bound exactly if nu is below its breakpoint, so the support is a leading run of the
        entries in the order of falling breakpoints.
        """
        heights = v - self.lower
        rates = step * self.coefficients
        breakpoints = heights / rates

        def multiplier_among(chosen: Array) -> float:
            """Return nu for the projection of the chosen entries alone. It is the greatest over the leading runs."""
            order = chosen[np.argsort(-breakpoints[chosen])]
            total_heights = np.cumsum(self.coefficients[order] * heights[order])
            total_rates = np.cumsum(self.coefficients[order] * rates[order])
            return float(((total_heights - self.total) / total_rates).max())

        # The multiplier of any subset is a lower bound on nu, and that of the leading few leaves little to sort.
        leading = np.argpartition(-breakpoints, min(_CHEAP_SORT, len(v) - 1))[:_CHEAP_SORT]
        lower_bound = min(multiplier_among(leading), breakpoints[leading].max())
        # The negated test keeps some candidates even if there are NaNs.
        candidates = np.flatnonzero(~(breakpoints < lower_bound))
        nu = multiplier_among(candidates)
        return self.rescaled_to_total(self.lower + np.maximum(heights - nu * rates, 0))

    def projected(self, v: Array) -> Array:
        return self.prox(v, np.ones(len(v)))

    def rescaled_to_total(self, x: Array) -> Array:
        """Rescale x - lower so that the equality holds, which undoes the drift that rounding causes."""
        total = inner(self.coefficients, x - self.lower)
        if total > 0:
            return self.lower + (x - self.lower) * (self.total / total)
        return self.minimiser()

    def multiplier(self, x: Array, gradient: Array) -> float:
        """Return the estimate of the equality's multiplier that makes the reduced gradient orthogonal to x - lower."""
        return -inner(gradient, x - self.lower) / self.total

    def residual(self, x: Array, gradient: Array, weight: float = 1.0) -> tuple[Array, Array]:
        support = x > self.lower
        reduced_gradient = gradient + self.multiplier(x, gradient) * self.coefficients
        return np.where(support, reduced_gradient, np.minimum(reduced_gradient, 0)), support

    def best_decrease(self, x: Array, gradient: Array, ridge: Array, weight: float = 1.0) -> float:
        """Return the Frank-Wolfe gap, which is the linear model's fall to the best vertex. It ignores the ridge."""
        least_cost = float((gradient / self.coefficients).min())
        return -self.total * (self.multiplier(x, gradient) + least_cost)

    def restricted(self, chosen: Array) -> Simplex:
        return Simplex(self.lower[chosen], self.coefficients[chosen], self.total)

    def face_centre(self, face: Array) -> Array:
        """Return the mean of the vertices that have these indices."""
        x = self.lower.copy()
        x[face] += self.total / len(face) / self.coefficients[face]
        return x

    def minimiser(self) -> Array:
        return self.face_centre(np.arange(len(self.lower)))
