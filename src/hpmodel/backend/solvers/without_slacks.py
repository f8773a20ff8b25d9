"""Run a solver of the table on the program without its slacks."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from hpmodel.backend.functions.slacks.elimination import Elimination
from hpmodel.backend.functions.smooth import Point
from hpmodel.backend.homotopy.loop import Oracles
from hpmodel.backend.homotopy.model import QuadraticModel
from hpmodel.backend.judge.certificate import Certificate
from hpmodel.backend.judge.escape import Diverged, NoMinimiser
from hpmodel.backend.judge.infeasibility import Infeasible
from hpmodel.backend.judge.slack_certificate import RestoredCertificate
from hpmodel.backend.judge.unboundedness import Unbounded
from hpmodel.backend.program import Program
from hpmodel.backend.solvers.solver import Cost, Fit, Solver, Task
from hpmodel.backend.step import Step


class WithoutSlacks(Solver):
    """Another solver, under its own name, as a solver of the program whose `elimination` is given.

    The theorems' assumptions were checked on the user's program, so it claims none of their guarantees.
    """

    def __init__(self, solver: Solver, elimination: Elimination) -> None:
        self.solver = solver
        self.elimination = elimination
        self.name = solver.name
        self.method = solver.method
        self.is_dual = solver.is_dual
        self.is_adaptive_only = solver.is_adaptive_only

    def fits(self, program: Program) -> Fit:
        holds, reason = self.solver.fits(self.elimination.reduced)
        count = program.size - len(self.elimination.kept)
        return Fit(holds, f"{count:,} slacks are eliminated in closed form, after which {reason}")

    def cost(self, program: Program) -> Cost:
        return self.solver.cost(self.elimination.reduced)

    def follows_theorems(self, program: Program) -> bool:
        return False

    def start(self, task: Task) -> Oracles:
        warm = None if task.warm is None else task.warm[self.elimination.kept]
        with _leaving_proofs_to_others():
            oracles = self.solver.start(replace(task, program=self.elimination.reduced, warm=warm))
        steps = _ReducedSteps(task.program, self.elimination, oracles)
        return replace(oracles, solver=steps, judge=steps.judge)


@contextmanager
def _leaving_proofs_to_others() -> Iterator[None]:
    """A proof must be about the user's own variables and constraints, so the next solver is left to find it."""
    try:
        yield
    except (Infeasible, Unbounded, NoMinimiser):
        raise Diverged("found that the model has no solution once its slacks are eliminated") from None


class _ReducedSteps:
    """The steps and the judge of the reduced program, with each certificate restored."""

    def __init__(self, program: Program, elimination: Elimination, oracles: Oracles) -> None:
        self.program = program
        self.elimination = elimination
        self.oracles = oracles

    def cheap_extra_weight(self, point: Point) -> float:
        return self.oracles.solver.cheap_extra_weight(point)

    def solve(self, model: QuadraticModel) -> Step:
        with _leaving_proofs_to_others():
            return self.oracles.solver.solve(model)

    def judge(self, point: Point, step: Step | None) -> Certificate | None:
        with _leaving_proofs_to_others():
            reduced = self.oracles.judge(point, step)
        return None if reduced is None else RestoredCertificate(self.program, self.elimination, reduced)
