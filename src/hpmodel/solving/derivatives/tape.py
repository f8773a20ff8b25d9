"""Automatic differentiation over a graph of expressions, in forward and in reverse mode."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from hpmodel.atoms.atom import Atom
from hpmodel.backend.linear.arrays import Array, ExplicitMatrix, dense, max_abs
from hpmodel.expressions.expression import Expression

# This holds an array for each of some nodes, in the node's shape and keyed by its id.
ByNode: TypeAlias = dict[int, Array]

# To find a kink, the jump in the slope is measured over two distances, as fractions of the argument's size. Across a
# kink the two jumps are alike, whereas that of a smooth function shrinks with the distance.
_SHORT_DISTANCE = 1e-12
_LONG_DISTANCE = 1e-9

# The two jumps count as alike if that over the short distance exceeds this fraction of the other.
_ALIKE_JUMP_RATIO = 0.9

# A jump below this fraction of the slope may be rounding, and does not count as a kink.
_LEAST_JUMP = 1e-6


def accumulate(totals: ByNode, node: Expression, addend: Array) -> None:
    """Add an array to the node's total. No array is changed in place, since nodes may share one."""
    addend = np.reshape(addend, node.shape)
    totals[id(node)] = totals[id(node)] + addend if id(node) in totals else addend


class ArgumentValues(Sequence[Any]):
    """The values of one node's arguments. Most nodes are linear and read none, so each is worked out when read."""

    def __init__(self, node: Expression, value_of: Callable[[Expression], Any]) -> None:
        self._node = node
        self._value_of = value_of

    def __len__(self) -> int:
        return len(self._node.args)

    def __getitem__(self, position: Any) -> Any:
        if isinstance(position, slice):
            return [self[index] for index in range(len(self))[position]]
        value = self._value_of(self._node.args[position])
        return value if self._node.takes_sparse else np.asarray(dense(value))


class Tape:
    """The chain rule over some nodes, at the values that `value_of` gives.

    Parameters
    ----------
    nodes
        The nodes to differentiate, each after its arguments and its definition.
    can_change
        Says whether a node depends on the inputs. No gradient is computed in one that does not.
    definitions
        The expressions that stand for some atoms, by the atoms' ids. Such an atom changes as its definition does.
    """

    def __init__(
        self,
        nodes: Sequence[Expression],
        value_of: Callable[[Expression], Any],
        can_change: Callable[[Expression], bool],
        definitions: dict[int, Expression] | None = None,
    ) -> None:
        self._nodes = nodes
        self._value_of = value_of
        self._can_change = can_change
        self._definitions = definitions or {}
        self._jacobians: dict[tuple[int, int], ExplicitMatrix] = {}

    def forward(self, input_changes: ByNode) -> ByNode:
        """Return the changes in all nodes, given those in some. A node that none of them reaches is left out."""
        changes = dict(input_changes)
        for node in self._nodes:
            definition = self._definitions.get(id(node))
            if definition is not None:
                if id(definition) in changes:
                    accumulate(changes, node, changes[id(definition)])
            elif any(id(arg) in changes for arg in node.args):
                argument_changes = [changes.get(id(arg)) for arg in node.args]
                accumulate(changes, node, self._push_forward(node, argument_changes))
        return changes

    def backward(self, output_weights: ByNode) -> ByNode:
        """Return the gradient, in all nodes, of the sum of weights * node over some nodes."""
        weights = dict(output_weights)
        for node in reversed(self._nodes):
            if id(node) not in weights:
                continue
            definition = self._definitions.get(id(node))
            if definition is not None:
                accumulate(weights, definition, weights[id(node)])
                continue
            for position, arg in enumerate(node.args):
                if self._can_change(arg):
                    accumulate(weights, arg, self._pull_back(node, position, weights[id(node)]))
        return weights

    def _push_forward(self, node: Expression, argument_changes: list[Array | None]) -> Array:
        if not isinstance(node, Atom):
            return dense(node.push_forward(ArgumentValues(node, self._value_of), argument_changes))
        contributions = []
        for position, change in enumerate(argument_changes):
            if change is not None:
                contributions.append(self._jacobian(node, position) @ change.ravel())
        return np.sum(contributions, axis=0)

    def _pull_back(self, node: Expression, position: int, weights: Array) -> Array:
        if isinstance(node, Atom):
            return self._jacobian(node, position).T @ weights.ravel()
        return dense(node.pull_back(ArgumentValues(node, self._value_of), position, weights))

    def _jacobian(self, atom: Atom, position: int) -> ExplicitMatrix:
        """Return the atom's Jacobian in one argument."""
        key = id(atom), position
        if key not in self._jacobians:
            jacobian = atom.jacobian(list(ArgumentValues(atom, self._value_of)), position)
            entries = jacobian if isinstance(jacobian, np.ndarray) else jacobian.data
            # An infinite slope counts as zero, so that it does not spoil the entries that have a derivative.
            entries[~np.isfinite(entries)] = 0.0
            self._jacobians[key] = jacobian
        return self._jacobians[key]

    def kinked_atoms(self, changes: ByNode) -> list[Expression]:
        """Return the atoms whose slope along these changes jumps or is infinite."""
        atoms = [node for node in self._nodes if isinstance(node, Atom) and id(node) not in self._definitions]
        return [atom for atom in atoms if id(atom) in changes and self._is_kinked(atom, changes)]

    def _is_kinked(self, atom: Atom, changes: ByNode) -> bool:
        values = list(ArgumentValues(atom, self._value_of))
        directions = [changes.get(id(arg), np.zeros(arg.shape)) for arg in atom.args]
        moving = [position for position, direction in enumerate(directions) if direction.any()]
        if not moving:
            return False
        # A step of this length changes no argument by more than its size. An argument of zero counts as of size one.
        unit_step = min((max_abs(values[position]) or 1.0) / max_abs(directions[position]) for position in moving)

        def slope_at(distance: float) -> Array:
            nearby = [value + distance * unit_step * direction for value, direction in zip(values, directions)]
            slopes = [atom.jacobian(nearby, position) @ directions[position].ravel() for position in moving]
            return np.sum(slopes, axis=0)

        slope = slope_at(0.0)
        if np.isinf(slope).any():
            return True
        short_jump = np.abs(slope_at(_SHORT_DISTANCE) - slope_at(-_SHORT_DISTANCE))
        long_jump = np.abs(slope_at(_LONG_DISTANCE) - slope_at(-_LONG_DISTANCE))
        is_kink = (short_jump > _ALIKE_JUMP_RATIO * long_jump) & (short_jump > _LEAST_JUMP * max_abs(slope))
        return bool(is_kink.any())
