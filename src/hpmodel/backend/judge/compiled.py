"""The KKT test of `kkt.py`, written as loops for packed models (see `kernels/packed.py`).

A re-solve of such a model can take less time than one call of NumPy, so the active-set kernel carries its own copy of
the test. A property test holds the two equal. The scales come from the answer that is judged and from the present data.

The copy is stricter in two ways, so a badly conditioned model may fail here and be left to an ordinary solve. It never
allows that curvature could absorb a residual by a tiny step. And it trusts a column's scale only as far as the terms
that act on that column bear the scale out.
"""

from __future__ import annotations

import numpy as np

from hpmodel.backend.judge.certificate import CANCELLATION_FLOOR
from hpmodel.backend.judge.descent import ESTIMATE_ALLOWANCE, GRADIENT_ROUNDING
from hpmodel.backend.judge.kkt import (
    INNER_PRODUCT_FLOOR,
    ROW_ROUNDING,
    SMALL_ENTRY_FLOOR,
    USER_UNITS_ALLOWANCE,
    ZERO_OBJECTIVE,
    ZERO_SOLUTION_FLOOR,
)
from hpmodel.backend.kernels.helpers import dot, helper
from hpmodel.backend.kernels.packed import (
    IS_SQUARE,
    LEFT_SLOPE,
    LOWER,
    RIGHT_SLOPE,
    UPPER,
    PackedData,
    PackedStructure,
    gradient_range,
    multiply,
    primal_scale,
    root_mean_square,
    write_diagonal_roots,
)
from hpmodel.backend.linear.arrays import TINY, Array

# A helper cannot allocate, so `kkt_error` keeps its vectors in these rows of an array that the caller provides.
_DUAL_RESIDUAL = 0
_GRADIENT_SCALE = 1
_ROW_VALUES = 2
_ROW_SIZES = 3
_ACTING_ENTRIES = 4
SCRATCH_ROWS = 5

# Scaling gives each column a largest entry of one, but that entry may be in a bound or an idle row, which say nothing
# of the column's units. If the entries that act on it are below this size, its floor falls in proportion.
_LEAST_TRUSTED_ENTRY = 1e-3


@helper
def kkt_error(structure: PackedStructure, data: PackedData, x: Array, y: Array, scratch: Array) -> tuple[float, float]:
    """Return the KKT residual of x and the multipliers y, and the objective at x.

    The residual is the largest of the relative errors in feasibility, in stationarity and in the objective. It is
    infinite if the answer is not finite. `scratch` has `SCRATCH_ROWS` rows, each at least as long as x and as y.
    """
    n = len(x)
    dual_residual = scratch[_DUAL_RESIDUAL]
    gradient_scale = scratch[_GRADIENT_SCALE]
    u = scratch[_ROW_VALUES]
    row_sizes = scratch[_ROW_SIZES]

    # Form u = A x + shift and the dual residual P x + q + A'y, and beside each the absolute sums of its terms.
    multiply(structure.quadratic_starts, structure.quadratic_columns, data.quadratic, x, dual_residual[:n])
    linear_value = dot(data.linear, x, 0, n)
    quadratic_value = dot(dual_residual, x, 0, n) / 2
    for j in range(n):
        gradient_scale[j] = abs(dual_residual[j]) + abs(data.linear[j])
        dual_residual[j] += data.linear[j]
    for i in range(len(y)):
        u[i] = data.shift[i]
        row_sizes[i] = 0.0
        for entry in range(structure.row_starts[i], structure.row_starts[i + 1]):
            term = data.entries[entry] * x[structure.columns[entry]]
            u[i] += term
            row_sizes[i] += abs(term)
    absolute_products = _add_row_gradients(structure, data, x, y, u, dual_residual, gradient_scale)

    # Measure feasibility and complementarity. A scaled variable counts as at least as large as the radius.
    primal = primal_scale(structure, data, x)
    least_gradient, _ = gradient_range(structure, data, primal)
    radius = SMALL_ENTRY_FLOOR * root_mean_square(x, structure.column_scales) + ZERO_SOLUTION_FLOOR * primal
    row_violation, row_value, row_slack = _measure_scalar_rows(structure, data, y, u, row_sizes, radius)
    cone_violation, cone_slack = _measure_cones(structure, data, y, u, row_sizes, radius)

    # Estimate what the dual residual could cost the objective, if a variable moved as far as the size of x.
    beyond_rounding = 0.0
    for j in range(n):
        excess = abs(dual_residual[j]) - GRADIENT_ROUNDING * gradient_scale[j]
        beyond_rounding = max(beyond_rounding, excess * structure.column_scales[j])
    objective = linear_value + quadratic_value + row_value
    residual_cost = max(
        abs(dot(dual_residual, x, 0, n)), beyond_rounding * radius / SMALL_ENTRY_FLOOR / ESTIMATE_ALLOWANCE
    )

    absolute_objective = abs(linear_value) + abs(quadratic_value) + abs(row_value)
    floor = ZERO_SOLUTION_FLOOR * primal * least_gradient
    objective_scale = _objective_scale(objective, absolute_objective, data.constant, floor, absolute_products)
    objective_error = max(row_slack + cone_slack, residual_cost) / objective_scale
    acting_entries = scratch[_ACTING_ENTRIES]
    _write_acting_entries(structure, data, y, acting_entries)
    stationarity_error = _stationarity_error(
        structure.column_scales, dual_residual, gradient_scale, acting_entries, least_gradient
    )
    error = max(row_violation, cone_violation, stationarity_error, objective_error)

    # A maximum drops NaN, which a sum keeps.
    is_finite = abs(objective + row_slack + cone_slack + residual_cost + absolute_products) < np.inf
    return (error if is_finite else np.inf), objective + data.constant


