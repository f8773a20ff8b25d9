"""The primal-dual-primal solver for covariance estimation.

Problem:
    minimise tr(SX) - log det X + psi(X) over the precision matrix X, where S is the sample covariance. If psi is a sum
    of terms, or ties several matrices, `by_splitting.py` takes it. The steps here are for a psi that acts on the
    entries or on disjoint groups of them. The loop runs on the dual,

        minimise -log det(S + Y) + psi*(Y).

    Throughout this package W = S + Y is the estimate of the covariance, and Z is the primal estimate, which has exact
    zeros. At the optimum, X = Z = W^-1. Each matrix is stored as a flat vector of its diagonal blocks.

Steps:
    1. Split the variables into connected components, between which X is zero.
    2. Find a Y in the domain of psi* for which W is positive definite (`start.py`).
    3. If that domain is a box, improve Y by block coordinate ascent, which often finishes the job (`row_sweeps.py`).
    4. Take Newton steps on the dual. For entries these are projected (`projected_newton.py`), and for groups they are
       dualised back (`dualised_step.py`).

Source:
    Tran-Dinh, Liang and Toh, "A new homotopy proximal variable-metric framework for composite convex minimization",
    Section 6.6. Step 1 is from Mazumder and Hastie, "Exact covariance thresholding into connected components for
    large-scale graphical lasso", 2012.
"""

from __future__ import annotations

from hpmodel.backend.budget import BLAS_SPEEDUP
from hpmodel.backend.functions.composite_covariance import CompositeCovariance
from hpmodel.backend.functions.covariance import BlockProblem, Covariance
from hpmodel.backend.functions.penalties.groups import Groups
from hpmodel.backend.homotopy.loop import Oracles
from hpmodel.backend.homotopy.safeguard import NonsmoothPart
from hpmodel.backend.memory import BYTES_PER_NUMBER
from hpmodel.backend.program import Program
from hpmodel.backend.solvers.dual.covariance.by_splitting import SplitCovariance, SplittingSteps
from hpmodel.backend.solvers.dual.covariance.dualised_step import InexactDualisedStep
from hpmodel.backend.solvers.dual.covariance.projected_newton import ProjectedNewton
from hpmodel.backend.solvers.dual.covariance.recognition import recognise_covariance
from hpmodel.backend.solvers.dual.covariance.row_sweeps import improve_by_row_sweeps, is_box
from hpmodel.backend.solvers.dual.covariance.start import dual_start
from hpmodel.backend.solvers.general.douglas_rachford import iteration_work
from hpmodel.backend.solvers.solver import Cost, Fit, Solver, Task

# All the Newton steps and their conjugate gradients take about this many products of two matrices.
_MATRIX_PRODUCTS = 400

# About this many matrices are held at once.
_STORED_MATRICES = 40

# The splitting typically takes this many iterations.
_SPLITTING_ITERATIONS = 200


class CovarianceSolver(Solver):
    """The solver for penalised maximum likelihood estimates of a precision matrix."""

    name = "covariance-dual"
    scope = "tr(SX) - log det X with penalties and constraints on the entries and eigenvalues of one or more matrices"
    method = "Newton steps on the dual, by connected components; Douglas-Rachford splitting if psi is a sum of terms"
    is_dual = True
    is_safeguarded = True

    def fits(self, program: Program) -> Fit:
        model_or_objection = program.cached(recognise_covariance)
        if isinstance(model_or_objection, str):
            return Fit(False, model_or_objection or "f has no log_det")
        if isinstance(model_or_objection, Covariance):
            return Fit(True, "f is -log det of the only variable")
        return Fit(True, "f is -log det of the matrices, and psi is a sum of terms with proximal operators")

    def has_safeguard(self, program: Program) -> bool:
        return isinstance(program.cached(recognise_covariance), Covariance)

    def cost(self, program: Program) -> Cost:
        if isinstance(program.cached(recognise_covariance), CompositeCovariance):
            return _cost_of_splitting(program)
        # The program's variables are one triangle of the matrix.
        matrix_entries = 2 * program.size
        multiplications = _MATRIX_PRODUCTS * matrix_entries**1.5
        stored_floats = _STORED_MATRICES * matrix_entries
        return Cost(multiplications / BLAS_SPEEDUP, BYTES_PER_NUMBER * stored_floats)

    def start(self, task: Task) -> Oracles:
        model = task.program.cached(recognise_covariance)
        if isinstance(model, CompositeCovariance):
            return SplittingSteps(SplitCovariance(task.program, model, task.budget), task.tolerance).oracles()
        assert isinstance(model, Covariance)

        # 1. Split into components.
        problem = BlockProblem(model)

        # 2. Find a start.
        y = dual_start(problem, task.warm)

        # 3. Improve it. Without the sweeps, the primal estimate is W^-1, which is minus the dual's gradient.
        uses_sweeps = task.may_refine and is_box(problem)
        if uses_sweeps:
            y, precision = improve_by_row_sweeps(problem, y, task.tolerance, task.budget)
        else:
            precision = -problem.dual.at(y).gradient

        # 4. Set up the Newton steps.
        step_type = InexactDualisedStep if isinstance(problem.penalty, Groups) else ProjectedNewton
        steps = step_type(problem, problem.penalty.projected(precision))
        proximal = NonsmoothPart.of_conjugate(problem.psi_conjugate, problem.prox, problem.admissible)
        return Oracles(problem.dual.at(y), steps, steps.judge, has_own_first_stage=uses_sweeps, proximal=proximal)


def _cost_of_splitting(program: Program) -> Cost:
    terms = [*program.smooth.terms, *program.nonsmooth]
    state_size = sum(term.operator.shape[0] for term in terms)
    return Cost(_SPLITTING_ITERATIONS * iteration_work(terms), BYTES_PER_NUMBER * _STORED_MATRICES * state_size)
