"""PIQP, for the quadratic programs that a polyhedral g leaves."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.background import imported
from hpmodel.backend.budget import OPERATIONS_PER_SECOND, Budget
from hpmodel.backend.functions.cones import ConeKind
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.linear.arrays import Array
from hpmodel.backend.program import Program
from hpmodel.backend.solvers.conic.engines.isolation import LONGEST_UNSTOPPABLE, stoppable
from hpmodel.backend.solvers.conic.engines.polyhedral import Polyhedral
from hpmodel.backend.solvers.conic.method import CONE_FORM_WORK, ConicMethod
from hpmodel.backend.solvers.conic.program import Answer, Claim, ConeProgram
from hpmodel.backend.solvers.general.newton_step import CompositeTerms, Method
from hpmodel.backend.solvers.general.solver import GeneralSolver
from hpmodel.backend.solvers.selection.sizes import ModelSizes, objection_to_cones
from hpmodel.backend.solvers.solver import Cost, Fit

_SHARE = 1e-3  # of the tolerance; our test looks at each entry, and PIQP's at norms
_PASSES, _VECTOR_PASSES = 15, 150  # in one iteration, over the factor and over the rows and columns
_BYTES = 100  # for each entry of the factor, with the copies of the data
_MOST_ITERATIONS = 250  # ill-conditioned differences need over a hundred
_SMALL_DENSE = 3e5  # multiplications of an iteration that costs less than slicing sparse matrices
_CLAIMS = {"PIQP_PRIMAL_INFEASIBLE": Claim.INFEASIBLE, "PIQP_DUAL_INFEASIBLE": Claim.UNBOUNDED}

# PIQP cannot be stopped, so in this process it gets only the iterations that fit into the time that is left. It
# gets this many seconds at least, since a worker would not be done any sooner.
_SHORTEST_TURN = 1.0

# If fewer iterations than this would fit, the call goes to a worker from the start.
_USUAL_ITERATIONS = 50


class PiqpSolver(GeneralSolver):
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
        numbers = sizes.factor.entries + sizes.size**2 * bool(sizes.spectral)
        return Cost(sizes.steps([]) * (CONE_FORM_WORK + sizes.iterations * _iteration_work(program)), _BYTES * numbers)

    def absorbed(self, program: Program) -> list[Term]:
        return []

    def method_for(self, program: Program, composite: CompositeTerms) -> Method:
        return ConicMethod(composite, partial(_answers, _iteration_work(program)))


def _iteration_work(program: Program) -> float:
    sizes = program.cached(ModelSizes)
    factorisation = sizes.factor.products + _PASSES * sizes.factor.entries
    spectral = sum(core.width * sizes.size * (sizes.size + core.width) for _, core in sizes.spectral)
    return factorisation + spectral + _VECTOR_PASSES * (sizes.size + sizes.height)


def _data(program: ConeProgram, parts: Polyhedral) -> tuple[Any, ...]:
    """The arguments of PIQP's `setup`."""
    is_small = program.size**2 * (program.size + len(program.offset)) < _SMALL_DENSE
    offset, stored = program.offset, np.asfortranarray if is_small else sp.csc_matrix
    matrix, square = (each.toarray() if is_small else each for each in (program.matrix, program.square))
    equalities = (stored(matrix[parts.equal]), -offset[parts.equal]) if len(parts.equal) else (None, None)
    rows = (stored(matrix[parts.general]), -offset[parts.general]) if len(parts.general) else (None, None)
    return stored(square.T), program.linear, *equalities, *rows, None, *parts.bounds


def _run(
    data: tuple[Any, ...], tolerance: float, iteration_work: float, budget: Budget
) -> tuple[str, int, dict[str, Array]]:
    """In this process if it ends soon, and otherwise in a worker. The answer is the same."""
    solve = imported("hpmodel.backend.solvers.conic.engines.piqp_call").solve
    settings = dict.fromkeys(("eps_abs", "eps_rel", "eps_duality_gap_abs", "eps_duality_gap_rel"), _SHARE * tolerance)
    settings["verbose"] = budget.is_verbose
    seconds = np.clip(budget.remaining, _SHORTEST_TURN, LONGEST_UNSTOPPABLE)
    affordable = min(int(seconds * OPERATIONS_PER_SECOND / iteration_work), _MOST_ITERATIONS)
    if affordable >= _USUAL_ITERATIONS:
        status, iterations, vectors = solve(data, settings | {"max_iter": affordable})
        if status != "PIQP_MAX_ITER_REACHED" or affordable == _MOST_ITERATIONS:
            return status, iterations, vectors
    budget.check_time()
    return stoppable(solve, (data, settings | {"max_iter": _MOST_ITERATIONS}), budget.check_time, budget.is_verbose)


def _answers(iteration_work: float, program: ConeProgram, tolerance: float, budget: Budget) -> Iterator[Answer]:
    program = program.expanded().lifted()
    parts = Polyhedral(program)
    status, iterations, vectors = _run(_data(program, parts), tolerance, iteration_work, budget)
    size = program.size + len(program.offset) + program.matrix.nnz + program.square.nnz
    budget.charge(iterations * _VECTOR_PASSES * size)
    z = parts.multipliers(-vectors["y"], vectors["z_l"], vectors["z_bl"], vectors["z_bu"])
    yield Answer(_CLAIMS.get(status, Claim.SOLVED), vectors["x"], z)
