"""Run the solvers in turn, and say how the solve ended.

The solvers form a relay. Each runs the homotopy loop until the judge passes its point, or until it gives up and hands
the best point so far to the next. One monitor keeps that point for all of them. Once that point is a near miss, the
rest of the relay is bounded by the work so far.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache
from itertools import chain
from typing import NamedTuple, TypeAlias

import numpy as np

from hpmodel.backend.budget import Budget, GaveUp, OutOfTime, Stalled, Turn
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
# The last fallback has no rival. It may go without a digit for this multiple of its own cost or of the work before it.
_LAST_RESORT_FACTOR = 5
# A point with a smaller error than this is a near miss. It serves the user better than a long wait for more digits.
_NEAR_MISS_ERROR = 1e-6
# All solvers together may then spend this multiple of the work so far, or else these operations, which take a second.
_FINISH_FACTOR = 2
_CHEAP_FINISH = 1e9
# These operations take some minutes. An inexact answer serves better than a fallback that would take longer.
_COSTLIEST_FALLBACK = 1e11
# A metric that learns from secants keeps this many pairs. With none, it is Barzilai and Borwein's.
_SECANT_MEMORY = {"quasi-newton": 10, "diagonal": 0}

# A listener gets each step's record and point, and returns True to stop the solve.
Listener: TypeAlias = Callable[[Record, Array | None], bool | None]


class IntegerPoint(NamedTuple):
    """The answer to an integer model, with the objective that is minimised and its distance from the best bound."""

    x: Array
    value: float
    gap: float | None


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
    integer_point
        The best point of an integer model, which has no certificate.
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
    integer_point: IntegerPoint | None = None

    @property
    def has_point(self) -> bool:
        return self.certificate is not None or self.integer_point is not None

    @property
    def gap(self) -> float | None:
        """The gap that the solve itself found, if it found one."""
        evidence = self.integer_point or self.certificate
        return None if evidence is None else evidence.gap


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
    budget.begin_turn(Turn())
    return replace(outcome, trace=tuple(monitor.trace), solver=relay.solver_name, attempts=tuple(relay.attempts))


def _infeasible(form: CanonicalForm, multipliers: Array) -> Outcome:
    return Outcome(INFEASIBLE, messages.clash(form.sources_of(multipliers)), multipliers=multipliers)


class _Queue:
    """The solvers that have not had their turn. Each is priced only when its turn, or the one before, needs that."""

    def __init__(self, solvers: Iterator[Solver], form: CanonicalForm) -> None:
        self._waiting = solvers
        self._form = form
        self._called: list[Solver] = []

    def first(self) -> Solver | None:
        """Take out the first solver, whatever it costs."""
        return next(self._waiting, None)

    def peek(self, most_work: float) -> Solver | None:
        """The next solver that costs less than this, or None if there is none."""
        for solver in chain(list(self._called), self._call()):
            if solver.cost(self._form).ranking() < most_work:
                return solver
        return None

    def take(self, most_work: float) -> Solver | None:
        """Take out the solver that `peek` gives."""
        solver = self.peek(most_work)
        if solver is not None:
            self._called.remove(solver)
        return solver

    def _call(self) -> Iterator[Solver]:
        for solver in self._waiting:
            self._called.append(solver)
            yield solver


class _Relay:
    def __init__(self, choice: Choice, options: Options, monitor: Monitor) -> None:
        self.choice = choice
        self.options = options
        self.monitor = monitor
        # This names the solver that is running, and in the end the one whose answer stands.
        self.solver_name: str | None = None
        self.attempts: list[Attempt] = []
        # This limit on the budget's total becomes finite once there is a near miss.
        self.work_limit = np.inf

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
        solver = queue.first()
        while solver is not None:
            self.solver_name = solver.name
            began = budget.elapsed
            best_before = monitor.best
            budget.begin_turn(self._terms_of_turn(solver, queue))
            cause = self._turn(solver, task if best_before is None else replace(task, warm=best_before.x))
            budget.raise_if_interrupted()
            if monitor.has_converged or monitor.hit_limit:
                return
            if monitor.best is not best_before:
                finder_of_best = solver.name
            self.attempts.append(Attempt(solver.name, str(cause), budget.elapsed - began))
            # A specialised method that was only slow says nothing of how far the error can fall.
            if not (solver.is_specialised and isinstance(cause, Stalled)):
                self._bound_the_finish()
            solver = queue.take(min(self.work_limit - budget.total, _COSTLIEST_FALLBACK))
        self.solver_name = finder_of_best

    def _bound_the_finish(self) -> None:
        """From the first near miss on, limit all further work by the work so far."""
        best = self.monitor.best
        is_near_miss = best is not None and best.error < max(_NEAR_MISS_ERROR, self.options.tol)
        if is_near_miss and self.work_limit == np.inf:
            work = self.monitor.budget.total
            self.work_limit = work + max(_FINISH_FACTOR * work, _CHEAP_FINISH)

    def _terms_of_turn(self, solver: Solver, queue: _Queue) -> Turn:
        # The estimates are those of Newton's steps, and say nothing about a schedule of many short ones.
        if not self.options.is_second_order:
            return Turn()
        form = self.choice.form
        work_before = self.monitor.budget.total
        is_fallback = bool(self.attempts)

        @cache
        def expected() -> float:
            return solver.cost(form).work

        @cache
        def rival() -> float:
            following = queue.peek(_COSTLIEST_FALLBACK)
            return np.inf if following is None else following.cost(form).work

        def allowance() -> float:
            if is_fallback and rival() == np.inf:
                return _LAST_RESORT_FACTOR * max(expected(), work_before, _CHEAP_FINISH)
            return _ALLOWANCE_FACTOR * rival()

        return Turn(allowance, expected, rival, most_work=self.work_limit - work_before)

    def _turn(self, solver: Solver, task: Task) -> GaveUp:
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
            # Its traceback would keep the solver's arrays alive.
            return cause.with_traceback(None)
        error = None if monitor.latest is None else monitor.optimality_test.error(monitor.latest)
        return GaveUp(f"stopped improving {messages.accuracy(error)}")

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
