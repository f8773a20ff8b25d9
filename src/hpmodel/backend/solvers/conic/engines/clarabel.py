"""The library Clarabel as an engine, for sparse models and for exponential and power cones."""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.background import imported
from hpmodel.backend.budget import Budget, InnerIteration
from hpmodel.backend.functions.cones import ConeKind
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.memory import require_memory
from hpmodel.backend.program import Program
from hpmodel.backend.solvers.conic.method import ConicMethod
from hpmodel.backend.solvers.conic.program import ConeBlock, ConeProgram, EngineAnswer, EngineClaim
from hpmodel.backend.solvers.general.newton_step import CompositeTerms, Method
from hpmodel.backend.solvers.general.solver import GeneralSolver
from hpmodel.backend.solvers.selection.sizes import ModelSizes, objection_to_cones
from hpmodel.backend.solvers.selection.structure import worth_cones
from hpmodel.backend.solvers.solver import Cost, Fit


class _ClarabelRun(NamedTuple):
    """The fraction of our tolerance that one run aims at, and the shift of the diagonal of its Newton systems."""

    tolerance_fraction: float
    regularisation: float


# Either run may succeed where the other fails.
_RUNS = (_ClarabelRun(1.0, 1e-10), _ClarabelRun(1e-3, 1e-8))

# Clarabel's own tolerances are at rounding, so that it goes on until it is told to stop or can gain no more.
_LIBRARY_TOLERANCE = 1e-14

# A run goes on until its relative gap is below this fraction of the tolerance.
_GAP_FRACTION = 0.1

# Its residuals must be below this fraction, since our test looks at each entry, and Clarabel's only at norms.
_RESIDUAL_FRACTION = 0.01

# A gap and residuals below these fractions of the tolerance nearly always pass our test.
_SAFE_GAP_FRACTION = 3e-3
_SAFE_RESIDUAL_FRACTION = 1e-5

# A run makes up to this many more iterations towards those, which is cheaper than a second run.
_EXTRA_ITERATIONS = 6

# The gap is relative to the objective's value. Should that be zero, this fraction of one, or of the objective's
# constant, takes its place.
_LEAST_OBJECTIVE_SIZE = 1e-4

# Exponential and power cones that jam at a larger primal residual than this do so again, whatever the shift.
_HOPELESS_RESIDUAL = 1e-6

# For a factor with more entries than this, a supernodal factorisation is quicker than QDLDL.
_LARGE_FACTOR = 1e6

# Exponential and power cones converge more slowly, by about this factor.
_ASYMMETRIC_SLOWDOWN = 2

# A solve needs about this much memory for each entry of the factor, counting the copies of the data.
_BYTES_PER_ENTRY = 100


class ClarabelSolver(GeneralSolver):
    """Any model that cones can describe, by Clarabel's interior method.

    Problem:
        minimise x'Px / 2 + c'x  subject to  Gx + h in K,
        where K is a product of zero, nonnegative, second-order, semidefinite, exponential and power cones.

    Steps:
        1. Write out the cone form's factored parts, and hand it to Clarabel.
        2. Run Clarabel's primal-dual method on its homogeneous embedding. Our own callback decides when it stops.
        3. Offer the answer to `ConicMethod`. If that asks for another, run again with a tighter tolerance and more
           regularisation.

    Source:
        Goulart and Chen, "Clarabel: An interior-point solver for conic programs with quadratic objectives", 2024.
    """

    name = "clarabel"
    scope = "Every built-in atom but `von_neumann_entr`"
    method = "a cone program for the library Clarabel"

    def fits(self, program: Program) -> Fit:
        objection = objection_to_cones([*program.coupled, *program.domain_terms], ConeKind.POWER)
        if objection:
            return Fit(False, objection)
        return Fit(True, "every term has a description by cones")

    def absorbed(self, program: Program) -> list[Term]:
        return worth_cones(program)

    def cost(self, program: Program) -> Cost:
        sizes = program.cached(ModelSizes)
        absorbed = self.absorbed(program)
        cone_entries, cone_products = _blocks_of_matrix_cones(sizes)
        entries = sizes.factor.entries + cone_entries
        exponential_cones = sizes.exponential_cones(absorbed)
        steps = sizes.steps(absorbed)
        iterations = steps * sizes.iterations * (_ASYMMETRIC_SLOWDOWN if exponential_cones else 1)
        by_term = zip(sizes.spectral, sizes.cliques)
        rows_outside_cliques = sum(max(function.width - np.sum(cliques**2), 0) for (_, function), cliques in by_term)
        is_supernodal = entries > _LARGE_FACTOR
        amounts = {
            **sizes.amounts_for_models(steps),
            "vectors": iterations * (sizes.length - rows_outside_cliques),
            "data": iterations * sizes.model_entries,
            "exponential cones": iterations * exponential_cones,
            "matrix cones": iterations * sum(map(len, sizes.cliques)),
            "whole matrices": steps * sum(function.order**3 for _, function in sizes.spectral),
            "factor entries": iterations * entries,
            "supernodal products" if is_supernodal else "factor products": iterations * sizes.factor.products,
            "matrix cone products": iterations * cone_products,
        }
        return Cost.priced(self.name, amounts, _BYTES_PER_ENTRY * entries)

    def method_for(self, program: Program, composite: CompositeTerms) -> Method:
        # Clarabel ends the whole process if an allocation fails.
        cone_entries, _ = _blocks_of_matrix_cones(program.cached(ModelSizes))
        require_memory(cone_entries, "Clarabel's blocks for matrix cones")
        return ConicMethod(composite, partial(_answers, self.iteration_work(program)))


