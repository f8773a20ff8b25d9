"""The chain rule from the optimality conditions back to the parameters, node by node.

Each affine node has a value at the answer, and a change along the adjoint's move. It gets a weight for each.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from hpmodel.atoms.atom import Alias, Atom, Elementwise
from hpmodel.atoms.hinges import Huber
from hpmodel.atoms.quadratic import QuadForm
from hpmodel.backend.functions.piecewise import Piecewise
from hpmodel.backend.linear.arrays import Array, dense, largest, ratio
from hpmodel.backend.linear.operators import Matrix
from hpmodel.backend.solvers.sensitivity import Sensitivity
from hpmodel.canon.assembly import costs_of
from hpmodel.canon.formulation import Formulation
from hpmodel.canon.lowering import Application, Lowering, Requirement
from hpmodel.canon.plain import Plain
from hpmodel.expressions.algebra import Add, Negation
from hpmodel.expressions.expression import Expression, postorder
from hpmodel.expressions.forms import Affine
from hpmodel.expressions.leaves import Constant, Variable
from hpmodel.expressions.products import Bilinear, Multiply, Quotient

_NUDGE = 1e-6  # of the argument of a nonlinear atom of parameters, in a central difference


def _adjoint(form: Affine, weights: Array, width: int) -> Array:
    return costs_of(form.mapped(Matrix(np.reshape(weights, (1, -1)))), width)


def _through(node: Expression, position: int, others: Sequence[Any], weights: Array) -> Array:
    """The weights of one argument of a node that is affine in it; for an atom, from those of its oracle's rows."""
    shape = node.args[position].shape
    if not np.any(weights):
        return np.zeros(shape)
    if isinstance(node, Add | Negation):  # the commonest need no lowering
        return _summed_to(weights if isinstance(node, Add) else -weights, shape)
    if isinstance(node, Multiply):
        other = dense(others[1 - position])
        return _summed_to(weights / other if isinstance(node, Quotient) else weights * other, shape)
    unknown, lowering = Variable(shape), Lowering()
    twin = node.rebuilt(
        [unknown if place == position else Constant(value) for place, value in enumerate(others)], node.shape
    )
    lowering.form(unknown)
    form = twin.argument(lowering) if isinstance(twin, Atom) else twin.to_form(lowering)
    return _adjoint(form, weights, unknown.size).reshape(shape)


def _by_differences(node: Expression, position: int, values: list[Any], weights: Array) -> Array:
    own = np.asarray(dense(values[position]), float)
    nudges = _NUDGE * np.where(own != 0, np.abs(own), largest(own) or 1.0)

    def change(nudge: Array) -> Array:
        above, below = (
            node.evaluate(*values[:position], own + side, *values[position + 1 :]) for side in (nudge, -nudge)
        )
        return weights * (above - below) / 2

    if isinstance(node, Elementwise | Quotient) and own.shape == node.shape:
        return change(nudges) / nudges
    singles = (np.sum(change(nudges * (np.arange(own.size) == place).reshape(own.shape))) for place in range(own.size))
    return np.fromiter(singles, float).reshape(own.shape) / nudges


