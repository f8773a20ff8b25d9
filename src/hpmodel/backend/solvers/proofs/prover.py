"""What solvers call when they suspect that a model has no solution."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from hpmodel.backend.budget import Budget
from hpmodel.backend.functions.smooth import Point
from hpmodel.backend.judge.membership import has_open_domain
from hpmodel.backend.judge.system import ModelScales, TermSystem
from hpmodel.backend.judge.unboundedness import Unbounded, is_feasible
from hpmodel.backend.linear.arrays import Array, inner
from hpmodel.backend.linear.hessian import Hessian
from hpmodel.backend.linear.newton_system import NewtonSystem
from hpmodel.backend.program import Program
from hpmodel.backend.solvers.general.lagrangian.inner import Lagrangian
from hpmodel.backend.solvers.proofs import prechecks
from hpmodel.backend.solvers.proofs.infeasibility_search import prove_infeasible
from hpmodel.backend.solvers.proofs.primal_purification import purified_points
from hpmodel.backend.solvers.proofs.purification import DROP_THRESHOLDS, domain_term
from hpmodel.backend.solvers.proofs.ray_search import finds_proof_of_unboundedness, ray_tests
from hpmodel.lazy import cached_property

# The search for a feasible point takes each of these as both its penalty and its proximal step. They grow because the
# normals can cancel only once the proximal term has faded.
_PENALTIES = np.geomspace(1e1, 1e7, 12)

# It takes at most this many Newton steps for each penalty.
_MAX_NEWTON_STEPS = 40

# Its inner stopping criterion is this tight because a proof needs the minimiser, where a solve needs only progress.
_INNER_TOLERANCE = 1e-6

# A point with a relative violation below this is near enough to be purified.
_NEARLY_FEASIBLE = 1e-10

# Normals are purified only if they show that a ball of this many times the size of x holds no feasible point.
_FIRST_RADIUS = 1e3

# After a failed attempt, that ball must grow by this factor before the next.
_RADIUS_GROWTH = 30

# A point should stay clear of the boundary of an open domain. These fractions of a row's scale are tried in turn.
_INTERIOR_MARGINS = 1e-2, 1e-7

# The number of suspicious moves must grow by this factor between two searches for a ray, because a model with a distant
# minimiser makes such moves again and again.
_BACK_OFF = 1.5


class Prover:
    """Seeks proofs for one system of terms. Its methods raise `Infeasible` or `Unbounded` if they find one."""

    def __init__(self, system: TermSystem) -> None:
        self.system = system
        # These points are purified only when a ray needs a feasible start.
        self._nearly_feasible_points: list[Array] = []
        self._feasible_point: Array | None = None
        self._has_searched = False
        self._suspicious_moves = 0
        self._moves_to_ignore = 0

    @cached_property
    def _domains(self) -> TermSystem:
        return TermSystem([domain_term(term) for term in self.system.terms])

    def try_multipliers(self, multipliers: list[Array], scales: ModelScales, budget: Budget) -> None:
        """Try to prove infeasibility from multipliers that an engine offers as a Farkas certificate."""
        normals = prechecks.nearest_normals(self.system, multipliers)
        if prechecks.nearly_prove_infeasibility(self.system, scales, normals):
            prove_infeasible(self.system, scales, normals, budget.without_work_limit())

    def try_ray(self, point: Point, direction: Array, scales: ModelScales, budget: Budget) -> None:
        """Try to prove unboundedness from a direction that is offered as a ray. `point` supplies the smooth part f."""
        rays = ray_tests(self.system.terms, point.smooth)
        find_start = partial(self._find_feasible_point, scales, budget)
        if finds_proof_of_unboundedness(rays, direction, scales.columns, find_start, budget.without_work_limit()):
            raise Unbounded(direction)

    def try_recent_move(self, point: Point, direction: Array, scales: ModelScales, budget: Budget) -> None:
        """Like `try_ray`, for a recent move of the iterates. Most are no rays, so a cheap test comes first."""
        if not prechecks.keeps_falling(self.system, scales, point, direction):
            return
        self._suspicious_moves += 1
        if self._suspicious_moves > self._moves_to_ignore:
            self._moves_to_ignore = int(_BACK_OFF * self._suspicious_moves)
            self.try_ray(point, direction, scales, budget)

    def offer_point(self, x: Array) -> None:
        """Keep a nearly feasible point, from which a ray may later start."""
        self._nearly_feasible_points.append(x)

    def search_for_feasible_point(self, start: Array, scales: ModelScales, budget: Budget) -> None:
        """Search for a feasible point or a proof that there is none. Later calls do nothing once a search has ended."""
        if self._has_searched:
            return
        x = self._minimise_violation(self._domains, start, scales, budget)
        self._has_searched = True
        if x is not None:
            self.offer_point(x)

    def _find_feasible_point(self, scales: ModelScales, budget: Budget) -> Array | None:
        """A point that the judge accepts as feasible, or None if none is found."""
        if self._feasible_point is not None:
            return self._feasible_point
        for rough_point in self._rough_points(scales, budget):
            for x in self._purified(rough_point, scales, budget.without_work_limit()):
                if is_feasible(self.system, x):
                    self._feasible_point = x
                    return x
        return None

    def _rough_points(self, scales: ModelScales, budget: Budget) -> Iterator[Array]:
        """The offered points, latest first; then the result of a search; then points well inside the open domains."""
        origin = np.zeros(self.system.size)
        while self._nearly_feasible_points or not self._has_searched:
            if self._nearly_feasible_points:
                yield self._nearly_feasible_points.pop()
            else:
                self.search_for_feasible_point(origin, scales, budget)
        if not any(has_open_domain(term.function) for term in self.system.terms):
            return
        for margin in _INTERIOR_MARGINS:
            x = self._minimise_violation(self._narrowed_domains(margin, scales), origin, scales, budget)
            if x is not None:
                yield x

    def _purified(self, x: Array, scales: ModelScales, budget: Budget) -> Iterator[Array]:
        """Candidates from x as it is, and then with more and more of its tiny entries set to zero."""
        for threshold in sorted(DROP_THRESHOLDS):
            hint = np.where(np.abs(x) > threshold**2 * scales.primal * scales.columns, x, 0.0)
            yield from purified_points(self._domains.terms, hint, budget)

    def _narrowed_domains(self, margin: float, scales: ModelScales) -> TermSystem:
        """The domains, with the boundary of each open one moved inwards by this fraction of its row's scale."""
        domains = []
        for term, domain, row_scales in zip(self.system.terms, self._domains.terms, scales.rows):
            function = term.function
            if has_open_domain(function):
                inwards = function.interior_point(len(term.shift()))
                clearance = margin * scales.primal * inwards / function.to_entries(row_scales)
                domain = replace(domain, offset=term.shift() - clearance)
            domains.append(domain)
        return TermSystem(domains)

    def _scales_for(self, domains: TermSystem, scales: ModelScales) -> ModelScales:
        """The scales, with one for each entry in those terms whose domain has a row for each entry."""
        rows = []
        for term, domain, row_scales in zip(self.system.terms, domains.terms, scales.rows):
            has_same_rows = term.function.width == domain.function.width
            rows.append(row_scales if has_same_rows else term.function.to_entries(row_scales))
        return replace(scales, rows=rows)

    def _minimise_violation(self, domains: TermSystem, x: Array, scales: ModelScales, budget: Budget) -> Array | None:
        """Minimise the squared distances to the domains by proximal steps from x, and return a nearly feasible point.

        If the least distance is positive, the residuals at the minimiser are normals that cancel and separate. So this
        raises `Infeasible` if it can purify them, and otherwise returns None.
        """
        domain_scales = self._scales_for(domains, scales)
        no_curvature = Hessian(np.zeros(len(x)))
        no_multipliers = [np.zeros(len(term.shift())) for term in domains.terms]
        newton = NewtonSystem()
        required_radius = _FIRST_RADIUS
        for penalty in _PENALTIES:
            lagrangian = Lagrangian(
                domains, domain_scales, no_curvature, 1.0, no_multipliers, x, penalty, penalty, newton
            )
            iterate, _ = lagrangian.minimise(
                np.zeros(len(x)), _MAX_NEWTON_STEPS, budget, enough=0.0, exactness=_INNER_TOLERANCE
            )
            x = iterate.x
            x_size = float(np.linalg.norm(x / scales.columns)) + scales.primal
            if lagrangian.violation(iterate) <= _NEARLY_FEASIBLE * x_size:
                return x

            normals = [envelope.multiplier for envelope in iterate.envelopes]
            violations = (u - envelope.point for u, envelope in zip(iterate.arguments, iterate.envelopes))
            radius = prechecks.excluded_radius(domains, scales, normals, sum(map(inner, normals, violations)))
            if radius > required_radius * x_size:
                prove_infeasible(self.system, scales, normals, budget.without_work_limit())
                required_radius = _RADIUS_GROWTH * radius / x_size
        return None


def try_ray_from_feasible_point(program: Program, budget: Budget, point: Point, direction: Array) -> None:
    """Try to prove unboundedness from a feasible point and a direction, for a solver that has no `Prover`."""
    system = TermSystem(program.nonsmooth)
    scales = system.estimate_scales(point.x, point.gradient, np.zeros(len(direction)))
    prover = Prover(system)
    prover.offer_point(point.x)
    prover.try_ray(point, direction, scales, budget)
