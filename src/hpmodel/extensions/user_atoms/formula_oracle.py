"""The oracle through which solvers see a user's formula."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np

from hpmodel.backend.functions.function import Facts
from hpmodel.backend.functions.scalar import Scalar
from hpmodel.backend.linear.arrays import Array
from hpmodel.extensions.user_atoms.formula import Formula
from hpmodel.lazy import cached_property

# A formula's behaviour at infinity is read off its values at these two distances, which lie beyond any data.
_FAR = 1e50
_FARTHER = 1e100

# Rounding explains a relative change of this size in the slope between the two distances.
_SLOPE_TOLERANCE = 1e-13

# An argument at the lower end moves inside by at least this. The next float after zero has no finite reciprocal.
_EDGE_OFFSET = 1e-300


class FormulaOracle(Scalar):
    """A formula together with its data, which has one array for each data symbol and one entry for each row."""

    has_flat_parts = False

    def __init__(self, formula: Formula, data: list[Array]) -> None:
        self.formula = formula
        self.data = data
        self.name = formula.name
        self.lower = formula.interval.lower
        self.upper = formula.interval.upper
        self.is_finite_at_edge = formula.is_finite_at_edge

    @cached_property
    def facts(self) -> Facts:  # type: ignore[override]
        return self.formula.facts(self.data)

    def stacking_key(self) -> Hashable:
        # Uses of one formula can be stacked only if they have no data of their own.
        return id(self) if self.data else id(self.formula)

    def rows(self, chosen: Array) -> FormulaOracle:
        return FormulaOracle(self.formula, [column[chosen] for column in self.data])

    def derivatives(self, u: Array) -> tuple[Array, Array, Array]:
        if self.is_finite_at_edge:
            # A formula such as t log t has a limit at the edge but no value, so it is evaluated just inside.
            below_upper = np.where(u == self.upper, np.nextafter(u, -np.inf), u)
            u = np.where(u == self.lower, np.nextafter(u, np.inf) + _EDGE_OFFSET, below_upper)
        results = self.formula.evaluator(u, *self.data)
        value, slope, curvature = (np.broadcast_to(result, u.shape).astype(float) for result in results)
        return value, slope, np.maximum(curvature, 0)

    def far_slopes(self, size: int) -> tuple[Array, Array]:
        return self._limit_of_slope(-1.0, size), self._limit_of_slope(1.0, size)

    def _limit_of_slope(self, side: float, size: int) -> Array:
        """Estimate each row's slope as t tends to side * infinity.

        A slope that has neither settled nor died away so far out counts as infinite, which rules out a ray.
        """
        _, far, _ = self.derivatives(np.full(size, side * _FAR))
        _, farther, _ = self.derivatives(np.full(size, side * _FARTHER))
        allowance = _SLOPE_TOLERANCE * np.abs(far)
        has_settled = np.abs(farther - far) <= allowance
        dies_away = (np.abs(far) < _SLOPE_TOLERANCE) & (np.abs(farther) <= allowance)
        limits = np.where(has_settled, farther, side * np.inf)
        return np.where(dies_away, 0.0, limits)

    def falls_forever(self, u: Array, ray: Array) -> Array:
        """Count only a fall that keeps its pace across a hundred orders of magnitude, as that of -log t does."""
        start = self.value(u)
        far = self.value(np.sign(ray) * _FAR)
        farther = self.value(np.sign(ray) * _FARTHER)
        keeps_falling = (far < start) & (farther - far < (far - start) / 2)
        has_no_linear_trend = self.recession(len(u)).value(ray) == 0
        return (ray != 0) & keeps_falling & has_no_linear_trend
