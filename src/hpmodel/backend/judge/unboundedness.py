"""The test of a proof of unboundedness: a feasible point x, and rays from it along which the objective falls forever.

The objective is <c, x> + sum(w psi(Dx + d)). Its slope at infinity along a ray r is <c, r> + sum(w psi_inf(Dr)), where
psi_inf is the recession function. By convexity no term rises faster than its own part of that slope. So the model is
unbounded if the slope is negative. It is also unbounded if the slope is zero and some term falls below its linear part
without limit, as -log does. Recession functions are exact limits; the objective at a distant point is never used.

One ray may not be enough: with t <= sqrt(x), t can rise only after x has. The first ray then frees a constraint without
raising the objective, and the next one may ignore that constraint. The search for rays is in `solvers.proofs`.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hpmodel.backend.functions.terms import Term
from hpmodel.backend.judge.freed_constraints import remaining_constraints
from hpmodel.backend.judge.membership import (
    ROUNDING,
    has_open_domain,
    hides_entries,
    is_in_domain,
    nearest_inside,
    without_rounding,
)
from hpmodel.backend.judge.system import TermSystem
from hpmodel.backend.linear.arrays import Array, inner

# A feasible point may miss a domain by this fraction of a row's absolute sum, since a point on a curved boundary
# cannot be found more exactly.
_FEASIBILITY_MARGIN = 1e-11


class Unbounded(Exception):
    """Raised once unboundedness is proved. `direction` is the solver's hint, which tells the variables that run off."""

    def __init__(self, direction: Array) -> None:
        self.direction = direction


def is_feasible(system: TermSystem, x: Array) -> bool:
    """Whether x lies in all domains, and strictly inside those on whose boundary a function is infinite."""
    for term, absolute_sum, u in zip(system.terms, system.absolute_arguments(x), system.arguments(x)):
        function = term.function
        if not is_in_domain(function, u, _FEASIBILITY_MARGIN * absolute_sum):
            return False
        if has_open_domain(function) and not function.contains(without_rounding(u, absolute_sum)):
            return False
    return bool(np.isfinite(x).all())


def recession_term(term: Term) -> Term:
    """The term r -> w psi_inf(Dr)."""
    recession = term.function.recession(term.operator.shape[0])
    if recession.width == term.function.width:
        return Term(recession, term.weights, term.operator)
    # Each entry has become a row of its own.
    return Term(recession, term.function.to_entries(term.weights), term.operator)


@dataclass(frozen=True)
class RayTests:
    """The tests of a ray, for the objective <linear, x> + the terms of the system."""

    system: TermSystem
    linear: Array

    def slope(self, ray: Array) -> float:
        """The objective's slope at infinity. It is infinite if the ray leaves a domain, and zero if it is rounding."""
        slope = inner(self.linear, ray)
        absolute_slope = inner(np.abs(self.linear), np.abs(ray))
        for term, (rate, absolute_sum) in zip(map(recession_term, self.system.terms), self._rates(ray)):
            recession = term.function
            if not is_in_domain(recession, rate, ROUNDING * absolute_sum) or hides_entries(recession, rate):
                return np.inf
            if not recession.is_indicator:
                row_slopes = recession.value(nearest_inside(recession, rate))
                slope += inner(term.weights, row_slopes)
                absolute_slope += inner(term.weights, np.abs(row_slopes))
        if not np.isfinite(slope):
            return np.inf
        return slope if abs(slope) > ROUNDING * absolute_slope else 0.0

    def proves_unboundedness(self, x: Array, ray: Array) -> bool:
        """Whether the objective falls below every bound along the ray from x, which must be feasible."""
        slope = self.slope(ray)
        if slope != 0:
            return slope < 0
        for term, u, (rate, _) in zip(self.system.terms, self.system.arguments(x), self._rates(ray)):
            if (term.function.falls_forever(u, rate) & (term.weights > 0)).any():
                return True
        return False

    def relaxed_by(self, x: Array, ray: Array) -> RayTests | None:
        """The tests for the next ray, without the constraints whose slack grows beyond any bound along this one.

        Returns None if the ray raises the objective or frees no constraint.
        """
        if not self.slope(ray) <= 0:
            return None
        terms = []
        frees_some = False
        for term, u, (rate, absolute_sum) in zip(self.system.terms, self.system.arguments(x), self._rates(ray)):
            remaining = remaining_constraints(term, u, rate, absolute_sum)
            if remaining is None:
                terms.append(term)
            else:
                terms += remaining
                frees_some = True
        return RayTests(TermSystem(terms), self.linear) if frees_some else None

    def _rates(self, ray: Array) -> list[tuple[Array, Array]]:
        """For each term, the rate Dr at which its argument changes, cleared of rounding, and the sum |D||r|."""
        return [
            (without_rounding(term.operator.apply(ray), absolute_sum), absolute_sum)
            for term, absolute_sum in zip(self.system.terms, self.system.absolute_images(ray))
        ]
