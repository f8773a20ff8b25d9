"""Remove the epigraph variables that only pass a function's value on to one linear inequality.

The constraints f(u) <= t and t <= a'x + b become f(u) <= a'x + b. The shorter program is quicker to solve, and more
often has a unique answer.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.functions.cones import ConeKind
from hpmodel.backend.linear.arrays import Array, row_numbers
from hpmodel.backend.solvers.conic.program import ConeBlock, ConeProgram


class EpigraphElimination:
    """Gaussian elimination of such variables, each by its own inequality, which is taken to be tight.

    Attributes
    ----------
    original
        The program that was given.
    program
        The shorter program.
    columns
        The variables that are removed.
    rows
        The inequality that bounds each of them from above, which is removed with it.
    pivots
        Each variable's entry in its row.
    """

    def __init__(self, original: ConeProgram, epigraph_columns: Array) -> None:
        self.original = original
        self.program = original
        self.columns, self.rows, self.pivots = _removable(original, epigraph_columns)
        count = len(self.columns)
        if not count:
            return
        self.kept_columns = np.delete(np.arange(original.size), self.columns)
        self.kept_rows = np.delete(np.arange(original.height), self.rows)

        # Subtracting these multiples of the pivot rows from the other rows clears the columns.
        kept = original.matrix[self.kept_rows]
        inverse_pivots = sp.csr_array((1 / self.pivots, (self.columns, np.arange(count))), shape=(original.size, count))
        self.multiples = kept @ inverse_pivots
        self.pivot_rows = original.matrix[self.rows]

        slack_objectives = [
            term._replace(rows=np.searchsorted(self.kept_rows, term.rows)) for term in original.slack_objectives
        ]
        self.program = replace(
            original,
            quadratic=original.quadratic[self.kept_columns][:, self.kept_columns],
            factor=np.zeros((0, len(self.kept_columns))),
            linear=original.linear[self.kept_columns],
            matrix=(kept - self.multiples @ self.pivot_rows)[:, self.kept_columns],
            offset=original.offset[self.kept_rows] - self.multiples @ original.offset[self.rows],
            blocks=self._kept_blocks(),
            slack_objectives=tuple(slack_objectives),
        )

    def _kept_blocks(self) -> tuple[ConeBlock, ...]:
        blocks = []
        for cone, rows, log_weights in self.original.blocks:
            if cone.kind is ConeKind.NONNEGATIVE:
                log_weights = np.delete(log_weights, self.rows - rows.start)
            if len(log_weights):
                first, last = np.searchsorted(self.kept_rows, [rows.start, rows.stop])
                blocks.append(ConeBlock(cone, slice(int(first), int(last)), log_weights))
        return tuple(blocks)

    def primal(self, x: Array, is_ray: bool = False) -> Array:
        """Return the original program's point or ray, in which each removed variable makes its row tight."""
        if not len(self.columns):
            return x[: self.original.size]
        original_x = np.zeros(self.original.size)
        original_x[self.kept_columns] = x[: len(self.kept_columns)]
        offset = 0.0 if is_ray else self.original.offset[self.rows]
        original_x[self.columns] = -(self.pivot_rows @ original_x + offset) / self.pivots
        return original_x

    def dual(self, z: Array) -> Array:
        """Return the original program's multipliers, which make it stationary in the removed variables too."""
        if not len(self.columns):
            return z
        original_z = np.zeros(self.original.height)
        original_z[self.kept_rows] = z
        original_z[self.rows] = -(z @ self.multiples)
        return original_z


def _removable(program: ConeProgram, epigraph_columns: Array) -> tuple[Array, Array, Array]:
    """Return the columns to remove, the one linear row that each enters, and its entry there. No row comes twice."""
    is_costless = np.zeros(program.size, bool)
    is_costless[epigraph_columns] = True
    is_costless &= (program.linear == 0) & (np.diff(program.quadratic.indptr) == 0)
    if program.factor.shape[0] or program.outer_products or not is_costless.any():
        return np.zeros(0, int), np.zeros(0, int), np.zeros(0)

    matrix = program.matrix
    linear_entries = slice(0, matrix.indptr[program.linear_row_count])
    rows = row_numbers(matrix)[linear_entries]
    columns = matrix.indices[linear_entries]
    values = matrix.data[linear_entries]

    # A pivot is its column's only entry in the linear rows, and bounds the variable from above.
    inequalities = program.rows_of(ConeKind.NONNEGATIVE)
    is_pivot = is_costless[columns] & (np.bincount(columns, minlength=program.size)[columns] == 1)
    is_pivot &= (values < 0) & (rows >= inequalities.start) & (rows < inequalities.stop)

    # A row whose slack has a cost, such as a logarithm, need not be tight.
    for block in program.blocks:
        if block.cone.kind is ConeKind.NONNEGATIVE:
            is_pivot &= ~np.isin(rows, block.rows.start + np.flatnonzero(block.log_weights))
    for term in program.slack_objectives:
        is_pivot &= ~np.isin(rows, term.rows)

    # A row can eliminate one variable only, so one that holds several such variables stays.
    is_pivot &= np.bincount(rows, is_costless[columns], program.height)[rows] == 1

    # A variable that is also an argument of another cone is held down by that cone too.
    negative_counts = np.bincount(matrix.indices[matrix.data < 0], minlength=program.size)
    is_pivot &= negative_counts[columns] == 1
    return columns[is_pivot], rows[is_pivot], values[is_pivot]
