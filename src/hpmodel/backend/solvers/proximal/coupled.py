"""A few coupling constraints around any of the working-set methods, by iterating on their multipliers.

Problem:
    minimise <q, z - x> + |z - x|_H^2 / 2 + weight * (g(z) + sum_i psi_i(C_i z + d_i)), where a working-set method can
    take g, and the couplings psi_i have few rows in all.

Steps:
    1. Replace each coupling by its envelope, for the present multiplier y and a penalty rho. For an equality, that is
       <y, u> + rho u^2 / 2.
    2. Add the envelopes' gradient and curvature to the model, and let the working-set method minimise it.
    3. If the envelopes were not as good as quadratic along that move, shorten it and go back to 2.
    4. Take the envelopes' gradients as the next multipliers.
    5. Raise rho for each row whose multiplier converges more slowly than the variables do. Lower it for a curved
       constraint that keeps cutting the moves short.

    The result descends on the augmented Lagrangian of step 1, which therefore serves for the loop's line search.

Source:
    The method of multipliers is that of Hestenes, "Multiplier and gradient methods", 1969. The rule of step 5 is our
    own. If the curvature of the dual function is s, an update divides the multiplier's error by 1 + rho s. The step
    that it causes has the squared length rho s (change in y)^2 / rho in H, so rho s can be read off.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hpmodel.backend.functions.epigraph import Epigraph
from hpmodel.backend.functions.function import Envelope
from hpmodel.backend.functions.penalties.separable import Separable
from hpmodel.backend.functions.smooth import Point
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.homotopy.metrics import Fixed
from hpmodel.backend.homotopy.model import QuadraticModel
from hpmodel.backend.judge.certificate import value_ignoring_bounds
from hpmodel.backend.linear.arrays import TINY, Array, divide_or_zero, inner, max_abs
from hpmodel.backend.linear.hessian import Hessian
from hpmodel.backend.solvers.proximal.working_set import WorkingSet
from hpmodel.backend.step import Step

# Each update should divide a multiplier's error by this much. More would only make Newton's matrix worse.
_WANTED_CONTRACTION = 100.0

# Without kinks or bounds, a move solves a linear system, which a linear row with this many times its natural penalty
# does not slow.
_FACTOR_WITHOUT_KINKS = 100.0

# One step raises a penalty by this factor at most, since the rate is read off an inexact step.
_MOST_PENALTY_GROWTH = 10.0

# A linear row's penalty falls if it is above this multiple of its natural size, and this fraction of it would do.
_STIFF_FACTOR = 1e3
_SUFFICIENT_FRACTION = 0.01

# A curved constraint's penalty rises only so far that its bend changes the multiplier by this fraction.
_TOLERATED_BEND = 0.3

# The penalty of a curved constraint is multiplied by this for each move that it cuts short.
_PENALTY_FALL_PER_CUT = 0.1

# Beyond this multiple of its natural size, a penalty would drown the curvature of f in rounding.
_LARGEST_PENALTY_FACTOR = 1e8

# A gradient that falls to this fraction in one step has left the edge of a logarithm's domain.
_COLLAPSE = 0.01

# After this many moves, a fresh Newton model is the better use of the work.
_MOST_MOVES = 4

# A whole move is accepted if it achieves this fraction of the decrease that the envelopes' quadratic models predict.
_SUFFICIENT_DECREASE = 0.5

# Any other is cut to its best length, which this many bisections find even if it is very short.
_BISECTIONS = 40

# The envelopes' values are exact up to this fraction of the products of their arguments and multipliers.
_ROUNDING = 1e-14


class _Coupling:
    """One term of couplings, with its state.

    Attributes
    ----------
    multiplier
        The multiplier y of each entry.
    factors, penalties
        For each row, the multiple of its natural penalty that is in use, and the penalty rho itself.
    """

    def __init__(self, term: Term, first_factor: float) -> None:
        self.term = term
        self.multiplier = np.zeros(term.operator.shape[0])
        self.factors = np.full(len(term.weights), first_factor if term.function.is_polyhedral else 1.0)
        self.penalties = self.factors

    def set_penalties(self, x: Array, curvatures: Array) -> None:
        """A linear row's natural penalty adds as much to the diagonal of H as is there, so that sweeps stay fast.

        That of a curved row adds only as much along its normal.
        """
        squares = self._normals(x) ** 2
        squared_lengths = squares.sum(axis=1)
        own = squares @ curvatures
        # A row on variables without curvature is scaled as if they had the mean curvature.
        typical = squared_lengths * (curvatures.mean() or 1.0)
        added = (squares**2).sum(axis=1) if self.term.function.is_polyhedral else squared_lengths**2
        self.penalties = self.factors * divide_or_zero(np.where(own > 0, own, typical), added) + TINY

    def _normals(self, x: Array) -> Array:
        """Return the gradient of each row's constraint at x. For a linear row, it is the row itself."""
        term = self.term
        function = term.function
        slopes = np.ones(term.operator.shape[0])
        if isinstance(function, Epigraph):
            u, t = function.split(self.argument(x))
            slopes = np.concatenate([function.inner.subgradient(u), -np.ones(len(t))])
        row_of_entry = function.to_entries(np.arange(len(term.weights)))
        return np.array([term.operator.adjoint(slopes * (row_of_entry == row)) for row in range(len(term.weights))])

    def argument(self, z: Array) -> Array:
        return self.term.argument(self.term.operator.apply(z))

    def envelope(self, argument: Array, weight: float) -> Envelope:
        return self.term.function.envelope(argument, self.multiplier, self.penalties, weight * self.term.weights)

    def value(self, argument: Array, weight: float) -> float:
        """Return the envelope's value."""
        envelope = self.envelope(argument, weight)
        offset = argument - envelope.point
        slopes = self.multiplier + self.term.function.to_entries(self.penalties) * offset / 2
        return weight * value_ignoring_bounds(self.term, envelope.point) + inner(slopes, offset)

    def predicted_multiplier(self, start: Array, end: Array, weight: float) -> Array:
        """Return the envelope's gradient at `end`, as its quadratic model at `start` has it."""
        envelope = self.envelope(self.argument(start), weight)
        return envelope.multiplier + envelope.curvature.apply(self.term.operator.apply(end - start))

    def update(self, multiplier: Array, predicted: Array, decrement: float, cut_count: int) -> None:
        """Take steps 4 and 5."""
        function = self.term.function
        squared_changes = self._squares_by_row(multiplier - self.multiplier)
        shortfall = _WANTED_CONTRACTION * squared_changes / self.penalties / (decrement**2 + TINY)
        growth = np.clip(shortfall, 1, _MOST_PENALTY_GROWTH)
        if function.is_polyhedral:
            # A penalty that rose while the working set was too small to satisfy its row must be able to fall again.
            is_too_stiff = (shortfall < _SUFFICIENT_FRACTION) & (self.factors > _STIFF_FACTOR)
            growth[is_too_stiff] = 1 / _MOST_PENALTY_GROWTH
        else:
            # The bend of a constraint changes its multiplier in proportion to rho, and misleads the next model.
            squared_bends = self._squares_by_row(multiplier - predicted) + TINY
            room = _TOLERATED_BEND * np.sqrt(self._squares_by_row(multiplier) / squared_bends)
            growth = np.clip(room, 1, growth)
            if cut_count > 1:
                # One cut finds the boundary, and more show that the constraint is too stiff already.
                growth[:] = _PENALTY_FALL_PER_CUT ** (cut_count - 1)
        self.factors = np.minimum(self.factors * growth, _LARGEST_PENALTY_FACTOR)
        self.multiplier = multiplier

    def _squares_by_row(self, multiplier: Array) -> Array:
        """Return the square of each row's one multiplier. For a bound f(u) <= t, it is that of t."""
        function = self.term.function
        _, of_rows = function.split(multiplier) if isinstance(function, Epigraph) else (None, multiplier)
        return of_rows**2


