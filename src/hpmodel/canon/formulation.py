"""An objective and constraints, and the way from them to the canonical form."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from hpmodel.backend.linear.arrays import Array
from hpmodel.canon.form import CanonicalForm
from hpmodel.canon.lowering import Lowering
from hpmodel.canon.rewrites.dask_sums import lower_row_sums
from hpmodel.canon.rules.dcp import require_dcp
from hpmodel.canon.simplify import assemble
from hpmodel.canon.terms import TermList
from hpmodel.constraints import Constraint
from hpmodel.expressions.expression import Expression, postorder
from hpmodel.expressions.forms import Affine
from hpmodel.expressions.leaves import Constant, Parameter, parameters_in, substituted, variables_in
from hpmodel.lazy import cached_property
from hpmodel.objectives import Objective


class Formulation:
    def __init__(self, objective: Objective, constraints: list[Constraint]) -> None:
        self.objective, self.constraints = objective, constraints
        self.roots: list[Expression] = [objective.expr, *(side for each in constraints for side in each.sides)]
        self.variables, self._partitioned = (
            variables_in(self.roots),
            [root for root in self.roots if root.is_partitioned],
        )
        self._is_dcp = self._unrolls = False

    @cached_property
    def parameters(self) -> list[Parameter]:
        return parameters_in(self.roots)

    @cached_property
    def _moving(self) -> list[Constraint]:
        return [each for each in self.constraints if any(side.has_parameters for side in each.sides)]

    @property
    def parametrised_roots(self) -> list[Expression]:
        return [*self.roots, *(bound for variable in self.variables for bound in variable.limits if bound is not None)]

    @cached_property
    @np.errstate(all="ignore")
    def without_parameters(self) -> Lowering:
        """All that does not depend on the parameters is lowered once and kept."""
        lowering, moving = Lowering(unrolls=self._unrolls).prepared(self.roots), set(map(id, self._moving))
        lowering.require(*(each for each in self.constraints if id(each) not in moving))
        lowering.require_attributes(waits_for_parameters=True)
        return lowering

    def with_parameters(self) -> tuple[Lowering, Affine]:
        return self._completed(self.without_parameters.fork(), self._moving)

    def _completed(self, lowering: Lowering, constraints: list[Constraint]) -> tuple[Lowering, Affine]:
        lower_row_sums(lowering, self._partitioned)
        objective = lowering.form(self.objective.expr).scaled(self.objective.sense)
        lowering.require(*constraints)
        lowering.require_attributes()
        return lowering, objective

    def require_convex(self) -> None:
        if not self._is_dcp:
            require_dcp(self.objective.expr, self.objective.sense < 0, self.constraints)
            self._is_dcp = True

    @cached_property
    def _borrowed(self) -> list[Constant]:
        nodes = postorder(self.parametrised_roots, skip=lambda node: not node.borrows_data)
        return [node for node in nodes if isinstance(node, Constant)]

    def require_unchanged_data(self) -> None:
        for constant in self._borrowed:
            constant.require_unchanged()

    def snapshot(self) -> list[Any]:
        """The parameters' values, checked."""
        return [parameter.snapshot() for parameter in self.parameters]

    @np.errstate(all="ignore")
    def terms(self, values: Sequence[Any] | None = None) -> TermList:
        """At these values of the parameters, or else at their own."""
        self.require_convex()
        self.require_unchanged_data()
        with substituted(self.parameters, self.snapshot() if values is None else values):
            return TermList.of(*self._lowered())

    def _lowered(self) -> tuple[Lowering, Affine]:
        """The lowering, and the objective to be minimised."""
        while True:
            is_kept = self.parameters and not self._partitioned
            lowering, objective = (
                self.with_parameters() if is_kept else self._completed(Lowering(self._unrolls), self.constraints)
            )
            if self._unrolls or not lowering.should_unroll:
                return lowering, objective
            self._unrolls = True
            vars(self).pop("without_parameters", None)

    @np.errstate(all="ignore")
    def canonical_form(self, terms: TermList | None = None) -> CanonicalForm:
        return assemble(terms or self.terms(), tuple(self.variables))

    def objective_at(self, form: CanonicalForm, values: Sequence[Any], x: Array) -> float:
        """The user's own expression, in the sign that is minimised. No variable is changed."""
        known = {id(variable): form.value_of(variable, x) for variable in form.columns}
        with substituted(self.parameters, values):
            value = self.objective.expr.value_with(known)
        return np.nan if value is None else self.objective.sense * float(np.sum(value))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "without_parameters"}
