"""Newton's method on the active set, as a proximal augmented Lagrangian, with its KKT test, in one call."""

from __future__ import annotations

from typing import Any

import numpy as np

from hpmodel.backend.budget import OPERATIONS_PER_SECOND
from hpmodel.backend.judge.compiled import kkt_error
from hpmodel.backend.kernels.arguments import Vector
from hpmodel.backend.kernels.factor import Pattern, factorise, substitute
from hpmodel.backend.kernels.helpers import dot, helper
from hpmodel.backend.kernels.kernel import STATEMENT, kernel
from hpmodel.backend.kernels.packed import Data, Shape, force_range, is_rescaled, primal_unit, product
from hpmodel.backend.linear.arrays import Array

_STRONG, _PULL = 1e5, 1e-5  # in the units' terms; each update of the multipliers then gains about five digits
_GROWTH = 10  # of a weaker penalty, in each update
_SETTLED = 0.1  # of the update's size, below which a Newton step's fall ends the round
_SHARE = 0.1  # of the tolerance, at which it aims; the next digit costs microseconds
_ROUNDING = 1e-6  # an error that is stuck below this is rounding
_TRIALS, _LEVEL = 50, 1e-4  # of the line search, and the share of its first slope at which it ends

# This kernel takes about ten seconds to compile, so it is worth a larger loss than the others.
_PATIENCE = 3 * OPERATIONS_PER_SECOND


@helper
def _respond(shape: Shape, weights: Array, penalties: Array, v: Array, y: Array, bends: Array) -> None:
    """The multipliers at v = u + old multipliers / penalties, and their derivatives; for a cone, across its axis."""
    table = shape.table
    for i in range(len(table)):
        if table[i, 4]:
            y[i], bends[i] = 2 * weights[i] * v[i], 2 * weights[i]
            continue
        pull = penalties[i] * v[i]
        least, most = weights[i] * table[i, 0], weights[i] * table[i, 1]
        is_pinned = (least < pull < most) or (pull < least and table[i, 2] == 0) or (pull >= most and table[i, 3] == 0)
        y[i], bends[i] = (pull, penalties[i]) if is_pinned else (min(max(pull, least), most), 0.0)
    for k in range(len(shape.cones) - 1):
        head, end = shape.cones[k], shape.cones[k + 1]
        length = np.sqrt(dot(v, v, head + 1, end))
        share = 0.0 if length <= v[head] else 1.0 if length <= -v[head] else (length - v[head]) / (2 * length)
        for i in range(head, end):
            y[i], bends[i] = penalties[head] * share * v[i], penalties[head] * share
        if 0 < share < 1:
            y[head] = -penalties[head] * share * length


@helper
def _fill(shape: Shape, data: Data, penalties: Array, v: Array, bends: Array, pulls: Array, L: Array, D: Array) -> None:
    """[[P + pulls, B'], [B, -I]], where B'B is the rows' share of the Hessian."""
    n, starts, nodes, A = len(pulls), shape.starts, shape.nodes, data.entries
    L.fill(0.0)
    D.fill(-1.0)
    for j in range(n):
        D[nodes[j]] = pulls[j]
        for e in range(shape.square_starts[j], shape.square_starts[j + 1]):
            if shape.square_slots[e] >= 0:
                L[shape.square_slots[e]] = data.square[e]
            elif shape.square_columns[e] == j:
                D[nodes[j]] += data.square[e]
    for i in range(len(bends)):
        root = np.sqrt(bends[i])
        for e in range(starts[i], starts[i + 1] if root else starts[i]):
            if nodes[n + i] < 0:
                D[nodes[shape.columns[e]]] += bends[i] * A[e] ** 2
            else:
                L[shape.slots[e]] = root * A[e]
    for k in range(len(shape.cones) - 1):
        head, end = shape.cones[k], shape.cones[k + 1]
        if not 0 < bends[head] < penalties[head]:
            continue
        length, root = np.sqrt(dot(v, v, head + 1, end)), np.sqrt(bends[head])
        for e in range(np.int64(starts[head + 1]) - np.int64(starts[head])):
            along = 0.0
            for i in range(head + 1, end):
                along += v[i] * A[starts[i] + e] / length
            for i in range(head + 1, end):
                L[shape.slots[starts[i] + e]] -= root * v[i] * along / length
            L[shape.slots[starts[head] + e]] = np.sqrt(penalties[head] / 2) * (along - A[starts[head] + e])


@helper
def _length(
    shape: Shape,
    weights: Array,
    penalties: Array,
    v: Array,
    image: Array,
    slopes: tuple[float, float, float],
    y: Array,
    bends: Array,
    moved: Array,
) -> float:
    """Where the slope along a step vanishes. `slopes` holds it at zero, and the quadratic's own part and rate.

    y and `bends` get the response there.
    """
    first, start, growth = slopes
    low, high, length = 0.0, np.inf, 1.0
    for _ in range(_TRIALS):
        for i in range(len(v)):
            moved[i] = v[i] + length * image[i]
        _respond(shape, weights, penalties, moved, y, bends)
        slope, rate = start + length * growth, growth
        for i in range(len(v)):
            slope, rate = slope + y[i] * image[i], rate + bends[i] * image[i] ** 2
        if abs(slope) <= -_LEVEL * first or (slope < 0 and length == 1):
            break
        low, high = (length, high) if slope < 0 else (low, length)
        length -= slope / rate
        if not low < length < high:
            length = (low + high) / 2
    return length


@helper
def _copy(source: Array, target: Array) -> bool:
    """Returns whether that changed the target."""
    differs = False
    for i in range(len(source)):
        differs, target[i] = differs | (target[i] != source[i]), source[i]
    return differs


