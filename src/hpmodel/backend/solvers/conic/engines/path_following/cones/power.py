"""The power cone of points s = (x, y, z) with |z| <= g, for the mean g = x^alpha y^beta and beta = 1 - alpha.

Its barrier is F(s) = -log(g - z) - log(g + z) - beta log x - alpha log y. The relative coordinates of a direction d are
the relative changes of g - z and of g + z, and d_x / x - d_y / y.

Source: Chares, "Cones and interior-point algorithms for structured convex optimization involving powers and
exponentials", 2009, for the barrier.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hpmodel.backend.linear.arrays import Array
from hpmodel.backend.solvers.conic.engines.path_following.cones.asymmetric import AsymmetricScaling, Barrier
from hpmodel.backend.solvers.conic.program import ConeBlock

# From its first guess, Newton's method finds a shadow to rounding in this many steps.
_SHADOW_STEPS = 5

# On the cone's axis the dual margin is infinite. From this margin on, the shadow is the same up to rounding.
_LARGEST_MARGIN = 40.0


class PowerScaling(AsymmetricScaling):
    """One scaling for consecutive blocks of power cones, since each cone may have an exponent of its own."""

    def __init__(self, blocks: Sequence[ConeBlock]) -> None:
        self.alpha = np.concatenate([np.full(block.cone_count, block.cone.parameter) for block in blocks])
        self.beta = 1 - self.alpha
        rows = slice(blocks[0].rows.start, blocks[-1].rows.stop)
        super().__init__(ConeBlock(blocks[0].cone, rows, np.zeros(len(self.alpha))))
        self.identity = np.sqrt(np.column_stack([1 + self.alpha, 1 + self.beta, np.zeros(self.count)])).ravel()

    def primal_margins(self, points: Array, cones: Array | slice) -> Array:
        x, y, z = points.T
        return x ** self.alpha[cones] * y ** self.beta[cones] - np.abs(z)

    def dual_margins(self, points: Array, cones: Array | slice) -> Array:
        u, v, w = points.T
        alpha, beta = self.alpha[cones], self.beta[cones]
        return np.log((u / alpha) ** alpha * (v / beta) ** beta / np.abs(w))

    def shadows(self, multipliers: Array, margins: Array) -> Array:
        """A shadow's t = 2 log(g / |z|), with c = 1 - exp(-t), solves

        t / 2 + alpha log(1 + c beta / (2 alpha)) + beta log(1 + c alpha / (2 beta)) = the dual margin.
        """
        u, v, w = multipliers.T
        alpha, beta = self.alpha, self.beta
        margins = np.minimum(margins, _LARGEST_MARGIN)
        # The left side is concave, with a slope of at most one, so Newton's method rises to the root from here.
        t = margins.copy()
        for _step in range(_SHADOW_STEPS):
            c = -np.expm1(-t)
            of_x = c * beta / (2 * alpha)
            of_y = c * alpha / (2 * beta)
            excess = t / 2 + alpha * np.log1p(of_x) + beta * np.log1p(of_y) - margins
            slope = (1 + (1 - c) * (beta / (1 + of_x) + alpha / (1 + of_y))) / 2
            t -= excess / slope
        c = -np.expm1(-t)
        x = (2 * alpha / c + beta) / u
        y = (2 * beta / c + alpha) / v
        return np.column_stack([x, y, -np.sign(w) * x**alpha * y**beta * np.exp(-t / 2)])

    def barrier_at(self, points: Array, margins: Array) -> Barrier:
        x, y, z = points.T
        alpha, beta = self.alpha, self.beta
        ones, zeros = np.ones(self.count), np.zeros(self.count)
        g = margins + np.abs(z)
        below = np.where(z > 0, margins, g - z)
        above = np.where(z < 0, margins, g + z)

        forward = np.empty((self.count, 3, 3))
        forward[:, 0] = np.column_stack([alpha * g / x, beta * g / y, -ones]) / below[:, None]
        forward[:, 1] = np.column_stack([alpha * g / x, beta * g / y, ones]) / above[:, None]
        forward[:, 2] = np.column_stack([1 / x, -1 / y, zeros])

        changes = np.zeros((self.count, 4, 3))
        changes[:, 0, 0] = changes[:, 1, 1] = 1
        changes[:, 2] = np.column_stack([below / (2 * g), above / (2 * g), beta])
        changes[:, 3] = np.column_stack([below / (2 * g), above / (2 * g), -alpha])
        weights = np.column_stack([ones, ones, beta, alpha])

        backward = np.empty((self.count, 3, 3))
        backward[:, 0] = x[:, None] * changes[:, 2]
        backward[:, 1] = y[:, None] * changes[:, 3]
        backward[:, 2] = np.column_stack([-below, above, zeros]) / 2

        sharpness = alpha * beta * (g / below + g / above)
        skew = sharpness[:, None] * np.column_stack([3 * ones, 3 * ones, 2 * (beta - alpha)])
        return Barrier(forward, backward, weights, changes, sharpness, skew)
