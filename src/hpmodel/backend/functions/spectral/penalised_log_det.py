"""-log det X together with piecewise linear terms on the eigenvalues of X, such as bounds or a nuclear norm.

The sum is still a function of the eigenvalues alone, so its proximal operator takes one decomposition in all.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import cast

import numpy as np

from hpmodel.backend.functions.function import Function
from hpmodel.backend.functions.piecewise import Piecewise
from hpmodel.backend.functions.scalar import NegativeLog
from hpmodel.backend.linear.arrays import Array


def sum_of_pieces(parts: Sequence[Piecewise]) -> Piecewise | None:
    """Return the sum up to a constant, or None if it has two kinks or no positive point. Each part has one row."""
    kinks = {float(part.kink) for part in parts if part.left < part.right}
    lower = max((float(part.lower) for part in parts), default=-np.inf)
    upper = min((float(part.upper) for part in parts), default=np.inf)
    if len(kinks) > 1 or not (lower <= upper and upper > 0):
        return None
    left = sum(float(part.left) for part in parts)
    right = sum(float(part.right) for part in parts)
    return Piecewise(left, right, max(kinks, default=0.0), lower, upper)


def symmetric_parts(matrices: Array) -> Array:
    """Return the symmetric part of each matrix in a stack."""
    return (matrices + matrices.swapaxes(-1, -2)) / 2


class PenalisedLogDet(Function):
    """-log det X plus some parts summed over the eigenvalues of X. Each row is a symmetric X with parts of its own.

    All rows are decomposed in one call, since a model may tie hundreds of small matrices.
    """

    name = "-log_det"

    def __init__(self, parts_by_row: Sequence[Sequence[Piecewise]], order: int) -> None:
        self.parts_by_row = parts_by_row
        self.decomposed_order = order
        self.width = order**2
        table = np.array([cast(Piecewise, sum_of_pieces(parts)).fields for parts in parts_by_row])
        self.pieces = Piecewise(*table.T[:, :, None])

    def _decomposed(self, u: Array) -> tuple[Array, Array]:
        """Return the eigenvalues and eigenvectors of each row. The eigenvalues are NaN unless u is finite."""
        matrices = u.reshape(-1, self.decomposed_order, self.decomposed_order)
        if not np.isfinite(u).all():
            return np.full(matrices.shape[:2], np.nan), np.zeros(matrices.shape)
        return np.linalg.eigh(symmetric_parts(matrices))

    def _moved(self, eigenvalues: Array, step: Array) -> Array:
        """Each lands on the kink, unless the right piece takes it above that or the left piece below."""
        pieces = self.pieces
        steps = step[:, None]
        on_right, on_left = (
            NegativeLog().proximal_point(eigenvalues - steps * slope, steps) for slope in (pieces.right, pieces.left)
        )
        return np.clip(np.clip(pieces.kink, on_right, on_left), pieces.lower, pieces.upper)

    def value(self, u: Array) -> Array:
        eigenvalues, _ = self._decomposed(u)
        return (NegativeLog().value(eigenvalues) + self.pieces.value(eigenvalues)).sum(axis=1)

    def proximal_point(self, v: Array, step: Array) -> Array:
        eigenvalues, bases = self._decomposed(v)
        scaled_bases = bases * self._moved(eigenvalues, step)[:, None]
        return symmetric_parts(scaled_bases @ bases.swapaxes(1, 2)).ravel()

    def subgradients_of_parts(self, v: Array) -> list[list[Array]]:
        """Return for each row a subgradient of each part, at the proximal point of v with a step of one."""
        eigenvalues, bases = self._decomposed(v)
        moved = self._moved(eigenvalues, np.ones(len(bases)))
        without_log = eigenvalues - moved + 1 / moved
        return [
            [symmetric_parts((basis * slopes) @ basis.T) for slopes in _shared_out(parts, points, total)]
            for parts, basis, points, total in zip(self.parts_by_row, bases, moved, without_log)
        ]


def _shared_out(parts: Sequence[Piecewise], points: Array, total: Array) -> list[Array]:
    """Return a subgradient of each part at the points, such that they add up to the total."""
    slopes = [np.zeros(len(points))] * len(parts)
    # A part with a slope has little choice, so it goes before the bounds, which take whatever is left.
    for number in np.argsort([part.is_indicator for part in parts], kind="stable"):
        slopes[number] = parts[number].nearest_subgradient(points, total)
        total = total - slopes[number]
    return slopes
