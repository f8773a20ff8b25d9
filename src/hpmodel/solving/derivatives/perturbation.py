"""How a change in the parameters disturbs the optimality conditions at an answer, exactly and in both directions.

It does so in two ways. It shifts the terms' arguments. And it exerts a force on the unknowns, wherever a parameter
multiplies an expression or sets an atom's shape. A node's price, the derivative of the Lagrangian in the node's value,
says how strong that force is.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from hpmodel.atoms.atom import Atom
from hpmodel.backend.linear.arrays import Array, ExplicitMatrix, dense
from hpmodel.canon.terms import LoweredTerm, TermList
from hpmodel.errors import SolverError
from hpmodel.expressions.expression import Expression, postorder
from hpmodel.expressions.products import Bilinear
from hpmodel.expressions.rearrange import summed_to
from hpmodel.objectives import Objective
from hpmodel.solving.derivatives.tape import ArgumentValues, ByNode, Tape, accumulate


class _Values:
    """Of any node at the answer. An atom has its true value, which its stand-in may exceed."""

    def __init__(self, terms: TermList, x: Array) -> None:
        self.terms, self.lowering = terms, terms.lowering
        self.state = self.on_all_columns(x)
        self.known: dict[int, Any] = {}

    def on_all_columns(self, unknowns: Array) -> Array:
        state = np.zeros(len(self.terms.is_unknown))
        state[self.terms.is_unknown] = unknowns
        return state

    def __call__(self, expression: Expression) -> Any:
        pending = postorder([expression], skip=lambda node: id(node) in self.known or _is_leaf(node))
        for node in pending:
            value = node.evaluate(*ArgumentValues(node, self))
            # Rounding can leave an argument just outside its atom's domain.
            self.known[id(node)] = np.where(np.isfinite(value), value, self._of_form(node))
        if id(expression) not in self.known:
            is_constant = expression.is_constant()
            self.known[id(expression)] = (
                self.lowering.constant(expression) if is_constant else self._of_form(expression)
            )
        return self.known[id(expression)]

    def _of_form(self, node: Expression) -> Array:
        form = self.lowering.form(node)
        return (form.apply(self.state) + form.shift()).reshape(node.shape)


def _is_leaf(node: Expression) -> bool:
    """Whether its form says all about it."""
    return node.is_constant() or node.is_affine()


def _is_cut(node: Expression, meanings: dict[int, Expression]) -> bool:
    """Whether a stand-in takes its place, which no parameter moves."""
    return isinstance(node, Atom) and not node.is_constant() and id(node) not in meanings


class _InUnknowns:
    """The derivatives of some expressions in the unknowns, through the atoms themselves."""

    def __init__(self, roots: list[Expression], values: _Values) -> None:
        self.values, self.lowering = values, values.lowering
        nodes = postorder(roots, skip=_is_leaf)
        self.tape = Tape(nodes, values, lambda node: not node.is_constant())
        reached = [*roots, *(arg for node in nodes for arg in node.args)]
        self.leaves = {id(node): node for node in reached if _is_leaf(node) and not node.is_constant()}

    def changes(self, move: Array) -> ByNode:
        state = self.values.on_all_columns(move)
        given = {key: self.lowering.form(leaf).apply(state).reshape(leaf.shape) for key, leaf in self.leaves.items()}
        return self.tape.forward(given)

    def gradient(self, weights: ByNode) -> Array:
        is_unknown = self.values.terms.is_unknown
        total = np.zeros(len(is_unknown))
        for key, own in self.tape.backward(weights).items():
            if key in self.leaves:
                total += self.lowering.form(self.leaves[key]).adjoint(own.ravel(), len(total))
        return total[is_unknown]


class _AtomTerm:
    """The term of an atom that depends on parameters."""

    def __init__(self, term: LoweredTerm, atom: Atom, values: _Values, multipliers: Array) -> None:
        self.term, self.atom = term, atom
        self.maps = [(arg, atom.argument_map(place)) for place, arg in enumerate(atom.args[: atom.arity])]
        self.settings: list[tuple[Expression, ExplicitMatrix, ExplicitMatrix]] = []
        for place, arg in enumerate(atom.args):
            if place >= atom.arity and arg.has_parameters:
                argument = term.argument.apply(values.state) + term.argument.shift()
                self.settings.append((arg, *atom.setting_jacobians(argument, place)))
        prices = term.weights if term.epigraph_numbers is None else -multipliers[term.epigraph_numbers]
        self.prices = term.function.to_entries(prices)

    @property
    def _copies(self) -> list[tuple[Array, Any]]:
        """The numbers at which the argument occurs, each with its factor. A kink below a level makes two rows."""
        function, term = self.term.function, self.term
        if function.is_polyhedral and term.epigraph_numbers is not None:
            left, right = function.slope_range()
            return [(term.numbers, left), (term.epigraph_numbers, right)]
        return [(term.numbers, 1.0)]

    def argument_change(self, changes: ByNode) -> Array:
        moved = (matrix @ changes[id(arg)].ravel() for arg, matrix in self.maps if id(arg) in changes)
        return sum(moved, np.zeros(len(self.term.numbers)))

    def add_argument_weights(self, on_argument: Array, weights: ByNode) -> None:
        for arg, matrix in self.maps:
            accumulate(weights, arg, matrix.T @ on_argument)

    def add_shifts(self, changes: ByNode, shifts: Array) -> None:
        change = self.argument_change(changes)
        for numbers, factor in self._copies:
            shifts[numbers] += factor * change
        for arg, of_values, _ in self.settings:
            if id(arg) in changes and self.term.epigraph_numbers is not None:
                shifts[self.term.epigraph_numbers] -= of_values @ changes[id(arg)].ravel()

    def add_seeds(self, multipliers: Array, seeds: ByNode) -> None:
        """The transpose of `add_shifts`."""
        on_argument = np.sum([factor * multipliers[numbers] for numbers, factor in self._copies], axis=0)
        self.add_argument_weights(on_argument, seeds)
        for arg, of_values, _ in self.settings:
            if self.term.epigraph_numbers is not None:
                accumulate(seeds, arg, -(of_values.T @ multipliers[self.term.epigraph_numbers]))


class Perturbation:
    """Its methods must run while the parameters have the values of the solve."""

    def __init__(self, terms: TermList, objective: Objective, x: Array, multipliers: Array) -> None:
        lowering = terms.lowering
        self.count, self.values = terms.count, _Values(terms, x)
        nodes, meanings = lowering.parametrised_nodes(), lowering.definitions
        _require_local(nodes)
        uncut = [node for node in nodes if not _is_cut(node, meanings)]
        self.tape = Tape(uncut, self.values, lambda node: node.has_parameters, meanings)

        self.atoms = [
            _AtomTerm(term, source, self.values, multipliers)
            for term in terms.terms
            if isinstance(source := term.sources[0], Atom) and source.has_parameters
        ]
        stated = zip(terms.terms[len(lowering.applications) :], lowering.requirements)
        self.sides = [
            (term.numbers.reshape(requirement.constraint.shape), side, sign)
            for term, requirement in stated
            for side, sign in zip(requirement.sides, (1.0, -1.0))
            if side.has_parameters
        ]

        seeds = self._seeds(multipliers)
        accumulate(seeds, objective.expr, np.array(float(objective.sense)))
        self.prices = self.tape.backward(seeds)
        products = [node for node in uncut if isinstance(node, Bilinear) and not node.is_constant()]
        self.products = [node for node in products if _factor(node).has_parameters and id(node) in self.prices]
        shaped = [arg for each in self.atoms if each.settings for arg, _ in each.maps]
        self.in_unknowns = _InUnknowns([*map(_operand, self.products), *shaped], self.values)

    def _seeds(self, multipliers: Array) -> ByNode:
        seeds: ByNode = {}
        for atom in self.atoms:
            atom.add_seeds(multipliers, seeds)
        for numbers, side, sign in self.sides:
            accumulate(seeds, side, summed_to(sign * multipliers[numbers], side.shape))
        return seeds

    def forward(self, deltas: ByNode) -> tuple[Array, Array, list[Expression]]:
        """The force on the unknowns, the shifts by the entries' numbers, and the atoms of parameters at a kink."""
        changes = self.tape.forward(deltas)
        shifts = np.zeros(self.count)
        for atom in self.atoms:
            atom.add_shifts(changes, shifts)
        for numbers, side, sign in self.sides:
            shifts[numbers] += sign * changes.get(id(side), 0.0)

        weights: ByNode = {}
        for product in self.products:
            if (change := changes.get(id(_factor(product)))) is not None:
                pull = product.pull_back_change(ArgumentValues(product, self.values), change, self.prices[id(product)])
                accumulate(weights, _operand(product), pull)
        for atom in self.atoms:
            for arg, _, of_gradient in atom.settings:
                if id(arg) in changes:
                    atom.add_argument_weights(atom.prices * (of_gradient @ changes[id(arg)].ravel()), weights)
        # An infinite bound has no finite shift, and holds nothing.
        shifts[~np.isfinite(shifts)] = 0.0
        return self.in_unknowns.gradient(weights), shifts, self.tape.kinked_atoms(changes)

    def backward(self, move: Array, multiplier_move: Array) -> ByNode:
        """The gradient of move @ force + multiplier_move @ shifts, in all nodes that depend on parameters."""
        seeds, changes = self._seeds(multiplier_move), self.in_unknowns.changes(move)
        for product in self.products:
            values = [self.values(_factor(product))] * 2
            values[product.operand_position] = changes[id(_operand(product))]
            pull = product.pull_back(values, 1 - product.operand_position, self.prices[id(product)])
            accumulate(seeds, _factor(product), dense(pull))
        for atom in self.atoms:
            for arg, _, of_gradient in atom.settings:
                accumulate(seeds, arg, of_gradient.T @ (atom.prices * atom.argument_change(changes)))
        return self.tape.backward(seeds)


def _operand(product: Bilinear) -> Expression:
    return product.args[product.operand_position]


def _factor(product: Bilinear) -> Expression:
    return product.args[1 - product.operand_position]


def _require_local(nodes: list[Expression]) -> None:
    for node in nodes:
        if node.is_partitioned and node.shape:
            raise SolverError(f"No derivative is available in a parameter that meets Dask data, as in {node}.")
