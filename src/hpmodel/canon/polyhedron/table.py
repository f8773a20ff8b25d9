"""The table that holds one piecewise linear function for each direction, and the simplifications of that table.

A row of the table holds the five fields of `Piecewise`. At the direction's value t, it stands for

    max(left_slope * (t - kink), right_slope * (t - kink))   subject to   lower <= t <= upper.
"""

from __future__ import annotations

import numpy as np

from hpmodel.backend.kernels.separable import KINK, LEFT_SLOPE, LOWER, RIGHT_SLOPE, UPPER
from hpmodel.backend.linear.arrays import Array, ExplicitMatrix, compressed_rows, row_numbers

# The columns are those that the separable kernels read, which are the arguments of `Piecewise`.
COLUMN_COUNT = 5

SLOPES = slice(LEFT_SLOPE, RIGHT_SLOPE + 1)
PENALTY = slice(LEFT_SLOPE, KINK + 1)
BOUNDS = slice(LOWER, UPPER + 1)


def empty_table(direction_count: int) -> Array:
    """Return a table without penalties or bounds. It is stored by columns, since that is how it is filled."""
    table = np.zeros((direction_count, COLUMN_COUNT), order="F")
    table[:, LOWER] = -np.inf
    table[:, UPPER] = np.inf
    return table


def add_penalties(table: Array, directions: Array, left_slopes: Array, right_slopes: Array, kinks: Array) -> Array:
    """Add penalties to their directions in place, and return a mask of those that had to be left out.

    A direction can hold only one kink, so a penalty is left out if its direction has a kink at another place.
    """
    has_no_kink = table[directions, LEFT_SLOPE] == table[directions, RIGHT_SLOPE]
    table[directions[has_no_kink], KINK] = kinks[has_no_kink]
    fits = table[directions, KINK] == kinks
    table[:, LEFT_SLOPE] += np.bincount(directions, left_slopes * fits, len(table))
    table[:, RIGHT_SLOPE] += np.bincount(directions, right_slopes * fits, len(table))
    return ~fits


def right_of_kink(table: Array) -> Array:
    """Return the directions whose lower bound keeps them on the right of their kink."""
    has_kink = table[:, LEFT_SLOPE] < table[:, RIGHT_SLOPE]
    return np.flatnonzero(has_kink & (table[:, KINK] <= table[:, LOWER]))


def extract_linear_penalties(table: Array) -> tuple[Array | None, float]:
    """Remove the penalties that are linear within their bounds, such as norm1(x) with x >= 0.

    Returns c and d such that the removed penalties sum to c't + d. If there are none, c is None.
    """
    left_slope, right_slope, kink, lower, upper = table.T
    is_linear = (left_slope < right_slope) & ((kink <= lower) | (kink >= upper))
    if not is_linear.any():
        return None, 0.0
    slopes = np.where(kink <= lower, right_slope, left_slope) * is_linear
    constant = -float(slopes @ kink)
    table[is_linear, PENALTY] = 0
    return slopes, constant


def drop_implied_bounds(table: Array, rows: ExplicitMatrix, variable_count: int) -> None:
    """Remove the bounds on rows that the bounds on the variables already ensure."""
    variable_table = table[:variable_count]
    row_table = table[variable_count:]
    if np.isinf(row_table[:, BOUNDS]).all() or np.isinf(variable_table[:, BOUNDS]).all():
        return
    rows = compressed_rows(rows)
    at_lower = rows.data * variable_table[:, LOWER][rows.indices]
    at_upper = rows.data * variable_table[:, UPPER][rows.indices]
    row_of_entry = row_numbers(rows)
    least_activity = np.bincount(row_of_entry, np.minimum(at_lower, at_upper), rows.shape[0])
    greatest_activity = np.bincount(row_of_entry, np.maximum(at_lower, at_upper), rows.shape[0])
    row_table[least_activity >= row_table[:, LOWER], LOWER] = -np.inf
    row_table[greatest_activity <= row_table[:, UPPER], UPPER] = np.inf
