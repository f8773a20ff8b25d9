"""HiGHS, for linear programs. Its answer is a vertex, so its zeros are exact."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from hpmodel.backend.background import Background, imported
from hpmodel.backend.budget import Budget, GaveUp
from hpmodel.backend.program import Program
from hpmodel.backend.solvers.census import Census
from hpmodel.backend.solvers.composite.general import GeneralSolver
from hpmodel.backend.solvers.composite.steps import Composite, Method
from hpmodel.backend.solvers.conic.direct import SETUP, Direct
from hpmodel.backend.solvers.conic.polyhedral import Polyhedral
from hpmodel.backend.solvers.conic.program import Answer, Claim, ConeProgram
from hpmodel.backend.solvers.solver import Cost, Fit

_FEASIBILITY = 1e-10  # the tightest that HiGHS accepts
_OPTIONS = {
    "output_flag": False,
    "solver": "ipx",
    "threads": 1,
    "primal_feasibility_tolerance": _FEASIBILITY,
    "dual_feasibility_tolerance": _FEASIBILITY,
}
_PASSES, _DENSE_PASSES = 10_000, 50  # in a whole solve; it iterates with a basis, so fill costs it little
_BYTES = 200  # for each entry


class HighsSolver(GeneralSolver):
    name = "highs"
    scope = "Linear programs, however they are written"
    method = "the interior method of the library HiGHS, with a crossover to a vertex"

    def fits(self, program: Program) -> Fit:
        is_linear = program.found(Census).is_linear
        return Fit(is_linear, f"the model is {'' if is_linear else 'not '}a linear program")

    def cost(self, program: Program) -> Cost:
        sizes = program.found(Census)
        return Cost(
            2 * SETUP + _PASSES * (sizes.entries + sizes.height) + _DENSE_PASSES * sizes.dense_products,
            _BYTES * sizes.entries,
        )

    def method_for(self, composite: Composite) -> Method:
        return Direct(composite, _answers)


def _library() -> Any:
    try:
        return imported("highspy")
    except ImportError as error:
        # OR-Tools ships another build of HiGHS under the same name, and whichever is loaded second fails.
        raise GaveUp(f"could not be loaded ({error})") from error


def _loaded(highspy: Any, program: ConeProgram, parts: Polyhedral, seconds: float) -> Any:
    """A solver that holds the program, with the inequalities as its first rows."""
    rows = np.concatenate([parts.general, parts.equal])
    matrix, lower = program.matrix[rows], -program.offset[rows]
    upper = np.concatenate([np.full(len(parts.general), np.inf), lower[len(parts.general) :]])
    solver = highspy.Highs()
    for name, value in (_OPTIONS | {"time_limit": max(seconds, 0.0)}).items():
        solver.setOptionValue(name, value)
    solver.addCols(program.size, program.linear, *parts.bounds, 0, [], [], [])
    status = solver.addRows(len(rows), lower, upper, matrix.nnz, matrix.indptr, matrix.indices, matrix.data)
    if status == highspy.HighsStatus.kError:
        raise GaveUp("refused the program's coefficients")
    return solver


def _run(solver: Any, budget: Budget) -> None:
    """HiGHS lets go of the interpreter, so this thread stays free to watch the clock and to hear Ctrl-C."""

    def run() -> None:
        solver.run()
        # Its scheduler belongs to the thread, and on Windows must be gone before the thread ends.
        solver.resetGlobalScheduler(False)

    try:
        Background(run).result(budget.check_time)
    except BaseException:
        # HiGHS calls back thousands of times a second. Had it done so all along, each call could have waited for
        # the interpreter behind the caller's other threads.
        for callback in (solver.cbIpmInterrupt, solver.cbSimplexInterrupt):
            callback.subscribe(lambda event: event.interrupt())
        raise


def _answers(program: ConeProgram, tolerance: float, budget: Budget) -> Iterator[Answer]:
    highspy, parts = _library(), Polyhedral(program)
    budget.charge(_PASSES * program.matrix.nnz)
    solver = _loaded(highspy, program, parts, budget.remaining)
    _run(solver, budget)
    budget.check_time()
    if solver.getModelStatus() == highspy.HighsModelStatus.kOptimal:
        solution = solver.getSolution()
        general, equal = np.split(np.array(solution.row_dual), [len(parts.general)])
        reduced_costs = np.array(solution.col_dual)
        z = parts.multipliers(equal, general, np.maximum(reduced_costs, 0), np.maximum(-reduced_costs, 0))
        yield Answer(Claim.SOLVED, np.array(solution.col_value), z)
