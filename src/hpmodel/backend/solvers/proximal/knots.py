"""An active-set method for shape constraints, such as a convex fit or a log-concave density.

Problem:
    minimise <q, z - x> + |z - x|_H^2 / 2 subject to one bound on each row of D z, where H is diagonal and D is a narrow
    band of independent rows, such as second differences. Nearly all rows end at their bounds. The others are *knots*.

Steps:
    1. Minimise with every row but the knots at its bound. That is one banded linear system.
    2. If a knot has crossed its bound, move only as far as the first one, fix it there, and go back to 1.
    3. In each run of rows whose multipliers have the wrong sign, make the middle one a knot, and go back to 1.

Source:
    Groeneboom, Jongbloed and Wellner, "The support reduction algorithm for computing non-parametric function estimates
    in mixture models", 2008. Adding a knot to every run at once is our own.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgbsv

from hpmodel.backend.budget import GaveUp
from hpmodel.backend.homotopy.model import QuadraticModel
from hpmodel.backend.linear.arrays import Array, ExplicitMatrix, compressed_rows, max_abs, row_numbers
from hpmodel.backend.linear.operators.elementary import Gather
from hpmodel.backend.linear.preconditioning import factorable
from hpmodel.backend.program import Program
from hpmodel.backend.solvers.general.newton_step import Accuracy, Candidate, CompositeTerms

# Differences up to the third order have this many entries. Higher ones leave the multipliers too few digits.
_WIDEST_ROW = 4

# With fewer rows than this, an interior method takes less time than the interpreter does on the knots.
_LEAST_ROWS = 200

# While Newton's model is still rough, it gets only this many rounds of new knots.
_ROUNDS_ON_ROUGH_MODEL = 3

# A model takes at most this many linear systems, which is more than an interior method would cost.
_MOST_SYSTEMS = 400

# A multiplier of the wrong sign is rounding if it is below this fraction of the largest.
_ROUNDING = 1e-13

# A variable without curvature gets this fraction of the largest, which keeps the system regular.
_LEAST_CURVATURE = 1e-14

# One banded system takes about this many operations for each of its unknowns.
_WORK_PER_UNKNOWN = 200


class ShapeConstraints(NamedTuple):
    """The rows signs * (matrix @ x - bounds) <= 0, and their numbers in the order of their first columns."""

    matrix: ExplicitMatrix
    bounds: Array
    signs: Array
    order: Array


def shape_constraints(program: Program) -> ShapeConstraints | None:
    """Recognise a separable f whose only constraints are one-sided bounds on a band of independent rows."""
    term = program.linear_rows
    if term is None or program.nonpolyhedral or not program.separable.is_zero or not term.function.is_indicator:
        return None
    height, width = term.operator.shape
    if not max(_LEAST_ROWS, width - _WIDEST_ROW) <= height <= width or term.operator.entries() > _WIDEST_ROW * height:
        return None
    terms = program.smooth.terms
    # For a quadratic f, `dual-composition` measures faster.
    if program.smooth.is_quadratic:
        return None
    if not all(isinstance(part.operator, Gather) and part.function.width == 1 for part in terms):
        return None
    if any(part.function.has_flat_parts or part.function.is_finite_at_edge for part in terms):
        return None

    rows = term.function
    has_upper = np.broadcast_to(np.isfinite(rows.upper), height)
    if (has_upper == np.isfinite(rows.lower)).any():
        return None
    matrix = compressed_rows(term.matrix()).sorted_indices()
    first_columns = matrix.indices[matrix.indptr[:-1]]
    last_columns = matrix.indices[matrix.indptr[1:] - 1]
    # Rows that all begin in different columns are independent.
    if (last_columns - first_columns).max() >= _WIDEST_ROW or np.bincount(first_columns).max() > 1:
        return None
    bounds = np.where(has_upper, rows.upper, rows.lower) - term.shift()
    return ShapeConstraints(matrix, bounds, np.where(has_upper, 1.0, -1.0), np.argsort(first_columns))


class _BandedSystem:
    """The matrix [[H, D'], [D, 0]], in which each row's multiplier follows the row's first variable."""

    def __init__(self, matrix: ExplicitMatrix) -> None:
        height, width = matrix.shape
        begins_row = np.zeros(width, int)
        first_columns = matrix.indices[matrix.indptr[:-1]]
        begins_row[first_columns] = 1
        self.variable_places = np.arange(width) + np.cumsum(begins_row) - begins_row
        self.row_places = self.variable_places[first_columns] + 1

        self.row_of_entry = row_numbers(matrix)
        self.values = matrix.data
        rows, columns = self.row_places[self.row_of_entry], self.variable_places[matrix.indices]
        self.half_width = int(np.abs(rows - columns).max())
        # LAPACK keeps entry (i, j) in row 2 * half_width + i - j of column j, and pivoting fills the rows above.
        self.shape = (height + width, 3 * self.half_width + 1)
        self.places_of_d = columns * self.shape[1] + 2 * self.half_width + rows - columns
        self.places_of_transpose = rows * self.shape[1] + 2 * self.half_width + columns - rows

    def solve(self, curvatures: Array, is_knot: Array, top: Array, bottom: Array) -> tuple[Array, Array]:
        """Return z and y with H z + D'y = top, and with D z = bottom on the fixed rows and y = 0 on the knots."""
        columns = np.zeros(self.shape)
        values = self.values * ~is_knot[self.row_of_entry]
        columns.ravel()[self.places_of_d] = columns.ravel()[self.places_of_transpose] = values
        columns[self.variable_places, 2 * self.half_width] = curvatures
        columns[self.row_places, 2 * self.half_width] = is_knot
        right_side = np.empty(len(columns))
        right_side[self.variable_places] = top
        right_side[self.row_places] = bottom * ~is_knot
        *_, solution, failure = dgbsv(self.half_width, self.half_width, columns.T, right_side, overwrite_ab=True)
        if failure or not np.isfinite(solution).all():
            raise GaveUp("met a singular system")
        return solution[self.variable_places], solution[self.row_places]


class KnotMethod:
    """The method. Its knots carry over from one model to the next.

    Attributes
    ----------
    slacks
        How far each row is inside its bound at the last point. Only knots have any slack.
    """

    def __init__(self, shape: ShapeConstraints, composite: CompositeTerms) -> None:
        self.shape = shape
        self.composite = composite
        self.system = _BandedSystem(shape.matrix)
        self.is_knot = np.zeros(len(shape.bounds), bool)
        self.slacks = np.zeros(len(shape.bounds))

    def minimise(self, model: QuadraticModel, accuracy: Accuracy) -> Candidate:
        shape = self.shape
        curvatures = factorable(model.hessian).hessian.diagonal
        unit = float(curvatures.max()) or 1.0
        curvatures = np.maximum(curvatures / unit, _LEAST_CURVATURE)
        shortfalls = shape.bounds - shape.matrix @ model.x
        is_rough = accuracy.enough > accuracy.finest
        rounds_left = _ROUNDS_ON_ROUGH_MODEL if is_rough else _MOST_SYSTEMS
        for _ in range(_MOST_SYSTEMS):
            # 1. Minimise on the face.
            model.budget.spend(_WORK_PER_UNKNOWN * self.system.shape[0])
            move, multipliers = self.system.solve(curvatures, self.is_knot, -model.gradient / unit, shortfalls)
            slacks = shape.signs * (shortfalls - shape.matrix @ move) * self.is_knot

            # 2. Stop at the first knot that crosses its bound.
            if slacks.min() < 0:
                self._move_to_first_bound(slacks)
                continue
            self.slacks = slacks

            # 3. Add knots.
            forces = shape.signs * multipliers
            is_wrong = forces < -_ROUNDING * max_abs(forces)
            if not is_wrong.any() or rounds_left == 0:
                return self._candidate(model, model.x + move, unit / model.weight * shape.signs * np.maximum(forces, 0))
            self.is_knot[shape.order[_middles_of_runs(is_wrong[shape.order])]] = True
            rounds_left -= 1
        raise GaveUp(f"did not settle its knots in {_MOST_SYSTEMS} linear systems")

    def _move_to_first_bound(self, slacks: Array) -> None:
        crossing = np.flatnonzero(slacks < 0)
        lengths = self.slacks[crossing] / (self.slacks[crossing] - slacks[crossing])
        self.is_knot[crossing[lengths == lengths.min()]] = False
        self.slacks = np.maximum(self.slacks + lengths.min() * (slacks - self.slacks), 0) * self.is_knot

    def _candidate(self, model: QuadraticModel, z: Array, multipliers: Array) -> Candidate:
        shape = self.shape
        _, rows = self.composite.system.terms
        points = shape.bounds + rows.shift() - shape.signs * self.slacks
        return self.composite.assess(model, z, [(z, np.zeros(len(z))), (points, model.weight * multipliers)])


def _middles_of_runs(is_marked: Array) -> Array:
    edges = np.flatnonzero(np.diff(is_marked, prepend=False, append=False))
    return (edges[0::2] + edges[1::2] - 1) // 2
