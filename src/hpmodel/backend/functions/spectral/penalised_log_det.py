"""-log det X together with piecewise linear terms on the eigenvalues of X, such as bounds or a nuclear norm.

The sum is still a function of the eigenvalues alone, so its proximal operator takes one decomposition in all.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hpmodel.backend.functions.function import Function
from hpmodel.backend.functions.piecewise import Piecewise
from hpmodel.backend.functions.scalar import NegativeLog
from hpmodel.backend.functions.spectral.rule import Spectral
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


class _PenalisedLog(Function):
    """f(u) = -log u + pieces(u)."""

    name = "-log"

    def __init__(self, pieces: Piecewise) -> None:
        self.pieces = pieces

    def value(self, u: Array) -> Array:
        return NegativeLog().value(u) + self.pieces.value(u)

    def proximal_point(self, v: Array, step: Array) -> Array:
        """The point is the kink, unless that of the right piece lies above it or that of the left piece below."""
        pieces = self.pieces
        on_right, on_left = (
            NegativeLog().proximal_point(v - step * slope, step) for slope in (pieces.right, pieces.left)
        )
        return np.clip(np.clip(pieces.kink, on_right, on_left), pieces.lower, pieces.upper)


class PenalisedLogDet(Spectral):
    """-log det S plus the sum of each of the `parts` over the eigenvalues of S."""

    def __init__(self, parts: Sequence[Piecewise], order: int) -> None:
        pieces = sum_of_pieces(parts)
        assert pieces is not None
        super().__init__(_PenalisedLog(pieces), order)
        self.parts = parts

    def subgradients_of_parts(self, v: Array, step: float) -> list[Array]:
        """Return a subgradient of each part at the proximal point of v. The slope of -log det is the rest."""
        eigenvalues, basis = self._eigendecomposition(v)
        moved = self.scalar.proximal_point(eigenvalues, np.full(self.order, step))
        remaining = (eigenvalues - moved) / step + 1 / moved
        slopes = [np.zeros(self.order)] * len(self.parts)
        # A part with a slope has little choice, so it goes before the bounds, which take whatever is left.
        for number in np.argsort([part.is_indicator for part in self.parts], kind="stable"):
            slopes[number] = self.parts[number].nearest_subgradient(moved, remaining)
            remaining = remaining - slopes[number]
        return [self._symmetric_part((basis * of_part) @ basis.T) for of_part in slopes]
