"""Solve again after the parameters have changed: refill the arrays, and go on from the last active set."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from hpmodel.atoms.atom import Atom
from hpmodel.backend.functions.piecewise import INFINITE
from hpmodel.backend.linear.arrays import Array, Explicit, dense, largest
from hpmodel.backend.solvers.active_set.workspace import Workspace
from hpmodel.canon.choice import Choice
from hpmodel.canon.formulation import Formulation
from hpmodel.canon.refill import Arrays, Reshaped, Unsuited
from hpmodel.constraints import Composite, Constraint
from hpmodel.expressions.expression import postorder
from hpmodel.expressions.leaves import Parameter, holding

_MOST_ENTRIES = 3e5  # of a model whose solve is not dominated by its own arithmetic
_MOST_WORK, _MOST_SPECIALISED_WORK = 3e7, 1e6  # of one step, beside a general and a specialised solver
_PROBES, _PROBES_PER_SOLVE = 120, 5  # lowerings that tabulating the map may cost at once, and for each solve so far
_LARGEST_MAP = 1e6  # entries
_AFFINE = 1e-12  # of its terms, by which an affine map may miss a check
_LONGEST_PAUSE = 16  # solves that go the usual way after repeated failures


class Answer(NamedTuple):
    value: float  # of the minimisation
    error: float
    support: int
    values: Array  # the parameters' entries


def entries_of(parameters: Sequence[Parameter]) -> Array:
    values = [parameter.value for parameter in parameters]
    if any(value is None for value in values):
        raise Unsuited
    return np.concatenate([dense(value) for value in values], axis=None)


def shaped(parameters: Sequence[Parameter], entries: Array) -> list[Array]:
    parts = np.split(entries, np.cumsum([parameter.size for parameter in parameters])[:-1])
    return [part.reshape(parameter.shape) for part, parameter in zip(parts, parameters)]


class _AffineMap(NamedTuple):
    """From the parameters' entries to the solver's data."""

    origin: Array
    slopes: Explicit

    @staticmethod
    def of(arrays: Arrays, parameters: Sequence[Parameter], entries: Array) -> _AffineMap | None:
        """By one lowering for each entry. None unless the nodes are products and sums, and a check finds no product."""
        nodes = postorder(arrays.formulation.parametrised_roots, skip=lambda node: not node.has_parameters)
        if any(isinstance(node, Atom) and node.is_constant() for node in nodes):
            return None

        def at(point: Array) -> Array:
            with holding(parameters, shaped(parameters, point)):
                return arrays.vector()

        origin, columns = at(np.zeros(len(entries))), []
        size = 2.0 ** np.ceil(np.log2(max(largest(origin[np.abs(origin) < INFINITE]), 1.0)))  # keeps a slope's digits
        for place in range(len(entries)):
            columns.append(sp.csr_array(((at(size * (np.arange(len(entries)) == place)) - origin) / size)[None]))
            if columns[-1].nnz * len(entries) > _LARGEST_MAP:
                return None
        slopes = sp.vstack(columns).T.tocsr()
        for point in (entries, (largest(entries) or 1.0) * np.random.default_rng(0).uniform(0.5, 2, len(entries))):
            if not (
                np.abs(at(point) - origin - slopes @ point) <= _AFFINE * (np.abs(origin) + abs(slopes) @ np.abs(point))
            ).all():
                return None
        return _AffineMap(origin, slopes)


class Resolver:
    def __init__(self, formulation: Formulation, constraints: Sequence[Constraint]) -> None:
        self.formulation, self.parameters = formulation, formulation.parameters
        self.arrays: Arrays | None = None
        self.map: _AffineMap | None = None
        self.is_possible = sum(parameter.size for parameter in self.parameters) <= _MOST_ENTRIES
        # The arrays keep no record of the atoms' slopes, from which a cone's dual value is put together.
        self.is_possible &= not any(root.is_partitioned for root in formulation.roots)
        self.is_possible &= not any(isinstance(constraint, Composite) for constraint in constraints)
        self.is_tabulated, self.count, self.pause, self.failures = False, 0, 0, 0

    def _build(self, most_work: float) -> tuple[Arrays, Array]:
        self.arrays = arrays = Arrays(self.formulation, _MOST_ENTRIES, self.arrays)
        vector = arrays.vector()
        self.workspace: Workspace = arrays.workspace(vector)
        if self.workspace.work > most_work:
            raise Unsuited
        self.entries = [(variable, arrays.places[arrays.columns[variable]]) for variable in self.formulation.variables]
        for variable, places in self.entries:
            if variable.value is not None and variable.pattern is None:
                self.workspace.x[places] = np.ravel(variable.value)
        return arrays, vector

    def _refilled(self, entries: Array, most_work: float) -> tuple[Arrays, Array]:
        if self.arrays is not None and self.map is not None and np.isfinite(entries).all():
            return self.arrays, self.map.origin + self.map.slopes @ entries
        try:
            arrays, vector = (self.arrays, self.arrays.vector()) if self.arrays else self._build(most_work)
        except Reshaped:
            self.map, self.is_tabulated, self.count = None, False, -_PROBES // _PROBES_PER_SOLVE
            arrays, vector = self._build(most_work)
        if not self.is_tabulated and len(entries) <= _PROBES + _PROBES_PER_SOLVE * self.count:
            self.is_tabulated = True
            with suppress(Reshaped, Unsuited, ValueError, np.linalg.LinAlgError):  # zero may be no value for them
                self.map = _AffineMap.of(arrays, self.parameters, entries)
        return arrays, vector

    @np.errstate(all="ignore")
    def solve(self, tolerance: float, follows_specialised: bool) -> Answer | None:
        """Store an answer that has passed the KKT test. None leaves the variables, and the solve to the usual way."""
        self.pause -= 1
        if not self.is_possible or self.pause >= 0:
            return None
        try:
            entries = entries_of(self.parameters)
            arrays, vector = self._refilled(entries, _MOST_SPECIALISED_WORK if follows_specialised else _MOST_WORK)
        except Unsuited:
            self.is_possible = any(parameter.value is None for parameter in self.parameters)
            return None
        self.count += 1
        error, value = self.workspace.solve(arrays.data(vector), tolerance)
        self.failures = 0 if error <= tolerance else self.failures + 1
        if self.failures:
            self.pause = min(2 ** (self.failures - 1) - 1, _LONGEST_PAUSE)
            return None
        x, y = self.workspace.x, self.workspace.y
        for variable, places in self.entries:
            variable.save_value(x[places].reshape(variable.shape) + 0.0)
        for constraint in self.formulation.constraints:
            constraint.dual_value = arrays.multiplier(y, constraint.statement)
        return Answer(value, error, int(np.count_nonzero(x)), entries)

    def choice_at(self, entries: Array) -> Choice:
        with holding(self.parameters, shaped(self.parameters, entries)):
            return Choice(self.formulation.canonical_form())
