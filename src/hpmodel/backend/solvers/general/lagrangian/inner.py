"""The proximal augmented Lagrangian method, with semismooth Newton steps inside."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hpmodel.backend.budget import Budget
from hpmodel.backend.functions.function import Envelope
from hpmodel.backend.judge.certificates import Subgradients
from hpmodel.backend.judge.system import System, Units
from hpmodel.backend.linear.arrays import Array, inner, largest
from hpmodel.backend.linear.hessian import Hessian
from hpmodel.backend.linear.newton_system import NewtonSystem
from hpmodel.lazy import cached_property

_PULL = 0.1  # at looseness one, in the units' terms: enough to make every Newton system definite
_EXACTNESS = 0.2  # of the round's progress, which the slope may keep (Rockafellar's criterion)
_TRUSTED_STRENGTH = 1e2  # a stronger penalty does not loosen that criterion further
_FORCING = 0.08  # for conjugate gradients; the active set changes too often for more to pay
_STANDSTILL = 1e-15  # a relative move that rounding would undo
_TRIALS = 60  # of the line search, which are enough to bisect across all scales
_OVERSHOOT, _UNDERSHOOT = 0.05, 0.3  # shares of the first slope that an accepted point may have, uphill and down
_NARROW = 0.02  # a bracket this tight holds a kink
_LOW_MARGIN, _HIGH_MARGIN = 1e-3, 0.2  # of the bracket: a Newton trial nearer to an end would barely shrink it


@dataclass(frozen=True, eq=False)
class Iterate:
    x: Array
    gradient: Array  # of the quadratic, at x
    arguments: list[Array]
    envelopes: list[Envelope]

    @property
    def pairs(self) -> Subgradients:
        return [(envelope.point, envelope.multiplier) for envelope in self.envelopes]


@dataclass(frozen=True, eq=False)
class Lagrangian:
    """A quadratic, plus each term's envelope at its multiplier, plus a pull towards `centre`."""

    system: System
    units: Units
    hessian: Hessian
    weight: float
    multipliers: list[Array]
    centre: Array
    strength: float  # sigma, in the units' terms
    looseness: float  # the inverse of the pull, likewise
    newton: NewtonSystem

    @cached_property
    def penalties(self) -> list[Array]:
        return [self.strength * self.units.dual / self.units.primal * row**2 for row in self.units.rows]

    @cached_property
    def pull(self) -> Array:
        return _PULL * self.units.dual / (self.units.primal * self.looseness * self.units.columns**2)

    def at(self, x: Array, gradient: Array, arguments: list[Array]) -> Iterate:
        envelopes = [
            term.function.envelope(argument, multiplier, penalty, self.weight * term.weights)
            for term, argument, multiplier, penalty in zip(
                self.system.terms, arguments, self.multipliers, self.penalties
            )
        ]
        return Iterate(x, gradient, arguments, envelopes)

    def violation(self, iterate: Iterate) -> float:
        """How far the arguments are from the terms' own points, in scaled units."""
        gaps = zip(self.system.terms, self.units.rows, iterate.arguments, iterate.envelopes)
        return float(np.sqrt(sum(np.sum((t.function.to_entries(row) * (u - e.point)) ** 2) for t, row, u, e in gaps)))

    def minimise(
        self, gradient: Array, most_steps: int, budget: Budget, enough: float, exactness: float = _EXACTNESS
    ) -> tuple[Iterate, int]:
        """Newton steps from the centre, until the slope is small beside the change in the multipliers."""
        units, iterate = self.units, self.at(self.centre, gradient, self.system.arguments(self.centre))
        forecasts = [envelope.multiplier for envelope in iterate.envelopes]
        for steps in range(most_steps):
            moved = iterate.x - self.centre
            slope = (
                iterate.gradient + self.pull * moved + self.system.adjoint([e.multiplier for e in iterate.envelopes])
            )
            size = np.linalg.norm(slope * units.columns) / units.dual
            progress = (self.violation(iterate) + np.linalg.norm(moved / units.columns) / self.looseness) / units.primal
            goal = max(exactness * progress * min(self.strength, _TRUSTED_STRENGTH) ** 0.5, enough) if steps else 0.0
            if not size > goal:
                return iterate, steps
            terms = self.system.terms
            parts = [
                (term.operator, term.function.damped_curvature(envelope, forecast))
                for term, envelope, forecast in zip(terms, iterate.envelopes, forecasts)
            ]
            newton = Hessian(self.hessian.diagonal + self.pull, (*self.hessian.parts, *parts))
            direction = -self.newton.solve(newton, slope, _FORCING, budget)
            following = self._search(iterate, direction, inner(slope, direction), budget)
            if following is None:
                return iterate, steps
            if largest((following.x - iterate.x) / units.columns) <= _STANDSTILL * largest(iterate.x / units.columns):
                return following, steps
            forecasts = [
                envelope.multiplier + curvature.apply(after - before)
                for envelope, (_, curvature), before, after in zip(
                    iterate.envelopes, parts, iterate.arguments, following.arguments
                )
            ]
            iterate = following
        return iterate, most_steps

    def _search(self, origin: Iterate, direction: Array, first_slope: float, budget: Budget) -> Iterate | None:
        """Find where the slope along the direction vanishes. Slopes stay accurate where values would cancel."""
        if not first_slope < 0:
            return None
        bend = self.hessian.apply(direction)
        images = [term.operator.apply(direction) for term in self.system.terms]
        start = inner(origin.gradient + self.pull * (origin.x - self.centre), direction)
        growth = inner(bend + self.pull * direction, direction)
        low, high, best = (0.0, first_slope), (np.inf, np.inf), None
        length, work = 1.0, sum(term.function.search_work * len(term.weights) for term in self.system.terms)
        for _ in range(_TRIALS):
            budget.spend(work)
            arguments = [argument + length * image for argument, image in zip(origin.arguments, images)]
            trial = self.at(origin.x + length * direction, origin.gradient + length * bend, arguments)
            slope = (
                start + length * growth + sum(inner(e.multiplier, image) for e, image in zip(trial.envelopes, images))
            )
            if slope <= -_OVERSHOOT * first_slope and (length == 1 or slope >= _UNDERSHOOT * first_slope):
                return trial
            if slope < 0:
                low, best = (length, slope), trial
            else:
                high = (length, slope if np.isfinite(slope) else np.inf)
            width = high[0] - low[0]
            if best is not None and width < _NARROW * low[0]:
                break
            rate = growth + sum(inner(e.curvature.apply(image), image) for e, image in zip(trial.envelopes, images))
            length = length - slope / rate if rate > 0 else np.nan
            shortest = low[0] + _LOW_MARGIN * width if low[0] else 0.0
            if not shortest < length < high[0] - _HIGH_MARGIN * width:
                length = np.sqrt(low[0] * high[0]) if low[0] else _HIGH_MARGIN * high[0]
        return best
