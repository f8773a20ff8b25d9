"""What a solve may spend: the user's seconds, and each solver's allowance of work without progress.

Solvers take turns. One that uses up its allowance without gaining a digit of accuracy is stopped, so that the next can
take over. Work is counted in *operations*, each about one pass over one number in memory. Unlike seconds, that count is
repeatable, so the same model is always handed over at the same place.
"""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import NamedTuple

import numpy as np

# One core does roughly this many operations in a second.
OPERATIONS_PER_SECOND = 1e9

# A dense matrix product or factorisation does this many multiplications in the time of one operation.
BLAS_SPEEDUP = 25

# The interpreter adds about this many operations to each round of an inner loop.
_INTERPRETER_OVERHEAD = 2e4

# Every solver may use this many operations, since below that a handover cannot save a noticeable time.
UNNOTICED_WORK = 2e8

# The error must fall by this factor, which is one digit, to renew the allowance.
_PROGRESS_FACTOR = 0.1

# A Newton method that gains no digit in this many steps would only use up `max_iters`.
_MAX_IDLE_STEPS = 50

# Another method is likelier to succeed than a second run of the same one, so it may cost this many times as much.
_REPEAT_MARGIN = 3

# Preparing a model may take this many seconds whatever the limit, so that a small one always gets its first point.
_GRACE_SECONDS = 1.0

_watched_budget: ContextVar[Budget | None] = ContextVar("watched", default=None)


class _Clock(threading.local):
    """A clock for each thread, which stands still while that thread waits for the compiler."""

    stopped_seconds = 0.0

    def now(self) -> float:
        return time.perf_counter() - self.stopped_seconds

    @contextmanager
    def stopped(self) -> Iterator[None]:
        """Leave the time in this block out of every budget of the thread."""
        began = time.perf_counter()
        try:
            yield
        finally:
            self.stopped_seconds += time.perf_counter() - began


CLOCK = _Clock()


class OutOfTime(Exception):
    """The user's time limit has passed, which ends the whole solve."""


class GaveUp(Exception):
    """One solver cannot finish, and the next may try. The message says why, in words that follow the solver's name."""


class Stalled(GaveUp):
    """A solver has used up its allowance of work without progress."""


# These end a solver's turn from outside, while its iterate is still of use.
STOPS = (GaveUp, OutOfTime, KeyboardInterrupt)


class Turn(NamedTuple):
    """The terms of one solver's turn. Most are functions, since they take estimates that a short turn never needs.

    Attributes
    ----------
    allowance, expected
        The solver's work without progress may reach the larger of these. The second is its estimated cost.
    rival
        The estimated cost of the solver that would take over.
    most_work
        A limit on the work of the whole turn.
    """

    allowance: Callable[[], float] = lambda: np.inf
    expected: Callable[[], float] = lambda: 0.0
    rival: Callable[[], float] = lambda: np.inf
    most_work: float = np.inf


class InnerIteration(NamedTuple):
    """One iteration of the method that solves a step's subproblem. The residuals are in that method's own scaling."""

    method: str
    number: int
    primal_residual: float
    dual_residual: float
    gap: float | None = None


