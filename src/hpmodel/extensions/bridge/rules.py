"""The table that gives, for each of CVXPY's nodes, the expression or constraint of hpmodel that means the same.

Where the two libraries give an atom different meanings, the rules keep CVXPY's.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial, reduce
from operator import add, neg, truediv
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
    log_log,
    logic,
    matrix_fraction,
    means,
    norms,
    order,
    powers,
    quadratic,
    sequences,
    spectral,
    stacking,
    tensors,
    wraps,
)
from hpmodel.atoms.atom import Alias
from hpmodel.backend.linear.arrays import dense, max_abs
from hpmodel.constraints import Constraint
from hpmodel.expressions.algebra import matmul, multiply
from hpmodel.expressions.expression import NONNEG, NONPOS, Expression
from hpmodel.expressions.rearrange import reshape, transpose
from hpmodel.extensions import transforms

# A rule takes a CVXPY node and the counterparts of its arguments, and returns the node's counterpart.
Rule = Callable[..., Any]

# A difference between mirrored entries counts as rounding if it is below this fraction of the largest entry.
_SYMMETRY_TOLERANCE = 1e-10


def _call(atom: Callable[..., Any], *attributes: str) -> Rule:
    """Return the rule that calls `atom` with the converted arguments, followed by these attributes of the node."""

    def rule(node: Any, *args: Any) -> Any:
        settings = [getattr(node, name) for name in attributes]
        return atom(*args, *settings)

    return rule


def _call_along_axis(atom: Callable[..., Any]) -> Rule:
    return _call(atom, "axis", "keepdims")


def _product(node: Any, left: Expression, right: Expression) -> Expression:
    """Convert a matrix product, in which CVXPY also allows a scalar factor."""
    if left.ndim and right.ndim:
        return matmul(left, right)
    return multiply(left, right)


def _geo_mean(node: Any, x: Expression, is_exact: bool = False) -> Expression:
    weights = [float(weight) for weight in (node.p if is_exact else node.w)]
    has_weight = foreign.cvxpy_geo_mean_entries(node)
    if has_weight is not None and len(has_weight) != len(weights):
        # CVXPY has dropped the zero weights, so they are put back in their places.
        weights = list(np.bincount(np.flatnonzero(has_weight), weights, len(has_weight)))
    axis = getattr(node, "axis", None)
    if axis is None:
        x = affine.vec(x)
    return means.geo_mean(x, weights, axis=axis, keepdims=getattr(node, "keepdims", False))


def _power(node: Any, x: Expression) -> Expression:
    """Convert a power. CVXPY rounds the exponent to a fraction, unless it is told to be exact."""
    # Older versions of CVXPY call the rounded exponent `p_rational`.
    rounded = getattr(node, "p_used", getattr(node, "p_rational", None))
    exponent = float(node.p.value if rounded is None else rounded)
    is_exact = type(node).__name__ == "Power"
    if is_exact and exponent > 2 and exponent % 2 == 0:
        # An exact even power takes an argument of any sign.
        return powers.Power(x, exponent, is_even=True)
    return powers.power(x, exponent)


def _quad_form(node: Any, x: Expression, matrix: Expression) -> Expression:
    """Convert x'Px. If P has no fixed value to check, CVXPY is trusted on whether it is semidefinite."""
    cvxpy_matrix = node.args[1]
    if matrix.has_parameters and cvxpy_matrix.is_nsd() and not cvxpy_matrix.is_psd():
        return -quadratic.quad_form(x, -matrix, assume_PSD=True)
    is_declared_psd = type(cvxpy_matrix).__name__ == "psd_wrap"
    is_trusted = is_declared_psd or (matrix.has_parameters and cvxpy_matrix.is_psd())
    return quadratic.quad_form(x, matrix, assume_PSD=is_trusted)


def _huber(node: Any, x: Expression) -> Expression:
    return hinges.huber(x, node.M.value)


def _unchanged(node: Any, x: Expression) -> Expression:
    return x