def _blocks_of_matrix_cones(sizes: ModelSizes) -> tuple[float, float]:
    """Estimate the entries that matrix cones add to Clarabel's factor, and the multiplications.

    Clarabel splits a sparse matrix inequality into its cliques. Each cone then adds a dense block, with a row for each
    entry of its triangle.
    """
    entries = products = 0.0
    for (term, function), cliques in zip(sizes.spectral, sizes.cliques):
        # A smooth function of a matrix is priced like log det, whose cone has twice the order.
        orders = 2.0 * cliques if function.is_smooth else 1.0 * cliques
        rows = orders * (orders + 1) / 2
        # Cliques are tied together by unknowns for the entries that they share.
        coupled_columns = rows if len(cliques) > 1 else np.minimum(min(sizes.size, term.operator.entries()), 2 * rows)
        entries += np.sum(rows * (rows + coupled_columns))
        products += np.sum(rows**2 * (rows + 3 * coupled_columns)) / 3
    return entries, products


def _answers(iteration_work: float, program: ConeProgram, tolerance: float, budget: Budget) -> Iterator[EngineAnswer]:
    """Yield the answer of each run in turn."""
    # 1. Write the program out. Clarabel takes the upper triangle of P, and constraints Ax + s = b, by columns.
    settings = _settings()
    program = program.expanded().lifted()
    cones = [cone for block in program.blocks for cone in _clarabel_cones(block)]
    upper_triangle = sp.triu(program.quadratic, format="csc") if program.quadratic.nnz else program.quadratic.T
    data = (upper_triangle, program.linear, -program.matrix.tocsc(), program.offset, cones)

    for run in _RUNS:
        # 2. Run Clarabel under our stopping rule.
        settings.static_regularization_constant = run.regularisation
        solver = _set_up(data, settings, budget)
        exceptions: list[BaseException] = []
        stopping_rule = _stopping_rule(program, run.tolerance_fraction * tolerance, iteration_work, budget, exceptions)
        next(stopping_rule)
        solver.set_termination_callback(stopping_rule.send)
        solution = _unless_it_panics(solver.solve)
        if exceptions:
            if solution is not None:
                yield EngineAnswer(EngineClaim.CUT_SHORT, np.array(solution.x), np.array(solution.z))
            raise exceptions[0]
        if solution is None:
            continue

        # 3. Offer the answer.
        yield EngineAnswer(
            _claim(str(solution.status)), np.array(solution.x), np.array(solution.z), np.array(solution.s)
        )
        if run is not _RUNS[-1]:
            budget.require_worth_repeating()
        if solution.r_prim > _HOPELESS_RESIDUAL and not program.is_symmetric:
            return


