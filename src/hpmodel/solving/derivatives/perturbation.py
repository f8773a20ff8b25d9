"""How a change in the parameters disturbs the optimality conditions at a solution, and the transpose of that map.

With x and the multipliers held fixed, the parameters act in two ways:

- They shift the arguments of the terms.
- They change the gradient of the Lagrangian in x. This happens wherever a parameter multiplies an expression of the
  variables, or is a setting of an atom, such as Huber's threshold.

Both are found exactly, by the chain rule on the expression graph.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from hpmodel.atoms.atom import Atom
from hpmodel.backend.linear.arrays import Array, ExplicitMatrix, dense
from hpmodel.canon.terms import LoweredTerm, TermList
from hpmodel.errors import SolverError
from hpmodel.expressions.expression import Expression
from hpmodel.expressions.products import Bilinear
from hpmodel.expressions.rearrange import summed_to
from hpmodel.objectives import Objective
from hpmodel.solving.derivatives.at_solution import JacobianInUnknowns, SolutionValues
from hpmodel.solving.derivatives.tape import ArgumentValues, ByNode, Tape, accumulate


class Disturbance(NamedTuple):
    """The first-order effect of a change in the parameters on the optimality conditions.

    Attributes
    ----------
    gradient_change
        The change in the gradient of the Lagrangian in the unknowns.
    shifts
        The change in the terms' arguments, by entry numbers.
    kinked_atoms
        The atoms of parameters alone that have no derivative along this change.
    """

    gradient_change: Array
    shifts: Array
    kinked_atoms: list[Expression]


class _Setting(NamedTuple):
    """A setting that depends on parameters, with the Jacobians in it of its atom's values and gradient."""

    expression: Expression
    value_jacobian: ExplicitMatrix
    gradient_jacobian: ExplicitMatrix


class _ConstraintSide(NamedTuple):
    """A side of a constraint that depends on parameters. `sign` is 1 for the left side, and -1 for the right."""

    expression: Expression
    sign: float
    entry_numbers: Array


class _AtomTerm:
    """The term of an atom that depends on parameters.

    Attributes
    ----------
    argument_maps
        Each argument of the atom, with the matrix that puts its entries in their places in the term's argument.
    settings
        The atom's settings that depend on parameters.
    value_multipliers
        The coefficient of the atom's value in the Lagrangian, repeated for each entry of its row of the argument.
    """

    def __init__(self, term: LoweredTerm, atom: Atom, values: SolutionValues, multipliers: Array) -> None:
        self.term = term
        arguments = atom.args[: atom.arity]
        self.argument_maps = [(arg, atom.argument_map(position)) for position, arg in enumerate(arguments)]
        self.settings: list[_Setting] = []
        for position, arg in enumerate(atom.args):
            if position >= atom.arity and arg.has_parameters:
                argument = term.argument.apply(values.column_values) + term.argument.offset_or_zeros()
                self.settings.append(_Setting(arg, *atom.setting_jacobians(argument, position)))
        row_multipliers = term.weights if term.epigraph_numbers is None else -multipliers[term.epigraph_numbers]
        self.value_multipliers = term.function.to_entries(row_multipliers)

    @property
    def _occurrences(self) -> list[tuple[Array, Any]]:
        """The entry numbers at which the argument u occurs, each with its factor.

        The epigraph of max(a u, b u) is written as a u <= t and b u <= t, so there it occurs twice.
        """
        term = self.term
        if term.function.is_polyhedral and term.epigraph_numbers is not None:
            left_slope, right_slope = term.function.slope_range()
            return [(term.entry_numbers, left_slope), (term.epigraph_numbers, right_slope)]
        return [(term.entry_numbers, 1.0)]

    def argument_change(self, changes: ByNode) -> Array:
        """Return the change in the term's argument, given those in the atom's arguments."""
        total = np.zeros(len(self.term.entry_numbers))
        for arg, matrix in self.argument_maps:
            if id(arg) in changes:
                total += matrix @ changes[id(arg)].ravel()
        return total

    def add_argument_weights(self, on_argument: Array, weights: ByNode) -> None:
        """Add weights on the term's argument to those on the atom's arguments: the transpose of `argument_change`."""
        for arg, matrix in self.argument_maps:
            accumulate(weights, arg, matrix.T @ on_argument)

    def add_shifts(self, changes: ByNode, shifts: Array) -> None:
        """Add the shifts of the term's entries that these changes in the nodes cause."""
        change = self.argument_change(changes)
        for entry_numbers, factor in self._occurrences:
            shifts[entry_numbers] += factor * change
        if self.term.epigraph_numbers is None:
            return
        # In an epigraph, a setting that raises the atom's value acts as a fall in the epigraph variable.
        for setting in self.settings:
            if id(setting.expression) in changes:
                shifts[self.term.epigraph_numbers] -= setting.value_jacobian @ changes[id(setting.expression)].ravel()

    def add_shift_weights(self, multipliers: Array, weights: ByNode) -> None:
        """Add the weights on the nodes that give multipliers @ shifts: the transpose of `add_shifts`."""
        on_occurrences = [factor * multipliers[entry_numbers] for entry_numbers, factor in self._occurrences]
        self.add_argument_weights(np.sum(on_occurrences, axis=0), weights)
        if self.term.epigraph_numbers is None:
            return
        for setting in self.settings:
            on_setting = -(setting.value_jacobian.T @ multipliers[self.term.epigraph_numbers])
            accumulate(weights, setting.expression, on_setting)