@helper
def _snap(shape: Shape, data: Data, z: Array, bends: Array) -> None:
    """Put each variable exactly on the kink or bound that holds it."""
    for i in range(len(shape.table)):
        e = shape.starts[i]
        if bends[i] and not shape.table[i, 4] and shape.starts[i + 1] == e + 1 and data.entries[e]:
            z[shape.columns[e]] = -data.shift[i] / data.entries[e]


def _loss_on_steps(shape: Shape, pattern: Pattern, data: Data, x: Array, y: Array, *_: Any) -> float:
    """Some thirty steps each factorise once, and make some ten passes over the data."""
    factorisation = np.sum(np.diff(pattern.starts) ** 2.0) / 2
    passes = 10 * (len(data.entries) + len(data.square) + len(x) + len(y))
    return 30 * STATEMENT * (factorisation + passes)


@kernel(_loss_on_steps, patience=_PATIENCE)
def resolve(
    shape: Shape,
    pattern: Pattern,
    data: Data,
    x: Vector,
    y: Vector,
    softness: Vector,
    tolerance: float,
    most_steps: int,
) -> tuple[float, float, int]:
    """From x and the multipliers y, which both get the answer. Returns its error and objective, and the steps taken.

    `softness` is the share of the stiff penalty with which bounds, longer rows and cones begin. The steps are -1 if
    the data has left the units of `shape` behind.
    """
    n, m, table = len(x), len(y), shape.table
    if is_rescaled(shape, data, np.empty(n + m)):
        return np.inf, np.inf, -1
    primal = primal_unit(shape, data, x)
    force = force_range(shape, data, primal)[1]
    L, D, right = np.empty(len(pattern.rows)), np.empty(len(pattern.starts) - 1), np.empty(len(pattern.starts) - 1)
    penalties, v, image, prices, bends, factored = (
        np.empty(m),
        np.empty(m),
        np.empty(m),
        np.empty(m),
        np.empty(m),
        np.empty(m),
    )
    pulls, centre, own, step, bend = np.empty(n), np.empty(n), np.empty(n), np.empty(n), np.empty(n)
    spare, is_new_round, is_settled, count = np.empty((4, max(m, n))), True, False, 0
    growth, ceiling, last_error, has_slowed = 1.0, 1.0, np.inf, softness[0] < 1
    while count < most_steps:
        if is_new_round:
            for i in range(m):
                share = softness[0 if shape.nodes[n + i] < 0 else 1 if i < len(table) else 2]
                penalties[i] = min(share * growth, ceiling) * _STRONG * force / primal * shape.row_units[i] ** 2
            pull = _PULL / min(softness[0] * growth, ceiling) * force / primal
            for j in range(n):
                pulls[j], centre[j] = pull / shape.column_units[j] ** 2, x[j]
        product(shape.starts, shape.columns, data.entries, x, v)
        for i in range(m):
            v[i] += data.shift[i] + (0.0 if i < len(table) and table[i, 4] else y[i] / penalties[i])
        _respond(shape, data.weights, penalties, v, prices, bends)
        is_new_round = is_settled
        if is_settled:
            _copy(prices, y)
            _copy(x, step)
            _snap(shape, data, step, bends)
            error, value = kkt_error(shape, data, step, y, spare)
            is_stuck, last_error = error > last_error / 2, error
            if error <= tolerance * (1.0 if is_stuck else _SHARE) or error == np.inf:
                _copy(step, x)
                return error, value, count
            if is_stuck and error < _ROUNDING:  # a stiff penalty magnifies rounding in the multipliers
                ceiling /= _GROWTH
            growth, is_settled, has_slowed = growth * _GROWTH, False, has_slowed or is_stuck
            continue
        count += 1
        if _copy(bends, factored) or count == 1 or softness[0] * growth <= 1:
            _fill(shape, data, penalties, v, bends, pulls, L, D)
            factorise(pattern, L, D, right)
        product(shape.square_starts, shape.square_columns, data.square, x, own)
        update = 0.0  # how far the multipliers and the centre would move
        for j in range(n):
            own[j] += data.linear[j] + pulls[j] * (x[j] - centre[j])
            bend[j], update = own[j], update + pulls[j] * (x[j] - centre[j]) ** 2
        for i in range(m):
            update += 0.0 if i < len(table) and table[i, 4] else (prices[i] - y[i]) ** 2 / penalties[i]
            for e in range(shape.starts[i], shape.starts[i + 1] if prices[i] else shape.starts[i]):
                bend[shape.columns[e]] += prices[i] * data.entries[e]
        right.fill(0.0)
        for j in range(n):
            right[shape.nodes[j]] = -bend[j]
        substitute(pattern, L, D, right)
        for j in range(n):
            step[j] = right[shape.nodes[j]]
        slope = dot(bend, step, 0, n)
        product(shape.starts, shape.columns, data.entries, step, image)
        product(shape.square_starts, shape.square_columns, data.square, step, bend)
        for j in range(n):
            bend[j] += pulls[j] * step[j]
        slopes = slope, dot(own, step, 0, n), dot(bend, step, 0, n)
        length = (
            _length(shape, data.weights, penalties, v, image, slopes, prices, bends, spare[0]) if slope < 0 else 0.0
        )
        for j in range(n):
            x[j] += length * step[j]
        # On an unchanged face the step was exact. Cones bend, but count as flat while the error falls fast.
        is_settled = (
            length > 0.5 and not _copy(factored[: m if has_slowed else len(table)], bends)
        ) or not -slope > _SETTLED * update
    return np.inf, np.inf, count
