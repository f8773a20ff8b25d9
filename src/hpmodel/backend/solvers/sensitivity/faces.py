"""The face of a nonsmooth term on which an answer lies, and the neighbouring faces if it lies on their border."""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum

import numpy as np

from hpmodel.backend.functions.epigraph import Epigraph
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.linear.arrays import Array
from hpmodel.backend.linear.curvature import Curvature

_BLUR = 1e-6  # of the size of x: a row that is nearer to the border of its face is on it
_UNSETTLED = 30  # times a row's distance from its face, since an interior answer is blurred by that much
_NARROW = 0.01  # of the range of a kink's multipliers, which the blur may not exceed
_JUMP = 0.01  # in a Jacobian across the blur, which shows a border


class Side(Enum):
    """Which face a row on a border is taken to lie on."""

    FOUND = 0
    HELD = 1
    RELEASED = -1


@dataclass(frozen=True)
class Linearised:
    """The multiplier's change dy solves dy = curvature @ (du + compliance * dy), where du is the argument's."""

    curvature: Curvature
    compliance: Array


class Face:
    """`penalty` weighs each row's argument against its multiplier, and `reach` is the size of that argument."""

    def __init__(self, term: Term, argument: Array, multiplier: Array, penalty: Array, reach: Array) -> None:
        self.term, self.function = term, term.function
        self.argument, self.multiplier = argument, multiplier
        self.penalty = penalty / self._steepness()
        settled = self.function.envelope(argument, multiplier, self.penalty, term.weights).point
        blur = _BLUR * reach + _UNSETTLED * np.sqrt(self.function.row_sums((argument - settled) ** 2))
        self.nudge = self._nudge(blur)
        self.is_borderline = self._borderline_rows()

    @property
    def _penalises_level(self) -> bool:
        """Whether the term's envelope acts on f(u) - t, and not on the distance from the epigraph."""
        function = self.function
        return isinstance(function, Epigraph) and function.inner.is_smooth and function.inner.domain() is None

    def _steepness(self) -> Array | float:
        if not (isinstance(self.function, Epigraph) and self._penalises_level):
            return 1.0
        inner = self.function.inner
        return 1 + inner.row_sums(inner.subgradient(self.function.split(self.argument)[0]) ** 2)

    def _nudge(self, blur: Array) -> Array:
        function, size = self.function, len(self.argument)
        if function.is_polyhedral:
            left, right = function.slope_range()
            width = self.term.weights * (right - left) / self.penalty
            return np.where(width > 0, np.minimum(blur, _NARROW * width), blur)
        generator = np.random.default_rng(0)
        return generator.choice([-1.0, 1.0], size) * generator.uniform(0.5, 1.5, size) * function.to_entries(blur)

    def _curvature_at(self, side: float) -> Curvature:
        argument = self.argument + side * self.nudge
        return self.function.envelope(argument, self.multiplier, self.penalty, self.term.weights).curvature

    def _borderline_rows(self) -> Array:
        above, below = (self._curvature_at(side).apply(self.nudge) for side in (1.0, -1.0))
        collect = self.function.row_sums
        return collect((above - below) ** 2) > (_JUMP * self.penalty) ** 2 * collect(self.nudge**2)

    def linearised(self, side: Side, stiffening: float) -> Linearised:
        """The equation is exact for any penalty. A stiff one makes its fixed point quick to find."""
        function, weights, stiff = self.function, self.term.weights, stiffening * self.penalty
        compliance = 1 / function.to_entries(stiff)
        if function.is_polyhedral:
            return Linearised(Curvature(stiff * self._held_rows(side)), compliance)
        argument = self.argument + side.value * self.nudge * function.to_entries(self.is_borderline)
        on_face = function.envelope(argument, self.multiplier, self.penalty, weights)
        if isinstance(function, Epigraph) and self._penalises_level:
            function.split(compliance)[0][:] = 0.0
        return Linearised(function.envelope(on_face.point, on_face.multiplier, stiff, weights).curvature, compliance)

    def _held_rows(self, side: Side) -> Array:
        is_held = (self._curvature_at(0.0).diagonal > 0) & (self.term.weights > 0)
        if side is Side.HELD:
            return is_held | self.is_borderline
        if side is Side.RELEASED:
            return is_held & ~self.is_borderline
        # Where a row touches without any force, it is left free, so that rows that do have a force can move it.
        slopes = [self.term.weights * slope for slope in self.function.slope_range()]
        is_idle = (self.multiplier == slopes[0]) | (self.multiplier == slopes[1])
        return is_held & ~(self.is_borderline & is_idle)
