"""Kernels for a separable penalty g(x) = sum(g_j(x_j)), and for coordinate descent on a quadratic plus that penalty.

    g_j(x) = max(left slope * (x - kink), right slope * (x - kink))   for lower <= x <= upper

That covers l1 norms, hinges and bounds. Row j of the table `pieces` holds the five numbers of g_j. Except in coordinate
descent, a table of a single row stands for all j.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from hpmodel.backend.kernels import separable_in_numpy as in_numpy
from hpmodel.backend.kernels.arguments import DataEntries, DataIndices, DoubleMatrix, Flags, Integers, Pointers, Vector
from hpmodel.backend.kernels.helpers import add_multiple, helper
from hpmodel.backend.kernels.kernel import NUMPY_CALL_COST, STATEMENT_COST, kernel
from hpmodel.backend.kernels.separable_in_numpy import JUST_INSIDE, LEAST_CURVATURE, NO_SCALE
from hpmodel.backend.linear.arrays import Array

# These are the columns of `pieces`, in the order of the arguments of `Piecewise`.
LEFT_SLOPE = 0
RIGHT_SLOPE = 1
KINK = 2
LOWER = 3
UPPER = 4

# These define Knuth's linear congruential generator of 64 bits, by which `descend_columns` shuffles.
_RANDOM_MULTIPLIER = 6364136223846793005
_RANDOM_INCREMENT = 1442695040888963407

# Only this many leading bits of that generator are used, since its last bits have short periods.
_RANDOM_BITS = 32


@helper
def _piece_value(pieces: Array, j: int, x: float) -> float:
    """Return g_j(x) without regard to its bounds."""
    return max(pieces[j, LEFT_SLOPE] * (x - pieces[j, KINK]), pieces[j, RIGHT_SLOPE] * (x - pieces[j, KINK]))


@helper
def _piece_minimiser(pieces: Array, j: int, x: float, gradient: float, curvature: float, weight: float) -> float:
    """Return the z that minimises gradient (z - x) + curvature (z - x)^2 / 2 + weight g_j(z), for curvature > 0."""
    # The result lies between the minimisers for the two slopes, as near to the kink as it can.
    z = max(pieces[j, KINK], x - (gradient + weight * pieces[j, RIGHT_SLOPE]) / curvature)
    z = min(z, x - (gradient + weight * pieces[j, LEFT_SLOPE]) / curvature)
    return min(max(z, pieces[j, LOWER]), pieces[j, UPPER])


def _loss_of_one_pass(_: Array, vector: Array, *__: Any) -> float:
    """The stand-ins in NumPy make some fifteen passes for the kernels' one."""
    return 15 * (NUMPY_CALL_COST + len(vector))


@kernel(_loss_of_one_pass, in_numpy.drain_into_proximal_point)
def drain_into_proximal_point(pieces: DoubleMatrix, centre: Vector, steps: Vector, slopes: Vector, x: Vector) -> None:
    """Write the proximal point of centre - steps * slopes into x, and set `slopes` to zero."""
    if len(pieces) == 1:
        # With the five numbers held in registers, the loop vectorises.
        left, right, kink, lower, upper = pieces[0]
        for j in range(len(centre)):
            z = max(kink, centre[j] - steps[j] * (slopes[j] + right))
            z = min(z, centre[j] - steps[j] * (slopes[j] + left))
            x[j] = min(max(z, lower), upper)
    else:
        for j in range(len(centre)):
            z = max(pieces[j, KINK], centre[j] - steps[j] * (slopes[j] + pieces[j, RIGHT_SLOPE]))
            z = min(z, centre[j] - steps[j] * (slopes[j] + pieces[j, LEFT_SLOPE]))
            x[j] = min(max(z, pieces[j, LOWER]), pieces[j, UPPER])
    slopes[:] = 0


@kernel(_loss_of_one_pass, in_numpy.total_value)
def total_value(pieces: DoubleMatrix, x: Vector) -> float:
    """Return g(x) for an x within the bounds."""
    total = 0.0
    if len(pieces) == 1:
        left, right, kink, _, _ = pieces[0]
        for j in range(len(x)):
            offset = x[j] - kink
            total += offset * (right if offset > 0 else left)
        return total
    for j in range(len(x)):
        total += _piece_value(pieces, j, x[j])
    return total


@kernel(_loss_of_one_pass, in_numpy.total_change, has_sparse_sums=True)
def total_change(pieces: DoubleMatrix, x: Vector, z: Vector) -> float:
    """Return g(z) - g(x). It is summed entry by entry, so a small change is not lost in the rounding of g."""
    total = 0.0
    for j in range(len(x)):
        if x[j] != z[j]:
            row = min(j, len(pieces) - 1)
            total += _piece_value(pieces, row, z[j]) - _piece_value(pieces, row, x[j])
    return total


