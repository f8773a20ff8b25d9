"""HiGHS, through SciPy, for linear programs. Its answer is a vertex, so its zeros are exact."""

from __future__ import annotations

from collections.abc import Iterator

from hpmodel.backend.budget import Budget
from hpmodel.backend.program import Program
from hpmodel.backend.solvers.census import Census
from hpmodel.backend.solvers.composite.general import GeneralSolver
from hpmodel.backend.solvers.composite.steps import Composite, Method
from hpmodel.backend.solvers.conic.direct import SETUP, Direct
from hpmodel.backend.solvers.conic.polyhedral import Polyhedral
from hpmodel.backend.solvers.conic.program import Answer, Claim, ConeProgram
from hpmodel.backend.solvers.solver import Cost, Fit

_FEASIBILITY = 1e-10  # the tightest that HiGHS accepts
_SOLVED = 0  # SciPy's status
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


def _answers(program: ConeProgram, tolerance: float, budget: Budget) -> Iterator[Answer]:
    from scipy.optimize import linprog

    parts, matrix, offset = Polyhedral(program), program.matrix, program.offset
    budget.charge(_PASSES * matrix.nnz)
    options = {"primal_feasibility_tolerance": _FEASIBILITY, "dual_feasibility_tolerance": _FEASIBILITY}
    options["time_limit"] = max(budget.seconds - budget.elapsed, 0.0)
    rows = -matrix[parts.general], offset[parts.general], matrix[parts.equal], -offset[parts.equal]
    result = linprog(program.linear, *rows, parts.bounds.T, method="highs-ipm", options=options)
    budget.check_time()
    if result.status == _SOLVED:
        prices = result.eqlin.marginals, -result.ineqlin.marginals, result.lower.marginals, -result.upper.marginals
        yield Answer(Claim.SOLVED, result.x, parts.multipliers(*prices))
