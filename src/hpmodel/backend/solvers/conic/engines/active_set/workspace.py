"""What the active-set kernel keeps between solves: its scaling, its ordering, and the last answer."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.budget import OPERATIONS_PER_SECOND
from hpmodel.backend.kernels.factor import Pattern
from hpmodel.backend.kernels.packed import Data, Shape, record_norms
from hpmodel.backend.kernels.resolve import resolve
from hpmodel.backend.linear.arrays import Array, ExplicitMatrix, ratio, row_numbers
from hpmodel.backend.linear.ldl import SparseLDL
from hpmodel.backend.memory import require_memory

SQUARE = 0.0, 0.0, -np.inf, np.inf, 1.0  # a row of the kernel's table
_WARM_STEPS, _COLD_STEPS = 120, 300  # Newton steps under a stiff penalty, and then from a soft one
_SOFT = 1e-4  # of the stiff penalty: a step may then cross many kinks, and a linear program releases few variables
_CURVED = 1e-3  # likewise for a cone, along which a stiff penalty would allow only tiny steps
_SHARE_OF_TIME = 0.25  # for each of two tries, which leaves half to the solver that follows a failure
_SCALING_ROUNDS = 8
_STEP_PASSES = 10  # over the entries, beside the factorisation


def _unsigned(array: Array) -> Array:
    return array.astype(np.uint32)


def with_shared_columns(keys: Array, width: int, cones: Array) -> Array:
    """Entries, as row * width + column: these, and those that give all rows of a cone the same columns."""
    rows, columns = np.divmod(keys[keys >= cones[0] * width], width)
    owners, columns = np.divmod(np.unique((np.searchsorted(cones, rows, "right") - 1) * width + columns), width)
    heights = np.diff(cones)[owners]
    require_memory(8 * heights.sum(), "the rows of a cone")
    rows = np.repeat(cones[owners] - np.cumsum(heights) + heights, heights) + np.arange(heights.sum())
    return np.union1d(keys, rows * width + np.repeat(columns, heights))


def from_keys(keys: Array, values: Array, shape: tuple[int, int]) -> ExplicitMatrix:
    """A CSR matrix that keeps its zeros."""
    starts = np.searchsorted(keys, np.arange(shape[0] + 1) * shape[1])
    return sp.csr_array((values, keys % shape[1], starts), shape=shape)


def _units(square: ExplicitMatrix, rows: ExplicitMatrix, cones: Array) -> tuple[Array, Array]:
    """Ruiz's equilibration. Curtis and Reid's would let the small entries of a dynamical system add up along time."""
    numbers, sizes, bends = row_numbers(rows), np.abs(rows.data), np.sqrt(square.diagonal())
    columns, units = np.ones(rows.shape[1]), np.ones(rows.shape[0])
    for _ in range(_SCALING_ROUNDS):
        scaled, by_row, by_column = (
            sizes * units[numbers] * columns[rows.indices],
            np.zeros(len(units)),
            bends * columns,
        )
        by_column = ratio(by_column, by_column.max())
        np.maximum.at(by_row, numbers, scaled)
        np.maximum.at(by_column, rows.indices, scaled)
        for scales, largest_entries in ((units, by_row), (columns, by_column)):
            scales /= np.sqrt(np.where(largest_entries > 0, largest_entries, 1.0))
    if len(cones) > 1:
        units[cones[0] :] = np.repeat(np.minimum.reduceat(units, cones[:-1]), np.diff(cones))
    return columns, units


class Workspace:
    """For P and A of these patterns. The scaling follows their values."""

    def __init__(self, square: ExplicitMatrix, rows: ExplicitMatrix, table: Array, cones: Array) -> None:
        (height, size), numbers, owners = rows.shape, row_numbers(rows), row_numbers(square)
        is_long = (np.diff(rows.indptr) > 1) | (np.arange(height) >= len(table))
        nodes = np.concatenate([np.arange(size), np.where(is_long, size + np.cumsum(is_long) - 1, -1)])
        order, linked, above = size + int(is_long.sum()), is_long[numbers], square.indices > owners
        ends = np.hstack(
            [[owners[above], square.indices[above]], [rows.indices[linked], nodes[size + numbers[linked]]]]
        )
        upper = sp.csc_matrix((np.ones(ends.shape[1]), tuple(ends)), (order, order)) + order * sp.eye(
            order, format="csc"
        )
        lower, _, permutation = SparseLDL(upper).factors()
        places = np.append(np.argsort(permutation), -1)  # so that -1 stays
        lower = sp.csc_array((np.arange(1, lower.nnz + 1), lower.indices, lower.indptr), lower.shape)
        keys, by_rows = row_numbers(lower.T) * order + lower.indices, lower.tocsr()
        found = np.searchsorted(keys, places[ends].min(axis=0) * order + places[ends].max(axis=0))
        slots, square_slots = np.zeros(rows.nnz, np.uint32), np.full(square.nnz, -1)
        square_slots[above], slots[linked] = np.split(found, [above.sum()])
        self.pattern = Pattern(
            *map(_unsigned, (lower.indptr, lower.indices, by_rows.indptr, by_rows.indices, by_rows.data - 1))
        )
        indices = _unsigned(rows.indptr), _unsigned(rows.indices), _unsigned(square.indptr), _unsigned(square.indices)
        units = np.ones(size), np.ones(height), np.zeros(size + height)
        self.shape = Shape(*indices, table, cones, *units, places[nodes], slots, square_slots)
        self.work = float(
            np.sum(np.diff(lower.indptr) ** 2.0) / 2 + _STEP_PASSES * (rows.nnz + square.nnz)
        )  # of a step
        self.x, self.y, self.steps = np.zeros(size), np.zeros(height), 0

    def _rescale(self, data: Data) -> None:
        shape, size = self.shape, len(self.x)
        square = sp.csr_array((data.square, shape.square_columns, shape.square_starts), (size, size))
        rows = sp.csr_array((data.entries, shape.columns, shape.starts), (len(self.y), size))
        columns, units = _units(square, rows, shape.cones)
        self.shape = shape._replace(column_units=columns, row_units=units)
        record_norms(self.shape, data)

    def solve(self, data: Data, tolerance: float, seconds: float) -> tuple[float, float]:
        """The error and the objective. Only an answer that passes replaces the last one.

        The kernel cannot look at the clock, so it gets only the steps that should fit into `seconds`.
        """
        affordable = _SHARE_OF_TIME * seconds * OPERATIONS_PER_SECOND / max(self.work, 1.0)
        is_linear = not (len(data.square) or self.shape.table[:, 4].any() or len(self.shape.cones) > 1)
        tries = [((1.0, _SOFT if is_linear else 1.0, _CURVED), _WARM_STEPS)] * bool(self.x.any())
        for softness, most_steps in (*tries, ((_SOFT,) * 3, _COLD_STEPS)):
            x, y = self.x.copy(), self.y.copy()
            most_steps = int(max(min(most_steps, affordable), 0))
            error, value, self.steps = resolve(
                self.shape, self.pattern, data, x, y, np.array(softness), tolerance, most_steps
            )
            if self.steps < 0:
                self._rescale(data)
                return self.solve(data, tolerance, seconds)
            self.latest = x, y
            if error <= tolerance:
                self.x, self.y = x, y
                break
        return error, value
