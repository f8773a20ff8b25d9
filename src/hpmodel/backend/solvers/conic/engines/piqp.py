"""The library PIQP as an engine for the quadratic programs that a polyhedral g leaves."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.background import imported
from hpmodel.backend.budget import OPERATIONS_PER_SECOND, UNNOTICED_WORK, Budget
from hpmodel.backend.functions.cones import ConeKind
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.linear.arrays import Array
from hpmodel.backend.program import Program
from hpmodel.backend.solvers.conic.engines.isolation import LONGEST_UNSTOPPABLE, stoppable
from hpmodel.backend.solvers.conic.engines.polyhedral import BoundsAndRows
from hpmodel.backend.solvers.conic.method import ConicMethod
from hpmodel.backend.solvers.conic.program import ConeProgram, EngineAnswer, EngineClaim
from hpmodel.backend.solvers.general.newton_step import CompositeTerms, Method
from hpmodel.backend.solvers.general.solver import GeneralSolver
from hpmodel.backend.solvers.selection.sizes import ModelSizes, objection_to_cones
from hpmodel.backend.solvers.solver import Cost, Fit

# PIQP is asked for this fraction of our tolerance, since our test looks at each entry, and PIQP's only at norms.
_TOLERANCE_FRACTION = 1e-3

_TOLERANCE_SETTINGS = ("eps_abs", "eps_rel", "eps_duality_gap_abs", "eps_duality_gap_rel")

# A solve needs about this much memory for each entry of the factor, counting the copies of the data.
_BYTES_PER_ENTRY = 100

# Ill-conditioned difference operators need over a hundred iterations.
_MOST_ITERATIONS = 250

# A dense iteration of fewer multiplications than this costs less than slicing sparse matrices.
_SMALL_DENSE_WORK = 3e5

# PIQP cannot be stopped, so in this process it gets only the iterations that fit into the time that is left. It
# gets this many seconds at least, since a worker would not be done any sooner.
_SHORTEST_TURN = 1.0

# If fewer iterations than this would fit, the call goes to a worker from the start.
_USUAL_ITERATIONS = 50

# A call for a quadratic program that cannot take more operations than this always gets all its iterations.
_CHEAP_CALL = 2e9

_OUT_OF_ITERATIONS = "PIQP_MAX_ITER_REACHED"

# With any other status, the last iterate is offered to the judge as a solution.
_CLAIMS = {"PIQP_PRIMAL_INFEASIBLE": EngineClaim.INFEASIBLE, "PIQP_DUAL_INFEASIBLE": EngineClaim.UNBOUNDED}


class PiqpSolver(GeneralSolver):
    """A smooth f plus a polyhedral g, by Newton steps that are each one quadratic program for PIQP.

    Problem:
        minimise x'Px / 2 + c'x  subject to  Ax = b,  Gx + h >= 0,  lower <= x <= upper.

    Steps:
        1. Write out the cone form's factored parts, and split its rows into bounds, inequalities and equalities.
        2. Run PIQP, an interior method inside the proximal method of multipliers. A long call runs in a worker.
        3. Put the multipliers back in the cone form's order. `ConicMethod` then has the answer judged.

    Source:
        Schwan, Jiang, Kuhn and Jones, "PIQP: A proximal interior-point quadratic programming solver", 2023.
    """

    name = "piqp"
    scope = "A polyhedral g: linear constraints, l1 terms, hinges and maxima"
    method = "each step is a quadratic program for the library PIQP"

    def fits(self, program: Program) -> Fit:
        if objection_to_cones(program.coupled, ConeKind.NONNEGATIVE):
            return Fit(False, "g is not polyhedral")
        if any(term.function.is_finite_at_edge for term in program.smooth.terms):
            return Fit(False, "the minimiser may lie on the edge of f's domain")
        return Fit(True, "g is polyhedral")

    def cost(self, program: Program) -> Cost:
        sizes = program.cached(ModelSizes)
        entries = sizes.factor.entries
        if sizes.spectral:
            # The Hessian of a function of a matrix is dense.
            entries += sizes.size**2
        steps = sizes.steps([])
        iterations = steps * sizes.iterations
        dense_hessians = sum(
            function.width * sizes.size * (sizes.size + function.width) for _, function in sizes.spectral
        )
        amounts = {
            **sizes.amounts_for_models(steps),
            "vectors": iterations * sizes.length,
            "data": iterations * sizes.model_entries,
            "factor entries": iterations * sizes.factor.entries,
            "factor products": iterations * (sizes.factor.products + dense_hessians),
        }
        return Cost.priced(self.name, amounts, _BYTES_PER_ENTRY * entries)

    def absorbed(self, program: Program) -> list[Term]:
        """Return no term, since PIQP can take f only through its quadratic models."""
        return []

    def method_for(self, program: Program, composite: CompositeTerms) -> Method:
        return ConicMethod(composite, partial(_answers, self.iteration_work(program)))


def _answers(iteration_work: float, program: ConeProgram, tolerance: float, budget: Budget) -> Iterator[EngineAnswer]:
    """Yield PIQP's one answer."""
    # 1. Write the program out, and split its rows.
    program = program.expanded().lifted()
    constraints = BoundsAndRows(program)

    # 2. Run PIQP.
    data = _setup_arguments(program, constraints)
    most_iterations = _worthwhile_iterations(program, iteration_work, budget)
    status, iterations, vectors = _run(data, tolerance, most_iterations, iteration_work, budget)
    budget.charge(iterations * iteration_work)

    # 3. Gather the multipliers. PIQP gives those of the equalities the opposite sign.
    z = constraints.multipliers(-vectors["y"], vectors["z_l"], vectors["z_bl"], vectors["z_bu"])
    yield EngineAnswer(_CLAIMS.get(status, EngineClaim.SOLVED), vectors["x"], z)

    # Further runs, in other scales or for a proof, would mostly use up their iterations too.
    if status == _OUT_OF_ITERATIONS:
        budget.require_worth_repeating(unnoticed_work=0.0)