# Each rule is filed under the name of CVXPY's class. Some classes have another name in older versions of CVXPY, and
# some lack an attribute there, which `getattr` then supplies.
RULES: dict[str, Any] = {
    # Arithmetic.
    "AddExpression": lambda node, *args: reduce(add, args),
    "NegExpression": _call(neg),
    "DivExpression": _call(truediv),
    "MulExpression": _product,
    "multiply": _call(multiply),
    # Selecting and rearranging entries.
    "Promote": _call(tensors.broadcast_to, "shape"),
    "broadcast_to": _call(tensors.broadcast_to, "shape"),
    "index": lambda node, x: x[foreign.cvxpy_index_key(node)],
    "special_index": lambda node, x: x[node.key],
    "transpose": _call(transpose, "axes"),
    "reshape": _call(reshape, "shape", "order"),
    "diag_vec": _call(affine.diag, "k"),
    "diag_mat": _call(affine.diag, "k"),
    "upper_tri": _call(affine.upper_tri),
    "Hstack": lambda node, *args: stacking.hstack(args),
    "Vstack": lambda node, *args: stacking.vstack(args),
    "Concatenate": lambda node, *args: stacking.concatenate(args, node.axis),
    # Other affine atoms.
    "Sum": _call_along_axis(affine.sum),
    "cumsum": _call(sequences.cumsum, "axis"),
    "Trace": _call(affine.trace),
    "trace": _call(affine.trace),
    "conv": _call(sequences.convolve),
    "convolve": _call(sequences.convolve),
    "kron": _call(affine.kron),
    # Parts of complex numbers.
    "real": _call(wraps.real),
    "conj": _call(wraps.conj),
    "imag": _call(wraps.imag),
    # Wrappers that declare a property.
    "psd_wrap": _unchanged,
    "symmetric_wrap": _unchanged,
    "hermitian_wrap": _unchanged,
    "skew_symmetric_wrap": _unchanged,
    "nonneg_wrap": lambda node, x: Alias(x, "nonneg_wrap", x, sign=NONNEG),
    "nonpos_wrap": lambda node, x: Alias(x, "nonpos_wrap", x, sign=NONPOS),
    # Elementwise atoms.
    "abs": _call(hinges.abs),
    "maximum": _call(hinges.maximum),
    "minimum": _call(hinges.minimum),
    "HuberAtom": _huber,
    "huber": _huber,
    "Power": _power,
    "power": _power,
    "exp": _call(exponential.exp),
    "log": _call(exponential.log),
    "log1p": _call(exponential.log1p),
    "logistic": _call(exponential.logistic),
    "xexp": _call(exponential.xexp),
    "entr": _call(entropy.entr),
    "kl_div": _call(entropy.kl_div),
    "rel_entr": _call(entropy.rel_entr),
    # Atoms of vectors.
    "log_sum_exp": _call_along_axis(exponential.log_sum_exp),
    "max": _call_along_axis(order.max),
    "min": _call_along_axis(order.min),
    "cummax": _call(sequences.cummax, "axis"),
    "sum_largest": lambda node, x: order.sum_largest(x, node.k, getattr(node, "axis", None)),
    "dotsort": lambda node, x, weights: order.dotsort(x, node.args[1].value),
    "norm1": _call_along_axis(norms.norm1),
    "norm_inf": _call_along_axis(norms.norm_inf),
    "Pnorm": lambda node, x: norms.pnorm(x, float(node.p), node.axis, node.keepdims),
    "GeoMean": _geo_mean,
    "geo_mean": _geo_mean,
    "quad_over_lin": lambda node, x, y: quadratic.quad_over_lin(x, y, getattr(node, "axis", None)),
    "QuadForm": _quad_form,
    # Atoms of matrices.
    "MatrixFrac": _call(matrix_fraction.matrix_frac),
    "lambda_max": _call(spectral.lambda_max),
    "lambda_sum_largest": _call(spectral.lambda_sum_largest, "k"),
    "log_det": _call(spectral.log_det),
    "normNuc": _call(spectral.normNuc),
    "sigma_max": _call(spectral.sigma_max),
    "tr_inv": _call(spectral.tr_inv),
    "von_neumann_entr": _call(spectral.von_neumann_entr),
    "quantum_rel_entr": _call(approximations.quantum_rel_entr, "quad_approx"),
    # Atoms of geometric programs.
    "Prod": _call_along_axis(log_log.prod),
    "cumprod": _call(log_log.cumprod, "axis"),
    "one_minus_pos": _call(log_log.one_minus_pos),
    "gmatmul": lambda node, x, exponents: log_log.gmatmul(exponents, x),
    "pf_eigenvalue": _call(log_log.pf_eigenvalue),
    "eye_minus_inv": _call(log_log.eye_minus_inv),
    # Logic on boolean variables.
    "Not": _call(logic.Not),
    "And": _call(logic.And),
    "Or": _call(logic.Or),
    "Xor": _call(logic.Xor),
    # Constraints, and their indicator.
    "FiniteSet": _call(logic.FiniteSet),
    "Equality": lambda node, left, right: left == right,
    "Inequality": lambda node, left, right: left <= right,
    "Zero": lambda node, x: x == 0,
    "NonNeg": lambda node, x: x >= 0,
    "NonPos": lambda node, x: x <= 0,
    "PSD": lambda node, x: x >> 0,
    "SOC": _call(cones.SOC, "axis"),
    "ExpCone": _call(cones.ExpCone),
    "PowCone3D": lambda node, x, y, z: cones.PowCone3D(x, y, z, node.alpha.value),
    "PowConeND": lambda node, W, z: cones.PowConeND(W, z, node.alpha.value, node.axis),
    "indicator": lambda node, *args: transforms.indicator(args, node.err_tol),
}