class CoupledSteps:
    """Minimises quadratic models plus a penalty and couplings. `method` is the working-set method for the penalty."""

    def __init__(self, method: WorkingSet, terms: Sequence[Term]) -> None:
        self.method = method
        has_kinks = not (isinstance(method.penalty, Separable) and method.penalty.is_zero)
        self.couplings = [_Coupling(term, 1.0 if has_kinks else _FACTOR_WITHOUT_KINKS) for term in terms]
        self.last_gradient_size = 0.0

    def cheap_extra_weight(self, point: Point) -> float:
        return self.method.cheap_extra_weight(point)

    def solve(self, model: QuadraticModel) -> Step:
        weight = model.weight

        # 1. Choose the envelopes. The multipliers balance the gradient, so they follow it if it collapses.
        gradient_size = max_abs(model.gradient)
        fall = gradient_size / (self.last_gradient_size + TINY)
        self.last_gradient_size = gradient_size
        curvatures = model.hessian.diagonal_estimate()
        for coupling in self.couplings:
            if fall < _COLLAPSE:
                coupling.multiplier = fall * coupling.multiplier
            coupling.set_penalties(model.x, curvatures)

        # 2 and 3. Minimise the model plus the envelopes.
        z = model.x
        gradient = model.gradient
        cut_count = 0
        while cut_count < _MOST_MOVES:
            start = z
            end = self.method.solve(self._model_with_envelopes(model, z, gradient)).z
            gradient_change = model.hessian.apply(end - z)
            length = self._length(z, end, gradient, gradient_change, weight)
            z = end if length == 1 else z + length * (end - z)
            gradient = gradient + length * gradient_change
            if length == 1:
                break
            cut_count += 1
        decrement = float(np.sqrt(max(inner(z - model.x, gradient - model.gradient), 0.0)))

        # 4 and 5. Update the multipliers and the penalties.
        penalty_change = weight * self.method.penalty.change(model.x, z)
        pairs = []
        for coupling in self.couplings:
            argument = coupling.argument(z)
            penalty_change += coupling.value(argument, weight) - coupling.value(coupling.argument(model.x), weight)
            envelope = coupling.envelope(argument, weight)
            predicted = coupling.predicted_multiplier(start, z, weight)
            coupling.update(envelope.multiplier, predicted, decrement, cut_count)
            pairs.append((envelope.point, envelope.multiplier / weight))
        return Step(z, decrement, penalty_change, subgradients=pairs)

    def _model_with_envelopes(self, model: QuadraticModel, z: Array, gradient: Array) -> QuadraticModel:
        """Return the model about z, plus the envelopes' quadratic models there. `gradient` is the model's at z."""
        parts = list(model.hessian.parts)
        for coupling in self.couplings:
            operator = coupling.term.operator
            envelope = coupling.envelope(coupling.argument(z), model.weight)
            gradient = gradient + operator.adjoint(envelope.multiplier)
            parts.append((operator, envelope.curvature))
        hessian = Hessian(model.hessian.diagonal, tuple(parts))
        return model.about(z, gradient, Fixed(hessian), model.target)

    def _length(self, z: Array, end: Array, gradient: Array, gradient_change: Array, weight: float) -> float:
        """Return the fraction of the move to take. Convexity bounds the penalty g along it by a straight line."""
        move = end - z
        slope = inner(gradient, move) + weight * self.method.penalty.change(z, end)
        curvature = inner(gradient_change, move)
        rays = [(coupling, coupling.argument(z), coupling.term.operator.apply(move)) for coupling in self.couplings]

        predicted_change = slope + curvature / 2
        excess = 0.0
        for coupling, start, change in rays:
            envelope = coupling.envelope(start, weight)
            modelled = inner(change, envelope.multiplier + envelope.curvature.apply(change) / 2)
            rounding = _ROUNDING * inner(np.abs(envelope.multiplier), np.abs(start) + np.abs(change))
            predicted_change += modelled
            excess += coupling.value(start + change, weight) - coupling.value(start, weight) - modelled - rounding
        if excess <= (1 - _SUFFICIENT_DECREASE) * abs(predicted_change):
            return 1.0

        def slope_at(length: float) -> float:
            envelopes = (coupling.envelope(start + length * change, weight) for coupling, start, change in rays)
            of_envelopes = sum(inner(envelope.multiplier, change) for envelope, (*_, change) in zip(envelopes, rays))
            return slope + length * curvature + of_envelopes

        short, long = 0.0, 1.0
        for _ in range(_BISECTIONS):
            middle = (short + long) / 2
            short, long = (middle, long) if slope_at(middle) < 0 else (short, middle)
        return long
