"""The part phi(s) of the objective: entropies and powers of the slacks of linear inequalities.

An interior method keeps each slack positive, so these functions are always defined. They can therefore stay in the
objective, and need no exponential or power cones.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpmodel.backend.linear.arrays import Array, inner
from hpmodel.backend.solvers.conic.program import ConeProgram

# A multiplier may change by this factor, and still leave the point near the central path.
_LARGEST_CORRECTION = 3.0


class SlackExpansion(NamedTuple):
    """The value and the first two derivatives of phi at one s. They are zero on the rows that phi does not read."""

    value: float
    slopes: Array
    curvatures: Array

    @staticmethod
    def at(program: ConeProgram, s: Array) -> SlackExpansion:
        """Expand the program's slack objectives at s."""
        value = 0.0
        slopes = np.zeros(len(s))
        curvatures = np.zeros(len(s))
        for function, rows, weights, scales in program.slack_objectives:
            values, first_derivatives, second_derivatives = function.derivatives(scales * s[rows])
            value += inner(weights, values)
            slopes[rows] = weights * scales * first_derivatives
            curvatures[rows] = weights * scales**2 * second_derivatives
        return SlackExpansion(value, slopes, curvatures)

    def corrected_multipliers(self, z: Array, slack_step: Array, after_step: SlackExpansion) -> Array:
        """Return z plus the part of the change of phi' over a step that this expansion did not predict.

        That part would otherwise stay in the dual residual. A slack that falls with mu changes by a large factor in
        every step, so it would never fade.
        """
        unpredicted = after_step.slopes - self.slopes - self.curvatures * slack_step
        corrected = np.clip(z + unpredicted, z / _LARGEST_CORRECTION, z * _LARGEST_CORRECTION)
        return np.where(self.curvatures > 0, corrected, z)
