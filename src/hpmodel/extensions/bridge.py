"""Models written with CVXPY. Its expression tree is read; none of its reductions or solvers is called."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial, reduce
from operator import add, neg, pos, truediv
from typing import Any

import numpy as np

from hpmodel import foreign
from hpmodel.atoms import affine, entropy, exponential, hinges, norms, order, powers, quadratic, spectral
from hpmodel.constraints import Constraint
from hpmodel.expressions.algebra import matmul, multiply
from hpmodel.expressions.expression import Expression
from hpmodel.expressions.leaves import Constant, Parameter, Variable
from hpmodel.expressions.rearrange import Select, reshape, transpose
from hpmodel.objectives import Maximize, Minimize
from hpmodel.optional import require
from hpmodel.problem import Problem

Rule = Callable[..., Any]  # from a CVXPY node and its converted arguments to their counterpart


def _plain(atom: Callable[..., Any], *attributes: str) -> Rule:
    return lambda node, *args: atom(*args, *(getattr(node, name) for name in attributes))


def _along(atom: Callable[..., Any], *attributes: str) -> Rule:
    return _plain(atom, *attributes, "axis", "keepdims")


def _broadcast(node: Any, x: Expression) -> Expression:
    return Select(x, partial(np.broadcast_to, shape=node.shape), "{}")


def _transpose(node: Any, x: Expression) -> Expression:
    return transpose(x) if node.axes is None else Select(x, partial(np.transpose, axes=node.axes), "transpose({})")


def _geo_mean(node: Any, x: Expression) -> Expression:
    weights = [float(weight) for weight in node.w]
    kept = foreign.cvxpy_geo_mean_entries(node)
    if kept is not None and len(kept) != len(weights):
        weights = list(np.bincount(np.flatnonzero(kept), weights, len(kept)))
    axis = getattr(node, "axis", None)
    return norms.geo_mean(
        x if axis is not None else affine.vec(x), weights, axis=axis, keepdims=getattr(node, "keepdims", False)
    )


_SAME_NAME = {
    affine: "kron convolve upper_tri trace",
    entropy: "entr kl_div rel_entr",
    exponential: "exp log log1p logistic xexp",
    hinges: "abs maximum minimum",
    order: "dotsort",
    spectral: "lambda_max log_det normNuc sigma_max tr_inv von_neumann_entr",
}
_RULES: dict[str, Any] = {
    "AddExpression": lambda node, *args: reduce(add, args),
    "NegExpression": _plain(neg),
    "DivExpression": _plain(truediv),
    "MulExpression": lambda node, a, b: matmul(a, b) if a.ndim and b.ndim else multiply(a, b),
    "multiply": _plain(multiply),
    "Promote": _broadcast,
    "broadcast_to": _broadcast,
    "index": lambda node, x: x[foreign.cvxpy_index_key(node)],
    "special_index": lambda node, x: x[node.key],
    "transpose": _transpose,
    "reshape": _plain(reshape, "shape", "order"),
    "Sum": _along(affine.sum),
    "Trace": _plain(affine.trace),
    "conv": _plain(affine.convolve),
    "cumsum": _plain(affine.cumsum, "axis"),
    "diag_vec": _plain(affine.diag, "k"),
    "diag_mat": _plain(affine.diag, "k"),
    "Hstack": lambda node, *args: affine.hstack(args),
    "Vstack": lambda node, *args: affine.vstack(args),
    "Concatenate": lambda node, *args: affine.concatenate(args, node.axis),
    "huber": lambda node, x: hinges.huber(x, node.M.value),
    "log_sum_exp": _along(exponential.log_sum_exp),
    "max": _along(order.max),
    "min": _along(order.min),
    "sum_largest": lambda node, x: order.sum_largest(x, node.k, getattr(node, "axis", None)),
    "norm1": _along(norms.norm1),
    "norm_inf": _along(norms.norm_inf),
    "Pnorm": lambda node, x: norms.pnorm(x, float(node.original_p), node.axis, node.keepdims),
    "quad_over_lin": lambda node, x, y: quadratic.quad_over_lin(x, y, getattr(node, "axis", None)),
    "QuadForm": lambda node, x, P: quadratic.quad_form(x, P, assume_PSD=type(node.args[1]).__name__ == "psd_wrap"),
    "MatrixFrac": _plain(spectral.matrix_frac),
    "lambda_sum_largest": _plain(spectral.lambda_sum_largest, "k"),
    "Power": lambda node, x: powers.power(x, float(node.p.value)),
    "GeoMean": _geo_mean,
    "Equality": lambda node, left, right: left == right,
    "Inequality": lambda node, left, right: left <= right,
    "Zero": lambda node, x: x == 0,
    "NonNeg": lambda node, x: x >= 0,
    "NonPos": lambda node, x: x <= 0,
    "PSD": lambda node, x: x >> 0,
}
_RULES |= {name: _plain(getattr(module, name)) for module, names in _SAME_NAME.items() for name in names.split()}
_RULES |= dict.fromkeys(("conj", "real", "psd_wrap", "nonneg_wrap", "nonpos_wrap", "symmetric_wrap"), _plain(pos))
_RULES |= {"power": _RULES["Power"], "geo_mean": _RULES["GeoMean"]}  # their names in older versions of CVXPY


class _Conversion:
    def __init__(self, source: Any) -> None:
        self.cvxpy = require("cvxpy", "cvxpy", "Converting a CVXPY model")
        if not isinstance(source, self.cvxpy.Problem):
            raise TypeError(f"from_cvxpy needs a cvxpy.Problem, not a {type(source).__name__}.")
        self.twins: dict[int, Any] = {}
        sense = Maximize if isinstance(source.objective, self.cvxpy.Maximize) else Minimize
        self.constraints: list[Constraint] = [self.convert(constraint) for constraint in source.constraints]
        self.problem = Problem(sense(self.convert(source.objective.expr)), self.constraints)

    def convert(self, root: Any) -> Any:
        pending = [root]
        while pending:
            missing = [arg for arg in pending[-1].args if id(arg) not in self.twins]
            if missing:
                pending += missing
            elif id(node := pending.pop()) not in self.twins:
                self.twins[id(node)] = self._node(node, [self.twins[id(arg)] for arg in node.args])
        return self.twins[id(root)]

    def _node(self, node: Any, args: list[Expression]) -> Any:
        if isinstance(node, self.cvxpy.Constant):
            return Constant(node.value)
        if isinstance(node, self.cvxpy.Variable | self.cvxpy.Parameter):
            return self._leaf(node)
        name = type(node).__name__.removesuffix("Approx")
        if name not in _RULES:
            if isinstance(node, self.cvxpy.Expression) and not node.variables() and not node.parameters():
                return Constant(node.value)
            raise NotImplementedError(f"hpmodel has no counterpart of CVXPY's {name}, in {str(node)[:200]}.")
        twin = _RULES[name](node, *args)
        return twin if isinstance(twin, Constraint) or twin.shape == node.shape else reshape(twin, node.shape)

    def _leaf(self, node: Any) -> Expression:
        attributes = {
            name: value for name, value in node.attributes.items() if value is not False and value is not None
        }
        if attributes.pop("neg", False):
            attributes["nonpos"] = True
        for name in attributes.keys() & {"diag", "sparsity"}:
            raise NotImplementedError(f"hpmodel has no counterpart of the attribute {name} of {node.name()}.")
        bounds = attributes.pop("bounds", None)
        if isinstance(node, self.cvxpy.Parameter):
            return Parameter(node.shape, node.name(), node.value, **attributes)
        if bounds is not None:
            bounds = [self.convert(end) if isinstance(end, self.cvxpy.Expression) else end for end in bounds]
        variable = Variable(node.shape, node.name(), bounds=bounds, **attributes)
        variable.save_value(node.value)
        return variable


def from_cvxpy(problem: Any) -> Problem:
    """The same model as an hpmodel problem. Its variables and parameters are new ones, with the same names."""
    return _Conversion(problem).problem


def _solve(source: Any, **options: Any) -> float | None:
    conversion = _Conversion(source)
    problem = conversion.problem
    value = problem.solve(**options)
    for variable in source.variables():
        variable.save_value(conversion.twins[id(variable)].value if id(variable) in conversion.twins else None)
    for constraint, twin in zip(source.constraints, conversion.constraints):
        constraint.dual_variables[0].save_value(twin.dual_value)
    foreign.set_cvxpy_outcome(source, problem.status, value, problem.solver_stats)
    return value


def register_with_cvxpy() -> None:
    """After this, `problem.solve(method="hpmodel")` works on a CVXPY problem, and takes hpmodel's options."""
    require("cvxpy", "cvxpy", "Registering with CVXPY").Problem.register_solve("hpmodel", _solve)
