"""Merge piecewise linear terms into a `Polyhedron`. On each direction, slopes add up and bounds intersect."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.functions.piecewise import Piecewise
from hpmodel.backend.kernels.separable import LOWER, UPPER
from hpmodel.backend.linear.arrays import Array, ExplicitMatrix, stack_rows
from hpmodel.canon.polyhedron.conflicts import reconcile_bounds, unsatisfiable_rows
from hpmodel.canon.polyhedron.directions import Location, locate
from hpmodel.canon.polyhedron.polyhedron import Polyhedron
from hpmodel.canon.polyhedron.records import BoundRecord, Conflict, PenaltyRecord, PolyhedralPart
from hpmodel.canon.polyhedron.table import (
    COLUMN_COUNT,
    add_penalties,
    drop_implied_bounds,
    empty_table,
    extract_linear_penalties,
    right_of_kink,
)
from hpmodel.expressions import forms


def merge(parts: Sequence[PolyhedralPart], variable_count: int) -> Polyhedron:
    """Return the polyhedron whose function is the sum of the parts."""
    slopes = _uniform_slopes(parts, variable_count)
    if slopes is not None:
        return _uniform_polyhedron(parts, slopes, variable_count)

    locations, rows = locate(parts, variable_count)
    builder = _PolyhedronBuilder(variable_count, rows)
    for part, location in zip(parts, locations):
        if part.function.is_indicator:
            builder.add_constraint(part, location)
        else:
            builder.add_penalty(part, location)

    # It is not recorded which parts needed a copied direction, so all are named if any did.
    row_sources = tuple(
        part.source
        for part, location in zip(parts, locations)
        if builder.copied_directions or location.directions.max(initial=0) >= variable_count
    )
    return builder.finish(row_sources)


def _uniform_slopes(parts: Sequence[PolyhedralPart], variable_count: int) -> list[float] | None:
    """Return the left and right slope of every variable, if the parts are none or as simple as c * norm1(x)."""
    if not parts:
        return [0.0, 0.0]
    if len(parts) > 1:
        return None
    (part,) = parts
    selection = part.argument.as_selection()
    if selection is None or part.function.is_indicator or part.argument.offset is not None:
        return None
    factors = part.weights * selection.scale
    if not (forms.is_range(selection.index, variable_count) and (factors == factors[0]).all()):
        return None
    return sorted([factors[0] * part.function.left, factors[0] * part.function.right])


def _uniform_polyhedron(parts: Sequence[PolyhedralPart], slopes: list[float], variable_count: int) -> Polyhedron:
    """Give every variable these slopes, a kink at zero and no bounds, in a table that stores only one row."""
    records = []
    for part in parts:
        (selection,) = part.argument.pieces
        records.append(_penalty_record(part, Location(selection.index, selection.scale), slice(None)))
    table_row = np.array([*slopes, 0.0, -np.inf, np.inf])
    return Polyhedron(
        table=np.broadcast_to(table_row, (variable_count, COLUMN_COUNT)),
        rows=None,
        linear=None,
        right_of_kink=np.zeros(0, int),
        constant=0.0,
        bound_records=[],
        penalty_records=records,
        conflicts=[],
        row_sources=(),
    )


class _PolyhedronBuilder:
    """Fills the table one part at a time.

    A direction holds only one kink, so a penalty with a kink elsewhere gets a copy of the direction as a further row.
    Such copies wait in `copied_directions`, with their functions in `copied_tables`, until all parts are in.
    """

    def __init__(self, variable_count: int, rows: ExplicitMatrix | None) -> None:
        self.variable_count = variable_count
        self.rows = rows
        row_count = 0 if rows is None else rows.shape[0]
        self.table = empty_table(variable_count + row_count)
        self.constant = 0.0
        self.bound_records: list[BoundRecord] = []
        self.penalty_records: list[PenaltyRecord] = []
        self.conflicts: list[Conflict] = []
        self.copied_directions: list[Array] = []
        self.copied_tables: list[Array] = []

    def add_constraint(self, part: PolyhedralPart, location: Location) -> None:
        directions, scale = location
        self.conflicts += unsatisfiable_rows(part, has_variables=scale != 0)
        lower, upper = _direction_bounds(part.function, part.argument.offset_or_zeros(), scale)
        np.maximum.at(self.table[:, LOWER], directions, lower)
        np.minimum.at(self.table[:, UPPER], directions, upper)
        self.bound_records.append(BoundRecord(directions, scale, lower, upper, part.entry_numbers))

    def add_penalty(self, part: PolyhedralPart, location: Location) -> None:
        has_variables = location.scale != 0
        if not has_variables.all():
            self._add_constant_rows(part, location, ~has_variables)
        is_counted = has_variables & (part.weights != 0)
        counted_rows = slice(None) if is_counted.all() else is_counted
        record = _penalty_record(part, location, counted_rows)

        # Express the slopes and the kinks in terms of the directions. Adding zero turns a kink at -0.0 into 0.0.
        scaled_slopes = record.scale * record.left_slopes, record.scale * record.right_slopes
        left_slopes = np.minimum(*scaled_slopes)
        right_slopes = np.maximum(*scaled_slopes)
        kinks = (part.function.kink - part.argument.offset_or_zeros()[counted_rows]) / record.scale + 0.0

        left_out = add_penalties(self.table, record.directions, left_slopes, right_slopes, kinks)
        if left_out.any():
            directions = record.directions.copy()
            directions[left_out] = self._copy_directions(
                directions[left_out], left_slopes[left_out], right_slopes[left_out], kinks[left_out]
            )
            record = replace(record, directions=directions)
        self.penalty_records.append(record)

    def _add_constant_rows(self, part: PolyhedralPart, location: Location, is_constant: Array) -> None:
        """A row without variables adds to the constant, and its multiplier is a fixed subgradient."""
        shift = part.argument.offset_or_zeros()
        self.constant += float((part.weights * part.function.finite_part(shift))[is_constant].sum())
        slopes = (part.weights * part.function.subgradient(shift))[is_constant]
        directions = location.directions[is_constant]
        scale = location.scale[is_constant]
        self.penalty_records.append(PenaltyRecord(directions, scale, slopes, slopes, part.entry_numbers[is_constant]))

    def _copy_directions(self, directions: Array, left_slopes: Array, right_slopes: Array, kinks: Array) -> Array:
        """Put these penalties on new copies of their directions, and return the numbers of the copies."""
        first_copy = len(self.table) + sum(map(len, self.copied_directions))
        infinite = np.full(len(directions), np.inf)
        self.copied_directions.append(directions)
        self.copied_tables.append(np.column_stack([left_slopes, right_slopes, kinks, -infinite, infinite]))
        return first_copy + np.arange(len(directions))

    def _append_copies(self) -> None:
        blocks = [sp.eye_array(self.variable_count, format="csr")]
        if self.rows is not None:
            blocks.append(self.rows)
        all_directions = stack_rows(blocks)
        copies = [all_directions[directions] for directions in self.copied_directions]
        self.rows = sp.vstack([all_directions[self.variable_count :], *copies], format="csr")
        self.table = np.vstack([self.table, *self.copied_tables])

    def finish(self, row_sources: tuple[object, ...]) -> Polyhedron:
        """Simplify the table by what its bounds imply, and return the polyhedron."""
        if self.copied_directions:
            self._append_copies()
        variable_table = self.table[: self.variable_count]
        # This must be read before the linear penalties leave the table.
        variables_right_of_kink = right_of_kink(variable_table)
        linear = None
        if self.bound_records:
            self.conflicts += reconcile_bounds(self.table, self.bound_records)
            linear, linear_constant = extract_linear_penalties(variable_table)
            self.constant += linear_constant
            if self.rows is not None:
                drop_implied_bounds(self.table, self.rows, self.variable_count)
        return Polyhedron(
            table=self.table,
            rows=self.rows,
            linear=linear,
            right_of_kink=variables_right_of_kink,
            constant=self.constant,
            bound_records=self.bound_records,
            penalty_records=self.penalty_records,
            conflicts=self.conflicts,
            row_sources=row_sources,
        )


def _penalty_record(part: PolyhedralPart, location: Location, rows: Array | slice) -> PenaltyRecord:
    weights = part.weights[rows]
    return PenaltyRecord(
        directions=location.directions[rows],
        scale=location.scale[rows],
        left_slopes=weights * part.function.left,
        right_slopes=weights * part.function.right,
        entry_numbers=part.entry_numbers[rows],
    )


def _direction_bounds(interval: Piecewise, shift: Array, scale: Array) -> tuple[Array, Array]:
    """Return the lower and upper bounds on t that keep scale * t + shift in the interval."""
    from_lower = (interval.lower - shift) / scale
    from_upper = (interval.upper - shift) / scale
    # An infinite end of the interval minus the same infinite shift gives NaN, and bounds nothing.
    for bounds, no_bound in ((from_lower, -np.inf), (from_upper, np.inf)):
        is_undefined = np.isnan(bounds)
        bounds[is_undefined] = no_bound * scale[is_undefined]
    lower = np.minimum(from_lower, from_upper)
    upper = np.maximum(from_lower, from_upper, out=from_lower)
    is_constant = scale == 0
    lower[is_constant] = -np.inf
    upper[is_constant] = np.inf
    return lower, upper
