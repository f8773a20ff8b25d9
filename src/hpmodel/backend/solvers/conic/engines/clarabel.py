"""Clarabel, for sparse models and for exponential and power cones."""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.background import imported
from hpmodel.backend.budget import Budget, InnerIteration
from hpmodel.backend.functions.cones import Cone, ConeKind
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.program import Program
from hpmodel.backend.solvers.conic.method import CONE_FORM_WORK, ConicMethod
from hpmodel.backend.solvers.conic.program import Answer, Claim, ConeProgram
from hpmodel.backend.solvers.general.newton_step import CompositeTerms, Method
from hpmodel.backend.solvers.general.solver import GeneralSolver
from hpmodel.backend.solvers.selection.sizes import ModelSizes, objection_to_cones
from hpmodel.backend.solvers.solver import Cost, Fit

_GAP_SHARE, _RESIDUAL_SHARE = 0.1, 0.01  # of the tolerance; our test looks at each entry, and Clarabel's at norms
_SURE_SHARE, _WAIT = 1e-5, 6  # a few more iterations, towards a share that nearly always passes, beat a second run
_SHORT, _TALL = 200, 3  # rows, and rows for each variable, beyond which cones cost more than several small programs
_PASSES, _VECTOR_PASSES = 40, 400  # in one iteration, over the factor and over the rows and columns
_SUPERNODAL_SPEEDUP = 10
_ASYMMETRY = 2  # exponential and power cones take more rows, and more iterations
_BYTES = 100  # for each entry of the factor, with the copies of the data
_LARGE_FACTOR = 1e6  # entries, from which on a supernodal factorisation is the quicker
_RUNS = (1.0, 1e-10), (1e-3, 1e-8)  # a share of the tolerance and a shift of the diagonal; either may succeed alone
_FAR = 1e-6  # asymmetric cones that jam at a larger residual do so again, whatever the shift
_ZERO_VALUE = 1e-4  # of a unit, or of the objective's constant, should the value be zero
_ROUNDING = 1e-14  # Clarabel's own tolerances, so that it goes on until it is told to stop or can gain no more


class ClarabelSolver(GeneralSolver):
    name = "clarabel"
    scope = "Every built-in atom but `von_neumann_entr`"
    method = "a cone program for the library Clarabel"

    def fits(self, program: Program) -> Fit:
        reason = objection_to_cones([*program.coupled, *program.domain_terms], ConeKind.POWER)
        return Fit(not reason, reason or "every term has a description by cones")

    def absorbed(self, program: Program) -> list[Term]:
        """All but tall data, which Newton's models condense."""
        described = [t for t in program.smooth.terms if t.function.cone is not None and not t.function.is_quadratic]
        return [
            t for t in described if t in program.domain_terms or t.operator.shape[0] < _SHORT + _TALL * program.size
        ]

    def cost(self, program: Program) -> Cost:
        """It factorises a dense block with a row for each entry of a matrix cone's triangle."""
        sizes, absorbed = program.cached(ModelSizes), self.absorbed(program)
        blocks = [(core.order * (1 + core.is_smooth)) ** 2 / 2 for _, core in sizes.spectral]
        entries = sizes.factor.entries + sum(block * (block + min(sizes.size, 2 * block)) for block in blocks)
        products = sizes.factor.products + sum(
            block**2 * (block + 3 * min(sizes.size, 2 * block)) / 3 for block in blocks
        )
        iteration = min(products, products / _SUPERNODAL_SPEEDUP + _LARGE_FACTOR * _PASSES) + _PASSES * entries
        iteration += _VECTOR_PASSES * (sizes.size + sizes.height)
        is_symmetric = not objection_to_cones([*absorbed, *program.coupled], ConeKind.SEMIDEFINITE)
        iterations = sizes.iterations * (1 if is_symmetric else _ASYMMETRY)
        return Cost(sizes.steps(absorbed) * (CONE_FORM_WORK + iterations * iteration), _BYTES * entries)

    def method_for(self, program: Program, composite: CompositeTerms) -> Method:
        return ConicMethod(composite, _answers)


