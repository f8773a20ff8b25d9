"""Advice for the commonest expressions that are convex or concave, and yet break the DCP rules."""

from __future__ import annotations

from hpmodel.atoms.atom import Alias
from hpmodel.atoms.exponential import Exp, Log
from hpmodel.atoms.powers import Power
from hpmodel.atoms.quadratic import QuadForm, SumSquares
from hpmodel.expressions.algebra import Add
from hpmodel.expressions.expression import Expression
from hpmodel.expressions.products import MatMul, Multiply, Quotient
from hpmodel.expressions.rearrange import Sum


def hint_for(node: Expression) -> str:
    """A sentence that names the atom to use in place of a node that breaks the rules, or an empty string."""
    if isinstance(node, Power) and node.exponent == 0.5:
        return _for_root(node.args[0])
    if isinstance(node, Log):
        return _for_logarithm(node.args[0])
    if isinstance(node, Quotient):
        return _for_quotient(*node.args)
    if isinstance(node, Multiply):
        return _for_product(*node.args) or _for_product(*reversed(node.args))
    if isinstance(node, MatMul):
        return _for_inner_product(*node.args)
    return ""


def _for_root(argument: Expression) -> str:
    if _is_sum_of_squares(argument):
        return "for the root of a sum of squares, write norm(x), and join several parts with hstack."
    return ""


def _for_logarithm(argument: Expression) -> str:
    summands = _variable_summands(argument)
    if not all(isinstance(summand, Exp) for summand in summands):
        return ""
    if len(summands) == 1 and summands[0].shape == argument.shape:
        return "for log(1 + exp(x)), write logistic(x)."
    return "for the logarithm of a sum of exponentials, write log_sum_exp(x), and join several parts with hstack."


def _for_quotient(numerator: Expression, divisor: Expression) -> str:
    if divisor.is_constant():
        return ""
    if numerator.is_constant():
        return "for 1 / x with a positive x, write inv_pos(x)."
    if _is_sum_of_squares(numerator):
        return "for a sum of squares over a positive y, write quad_over_lin(x, y)."
    return ""


def _for_product(left: Expression, right: Expression) -> str:
    if _are_alike(left, right):
        return "for x * x, write square(x)."
    right = _meaning(right)
    if isinstance(right, Log) and _are_alike(left, right.args[0]):
        return "for x * log(x), write -entr(x)."
    if isinstance(right, Exp) and _are_alike(left, right.args[0]):
        return "for x * exp(x) with a nonnegative x, write xexp(x)."
    return ""


def _for_inner_product(left: Expression, right: Expression) -> str:
    # `x @ x` is a sum of squares. Only `x * x` gets here, which may have been meant entry by entry.
    if _are_alike(left, right):
        return "for x @ x, write sum_squares(x); for the square of each entry, write square(x)."
    has_same_variables = set(map(id, left.variables())) == set(map(id, right.variables()))
    if has_same_variables and left.is_affine() and right.is_affine():
        return "for x @ P @ x with a semidefinite P, write quad_form(x, P); for x.T @ x, write sum_squares(x)."
    return ""


def _meaning(node: Expression) -> Expression:
    while isinstance(node, Alias):
        node = node.args[0]
    return node


def _are_alike(first: Expression, second: Expression) -> bool:
    """Writing x[0] twice makes two nodes, so their text is compared too. A wrong guess only gives useless advice."""
    return first is second or str(first) == str(second)


def _variable_summands(expression: Expression) -> list[Expression]:
    """The summands that are not constant, without their constant factors."""
    summands = []
    pending = [expression]
    while pending:
        node = _meaning(pending.pop())
        variable_args = [arg for arg in node.args if not arg.is_constant()]
        is_multiple = isinstance(node, Multiply | MatMul) and len(variable_args) == 1
        if isinstance(node, Add | Sum) or is_multiple:
            pending += variable_args
        else:
            summands.append(node)
    return summands


def _is_sum_of_squares(expression: Expression) -> bool:
    def is_square(node: Expression) -> bool:
        return isinstance(node, SumSquares | QuadForm) or (isinstance(node, Power) and node.exponent == 2)

    return expression.is_convex() and all(map(is_square, _variable_summands(expression)))
