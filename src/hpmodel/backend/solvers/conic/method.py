"""Solve a step in one go by an engine for cone programs, and turn its answer into one that passes the test."""

from __future__ import annotations

from collections.abc import Iterator
from operator import itemgetter

import numpy as np

from hpmodel.backend.budget import GaveUp, Stalled
from hpmodel.backend.homotopy.model import QuadraticModel
from hpmodel.backend.linear.arrays import largest
from hpmodel.backend.solvers.conic.diagnosis import Diagnosis
from hpmodel.backend.solvers.conic.finishing import finished
from hpmodel.backend.solvers.conic.form import ConeForm, Scales
from hpmodel.backend.solvers.conic.program import Claim, Engine
from hpmodel.backend.solvers.general.lagrangian.outer import AugmentedLagrangian
from hpmodel.backend.solvers.general.newton_step import Accuracy, Candidate, CompositeTerms, best_of

CONE_FORM_WORK = 2e6  # operations that making a cone form and judging its answer take, however small it is
_NEARLY = 1e-3  # an answer with a larger error is not worth polishing
_NEAR_MISS, _POLISHING_SHARE = 30, 0.3  # of the accuracy, and of the work so far: polishing may spare a second run
_FARTHER, _LOOKS_FARTHER = 1e3, 5  # the least factor by which each new look widens the scale, and their number
_OUTGROWN = 100  # times its scale: a variable that large shows the scale to be wrong
_TELLING = 1e-2  # an answer with smaller residuals shows the true sizes of x and the multipliers


class ConicMethod:
    def __init__(self, composite: CompositeTerms, engine: Engine, keeps_logarithms: bool = False) -> None:
        self.composite, self.system = composite, composite.system
        self.engine, self.keeps_logarithms = engine, keeps_logarithms
        self.lagrangian = AugmentedLagrangian(composite)
        self.scales = Scales.of(composite.units)
        self.diagnosis = Diagnosis(composite, engine)
        self.is_spent = self.has_false_claim = False

    def minimise(self, model: QuadraticModel, accuracy: Accuracy) -> Candidate:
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

    def _search(self, model: QuadraticModel, accuracy: Accuracy, found: list[Candidate]) -> None:
        """Add to the candidates until one is good enough."""
        for scales in self._scales_to_try(found, model):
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
                self.diagnosis.diagnose(model, form, found)
        if found and (best := best_of(*found)).error <= _NEARLY:
            model.budget.renew()
            found.append(self.lagrangian.polished(model, best, accuracy.finest))

    def _scales_to_try(self, found: list[Candidate], model: QuadraticModel) -> Iterator[Scales]:
        """If the answer fails the test, try again in the units that it reveals, and then in the user's own."""
        yield self.scales
        composite = self.composite
        if found and max((best := best_of(*found)).residuals.primal, best.residuals.dual) < _TELLING:
            composite.units = self.system.refitted(composite.units, best.x, [y for _, y in best.pairs], is_steady=True)
            yield Scales.seen_at(self.system, composite.units, best.x)
        yield from self._wider_scales(found, model)
        if not found or best_of(*found).error > _NEARLY:  # a distant answer is another solver's turn, if one is cheap
            model.budget.spend(0)
        yield Scales.as_typed(self.system)

    def _wider_scales(self, found: list[Candidate], model: QuadraticModel) -> Iterator[Scales]:
        """An engine that runs far out of its scales, or claims what it cannot prove, has a distant answer to find."""
        scales, seen = self.scales, 0
        for _ in range(_LOOKS_FARTHER):
            reached = [(largest(candidate.x / scales.columns), candidate.x) for candidate in found[seen:]]
            excess, farthest = max(reached, key=itemgetter(0), default=(0.0, model.x))
            if excess > _OUTGROWN:
                scales = scales.grown_to(self.system, farthest, model.gradient)
            elif self.has_false_claim and not reached:
                scales = scales.times(_FARTHER)
            else:
                return
            seen, self.has_false_claim = len(found), False
            yield scales

    def _candidates(self, model: QuadraticModel, form: ConeForm, accuracy: Accuracy) -> Iterator[Candidate]:
        for answer in self.engine(form.program, accuracy.finest, model.budget):
            if not (np.isfinite(answer.x).all() and np.isfinite(answer.z).all()):
                continue
            self.has_false_claim |= answer.claim in (Claim.UNBOUNDED, Claim.INFEASIBLE)  # A true one ends the solve.
            if answer.claim is Claim.DOUBTFUL:
                self.diagnosis.diagnose(model, form, [])
            elif answer.claim is Claim.UNBOUNDED:
                self.diagnosis.try_ray(model, form, answer)
            elif answer.claim is Claim.INFEASIBLE:
                self.diagnosis.try_multipliers(model, form, answer.z[: len(form.program.offset)])
            else:
                yield finished(self.composite, model, form.point(answer), form.multipliers(answer.z), accuracy.finest)
