"""The loop's bookkeeping: the trace, the best point so far, and when to stop."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from hpmodel.backend.budget import Budget
from hpmodel.backend.homotopy.model import Target
from hpmodel.backend.judge.certificates import Certificate
from hpmodel.backend.judge.status import OptimalityTest
from hpmodel.backend.linear.arrays import Array
from hpmodel.backend.step import Step

_DISTINCT = 1e-9  # objectives that are relatively closer are ranked by their errors instead
_LONG_STEP = 1e-6  # a squared decrement above this share of the objective is progress in itself
_CLEAR_OF_ROUNDING = 10  # the multiple of the rounding by which a true descent falls
_PROGRESS = 0.9  # the factor by which the error must fall for a step to count
_LAST_CHANCES = 3  # steps that remain once the line search fails


@dataclass(frozen=True)
class Record:
    """One step of the trace. The objective, gap and support are None for a step that was not assessed."""

    stage: int
    tau: float
    objective: float | None
    decrement: float
    gap: float | None
    support: int | None
    seconds: float
    error: float | None  # the relative gap, or else the KKT residual
    bound: float | None  # under a certified schedule, the theorem's bound on the distance from x*(tau)


@dataclass
class Monitor:
    tolerance: float
    max_steps: int
    budget: Budget
    listener: Callable[[Record, Array | None], bool | None] | None = None  # returns True to stop
    patience: int = 5  # steps without progress before giving up
    trace: list[Record] = field(default_factory=list)
    best: Certificate | None = None
    latest: Certificate | None = None
    postponed: Certificate | None = None
    idle: int = 0
    stopped: bool = False
    own_objective: Callable[[Array], float] | None = None  # see `OptimalityTest`
    _judged: tuple[Certificate, bool, float] | None = None  # the last verdict, which is asked for again and again

    @property
    def error(self) -> float:
        return np.inf if self.latest is None else self.latest.error

    @property
    def has_converged(self) -> bool:
        return self.best is not None and self._passes(self.best, self.idle > 1)

    @property
    def optimality_test(self) -> OptimalityTest:
        return OptimalityTest(self.tolerance, self.own_objective)

    def _passes(self, certificate: Certificate, has_stalled: bool = False) -> bool:
        if self._judged is None or self._judged[0] is not certificate or self._judged[1] != has_stalled:
            self._judged = certificate, has_stalled, self.optimality_test.error(certificate, has_stalled)
        return self.optimality_test.is_met(certificate, self._judged[2])

    @property
    def hit_limit(self) -> bool:
        return self.stopped or len(self.trace) >= self.max_steps

    def wants_more(self) -> bool:
        if self.has_converged or self.hit_limit or self.idle >= self.patience:
            return False
        self.budget.spend(0, steps=1)
        return True

    def begin(self, certificate: Certificate | None) -> None:
        self.idle, self.latest = 0, certificate
        if certificate is not None and self._improves(certificate):
            self.best = certificate

    def _improves(self, new: Certificate) -> bool:
        best = self.best
        if best is None or not np.isfinite(best.objective) or self._passes(new):
            return True
        if not np.isfinite(new.objective):
            return False
        if best.is_feasible and new.is_feasible and abs(new.objective - best.objective) > _DISTINCT * best.scale:
            return new.objective < best.objective
        return self.optimality_test.error(new) < self.optimality_test.error(best)

    def record(self, target: Target, step: Step, length: float, certificate: Certificate | None) -> None:
        self.postponed = certificate if certificate is not None and certificate.is_costly else None
        entry = Record(
            target.stage, 1 / (1 + target.extra_weight), None, step.decrement, None, None, 0.0, None, target.bound
        )
        x = None
        if certificate is not None and not certificate.is_costly:
            x, on_the_way = certificate.x, target.extra_weight > 0 or target.stage == 1
            self._take(certificate, on_the_way or (length > 0 and step.decrement**2 > _LONG_STEP * certificate.scale))
            if on_the_way:
                self.budget.renew()
            self.budget.report(certificate.error)
            support = int(np.count_nonzero(x != 0))
            entry = replace(
                entry, objective=certificate.objective, gap=certificate.gap, support=support, error=certificate.error
            )
        if length == 0:
            self.idle = max(self.idle, self.patience - _LAST_CHANCES) + 1
        self.trace.append(replace(entry, seconds=self.budget.elapsed))
        if self.listener is not None:
            reply = self.listener(self.trace[-1], x)
            self.stopped = isinstance(reply, bool | np.bool_) and bool(reply)

    def _take(self, new: Certificate, on_the_way: bool) -> None:
        best = self.best
        descends = best is None or (
            new.is_feasible and new.objective < best.objective - _CLEAR_OF_ROUNDING * best.rounding
        )
        progress = on_the_way or descends or (best is not None and new.error < _PROGRESS * best.error)
        self.idle, self.latest = 0 if progress else self.idle + 1, new
        if self._improves(new):
            self.best = new

    def conclude(self) -> Certificate | None:
        """The best point, with one whose assessment was put off among the candidates."""
        if self.postponed is not None:
            self.begin(self.postponed)
        return self.best if self.best is not None and np.isfinite(self.best.objective) else None
