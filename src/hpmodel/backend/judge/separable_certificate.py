"""The certificate of the dual solver for a separable f with functions psi(Dx) of single rows."""

from __future__ import annotations

from typing import cast

import numpy as np

from hpmodel.backend.functions.smooth import Point
from hpmodel.backend.functions.terms import PiecewiseTerm, Term
from hpmodel.backend.judge.certificate import Certificate, Subgradients
from hpmodel.backend.judge.kkt import violation_in_user_units
from hpmodel.backend.linear.arrays import Array, divide_or_zero, max_abs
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

    `dual` is the smooth part of the dual objective at y. Its variables are the multipliers of the linear rows, whose
    matrix of absolute values is `magnitudes`, and then those of the terms `smooth_rows`.
    """

    def __init__(
        self, program: Program, smooth_rows: list[Term], magnitudes: Operator | None, dual: Point, step: Step | None
    ) -> None:
        self.program = program
        self.constant = program.smooth.constant
        # The dual's first term is f*(-D'y), and the gradient of f* is x.
        _, self.x, _ = dual.expansions[0]
        self.point = program.smooth.at(self.x)
        self.is_feasible = True
        self.violation = self.slack = self.absolute_slack = 0.0

        linear_count = 0 if magnitudes is None else magnitudes.shape[0]
        self.y = dual.x[:linear_count]
        self._add_smooth_rows(smooth_rows, dual, linear_count)
        penalty_of_dual = value_of_rows = 0.0
        if magnitudes is not None:
            penalty_of_dual, value_of_rows = self._add_linear_rows(magnitudes, dual)

        if self.violation > _NEARLY_FEASIBLE:
            # The dual objective and the slack add up to the primal objective, which spares a pass over the variables.
            self.summands = [-dual.value - penalty_of_dual, self.slack]
        else:
            self.summands = [*self.point.summands, program.separable.value(self.x), value_of_rows]

    def _add_slacks(self, slacks: Array) -> None:
        self.slack += float(slacks.sum())
        self.absolute_slack += float(np.abs(slacks).sum())

    def _add_smooth_rows(self, terms: list[Term], dual: Point, start: int) -> None:
        for term, (conjugates, _, _) in zip(terms, dual.expansions[1:]):
            image = self.point.images[term.operator]
            values = term.weights * term.function.value(term.argument(image))
            self._add_slacks(values + conjugates - dual.x[start : start + len(image)] * image)
            start += len(image)

    def _add_linear_rows(self, magnitudes: Operator, dual: Point) -> tuple[float, float]:
        """Return the values of the dual's penalty and of the rows."""
        function = self._linear_rows.function
        argument = -dual.loss_gradient[: len(self.y)]
        self.nearest_feasible = np.clip(argument, function.lower, function.upper)
        violation = argument - self.nearest_feasible
        self.is_feasible = not violation.any()
        if not self.is_feasible:
            self.violation = self._relative_violation(argument, violation, magnitudes)

        # psi*(y) is the dual's linear term, plus (upper - lower) * max(y, 0) for a row with two bounds.
        widths = np.where(np.isfinite(function.upper - function.lower), function.upper - function.lower, 0.0)
        penalties = widths * np.maximum(self.y, 0)
        values = function.finite_part(self.nearest_feasible)
        self._add_slacks(values + self.y * (dual.smooth.linear[: len(self.y)] - argument) + penalties)
        return float(penalties.sum()), float(values.sum())

    @property
    def _linear_rows(self) -> PiecewiseTerm:
        return cast(PiecewiseTerm, self.program.linear_rows)

    def _relative_violation(self, argument: Array, violation: Array, magnitudes: Operator) -> float:
        absolute_sums = magnitudes.apply(np.abs(self.x)) + np.abs(self.nearest_feasible)
        relative = max_abs(divide_or_zero(violation, absolute_sums))
        return max(relative, violation_in_user_units(self._linear_rows, argument, violation, absolute_sums))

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
        rows = self.program.linear_rows
        wanted = -self.point.gradient if rows is None else -self.point.gradient - rows.operator.adjoint(self.y)
        separable_multiplier = self.program.separable.pieces.nearest_subgradient(self.x, np.nan_to_num(wanted))
        if rows is None:
            return [(self.x, separable_multiplier)]
        # A row that only nearly meets the kink or bound that its multiplier points to counts as on it.
        row_points = rows.function.maximiser(self.y, self.nearest_feasible)
        return [(self.x, separable_multiplier), (row_points, self.y)]
