"""The KKT test of `residuals`, compiled for packed models, whose re-solves take less time than one call of NumPy.

A property test holds the two equal. The units come from the answer that is judged and from the present data. No
curvature is credited with taking up a force, so a stiff model may be left to an ordinary solve.
"""

from __future__ import annotations

import numpy as np

from hpmodel.backend.judge.certificates import CANCELLATION
from hpmodel.backend.judge.descent import FORCE_ROUNDING, LENIENCE
from hpmodel.backend.judge.residuals import ROUNDED_WORK, ROW_ROUNDING, SIDES, SMALL_ENTRY, VANISHED, ZERO_SOLUTION
from hpmodel.backend.kernels.helpers import dot, helper
from hpmodel.backend.kernels.packed import Data, Shape, force_range, primal_unit, product, typical
from hpmodel.backend.linear.arrays import TINY, Array


@helper
def _violation(excess: float, size: float, reach: float, side: float) -> float:
    beside_the_side = max(excess - ROW_ROUNDING * size, 0.0) / (SIDES * max(abs(side), 1.0))
    return max(excess / (size + reach), beside_the_side)


@helper
def _first_rows(shape: Shape, data: Data, y: Array, u: Array, sizes: Array, reach: float) -> tuple[float, float, float]:
    """Their violation, value and slack. Each conjugate is zero at its multiplier."""
    table, violation, value, slack, work = shape.table, 0.0, 0.0, 0.0, 0.0
    for i in range(len(table)):
        if table[i, 4]:
            value += data.weights[i] * u[i] ** 2
            continue
        inside = min(max(u[i], table[i, 2]), table[i, 3])
        own = data.weights[i] * max(table[i, 0] * inside, table[i, 1] * inside)
        value += own
        slack += abs(own - y[i] * inside)
        work += y[i] * (u[i] - inside)
        found = _violation(abs(u[i] - inside), sizes[i], reach / shape.row_units[i], u[i] - data.shift[i])
        violation = max(violation, found)
    return violation, value, slack + abs(work)


@helper
def _cones(shape: Shape, data: Data, y: Array, u: Array, sizes: Array, reach: float) -> tuple[float, float]:
    """Their violation and slack."""
    violation, slack = 0.0, 0.0
    for k in range(len(shape.cones) - 1):
        head, end = shape.cones[k], shape.cones[k + 1]
        excess = max(np.sqrt(dot(u, u, head + 1, end)) - u[head], 0.0)
        size = 0.0
        for i in range(head, end):
            size += (sizes[i] + abs(data.shift[i])) / (end - head)
        violation = max(violation, _violation(excess, size, reach / shape.row_units[head], u[head]))
        slack += abs(dot(y, u, head, end) + y[head] * excess) + abs(y[head] * excess)
    return violation, slack


@helper
def _add_row(shape: Shape, data: Data, i: int, price: float, x: Array, imbalance: Array, forces: Array) -> float:
    """Add the force of one row, and return its work."""
    work = 0.0
    for e in range(shape.starts[i], shape.starts[i + 1] if price else shape.starts[i]):
        j, force = shape.columns[e], price * data.entries[e]
        imbalance[j] += force
        forces[j] += abs(force)
        work += abs(force * x[j])
    return work


@helper
def _add_forces(shape: Shape, data: Data, x: Array, y: Array, u: Array, imbalance: Array, forces: Array) -> float:
    """Add those of all rows, and return the work. The squares count as part of the gradient."""
    table, work = shape.table, 0.0
    for i in range(len(table)):
        if table[i, 4]:
            _add_row(shape, data, i, 2 * data.weights[i] * u[i], x, imbalance, forces)
    for j in range(len(x)):
        work += abs(imbalance[j] * x[j])
    for i in range(len(y)):
        if i >= len(table) or not table[i, 4]:
            work += _add_row(shape, data, i, y[i], x, imbalance, forces)
    return work


@helper
def _stationarity(units: Array, imbalance: Array, forces: Array, least_force: float) -> float:
    strongest, error = 0.0, 0.0
    for j in range(len(units)):
        strongest = max(strongest, forces[j] * units[j])
    typical_force = SMALL_ENTRY * strongest + ZERO_SOLUTION * least_force
    for j in range(len(units)):
        error = max(error, abs(imbalance[j]) / (forces[j] + typical_force / units[j]))
    return error


@helper
def _scale(total: float, size: float, constant: float, floor: float, work: float) -> float:
    scale = max(min(abs(total), abs(total + constant)), CANCELLATION * size, TINY)
    least = SIDES * max(scale, 1.0)
    if scale < VANISHED * floor:
        least = max(least, ROUNDED_WORK * work)
    return max(scale, min(floor, least))


@helper
def kkt_error(shape: Shape, data: Data, x: Array, y: Array, spare: Array) -> tuple[float, float]:
    """The KKT residual and the objective. `spare` has four rows, as long as x and as y."""
    n = len(x)
    imbalance, forces, u, sizes = spare[0], spare[1], spare[2], spare[3]
    product(shape.square_starts, shape.square_columns, data.square, x, imbalance[:n])
    linear, quadratic = dot(data.linear, x, 0, n), dot(imbalance, x, 0, n) / 2
    for j in range(n):
        forces[j] = abs(imbalance[j]) + abs(data.linear[j])
        imbalance[j] += data.linear[j]
    for i in range(len(y)):
        u[i], sizes[i] = data.shift[i], 0.0
        for e in range(shape.starts[i], shape.starts[i + 1]):
            term = data.entries[e] * x[shape.columns[e]]
            u[i] += term
            sizes[i] += abs(term)
    work = _add_forces(shape, data, x, y, u, imbalance, forces)

    primal = primal_unit(shape, data, x)
    least_force = force_range(shape, data, primal)[0]
    reach = SMALL_ENTRY * typical(x, shape.column_units) + ZERO_SOLUTION * primal
    violation, value, slack = _first_rows(shape, data, y, u, sizes, reach)
    cone_violation, cone_slack = _cones(shape, data, y, u, sizes, reach)
    unexplained = 0.0
    for j in range(n):
        unexplained = max(unexplained, (abs(imbalance[j]) - FORCE_ROUNDING * forces[j]) * shape.column_units[j])
    total = linear + quadratic + value
    drift = max(abs(dot(imbalance, x, 0, n)), unexplained * reach / SMALL_ENTRY / LENIENCE)
    size, floor = abs(linear) + abs(quadratic) + abs(value), ZERO_SOLUTION * primal * least_force
    shortfall = max(slack + cone_slack, drift) / _scale(total, size, data.constant, floor, work)
    error = max(violation, cone_violation, _stationarity(shape.column_units, imbalance, forces, least_force), shortfall)
    # A maximum drops NaN, which a sum keeps.
    is_finite = abs(total + slack + cone_slack + drift + work) < np.inf
    return error if is_finite else np.inf, total + data.constant
