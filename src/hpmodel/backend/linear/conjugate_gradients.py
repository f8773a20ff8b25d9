"""Preconditioned conjugate gradients, for a positive semidefinite matrix that is known by its products."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hpmodel.backend.linear.arrays import Array, LinearMap, inner


def conjugate_gradients(
    apply: LinearMap,
    precondition: LinearMap,
    right_side: Array,
    tolerance: float,
    most_steps: int,
    charge_step: Callable[[], None],
) -> Array:
    """Solve apply(x) = right_side from x = 0, until the residual has shrunk by the factor `tolerance`.

    The residual is measured in the preconditioner's norm. `charge_step` is called between steps, to charge the budget.
    A direction without curvature ends the iteration. If it is the first, it is returned itself: it still descends.
    """
    solution = np.zeros_like(right_side)
    residual = right_side.copy()
    direction = precondition(residual)
    squared_norm = inner(residual, direction)
    first_squared_norm = squared_norm
    for step in range(most_steps):
        image = apply(direction)
        curvature = inner(direction, image)
        if not (curvature > 0 and squared_norm > 0):
            return direction if step == 0 else solution
        length = squared_norm / curvature
        solution += length * direction
        residual -= length * image

        preconditioned = precondition(residual)
        previous_squared_norm = squared_norm
        squared_norm = inner(residual, preconditioned)
        if squared_norm <= tolerance**2 * first_squared_norm:
            break
        direction = preconditioned + squared_norm / previous_squared_norm * direction
        charge_step()
    return solution
