"""The certificate of the dual solver for a separable f with piecewise linear rows psi(Dx)."""

from __future__ import annotations

from typing import cast

import numpy as np

from hpmodel.backend.functions.smooth import Point
from hpmodel.backend.functions.terms import PiecewiseTerm
from hpmodel.backend.judge.certificate import Certificate, Subgradients
from hpmodel.backend.judge.kkt import violation_in_user_units
from hpmodel.backend.linear.arrays import Array, divide_or_zero, inner, max_abs
from hpmodel.backend.linear.operators.base import Operator
from hpmodel.backend.program import Program
from hpmodel.backend.step import Step

# A point with a larger relative violation is no answer in any sense, so its objective need not be exact.
_NEARLY_FEASIBLE = 1e-3


class SeparableCertificate(Certificate):
    """The certificate of the x that minimises the Lagrangian for the multipliers y.

    Such an x is stationary by construction, so only the rows are left to check. Let p be the point of their domain
    nearest to Dx. The gap is the sum of the rows' Fenchel-Young slacks psi(p) + psi*(y) - <y, Dx>. The error is the
    larger of the relative violation Dx - p and the relative sum of the slacks' sizes, which keeps them from cancelling.

    `dual` is the smooth part of the dual objective at y, and `magnitudes` is |D|.
    """

    def __init__(self, program: Program, magnitudes: Operator, dual: Point, step: Step | None) -> None:
        self.program = program
        self.rows = cast(PiecewiseTerm, program.linear_rows)
        self.constant = program.smooth.constant
        self.y = dual.x
        # The dual's one term is f*(-D'y), and the gradient of f* is x.
        _, self.x, _ = dual.expansions[0]
        self.point = program.smooth.at(self.x)

        function = self.rows.function
        argument = -dual.loss_gradient
        self.nearest_feasible = np.clip(argument, function.lower, function.upper)
        violation = argument - self.nearest_feasible
        self.is_feasible = not violation.any()
        self.violation = 0.0 if self.is_feasible else self._relative_violation(argument, violation, magnitudes)

        # psi*(y) is the dual's linear term, plus (upper - lower) * max(y, 0) for a row with two bounds.
        widths = np.where(np.isfinite(function.upper - function.lower), function.upper - function.lower, 0.0)
        values = function.finite_part(self.nearest_feasible)
        slacks = values + self.y * (dual.smooth.linear - argument) + widths * np.maximum(self.y, 0)
        self.slack = float(slacks.sum())
        self.absolute_slack = float(np.abs(slacks).sum())

        if self.violation > _NEARLY_FEASIBLE:
            # The dual objective and the slack add up to the primal objective, which spares a pass over the variables.
            dual_objective = -dual.value - inner(widths, np.maximum(self.y, 0))
            self.summands = [dual_objective, self.slack]
        else:
            self.summands = [*self.point.summands, program.separable.value(self.x), float(values.sum())]

    def _relative_violation(self, argument: Array, violation: Array, magnitudes: Operator) -> float:
        absolute_sums = magnitudes.apply(np.abs(self.x)) + np.abs(self.nearest_feasible)
        relative = max_abs(divide_or_zero(violation, absolute_sums))
        return max(relative, violation_in_user_units(self.rows, argument, violation, absolute_sums))

    @property
    def gap(self) -> float | None:
        if not np.isfinite(self.slack + self.objective):
            return None
        return max(self.slack, 0.0) + self.rounding

    @property
    def kkt_residual(self) -> float:
        if self.gap is None:
            return np.inf
        return max(self.violation, (self.absolute_slack - self.rounding) / self.scale)

    @property
    def error(self) -> float:
        return self.kkt_residual

    @property
    def subgradients(self) -> Subgradients:
        wanted = np.nan_to_num(-self.point.gradient - self.rows.operator.adjoint(self.y))
        separable_multiplier = self.program.separable.pieces.nearest_subgradient(self.x, wanted)
        # A row that only nearly meets the kink or bound that its multiplier points to counts as on it.
        row_points = self.rows.function.maximiser(self.y, self.nearest_feasible)
        return [(self.x, separable_multiplier), (row_points, self.y)]
