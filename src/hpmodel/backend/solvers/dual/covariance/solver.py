"""Primal-dual-primal for covariance estimation."""

from __future__ import annotations

from hpmodel.backend.budget import BLAS_SPEEDUP
from hpmodel.backend.functions.covariance import BlockProblem, Covariance
from hpmodel.backend.functions.penalties import Groups
from hpmodel.backend.homotopy.loop import Oracles
from hpmodel.backend.homotopy.safeguard import Proximal
from hpmodel.backend.program import Program
from hpmodel.backend.solvers.dual.covariance.dualised_step import FirstOrder
from hpmodel.backend.solvers.dual.covariance.projected_newton import ProjectedNewton
from hpmodel.backend.solvers.dual.covariance.recognition import covariance
from hpmodel.backend.solvers.dual.covariance.start import dual_start, is_box, swept
from hpmodel.backend.solvers.solver import Cost, Fit, Solver, Task

_PRODUCTS = 400  # of two matrices, over all steps and their conjugate gradients
_MATRICES = 40  # held at once


class CovarianceSolver(Solver):
    name, is_dual, is_safeguarded = "covariance-dual", True, True
    scope = "tr(SX) - log det X with a penalty on the entries or on disjoint blocks"
    method = "Newton steps on the dual, by connected components; projected for entries, accelerated for blocks"

    def fits(self, program: Program) -> Fit:
        model = program.cached(covariance)
        if isinstance(model, Covariance):
            return Fit(True, "f is -log det of the only variable")
        return Fit(False, model or "f is not a single log_det")

    def cost(self, program: Program) -> Cost:
        entries = 2 * program.size
        return Cost(_PRODUCTS * entries**1.5 / BLAS_SPEEDUP, 8 * _MATRICES * entries)

    def start(self, task: Task) -> Oracles:
        model = task.program.cached(covariance)
        assert isinstance(model, Covariance)
        problem = BlockProblem(model)
        y = dual_start(problem, task.warm)
        if sweeps := task.may_refine and is_box(problem):
            y, estimate = swept(problem, y, task.tolerance, task.budget)
        else:
            estimate = -problem.dual.at(y).gradient
        kind = FirstOrder if isinstance(problem.penalty, Groups) else ProjectedNewton
        steps = kind(problem, problem.penalty.projected(estimate))
        conjugate = Proximal.of_conjugate(problem.psi_conjugate, problem.prox, problem.admissible)
        return Oracles(problem.dual.at(y), steps, steps.judge, is_refined=sweeps, proximal=conjugate)
