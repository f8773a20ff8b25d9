"""Newton's method on the active set. It is slow from afar, and by far the quickest from a neighbouring answer.

Re-solves of a model with parameters use a `Workspace` directly, from `solving/resolve/`. This file offers the same
method as an engine for cone programs, where it starts cold.

Problem
-------
    minimise  x'Px / 2 + |Fx|^2 / 2 + c'x   subject to  Gx + h in zero, nonnegative and second-order cones.

Steps
-----
1. Pack the program: the rows of F become squares, those of linear cones become bounded scalar rows, and the
   second-order cones come last.
2. Order the Newton matrix and find the pattern of its factor.
3. Scale the model, and run the proximal method of multipliers with semismooth Newton steps. `kernels/resolve.py`
   lists the steps of that method.
4. Read off x and the cones' multipliers.

Source
------
Hermans, Themelis and Patrinos, "QPALM: a Newton-type proximal augmented Lagrangian method for quadratic programs",
2019. We also treat kinks and second-order cones, and have our own rules for the penalties.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.budget import Budget
from hpmodel.backend.functions.cones import ConeKind
from hpmodel.backend.kernels.packed import SQUARE_ROW, PackedData, RowFunction
from hpmodel.backend.linear.arrays import Array, ExplicitMatrix, compressed_rows, row_numbers
from hpmodel.backend.program import Program
from hpmodel.backend.solvers.conic.engines.active_set.keys import matrix_from_keys, with_shared_columns
from hpmodel.backend.solvers.conic.engines.active_set.workspace import Workspace
from hpmodel.backend.solvers.conic.method import ConicMethod
from hpmodel.backend.solvers.conic.program import ConeProgram, EngineAnswer, EngineClaim
from hpmodel.backend.solvers.general.newton_step import CompositeTerms, Method
from hpmodel.backend.solvers.general.solver import GeneralSolver
from hpmodel.backend.solvers.selection.sizes import ModelSizes, objection_to_cones
from hpmodel.backend.solvers.solver import Cost, Fit

# The interpreter adds about this many operations to each step.
_STEP_OVERHEAD = 2e6

# The cost of a cold start is put at this many Newton steps, since it often fails.
_COLD_START_STEPS = 1000

# The cost of a Newton step is put at this many passes over the data, beside its factorisation.
_PASSES_PER_STEP = 100

# The solver needs about this many bytes for each entry of the factor.
_BYTES_PER_ENTRY = 100

# The engine aims at this fraction of the tolerance, since the cone form is not quite the user's problem.
_TOLERANCE_FRACTION = 0.1

# These are the functions of a packed model's scalar rows that stand for the two linear cones.
LINEAR_CONE_ROWS = {
    ConeKind.ZERO: RowFunction(lower=0.0, upper=0.0),
    ConeKind.NONNEGATIVE: RowFunction(lower=0.0),
}


class ActiveSetSolver(GeneralSolver):
    """The entry of the active-set method in the table of solvers."""

    name = "active-set"
    scope = "Linear and second-order cones; it takes over when a model with parameters is solved again"
    method = "Newton steps on the active set of a proximal augmented Lagrangian, from the last answer"
    needs_warm_start = True

    def fits(self, program: Program) -> Fit:
        objection = objection_to_cones([*program.coupled, *program.domain_terms], ConeKind.SECOND_ORDER)
        if objection:
            return Fit(False, objection)
        return Fit(True, "all its cones are linear or of second order")

    def cost(self, program: Program) -> Cost:
        sizes = program.cached(ModelSizes)
        cone_work = sum(term.function.width**2 * term.operator.entries() for term in program.nonpolyhedral)
        step_work = sizes.factor.products + cone_work + _PASSES_PER_STEP * sizes.entries + _STEP_OVERHEAD
        total_work = sizes.steps(self.absorbed(program)) * _COLD_START_STEPS * step_work
        return Cost(total_work, _BYTES_PER_ENTRY * sizes.factor.entries)

    def method_for(self, program: Program, composite: CompositeTerms) -> Method:
        return ConicMethod(composite, _answers)


def _answers(program: ConeProgram, tolerance: float, budget: Budget) -> Iterator[EngineAnswer]:
    """Solve the cone program, and yield the one answer for the judge to test."""
    # 1. Pack the program. The weights of a half are those of |Fx|^2 / 2, and have no effect on the other rows.
    square_count = program.factor.shape[0]
    functions, cone_starts = _row_functions_and_cones(program)
    A = _stacked_rows(program, cone_starts)
    data = PackedData(
        program.linear,
        program.quadratic.data,
        A.data,
        shift=np.concatenate([np.zeros(square_count), program.offset]),
        weights=np.full(A.shape[0], 0.5),
        constant=program.constant,
    )

    # 2. Order the Newton matrix.
    workspace = Workspace(program.quadratic, A, functions, cone_starts)

    # 3. Scale and solve.
    workspace.solve(data, _TOLERANCE_FRACTION * tolerance, budget.remaining)
    budget.charge(workspace.steps * workspace.work)

    # 4. The kernel's multipliers lie in the polar cones, and a cone program's in the dual cones.
    x, y = workspace.latest
    yield EngineAnswer(EngineClaim.SOLVED, x, -y[square_count:])


def _row_functions_and_cones(program: ConeProgram) -> tuple[Array, Array]:
    """Return the table of the scalar rows' functions, and the rows at which the second-order cones start and end."""
    tables = [np.tile(SQUARE_ROW, (program.factor.shape[0], 1))]
    cone_widths: list[int] = []
    for block in program.blocks:
        cone_count = len(block.log_weights)
        if block.cone.kind in LINEAR_CONE_ROWS:
            tables.append(np.tile(LINEAR_CONE_ROWS[block.cone.kind], (cone_count, 1)))
        else:
            cone_widths += [block.cone.width] * cone_count
    functions = np.vstack(tables)
    return functions, len(functions) + np.cumsum([0, *cone_widths])


def _stacked_rows(program: ConeProgram, cone_starts: Array) -> ExplicitMatrix:
    """Return F above G in CSR form, with stored zeros where they give the rows of a cone the same pattern."""
    stacked = sp.vstack([compressed_rows(program.factor), program.matrix], format="csr")
    given_keys = row_numbers(stacked) * program.size + stacked.indices
    keys = with_shared_columns(given_keys, program.size, cone_starts)
    # Without any entries, bincount returns integers.
    values = np.bincount(np.searchsorted(keys, given_keys), stacked.data, len(keys)).astype(float)
    return matrix_from_keys(keys, values, stacked.shape)
