"""The arithmetic of a supernodal L D L' factorisation, whose large updates go to BLAS.

A *panel* is a run of columns of L that share one list of rows, which begins with those columns themselves. Its values
are a dense matrix, stored by rows. Each panel first takes the updates of earlier ones (left-looking).

Source: Ng and Peyton, "Block sparse Cholesky algorithms on advanced uniprocessor computers", 1993.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpmodel.backend.kernels.arguments import Indices, Integers, Vector
from hpmodel.backend.kernels.helpers import helper
from hpmodel.backend.kernels.kernel import STATEMENT_COST, kernel
from hpmodel.backend.linear.arrays import Array

# An update from a narrower panel than this gains nothing from BLAS.
_LEAST_BLAS_WIDTH = 3

# An update of fewer multiplications than this costs less than calling BLAS.
_LEAST_BLAS_WORK = 600

# A vectorised loop pays for a run of more than this many consecutive columns.
_SHORT_RUN = 6

# A pivot below this fraction of the terms that cancelled in it is rounding, and is replaced by that fraction.
_PIVOT_ROUNDING = 1e-15


class Panels(NamedTuple):
    """The pattern of L. Each array of starts has a last entry that ends the last panel.

    Attributes
    ----------
    column_starts, row_starts, value_starts
        Where each panel begins among the columns, in `rows`, and among the values.
    rows
        The rows of each panel, in order.
    update_starts
        Where each panel's updates begin in the next three arrays.
    sources
        The earlier panel from which an update comes.
    run_starts, run_ends
        The part of `rows` in which that source has the columns of the updated panel.
    """

    column_starts: Integers
    row_starts: Integers
    value_starts: Integers
    rows: Indices
    update_starts: Integers
    sources: Integers
    run_starts: Integers
    run_ends: Integers


class Workspace(NamedTuple):
    """What a factorisation needs besides its values.

    Attributes
    ----------
    signs
        The sign that each pivot has in exact arithmetic.
    cancelled
        For each pivot, the absolute sum of the terms that have been subtracted from it. It starts at zero.
    local_rows
        For each row of the present panel, where its values begin.
    scaled, product
        Room for the rows of L D in one update, and for the update itself.
    """

    signs: Vector
    cancelled: Vector
    local_rows: Integers
    scaled: Vector
    product: Vector


def _loss(panels: Panels, values: Array, *_others: object) -> float:
    # Each value takes several statements, and more in a wide panel.
    return 20 * STATEMENT_COST * len(values)


@kernel(_loss)
def factorise_panels(panels: Panels, values: Vector, pivots: Vector, work: Workspace, first: int, end: int) -> None:
    """Replace the matrix's values in the panels first to end by those of L, and set their pivots D."""
    column_starts, row_starts, value_starts, rows = panels[:4]
    local_rows = work.local_rows
    for panel in range(first, end):
        # The entry in row i and column j of the panel will be values[local_rows[i] + j].
        own_width = column_starts[panel + 1] - column_starts[panel]
        for i in range(row_starts[panel + 1] - row_starts[panel]):
            local_rows[rows[row_starts[panel] + i]] = value_starts[panel] - column_starts[panel] + i * own_width

        for update in range(panels.update_starts[panel], panels.update_starts[panel + 1]):
            source = panels.sources[update]
            width = column_starts[source + 1] - column_starts[source]
            run_start = panels.run_starts[update]
            run_length = panels.run_ends[update] - run_start
            height = row_starts[source + 1] - run_start
            if width == 1 and run_length <= _SHORT_RUN:
                # This is by far the most common update in a sparse factor, and a call would cost more than it does.
                start = value_starts[source + 1] - height
                for j in range(run_length):
                    multiple = values[np.uint64(start + j)] * pivots[column_starts[source]]
                    target_column = rows[np.uint64(run_start + j)]
                    for i in range(j, height):
                        target = local_rows[rows[np.uint64(run_start + i)]] + target_column
                        values[np.uint64(target)] -= multiple * values[np.uint64(start + i)]
                continue
            if width < _LEAST_BLAS_WIDTH or width * run_length * height < _LEAST_BLAS_WORK:
                _update_by_columns(panels, update, values, pivots, local_rows)
                continue
            start = panels.value_starts[source + 1] - height * width
            _scale_columns(values, start, run_length, width, pivots, panels.column_starts[source], work.scaled)
            lower = values[start : start + height * width].reshape((height, width))
            scaled = work.scaled[: run_length * width].reshape((run_length, width))
            np.dot(lower, scaled.T, work.product[: height * run_length].reshape((height, run_length)))
            _subtract_product(panels, update, values, work.product, local_rows)

        if own_width > 1:
            _factorise_panel(panels, panel, values, pivots, work)
            continue
        column = column_starts[panel]
        start = value_starts[panel]
        pivots[column] = _mended_pivot(values[start], work.signs[column], work.cancelled[column])
        for i in range(1, row_starts[panel + 1] - row_starts[panel]):
            unscaled = values[start + i]
            values[start + i] = unscaled / pivots[column]
            work.cancelled[rows[row_starts[panel] + i]] += abs(unscaled * values[start + i])


@helper
def _mended_pivot(computed: float, sign: float, cancelled: float) -> float:
    return sign * max(abs(computed), _PIVOT_ROUNDING * cancelled)


