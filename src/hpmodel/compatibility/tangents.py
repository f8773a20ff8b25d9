"""The gradient and the domain of an expression, from which libraries for nonconvex models build its tangent."""

from __future__ import annotations

from functools import singledispatch
from typing import Any

import numpy as np
import scipy.sparse as sp

from hpmodel.atoms.approximations import QuantumRelativeEntropy
from hpmodel.atoms.atom import Alias, Atom
from hpmodel.atoms.entropy import Entr, PerspectiveOf
from hpmodel.atoms.exponential import Log, XExp
from hpmodel.atoms.matrix_fraction import MatrixFrac
from hpmodel.atoms.means import GeoMean
from hpmodel.atoms.norms import PNorm
from hpmodel.atoms.powers import Power
from hpmodel.atoms.quadratic import QuadOverLin
from hpmodel.atoms.simplex import SimplexIndicator
from hpmodel.atoms.spectral import EigenvalueSum
from hpmodel.backend.linear.arrays import Array, ExplicitMatrix, dense
from hpmodel.canon.lowering import Lowering
from hpmodel.constraints import Constraint
from hpmodel.expressions.data import stored_values
from hpmodel.expressions.expression import Expression, postorder
from hpmodel.expressions.leaves import TransientConstant, Variable
from hpmodel.expressions.rearrange import as_expression, positions


def linearize(expr: Any) -> Expression | None:
    """Return the tangent of an expression at the variables' values, or None if it has no gradient there."""
    expression = as_expression(expr)
    if expression.is_affine():
        return expression
    tangent = expression.value
    if tangent is None:
        raise ValueError(f"{expression} cannot be linearised, since its variables have no values.")
    for variable, gradient in gradients(expression).items():
        if gradient is None:
            return None
        change = (variable - variable.value).flatten()
        transposed = gradient.T if sp.issparse(gradient) else np.reshape(gradient, (1, 1))
        tangent = tangent + (transposed @ change).reshape(expression.shape)
    return tangent


def gradients(expression: Expression) -> dict[Variable, Any]:
    """Return the transposed Jacobian in each variable, as CVXPY's `grad` does.

    Both the variable and the expression are flattened by columns, and a matrix of one entry is given as a number. The
    gradients are None if a value is missing, or if the point is outside the domain or on an edge with infinite slope.
    """
    if expression.has_complex:
        raise NotImplementedError(f"{expression} has complex numbers, so it has no grad.")
    variables = expression.variables()
    if not variables:
        return {}
    jacobian = _jacobian(expression, variables)
    if jacobian is None:
        return dict.fromkeys(variables)

    transposed = sp.csr_array(jacobian[_by_columns(expression)].T)
    found = {}
    start = 0
    for variable in variables:
        block = sp.csc_array(transposed[start + _by_columns(variable)])
        found[variable] = block[0, 0] if block.shape == (1, 1) else block
        start += variable.size
    return found


def _by_columns(expression: Expression) -> Array:
    return positions(expression.shape).ravel("F")


@np.errstate(all="ignore")
def _jacobian(root: Expression, variables: list[Variable]) -> ExplicitMatrix | None:
    """Apply the chain rule from the leaves up. The columns are the variables' entries, each flattened by rows."""
    starts = np.cumsum([0, *(variable.size for variable in variables)])
    jacobians = {
        id(variable): sp.eye_array(variable.size, starts[-1], k=start, format="csr")
        for variable, start in zip(variables, starts)
    }
    values: dict[int, Any] = {}
    for node in postorder([root]):
        values[id(node)] = value = node.value_with(values)
        if value is None or not (node.is_constant() or np.isfinite(stored_values(value)).all()):
            return None
        if node.is_constant() or isinstance(node, Variable):
            continue
        moving = [0] if isinstance(node, Alias) else [at for at, arg in enumerate(node.args) if not arg.is_constant()]
        inner = sp.vstack([jacobians[id(node.args[position])] for position in moving], format="csr")
        outer = _local_jacobian(node, [values[id(arg)] for arg in node.args], moving)
        jacobians[id(node)] = sp.csr_array(outer @ inner)
    jacobian = jacobians[id(root)]
    return jacobian if np.isfinite(jacobian.data).all() else None


def _local_jacobian(node: Expression, values: list[Any], moving: list[int]) -> ExplicitMatrix:
    """Return the node's Jacobians in the arguments at these positions, side by side."""
    if isinstance(node, Alias):
        return sp.eye_array(node.size, format="csr")
    if isinstance(node, Atom):
        arrays = [np.asarray(dense(value)) for value in values]
        return sp.hstack([sp.csr_array(node.jacobian(arrays, position)) for position in moving], format="csr")

    unknowns = {position: Variable(node.args[position].shape) for position in moving}
    args = [unknowns[at] if at in unknowns else TransientConstant(value) for at, value in enumerate(values)]
    local = node.with_args(args)
    if not local.is_affine():
        # This is a product or a quotient of two expressions with variables.
        units = np.eye(node.size).reshape(-1, *node.shape)
        rows = [[np.ravel(node.pull_back(values, position, unit)) for position in moving] for unit in units]
        return sp.csr_array(np.array([np.concatenate(row) for row in rows]))
    # Lowering an affine node gives its matrix. The unknowns are declared first, so that their columns are in order.
    lowering = Lowering()
    for unknown in unknowns.values():
        lowering.form(unknown)
    return lowering.form(local).matrix(lowering.width)


def domain(expression: Expression) -> list[Constraint]:
    """Return constraints that describe the closure of the set on which the expression is finite."""
    nodes = postorder([expression], skip=lambda node: node.is_constant())
    return [constraint for node in reversed(nodes) for constraint in _domain_of(node)]


@singledispatch
def _domain_of(node: Expression) -> list[Constraint]:
    return []


@_domain_of.register
def _domain_of_variable(node: Variable) -> list[Constraint]:
    return node.attribute_constraints()


@_domain_of.register
def _nonnegative_arguments(node: Log | XExp | Entr | PerspectiveOf) -> list[Constraint]:
    return [arg >= 0 for arg in node.args if not arg.is_constant()]


@_domain_of.register
def _domain_of_power(node: Power) -> list[Constraint]:
    return [] if node.is_even else [node.args[0] >= 0]


@_domain_of.register
def _domain_of_norm(node: PNorm) -> list[Constraint]:
    return [node.args[0] >= 0] if node.exponent < 1 else []


@_domain_of.register
def _domain_of_geometric_mean(node: GeoMean) -> list[Constraint]:
    return [node.rows_of(node.args[0])[:, node.support] >= 0]


@_domain_of.register
def _domain_of_quad_over_lin(node: QuadOverLin) -> list[Constraint]:
    return [node.args[1] >= 0]


@_domain_of.register
def _domain_of_matrix_fraction(node: MatrixFrac) -> list[Constraint]:
    return [node.args[1] >> 0]


@_domain_of.register
def _domain_of_eigenvalue_sum(node: EigenvalueSum) -> list[Constraint]:
    return [] if node.function.domain() is None else [node.args[0] >> 0]


@_domain_of.register
def _domain_of_quantum_entropy(node: QuantumRelativeEntropy) -> list[Constraint]:
    return [arg >> 0 for arg in node.args]


@_domain_of.register
def _domain_of_simplex(node: SimplexIndicator) -> list[Constraint]:
    return [node.args[0] >= 0, node.args[0].sum() == node.args[1]]
