"""The rounds of the proximal augmented Lagrangian method. `solver.py` states the problem and numbers the steps."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpmodel.backend.budget import InnerIteration, Stalled
from hpmodel.backend.homotopy.model import QuadraticModel
from hpmodel.backend.linear.arrays import Array
from hpmodel.backend.linear.newton_system import NewtonSystem
from hpmodel.backend.pace import Pace
from hpmodel.backend.solvers.general.lagrangian.inner import Iterate, Lagrangian
from hpmodel.backend.solvers.general.newton_step import Accuracy, Candidate, CompositeTerms, best_of

# After this many rounds the method returns to the loop, which then reports its progress.
_MOST_ROUNDS = 30

# A round that needs this many Newton steps has failed, because its penalty is too large.
_MOST_NEWTON_STEPS = 40

# The gradient's goal starts this far below the tolerance, and falls by as much whenever the dual error is the larger.
_GRADIENT_GOAL_FACTOR = 10

# A round of at most this many Newton steps was easy, and leaves room for a much larger penalty.
_EASY_STEPS = 4

# A round of at most this many leaves room for a somewhat larger one.
_MODERATE_STEPS = 10

# The parameters grow by this factor after an easy round.
_FAST_GROWTH = 8

# They grow by this factor after a moderate round.
_MODERATE_GROWTH = 4

# They grow by this factor after a hard round.
_SLOW_GROWTH = 2

# Above this error the active set is still moving, and fast growth would freeze it.
_LARGE_ERROR = 0.1

# While the error is that large, the parameters grow by at most this factor.
_GROWTH_AT_LARGE_ERROR = 3

# A round that divides the error by this is fast enough, and needs no larger penalty.
_GOOD_REDUCTION = 20

# Both parameters fall by this factor after a round that failed.
_RETREAT_AFTER_FAILURE = 3

# A dual error that is this many times the primal one is held up by the proximal term, and not by too small a penalty.
_DUAL_DOMINANCE = 10

# Rounding causes a dual error of this size for each unit of the penalty.
_ROUNDING_PER_PENALTY = 1e-12

# The penalty falls by this factor once that rounding keeps the dual error from falling.
_RETREAT_FROM_ROUNDING = 5

# With a smaller penalty than this, the envelopes' part of the Hessian is lost in rounding.
_LEAST_PENALTY = 1e-4

# With a larger penalty than this, the quadratic's part is lost.
_LARGEST_PENALTY = 1e8

# With a shorter proximal step than this, the proximal term would swamp the rest of the Hessian.
_SHORTEST_PROXIMAL_STEP = 1e-2

# Under the largest penalty, a proximal step much longer than this would be lost in rounding.
_LONG_PROXIMAL_STEP = 1e6

# Under a smaller penalty the step may be longer, until the product of the two reaches this condition number.
_LARGEST_CONDITION = 1e12

# From a point that is nearly optimal, both parameters can start this large.
_POLISHING_PARAMETER = 1e3

# If this many rounds do not finish such a point, another solver is the better hope.
_POLISHING_ROUNDS = 4

# A residual that keeps this fraction of its size over a few rounds is stuck, and calls for a diagnosis.
_STUCK_FRACTION = 0.7

# The violation is compared with its value this many rounds earlier.
_PRIMAL_PATIENCE = 3

# The dual residual is compared with its value this many rounds earlier.
_DUAL_PATIENCE = 2

# A smaller primal residual than this is no sign of infeasibility.
_SUSPECT_VIOLATION = 1e-7

# The scales were guessed before the solve, so they are corrected once in this many rounds.
_ROUNDS_PER_REFIT = 3

# The iterate shows the solution's true size once a round moves it by less than this fraction.
_STEADY_MOVE = 0.1


class _Round(NamedTuple):
    """What is remembered of a round: its answer, and the distance between the terms' arguments and their points."""

    candidate: Candidate
    violation: float


