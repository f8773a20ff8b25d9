"""A cone program with linear cones only, in the shape that libraries for those take: bounds, equalities and rows."""

from __future__ import annotations

import numpy as np

from hpmodel.backend.functions.cones import ConeKind
from hpmodel.backend.linear.arrays import Array
from hpmodel.backend.solvers.conic.program import ConeProgram


class Polyhedral:
    """The rows `equal` of Gx + h are zero, the rows `general` are nonnegative, and lower <= x <= upper."""

    def __init__(self, program: ConeProgram) -> None:
        self.program, matrix = program, program.matrix
        is_inequality, lengths = np.zeros(len(program.offset), bool), np.diff(matrix.indptr)
        is_inequality[program.rows_of(ConeKind.NONNEGATIVE)] = True
        singles = np.flatnonzero(is_inequality & (lengths == 1))
        columns, values = matrix.indices[matrix.indptr[singles]], matrix.data[matrix.indptr[singles]]
        firsts = np.unique(2 * columns + (values < 0), return_index=True)[1]  # a second bound on one side stays a row
        self.singles, self.columns, self.values = singles[firsts], columns[firsts], values[firsts]
        self.sides = (self.values < 0).astype(int)
        self.bounds = np.full((2, program.size), np.inf) * [[-1], [1]]
        self.bounds[self.sides, self.columns] = -program.offset[self.singles] / self.values
        self.equal = np.flatnonzero(~is_inequality)
        is_inequality[self.singles] = False
        self.general = np.flatnonzero(is_inequality)

    def multipliers(self, equal: Array, general: Array, lower: Array, upper: Array) -> Array:
        """z, from its parts; those of the bounds are nonnegative."""
        z = np.empty(len(self.program.offset))
        z[self.equal], z[self.general] = equal, general
        z[self.singles] = np.array([lower, upper])[self.sides, self.columns] / np.abs(self.values)
        return z
