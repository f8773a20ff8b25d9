"""CVXPY's rules of disciplined parametrised programming. hpmodel needs none of them, but programs ask."""

from __future__ import annotations

from hpmodel.atoms.atom import Alias
from hpmodel.atoms.quadratic import QuadForm
from hpmodel.constraints import CompoundConstraint, Constraint, Inequality
from hpmodel.expressions.expression import Expression, postorder
from hpmodel.expressions.products import Bilinear, Quotient
from hpmodel.objectives import Objective


def _curvature(root: Expression) -> tuple[bool, bool]:
    """Whether it is convex, and whether concave, once parameters count as variables that may scale what has none."""
    found: dict[int, tuple[bool, bool]] = {}
    for node in postorder([root], skip=lambda node: not node.has_parameters):
        own = [found.get(id(arg), (arg.is_convex(), arg.is_concave())) for arg in node.args]
        if isinstance(node, Alias):
            found[id(node)] = own[0]
            continue
        convex, concave = node.convexity.value
        for position, (arg_convex, arg_concave) in enumerate(own):
            if not (arg_convex and arg_concave):
                rises, falls = node.monotonicity(position)
                convex = convex and ((rises and arg_convex) or (falls and arg_concave))
                concave = concave and ((rises and arg_concave) or (falls and arg_convex))
        found[id(node)] = (False, False) if _mixes_parameters(node, own) else (convex, concave)
    return found.get(id(root), (root.is_convex(), root.is_concave()))


def _mixes_parameters(node: Expression, own: list[tuple[bool, bool]]) -> bool:
    if isinstance(node, Quotient | QuadForm) and node.args[1].has_parameters:
        return True
    if not isinstance(node, Bilinear):
        return False
    bent = any(arg.is_constant() and not all(curvature) for arg, curvature in zip(node.args, own))
    return all(arg.has_parameters for arg in node.args) or (bent and not node.is_constant())


def is_dpp(item: Expression | Constraint | Objective) -> bool:
    if isinstance(item, Expression):
        return any(_curvature(item))
    if isinstance(item, Objective):
        return _curvature(item.expr)[item.sense < 0]
    if isinstance(item, CompoundConstraint):
        return all(map(is_dpp, item.parts))
    left, right = map(_curvature, item.sides)
    return left[0] and right[1] if isinstance(item, Inequality) else all(left + right)
