"""A set as rows in cones, and those rows as constraints again. Calculus on whole models goes through here."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from hpmodel.atoms.affine import hstack, vec
from hpmodel.atoms.cones import SOC, ExpCone, PowCone3D
from hpmodel.backend.functions.cones import AffineVector, Cone, ConeBuilder, ConeKind, Unknowns, stacked, triangle
from hpmodel.backend.linear.arrays import Array, ExplicitMatrix, compressed_rows, continued, dense, from_entries
from hpmodel.backend.solvers.selection.sizes import objection_to_cones
from hpmodel.canon.lowering import Lowering
from hpmodel.canon.rules.dcp import require_dcp
from hpmodel.canon.simplify import assemble
from hpmodel.canon.terms import TermList
from hpmodel.constraints import Constraint
from hpmodel.expressions.expression import Expression
from hpmodel.expressions.forms import Affine
from hpmodel.expressions.leaves import Constant, Variable
from hpmodel.expressions.products import Bilinear


class _WithoutParameters(Lowering):
    """It gives columns of their own to the data that depends on parameters, and to the products with such data.

    What remains holds for all values of the parameters, and they can be put back as expressions.
    """

    takes_settings = False

    def __init__(self) -> None:
        super().__init__(unrolls=True)
        self.data: list[tuple[Expression, Expression]] = []  # each with the variable that stands for it
        self.products: list[tuple[Bilinear, Variable, Variable]] = []  # likewise, and with one for its operand

    def form(self, expression: Expression) -> Affine:
        if not (expression.is_constant() and expression.has_parameters):
            return super().form(expression)
        slot = Variable(expression.size)
        # An infinite bound holds nothing, so its column is left free.
        finite = np.flatnonzero(np.isfinite(dense(self.constant(expression))))
        self.data.append((vec(expression, "C")[finite], slot[finite]))
        return super().form(slot)

    def _lowered(self, node: Expression) -> Affine:
        if not (isinstance(node, Bilinear) and node.args[1 - node.operand_position].has_parameters):
            return super()._lowered(node)
        own = node.args[node.operand_position]
        product, operand = Variable(node.shape), Variable(own.shape)
        self.require(operand == own)
        self.products.append((node, product, operand))
        return self.form(product)


def flattened(expressions: Sequence[Expression]) -> Expression:
    return hstack([vec(expression, "C") for expression in expressions])


class ConicSet(NamedTuple):
    """The x for which some u puts matrix @ (x, data, products, operands, u) + offset in the cones.

    x is the given variables' entries, by rows. Each product is its factor applied to its operand.
    """

    matrix: ExplicitMatrix
    offset: Array
    cones: list[tuple[Cone, int]]  # each with its number of rows
    data: list[Expression]
    products: list[Bilinear]

    def contains(self, entries: Expression, unit: Any = 1.0) -> list[Constraint]:
        """That the entries lie in the set, scaled by `unit`."""
        operands = [Variable(product.args[product.operand_position].shape) for product in self.products]
        products = [product.with_operand(operand) for product, operand in zip(self.products, operands)]
        known = flattened([entries, *(each * unit for each in self.data), *products, *operands])
        hidden = Variable(self.matrix.shape[1] - known.size)
        return in_cones(self.matrix @ hstack([known, hidden]) + self.offset * unit, self.cones)

    def support(self, direction: Expression) -> tuple[Expression, list[Constraint]]:
        """The conic dual of the largest direction @ x: a cost to be minimised, and its constraints."""
        prices = Variable(len(self.offset))
        forces, taken = self.matrix.T @ prices, 0

        def take(like: Expression) -> Expression:
            nonlocal taken
            taken += like.size
            return forces[taken - like.size : taken].reshape(like.shape, "C")

        balance = [take(direction) == -direction]
        cost = prices @ self.offset + sum(each @ take(each) for each in self.data)
        on_products = [take(product) for product in self.products]
        for product, force in zip(self.products, on_products):
            balance.append(take(product.args[product.operand_position]) == -product.transposed(force))
        balance.append(forces[taken:] == 0)
        return cost, balance + in_cones(prices, self.cones, is_dual=True)

    @staticmethod
    @np.errstate(all="ignore")
    def of(variables: Sequence[Variable], constraints: Sequence[Constraint]) -> ConicSet:
        parts = [part for constraint in constraints for part in constraint.parts]
        require_dcp(Constant(0.0), False, parts)
        lowering = _WithoutParameters()
        lowering.form(flattened(variables))
        lowering.require(*parts)
        lowering.require_attributes()
        slots = [slot for _, slot in lowering.data]
        slots += [product for _, product, _ in lowering.products] + [operand for *_, operand in lowering.products]
        known = flattened([*variables, *slots])
        entries = Variable(known.size)
        lowering.require(entries == known)
        form = assemble(TermList.of(lowering, Affine(1)), (entries,))
        terms = form.nonsmooth
        if lacking := objection_to_cones(terms, ConeKind.POWER):
            raise ValueError(f"This needs a model made of cones, and {lacking}.")
        cuts = np.cumsum([0, *(term.operator.shape[0] for term in terms)])
        cones = ConeBuilder(cuts[-1], keeps_logarithms=False)
        for term, first, last in zip(terms, cuts, cuts[1:]):
            term.function.describe_sum(
                cones, Unknowns(np.arange(first, last)), term.weights, np.ones(len(term.weights))
            )
        if form.polyhedron.clashes:
            cones.nonnegative(AffineVector.of(-np.ones(1)))
        lines = {cone: stacked(each) for cone, each in cones.lines.items()}
        line, added = stacked(list(lines.values())), cones.count - cuts[-1]
        statements = from_entries(line.rows, line.columns, line.values, (len(line), cones.count))
        arguments = continued(
            sp.vstack([compressed_rows(term.matrix()) for term in terms], format="csr"), np.ones(added)
        )
        shift, own = np.concatenate([*(term.shift() for term in terms), np.zeros(added)]), form.columns[entries]
        order = np.concatenate([own, np.delete(np.arange(arguments.shape[1]), own)])
        sizes = [(cone, len(each)) for cone, each in lines.items()]
        data, products = [each for each, _ in lowering.data], [node for node, *_ in lowering.products]
        return ConicSet((statements @ arguments)[:, order], statements @ shift + line.constant, sizes, data, products)


def in_cones(rows: Expression, cones: Sequence[tuple[Cone, int]], is_dual: bool = False) -> list[Constraint]:
    """That the rows lie in the cones, or in their duals."""
    found: list[Constraint] = []
    for (cone, count), last in zip(cones, np.cumsum([count for _, count in cones])):
        own = rows[last - count : last]
        columns = own.reshape((cone.width, -1))
        if cone.kind is ConeKind.ZERO:
            found += [] if is_dual else [own == 0]
        elif cone.kind is ConeKind.NONNEGATIVE:
            found.append(own >= 0)
        elif cone.kind is ConeKind.SECOND_ORDER:
            found.append(SOC(columns[0], columns[1:]))
        elif cone.kind is ConeKind.SEMIDEFINITE:
            packing, order = triangle(int(cone.parameter)), int(cone.parameter)
            found.append((columns.T / packing.weights)[:, packing.places].reshape((-1, order, order), "C") >> 0)
        elif cone.kind is ConeKind.EXPONENTIAL:
            x, y, z = columns[0], columns[1], columns[2]
            found.append(ExpCone(x - y, -x, z) if is_dual else ExpCone(x, y, z))
        else:
            shares = (cone.parameter, 1 - cone.parameter) if is_dual else (1.0, 1.0)
            found.append(PowCone3D(columns[0] / shares[0], columns[1] / shares[1], columns[2], cone.parameter))
    return found