@helper
def _update_by_columns(panels: Panels, update: int, values: Array, pivots: Array, local_rows: Array) -> None:
    """Subtract the outer product of each column of the source, on and below the diagonal."""
    source = panels.sources[update]
    first_column = panels.column_starts[source]
    width = panels.column_starts[source + 1] - first_column
    rows = panels.rows[panels.run_starts[update] : panels.row_starts[source + 1]]
    run_length = panels.run_ends[update] - panels.run_starts[update]
    start = panels.value_starts[source + 1] - len(rows) * width
    if width == 1 and run_length > _SHORT_RUN and rows[run_length - 1] - rows[0] == run_length - 1:
        # Both the source and the target are contiguous, so this loop can be vectorised.
        source_column = values[start : start + len(rows)]
        for i in range(len(rows)):
            multiple = source_column[i] * pivots[first_column]
            target_row = values[local_rows[rows[i]] + rows[0] :]
            for j in range(min(i + 1, run_length)):
                target_row[j] -= multiple * source_column[j]
        return
    for column in range(width):
        for i in range(len(rows)):
            multiple = values[np.uint64(start + i * width + column)] * pivots[first_column + column]
            target = local_rows[rows[i]]
            for j in range(min(i + 1, run_length)):
                values[np.uint64(target + rows[j])] -= multiple * values[np.uint64(start + j * width + column)]


@helper
def _scale_columns(values: Array, start: int, height: int, width: int, pivots: Array, first: int, out: Array) -> None:
    own_pivots = pivots[first : first + width]
    for i in range(height):
        row = values[start + i * width :]
        scaled_row = out[i * width :]
        for j in range(width):
            scaled_row[j] = row[j] * own_pivots[j]


@helper
def _subtract_product(panels: Panels, update: int, values: Array, product: Array, local_rows: Array) -> None:
    rows = panels.rows[panels.run_starts[update] : panels.row_starts[panels.sources[update] + 1]]
    run_length = panels.run_ends[update] - panels.run_starts[update]
    is_consecutive = rows[run_length - 1] - rows[0] == run_length - 1
    for i in range(len(rows)):
        product_row = product[i * run_length :]
        target = local_rows[rows[i]]
        if is_consecutive:
            # This loop can be vectorised.
            target_row = values[target + rows[0] :]
            for j in range(run_length):
                target_row[j] -= product_row[j]
        else:
            for j in range(run_length):
                values[np.uint64(target + rows[j])] -= product_row[j]


@helper
def _factorise_panel(panels: Panels, panel: int, values: Array, pivots: Array, work: Workspace) -> None:
    """Factorise a panel that has had all its updates, row by row.

    Its top square then holds L below the diagonal and L' above it, so that each step subtracts a contiguous row.
    """
    first_column = panels.column_starts[panel]
    width = panels.column_starts[panel + 1] - first_column
    rows = panels.rows[panels.row_starts[panel] : panels.row_starts[panel + 1]]
    start = panels.value_starts[panel]
    for i in range(len(rows)):
        row = values[start + i * width :]
        row_end = min(i + 1, width)
        cancelled = work.cancelled[rows[i]]
        for j in range(min(i, width)):
            unscaled = row[j]
            row[j] = unscaled / pivots[first_column + j]
            cancelled += abs(unscaled * row[j])
            if i < width:
                values[start + j * width + i] = row[j]
            if unscaled != 0:
                later = row[j + 1 : row_end]
                transposed = values[start + j * width + j + 1 :]
                for k in range(len(later)):
                    later[k] -= unscaled * transposed[k]
        work.cancelled[rows[i]] = cancelled
        if i < width:
            pivots[rows[i]] = _mended_pivot(row[i], work.signs[rows[i]], cancelled)


@kernel(_loss)
def solve_panels(panels: Panels, values: Vector, pivots: Vector, b: Vector) -> None:
    """Replace b by the solution of L D L' x = b."""
    column_starts, row_starts, value_starts, rows = panels[:4]
    panel_count = len(column_starts) - 1
    # Most panels of a sparse factor are single columns, for which slicing would cost more than the arithmetic.
    for panel in range(panel_count):
        column = np.uint64(column_starts[panel])
        if column_starts[panel + 1] - column_starts[panel] > 1:
            _substitute_forward(panels, panel, values, b)
            continue
        solved = b[column]
        distance = value_starts[panel] - row_starts[panel]
        for entry in range(row_starts[panel] + 1, row_starts[panel + 1]):
            b[rows[np.uint64(entry)]] -= values[np.uint64(entry + distance)] * solved
    for i in range(len(b)):
        b[i] /= pivots[i]
    for panel in range(panel_count - 1, -1, -1):
        column = np.uint64(column_starts[panel])
        if column_starts[panel + 1] - column_starts[panel] > 1:
            _substitute_backward(panels, panel, values, b)
            continue
        total = 0.0
        distance = value_starts[panel] - row_starts[panel]
        for entry in range(row_starts[panel] + 1, row_starts[panel + 1]):
            total += values[np.uint64(entry + distance)] * b[rows[np.uint64(entry)]]
        b[column] -= total


@helper
def _substitute_forward(panels: Panels, panel: int, values: Array, b: Array) -> None:
    own = b[panels.column_starts[panel] : panels.column_starts[panel + 1]]
    rows = panels.rows[panels.row_starts[panel] : panels.row_starts[panel + 1]]
    width = len(own)
    block = values[panels.value_starts[panel] :]
    for i in range(1, len(rows)):
        row = block[i * width :]
        total = 0.0
        for j in range(min(i, width)):
            total += row[j] * own[j]
        b[rows[i]] -= total


@helper
def _substitute_backward(panels: Panels, panel: int, values: Array, b: Array) -> None:
    own = b[panels.column_starts[panel] : panels.column_starts[panel + 1]]
    rows = panels.rows[panels.row_starts[panel] : panels.row_starts[panel + 1]]
    width = len(own)
    block = values[panels.value_starts[panel] :]
    for i in range(len(rows) - 1, 0, -1):
        row = block[i * width :]
        solved = b[rows[i]]
        for j in range(min(i, width)):
            own[j] -= row[j] * solved
