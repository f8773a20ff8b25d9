"""Infeasibility that shows while linear constraints are merged, with the multipliers that prove it."""

from __future__ import annotations

import numpy as np

from hpmodel.backend.kernels.separable import LOWER, UPPER
from hpmodel.backend.linear.arrays import Array
from hpmodel.canon.polyhedron.records import BoundRecord, Conflict, PolyhedralPart

# Bounds that cross by no more than this fraction of their size are taken to cross by rounding alone.
_CROSSING_TOLERANCE = 1e-12

# A row without variables may be violated by this much. The tolerance is absolute, since the terms that were summed to
# give the row's constant are gone.
_CONSTANT_ROW_TOLERANCE = 1e-9


def unsatisfiable_rows(constraint: PolyhedralPart, has_variables: Array) -> list[Conflict]:
    """Return the conflict, if any, of the rows that fail whatever the variables are: constant or infinite ones."""
    shift = constraint.argument.offset_or_zeros()
    interval = constraint.function
    violation = np.nan_to_num(shift - np.clip(shift, interval.lower, interval.upper))
    fails = (~has_variables | np.isinf(shift)) & (np.abs(violation) > _CONSTANT_ROW_TOLERANCE)
    if not fails.any():
        return []
    return [Conflict(constraint.entry_numbers[fails], np.sign(violation[fails]))]


def reconcile_bounds(table: Array, records: list[BoundRecord]) -> list[Conflict]:
    """Close up the table's bounds that cross by rounding alone, and return the conflicts of those that truly cross."""
    lower = table[:, LOWER]
    upper = table[:, UPPER]
    is_crossed = (lower > upper) & np.isfinite(lower - upper)
    if not is_crossed.any():
        return []
    is_rounding = is_crossed & (lower - upper <= _CROSSING_TOLERANCE * (np.abs(lower) + np.abs(upper)))
    upper[is_rounding] = lower[is_rounding]
    is_crossed &= ~is_rounding

    # On each crossed direction, the multipliers -1 for the tightest lower bound and 1 for the tightest upper bound
    # cancel, and so form a certificate.
    return _tightest_rows(records, is_crossed, lower, sign=-1.0) + _tightest_rows(records, is_crossed, upper, sign=1.0)


def _tightest_rows(records: list[BoundRecord], is_crossed: Array, tightest: Array, sign: float) -> list[Conflict]:
    """Pick one row that attains each crossed direction's bound: the upper for sign 1, and the lower for sign -1."""
    conflicts = []
    needs_row = is_crossed.copy()
    for record in records:
        bounds = record.upper if sign > 0 else record.lower
        rows = np.flatnonzero(needs_row[record.directions] & (bounds == tightest[record.directions]))
        _, first_of_direction = np.unique(record.directions[rows], return_index=True)
        rows = rows[first_of_direction]
        needs_row[record.directions[rows]] = False
        if len(rows):
            conflicts.append(Conflict(record.entry_numbers[rows], sign / record.scale[rows]))
    return conflicts
