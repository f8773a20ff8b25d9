"""Newton's method on the multipliers of the rows, for an f that is a sum over single variables.

Problem:
    minimise sum_j f_j(x_j) + sum_i psi_i((Dx)_i). Each f_j is strictly convex, and includes its variable's kink and
    bounds. Each psi_i is a kink, the indicator of an interval, or smooth. The loop runs on the dual,

        minimise f*(-D'y) + psi*(y),

    which is again a smooth function plus a separable penalty.

Steps:
    1. Form the dual (`problem.py`), and find multipliers at which it is finite. Those of smooth rows start
       from `scaling.py`.
    2. Minimise each of its Newton models by coordinate descent.
    3. Far from the solution, try multiples of that step.

    The judge recovers x = grad f*(-D'y), and tests it on the rows.

Source:
    The duality is Fenchel's, as in Rockafellar, "Convex Analysis", 1970, Section 31. Step 3 is our own.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from hpmodel.backend.budget import BLAS_SPEEDUP, GaveUp
from hpmodel.backend.functions.penalties.separable import Separable
from hpmodel.backend.functions.smooth import Point, Smooth
from hpmodel.backend.homotopy.loop import Oracles
from hpmodel.backend.homotopy.model import QuadraticModel
from hpmodel.backend.homotopy.starts import is_usable
from hpmodel.backend.judge.scaling import entrywise
from hpmodel.backend.judge.separable_certificate import SeparableCertificate
from hpmodel.backend.linear.arrays import Array, compressed_rows
from hpmodel.backend.linear.operators.base import Operator
from hpmodel.backend.linear.operators.elementary import Matrix
from hpmodel.backend.memory import BYTES_PER_NUMBER
from hpmodel.backend.program import Program
from hpmodel.backend.solvers.dual.separable.problem import dual_of, objection_to_dual, row_matrix, smooth_rows
from hpmodel.backend.solvers.dual.separable.scaling import scaled_start
from hpmodel.backend.solvers.proximal.coordinate import CoordinateDescent
from hpmodel.backend.solvers.proximal.working_set import LARGEST_GRAM, RestrictedModel
from hpmodel.backend.solvers.selection.fill import envelope_of
from hpmodel.backend.solvers.solver import Cost, Fit, Solver, Task
from hpmodel.backend.step import Step

# The conjugate of a logarithm is infinite at zero, so multipliers of these sizes are tried in turn as a start.
_START_SIZES = (0.0, 1.0, 1e3, 1e6)

# If the squared decrement is above this fraction of the objective, the solution is far off and longer steps are tried.
_FAR_FROM_SOLUTION = 0.05

# Where an exponential is too large, Newton's step gains only a factor of e, so these multiples of it are tried.
_STEP_MULTIPLES = (1, 2, 4, 8, 16)

# The loop typically takes this many steps.
_STEPS = 15

# The interpreter's work in each step is worth this many operations.
_STEP_OVERHEAD = 5e5

# Each step makes about this many passes over the data.
_PASSES_PER_STEP = 20

# Each step spends this many operations on each variable, mostly on an exponential or a logarithm.
_WORK_PER_VARIABLE = 30

# Where the rows overlap at random, a whole solve takes about this many sweeps.
_SWEEPS = 100

# Where the rows form chains or meshes, it takes this many more for each row.
_SWEEPS_PER_CHAINED_ROW = 40

# Rows with no more entries than this tend to be differences or balances, which form such chains.
_SHORT_ROW = 6

# Longer rows form a chain if there are this many times as many of them as their band is wide, as the steps of a
# controller do. Rows with more entries than the second number hardly ever do.
_LEAST_LINKS = 10
_LONG_ROW = 100

# A solve holds about this many copies of the data.
_DATA_COPIES = 6

# Even with no fill, an interior method takes this many operations for each row, each column and every ten entries.
_LEAST_INTERIOR_WORK = 3000


class _DualSteps(CoordinateDescent):
    """Coordinate descent, adapted to the dual's Newton models."""

    def __init__(self, penalty: Separable, is_quadratic: bool) -> None:
        super().__init__(penalty)
        self.is_quadratic = is_quadratic
        # A sampled Gram matrix neglects rows of little weight, and those may be all that ties the multipliers together.
        self.grams.insist_on_exact()

    def most_entering(self, point: Point, in_support: Array) -> int:
        """Let all violators enter at once, since most multipliers leave zero."""
        return len(in_support)

    def solve_restricted(self, restricted: RestrictedModel) -> tuple[Array, float]:
        operator, _ = restricted.model.hessian.parts[0]
        variable_count, multiplier_count = operator.shape
        if multiplier_count <= variable_count:
            return super().solve_restricted(restricted)
        # With more multipliers than variables the Gram matrix is singular, and sweeps over the data do better.
        return self.solve_on_columns(restricted, tries_newton=False)

    def solve(self, model: QuadraticModel) -> Step:
        # 2. Minimise the Newton model.
        step = super().solve(model)
        if self.is_quadratic or not step.decrement**2 > _FAR_FROM_SOLUTION * sum(map(abs, model.point.summands)):
            return step

        # 3. Lengthen the step for as long as the objective falls.
        best = step.z
        best_value = np.inf
        for multiple in _STEP_MULTIPLES:
            trial = self.penalty.projected(model.x + multiple * (step.z - model.x))
            value = model.point.smooth.at(trial).value + self.penalty.value(trial)
            if not value < best_value:
                break
            best = trial
            best_value = value
        return Step(best, step.decrement, self.penalty.change(model.x, best))


