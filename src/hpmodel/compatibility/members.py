"""Methods and properties that CVXPY's objects have, and that hpmodel itself has no use for.

Each class here only holds members, which `add_members` copies onto the class of ours that it is listed with.
"""

from __future__ import annotations

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import numpy as np

from hpmodel.atoms.atom import Alias
from hpmodel.atoms.definiteness import sign_of_eigenvalues
from hpmodel.atoms.hinges import Hinge, Huber, Maximum, SquaredHinge
from hpmodel.atoms.log_log import prod
from hpmodel.atoms.matrix_properties import is_hermitian
from hpmodel.atoms.order import SortedProduct, SumLargest
from hpmodel.atoms.powers import Power
from hpmodel.atoms.quadratic import QuadForm, SumSquares
from hpmodel.atoms.sequences import RunningMaximum
from hpmodel.backend.linear.arrays import Array, dense
from hpmodel.canon.rewrites.log_log_rules import LogLogRules
from hpmodel.canon.rules.dgp import log_log_images
from hpmodel.compatibility import tangents
from hpmodel.compatibility.classes import Solution
from hpmodel.constraints import Constraint, Equality, Inequality
from hpmodel.expressions.expression import Convexity, Expression, postorder
from hpmodel.expressions.leaves import Constant, Variable, constants_in
from hpmodel.expressions.leaves.settable import SettableLeaf
from hpmodel.expressions.rearrange import as_expression
from hpmodel.objectives import Objective
from hpmodel.problem import Problem

_PIECEWISE_LINEAR_ATOMS = (Hinge, Maximum, SumLargest, SortedProduct, RunningMaximum)


def _curved_nodes(expression: Expression) -> list[Expression]:
    """Return the nodes that are not linear functions of their own arguments."""
    nodes = postorder([expression], skip=lambda node: node.is_affine())
    return [node for node in nodes if node.convexity is not Convexity.AFFINE and not isinstance(node, Alias)]


def _is_piecewise_linear(expression: Expression) -> bool:
    return all(isinstance(node, _PIECEWISE_LINEAR_ATOMS) for node in _curved_nodes(expression))


def _is_square(node: Expression) -> bool:
    return isinstance(node, SumSquares | QuadForm) or (isinstance(node, Power) and node.exponent == 2)


class _ExpressionMembers:
    cast_to_const = cast = staticmethod(as_expression)
    conjugate = Expression.conj
    prod = prod
    grad = property(tangents.gradients)
    domain = property(tangents.domain)
    is_hermitian = is_hermitian
    is_pwl = _is_piecewise_linear

    def is_symmetric(self: Any) -> bool:
        return self.is_real() and is_hermitian(self)

    def is_psd(self: Any) -> bool:
        return is_hermitian(self) and sign_of_eigenvalues(self).nonneg

    def is_nsd(self: Any) -> bool:
        return is_hermitian(self) and sign_of_eigenvalues(self).nonpos

    def is_quadratic(self: Any) -> bool:
        return all(_is_square(node) and node.args[0].is_affine() for node in _curved_nodes(self))

    def is_qpwa(self: Any) -> bool:
        """Whether the expression is a quadratic function of piecewise linear ones."""
        for node in _curved_nodes(self):
            is_known = _is_square(node) or isinstance(node, (*_PIECEWISE_LINEAR_ATOMS, Huber, SquaredHinge))
            if not (is_known and all(map(_is_piecewise_linear, node.args))):
                return False
        return True

    @property
    def log_log_curvature(self: Any) -> str:
        images = log_log_images(self, LogLogRules())
        return "UNKNOWN" if images is None else f"LOG-LOG {images[0].curvature}"

    def is_log_log_constant(self: Any) -> bool:
        return self.log_log_curvature == "LOG-LOG CONSTANT"

    def is_log_log_affine(self: Any) -> bool:
        return self.log_log_curvature in ("LOG-LOG CONSTANT", "LOG-LOG AFFINE")

    def is_log_log_convex(self: Any) -> bool:
        return self.log_log_curvature not in ("UNKNOWN", "LOG-LOG CONCAVE")

    def is_log_log_concave(self: Any) -> bool:
        return self.log_log_curvature not in ("UNKNOWN", "LOG-LOG CONVEX")


class _ConstantMembers:
    def is_pos(self: Any) -> bool:
        return self.is_real() and bool(np.all(dense(self.value) > 0))


