"""PIQP, for the quadratic programs that a polyhedral g leaves."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.budget import Budget
from hpmodel.backend.functions.cones import Kind
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.program import Program
from hpmodel.backend.solvers.census import Census, undescribed
from hpmodel.backend.solvers.composite.general import GeneralSolver
from hpmodel.backend.solvers.composite.steps import Composite, Method
from hpmodel.backend.solvers.conic.direct import SETUP, Direct
from hpmodel.backend.solvers.conic.isolation import stoppable
from hpmodel.backend.solvers.conic.polyhedral import Polyhedral
from hpmodel.backend.solvers.conic.program import Answer, Claim, ConeProgram
from hpmodel.backend.solvers.solver import Cost, Fit

_SHARE = 1e-3  # of the tolerance; our test looks at each entry, and PIQP's at norms
_PASSES, _VECTOR_PASSES = 15, 150  # in one iteration, over the factor and over the rows and columns
_BYTES = 100  # for each entry of the factor, with the copies of the data
_MOST_ITERATIONS = 250  # ill-conditioned differences need over a hundred
_SMALL_DENSE = 3e5  # multiplications of an iteration that costs less than slicing sparse matrices
_QUICK_SIZE = 100_000  # rows, columns and entries of a call that is over before anyone would stop it


class PiqpSolver(GeneralSolver):
    name = "piqp"
    scope = "A polyhedral g: linear constraints, l1 terms, hinges and maxima"
    method = "each step is a quadratic program for the library PIQP"

    def fits(self, program: Program) -> Fit:
        if undescribed(program.coupled, Kind.NONNEGATIVE):
            return Fit(False, "g is not polyhedral")
        if any(term.function.is_finite_at_edge for term in program.smooth.terms):
            return Fit(False, "the minimiser may lie on the edge of f's domain")
        return Fit(True, "g is polyhedral")

    def cost(self, program: Program) -> Cost:
        sizes = program.found(Census)
        iteration = (
            sizes.factor.products + _PASSES * sizes.factor.entries + _VECTOR_PASSES * (sizes.size + sizes.height)
        )
        iteration += sum(core.width * sizes.size * (sizes.size + core.width) for _, core in sizes.spectral)
        numbers = sizes.factor.entries + sizes.size**2 * bool(sizes.spectral)
        return Cost(sizes.steps([]) * (SETUP + sizes.iterations * iteration), _BYTES * numbers)

    def absorbed(self, program: Program) -> list[Term]:
        return []

    def method_for(self, composite: Composite) -> Method:
        return Direct(composite, _answers)


def _solve(program: ConeProgram, tolerance: float) -> tuple[Answer, int]:
    import piqp

    is_small = program.size**2 * (program.size + len(program.offset)) < _SMALL_DENSE
    parts, solver = Polyhedral(program), piqp.DenseSolver() if is_small else piqp.SparseSolver()
    settings, offset, stored = solver.settings, program.offset, np.asfortranarray if is_small else sp.csc_matrix
    matrix, square = (each.toarray() if is_small else each for each in (program.matrix, program.square))
    settings.eps_abs = settings.eps_rel = _SHARE * tolerance
    settings.eps_duality_gap_abs = settings.eps_duality_gap_rel = _SHARE * tolerance
    settings.max_iter = _MOST_ITERATIONS
    equalities = (stored(matrix[parts.equal]), -offset[parts.equal]) if len(parts.equal) else (None, None)
    rows = (stored(matrix[parts.general]), -offset[parts.general]) if len(parts.general) else (None, None)
    solver.setup(stored(square.T), program.linear, *equalities, *rows, None, *parts.bounds)
    status, result = solver.solve(), solver.result
    z = parts.multipliers(-result.y, result.z_l, result.z_bl, result.z_bu)
    claims = {piqp.PIQP_PRIMAL_INFEASIBLE: Claim.INFEASIBLE, piqp.PIQP_DUAL_INFEASIBLE: Claim.UNBOUNDED}
    return Answer(claims.get(status, Claim.SOLVED), np.array(result.x), z), result.info.iter


def _answers(program: ConeProgram, tolerance: float, budget: Budget) -> Iterator[Answer]:
    program = program.expanded().lifted()
    call = partial(_solve, program, tolerance)
    size = program.size + len(program.offset) + program.matrix.nnz + program.square.nnz
    answer, iterations = call() if size < _QUICK_SIZE else stoppable(call, budget.check_time)
    budget.charge(iterations * _VECTOR_PASSES * size)
    yield answer