class Perturbation:
    """The linear map from changes in the parameters to a `Disturbance`, at a solution x with these multipliers.

    It must be made and used while the parameters have the values of the solve. `lagrangian_gradients` holds the
    gradient of the Lagrangian in the value of each node that depends on parameters.
    """

    def __init__(self, terms: TermList, objective: Objective, x: Array, multipliers: Array) -> None:
        self._entry_count = terms.entry_count
        self._values = SolutionValues(terms, x)
        definitions = terms.lowering.definitions
        nodes = terms.lowering.parametrised_nodes()
        _require_no_dask_data(nodes)
        # Auxiliary columns are held fixed, so no change passes through an atom that has them.
        nodes = [node for node in nodes if not _has_auxiliary_columns(node, definitions)]
        self._tape = Tape(nodes, self._values, can_change=lambda node: node.has_parameters, definitions=definitions)

        self._atoms: list[_AtomTerm] = []
        for term in terms.terms:
            source = term.sources[0]
            if isinstance(source, Atom) and source.has_parameters:
                self._atoms.append(_AtomTerm(term, source, self._values, multipliers))
        self._sides = _parametrised_sides(terms)

        lagrangian_weights = self._shift_weights(multipliers)
        accumulate(lagrangian_weights, objective.expr, np.array(float(objective.sense)))
        self.lagrangian_gradients = self._tape.backward(lagrangian_weights)

        # The gradient in x changes through the operands of these products, and the arguments of atoms with settings.
        in_lagrangian = [node for node in nodes if id(node) in self.lagrangian_gradients]
        products = [node for node in in_lagrangian if isinstance(node, Bilinear) and not node.is_constant()]
        self._products = [product for product in products if _factor(product).has_parameters]
        operands = [_operand(product) for product in self._products]
        arguments = [arg for atom in self._atoms if atom.settings for arg, _ in atom.argument_maps]
        self._in_unknowns = JacobianInUnknowns(operands + arguments, self._values)

    def forward(self, deltas: ByNode) -> Disturbance:
        """Return the disturbance that these changes in the parameters cause."""
        changes = self._tape.forward(deltas)
        shifts = self._shifts(changes)
        return Disturbance(self._gradient_change(changes), shifts, self._tape.kinked_atoms(changes))

    def _shifts(self, changes: ByNode) -> Array:
        shifts = np.zeros(self._entry_count)
        for atom in self._atoms:
            atom.add_shifts(changes, shifts)
        for side in self._sides:
            shifts[side.entry_numbers] += side.sign * changes.get(id(side.expression), 0.0)
        # An infinite bound has no finite shift, and is never active.
        shifts[~np.isfinite(shifts)] = 0.0
        return shifts

    def _shift_weights(self, multipliers: Array) -> ByNode:
        """Return the weights on the nodes that give multipliers @ shifts: the transpose of `_shifts`."""
        weights: ByNode = {}
        for atom in self._atoms:
            atom.add_shift_weights(multipliers, weights)
        for side in self._sides:
            on_constraint = side.sign * multipliers[side.entry_numbers]
            accumulate(weights, side.expression, summed_to(on_constraint, side.expression.shape))
        return weights

    def _gradient_change(self, changes: ByNode) -> Array:
        """Find the change in the Lagrangian's gradient in each operand and argument, and carry it back to x."""
        weights: ByNode = {}
        for product in self._products:
            factor_change = changes.get(id(_factor(product)))
            if factor_change is not None:
                values = ArgumentValues(product, self._values)
                on_operand = product.pull_back_change(values, factor_change, self.lagrangian_gradients[id(product)])
                accumulate(weights, _operand(product), on_operand)
        for atom in self._atoms:
            for setting in atom.settings:
                if id(setting.expression) in changes:
                    slope_change = setting.gradient_jacobian @ changes[id(setting.expression)].ravel()
                    atom.add_argument_weights(atom.value_multipliers * slope_change, weights)
        return self._in_unknowns.backward(weights)

    def backward(self, on_gradient_change: Array, on_shifts: Array) -> ByNode:
        """Apply the transpose of `forward` to weights on the two parts of a disturbance.

        Returns the gradient of on_gradient_change @ gradient_change + on_shifts @ shifts, in each node that depends on
        parameters.
        """
        weights = self._shift_weights(on_shifts)
        # Mixed second derivatives are symmetric, so the weights on the gradient act as a change in the unknowns.
        changes = self._in_unknowns.forward(on_gradient_change)
        for product in self._products:
            factor = _factor(product)
            factor_position = 1 - product.operand_position
            # The product is differentiated in its factor, with the operand's change in the operand's place.
            values = [self._values(factor)] * 2
            values[product.operand_position] = changes[id(_operand(product))]
            on_factor = product.pull_back(values, factor_position, self.lagrangian_gradients[id(product)])
            accumulate(weights, factor, dense(on_factor))
        for atom in self._atoms:
            for setting in atom.settings:
                on_slopes = atom.value_multipliers * atom.argument_change(changes)
                accumulate(weights, setting.expression, setting.gradient_jacobian.T @ on_slopes)
        return self._tape.backward(weights)


def _parametrised_sides(terms: TermList) -> list[_ConstraintSide]:
    lowering = terms.lowering
    constraint_terms = terms.terms[len(lowering.applications) :]
    sides = []
    for term, requirement in zip(constraint_terms, lowering.requirements):
        for side, sign in zip(requirement.sides, (1.0, -1.0)):
            if side.has_parameters:
                sides.append(_ConstraintSide(side, sign, term.entry_numbers.reshape(requirement.constraint.shape)))
    return sides


def _has_auxiliary_columns(node: Expression, definitions: dict[int, Expression]) -> bool:
    return isinstance(node, Atom) and not node.is_constant() and id(node) not in definitions


def _operand(product: Bilinear) -> Expression:
    """Return the argument of a product that depends on variables."""
    return product.args[product.operand_position]


def _factor(product: Bilinear) -> Expression:
    """Return the argument of a product that is free of variables."""
    return product.args[1 - product.operand_position]


def _require_no_dask_data(nodes: list[Expression]) -> None:
    for node in nodes:
        if node.is_partitioned and node.shape:
            raise SolverError(f"No derivative is available in a parameter that meets Dask data, as in {node}.")
