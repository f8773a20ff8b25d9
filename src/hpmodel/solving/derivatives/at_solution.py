"""The values of expressions at a solution, and their derivatives in the unknowns there.

Both go through the atoms themselves, not through their auxiliary columns. An auxiliary column may not be an unknown at
all, and an epigraph variable may exceed its atom's value.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from hpmodel.backend.linear.arrays import Array
from hpmodel.canon.terms import TermList
from hpmodel.expressions.expression import Expression, postorder
from hpmodel.solving.derivatives.tape import ArgumentValues, ByNode, Tape


def _is_given_by_form(node: Expression) -> bool:
    """Whether the node's value and derivative can be read from the lowering, without a look at its arguments."""
    return node.is_constant() or node.is_affine()


class SolutionValues:
    """Call it with an expression to get its value at the solution x. Each node is evaluated only once.

    `column_values` holds x on the lowering's columns, with zeros on those that are not unknowns.
    """

    def __init__(self, terms: TermList, x: Array) -> None:
        self.lowering = terms.lowering
        self.is_unknown = terms.is_unknown
        self.column_values = self.on_all_columns(x)
        self._values: dict[int, Any] = {}

    def on_all_columns(self, on_unknowns: Array) -> Array:
        """Spread a vector over the lowering's columns, with zeros on those that are not unknowns."""
        on_columns = np.zeros(len(self.is_unknown))
        on_columns[self.is_unknown] = on_unknowns
        return on_columns

    def __call__(self, expression: Expression) -> Any:
        for node in postorder([expression], skip=lambda node: id(node) in self._values or _is_given_by_form(node)):
            value = node.evaluate(*ArgumentValues(node, self))
            # Rounding can leave an argument just outside its atom's domain. The auxiliary column then gives the value.
            self._values[id(node)] = np.where(np.isfinite(value), value, self._value_of_form(node))
        if id(expression) not in self._values:
            if expression.is_constant():
                self._values[id(expression)] = self.lowering.constant(expression)
            else:
                self._values[id(expression)] = self._value_of_form(expression)
        return self._values[id(expression)]

    def _value_of_form(self, node: Expression) -> Array:
        form = self.lowering.form(node)
        return (form.apply(self.column_values) + form.offset_or_zeros()).reshape(node.shape)


class JacobianInUnknowns:
    """The Jacobian of some expressions in the unknowns at the solution, as products with it and its transpose."""

    def __init__(self, roots: list[Expression], values: SolutionValues) -> None:
        self._values = values
        self._lowering = values.lowering
        nonlinear_nodes = postorder(roots, skip=_is_given_by_form)
        self._tape = Tape(nonlinear_nodes, values, can_change=lambda node: not node.is_constant())

        # The tape begins at the outermost affine nodes, whose forms link it to the unknowns.
        reached = [*roots, *(arg for node in nonlinear_nodes for arg in node.args)]
        self._affine_nodes = {id(node): node for node in reached if _is_given_by_form(node) and not node.is_constant()}

    def forward(self, x_change: Array) -> ByNode:
        """Return the changes in the expressions that a change in the unknowns causes."""
        column_changes = self._values.on_all_columns(x_change)
        affine_changes = {}
        for node_id, node in self._affine_nodes.items():
            affine_changes[node_id] = self._lowering.form(node).apply(column_changes).reshape(node.shape)
        return self._tape.forward(affine_changes)

    def backward(self, weights: ByNode) -> Array:
        """Return the gradient in the unknowns of the sum of weights * expression."""
        is_unknown = self._values.is_unknown
        gradient = np.zeros(len(is_unknown))
        for node_id, node_weights in self._tape.backward(weights).items():
            if node_id in self._affine_nodes:
                form = self._lowering.form(self._affine_nodes[node_id])
                gradient += form.adjoint(node_weights.ravel(), len(gradient))
        return gradient[is_unknown]
