"""The constraints of a cone program with linear cones only, in the shape that PIQP and HiGHS take."""

from __future__ import annotations

import numpy as np

from hpmodel.backend.functions.cones import ConeKind
from hpmodel.backend.linear.arrays import Array
from hpmodel.backend.solvers.conic.program import ConeProgram


class BoundsAndRows:
    """The rows of Gx + h, sorted into equalities, inequalities and bounds on single variables.

    Attributes
    ----------
    equalities
        The rows that must be zero.
    inequalities
        The rows that must be nonnegative, apart from those that became bounds.
    lower
        Each variable's lower bound, or minus infinity.
    upper
        Each variable's upper bound, or infinity.
    bound_rows
        The rows that became bounds.
    bound_columns
        The variable of each such row.
    bound_coefficients
        Its coefficient there, which is negative for an upper bound.
    """

    def __init__(self, program: ConeProgram) -> None:
        matrix = program.matrix
        self.height = program.height
        is_inequality = np.zeros(self.height, bool)
        is_inequality[program.rows_of(ConeKind.NONNEGATIVE)] = True
        self.equalities = np.flatnonzero(~is_inequality)

        # An inequality with one entry is a bound. A second bound on the same side of a variable stays a row.
        single_rows = np.flatnonzero(is_inequality & (np.diff(matrix.indptr) == 1))
        entries = matrix.indptr[single_rows]
        columns = matrix.indices[entries]
        coefficients = matrix.data[entries]
        column_and_side = 2 * columns + (coefficients < 0)
        _, firsts = np.unique(column_and_side, return_index=True)
        self.bound_rows = single_rows[firsts]
        self.bound_columns = columns[firsts]
        self.bound_coefficients = coefficients[firsts]

        is_upper = self.bound_coefficients < 0
        limits = -program.offset[self.bound_rows] / self.bound_coefficients
        self.lower = np.full(program.size, -np.inf)
        self.lower[self.bound_columns[~is_upper]] = limits[~is_upper]
        self.upper = np.full(program.size, np.inf)
        self.upper[self.bound_columns[is_upper]] = limits[is_upper]

        is_inequality[self.bound_rows] = False
        self.inequalities = np.flatnonzero(is_inequality)

    def multipliers(self, of_equalities: Array, of_inequalities: Array, of_lower: Array, of_upper: Array) -> Array:
        """Return the cone program's z. The bounds' multipliers are nonnegative, with an entry for every variable."""
        z = np.empty(self.height)
        z[self.equalities] = of_equalities
        z[self.inequalities] = of_inequalities
        of_bounds = np.where(self.bound_coefficients < 0, of_upper[self.bound_columns], of_lower[self.bound_columns])
        z[self.bound_rows] = of_bounds / np.abs(self.bound_coefficients)
        return z
