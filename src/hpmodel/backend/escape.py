"""Notice when the iterates run off to infinity, so that a model without a minimiser is called that."""

from __future__ import annotations

import numpy as np

from hpmodel.backend.arrays import Array, inner, largest
from hpmodel.backend.certificates import Certificate, PenaltyCertificate
from hpmodel.backend.composite.diagnosis import Unbounded
from hpmodel.backend.model import Step
from hpmodel.backend.penalties import Penalty
from hpmodel.backend.smooth import Point


class NoMinimiser(Exception):
    """The objective is bounded below, but approaches its infimum only along a ray."""

    def __init__(self, direction: Array) -> None:
        self.direction = direction


class Diverged(Exception):
    """The objective falls far too fast for Newton's method to say why."""


class PenaltyJudge:
    """Certifies points of f + g, and now and then follows the last step far out."""

    def __init__(self, penalty: Penalty, tolerance: float) -> None:
        self.penalty, self.tolerance = penalty, tolerance
        self.previous: Point | None = None
        self.steps, self.first_size = 0, 1.0

    def __call__(self, point: Point, step: Step | None) -> Certificate:
        certificate = PenaltyCertificate(self.penalty, point, step)
        previous, self.previous, self.steps = self.previous, point, self.steps + 1
        if previous is None:
            self.first_size = 1 + sum(map(abs, certificate.summands))
        if previous is None or certificate.gap is not None:
            return certificate
        if self.steps > 8 and sum(certificate.summands) < -1e9 * self.first_size and certificate.kkt_residual > 1e-2:
            raise Diverged
        if point.smooth.is_quadratic:
            return certificate
        has_barrier = any(term.function.domain() is not None for term in point.smooth.terms)
        if certificate.error <= self.tolerance or (self.steps % 4 == 0 and (has_barrier or self.steps >= 24)):
            strides = [
                t.argument(point.images[t.operator]) - t.argument(previous.images[t.operator])
                for t in point.smooth.terms
            ]
            if max(map(largest, strides)) > 0.05:
                for direction in (point.x - previous.x, point.x):
                    self._follow(point, direction, certificate)
        return certificate

    def _follow(self, point: Point, direction: Array, certificate: Certificate) -> None:
        smooth, values, slope = point.smooth, [certificate.objective], np.inf
        if inner(smooth.ridge, direction**2) > 1e-20 * inner(smooth.ridge, point.x**2):
            return
        for reach in (1e3, 1e6, 1e9):
            far = self.penalty.prox(point.x + reach * direction, np.full(len(direction), 1e-300))
            if not largest(far - point.x) > reach * largest(direction) / 2:
                return
            values.append(smooth.at(far).value + self.penalty.value(far) + smooth.constant)
            if not values[1] <= values[0] + 1e-10 * certificate.scale:
                return
            slope = (inner(smooth.linear, far - point.x) + self.penalty.change(point.x, far)) / reach
        if slope > 1e-12 * inner(np.abs(smooth.linear), np.abs(direction)):
            return
        near, middle, distant = -np.diff(values)
        if middle > 1e-6 * certificate.scale and distant > 0.9 * middle:
            raise Unbounded(direction)
        # With a barrier, a fall that stops may only be rounding in the direction, magnified by the distance.
        if near < 0.01 * certificate.scale or (np.isfinite(values[-1]) and abs(middle) < 0.1 * near):
            raise NoMinimiser(direction)
