"""Judge multipliers that are only nearly subgradients, as an interior method leaves them.

With y in the conjugate's domain and p in the function's, f(p) + f*(y) - <y, p> is at least zero, and adds to the gap.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hpmodel.backend.functions.epigraph import Epigraph
from hpmodel.backend.functions.function import Function
from hpmodel.backend.judge.certificates import Pairs
from hpmodel.backend.judge.system import System, Units
from hpmodel.backend.linear.arrays import Array, inner


def nearest_inside(function: Function, u: Array) -> Array:
    """A point of the domain near u. An epigraph is reached from below, as the user's constraint would see it."""
    if isinstance(function, Epigraph):
        rows, levels = function.split(u)
        rows = nearest_inside(function.inner, rows)
        return np.concatenate([rows, np.maximum(levels, function.inner.value(rows))])
    domain = function.domain()
    return u if domain is None or function.is_inside(u) else domain.prox(u, np.ones(len(u) // domain.width))[0]


@dataclass(frozen=True)
class Duals:
    """Multipliers in the conjugates' domains, with the conjugates' values."""

    system: System
    units: Units
    weight: float
    multipliers: list[Array]
    conjugates: list[float]

    def at(self, x: Array) -> Pairs:
        pairs, excess, units = [], 0.0, self.units
        parts = zip(self.system.terms, units.rows, self.system.arguments(x), self.multipliers, self.conjugates)
        for term, row, argument, y, conjugate in parts:
            function, weights = term.function, self.weight * term.weights
            if function.is_polyhedral:  # its test needs no subgradient, and the prox tells what is active
                step = units.primal / (units.dual * row**2)
                pairs.append((function.proximal_point(argument + step * y, step * weights), y))
                continue
            point = nearest_inside(function, argument)
            value = 0.0 if function.is_indicator else inner(weights, function.value(point))
            excess += abs(value + conjugate - inner(y, point))
            pairs.append((point, y))
        return Pairs(pairs, excess)


def paired(system: System, units: Units, weight: float, multipliers: list[Array]) -> Duals:
    admitted, conjugates = [], []
    for term, y in zip(system.terms, multipliers):
        function, weights = term.function, weight * term.weights
        spread = function.to_entries(weights)
        if function.is_polyhedral:
            unit, values = function.admissible_slopes(y / spread), np.zeros(len(weights))
        else:
            unit, values = function.dual_pair(np.divide(y, spread, out=np.zeros(len(y)), where=spread > 0))
        admitted.append(unit * spread)
        conjugates.append(inner(weights, np.where(weights > 0, values, 0.0)))
    return Duals(system, units, weight, admitted, conjugates)
