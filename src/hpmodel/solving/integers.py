"""Solve a linear model that has integer variables.

1. HiGHS searches by branch and bound. It gives a point, and a lower bound on the optimum.
2. The integers are rounded and fixed. The rest is solved again and judged, like any continuous model.
3. The answer is optimal if its value is within the tolerance of HiGHS's bound.

Only that bound, and a finding that no integer point exists, rest on HiGHS's word.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hpmodel.backend.budget import Budget
from hpmodel.backend.homotopy.monitor import Record
from hpmodel.backend.linear.arrays import Array
from hpmodel.backend.solvers.integer.program import IntegerProgram, typical_size
from hpmodel.backend.solvers.integer.search import BranchAndBound, Ending, Incumbent, Search
from hpmodel.canon.choice import Choice
from hpmodel.canon.form import CanonicalForm
from hpmodel.canon.simplify import assemble
from hpmodel.canon.terms import TermList
from hpmodel.solving import driver, messages
from hpmodel.solving.driver import (
    INFEASIBLE,
    OPTIMAL,
    OPTIMAL_INACCURATE,
    UNBOUNDED,
    USER_LIMIT,
    IntegerPoint,
    Listener,
    Outcome,
)
from hpmodel.solving.options import Options

# HiGHS takes a number this close to a whole one as whole. The first tolerance is its default. The second serves where a
# huge coefficient turned that slack into a real violation. It is less reliable, so it is not used from the start.
_FEASIBILITY_TOLERANCES = (1e-6, 1e-10)

# HiGHS's bound is that of a model loosened by its tolerance, so a smaller relative gap than this means nothing.
_SMALLEST_GAP = 1e-6

_NO_INTEGER_POINT = (
    "The model is infeasible. Branch and bound by HiGHS finds that no integer point meets the constraints."
)
_BAD_SCALING = (
    "HiGHS's answer does not hold once its integers are rounded exactly. A huge coefficient of an integer variable, "
    "such as a big M, does this. Make it as small as the model allows."
)


def run(
    terms: TermList,
    form: CanonicalForm,
    options: Options,
    budget: Budget,
    listener: Listener | None,
    own_objective: Callable[[Array], float],
) -> Outcome:
    """Solve a canonical form that has integers. No variable of the user's is changed."""
    solve = _IntegerSolve(terms, form, options, budget, listener, own_objective)
    with np.errstate(all="ignore"):
        outcome = solve.run()
    return replace(outcome, trace=tuple(solve.trace), solver=BranchAndBound.name, certificate=None, multipliers=None)


