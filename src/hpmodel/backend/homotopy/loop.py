"""Algorithm 1 of Tran-Dinh, Liang and Toh. Every route runs this loop."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

from hpmodel.backend.functions.penalties import Penalty
from hpmodel.backend.functions.smooth import Point
from hpmodel.backend.homotopy.model import Metric, QuadraticModel, SubproblemSolver, Target
from hpmodel.backend.homotopy.monitor import Monitor
from hpmodel.backend.homotopy.safeguard import Proximal
from hpmodel.backend.judge.certificates import Judge
from hpmodel.backend.step import Step


class Schedule(Protocol):
    def target(self, point: Point, error: float) -> Target:
        """The stage, tau and accuracy of the next step, given the current relative error."""

    def advance(self, model: QuadraticModel, step: Step) -> tuple[Point, float]:
        """The next iterate and the step length, which is zero if no progress can be made."""


@dataclass(frozen=True)
class Oracles:
    """A problem, as the loop sees it."""

    start: Point
    solver: SubproblemSolver
    judge: Judge
    penalty: Penalty | None = None  # g, if it has a cheap proximal operator
    is_refined: bool = False  # whether finding the start took a Stage 1 of its own, which the trace then shows
    proximal: Proximal | None = None  # for the safe step, if the solver `is_safeguarded`


def follow_path(oracles: Oracles, schedule: Schedule, metric: Metric, monitor: Monitor) -> None:
    point = oracles.start
    monitor.begin(oracles.judge(point, None))
    if oracles.is_refined:
        monitor.record(Target(stage=1), Step(point.x, 0.0, 0.0), 1.0, monitor.latest)
    while monitor.wants_more():
        model = QuadraticModel(point, metric, schedule.target(point, monitor.error), monitor.budget)
        step = oracles.solver.solve(model)
        point, length = schedule.advance(model, step)
        metric.observe(length)
        monitor.record(model.target, step, length, oracles.judge(point, step))
