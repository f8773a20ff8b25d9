"""Accelerated proximal gradient with restart: it needs only products with H and the proximal operator."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from hpmodel.backend.linear.arrays import Array, inner
from hpmodel.backend.linear.systems import LinearMap

PROXIMAL_STEPS = 3000  # in one step of the loop; a fresh Newton model is then the better use of the work


def accelerated(
    apply: LinearMap, gradient: Array, start: Array, prox: Callable[[Array, Array], Array], diagonal: Array
) -> Iterator[tuple[Array, Array, Array]]:
    """Iterates for a quadratic with the given gradient at the start: each z, the gradient there and a subgradient of g.

    The step is a multiple of 1 / diagonal, found by backtracking.
    """
    z, ahead, ahead_gradient = start, start, gradient
    momentum, level = 1.0, 1.0
    while True:
        while True:
            step = 1 / (level * diagonal)
            shifted = ahead - step * ahead_gradient
            following = prox(shifted, step)
            move = following - ahead
            image = apply(move)
            bend, room = inner(move, image), inner(move, diagonal * move)
            if not bend > 1.0001 * level * room:
                break
            level = max(1.5 * level, bend / room)
        following_gradient = ahead_gradient + image
        yield following, following_gradient, (shifted - following) / step
        if inner(move * diagonal, following - z) < 0:
            momentum = 1.0
        grown = (1 + np.sqrt(1 + 4 * momentum**2)) / 2
        carry = (momentum - 1) / grown
        ahead = following + carry * (following - z)
        ahead_gradient = following_gradient + carry * (following_gradient - gradient)
        z, gradient, momentum = following, following_gradient, grown
