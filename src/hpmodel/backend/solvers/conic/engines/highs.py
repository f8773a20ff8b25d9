"""The library HiGHS as an engine for linear programs. Its answer is a vertex, so its zeros are exact."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from hpmodel.backend.background import Background, imported
from hpmodel.backend.budget import OPERATIONS_PER_SECOND, Budget, GaveUp
from hpmodel.backend.linear.arrays import Array
from hpmodel.backend.program import Program
from hpmodel.backend.solvers.conic.engines.isolation import LONGEST_UNSTOPPABLE, stoppable
from hpmodel.backend.solvers.conic.engines.polyhedral import BoundsAndRows
from hpmodel.backend.solvers.conic.method import ConicMethod
from hpmodel.backend.solvers.conic.program import ConeProgram, EngineAnswer, EngineClaim
from hpmodel.backend.solvers.general.newton_step import CompositeTerms, Method
from hpmodel.backend.solvers.general.solver import GeneralSolver
from hpmodel.backend.solvers.selection.sizes import ModelSizes
from hpmodel.backend.solvers.solver import Cost, Fit

# This is the tightest feasibility tolerance that HiGHS accepts.
_FEASIBILITY_TOLERANCE = 1e-10

# This rule of its presolve can take minutes on a few thousand rows. The interior method copes with such rows itself.
_DEPENDENT_EQUATIONS_RULE = 1 << 10

_OPTIONS = {
    "solver": "ipx",
    "threads": 1,
    "presolve_rule_off": _DEPENDENT_EQUATIONS_RULE,
    "primal_feasibility_tolerance": _FEASIBILITY_TOLERANCE,
    "dual_feasibility_tolerance": _FEASIBILITY_TOLERANCE,
}

# A solve needs about this much memory for each entry of the data.
_BYTES_PER_ENTRY = 200


class HighsSolver(GeneralSolver):
    """Linear programs, by the interior method of HiGHS.

    Problem:
        minimise c'x  subject to  row_lower <= Ax <= row_upper,  lower <= x <= upper.

    Steps:
        1. Split the rows of the cone form into bounds, inequalities and equalities.
        2. Run the interior method IPX, with a crossover to a vertex. A long call runs in a worker process.
        3. Put the multipliers back in the cone form's order. `ConicMethod` then has the answer judged.

    Source:
        Schork and Gondzio, "Implementation of an interior point method with basis preconditioning", 2020.
    """

    name = "highs"
    scope = "Linear programs, however they are written"
    method = "the interior method of the library HiGHS, with a crossover to a vertex"

    def fits(self, program: Program) -> Fit:
        if program.cached(ModelSizes).is_linear:
            return Fit(True, "the model is a linear program")
        return Fit(False, "the model is not a linear program")

    def cost(self, program: Program) -> Cost:
        sizes = program.cached(ModelSizes)
        # It iterates with a basis and does not factorise the whole system, but a basis fills in where that system does.
        amounts = {
            "solves": 1,
            "vectors": sizes.length,
            "data": sizes.entries,
            "data by the root of the basis": sizes.entries * np.sqrt(min(sizes.size, sizes.height)),
            "factor entries": sizes.factor.entries,
            "sparse products": sizes.sparse_products,
            "dense products": sizes.dense_products,
        }
        return Cost.priced(self.name, amounts, _BYTES_PER_ENTRY * sizes.entries)

    def method_for(self, program: Program, composite: CompositeTerms) -> Method:
        # HiGHS looks at its clock too seldom while it factorises a basis, which can fill in as the whole system does.
        work = max(self.cost(program).work, program.cached(ModelSizes).factor.products)
        is_brief = work < LONGEST_UNSTOPPABLE * OPERATIONS_PER_SECOND
        return ConicMethod(composite, partial(_answers, self.cost(program).work, is_brief))


def _answers(
    work: float, is_brief: bool, program: ConeProgram, tolerance: float, budget: Budget
) -> Iterator[EngineAnswer]:
    """Yield the optimal vertex, if HiGHS finds one. It always works to its tightest tolerance."""
    # 1. Split the rows.
    constraints = BoundsAndRows(program)

    # 2. Run HiGHS.
    budget.charge(work)
    status, vectors = _run(_columns_and_rows(program, constraints), is_brief, budget)
    if status != "kOptimal":
        return

    # 3. Gather the multipliers. The sign of a reduced cost tells which bound it belongs to.
    of_inequalities, of_equalities = np.split(vectors["row_dual"], [len(constraints.inequalities)])
    reduced_costs = vectors["col_dual"]
    of_lower_bounds = np.maximum(reduced_costs, 0)
    of_upper_bounds = np.maximum(-reduced_costs, 0)
    z = constraints.multipliers(of_equalities, of_inequalities, of_lower_bounds, of_upper_bounds)
    yield EngineAnswer(EngineClaim.SOLVED, vectors["col_value"], z)


def _columns_and_rows(program: ConeProgram, constraints: BoundsAndRows) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    """Return the first two arguments of `highs_call.solve`. The inequalities come before the equalities."""
    order = np.concatenate([constraints.inequalities, constraints.equalities])
    matrix = program.matrix[order]
    row_lower = -program.offset[order]
    row_upper = row_lower.copy()
    row_upper[: len(constraints.inequalities)] = np.inf
    columns = (program.linear, constraints.lower, constraints.upper)
    rows = (row_lower, row_upper, matrix.indptr, matrix.indices, matrix.data)
    return columns, rows


def _run(data: tuple[Any, ...], is_brief: bool, budget: Budget) -> tuple[str, dict[str, Array]]:
    """Call HiGHS in this process if it ends soon, and otherwise in a worker. The answer is the same."""
    try:
        solve = imported("hpmodel.backend.solvers.conic.engines.highs_call").solve
    except ImportError as error:
        # Another package may have loaded another build of HiGHS under the same name.
        raise GaveUp(f"could not be loaded ({error})") from error
    options = _OPTIONS | {"output_flag": budget.is_verbose}
    if is_brief:
        timed_options = options | {"time_limit": np.clip(budget.remaining, 0.0, LONGEST_UNSTOPPABLE)}
        # A thread of its own keeps HiGHS away from the scheduler of a host that uses it too.
        status, vectors = Background(partial(solve, *data, timed_options)).result(budget.check_time)
        if status != "kTimeLimit":
            return status, vectors
    budget.check_time()
    return stoppable(solve, (*data, options), budget.check_time, budget.is_verbose)
