"""Newton steps on a face of a separable penalty.

A face is a box on which the penalty is linear: each variable of the support may move as far as its next kink or bound.
On it the model is the quadratic <slope, move> + <move, H move> / 2. Newton's direction minimises that quadratic, but
may leave the box, so this module turns it into a step that stays inside.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpmodel.backend.linear.arrays import Array, LinearMap, inner
from hpmodel.backend.linear.cholesky import Cholesky

# One factorisation serves until this many variables have been fixed. Their solves then cost several new factorisations.
_MOST_FIXED = 200


class FaceBounds(NamedTuple):
    """The nearest kink or bound below each variable, and the nearest above."""

    lower: Array
    upper: Array


def face_around(z: Array, table: Array) -> FaceBounds:
    """Return the face that contains z, for the penalty whose `Separable.table` is given."""
    left_slope, right_slope, kink, lower, upper = table.T
    has_kink = left_slope < right_slope
    lower = np.where(has_kink & (z > kink), np.maximum(kink, lower), lower)
    upper = np.where(has_kink & (z < kink), np.minimum(kink, upper), upper)
    return FaceBounds(lower, upper)


def model_change(move: Array, slope: Array, apply_hessian: LinearMap) -> float:
    """Return how much a move within the face changes the model, or infinity if that is not a number."""
    change = inner(move, slope + apply_hessian(move) / 2)
    return np.inf if np.isnan(change) else change


def _breakpoints(z: Array, direction: Array, face: FaceBounds) -> tuple[Array, Array]:
    """Return the edge that each variable moves towards, and the step length at which it gets there."""
    edges = np.where(direction > 0, face.upper, face.lower)
    lengths = np.where(direction != 0, (edges - z) / direction, np.inf)
    return edges, lengths


def projected_search(
    start: Array, slope: Array, direction: Array, face: FaceBounds, apply_hessian: LinearMap
) -> tuple[Array, bool]:
    """Try a few step lengths along the direction, with each variable stopping at its edge.

    Return the best point, and whether the face is finished with: either the whole step fitted, or no length helps.
    """
    edges, breakpoints = _breakpoints(start, direction, face)
    first_breakpoint = float(breakpoints.min(initial=1.0))
    does_step_fit = first_breakpoint == 1
    lengths = [first_breakpoint]
    if not does_step_fit:
        # These span the range up to the whole step on a logarithmic scale.
        lengths += [first_breakpoint**0.5, first_breakpoint**0.2, 1.0]

    best = start
    best_change = 0.0
    for length in lengths:
        trial = np.where(breakpoints <= length, edges, start + length * direction)
        change = model_change(trial - start, slope, apply_hessian)
        if change < best_change:
            best = trial
            best_change = change
    return best, does_step_fit or best is start


def active_set_search(start: Array, direction: Array, face: FaceBounds, factor: Cholesky) -> tuple[Array, bool]:
    """Follow Newton's direction to the first edge, fix that variable, and go on with Newton's direction for the rest.

    Fixing variable j subtracts u u' from the inverse of H, where u is the inverse's column j over the square root of
    its entry j. Keeping these vectors lets the one factorisation of H serve all the smaller faces.

    Return the point, and whether it is the minimum of the last face.
    """
    size = len(start)
    z = start
    is_fixed = np.zeros(size, bool)
    downdates = np.empty((min(size, _MOST_FIXED), size))
    for count in range(len(downdates)):
        edges, breakpoints = _breakpoints(z, direction, face)
        blocking = int(np.argmin(breakpoints))
        length = breakpoints[blocking]
        if not length < 1:
            return z + direction, True
        z = np.clip(z + length * direction, face.lower, face.upper)
        z[blocking] = edges[blocking]
        is_fixed[blocking] = True

        unit_vector = np.zeros(size)
        unit_vector[blocking] = 1.0
        inverse_column = factor.solve(unit_vector) - downdates[:count, blocking] @ downdates[:count]
        pivot = inverse_column[blocking]
        if not pivot > 0:
            break
        downdates[count] = inverse_column / np.sqrt(pivot)
        direction = (1 - length) * (direction - direction[blocking] / pivot * inverse_column) * ~is_fixed
    return z, False
