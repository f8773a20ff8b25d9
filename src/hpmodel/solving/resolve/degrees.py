"""Whether a lowered model's data is affine in its parameters, read off the expression tree."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from hpmodel.atoms.atom import Alias, Atom
from hpmodel.canon.lowering import Lowering
from hpmodel.expressions.expression import Convexity, Expression
from hpmodel.expressions.leaves import Parameter
from hpmodel.expressions.products import Bilinear, Quotient


def is_affine_in_parameters(lowering: Lowering, expanded_forms: Collection[int]) -> bool:
    """Whether all costs, coefficients and offsets are.

    `expanded_forms` holds the ids of the quadratic forms that are multiplied out, and so mix their matrix with
    their argument and their weight.
    """
    degrees: dict[int, float] = {}
    for node in lowering.parametrised_nodes():
        own = [degrees.get(id(arg), 0.0) for arg in node.args]
        if id(node) in lowering.definitions:
            degrees[id(node)] = degrees.get(id(lowering.definitions[id(node)]), 0.0)
        elif id(node) in expanded_forms:
            degrees[id(node)] = 2 * own[0] + own[1]
        else:
            degrees[id(node)] = _degree(node, own)
    return max(degrees.values(), default=0.0) <= 1


def _degree(node: Expression, own: list[float]) -> float:
    """As a polynomial in the parameters, given those of the arguments; infinite if it is none."""
    if isinstance(node, Parameter):
        return 1.0
    if isinstance(node, Alias):
        return own[0]
    if isinstance(node, Atom) and not node.is_constant():
        # Its stand-in columns are free of parameters, unless the function itself depends on them.
        return np.inf if any(own[node.arity :]) else 0.0
    if isinstance(node, Quotient) and own[1]:
        return np.inf
    if isinstance(node, Bilinear):
        return sum(own)
    return max(own) if node.convexity is Convexity.AFFINE else np.inf