@kernel(_loss_of_one_pass, in_numpy.residuals)
def residuals(
    pieces: DoubleMatrix, x: Vector, gradient: Vector, weight: float, residual: Vector, is_free: Flags
) -> None:
    """Write to `residual` the element of gradient + weight * dg(x) that is closest to zero.

    `is_free` gets whether each entry of x is off its kink and its bounds, so that g_j is differentiable there.
    """
    for j in range(len(x)):
        row = min(j, len(pieces) - 1)
        # The subdifferential of weight * g_j is the interval [least, most].
        if x[j] <= pieces[row, LOWER]:
            least = -np.inf
        else:
            least = weight * (pieces[row, RIGHT_SLOPE] if x[j] > pieces[row, KINK] else pieces[row, LEFT_SLOPE])
        if x[j] >= pieces[row, UPPER]:
            most = np.inf
        else:
            most = weight * (pieces[row, LEFT_SLOPE] if x[j] < pieces[row, KINK] else pieces[row, RIGHT_SLOPE])
        residual[j] = gradient[j] + min(max(-gradient[j], least), most)
        is_free[j] = least == most


@kernel(_loss_of_one_pass, in_numpy.dual_scale)
def dual_scale(pieces: DoubleMatrix, gradient: Vector, linear: Vector, ridge: Vector) -> float:
    """Return the largest t in [0, 1] for which -(linear + t gradient) is in the domain of the conjugate g*, or -1.

    Entries with a ridge, which is a quadratic term, do not restrict t, since their conjugate is finite everywhere.
    """
    least_t, most_t = 0.0, 1.0
    for j in range(len(gradient)):
        row = min(j, len(pieces) - 1)
        # Each side of g_j that has no bound demands rate * t <= room.
        left_side = (gradient[j], -pieces[row, LEFT_SLOPE] - linear[j], -pieces[row, LOWER])
        right_side = (-gradient[j], pieces[row, RIGHT_SLOPE] + linear[j], pieces[row, UPPER])
        for rate, room, bound in (left_side, right_side):
            # Few entries tighten the interval, so it is tested before any division.
            if (rate * most_t > room or rate * least_t > room) and bound == np.inf and ridge[j] == 0:
                if rate > 0:
                    most_t = min(most_t, room / rate * JUST_INSIDE)
                elif rate < 0:
                    least_t = max(least_t, room / rate)
                else:
                    return NO_SCALE
    return most_t if least_t <= most_t else NO_SCALE


@kernel(_loss_of_one_pass, in_numpy.best_decrease)
def best_decrease(pieces: DoubleMatrix, x: Vector, gradient: Vector, ridge: Vector, weight: float) -> float:
    """Return how far gradient'(z - x) + sum(ridge (z - x)^2) / 2 + weight (g(z) - g(x)) can fall below zero."""
    total = 0.0
    for j in range(len(x)):
        row = min(j, len(pieces) - 1)
        # Most variables of a sparse fit rest at their kink, and are quickly seen to stay there.
        is_held = weight * pieces[row, LEFT_SLOPE] <= -gradient[j] <= weight * pieces[row, RIGHT_SLOPE]
        if is_held and x[j] == pieces[row, KINK] and pieces[row, LOWER] <= x[j] <= pieces[row, UPPER]:
            continue
        if ridge[j] > 0:
            z = _piece_minimiser(pieces, row, x[j], gradient[j], ridge[j], weight)
        else:
            if gradient[j] + weight * pieces[row, LEFT_SLOPE] > 0:
                z = -np.inf
            elif gradient[j] + weight * pieces[row, RIGHT_SLOPE] < 0:
                z = np.inf
            else:
                z = pieces[row, KINK]
            z = min(max(z, pieces[row, LOWER]), pieces[row, UPPER])
            if abs(z) == np.inf:
                return np.inf
        step = z - x[j]
        if step != 0:
            smooth_change = step * (gradient[j] + ridge[j] * step / 2)
            penalty_change = _piece_value(pieces, row, z) - _piece_value(pieces, row, x[j])
            total -= smooth_change + weight * penalty_change
    return total


def _loss_of_gram_descent(
    G: Array, gradient: Array, z: Array, pieces: Array, weight: float, tolerance: float, most_sweeps: int
) -> float:
    """A coordinate takes a dozen statements, and descent mostly reaches its tolerance within twenty sweeps."""
    return 12 * STATEMENT_COST * len(z) * min(most_sweeps, 20)


