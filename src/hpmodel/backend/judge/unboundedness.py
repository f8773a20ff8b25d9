"""The proof that a model is unbounded: a feasible point, and rays from it along which the objective falls forever.

A ray is judged by the recession functions, which are exact limits, and never by the objective at some distant point.
One ray may not do: with t <= sqrt(x), t can rise only after x has. The first ray then frees a constraint without
raising the objective, and the next one may ignore that constraint.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hpmodel.backend.functions.terms import Term
from hpmodel.backend.judge.freeing import remains_after
from hpmodel.backend.judge.membership import (
    ROUNDING,
    has_open_domain,
    hides_entries,
    is_in_domain,
    without_rounding,
)
from hpmodel.backend.judge.pairing import nearest_inside
from hpmodel.backend.judge.system import System
from hpmodel.backend.linear.arrays import Array, inner

_FEASIBLE = 1e-11  # of a row's terms: a point on a curved edge is found no more exactly than this


class Unbounded(Exception):
    def __init__(self, direction: Array) -> None:
        self.direction = direction


def is_feasible(system: System, x: Array) -> bool:
    """Whether x lies in all domains, and strictly inside those at whose edge a function is infinite."""
    for term, sizes, u in zip(system.terms, system.absolute_arguments(x), system.arguments(x)):
        function = term.function
        if not is_in_domain(function, u, _FEASIBLE * sizes):
            return False
        if has_open_domain(function) and not function.contains(without_rounding(u, sizes)):
            return False
    return bool(np.isfinite(x).all())


@dataclass(frozen=True)
class Rays:
    """The directions from a feasible point, for the objective linear @ x + the terms of the system."""

    system: System
    linear: Array

    def recession(self, term: Term) -> Term:
        function = term.function.recession(term.operator.shape[0])
        weights = term.weights if function.width == term.function.width else term.function.to_entries(term.weights)
        return Term(function, weights, term.operator)

    def _rates(self, ray: Array) -> list[tuple[Array, Array]]:
        """Each term's change in its argument, and the sizes of the sums that give it."""
        sizes = [magnitude.apply(np.abs(ray)) for magnitude in self.system.magnitudes]
        images = [term.operator.apply(ray) for term in self.system.terms]
        return [(without_rounding(image, size), size) for image, size in zip(images, sizes)]

    def slope(self, ray: Array) -> float:
        """Of the objective at infinity. It is infinite if the ray leaves a domain, and zero if it is only rounding."""
        total, scale = inner(self.linear, ray), inner(np.abs(self.linear), np.abs(ray))
        for term, (rate, sizes) in zip(map(self.recession, self.system.terms), self._rates(ray)):
            function = term.function
            if not is_in_domain(function, rate, ROUNDING * sizes) or hides_entries(function, rate):
                return np.inf
            if not function.is_indicator:
                values = function.value(nearest_inside(function, rate))
                total += inner(term.weights, values)
                scale += inner(term.weights, np.abs(values))
        if not np.isfinite(total):
            return np.inf
        return total if abs(total) > ROUNDING * scale else 0.0

    def falls_forever(self, x: Array, ray: Array) -> bool:
        """Each term rises no faster than its recession function, so at a slope of zero one logarithm decides."""
        if (slope := self.slope(ray)) != 0:
            return slope < 0
        return any(
            (term.function.falls_forever(u, rate) & (term.weights > 0)).any()
            for term, u, (rate, _) in zip(self.system.terms, self.system.arguments(x), self._rates(ray))
        )

    def after(self, x: Array, ray: Array) -> Rays | None:
        """Without the constraints whose slack grows beyond any bound along the ray; None if it frees none."""
        if not self.slope(ray) <= 0:
            return None
        terms: list[Term] = []
        frees_some = False
        for term, u, (rate, sizes) in zip(self.system.terms, self.system.arguments(x), self._rates(ray)):
            remains = remains_after(term, u, rate, sizes)
            frees_some |= remains is not None
            terms += [term] if remains is None else remains
        return Rays(System(terms), self.linear) if frees_some else None