class AugmentedLagrangian:
    """The method. Its multipliers and parameters carry over from one quadratic model to the next.

    Attributes
    ----------
    penalty
        The parameter sigma, relative to the model's scales.
    proximal_step
        The parameter t, relative to the model's scales.
    last_error
        The error after the last round.
    """

    def __init__(self, composite: CompositeTerms) -> None:
        self.composite = composite
        self.system = composite.system
        self.newton_system = NewtonSystem()
        self.multipliers = [np.zeros(term.operator.shape[0]) for term in self.system.terms]
        self.penalty = 1.0
        self.proximal_step = 1.0
        self.last_error = 1.0

    def minimise(self, model: QuadraticModel, accuracy: Accuracy) -> Candidate:
        return self._run_rounds(model, model.x, accuracy.enough, _MOST_ROUNDS, Pace(model.budget))

    def polish(self, model: QuadraticModel, rough: Candidate, tolerance: float) -> Candidate:
        """Run a few rounds from another method's answer, and return the better of the two."""
        self.multipliers = [multiplier for _, multiplier in rough.pairs]
        self.penalty = _POLISHING_PARAMETER
        self.proximal_step = _POLISHING_PARAMETER
        return best_of(rough, self._run_rounds(model, rough.x, tolerance, _POLISHING_ROUNDS))

    def _run_rounds(
        self, model: QuadraticModel, x: Array, tolerance: float, most_rounds: int, pace: Pace | None = None
    ) -> Candidate:
        composite = self.composite
        gradient_goal = tolerance / _GRADIENT_GOAL_FACTOR
        history: list[_Round] = []
        for count in range(1, most_rounds + 1):
            # 1. Minimise the Lagrangian.
            try:
                iterate, newton_steps, violation = self._minimise_lagrangian(model, x, gradient_goal)
            except Stalled:
                if not history:
                    raise
                # The loop keeps the best answer so far, and then meets the same limit itself.
                break

            # 2. Test its minimiser.
            snapped, _ = self.system.snapped(iterate.x, [point for point, _ in iterate.pairs])
            candidate = composite.assess(model, snapped, iterate.pairs)
            model.budget.announce(InnerIteration("augmented-lagrangian", count, *candidate.errors))
            history.append(_Round(candidate, violation))

            # 3. Update the centre, and the multipliers unless Newton's method failed.
            move = iterate.x - x
            x = iterate.x
            if newton_steps < _MOST_NEWTON_STEPS:
                self.multipliers = iterate.multipliers

            # 4. Diagnose a residual that is stuck.
            self._look_for_proofs(model, history, x, move)

            # 5. Adapt.
            self._adapt_parameters(newton_steps, candidate)
            self.last_error = candidate.error
            if candidate.error <= tolerance:
                break
            if pace is not None:
                pace.require(candidate.error, tolerance)
            primal_error, dual_error = candidate.errors
            if primal_error <= dual_error:
                gradient_goal /= _GRADIENT_GOAL_FACTOR
            if count % _ROUNDS_PER_REFIT == 0:
                is_steady = bool(np.linalg.norm(move) < _STEADY_MOVE * np.linalg.norm(x))
                composite.units = self.system.refitted_scales(composite.units, x, self.multipliers, is_steady)

        best = best_of(*(past.candidate for past in history))
        self.multipliers = [multiplier for _, multiplier in best.pairs]
        return best

    def _minimise_lagrangian(self, model: QuadraticModel, centre: Array, goal: float) -> tuple[Iterate, int, float]:
        """Return the Lagrangian's minimiser, the number of Newton steps that it took, and its violation."""
        lagrangian = Lagrangian(
            self.system,
            self.composite.units,
            model.hessian,
            model.weight,
            self.multipliers,
            centre,
            self.penalty,
            self.proximal_step,
            self.newton_system,
        )
        gradient = model.gradient_at(centre)
        iterate, newton_steps = lagrangian.minimise(gradient, _MOST_NEWTON_STEPS, model.budget, goal)
        return iterate, newton_steps, lagrangian.violation(iterate)

    def _look_for_proofs(self, model: QuadraticModel, history: list[_Round], x: Array, move: Array) -> None:
        """A stuck violation hints at infeasibility, and a stuck dual residual at unboundedness. A proof is raised."""
        composite = self.composite
        latest = history[-1]
        residuals = latest.candidate.residuals
        if len(history) > _PRIMAL_PATIENCE:
            earlier = history[-1 - _PRIMAL_PATIENCE]
            if latest.violation > _STUCK_FRACTION * earlier.violation and residuals.primal > _SUSPECT_VIOLATION:
                composite.prover.search_for_feasible_point(x, composite.units, model.budget)
        if len(history) > _DUAL_PATIENCE:
            earlier = history[-1 - _DUAL_PATIENCE]
            if residuals.dual > _STUCK_FRACTION * earlier.candidate.residuals.dual:
                composite.prover.try_recent_move(model.point, move, composite.units, model.budget)

    def _adapt_parameters(self, newton_steps: int, candidate: Candidate) -> None:
        """Choose sigma and t. Larger ones need fewer rounds, but make Newton's method harder and magnify rounding."""
        primal_error, dual_error = candidate.errors
        if newton_steps == _MOST_NEWTON_STEPS:
            self.penalty /= _RETREAT_AFTER_FAILURE
            self.proximal_step /= _RETREAT_AFTER_FAILURE
        elif dual_error > _DUAL_DOMINANCE * primal_error:
            is_held_up_by_rounding = self.last_error / 2 < dual_error < _ROUNDING_PER_PENALTY * self.penalty
            if is_held_up_by_rounding:
                self.penalty /= _RETREAT_FROM_ROUNDING
            self.proximal_step *= _FAST_GROWTH if newton_steps <= _MODERATE_STEPS else _SLOW_GROWTH
        elif candidate.error > self.last_error / _GOOD_REDUCTION or not np.isfinite(self.last_error):
            growth = _growth(newton_steps, candidate.error)
            self.penalty *= growth
            self.proximal_step *= growth

        self.penalty = float(np.clip(self.penalty, _LEAST_PENALTY, _LARGEST_PENALTY))
        longest_step = _LONG_PROXIMAL_STEP + _LARGEST_CONDITION / self.penalty
        self.proximal_step = float(np.clip(self.proximal_step, _SHORTEST_PROXIMAL_STEP, longest_step))


def _growth(newton_steps: int, error: float) -> int:
    """Return the factor by which both parameters grow after a round that gained too little."""
    if newton_steps <= _EASY_STEPS:
        growth = _FAST_GROWTH
    elif newton_steps <= _MODERATE_STEPS:
        growth = _MODERATE_GROWTH
    else:
        growth = _SLOW_GROWTH
    return min(growth, _GROWTH_AT_LARGE_ERROR) if error > _LARGE_ERROR else growth
