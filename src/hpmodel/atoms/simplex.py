"""The indicator of the simplex."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from hpmodel.atoms.atom import Atom, Definition
from hpmodel.backend.linear.arrays import Array, ExplicitMatrix
from hpmodel.expressions.expression import Expression
from hpmodel.expressions.leaves import Constant
from hpmodel.expressions.rearrange import as_expression


class SimplexIndicator(Atom):
    _name = "simplex"

    def __init__(self, x: Expression, total: Expression) -> None:
        super().__init__((), x, total)
        self.constraints = [x >= 0, x.sum() == total]

    @property
    def dual_value(self) -> Any:
        """The multiplier of sum(x) == total."""
        return self.constraints[1].dual_value

    def evaluate(self, *values: Any) -> Any:
        x, total = values
        return 0.0 if max(-np.min(x), abs(np.sum(x) - total)) <= 1e-7 * abs(total) else np.inf

    def jacobian(self, values: Sequence[Array], position: int) -> ExplicitMatrix:
        return np.zeros((1, self.args[position].size))

    def _define(self) -> Definition:
        return Constant(0.0), self.constraints


def simplex(x: Any, total: Any = 1) -> Expression:
    """Zero where x >= 0 and sum(x) == total, and infinite elsewhere. Add it to an objective or list it as a constraint.

    Example: `simplex(v, 3)`.
    """
    amount = as_expression(total)
    if not amount.is_constant() or amount.shape:
        raise ValueError(f"The total of a simplex must be one constant, not {amount}.")
    return SimplexIndicator(as_expression(x), amount)
