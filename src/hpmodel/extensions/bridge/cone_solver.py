"""hpmodel as a cone solver behind CVXPY's own reductions, for the models that cannot be converted.

CVXPY reduces such a model to one or more cone programs of the form

    minimise x'Px / 2 + c'x  subject to  b - Ax in K,

where K is a product of cones. Each of them is written as an hpmodel problem, and solved as any other.
"""

from __future__ import annotations

from functools import cache
from itertools import groupby
from typing import Any

import numpy as np
import scipy.sparse as sp

from hpmodel import foreign
from hpmodel.atoms.quadratic import quad_form
from hpmodel.backend.functions.cones import Cone, ConeKind
from hpmodel.backend.linear.arrays import Array
from hpmodel.backend.solvers.conic.description import ConeRows
from hpmodel.constraints import Constraint
from hpmodel.expressions.leaves import Variable
from hpmodel.extensions.conic_sets import cone_constraints
from hpmodel.objectives import Minimize
from hpmodel.problem import Problem, solve_quietly

# These options steer CVXPY's bisection of a quasiconvex model, so they go to CVXPY and not to hpmodel.
_BISECTION_OPTIONS = {"low", "high", "eps", "max_iters_interval_search"}

NO_INTEGERS = "hpmodel takes integer variables only in a model that is linear as it stands."


def solve_through_reductions(cvxpy_problem: Any, options: dict[str, Any]) -> float | None:
    """Have CVXPY solve the problem with hpmodel as its solver. CVXPY's own options are taken out of `options`."""
    cvxpy_names = {"gp", "qcp"}
    if options.get("qcp"):
        cvxpy_names |= _BISECTION_OPTIONS
    cvxpy_options = {name: options.pop(name) for name in cvxpy_names & options.keys()}

    solver_class = _solver_class()
    if cvxpy_options.get("qcp") and not cvxpy_problem.is_dcp():
        # The bisection hands only the solver on to its subproblems, so the solver has to carry the options.
        return cvxpy_problem.solve(solver=solver_class(options), **cvxpy_options)
    # CVXPY keeps its reduction between solves, and with it the first solver, so the options go with each call.
    return cvxpy_problem.solve(solver=solver_class({}), **cvxpy_options, hpmodel=options)


@cache
def _solver_class() -> Any:
    """Return hpmodel's subclass of CVXPY's `ConicSolver`. It is defined on first use, since CVXPY is optional."""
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
            return _solve_cone_program(data, self.options | solver_opts.get("hpmodel", {}))

    foreign.let_cvxpy_find_by_name(Solver({}))
    return Solver


def _solve_cone_program(data: dict[str, Any], options: dict[str, Any]) -> dict[str, Any]:
    """Solve the cone program that CVXPY's `data` holds, and return the dictionary that `ConicSolver.invert` reads."""
    # A reduction can add integers, as that of FiniteSet does, and CVXPY would let them be taken as real numbers.
    if data["param_prob"].is_mixed_integer():
        raise NotImplementedError(NO_INTEGERS)
    x = Variable(len(data["c"]))
    constraints = _constraints(data, x)
    linear_cost = data["c"] @ x
    quadratic_cost = quad_form(x, sp.csr_array(data["P"]), assume_PSD=True) / 2 if "P" in data else 0
    problem = Problem(Minimize(linear_cost + quadratic_cost), constraints)
    solve_quietly(problem, **options)

    status = "solver_error" if problem.value is None else problem.status
    if x.value is None:
        return {"status": status}

    # The empty array covers a program without constraints.
    multipliers = np.concatenate([np.zeros(0), *map(_flat_dual_value, constraints)])
    equality_count = data["dims"].zero
    return {
        "status": status,
        "value": problem.value,
        "primal": x.value,
        # The equalities were written as b - Ax == 0, and CVXPY expects the multipliers of Ax - b == 0.
        "eq_dual": -multipliers[:equality_count],
        "ineq_dual": multipliers[equality_count:],
    }


def _constraints(data: dict[str, Any], x: Variable) -> list[Constraint]:
    """Return the constraints that put b - Ax in K."""
    matrix = sp.csr_array(data["A"])
    constraints: list[Constraint] = []
    start = 0
    for block in _cone_blocks(data["dims"]):
        rows = slice(start, start + block.row_count)
        start = rows.stop
        slack = data["b"][rows] - matrix[rows] @ x
        if block.cone.kind is ConeKind.SEMIDEFINITE:
            # CVXPY gives the whole matrix, where `cone_constraints` expects a packed triangle.
            order = int(block.cone.parameter)
            constraints.append(slack.reshape((order, order)) >> 0)
        else:
            constraints += cone_constraints(slack, [block])
    return constraints


def _cone_blocks(dims: Any) -> list[ConeRows]:
    """Return the cones of K in CVXPY's order. Neighbouring cones that are equal share a block, except for matrices."""
    blocks = [ConeRows(Cone(ConeKind.ZERO), dims.zero), ConeRows(Cone(ConeKind.NONNEGATIVE), dims.nonneg)]
    for width, run in groupby(dims.soc):
        blocks.append(ConeRows(Cone(ConeKind.SECOND_ORDER, width), width * len(list(run))))
    for order in dims.psd:
        blocks.append(ConeRows(Cone(ConeKind.SEMIDEFINITE, order**2, order), order**2))
    blocks.append(ConeRows(Cone(ConeKind.EXPONENTIAL, 3), 3 * dims.exp))
    for exponent, run in groupby(dims.p3d):
        blocks.append(ConeRows(Cone(ConeKind.POWER, 3, float(exponent)), 3 * len(list(run))))
    return [block for block in blocks if block.row_count]


def _flat_dual_value(constraint: Constraint) -> Array:
    """Return the constraint's multipliers in the order of its rows in b - Ax, which is one cone after another."""
    dual_value = constraint.dual_value
    if isinstance(dual_value, list):
        return np.ravel(np.vstack(dual_value), "F")
    return np.ravel(dual_value, "F")
