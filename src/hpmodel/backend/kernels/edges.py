"""Kernels for gradient steps on the multipliers of a penalty on differences, such as the total variation of an image.

Each difference is an edge of a graph whose nodes are the variables. The edges under one norm form a group.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from hpmodel.backend.kernels.arguments import DoubleMatrix, Flags, IndexMatrix, Integers, Vector
from hpmodel.backend.kernels.helpers import helper
from hpmodel.backend.kernels.kernel import NUMPY_CALL_COST, kernel
from hpmodel.backend.linear.arrays import TINY, Array

# These are the rows of the `bounds` of `dual_ascent_step`.
_LOWER = 0
_UPPER = 1

# `dual_ascent_step` takes this many groups at a time, so that their trial values stay in the processor's cache.
_STRIP = 512

# A run of fewer groups than this gains less by vector instructions than a strip of its own would cost.
_SHORTEST_RUN = 16


def strips_of(first: Array, second: Array, scale: Array, cuts: Array) -> tuple[Array, Array]:
    """Cut the groups of edges into strips. Return where each starts, followed by the end, and which are *runs*.

    In a run, both ends of each edge are one further on than in the group before, as along a row of an image, and its
    scale is the same. A strip also starts at each of the `cuts`.
    """
    count = first.shape[1]
    continues = ((np.diff(first.astype(int)) == 1) & (np.diff(second.astype(int)) == 1)).all(axis=0)
    continues &= (np.diff(scale) == 0).all(axis=0)
    run_numbers = np.concatenate([[0], np.cumsum(~continues)])
    is_in_run = np.bincount(run_numbers)[run_numbers] >= _SHORTEST_RUN
    is_start = np.arange(count) % _STRIP == 0
    is_start[1:] |= ~continues & (is_in_run[1:] | is_in_run[:-1])
    is_start[cuts[cuts < count]] = True
    starts = np.flatnonzero(is_start)
    return np.append(starts, count), is_in_run[starts]


def _add_adjoint_in_numpy(
    first: Array, second: Array, scale: Array, strip_starts: Array, is_run: Array, y: Array, adjoint: Array
) -> None:
    flows = (scale * y).ravel()
    adjoint += np.bincount(second.ravel(), flows, len(adjoint))
    adjoint -= np.bincount(first.ravel(), flows, len(adjoint))


def _ascend_in_numpy(
    first: Array,
    second: Array,
    scale: Array,
    strip_starts: Array,
    is_run: Array,
    step_sizes: Array,
    bounds: Array,
    x: Array,
    y: Array,
    extrapolated: Array,
    momentum: float,
    overshoot: float,
    adjoint: Array,
) -> float:
    trial = extrapolated + step_sizes * scale * (x[second] - x[first])
    if len(y) == 1:
        projected = np.clip(trial, bounds[_LOWER], bounds[_UPPER])
    else:
        norms = np.sqrt((trial * trial).sum(axis=0) + TINY)
        projected = trial * np.minimum(1.0, bounds[_UPPER] / norms)
    alignment = ((projected - extrapolated) * (projected - y)).sum()
    extrapolated[:] = projected + momentum * (projected - y) + overshoot * (projected - extrapolated)
    y[:] = projected
    _add_adjoint_in_numpy(first, second, scale, strip_starts, is_run, extrapolated, adjoint)
    return float(alignment)


@helper
def _take_differences(
    first: Array, second: Array, scale: Array, start: int, stop: int, is_run: bool, x: Array, differences: Array
) -> None:
    """Write D x for one edge of each group of a strip."""
    if is_run:
        at_tails, at_heads = x[first[start] :], x[second[start] :]
        common_scale = scale[start]
        for i in range(stop - start):
            differences[i] = common_scale * (at_heads[i] - at_tails[i])
    else:
        tails, heads, scales = first[start:stop], second[start:stop], scale[start:stop]
        for i in range(stop - start):
            differences[i] = scales[i] * (x[heads[i]] - x[tails[i]])


@helper
def _step_and_project(
    step_sizes: Array, bounds: Array, extrapolated: Array, start: int, stop: int, trial: Array, shrinkage: Array
) -> None:
    """Given D x in `trial`, make trial * shrinkage the projected gradient step."""
    steps = step_sizes[start:stop]
    lower, upper = bounds[_LOWER, start:stop], bounds[_UPPER, start:stop]
    # Until the projection, `shrinkage` holds each group's squared norm.
    for i in range(stop - start):
        shrinkage[i] = TINY
    for k in range(len(trial)):
        trial_row, origins = trial[k], extrapolated[k, start:stop]
        for i in range(stop - start):
            trial_row[i] = origins[i] + steps[i] * trial_row[i]
            shrinkage[i] += trial_row[i] * trial_row[i]

    if len(trial) == 1:
        for i in range(stop - start):
            trial[0, i] = min(max(trial[0, i], lower[i]), upper[i])
            shrinkage[i] = 1.0
    else:
        for i in range(stop - start):
            shrinkage[i] = min(1.0, upper[i] / np.sqrt(shrinkage[i]))


@helper
def _extrapolate(
    y: Array, extrapolated: Array, momentum: float, overshoot: float, start: int, trial: Array, shrinkage: Array
) -> float:
    """Store the projected step and its extrapolation for one edge of each group, and return their alignment."""
    current, ahead = y[start:], extrapolated[start:]
    alignment = 0.0
    for i in range(len(shrinkage)):
        projected = trial[i] * shrinkage[i]
        step = projected - ahead[i]
        change = projected - current[i]
        alignment += step * change
        ahead[i] = projected + momentum * change + overshoot * step
        current[i] = projected
    return alignment


@helper
def _add_flows(
    first: Array, second: Array, scale: Array, start: int, stop: int, is_run: bool, y: Array, adjoint: Array
) -> None:
    """Add D'y for one edge of each group of a strip."""
    flows = y[start:stop]
    if is_run:
        at_tails, at_heads = adjoint[first[start] :], adjoint[second[start] :]
        common_scale = scale[start]
        for i in range(stop - start):
            at_heads[i] += common_scale * flows[i]
        for i in range(stop - start):
            at_tails[i] -= common_scale * flows[i]
    else:
        tails, heads, scales = first[start:stop], second[start:stop], scale[start:stop]
        for i in range(stop - start):
            adjoint[heads[i]] += scales[i] * flows[i]
            adjoint[tails[i]] -= scales[i] * flows[i]


