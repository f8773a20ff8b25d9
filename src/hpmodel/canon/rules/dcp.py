"""The DCP check, and the message that shows where it fails."""

from __future__ import annotations

from collections.abc import Sequence

from hpmodel.constraints import Constraint
from hpmodel.errors import DCPError
from hpmodel.expressions.expression import Convexity, Expression, postorder


def _broken_rule(node: Expression) -> str:
    if node.convexity is Convexity.NEITHER:
        return "a product needs a constant factor, and a quotient a constant divisor"
    bent = [(position, arg) for position, arg in enumerate(node.args) if not arg.is_affine()]
    found = "; ".join(f"{arg} is {arg.curvature.lower()}" for _, arg in bent[:4])
    if node.convexity is Convexity.AFFINE:
        if all(any(node.monotonicity(position)) for position, _ in bent):
            return f"convex and concave parts cannot be combined ({found})"
        return f"a convex or concave expression needs a factor of known sign ({found})"
    same, other = ("convex", "concave") if node.convexity is Convexity.CONVEX else ("concave", "convex")
    return (
        f"a {same} atom needs arguments that are affine, or {same} where it increases, "
        f"or {other} where it decreases ({found})"
    )


def _first_fault(roots: Sequence[Expression]) -> str | None:
    for node in postorder(roots, skip=lambda node: node.is_affine()):
        if not node.is_dcp():
            return f"\n  Subexpression: {node}\n  Rule: {_broken_rule(node)}."
    return None


def require_dcp(cost: Expression, maximises: bool, constraints: Sequence[Constraint]) -> None:
    if not (cost.is_concave() if maximises else cost.is_convex()):
        rule = "Maximize needs a concave" if maximises else "Minimize needs a convex"
        fault = _first_fault([cost]) or f"\n  Rule: {rule} expression, and {cost} is {cost.curvature.lower()}."
        raise DCPError(f"The objective does not follow the DCP rules.{fault}")
    for constraint in constraints:
        if not constraint.is_dcp():
            sides = " and ".join(f"{arg} is {arg.curvature.lower()}" for arg in constraint.sides)
            fault = _first_fault(constraint.sides) or f"\n  Rule: {constraint.rule}; here {sides}."
            raise DCPError(f"The constraint {constraint} does not follow the DCP rules.{fault}")
