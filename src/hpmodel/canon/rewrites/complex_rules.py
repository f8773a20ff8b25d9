"""The rules that write a complex model in real and imaginary parts.

Only affine nodes are ever complex (see `expressions/complex_parts.py`). A linear node acts on each part alone, and a
product mixes them. So an ℓ1 norm of complex entries ends as a sum of norms of pairs of real unknowns: a group lasso.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial, singledispatch
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from hpmodel.atoms.atom import Alias
from hpmodel.atoms.checks import is_fixed
from hpmodel.atoms.stacking import bmat, concatenate
from hpmodel.backend.linear.arrays import Array
from hpmodel.canon.rewrites.links import ComplexParameter, ComplexVariable
from hpmodel.canon.rewrites.model_pass import ConstraintImage, RuleSet, unchanged
from hpmodel.constraints import Constraint, Equality, Inequality, MatrixInequality
from hpmodel.expressions import printing
from hpmodel.expressions.complex_parts import Conjugate, Part
from hpmodel.expressions.data import stored_values
from hpmodel.expressions.expression import Expression, NumberKind
from hpmodel.expressions.leaves import CallbackParam, Parameter, TransientConstant, Variable
from hpmodel.expressions.products import Bilinear, MatMul, Multiply, Quotient
from hpmodel.objectives import Objective


class Parts(NamedTuple):
    """The image of a node: two real expressions of its shape. None stands for zero."""

    real: Expression | None
    imag: Expression | None

    def filled(self, shape: tuple[int, ...]) -> tuple[Expression, Expression]:
        """Return both parts, with zeros in the place of None."""
        return _or_zeros(self.real, shape), _or_zeros(self.imag, shape)


def _or_zeros(part: Expression | None, shape: tuple[int, ...]) -> Expression:
    return TransientConstant(np.zeros(shape)) if part is None else part


class ComplexRules(RuleSet[Parts]):
    def _is_whole(self, node: Expression) -> bool:
        return not node.has_complex or is_fixed(node)

    def _image_of_whole(self, node: Expression) -> Parts:
        if not node.has_complex:
            return Parts(node, None)
        value = node.value
        parts = (value.real, value.imag)
        return Parts(*(TransientConstant(part) if stored_values(part).any() else None for part in parts))

    def _image_of_node(self, node: Expression) -> Parts:
        return _parts_of(node, self)

    def counterpart(self, node: Expression) -> Expression:
        return _or_zeros(self.image(node).real, node.shape)

    def objective(self, objective: Objective) -> Objective:
        return type(objective)(self.counterpart(objective.expr))

    def constraint(self, constraint: Constraint) -> ConstraintImage | None:
        left, right = constraint.sides
        if not (left.has_complex or right.has_complex):
            return None
        if left.is_real() and right.is_real():
            kind = next(kind for kind in (Equality, Inequality, MatrixInequality) if isinstance(constraint, kind))
            return ConstraintImage([kind(self.counterpart(left), self.counterpart(right))], unchanged)

        real, imag = self.image(left - right).filled(constraint.shape)
        if isinstance(constraint, MatrixInequality):
            return ConstraintImage([_embedding(real, imag) >> 0], _hermitian_multiplier)
        return ConstraintImage([real == 0, imag == 0], _complex_multiplier)


def _embedding(real: Expression, imag: Expression) -> Expression:
    """Return the real matrix that is semidefinite exactly if real + i imag is."""
    return bmat([[real, -imag], [imag, real]])


def _complex_multiplier(of_real: Array, of_imag: Array) -> Array:
    return of_real + 1j * of_imag


def _hermitian_multiplier(of_embedding: Array) -> Array:
    """Apply the adjoint of the embedding."""
    (upper_left, upper_right), (lower_left, lower_right) = (np.hsplit(rows, 2) for rows in np.vsplit(of_embedding, 2))
    return upper_left + lower_right + 1j * (lower_left - upper_right)


# The rules, by the class of the node


@singledispatch
def _parts_of(node: Expression, rules: ComplexRules) -> Parts:
    """Apply a linear node to each part. Any other node has real arguments, so only the real part is made."""
    images = [rules.image(arg) for arg in node.args]

    def applied(parts: list[Expression | None]) -> Expression:
        return node.with_args([_or_zeros(part, arg.shape) for part, arg in zip(parts, node.args)])

    real = applied([image.real for image in images]) if NumberKind.REAL in node.kind else None
    imag = applied([image.imag for image in images]) if node.is_complex() else None
    return Parts(real, imag)


@_parts_of.register
def _parts_of_variable(variable: Variable, rules: ComplexRules) -> Parts:
    traits = variable.traits
    declarations: dict[str, Any] = {"symmetric": traits.is_mirrored, "diag": traits.diag, "sparsity": traits.sparsity}
    real = None if variable.is_imag() else Variable(variable.shape, f"real({variable})", **declarations)

    imag_part: Expression | None
    if traits.is_hermitian:
        pattern = np.ones(variable.shape) if variable.pattern is None else variable.pattern
        above = np.nonzero(np.triu(pattern, k=1))
        imag = Variable(variable.shape, f"imag({variable})", sparsity=above) if len(above[0]) else None
        imag_part = None if imag is None else imag - imag.T
    else:
        imag = imag_part = Variable(variable.shape, f"imag({variable})", **declarations)

    stand_ins = [part for part in (real, imag) if part is not None]
    rules.replace(variable, stand_ins, ComplexVariable(variable, real, imag))
    parts = Parts(real, imag_part)
    if traits.definiteness:
        constraint = traits.definiteness * _embedding(*parts.filled(variable.shape)) >> 0
        (constraint.origin,) = variable.attribute_constraints()
        rules.implied_constraints.append(constraint)
    return parts


@_parts_of.register
def _parts_of_parameter(parameter: Parameter, rules: ComplexRules) -> Parts:
    real, imag = (
        CallbackParam(partial(_part_of_value, parameter, name), parameter.shape, name=f"{name}({parameter})")
        for name in Parts._fields
    )
    rules.links.append(ComplexParameter(parameter, real, imag))
    return Parts(None if parameter.is_imag() else real, imag)


def _part_of_value(parameter: Parameter, name: str) -> Any:
    return getattr(parameter.snapshot(), name)


@_parts_of.register
def _parts_of_part(node: Part, rules: ComplexRules) -> Parts:
    part = getattr(rules.image(node.args[0]), node.part_name)
    return Parts(_ShownAs(_or_zeros(part, node.shape), node), None)


class _ShownAs(Alias):
    """An image that prints as the node which it stands for, so that plans and messages keep the user's words."""

    def __init__(self, image: Expression, original: Expression) -> None:
        self._original = original
        self.precedence = original.precedence
        super().__init__(image, "")

    def text(self, *args: printing.Text) -> str:
        return str(self._original)