class _IntegerSolve:
    def __init__(
        self,
        terms: TermList,
        form: CanonicalForm,
        options: Options,
        budget: Budget,
        listener: Listener | None,
        own_objective: Callable[[Array], float],
    ) -> None:
        self._terms = terms
        self._form = form
        self._options = options
        self._budget = budget
        self._listener = listener
        self._own_objective = own_objective
        self._gap_tolerance = options.tol if options.mip_rel_gap is None else options.mip_rel_gap
        self._program = IntegerProgram.of(terms.linear, terms.constant, terms.as_polyhedral_terms(), form.integers)
        self.trace: list[Record] = []

    def run(self) -> Outcome:
        if self._form.polyhedron.conflicts:
            return self._solve_continuous(self._form)
        stored = self._form.stored_point() if self._options.warm_start else None
        start = None if stored is None else np.round(stored[self._form.integers])

        outcome = self._outcome(_FEASIBILITY_TOLERANCES[0], start)
        if outcome.message != _BAD_SCALING:
            return outcome
        second = self._outcome(_FEASIBILITY_TOLERANCES[1], start=None)
        # A point that has passed the judge outweighs anything but a better answer.
        is_worse = outcome.integer_point is not None and second.status != OPTIMAL
        return replace(outcome, was_interrupted=second.was_interrupted) if is_worse else second

    def _outcome(self, feasibility_tolerance: float, start: Array | None) -> Outcome:
        settings = {
            "mip_rel_gap": self._gap_tolerance,
            "mip_abs_gap": 0.0,
            "mip_feasibility_tolerance": feasibility_tolerance,
        }
        search = Search(self._program, settings, start)
        ending = search.run(self._budget, self._report)
        if ending is Ending.FINISHED and search.best is not None:
            return self._judged(search.best, search.bound)
        if ending in (Ending.INFEASIBLE, Ending.INFEASIBLE_OR_UNBOUNDED, Ending.UNBOUNDED):
            return self._without_optimum(ending, settings)
        return self._stopped(ending, search.best, search.bound)

    def _report(self, incumbent: Incumbent) -> bool | None:
        x = incumbent.x[: self._form.size]
        gap = max(incumbent.objective - incumbent.bound, 0.0) if np.isfinite(incumbent.bound) else None
        record = Record(
            stage=3,
            tau=1.0,
            objective=incumbent.objective,
            decrement=0.0,
            gap=gap,
            support=int(np.count_nonzero(x)),
            seconds=self._budget.elapsed,
            error=None if gap is None else gap / self._objective_scale(incumbent),
            bound=None,
        )
        self.trace.append(record)
        return self._listener(record, x) if self._listener else None

    def _objective_scale(self, incumbent: Incumbent) -> float:
        """The size to which a gap is compared. An objective near zero gives way to the size of one cost."""
        program = self._program
        return max(abs(incumbent.objective), program.unit * min(typical_size(program.costs), 1.0))

    def _allowed_gap(self, incumbent: Incumbent) -> float:
        """The gap that was asked for, plus what HiGHS's tolerances can add to it."""
        program = self._program
        scale = self._objective_scale(incumbent)
        absolute_sum = program.unit * float(np.abs(program.costs) @ np.abs(incumbent.x))
        return self._gap_tolerance * scale + _SMALLEST_GAP * max(scale, absolute_sum)

    def _point(self, x: Array, bound: float) -> IntegerPoint:
        x = x[: self._form.size]
        value = self._own_objective(x)
        return IntegerPoint(x, value, max(value - bound, 0.0) if np.isfinite(bound) else None)

    def _solve_continuous(self, form: CanonicalForm) -> Outcome:
        """Solve a form without regard to its integers. HiGHS goes first, since its answer is a vertex."""
        options = Options(tol=self._options.tol, warm_start=False)
        form = replace(form, integers=np.zeros(0, int))
        outcome = driver.run(Choice(form, solver=BranchAndBound.name), options, self._budget)
        is_settled = outcome.status in (OPTIMAL, INFEASIBLE, UNBOUNDED) or outcome.was_interrupted
        return outcome if is_settled else driver.run(Choice(form), options, self._budget)

    def _solve_with_integers_of(self, incumbent: Incumbent) -> Outcome:
        integers = self._form.integers
        fixed = self._terms.with_unknowns_fixed(integers, incumbent.x[integers])
        return self._solve_continuous(assemble(fixed, self._form.variables))

    def _judged(self, incumbent: Incumbent, bound: float) -> Outcome:
        rest = self._solve_with_integers_of(incumbent)
        if rest.status == UNBOUNDED:
            return rest
        if rest.was_interrupted or (rest.status != OPTIMAL and self._budget.remaining <= 0):
            return self._stopped(Ending.INTERRUPTED if rest.was_interrupted else Ending.OUT_OF_TIME, incumbent, bound)
        if rest.certificate is None or rest.status == USER_LIMIT:
            return Outcome(USER_LIMIT, _BAD_SCALING)

        x = rest.certificate.x.copy()
        x[self._form.integers] = incumbent.x[self._form.integers]
        point = self._point(x, bound)
        if point.gap is None or point.gap > self._allowed_gap(incumbent):
            return Outcome(USER_LIMIT, _BAD_SCALING, integer_point=point)
        message = messages.PASSED if rest.status == OPTIMAL else rest.message
        return Outcome(OPTIMAL if rest.status == OPTIMAL else OPTIMAL_INACCURATE, message, integer_point=point)

    def _without_optimum(self, ending: Ending, settings: dict[str, float]) -> Outcome:
        """Settle whether the model is infeasible or unbounded, by a proof of our own wherever there can be one."""
        relaxation = self._solve_continuous(self._form)
        if relaxation.status == INFEASIBLE:
            return relaxation
        if relaxation.was_interrupted:
            return self._stopped(Ending.INTERRUPTED, None, -np.inf)
        if ending is Ending.INFEASIBLE:
            return Outcome(INFEASIBLE, _NO_INTEGER_POINT)

        # With rational data, a ray of the relaxation and one integer point make the model unbounded (Meyer, 1974).
        feasibility = Search(replace(self._program, costs=np.zeros(len(self._program.costs))), settings)
        ending = feasibility.run(self._budget, lambda incumbent: None)
        if ending is Ending.INFEASIBLE:
            return Outcome(INFEASIBLE, _NO_INTEGER_POINT)
        if ending is not Ending.FINISHED or feasibility.best is None:
            return self._stopped(ending, None, -np.inf)
        is_feasible = self._solve_with_integers_of(feasibility.best).status in (OPTIMAL, UNBOUNDED)
        return relaxation if is_feasible and relaxation.status == UNBOUNDED else Outcome(USER_LIMIT, _BAD_SCALING)

    def _stopped(self, ending: Ending, incumbent: Incumbent | None, bound: float) -> Outcome:
        causes = {
            Ending.OUT_OF_TIME: messages.time_limit(self._budget.seconds),
            Ending.INTERRUPTED: "The solve was interrupted",
            Ending.STOPPED: "The callback stopped the solve",
        }
        cause = causes.get(ending, "HiGHS gave up, perhaps for a coefficient above 1e15,")
        outcome = Outcome(USER_LIMIT, messages.stopped(cause, None), was_interrupted=ending is Ending.INTERRUPTED)
        if incumbent is None:
            return outcome
        point = self._point(incumbent.x, bound)
        error = np.inf if point.gap is None else point.gap / self._objective_scale(incumbent)
        return replace(outcome, message=messages.stopped(cause, error), integer_point=point)
