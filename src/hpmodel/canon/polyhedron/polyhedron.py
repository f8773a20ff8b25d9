"""The merged piecewise linear part of a model: what solvers get from it, and how multipliers find their way back."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hpmodel.backend.functions.penalties.separable import Separable
from hpmodel.backend.functions.piecewise import Piecewise
from hpmodel.backend.functions.terms import PiecewiseTerm
from hpmodel.backend.kernels.separable import LEFT_SLOPE, LOWER, RIGHT_SLOPE, UPPER
from hpmodel.backend.linear.arrays import Array, ExplicitMatrix, divide_or_zero
from hpmodel.backend.linear.operators.elementary import Matrix
from hpmodel.canon.polyhedron.records import BoundRecord, Conflict, PenaltyRecord
from hpmodel.lazy import cached_property


@dataclass(frozen=True)
class Polyhedron:
    """One piecewise linear function for each direction, with records of the terms that it came from.

    Attributes
    ----------
    table
        The function of each direction, laid out as `table.py` describes.
    rows
        The directions that are not variables, or None if there are none.
    linear
        The slopes of the variables' penalties that are linear within their bounds, or None if there are none. These
        penalties are not in the table, and belong to f.
    right_of_kink
        The variables among those that lie on the right of their kinks.
    constant
        What the merged terms add to the objective, apart from `table` and `linear`.
    bound_records, penalty_records
        What each constraint and each penalty put into the table.
    conflicts
        The constraints that cannot all hold. If there are any, the model is infeasible.
    row_sources
        The atoms and constraints that the plan names as the origin of the rows.
    """

    table: Array
    rows: ExplicitMatrix | None
    linear: Array | None
    right_of_kink: Array
    constant: float
    bound_records: list[BoundRecord]
    penalty_records: list[PenaltyRecord]
    conflicts: list[Conflict]
    row_sources: tuple[object, ...]

    @cached_property
    def kept_rows(self) -> Array:
        """The positions of the rows that have a kink or a bound left. Solvers see only these."""
        row_count = 0 if self.rows is None else self.rows.shape[0]
        row_table = self.table[len(self.table) - row_count :]
        return Piecewise(*row_table.T).nontrivial_rows(row_count)

    def separable(self, variable_count: int) -> Separable:
        """Return the penalties and bounds on the variables. If all variables have the same, they are stored once."""
        table = self.table[:variable_count]
        is_broadcast = table.strides[0] == 0
        if is_broadcast or (table == table[0]).all():
            return Separable(np.broadcast_to(table[0].copy(), table.shape))
        return Separable(np.ascontiguousarray(table))

    def row_term(self) -> PiecewiseTerm | None:
        """Return the penalties and bounds on the kept rows as one term, or None if no row is kept."""
        if self.rows is None or not len(self.kept_rows):
            return None
        kept = self.kept_rows
        row_count, variable_count = self.rows.shape
        matrix = self.rows
        fields = list(self.table[variable_count:].T)
        if len(kept) < row_count:
            matrix = matrix[kept]
            fields = [field[kept] for field in fields]
        return PiecewiseTerm(Piecewise(*fields), np.ones(len(kept)), Matrix(matrix), sources=self.row_sources)

    def distribute_normals(self, normals: Array, multipliers: Array) -> None:
        """Write into `multipliers` those of the constraints, given the multiplier of each direction's bounds.

        Each normal goes to the first constraint that attains the bound, in equal parts if several of its rows do.
        `normals` is overwritten.
        """
        for record in self.bound_records:
            normal = normals[record.directions]
            attains_upper = record.upper <= self.table[record.directions, UPPER]
            attains_lower = record.lower >= self.table[record.directions, LOWER]
            is_binding = np.where(normal > 0, attains_upper, attains_lower) & (record.scale != 0)
            if not is_binding.any():
                continue
            directions = record.directions[is_binding]
            tie_counts = np.bincount(directions)[directions]
            multipliers[record.entry_numbers[is_binding]] = normal[is_binding] / record.scale[is_binding] / tie_counts
            normals[directions] = 0

    def distribute_slopes(self, slopes: Array, multipliers: Array) -> None:
        """Write into `multipliers` a subgradient of each penalty, given one of each direction's merged penalty.

        The penalties on one direction have the same kink. So each can take the same fraction of the way from its left
        slope to its right slope.
        """
        left = self.table[:, LEFT_SLOPE]
        right = self.table[:, RIGHT_SLOPE]
        fractions = divide_or_zero(slopes - left, right - left)
        fractions[self.right_of_kink] = 1.0
        for record in self.penalty_records:
            fraction = fractions[record.directions]
            # A negative scale swaps left and right.
            fraction = np.where(record.scale > 0, fraction, 1 - fraction)
            jumps = record.right_slopes - record.left_slopes
            multipliers[record.entry_numbers] = record.left_slopes + fraction * jumps
