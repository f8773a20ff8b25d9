"""The penalty of SLOPE and OSCAR: a weighted sum of the sorted absolute values of variables, plus a separable part."""

from __future__ import annotations

import numpy as np

from hpmodel.backend.functions.penalties.norm_penalty import NormPenalty
from hpmodel.backend.functions.penalties.separable import Separable
from hpmodel.backend.functions.sorted_sum import SortedSum, pooled
from hpmodel.backend.linear.arrays import Array, divide_or_zero

# Scaled variables whose sizes differ by less than this fraction were tied before their scales were rounded.
_TIE_ROUNDING = 1e-14


class SortedNorm(NormPenalty):
    """g(x) = base(x) + sum(weights[k] * the k-th largest of |scales * x|), over the variables with a positive scale.

    A *cluster* is a set of those variables whose scaled sizes are equal.
    """

    def __init__(self, base: Separable, scales: Array, weights: Array) -> None:
        self.base = base
        self.scales = scales
        self.is_member = scales > 0
        self.members = np.flatnonzero(self.is_member)
        self.member_scales = scales[self.members]
        self.weights = weights
        self._sorted_sum = SortedSum(weights, is_absolute=True)

    def norm_value(self, x: Array) -> float:
        return float(self._sorted_sum.value(self.member_scales * x[self.members])[0])

    def _prox_of_norm(self, v: Array, step: Array) -> Array:
        z = v.copy()
        if len(self.members):
            scales = self.member_scales
            scaled_step = step[self.members[:1]] * scales[0] ** 2
            z[self.members] = self._sorted_sum.proximal_point(scales * v[self.members], scaled_step) / scales
        return z

    def admissible_metric(self, diagonal: Array) -> Array:
        """Raise the metric until it is the same for all scaled variables, since sorting needs a single step."""
        greatest = np.max(diagonal[self.members] / self.member_scales**2, initial=-np.inf)
        return np.where(self.is_member, greatest * self.scales**2, diagonal)

    def clusters(self, x: Array) -> Array:
        """Return the number of each member's cluster, counted from the largest."""
        sizes = self.member_scales * np.abs(x[self.members])
        order = np.argsort(-sizes)
        descending = sizes[order]
        is_new = descending[1:] < (1 - _TIE_ROUNDING) * descending[:-1]
        numbers = np.zeros(len(sizes), int)
        numbers[order[1:]] = np.cumsum(is_new)
        return numbers

    def residual(self, x: Array, gradient: Array, weight: float = 1.0) -> tuple[Array, Array]:
        """A cluster may share out its run of the weights in any way, and pooling finds the best."""
        residual, support = self.base.residual(x, gradient, weight)
        members = self.members
        is_zero = x[members] == 0
        signs = np.where(is_zero, -np.sign(residual[members]), np.sign(x[members]))
        outward_forces = -signs * residual[members] / self.member_scales

        clusters = self.clusters(x)
        order = np.lexsort((-outward_forces, clusters))
        excesses = outward_forces[order] - weight * self.weights
        sizes = np.bincount(clusters)
        for end, size in zip(np.cumsum(sizes)[sizes > 1], sizes[sizes > 1]):
            excesses[end - size : end] = pooled(excesses[end - size : end])
        unbalanced = np.empty(len(members))
        unbalanced[order] = excesses

        residual[members] = -signs * self.member_scales * np.where(is_zero, np.maximum(unbalanced, 0), unbalanced)
        support[members[is_zero]] = False
        return residual, support

    def _largest_multiple_in_dual_ball(self, v: Array) -> float:
        sums_of_largest = np.cumsum(np.sort(np.abs(v[self.members]) / self.member_scales)[::-1])
        return float(np.min(np.cumsum(self.weights) / sums_of_largest)) if sums_of_largest.any() else np.inf

    def stopped_at_kinks_of_norm(self, x: Array, trial: Array) -> Array:
        """Clusters that have changed places are joined, and those that have changed signs stop at zero."""
        order = self.members[np.argsort(self.clusters(x))]
        rates = np.sign(x[order]) * self.scales[order]
        stopped = trial.copy()
        stopped[order] = divide_or_zero(np.maximum(pooled(rates * trial[order]), 0), rates)
        return stopped

    def restricted(self, chosen: Array) -> SortedNorm:
        """The other members are zero, so they take the least weights."""
        member_count = np.count_nonzero(self.is_member[chosen])
        return SortedNorm(self.base.restricted(chosen), self.scales[chosen], self.weights[:member_count])
