"""The face of a nonsmooth term on which a solution lies, and the neighbouring faces if it lies on their border.

For any penalty sigma, y is a subgradient at u exactly if y = sigma (v - prox(v)) at v = u + y / sigma. So

    dy = C (du + dy / sigma),

where C is the generalised Jacobian of the right side in v, which is the Hessian of the term's Moreau envelope. For an
active linear constraint C = sigma, which gives du = 0. For an inactive one C = 0, which gives dy = 0.

A row is *borderline* if C jumps within the solution's error, as when strict complementarity fails. The solution may
then have no derivative.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from enum import Enum
from typing import cast

import numpy as np

from hpmodel.backend.functions.epigraph import Epigraph
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.linear.arrays import Array
from hpmodel.backend.linear.curvature import Curvature

# A row that is within this fraction of its typical size from the border of its face is on that border.
_BORDER_WIDTH = 1e-6

# The border is widened by this many times the row's distance from its face, as an interior solution is that uncertain.
_DISTANCE_FACTOR = 30

# A probe covers at most this fraction of the range of a kink's multipliers, so that it does not step over the kink.
_KINK_FRACTION = 0.01

# A change in C of this fraction of the penalty, between the two ends of a probe, shows a border.
_JUMP = 0.01


class Side(Enum):
    """Which face a borderline row is taken to lie on.

    FOUND is the face that the solution suggests. A polyhedral row is on its kink or bound if HELD, and off it if
    RELEASED. For a curved term these two are opposite sides of the border, and the value is the sign of its probe.
    """

    FOUND = 0
    HELD = 1
    RELEASED = -1


@dataclass(frozen=True)
class LinearisedFace:
    """The condition dy = curvature @ (du + inverse_penalty * dy) on the changes in a multiplier and its argument."""

    curvature: Curvature
    inverse_penalty: Array


class Face(ABC):
    """The state of one nonsmooth term at a solution.

    Attributes
    ----------
    penalty
        Each row's sigma, which weighs its argument against its multiplier.
    probe
        A change in the argument that is about as large as its uncertainty.
    is_borderline
        Marks the rows whose C differs between argument + probe and argument - probe.
    """

    def __init__(self, term: Term, argument: Array, multiplier: Array, penalty: Array, row_sizes: Array) -> None:
        self.function = term.function
        self.weights = term.weights
        self.argument = argument
        self.multiplier = multiplier
        self.penalty = penalty

        point_on_face = self.function.envelope(argument, multiplier, penalty, self.weights).point
        distances = np.sqrt(self.function.row_sums((argument - point_on_face) ** 2))
        if self.function.is_polyhedral and self.function.is_indicator:
            # An interior method leaves both a slack and a multiplier. On a border, each is like their geometric mean.
            distances = np.maximum(distances, np.sqrt(distances * np.abs(multiplier) / penalty))
        self.probe = self._probe_of_size(_BORDER_WIDTH * row_sizes + _DISTANCE_FACTOR * distances)
        self.is_borderline = self._borderline_rows()

    @abstractmethod
    def linearised(self, side: Side, penalty_factor: float) -> LinearisedFace:
        """The linearised condition on one side, with the penalty multiplied by the factor.

        The condition is exact for any penalty. A large one makes the iteration that solves it converge quickly.
        """

    @abstractmethod
    def _probe_of_size(self, uncertainties: Array) -> Array:
        """The probe, given the uncertainty of each row."""

    def _curvature_at(self, probe_sign: float) -> Curvature:
        argument = self.argument + probe_sign * self.probe
        return self.function.envelope(argument, self.multiplier, self.penalty, self.weights).curvature

    def _borderline_rows(self) -> Array:
        jump = self._curvature_at(1.0).apply(self.probe) - self._curvature_at(-1.0).apply(self.probe)
        squared_probe_lengths = self.function.row_sums(self.probe**2)
        return self.function.row_sums(jump**2) > (_JUMP * self.penalty) ** 2 * squared_probe_lengths


class PolyhedralFace(Face):
    """The face of a piecewise linear term. Each row is either held at a kink or bound, or is free."""

    def linearised(self, side: Side, penalty_factor: float) -> LinearisedFace:
        penalty = penalty_factor * self.penalty
        return LinearisedFace(Curvature(penalty * self._held_rows(side)), 1 / penalty)

    def _probe_of_size(self, uncertainties: Array) -> Array:
        left_slope, right_slope = self.function.slope_range()
        # The proximal operator maps an interval of this width onto the kink.
        kink_widths = self.weights * (right_slope - left_slope) / self.penalty
        return np.where(kink_widths > 0, np.minimum(uncertainties, _KINK_FRACTION * kink_widths), uncertainties)

    def _held_rows(self, side: Side) -> Array:
        is_held = (self._curvature_at(0.0).diagonal > 0) & (self.weights > 0)
        if side is Side.HELD:
            return is_held | self.is_borderline
        if side is Side.RELEASED:
            return is_held & ~self.is_borderline
        # A row that touches its kink or bound with the multiplier of a free row is left free, so that the rows that are
        # strictly active can move it.
        left_slope, right_slope = self.function.slope_range()
        only_touches = (self.multiplier == self.weights * left_slope) | (self.multiplier == self.weights * right_slope)
        return is_held & ~(self.is_borderline & only_touches)


class CurvedFace(Face):
    """The face of a term that is not piecewise linear, such as a norm or a cone."""

    def linearised(self, side: Side, penalty_factor: float) -> LinearisedFace:
        function = self.function
        argument = self.argument + side.value * self.probe * function.to_entries(self.is_borderline)
        # The envelope gives a point and an exact subgradient there, which stay a pair under the larger penalty.
        on_face = function.envelope(argument, self.multiplier, self.penalty, self.weights)
        penalty = penalty_factor * self.penalty
        curvature = function.envelope(on_face.point, on_face.multiplier, penalty, self.weights).curvature
        return LinearisedFace(curvature, self._inverse_penalty(penalty))

    def _inverse_penalty(self, penalty: Array) -> Array:
        return 1 / self.function.to_entries(penalty)

    def _probe_of_size(self, uncertainties: Array) -> Array:
        # The border's direction is unknown, and almost every direction crosses it.
        generator = np.random.default_rng(0)
        signs = generator.choice([-1.0, 1.0], len(self.argument))
        lengths = generator.uniform(0.5, 1.5, len(self.argument))
        return signs * lengths * self.function.to_entries(uncertainties)


class SmoothConstraintFace(CurvedFace):
    """The face of f(u) <= t for an f that is smooth everywhere.

    The envelope of such a term penalises f(u) - t itself, rather than the distance from the epigraph. So the penalty is
    divided by the squared length of the gradient (grad f, -1), and only the multiplier of t shifts the argument.
    """

    function: Epigraph

    def __init__(self, term: Term, argument: Array, multiplier: Array, penalty: Array, row_sizes: Array) -> None:
        epigraph = cast(Epigraph, term.function)
        u, _ = epigraph.split(argument)
        squared_gradient_lengths = 1 + epigraph.inner.row_sums(epigraph.inner.subgradient(u) ** 2)
        super().__init__(term, argument, multiplier, penalty / squared_gradient_lengths, row_sizes)

    def _inverse_penalty(self, penalty: Array) -> Array:
        inverse_penalty = super()._inverse_penalty(penalty)
        for_u, _ = self.function.split(inverse_penalty)
        for_u[:] = 0.0
        return inverse_penalty


def face_of(term: Term, argument: Array, multiplier: Array, penalty: Array, row_sizes: Array) -> Face:
    """The face of a nonsmooth term, given each row's penalty and the typical size of its argument."""
    function = term.function
    if function.is_polyhedral:
        return PolyhedralFace(term, argument, multiplier, penalty, row_sizes)
    if isinstance(function, Epigraph) and function.inner.is_smooth and function.inner.domain() is None:
        return SmoothConstraintFace(term, argument, multiplier, penalty, row_sizes)
    return CurvedFace(term, argument, multiplier, penalty, row_sizes)
