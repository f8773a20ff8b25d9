"""Anderson's acceleration of a fixed-point iteration v -> v + r(v).

It finds the combination of the last few steps whose residuals r cancel best, in the sense of least squares, and applies
the same combination to the iterates. See Walker and Ni, "Anderson acceleration for fixed-point iterations", 2011.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpmodel.backend.linear.arrays import Array, inner
from hpmodel.backend.linear.cholesky import Cholesky

# The next iterate is extrapolated from this many earlier steps. Each of them is stored as two vectors.
ANDERSON_MEMORY = 10

# Successive steps can be nearly parallel, and this shift keeps their least squares problem regular.
_DIAGONAL_SHIFT = 1e-10

# An extrapolation that makes the residual grow by more than this factor is taken back.
_MOST_RESIDUAL_GROWTH = 2.0


class _PlainStep(NamedTuple):
    """A step without extrapolation, which leads to v + r(v)."""

    iterate: Array
    residual: Array
    squared_norm: float


class Anderson:
    """The memory of one run of the iteration.

    Attributes
    ----------
    residual_changes, iterate_changes
        The differences between successive plain steps, in circular buffers.
    gram
        The inner products of the residual changes.
    count
        How many differences have been recorded since the memory was last cleared.
    """

    def __init__(self, size: int) -> None:
        self.residual_changes, self.iterate_changes = np.empty((2, ANDERSON_MEMORY, size))
        self.gram = np.zeros((ANDERSON_MEMORY, ANDERSON_MEMORY))
        self.count = 0
        self.previous: _PlainStep | None = None

    def next_iterate(self, v: Array, residual: Array) -> Array:
        """Return the iterate that follows v, given r(v)."""
        plain = _PlainStep(v + residual, residual, inner(residual, residual))
        previous = self.previous
        if previous is None:
            self.previous = plain
            return plain.iterate
        was_extrapolated = self.count > 0
        if was_extrapolated and not plain.squared_norm <= _MOST_RESIDUAL_GROWTH**2 * previous.squared_norm:
            self.count = 0
            self.previous = None
            return previous.iterate

        slot = self.count % ANDERSON_MEMORY
        self.residual_changes[slot] = residual - previous.residual
        self.iterate_changes[slot] = plain.iterate - previous.iterate
        self.previous = plain
        self.count += 1

        used = min(self.count, ANDERSON_MEMORY)
        products = self.residual_changes[:used] @ self.residual_changes[slot]
        self.gram[slot, :used] = products
        self.gram[:used, slot] = products
        factor = Cholesky(self.gram[:used, :used], _DIAGONAL_SHIFT)
        coefficients = factor.solve(self.residual_changes[:used] @ residual)
        return plain.iterate - coefficients @ self.iterate_changes[:used]
