"""The proximal augmented Lagrangian L of one round, and its minimisation by semismooth Newton steps.

For a quadratic q, multipliers y_i, a penalty sigma, a centre c and a proximal step t,

    L(x) = q(x) + sum_i E_i(D_i x + d_i) + |x - c|^2 / (2 t),
    E_i(u) = min_z psi_i(z) + <y_i, u - z> + sigma |u - z|^2 / 2.

E_i is the term's Moreau *envelope*, and the minimiser z is its *proximal point*. A *round* of `outer.py` minimises L
once, and then updates the y_i and c. The searches for proofs and for a lower bound minimise L too.

Steps:
    1. Stop if the gradient of L is small beside the round's progress.
    2. Solve Newton's system, with the generalised Hessians of the envelopes.
    3. Search along that direction for a zero of the slope.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hpmodel.backend.budget import Budget
from hpmodel.backend.functions.function import Envelope
from hpmodel.backend.judge.certificate import Subgradients
from hpmodel.backend.judge.system import ModelScales, TermSystem
from hpmodel.backend.linear.arrays import Array, inner, max_abs
from hpmodel.backend.linear.hessian import Hessian
from hpmodel.backend.linear.newton_system import NewtonSystem
from hpmodel.lazy import cached_property

# At t = 1 the proximal term has this weight in the scaled model. That is enough to make every Newton system definite.
_BASE_PROXIMAL_WEIGHT = 0.1

# By Rockafellar's criterion, the gradient that is left may be this fraction of the round's progress.
_RELATIVE_EXACTNESS = 0.2

# That criterion loosens with the square root of the penalty, but no further than at this one.
_LARGEST_TRUSTED_PENALTY = 1e2

# Conjugate gradients stop at this relative residual. The active set changes too often for more to pay.
_FORCING = 0.08

# Rounding would undo a relative move that is smaller than this.
_STANDSTILL = 1e-15

# This many trials of the line search are enough to bisect across all scales.
_MOST_TRIALS = 60

# In each trial, with its share of the Newton step, the interpreter takes this many operations for each term.
_TRIAL_OVERHEAD = 1e5

# In a search for roots, NumPy's calls take as long as this many more rows would.
_ROWS_PER_CALL = 300

# A point beyond the minimum is accepted if its slope is at most this fraction of the first slope's size.
_OVERSHOOT = 0.05

# A point before the minimum may keep this fraction of the first slope, or any if it is the whole Newton step.
_UNDERSHOOT = 0.3

# A bracket that is this narrow, relative to its lower end, holds a kink, where the slope jumps past zero.
_NARROW_BRACKET = 0.02

# A Newton trial within this fraction of the bracket from its lower end would barely shrink it.
_LOWER_MARGIN = 1e-3

# The same holds within this fraction of its upper end.
_UPPER_MARGIN = 0.2

# Until a point before the minimum is known, the search falls back on this fraction of the shortest step beyond it.
_BACKTRACKING = 0.2


@dataclass(frozen=True, eq=False)
class Iterate:
    """A point, with what has been evaluated there.

    Attributes
    ----------
    x
        The point.
    gradient
        The gradient of the quadratic q.
    arguments
        Each term's argument D_i x + d_i.
    envelopes
        Each term's envelope at that argument.
    """

    x: Array
    gradient: Array
    arguments: list[Array]
    envelopes: list[Envelope]

    @property
    def multipliers(self) -> list[Array]:
        """The gradients of the envelopes, which are the multipliers for the next round."""
        return [envelope.multiplier for envelope in self.envelopes]

    @property
    def pairs(self) -> Subgradients:
        """For each term, its proximal point and a subgradient there."""
        return [(envelope.point, envelope.multiplier) for envelope in self.envelopes]


@dataclass(frozen=True, eq=False)
class Lagrangian:
    """The function L: a quadratic, plus each term's envelope at its multiplier, plus a proximal term.

    Attributes
    ----------
    system
        The terms.
    units
        The model's scales. The penalty and the proximal step are relative to them, so one is a neutral value.
    hessian
        The Hessian of the quadratic.
    weight
        A factor on all the terms.
    multipliers
        Each term's y_i.
    centre
        The centre c of the proximal term, which is also where the minimisation starts.
    penalty
        The parameter sigma.
    proximal_step
        The parameter t.
    newton_system
        The solver of the linear systems, which may keep its work from one to the next.
    """

    system: TermSystem
    units: ModelScales
    hessian: Hessian
    weight: float
    multipliers: list[Array]
    centre: Array
    penalty: float
    proximal_step: float
    newton_system: NewtonSystem

    @cached_property
    def row_penalties(self) -> list[Array]:
        """For each term, the penalty on each of its rows, in the model's own units."""
        scales = self.units
        return [self.penalty * scales.dual / scales.primal * row_scales**2 for row_scales in scales.rows]

    @cached_property
    def proximal_weights(self) -> Array:
        """The diagonal Hessian of the proximal term, in the model's own units."""
        scales = self.units
        return _BASE_PROXIMAL_WEIGHT * scales.dual / (scales.primal * self.proximal_step * scales.columns**2)

    def at(self, x: Array, gradient: Array, arguments: list[Array]) -> Iterate:
        """Evaluate the envelopes at x, given the quadratic's gradient and the terms' arguments there."""
        by_term = zip(self.system.terms, arguments, self.multipliers, self.row_penalties)
        envelopes = [
            term.function.envelope(argument, multiplier, penalties, self.weight * term.weights)
            for term, argument, multiplier, penalties in by_term
        ]
        return Iterate(x, gradient, arguments, envelopes)

    def violation(self, iterate: Iterate) -> float:
        """Return the scaled distance between the terms' arguments and their proximal points."""
        square = 0.0
        by_term = zip(self.system.terms, self.units.rows, iterate.arguments, iterate.envelopes)
        for term, row_scales, argument, envelope in by_term:
            square += np.sum((term.function.to_entries(row_scales) * (argument - envelope.point)) ** 2)
        return float(np.sqrt(square))

    def minimise(
        self, gradient: Array, most_steps: int, budget: Budget, enough: float, exactness: float = _RELATIVE_EXACTNESS
    ) -> tuple[Iterate, int]:
        """Take Newton steps from the centre, where the quadratic has the given gradient.

        The steps end when the scaled gradient of L is below `enough`, or below `exactness` times the round's progress.
        Return the last iterate and the number of steps.
        """
        terms = self.system.terms
        columns = self.units.columns
        iterate = self.at(self.centre, gradient, self.system.arguments(self.centre))
        predicted_multipliers = iterate.multipliers
        for step_count in range(most_steps):
            # 1. Test the gradient. At least one step is taken unless it is exactly zero.
            proximal_gradient = self.proximal_weights * (iterate.x - self.centre)
            total_gradient = iterate.gradient + proximal_gradient + self.system.adjoint(iterate.multipliers)
            gradient_norm = np.linalg.norm(total_gradient * columns) / self.units.dual
            goal = max(self._relative_goal(iterate, exactness), enough) if step_count > 0 else 0.0
            if not gradient_norm > goal:
                return iterate, step_count

            # 2. Find Newton's direction. A term may add curvature where the last step predicted its multiplier badly.
            curvatures = [
                term.function.damped_curvature(envelope, predicted)
                for term, envelope, predicted in zip(terms, iterate.envelopes, predicted_multipliers)
            ]
            envelope_parts = [(term.operator, curvature) for term, curvature in zip(terms, curvatures)]
            matrix = Hessian(self.hessian.diagonal + self.proximal_weights, (*self.hessian.parts, *envelope_parts))
            direction = -self.newton_system.solve(matrix, total_gradient, _FORCING, budget)

            # 3. Search along it.
            following = self._line_search(iterate, direction, inner(total_gradient, direction), budget)
            if following is None:
                return iterate, step_count
            if max_abs((following.x - iterate.x) / columns) <= _STANDSTILL * max_abs(iterate.x / columns):
                return following, step_count
            # The linear model predicts these multipliers. Step 2 compares them with those that came about.
            by_term = zip(iterate.multipliers, curvatures, iterate.arguments, following.arguments)
            predicted_multipliers = [y + curvature.apply(after - before) for y, curvature, before, after in by_term]
            iterate = following
        return iterate, most_steps

    def _relative_goal(self, iterate: Iterate, exactness: float) -> float:
        """Return the gradient norm that Rockafellar's criterion allows, given how far x and the multipliers move."""
        scaled_move = np.linalg.norm((iterate.x - self.centre) / self.units.columns)
        progress = (self.violation(iterate) + scaled_move / self.proximal_step) / self.units.primal
        return exactness * progress * min(self.penalty, _LARGEST_TRUSTED_PENALTY) ** 0.5

    def _line_search(self, origin: Iterate, direction: Array, first_slope: float, budget: Budget) -> Iterate | None:
        """Find where the slope of L along the direction vanishes, by Newton's method within a bracket.

        The search uses slopes, which stay accurate where values of L would cancel. It returns None if it finds no
        descent.
        """
        if not first_slope < 0:
            return None
        terms = self.system.terms
        gradient_change = self.hessian.apply(direction)
        images = [term.operator.apply(direction) for term in terms]
        # Apart from the envelopes, L is a parabola along the direction.
        parabola_slope = inner(origin.gradient + self.proximal_weights * (origin.x - self.centre), direction)
        parabola_curvature = inner(gradient_change + self.proximal_weights * direction, direction)
        trial_work = sum(
            _TRIAL_OVERHEAD + term.function.root_finding_work * (len(term.weights) + _ROWS_PER_CALL) for term in terms
        )

        # The slope is negative at the length `lower` and positive at `upper`. `best` is the iterate at `lower`.
        lower = 0.0
        upper = np.inf
        best = None
        length = 1.0
        for _ in range(_MOST_TRIALS):
            budget.spend(trial_work)
            arguments = [argument + length * image for argument, image in zip(origin.arguments, images)]
            trial = self.at(origin.x + length * direction, origin.gradient + length * gradient_change, arguments)
            along_direction = list(zip(trial.envelopes, images))
            envelope_slope = sum(inner(envelope.multiplier, image) for envelope, image in along_direction)
            slope = parabola_slope + length * parabola_curvature + envelope_slope
            is_too_long = not slope <= -_OVERSHOOT * first_slope
            is_too_short = length != 1 and slope < _UNDERSHOOT * first_slope
            if not (is_too_long or is_too_short):
                return trial

            if slope < 0:
                lower = length
                best = trial
            else:
                upper = length
            if best is not None and upper - lower < _NARROW_BRACKET * lower:
                break
            envelope_curvature = sum(
                inner(envelope.curvature.apply(image), image) for envelope, image in along_direction
            )
            curvature = parabola_curvature + envelope_curvature
            newton_length = length - slope / curvature if curvature > 0 else np.nan
            length = _within_bracket(newton_length, lower, upper)
        return best


def _within_bracket(length: float, lower: float, upper: float) -> float:
    """Return the length if it lies well inside the bracket, and otherwise one that does."""
    width = upper - lower
    longest = upper - _UPPER_MARGIN * width
    if lower == 0:
        return length if 0 < length < longest else _BACKTRACKING * upper
    shortest = lower + _LOWER_MARGIN * width
    # The bracket can span many orders of magnitude, so it is bisected at its geometric mean.
    return length if shortest < length < longest else np.sqrt(lower * upper)
