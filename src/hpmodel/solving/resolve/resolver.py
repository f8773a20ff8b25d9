"""Solve again after the parameters have changed: refill the kernel's arrays, and go on from the last active set.

A re-solve can take as little as 50 microseconds, so every Python call on its path counts.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from hpmodel.backend.budget import Budget
from hpmodel.backend.judge.status import is_optimal
from hpmodel.backend.kernels.resolve import resolve
from hpmodel.backend.linear.arrays import Array, dense
from hpmodel.backend.solvers.conic.engines.active_set.workspace import Workspace
from hpmodel.canon.choice import Choice
from hpmodel.canon.formulation import Formulation
from hpmodel.constraints import CompoundConstraint, Constraint
from hpmodel.expressions.leaves import Variable, substituted
from hpmodel.solving.resolve.failures import PatternChanged, UnsatisfiableBound, UnsuitableModel
from hpmodel.solving.resolve.packing import PackedModel
from hpmodel.solving.resolve.parameter_map import ParameterMap, tabulate

# In a model with more entries than this, arithmetic dominates a solve, and skipping canonicalisation gains little.
_MOST_ENTRIES = 3e5

# One step of the kernel may take this many operations, if the alternative is a general solver.
_MOST_STEP_WORK = 3e7

# A specialised solver is harder to beat, so the limit is lower if the alternative is one of those.
_MOST_STEP_WORK_IF_SPECIALISED = 1e6

# Tabulating the parameter map takes one lowering for each entry of the parameters. This many are allowed at once.
_INITIAL_PROBES = 120

# Each re-solve allows this many more, so that a larger map is tabulated once it is likely to repay its cost.
_PROBES_PER_SOLVE = 5

# After repeated failures, at most this many solves go the ordinary way before the next attempt.
_LONGEST_PAUSE = 16

# An ordinary solve takes about this many operations more than a re-solve, and `_SAVING_PER_UNKNOWN` more for each
# unknown. These savings decide when the kernel is worth compiling.
_SAVING_PER_SOLVE = 1e7
_SAVING_PER_UNKNOWN = 2e4


class ResolveResult(NamedTuple):
    """What a successful re-solve reports, beside what it stores in the variables and constraints.

    Attributes
    ----------
    value
        The optimal value, in the sign that is minimised.
    kkt_residual
        The KKT residual.
    support_size
        The number of nonzero unknowns.
    parameter_values
        The values that the parameters had.
    """

    value: float
    kkt_residual: float
    support_size: int
    parameter_values: list[Any]


class Resolver:
    """The shortcut that a problem with parameters tries before an ordinary solve, once it has been solved.

    `constraints` are the user's, before compound ones are split into their parts. The packed model and the kernel's
    `workspace`, which holds the last answer, are made on first use.
    """

    workspace: Workspace

    def __init__(self, formulation: Formulation, constraints: Sequence[Constraint]) -> None:
        self._formulation = formulation
        self._parameters = formulation.parameters
        self._is_applicable = _may_be_packed(formulation, constraints)
        unknown_count = sum(variable.size for variable in formulation.variables)
        self._saving = _SAVING_PER_SOLVE + _SAVING_PER_UNKNOWN * unknown_count

        self._model: PackedModel | None = None
        self._unknowns_of_variables: list[tuple[Variable, Array]] = []
        self._parameter_map: ParameterMap | None = None
        self._has_tried_tabulating = False
        self._affordable_probes = _INITIAL_PROBES
        self._failures_in_a_row = 0
        self._solves_to_skip = 0

    @np.errstate(all="ignore")
    def solve(self, tolerance: float, budget: Budget, follows_specialised: bool) -> ResolveResult | None:
        """Solve at the parameters' present values, and store the answer if it passes the KKT test.

        Otherwise return None and leave the variables unchanged, for an ordinary solve. `follows_specialised` says
        whether the last answer came from a specialised solver.
        """
        if self._solves_to_skip > 0:
            self._solves_to_skip -= 1
            return None
        if not self._is_applicable or not resolve.pays(self._saving):
            return None

        parameter_values = self._formulation.parameter_values()
        most_step_work = _MOST_STEP_WORK_IF_SPECIALISED if follows_specialised else _MOST_STEP_WORK
        try:
            model, vector = self._refill(parameter_values, most_step_work)
        except UnsuitableModel:
            self._is_applicable = False
            return None
        except UnsatisfiableBound:
            # The packing may have stopped half way, so the next attempt starts afresh.
            self._model = None
            self._parameter_map = None
            self._has_tried_tabulating = False
            return None
        self._affordable_probes += _PROBES_PER_SOLVE

        error, value = self.workspace.solve(model.kernel_data(vector), tolerance, budget.remaining)
        x, y = self.workspace.x, self.workspace.y
        if not is_optimal(x, value, error, tolerance):
            # Back off exponentially, by skipping 0, 1, 3, 7, ... solves.
            self._solves_to_skip = min(2**self._failures_in_a_row - 1, _LONGEST_PAUSE)
            self._failures_in_a_row += 1
            return None
        self._failures_in_a_row = 0

        for variable, unknowns in self._unknowns_of_variables:
            # Adding zero turns -0.0 into 0.0.
            variable.save_value(x[unknowns].reshape(variable.shape) + 0.0)
        for constraint in self._formulation.constraints:
            constraint.dual_value = model.lazy_dual_value(y, constraint.without_multiplier)
        return ResolveResult(value, error, int(np.count_nonzero(x)), parameter_values)

    def _refill(self, parameter_values: list[Any], most_step_work: float) -> tuple[PackedModel, Array]:
        """Return the packed model and its data vector at these values, by the parameter map or else by lowering."""
        entries = np.concatenate([dense(value) for value in parameter_values], axis=None)
        model = self._model
        if model is not None and self._parameter_map is not None and np.isfinite(entries).all():
            return model, self._parameter_map.at_zero + self._parameter_map.jacobian @ entries

        self._formulation.require_unchanged_data()
        with substituted(self._parameters, parameter_values):
            try:
                if model is None:
                    model, vector = self._pack(most_step_work)
                else:
                    vector = model.data_vector()
            except PatternChanged:
                # The pattern may well change again, so a new map must first be earned by further solves.
                self._parameter_map = None
                self._has_tried_tabulating = False
                self._affordable_probes = 0
                model, vector = self._pack(most_step_work)

        if model.is_affine and not self._has_tried_tabulating and len(entries) <= self._affordable_probes:
            self._has_tried_tabulating = True
            # At the probes, the model may have another pattern.
            with suppress(PatternChanged, UnsuitableModel):
                self._parameter_map = tabulate(model, self._parameters)
        return model, vector

    def _pack(self, most_step_work: float) -> tuple[PackedModel, Array]:
        """Lay the model out anew, and make a workspace that starts from the variables' values."""
        model = PackedModel(self._formulation, _MOST_ENTRIES, earlier=self._model)
        self._model = model
        vector = model.data_vector()
        self.workspace = model.new_workspace(vector)
        if self.workspace.work > most_step_work:
            raise UnsuitableModel

        self._unknowns_of_variables = []
        for variable in self._formulation.variables:
            unknowns = model.unknown_of_column[model.columns[variable]]
            self._unknowns_of_variables.append((variable, unknowns))
            if variable.value is not None and variable.pattern is None:
                self.workspace.x[unknowns] = np.ravel(variable.value)
        return model, vector

    def choice_at(self, values: list[Any]) -> Choice:
        """Canonicalise at these values of the parameters, for a user who reads the plan or the gap of a re-solve."""
        return Choice(self._formulation.canonical_form(self._formulation.terms(values)))


def _may_be_packed(formulation: Formulation, constraints: Sequence[Constraint]) -> bool:
    """Make the tests that need no lowering. `PackedModel` makes the rest."""
    if sum(parameter.size for parameter in formulation.parameters) > _MOST_ENTRIES:
        return False
    if any(root.is_partitioned for root in formulation.roots):
        return False
    # The arrays keep no record of the atoms' subgradients, from which a cone's dual value is put together.
    return not any(isinstance(constraint, CompoundConstraint) for constraint in constraints)
