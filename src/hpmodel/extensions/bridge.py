"""Models written with CVXPY. A real DCP one is read from its expression tree; none of CVXPY's solvers is called."""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import reduce
from operator import add, neg, pos, truediv
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp

from hpmodel import foreign
from hpmodel.atoms import (
    affine,
    approximations,
    cones,
    entropy,
    exponential,
    hinges,
    norms,
    order,
    powers,
    quadratic,
    spectral,
    tensors,
    wraps,
)
from hpmodel.constraints import Constraint
from hpmodel.errors import DCPError, through_the_bridge
from hpmodel.expressions.algebra import matmul, multiply
from hpmodel.expressions.expression import Expression
from hpmodel.expressions.leaves import Constant, Parameter, Variable
from hpmodel.expressions.rearrange import reshape, transpose
from hpmodel.extensions import transforms
from hpmodel.extensions.reduced import solve_reduced
from hpmodel.objectives import Maximize, Minimize
from hpmodel.optional import require
from hpmodel.problem import Problem

Rule = Callable[..., Any]  # from a CVXPY node and its converted arguments to their counterpart


def _plain(atom: Callable[..., Any], *attributes: str) -> Rule:
    return lambda node, *args: atom(*args, *(getattr(node, name) for name in attributes))


def _along(atom: Callable[..., Any], *attributes: str) -> Rule:
    return _plain(atom, *attributes, "axis", "keepdims")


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
    "Promote": _plain(tensors.broadcast_to, "shape"),
    "broadcast_to": _plain(tensors.broadcast_to, "shape"),
    "index": lambda node, x: x[foreign.cvxpy_index_key(node)],
    "special_index": lambda node, x: x[node.key],
    "transpose": _plain(transpose, "axes"),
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
    "imag": _plain(wraps.imag),
    "quantum_rel_entr": _plain(approximations.quantum_rel_entr, "quad_approx"),
    "indicator": lambda node, *args: transforms.indicator(args, node.err_tol),
    "cummax": _plain(order.cummax, "axis"),
    "SOC": _plain(cones.SOC, "axis"),
    "ExpCone": _plain(cones.ExpCone),
    "PowCone3D": lambda node, x, y, z: cones.PowCone3D(x, y, z, node.alpha.value),
    "PowConeND": lambda node, W, z: cones.PowConeND(W, z, node.alpha.value, node.axis),
    "Equality": lambda node, left, right: left == right,
    "Inequality": lambda node, left, right: left <= right,
    "Zero": lambda node, x: x == 0,
    "NonNeg": lambda node, x: x >= 0,
    "NonPos": lambda node, x: x <= 0,
    "PSD": lambda node, x: x >> 0,
}
_RULES |= {name: _plain(getattr(module, name)) for module, names in _SAME_NAME.items() for name in names.split()}
_RULES |= dict.fromkeys(
    (
        "conj",
        "real",
        "psd_wrap",
        "nonneg_wrap",
        "nonpos_wrap",
        "symmetric_wrap",
        "hermitian_wrap",
        "skew_symmetric_wrap",
    ),
    _plain(pos),
)
_RULES |= {"power": _RULES["Power"], "geo_mean": _RULES["GeoMean"]}  # their names in older versions of CVXPY


