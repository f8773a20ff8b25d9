"""Kernels for penalties on differences of two variables, such as total variation and the fused lasso.

Each difference is an edge of a graph whose nodes are the variables. If the graph consists of paths, `walk_paths`
finds them, and `chain_prox` gives the exact proximal operator. Any other graph takes `dual_ascent_step`.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from hpmodel.backend.kernels.arguments import DoubleMatrix, IndexMatrix, Integers, Vector
from hpmodel.backend.kernels.kernel import NUMPY_CALL_COST, STATEMENT_COST, kernel
from hpmodel.backend.linear.arrays import TINY, Array

# A node of a path has at most two edges. These are their columns in the table of `walk_paths`.
_FIRST_EDGE = 0
_SECOND_EDGE = 1

# These are the rows of the `bounds` of `dual_ascent_step`.
_LOWER = 0
_UPPER = 1

# `dual_ascent_step` takes this many groups at a time, so that their trial values stay in the processor's cache.
_STRIP = 512


def _loss_of_walk(first: Array, *_: Any) -> float:
    return 8 * STATEMENT_COST * len(first)


@kernel(_loss_of_walk)
def walk_paths(first: Integers, second: Integers, order: Integers, next_edges: Integers) -> bool:
    """Return whether the edges (first[k], second[k]) form disjoint paths.

    If they do, `order` gets the nodes, path by path. For each of its positions, `next_edges` gets the edge that leads
    to the next position, or -1 at the end of a path.
    """
    node_edges = np.full((len(order), 2), -1)
    for edge in range(len(first)):
        for node in (first[edge], second[edge]):
            if node_edges[node, _SECOND_EDGE] >= 0:
                return False
            free_column = _FIRST_EDGE if node_edges[node, _FIRST_EDGE] < 0 else _SECOND_EDGE
            node_edges[node, free_column] = edge

    is_listed = np.zeros(len(order), np.bool_)
    count = 0
    for start in range(len(order)):
        # A walk begins at an end of a path, which has fewer than two edges.
        if is_listed[start] or node_edges[start, _SECOND_EDGE] >= 0:
            continue
        node = start
        edge = node_edges[start, _FIRST_EDGE]
        while True:
            order[count] = node
            next_edges[count] = edge
            is_listed[node] = True
            count += 1
            if edge < 0:
                break
            # The sum of a pair less one of its members is the other member.
            node = first[edge] + second[edge] - node
            edge = node_edges[node, _FIRST_EDGE] + node_edges[node, _SECOND_EDGE] - edge
    # No walk reaches the nodes of a cycle.
    return count == len(order)


def _loss_of_chain(v: Array, *_: Any) -> float:
    return 25 * STATEMENT_COST * len(v)


@kernel(_loss_of_chain)
def chain_prox(v: Vector, w: Vector, least: Vector, most: Vector, z: Vector, y: Vector) -> None:
    """Write the z that minimises sum(w (z - v)^2) / 2 + sum(max(least d, most d)), where d[i] = z[i + 1] - z[i].

    y gets the optimal subgradients of the second sum with respect to d. Where a path ends, least = most = 0.

    The best cost of the nodes up to i has an increasing, piecewise linear derivative in z[i]. Passing an edge clips
    that derivative to [least, most], which only removes knots from its two ends and adds one to each. So the knots
    fit in a double-ended queue, and the time is linear.

    Source: Johnson, "A dynamic programming algorithm for the fused lasso and L0-segmentation", 2013.
    """
    n = len(v)
    # The queue runs from head to tail. Each piece of the derivative is rate * z + offset, and each knot holds the
    # jumps in those two numbers. The leftmost and the rightmost piece are kept in full.
    knots = np.empty(2 * n + 2)
    rate_jumps = np.empty(2 * n + 2)
    offset_jumps = np.empty(2 * n + 2)
    head = tail = n + 1
    left_rate = left_offset = right_rate = right_offset = 0.0

    # The forward pass finds the interval to which z[i + 1] is clipped to give z[i], and keeps it in [z[i], y[i]].
    for i in range(n):
        left_rate += w[i]
        left_offset -= w[i] * v[i]
        right_rate += w[i]
        right_offset -= w[i] * v[i]
        z[i], y[i] = -np.inf, np.inf

        # Find where the derivative equals least[i], and drop the knots to the left of that.
        if least[i] > -np.inf:
            while head < tail and left_rate * knots[head] + left_offset < least[i]:
                left_rate += rate_jumps[head]
                left_offset += offset_jumps[head]
                head += 1
            if head == tail:
                left_rate, left_offset = right_rate, right_offset
            z[i] = (least[i] - left_offset) / max(left_rate, w[i])

        # Find where it equals most[i], drop the knots to the right of that, and make it constant from there on.
        if most[i] < np.inf:
            while head < tail and right_rate * knots[tail - 1] + right_offset > most[i]:
                tail -= 1
                right_rate -= rate_jumps[tail]
                right_offset -= offset_jumps[tail]
            if head == tail:
                right_rate, right_offset = left_rate, left_offset
            y[i] = max((most[i] - right_offset) / max(right_rate, w[i]), z[i])
            knots[tail] = y[i]
            rate_jumps[tail] = -right_rate
            offset_jumps[tail] = most[i] - right_offset
            right_rate, right_offset = 0.0, most[i]
            tail += 1

        # Make it constant on the left too.
        if least[i] > -np.inf:
            head -= 1
            knots[head] = z[i]
            rate_jumps[head] = left_rate
            offset_jumps[head] = left_offset - least[i]
            left_rate, left_offset = 0.0, least[i]

        # Where a path ends, the derivative is constant and needs no knots.
        if least[i] == most[i]:
            head = tail = n + 1

    for i in range(n - 2, -1, -1):
        z[i] = min(max(z[i + 1], z[i]), y[i])

    # By stationarity, the subgradients are the running sums of w (z - v). Where z jumps, they are known exactly.
    subgradient = 0.0
    for i in range(n):
        subgradient = min(max(subgradient + w[i] * (z[i] - v[i]), least[i]), most[i])
        if i + 1 < n and z[i + 1] != z[i]:
            subgradient = most[i] if z[i + 1] > z[i] else least[i]
        y[i] = subgradient


def _ascend_in_numpy(
    first: Array,
    second: Array,
    scale: Array,
    step_sizes: Array,
    bounds: Array,
    x: Array,
    y: Array,
    extrapolated: Array,
    momentum: float,
    adjoint: Array,
) -> float:
    trial = extrapolated + step_sizes * scale * (x[second] - x[first])
    if len(y) == 1:
        projected = np.clip(trial, bounds[_LOWER], bounds[_UPPER])
    else:
        norms = np.sqrt((trial * trial).sum(axis=0) + TINY)
        projected = trial * np.minimum(1.0, bounds[_UPPER] / norms)
    alignment = ((projected - extrapolated) * (projected - y)).sum()
    extrapolated[:] = projected + momentum * (projected - y)
    y[:] = projected
    flows = (scale * extrapolated).ravel()
    adjoint += np.bincount(second.ravel(), flows, len(adjoint))
    adjoint -= np.bincount(first.ravel(), flows, len(adjoint))
    return float(alignment)


def _loss_of_ascent(first: Array, *_: Any) -> float:
    """The stand-in makes some twenty-five passes over the edges."""
    return 25 * (NUMPY_CALL_COST + first.size)


@kernel(_loss_of_ascent, _ascend_in_numpy)
def dual_ascent_step(
    first: IndexMatrix,
    second: IndexMatrix,
    scale: DoubleMatrix,
    step_sizes: Vector,
    bounds: DoubleMatrix,
    x: Vector,
    y: DoubleMatrix,
    extrapolated: DoubleMatrix,
    momentum: float,
    adjoint: Vector,
) -> float:
    """Take one accelerated projected gradient step on the multipliers y of D x = scale * (x[second] - x[first]).

        new y = the projection of extrapolated + step_sizes * D x
        new extrapolated = new y + momentum * (new y - y)
        adjoint += D' (new extrapolated)

    Each column of y is a group, which is projected on a ball whose radius is the group's upper bound. If y has one
    row, each entry is clipped to its two bounds instead.

    Return the inner product of the gradient step with the change in y. It is negative once the momentum points
    downhill, which is the caller's sign to restart.
    """
    group_size, group_count = y.shape
    trial = np.empty((group_size, _STRIP))
    shrinkage = np.empty(_STRIP)
    alignment = 0.0
    for start in range(0, group_count, _STRIP):
        strip = slice(start, min(start + _STRIP, group_count))
        steps = step_sizes[strip]
        lower, upper = bounds[_LOWER, strip], bounds[_UPPER, strip]

        # Take the gradient step. Until the projection, `shrinkage` holds each group's squared norm.
        shrinkage[:] = TINY
        for k in range(group_size):
            tails, heads = first[k, strip], second[k, strip]
            scale_row = scale[k, strip]
            trial_row = trial[k]
            extrapolated_row = extrapolated[k, strip]
            for i in range(len(tails)):
                trial_row[i] = extrapolated_row[i] + steps[i] * scale_row[i] * (x[heads[i]] - x[tails[i]])
            for i in range(len(tails)):
                shrinkage[i] += trial_row[i] * trial_row[i]

        # Make trial * shrinkage the projected point.
        if group_size == 1:
            for i in range(len(steps)):
                trial[0, i] = min(max(trial[0, i], lower[i]), upper[i])
                shrinkage[i] = 1.0
        else:
            for i in range(len(steps)):
                shrinkage[i] = min(1.0, upper[i] / np.sqrt(shrinkage[i]))

        # Extrapolate, and apply D'. The flows along the edges take the place of the trial values.
        for k in range(group_size):
            tails, heads = first[k, strip], second[k, strip]
            scale_row = scale[k, strip]
            trial_row = trial[k]
            extrapolated_row = extrapolated[k, strip]
            y_row = y[k, strip]
            for i in range(len(tails)):
                projected = trial_row[i] * shrinkage[i]
                alignment += (projected - extrapolated_row[i]) * (projected - y_row[i])
                extrapolated_row[i] = projected + momentum * (projected - y_row[i])
                y_row[i] = projected
                trial_row[i] = scale_row[i] * extrapolated_row[i]
            for i in range(len(tails)):
                adjoint[heads[i]] += trial_row[i]
                adjoint[tails[i]] -= trial_row[i]
    return alignment
