"""The check of the rules of disciplined convex programming, and the message that shows where a model breaks them.

Each node works out its own curvature when it is built. This module only looks for the first node that has none.
"""

from __future__ import annotations

from collections.abc import Sequence

from hpmodel.atoms.atom import Alias, Atom
from hpmodel.canon.rules.hints import hint_for
from hpmodel.constraints import Constraint
from hpmodel.errors import DCPError
from hpmodel.expressions.expression import Convexity, Expression, postorder

# A sum may have thousands of curved arguments, and a few are enough to show the fault.
_MOST_ARGUMENTS = 4


def require_dcp(cost: Expression, maximises: bool, constraints: Sequence[Constraint]) -> None:
    """Raise `DCPError` unless the objective and all the constraints follow the rules."""
    if not (cost.is_concave() if maximises else cost.is_convex()):
        need = "Maximize needs a concave" if maximises else "Minimize needs a convex"
        fault = _first_fault([cost]) or f"\n  Rule: {need} expression, and {_with_curvature(cost)}."
        raise DCPError(f"The objective does not follow the DCP rules.{fault}")
    for constraint in constraints:
        if not constraint.is_dcp():
            sides = " and ".join(map(_with_curvature, constraint.sides))
            fault = _first_fault(constraint.sides) or f"\n  Rule: {constraint.rule}; here {sides}."
            raise DCPError(f"The constraint {constraint} does not follow the DCP rules.{fault}")


def _first_fault(roots: Sequence[Expression]) -> str:
    """The lines that describe the innermost node of unknown curvature, or an empty string if there is none."""
    nodes = postorder(roots, skip=lambda node: node.is_affine())
    faulty = next((node for node in nodes if not node.is_dcp()), None)
    if faulty is None:
        return ""
    # The user knows an atom such as sqrt by its own name, and not by the power that it stands for.
    aliases = [node for node in nodes if isinstance(node, Alias) and node.args[0] is faulty]
    shown = aliases[0] if aliases else faulty
    lines = f"\n  Subexpression: {shown}\n  Rule: {_broken_rule(faulty)}."
    hint = hint_for(faulty)
    return f"{lines}\n  Hint: {hint}" if hint else lines


def _broken_rule(node: Expression) -> str:
    if isinstance(node, Atom) and node.convexity is Convexity.NEITHER:
        return "this atom is neither convex nor concave"
    if node.convexity is Convexity.NEITHER:
        return "a product needs a constant factor, and a quotient a constant divisor"
    positions = [position for position, arg in enumerate(node.args) if not arg.is_affine()]
    curvatures = "; ".join(_with_curvature(node.args[position]) for position in positions[:_MOST_ARGUMENTS])
    if node.convexity is Convexity.AFFINE:
        if all(any(node.monotonicity(position)) for position in positions):
            return f"convex and concave parts cannot be combined ({curvatures})"
        return f"a convex or concave expression needs a factor of known sign ({curvatures})"
    same, opposite = ("convex", "concave") if node.convexity is Convexity.CONVEX else ("concave", "convex")
    return (
        f"a {same} atom needs arguments that are affine, or {same} where it increases, "
        f"or {opposite} where it decreases ({curvatures})"
    )


def _with_curvature(expression: Expression) -> str:
    return f"{expression} is {expression.curvature.lower()}"
