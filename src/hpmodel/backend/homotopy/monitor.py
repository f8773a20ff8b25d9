"""The loop's bookkeeping: the trace, the best point so far, and when to stop."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from hpmodel.backend.budget import Budget
from hpmodel.backend.homotopy.model import Target
from hpmodel.backend.judge.certificate import Certificate
from hpmodel.backend.judge.status import OptimalityTest
from hpmodel.backend.linear.arrays import Array
from hpmodel.backend.step import Step

# Two points whose objectives are relatively closer than this are ranked by their errors instead.
_DISTINCT_OBJECTIVES = 1e-9

# A step whose squared decrement exceeds this fraction of the objective is progress in itself.
_LONG_STEP = 1e-6

# A fall in the objective is progress if it exceeds this multiple of the objective's rounding.
_CLEAR_OF_ROUNDING = 10

# A fall in the error is progress if it leaves less than this fraction of the best error.
_ERROR_REDUCTION = 0.9

# Once the line search fails, the solver has at most this many steps, counting the failed one, to make progress.
_LAST_CHANCES = 3


@dataclass(frozen=True)
class Record:
    """One step of the trace. The objective, gap, support and error are None for a step that was not assessed.

    Attributes
    ----------
    stage
        The stage of the method: 1 reaches the homotopy path, 2 follows it, and 3 refines the point at its end.
    tau
        The homotopy parameter, which is one at the end of the path.
    objective
        The objective after the step.
    decrement
        The length of the full step in the local norm.
    gap
        The duality gap, or None if none is known.
    support
        The number of variables that are not zero.
    seconds
        The time since the solve began.
    error
        The relative gap if there is a gap, and otherwise the KKT residual.
    bound
        Under a certified schedule, the theorem's bound on the distance from the path's point x*(tau).
    """

    stage: int
    tau: float
    objective: float | None
    decrement: float
    gap: float | None
    support: int | None
    seconds: float
    error: float | None
    bound: float | None


class _TestedError(NamedTuple):
    """The error that the optimality test found, with the arguments for which it did."""

    certificate: Certificate
    has_stalled: bool
    error: float


@dataclass
class Monitor:
    """Follows one solve through the turns of all its solvers.

    Attributes
    ----------
    tolerance, max_steps, budget
        The limits of the solve.
    listener
        A function that is called with each record and its point. It returns True to stop the solve.
    patience
        The number of steps in a row without progress after which a solver's turn ends.
    trace
        One record for each step so far.
    best, latest
        The certificates of the best point and of the last one that was assessed.
    postponed
        The last step's certificate, if it is so costly that it is assessed only when the solve ends there.
    idle_steps
        The number of steps since the last progress.
    stopped
        Whether the listener has asked to stop.
    own_objective
        The user's own objective as a function of x, which is handed to the `OptimalityTest`.
    """

    tolerance: float
    max_steps: int
    budget: Budget
    listener: Callable[[Record, Array | None], bool | None] | None = None
    patience: int = 5
    trace: list[Record] = field(default_factory=list)
    best: Certificate | None = None
    latest: Certificate | None = None
    postponed: Certificate | None = None
    idle_steps: int = 0
    stopped: bool = False
    own_objective: Callable[[Array], float] | None = None
    _last_tested: _TestedError | None = None

    @property
    def error(self) -> float:
        """The relative error of the latest point."""
        return np.inf if self.latest is None else self.latest.error

    @property
    def optimality_test(self) -> OptimalityTest:
        return OptimalityTest(self.tolerance, self.own_objective)

    @property
    def has_converged(self) -> bool:
        """Whether the best point passes the optimality test."""
        return self.best is not None and self._is_optimal(self.best, has_stalled=self.idle_steps > 1)

    @property
    def hit_limit(self) -> bool:
        """Whether the listener or the limit on steps has ended the solve."""
        return self.stopped or len(self.trace) >= self.max_steps

    def begin(self, certificate: Certificate | None) -> None:
        """Begin a solver's turn, at a start that has this certificate."""
        self.idle_steps = 0
        self.latest = certificate
        if certificate is not None and self._beats_best(certificate):
            self.best = certificate

    def wants_more(self) -> bool:
        """Return whether to take another step. If so, charge it to the budget, which raises if it is used up."""
        if self.budget.is_stopping and not self.has_converged:
            self.budget.raise_postponed()
        if self.has_converged or self.hit_limit or self.idle_steps >= self.patience:
            return False
        self.budget.spend(0, steps=1)
        return True

    def record(self, target: Target, step: Step, length: float, certificate: Certificate | None) -> None:
        """Take note of a step, of which the fraction `length` was taken, and tell the listener."""
        is_postponed = certificate is not None and certificate.is_costly
        self.postponed = certificate if is_postponed else None
        x = objective = gap = support = error = None
        if certificate is not None and not is_postponed:
            x = certificate.x
            self._assess(target, step, length, certificate)
            support = int(np.count_nonzero(x != 0))
            objective = certificate.objective
            gap = certificate.gap
            error = certificate.error
        if length == 0:
            self.idle_steps = max(self.idle_steps, self.patience - _LAST_CHANCES) + 1

        tau = 1 / (1 + target.extra_weight)
        seconds = self.budget.elapsed
        record = Record(target.stage, tau, objective, step.decrement, gap, support, seconds, error, target.bound)
        self.trace.append(record)
        if self.listener is not None:
            reply = self.listener(record, x)
            # Only a boolean counts, since a callback may return some other value by accident.
            self.stopped = isinstance(reply, bool | np.bool_) and bool(reply)

    def conclude(self) -> Certificate | None:
        """Return the best point's certificate, or None if no objective was finite. A postponed one competes too."""
        if self.postponed is not None:
            self.begin(self.postponed)
        if self.best is None or not np.isfinite(self.best.objective):
            return None
        return self.best

    def _assess(self, target: Target, step: Step, length: float, certificate: Certificate) -> None:
        """Decide whether the step made progress, keep its point if that is the best, and tell the budget."""
        # Until tau reaches one, the steps do not aim at the solution, so each of them counts as progress.
        is_on_the_way = target.extra_weight > 0 or target.stage == 1
        if is_on_the_way or self._makes_progress(step, length, certificate):
            self.idle_steps = 0
        else:
            self.idle_steps += 1
        self.latest = certificate
        if self._beats_best(certificate):
            self.best = certificate
        if is_on_the_way:
            self.budget.renew()
        self.budget.report_error(certificate.error)

    def _makes_progress(self, step: Step, length: float, new: Certificate) -> bool:
        """Return whether the step is long, or clearly lowers the objective or the error."""
        best = self.best
        if best is None or (length > 0 and step.decrement**2 > _LONG_STEP * new.scale):
            return True
        if new.is_feasible and new.objective < best.objective - _CLEAR_OF_ROUNDING * best.rounding:
            return True
        return new.error < _ERROR_REDUCTION * best.error

    def _beats_best(self, new: Certificate) -> bool:
        """An optimal point wins. Feasible points are otherwise ranked by objective, and all others by error."""
        best = self.best
        if best is None or not np.isfinite(best.objective) or self._is_optimal(new):
            return True
        if not np.isfinite(new.objective):
            return False
        are_feasible = best.is_feasible and new.is_feasible
        if are_feasible and abs(new.objective - best.objective) > _DISTINCT_OBJECTIVES * best.scale:
            return new.objective < best.objective
        return self.optimality_test.error(new) < self.optimality_test.error(best)

    def _is_optimal(self, certificate: Certificate, has_stalled: bool = False) -> bool:
        # The same point is asked about again and again, and its test can be costly.
        tested = self._last_tested
        if tested is None or tested.certificate is not certificate or tested.has_stalled != has_stalled:
            tested = _TestedError(certificate, has_stalled, self.optimality_test.error(certificate, has_stalled))
            self._last_tested = tested
        return self.optimality_test.is_met(certificate, tested.error)
