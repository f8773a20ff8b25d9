"""HiGHS, for linear programs. Its answer is a vertex, so its zeros are exact."""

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
from hpmodel.backend.solvers.conic.engines.polyhedral import Polyhedral
from hpmodel.backend.solvers.conic.method import CONE_FORM_WORK, ConicMethod
from hpmodel.backend.solvers.conic.program import Answer, Claim, ConeProgram
from hpmodel.backend.solvers.general.newton_step import CompositeTerms, Method
from hpmodel.backend.solvers.general.solver import GeneralSolver
from hpmodel.backend.solvers.selection.sizes import ModelSizes
from hpmodel.backend.solvers.solver import Cost, Fit

_FEASIBILITY = 1e-10  # the tightest that HiGHS accepts

# This rule of its presolve can take minutes on a few thousand rows. The interior method copes with such rows itself.
_DEPENDENT_EQUATIONS = 1 << 10

_OPTIONS = {
    "solver": "ipx",
    "threads": 1,
    "presolve_rule_off": _DEPENDENT_EQUATIONS,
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
        is_linear = program.cached(ModelSizes).is_linear
        return Fit(is_linear, f"the model is {'' if is_linear else 'not '}a linear program")

    def cost(self, program: Program) -> Cost:
        sizes = program.cached(ModelSizes)
        return Cost(
            2 * CONE_FORM_WORK + _PASSES * (sizes.entries + sizes.height) + _DENSE_PASSES * sizes.dense_products,
            _BYTES * sizes.entries,
        )

    def method_for(self, program: Program, composite: CompositeTerms) -> Method:
        # HiGHS looks at its clock too seldom while it factorises a basis, which can fill in as the whole system does.
        work = max(self.cost(program).work, program.cached(ModelSizes).factor.products)
        is_brief = work < LONGEST_UNSTOPPABLE * OPERATIONS_PER_SECOND
        return ConicMethod(composite, partial(_answers, is_brief))


def _data(program: ConeProgram, parts: Polyhedral) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    """The columns and the rows, of which the inequalities come first."""
    rows = np.concatenate([parts.general, parts.equal])
    matrix, lower = program.matrix[rows], -program.offset[rows]
    upper = np.concatenate([np.full(len(parts.general), np.inf), lower[len(parts.general) :]])
    return (program.linear, *parts.bounds), (lower, upper, matrix.indptr, matrix.indices, matrix.data)


def _run(data: tuple[Any, ...], is_brief: bool, budget: Budget) -> tuple[str, dict[str, Array]]:
    """In this process if it ends soon, and otherwise in a worker. The answer is the same."""
    try:
        solve = imported("hpmodel.backend.solvers.conic.engines.highs_call").solve
    except ImportError as error:
        # Another package may have loaded another build of HiGHS under the same name.
        raise GaveUp(f"could not be loaded ({error})") from error
    options = _OPTIONS | {"output_flag": budget.is_verbose}
    if is_brief:
        # A thread of its own keeps HiGHS away from the scheduler of a host that uses it too.
        timed = options | {"time_limit": np.clip(budget.remaining, 0.0, LONGEST_UNSTOPPABLE)}
        status, vectors = Background(partial(solve, *data, timed)).result(budget.check_time)
        if status != "kTimeLimit":
            return status, vectors
    budget.check_time()
    return stoppable(solve, (*data, options), budget.check_time, budget.is_verbose)


def _answers(is_brief: bool, program: ConeProgram, tolerance: float, budget: Budget) -> Iterator[Answer]:
    parts = Polyhedral(program)
    budget.charge(_PASSES * program.matrix.nnz)
    status, vectors = _run(_data(program, parts), is_brief, budget)
    if status == "kOptimal":
        general, equal = np.split(vectors["row_dual"], [len(parts.general)])
        reduced_costs = vectors["col_dual"]
        z = parts.multipliers(equal, general, np.maximum(reduced_costs, 0), np.maximum(-reduced_costs, 0))
        yield Answer(Claim.SOLVED, vectors["col_value"], z)
