"""The kernel of the active-set solver: a whole solve of a packed model, with its KKT test, in one compiled call.

Problem
-------
    minimise  x'Px / 2 + q'x + h(A x + shift),

where h is a sum of squares, piecewise linear functions and indicators of second-order cones (see `packed.py`).

Steps
-----
This is the proximal method of multipliers. Each round has multipliers y, penalties sigma, a centre c and proximal
weights rho, and minimises the augmented Lagrangian

    x'Px / 2 + q'x + sum(rho (x - c)^2) / 2 + e(v),   with v = A x + shift + y / sigma.

Here e is the Moreau envelope of h for the parameter 1 / sigma. Squares are smooth already, so they enter as they are.

1. At the start of a round, set sigma and rho, and move the centre to x.
2. Compute v, and from it the next multipliers and the rows' curvatures, which mark the active set.
3. If the round's minimum has been reached, adopt those multipliers and run the KKT test. Return if it passes, and
   otherwise begin a new round, with larger penalties until they reach their ceiling.
4. Factorise the Newton matrix, unless the last factorisation still holds.
5. Solve for the semismooth Newton direction.
6. Move along it by an exact line search.
7. The minimum counts as reached if the active set did not change, or if the step gained little. Go to step 2.

From the answer to a neighbouring problem the active set is nearly right, so a few steps suffice.

Source
------
Rockafellar, "Augmented Lagrangians and applications of the proximal point algorithm in convex programming", 1976.
Hermans, Themelis and Patrinos, "QPALM: a Newton-type proximal augmented Lagrangian method for quadratic programs",
2019. The rules for the penalties and for the end of a round are our own.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from hpmodel.backend.budget import OPERATIONS_PER_SECOND
from hpmodel.backend.judge.compiled import SCRATCH_ROWS, kkt_error
from hpmodel.backend.kernels.arguments import Vector
from hpmodel.backend.kernels.helpers import dot, helper
from hpmodel.backend.kernels.kernel import STATEMENT_COST, kernel
from hpmodel.backend.kernels.lagrangian import differentiate_rows, search_line, write_newton_matrix
from hpmodel.backend.kernels.ldl import FactorPattern, factorise, substitute
from hpmodel.backend.kernels.packed import (
    IS_SQUARE,
    PackedData,
    PackedStructure,
    are_scales_outdated,
    gradient_range,
    multiply,
    primal_scale,
)
from hpmodel.backend.linear.arrays import Array

# In the scaled model, these are the full penalty sigma and the proximal weight rho that goes with it. Each update of
# the multipliers then gains about five digits.
_FULL_PENALTY = 1e5
_PROXIMAL_WEIGHT = 1e-5

# A penalty that is below its ceiling grows by this factor in each round.
_PENALTY_GROWTH = 10

# A round ends once a Newton step would gain less than this fraction of the squared size of the update of y and c.
_INNER_ACCURACY = 0.1

# A step that is longer than this, and keeps the active set, counts as the full Newton step.
_NEARLY_FULL_STEP = 0.5

# The solver aims at this fraction of the tolerance, since the next digit costs only microseconds.
_TOLERANCE_FRACTION = 0.1

# An error that stalls below this is put down to rounding.
_ROUNDING_ERROR = 1e-6

# This kernel takes about ten seconds to compile, so it is worth a larger loss than the others.
_PATIENCE = 3 * OPERATIONS_PER_SECOND

# `resolve` returns this in place of its number of steps if the model must be scaled anew.
OUTDATED_SCALES = -1


class PenaltyFractions(NamedTuple):
    """The fractions of the full penalty with which each kind of row begins. A bound is a scalar row of one entry."""

    bounds: float
    long_rows: float
    cones: float


# The kernel gets those fractions as an array. These are its indices, in the order of the fields above.
_BOUNDS = 0
_LONG_ROWS = 1
_CONES = 2


@helper
def _copy(source: Array, target: Array) -> bool:
    """Copy the source to the start of the target, and return whether that changed any entry."""
    has_changed = False
    for i in range(len(source)):
        has_changed |= target[i] != source[i]
        target[i] = source[i]
    return has_changed


@helper
def _snap_to_active_bounds(structure: PackedStructure, data: PackedData, x: Array, curvatures: Array) -> None:
    """Put each variable exactly on the kink or bound of an active row that has no other entry."""
    for i in range(len(structure.functions)):
        entry = structure.row_starts[i]
        is_active = curvatures[i] != 0 and structure.functions[i, IS_SQUARE] == 0
        if is_active and structure.row_starts[i + 1] == entry + 1 and data.entries[entry] != 0:
            x[structure.columns[entry]] = -data.shift[i] / data.entries[entry]


def _loss_of_solve(
    structure: PackedStructure, pattern: FactorPattern, data: PackedData, x: Array, y: Array, *_: Any
) -> float:
    """Some thirty steps each factorise once, and make some ten passes over the data."""
    factorisation = np.sum(np.diff(pattern.column_starts) ** 2.0) / 2
    passes = 10 * (len(data.entries) + len(data.quadratic) + len(x) + len(y))
    return 30 * STATEMENT_COST * (factorisation + passes)


@kernel(_loss_of_solve, patience=_PATIENCE)
def resolve(
    structure: PackedStructure,
    pattern: FactorPattern,
    data: PackedData,
    x: Vector,
    y: Vector,
    penalty_fractions: Vector,
    tolerance: float,
    most_steps: int,
) -> tuple[float, float, int]:
    """Solve a packed model from x and the multipliers y, and overwrite both with the answer.

    Return the KKT residual, the objective and the number of Newton steps. The first two are infinite if the steps ran
    out. The last is `OUTDATED_SCALES` if the structure's scales do not suit the data, and then nothing was done.
    """
    n, m = len(x), len(y)
    functions = structure.functions
    if are_scales_outdated(structure, data, np.empty(n + m)):
        return np.inf, np.inf, OUTDATED_SCALES
    primal = primal_scale(structure, data, x)
    _, dual = gradient_range(structure, data, primal)

    # Helpers cannot allocate, so all arrays are made here: first for the Newton system.
    L = np.empty(len(pattern.rows))
    D = np.empty(len(pattern.column_starts) - 1)
    right_side = np.empty(len(D))

    # These have an entry for each row.
    penalties = np.empty(m)
    v = np.empty(m)
    v_direction = np.empty(m)
    trial_v = np.empty(m)
    next_y = np.empty(m)
    curvatures = np.empty(m)
    factored_curvatures = np.empty(m)

    # These have an entry for each variable. The quadratic is the part of the Lagrangian without e.
    proximal_weights = np.empty(n)
    centre = np.empty(n)
    quadratic_gradient = np.empty(n)
    gradient = np.empty(n)
    direction = np.empty(n)
    quadratic_product = np.empty(n)
    candidate = np.empty(n)
    judge_scratch = np.empty((SCRATCH_ROWS, max(m, n)))

    # A row's penalty is min(its first fraction * growth, ceiling) times the full one.
    growth = 1.0
    ceiling = 1.0
    is_new_round = True
    is_minimised = False
    is_slow = penalty_fractions[_BOUNDS] < 1
    last_error = np.inf
    steps = 0
    while steps < most_steps:
        # 1. Set the penalties, the proximal weights and the centre.
        if is_new_round:
            for i in range(m):
                if structure.nodes[n + i] < 0:
                    kind = _BOUNDS
                elif i < len(functions):
                    kind = _LONG_ROWS
                else:
                    kind = _CONES
                fraction = min(penalty_fractions[kind] * growth, ceiling)
                penalties[i] = fraction * _FULL_PENALTY * dual / primal * structure.row_scales[i] ** 2
            scaled_weight = _PROXIMAL_WEIGHT / min(penalty_fractions[_BOUNDS] * growth, ceiling) * dual / primal
            for j in range(n):
                proximal_weights[j] = scaled_weight / structure.column_scales[j] ** 2
                centre[j] = x[j]

        # 2. Find the next multipliers and the active set.
        multiply(structure.row_starts, structure.columns, data.entries, x, v)
        for i in range(m):
            v[i] += data.shift[i] + (0.0 if i < len(functions) and functions[i, IS_SQUARE] else y[i] / penalties[i])
        differentiate_rows(structure, data.weights, penalties, v, next_y, curvatures)

        # 3. End the round.
        is_new_round = is_minimised
        if is_minimised:
            _copy(next_y, y)
            _copy(x, candidate)
            _snap_to_active_bounds(structure, data, candidate, curvatures)
            error, objective = kkt_error(structure, data, candidate, y, judge_scratch)
            has_stalled = error > last_error / 2
            last_error = error
            accepted_error = tolerance * (1.0 if has_stalled else _TOLERANCE_FRACTION)
            if error <= accepted_error or error == np.inf:
                _copy(candidate, x)
                return error, objective, steps
            # A large penalty magnifies the rounding in the multipliers.
            if has_stalled and error < _ROUNDING_ERROR:
                ceiling /= _PENALTY_GROWTH
            growth *= _PENALTY_GROWTH
            is_minimised = False
            is_slow = is_slow or has_stalled
            continue

        # 4. Factorise if the curvatures have changed, or if the proximal weights are still falling.
        steps += 1
        have_curvatures_changed = _copy(curvatures, factored_curvatures)
        if have_curvatures_changed or steps == 1 or penalty_fractions[_BOUNDS] * growth <= 1:
            write_newton_matrix(structure, data, penalties, v, curvatures, proximal_weights, L, D)
            factorise(pattern, L, D, right_side)

        # 5. Form the gradient, and solve. On the way, measure how far the centre and the multipliers would move.
        multiply(structure.quadratic_starts, structure.quadratic_columns, data.quadratic, x, quadratic_gradient)
        squared_update = 0.0
        for j in range(n):
            quadratic_gradient[j] += data.linear[j] + proximal_weights[j] * (x[j] - centre[j])
            squared_update += proximal_weights[j] * (x[j] - centre[j]) ** 2
            gradient[j] = quadratic_gradient[j]
        for i in range(m):
            if i >= len(functions) or not functions[i, IS_SQUARE]:
                squared_update += (next_y[i] - y[i]) ** 2 / penalties[i]
            if next_y[i] != 0:
                for entry in range(structure.row_starts[i], structure.row_starts[i + 1]):
                    gradient[structure.columns[entry]] += next_y[i] * data.entries[entry]
        right_side.fill(0.0)
        for j in range(n):
            right_side[structure.nodes[j]] = -gradient[j]
        substitute(pattern, L, D, right_side)
        for j in range(n):
            direction[j] = right_side[structure.nodes[j]]

        # 6. Search along the direction.
        slope = dot(gradient, direction, 0, n)
        multiply(structure.row_starts, structure.columns, data.entries, direction, v_direction)
        multiply(structure.quadratic_starts, structure.quadratic_columns, data.quadratic, direction, quadratic_product)
        for j in range(n):
            quadratic_product[j] += proximal_weights[j] * direction[j]
        quadratic_slope = dot(quadratic_gradient, direction, 0, n)
        quadratic_curvature = dot(quadratic_product, direction, 0, n)
        length = 0.0
        if slope < 0:
            length = search_line(
                structure,
                data.weights,
                penalties,
                v,
                v_direction,
                slope,
                quadratic_slope,
                quadratic_curvature,
                next_y,
                curvatures,
                trial_v,
            )
        for j in range(n):
            x[j] += length * direction[j]

        # 7. On an unchanged active set the step was exact. Cones are curved, but are left out of that comparison
        # while the error falls fast. The copy serves only to compare, since step 2 writes the curvatures anew.
        compared_rows = m if is_slow else len(functions)
        was_exact = length > _NEARLY_FULL_STEP and not _copy(factored_curvatures[:compared_rows], curvatures)
        is_minimised = was_exact or not -slope > _INNER_ACCURACY * squared_update
    return np.inf, np.inf, steps
