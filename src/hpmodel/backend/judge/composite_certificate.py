"""Certificates for a general g, which is a sum of terms w psi(Dx + d). They rest on the KKT test of `kkt`."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from hpmodel.backend.functions.smooth import Point
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.judge.certificate import Certificate, Subgradients
from hpmodel.backend.judge.descent import DescentTest
from hpmodel.backend.judge.kkt import kkt_residuals, stationarity
from hpmodel.backend.judge.system import ModelScales, TermSystem
from hpmodel.backend.linear.arrays import EPSILON, Array, inner
from hpmodel.lazy import cached_property

# The objectives of two points can be compared if their relative violations are below this.
_FEASIBLE = 1e-13


class CompositeCertificate(Certificate):
    """The KKT residual of a point and its multipliers. They need not be dual feasible, so there is no gap."""

    gap = None

    def __init__(self, system: TermSystem, scales: ModelScales, point: Point, pairs: Subgradients) -> None:
        self._terms = system.terms
        self._scales = scales
        self._point = point
        self._pairs = pairs
        self.x = point.x
        self.constant = point.smooth.constant
        self.residuals = kkt_residuals(system, scales, 1.0, point.x, point.gradient, point.gradient_scale, pairs)
        self.summands = [*point.summands, *self.residuals.values]
        self.is_feasible = self.residuals.primal <= _FEASIBLE
        self._kkt_residual = max(self.residuals.errors(point.summands, self.constant))

    @property
    def kkt_residual(self) -> float:
        return self._kkt_residual

    @property
    def subgradients(self) -> Subgradients:
        return self._pairs

    @property
    def absorbed_terms(self) -> list[Term]:
        return [term for term in self._terms if term.function.is_smooth]

    @property
    def floored_scale(self) -> float:
        return self.residuals.floored(self.scale)

    @property
    def descent_test(self) -> DescentTest:
        return DescentTest(
            x=self.x,
            hessian=self._point.hessian,
            residual_after=partial(np.add, self.residuals.lagrangian_gradient),
            gradient_scale=self.residuals.gradient_scale,
            column_scales=self._scales.columns,
            x_size=self.residuals.x_size,
            objective_scale=self.floored_scale,
            movable=np.arange(len(self.x)),
        )

    def _kkt_residual_with(self, dual_residual: Array) -> float:
        refined = replace(
            self.residuals,
            dual=stationarity(dual_residual, self.residuals.gradient_scale, self._scales),
            stationarity_error=abs(inner(dual_residual, self.x)),
        )
        return max(refined.errors(self._point.summands, self.constant))


class DualCertificate(CompositeCertificate):
    """The certificate of a solver that has a feasible dual point, and so a gap.

    `dual_summands` add up to minus the dual objective, so the gap is sum(summands) + sum(dual_summands). The point may
    be slightly infeasible, which can make that small or negative. So its violation must pass as well, and a
    negative gap counts as an error: it proves that the objective lies that far below the optimum.
    """

    def __init__(
        self, system: TermSystem, scales: ModelScales, point: Point, pairs: Subgradients, dual_summands: list[float]
    ) -> None:
        super().__init__(system, scales, point, pairs)
        self._dual_summands = dual_summands

    @property
    def _signed_gap(self) -> float:
        return sum(self.summands) + sum(self._dual_summands)

    @cached_property
    def gap(self) -> float | None:  # type: ignore[override]
        gap = self._signed_gap
        dual_rounding = 2 * EPSILON * sum(map(abs, self._dual_summands))
        return max(gap, 0.0) + dual_rounding + self.rounding if np.isfinite(gap) else None

    @property
    def error(self) -> float:
        if self.gap is None:
            return self.kkt_residual
        distance = max(self.gap, -self._signed_gap) - self.rounding
        return max(distance / self.floored_scale, self.residuals.primal)
