"""CVXPY's module paths and remaining names, for programs that reach for them."""

from __future__ import annotations

import sys
from functools import partial
from types import ModuleType
from typing import Any

from hpmodel import foreign
from hpmodel.atoms.atom import Atom
from hpmodel.constraints import Equality, Inequality
from hpmodel.errors import bridge_advice
from hpmodel.expressions.leaves import Leaf
from hpmodel.solving.cvxpy_options import SOLVER_NAMES

# Each of CVXPY's module paths offers all our public names. One that hpmodel has itself keeps its own contents too.
_PATHS = """
    settings atoms atoms.affine atoms.affine.wraps atoms.affine.affine_atom atoms.affine.binary_operators
    atoms.affine.sum atoms.affine.vec atoms.affine.hstack atoms.affine.vstack atoms.affine.reshape
    atoms.elementwise atoms.atom
    constraints constraints.constraint constraints.nonpos constraints.zero constraints.psd constraints.second_order
    constraints.exponential constraints.power expressions.expression expressions.variable expressions.leaf
    expressions.constants expressions.constants.constant expressions.constants.parameter problems problems.problem
    problems.objective
"""
# These atoms of CVXPY's belong to kinds of model that only the bridge can solve.
_GEOMETRIC_ATOMS = "cumprod diff_pos eye_minus_inv gmatmul one_minus_pos pf_eigenvalue prod resolvent"
_QUASICONVEX_ATOMS = "ceil condition_number dist_ratio floor gen_lambda_max length sign"

# Scripts mention these strings. No solve returns or needs one.
CONSTANTS = {
    **{name: name for name in SOLVER_NAMES},
    **{status.upper(): status for status in ("infeasible_inaccurate", "unbounded_inaccurate", "solver_error")},
    **{f"{backend}_CANON_BACKEND": backend for backend in ("COO", "CPP", "RUST", "SCIPY")},
    "ROBUST_KKTSOLVER": "robust",
}


def add_module_paths(package: ModuleType) -> None:
    """Make imports such as `from hpmodel.atoms.affine.wraps import psd_wrap` work as they do in CVXPY."""
    names = {name: getattr(package, name) for name in package.__all__}
    names |= {base.__name__: base for base in (Atom, Equality, Inequality, Leaf)}
    names["SOLUTION_PRESENT"] = [package.OPTIMAL, package.OPTIMAL_INACCURATE, package.USER_LIMIT]
    for path in _PATHS.split():
        full_name = f"{package.__name__}.{path}"
        parent_name, _, own_name = full_name.rpartition(".")
        module = sys.modules.setdefault(full_name, ModuleType(full_name))
        vars(sys.modules[parent_name]).setdefault(own_name, module)
        vars(module)["__getattr__"] = partial(_look_up, names)
    sys.modules[f"{package.__name__}.transforms"] = package.transforms
    foreign.let_submodules_follow_an_alias(package, "cvxpy")


def _look_up(names: dict[str, Any], name: str) -> Any:
    if name not in names:
        raise missing(name)
    return names[name]


def missing(name: str) -> AttributeError:
    """The error for a name that hpmodel lacks, which points to the bridge if that can help."""
    if name in _GEOMETRIC_ATOMS.split():
        return AttributeError(f"{name} belongs to geometric models. {bridge_advice('gp=True')}")
    if name in _QUASICONVEX_ATOMS.split():
        return AttributeError(f"{name} belongs to quasiconvex models. {bridge_advice('qcp=True')}")
    return AttributeError(f"hpmodel has no attribute {name!r}")