# In a geometric program CVXPY rounds no exponent, so these rules take the place of those above.
GEOMETRIC_RULES: dict[str, Any] = RULES | {
    **dict.fromkeys(("Power", "power"), lambda node, x, exponent: powers.power(x, exponent)),
    **dict.fromkeys(("GeoMean", "geo_mean"), partial(_geo_mean, is_exact=True)),
    "Pnorm": lambda node, x: norms.pnorm(x, float(node.original_p), node.axis, node.keepdims),
}


def class_name(node: Any) -> str:
    """Return the name under which the node's rule is filed. A class such as PowerApprox shares that of Power."""
    return type(node).__name__.removesuffix("Approx")


def operands_of(node: Any, is_geometric: bool) -> list[Any]:
    """Return the nodes whose counterparts the node's rule takes. CVXPY keeps exponents apart from its `args`."""
    name = class_name(node)
    if name == "gmatmul":
        return [*node.args, node.A]
    return [*node.args, node.p] if is_geometric and name in ("Power", "power") else node.args


# For these atoms, CVXPY constrains the argument at this position to be symmetric. hpmodel's atoms take its symmetric
# part instead, so the conversion has to add the constraint.
SYMMETRIC_ARGUMENT = {"lambda_max": 0, "lambda_sum_largest": 0, "von_neumann_entr": 0, "MatrixFrac": 1}


def symmetry_constraints(matrix: Expression) -> list[Constraint]:
    """Return the constraints that make an affine matrix, or each of a stack of them, symmetric or Hermitian.

    Mirrored entries that agree at a random point almost surely agree everywhere, so they get no constraint.
    """
    if matrix.has_complex:
        return [matrix == matrix.H]
    generator = np.random.default_rng(0)
    random_point = {}
    for variable in matrix.variables():
        # The layout and the pattern make the value respect the variable's own symmetry and sparsity.
        value = generator.standard_normal(variable.size)[variable.unknown_numbers()].reshape(variable.shape)
        if variable.pattern is not None:
            value = value * variable.pattern
        random_point[id(variable)] = value

    entries = dense(matrix.value_with(random_point))
    differs = np.abs(entries - np.swapaxes(entries, -1, -2)) > _SYMMETRY_TOLERANCE * max_abs(entries)
    *stack, rows, columns = np.nonzero(np.triu(differs))
    if not len(rows):
        return []
    return [matrix[*stack, rows, columns] == matrix[*stack, columns, rows]]


def settings_of(node: Any) -> list[Any]:
    """Return the parts of a node that its rule reads as plain numbers, with None for those that it lacks.

    They are Huber's threshold M, the exponents p and alpha, and the weights of `dotsort`.
    """
    settings = [getattr(node, attribute, None) for attribute in ("M", "p", "alpha")]
    if type(node).__name__ == "dotsort":
        settings.append(node.args[1])
    return settings