class _Conversion:
    def __init__(self, source: Any) -> None:
        self.cvxpy = require("cvxpy", "cvxpy", "Converting a CVXPY model")
        if not isinstance(source, self.cvxpy.Problem):
            raise TypeError(f"from_cvxpy needs a cvxpy.Problem, not a {type(source).__name__}.")
        self.twins: dict[int, Any] = {}
        self.variables: list[tuple[Any, Variable]] = []
        self.parameters: list[tuple[Any, Parameter]] = []
        self.read_as_numbers: list[Any] = []
        sense = Maximize if isinstance(source.objective, self.cvxpy.Maximize) else Minimize
        self.constraints: list[Constraint] = [self.convert(constraint) for constraint in source.constraints]
        self.problem = Problem(sense(self.convert(source.objective.expr)), self.constraints)
        # An exponent or a threshold is read as a number, so a new value of it needs a new conversion.
        self.settings = [(node, copy.copy(node.value)) for node in source.parameters() if self._is_setting(node)]

    def _is_setting(self, parameter: Any) -> bool:
        return id(parameter) not in self.twins or any(parameter is own for own in self.read_as_numbers)

    @property
    def is_current(self) -> bool:
        return all(np.array_equal(node.value, value) for node, value in self.settings)

    def convert(self, root: Any) -> Any:
        pending = [root]
        while pending:
            if isinstance(pending[-1], self.cvxpy.Problem):
                raise NotImplementedError(f"A model inside a model has no counterpart. {through_the_bridge()}")
            missing = [arg for arg in pending[-1].args if id(arg) not in self.twins]
            if missing:
                pending += missing
            elif id(node := pending.pop()) not in self.twins:
                self.twins[id(node)] = self._node(node, [self.twins[id(arg)] for arg in node.args])
        return self.twins[id(root)]

    def _node(self, node: Any, args: list[Expression]) -> Any:
        if isinstance(node, self.cvxpy.Constant):
            if node.is_complex():
                raise NotImplementedError(f"A complex model has no counterpart in hpmodel. {through_the_bridge()}")
            return Constant(node.value)
        if isinstance(node, self.cvxpy.Variable | self.cvxpy.Parameter):
            return self._leaf(node)
        name = type(node).__name__.removesuffix("Approx")
        if name == "perspective":
            recession = None if node.f_recession is None else self.convert(node.f_recession)
            return transforms.perspective(self.convert(node.f), args[0], recession).reshape(node.shape)
        if name not in _RULES:
            if isinstance(node, self.cvxpy.Expression) and not node.variables() and not node.parameters():
                return Constant(node.value)
            raise NotImplementedError(f"hpmodel has no counterpart of CVXPY's {name}, in {str(node)[:200]}.")
        for setting in (getattr(node, attribute, None) for attribute in ("M", "p", "alpha")):
            self.read_as_numbers += setting.parameters() if isinstance(setting, self.cvxpy.Expression) else []
        twin = _RULES[name](node, *args)
        return twin if isinstance(twin, Constraint) or twin.shape == node.shape else reshape(twin, node.shape)

    def _leaf(self, node: Any) -> Expression:
        attributes = {
            name: value for name, value in node.attributes.items() if value is not False and value is not None
        }
        bounds = attributes.pop("bounds", None)
        if isinstance(node, self.cvxpy.Parameter):
            parameter = Parameter(node.shape, node.name(), _value(node), **attributes)
            self.parameters.append((node, parameter))
            return parameter
        if bounds is not None:
            bounds = [self.convert(end) if isinstance(end, self.cvxpy.Expression) else end for end in bounds]
        variable = Variable(node.shape, node.name(), bounds=bounds, **attributes)
        variable.save_value(_value(node))
        self.variables.append((node, variable))
        return variable


def from_cvxpy(problem: Any) -> Problem:
    """The same model as an hpmodel problem. Its variables and parameters are new ones, with the same names."""
    return _Conversion(problem).problem


def _value(leaf: Any) -> Any:
    return leaf.value if leaf.sparse_idx is None else leaf.value_sparse


_conversions: WeakKeyDictionary[Any, _Conversion | None] = WeakKeyDictionary()


def _kept_conversion(source: Any) -> _Conversion | None:
    """None for a model that needs CVXPY's reductions."""
    if source not in _conversions or ((kept := _conversions[source]) and not kept.is_current):
        try:
            _conversions[source] = _Conversion(source)
        except NotImplementedError:
            if source.is_mixed_integer():
                raise
            _conversions[source] = None
    return _conversions[source]


def _solve(source: Any, solver: str | None = None, **options: Any) -> float | None:
    options = options if solver is None else {"solver": solver, **options}
    if options.get("requires_grad"):
        raise NotImplementedError("The bridge has no derivatives. Convert the model with from_cvxpy, and solve that.")
    is_convex = not options.get("gp") and (not options.get("qcp") or source.is_dcp())
    if is_convex:
        options = {name: value for name, value in options.items() if name not in ("gp", "qcp", "low", "high")}
    elif source.is_mixed_integer():
        raise NotImplementedError("Integer models are out of scope for hpmodel.")
    if not is_convex or (conversion := _kept_conversion(source)) is None:
        return solve_reduced(source, options)
    for node, parameter in conversion.parameters:
        parameter.value = _value(node)
    for node, variable in conversion.variables:
        variable.save_value(_value(node))
    problem = conversion.problem
    try:
        value = problem.solve(**options)
    except DCPError as error:  # a CVXPY program catches CVXPY's class
        raise type("DCPError", (DCPError, conversion.cvxpy.DCPError), {})(*error.args) from None
    for node, variable in conversion.variables:
        is_plain = node.sparse_idx is None or variable.value is None
        node.save_value(
            variable.value if is_plain else sp.coo_array((variable.value[node.sparse_idx], node.sparse_idx), node.shape)
        )
    for constraint, twin in zip(source.constraints, conversion.constraints):
        duals = (
            twin.dual_value if isinstance(twin.dual_value, list) else [twin.dual_value] * len(constraint.dual_variables)
        )
        for dual_variable, dual in zip(constraint.dual_variables, duals):
            dual_variable.save_value(dual)
    foreign.set_cvxpy_outcome(source, problem.status, value, problem.solver_stats)
    return value


def register_with_cvxpy() -> None:
    """After this, `problem.solve(method="hpmodel")` works on a CVXPY problem, and takes hpmodel's options."""
    require("cvxpy", "cvxpy", "Registering with CVXPY").Problem.register_solve("hpmodel", _solve)