class _Sweep:
    def __init__(self, lowering: Lowering, state: Array, move: Array) -> None:
        self.lowering, self.state, self.move = lowering, state, move
        self.weights: dict[int, list[Array]] = {}

    def add(self, node: Expression, on_value: Array, on_change: Array | float = 0.0) -> None:
        if node.has_parameters:
            pair = self.weights.setdefault(id(node), [np.zeros(node.shape), np.zeros(node.shape)])
            pair[:] = pair[0] + on_value, pair[1] + on_change

    def _values(self, node: Expression) -> tuple[list[Any], list[Any]]:
        """Of the arguments, and their changes. Only a product needs those of an argument that is not constant."""
        values, changes = [], []
        for arg in node.args:
            if arg.is_constant() or not isinstance(node, Bilinear):
                values.append(arg.value if node.is_constant() or isinstance(node, Bilinear) else np.zeros(arg.shape))
                changes.append(values[-1])
                continue
            form = self.lowering.form(arg)
            values.append((form.apply(self.state) + form.shift()).reshape(arg.shape))
            changes.append(form.apply(self.move).reshape(arg.shape))
        return values, changes

    def add_to_argument(self, atom: Expression, on_value: Array, on_change: Array) -> None:
        zeros = [np.zeros(arg.shape) for arg in atom.args]
        for position, arg in enumerate(atom.args):
            if arg.has_parameters and not (position and isinstance(atom, QuadForm | Huber)):
                self.add(arg, *(_through(atom, position, zeros, each) for each in (on_value, on_change)))

    def pass_on(self, node: Expression) -> None:
        on_value, on_change = self.weights[id(node)]
        if id(node) in self.lowering.definitions or isinstance(node, Alias):
            meaning = self.lowering.definitions.get(id(node), node.args[0])
            return self.add(meaning, on_value.reshape(meaning.shape), on_change.reshape(meaning.shape))
        if not node.args or (isinstance(node, Atom) and not node.is_constant()):
            return None
        values, changes = self._values(node)
        for position, arg in enumerate(node.args):
            if not arg.has_parameters:
                continue
            back = _by_differences if isinstance(node, Atom) or (position and isinstance(node, Quotient)) else _through
            own = back(node, position, values, on_value)
            if not arg.is_constant():
                self.add(arg, own, back(node, position, values, on_change))
            elif isinstance(node, Bilinear) and not node.is_constant():
                self.add(arg, own + back(node, position, changes, on_change))
            else:
                self.add(arg, own)
        return None


def _summed_to(weights: Array, shape: tuple[int, ...]) -> Array:
    """The adjoint of broadcasting."""
    weights = np.sum(weights, axis=tuple(range(np.ndim(weights) - len(shape))))
    return np.sum(weights, axis=tuple(axis for axis, size in enumerate(shape) if size == 1), keepdims=True)


def _seed_settings(sweep: _Sweep, application: Application, prices: Array) -> None:
    """A quadratic form's matrix and Huber's threshold are data of the function itself."""
    atom, form = application.source, application.argument
    if isinstance(atom, QuadForm | Huber) and atom.args[1].has_parameters:
        u, change = form.apply(sweep.state) + form.shift(), form.apply(sweep.move)
        sweep.add(atom.args[1], atom.setting_gradient(u, change, *prices))


def pulled_back(formulation: Formulation, plain: Plain, system: Sensitivity, move: Array) -> dict[int, Array]:
    """The gradient in each parameter, by its id, of the conditions times the adjoint's move."""
    lowering, live = plain.lowering, plain.live[: plain.lowering.width]
    state, change = np.zeros((2, lowering.width))
    state[live], change[live] = system.x, move
    sweep = _Sweep(lowering, state, change)
    for application in plain.losses:
        form, function, own = application.argument, application.function, application.columns
        u, du, weights = form.apply(state) + form.shift(), form.apply(change), plain.costs[own]
        _, slopes, bends = function.expand(u, np.ones(len(weights)))
        change[own], spread = function.collect(slopes * du), function.spread(weights)
        sweep.add_to_argument(application.source, spread * bends.apply(du), spread * slopes)
        _seed_settings(sweep, application, np.array([weights, 0 * weights]))
    for origin, term, y, dy in zip(plain.origins, plain.terms, system.multipliers, system.multiplier_moves(move)):
        if isinstance(origin, Requirement):
            for side, sign in zip(origin.constraint.sides, (1, -1)):
                sweep.add(
                    side, *(sign * _summed_to(each.reshape(origin.constraint.shape), side.shape) for each in (dy, y))
                )
            continue
        function, own, size = origin.function, origin.columns, origin.argument.size
        if not live[own].any():
            change[own] = ratio(function.collect(y * origin.argument.apply(change)), plain.costs[own])
            change[own] += (plain.costs[own] == 0) * system.unit_changes(term, move)
        elif isinstance(function, Piecewise):
            y, dy = (function.left * each[:size] + function.right * each[size:] for each in (y, dy))
        else:
            _seed_settings(sweep, origin, -np.array([y[size:], dy[size:]]))
        sweep.add_to_argument(origin.source, dy[:size], y[:size])
    sweep.add(formulation.objective.expr, np.zeros(()), formulation.objective.sense)
    roots = [*lowering.nodes, *(side for each in lowering.requirements for side in each.constraint.sides)]
    for node in reversed(postorder(roots, skip=lambda node: not node.has_parameters)):
        if id(node) in sweep.weights:
            sweep.pass_on(node)
    return {key: on_value for key, (on_value, _) in sweep.weights.items()}
