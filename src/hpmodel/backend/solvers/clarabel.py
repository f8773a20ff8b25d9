"""Clarabel, for sparse models and for exponential and power cones."""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.budget import Budget
from hpmodel.backend.functions.cones import Cone, Kind
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.program import Program
from hpmodel.backend.solvers.census import census, undescribed
from hpmodel.backend.solvers.composite.general import GeneralSolver
from hpmodel.backend.solvers.composite.steps import Composite, Method
from hpmodel.backend.solvers.conic.direct import Direct
from hpmodel.backend.solvers.conic.program import Answer, Claim, ConeProgram
from hpmodel.backend.solvers.solver import Cost, Fit

_GAP_SHARE, _RESIDUAL_SHARE = 0.1, 0.01  # of the tolerance; our test looks at each entry, and Clarabel's at norms
_TIGHTENINGS = 1.0, 1e-3  # of the tolerance, for a first run and for one whose answer fell short
_ZERO_VALUE = 1e-4  # of a unit, or of the objective's constant, should the value be zero
_ROUNDING = 1e-14  # Clarabel's own tolerances, so that it goes on until it is told to stop or can gain no more


class ClarabelSolver(GeneralSolver):
    name = "clarabel"
    scope = "Every built-in atom but `von_neumann_entr`"
    method = "a cone program for the library Clarabel"

    def fits(self, program: Program) -> Fit:
        reason = undescribed([*program.coupled, *program.restricted], Kind.POWER)
        return Fit(not reason, reason or "every term has a description by cones")

    def absorbed(self, program: Program) -> list[Term]:
        return [t for t in program.smooth.terms if t.function.cone is not None and not t.function.is_quadratic]

    def cost(self, program: Program) -> Cost:
        sizes = program.found(census)
        return Cost(sizes.steps * 30 * (40 * sizes.entries + sizes.dense_products), 100 * sizes.entries)

    def method_for(self, composite: Composite) -> Method:
        return Direct(composite, _answers)


def _cones(cone: Cone, count: int) -> list[Any]:
    import clarabel

    makers: dict[Kind, Callable[[], list[Any]]] = {
        Kind.ZERO: lambda: [clarabel.ZeroConeT(count)],
        Kind.NONNEGATIVE: lambda: [clarabel.NonnegativeConeT(count)],
        Kind.SECOND_ORDER: lambda: [clarabel.SecondOrderConeT(cone.width)] * count,
        Kind.SEMIDEFINITE: lambda: [clarabel.PSDTriangleConeT(int(cone.parameter))] * count,
        Kind.EXPONENTIAL: lambda: [clarabel.ExponentialConeT()] * count,
        Kind.POWER: lambda: [clarabel.PowerConeT(cone.parameter)] * count,
    }
    return makers[cone.kind]()


def _watcher(
    program: ConeProgram, tolerance: float, budget: Budget, raised: list[BaseException]
) -> Generator[bool, Any, None]:
    """Tells Clarabel when to stop. Only in a generator does Ctrl-C, which strikes on entry, fall inside a `try`."""
    try:
        info = yield False
        while True:
            budget.spend(program.matrix.nnz + info.linsolver.nnzL)
            scale = max(abs(info.cost_primal + program.constant), _ZERO_VALUE * max(abs(program.constant), 1))
            is_feasible = max(info.res_primal, info.res_dual) <= _RESIDUAL_SHARE * tolerance
            info = yield is_feasible and info.gap_abs <= _GAP_SHARE * tolerance * scale
    except GeneratorExit:
        raise
    except BaseException as error:
        raised.append(error)
        yield True


def _answers(program: ConeProgram, tolerance: float, budget: Budget) -> Iterator[Answer]:
    import clarabel

    program = program.expanded().lifted()
    settings = clarabel.DefaultSettings()
    settings.verbose = settings.presolve_enable = False
    settings.max_threads = 1  # its thread pool gains little, and hangs in a forked process
    settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = _ROUNDING
    cones = [each for block in program.blocks for each in _cones(block.cone, len(block.log_weights))]
    square = sp.triu(program.square, format="csc") if program.square.nnz else program.square.T
    solver = clarabel.DefaultSolver(square, program.linear, -program.matrix.tocsc(), program.offset, cones, settings)
    for share in _TIGHTENINGS:
        raised: list[BaseException] = []
        watcher = _watcher(program, share * tolerance, budget, raised)
        next(watcher)
        solver.set_termination_callback(watcher.send)
        solution = solver.solve()
        if raised:
            raise raised[0]
        status = str(solution.status)
        claim = Claim.INFEASIBLE if "PrimalInf" in status else Claim.UNBOUNDED if "DualInf" in status else Claim.SOLVED
        __import__("os").environ.get("DBG") and print(
            "  clarabel", status, solution.iterations, round(solution.solve_time, 3)
        )
        yield Answer(claim, np.array(solution.x), np.array(solution.z), np.array(solution.s))
        if "Callback" not in status:
            return
