"""The subproblem solver for a composite g."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hpmodel.backend.arrays import Array, inner
from hpmodel.backend.certificates import Certificate, Subgradients
from hpmodel.backend.composite.diagnosis import Unbounded, descends_forever, feasible_point
from hpmodel.backend.composite.lagrangian import Lagrangian
from hpmodel.backend.composite.newton_system import NewtonSystem
from hpmodel.backend.composite.residuals import CompositeCertificate, Residuals, measure
from hpmodel.backend.composite.system import System, Units
from hpmodel.backend.metrics import Fixed
from hpmodel.backend.model import Model, Step
from hpmodel.backend.smooth import Point
from hpmodel.backend.terms import Term

_NEWTON_STEPS = 40
_STRONGEST = 1e8


def has_dense_data(terms: Sequence[Term]) -> bool:
    """Whether a large dense matrix dominates. Newton steps then run in BLAS, and beat PIQP's sparse factorisation."""
    return any(50_000 < term.operator.entries() > 0.25 * np.prod(term.operator.shape, dtype=float) for term in terms)


class Candidate(NamedTuple):
    errors: tuple[float, float]
    x: Array
    pairs: Subgradients
    residuals: Residuals

    @property
    def error(self) -> float:
        return max(self.errors)


class CompositeSolver:
    """PIQP for sparse polyhedral terms, and the augmented Lagrangian for all others. Each backs the other up."""

    def __init__(self, terms: Sequence[Term], start: Point, prefer_piqp: bool = False) -> None:
        self.system = System(terms)
        self.use_piqp = self.system.is_polyhedral and (prefer_piqp or not has_dense_data(terms))
        self.piqp_in_reserve = self.system.is_polyhedral and not self.use_piqp
        bends = start.hessian.diagonal_estimate()
        self.units = self.system.units(start.x, start.gradient, bends)
        self.multipliers = [np.zeros(term.operator.shape[0]) for term in terms]
        self.newton = NewtonSystem()
        self.strength = self.looseness = self.error = self.last_error = 1.0
        self.feasible: Array | None = None
        self.feasibility_is_settled = False

    def gentle_excess(self, point: Point) -> float:
        return 0.0

    def judge(self, point: Point, step: Step | None) -> Certificate | None:
        if step is None:
            return None
        certificate = CompositeCertificate(self.system, self.units, point, step.subgradients)
        self.error = certificate.error
        return certificate

    def solve(self, model: Model) -> Step:
        model = replace(model, metric=Fixed(model.hessian.condensed()), target=replace(model.target, stiffening=None))
        finest = 0.7 * model.target.tolerance if model.target.accuracy is None else 1e-10
        found = self._by_piqp(model, finest) if self.use_piqp else None
        if found is None or found.error > finest:
            # While the quadratic model is itself rough, a rough solution of it will do.
            wanted = finest if found or model.target.accuracy is not None else max(finest, min(self.error, 1.0) / 100)
            improved = self._by_lagrangian(model, found.x if found else model.x, wanted)
            found = improved if found is None or improved.error < found.error else found
            if found.error > wanted and self.piqp_in_reserve:
                self.use_piqp, self.piqp_in_reserve = True, False
        _, z, pairs, residuals = found
        self.multipliers = [multiplier for _, multiplier in pairs]
        decrement = model.hessian.norm(z - model.x)
        # At the model's minimum g falls by at least this much; unlike g(z) - g(x), it is finite at an infeasible x.
        change = -inner(model.gradient, z - model.x) - decrement**2
        return Step(
            z, decrement, change, float(np.sqrt(2 * (residuals.slack + residuals.drift))), subgradients=tuple(pairs)
        )

    def _assessed(self, model: Model, x: Array, pairs: Subgradients) -> Candidate:
        bend, point = model.hessian.apply(x - model.x), model.point
        scale = point.gradient_scale + np.abs(model.gradient + bend) + 1e-5 * np.abs(bend)
        residuals = measure(self.system, self.units, model.weight, x, model.gradient + bend, scale, pairs)
        value = point.value + inner(model.gradient + bend / 2, x - model.x)
        return Candidate(residuals.errors([value], point.smooth.constant), x, pairs, residuals)

    def _units_to_try(self) -> Iterator[Units]:
        first = self.units
        yield first
        if self.units is not first:  # the first answer led to a refit
            yield self.units
        yield Units(np.ones(self.system.size), [np.ones(len(row)) for row in first.rows], 1.0, 1.0)

    def _by_piqp(self, model: Model, tolerance: float) -> Candidate | None:
        """If the answer fails the test, try again in the units that it reveals, and then in the user's own."""
        from hpmodel.backend.composite.polyhedral import solve_polyhedral

        best = None
        for units in self._units_to_try():
            solution = solve_polyhedral(self.system, units, model, tolerance)
            if solution is None:
                self._settle_feasibility(model, model.x)
                continue
            x, pairs = solution
            found = self._assessed(model, self.system.snapped(x, pairs), pairs)
            if found.error > tolerance:
                found = min(found, self._assessed(model, x, pairs), key=lambda candidate: candidate.error)
            if found.error < min(0.1, best.error if best else np.inf):
                best = found
            if found.error <= tolerance:
                return found
            if max(found.residuals.primal, found.residuals.dual) < 1e-2:
                self.units = self.system.refitted(self.units, x, [y for _, y in pairs], is_steady=True)
        self.use_piqp = False
        if best is not None:
            self.multipliers = [multiplier for _, multiplier in best.pairs]
            self.strength = self.looseness = 1e3
        return best

    def _settle_feasibility(self, model: Model, x: Array) -> None:
        if not self.feasibility_is_settled:
            self.feasibility_is_settled = True
            self.feasible = feasible_point(self.system, self.units, x, model.deadline)

    def _by_lagrangian(self, model: Model, x: Array, wanted: float) -> Candidate:
        candidates: list[Candidate] = []
        violations, enough = [], 0.1 * wanted
        for _ in range(30):
            lagrangian = Lagrangian(
                self.system,
                self.units,
                model.hessian,
                model.weight,
                self.multipliers,
                x,
                self.strength,
                self.looseness,
                self.newton,
            )
            gradient = model.gradient + model.hessian.apply(x - model.x)
            iterate, steps = lagrangian.minimise(gradient, _NEWTON_STEPS, model.deadline, enough)
            found = self._assessed(model, self.system.snapped(iterate.x, iterate.pairs), iterate.pairs)
            candidates.append(found)
            violations.append(lagrangian.violation(iterate))
            residuals, moved, x = found.residuals, iterate.x - x, iterate.x
            if steps < _NEWTON_STEPS:
                self.multipliers = [envelope.multiplier for envelope in iterate.envelopes]
            if len(candidates) > 3 and violations[-1] > 0.7 * violations[-4] and residuals.primal > 1e-7:
                self._settle_feasibility(model, x)
            if len(candidates) > 2 and residuals.dual > 0.7 * candidates[-3].residuals.dual:
                self._check_descent(model, moved)
            self._adapt(steps, found)
            self.last_error, enough = found.error, enough if found.errors[0] > found.errors[1] else enough / 10
            if found.error <= wanted:
                break
            if len(candidates) % 3 == 0:
                steady = np.linalg.norm(moved) < 0.1 * np.linalg.norm(x)
                self.units = self.system.refitted(self.units, x, self.multipliers, is_steady=bool(steady))
        return min(candidates, key=lambda candidate: candidate.error)

    def _check_descent(self, model: Model, direction: Array) -> None:
        if descends_forever(self.system, self.units, model.point, direction):
            self._settle_feasibility(model, model.x)
            if self.feasible is not None:
                raise Unbounded(direction)

    def _adapt(self, steps: int, found: Candidate) -> None:
        """A stronger penalty converges faster, but makes Newton's method work harder and magnifies rounding."""
        primal, dual = found.errors
        if steps == _NEWTON_STEPS:
            self.strength, self.looseness = self.strength / 3, self.looseness / 3
        elif dual > 10 * primal:
            is_rounding = dual > 0.5 * self.last_error and dual < 1e-12 * self.strength
            self.strength, self.looseness = (
                self.strength / (5 if is_rounding else 1),
                self.looseness * (8 if steps <= 10 else 2),
            )
        elif found.error > self.last_error / 20 or not np.isfinite(self.last_error):
            growth = min(8 if steps <= 4 else 4 if steps <= 10 else 2, 3 if found.error > 0.1 else 8)
            self.strength, self.looseness = self.strength * growth, self.looseness * growth
        self.strength = float(np.clip(self.strength, 1e-4, _STRONGEST))
        self.looseness = float(np.clip(self.looseness, 1e-2, 1e12 / self.strength + 1e6))
