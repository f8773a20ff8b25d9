"""Solve many equations in one unknown at once, which is what most proximal operators come down to."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hpmodel.backend.linear.arrays import Array

# Roots are sought between these two, whose squares neither underflow nor overflow.
SMALLEST_ROOT = 1e-150
LARGEST_ROOT = 1e150

# For estimates of work: the slowest row typically settles in this many steps.
ROOT_STEPS = 20

# For estimates of work: each step takes about this many operations for each row.
ROOT_STEP_WORK = 100

# Bisection alone narrows the whole range down to rounding in fewer steps than this.
_MAX_STEPS = 120

# Newton's method converges quadratically, so after a relative move this small only rounding is left.
_NEWTON_TOLERANCE = 1e-9

# A relative move this small is rounding, whichever method made it.
_ROUNDING = 1e-15

# A Newton move that is not below this fraction of the last one gains little more than bisection would.
_REQUIRED_CONTRACTION = 0.6

# Until a root is bracketed, the search moves by a factor that is squared before each use, so as to cover the range.
_INITIAL_GROWTH = 4.0

# The factor stops growing here, so that a move cannot overflow.
_LARGEST_GROWTH = 1e40


def positive_root(
    equation: Callable[[Array], tuple[Array, Array]], start: Array, floor: Array | float = SMALLEST_ROOT
) -> Array:
    """Return the root in [floor, LARGEST_ROOT] of each of many increasing functions, or an end if there is none.

    `equation` maps one trial point for each function to their values and slopes. The method is Newton's, with
    bisection on a logarithmic scale wherever Newton's step leaves the bracket or makes slow progress.
    """
    x = np.clip(start, floor, LARGEST_ROOT)
    low = np.zeros_like(x)
    high = np.full_like(x, np.inf)
    growth = np.full_like(x, _INITIAL_GROWTH)
    last_move = np.full_like(x, np.inf)
    is_settled = np.zeros(len(x), bool)
    for _ in range(_MAX_STEPS):
        # 1. Narrow the bracket.
        value, slope = equation(x)
        is_below_root = value < 0
        low = np.where(is_below_root, x, low)
        high = np.where(is_below_root, high, x)

        # 2. Try Newton's step, and measure it on the logarithmic scale.
        trial = x - value / slope
        move = np.abs(np.log(trial / x))
        has_converged = (move < _NEWTON_TOLERANCE) & np.isfinite(slope)
        is_in_bracket = (trial > low) & (trial < high)
        is_trusted = has_converged | (is_in_bracket & (move < _REQUIRED_CONTRACTION * last_move))

        # 3. Where that step is not trusted, bisect the bracket, or search outwards if it is still open at one end.
        if not is_trusted.all():
            growth = np.where(is_trusted, growth, np.minimum(growth**2, _LARGEST_GROWTH))
            fallback = np.where(np.isinf(high), x * growth, np.sqrt(low) * np.sqrt(high))
            fallback = np.where(low == 0, x / growth, fallback)
            trial = np.where(is_trusted, trial, fallback)
        last_move = np.where(is_trusted, move, np.inf)

        # 4. Move the rows that have not settled.
        trial = np.clip(trial, floor, LARGEST_ROOT)
        has_converged |= np.abs(trial - x) <= _ROUNDING * x
        is_exact = value == 0
        x = np.where(is_settled | is_exact, x, trial)
        is_settled |= has_converged | is_exact
        if is_settled.all():
            break
    return x