def _worthwhile_iterations(program: ConeProgram, iteration_work: float, budget: Budget) -> int:
    """Return after how many iterations the next solver is the better hope.

    A long run on a quadratic program often ends well where other solvers fail, so it may do what a stalled solver may.
    On a linear program it has nearly always diverged, so it may do only what the next solver would need.
    """
    is_linear = not program.quadratic.nnz
    cheap_work = UNNOTICED_WORK if is_linear else _CHEAP_CALL
    if _MOST_ITERATIONS * iteration_work < cheap_work:
        return _MOST_ITERATIONS
    work = max(budget.turn.rival(), cheap_work) if is_linear else budget.turn.allowance()
    return int(np.clip(work / iteration_work, _USUAL_ITERATIONS, _MOST_ITERATIONS))


def _setup_arguments(program: ConeProgram, constraints: BoundsAndRows) -> tuple[Any, ...]:
    """Return P, c, A, b, G, the lower and upper bounds of Gx, and those of x. PIQP takes None for what is absent."""
    is_small = program.size**2 * (program.size + program.height) < _SMALL_DENSE_WORK
    by_columns = np.asfortranarray if is_small else sp.csc_matrix
    matrix = program.matrix.toarray() if is_small else program.matrix
    quadratic = program.quadratic.toarray() if is_small else program.quadratic

    def with_right_side(rows: Array) -> tuple[Any, Any]:
        if not len(rows):
            return None, None
        return by_columns(matrix[rows]), -program.offset[rows]

    A, b = with_right_side(constraints.equalities)
    G, row_lower = with_right_side(constraints.inequalities)
    # P is symmetric, and its transpose is stored by columns already.
    P = by_columns(quadratic.T)
    return P, program.linear, A, b, G, row_lower, None, constraints.lower, constraints.upper


def _run(
    data: tuple[Any, ...], tolerance: float, most_iterations: int, iteration_work: float, budget: Budget
) -> tuple[str, int, dict[str, Array]]:
    """Call PIQP in this process if it ends soon, and otherwise in a worker. The answer is the same."""
    solve = imported("hpmodel.backend.solvers.conic.engines.piqp_call").solve
    settings = dict.fromkeys(_TOLERANCE_SETTINGS, _TOLERANCE_FRACTION * tolerance)
    settings["verbose"] = budget.is_verbose

    seconds = np.clip(budget.remaining, _SHORTEST_TURN, LONGEST_UNSTOPPABLE)
    affordable_iterations = min(int(seconds * OPERATIONS_PER_SECOND / iteration_work), most_iterations)
    if affordable_iterations >= _USUAL_ITERATIONS:
        status, iterations, vectors = solve(data, settings | {"max_iter": affordable_iterations})
        was_cut_short = status == _OUT_OF_ITERATIONS and affordable_iterations < most_iterations
        if not was_cut_short:
            return status, iterations, vectors
    budget.check_time()
    return stoppable(solve, (data, settings | {"max_iter": most_iterations}), budget.check_time, budget.is_verbose)
