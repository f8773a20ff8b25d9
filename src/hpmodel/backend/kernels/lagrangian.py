"""The derivatives of the proximal augmented Lagrangian of a packed model, and the line search along it.

These are the parts of the method in `resolve.py`, whose docstring defines the symbols. The rows enter through
v = A x + shift + y / sigma. Each adds a smooth function of v to the Lagrangian, whose derivative is the row's next
multiplier, and whose second derivative we call the row's curvature.
"""

from __future__ import annotations

import numpy as np

from hpmodel.backend.kernels.helpers import dot, helper
from hpmodel.backend.kernels.packed import IS_SQUARE, LEFT_SLOPE, LOWER, RIGHT_SLOPE, UPPER, PackedData, PackedStructure
from hpmodel.backend.linear.arrays import Array

# The line search gives up after this many trials, by which time bisection alone would have reached rounding.
_MOST_TRIALS = 50

# The line search ends once the slope has shrunk to this fraction of its first value.
_SLOPE_REDUCTION = 1e-4


@helper
def differentiate_rows(
    structure: PackedStructure, weights: Array, penalties: Array, v: Array, multipliers: Array, curvatures: Array
) -> None:
    """Write each row's multiplier and curvature at v.

    A piecewise linear row is active if the penalty holds it at its kink or bound. Its multiplier is then sigma v, and
    its curvature sigma. Otherwise its multiplier is one of its two slopes, and its curvature is zero.

    A cone's multiplier is sigma times the projection of v on the polar cone. Its rows get the curvature in the
    directions that are orthogonal to both the head and the tail of v. `write_newton_matrix` adds the rest.
    """
    functions = structure.functions
    for i in range(len(functions)):
        if functions[i, IS_SQUARE]:
            multipliers[i], curvatures[i] = 2 * weights[i] * v[i], 2 * weights[i]
            continue
        trial = penalties[i] * v[i]
        least, most = weights[i] * functions[i, LEFT_SLOPE], weights[i] * functions[i, RIGHT_SLOPE]
        is_active = (
            (least < trial < most)
            or (trial < least and functions[i, LOWER] == 0)
            or (trial >= most and functions[i, UPPER] == 0)
        )
        if is_active:
            multipliers[i], curvatures[i] = trial, penalties[i]
        else:
            multipliers[i], curvatures[i] = min(max(trial, least), most), 0.0

    for cone in range(len(structure.cone_starts) - 1):
        head, end = structure.cone_starts[cone], structure.cone_starts[cone + 1]
        tail_norm = np.sqrt(dot(v, v, head + 1, end))
        # The projection keeps this fraction of the tail: none inside the cone, and all inside the polar cone.
        if tail_norm <= v[head]:
            fraction = 0.0
        elif tail_norm <= -v[head]:
            fraction = 1.0
        else:
            fraction = (tail_norm - v[head]) / (2 * tail_norm)
        for i in range(head, end):
            multipliers[i], curvatures[i] = penalties[head] * fraction * v[i], penalties[head] * fraction
        if 0 < fraction < 1:
            multipliers[head] = -penalties[head] * fraction * tail_norm


@helper
def write_newton_matrix(
    structure: PackedStructure,
    data: PackedData,
    penalties: Array,
    v: Array,
    curvatures: Array,
    proximal_weights: Array,
    L: Array,
    D: Array,
) -> None:
    """Write the matrix [[P + diag(rho), B'], [B, -I]] to its strict lower triangle L and its diagonal D.

    B'B is the rows' part of the Hessian, so row i of B is mostly sqrt(curvatures[i]) times that of A. Keeping B apart
    avoids the fill of B'B. A scalar row of one entry causes no fill, and goes straight to the diagonal.
    """
    n = len(proximal_weights)
    starts = structure.row_starts
    nodes = structure.nodes
    positions = structure.factor_positions
    A = data.entries
    L.fill(0.0)
    D.fill(-1.0)

    for j in range(n):
        D[nodes[j]] = proximal_weights[j]
        for entry in range(structure.quadratic_starts[j], structure.quadratic_starts[j + 1]):
            if structure.quadratic_factor_positions[entry] >= 0:
                L[structure.quadratic_factor_positions[entry]] = data.quadratic[entry]
            elif structure.quadratic_columns[entry] == j:
                D[nodes[j]] += data.quadratic[entry]

    for i in range(len(curvatures)):
        root = np.sqrt(curvatures[i])
        if root == 0:
            continue
        for entry in range(starts[i], starts[i + 1]):
            if nodes[n + i] < 0:
                D[nodes[structure.columns[entry]]] += curvatures[i] * A[entry] ** 2
            else:
                L[positions[entry]] = root * A[entry]

    # Where v projects on the boundary of a polar cone, let t be its tail divided by the tail's norm. The tail's rows
    # of B are then sqrt(curvature) (I - t t') A_tail, and the head's row is sqrt(sigma / 2) (t' A_tail - A_head).
    for cone in range(len(structure.cone_starts) - 1):
        head, end = structure.cone_starts[cone], structure.cone_starts[cone + 1]
        if not 0 < curvatures[head] < penalties[head]:
            continue
        tail_norm = np.sqrt(dot(v, v, head + 1, end))
        root = np.sqrt(curvatures[head])
        # The rows of a cone share their pattern, so entry k of each is in the same column.
        for k in range(np.int64(starts[head + 1]) - np.int64(starts[head])):
            along_tail = 0.0
            for i in range(head + 1, end):
                along_tail += v[i] * A[starts[i] + k] / tail_norm
            for i in range(head + 1, end):
                L[positions[starts[i] + k]] -= root * v[i] * along_tail / tail_norm
            L[positions[starts[head] + k]] = np.sqrt(penalties[head] / 2) * (along_tail - A[starts[head] + k])


@helper
def search_line(
    structure: PackedStructure,
    weights: Array,
    penalties: Array,
    v: Array,
    v_direction: Array,
    first_slope: float,
    quadratic_slope: float,
    quadratic_curvature: float,
    multipliers: Array,
    curvatures: Array,
    trial_v: Array,
) -> float:
    """Return the step length t <= 1 that minimises the Lagrangian along a direction of descent.

    The slope at t is `first_slope` for t = 0, and in general

        quadratic_slope + t quadratic_curvature + v_direction' multipliers(v + t v_direction).

    Newton's method finds its root, with bisection as a safeguard. `multipliers` and `curvatures` are left with their
    values at the last trial, and `trial_v` is scratch space.
    """
    too_short, too_long = 0.0, np.inf
    length = 1.0
    for _ in range(_MOST_TRIALS):
        for i in range(len(v)):
            trial_v[i] = v[i] + length * v_direction[i]
        differentiate_rows(structure, weights, penalties, trial_v, multipliers, curvatures)
        slope = quadratic_slope + length * quadratic_curvature
        curvature = quadratic_curvature
        for i in range(len(v)):
            slope += multipliers[i] * v_direction[i]
            curvature += curvatures[i] * v_direction[i] ** 2
        if abs(slope) <= -_SLOPE_REDUCTION * first_slope or (slope < 0 and length == 1):
            break

        if slope < 0:
            too_short = length
        else:
            too_long = length
        length -= slope / curvature
        if not too_short < length < too_long:
            length = (too_short + too_long) / 2
    return length