def _settings() -> Any:
    settings = imported("clarabel").DefaultSettings()
    settings.verbose = False
    settings.presolve_enable = False
    # Its thread pool gains little, and hangs in a forked process.
    settings.max_threads = 1
    # The cone form is scaled already.
    settings.equilibrate_enable = False
    settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = _LIBRARY_TOLERANCE
    settings.direct_solve_method = "qdldl"
    # Its default way to merge the cliques of a sparse matrix inequality never ends on some patterns.
    settings.chordal_decomposition_merge_method = "none"
    return settings


def _clarabel_cones(block: ConeBlock) -> list[Any]:
    clarabel = imported("clarabel")
    cone = block.cone
    if cone.kind is ConeKind.ZERO:
        return [clarabel.ZeroConeT(block.cone_count)]
    if cone.kind is ConeKind.NONNEGATIVE:
        return [clarabel.NonnegativeConeT(block.cone_count)]
    if cone.kind is ConeKind.SECOND_ORDER:
        return [clarabel.SecondOrderConeT(cone.width)] * block.cone_count
    if cone.kind is ConeKind.SEMIDEFINITE:
        return [clarabel.PSDTriangleConeT(int(cone.parameter))] * block.cone_count
    if cone.kind is ConeKind.EXPONENTIAL:
        return [clarabel.ExponentialConeT()] * block.cone_count
    return [clarabel.PowerConeT(cone.parameter)] * block.cone_count


def _set_up(data: tuple[Any, ...], settings: Any, budget: Budget) -> Any:
    """Return a solver. If its factor turns out large, the settings change to the supernodal method for good."""
    clarabel = imported("clarabel")
    budget.check_time()
    solver = clarabel.DefaultSolver(*data, settings)
    budget.check_time()
    if settings.direct_solve_method == "qdldl" and solver.get_info().linsolver.nnzL > _LARGE_FACTOR:
        settings.direct_solve_method = "faer"
        solver = clarabel.DefaultSolver(*data, settings)
    return solver


def _stopping_rule(
    program: ConeProgram, tolerance: float, iteration_work: float, budget: Budget, exceptions: list[BaseException]
) -> Generator[bool, Any, None]:
    """Receive Clarabel's report of each iteration, and yield whether it should stop.

    An exception cannot pass through Clarabel, so it is appended to `exceptions`, and the run is stopped. Ctrl-C strikes
    as soon as Python is entered again. Only in a generator is that point already inside a `try`.
    """
    try:
        info = yield False
        patience = _EXTRA_ITERATIONS
        if not program.is_symmetric:
            patience *= _ASYMMETRIC_SLOWDOWN
        acceptable_iterations = 0
        while True:
            budget.announce(InnerIteration("clarabel", info.iterations, info.res_primal, info.res_dual, info.gap_abs))
            budget.charge(iteration_work)

            least_size = _LEAST_OBJECTIVE_SIZE * max(abs(program.constant), 1)
            objective_size = max(abs(info.cost_primal + program.constant), least_size)
            is_gap_closed = info.gap_abs <= _GAP_FRACTION * tolerance * objective_size
            residual = max(info.res_primal, info.res_dual)
            if is_gap_closed and residual <= _RESIDUAL_FRACTION * tolerance:
                acceptable_iterations += 1
            is_gap_safe = info.gap_abs <= _SAFE_GAP_FRACTION * tolerance * objective_size
            is_safe = is_gap_safe and residual <= _SAFE_RESIDUAL_FRACTION * tolerance
            info = yield is_gap_closed and (is_safe or acceptable_iterations > patience)
    except GeneratorExit:
        raise
    except BaseException as error:
        exceptions.append(error)
        yield True


def _unless_it_panics(solve: Callable[[], Any]) -> Any:
    """Return the solution, or None if Clarabel panics, as it does once its iterates overflow.

    Its exception is no `Exception` and cannot be imported, so it is known by its name.
    """
    try:
        return solve()
    except BaseException as error:
        if type(error).__name__ != "PanicException":
            raise
        return None


def _claim(status: str) -> EngineClaim:
    """Translate Clarabel's status. Its "almost" statuses count too, since the judge checks every claim."""
    if "PrimalInf" in status:
        return EngineClaim.INFEASIBLE
    if "DualInf" in status:
        return EngineClaim.UNBOUNDED
    return EngineClaim.SOLVED
