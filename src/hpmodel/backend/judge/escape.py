"""Notice when the iterates run off to infinity, so that a model without a minimiser is called that."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hpmodel.backend.budget import GaveUp
from hpmodel.backend.functions.penalties import Penalty
from hpmodel.backend.functions.smooth import Point
from hpmodel.backend.judge.certificates import Certificate, PenaltyCertificate
from hpmodel.backend.linear.arrays import Array, inner, largest
from hpmodel.backend.step import Step

_EARLY_STEPS = 8  # in which a large fall may only be a poor start
_PLUNGE = 1e9  # times the first objective
_FAR_FROM_STATIONARY = 1e-2
_LOOK_EVERY, _OVERDUE = 4, 24  # a look costs six evaluations, and a model with a minimiser is done by then
_STRIDE = 0.05  # near a minimiser the arguments move less; on the way to infinity they move by about one
_REACHES = 1e3, 1e6, 1e9  # evenly spaced, so that a logarithm falls by equal amounts
_LEVEL = 1e-10  # a relative rise that rounding explains
_FALLING = 1e-6  # a relative fall that it does not
_NEAR_INFIMUM = 1e-3  # of the objective, or of one if the infimum is zero: a fall that is left over from a tail


class NoMinimiser(Exception):
    """The objective is bounded below, but approaches its infimum only along a ray."""

    def __init__(self, direction: Array) -> None:
        self.direction = direction


class Diverged(GaveUp):
    """The objective falls far too fast for Newton's method to say why."""


def _hand_over(point: Point, direction: Array) -> None:
    raise Diverged("saw the objective fall far along a ray")


class PenaltyJudge:
    """Certifies points of f + g, and now and then follows the last step far out.

    `try_ray` gets a direction along which the fall does not end, and raises `Unbounded` if it can prove that. By
    default that is left to the next solver.
    """

    def __init__(
        self, penalty: Penalty, tolerance: float, try_ray: Callable[[Point, Array], None] = _hand_over
    ) -> None:
        self.penalty, self.tolerance, self.try_ray = penalty, tolerance, try_ray
        self.previous: Point | None = None
        self.steps, self.first_size = 0, 1.0

    def __call__(self, point: Point, step: Step | None) -> Certificate:
        certificate = PenaltyCertificate(self.penalty, point, step)
        previous, self.previous, self.steps = self.previous, point, self.steps + 1
        if previous is None:
            self.first_size = 1 + sum(map(abs, certificate.summands))
        if previous is None or certificate.gap is not None:
            return certificate
        has_plunged = self.steps > _EARLY_STEPS and sum(certificate.summands) < -_PLUNGE * self.first_size
        if has_plunged and certificate.kkt_residual > _FAR_FROM_STATIONARY:
            raise Diverged("saw the objective fall without an end in sight")
        if point.smooth.is_quadratic:
            return certificate
        has_barrier = any(term.function.domain() is not None for term in point.smooth.terms)
        is_due = self.steps % _LOOK_EVERY == 0 and (has_barrier or self.steps >= _OVERDUE)
        if certificate.error <= self.tolerance or is_due:
            strides = [
                t.argument(point.images[t.operator]) - t.argument(previous.images[t.operator])
                for t in point.smooth.terms
            ]
            if max(map(largest, strides)) > _STRIDE:
                for direction in (point.x - previous.x, point.x):
                    self._follow(point, direction, certificate)
        return certificate

    def _follow(self, point: Point, direction: Array, certificate: Certificate) -> None:
        smooth, values, slope = point.smooth, [certificate.objective], np.inf
        if inner(smooth.ridge, direction**2) > 1e-20 * inner(smooth.ridge, point.x**2):
            return
        for reach in _REACHES:
            far = self.penalty.projected(point.x + reach * direction)
            if not largest(far - point.x) > reach * largest(direction) / 2:
                return
            values.append(smooth.at(far).value + self.penalty.value(far) + smooth.constant)
            if not values[1] <= values[0] + _LEVEL * certificate.scale:
                return
            slope = (inner(smooth.linear, far - point.x) + self.penalty.change(point.x, far)) / reach
        if slope > 1e-12 * inner(np.abs(smooth.linear), np.abs(direction)):
            return
        near, middle, distant = -np.diff(values)
        # With a barrier, a fall that stops may only be rounding in the direction, magnified by the distance.
        has_levelled = np.isfinite(values[-1]) and abs(middle) < 0.1 * near
        if middle > _FALLING * certificate.scale and distant > 0.9 * middle:
            self.try_ray(point, direction)
        elif near < _NEAR_INFIMUM * certificate.scale:
            raise NoMinimiser(direction)
        if has_levelled and near < _NEAR_INFIMUM:
            raise NoMinimiser(direction)
