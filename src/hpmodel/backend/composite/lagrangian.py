"""The proximal augmented Lagrangian method, with semismooth Newton steps inside."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hpmodel.backend.arrays import Array, inner, largest
from hpmodel.backend.certificates import Subgradients
from hpmodel.backend.composite.newton_system import NewtonSystem
from hpmodel.backend.composite.system import System, Units
from hpmodel.backend.functions.function import Envelope
from hpmodel.backend.hessian import Hessian
from hpmodel.backend.model import Deadline
from hpmodel.lazy import cached_property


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
        return 0.1 * self.units.dual / (self.units.primal * self.looseness * self.units.columns**2)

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
        return float(np.sqrt(sum(np.sum((t.function.spread(row) * (u - e.point)) ** 2) for t, row, u, e in gaps)))

    def minimise(
        self, gradient: Array, most_steps: int, deadline: Deadline, enough: float, exactness: float = 0.2
    ) -> tuple[Iterate, int]:
        """Newton steps from the centre, until the slope is small beside the change in the multipliers."""
        units, iterate = self.units, self.at(self.centre, gradient, self.system.arguments(self.centre))
        forecasts = [envelope.multiplier for envelope in iterate.envelopes]
        for steps in range(most_steps):
            deadline.check()
            moved = iterate.x - self.centre
            slope = (
                iterate.gradient + self.pull * moved + self.system.adjoint([e.multiplier for e in iterate.envelopes])
            )
            size = np.linalg.norm(slope * units.columns) / units.dual
            progress = (self.violation(iterate) + np.linalg.norm(moved / units.columns) / self.looseness) / units.primal
            if not size > max(exactness * progress * min(self.strength, 1e2) ** 0.5, enough) * bool(steps):
                return iterate, steps
            terms = self.system.terms
            parts = [
                (term.operator, term.function.tempered(envelope, forecast))
                for term, envelope, forecast in zip(terms, iterate.envelopes, forecasts)
            ]
            newton = Hessian(self.hessian.diagonal + self.pull, (*self.hessian.parts, *parts))
            direction = -self.newton.solve(newton, slope, 0.08, deadline)
            following = self._search(iterate, direction, inner(slope, direction))
            if following is None or largest((following.x - iterate.x) / units.columns) <= 1e-15 * largest(
                iterate.x / units.columns
            ):
                return following or iterate, steps
            forecasts = [
                envelope.multiplier + curvature.apply(after - before)
                for envelope, (_, curvature), before, after in zip(
                    iterate.envelopes, parts, iterate.arguments, following.arguments
                )
            ]
            iterate = following
        return iterate, most_steps

    def _search(self, origin: Iterate, direction: Array, first_slope: float) -> Iterate | None:
        """Find where the slope along the direction vanishes. Slopes stay accurate where values would cancel."""
        if not first_slope < 0:
            return None
        bend = self.hessian.apply(direction)
        images = [term.operator.apply(direction) for term in self.system.terms]
        start = inner(origin.gradient + self.pull * (origin.x - self.centre), direction)
        growth = inner(bend + self.pull * direction, direction)
        low, high, best = (0.0, first_slope), (np.inf, np.inf), None
        length = 1.0
        for _ in range(60):
            arguments = [argument + length * image for argument, image in zip(origin.arguments, images)]
            trial = self.at(origin.x + length * direction, origin.gradient + length * bend, arguments)
            slope = (
                start + length * growth + sum(inner(e.multiplier, image) for e, image in zip(trial.envelopes, images))
            )
            if slope <= -0.05 * first_slope and (length == 1 or slope >= 0.3 * first_slope):
                return trial
            if slope < 0:
                low, best = (length, slope), trial
            else:
                high = (length, slope if np.isfinite(slope) else np.inf)
            width = high[0] - low[0]
            if best is not None and width < 0.02 * low[0]:
                break
            rate = growth + sum(inner(e.curvature.apply(image), image) for e, image in zip(trial.envelopes, images))
            length = length - slope / rate if rate > 0 else np.nan
            if not low[0] + 1e-3 * width * bool(low[0]) < length < high[0] - 0.2 * width:
                length = np.sqrt(low[0] * high[0]) if low[0] else 0.2 * high[0]
        return best