class Budget:
    """The limits of one solve. Solvers report their work to it, and it raises `OutOfTime` or `Stalled` to stop them.

    Attributes
    ----------
    seconds
        The time limit, which may be infinite.
    total
        The operations of all solvers so far.
    spent, steps
        The operations and the steps that the current solver has used since its last progress.
    error
        The error at that last progress.
    cap
        A further limit on `spent`, which is finite only inside `capped`.
    listener
        A function that is called with each inner iteration. A verbose solve sets it, so that long steps show progress.
    """

    spent: float
    total = 0.0
    cap = np.inf
    _start_of_one_try = np.inf
    listener: Callable[[InnerIteration], None] | None = None
    _postponed: BaseException | None = None

    def __init__(self, seconds: float | None = None) -> None:
        self.began = CLOCK.now()
        self.seconds = np.inf if seconds is None else seconds
        self.begin_turn(Turn())

    # The time limit.

    @property
    def elapsed(self) -> float:
        """The seconds since the budget was made, without those spent on compiling."""
        return CLOCK.now() - self.began

    @property
    def remaining(self) -> float:
        """The seconds that are left."""
        return self.seconds - self.elapsed

    def check_time(self) -> None:
        """Raise `OutOfTime` if the time limit has passed."""
        if self.elapsed > self.seconds and not self.is_stopping:
            raise OutOfTime

    def postpone(self, stop: BaseException) -> None:
        """Hold a stop back, and raise no other, while the best point travels up to the monitor."""
        self._postponed = stop

    @property
    def is_stopping(self) -> bool:
        """Whether a stop is being held back."""
        return self._postponed is not None

    def raise_if_interrupted(self) -> None:
        """Raise a Ctrl-C that was held back. Unlike other stops, it must reach the user even if the point passed."""
        if isinstance(self._postponed, KeyboardInterrupt):
            self.raise_postponed()

    def raise_postponed(self) -> None:
        """Raise the stop that was held back, if there is one."""
        stop, self._postponed = self._postponed, None
        if stop is not None:
            raise stop

    @contextmanager
    def watched(self) -> Iterator[None]:
        """Make `check_time_while_preparing` enforce this budget's time limit, inside the block."""
        token = _watched_budget.set(self)
        try:
            yield
        finally:
            _watched_budget.reset(token)

    def without_work_limit(self) -> Budget:
        """Return a budget with the remaining time and no limit on work, for a job that no solver could take over."""
        return Budget(self.remaining)

    # The allowance of work.

    def begin_turn(self, turn: Turn) -> None:
        """Begin a solver's turn, with its whole allowance."""
        self.turn = turn
        self._postponed = None
        self._end_of_turn = self.total + turn.most_work
        self.error = np.inf
        self.renew()

    def renew(self) -> None:
        """Give the solver its whole allowance again."""
        self.spent = 0.0
        self.steps = 0

    def report_error(self, error: float) -> None:
        """Take note of the current error, and renew the allowance if it has gained a digit."""
        if error < _PROGRESS_FACTOR * self.error:
            self.error = error
            self.renew()

    def charge(self, work: float) -> None:
        """Count the work and check the time, but never raise `Stalled`.

        This suits a run that ends by itself, and is of no use unless it is allowed to.
        """
        self.check_time()
        self.spent += work + _INTERPRETER_OVERHEAD
        self.total += work + _INTERPRETER_OVERHEAD

    def spend(self, work: float, steps: int = 0) -> None:
        """Count the work and the steps, check the time, and raise `Stalled` if the allowance is used up."""
        self.charge(work)
        self.steps += steps
        if self.is_stopping:
            return
        if self.total > self._end_of_turn:
            raise Stalled(f"used up the {self.turn.most_work:.0e} operations that a finish may take")
        if self.spent > self.cap or self._exceeds_allowance(self.spent):
            raise Stalled(f"gained no digit in {self.spent:.0e} operations")
        if self._exceeds_allowance(self.total - self._start_of_one_try):
            raise Stalled(f"had no answer after {self.total - self._start_of_one_try:.0e} operations")
        # An infinite allowance means that no other solver is waiting to take over.
        if self.steps > _MAX_IDLE_STEPS and self.turn.allowance() < np.inf:
            raise Stalled(f"gained no digit in {_MAX_IDLE_STEPS} steps")

    def require_room(self, work: float) -> None:
        """Raise `Stalled` before a piece of work that cannot be interrupted, if it alone would exceed the allowance.

        That happens only if the solver's estimate of its cost was far off.
        """
        if self._exceeds_allowance(work):
            raise Stalled(f"would take {work:.0e} operations for one step")

    def require_worth_repeating(self, unnoticed_work: float = UNNOTICED_WORK) -> None:
        """Raise `Stalled` before a second run, if the next solver would cost little more than the first run did."""
        if self.spent > unnoticed_work and self.turn.rival() < _REPEAT_MARGIN * self.spent:
            raise Stalled("failed in its first run, and the next solver costs no more than another")

    def _exceeds_allowance(self, work: float) -> bool:
        # The limits come in the order of what they cost to work out.
        return work > UNNOTICED_WORK and work > self.turn.expected() and work > self.turn.allowance()

    @contextmanager
    def capped(self, work: float) -> Iterator[None]:
        """Run an attempt that is worth no more than this work. If it stalls, the block ends without an exception."""
        self.cap = self.spent + work
        try:
            with suppress(Stalled):
                yield
        finally:
            self.cap = np.inf

    @contextmanager
    def as_one_try(self) -> Iterator[None]:
        """Give all the work in the block a single allowance, which the progress of its parts does not renew."""
        self._start_of_one_try = self.total
        try:
            yield
        finally:
            self._start_of_one_try = np.inf

    # The progress of a verbose solve.

    @property
    def is_verbose(self) -> bool:
        """Whether the solve is verbose, so that a library that reports no iterations to us should print its own log."""
        return self.listener is not None

    def announce(self, iteration: InnerIteration) -> None:
        """Hand an inner iteration to the listener, if there is one."""
        if self.listener is not None:
            self.listener(iteration)


def check_time_while_preparing() -> None:
    """Raise `OutOfTime` if a budget is being watched and its time limit has passed.

    The long loops that lower and assemble a model call this. They are handed no budget, since they also run outside any
    solve.
    """
    budget = _watched_budget.get()
    if budget is not None and budget.elapsed > _GRACE_SECONDS:
        budget.check_time()