def _cones(cone: Cone, count: int) -> list[Any]:
    clarabel = imported("clarabel")
    makers: dict[ConeKind, Callable[[], list[Any]]] = {
        ConeKind.ZERO: lambda: [clarabel.ZeroConeT(count)],
        ConeKind.NONNEGATIVE: lambda: [clarabel.NonnegativeConeT(count)],
        ConeKind.SECOND_ORDER: lambda: [clarabel.SecondOrderConeT(cone.width)] * count,
        ConeKind.SEMIDEFINITE: lambda: [clarabel.PSDTriangleConeT(int(cone.parameter))] * count,
        ConeKind.EXPONENTIAL: lambda: [clarabel.ExponentialConeT()] * count,
        ConeKind.POWER: lambda: [clarabel.PowerConeT(cone.parameter)] * count,
    }
    return makers[cone.kind]()


def _is_asymmetric(program: ConeProgram) -> bool:
    return any(block.cone.kind >= ConeKind.EXPONENTIAL for block in program.blocks)


def _watcher(
    program: ConeProgram, tolerance: float, budget: Budget, raised: list[BaseException]
) -> Generator[bool, Any, None]:
    """Tells Clarabel when to stop. Only in a generator does Ctrl-C, which strikes on entry, fall inside a `try`."""
    try:
        info, waited = (yield False), 0
        patience = _WAIT * (_ASYMMETRY if _is_asymmetric(program) else 1)
        while True:
            budget.announce(InnerIteration("clarabel", info.iterations, info.res_primal, info.res_dual, info.gap_abs))
            budget.charge(_PASSES * info.linsolver.nnzL + _VECTOR_PASSES * len(program.offset))
            scale = max(abs(info.cost_primal + program.constant), _ZERO_VALUE * max(abs(program.constant), 1))
            residual, is_closed = max(info.res_primal, info.res_dual), info.gap_abs <= _GAP_SHARE * tolerance * scale
            waited += is_closed and residual <= _RESIDUAL_SHARE * tolerance
            info = yield is_closed and (residual <= _SURE_SHARE * tolerance or waited > patience)
    except GeneratorExit:
        raise
    except BaseException as error:
        raised.append(error)
        yield True


def _unless_it_panics(solve: Callable[[], Any]) -> Any:
    """Once its iterates overflow, Clarabel raises an exception that is no `Exception` and cannot be imported."""
    try:
        return solve()
    except BaseException as error:
        if type(error).__name__ != "PanicException":
            raise
        return None


def _answers(program: ConeProgram, tolerance: float, budget: Budget) -> Iterator[Answer]:
    clarabel = imported("clarabel")
    program = program.expanded().lifted()
    settings = clarabel.DefaultSettings()
    settings.verbose = settings.presolve_enable = False
    settings.max_threads = 1  # its thread pool gains little, and hangs in a forked process
    settings.equilibrate_enable = False  # the cone form is scaled already
    settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = _ROUNDING
    cones = [each for block in program.blocks for each in _cones(block.cone, len(block.log_weights))]
    square = sp.triu(program.square, format="csc") if program.square.nnz else program.square.T
    data = square, program.linear, -program.matrix.tocsc(), program.offset, cones
    settings.direct_solve_method = "qdldl"
    for share, settings.static_regularization_constant in _RUNS:
        budget.check_time()
        solver = clarabel.DefaultSolver(*data, settings)
        budget.check_time()
        if settings.direct_solve_method == "qdldl" and solver.get_info().linsolver.nnzL > _LARGE_FACTOR:
            settings.direct_solve_method = "faer"
            solver = clarabel.DefaultSolver(*data, settings)
        raised: list[BaseException] = []
        watcher = _watcher(program, share * tolerance, budget, raised)
        next(watcher)
        solver.set_termination_callback(watcher.send)
        solution = _unless_it_panics(solver.solve)
        if raised:
            raise raised[0]
        if solution is None:
            continue
        status = str(solution.status)
        claim = Claim.INFEASIBLE if "PrimalInf" in status else Claim.UNBOUNDED if "DualInf" in status else Claim.SOLVED
        yield Answer(claim, np.array(solution.x), np.array(solution.z), np.array(solution.s))
        if solution.r_prim > _FAR and _is_asymmetric(program):
            return
