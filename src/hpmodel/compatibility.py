"""CVXPY's module paths and remaining names, for programs that reach for them."""

from __future__ import annotations

import sys
from functools import partial
from types import ModuleType
from typing import Any

from hpmodel import foreign
from hpmodel.atoms.atom import Atom
from hpmodel.constraints import Equality, Inequality
from hpmodel.errors import through_the_bridge
from hpmodel.expressions.leaves import Leaf
from hpmodel.solving.cvxpy_options import SOLVER_NAMES

# Each of these offers all public names. Those that hpmodel has itself keep their own contents too.
_PATHS = """
    settings atoms atoms.affine atoms.affine.wraps atoms.affine.affine_atom atoms.affine.binary_operators
    atoms.affine.sum
    atoms.affine.vec atoms.affine.hstack atoms.affine.vstack atoms.affine.reshape atoms.elementwise atoms.atom
    constraints constraints.constraint constraints.nonpos constraints.zero constraints.psd constraints.second_order
    constraints.exponential constraints.power expressions.expression expressions.variable expressions.leaf
    expressions.constants expressions.constants.constant expressions.constants.parameter problems problems.problem
    problems.objective
"""
_GEOMETRIC = "cumprod diff_pos eye_minus_inv gmatmul one_minus_pos pf_eigenvalue prod resolvent"
_QUASICONVEX = "ceil condition_number dist_ratio floor gen_lambda_max length sign"
CONSTANTS = {name: name for name in SOLVER_NAMES}
CONSTANTS |= {name.upper(): name for name in ("infeasible_inaccurate", "unbounded_inaccurate", "solver_error")}
CONSTANTS |= {f"{name}_CANON_BACKEND": name for name in ("COO", "CPP", "RUST", "SCIPY")} | {
    "ROBUST_KKTSOLVER": "robust"
}


def add_module_paths(package: ModuleType) -> None:
    names = {name: getattr(package, name) for name in package.__all__}
    names |= {kind.__name__: kind for kind in (Atom, Equality, Inequality, Leaf)}
    names["SOLUTION_PRESENT"] = [package.OPTIMAL, package.OPTIMAL_INACCURATE, package.USER_LIMIT]
    for path in _PATHS.split():
        full_name = f"{package.__name__}.{path}"
        parent, _, name = full_name.rpartition(".")
        module = sys.modules.setdefault(full_name, ModuleType(full_name))
        vars(sys.modules[parent]).setdefault(name, module)
        vars(module)["__getattr__"] = partial(_offered, names)
    sys.modules[f"{package.__name__}.transforms"] = package.transforms
    foreign.let_submodules_follow_an_alias(package, "cvxpy")


def _offered(names: dict[str, Any], name: str) -> Any:
    if name not in names:
        raise missing(name)
    return names[name]


def missing(name: str) -> AttributeError:
    for names, kind, option in ((_GEOMETRIC, "geometric", "gp"), (_QUASICONVEX, "quasiconvex", "qcp")):
        if name in names.split():
            return AttributeError(f"{name} belongs to {kind} models. {through_the_bridge(f'{option}=True')}")
    return AttributeError(f"hpmodel has no attribute {name!r}")
