"""Algorithm 1, the homotopy proximal variable-metric method. Every route runs this loop.

Problem
-------
Minimise F(x) = f(x) + g(x), where f is smooth and both are convex. Take a start x0 and a subgradient xi0 of g there.
For tau in (0, 1] and the *extra weight* s = 1 / tau - 1, the point x*(tau) minimises

    F(x) + s (g(x) - <xi0, x>).

These points form a path from x0, as tau tends to zero, to the solution at tau = 1 (Section 3.1). Stage 1 of the method
reaches the path, Stage 2 follows it by raising tau, and Stage 3 refines the point at tau = 1.

Steps
-----
1. The schedule chooses the stage, tau and the accuracy.
2. The subproblem solver minimises the quadratic model at x, in the metric H:
   z = argmin <grad f(x) - s xi0, z - x> + |z - x|_H^2 / 2 + (1 + s) g(z).
3. The schedule moves x to z, or part of the way.
4. The judge assesses the new point, and the monitor records it and decides whether to go on.

Source
------
Tran-Dinh, Liang and Toh, "A New Homotopy Proximal Variable-Metric Framework for Composite Convex Minimization",
Algorithm 1 in Section 3.3. The judge and the monitor are our own.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

from hpmodel.backend.functions.penalties.penalty import Penalty
from hpmodel.backend.functions.smooth import Point
from hpmodel.backend.homotopy.model import Metric, QuadraticModel, SubproblemSolver, Target
from hpmodel.backend.homotopy.monitor import Monitor
from hpmodel.backend.homotopy.safeguard import NonsmoothPart
from hpmodel.backend.judge.certificate import Judge
from hpmodel.backend.step import Step


class Schedule(Protocol):
    """The rules for tau and for the step length. They are in `adaptive` and `certified`."""

    def target(self, point: Point, error: float) -> Target:
        """Return the stage, tau and accuracy of the next step, given the current point and its relative error."""

    def advance(self, model: QuadraticModel, step: Step) -> tuple[Point, float]:
        """Return the next iterate and the step length, which is zero if no progress can be made."""


@dataclass(frozen=True)
class Oracles:
    """A problem as the loop sees it, which is what a solver prepares.

    Attributes
    ----------
    start
        The first point, which also carries f.
    solver
        The method that minimises each quadratic model.
    judge
        The function that turns an iterate into a certificate for the user's problem.
    penalty
        The function g, if it has a cheap proximal operator.
    has_own_first_stage
        Whether finding the start took a Stage 1 of its own, which the trace then shows.
    proximal
        The function g as the safeguard needs it, if the solver `is_safeguarded`.
    """

    start: Point
    solver: SubproblemSolver
    judge: Judge
    penalty: Penalty | None = None
    has_own_first_stage: bool = False
    proximal: NonsmoothPart | None = None


def follow_path(oracles: Oracles, schedule: Schedule, metric: Metric, monitor: Monitor) -> None:
    """Run Algorithm 1 until the monitor stops it. The results stay in the monitor, even after an exception."""
    point = oracles.start
    monitor.begin(oracles.judge(point, None))
    if oracles.has_own_first_stage:
        no_step = Step(point.x, decrement=0.0, penalty_change=0.0)
        monitor.record(Target(stage=1), no_step, length=1.0, certificate=monitor.latest)
    while monitor.wants_more():
        # 1. Choose the target on the path.
        target = schedule.target(point, monitor.error)
        # 2. Minimise the quadratic model.
        model = QuadraticModel(point, metric, target, monitor.budget)
        step = oracles.solver.solve(model)
        # 3. Move.
        point, length = schedule.advance(model, step)
        metric.observe(length)
        # 4. Assess and record the new point.
        monitor.record(target, step, length, oracles.judge(point, step))
