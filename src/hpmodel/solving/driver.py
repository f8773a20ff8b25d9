"""Run the solvers in turn, and say how it ended."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import TypeAlias

import numpy as np

from hpmodel.backend.budget import Budget, GaveUp, OutOfTime
from hpmodel.backend.homotopy import metrics
from hpmodel.backend.homotopy.adaptive import Adaptive
from hpmodel.backend.homotopy.loop import Oracles, follow_path
from hpmodel.backend.homotopy.monitor import Monitor, Record
from hpmodel.backend.homotopy.safeguard import Safeguard
from hpmodel.backend.judge.certificates import Certificate
from hpmodel.backend.judge.escape import Diverged, NoMinimiser
from hpmodel.backend.judge.infeasibility import Infeasible
from hpmodel.backend.judge.unboundedness import Unbounded
from hpmodel.backend.linear.arrays import Array
from hpmodel.backend.solvers.selection.table import TABLE
from hpmodel.backend.solvers.solver import Solver, Task
from hpmodel.canon.choice import Choice
from hpmodel.canon.form import CanonicalForm
from hpmodel.solving import messages
from hpmodel.solving.certified import Run, certified_run, certified_solvers
from hpmodel.solving.options import Options
from hpmodel.solving.results import Attempt

OPTIMAL, OPTIMAL_INACCURATE, USER_LIMIT = "optimal", "optimal_inaccurate", "user_limit"
INFEASIBLE, UNBOUNDED = "infeasible", "unbounded"

_INACCURATE = 1e-3  # a point with a larger error is not called optimal in any sense
_PATIENCE = 3  # times the next solver's cost, so that a poor estimate does not cut off a solver that would finish
_DEAREST_FALLBACK = 1e11  # operations, some minutes: an inexact answer now serves better than that wait
_SECANT_MEMORY = {"quasi-newton": 10, "diagonal": 0}  # pairs

Listener: TypeAlias = Callable[[Record, Array | None], bool | None]


@dataclass(frozen=True)
class Outcome:
    status: str
    message: str
    certificate: Certificate | None = None
    trace: tuple[Record, ...] = ()
    solver: str | None = None
    attempts: tuple[Attempt, ...] = ()
    was_interrupted: bool = False
    value: float | None = None  # in the user's own sign, once the variables hold the answer
    multipliers: Array | None = None  # those that prove infeasibility, by the entries' numbers


def run(
    choice: Choice,
    options: Options,
    budget: Budget,
    listener: Listener | None = None,
    own_objective: Callable[[Array], float] | None = None,
) -> Outcome:
    form = choice.form
    if form.contradiction:
        return Outcome(INFEASIBLE, form.contradiction)
    if form.polyhedron.clashes:
        return _infeasible(form, form.clash_multipliers())
    with np.errstate(all="ignore"):
        monitor = Monitor(
            options.tol, options.most_steps, budget, listener, options.patience, own_objective=own_objective
        )
        relay = _Relay(choice, options, monitor)
        outcome = relay.outcome()
    budget.allow(lambda: np.inf)  # the last allowance holds the relay, in a cycle that would keep its arrays
    return replace(outcome, trace=tuple(relay.monitor.trace), solver=relay.solver, attempts=tuple(relay.attempts))


def _infeasible(form: CanonicalForm, multipliers: Array) -> Outcome:
    return Outcome(INFEASIBLE, messages.clash(form.sources_of(multipliers)), multipliers=multipliers)


class _Relay:
    """Each solver that gives up hands its best point to the next."""

    def __init__(self, choice: Choice, options: Options, monitor: Monitor) -> None:
        self.choice, self.options, self.monitor = choice, options, monitor
        self.solver: str | None = None  # the one that is running, and in the end the one whose answer stands
        self.attempts: list[Attempt] = []

    def outcome(self) -> Outcome:
        form, monitor = self.choice.form, self.monitor
        try:
            with monitor.budget.watched():
                self._take_turns()
        except Infeasible as proof:
            return _infeasible(form, form.proof_multipliers(proof))
        except Unbounded as proof:
            return Outcome(UNBOUNDED, messages.unbounded(form, proof.direction))
        except NoMinimiser as proof:
            return Outcome(OPTIMAL_INACCURATE, messages.no_minimiser(form, proof.direction), monitor.conclude())
        except OutOfTime:
            return self._stopped(messages.time_limit(monitor.budget.seconds))
        except KeyboardInterrupt:
            return Outcome(USER_LIMIT, "The solve was interrupted.", monitor.conclude(), was_interrupted=True)
        if monitor.hit_limit and not monitor.has_converged:
            limit = f"The limit of {monitor.max_steps:,} steps was reached"
            return self._stopped("The callback stopped the solve" if monitor.stopped else limit)
        best = monitor.conclude()
        if monitor.has_converged:
            return Outcome(OPTIMAL, messages.PASSED, best)
        error = (
            None if best is None else monitor.optimality_test.with_hidden_errors(best, best.error, best.gap is not None)
        )
        status = OPTIMAL_INACCURATE if error is not None and error < _INACCURATE else USER_LIMIT
        return Outcome(status, messages.no_progress(error), best)

    def _stopped(self, cause: str) -> Outcome:
        best = self.monitor.conclude()
        return Outcome(USER_LIMIT, messages.stopped(cause, None if best is None else best.error), best)

    def _take_turns(self) -> None:
        form, options, monitor, budget = self.choice.form, self.options, self.monitor, self.monitor.budget
        solvers = certified_solvers(self.choice, options) if options.is_certified else self.choice.solvers()
        warm = form.stored() if options.warm_start else None
        task = Task(form, TABLE, budget, options.tol, warm, may_refine=options.max_iters != 0)

        @cache
        def solver_at(turn: int) -> Solver | None:
            """Turns are asked for in order, and only when needed."""
            affordable = (each for each in solvers if not turn or each.cost(form).ranking() < _DEAREST_FALLBACK)
            return next(affordable, None)

        def allowance() -> float:
            following = solver_at(len(self.attempts) + 1) if options.is_second_order else None
            return np.inf if following is None else _PATIENCE * following.cost(form).work

        holder = None
        while solver := solver_at(len(self.attempts)):
            self.solver, began, best = solver.name, budget.elapsed, monitor.best
            budget.allow(cache(allowance), cache(partial(_work, solver, form)))
            cause = self._turn(solver, task if best is None else replace(task, warm=best.x))
            if monitor.has_converged or monitor.hit_limit:
                return
            holder = holder if monitor.best is best else solver.name
            self.attempts.append(Attempt(solver.name, cause, budget.elapsed - began))
        self.solver = holder

    def _turn(self, solver: Solver, task: Task) -> str:
        """Run one solver until it stops. Returns the cause, in case that is not the end."""
        options, monitor = self.options, self.monitor
        try:
            if options.is_certified:
                follow_path(*certified_run(self.choice, solver, task), monitor)
            else:
                follow_path(*self._adaptive_run(solver.start(task)), monitor)
        except GaveUp as cause:
            if isinstance(cause, Diverged):
                monitor.best = None
            return str(cause)
        error = None if monitor.latest is None else monitor.optimality_test.error(monitor.latest)
        return f"stopped improving {messages.accuracy(error)}"

    def _adaptive_run(self, oracles: Oracles) -> Run:
        options, monitor = self.options, self.monitor
        safeguard = oracles.proximal and Safeguard(
            oracles.proximal, lambda: monitor.latest.gap if monitor.latest else None
        )
        if options.is_second_order:
            return oracles, Adaptive(oracles.solver, options.tol, oracles.penalty, safeguard), metrics.Newton()
        admissible = oracles.penalty.admissible_metric if oracles.penalty else np.asarray
        metric = metrics.Secant(_SECANT_MEMORY[options.metric], admissible)
        return oracles, Adaptive(oracles.solver, options.tol, safeguard=safeguard), metric


def _work(solver: Solver, form: CanonicalForm) -> float:
    return solver.cost(form).work
