"""The route and the solvers for one canonical form. Plans print this choice, and solves follow it."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hpmodel.backend.solvers.selection.table import TABLE
from hpmodel.backend.solvers.solver import Solver
from hpmodel.canon.explain.routes import Analysis, Route
from hpmodel.canon.form import CanonicalForm
from hpmodel.errors import SolverError
from hpmodel.lazy import cached_property


class Choice:
    """Everything that was not forced is worked out when it is first read."""

    def __init__(
        self,
        form: CanonicalForm,
        route: str | None = None,
        solver: str | None = None,
        is_newton: bool = True,
        is_certified: bool = False,
    ) -> None:
        """`is_newton` tells whether the metric is Newton's; no other step can be dualised."""
        self.form, self.analysis, self.is_newton = form, Analysis(form), is_newton
        self.forced_route = None if route in (None, "auto") else Route(route)
        self.forced_solver, self.is_certified = solver, is_certified
        with np.errstate(all="ignore"):
            self._check_forced()

    def _check_forced(self) -> None:
        route = self.forced_route
        if route is not None and not self.analysis.holds(route):
            failed = next(check for check in self.analysis.checks(route) if not check.holds)
            raise SolverError(f'The route "{route}" assumes that {failed.claim}, but {failed.evidence}.')
        if route is Route.PRIMAL_DUAL_PRIMAL and not self.is_newton:
            raise SolverError("Primal-dual-primal dualises a Newton step, so it needs the Newton metric.")
        if self.forced_solver is not None and (objection := self.objection(TABLE.named(self.forced_solver))):
            fitting = ", ".join(solver.name for solver in self.fitting())
            raise SolverError(
                f'The solver "{self.forced_solver}" does not apply, since {objection}. These do: {fitting}.'
            )

    def __reduce__(self) -> tuple[type[Choice], tuple[object, ...]]:
        return Choice, (self.form, self.forced_route, self.forced_solver, self.is_newton, self.is_certified)

    @cached_property
    def route(self) -> Route:
        routes = (route for route in Route if self.is_newton or route is not Route.PRIMAL_DUAL_PRIMAL)
        with np.errstate(all="ignore"):
            return self.forced_route or next(route for route in routes if self.analysis.holds(route))

    def _ruled_out(self, solver: Solver) -> str:
        if (solver.is_dual or solver.is_adaptive_only) and not self.is_newton:
            return "it needs the Newton metric"
        if solver.is_dual and self.forced_route not in (None, Route.PRIMAL_DUAL_PRIMAL):
            return f'the route is "{self.forced_route}"'
        return ""

    def objection(self, solver: Solver) -> str:
        """Why the solver does not apply, or nothing."""
        fit = solver.fits(self.form)
        return self._ruled_out(solver) if fit.holds else fit.reason

    def takes_certified_steps(self, solver: Solver) -> bool:
        return solver.is_dual == (self.route == Route.PRIMAL_DUAL_PRIMAL) and not solver.is_adaptive_only

    def fitting(self) -> Iterator[Solver]:
        return (solver for solver in TABLE.ranked(self.form) if not self._ruled_out(solver))

    def solvers(self) -> Iterator[Solver]:
        """Those that a solve tries, in order."""
        return self.fitting() if self.forced_solver is None else iter([TABLE.named(self.forced_solver)])
