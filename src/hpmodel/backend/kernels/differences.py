"""Kernels for penalties on differences of two variables, such as total variation and the fused lasso.

Each difference is an edge of a graph whose nodes are the variables. If the graph consists of paths, `walk_paths`
finds them, and `chain_prox` gives the exact proximal operator. Any other graph takes `edges.py`.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from hpmodel.backend.kernels.arguments import Integers, Vector
from hpmodel.backend.kernels.kernel import STATEMENT_COST, kernel
from hpmodel.backend.linear.arrays import Array

# A node of a path has at most two edges. These are their columns in the table of `walk_paths`.
_FIRST_EDGE = 0
_SECOND_EDGE = 1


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
