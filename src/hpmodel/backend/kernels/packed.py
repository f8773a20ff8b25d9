"""A model in flat arrays, for compiled code, and the units that its data has.

The problem is x'Px / 2 + q'x plus a function of each row of u = Ax + shift. The first rows are squares or piecewise
linear. The rest form second-order cones, head first, and the rows of one cone all have the same columns.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpmodel.backend.functions.piecewise import INFINITE
from hpmodel.backend.kernels.arguments import Indices, Integers, Table, Vector
from hpmodel.backend.kernels.helpers import helper
from hpmodel.backend.kernels.kernel import STATEMENT, kernel
from hpmodel.backend.linear.arrays import Array

_RESCALED = 100  # the factor by which a row or column must grow or shrink for its unit to be out of date


class Shape(NamedTuple):
    """What stays the same from one solve to the next."""

    starts: Indices  # of A's rows
    columns: Indices
    square_starts: Indices  # and of P's
    square_columns: Indices
    table: Table  # for each first row: left and right slope, lower and upper bound, and 1 for a square
    cones: Integers  # where each begins, and where the last ends
    column_units: Vector
    row_units: Vector
    norms: Vector  # of the columns and then the rows, for the data that gave those units
    nodes: Integers  # the place in the factor of each variable and then of each row; -1 for a row of one entry
    slots: Indices  # in L, of each entry of A
    square_slots: Integers  # likewise for P; -1 on and above the diagonal


class Data(NamedTuple):
    linear: Vector
    square: Vector
    entries: Vector
    shift: Vector
    weights: Vector
    constant: float


# Numba takes about a second to compile each kind of array expression, so all here is written as loops.
@helper
def typical(x: Array, units: Array) -> float:
    total = 0.0
    for j in range(len(x)):
        total += (x[j] / units[j]) ** 2
    return np.sqrt(total / len(x))


@helper
def product(starts: Array, columns: Array, values: Array, x: Array, image: Array) -> None:
    for i in range(len(image)):
        total = 0.0
        for e in range(starts[i], starts[i + 1]):
            total += values[e] * x[columns[e]]
        image[i] = total


@helper
def _fill_norms(shape: Shape, data: Data, norms: Array) -> None:
    """Of the columns and then the rows."""
    n = len(shape.column_units)
    norms.fill(0.0)
    for j in range(n):
        for e in range(shape.square_starts[j], shape.square_starts[j + 1]):
            if shape.square_columns[e] == j:
                norms[j] = np.sqrt(abs(data.square[e])) * shape.column_units[j]
    for i in range(len(shape.row_units)):
        for e in range(shape.starts[i], shape.starts[i + 1]):
            size = abs(data.entries[e]) * shape.row_units[i] * shape.column_units[shape.columns[e]]
            norms[shape.columns[e]] += size
            norms[n + i] += size


@kernel(lambda shape, data: 5 * STATEMENT * (len(data.entries) + len(data.square)))
def record_norms(shape: Shape, data: Data) -> None:
    _fill_norms(shape, data, shape.norms)


@helper
def is_rescaled(shape: Shape, data: Data, norms: Array) -> bool:
    _fill_norms(shape, data, norms)
    found = False
    for k in range(len(norms)):
        found |= norms[k] > _RESCALED * shape.norms[k] or 0 < _RESCALED * norms[k] < shape.norms[k]
    return found


@helper
def primal_unit(shape: Shape, data: Data, x: Array) -> float:
    """The size of x with its columns scaled; for x = 0, that of the shifts."""
    primal = typical(x, shape.column_units)
    for i in range(0 if primal else len(data.shift)):
        if abs(data.shift[i]) < INFINITE:
            primal = max(primal, abs(data.shift[i]) * shape.row_units[i] / len(x))
    return primal if primal else 1.0


@helper
def _widened(least: float, most: float, force: float) -> tuple[float, float]:
    return (min(least, force), max(most, force)) if force > 0 else (least, most)


@helper
def force_range(shape: Shape, data: Data, primal: float) -> tuple[float, float]:
    """The weakest and the strongest force that a cost, a curvature or a kink exerts on an x of this size."""
    least, most = np.inf, 0.0
    for j in range(len(shape.column_units)):
        least, most = _widened(least, most, abs(data.linear[j]) * shape.column_units[j])
        for e in range(shape.square_starts[j], shape.square_starts[j + 1]):
            if shape.square_columns[e] == j:
                least, most = _widened(least, most, data.square[e] * shape.column_units[j] ** 2 * primal)
    for i in range(len(shape.table)):
        slope = 2 * primal / shape.row_units[i] if shape.table[i, 4] else shape.table[i, 1] - shape.table[i, 0]
        least, most = _widened(least, most, data.weights[i] * slope / shape.row_units[i])
    return (least, most) if most else (1.0, 1.0)
