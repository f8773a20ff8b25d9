"""The test of an x that minimises the Lagrangian for its multipliers. Only the rows are left to check."""

from __future__ import annotations

from typing import cast

import numpy as np

from hpmodel.backend.functions.smooth import Point
from hpmodel.backend.functions.terms import PiecewiseTerm
from hpmodel.backend.judge.certificates import Certificate, Subgradients
from hpmodel.backend.judge.residuals import beside_the_sides
from hpmodel.backend.linear.arrays import inner, largest, ratio
from hpmodel.backend.linear.operators import Operator
from hpmodel.backend.program import Program
from hpmodel.backend.step import Step

_NEAR = 1e-3  # a point with a larger violation is no answer in any sense


class SeparableCertificate(Certificate):
    def __init__(self, program: Program, magnitudes: Operator, dual: Point, step: Step | None) -> None:
        self.program, self.y, self.x, self.constant = program, dual.x, dual.expansions[0][1], program.smooth.constant
        self.rows, self.point = cast(PiecewiseTerm, program.linear_rows), program.smooth.at(self.x)
        function = self.rows.function
        argument = -dual.loss_gradient
        self.inside = np.clip(argument, function.lower, function.upper)
        values, violation = function.finite_part(self.inside), argument - self.inside
        spread = np.where(np.isfinite(function.upper - function.lower), function.upper - function.lower, 0.0)
        slacks = values + self.y * (dual.smooth.linear - argument) + spread * np.maximum(self.y, 0)
        self.slack, self.is_feasible, self.violation = float(slacks.sum()), not violation.any(), 0.0
        # The dual's value and the slack add up to the objective, which spares a pass while they are far apart.
        self.summands = [-dual.value - inner(spread, np.maximum(self.y, 0)), self.slack]
        self.unsigned_slack = float(np.abs(slacks).sum())
        if not self.is_feasible:
            sizes = magnitudes.apply(np.abs(self.x)) + np.abs(self.inside)
            self.violation = max(
                largest(ratio(violation, sizes)), beside_the_sides(self.rows, argument, violation, sizes)
            )
        if not self.violation > _NEAR:
            self.summands = [*self.point.summands, program.separable.value(self.x), float(values.sum())]

    @property
    def gap(self) -> float | None:
        return max(self.slack, 0.0) + self.rounding if np.isfinite(self.slack + self.objective) else None

    @property
    def kkt_residual(self) -> float:
        return np.inf if self.gap is None else max(self.violation, (self.unsigned_slack - self.rounding) / self.scale)

    @property
    def error(self) -> float:
        return self.kkt_residual

    @property
    def subgradients(self) -> Subgradients:
        pull = np.nan_to_num(-self.point.gradient - self.rows.operator.adjoint(self.y))
        # A row that only nearly meets the kink or bound that its multiplier points to counts as on it.
        rows = self.rows.function.maximiser(self.y, self.inside)
        return [(self.x, self.program.separable.pieces.nearest_subgradient(self.x, pull)), (rows, self.y)]
