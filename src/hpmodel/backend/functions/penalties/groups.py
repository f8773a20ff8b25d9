"""The penalty of the group lasso and the sparse group lasso: norms of disjoint groups, plus a separable part."""

from __future__ import annotations

import numpy as np

from hpmodel.backend.functions.penalties.norm_penalty import NormPenalty
from hpmodel.backend.functions.penalties.separable import Separable
from hpmodel.backend.linear.arrays import Array, divide_or_zero, inner


class Groups(NormPenalty):
    """g(x) = base(x) + the sum over k of weights[k] * |x[labels == k]|.

    Label 0 marks the variables that are in no group, and has weight zero.
    """

    def __init__(self, base: Separable, labels: Array, weights: Array) -> None:
        self.base = base
        self.labels = labels
        self.weights = weights
        self.is_member = labels > 0

    def norms(self, x: Array) -> Array:
        """Return the Euclidean norm of each group of x."""
        return np.sqrt(np.bincount(self.labels, x * x, len(self.weights)))

    def _soft_thresholded(self, v: Array, thresholds: Array) -> Array:
        """Shorten each group of v by its threshold, or shrink it to zero. The thresholds are given for each entry."""
        return v * np.maximum(1 - divide_or_zero(thresholds, self.norms(v)[self.labels]), 0)

    def norm_value(self, x: Array) -> float:
        return inner(self.weights, self.norms(x))

    def _prox_of_norm(self, v: Array, step: Array) -> Array:
        return self._soft_thresholded(v, step * self.weights[self.labels])

    def admissible_metric(self, diagonal: Array) -> Array:
        """Raise the metric to its greatest value within each group, since a group needs a single step."""
        greatest = np.full(len(self.weights), -np.inf)
        np.maximum.at(greatest, self.labels, diagonal)
        return np.where(self.labels > 0, greatest[self.labels], diagonal)

    def group_gradient(self, x: Array) -> Array:
        """Return the gradient of the weighted norms, with zeros for the groups that are zero."""
        return x * divide_or_zero(self.weights, self.norms(x))[self.labels]

    def residual(self, x: Array, gradient: Array, weight: float = 1.0) -> tuple[Array, Array]:
        residual, support = self.base.residual(x, gradient + weight * self.group_gradient(x), weight)
        # The subdifferential of a group that is zero is a ball, which takes up as much of the residual as it can.
        is_zero_group = self.norms(x) == 0
        radii = (weight * self.weights * is_zero_group)[self.labels]
        return self._soft_thresholded(residual, radii), support & (radii == 0)

    def _largest_multiple_in_dual_ball(self, v: Array) -> float:
        norms = self.norms(v)
        return float(np.min(self.weights[norms > 0] / norms[norms > 0], initial=np.inf))

    def stopped_at_kinks_of_norm(self, x: Array, trial: Array) -> Array:
        """A group that has turned by more than a right angle has passed by its kink, which is zero."""
        has_reversed = np.bincount(self.labels, trial * x) < 0
        return np.where(has_reversed[self.labels] & self.is_member, 0.0, trial)

    def restricted(self, chosen: Array) -> Groups:
        return Groups.renumbered(self.base.restricted(chosen), self.labels[chosen], self.weights)

    @staticmethod
    def renumbered(base: Separable, labels: Array, weights: Array) -> Groups:
        """Return the penalty with its empty groups dropped, and the others numbered consecutively."""
        # The leading zero keeps label 0 for the ungrouped variables, even if there are none.
        present, new_labels = np.unique(np.concatenate([[0], labels]), return_inverse=True)
        return Groups(base, new_labels[1:], weights[present])
