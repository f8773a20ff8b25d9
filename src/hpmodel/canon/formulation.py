"""A model as the user wrote it, and the stages that take it to the canonical form.

1. `lowering.py` turns every expression into an affine form, and sets the nonlinear atoms apart.
2. `terms.py` turns the atoms and constraints into one list of terms.
3. `simplify.py` merges like terms, and sorts them into f + g.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from hpmodel.backend.linear.arrays import Array
from hpmodel.canon.form import CanonicalForm
from hpmodel.canon.lowering import Lowering
from hpmodel.canon.rewrites.dask_sums import lower_row_sums
from hpmodel.canon.rules.dcp import require_dcp
from hpmodel.canon.rules.linearity import require_linear
from hpmodel.canon.simplify import assemble
from hpmodel.canon.terms import TermList
from hpmodel.constraints import Constraint
from hpmodel.expressions.expression import Expression, postorder
from hpmodel.expressions.forms import Affine
from hpmodel.expressions.leaves import Constant, Parameter, parameters_in, substituted, variables_in
from hpmodel.lazy import cached_property
from hpmodel.objectives import Objective


class Formulation:
    """An objective and constraints, with the work on them that all values of the parameters can share.

    `roots` holds the objective's expression, and then the sides of every constraint.
    """

    def __init__(self, objective: Objective, constraints: list[Constraint]) -> None:
        self.objective = objective
        self.constraints = constraints
        sides = [side for constraint in constraints for side in constraint.sides]
        self.roots: list[Expression] = [objective.expr, *sides]
        self.variables = variables_in(self.roots)
        self._dask_roots = [root for root in self.roots if root.is_partitioned]
        self._has_passed_dcp = False
        self._unrolls = False

    @staticmethod
    def of(objective: Objective, constraints: Sequence[Constraint]) -> Formulation:
        """Return the formulation with the plain parts of the constraints."""
        return Formulation(objective, [part for constraint in constraints for part in constraint.parts])

    @cached_property
    def parameters(self) -> list[Parameter]:
        return parameters_in(self.roots)

    @cached_property
    def _parametrised_constraints(self) -> list[Constraint]:
        return [constraint for constraint in self.constraints if any(side.has_parameters for side in constraint.sides)]

    @cached_property
    def _borrowed_constants(self) -> list[Constant]:
        """The constants that refer to the user's arrays without a copy."""
        bounds = [bound for variable in self.variables for bound in variable.bound_expressions if bound is not None]
        nodes = postorder([*self.roots, *bounds], skip=lambda node: not node.borrows_data)
        return [node for node in nodes if isinstance(node, Constant)]

    def require_convex(self) -> None:
        """Raise an error if the model breaks the rules of disciplined convex programming."""
        if not self._has_passed_dcp:
            is_maximised = self.objective.sense < 0
            require_dcp(self.objective.expr, is_maximised, self.constraints)
            self._has_passed_dcp = True

    def require_unchanged_data(self) -> None:
        """Raise an error if the user has changed an array that the model refers to without a copy."""
        for constant in self._borrowed_constants:
            constant.require_unchanged()

    def parameter_values(self) -> list[Any]:
        """Return the present value of each parameter, after checking it."""
        return [parameter.snapshot() for parameter in self.parameters]

    @cached_property
    @np.errstate(all="ignore")
    def fixed_lowering(self) -> Lowering:
        """The lowering of all that is free of parameters. It is made once, and copied for each of their values."""
        lowering = Lowering(unrolls=self._unrolls)
        lowering.lower_fixed_nodes(self.roots)
        parametrised = set(map(id, self._parametrised_constraints))
        lowering.require(*(constraint for constraint in self.constraints if id(constraint) not in parametrised))
        lowering.require_attributes(defers_parameters=True)
        return lowering

    def lower_with_parameters(self) -> tuple[Lowering, Affine]:
        """Complete a copy of `fixed_lowering` at the parameters' present values. Returns it and the objective."""
        return self._complete(self.fixed_lowering.copy(), self._parametrised_constraints)

    def _complete(self, lowering: Lowering, constraints: list[Constraint]) -> tuple[Lowering, Affine]:
        """Add the objective and these constraints. Returns the lowering, and the objective that is to be minimised."""
        lower_row_sums(lowering, self._dask_roots)
        objective = lowering.form(self.objective.expr).scaled(self.objective.sense)
        lowering.require(*constraints)
        lowering.require_attributes()
        return lowering, objective

    def _lower(self) -> tuple[Lowering, Affine]:
        if self.parameters and not self._dask_roots:
            lowering, objective = self.lower_with_parameters()
        else:
            lowering, objective = self._complete(Lowering(self._unrolls), self.constraints)
        if self._unrolls or not lowering.should_unroll:
            return lowering, objective

        # Only a finished lowering shows that its running sums need unknowns of their own, so it is done again.
        self._unrolls = True
        vars(self).pop("fixed_lowering", None)
        return self._lower()

    @np.errstate(all="ignore")
    def terms(self, values: Sequence[Any] | None = None) -> TermList:
        """Return the list of terms at these values of the parameters, or by default at their present values."""
        self.require_convex()
        self.require_unchanged_data()
        if values is None:
            values = self.parameter_values()
        with substituted(self.parameters, values):
            return TermList.of(*self._lower())

    @np.errstate(all="ignore")
    def canonical_form(self, terms: TermList | None = None) -> CanonicalForm:
        """Return the canonical form of these terms, or by default of those at the parameters' present values."""
        if terms is None:
            terms = self.terms()
        if len(terms.lowering.integer_columns()):
            require_linear(terms, self.roots)
        return assemble(terms, tuple(self.variables))

    def objective_at(self, form: CanonicalForm, values: Sequence[Any], x: Array) -> float:
        """Evaluate the user's objective at the unknowns x and these values of the parameters.

        The result has the sign that is minimised. No variable is changed.
        """
        variable_values = {id(variable): form.value_of(variable, x) for variable in form.columns}
        with substituted(self.parameters, values):
            value = self.objective.expr.value_with(variable_values)
        return np.nan if value is None else self.objective.sense * float(np.sum(value))

    def __getstate__(self) -> dict[str, Any]:
        # A lowering is keyed by ids and addresses, which a copy does not share.
        return {name: value for name, value in vars(self).items() if name != "fixed_lowering"}
