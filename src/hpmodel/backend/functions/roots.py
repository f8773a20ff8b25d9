"""Many one-dimensional equations at once: what most proximal operators come down to."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hpmodel.backend.linear.arrays import Array

SMALLEST, LARGEST = 1e-150, 1e150
ROOT_STEPS, ROOT_STEP_WORK = 20, 100  # until the slowest row has settled, and the operations of each for one row


def positive_root(
    equation: Callable[[Array], tuple[Array, Array]], start: Array, floor: Array | float = SMALLEST
) -> Array:
    """Roots in [floor, LARGEST] of increasing functions, given as (values, slopes); an end if there is none.

    Newton's method, with bisection on a logarithmic scale wherever it leaves the bracket or crawls.
    """
    x = np.clip(start, floor, LARGEST)
    low, high = np.zeros_like(x), np.full_like(x, np.inf)
    reach, last_move = np.full_like(x, 4.0), np.full_like(x, np.inf)
    settled = np.zeros(len(x), bool)
    for _ in range(120):
        value, slope = equation(x)
        below = value < 0
        low, high = np.where(below, x, low), np.where(below, high, x)
        newton = x - value / slope
        move = np.abs(np.log(newton / x))
        arrived = (move < 1e-9) & np.isfinite(slope)
        trusted = arrived | ((newton > low) & (newton < high) & (move < 0.6 * last_move))
        if not trusted.all():
            reach = np.where(trusted, reach, np.minimum(reach**2, 1e40))
            middle = np.where(low == 0, x / reach, np.where(np.isinf(high), x * reach, np.sqrt(low) * np.sqrt(high)))
            newton = np.where(trusted, newton, middle)
        last_move = np.where(trusted, move, np.inf)
        following = np.clip(newton, floor, LARGEST)
        arrived |= np.abs(following - x) <= 1e-15 * x
        x = np.where(settled | (value == 0), x, following)
        settled |= arrived | (value == 0)
        if settled.all():
            break
    return x
