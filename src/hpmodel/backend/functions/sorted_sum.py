"""The weighted sum of sorted entries, or of sorted absolute values, which is the penalty of SLOPE.

The proximal operator sorts, subtracts the weights, and pools adjacent entries that are then out of order. It is that
of Bogdan, van den Berg, Sabatti, Su and Candès, "SLOPE: adaptive variable selection via convex optimization", 2015.
"""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np

from hpmodel.backend.background import imported
from hpmodel.backend.functions.affine_vectors import Unknowns
from hpmodel.backend.functions.cones import ConeBuilder, ConeKind
from hpmodel.backend.functions.function import Facts, Function
from hpmodel.backend.linear.arrays import Array, inner, max_abs
from hpmodel.backend.linear.curvature import Curvature, RankOnes

# A point that was projected on the conjugate's domain can lie outside it by this fraction of the largest weight.
_PROJECTION_ROUNDING = 1e-12


def pooled(values: Array) -> Array:
    """Return the nearest sequence that never rises."""
    return imported("scipy.optimize").isotonic_regression(values, increasing=False).x


class SortedSum(Function):
    """f(u) = sum(weights[k] * the k-th largest entry of u), or of |u| if it `is_absolute`. It has a single row.

    The weights never rise. For absolute values they are not negative either.
    """

    name = "dotsort"
    cone = ConeKind.NONNEGATIVE
    degree = 1.0

    def __init__(self, weights: Array, is_absolute: bool = False) -> None:
        self.weights = weights
        self.is_absolute = is_absolute
        self.width = len(weights)
        self.facts = Facts(lipschitz=float(np.linalg.norm(weights)))

    @property
    def is_homogeneous(self) -> bool:
        return True

    @property
    def level_count(self) -> int:
        """The number of places at which the weights drop. Each takes a hinge for every entry in a cone program."""
        return int(np.count_nonzero(np.diff(self.weights)))

    def stacking_key(self) -> Hashable:
        return id(self)

    def _signs(self, u: Array) -> Array:
        return np.where(u < 0, -1.0, 1.0) if self.is_absolute else np.ones(len(u))

    def value(self, u: Array) -> Array:
        descending = np.sort(np.abs(u) if self.is_absolute else u)[::-1]
        # Entries without weight are left out, since an infinite one times zero would be NaN.
        is_counted = self.weights != 0
        return np.array([inner(descending[is_counted], self.weights[is_counted])])

    def subgradient(self, u: Array) -> Array:
        signs = self._signs(u)
        slopes = np.empty(len(u))
        slopes[np.argsort(-signs * u)] = self.weights
        return signs * slopes

    def _sorted_proximal_point(self, v: Array, step: Array) -> tuple[Array, Array]:
        """Return the order of the entries, and the proximal point's entries in that order and without their signs."""
        sizes = np.abs(v) if self.is_absolute else v
        order = np.argsort(-sizes)
        levels = pooled(sizes[order] - step[0] * self.weights)
        return order, np.maximum(levels, 0) if self.is_absolute else levels

    def proximal_point(self, v: Array, step: Array) -> Array:
        order, levels = self._sorted_proximal_point(v, step)
        z = np.empty(len(v))
        z[order] = levels
        return np.copysign(z, v) + 0.0 if self.is_absolute else z

    def prox(self, v: Array, step: Array) -> tuple[Array, Curvature]:
        """A change in v moves each pool by its mean, unless that pool rests at zero."""
        order, levels = self._sorted_proximal_point(v, step)
        signs = self._signs(v)
        z = np.empty(len(v))
        z[order] = levels

        starts = np.flatnonzero(np.diff(levels, prepend=np.inf))
        sizes = np.diff(starts, append=len(v))
        is_moving = (levels[starts] > 0) | (not self.is_absolute)
        diagonal = np.ones(len(v))
        diagonal[order[starts[is_moving & (sizes == 1)]]] = 0.0
        means = []
        for size in np.unique(sizes[is_moving & (sizes > 1)]):
            pools = order[starts[is_moving & (sizes == size), None] + np.arange(size)]
            means.append(RankOnes(pools, signs[pools], np.full(len(pools), -1 / size)))
        return signs * z + 0.0, Curvature(diagonal, tuple(means))

    def conjugate(self, y: Array) -> Array:
        """The conjugate is the indicator of the convex hull of the weights' permutations, signed ones if absolute."""
        distance = max_abs(self.proximal_point(y, np.ones(1)))
        return np.array([0.0 if distance <= _PROJECTION_ROUNDING * max_abs(self.weights) else np.inf])

    def dual_pair(self, y: Array) -> tuple[Array, Array]:
        return y - self.proximal_point(y, np.ones(1)), np.zeros(1)

    def recession(self, size: int) -> Function:
        return self

    def typical_values(self, sizes: Array) -> Array:
        return sizes * (np.abs(self.weights).sum() or 1.0)

    def describe(self, cones: ConeBuilder, u: Unknowns, t: Unknowns, sizes: Array) -> None:
        """Sum by parts, and state each sum of the k largest as the minimum over c of k c + sum(max(u - c, 0))."""
        width = self.width
        if self.is_absolute:
            magnitudes = cones.unknowns(np.repeat(sizes, width))
            cones.nonnegative(magnitudes - u)
            cones.nonnegative(magnitudes + u)
            u = magnitudes
        total = (self.weights[-1] * u).summed(width)
        drops = -np.diff(self.weights)
        counts = np.flatnonzero(drops) + 1
        if len(counts):
            thresholds = cones.unknowns(np.repeat(sizes, len(counts)))
            excesses = cones.unknowns(np.repeat(sizes, len(counts) * width))
            cones.nonnegative(excesses)
            cones.nonnegative(excesses + thresholds.repeated(width) - Unknowns(np.tile(u.columns, len(counts))))
            sums_of_largest = counts * thresholds + excesses.summed(width)
            total = total + (drops[counts - 1] * sums_of_largest).summed(len(counts))
        cones.nonnegative(t - total)
