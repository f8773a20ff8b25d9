"""The route and the solvers for one canonical form. Plans print this choice and solves follow it, so they agree."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice

import numpy as np

from hpmodel.backend.budget import UNNOTICED_WORK
from hpmodel.backend.functions.slacks.elimination import eliminate_slacks
from hpmodel.backend.program import Program
from hpmodel.backend.solvers.integer.search import BranchAndBound
from hpmodel.backend.solvers.selection.table import TABLE
from hpmodel.backend.solvers.solver import Solver
from hpmodel.backend.solvers.without_slacks import WithoutSlacks
from hpmodel.canon.explain.routes import Analysis, Route
from hpmodel.canon.form import CanonicalForm
from hpmodel.errors import SolverError
from hpmodel.lazy import cached_property


class Choice:
    """A route or a solver that the user forced is checked at once. All else is worked out when it is first read.

    `is_newton` says whether the metric is Newton's, and `is_certified` whether the schedule is a theorem's.
    """

    def __init__(
        self,
        form: CanonicalForm,
        route: str | None = None,
        solver: str | None = None,
        is_newton: bool = True,
        is_certified: bool = False,
    ) -> None:
        self.form = form
        self.analysis = Analysis(form)
        self.forced_route = None if route in (None, "auto") else Route(route)
        self.forced_solver = solver
        self.is_newton = is_newton
        self.is_certified = is_certified
        if form.has_integers:
            self._require_branch_and_bound()
        with np.errstate(all="ignore"):
            if self.forced_route is not None:
                self._require_route(self.forced_route)
            if solver is not None:
                self._require_solver(self._named(solver))

    def __reduce__(self) -> tuple[type[Choice], tuple[object, ...]]:
        return Choice, (self.form, self.forced_route, self.forced_solver, self.is_newton, self.is_certified)

    @cached_property
    def route(self) -> Route:
        """The forced route, or else the first whose assumptions hold. The general route has none."""
        if self.forced_route is not None:
            return self.forced_route
        if self.form.has_integers:
            return Route.GENERAL
        routes = (route for route in Route if self.is_newton or route is not Route.PRIMAL_DUAL_PRIMAL)
        with np.errstate(all="ignore"):
            return next(route for route in routes if self.analysis.holds(route))

    def fitting(self) -> Iterator[Solver]:
        """The solvers that suit both the model and the options, in the order in which they are tried.

        If slacks can be eliminated, the best solver for the smaller program goes ahead of those for the whole.
        """
        if self.form.has_integers:
            yield BranchAndBound()
            return
        elimination = self.form.cached(eliminate_slacks)
        if elimination is not None:
            for solver in islice(self._suitable(elimination.reduced), 1):
                if self._gains_by(solver, elimination.reduced):
                    yield WithoutSlacks(solver, elimination)
        yield from self._suitable(self.form)

    def _gains_by(self, solver: Solver, reduced: Program) -> bool:
        """Without slacks a model is smaller, but a general solver may need Newton's steps for what replaces them."""
        if solver.leads(reduced) or reduced.smooth.is_quadratic:
            return True
        work = solver.cost(reduced).ranking()
        return work < UNNOTICED_WORK or work < next(self._suitable(self.form)).cost(self.form).ranking()

    def _suitable(self, program: Program) -> Iterator[Solver]:
        return (solver for solver in TABLE.ranked(program) if not self._conflict_with_options(solver))

    def solvers(self) -> Iterator[Solver]:
        """The solvers that a solve tries, in order. A forced one has no fallback."""
        if self.forced_solver is None or self.form.has_integers:
            return self.fitting()
        return iter([self._named(self.forced_solver)])

    def _named(self, name: str) -> Solver:
        """The solver of that name. It runs without the slacks only if it cannot take the model as it stands."""
        solver = TABLE.named(name)
        if solver.fits(self.form).holds:
            return solver
        elimination = self.form.cached(eliminate_slacks)
        if elimination is not None and solver.fits(elimination.reduced).holds:
            return WithoutSlacks(solver, elimination)
        return solver

    def first_solver(self) -> Solver:
        """The solver with which a solve begins."""
        if self.is_certified:
            for solver in self.solvers():
                if self.takes_certified_steps(solver):
                    return solver
        return next(self.solvers())

    def takes_certified_steps(self, solver: Solver) -> bool:
        """Whether the solver can follow the schedule of the route's theorem."""
        route_is_dual = self.route == Route.PRIMAL_DUAL_PRIMAL
        return solver.is_dual == route_is_dual and solver.follows_theorems(self.form)

    def _conflict_with_options(self, solver: Solver) -> str:
        """The reason why the options rule the solver out, or an empty string."""
        if (solver.is_dual or solver.is_adaptive_only) and not self.is_newton:
            return "it needs the Newton metric"
        if solver.is_dual and self.forced_route not in (None, Route.PRIMAL_DUAL_PRIMAL):
            return f'the route is "{self.forced_route}"'
        return ""

    def _require_branch_and_bound(self) -> None:
        if self.forced_solver not in (None, BranchAndBound.name):
            raise SolverError(f'The solver "{self.forced_solver}" takes no integer variables. Only "highs" does.')
        if self.is_certified or self.forced_route not in (None, Route.GENERAL):
            raise SolverError("No theorem applies to a model with integer variables, since it is not convex.")

    def _require_route(self, route: Route) -> None:
        failure = self.analysis.first_failure(route)
        if failure is not None:
            raise SolverError(f'The route "{route}" assumes that {failure.claim}, but {failure.evidence}.')
        if route is Route.PRIMAL_DUAL_PRIMAL and not self.is_newton:
            raise SolverError("Primal-dual-primal dualises a Newton step, so it needs the Newton metric.")

    def _require_solver(self, solver: Solver) -> None:
        fit = solver.fits(self.form)
        objection = self._conflict_with_options(solver) if fit.holds else fit.reason
        if objection:
            others = ", ".join(dict.fromkeys(other.name for other in self.fitting()))
            raise SolverError(f'The solver "{solver.name}" does not apply, since {objection}. These do: {others}.')
