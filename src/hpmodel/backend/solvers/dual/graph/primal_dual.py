"""Primal-dual steps, for a Newton model whose curvature is missing on some variables or on all, as in inpainting.

Problem:
    minimise <q, z - x> + |z - x|_H^2 / 2 + h(z) + psi(Dz), where H is diagonal and may have zeros. The dual is then not
    smooth, so the accelerated steps of `denoiser.py` do not apply.

Steps:
    1. Minimise the Lagrangian plus pull * |z - a|^2 / 2, where the anchor a follows z.
    2. Take the denoiser's gradient step on the multipliers at 2 z - a, without momentum. It grows with the pull.
    3. Move the anchor and the multipliers nearly twice as far as these steps say.
    4. After each model, change the pull so as to balance the two parts of the duality gap.

Source:
    Chambolle and Pock, "A first-order primal-dual algorithm for convex problems with applications to imaging", 2011.
    Step 3 is from Condat, "A primal-dual splitting method for convex optimization involving Lipschitzian, proximable
    and linear composite terms", 2013. The rule of step 4 is our own.
"""

from __future__ import annotations

import numpy as np

from hpmodel.backend.functions.penalties.separable import Separable
from hpmodel.backend.homotopy.model import QuadraticModel
from hpmodel.backend.kernels.separable import drain_into_proximal_point
from hpmodel.backend.linear.arrays import TINY, Array, inner
from hpmodel.backend.solvers.dual.graph.denoiser import STEPS_PER_WAVE, Denoiser, pieces_in
from hpmodel.backend.solvers.dual.graph.multipliers import OVERSTEP

# Each move is longer than its step by this fraction. Anything below one converges.
_OVERSHOOT = 0.9

# At first, the flow along one edge moves a variable by the spread of all of them in about this many steps.
_FIRST_STEPS_ACROSS = 8.0

# The slack of psi should be this fraction of the rest of the gap, which a stronger pull raises as it lowers the slack.
_WANTED_SLACK = 0.3

# If all variables have curvature it may be this many times more, since the judge's means then remove most of it.
_SLACK_FACTOR_UNDER_CURVATURE = 20.0

# One model changes the pull by this factor at most, since the two parts swing.
_MOST_PULL_CHANGE = 4.0


class PrimalDual:
    """The state of the iteration, apart from the multipliers, which the denoiser keeps."""

    def __init__(self, denoiser: Denoiser, separable: Separable, x: Array) -> None:
        self.denoiser = denoiser
        self.separable = separable
        self.anchor = x.copy()
        flow = np.mean([np.abs(of_term.scale * np.ptp(of_term.bounds, axis=0)).mean() for of_term in denoiser.of_terms])
        self.pull = float(_FIRST_STEPS_ACROSS * flow / 2 / _spread(x))

    def minimiser(self, model: QuadraticModel, curvatures: Array, count: int) -> Array:
        """Take about `count` steps on a model whose H has this diagonal, and return z."""
        denoiser = self.denoiser
        anchor = self.anchor
        # Unlike accelerated steps, these may not exceed the inverse of the dual's curvature.
        denoiser.set_steps(np.full(len(anchor), OVERSTEP / self.pull))
        steps = 1 / (self.pull + curvatures)
        shares_of_anchor = self.pull * steps
        of_model = steps * (curvatures * model.x - model.gradient)
        reflected = np.zeros(len(anchor) + 1)

        def update_x(band: slice) -> None:
            # 1. Minimise.
            z = reflected[band]
            centre = shares_of_anchor[band] * anchor[band] + of_model[band]
            drain_into_proximal_point(pieces_in(self.separable, band), centre, steps[band], denoiser.adjoint[band], z)

            # 2 and 3. Reflect, and move the anchor.
            move = z - anchor[band]
            z += move
            anchor[band] += (1 + _OVERSHOOT) * move

        for _ in range(count // STEPS_PER_WAVE):
            denoiser.take_wave_of_steps(reflected, update_x, [0.0] * STEPS_PER_WAVE, _OVERSHOOT, model.budget)
        z = self.separable.prox(shares_of_anchor * anchor + of_model - steps * denoiser.adjoint[:-1], steps)
        self._rebalance(z, curvatures)
        return z

    def _rebalance(self, z: Array, curvatures: Array) -> None:
        """Take step 4. The parts are the slack psi(Dz) - <y, Dz>, and about what a free move of z could gain."""
        slopes = self.pull * np.abs(z - self.anchor)
        reach = np.full(len(z), _spread(z))
        if not self.denoiser.is_polyhedral:
            # The slack of a ball is of second order, as is the gain under curvature. That of a kink is not.
            reach = np.minimum(reach, slopes / (2 * curvatures + TINY))
        gain = inner(slopes, reach)
        wanted_slack = _WANTED_SLACK * _SLACK_FACTOR_UNDER_CURVATURE ** np.mean(curvatures > 0) * gain
        excess = max(self.denoiser.slack(z), TINY) / max(wanted_slack, TINY)
        self.pull *= float(np.clip(np.sqrt(excess), 1 / _MOST_PULL_CHANGE, _MOST_PULL_CHANGE))


def _spread(x: Array) -> float:
    return float(x.std() or np.abs(x).mean() or 1.0)