class SeparableDualSolver(Solver):
    """The solver for a separable f with constraints or penalties on rows."""

    name = "separable-dual"
    scope = "Squares, entropies, logarithms or powers of single variables, with constraints or penalties on rows"
    method = "Newton steps on the multipliers of the rows, by coordinate descent"
    is_specialised = False
    is_adaptive_only = True

    def fits(self, program: Program) -> Fit:
        objection = program.cached(objection_to_dual)
        if objection:
            return Fit(False, objection)
        return Fit(True, "f is separable and has a conjugate")

    def cost(self, program: Program) -> Cost:
        rows = _row_operator(program)
        height = rows.shape[0]
        entries = rows.entries()
        evaluation_work = _STEPS * (_STEP_OVERHEAD + _PASSES_PER_STEP * entries + _WORK_PER_VARIABLE * program.size)

        # The Newton models are minimised by sweeps or by factorisations, whichever is cheaper.
        sweeps = _SWEEPS
        if program.cached(_are_rows_chained):
            sweeps += _SWEEPS_PER_CHAINED_ROW * height
        sweep_work = entries * sweeps
        factorisation_work = _STEPS * height**3 / (3 * BLAS_SPEEDUP) if height <= LARGEST_GRAM else np.inf

        stored_floats = _DATA_COPIES * (entries + program.size)
        return Cost(evaluation_work + min(sweep_work, factorisation_work), BYTES_PER_NUMBER * stored_floats)

    def leads(self, program: Program) -> bool:
        """Go first if even an interior method without any fill would cost more."""
        rows = _row_operator(program)
        least_interior_work = _LEAST_INTERIOR_WORK * (sum(rows.shape) + rows.entries() / 10)
        return self.cost(program).work < least_interior_work

    def start(self, task: Task) -> Oracles:
        # 1. Form the dual, and find a start.
        program = task.program
        smooth, penalty = dual_of(program)
        start = scaled_start(program, _finite_start(smooth, penalty))
        absolute_rows = None if program.linear_rows is None else entrywise(program.linear_rows.operator, np.abs)
        judge = partial(SeparableCertificate, program, smooth_rows(program), absolute_rows)
        return Oracles(start, _DualSteps(penalty, program.smooth.is_quadratic), judge)


def _row_operator(program: Program) -> Operator:
    if program.linear_rows is not None and not smooth_rows(program):
        return program.linear_rows.operator
    return Matrix(program.cached(row_matrix))


def _are_rows_chained(program: Program) -> bool:
    """Whether a change of one multiplier must travel from row to row, which makes sweeps slow."""
    rows = _row_operator(program)
    height = rows.shape[0]
    if program.linear_rows is None or rows.entries() > _LONG_ROW * height:
        return False
    matrix = compressed_rows(rows.explicit())
    # A variable that is in one row alone absorbs the change there.
    is_private = np.bincount(matrix.indices, minlength=program.size) == 1
    if (abs(matrix) @ is_private > 0).all():
        return False
    if matrix.nnz <= _SHORT_ROW * height:
        return True
    # An inequality that is not active breaks the chain.
    function = program.linear_rows.function
    if np.mean(function.lower == function.upper) < 0.5:
        return False
    mean_bandwidth = envelope_of(matrix) / sum(matrix.shape)
    return height > _LEAST_LINKS * mean_bandwidth


def _finite_start(smooth: Smooth, penalty: Separable) -> Point:
    signs = np.where(penalty.pieces.upper > 0, 1.0, -1.0)
    for size in _START_SIZES:
        start = smooth.at(penalty.projected(size * signs))
        if is_usable(start):
            return start
    raise GaveUp("found no multipliers at which the conjugate is finite")
