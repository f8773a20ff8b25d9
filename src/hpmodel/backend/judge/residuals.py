"""The KKT test for a composite g: feasibility, stationarity and complementarity, each relative to its own terms."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hpmodel.backend.functions.epigraph import Epigraph
from hpmodel.backend.functions.smooth import Point
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.judge.certificates import Certificate, Pairs, Subgradients, objective_scale
from hpmodel.backend.judge.descent import LENIENCE, DescentTest, unexplained
from hpmodel.backend.judge.pairing import nearest_inside
from hpmodel.backend.judge.system import System, Units
from hpmodel.backend.linear.arrays import EPSILON, Array, inner, largest
from hpmodel.lazy import cached_property

SMALL_ENTRY = 1e-2  # of the typical size: an entry that is smaller is measured as if it were this large
ZERO_SOLUTION = 1e-4  # of the units: likewise where the whole solution, or its value, is zero
SIDES = 10  # times the tolerance, which a violation may be of its row's two sides
ROW_ROUNDING = 5e-14  # of a row's terms: no violation is asked to be smaller
VANISHED = 1e-7  # of its floor: a smaller objective is zero
ROUNDED_WORK = 1e-4  # of the work: at the default tolerance, a smaller scale would ask for its rounding
_FEASIBLE = 1e-13  # the violation below which objectives can be compared


@dataclass(frozen=True)
class Residuals:
    primal: float
    dual: float
    slack: float  # the objective's error from the terms, in its units
    stationarity_error: float  # and from the lack of stationarity
    floor: float  # the objective's size, should it turn out to be zero
    values: list[float]  # of the terms
    lagrangian_gradient: Array
    gradient_scale: Array  # the sizes of the terms in the imbalance
    size: float  # of x, with its columns scaled
    work: float  # the forces times the distances over which they act, whose rounding no objective escapes
    curved_work: float  # and that of the curved terms, which the test of descent looks into

    def floored(self, scale: float, more_work: float = 0.0) -> float:
        """The floor rests on estimated units, so it may excuse little in an objective that is clearly not zero."""
        least = SIDES * max(scale, 1.0)
        if scale < VANISHED * self.floor:
            least = max(least, ROUNDED_WORK * (self.work + more_work))
        return max(scale, min(self.floor, least))

    def errors(self, summands: list[float], constant: float) -> tuple[float, float]:
        """The relative errors that a stronger penalty, and that a better minimisation, would reduce."""
        scale = objective_scale([*summands, *self.values], constant)
        slack, drift = self.slack / self.floored(scale), self.stationarity_error / self.floored(scale, self.curved_work)
        errors = np.nan_to_num([self.primal, slack, self.dual, drift], nan=np.inf, posinf=np.inf)
        return float(errors[:2].max()), float(errors[2:].max())


def beside_the_sides(term: Term, argument: Array, violation: Array, sizes: Array) -> float:
    """The violation as the user reads it: beside the row's value, or beside one, however large its terms are."""
    function = term.function
    if isinstance(function, Epigraph):
        levels, point = function.split(argument)[1], nearest_inside(function, argument)
        violation, sides = function.split(point)[1] - levels, np.abs(levels)
    elif function.is_polyhedral:
        sides = np.abs(argument)
    else:
        violation, sides, sizes = map(np.array, ([np.linalg.norm(violation)], [largest(argument)], [largest(sizes)]))
    return largest(np.maximum(np.abs(violation) - ROW_ROUNDING * sizes, 0) / (SIDES * np.maximum(sides, 1)))


def _stationarity(imbalance: Array, forces: Array, units: Units) -> float:
    typical_force = SMALL_ENTRY * largest(forces * units.columns) + ZERO_SOLUTION * units.floors[1]
    return largest(imbalance / (forces + typical_force / units.columns))


