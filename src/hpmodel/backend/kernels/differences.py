"""Loops over penalties on differences of two variables."""

from __future__ import annotations

import numpy as np

from hpmodel.backend.kernels.arguments import IndexTable, Integers, Table, Vector
from hpmodel.backend.kernels.kernel import NUMPY_CALL, STATEMENT, kernel
from hpmodel.backend.linear.arrays import TINY, Array

_STRIP = 512  # groups at a time, so that their trial values stay in the cache


@kernel(lambda first, *_: 8 * STATEMENT * len(first))
def walk_paths(first: Integers, second: Integers, order: Integers, links: Integers) -> bool:
    """List the nodes path by path, each with the edge to the next or -1. False unless the edges form paths."""
    edges = np.full((len(order), 2), -1)
    for edge in range(len(first)):
        for node in (first[edge], second[edge]):
            if edges[node, 1] >= 0:
                return False
            edges[node, 0 if edges[node, 0] < 0 else 1] = edge
    is_listed, count = np.zeros(len(order), np.bool_), 0
    for start in range(len(order)):
        if is_listed[start] or edges[start, 1] >= 0:
            continue
        node, edge = start, edges[start, 0]
        while True:
            order[count], links[count], is_listed[node] = node, edge, True
            count += 1
            if edge < 0:
                break
            node = first[edge] + second[edge] - node
            edge = edges[node, 0] + edges[node, 1] - edge
    return count == len(order)


@kernel(lambda v, *_: 25 * STATEMENT * len(v))
def chain_prox(v: Vector, w: Vector, least: Vector, most: Vector, z: Vector, y: Vector) -> None:
    """Minimise sum(w (z - v)^2) / 2 + sum(max(least d, most d)) with d[i] = z[i + 1] - z[i]; y gets the slopes in d.

    Johnson's dynamic programme. The best cost up to node i has an increasing, piecewise linear derivative in z[i].
    Passing an edge clips that to [least, most], which only removes knots from the two ends.
    """
    n = len(v)
    places, bends, levels = np.empty(2 * n + 2), np.empty(2 * n + 2), np.empty(2 * n + 2)
    head, tail = n + 1, n + 1
    left_bend = left_level = right_bend = right_level = 0.0
    for i in range(n):
        left_bend, left_level = left_bend + w[i], left_level - w[i] * v[i]
        right_bend, right_level = right_bend + w[i], right_level - w[i] * v[i]
        z[i], y[i] = -np.inf, np.inf  # for now, the interval to which z[i + 1] is clipped
        if least[i] > -np.inf:
            while head < tail and left_bend * places[head] + left_level < least[i]:
                left_bend, left_level, head = left_bend + bends[head], left_level + levels[head], head + 1
            if head == tail:
                left_bend, left_level = right_bend, right_level
            z[i] = (least[i] - left_level) / max(left_bend, w[i])
        if most[i] < np.inf:
            while head < tail and right_bend * places[tail - 1] + right_level > most[i]:
                tail -= 1
                right_bend, right_level = right_bend - bends[tail], right_level - levels[tail]
            if head == tail:
                right_bend, right_level = left_bend, left_level
            y[i] = max((most[i] - right_level) / max(right_bend, w[i]), z[i])
            places[tail], bends[tail], levels[tail] = y[i], -right_bend, most[i] - right_level
            right_bend, right_level, tail = 0.0, most[i], tail + 1
        if least[i] > -np.inf:
            head -= 1
            places[head], bends[head], levels[head] = z[i], left_bend, left_level - least[i]
            left_bend, left_level = 0.0, least[i]
        if least[i] == most[i]:  # a path ends here
            head = tail = n + 1
    for i in range(n - 2, -1, -1):
        z[i] = min(max(z[i + 1], z[i]), y[i])
    slope = 0.0
    for i in range(n):
        slope = min(max(slope + w[i] * (z[i] - v[i]), least[i]), most[i])
        if i + 1 < n and z[i + 1] != z[i]:
            slope = most[i] if z[i + 1] > z[i] else least[i]
        y[i] = slope


def _ascend_in_numpy(
    first: Array, second: Array, scale: Array, steps: Array, bounds: Array, x: Array,
    y: Array, ahead: Array, carry: float, force: Array,
) -> float:  # fmt: skip
    trial = ahead + steps * scale * (x[second] - x[first])
    if len(y) == 1:
        new = np.clip(trial, bounds[0], bounds[1])
    else:
        lengths = np.sqrt((trial * trial).sum(axis=0) + TINY)
        new = trial * np.minimum(1.0, bounds[1] / lengths)
    agreement = ((new - ahead) * (new - y)).sum()
    ahead[:] = new + carry * (new - y)
    y[:] = new
    pushes = (scale * ahead).ravel()
    force += np.bincount(second.ravel(), pushes, len(force))
    force -= np.bincount(first.ravel(), pushes, len(force))
    return float(agreement)


@kernel(lambda first, *_: 25 * (NUMPY_CALL + first.size), _ascend_in_numpy)
def ascend(
    first: IndexTable, second: IndexTable, scale: Table, steps: Vector, bounds: Table, x: Vector,
    y: Table, ahead: Table, carry: float, force: Vector,
) -> float:  # fmt: skip
    """One projected gradient step from `ahead`, with momentum, on the multipliers of scale * (x[second] - x[first]).

    Each column is a group within a ball of radius bounds[1]; with one row, it lies between the two bounds instead.
    Adds D' ahead to `force`. Returns a number that is negative once the momentum points downhill.
    """
    width, count = y.shape
    trial, shrink, agreement = np.empty((width, _STRIP)), np.empty(_STRIP), 0.0
    for start in range(0, count, _STRIP):
        own = slice(start, min(start + _STRIP, count))
        step, low, high = steps[own], bounds[0, own], bounds[1, own]
        shrink[:] = TINY
        for k in range(width):
            a, b, s = first[k, own], second[k, own], scale[k, own]
            t, h = trial[k], ahead[k, own]
            for i in range(len(a)):
                t[i] = h[i] + step[i] * s[i] * (x[b[i]] - x[a[i]])
            for i in range(len(a)):
                shrink[i] += t[i] * t[i]
        if width == 1:
            for i in range(len(step)):
                trial[0, i], shrink[i] = min(max(trial[0, i], low[i]), high[i]), 1.0
        else:
            for i in range(len(step)):
                shrink[i] = min(1.0, high[i] / np.sqrt(shrink[i]))
        for k in range(width):
            a, b, s = first[k, own], second[k, own], scale[k, own]
            t, h = trial[k], ahead[k, own]
            last = y[k, own]
            for i in range(len(a)):
                new = t[i] * shrink[i]
                agreement += (new - h[i]) * (new - last[i])
                h[i], last[i] = new + carry * (new - last[i]), new
                t[i] = s[i] * h[i]
            for i in range(len(a)):
                force[b[i]] += t[i]
                force[a[i]] -= t[i]
    return agreement
