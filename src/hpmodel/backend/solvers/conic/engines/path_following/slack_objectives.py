"""Entropies and powers of slacks, which stay in the objective. A slack is positive, so they are always defined."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpmodel.backend.linear.arrays import Array, inner
from hpmodel.backend.solvers.conic.program import ConeProgram

_ABSORBED = 3.0  # the factor by which a multiplier may change, and leave the point near the central path


class Expansion(NamedTuple):
    """Of all curves, with derivatives for every row."""

    value: float
    slopes: Array
    bends: Array

    @staticmethod
    def of(program: ConeProgram, s: Array) -> Expansion:
        value, (slopes, bends) = 0.0, np.zeros((2, len(s)))
        for function, rows, weights, units in program.slack_objectives:
            values, first, second = function.derivatives(units * s[rows])
            slopes[rows], bends[rows] = weights * units * first, weights * units**2 * second
            value += inner(weights, values)
        return Expansion(value, slopes, bends)

    def corrected(self, program: ConeProgram, move: Array, s: Array, z: Array) -> Array:
        """z, having taken up what this expansion missed of the slopes on the move to s.

        A slack that falls with the barrier changes by a large factor in every step, so that error would never fade.
        """
        missed = Expansion.of(program, s).slopes - self.slopes - self.bends * move
        return np.where(self.bends > 0, np.clip(z + missed, z / _ABSORBED, z * _ABSORBED), z)
