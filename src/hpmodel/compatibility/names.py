"""CVXPY's module paths and remaining names, for programs that reach for them."""

from __future__ import annotations

import sys
from functools import partial
from types import FunctionType, ModuleType
from typing import Any

from hpmodel import foreign
from hpmodel.atoms.atom import Atom
from hpmodel.compatibility.classes import Hstack, SizeMetrics, Solution, Vstack
from hpmodel.compatibility.solver_options import SOLVER_NAMES
from hpmodel.compatibility.tangents import linearize
from hpmodel.constraints import Equality, Inequality
from hpmodel.errors import bridge_advice
from hpmodel.expressions.leaves import Leaf

# Each of CVXPY's module paths offers all our public names. One that hpmodel has itself keeps its own contents too.
_PATHS = """
    settings atoms atoms.affine atoms.affine.wraps atoms.affine.affine_atom atoms.affine.binary_operators
    atoms.affine.sum atoms.affine.vec atoms.affine.hstack atoms.affine.vstack atoms.affine.reshape
    atoms.elementwise atoms.atom
    constraints constraints.constraint constraints.nonpos constraints.zero constraints.psd constraints.second_order
    constraints.exponential constraints.power expressions.expression expressions.variable expressions.leaf
    expressions.constants expressions.constants.constant expressions.constants.parameter problems problems.problem
    problems.objective reductions reductions.solution reductions.solvers reductions.solvers.defines
"""
# CVXPY has a module for each atom, in one of these packages.
_PACKAGES_OF_ATOMS = ("atoms", "atoms.affine", "atoms.elementwise")
# These atoms of CVXPY's belong to a kind of model that only the bridge can solve.
_QUASICONVEX_ATOMS = "ceil condition_number dist_ratio floor gen_lambda_max length sign"

# Scripts mention these strings. No solve returns or needs one.
CONSTANTS = {
    **{name: name for name in SOLVER_NAMES},
    **{status.upper(): status for status in ("infeasible_inaccurate", "unbounded_inaccurate", "solver_error")},
    **{f"{backend}_CANON_BACKEND": backend for backend in ("COO", "CPP", "RUST", "SCIPY")},
    "ROBUST_KKTSOLVER": "robust",
}


# Libraries check a solver's name against this list. Any name leads to HiGHS here, if the model has integers.
_INTEGER_SOLVERS = [
    "CBC",
    "COPT",
    "CPLEX",
    "CUOPT",
    "ECOS_BB",
    "GLPK_MI",
    "GUROBI",
    "HIGHS",
    "KNITRO",
    "MOSEK",
    "SCIP",
    "SCIPY",
    "XPRESS",
    "highs",
]
_INACCURATE = ["optimal_inaccurate", "infeasible_inaccurate", "unbounded_inaccurate", "user_limit"]

# These are found only under the module paths, such as `settings.CONVEX`.
_SETTINGS = {
    **{name: name for name in ("CONSTANT", "AFFINE", "CONVEX", "CONCAVE", "UNKNOWN", "ZERO")},
    **{f"LOG_LOG_{name}": f"LOG-LOG {name}" for name in ("CONSTANT", "AFFINE", "CONVEX", "CONCAVE")},
    "NONNEG": "NONNEGATIVE",
    "NONPOS": "NONPOSITIVE",
    "INFEASIBLE_OR_UNBOUNDED": "infeasible_or_unbounded",
    "SOLUTION_PRESENT": ["optimal", "optimal_inaccurate", "user_limit"],
    "INF_OR_UNB": ["infeasible", "infeasible_inaccurate", "unbounded", "unbounded_inaccurate"],
    "INACCURATE": _INACCURATE,
    "ERROR": ["solver_error"],
    "SOLVERS": SOLVER_NAMES,
    "INSTALLED_SOLVERS": SOLVER_NAMES,
    "MI_SOLVERS": _INTEGER_SOLVERS,
    "INSTALLED_MI_SOLVERS": _INTEGER_SOLVERS,
}


def add_module_paths(package: ModuleType) -> None:
    """Make imports such as `from hpmodel.atoms.affine.wraps import psd_wrap` work as they do in CVXPY."""
    names = {name: getattr(package, name) for name in package.__all__}
    atom_names = [name for name, member in names.items() if name.islower() and isinstance(member, FunctionType)]
    names |= {kind.__name__: kind for kind in (Atom, Equality, Inequality, Leaf, Hstack, Vstack, SizeMetrics, Solution)}
    names |= _SETTINGS
    for path in _PATHS.split():
        full_name = f"{package.__name__}.{path}"
        parent_name, _, own_name = full_name.rpartition(".")
        module = sys.modules.setdefault(full_name, ModuleType(full_name))
        vars(sys.modules[parent_name]).setdefault(own_name, module)
        vars(module)["__getattr__"] = partial(_look_up, names)

    # The package keeps the atom under its name, and not the atom's module, so one module can serve for all.
    module_of_atoms = sys.modules[f"{package.__name__}.settings"]
    for parent in _PACKAGES_OF_ATOMS:
        for name in atom_names:
            sys.modules.setdefault(f"{package.__name__}.{parent}.{name}", module_of_atoms)
    for path in ("transforms", "transforms.indicator", "transforms.partial_optimize"):
        sys.modules[f"{package.__name__}.{path}"] = package.transforms
    for path in ("logic", "atoms.elementwise.logic"):
        sys.modules[f"{package.__name__}.{path}"] = package.logic
    vars(package).update(linearize=linearize, partial_optimize=package.transforms.partial_optimize)
    vars(package.transforms).update(linearize=linearize)
    foreign.let_submodules_follow_an_alias(package, "cvxpy")


def _look_up(names: dict[str, Any], name: str) -> Any:
    if name not in names:
        raise missing(name)
    return names[name]


def missing(name: str) -> AttributeError:
    """The error for a name that hpmodel lacks, which points to the bridge if that can help."""
    if name in _QUASICONVEX_ATOMS.split():
        return AttributeError(f"{name} belongs to quasiconvex models. {bridge_advice('qcp=True')}")
    return AttributeError(f"hpmodel has no attribute {name!r}")
