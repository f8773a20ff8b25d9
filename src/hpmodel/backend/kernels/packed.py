"""A packed model is a model in flat arrays, which compiled code can read. The active-set solver works on one.

    minimise  x'Px / 2 + q'x + constant + sum(weight_i h_i(u_i)),   where u = A x + shift,
    subject to second-order cones on the remaining rows of u.

The scalar rows come first, and each has a `RowFunction` h_i. The cones follow, each with its head first: the norm of
its other rows, the tail, is at most the head. All rows of one cone have entries in the same columns.

This file also estimates the sizes of x and of the gradient, by which the solver sets its penalties and the compiled
KKT test its floors. Numba takes about a second to compile each kind of array expression, so all is written as loops.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpmodel.backend.functions.piecewise import INFINITE
from hpmodel.backend.kernels.arguments import DoubleMatrix, Indices, Integers, Vector
from hpmodel.backend.kernels.helpers import helper
from hpmodel.backend.kernels.kernel import STATEMENT_COST, kernel
from hpmodel.backend.linear.arrays import Array

# The scales are out of date once the norm of a row or column has grown or shrunk by this factor.
_OUTDATING_FACTOR = 100


class RowFunction(NamedTuple):
    """The function h of a scalar row: u^2, or else max(left_slope u, right_slope u) for lower <= u <= upper.

    Each bound is zero or infinite, so a kink or a bound can only lie at u = 0.
    """

    left_slope: float = 0.0
    right_slope: float = 0.0
    lower: float = -np.inf
    upper: float = np.inf
    is_square: float = 0.0


SQUARE_ROW = RowFunction(is_square=1.0)

# Kernels get the row functions as a table. These are its columns, in the order of the fields above.
LEFT_SLOPE = 0
RIGHT_SLOPE = 1
LOWER = 2
UPPER = 3
IS_SQUARE = 4


class PackedStructure(NamedTuple):
    """The part of a packed model that stays the same from one solve to the next.

    Attributes
    ----------
    row_starts, columns
        The pattern of A, in CSR form.
    quadratic_starts, quadratic_columns
        The pattern of P, with both triangles, in CSR form.
    functions
        The `RowFunction` of each scalar row.
    cone_starts
        The first row of each cone, and then the end of the last.
    column_scales, row_scales
        The scales that equilibrate the model, so that diag(row_scales) A diag(column_scales) has entries near one.
    reference_norms
        The scaled norms of the columns and then of the rows, for the data from which the scales were computed.
    nodes
        The index in the Newton matrix of each variable and then of each row. A scalar row with at most one entry
        only adds to the diagonal, and has -1.
    factor_positions
        The position among the values of the factor L of each entry of A, if its row has a node.
    quadratic_factor_positions
        The same for each entry of P above the diagonal, and -1 for the others.
    """

    row_starts: Indices
    columns: Indices
    quadratic_starts: Indices
    quadratic_columns: Indices
    functions: DoubleMatrix
    cone_starts: Integers
    column_scales: Vector
    row_scales: Vector
    reference_norms: Vector
    nodes: Integers
    factor_positions: Indices
    quadratic_factor_positions: Integers


class PackedData(NamedTuple):
    """The numbers of a packed model, which change with its parameters.

    Attributes
    ----------
    linear
        The vector q.
    quadratic, entries
        The values of P and of A, in the patterns of the `PackedStructure`.
    shift, weights
        One number for each row. The weights of the cones' rows are not read.
    constant
        The objective's constant.
    """

    linear: Vector
    quadratic: Vector
    entries: Vector
    shift: Vector
    weights: Vector
    constant: float


@helper
def multiply(starts: Array, columns: Array, values: Array, x: Array, image: Array) -> None:
    """Write to `image` the product of a CSR matrix with x."""
    for i in range(len(image)):
        total = 0.0
        for entry in range(starts[i], starts[i + 1]):
            total += values[entry] * x[columns[entry]]
        image[i] = total


@helper
def write_diagonal_roots(structure: PackedStructure, data: PackedData, roots: Array) -> None:
    """Write sqrt(P[j, j]) of the scaled P for each column j."""
    for j in range(len(structure.column_scales)):
        roots[j] = 0.0
        for entry in range(structure.quadratic_starts[j], structure.quadratic_starts[j + 1]):
            if structure.quadratic_columns[entry] == j:
                roots[j] = np.sqrt(abs(data.quadratic[entry])) * structure.column_scales[j]


@helper
def _write_norms(structure: PackedStructure, data: PackedData, norms: Array) -> None:
    """Write the l1 norms of the columns and then of the rows of the scaled A. Column j also counts sqrt(P[j, j])."""
    n = len(structure.column_scales)
    norms.fill(0.0)
    write_diagonal_roots(structure, data, norms)
    for i in range(len(structure.row_scales)):
        for entry in range(structure.row_starts[i], structure.row_starts[i + 1]):
            column = structure.columns[entry]
            size = abs(data.entries[entry]) * structure.row_scales[i] * structure.column_scales[column]
            norms[column] += size
            norms[n + i] += size


def _loss_of_norms(structure: PackedStructure, data: PackedData) -> float:
    return 5 * STATEMENT_COST * (len(data.entries) + len(data.quadratic))


@kernel(_loss_of_norms)
def record_reference_norms(structure: PackedStructure, data: PackedData) -> None:
    """Record in the structure that its scales were computed from this data."""
    _write_norms(structure, data, structure.reference_norms)


@helper
def are_scales_outdated(structure: PackedStructure, data: PackedData, norms: Array) -> bool:
    """Return whether the data is far from that for which the scales were computed. `norms` is scratch space."""
    _write_norms(structure, data, norms)
    reference = structure.reference_norms
    are_outdated = False
    for k in range(len(norms)):
        # A row or column that has vanished does not count, since any scale suits it.
        are_outdated |= norms[k] > _OUTDATING_FACTOR * reference[k] or 0 < _OUTDATING_FACTOR * norms[k] < reference[k]
    return are_outdated


@helper
def root_mean_square(x: Array, scales: Array) -> float:
    """Return the root mean square of x / scales."""
    total = 0.0
    for j in range(len(x)):
        total += (x[j] / scales[j]) ** 2
    return np.sqrt(total / len(x))


@helper
def primal_scale(structure: PackedStructure, data: PackedData, x: Array) -> float:
    """Return the typical size of a scaled variable: that in x, or else what the shifts suggest, or else one."""
    size = root_mean_square(x, structure.column_scales)
    if size == 0:
        for i in range(len(data.shift)):
            if abs(data.shift[i]) < INFINITE:
                size = max(size, abs(data.shift[i]) * structure.row_scales[i] / len(x))
    return 1.0 if size == 0 else size


@helper
def _range_including(least: float, most: float, size: float) -> tuple[float, float]:
    """Widen the range [least, most] to include a size, if that is positive."""
    if size > 0:
        return min(least, size), max(most, size)
    return least, most


@helper
def gradient_range(structure: PackedStructure, data: PackedData, primal: float) -> tuple[float, float]:
    """Return the least and the largest scaled gradient that a cost, a curvature or a kink has at an x of size `primal`.

    Terms that are zero do not count. If there are no others, both numbers are one.
    """
    functions = structure.functions
    least, most = np.inf, 0.0
    for j in range(len(structure.column_scales)):
        least, most = _range_including(least, most, abs(data.linear[j]) * structure.column_scales[j])
        for entry in range(structure.quadratic_starts[j], structure.quadratic_starts[j + 1]):
            if structure.quadratic_columns[entry] == j:
                curvature = data.quadratic[entry] * structure.column_scales[j] ** 2
                least, most = _range_including(least, most, curvature * primal)
    for i in range(len(functions)):
        if functions[i, IS_SQUARE]:
            slope = 2 * primal / structure.row_scales[i]
        else:
            slope = functions[i, RIGHT_SLOPE] - functions[i, LEFT_SLOPE]
        least, most = _range_including(least, most, data.weights[i] * slope / structure.row_scales[i])
    if most == 0:
        return 1.0, 1.0
    return least, most
