"""A safeguard that gives the adaptive schedule the rate of the proximal gradient method. It is our own.

For an estimate L of the Lipschitz constant of grad f, the *safe step* from x is the proximal gradient step z. Its
*promised decrease* is

    D = -min over z of <grad f(x), z - x> + L |z - x|^2 / 2 + g(z) - g(x).

The schedule's own step, the *long step*, is kept if it lowers F = f + g by a fixed fraction of D or of the duality gap.
If not, the safe step is taken, provided that it does lower F by D. Otherwise L doubles, and the test is repeated.
docs/method.md has the proof and the rates.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hpmodel.backend.functions.penalties.penalty import Penalty
from hpmodel.backend.functions.smooth import Point
from hpmodel.backend.linear.arrays import EPSILON, Array, inner

# The long step must achieve this fraction of the promised decrease. It is small enough that Newton's steps pass
# without the safe step being evaluated.
REQUIRED_FRACTION = 0.1

# A sum of many terms is taken to be exact up to this fraction of their absolute sum.
SUM_ROUNDING = 32 * EPSILON

# After this many doublings of L, a step of any sensible size has shrunk to rounding.
_MAX_DOUBLINGS = 200


class NonsmoothPart(NamedTuple):
    """The nonsmooth part g of what the loop minimises, as the safeguard needs it.

    Attributes
    ----------
    value, prox
        The function and its proximal operator, as in `Penalty`.
    best_decrease
        `Penalty.best_decrease` if there is one, which bounds the promised decrease in a single pass.
    """

    value: Callable[[Array], float]
    prox: Callable[[Array, Array], Array]
    best_decrease: Callable[[Array, Array, Array], float] | None = None

    @staticmethod
    def of(penalty: Penalty) -> NonsmoothPart:
        """Return the operations of a penalty."""
        return NonsmoothPart(penalty.value, penalty.prox, penalty.best_decrease)

    @staticmethod
    def of_conjugate(
        value: Callable[[Array], float], prox: Callable[[Array, Array], Array], admissible: Callable[[Array], Array]
    ) -> NonsmoothPart:
        """Return the operations of a conjugate psi*, for a loop that runs on the dual problem.

        `value` is that of psi*, but `prox` is that of psi, from which Moreau's identity gives the other. `admissible`
        moves its result back into the domain of psi*, which rounding can make it leave.
        """

        def prox_of_conjugate(v: Array, step: Array) -> Array:
            return admissible(v - step * prox(v / step, 1 / step))

        return NonsmoothPart(value, prox_of_conjugate)


class Safeguard:
    """Chooses between the long step and the safe step.

    Attributes
    ----------
    g
        The nonsmooth part.
    gap
        A function that gives the duality gap at the current point, or None if none is known.
    lipschitz_estimate
        The estimate L, which is zero until it is first needed. It only rises, and never passes twice the largest
        curvature of f on the set where F is at most its value at the start.
    """

    def __init__(self, g: NonsmoothPart, gap: Callable[[], float | None]) -> None:
        self.g = g
        self.gap = gap
        self.lipschitz_estimate = 0.0
        self._last_point: Point | None = None
        self._last_g_value = 0.0

    def choose(self, origin: Point, long: Point, is_descent: bool) -> Point:
        """Return the end of the long step if it gains enough, and otherwise that of the safe step.

        `is_descent` says that the long step cannot have raised F, so that any rise is put down to rounding.
        """
        g_at_origin = self._g_value(origin)
        rounding = SUM_ROUNDING * (sum(map(abs, origin.summands)) + abs(g_at_origin))
        decrease = origin.value - long.value + g_at_origin - self._g_value(long)
        if is_descent:
            decrease = max(decrease, 0.0)
        # The long step is kept as soon as the gap or the promised decrease is seen to be at most this.
        threshold = (decrease + rounding) / REQUIRED_FRACTION
        gap = self.gap()
        if (gap is not None and gap <= threshold) or self._promises_at_most(origin, threshold):
            return long

        # Curvatures that f is known to have make L larger, and so the promise smaller, at little cost.
        if decrease > 0:
            move = long.x - origin.x
            above_tangent = long.value - origin.value - inner(origin.gradient, move) - rounding
            self._observe_curvature(2 * above_tangent, move)
        if self.lipschitz_estimate == 0:
            self._observe_curvature(origin.hessian.norm(origin.gradient) ** 2, origin.gradient)
        if self.lipschitz_estimate == 0:
            self._observe_curvature(origin.hessian.norm(origin.x) ** 2, origin.x)
        if self.lipschitz_estimate == 0:
            # Here f is flat, so any small positive value will do, or any at all if the gradient is zero too.
            self.lipschitz_estimate = EPSILON * float(np.linalg.norm(origin.gradient)) or 1.0

        safe = self._safe_step(origin, g_at_origin, threshold, rounding)
        return long if safe is None else safe

    def _g_value(self, point: Point) -> float:
        """Return g at the point. The last value is kept, since one step's end is the next one's origin."""
        if point is not self._last_point:
            self._last_g_value = self.g.value(point.x)
            self._last_point = point
        return self._last_g_value

    def _observe_curvature(self, curvature: float, move: Array) -> None:
        """Raise L to the Rayleigh quotient of a move d, given the curvature d' H d along it."""
        if 0 < curvature < np.inf:
            self.lipschitz_estimate = max(self.lipschitz_estimate, curvature / inner(move, move))

    def _promises_at_most(self, origin: Point, threshold: float) -> bool:
        """Return whether the cheap bound on the promised decrease exists and is at most the threshold."""
        if self.lipschitz_estimate == 0 or self.g.best_decrease is None:
            return False
        metric = np.full(len(origin.x), self.lipschitz_estimate)
        return self.g.best_decrease(origin.x, origin.gradient, metric) <= threshold

    def _safe_step(self, origin: Point, g_at_origin: float, threshold: float, rounding: float) -> Point | None:
        """Return the safe step's end, found by backtracking, or None once it promises no more than the threshold."""
        x = origin.x
        gradient = origin.gradient
        for _ in range(_MAX_DOUBLINGS):
            if self._promises_at_most(origin, threshold):
                return None
            lipschitz = self.lipschitz_estimate
            z = self.g.prox(x - gradient / lipschitz, np.full(len(x), 1 / lipschitz))
            move = z - x
            modelled_change = inner(gradient, move) + lipschitz * inner(move, move) / 2
            promised_decrease = g_at_origin - self.g.value(z) - modelled_change
            if not promised_decrease > threshold:
                return None

            # The curvature along the move is cheaper than evaluating f, and mostly shows whether L is far too small.
            trial = origin.smooth.at(z)
            self._observe_curvature(origin.curvature_towards(trial), move)
            doubled = 2 * lipschitz
            if self.lipschitz_estimate < doubled and trial.value - origin.value <= modelled_change + rounding:
                return trial
            self.lipschitz_estimate = max(self.lipschitz_estimate, doubled)
        return None
