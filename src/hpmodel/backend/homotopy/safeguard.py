"""Keep a long step only if it gains a fixed share of what a proximal gradient step must; see docs/method.md."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hpmodel.backend.functions.penalties import Penalty
from hpmodel.backend.functions.smooth import Point
from hpmodel.backend.linear.arrays import EPSILON, Array, inner

SHARE = 0.1  # theta: small enough that Newton's steps pass without the safe step being evaluated
NOISE = 32 * EPSILON  # in a sum of many terms
_DOUBLINGS = 200  # of the level, after which a step of any sensible size has become rounding


class Proximal(NamedTuple):
    """The nonsmooth part of what the loop minimises."""

    value: Callable[[Array], float]
    prox: Callable[[Array, Array], Array]
    best_decrease: Callable[[Array, Array, Array], float] | None = None  # bounds the safe step's promise in one pass

    @staticmethod
    def of(penalty: Penalty) -> Proximal:
        return Proximal(penalty.value, penalty.prox, penalty.best_decrease)

    @staticmethod
    def of_conjugate(
        value: Callable[[Array], float], prox: Callable[[Array, Array], Array], admissible: Callable[[Array], Array]
    ) -> Proximal:
        """psi*, from the proximal operator of psi, by Moreau's identity."""
        return Proximal(value, lambda v, step: admissible(v - step * prox(v / step, 1 / step)))


class Safeguard:
    """`level` rises by backtracking, and never passes twice the largest curvature of f below the start's value."""

    def __init__(self, g: Proximal, gap: Callable[[], float | None]) -> None:
        self.g, self.gap, self.level = g, gap, 0.0
        self._last: tuple[Point | None, float] = None, 0.0

    def _penalty(self, point: Point) -> float:
        if self._last[0] is not point:
            self._last = point, self.g.value(point.x)
        return self._last[1]

    def kept(self, origin: Point, long: Point, is_descent: bool) -> Point:
        """The long step's end or the safe step's. A rise after a step that `is_descent` is rounding."""
        penalty = self._penalty(origin)
        noise = NOISE * (sum(map(abs, origin.summands)) + abs(penalty))
        fall = origin.value - long.value + penalty - self._penalty(long)
        enough = ((max(fall, 0.0) if is_descent else fall) + noise) / SHARE
        gap = self.gap()
        if (gap is not None and gap <= enough) or self._promises_at_most(origin, enough):
            return long
        if fall > 0:
            move = long.x - origin.x
            self._see(2 * (long.value - origin.value - inner(origin.gradient, move) - noise), move)
        if self.level == 0:
            self._see(origin.hessian.norm(origin.gradient) ** 2, origin.gradient)
        if self.level == 0:
            self._see(origin.hessian.norm(origin.x) ** 2, origin.x)
        return self._backtracked(origin, penalty, enough, noise) or long

    def _see(self, bend: float, move: Array) -> None:
        if 0 < bend < np.inf:
            self.level = max(self.level, bend / inner(move, move))

    def _promises_at_most(self, origin: Point, enough: float) -> bool:
        if self.level == 0 or self.g.best_decrease is None:
            return False
        return self.g.best_decrease(origin.x, origin.gradient, np.full(len(origin.x), self.level)) <= enough

    def _backtracked(self, origin: Point, penalty: float, enough: float, noise: float) -> Point | None:
        """The safe step, or None as soon as it promises no more than enough."""
        x, gradient = origin.x, origin.gradient
        self.level = self.level or EPSILON * float(np.linalg.norm(gradient)) or 1.0  # f is flat here
        for _ in range(_DOUBLINGS):
            if self._promises_at_most(origin, enough):
                return None
            z = self.g.prox(x - gradient / self.level, np.full(len(x), 1 / self.level))
            move, trial = z - x, origin.smooth.at(z)
            modelled = inner(gradient, move) + self.level * inner(move, move) / 2
            if not penalty - self.g.value(z) - modelled > enough:
                return None
            doubled = 2 * self.level
            self._see(origin.curvature_towards(trial), move)  # cheaper than evaluating f, and mostly decisive
            if self.level < doubled and trial.value - origin.value <= modelled + noise:
                return trial
            self.level = max(self.level, doubled)
        return None
