"""An objective and constraints, and the way from them to the canonical form."""

from __future__ import annotations

from typing import Any

import numpy as np

from hpmodel.canon.assembly import assemble
from hpmodel.canon.dcp import require_dcp
from hpmodel.canon.distributed import lower_row_sums
from hpmodel.canon.form import CanonicalForm
from hpmodel.canon.lowering import Lowering
from hpmodel.constraints import Constraint
from hpmodel.expressions.expression import Expression
from hpmodel.expressions.forms import Affine
from hpmodel.expressions.leaves import Parameter, parameters_in, variables_in
from hpmodel.lazy import cached_property
from hpmodel.objectives import Objective


class Formulation:
    def __init__(self, objective: Objective, constraints: list[Constraint]) -> None:
        self.objective, self.constraints = objective, constraints
        self.roots: list[Expression] = [objective.expr, *(side for each in constraints for side in each.sides)]
        self.variables = variables_in(self.roots)

    @cached_property
    def parameters(self) -> list[Parameter]:
        return parameters_in(self.roots)

    @cached_property
    def _prepared(self) -> Lowering:
        """All that does not depend on the parameters is lowered once and kept."""
        return Lowering().prepared(self.roots)

    @np.errstate(all="ignore")
    def canonical_form(self) -> CanonicalForm:
        cost, sense = self.objective.expr, self.objective.sense
        require_dcp(cost, sense < 0, self.constraints)
        lowering = self._prepared.fork() if self.parameters else Lowering()
        objective = self._lowered(lowering)
        if lowering.should_unroll:
            objective = self._lowered(lowering := Lowering(unrolls=True))
        return assemble(lowering, objective, tuple(self.variables))

    def _lowered(self, lowering: Lowering) -> Affine:
        lower_row_sums(lowering, self.roots)
        objective = lowering.form(self.objective.expr).scaled(self.objective.sense)
        lowering.require(*self.constraints)
        lowering.require_attributes()
        return objective

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_prepared"}
