"""The leaves of an expression tree, which are constants, parameters and variables, and the searches for them."""

from __future__ import annotations

from collections.abc import Iterable

from hpmodel.expressions.expression import Expression, postorder
from hpmodel.expressions.leaves.constant import Constant, TransientConstant
from hpmodel.expressions.leaves.leaf import Leaf
from hpmodel.expressions.leaves.parameter import CallbackParam, Parameter, substituted
from hpmodel.expressions.leaves.variable import Variable

__all__ = [
    "CallbackParam",
    "Constant",
    "Leaf",
    "Parameter",
    "TransientConstant",
    "Variable",
    "constants_in",
    "parameters_in",
    "substituted",
    "variables_in",
]


def constants_in(roots: Iterable[Expression]) -> list[Constant]:
    """Return the constants in the expressions, each once, in the order in which they first appear."""
    return [node for node in postorder(roots) if isinstance(node, Constant)]


def variables_in(roots: Iterable[Expression]) -> list[Variable]:
    """Return the variables in the expressions, each once, in the order in which they first appear."""
    nodes = postorder(roots, skip=lambda node: node.is_constant())
    return [node for node in nodes if isinstance(node, Variable)]


def parameters_in(roots: Iterable[Expression]) -> list[Parameter]:
    """Return the parameters in the expressions and then those in their variables' bounds, each once."""
    roots = list(roots)
    bounds = [bound for variable in variables_in(roots) for bound in variable.bound_expressions if bound is not None]
    nodes = postorder(roots + bounds, skip=lambda node: not node.has_parameters)
    return [node for node in nodes if isinstance(node, Parameter)]
