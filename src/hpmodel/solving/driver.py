"""Run the solvers in turn, and say how the solve ended.

The solvers form a relay. Each runs the homotopy loop until the judge passes its point, or until it gives up and hands
the best point so far to the next. One monitor keeps that point for all of them.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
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
from hpmodel.backend.judge.certificate import Certificate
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

OPTIMAL = "optimal"
OPTIMAL_INACCURATE = "optimal_inaccurate"
USER_LIMIT = "user_limit"
INFEASIBLE = "infeasible"
UNBOUNDED = "unbounded"

# A point with a larger relative error than this is not called optimal in any sense.
_LARGEST_INACCURATE_ERROR = 1e-3
# A solver may spend this many times the next one's estimated cost without gaining a digit. The margin keeps a poor
# estimate from cutting off a solver that would finish.
_ALLOWANCE_FACTOR = 3
# These operations take some minutes. An inexact answer serves better than a fallback that would take longer.
_COSTLIEST_FALLBACK = 1e11
# A metric that learns from secants keeps this many pairs. With none, it is Barzilai and Borwein's.
_SECANT_MEMORY = {"quasi-newton": 10, "diagonal": 0}

# A listener gets each step's record and point, and returns True to stop the solve.
Listener: TypeAlias = Callable[[Record, Array | None], bool | None]


@dataclass(frozen=True)
class Outcome:
    """How a solve ended.

    Attributes
    ----------
    certificate
        The best point, with the evidence for it.
    solver
        The solver whose answer or proof this is.
    value
        The objective in the user's own sign. It is set once the variables hold the answer.
    multipliers
        The proof of infeasibility, indexed by the numbers of the terms' entries.
    """

    status: str
    message: str
    certificate: Certificate | None = None
    trace: tuple[Record, ...] = ()
    solver: str | None = None
    attempts: tuple[Attempt, ...] = ()
    was_interrupted: bool = False
    value: float | None = None
    multipliers: Array | None = None


def run(
    choice: Choice,
    options: Options,
    budget: Budget,
    listener: Listener | None = None,
    own_objective: Callable[[Array], float] | None = None,
) -> Outcome:
    """Solve a canonical form. No variable of the user's is changed.

    `own_objective` evaluates the user's own expression, where auxiliary variables stand for some of its atoms.
    """
    form = choice.form
    if form.contradiction:
        return Outcome(INFEASIBLE, form.contradiction)
    if form.polyhedron.conflicts:
        return _infeasible(form, form.conflict_multipliers())
    monitor = Monitor(options.tol, options.most_steps, budget, listener, options.patience, own_objective=own_objective)
    relay = _Relay(choice, options, monitor)
    with np.errstate(all="ignore"):
        outcome = relay.run()
    # The last allowance refers to the relay, in a cycle that would keep its arrays alive.
    budget.begin_turn(lambda: np.inf)
    return replace(outcome, trace=tuple(monitor.trace), solver=relay.solver_name, attempts=tuple(relay.attempts))


def _infeasible(form: CanonicalForm, multipliers: Array) -> Outcome:
    return Outcome(INFEASIBLE, messages.clash(form.sources_of(multipliers)), multipliers=multipliers)


class _Queue:
    """The solvers by their turns. Each is priced only when its turn, or the allowance of the one before, needs it."""

    def __init__(self, solvers: Iterator[Solver], form: CanonicalForm) -> None:
        self._waiting = solvers
        self._form = form
        self._called: list[Solver] = []

    def at(self, turn: int) -> Solver | None:
        """The solver of this turn, or None if there is none. Turns must be asked for in order."""
        if turn < len(self._called):
            return self._called[turn]
        for solver in self._waiting:
            if turn == 0 or solver.cost(self._form).ranking() < _COSTLIEST_FALLBACK:
                self._called.append(solver)
                return solver
        return None


class _Relay:
    def __init__(self, choice: Choice, options: Options, monitor: Monitor) -> None:
        self.choice = choice
        self.options = options
        self.monitor = monitor
        # This names the solver that is running, and in the end the one whose answer stands.
        self.solver_name: str | None = None
        self.attempts: list[Attempt] = []

    def run(self) -> Outcome:
        """A proof, a limit or an interrupt ends the relay from within a solver, by an exception."""
        form = self.choice.form
        monitor = self.monitor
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
        return self._outcome_without_proof()

    def _outcome_without_proof(self) -> Outcome:
        monitor = self.monitor
        if monitor.hit_limit and not monitor.has_converged:
            if monitor.stopped:
                return self._stopped("The callback stopped the solve")
            return self._stopped(f"The limit of {monitor.max_steps:,} steps was reached")
        best = monitor.conclude()
        if monitor.has_converged:
            return Outcome(OPTIMAL, messages.PASSED, best)
        if best is None:
            return Outcome(USER_LIMIT, messages.no_progress(None))
        error = monitor.optimality_test.with_hidden_errors(best, best.error, best.gap is not None)
        status = OPTIMAL_INACCURATE if error < _LARGEST_INACCURATE_ERROR else USER_LIMIT
        return Outcome(status, messages.no_progress(error), best)

    def _stopped(self, cause: str) -> Outcome:
        best = self.monitor.conclude()
        error = None if best is None else best.error
        return Outcome(USER_LIMIT, messages.stopped(cause, error), best)

    def _take_turns(self) -> None:
        form = self.choice.form
        options = self.options
        monitor = self.monitor
        budget = monitor.budget
        solvers = certified_solvers(self.choice, options) if options.is_certified else self.choice.solvers()
        queue = _Queue(solvers, form)
        warm_start = form.stored_point() if options.warm_start else None
        task = Task(form, TABLE, budget, options.tol, warm_start, may_refine=options.max_iters != 0)
        finder_of_best = None
        while solver := queue.at(len(self.attempts)):
            self.solver_name = solver.name
            began = budget.elapsed
            best_before = monitor.best
            budget.begin_turn(cache(partial(self._allowance, queue)), cache(partial(_estimated_work, solver, form)))
            cause = self._turn(solver, task if best_before is None else replace(task, warm=best_before.x))
            if monitor.has_converged or monitor.hit_limit:
                return
            if monitor.best is not best_before:
                finder_of_best = solver.name
            self.attempts.append(Attempt(solver.name, cause, budget.elapsed - began))
        self.solver_name = finder_of_best

    def _allowance(self, queue: _Queue) -> float:
        """The work that the running solver may do without gaining a digit."""
        # The estimates are those of Newton's steps, and say nothing about a schedule of many short ones.
        if not self.options.is_second_order:
            return np.inf
        following = queue.at(len(self.attempts) + 1)
        return np.inf if following is None else _ALLOWANCE_FACTOR * _estimated_work(following, self.choice.form)

    def _turn(self, solver: Solver, task: Task) -> str:
        """Run one solver until it stops. Returns the cause, in case that is not the end of the solve."""
        monitor = self.monitor
        try:
            if self.options.is_certified:
                follow_path(*certified_run(self.choice, solver, task), monitor)
            else:
                follow_path(*self._adaptive_run(solver.start(task)), monitor)
        except GaveUp as cause:
            if isinstance(cause, Diverged):
                # A point that has run off to infinity would be a poor start for the next solver.
                monitor.best = None
            return str(cause)
        error = None if monitor.latest is None else monitor.optimality_test.error(monitor.latest)
        return f"stopped improving {messages.accuracy(error)}"

    def _adaptive_run(self, oracles: Oracles) -> Run:
        """The oracles, with the default schedule and the metric that the options ask for."""
        options = self.options
        safeguard = None if oracles.proximal is None else Safeguard(oracles.proximal, self._latest_gap)
        if options.is_second_order:
            return oracles, Adaptive(oracles.solver, options.tol, oracles.penalty, safeguard), metrics.Newton()
        admissible_metric = oracles.penalty.admissible_metric if oracles.penalty else np.asarray
        metric = metrics.QuasiNewton(_SECANT_MEMORY[options.metric], admissible_metric)
        return oracles, Adaptive(oracles.solver, options.tol, safeguard=safeguard), metric

    def _latest_gap(self) -> float | None:
        latest = self.monitor.latest
        return None if latest is None else latest.gap


def _estimated_work(solver: Solver, form: CanonicalForm) -> float:
    return solver.cost(form).work
