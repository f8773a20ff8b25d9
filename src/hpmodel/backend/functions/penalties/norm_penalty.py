"""What the penalties share that add a norm of some variables to a separable part."""

from __future__ import annotations

from abc import abstractmethod

import numpy as np

from hpmodel.backend.functions.penalties.penalty import NO_DUAL_SCALE, Penalty
from hpmodel.backend.functions.penalties.separable import Separable
from hpmodel.backend.linear.arrays import Array, divide_or_zero, inner

# Shrinking by this factor keeps a point on the boundary of a ball from being rounded to the outside.
INSIDE_BALL = 1 - 1e-14


class NormPenalty(Penalty):
    """g(x) = base(x) + N(x), for a norm N of the variables that `is_member` marks.

    On those variables the separable part `base` must be positively homogeneous. The proximal operator of N keeps signs
    and zeros, so that of g is the one of `base`, followed by the one of N.
    """

    base: Separable
    is_member: Array

    @abstractmethod
    def norm_value(self, x: Array) -> float:
        """Return N(x)."""

    @abstractmethod
    def _prox_of_norm(self, v: Array, step: Array) -> Array:
        """Return the proximal point of N alone."""

    @abstractmethod
    def _largest_multiple_in_dual_ball(self, v: Array) -> float:
        """Return the largest t for which t v is a subgradient of N at zero, which may be infinite."""

    @abstractmethod
    def stopped_at_kinks_of_norm(self, x: Array, trial: Array) -> Array:
        """Return the trial point, with whatever has passed a kink of N on its way from x stopped there."""

    @abstractmethod
    def restricted(self, chosen: Array) -> NormPenalty: ...

    @property
    def is_homogeneous(self) -> bool:
        return self.base.is_homogeneous

    def value(self, x: Array) -> float:
        return self.base.value(x) + self.norm_value(x)

    def prox(self, v: Array, step: Array) -> Array:
        return self._prox_of_norm(self.base.prox(v, step), step)

    def projected(self, v: Array) -> Array:
        return self.base.projected(v)

    def minimiser(self) -> Array:
        return self.base.minimiser()

    def _admissible_ridge(self, ridge: Array) -> Array:
        """Return the largest ridge below the given one in which the proximal operator is cheap."""
        return -self.admissible_metric(-ridge)

    def best_decrease(self, x: Array, gradient: Array, ridge: Array, weight: float = 1.0) -> float:
        # A smaller ridge allows a greater decrease, so the result is still an upper bound.
        ridge = self._admissible_ridge(ridge)
        rest = np.flatnonzero(~self.is_member)
        decrease_of_rest = self.base.restricted(rest).best_decrease(x[rest], gradient[rest], ridge[rest], weight)

        # Without a ridge, the members' model is homogeneous, so it is either least at zero or unbounded below.
        lacks_ridge = self.is_member & (ridge == 0)
        if lacks_ridge.any():
            residual_at_zero, _ = self.residual(np.zeros(len(x)), gradient, weight)
            if residual_at_zero[lacks_ridge].any():
                return np.inf

        # With a ridge, a proximal step gives their minimiser.
        step = divide_or_zero(np.ones(len(x)), ridge)
        z = np.where(self.is_member, self.prox(x - step * gradient, weight * step) * (ridge > 0), x)
        quadratic_change = inner(z - x, gradient + ridge * (z - x) / 2)
        return decrease_of_rest - quadratic_change - weight * self.change(x, z)

    def dual_scale(self, loss_gradient: Array, linear: Array, ridge: Array) -> float:
        lacks_ridge = (self._admissible_ridge(ridge) == 0) & self.is_member
        # A positive ridge makes the separable part pass over the members.
        scale = self.base.dual_scale(loss_gradient, linear, np.where(self.is_member, 1.0, ridge))
        if scale < 0 or not lacks_ridge.any():
            return scale
        if linear[lacks_ridge].any():
            return NO_DUAL_SCALE

        # What the separable part's subgradients leave of the gradient must lie in the dual ball. Scaling the gradient
        # by t shrinks that remainder at least as much.
        residual, _ = self.base.residual(np.zeros(len(loss_gradient)), loss_gradient)
        return min(scale, self._largest_multiple_in_dual_ball(residual * lacks_ridge) * INSIDE_BALL)
