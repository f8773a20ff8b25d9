"""A bound on a sorted norm, by a search for the weight at which that norm, as a penalty, meets the bound.

Problem:
    minimise <q, z - x> + |z - x|_H^2 / 2 + weight * h(z) subject to N(z) <= r, where h is separable and N is a sorted
    norm. The method of `coupled.py` is slow here, since it would have to find every face of the ball by itself.

Steps:
    1. For a multiplier lam, let `groups.py` minimise the model with the penalty h + lam N. The norm of that minimiser
       is piecewise linear in lam, and never rises.
    2. Halve or double the last multiplier until two of them enclose r. Each solve starts from the one before.
    3. Find the multiplier between them by Brent's method.

Source:
    The search along the trade-off between fit and norm is as in van den Berg and Friedlander, "Probing the Pareto
    frontier for basis pursuit solutions", 2008.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cache
from itertools import pairwise

import numpy as np

from hpmodel.backend.background import imported
from hpmodel.backend.functions.couplings import SortedBall
from hpmodel.backend.functions.penalties.sorted_norm import SortedNorm
from hpmodel.backend.functions.smooth import Point
from hpmodel.backend.homotopy.metrics import Fixed
from hpmodel.backend.homotopy.model import QuadraticModel
from hpmodel.backend.linear.arrays import TINY, Array, max_abs
from hpmodel.backend.solvers.proximal.coordinate import CoordinateDescent
from hpmodel.backend.solvers.proximal.groups import GroupNewton
from hpmodel.backend.solvers.proximal.working_set import WorkingSet
from hpmodel.backend.step import Step

# Step 2 changes the multiplier by this factor, which leaves the last minimiser a good start.
_BRACKET_FACTOR = 2.0

# After this many halvings zero is tried, in case the bound does not bind. That fit is dense, and so the dearest.
_MOST_HALVINGS = 10

# The minimiser is zero long before this many doublings.
_MOST_DOUBLINGS = 100

# The minimisers and the multiplier are found to this relative accuracy, since the search compares the results.
_ACCURACY = 1e-12

# Each solve on a working set leaves this fraction of its residual. Newton's step usually leaves far less.
_FORCING = 0.01

# The working set can double with each selection, so this many are ample for one multiplier.
_MOST_SELECTIONS = 20


class SortedBallSteps:
    """Minimises quadratic models plus a separable penalty, within the ball of a sorted norm.

    Attributes
    ----------
    multiplier
        The multiplier of the last model, or None before the first.
    z
        The minimiser for the multiplier that was tried last.
    """

    def __init__(self, ball: SortedBall) -> None:
        self.ball = ball
        self.multiplier: float | None = None
        self.z = np.zeros(0)

    def cheap_extra_weight(self, point: Point) -> float:
        return 0.0

    def solve(self, model: QuadraticModel) -> Step:
        norm = self.ball.norm
        self.z = model.x
        self.multiplier = multiplier = self._search(model)
        z = self._minimiser(model, multiplier)

        # From a start outside the ball, the step descends on the Lagrangian.
        excess = max(norm.norm_value(model.x) - self.ball.radius, 0.0)
        penalty_change = model.weight * (norm.base.change(model.x, z) - multiplier * excess)
        pair = self._point_and_subgradient(z, model.gradient_at(z) / model.weight, multiplier)
        return Step(z, model.hessian.norm(z - model.x), penalty_change, subgradients=[pair])

    def _search(self, model: QuadraticModel) -> float:
        """Take steps 2 and 3."""
        norm = self.ball.norm

        @cache
        def excess(multiplier: float) -> float:
            return norm.norm_value(self._minimiser(model, multiplier)) - self.ball.radius

        if self.multiplier == 0 and excess(0.0) <= 0:
            return 0.0
        first = self.multiplier or self._first_multiplier(model)
        is_outside = excess(first) > 0
        if is_outside:
            trials = first * _BRACKET_FACTOR ** np.arange(_MOST_DOUBLINGS)
        else:
            trials = np.append(first / _BRACKET_FACTOR ** np.arange(_MOST_HALVINGS), 0.0)
        for earlier, later in pairwise(trials):
            if (excess(later) > 0) != is_outside:
                brentq = imported("scipy.optimize").brentq
                return brentq(excess, earlier, later, xtol=_ACCURACY * first, rtol=_ACCURACY, disp=False)
        return float(trials[-1])

    def _first_multiplier(self, model: QuadraticModel) -> float:
        """Return about the least multiplier that holds the norm's variables at zero."""
        norm = self.ball.norm
        gradient_at_centre = model.gradient_at(np.where(norm.is_member, 0.0, model.x))
        largest_force = max_abs(gradient_at_centre[norm.members] / norm.member_scales)
        return largest_force / norm.weights[0] + TINY

    def _minimiser(self, model: QuadraticModel, multiplier: float) -> Array:
        """Take step 1."""
        norm = self.ball.norm
        method: WorkingSet
        if multiplier > 0:
            method = GroupNewton(SortedNorm(norm.base, norm.scales, multiplier * norm.weights))
        else:
            method = CoordinateDescent(norm.base)
        goal = _ACCURACY * max_abs(model.point.gradient_scale)
        target = replace(model.target, forcing=_FORCING, gradient_shift=None, diagonal_shift=None)
        for _ in range(_MOST_SELECTIONS):
            gradient = model.gradient_at(self.z)
            residual, _ = method.penalty.residual(self.z, gradient, model.weight)
            if max_abs(residual) <= goal:
                break
            step = method.solve(model.about(self.z, gradient, Fixed(model.hessian), target))
            self.z = step.z
            if step.decrement <= _ACCURACY * model.hessian.norm(step.z):
                break
        return self.z

    def _point_and_subgradient(self, z: Array, gradient: Array, multiplier: float) -> tuple[Array, Array]:
        """Return a point of the norm's epigraph and a normal there, which balances what h leaves of the gradient."""
        term = self.ball.term
        argument = term.argument(term.operator.apply(z))
        if multiplier == 0:
            return argument, np.zeros(len(argument))
        force, _ = self.ball.norm.base.residual(z, gradient)
        gather = self.ball.entries
        normal = np.append(-force[gather.index] / gather.scale, -multiplier)
        # A projection makes the pair exact, whatever error the step has left.
        penalty = np.array([np.linalg.norm(normal) / (np.linalg.norm(argument) + TINY) + TINY])
        envelope = term.function.envelope(argument, normal, penalty, term.weights)
        return envelope.point, envelope.multiplier
