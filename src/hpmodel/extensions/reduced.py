"""hpmodel as a solver behind CVXPY's own reductions, for complex, geometric and quasiconvex models."""

from __future__ import annotations

from functools import cache
from itertools import groupby
from typing import Any

import numpy as np
import scipy.sparse as sp

from hpmodel.atoms.quadratic import quad_form
from hpmodel.backend.functions.cones import Cone, ConeKind
from hpmodel.constraints import Constraint
from hpmodel.expressions.leaves import Variable
from hpmodel.extensions.conic import in_cones
from hpmodel.objectives import Minimize
from hpmodel.problem import Problem, solve_quietly

BISECTION_OPTIONS = {"low", "high", "eps", "max_iters_interval_search"}


def _cones(dims: Any) -> list[tuple[Cone, int]]:
    """In CVXPY's order. Matrix cones come whole, and are left to the caller."""
    cones = [(Cone(ConeKind.ZERO), dims.zero), (Cone(ConeKind.NONNEGATIVE), dims.nonneg)]
    cones += [(Cone(ConeKind.SECOND_ORDER, width), width * len(list(run))) for width, run in groupby(dims.soc)]
    cones += [(Cone(ConeKind.SEMIDEFINITE, order**2, order), order**2) for order in dims.psd]
    cones += [(Cone(ConeKind.EXPONENTIAL, 3), 3 * dims.exp)]
    cones += [(Cone(ConeKind.POWER, 3, float(alpha)), 3 * len(list(run))) for alpha, run in groupby(dims.p3d)]
    return [(cone, count) for cone, count in cones if count]


def _solved(data: dict[str, Any], options: dict[str, Any]) -> dict[str, Any]:
    """Minimise x'Px / 2 + c'x with b - Ax in the cones."""
    x, matrix, first = Variable(len(data["c"])), sp.csr_array(data["A"]), 0
    constraints: list[Constraint] = []
    for cone, count in _cones(data["dims"]):
        own = slice(first, first := first + count)
        rows = data["b"][own] - matrix[own] @ x
        is_matrix = cone.kind is ConeKind.SEMIDEFINITE
        constraints += [rows.reshape((int(cone.parameter),) * 2) >> 0] if is_matrix else in_cones(rows, [(cone, count)])
    cost = data["c"] @ x + (quad_form(x, sp.csr_array(data["P"]), assume_PSD=True) / 2 if "P" in data else 0)
    problem = Problem(Minimize(cost), constraints)
    solve_quietly(problem, **options)
    status = "solver_error" if problem.value is None else problem.status
    if x.value is None:
        return {"status": status}
    duals = [np.ravel(np.vstack(y) if isinstance(y := each.dual_value, list) else y, "F") for each in constraints]
    prices, cut = np.concatenate([np.zeros(0), *duals]), data["dims"].zero
    return {
        "status": status,
        "value": problem.value,
        "primal": x.value,
        "eq_dual": -prices[:cut],
        "ineq_dual": prices[cut:],
    }


@cache
def _solver_class() -> Any:
    import cvxpy
    from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver

    class Solver(ConicSolver):
        SUPPORTED_CONSTRAINTS = [
            *ConicSolver.SUPPORTED_CONSTRAINTS,
            cvxpy.SOC,
            cvxpy.PSD,
            cvxpy.ExpCone,
            cvxpy.PowCone3D,
        ]
        EXP_CONE_ORDER = [0, 1, 2]

        def __init__(self, options: dict[str, Any]) -> None:
            self.options = options

        def name(self) -> str:
            return "HPMODEL"

        def import_solver(self) -> None:
            pass

        def cite(self, data: Any) -> str:
            return ""

        def supports_quad_obj(self) -> bool:
            return True

        def solve_via_data(
            self, data: Any, warm_start: bool, verbose: bool, solver_opts: Any, solver_cache: Any = None
        ) -> Any:
            return _solved(data, self.options | solver_opts.get("hpmodel", {}))

    return Solver


def solve_reduced(source: Any, options: dict[str, Any]) -> float | None:
    """CVXPY keeps its reduction between solves, and with it the first solver, so options go with each call."""
    own = {"gp", "qcp", *(BISECTION_OPTIONS if options.get("qcp") else ())}
    theirs = {name: options.pop(name) for name in own & options.keys()}
    is_bisected = theirs.get("qcp") and not source.is_dcp()
    solver = _solver_class()(options if is_bisected else {})
    return source.solve(solver=solver, **theirs, **({} if is_bisected else {"hpmodel": options}))
