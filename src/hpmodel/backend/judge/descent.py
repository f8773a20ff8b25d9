"""The second half of a KKT test: an estimate of how far the objective could still fall.

The first half compares the gradient r of the Lagrangian with its absolute sum. If a stiff term or a huge cost dominates
that sum, r can pass while the other terms are far from their optimum. So r is also compared with the objective:

    max_j |r_j| c_j * (size of x / c) <= `ESTIMATE_ALLOWANCE` * tolerance * (scale of the objective),

where c holds the column scales. By convexity, the left side is roughly the most that a move as large as x can gain.

That is too strict where curvature removes r within a tiny step, as it does the rounding in a stiff term's gradient. If
the inequality fails, a Newton step s is therefore computed. The point passes if the step's gain s'Hs / 2 is within the
tolerance, and the residual that the step leaves meets the inequality.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hpmodel.backend.budget import Budget
from hpmodel.backend.linear.arrays import TINY, Array, inner, max_abs
from hpmodel.backend.linear.hessian import Hessian
from hpmodel.backend.linear.newton_system import NewtonSystem

# An estimate that bounds the objective's error only roughly, such as a residual times the size of x, may be this many
# times the tolerance.
ESTIMATE_ALLOWANCE = 100

# A residual below this fraction of its absolute sum is the rounding of that sum.
GRADIENT_ROUNDING = 1e-14

# An objective of zero, as at an exact fit, is given this fraction of x' diag(H) x as its scale, but at most one.
_EXACT_FIT = 1e-10

# That scale is never less than this fraction of x' diag(H) x, which is its rounding, even if that is more than one.
_ROUNDED_FIT = 1e-16

# Take the curvature at which a move as large as x would double the objective. Less than this fraction of it counts as
# no curvature, so that much is added to the Hessian.
_NEGLIGIBLE_CURVATURE = 1e-6

# Stiff curvature leaves few correct digits in one solve, so the step is refined up to this many times.
_MAX_REFINEMENTS = 8

# Each of those solves is asked for this relative accuracy.
_SOLVE_ACCURACY = 1e-10


def largest_beyond_rounding(residual: Array, gradient_scale: Array, column_scales: Array) -> float:
    """The largest entry of a residual in scaled variables, after the rounding of its absolute sum is taken off."""
    return max_abs(np.maximum(np.abs(residual) - GRADIENT_ROUNDING * gradient_scale, 0) * column_scales)


class Descent(NamedTuple):
    """What a Newton step from the candidate shows.

    Attributes
    ----------
    decrease
        How far the objective could fall, relative to its scale.
    residual
        The gradient of the Lagrangian after the step.
    step_length
        The step's largest entry relative to the size of x, in scaled variables.
    """

    decrease: float
    residual: Array
    step_length: float


class DescentTest(NamedTuple):
    """The test of one candidate x.

    Attributes
    ----------
    hessian
        The Hessian H of f at x.
    residual_after
        Maps a change in the gradient of f to the gradient of the Lagrangian after that change.
    gradient_scale
        The absolute sum behind the gradient of the Lagrangian.
    x_size
        The typical size of an entry of x / column_scales.
    movable
        The indices of the variables that the step may change.
    """

    x: Array
    hessian: Hessian
    residual_after: Callable[[Array], Array]
    gradient_scale: Array
    column_scales: Array
    x_size: float
    objective_scale: float
    movable: Array

    def first_order_decrease(self) -> float:
        """The relative decrease that the residual allows if no curvature limits it."""
        residual = self.residual_after(np.zeros(len(self.x)))
        return self._decrease_allowed_by(residual) / self.objective_scale

    def after_newton_step(self) -> Descent:
        """Take a Newton step, and estimate the decrease from its gain and from the residual that it leaves."""
        curvatures = self.hessian.diagonal_estimate()
        quadratic_size = inner(curvatures, self.x**2)
        scale = max(self.objective_scale, min(_EXACT_FIT * quadratic_size, 1.0), _ROUNDED_FIT * quadratic_size)

        step = np.zeros(len(self.x))
        residual = self.residual_after(step)
        if len(self.movable) and curvatures.any():
            step, residual = self._newton_step(residual, scale)

        gain = self.hessian.norm(step) ** 2 / 2
        decrease = max(gain, self._decrease_allowed_by(residual)) / scale
        step_length = max_abs(step / self.column_scales) / max(self.x_size, TINY)
        return Descent(decrease, residual, step_length)

    def _decrease_allowed_by(self, residual: Array) -> float:
        return (
            largest_beyond_rounding(residual, self.gradient_scale, self.column_scales)
            * self.x_size
            / ESTIMATE_ALLOWANCE
        )

    def _newton_step(self, residual: Array, objective_scale: float) -> tuple[Array, Array]:
        """The step and the residual after it. It is refined for as long as each solve halves the residual."""
        squared_sizes = np.maximum((self.x_size * self.column_scales[self.movable]) ** 2, TINY)
        damping = _NEGLIGIBLE_CURVATURE * objective_scale / squared_sizes
        damped_hessian = self.hessian.restricted(self.movable).plus_diagonal(damping)
        solve = NewtonSystem().inverse_of(damped_hessian, Budget(), _SOLVE_ACCURACY)

        step = np.zeros(len(self.x))
        for _ in range(_MAX_REFINEMENTS):
            trial = step.copy()
            trial[self.movable] -= solve(residual[self.movable])
            trial_residual = self.residual_after(self.hessian.apply(trial))
            if not max_abs(trial_residual * self.column_scales) < max_abs(residual * self.column_scales) / 2:
                break
            step, residual = trial, trial_residual
        return step, residual
