"""The judge for f plus a `Penalty`, which also notices when the iterates run off to infinity.

Without a duality gap, a small residual does not show that a minimiser exists: the gradient of a logistic loss on
separable classes vanishes as x grows. So the judge now and then evaluates the objective far along the last step. This
is a heuristic, and can never give the status `unbounded` by itself. That needs the proof of `unboundedness`.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hpmodel.backend.budget import GaveUp
from hpmodel.backend.functions.penalties.penalty import Penalty
from hpmodel.backend.functions.smooth import Point
from hpmodel.backend.judge.certificate import Certificate
from hpmodel.backend.judge.penalty_certificate import PenaltyCertificate
from hpmodel.backend.linear.arrays import Array, inner, max_abs
from hpmodel.backend.step import Step

# Within this many steps, a large decrease may only mean that the start was poor.
_EARLY_STEPS = 8

# After those, the iterates have diverged if the objective is below minus this multiple of its first size.
_PLUNGE_FACTOR = 1e9

# Such a plunge counts only while the KKT residual is above this.
_FAR_FROM_STATIONARY = 1e-2

# A probe costs six evaluations of the objective, so one is due only every this many steps.
_PROBE_INTERVAL = 4

# A model with a minimiser is usually solved within this many steps, so probes start then unless f has a barrier.
_OVERDUE_STEPS = 24

# Near a minimiser, a step changes the losses' arguments by less than this. On the way to infinity it does by about one.
_LONG_STRIDE = 0.05

# A probe goes these multiples of the direction. Their ratios are equal, so that a logarithm falls by equal amounts.
_PROBE_DISTANCES = 1e3, 1e6, 1e9

# The ridge term bounds the objective along a direction unless its curvature there is below this fraction of that at x.
_NEGLIGIBLE_RIDGE = 1e-20

# Rounding explains a rise in the objective up to this fraction of its scale.
_ROUNDING_RISE = 1e-10

# It explains a slope up to this fraction of the absolute sum behind the linear term's slope.
_ROUNDING_SLOPE = 1e-12

# It does not explain a decrease of this fraction of the objective's scale.
_CLEAR_DECREASE = 1e-6

# The objective keeps falling if the last leg of a probe gains more than this fraction of the middle leg's gain.
_STEADY_RATIO = 0.9

# It has levelled off if the middle leg changes it by less than this fraction of the first leg's gain.
_LEVELLED_RATIO = 0.1

# A first leg that gains less than this is on the tail of a loss, so x is near the infimum. The gain is measured
# relative to the objective, and also absolutely, since the infimum may be zero.
_NEAR_INFIMUM = 1e-3


class NoMinimiser(Exception):
    """The objective is bounded below, but approaches its infimum only along the ray in `direction`."""

    def __init__(self, direction: Array) -> None:
        self.direction = direction


class Diverged(GaveUp):
    """The objective falls far too fast for Newton's method to say why, so another solver should look for a proof."""


def _leave_to_next_solver(point: Point, direction: Array) -> None:
    raise Diverged("saw the objective fall far along a ray")


class PenaltyJudge:
    """Certifies each iterate of f + g, and probes for a ray along which there is no minimiser.

    Attributes
    ----------
    try_ray
        Is called with a point and a direction along which the objective does not stop falling, and raises `Unbounded`
        if it can prove that. By default the solver gives up instead.
    previous
        The point that was judged last.
    """

    def __init__(
        self, penalty: Penalty, tolerance: float, try_ray: Callable[[Point, Array], None] = _leave_to_next_solver
    ) -> None:
        self.penalty = penalty
        self.tolerance = tolerance
        self.try_ray = try_ray
        self.previous: Point | None = None
        self._steps = 0
        self._first_objective_size = 1.0

    def __call__(self, point: Point, step: Step | None) -> Certificate:
        certificate = PenaltyCertificate(self.penalty, point, step, self.tolerance)
        previous, self.previous = self.previous, point
        self._steps += 1
        if previous is None:
            self._first_objective_size = 1 + sum(map(abs, certificate.summands))
            return certificate
        if certificate.gap is not None:
            # A dual point bounds the objective from below.
            return certificate
        if self._has_diverged(certificate):
            raise Diverged("saw the objective fall without an end in sight")
        if self._is_probe_due(point, certificate) and _is_long_stride(previous, point):
            for direction in (point.x - previous.x, point.x):
                self._probe(point, direction, certificate)
        return certificate

    def _has_diverged(self, certificate: Certificate) -> bool:
        return (
            self._steps > _EARLY_STEPS
            and sum(certificate.summands) < -_PLUNGE_FACTOR * self._first_objective_size
            and certificate.kkt_residual > _FAR_FROM_STATIONARY
        )

    def _is_probe_due(self, point: Point, certificate: Certificate) -> bool:
        """A probe is made at intervals, and before a point is accepted. A quadratic f has no tail to probe."""
        if point.smooth.is_quadratic:
            return False
        has_barrier = any(term.function.domain() is not None for term in point.smooth.terms)
        is_scheduled = self._steps % _PROBE_INTERVAL == 0 and (has_barrier or self._steps >= _OVERDUE_STEPS)
        return certificate.error <= self.tolerance or is_scheduled

    def _probe(self, point: Point, direction: Array, certificate: Certificate) -> None:
        """Offer the direction as a ray if the objective keeps falling, and raise `NoMinimiser` if it levels off."""
        values = self._values_along(point, direction, certificate)
        if values is None:
            return
        first_gain, middle_gain, last_gain = -np.diff(values)
        if middle_gain > _CLEAR_DECREASE * certificate.scale and last_gain > _STEADY_RATIO * middle_gain:
            self.try_ray(point, direction)
        elif first_gain < _NEAR_INFIMUM * certificate.scale:
            raise NoMinimiser(direction)
        # Where a barrier becomes infinite, the decrease may have stopped only by rounding in the direction, which the
        # distance magnifies.
        has_levelled_off = np.isfinite(values[-1]) and abs(middle_gain) < _LEVELLED_RATIO * first_gain
        if has_levelled_off and first_gain < _NEAR_INFIMUM:
            raise NoMinimiser(direction)

    def _values_along(self, point: Point, direction: Array, certificate: Certificate) -> list[float] | None:
        """The objective at x and at each distance of a probe, or None if something stops x from going that way."""
        smooth = point.smooth
        if inner(smooth.ridge, direction**2) > _NEGLIGIBLE_RIDGE * inner(smooth.ridge, point.x**2):
            return None

        values = [certificate.objective]
        for distance in _PROBE_DISTANCES:
            far_x = self.penalty.projected(point.x + distance * direction)
            has_room = max_abs(far_x - point.x) > distance * max_abs(direction) / 2
            if not has_room:
                return None
            values.append(smooth.at(far_x).value + self.penalty.value(far_x) + smooth.constant)
            # Only the nearest of the far points must not lie higher than x.
            if not values[1] <= values[0] + _ROUNDING_RISE * certificate.scale:
                return None

        # If the linear term and the penalty together rise at the farthest point, they will outgrow any logarithm.
        slope = (inner(smooth.linear, far_x - point.x) + self.penalty.change(point.x, far_x)) / distance
        if slope > _ROUNDING_SLOPE * inner(np.abs(smooth.linear), np.abs(direction)):
            return None
        return values


def _is_long_stride(previous: Point, point: Point) -> bool:
    changes = (
        term.argument(point.images[term.operator]) - term.argument(previous.images[term.operator])
        for term in point.smooth.terms
    )
    return max(map(max_abs, changes)) > _LONG_STRIDE
