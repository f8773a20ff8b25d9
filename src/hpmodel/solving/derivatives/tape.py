"""The chain rule over a graph of expressions, in both directions. Arrays are keyed by the ids of their nodes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from hpmodel.atoms.atom import Atom
from hpmodel.backend.linear.arrays import Array, ExplicitMatrix, dense, largest
from hpmodel.expressions.expression import Expression

ByNode: TypeAlias = dict[int, Array]

_NEAR, _LESS_NEAR = 1e-12, 1e-9  # of an argument's size: across a kink, the slope jumps alike over both distances
_SAME_JUMP = 0.9  # the ratio of the two jumps above which they count as alike
_ROUNDING = 1e-6  # of a slope: a smaller jump is no kink


def accumulate(totals: ByNode, node: Expression, extra: Array) -> None:
    extra = np.reshape(extra, node.shape)
    totals[id(node)] = totals[id(node)] + extra if id(node) in totals else extra


class ArgumentValues(Sequence[Any]):
    """Those of one node. Most nodes are linear and read none, so each is worked out only when it is read."""

    def __init__(self, node: Expression, value_of: Callable[[Expression], Any]) -> None:
        self.node, self.value_of = node, value_of

    def __len__(self) -> int:
        return len(self.node.args)

    def __getitem__(self, position: Any) -> Any:
        if isinstance(position, slice):
            return [self[each] for each in range(len(self))[position]]
        value = self.value_of(self.node.args[position])
        return value if self.node.takes_sparse else np.asarray(dense(value))


class Tape:
    """`nodes` come after their arguments. A node in `meanings` passes on the change in its meaning instead."""

    def __init__(
        self,
        nodes: Sequence[Expression],
        value_of: Callable[[Expression], Any],
        can_change: Callable[[Expression], bool],
        meanings: dict[int, Expression] | None = None,
    ) -> None:
        self.nodes, self.value_of, self.can_change = nodes, value_of, can_change
        self.meanings = meanings or {}
        self._jacobians: dict[tuple[int, int], ExplicitMatrix] = {}

    def forward(self, given: ByNode) -> ByNode:
        """The changes in all nodes, from those in some."""
        changes = dict(given)
        for node in self.nodes:
            if (meaning := self.meanings.get(id(node))) is not None:
                if id(meaning) in changes:
                    accumulate(changes, node, changes[id(meaning)])
            elif any(id(arg) in changes for arg in node.args):
                accumulate(changes, node, self._pushed(node, [changes.get(id(arg)) for arg in node.args]))
        return changes

    def backward(self, given: ByNode) -> ByNode:
        """The gradient, in all nodes, of a weighted sum of some."""
        weights = dict(given)
        for node in reversed(self.nodes):
            if id(node) not in weights:
                continue
            if (meaning := self.meanings.get(id(node))) is not None:
                accumulate(weights, meaning, weights[id(node)])
                continue
            for position, arg in enumerate(node.args):
                if self.can_change(arg):
                    accumulate(weights, arg, self._pulled(node, position, weights[id(node)]))
        return weights

    def _pushed(self, node: Expression, changes: list[Array | None]) -> Array:
        if not isinstance(node, Atom):
            return dense(node.push_forward(ArgumentValues(node, self.value_of), changes))
        moved = [(position, change) for position, change in enumerate(changes) if change is not None]
        return np.sum([self._jacobian(node, position) @ change.ravel() for position, change in moved], axis=0)

    def _pulled(self, node: Expression, position: int, weights: Array) -> Array:
        if isinstance(node, Atom):
            return self._jacobian(node, position).T @ weights.ravel()
        return dense(node.pull_back(ArgumentValues(node, self.value_of), position, weights))

    def _jacobian(self, atom: Atom, position: int) -> ExplicitMatrix:
        """An infinite slope counts as none, so that it does not spoil the entries that have a derivative."""
        if (id(atom), position) not in self._jacobians:
            jacobian = atom.jacobian(list(ArgumentValues(atom, self.value_of)), position)
            entries = jacobian if isinstance(jacobian, np.ndarray) else jacobian.data
            entries[~np.isfinite(entries)] = 0.0
            self._jacobians[id(atom), position] = jacobian
        return self._jacobians[id(atom), position]

    def kinked_atoms(self, changes: ByNode) -> list[Expression]:
        """Those whose slope along these changes jumps or is infinite."""
        atoms = [node for node in self.nodes if isinstance(node, Atom) and id(node) not in self.meanings]
        return [atom for atom in atoms if id(atom) in changes and self._is_kinked(atom, changes)]

    def _is_kinked(self, atom: Atom, changes: ByNode) -> bool:
        values = list(ArgumentValues(atom, self.value_of))
        moves = [changes.get(id(arg), np.zeros(arg.shape)) for arg in atom.args]
        moved = [position for position, move in enumerate(moves) if move.any()]
        if not moved:
            return False
        reach = min((largest(values[position]) or 1.0) / largest(moves[position]) for position in moved)

        def slope(distance: float) -> Array:
            nearby = [value + distance * reach * move for value, move in zip(values, moves)]
            return np.sum([atom.jacobian(nearby, position) @ moves[position].ravel() for position in moved], axis=0)

        here = slope(0.0)
        if np.isinf(here).any():
            return True
        near, less_near = (np.abs(slope(distance) - slope(-distance)) for distance in (_NEAR, _LESS_NEAR))
        return bool(((near > _SAME_JUMP * less_near) & (near > _ROUNDING * largest(here))).any())
