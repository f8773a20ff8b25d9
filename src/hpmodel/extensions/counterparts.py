"""For each of CVXPY's nodes, the expression or constraint of hpmodel that means the same."""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from operator import add, neg, pos, truediv
from typing import Any

import numpy as np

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
from hpmodel.atoms.atom import Alias
from hpmodel.backend.linear.arrays import dense, largest
from hpmodel.constraints import Constraint
from hpmodel.expressions.algebra import matmul, multiply
from hpmodel.expressions.expression import NONNEG, NONPOS, Expression
from hpmodel.expressions.rearrange import reshape, transpose
from hpmodel.extensions import transforms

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


def _power(node: Any, x: Expression) -> Expression:
    """CVXPY rounds the exponent to a fraction, unless it is told to be exact. An exact even power takes any sign."""
    # Older versions of CVXPY have the second name.
    rounded = getattr(node, "p_used", getattr(node, "p_rational", None))
    exponent = float(node.p.value if rounded is None else rounded)
    is_even = type(node).__name__ == "Power" and exponent > 2 and exponent % 2 == 0
    return powers.Power(x, exponent, is_even=True) if is_even else powers.power(x, exponent)


def _quad_form(node: Any, x: Expression, matrix: Expression) -> Expression:
    """CVXPY's word is taken for a matrix that has no fixed value to check."""
    given = node.args[1]
    if matrix.has_parameters and given.is_nsd() and not given.is_psd():
        return -quadratic.quad_form(x, -matrix, assume_PSD=True)
    is_trusted = type(given).__name__ == "psd_wrap" or (matrix.has_parameters and given.is_psd())
    return quadratic.quad_form(x, matrix, assume_PSD=is_trusted)


_SAME_NAME = {
    affine: "kron convolve upper_tri trace",
    entropy: "entr kl_div rel_entr",
    exponential: "exp log log1p logistic xexp",
    hinges: "abs maximum minimum",
    spectral: "lambda_max log_det normNuc sigma_max tr_inv von_neumann_entr",
}
RULES: dict[str, Any] = {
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
    "Pnorm": lambda node, x: norms.pnorm(x, float(node.p), node.axis, node.keepdims),
    "quad_over_lin": lambda node, x, y: quadratic.quad_over_lin(x, y, getattr(node, "axis", None)),
    "QuadForm": _quad_form,
    "MatrixFrac": _plain(spectral.matrix_frac),
    "lambda_sum_largest": _plain(spectral.lambda_sum_largest, "k"),
    "Power": _power,
    "GeoMean": _geo_mean,
    "imag": _plain(wraps.imag),
    "quantum_rel_entr": _plain(approximations.quantum_rel_entr, "quad_approx"),
    "indicator": lambda node, *args: transforms.indicator(args, node.err_tol),
    "dotsort": lambda node, x, weights: order.dotsort(x, node.args[1].value),
    "nonneg_wrap": lambda node, x: Alias(x, "nonneg_wrap", x, sign=NONNEG),
    "nonpos_wrap": lambda node, x: Alias(x, "nonpos_wrap", x, sign=NONPOS),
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
RULES |= {name: _plain(getattr(module, name)) for module, names in _SAME_NAME.items() for name in names.split()}
RULES |= dict.fromkeys(
    (
        "conj",
        "real",
        "psd_wrap",
        "symmetric_wrap",
        "hermitian_wrap",
        "skew_symmetric_wrap",
    ),
    _plain(pos),
)
RULES |= {"power": RULES["Power"], "geo_mean": RULES["GeoMean"]}  # their names in older versions of CVXPY


# CVXPY constrains the argument at this position to be symmetric, where hpmodel takes its symmetric part.
TAKES_SYMMETRIC = {"lambda_max": 0, "lambda_sum_largest": 0, "von_neumann_entr": 0, "MatrixFrac": 1}
_ASYMMETRIC = 1e-10  # of a matrix's largest entry: a smaller difference from its mirror image is rounding


def asymmetry(matrix: Expression) -> list[Constraint]:
    """That the matrix is symmetric, for the entries that are not so at a random point, and so not at all points."""
    generator, known = np.random.default_rng(0), {}
    for variable in matrix.variables():
        entries = generator.standard_normal(variable.size)[variable.layout()].reshape(variable.shape)
        known[id(variable)] = entries if variable.pattern is None else entries * variable.pattern
    values = dense(matrix.value_with(known))
    differs = np.triu(np.abs(values - np.swapaxes(values, -1, -2)) > _ASYMMETRIC * largest(values))
    *stack, rows, columns = np.nonzero(differs)
    return [matrix[*stack, rows, columns] == matrix[*stack, columns, rows]] if len(rows) else []


def read_as_numbers(node: Any) -> list[Any]:
    """The parts of a node, such as exponents, whose values its counterpart keeps."""
    settings = [getattr(node, attribute, None) for attribute in ("M", "p", "alpha")]
    return [*settings, node.args[1]] if type(node).__name__ == "dotsort" else settings
