"""What a solve may spend: the user's seconds, and each solver's allowance of work without progress.

Work is counted in operations, each about one pass over one number in memory. Unlike seconds, that is repeatable.
"""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import NamedTuple

import numpy as np

OPERATIONS_PER_SECOND = 1e9  # roughly, on one core
BLAS_SPEEDUP = 25  # multiplications that a dense matrix product or factorisation does for the price of one operation
_CALL = 2e4  # what the interpreter adds to each round of an inner loop
_LEAST_ALLOWANCE = 2e8  # below this, handing over cannot save a noticeable time
_PROGRESS = 0.1  # the factor by which the error must fall to renew the allowance
_IDLE_STEPS = 50  # Newton's method that gains no digit in this many steps would only use up `max_iters`

# Preparing a model may take this many seconds whatever the limit, so that a small one always gets its first point.
_GRACE = 1.0

_watched: ContextVar[Budget | None] = ContextVar("watched", default=None)


class _Clock(threading.local):
    """Seconds, without those in which this thread waited for the compiler."""

    stood_still = 0.0

    def now(self) -> float:
        return time.perf_counter() - self.stood_still

    @contextmanager
    def stopped(self) -> Iterator[None]:
        began = time.perf_counter()
        try:
            yield
        finally:
            self.stood_still += time.perf_counter() - began


CLOCK = _Clock()


class OutOfTime(Exception):
    """The time limit has passed."""


class GaveUp(Exception):
    """One solver cannot finish. The message says why, in words that follow its name."""


class Stalled(GaveUp):
    """A solver has used its allowance."""


class InnerIteration(NamedTuple):
    """One iteration of the method that solves a step's subproblem. The residuals are in that method's own units."""

    method: str
    number: int
    primal_residual: float
    dual_residual: float
    gap: float | None = None


class Budget:
    spent: float
    cap = np.inf
    # A verbose solve sets this, so that a long step shows its progress.
    listener: Callable[[InnerIteration], None] | None = None

    def __init__(self, seconds: float | None = None) -> None:
        self.began = CLOCK.now()
        self.seconds = np.inf if seconds is None else seconds
        self.allow(lambda: np.inf)

    @property
    def elapsed(self) -> float:
        return CLOCK.now() - self.began

    @property
    def remaining(self) -> float:
        return self.seconds - self.elapsed

    def allow(self, allowance: Callable[[], float], expected: Callable[[], float] = float) -> None:
        """Begin a solver's turn. The allowance is worked out only if the turn grows long, and longer than expected."""
        self.allowance, self.expected, self.error = allowance, expected, np.inf
        self.renew()

    def unrationed(self) -> Budget:
        """The time that is left, for work of a fixed length that no other solver could take over."""
        return Budget(self.remaining)

    @contextmanager
    def capped(self, work: float) -> Iterator[None]:
        """For an attempt that is worth no more than this, and ends quietly once it has used it."""
        self.cap = self.spent + work
        try:
            with suppress(Stalled):
                yield
        finally:
            self.cap = np.inf

    def renew(self) -> None:
        self.spent, self.steps = 0.0, 0

    def report(self, error: float) -> None:
        if error < _PROGRESS * self.error:
            self.error = error
            self.renew()

    @property
    def is_verbose(self) -> bool:
        """Whether a library that reports no iteration to us should print its own log."""
        return self.listener is not None

    def announce(self, iteration: InnerIteration) -> None:
        if self.listener is not None:
            self.listener(iteration)

    def check_time(self) -> None:
        if self.elapsed > self.seconds:
            raise OutOfTime

    @contextmanager
    def watched(self) -> Iterator[None]:
        """In here, `check_time_while_preparing` holds this budget's limit."""
        token = _watched.set(self)
        try:
            yield
        finally:
            _watched.reset(token)

    def charge(self, work: float) -> None:
        """For a run that ends by itself, and is of no use unless it is allowed to."""
        self.check_time()
        self.spent += work + _CALL

    def _is_too_much(self, work: float) -> bool:
        return work > _LEAST_ALLOWANCE and work > self.expected() and work > self.allowance()

    def require_room(self, work: float) -> None:
        """Before a piece of work that cannot be stopped, in case the estimate was far off."""
        if self._is_too_much(work):
            raise Stalled(f"would take {work:.0e} operations for one step")

    def spend(self, work: float, steps: int = 0) -> None:
        self.charge(work)
        self.steps += steps
        if self.spent > self.cap or self._is_too_much(self.spent):
            raise Stalled(f"gained no digit in {self.spent:.0e} operations")
        if self.steps > _IDLE_STEPS and self.allowance() < np.inf:
            raise Stalled(f"gained no digit in {_IDLE_STEPS} steps")


def check_time_while_preparing() -> None:
    """For the long loops that lower and assemble a model. They also serve where there is no budget to hand them."""
    budget = _watched.get()
    if budget is not None and budget.elapsed > _GRACE:
        budget.check_time()
