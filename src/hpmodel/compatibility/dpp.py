"""CVXPY's rules of disciplined parametrised programming (DPP).

They are the DCP rules with two changes: a parameter counts as affine instead of constant, and a product is affine if
one factor is affine in the parameters and the other has none. hpmodel needs none of this to solve a model, but
programs that were written for CVXPY call `is_dpp`.
"""

from __future__ import annotations

from typing import NamedTuple

from hpmodel.atoms.atom import Alias
from hpmodel.atoms.checks import is_fixed
from hpmodel.atoms.quadratic import QuadForm
from hpmodel.canon.rewrites.log_log_rules import LogImage, LogLogRules
from hpmodel.canon.rules.dgp import log_log_images
from hpmodel.constraints import CompoundConstraint, Constraint, Inequality
from hpmodel.expressions.disciplines import Disciplined
from hpmodel.expressions.expression import Expression, postorder
from hpmodel.expressions.leaves import Parameter
from hpmodel.expressions.products import Bilinear, Quotient
from hpmodel.objectives import Objective


class _DppCurvature(NamedTuple):
    is_convex: bool
    is_concave: bool

    @property
    def is_affine(self) -> bool:
        return self.is_convex and self.is_concave


def is_dpp(item: Disciplined, context: str) -> bool:
    """Whether an expression, a constraint, an objective or a problem follows the DPP rules."""
    is_geometric = context.lower() == "dgp"
    pieces = log_log_images(item, _ParametrisedLogLogRules()) if is_geometric else item.pieces()
    return pieces is not None and all(map(_follows_rules, pieces))


class _ParametrisedLogLogRules(LogLogRules):
    """In a geometric program the rules apply to the image, in which each parameter's logarithm is a parameter."""

    def _is_whole(self, node: Expression) -> bool:
        return is_fixed(node) or isinstance(node, Parameter)

    def _image_of_parameters(self, node: Expression) -> LogImage:
        # This refuses a parameter that is not positive.
        super()._image_of_parameters(node)
        return LogImage(Parameter(node.shape))


def _follows_rules(item: Expression | Constraint | Objective) -> bool:
    if isinstance(item, Expression):
        curvature = _curvature(item)
        return curvature.is_convex or curvature.is_concave
    if isinstance(item, Objective):
        curvature = _curvature(item.expr)
        return curvature.is_concave if item.sense < 0 else curvature.is_convex
    if isinstance(item, CompoundConstraint):
        return all(map(_follows_rules, item.parts))
    left, right = map(_curvature, item.sides)
    if isinstance(item, Inequality):
        return left.is_convex and right.is_concave
    return left.is_affine and right.is_affine


def _curvature(root: Expression) -> _DppCurvature:
    curvatures: dict[int, _DppCurvature] = {}

    def curvature_of(node: Expression) -> _DppCurvature:
        if id(node) in curvatures:
            return curvatures[id(node)]
        # Without parameters, the DPP rules are the DCP rules.
        return _DppCurvature(node.is_convex(), node.is_concave())

    for node in postorder([root], skip=lambda node: not node.has_parameters):
        curvatures[id(node)] = _composed(node, [curvature_of(arg) for arg in node.args])
    return curvature_of(root)


def _composed(node: Expression, arguments: list[_DppCurvature]) -> _DppCurvature:
    """Apply the composition rule to a node, given the curvatures of its arguments."""
    if isinstance(node, Alias):
        return arguments[0]
    if _is_nonlinear_in_parameters(node, arguments):
        return _DppCurvature(is_convex=False, is_concave=False)
    is_convex, is_concave = node.convexity.value
    for position, argument in enumerate(arguments):
        if not argument.is_affine:
            increases, decreases = node.monotonicity(position)
            is_convex = is_convex and ((increases and argument.is_convex) or (decreases and argument.is_concave))
            is_concave = is_concave and ((increases and argument.is_concave) or (decreases and argument.is_convex))
    return _DppCurvature(is_convex, is_concave)


def _is_nonlinear_in_parameters(node: Expression, arguments: list[_DppCurvature]) -> bool:
    """Whether the node is a product, a quotient or a quadratic form that uses parameters as DPP forbids."""
    # Neither a divisor nor the matrix of a quadratic form may have parameters.
    if isinstance(node, Quotient | QuadForm) and node.args[1].has_parameters:
        return True
    if not isinstance(node, Bilinear):
        return False
    if all(arg.has_parameters for arg in node.args):
        return True
    # A factor that multiplies variables must be affine in its parameters.
    has_nonlinear_factor = any(
        arg.is_constant() and not curvature.is_affine for arg, curvature in zip(node.args, arguments)
    )
    return has_nonlinear_factor and not node.is_constant()
