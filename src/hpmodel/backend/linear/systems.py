"""Positive semidefinite systems, solved with room for rounding."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hpmodel.backend.kernels.active_set import cholesky_solve
from hpmodel.backend.linear.arrays import Array, Explicit, dense, inner, scale_rows

_SHARE_GROWTH = 30  # few retries, each of which costs a factorisation
_HOPELESS_SHARE = 1e4  # only NaN or infinity needs more
_WOODBURY_FLOOR = 1e-11  # on the diagonal: it keeps the formula's cancellation within what iteration repairs


Linear = Callable[[Array], Array]


class Cholesky:
    """The factor of a semidefinite matrix, whose diagonal grows by the least share that lets it through."""

    def __init__(self, matrix: Array, share: float = 1e-15) -> None:
        diagonal = np.maximum(matrix.diagonal(), 1e-100)
        shifted = matrix.copy()
        while True:
            shifted.flat[:: len(matrix) + 1] = diagonal * (1 + share)
            try:
                self.factor = np.linalg.cholesky(shifted)
                break
            except np.linalg.LinAlgError:
                if share > _HOPELESS_SHARE:
                    self.factor = np.diag(np.sqrt(diagonal))
                    break
                share *= _SHARE_GROWTH
        self.least_pivot = float(np.min(self.factor.diagonal() ** 2 / diagonal, initial=1.0))

    def solve(self, right: Array) -> Array:
        solution = np.array(right, float)
        cholesky_solve(self.factor, solution)
        return solution


def conjugate_gradients(
    apply: Linear, precondition: Linear, right: Array, tolerance: float, most_steps: int, tick: Callable[[], None]
) -> Array:
    """Solve until the residual, in the preconditioner's norm, has fallen by `tolerance`. `tick` charges a step."""
    solution, residual = np.zeros_like(right), right.copy()
    direction = precondition(residual)
    energy = first = inner(residual, direction)
    for step in range(most_steps):
        image = apply(direction)
        bend = inner(direction, image)
        if not (bend > 0 and energy > 0):
            return solution if step else direction
        solution += energy / bend * direction
        residual -= energy / bend * image
        improved = precondition(residual)
        energy, previous = inner(residual, improved), energy
        if energy <= tolerance**2 * first:
            break
        direction = improved + energy / previous * direction
        tick()
    return solution


def woodbury(diagonal: Array, rows: Explicit, weights: Array) -> Linear:
    """The inverse of diag(diagonal) + B' diag(weights) B, for a B with few rows."""
    diagonal = np.maximum(diagonal, _WOODBURY_FLOOR * ((rows * rows).T @ np.abs(weights)))
    scaled = scale_rows(rows.T, 1 / diagonal)
    core = dense(rows @ scaled) + np.diag(1 / weights)
    solve = Cholesky(core).solve if (weights > 0).all() else _indefinite_inverse(core).__matmul__
    return lambda v: v / diagonal - scaled @ solve(scaled.T @ v)


def _indefinite_inverse(matrix: Array) -> Array:
    try:
        return np.linalg.inv(matrix)
    except np.linalg.LinAlgError:
        return np.zeros_like(matrix)  # leaves the diagonal as the preconditioner