class _LeafMembers:
    @property
    def attributes(self: Any) -> Mapping[str, Any]:
        """What was declared. It is read-only, since a change would have no effect."""
        declared = self.traits._asdict()
        declared["sparsity"] = False if self.traits.sparsity is None else self.traits.sparsity
        return MappingProxyType({**declared, "bounds": getattr(self, "bounds", None)})

    def is_pos(self: Any) -> bool:
        return self.traits.pos

    def is_neg(self: Any) -> bool:
        return self.traits.neg

    def project(self: Any, val: Any) -> Any:
        """Impose each attribute on the values in turn. With a single attribute, that gives the nearest allowed ones."""
        traits = self.traits
        values = np.asarray(dense(val)) + 0.0
        if not self.is_complex():
            values = values.real
        elif self.is_imag():
            values = 1j * values.imag
        if traits.is_mirrored:
            values = (values + (values.conj() if traits.is_hermitian else values).T) / 2
        if traits.definiteness:
            eigenvalues, vectors = np.linalg.eigh(values)
            kept = np.where(traits.definiteness * eigenvalues > 0, eigenvalues, 0)
            values = (vectors * kept) @ vectors.conj().T
        if self.is_real():
            values = _within_range(self, values)
        return (values if self.pattern is None else values * self.pattern)[()]

    def project_and_assign(self: Any, val: Any) -> None:
        self.value = self.project(val)


def _within_range(leaf: Any, values: Array) -> Array:
    """Return the nearest values that have the leaf's sign, lie within its bounds, and are whole if they must be."""
    lower, upper = (as_expression(bound).value for bound in getattr(leaf, "bounds", None) or (-np.inf, np.inf))
    if leaf.traits.is_nonneg:
        lower = np.maximum(lower, 0)
    if leaf.traits.is_nonpos:
        upper = np.minimum(upper, 0)
    if leaf.is_boolean is not None:
        lower = np.where(leaf.is_boolean, np.maximum(lower, 0), lower)
        upper = np.where(leaf.is_boolean, np.minimum(upper, 1), upper)
    nearest = np.clip(values, lower, upper)
    if leaf.is_integer is None:
        return nearest
    return np.where(leaf.is_integer, np.clip(np.round(values), np.ceil(lower), np.floor(upper)), nearest)


class _VariableMembers:
    @property
    def bounds(self: Any) -> list[Any] | None:
        if all(bound is None for bound in self.bound_expressions):
            return None
        bounds = []
        for bound, default in zip(self.bound_expressions, (-np.inf, np.inf)):
            if bound is not None and bound.has_parameters:
                bounds.append(bound)
            else:
                bounds.append(np.broadcast_to(default if bound is None else dense(bound.value), self.shape))
        return bounds


class _ConstraintMembers:
    @property
    def ndim(self: Any) -> int:
        return len(self.shape)

    def constants(self: Any) -> list[Constant]:
        return constants_in(self.args)


class _ObjectiveMembers:
    constants = _ConstraintMembers.constants

    @property
    def NAME(self: Any) -> str:
        return type(self).__name__.lower()


def _synonym(name: str) -> property:
    """Return a property that reads and writes another attribute."""
    return property(lambda self: getattr(self, name), lambda self, value: setattr(self, name, value))


class _ProblemMembers:
    # CVXPY's `status` and `value` cannot be assigned, so a registered method writes to these.
    _status = _synonym("status")
    _value = _synonym("value")

    def is_qp(self: Any) -> bool:
        objective, *constraints = self.pieces()
        are_linear = all(
            isinstance(constraint, Equality | Inequality) and all(map(_is_piecewise_linear, constraint.sides))
            for constraint in constraints
        )
        has_cone = any(variable.traits.definiteness for variable in self.variables())
        return self.is_dcp() and objective.expr.is_qpwa() and are_linear and not has_cone

    def is_lp(self: Any) -> bool:
        return self.is_qp() and self.objective.expr.is_pwl()

    @property
    def solution(self: Any) -> Solution | None:
        if self.status is None:
            return None
        _, *constraints = self.pieces()
        primal = {variable.id: variable.value for variable in self.variables() if variable.value is not None}
        dual = {constraint.id: constraint.dual_value for constraint in constraints}
        return Solution(self.status, self.value, primal, dual, {})


_MEMBERS = {
    Expression: _ExpressionMembers,
    Constant: _ConstantMembers,
    SettableLeaf: _LeafMembers,
    Variable: _VariableMembers,
    Constraint: _ConstraintMembers,
    Objective: _ObjectiveMembers,
    Problem: _ProblemMembers,
}


def add_members() -> None:
    """Give our classes the members above."""
    for ours, holder in _MEMBERS.items():
        for name, member in vars(holder).items():
            if not name.startswith("__"):
                setattr(ours, name, member)
