"""Calculus rule: the constraint f(u) <= t, from the oracle of f. It serves every nested atom."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TypeVar

import numpy as np

from hpmodel.backend.functions.cones import ConeBuilder, Unknowns
from hpmodel.backend.functions.function import Envelope, Function, Mismatch
from hpmodel.backend.functions.norms import Norm
from hpmodel.backend.functions.piecewise import Piecewise
from hpmodel.backend.functions.roots import ROOT_STEP_WORK, ROOT_STEPS, positive_root
from hpmodel.backend.linear.arrays import TINY, Array
from hpmodel.backend.linear.curvature import Curvature, RankOnes

_LEAST_PRICE = 1e-100  # positive, with room to divide by it

Entries = TypeVar("Entries", Array, Unknowns)


class Epigraph(Function):
    """The argument holds all rows u, then one t for each."""

    is_indicator = is_finite_at_edge = True

    def __init__(self, inner: Function) -> None:
        self.inner, self.width, self.name = inner, inner.width + 1, f"epigraph of {inner.name}"
        self.cone = inner.cone
        if inner.domain() is not None:
            self.search_work = ROOT_STEPS * (ROOT_STEP_WORK + inner.search_work)

    def kind(self) -> Hashable:
        return id(self)

    def split(self, u: Entries) -> tuple[Entries, Entries]:
        cut = len(u) - len(u) // self.width
        return u[:cut], u[cut:]

    def to_entries(self, per_row: Array) -> Array:
        return np.concatenate([self.inner.to_entries(per_row), per_row])

    def row_sums(self, per_entry: Array) -> Array:
        rows, levels = self.split(per_entry)
        return self.inner.row_sums(rows) + levels

    def value(self, u: Array) -> Array:
        rows, levels = self.split(u)
        return np.where(self.inner.value(rows) <= levels + 1e-9 * (1 + np.abs(levels)), 0.0, np.inf)

    def contains(self, u: Array) -> bool:
        return self.inner.contains(self.split(u)[0])

    def exact_entries(self, point: Array) -> Array:
        return np.zeros(len(point), bool)

    def mismatch(self, argument: Array, point: Array, multiplier: Array, weights: Array) -> Mismatch:
        """Where the multiplier of t is zero, that of u can be a normal only at the edge of the domain of f."""
        found = super().mismatch(argument, point, multiplier, weights)
        domain = self.inner.domain()
        if domain is None or not domain.is_polyhedral:
            return found
        slopes, levels = self.split(multiplier)
        normals, supports = domain.dual_pair(np.where(levels == 0, slopes, 0.0))
        short_of_edge = np.abs(supports - normals * self.split(point)[0]).sum()
        return found._replace(slack=found.slack + float(short_of_edge))

    def recession(self, size: int) -> Function:
        """Where f is flat wherever a ray can go, the cone is a box, and each entry is a row of its own."""
        count = size // self.width
        inner = self.inner.recession(size - count)
        if not (inner.is_polyhedral and inner.is_indicator):
            return Epigraph(inner)
        lower = np.concatenate([np.broadcast_to(inner.lower, size - count), np.zeros(count)])
        upper = np.concatenate([np.broadcast_to(inner.upper, size - count), np.full(count, np.inf)])
        return Piecewise.interval(lower, upper)

    def dual_pair(self, y: Array) -> tuple[Array, Array]:
        """The support function at (y, -price) is price * f*(y / price)."""
        rows, levels = self.split(y)
        prices = np.maximum(-levels, _LEAST_PRICE)
        slopes, conjugates = self.inner.dual_pair(rows / self.inner.to_entries(prices))
        return np.concatenate([slopes * self.inner.to_entries(prices), -prices]), prices * conjugates

    def describe_sum(self, cones: ConeBuilder, u: Unknowns, weights: Array, sizes: Array) -> None:
        rows, levels = self.split(u)
        self.inner.describe(cones, rows, levels, sizes)
        cones.mark_epigraph_variables(levels, self.inner.typical_values(sizes))

    def _bordered(self, curvature: Curvature, normal: Array, gains: Array) -> Curvature:
        """The inner curvature, plus gains * q q' for each row's q = (normal, -1)."""
        count = len(gains)
        index = np.column_stack([np.arange(len(normal)).reshape(count, -1), len(normal) + np.arange(count)])
        border = RankOnes(index, np.column_stack([normal.reshape(count, -1), -np.ones(count)]), gains)
        diagonal = np.concatenate([curvature.diagonal, np.zeros(count)])
        return Curvature(diagonal, (*curvature.rank_ones, border), curvature.block, curvature.block_weight)

    def prox(self, v: Array, step: Array) -> tuple[Array, Curvature]:
        """The projection is (prox(u, lift), t + lift) for the lift at which it reaches the graph."""
        inner, (rows, levels) = self.inner, self.split(v)
        size = np.sqrt(self.row_sums(v * v)) + 1e-100
        floor = 1e-13 * size

        def at(lift: Array) -> tuple[Array, Curvature, Array, Array]:
            point, jacobian = inner.prox(rows, lift)
            slope = (rows - point) / inner.to_entries(lift)
            normal = slope - jacobian.apply(slope)
            return point, jacobian, normal, 1 + np.maximum(inner.row_sums(slope * normal), 0)

        def equation(lift: Array) -> tuple[Array, Array]:
            point, _, _, rate = at(lift)
            return lift + levels - inner.value(point), rate

        excess = inner.value(rows) - levels
        if isinstance(inner, Norm):
            lift = np.maximum(np.maximum(excess / 2, -levels), floor)
        else:
            lift = positive_root(equation, np.where(excess > 0, np.minimum(excess / 2, size), 0.0), floor)
        point, jacobian, normal, rate = at(lift)
        active, outside = lift > floor, inner.to_entries(~(excess <= 0))
        projection = np.concatenate([np.where(outside, point, rows), levels + lift * active])
        normal = np.where(inner.to_entries(active), normal, 0.0)
        return projection, self._bordered(jacobian.scaled(outside * 1.0), normal, np.where(active, 1 / rate, 0.0))

    def envelope(self, u: Array, multiplier: Array, penalty: Array, weights: Array) -> Envelope:
        """Where f is smooth everywhere, penalise f(u) - t itself, which needs no projection."""
        inner = self.inner
        if not inner.is_smooth or inner.domain() is not None:
            return super().envelope(u, multiplier, penalty, weights)
        rows, levels = self.split(u)
        values, slopes, bends = inner.expand(rows, np.ones(len(levels)))
        price = -self.split(multiplier)[1]
        raised = np.maximum(price + penalty * (values - levels), 0)
        point = np.concatenate([rows, levels + (raised - price) / penalty])
        factors = inner.to_entries(raised)
        curvature = self._bordered(bends.scaled(factors + TINY), slopes, penalty * (raised > 0))
        return Envelope(point, np.concatenate([factors * slopes, -raised]), curvature)
