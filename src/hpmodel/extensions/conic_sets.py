"""A convex set as affine rows that lie in cones, and such rows as constraints again.

In this form a set is easy to scale and to dualise, whichever atoms described it. `perspective`, `suppfunc` and
`partial_optimize` are built on that.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hpmodel.atoms.affine import vec
from hpmodel.atoms.cones import SOC, ExpCone, PowCone3D
from hpmodel.atoms.stacking import hstack
from hpmodel.backend.functions.cones import Cone, ConeKind, triangle
from hpmodel.backend.linear.arrays import (
    Array,
    ExplicitMatrix,
    dense,
)
from hpmodel.backend.solvers.conic.description import ConeRows, ConicDescription
from hpmodel.backend.solvers.selection.sizes import objection_to_cones
from hpmodel.canon.lowering import Lowering
from hpmodel.canon.rules.dcp import require_dcp
from hpmodel.canon.simplify import assemble
from hpmodel.canon.terms import TermList
from hpmodel.constraints import Constraint
from hpmodel.errors import SolverError
from hpmodel.expressions.expression import Expression
from hpmodel.expressions.forms import Affine
from hpmodel.expressions.leaves import Constant, Variable
from hpmodel.expressions.products import Bilinear


def flattened(expressions: Sequence[Expression]) -> Expression:
    """Return one vector of all the expressions' entries, each expression taken by rows."""
    return hstack([vec(expression, "C") for expression in expressions])


class ConicSet(NamedTuple):
    """The set of x for which some u puts  matrix @ (x, data, products, operands, u) + offset  in the cones.

    The matrix and the offset are plain numbers. All that depends on parameters has columns of its own, so the
    description holds for every value of the parameters.

    Attributes
    ----------
    matrix, offset
        The affine map into the cones.
    cones
        The cones of its rows, in order.
    data
        Constant vectors that depend on parameters.
    products
        Products of a factor that depends on parameters with an operand that depends on variables. Each has columns
        for its value and for its operand. The matrix does not tie those together; the methods do.
    """

    matrix: ExplicitMatrix
    offset: Array
    cones: list[ConeRows]
    data: list[Expression]
    products: list[Bilinear]

    @staticmethod
    @np.errstate(all="ignore")
    def of(variables: Sequence[Variable], constraints: Sequence[Constraint]) -> ConicSet:
        """Describe the values of the variables that the constraints allow. x is `flattened(variables)`.

        Any other variables of the constraints become part of u.
        """
        parts = [part for constraint in constraints for part in constraint.parts]
        require_dcp(Constant(0.0), False, parts)
        lowering = _ParameterFreeLowering()
        lowering.form(flattened(variables))
        lowering.require(*parts)
        lowering.require_attributes()
        if len(lowering.integer_columns()):
            raise SolverError("perspective, suppfunc and partial_optimize need a convex set, so no integer variables.")

        # One plain variable copies (x, data, products, operands), so that each entry has a column of its own.
        leading_entries = flattened([*variables, *lowering.placeholders()])
        leading = Variable(leading_entries.size)
        lowering.require(leading == leading_entries)
        form = assemble(TermList.of(lowering, Affine(1)), (leading,))

        if objection := objection_to_cones(form.nonsmooth, ConeKind.POWER):
            raise ValueError(f"This needs a model made of cones, and {objection}.")
        matrix, offset, cones, _, _ = ConicDescription.of(form.nonsmooth, is_infeasible=bool(form.polyhedron.conflicts))
        leading_columns = form.columns[leading]
        other_columns = np.delete(np.arange(matrix.shape[1]), leading_columns)
        return ConicSet(
            matrix=matrix[:, np.concatenate([leading_columns, other_columns])],
            offset=offset,
            cones=cones,
            data=[datum.expression for datum in lowering.parametric_data],
            products=[product.expression for product in lowering.parametric_products],
        )

    def contains(self, x: Expression, scale: Any = 1.0) -> list[Constraint]:
        """Return constraints that put x in `scale` times the set. The scale may be a nonnegative affine scalar."""
        operands = [Variable(_operand(product).shape) for product in self.products]
        products = [product.with_operand(operand) for product, operand in zip(self.products, operands)]
        scaled_data = [datum * scale for datum in self.data]
        leading = flattened([x, *scaled_data, *products, *operands])
        u = Variable(self.matrix.shape[1] - leading.size)
        return cone_constraints(self.matrix @ hstack([leading, u]) + self.offset * scale, self.cones)

    def support(self, direction: Expression) -> tuple[Expression, list[Constraint]]:
        """Return a cost and constraints whose minimum is the largest <direction, x> over the set.

        They are the conic dual of that maximisation. With z in the dual cones, and g = matrix' z split like the
        columns, it is

            minimise    <offset, z> + <data, g_data>
            subject to  g_x = -direction,  g_operand = -factor' g_product,  g_u = 0.
        """
        multipliers = Variable(len(self.offset))
        gradient = self.matrix.T @ multipliers
        position = 0

        def next_block(like: Expression) -> Expression:
            """Return the next entries of the gradient, in the shape of the given expression."""
            nonlocal position
            start = position
            position += like.size
            return gradient[start:position].reshape(like.shape, "C")

        stationarity = [next_block(direction) == -direction]
        cost = multipliers @ self.offset + sum(datum @ next_block(datum) for datum in self.data)
        product_gradients = [next_block(product) for product in self.products]
        for product, product_gradient in zip(self.products, product_gradients):
            operand_gradient = next_block(_operand(product))
            stationarity.append(operand_gradient == -product.adjoint_of(product_gradient))
        stationarity.append(gradient[position:] == 0)
        return cost, stationarity + cone_constraints(multipliers, self.cones, is_dual=True)