@helper
def _add_row_gradients(
    structure: PackedStructure,
    data: PackedData,
    x: Array,
    y: Array,
    u: Array,
    dual_residual: Array,
    gradient_scale: Array,
) -> float:
    """Add A'y to the dual residual, and |A|'|y| to the gradient scale.

    Return the inner product of |x| with the absolute gradients of the smooth part and of each other row. No objective
    escapes the rounding of that number. The squares belong to the smooth part, so their own slopes replace their y.
    """
    functions = structure.functions
    absolute_products = 0.0
    for i in range(len(functions)):
        if functions[i, IS_SQUARE]:
            _add_row_gradient(structure, data, i, 2 * data.weights[i] * u[i], x, dual_residual, gradient_scale)
    for j in range(len(x)):
        absolute_products += abs(dual_residual[j] * x[j])
    for i in range(len(y)):
        if i >= len(functions) or not functions[i, IS_SQUARE]:
            absolute_products += _add_row_gradient(structure, data, i, y[i], x, dual_residual, gradient_scale)
    return absolute_products


@helper
def _add_row_gradient(
    structure: PackedStructure,
    data: PackedData,
    i: int,
    multiplier: float,
    x: Array,
    dual_residual: Array,
    gradient_scale: Array,
) -> float:
    """Add the gradient g = multiplier * A[i] to the dual residual and |g| to the gradient scale. Return |g|'|x|."""
    absolute_products = 0.0
    if multiplier != 0:
        for entry in range(structure.row_starts[i], structure.row_starts[i + 1]):
            j = structure.columns[entry]
            term = multiplier * data.entries[entry]
            dual_residual[j] += term
            gradient_scale[j] += abs(term)
            absolute_products += abs(term * x[j])
    return absolute_products


@helper
def _measure_scalar_rows(
    structure: PackedStructure, data: PackedData, y: Array, u: Array, row_sizes: Array, radius: float
) -> tuple[float, float, float]:
    """Return the scalar rows' largest relative violation, their total value, and their complementary slack.

    The slack is the gap in the Fenchel-Young inequality, in which each conjugate is zero at its multiplier.
    """
    functions = structure.functions
    violation = 0.0
    total_value = 0.0
    slack = 0.0
    violation_cost = 0.0
    for i in range(len(functions)):
        if functions[i, IS_SQUARE]:
            total_value += data.weights[i] * u[i] ** 2
            continue
        feasible = min(max(u[i], functions[i, LOWER]), functions[i, UPPER])
        value = data.weights[i] * max(functions[i, LEFT_SLOPE] * feasible, functions[i, RIGHT_SLOPE] * feasible)
        total_value += value
        slack += abs(value - y[i] * feasible)
        violation_cost += y[i] * (u[i] - feasible)
        row_radius = radius / structure.row_scales[i]
        row_violation = _relative_violation(abs(u[i] - feasible), row_sizes[i], row_radius, u[i] - data.shift[i])
        violation = max(violation, row_violation)
    return violation, total_value, slack + abs(violation_cost)


