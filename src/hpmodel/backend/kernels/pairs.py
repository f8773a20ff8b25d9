"""Sequential minimal optimisation: descent on a dense quadratic form by moves of two variables at a time."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpmodel.backend.kernels.arguments import DataRows, DoubleMatrix, Indices, Vector
from hpmodel.backend.kernels.helpers import helper
from hpmodel.backend.kernels.kernel import kernel
from hpmodel.backend.kernels.separable import KINK, LEFT_SLOPE, LOWER, RIGHT_SLOPE, UPPER

# Along two equal rows of K there is no curvature, so a pair gets at least this fraction of its diagonal entries.
_LEAST_CURVATURE = 1e-12


class DenseForm(NamedTuple):
    """The Hessian diag(ridge) + S'K S, apart from the dense matrix K.

    Attributes
    ----------
    places, scales
        Column j of S has the one entry scales[j], in the row places[j].
    diagonal
        The diagonal of the whole Hessian.
    """

    places: Indices
    scales: Vector
    ridge: Vector
    diagonal: Vector


@helper
def _slope_upwards(pieces: DoubleMatrix, j: int, u: float) -> float:
    if u >= pieces[j, UPPER]:
        return np.inf
    return pieces[j, RIGHT_SLOPE] if u >= pieces[j, KINK] else pieces[j, LEFT_SLOPE]


@helper
def _slope_downwards(pieces: DoubleMatrix, j: int, u: float) -> float:
    if u <= pieces[j, LOWER]:
        return -np.inf
    return pieces[j, LEFT_SLOPE] if u <= pieces[j, KINK] else pieces[j, RIGHT_SLOPE]


@kernel()
def descend_by_pairs(
    K: DataRows, form: DenseForm, gradient: Vector, u: Vector, pieces: DoubleMatrix, reduction: float, most_moves: int
) -> int:
    """Minimise a quadratic plus a separable g, by moves that keep the sum of u.

    It updates u and the quadratic's `gradient`, and returns the number of moves. It ends once the steepest slope of
    any pair has fallen by the factor `reduction`.
    """
    places, scales, ridge, diagonal = form
    size = len(u)
    upwards = np.empty(size)
    downwards = np.empty(size)
    for k in range(size):
        upwards[k] = _slope_upwards(pieces, k, u[k])
        downwards[k] = _slope_downwards(pieces, k, u[k])

    goal = 0.0
    for move in range(most_moves):
        # The variable to raise is the one that is cheapest to raise.
        i = 0
        least = np.inf
        greatest = -np.inf
        for k in range(size):
            greatest = max(greatest, gradient[k] + downwards[k])
            if gradient[k] + upwards[k] < least:
                i = k
                least = gradient[k] + upwards[k]
        if move == 0:
            goal = reduction * (greatest - least)
        if not greatest - least > goal:
            return move

        # The one to lower is the one with which the pair gains the most.
        row_i = K[places[i]]
        j = i
        best_slope = 0.0
        best_curvature = 1.0
        for k in range(size):
            slope = max(gradient[k] + downwards[k] - least, 0.0)
            both = diagonal[i] + diagonal[k]
            curvature = max(both - 2 * scales[i] * scales[k] * row_i[places[k]], _LEAST_CURVATURE * both)
            if slope * slope * best_curvature > best_slope * best_slope * curvature:
                j = k
                best_slope = slope
                best_curvature = curvature

        # Neither goes past its next kink or bound, and one that gets there lands on it exactly.
        ceiling = min(pieces[i, KINK], pieces[i, UPPER]) if u[i] < pieces[i, KINK] else pieces[i, UPPER]
        floor = max(pieces[j, KINK], pieces[j, LOWER]) if u[j] > pieces[j, KINK] else pieces[j, LOWER]
        step = min(best_slope / best_curvature, ceiling - u[i], u[j] - floor)
        u[i] = ceiling if step == ceiling - u[i] else u[i] + step
        u[j] = floor if step == u[j] - floor else u[j] - step
        for k in (i, j):
            upwards[k] = _slope_upwards(pieces, k, u[k])
            downwards[k] = _slope_downwards(pieces, k, u[k])

        row_j = K[places[j]]
        step_i = step * scales[i]
        step_j = step * scales[j]
        for k in range(size):
            gradient[k] += scales[k] * (step_i * row_i[places[k]] - step_j * row_j[places[k]])
        gradient[i] += step * ridge[i]
        gradient[j] -= step * ridge[j]
    return most_moves