def measure(
    system: System, units: Units, weight: float, x: Array, gradient: Array, gradient_scale: Array, pairs: Subgradients
) -> Residuals:
    reach = SMALL_ENTRY * np.sqrt(np.mean((x / units.columns) ** 2)) + ZERO_SOLUTION * units.floors[0]
    violations, values, slack = [], [], pairs.excess if isinstance(pairs, Pairs) else 0.0
    for term, magnitude, row, argument, (point, multiplier) in zip(
        system.terms, system.magnitudes, units.rows, system.arguments(x), pairs
    ):
        violation, value, term_slack = term.function.mismatch(argument, point, multiplier, weight * term.weights)
        sizes = term.function.row_sums(magnitude.apply(np.abs(x)) + np.abs(term.shift())) / term.function.width
        violations.append(largest(violation / term.function.to_entries(sizes + reach / row)))
        violations.append(beside_the_sides(term, argument, violation, sizes))
        values.append(float(value))
        slack += term_slack
    multipliers = [multiplier for _, multiplier in pairs]
    imbalance, own_forces = gradient + system.adjoint(multipliers), system.absolute_adjoint(multipliers)
    forces = own_forces + gradient_scale
    dual = _stationarity(imbalance, forces, units)
    floor = ZERO_SOLUTION * units.floors[0] * units.floors[1]
    # Without curvature, nothing takes up a force, and its variable could move as far as any.
    size = reach / SMALL_ENTRY
    unresisted = unexplained(imbalance * units.is_flat, forces, units.columns) * size / LENIENCE
    drift = max(abs(inner(imbalance, x)), unresisted)
    work = inner(own_forces + np.abs(gradient), np.abs(x))
    curved_work = inner(np.where(units.is_flat, 0.0, gradient_scale), np.abs(x))
    primal = float(np.max(violations))
    return Residuals(primal, dual, slack, drift, floor, values, imbalance, forces, size, work, curved_work)


class CompositeCertificate(Certificate):
    gap = None

    def __init__(self, system: System, units: Units, point: Point, pairs: Subgradients) -> None:
        self.x, self.constant, self._pairs = point.x, point.smooth.constant, pairs
        self._terms, self._units, self._point = system.terms, units, point
        self.residuals = measure(system, units, 1.0, point.x, point.gradient, point.gradient_scale, pairs)
        self.summands = [*point.summands, *self.residuals.values]
        self.is_feasible = self.residuals.primal <= _FEASIBLE
        self._error = max(self.residuals.errors(point.summands, self.constant))

    @property
    def kkt_residual(self) -> float:
        return self._error

    @property
    def subgradients(self) -> Subgradients:
        return self._pairs

    @property
    def judged_scale(self) -> float:
        return self.residuals.floored(self.scale)

    @property
    def descent_test(self) -> DescentTest:
        found, columns, every = self.residuals, self._units.columns, np.arange(len(self.x))
        residual_after = partial(np.add, found.lagrangian_gradient)
        return DescentTest(
            self.x,
            self._point.hessian,
            residual_after,
            found.gradient_scale,
            columns,
            found.size,
            self.judged_scale,
            every,
        )

    def _residual_with(self, imbalance: Array) -> float:
        found = self.residuals
        dual = _stationarity(imbalance, found.gradient_scale, self._units)
        refined = replace(found, dual=dual, stationarity_error=abs(inner(imbalance, self.x)))
        return max(refined.errors(self._point.summands, self.constant))

    @property
    def absorbed(self) -> list[Term]:
        return [term for term in self._terms if term.function.is_smooth]


class DualCertificate(CompositeCertificate):
    """With a gap, from the summands of the dual objective at a dual point."""

    def __init__(self, system: System, units: Units, point: Point, pairs: Subgradients, dual: list[float]) -> None:
        super().__init__(system, units, point, pairs)
        self._dual_parts = dual

    @cached_property
    def gap(self) -> float | None:  # type: ignore[override]
        total = sum(self.summands) + sum(self._dual_parts)
        noise = 2 * EPSILON * sum(map(abs, self._dual_parts))
        return max(total, 0.0) + noise + self.rounding if np.isfinite(total) else None

    @property
    def error(self) -> float:
        if self.gap is None:
            return self.kkt_residual
        return max((self.gap - self.rounding) / self.judged_scale, self.residuals.primal)
