"""The dense Hessians on the working sets of one run, each made only as exactly as its step needs.

A Hessian only steers a step. One with a relative error e leaves about that fraction of the step undone, so a loosely
solved model may keep the last matrix while the curvatures have hardly changed, or take one from a sample of the rows.
Gradients and certificates always come from all the rows.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpmodel.backend.homotopy.model import QuadraticModel
from hpmodel.backend.linear.arrays import TINY, Array
from hpmodel.backend.linear.hessian import Hessian
from hpmodel.backend.linear.row_sampling import sampled_block

# Approximate matrices serve for this many steps of the loop, after which convergence is overdue.
_APPROXIMATE_STEPS = 9

# A matrix may be off by this multiple of the forcing term. Its error is spread over all directions, and costs far
# less than the same error in the solve, which lies in the slowest ones.
_ERROR_PER_FORCING = 5

# The matrices no longer steer well if a step's decrement is above this fraction of the one before.
_POOR_CONTRACTION = 0.9


class _KeptMatrix(NamedTuple):
    """A Hessian on the chosen variables, the `diagonal` that this has without the ridge, and its relative error."""

    hessian: Hessian
    chosen: Array
    matrix: Array
    diagonal: Array
    error: float


class GramMatrices:
    """Makes the matrices of one run.

    Attributes
    ----------
    approximate_steps_left
        For how many more steps a matrix may be in single precision, sampled, or kept from an earlier step.
    """

    def __init__(self) -> None:
        self.approximate_steps_left = _APPROXIMATE_STEPS
        self._kept: _KeptMatrix | None = None
        self._may_save_rows = True
        self._has_saved_rows = False
        self._last_decrement = np.inf

    def insist_on_exact(self) -> None:
        """Make all later matrices exact."""
        self.approximate_steps_left = 0

    def observe(self, decrement: float) -> None:
        """Learn the length of a step, and stop sampling and keeping matrices if they have ceased to steer well."""
        if self._has_saved_rows and not decrement < _POOR_CONTRACTION * self._last_decrement:
            self._may_save_rows = False
        self._last_decrement = decrement

    def of(self, model: QuadraticModel, chosen: Array) -> Array:
        """Return the model's Hessian on the sorted, chosen variables. The caller must not change it."""
        hessian = model.hessian
        self.approximate_steps_left -= 1
        self._has_saved_rows = False
        if self.approximate_steps_left < 0 or model.target.accuracy is not None:
            return hessian.block(chosen)
        if not (self._may_save_rows and all(curvature.is_diagonal for _, curvature in hessian.parts)):
            return hessian.block(chosen, rough=True)

        allowed_error = _ERROR_PER_FORCING * model.target.forcing
        matrix = self._from_kept(hessian, chosen, allowed_error)
        if matrix is None:
            # A quadratic's matrix is worth all its rows, since it is kept for every later step.
            sampling_error = 0.0 if model.point.smooth.is_quadratic else allowed_error
            matrix, error = sampled_block(hessian, chosen, sampling_error)
            self._kept = _KeptMatrix(hessian, chosen, matrix, matrix.diagonal().copy(), error)
            self._has_saved_rows = error > 0
        matrix.flat[:: len(chosen) + 1] += hessian.diagonal[chosen]
        return matrix

    def _from_kept(self, hessian: Hessian, chosen: Array, allowed_error: float) -> Array | None:
        kept = self._kept
        if kept is None or kept.error > allowed_error or not len(kept.chosen) >= len(chosen):
            return None
        places = np.searchsorted(kept.chosen, chosen).clip(max=len(kept.chosen) - 1)
        if (kept.chosen[places] != chosen).any():
            return None
        drift = _drift(kept.hessian, hessian)
        if not drift <= allowed_error / 2:
            return None
        self._has_saved_rows = drift + kept.error > 0
        matrix = kept.matrix.take(places, axis=0).take(places, axis=1)
        np.fill_diagonal(matrix, kept.diagonal[places])
        return matrix


def _drift(old: Hessian, new: Hessian) -> float:
    """Return the largest relative change in the curvatures of any part, in the mean over its rows."""
    if [operator for operator, _ in old.parts] != [operator for operator, _ in new.parts]:
        return np.inf
    drift = 0.0
    for (_, before), (_, after) in zip(old.parts, new.parts):
        change = np.abs(after.diagonal - before.diagonal).sum()
        drift = max(drift, change / (abs(after.diagonal.sum()) + TINY))
    return drift
