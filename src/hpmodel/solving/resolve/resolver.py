"""Solve again after the parameters have changed: refill the arrays, and go on from the last active set."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.budget import Budget
from hpmodel.backend.judge.status import is_optimal
from hpmodel.backend.kernels.resolve import resolve
from hpmodel.backend.linear.arrays import Array, ExplicitMatrix, dense
from hpmodel.backend.solvers.conic.engines.active_set.workspace import Workspace
from hpmodel.canon.choice import Choice
from hpmodel.canon.formulation import Formulation
from hpmodel.constraints import CompoundConstraint, Constraint
from hpmodel.expressions.leaves import Parameter, substituted
from hpmodel.solving.resolve.packing import Arrays, Reshaped, Unsolvable, Unsuited

_MOST_ENTRIES = 3e5  # of a model whose solve is not dominated by its own arithmetic
_MOST_WORK, _MOST_SPECIALISED_WORK = 3e7, 1e6  # of one step, beside a general and a specialised solver
_PROBES, _PROBES_PER_SOLVE = 120, 5  # lowerings that tabulating the map may cost at once, and for each solve so far
_LARGEST_MAP = 1e6  # entries
_PROBE = 2.0**200  # An entry this large swamps the map's constant, which leaves each slope all its digits.
_LONGEST_PAUSE = 16  # solves that go the usual way after repeated failures

# An ordinary solve takes about this many operations more than a re-solve, and this many more for each unknown.
_ORDINARY_SOLVE, _PER_UNKNOWN = 1e7, 2e4


class Answer(NamedTuple):
    value: float  # of the minimisation
    error: float
    support: int
    values: list[Any]  # the parameters'


def shaped(parameters: Sequence[Parameter], entries: Array) -> list[Array]:
    parts = np.split(entries, np.cumsum([parameter.size for parameter in parameters])[:-1])
    return [part.reshape(parameter.shape) for part, parameter in zip(parts, parameters)]


class _AffineMap(NamedTuple):
    """From the parameters' entries to the solver's data."""

    origin: Array
    slopes: ExplicitMatrix

    @staticmethod
    def of(arrays: Arrays, parameters: Sequence[Parameter]) -> _AffineMap | None:
        """For arrays that are known to be affine, by one lowering for each entry. None if the map is too large."""
        count = sum(parameter.size for parameter in parameters)

        def at(entries: Array) -> Array:
            with substituted(parameters, shaped(parameters, entries)):
                return arrays.vector()

        origin, columns = at(np.zeros(count)), []
        for place in range(count):
            probed = at(_PROBE * (np.arange(count) == place))
            columns.append(sp.csr_array(((probed - origin) / _PROBE)[None]))
            if columns[-1].nnz * count > _LARGEST_MAP:
                return None
        return _AffineMap(origin, sp.vstack(columns).T.tocsr())


class Resolver:
    def __init__(self, formulation: Formulation, constraints: Sequence[Constraint]) -> None:
        self.formulation, self.parameters = formulation, formulation.parameters
        self.arrays: Arrays | None = None
        self.map: _AffineMap | None = None
        self.is_possible = sum(parameter.size for parameter in self.parameters) <= _MOST_ENTRIES
        # The arrays keep no record of the atoms' slopes, from which a cone's dual value is put together.
        self.is_possible &= not any(root.is_partitioned for root in formulation.roots)
        self.is_possible &= not any(isinstance(constraint, CompoundConstraint) for constraint in constraints)
        self.is_tabulated, self.count, self.pause, self.failures = False, 0, 0, 0
        self.saving = _ORDINARY_SOLVE + _PER_UNKNOWN * sum(variable.size for variable in formulation.variables)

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

    def _refilled(self, values: list[Any], most_work: float) -> tuple[Arrays, Array]:
        entries = np.concatenate([dense(value) for value in values], axis=None)
        if self.arrays is not None and self.map is not None and np.isfinite(entries).all():
            return self.arrays, self.map.origin + self.map.slopes @ entries
        self.formulation.require_unchanged_data()
        with substituted(self.parameters, values):
            try:
                arrays, vector = (self.arrays, self.arrays.vector()) if self.arrays else self._build(most_work)
            except Reshaped:
                self.map, self.is_tabulated, self.count = None, False, -_PROBES // _PROBES_PER_SOLVE
                arrays, vector = self._build(most_work)
        if arrays.is_affine and not self.is_tabulated and len(entries) <= _PROBES + _PROBES_PER_SOLVE * self.count:
            self.is_tabulated = True
            with suppress(Reshaped, Unsuited):  # At zero, the model may have another shape.
                self.map = _AffineMap.of(arrays, self.parameters)
        return arrays, vector

    @np.errstate(all="ignore")
    def solve(self, tolerance: float, budget: Budget, follows_specialised: bool) -> Answer | None:
        """Store an answer that has passed the KKT test. None leaves the variables, and the solve to the usual way."""
        self.pause -= 1
        if not self.is_possible or self.pause >= 0 or not resolve.pays(self.saving):
            return None
        values = self.formulation.snapshot()
        try:
            arrays, vector = self._refilled(values, _MOST_SPECIALISED_WORK if follows_specialised else _MOST_WORK)
        except Unsuited:
            self.is_possible = False
            return None
        except Unsolvable:
            self.arrays, self.map, self.is_tabulated = None, None, False
            return None
        self.count += 1
        error, value = self.workspace.solve(arrays.data(vector), tolerance, budget.remaining)
        self.failures = 0 if is_optimal(self.workspace.x, value, error, tolerance) else self.failures + 1
        if self.failures:
            self.pause = min(2 ** (self.failures - 1) - 1, _LONGEST_PAUSE)
            return None
        x, y = self.workspace.x, self.workspace.y
        for variable, places in self.entries:
            variable.save_value(x[places].reshape(variable.shape) + 0.0)
        for constraint in self.formulation.constraints:
            constraint.dual_value = arrays.multiplier(y, constraint.statement)
        return Answer(value, error, int(np.count_nonzero(x)), values)

    def choice_at(self, values: list[Any]) -> Choice:
        return Choice(self.formulation.canonical_form(self.formulation.terms(values)))
