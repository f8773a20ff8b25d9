"""The exponential cone of points s = (x, y, z) with y exp(x / y) <= z.

With the margin psi = y log(z / y) - x, its barrier is F(s) = -log psi - log y - log z. The relative coordinates of a
direction d are (psi'd / psi, d_z / z, d_y / y - d_z / z).
"""

from __future__ import annotations

import numpy as np

from hpmodel.backend.linear.arrays import Array
from hpmodel.backend.solvers.conic.engines.path_following.cones.asymmetric import AsymmetricScaling, Barrier
from hpmodel.backend.solvers.conic.program import ConeBlock

_CENTRE = np.array([-0.827838399065679, 0.805102001584795, 1.290927709856958])

# These are the relative changes of psi, y and z, in relative coordinates.
_CHANGES = np.array([[1.0, 0.0, 0.0], [0.0, 1.0, 1.0], [0.0, 1.0, 0.0]])

# From its first guess, Newton's method finds a shadow to rounding in this many steps.
_SHADOW_STEPS = 4


class ExponentialScaling(AsymmetricScaling):
    def __init__(self, block: ConeBlock) -> None:
        super().__init__(block)
        self.identity = np.tile(_CENTRE, self.count)

    def primal_margins(self, points: Array, cones: Array | slice) -> Array:
        x, y, z = points.T
        return np.where(y > 0, y * np.log(z / y) - x, np.nan)

    def dual_margins(self, points: Array, cones: Array | slice) -> Array:
        u, v, w = points.T
        return np.where(u < 0, 1 - v / u + np.log(-w / u), np.nan)

    def shadows(self, multipliers: Array, margins: Array) -> Array:
        """A shadow's k = psi / y solves k + log(1 + k) = the dual margin."""
        u, _, w = multipliers.T
        # Both guesses lie below the root, from where Newton's method rises to it.
        k = np.maximum(margins / 2, margins - np.log1p(margins))
        for _step in range(_SHADOW_STEPS):
            k -= (k + np.log1p(k) - margins) * (1 + k) / (2 + k)
        y = -1 / (u * k)
        z = (1 + 1 / k) / w
        return np.column_stack([y * (np.log(z / y) - k), y, z])

    def barrier_at(self, points: Array, margins: Array) -> Barrier:
        _, y, z = points.T
        logarithm = np.log(z / y)
        forward = np.zeros((self.count, 3, 3))
        forward[:, 0] = np.column_stack([-np.ones(self.count), logarithm - 1, y / z]) / margins[:, None]
        forward[:, 1, 2] = 1 / z
        forward[:, 2, 1] = 1 / y
        forward[:, 2, 2] = -1 / z
        backward = np.zeros((self.count, 3, 3))
        backward[:, 0] = np.column_stack([-margins, logarithm * y, (logarithm - 1) * y])
        backward[:, 1, 1] = backward[:, 1, 2] = y
        backward[:, 2, 1] = z

        changes = np.broadcast_to(_CHANGES, (self.count, 3, 3))
        sharpness = y / margins
        skew = np.outer(sharpness, [3.0, 3.0, 1.0])
        return Barrier(forward, backward, np.ones((self.count, 3)), changes, sharpness, skew)