@kernel(_loss_of_gram_descent)
def descend_gram(
    G: DoubleMatrix,
    gradient: Vector,
    z: Vector,
    pieces: DoubleMatrix,
    weight: float,
    tolerance: float,
    most_sweeps: int,
) -> float:
    """Run cyclic coordinate descent on a quadratic with the dense Hessian G, plus weight * g.

    It moves z in place, and keeps `gradient` equal to the quadratic's gradient at z. A sweep's progress is the sum of
    G[j, j] * step^2 over its steps. The descent ends once that is within `tolerance`, and returns the last value.
    """
    progress = 0.0
    for _ in range(most_sweeps):
        progress = 0.0
        for j in range(len(z)):
            curvature = max(G[j, j], LEAST_CURVATURE)
            target = _piece_minimiser(pieces, j, z[j], gradient[j], curvature, weight)
            step = target - z[j]
            if step != 0:
                z[j] = target
                progress += curvature * step * step
                add_multiple(gradient, step, G[j], len(z))
        if progress <= tolerance:
            break
    return progress


def _loss_of_column_descent(*arguments: Any) -> float:
    """Each entry of B that a sweep visits takes a statement for the slope, and one for the update."""
    entries_left = arguments[-1]
    return 2 * STATEMENT_COST * entries_left


@kernel(_loss_of_column_descent, has_sparse_sums=True)
def descend_columns(
    starts: Pointers,
    rows: DataIndices,
    values: DataEntries,
    s: Vector,
    diagonal: Vector,
    ridge: Vector,
    gradient: Vector,
    x: Vector,
    z: Vector,
    image: Vector,
    pieces: DoubleMatrix,
    weight: float,
    order: Integers,
    tolerance: float,
    entries_left: float,
) -> float:
    """Run shuffled coordinate descent on a quadratic with the Hessian diag(ridge) + B' diag(s) B, plus weight * g.

    The first sweep visits all variables, and one that stands still is left out of the later sweeps. Return the
    progress of that first sweep, which is measured as in `descend_gram`.

    Parameters
    ----------
    starts, rows, values
        The matrix B in CSC form.
    s, diagonal
        The weights of the rows, and the Hessian's diagonal from `add_weighted_squares`.
    gradient, x
        The quadratic's gradient at the fixed point x.
    z, image
        The iterate and diag(s) B (z - x). Both are updated.
    order
        A permutation of the variables, which is shuffled in place.
    tolerance, entries_left
        The sweeps end once their progress is within the first, or they have visited as many entries as the second.
    """
    active_count = len(order)
    first_progress = -1.0
    random_state = np.uint64(len(order))
    while active_count:
        progress = 0.0
        moved_count = 0

        # This is the shuffle of Fisher and Yates. A product and a shift map the random bits to the range 0..i.
        for i in range(active_count - 1, 0, -1):
            random_state = random_state * np.uint64(_RANDOM_MULTIPLIER) + np.uint64(_RANDOM_INCREMENT)
            random_bits = random_state >> np.uint64(64 - _RANDOM_BITS)
            other = (random_bits * np.uint64(i + 1)) >> np.uint64(_RANDOM_BITS)
            order[i], order[other] = order[other], order[i]

        for i in range(active_count):
            j = order[i]
            slope = gradient[j] + ridge[j] * (z[j] - x[j])
            curvature = diagonal[j]
            for entry in range(starts[j], starts[j + 1]):
                slope += values[entry] * image[rows[entry]]
            target = _piece_minimiser(pieces, j, z[j], slope, curvature, weight)
            step = target - z[j]
            entries_left -= starts[j + 1] - starts[j] + 1
            if step != 0:
                z[j] = target
                # The variables that move gather at the front of the order, for the next sweep.
                order[i], order[moved_count] = order[moved_count], j
                progress += curvature * step * step
                moved_count += 1
                for entry in range(starts[j], starts[j + 1]):
                    image[rows[entry]] += step * values[entry] * s[rows[entry]]

        if first_progress < 0:
            first_progress = progress
        active_count = moved_count if progress > tolerance and entries_left > 0 else 0
    return first_progress


@kernel(_loss_of_one_pass, in_numpy.add_weighted_squares, has_sparse_sums=True)
def add_weighted_squares(starts: Pointers, rows: DataIndices, values: DataEntries, s: Vector, diagonal: Vector) -> None:
    """Add the diagonal of B' diag(s) B to `diagonal`. The first three arguments are B in CSC form."""
    for j in range(len(diagonal)):
        total = LEAST_CURVATURE
        for entry in range(starts[j], starts[j + 1]):
            total += s[rows[entry]] * values[entry] * values[entry]
        diagonal[j] += total
