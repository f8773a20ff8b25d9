"""Whether a lowered model's data is affine in its parameters, as read off the expression tree.

A node's degree is that of its form's coefficients as polynomials in the parameters. It is infinite if they are not
polynomials.
"""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from hpmodel.atoms.atom import Alias, Atom
from hpmodel.canon.lowering import Lowering
from hpmodel.expressions.expression import Convexity, Expression
from hpmodel.expressions.leaves import Parameter
from hpmodel.expressions.products import Bilinear, Quotient


def is_affine_in_parameters(lowering: Lowering, expanded_forms: Collection[int]) -> bool:
    """Whether all costs, coefficients and offsets of the model are affine in the parameters.

    `expanded_forms` holds the ids of the quadratic forms that are multiplied out, and so mix their matrix with
    their argument and their weight.
    """
    degrees: dict[int, float] = {}
    for node in lowering.parametrised_nodes():
        argument_degrees = [degrees.get(id(arg), 0.0) for arg in node.args]
        if id(node) in lowering.definitions:
            definition = lowering.definitions[id(node)]
            degrees[id(node)] = degrees.get(id(definition), 0.0)
        elif id(node) in expanded_forms:
            vector_degree, matrix_degree = argument_degrees
            degrees[id(node)] = 2 * vector_degree + matrix_degree
        else:
            degrees[id(node)] = _degree(node, argument_degrees)
    return max(degrees.values(), default=0.0) <= 1


def _degree(node: Expression, argument_degrees: list[float]) -> float:
    if isinstance(node, Parameter):
        return 1.0
    if isinstance(node, Alias):
        return argument_degrees[0]
    if isinstance(node, Atom) and not node.is_constant():
        # Its auxiliary columns are free of parameters. But a setting, such as Huber's threshold, changes the function.
        has_parametrised_setting = any(argument_degrees[node.arity :])
        return np.inf if has_parametrised_setting else 0.0
    if isinstance(node, Quotient):
        _, divisor_degree = argument_degrees
        if divisor_degree > 0:
            return np.inf
    if isinstance(node, Bilinear):
        return sum(argument_degrees)
    return max(argument_degrees) if node.convexity is Convexity.AFFINE else np.inf