@_parts_of.register
def _parts_of_conjugate(node: Conjugate, rules: ComplexRules) -> Parts:
    real, imag = rules.image(node.args[0])
    return Parts(real, None if imag is None else -imag)


@_parts_of.register
def _parts_of_alias(node: Alias, rules: ComplexRules) -> Parts:
    parts = rules.image(node.args[0])
    if node.is_complex() or parts.real is None:
        return parts
    # The alias may have declared a sign that the rules of convexity need.
    renamed = _ShownAs(parts.real, node)
    renamed.known_sign = node.known_sign
    return Parts(renamed, None)


def _sum(first: Expression | None, second: Expression | None, sign: int = 1) -> Expression | None:
    """Return first + sign * second."""
    if second is None:
        return first
    signed = second if sign > 0 else -second
    return signed if first is None else first + signed


def _product(times: Callable[[Expression, Expression], Expression], left: Parts, right: Parts) -> Parts:
    """Return (a + ib)(c + id) = (ac - bd) + i(ad + bc), for any product of real expressions."""

    def term(first: Expression | None, second: Expression | None) -> Expression | None:
        return None if first is None or second is None else times(first, second)

    real = _sum(term(left.real, right.real), term(left.imag, right.imag), sign=-1)
    imag = _sum(term(left.real, right.imag), term(left.imag, right.real))
    return Parts(real, imag)


@_parts_of.register
def _parts_of_product(node: Bilinear, rules: ComplexRules) -> Parts:
    return _product(lambda *factors: node.with_args(factors), *map(rules.image, node.args))


@_parts_of.register
def _parts_of_quotient(node: Quotient, rules: ComplexRules) -> Parts:
    numerator, denominator = node.args
    if denominator.is_real():
        divisor = rules.counterpart(denominator)
        dividend = rules.image(numerator)
    else:
        real, imag = rules.image(denominator).filled(denominator.shape)
        divisor = real**2 + imag**2
        dividend = _product(partial(Multiply, node.shape), rules.image(numerator), Parts(real, -imag))
    return Parts(*(None if part is None else Quotient(node.shape, part, divisor) for part in dividend))


@_parts_of.register
def _parts_of_matrix_product(node: MatMul, rules: ComplexRules) -> Parts:
    """Make one real matrix of fixed complex data that multiplies a vector, since solvers are fastest with one."""
    position = node.operand_position
    vector, matrix = node.args[position], node.args[1 - position]
    is_data = is_fixed(matrix) and matrix.ndim == 2 and matrix.kind is NumberKind.COMPLEX
    if not (is_data and vector.ndim == 1):
        return _parts_of_product(node, rules)

    values = matrix.value if position == 1 else matrix.value.T
    real, imag = rules.image(vector)
    parts = []
    upper_blocks = []
    lower_blocks = []
    for part, factor in ((real, values), (imag, 1j * values)):
        if part is not None:
            parts.append(part)
            upper_blocks.append(factor.real)
            lower_blocks.append(factor.imag)
    if not parts:
        return Parts(None, None)
    join = sp.block_array if sp.issparse(values) else np.block
    product = TransientConstant(join([upper_blocks, lower_blocks])) @ concatenate(parts)
    return Parts(product[: node.size], product[node.size :])
