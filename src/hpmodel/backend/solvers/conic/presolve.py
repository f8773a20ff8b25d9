"""Remove the variables that only pass a function's value on to one linear inequality.

f(u) <= t and t <= a'x + b is f(u) <= a'x + b. The shorter program is quicker, and has a unique answer more often.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.functions.cones import ConeKind
from hpmodel.backend.linear.arrays import Array, row_numbers
from hpmodel.backend.solvers.conic.program import ConeProgram


def _removable(program: ConeProgram, levels: Array) -> tuple[Array, Array, Array]:
    """Columns, each with the one linear row that it enters and its negative entry there. No row comes twice."""
    matrix, linear = program.matrix, program.rows_of(ConeKind.NONNEGATIVE)
    is_free = np.zeros(program.size, bool)
    is_free[levels] = True
    is_free &= (program.linear == 0) & (np.diff(program.square.indptr) == 0)
    if program.factor.shape[0] or program.outer_products or not is_free.any():
        return np.zeros(0, int), np.zeros(0, int), np.zeros(0)
    entries = slice(0, matrix.indptr[max(linear.stop, program.rows_of(ConeKind.ZERO).stop)])
    rows, columns, values = row_numbers(matrix)[entries], matrix.indices[entries], matrix.data[entries]
    chosen = is_free[columns] & (np.bincount(columns, minlength=program.size)[columns] == 1) & (values < 0)
    chosen &= (rows >= linear.start) & (rows < linear.stop)
    for curve in program.slack_objectives:  # such a row has a cost
        chosen &= ~np.isin(rows, curve.rows)
    chosen &= np.bincount(rows, is_free[columns], len(program.offset))[rows] == 1
    # A level that is also an argument of another cone is held down by that one too.
    chosen &= np.bincount(matrix.indices[matrix.data < 0], minlength=program.size)[columns] == 1
    return columns[chosen], rows[chosen], values[chosen]


class Substitution:
    def __init__(self, whole: ConeProgram, levels: Array) -> None:
        self.whole = self.program = whole
        self.columns, self.rows, self.pivots = _removable(whole, levels)
        if not len(self.columns):
            return
        self.kept_columns = np.delete(np.arange(whole.size), self.columns)
        self.kept_rows = np.delete(np.arange(len(whole.offset)), self.rows)
        # Subtracting multiples of the pivot rows clears the columns.
        kept, count = whole.matrix[self.kept_rows], len(self.columns)
        picker = sp.csr_array((1 / self.pivots, (self.columns, np.arange(count))), shape=(whole.size, count))
        self.multiples, self.pivot_rows = kept @ picker, whole.matrix[self.rows]
        blocks = []
        for block in whole.blocks:
            first, last = np.searchsorted(self.kept_rows, [block.rows.start, block.rows.stop])
            weights = block.log_weights
            if block.cone.kind is ConeKind.NONNEGATIVE:
                weights = np.delete(weights, self.rows - block.rows.start)
            blocks += [block._replace(rows=slice(int(first), int(last)), log_weights=weights)] * bool(len(weights))
        self.program = replace(
            whole,
            square=whole.square[self.kept_columns][:, self.kept_columns],
            factor=np.zeros((0, len(self.kept_columns))),
            linear=whole.linear[self.kept_columns],
            matrix=(kept - self.multiples @ self.pivot_rows)[:, self.kept_columns],
            offset=whole.offset[self.kept_rows] - self.multiples @ whole.offset[self.rows],
            blocks=tuple(blocks),
            slack_objectives=tuple(
                curve._replace(rows=np.searchsorted(self.kept_rows, curve.rows)) for curve in whole.slack_objectives
            ),
        )

    def primal(self, x: Array, is_ray: bool = False) -> Array:
        if not len(self.columns):
            return x[: self.whole.size]
        full = np.zeros(self.whole.size)
        full[self.kept_columns] = x[: len(self.kept_columns)]
        full[self.columns] = -(self.pivot_rows @ full + (0.0 if is_ray else self.whole.offset[self.rows])) / self.pivots
        return full

    def dual(self, z: Array) -> Array:
        if not len(self.columns):
            return z
        full = np.zeros(len(self.whole.offset))
        full[self.kept_rows], full[self.rows] = z, -(z @ self.multiples)
        return full
