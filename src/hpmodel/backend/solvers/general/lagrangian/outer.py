"""The outer rounds of the augmented Lagrangian: multiplier updates, and the choice of its two parameters."""

from __future__ import annotations

import numpy as np

from hpmodel.backend.budget import InnerIteration, Stalled
from hpmodel.backend.homotopy.model import QuadraticModel
from hpmodel.backend.linear.arrays import Array
from hpmodel.backend.linear.newton_system import NewtonSystem
from hpmodel.backend.solvers.general.lagrangian.inner import Iterate, Lagrangian
from hpmodel.backend.solvers.general.newton_step import Accuracy, Candidate, CompositeTerms, best_of

_ROUNDS = 30  # in one step of the loop, which then reports its progress
_NEWTON_STEPS = 40  # in one round; needing more means that the penalty is too strong
_EASY_STEPS, _MODEST_STEPS = 4, 10  # rounds this short leave room for a much, or somewhat, stronger penalty
_FAST_GROWTH, _MODEST_GROWTH, _SLOW_GROWTH = 8, 4, 2  # of the penalty after easy, modest and hard rounds
_FAR, _FAR_GROWTH = 0.1, 3  # above this error the active set is still moving, and fast growth would freeze it
_RETREAT = 3  # by which both parameters fall after a round that failed
_ROUNDING_RETREAT = 5  # by which the penalty falls once it magnifies rounding into the dual residual
_ROUNDING = 1e-12  # the dual residual that rounding causes, for each unit of penalty
_GOOD_GAIN = 20  # a round that divides the error by this needs no stronger penalty
_LOPSIDED = 10  # a dual residual this far above the primal is held up by the pull, not by the penalty
_STRENGTHS = 1e-4, 1e8  # beyond these, one of the Hessian's two parts is lost in rounding
_LEAST_LOOSENESS, _MOST_LOOSENESS = 1e-2, 1e6  # likewise for the pull, which may be weaker still under a weak penalty
_CONDITION = 1e12  # the most that penalty over pull may then come to
_POLISHING = 1e3  # both parameters, from a point that is nearly optimal
_POLISHING_ROUNDS = 4  # if these do not finish it, another solver is the better hope
_STUCK = 0.7  # a residual that keeps this share over three rounds calls for a diagnosis
_VIOLATED = 1e-7  # a smaller primal residual is no sign of infeasibility
_REFIT_ROUNDS = 3  # between corrections of the units
_STEADY = 0.1  # x shows its true size once a round moves it by less than this share


class AugmentedLagrangian:
    def __init__(self, composite: CompositeTerms) -> None:
        self.composite, self.system = composite, composite.system
        self.multipliers = [np.zeros(term.operator.shape[0]) for term in self.system.terms]
        self.newton = NewtonSystem()
        self.strength = self.looseness = self.last_error = 1.0

    def minimise(self, model: QuadraticModel, accuracy: Accuracy) -> Candidate:
        return self._rounds(model, model.x, accuracy.enough, _ROUNDS)

    def polished(self, model: QuadraticModel, rough: Candidate, wanted: float) -> Candidate:
        """Go on from another method's answer."""
        self.multipliers = [multiplier for _, multiplier in rough.pairs]
        self.strength = self.looseness = _POLISHING
        return best_of(rough, self._rounds(model, rough.x, wanted, _POLISHING_ROUNDS))

    def _round(self, model: QuadraticModel, x: Array, slope_goal: float) -> tuple[Iterate, int, float]:
        """The Lagrangian's minimiser, the Newton steps that it took, and its violation."""
        lagrangian = Lagrangian(
            self.system,
            self.composite.units,
            model.hessian,
            model.weight,
            self.multipliers,
            x,
            self.strength,
            self.looseness,
            self.newton,
        )
        gradient = model.gradient + model.hessian.apply(x - model.x)
        iterate, steps = lagrangian.minimise(gradient, _NEWTON_STEPS, model.budget, slope_goal)
        return iterate, steps, lagrangian.violation(iterate)

    def _rounds(self, model: QuadraticModel, x: Array, wanted: float, most: int) -> Candidate:
        composite, slope_goal = self.composite, wanted / 10
        history: list[Candidate] = []
        violations = []
        for count in range(1, most + 1):
            try:
                iterate, steps, violation = self._round(model, x, slope_goal)
            except Stalled:
                if not history:
                    raise
                break  # the loop keeps the best answer, and then meets the same limit
            snapped, _ = self.system.snapped(iterate.x, [point for point, _ in iterate.pairs])
            found = composite.assessed(model, snapped, iterate.pairs)
            model.budget.announce(InnerIteration("augmented-lagrangian", count, *found.errors))
            history.append(found)
            violations.append(violation)
            moved, x = iterate.x - x, iterate.x
            if steps < _NEWTON_STEPS:
                self.multipliers = [envelope.multiplier for envelope in iterate.envelopes]
            if count > 3 and violation > _STUCK * violations[-4] and found.residuals.primal > _VIOLATED:
                composite.prover.settle_feasibility(x, composite.units, model.budget)
            if count > 2 and found.residuals.dual > _STUCK * history[-3].residuals.dual:
                composite.prover.try_descent(model.point, moved, composite.units, model.budget)
            self._adapt(steps, found)
            self.last_error = found.error
            if found.errors[0] <= found.errors[1]:
                slope_goal /= 10
            if found.error <= wanted:
                break
            if count % _REFIT_ROUNDS == 0:
                is_steady = bool(np.linalg.norm(moved) < _STEADY * np.linalg.norm(x))
                composite.units = self.system.refitted(composite.units, x, self.multipliers, is_steady)
        best = best_of(*history)
        self.multipliers = [multiplier for _, multiplier in best.pairs]
        return best

    def _adapt(self, steps: int, found: Candidate) -> None:
        """A stronger penalty converges faster, but makes Newton's method work harder and magnifies rounding."""
        primal, dual = found.errors
        if steps == _NEWTON_STEPS:
            self.strength /= _RETREAT
            self.looseness /= _RETREAT
        elif dual > _LOPSIDED * primal:
            if self.last_error / 2 < dual < _ROUNDING * self.strength:
                self.strength /= _ROUNDING_RETREAT
            self.looseness *= _FAST_GROWTH if steps <= _MODEST_STEPS else _SLOW_GROWTH
        elif found.error > self.last_error / _GOOD_GAIN or not np.isfinite(self.last_error):
            growth = (
                _FAST_GROWTH if steps <= _EASY_STEPS else _MODEST_GROWTH if steps <= _MODEST_STEPS else _SLOW_GROWTH
            )
            growth = min(growth, _FAR_GROWTH) if found.error > _FAR else growth
            self.strength *= growth
            self.looseness *= growth
        self.strength = float(np.clip(self.strength, *_STRENGTHS))
        self.looseness = float(np.clip(self.looseness, _LEAST_LOOSENESS, _MOST_LOOSENESS + _CONDITION / self.strength))
