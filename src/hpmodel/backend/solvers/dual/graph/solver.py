"""The solver for a smooth f with a penalty on differences, as in denoising, deblurring and tomography.

Problem:
    minimise f(x) + h(x) + psi(Dx), where h is separable, each row of D is a difference of two variables, and psi is a
    sum of norms or hinges. Only products with the operators of f are needed.

Steps:
    1. Start from a constant image.
    2. Run the loop, whose Newton models become weighted denoising problems (`steps.py` and `denoiser.py`).
    3. Judge each iterate by a duality gap from the conjugate of f (`judge.py`).

Source:
    This is the model of class (d) in the introduction of Tran-Dinh, Liang and Toh, whose own method for it needs a D
    of full row rank. The differences of an image have none, so the loop runs on the primal.
"""

from __future__ import annotations

from hpmodel.backend.budget import GaveUp
from hpmodel.backend.functions.differences import all_edges
from hpmodel.backend.functions.smooth import Point, Smooth
from hpmodel.backend.homotopy.loop import Oracles
from hpmodel.backend.homotopy.starts import best_constant, is_usable
from hpmodel.backend.program import Program
from hpmodel.backend.solvers.dual.graph.judge import GraphJudge
from hpmodel.backend.solvers.dual.graph.steps import GraphSteps
from hpmodel.backend.solvers.proximal.differences import DifferenceSolver
from hpmodel.backend.solvers.solver import Fit, Task, newton_objection

# With fewer variables, a general solver's factorisations cost less than thousands of gradient steps.
_LEAST_VARIABLES = 1000

# Where f ignores more of the variables than this leaves, as in inpainting, gradient steps converge too slowly.
_LEAST_OBSERVED_FRACTION = 0.9


class GraphSolver(DifferenceSolver):
    """The solver for penalties on the edges of a graph."""

    name = "dual-gradient"
    scope = "A smooth f, with norms of differences on an image or a graph on top of a separable g"
    method = "weighted denoising by gradient steps on its dual, accelerated where f couples the variables"

    def fits(self, program: Program) -> Fit:
        objection = newton_objection(program.smooth, is_ridge_enough=program.smooth.has_ridge)
        if objection:
            return Fit(False, objection)
        if not program.cached(all_edges) or any(term.function.domain() for term in program.coupled):
            return Fit(False, "g is not a penalty on differences")
        return Fit(True, "g is a penalty on differences")

    def leads(self, program: Program) -> bool:
        smooth = program.smooth
        if _is_plain_denoising(smooth):
            return True
        is_observed = (smooth.ridge != 0) | (smooth.linear != 0)
        for operator in smooth.operators:
            is_observed |= operator.column_norms > 0
        return program.size >= _LEAST_VARIABLES and is_observed.mean() >= _LEAST_OBSERVED_FRACTION

    def start(self, task: Task) -> Oracles:
        steps = GraphSteps(task.program)
        return Oracles(_start(task.program), steps, GraphJudge(steps, task.tolerance, task.budget))


def _is_plain_denoising(smooth: Smooth) -> bool:
    return not smooth.terms and bool(smooth.ridge.all())


def _start(program: Program) -> Point:
    """A loss with a domain starts well inside it, and any other from the ridge's centre."""
    smooth = program.smooth
    x = best_constant(smooth, program.separable) if program.domain_terms else program.separable.projected(smooth.centre)
    start = smooth.at(x)
    if not is_usable(start):
        raise GaveUp("found no constant start inside the domain of f")
    return start
