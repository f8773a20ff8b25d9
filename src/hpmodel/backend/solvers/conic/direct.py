"""Solve a step in one go by an engine for cone programs, and turn its answer into one that passes the test."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hpmodel.backend.budget import Budget, GaveUp, Stalled
from hpmodel.backend.homotopy.model import Model
from hpmodel.backend.judge.diagnosis import check_ray, descends_forever
from hpmodel.backend.judge.pairing import paired
from hpmodel.backend.linear.arrays import Array
from hpmodel.backend.solvers.composite.steps import Accuracy, Candidate, Composite, best_of
from hpmodel.backend.solvers.conic.auxiliary import feasibility, recession
from hpmodel.backend.solvers.conic.finishing import finished
from hpmodel.backend.solvers.conic.form import ConeForm, Scales
from hpmodel.backend.solvers.conic.program import Answer, Claim, Engine
from hpmodel.backend.solvers.lagrangian.method import AugmentedLagrangian

SETUP = 2e6  # operations that making a cone form and judging its answer take, however small it is
_NEARLY = 1e-3  # an answer with a larger error is not worth polishing
_NEAR_MISS, _POLISHING_SHARE = 30, 0.3  # of the accuracy, and of the work so far: polishing may spare a second run
_PROOF, _FEASIBLE = 1e-9, 1e-8  # the accuracy that is asked of an auxiliary program, and that its point must have
_TELLING = 1e-2  # an answer with smaller residuals shows the true sizes of x and the multipliers


class Direct:
    def __init__(self, composite: Composite, engine: Engine, keeps_logarithms: bool = False) -> None:
        self.composite, self.system = composite, composite.system
        self.engine, self.keeps_logarithms = engine, keeps_logarithms
        self.lagrangian = AugmentedLagrangian(composite)
        self.scales = Scales.of(composite.units)
        self.is_spent = self.is_diagnosed = False

    def check_descent(self, model: Model, direction: Array) -> None:
        self.lagrangian.check_descent(model, direction)

    def minimise(self, model: Model, accuracy: Accuracy) -> Candidate:
        if self.is_spent:
            raise GaveUp("left an answer that polishing could not finish")
        found: list[Candidate] = []
        if model.point.smooth.is_quadratic:  # the next model would be this one again
            accuracy = Accuracy(accuracy.finest, accuracy.finest)
        try:
            self._search(model, accuracy, found)
        except Stalled:
            if not found:
                raise
        if not found:
            raise GaveUp("found no answer")
        best = best_of(*found)
        if best.error > max(_NEARLY, accuracy.enough):
            raise GaveUp(f"ended at a relative error of {best.error:.1e}")
        self.is_spent = best.error > accuracy.enough
        return best

    def _search(self, model: Model, accuracy: Accuracy, found: list[Candidate]) -> None:
        """Add to the candidates until one is good enough."""
        for scales in self._scales_to_try(found, model.budget):
            form = ConeForm(self.system, model, scales, self.keeps_logarithms)
            for candidate in self._candidates(model, form, accuracy):
                found.append(candidate)
                if len(found) == 1 and accuracy.enough < candidate.error < _NEAR_MISS * accuracy.enough:
                    with model.budget.capped(_POLISHING_SHARE * model.budget.spent):
                        found.append(self.lagrangian.polished(model, candidate, accuracy.finest))
                if found[-1].error <= accuracy.enough:
                    self.scales = scales
                    return
            if scales is self.scales and not (found and best_of(*found).error <= _NEARLY):
                self._diagnose(model, form, found)
        if found and (best := best_of(*found)).error <= _NEARLY:
            model.budget.renew()
            found.append(self.lagrangian.polished(model, best, accuracy.finest))

    def _scales_to_try(self, found: list[Candidate], budget: Budget) -> Iterator[Scales]:
        """If the answer fails the test, try again in the units that it reveals, and then in the user's own."""
        yield self.scales
        composite = self.composite
        if found and max((best := best_of(*found)).residuals.primal, best.residuals.dual) < _TELLING:
            composite.units = self.system.refitted(composite.units, best.x, [y for _, y in best.pairs], is_steady=True)
            yield Scales.seen_at(self.system, composite.units, best.x)
        if not found or best_of(*found).error > _NEARLY:  # a distant answer is another solver's turn, if one is cheap
            budget.spend(0)
        yield Scales.as_typed(self.system)

    def _candidates(self, model: Model, form: ConeForm, accuracy: Accuracy) -> Iterator[Candidate]:
        for answer in self.engine(form.program, accuracy.finest, model.budget):
            if not (np.isfinite(answer.x).all() and np.isfinite(answer.z).all()):
                continue
            if answer.claim is Claim.DOUBTFUL:
                self._diagnose(model, form, [])
            elif answer.claim is Claim.UNBOUNDED:
                self._check_direction(model, form, form.direction(answer))
            elif answer.claim is Claim.INFEASIBLE:
                check_ray(self.system, self.composite.units, form.multipliers(answer.z, is_ray=True))
            else:
                yield finished(self.composite, model, form.point(answer), form.multipliers(answer.z), accuracy.finest)

    def _diagnose(self, model: Model, form: ConeForm, found: list[Candidate]) -> None:
        """Raise `Infeasible` or `Unbounded` if that is why the engine failed."""
        is_first, self.is_diagnosed = not self.is_diagnosed, True
        if is_first:
            self._settle_feasibility(model, form)
        for candidate in found:  # a logarithm's fall shows only in where the iterates went
            self._check_direction(model, form, candidate.x - model.x)
        if is_first and form.program.linear.any():
            for answer in self.engine(recession(form.program), _PROOF, model.budget):
                self._check_direction(model, form, form.direction(answer))

    def _check_direction(self, model: Model, form: ConeForm, direction: Array) -> None:
        if descends_forever(self.system, self.composite.units, model.point, direction):
            self._settle_feasibility(model, form)
            self.check_descent(model, direction)

    def _settle_feasibility(self, model: Model, form: ConeForm) -> None:
        if self.lagrangian.is_feasible is not None or not form.program.blocks:
            return
        program, rows = feasibility(form.program)
        for answer in self.engine(program, _PROOF, model.budget):
            if answer.claim is Claim.SOLVED and np.isfinite(answer.x).all() and np.isfinite(answer.z).all():
                check_ray(self.system, self.composite.units, form.multipliers(answer.z[rows], is_ray=True))
                x = form.point(Answer(answer.claim, answer.x, answer.z))
                zeros = [np.zeros(len(term.shift())) for term in self.system.terms]
                pairs = paired(self.system, self.composite.units, model.weight, zeros).at(x)
                if self.composite.assessed(model, x, pairs).residuals.primal <= _FEASIBLE:
                    self.lagrangian.is_feasible = True
                    return
