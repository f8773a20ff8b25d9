"""The search for a proof that a model has no solution. Solvers offer hints, and the judge has the last word."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from hpmodel.backend.budget import Budget
from hpmodel.backend.functions.smooth import Point
from hpmodel.backend.judge.membership import has_open_domain
from hpmodel.backend.judge.system import System, Units
from hpmodel.backend.judge.unboundedness import Unbounded, is_feasible
from hpmodel.backend.linear.arrays import Array, inner
from hpmodel.backend.linear.hessian import Hessian
from hpmodel.backend.linear.newton_system import NewtonSystem
from hpmodel.backend.program import Program
from hpmodel.backend.solvers.general.lagrangian.inner import Lagrangian
from hpmodel.backend.solvers.proofs import signs
from hpmodel.backend.solvers.proofs.multipliers import prove_infeasible
from hpmodel.backend.solvers.proofs.purification import (
    NEGLIGIBLE_SHARES,
    domain_of,
    purer_points,
)
from hpmodel.backend.solvers.proofs.rays import proves_unboundedness, rays_of
from hpmodel.lazy import cached_property

_STRENGTHS = np.geomspace(1e1, 1e7, 12)  # the pull must fade before the residuals can cancel
_NEWTON_STEPS = 40  # for each strength
_EXACTNESS = 1e-6  # a proof needs the minimiser itself, where a solve needs only progress
_NEARLY_FEASIBLE = 1e-10  # the relative violation from which a point is purified
_TELLING_RADIUS = 1e3  # times the size of x: multipliers that exclude a smaller ball are not purified
_WIDER = 30  # the factor by which that ball must grow before the next attempt
_MARGINS = 1e-2, 1e-7  # of a row's unit, by which a point should stay clear of the edge of a logarithm's domain
_BACKING_OFF = 1.5  # the factor by which the count of such signs must grow between two searches for a ray


class Prover:
    """For one system of terms. Its methods raise `Infeasible` or `Unbounded` if they find a proof."""

    def __init__(self, system: System) -> None:
        self.system = system
        self._nearly_feasible: list[Array] = []  # points that are purified only once a ray needs one
        self._feasible: Array | None = None
        self._has_searched = False
        self._looks = self._next_look = 0

    @cached_property
    def _domains(self) -> System:
        return System([domain_of(term) for term in self.system.terms])

    def try_multipliers(self, multipliers: list[Array], units: Units, budget: Budget) -> None:
        """Those that an engine offers as a proof of infeasibility."""
        normals = signs.admitted_normals(self.system, multipliers)
        if signs.nearly_separate(self.system, units, normals):
            prove_infeasible(self.system, units, normals, budget.unrationed())

    def offer_point(self, x: Array) -> None:
        """One that is nearly feasible."""
        self._nearly_feasible.append(x)

    def settle_feasibility(self, start: Array, units: Units, budget: Budget) -> None:
        """Search once, by minimising the distances to the domains. What is left of those is a set of normals."""
        if not self._has_searched:
            x = self._nearest_point(self._domains, start, units, budget)
            self._has_searched = True
            if x is not None:
                self.offer_point(x)

    def _feasible_point(self, units: Units, budget: Budget) -> Array | None:
        if self._feasible is None:
            rough = self._rough_points(units, budget)
            pure = (each for x in rough for each in self._purified(x, units, budget.unrationed()))
            self._feasible = next((x for x in pure if is_feasible(self.system, x)), None)
        return self._feasible

    def _rough_points(self, units: Units, budget: Budget) -> Iterator[Array]:
        origin = np.zeros(self.system.size)
        while self._nearly_feasible or not self._has_searched:
            if self._nearly_feasible:
                yield self._nearly_feasible.pop()
            else:
                self.settle_feasibility(origin, units, budget)
        for margin in _MARGINS if any(has_open_domain(term.function) for term in self.system.terms) else ():
            inside = self._nearest_point(self._narrowed(margin, units), origin, units, budget)
            if inside is not None:
                yield inside

    def _purified(self, x: Array, units: Units, budget: Budget) -> Iterator[Array]:
        for share in sorted(NEGLIGIBLE_SHARES):
            kept = np.where(np.abs(x) > share**2 * units.primal * units.columns, x, 0.0)
            yield from purer_points(self._domains.terms, kept, budget)

    def _narrowed(self, margin: float, units: Units) -> System:
        """The domains, with the open ones moved inwards."""
        terms = []
        for term, domain, row in zip(self.system.terms, self._domains.terms, units.rows):
            function = term.function
            if has_open_domain(function):
                step = margin * units.primal * function.interior_point(len(term.shift())) / function.to_entries(row)
                domain = replace(domain, offset=term.shift() - step)
            terms.append(domain)
        return System(terms)

    def _nearest_point(self, domains: System, x: Array, units: Units, budget: Budget) -> Array | None:
        widths = zip(self.system.terms, domains.terms, units.rows)
        rows = [row if t.function.width == d.function.width else t.function.to_entries(row) for t, d, row in widths]
        own_units, flat = replace(units, rows=rows), Hessian(np.zeros(len(x)))
        zeros, newton = [np.zeros(len(term.shift())) for term in domains.terms], NewtonSystem()
        least_radius = _TELLING_RADIUS
        for strength in _STRENGTHS:
            lagrangian = Lagrangian(domains, own_units, flat, 1.0, zeros, x, strength, strength, newton)
            iterate, _ = lagrangian.minimise(np.zeros(len(x)), _NEWTON_STEPS, budget, enough=0.0, exactness=_EXACTNESS)
            x, normals = iterate.x, [envelope.multiplier for envelope in iterate.envelopes]
            size = float(np.linalg.norm(x / units.columns)) + units.primal
            if lagrangian.violation(iterate) <= _NEARLY_FEASIBLE * size:
                return x
            excesses = (argument - envelope.point for argument, envelope in zip(iterate.arguments, iterate.envelopes))
            radius = signs.excluded_radius(domains, units, normals, sum(map(inner, normals, excesses)))
            if radius > least_radius * size:
                prove_infeasible(self.system, units, normals, budget.unrationed())
                least_radius = _WIDER * radius / size
        return None

    def try_descent(self, point: Point, direction: Array, units: Units, budget: Budget) -> None:
        """A recent move of the iterates, which most often means nothing."""
        if signs.keeps_falling(self.system, units, point, direction):
            self._looks += 1
            # A model with a distant minimiser shows the same sign again and again.
            if self._looks > self._next_look:
                self._next_look = int(_BACKING_OFF * self._looks)
                self.try_ray(point, direction, units, budget)

    def try_ray(self, point: Point, direction: Array, units: Units, budget: Budget) -> None:
        """One that is offered as a proof of unboundedness. `point` brings the smooth terms."""
        rays, feasible_point = rays_of(self.system.terms, point.smooth), partial(self._feasible_point, units, budget)
        if proves_unboundedness(rays, direction, units.columns, feasible_point, budget.unrationed()):
            raise Unbounded(direction)


def try_escape(program: Program, budget: Budget, point: Point, direction: Array) -> None:
    """For a solver that keeps no system of its own, and whose point is feasible."""
    system = System(program.nonsmooth)
    prover = Prover(system)
    prover.offer_point(point.x)
    prover.try_ray(point, direction, system.units(point.x, point.gradient, np.zeros(len(direction))), budget)
