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


class PenaltyJudge:
    """Certifies points of f + g, and now and then follows the last step far out."""

    def __init__(self, penalty: Penalty, tolerance: float) -> None:
        self.penalty, self.tolerance = penalty, tolerance
        self.previous: Point | None = None
        self.steps = 0

    def __call__(self, point: Point, step: Step | None) -> Certificate:
        certificate = PenaltyCertificate(self.penalty, point, step)
        previous, self.previous, self.steps = self.previous, point, self.steps + 1
        due = certificate.error <= self.tolerance or (self.steps >= 20 and self.steps % 5 == 0)
        if previous is not None and due and certificate.gap is None and not point.smooth.is_quadratic:
            self._follow(previous, point, certificate)
        return certificate

    def _follow(self, previous: Point, point: Point, certificate: Certificate) -> None:
        smooth, direction = point.smooth, point.x - previous.x
        strides = [t.argument(point.images[t.operator]) - t.argument(previous.images[t.operator]) for t in smooth.terms]
        if max(map(largest, strides)) < 0.05:
            return
        values, slope = [], np.inf
        for reach in (1e3, 1e6, 1e9):
            far = self.penalty.prox(point.x + reach * direction, np.full(len(direction), 1e-300))
            if largest(far - point.x) < reach * largest(direction) / 2:
                return
            values.append(smooth.at(far).value + self.penalty.value(far) + smooth.constant)
            if reach == 1e3 and not values[0] <= certificate.objective + 1e-10 * certificate.scale:
                return
            slope = (inner(smooth.linear, far - point.x) + self.penalty.change(point.x, far)) / reach
        level = slope <= 1e-12 * inner(np.abs(smooth.linear), np.abs(direction))
        if not level or inner(smooth.ridge, direction**2) > 1e-20 * inner(smooth.ridge, point.x**2):
            return
        first, second = -np.diff(values)
        if first > 1e-6 * certificate.scale and second > 0.9 * first:
            raise Unbounded(direction)
        if not second > 0.01 * first or first <= 1e-6 * certificate.scale:
            raise NoMinimiser(direction)