@helper
def _measure_cones(
    structure: PackedStructure, data: PackedData, y: Array, u: Array, row_sizes: Array, radius: float
) -> tuple[float, float]:
    """Return the cones' largest relative violation, and their complementary slack."""
    violation = 0.0
    slack = 0.0
    for cone in range(len(structure.cone_starts) - 1):
        head, end = structure.cone_starts[cone], structure.cone_starts[cone + 1]
        excess = max(np.sqrt(dot(u, u, head + 1, end)) - u[head], 0.0)
        mean_size = 0.0
        for i in range(head, end):
            mean_size += (row_sizes[i] + abs(data.shift[i])) / (end - head)
        row_radius = radius / structure.row_scales[head]
        violation = max(violation, _relative_violation(excess, mean_size, row_radius, u[head]))
        # Raising the head by the excess makes u feasible. The slack is taken there, and the cost of that move is added.
        slack += abs(dot(y, u, head, end) + y[head] * excess) + abs(y[head] * excess)
    return violation, slack


@helper
def _relative_violation(excess: float, row_size: float, radius: float, side: float) -> float:
    """Return a violation relative to the row's terms, or relative to the side that the user reads if that is worse."""
    relative_to_side = max(excess - ROW_ROUNDING * row_size, 0.0) / (USER_UNITS_ALLOWANCE * max(abs(side), 1.0))
    return max(excess / (row_size + radius), relative_to_side)


@helper
def _write_acting_entries(structure: PackedStructure, data: PackedData, y: Array, acting_entries: Array) -> None:
    """Write each column's largest scaled entry in P, and in the rows that have a multiplier and are not mere bounds.

    The search ends once every column has an entry that is large enough to trust, since no larger one would matter.
    """
    scales = structure.column_scales
    write_diagonal_roots(structure, data, acting_entries)
    largest_root = TINY
    for j in range(len(scales)):
        largest_root = max(largest_root, acting_entries[j])
    # The scaling treats the roots of P's diagonal as one more row, whose largest entry is one.
    untrusted_count = 0
    for j in range(len(scales)):
        acting_entries[j] /= largest_root
        untrusted_count += acting_entries[j] < _LEAST_TRUSTED_ENTRY

    functions = structure.functions
    for i in range(len(y)):
        if untrusted_count == 0:
            break
        start, end = structure.row_starts[i], structure.row_starts[i + 1]
        is_square = i < len(functions) and functions[i, IS_SQUARE] != 0
        if is_square or (y[i] != 0 and end - start > 1):
            for entry in range(start, end):
                j = structure.columns[entry]
                scaled_entry = abs(data.entries[entry]) * structure.row_scales[i] * scales[j]
                untrusted_count -= acting_entries[j] < _LEAST_TRUSTED_ENTRY <= scaled_entry
                acting_entries[j] = max(acting_entries[j], scaled_entry)

    # If nothing acts on a column but its own bounds and kinks, they are what should set its scale.
    for j in range(len(scales)):
        if acting_entries[j] == 0 and data.linear[j] == 0:
            acting_entries[j] = 1.0


@helper
def _stationarity_error(
    scales: Array, dual_residual: Array, gradient_scale: Array, acting_entries: Array, least_gradient: float
) -> float:
    """Return the largest entry of the dual residual relative to its own terms, which count as at least a floor."""
    largest_gradient = 0.0
    error = 0.0
    for j in range(len(scales)):
        largest_gradient = max(largest_gradient, gradient_scale[j] * scales[j])
    floor = SMALL_ENTRY_FLOOR * largest_gradient + ZERO_SOLUTION_FLOOR * least_gradient
    for j in range(len(scales)):
        trust = min(acting_entries[j] / _LEAST_TRUSTED_ENTRY, 1.0)
        error = max(error, abs(dual_residual[j]) / (gradient_scale[j] + trust * floor / scales[j] + TINY))
    return error


@helper
def _objective_scale(
    objective: float, absolute_objective: float, constant: float, floor: float, absolute_products: float
) -> float:
    """Return the size to which errors in the objective are relative.

    It is neither inflated by the constant nor wiped out by cancellation. The floor serves an objective of zero. It
    rests on estimated scales, so it is capped for an objective that is clearly not zero.
    """
    scale = max(min(abs(objective), abs(objective + constant)), CANCELLATION_FLOOR * absolute_objective, TINY)
    floor_cap = USER_UNITS_ALLOWANCE * max(scale, 1.0)
    if scale < ZERO_OBJECTIVE * floor:
        floor_cap = max(floor_cap, INNER_PRODUCT_FLOOR * absolute_products)
    return max(scale, min(floor, floor_cap))