def _operand(product: Bilinear) -> Expression:
    return product.args[product.operand_position]


def _factor(product: Bilinear) -> Expression:
    return product.args[1 - product.operand_position]


class _ParametricDatum(NamedTuple):
    """A constant vector that depends on parameters, and the entries of a variable that take its place."""

    expression: Expression
    placeholder: Expression


class _ParametricProduct(NamedTuple):
    """A product whose factor depends on parameters, and the variables that take the place of it and of its operand."""

    expression: Bilinear
    placeholder: Variable
    operand_placeholder: Variable


class _ParameterFreeLowering(Lowering):
    """A lowering that puts new variables, the placeholders, in the place of all that depends on parameters.

    What remains holds for all values of the parameters, which can later be put back as expressions.
    """

    takes_settings = False

    def __init__(self) -> None:
        super().__init__(unrolls=True)
        self.parametric_data: list[_ParametricDatum] = []
        self.parametric_products: list[_ParametricProduct] = []

    def placeholders(self) -> list[Expression]:
        """Return the placeholders in the order of a `ConicSet`'s columns."""
        data = [datum.placeholder for datum in self.parametric_data]
        products = [product.placeholder for product in self.parametric_products]
        operands = [product.operand_placeholder for product in self.parametric_products]
        return [*data, *products, *operands]

    def form(self, expression: Expression) -> Affine:
        if not (expression.is_constant() and expression.has_parameters):
            return super().form(expression)
        placeholder = Variable(expression.size)
        # An infinite bound holds nothing, so its column is left free.
        finite = np.flatnonzero(np.isfinite(dense(self.constant(expression))))
        self.parametric_data.append(_ParametricDatum(vec(expression, "C")[finite], placeholder[finite]))
        return super().form(placeholder)

    def _lowered(self, node: Expression) -> Affine:
        if not (isinstance(node, Bilinear) and _factor(node).has_parameters):
            return super()._lowered(node)
        operand = _operand(node)
        placeholder = Variable(node.shape)
        operand_placeholder = Variable(operand.shape)
        self.require(operand_placeholder == operand)
        self.parametric_products.append(_ParametricProduct(node, placeholder, operand_placeholder))
        return self.form(placeholder)


def cone_constraints(rows: Expression, cones: Sequence[ConeRows], is_dual: bool = False) -> list[Constraint]:
    """Return constraints that put the rows in the cones, or in their dual cones."""
    constraints = []
    start = 0
    for cone, row_count in cones:
        # The dual of the zero cone is the whole space.
        if not (is_dual and cone.kind is ConeKind.ZERO):
            constraints.append(_block_constraint(rows[start : start + row_count], cone, is_dual))
        start += row_count
    return constraints


def _block_constraint(rows: Expression, cone: Cone, is_dual: bool) -> Constraint:
    """Put the rows in copies of one cone. The nonnegative, second-order and semidefinite cones are their own duals."""
    if cone.kind is ConeKind.ZERO:
        return rows == 0
    if cone.kind is ConeKind.NONNEGATIVE:
        return rows >= 0

    # Each column is a point of one copy of the cone.
    points = rows.reshape((cone.width, -1))
    if cone.kind is ConeKind.SECOND_ORDER:
        return SOC(points[0], points[1:])
    if cone.kind is ConeKind.SEMIDEFINITE:
        order = int(cone.parameter)
        packing = triangle(order)
        unpacked = (points.T / packing.weights)[:, packing.places]
        return unpacked.reshape((-1, order, order), "C") >> 0

    x, y, z = points[0], points[1], points[2]
    if cone.kind is ConeKind.EXPONENTIAL:
        # The dual cone is -x exp(y / x - 1) <= z.
        return ExpCone(x - y, -x, z) if is_dual else ExpCone(x, y, z)

    # The dual of the power cone with the exponent a is (x / a)^a (y / (1 - a))^(1 - a) >= |z|.
    exponent = cone.parameter
    x_divisor = exponent if is_dual else 1.0
    y_divisor = 1 - exponent if is_dual else 1.0
    return PowCone3D(x / x_divisor, y / y_divisor, z, exponent)
