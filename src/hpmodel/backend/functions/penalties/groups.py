"""The penalty of the group lasso and the sparse group lasso: norms of disjoint groups, plus a separable part."""

from __future__ import annotations

import numpy as np

from hpmodel.backend.functions.penalties.penalty import NO_DUAL_SCALE, Penalty
from hpmodel.backend.functions.penalties.separable import Separable
from hpmodel.backend.linear.arrays import Array, divide_or_zero, inner

# Shrinking by this factor keeps a point on the boundary of a ball from being rounded to the outside.
INSIDE_BALL = 1 - 1e-14

# A dual scale is at most one, so this value sets no limit even after it has been shrunk.
_NO_LIMIT = 2.0


class Groups(Penalty):
    """g(x) = base(x) + the sum over k of weights[k] * |x[labels == k]|.

    Label 0 marks the variables that are in no group, and has weight zero. On the grouped variables the separable part
    `base` must be positively homogeneous. The proximal operator of g is then that of `base`, followed by that of the
    norms.
    """

    def __init__(self, base: Separable, labels: Array, weights: Array) -> None:
        self.base = base
        self.labels = labels
        self.weights = weights

    @property
    def is_homogeneous(self) -> bool:
        return self.base.is_homogeneous

    def norms(self, x: Array) -> Array:
        """Return the Euclidean norm of each group of x."""
        return np.sqrt(np.bincount(self.labels, x * x, len(self.weights)))

    def _soft_thresholded(self, v: Array, thresholds: Array) -> Array:
        """Shorten each group of v by its threshold, or shrink it to zero. The thresholds are given for each entry."""
        return v * np.maximum(1 - divide_or_zero(thresholds, self.norms(v)[self.labels]), 0)

    def value(self, x: Array) -> float:
        return self.base.value(x) + inner(self.weights, self.norms(x))

    def prox(self, v: Array, step: Array) -> Array:
        return self._soft_thresholded(self.base.prox(v, step), step * self.weights[self.labels])

    def admissible_metric(self, diagonal: Array) -> Array:
        """Raise the metric to its greatest value within each group, since a group needs a single step."""
        greatest = np.full(len(self.weights), -np.inf)
        np.maximum.at(greatest, self.labels, diagonal)
        return np.where(self.labels > 0, greatest[self.labels], diagonal)

    def _least_in_each_group(self, ridge: Array) -> Array:
        return -self.admissible_metric(-ridge)

    def projected(self, v: Array) -> Array:
        return self.base.projected(v)

    def group_gradient(self, x: Array) -> Array:
        """Return the gradient of the weighted norms, with zeros for the groups that are zero."""
        return x * divide_or_zero(self.weights, self.norms(x))[self.labels]

    def residual(self, x: Array, gradient: Array, weight: float = 1.0) -> tuple[Array, Array]:
        residual, support = self.base.residual(x, gradient + weight * self.group_gradient(x), weight)
        # The subdifferential of a group that is zero is a ball, which takes up as much of the residual as it can.
        is_zero_group = self.norms(x) == 0
        radii = (weight * self.weights * is_zero_group)[self.labels]
        return self._soft_thresholded(residual, radii), support & (radii == 0)

    def best_decrease(self, x: Array, gradient: Array, ridge: Array, weight: float = 1.0) -> float:
        # A smaller ridge allows a greater decrease, so the result is still an upper bound.
        ridge = self._least_in_each_group(ridge)
        is_grouped = self.labels > 0
        rest = np.flatnonzero(~is_grouped)
        decrease_of_rest = self.base.restricted(rest).best_decrease(x[rest], gradient[rest], ridge[rest], weight)

        # Without a ridge, a group's model is homogeneous, so it is either least at zero or unbounded below.
        residual_at_zero, _ = self.residual(np.zeros(len(x)), gradient, weight)
        if residual_at_zero[is_grouped & (ridge == 0)].any():
            return np.inf

        # With a ridge, a proximal step gives the group's minimiser.
        step = divide_or_zero(np.ones(len(x)), ridge)
        z = np.where(is_grouped, self.prox(x - step * gradient, weight * step) * (ridge > 0), x)
        quadratic_change = inner(z - x, gradient + ridge * (z - x) / 2)
        return decrease_of_rest - quadratic_change - weight * self.change(x, z)

    def dual_scale(self, loss_gradient: Array, linear: Array, ridge: Array) -> float:
        is_grouped = self.labels > 0
        lacks_ridge = (self._least_in_each_group(ridge) == 0) & is_grouped
        # A positive ridge makes the separable part pass over the grouped entries.
        scale = self.base.dual_scale(loss_gradient, linear, np.where(is_grouped, 1.0, ridge))
        if scale < 0 or not lacks_ridge.any():
            return scale
        if linear[lacks_ridge].any():
            return NO_DUAL_SCALE

        # Each such group's gradient must lie within its weight of the separable part's subgradients. Scaling the
        # gradient by t shrinks that distance at least as much.
        residual, _ = self.base.residual(np.zeros(len(loss_gradient)), loss_gradient)
        distances = self.norms(residual * lacks_ridge)
        limits = self.weights[distances > 0] / distances[distances > 0]
        return min(scale, float(np.min(limits, initial=_NO_LIMIT)) * INSIDE_BALL)

    def restricted(self, chosen: Array) -> Groups:
        return Groups.renumbered(self.base.restricted(chosen), self.labels[chosen], self.weights)

    @staticmethod
    def renumbered(base: Separable, labels: Array, weights: Array) -> Groups:
        """Return the penalty with its empty groups dropped, and the others numbered consecutively."""
        # The leading zero keeps label 0 for the ungrouped variables, even if there are none.
        present, new_labels = np.unique(np.concatenate([[0], labels]), return_inverse=True)
        return Groups(base, new_labels[1:], weights[present])

    def minimiser(self) -> Array:
        return self.base.minimiser()