def _loss_of_ascent(first: Array, *_: Any) -> float:
    """The stand-in makes some twenty-five passes over the edges."""
    return 25 * (NUMPY_CALL_COST + first.size)


@kernel(_loss_of_ascent, _ascend_in_numpy)
def dual_ascent_step(
    first: IndexMatrix,
    second: IndexMatrix,
    scale: DoubleMatrix,
    strip_starts: Integers,
    is_run: Flags,
    step_sizes: Vector,
    bounds: DoubleMatrix,
    x: Vector,
    y: DoubleMatrix,
    extrapolated: DoubleMatrix,
    momentum: float,
    overshoot: float,
    adjoint: Vector,
) -> float:
    """Take one accelerated projected gradient step on the multipliers y of D x = scale * (x[second] - x[first]).

        new y = the projection of extrapolated + step_sizes * D x
        new extrapolated = new y + momentum * (new y - y) + overshoot * (new y - extrapolated)
        adjoint += D' (new extrapolated)

    Each column of y is a group, which is projected on a ball whose radius is the group's upper bound. If y has one
    row, each entry is clipped to its two bounds instead. The strips are those of `strips_of`.

    Return the inner product of the gradient step with the change in y. It is negative once the momentum points
    downhill, which is the caller's sign to restart.
    """
    trial = np.empty((len(y), _STRIP))
    shrinkage = np.empty(_STRIP)
    alignment = 0.0
    for number in range(len(is_run)):
        start, stop = strip_starts[number], strip_starts[number + 1]
        for k in range(len(y)):
            _take_differences(first[k], second[k], scale[k], start, stop, is_run[number], x, trial[k])
        _step_and_project(step_sizes, bounds, extrapolated, start, stop, trial, shrinkage)
        for k in range(len(y)):
            alignment += _extrapolate(
                y[k], extrapolated[k], momentum, overshoot, start, trial[k], shrinkage[: stop - start]
            )
            _add_flows(first[k], second[k], scale[k], start, stop, is_run[number], extrapolated[k], adjoint)
    return alignment


@kernel(_loss_of_ascent, _add_adjoint_in_numpy)
def add_adjoint(
    first: IndexMatrix,
    second: IndexMatrix,
    scale: DoubleMatrix,
    strip_starts: Integers,
    is_run: Flags,
    y: DoubleMatrix,
    adjoint: Vector,
) -> None:
    """Add D'y to `adjoint`, for the edges and the multipliers of `dual_ascent_step`."""
    for number in range(len(is_run)):
        start, stop = strip_starts[number], strip_starts[number + 1]
        for k in range(len(y)):
            _add_flows(first[k], second[k], scale[k], start, stop, is_run[number], y[k], adjoint)
