"""Solve a step in one go by an engine for cone programs, and turn its answer into one that passes the test."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hpmodel.backend.budget import GaveUp
from hpmodel.backend.homotopy.model import Model
from hpmodel.backend.judge.diagnosis import check_ray
from hpmodel.backend.linear.arrays import Array
from hpmodel.backend.solvers.composite.steps import Accuracy, Candidate, Composite, best_of
from hpmodel.backend.solvers.conic.finishing import finished
from hpmodel.backend.solvers.conic.form import ConeForm, Scales
from hpmodel.backend.solvers.conic.program import Claim, Engine
from hpmodel.backend.solvers.lagrangian.method import AugmentedLagrangian

_NEARLY = 1e-3  # an answer with a larger error is not worth polishing
_TELLING = 1e-2  # an answer with smaller residuals shows the true sizes of x and the multipliers


class Direct:
    def __init__(self, composite: Composite, engine: Engine, keeps_logarithms: bool = False) -> None:
        self.composite, self.system = composite, composite.system
        self.engine, self.keeps_logarithms = engine, keeps_logarithms
        self.lagrangian = AugmentedLagrangian(composite)
        self.scales = Scales.of(composite.units)
        self.is_spent = False

    def check_descent(self, model: Model, direction: Array) -> None:
        self.lagrangian.check_descent(model, direction)

    def minimise(self, model: Model, accuracy: Accuracy) -> Candidate:
        if self.is_spent:
            raise GaveUp("left an answer that polishing could not finish")
        found: list[Candidate] = []
        for scales in self._scales_to_try(found):
            for candidate in self._candidates(model, scales, accuracy):
                if candidate.error <= accuracy.enough:
                    self.scales = scales
                    return candidate
                found.append(candidate)
        if not found:
            self.lagrangian.settle_feasibility(model, model.x)
            raise GaveUp("found no answer")
        best = best_of(*found)
        if best.error > _NEARLY:
            raise GaveUp(f"ended at a relative error of {best.error:.1e}")
        if best.error > accuracy.enough:
            self.is_spent = True
            best = self.lagrangian.polished(model, best, accuracy.finest)
            self.is_spent = best.error > accuracy.enough
        return best

    def _scales_to_try(self, found: list[Candidate]) -> Iterator[Scales]:
        """If the answer fails the test, try again in the units that it reveals, and then in the user's own."""
        yield self.scales
        composite = self.composite
        if found and max((best := best_of(*found)).residuals.primal, best.residuals.dual) < _TELLING:
            composite.units = self.system.refitted(composite.units, best.x, [y for _, y in best.pairs], is_steady=True)
            yield Scales.seen_at(self.system, composite.units, best.x)
        yield Scales.as_typed(self.system)

    def _candidates(self, model: Model, scales: Scales, accuracy: Accuracy) -> Iterator[Candidate]:
        form = ConeForm(self.system, model, scales, self.keeps_logarithms)
        for answer in self.engine(form.program, accuracy.finest, model.budget):
            if answer.claim is Claim.UNBOUNDED:
                self.check_descent(model, form.direction(answer))
            elif answer.z is None or not np.isfinite(answer.z).all():
                self.lagrangian.settle_feasibility(model, model.x)
            elif answer.claim is Claim.INFEASIBLE:
                check_ray(self.system, self.composite.units, form.multipliers(answer.z, is_ray=True))
            elif np.isfinite(answer.x).all():
                yield finished(self.composite, model, form.point(answer), form.multipliers(answer.z), accuracy.finest)
