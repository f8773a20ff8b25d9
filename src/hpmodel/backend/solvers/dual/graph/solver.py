"""The solver for a smooth f with a penalty on differences, as in denoising, inpainting and tomography.

Problem:
    minimise f(x) + h(x) + psi(Dx), where h is separable, each row of D is a difference of two variables, and psi is a
    sum of norms or hinges. Only products with the operators of f are needed.

Steps:
    1. Start from a constant image, or from the data if f has no restricted domain.
    2. Run the loop, whose Newton models become weighted denoising problems (`steps.py`).
    3. Judge each iterate by a duality gap from the conjugate of f (`judge.py`).

Source:
    This is the model of class (d) in the introduction of Tran-Dinh, Liang and Toh, whose own method for it needs a D
    of full row rank. The differences of an image have none, so the loop runs on the primal.
"""

from __future__ import annotations

import numpy as np

from hpmodel.backend.budget import GaveUp
from hpmodel.backend.functions.differences import all_edges
from hpmodel.backend.functions.smooth import Point, Smooth
from hpmodel.backend.homotopy.loop import Oracles
from hpmodel.backend.homotopy.starts import best_constant, is_usable
from hpmodel.backend.linear.operators.elementary import Gather
from hpmodel.backend.program import Program
from hpmodel.backend.solvers.dual.graph.judge import GraphJudge
from hpmodel.backend.solvers.dual.graph.steps import GraphSteps
from hpmodel.backend.solvers.proximal.differences import DifferenceSolver
from hpmodel.backend.solvers.solver import Fit, Task, newton_objection

# With fewer variables, a general solver's factorisations cost less than thousands of gradient steps.
_LEAST_VARIABLES = 1000

# Where f ignores more of the variables than this leaves, as in inpainting, the steps converge far more slowly.
_LEAST_OBSERVED_FRACTION = 0.9

# They then beat a general solver only from this many variables on.
_LEAST_VARIABLES_WITHOUT_CURVATURE = 20_000

# If more of the variables are fixed than this, the rest form small islands, on which a general solver is quick.
_LARGEST_FIXED_FRACTION = 0.5

# An operator with at most this many entries for each variable adds little to the factorisation of the differences.
_MOST_LOCAL_ENTRIES = 2


class GraphSolver(DifferenceSolver):
    """The solver for penalties on the edges of a graph."""

    name = "dual-gradient"
    scope = "A smooth f, with norms of differences on an image or a graph on top of a separable g"
    method = "weighted denoising by gradient steps on its dual, accelerated where f couples the variables"

    def fits(self, program: Program) -> Fit:
        objection = newton_objection(program.smooth, is_ridge_enough=True)
        if objection:
            return Fit(False, objection)
        if not program.cached(all_edges) or any(term.function.domain() for term in program.coupled):
            return Fit(False, "g is not a penalty on differences")
        if any(term.function.width > 1 for term in program.domain_terms):
            return Fit(False, "no constant start lies inside the domain of f")
        return Fit(True, "g is a penalty on differences")

    def leads(self, program: Program) -> bool:
        smooth = program.smooth
        if _is_plain_denoising(smooth):
            return True
        if _observed_fraction(smooth) >= _LEAST_OBSERVED_FRACTION:
            return program.size >= _LEAST_VARIABLES
        pieces = program.separable.pieces
        if np.mean(pieces.lower == pieces.upper) > _LARGEST_FIXED_FRACTION:
            return False
        # Primal-dual steps need a diagonal Hessian, and are slow to finish a linear program.
        is_diagonal = all(isinstance(operator, Gather) for operator in smooth.operators)
        return is_diagonal and bool(program.nonpolyhedral) and program.size >= _LEAST_VARIABLES_WITHOUT_CURVATURE

    def start(self, task: Task) -> Oracles:
        steps = GraphSteps(task.program)
        return Oracles(_start(task.program), steps, GraphJudge(steps, task.tolerance, task.budget))


def _is_plain_denoising(smooth: Smooth) -> bool:
    return not smooth.terms and bool(smooth.ridge.all())


def _observed_fraction(smooth: Smooth) -> float:
    """Return the fraction of the variables on which f has a hold, where its structure lets a general solver compete."""
    is_observed = smooth.ridge != 0
    if smooth.terms:
        is_observed |= smooth.linear != 0
    count = np.count_nonzero(is_observed)
    for operator in smooth.operators:
        is_observed |= operator.column_norms > 0
        # Means over a few pixels, as in zooming, hold only one direction each, and are cheap to factorise.
        is_local = not operator.is_matrix_free and operator.entries() <= _MOST_LOCAL_ENTRIES * smooth.size
        count += operator.shape[0] if is_local else smooth.size
    return min(count, np.count_nonzero(is_observed)) / smooth.size


def _start(program: Program) -> Point:
    """A loss with a domain starts well inside it, and any other from the ridge's centre or the penalty's kinks."""
    smooth = program.smooth
    separable = program.separable
    if program.domain_terms:
        x = best_constant(smooth, separable)
    else:
        x = np.where(smooth.ridge > 0, separable.projected(smooth.centre), separable.minimiser())
    start = smooth.at(x)
    if not is_usable(start):
        raise GaveUp("found no constant start inside the domain of f")
    return start
