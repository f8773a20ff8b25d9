"""Linear systems in a sparse quasi-definite matrix whose values change and whose pattern does not.

Such a matrix is [[P, C'], [C, -D]] with P and D positive definite. It has a factorisation L D L' in any order, so no
pivoting is needed (Vanderbei, "Symmetric quasidefinite matrices", 1995). QDLDL computes one without BLAS, which is
many times slower once the factor fills in, and it cannot mend a pivot that rounding has spoilt.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.budget import OPERATIONS_PER_SECOND, check_time_while_preparing
from hpmodel.backend.kernels.elimination import NO_PARENT, group_into_panels, postorder, walk_rows
from hpmodel.backend.kernels.supernodal import Panels, Workspace, factorise_panels, solve_panels
from hpmodel.backend.linear.arrays import TINY, Array, inner, max_abs
from hpmodel.backend.linear.ordering import MOST_COUNTED_ENTRIES, Ordering, lower_pattern
from hpmodel.backend.memory import require_memory

# A factorisation looks at the clock after about this many multiplications.
_PRODUCTS_BETWEEN_CHECKS = 0.1 * OPERATIONS_PER_SECOND

# Each round of refinement mends about one spoilt pivot. If this many do not suffice, more would hardly help.
_MOST_REFINEMENTS = 8

# A round that leaves more than this fraction of the residual has met rounding.
_LEAST_GAIN = 0.8

# Besides its multiplications, a factorisation makes about this many passes over L.
_PASSES_PER_FACTORISATION = 25

# With its gathering and scattering, it does about this many multiplications in the time of one operation.
_PANEL_SPEEDUP = 8

# A column with this many entries gains from sharing a panel with its siblings.
_LONG_COLUMN = 16

# The values, their padding and the lists of rows take about this many numbers for each entry of L.
_NUMBERS_PER_ENTRY = 3


def factorisation_work(entries: float, products: float) -> float:
    """Estimate the operations of one factorisation, from the entries of L and the multiplications."""
    return _PASSES_PER_FACTORISATION * entries + products / _PANEL_SPEEDUP


class QuasidefiniteMatrix:
    """A symmetric matrix with its supernodal factors.

    Attributes
    ----------
    positions
        Each row's position in the order of elimination. All other attributes are in that order.
    one_side
        The entries on one side of the diagonal.
    diagonal
        The diagonal.
    panels, values, pivots
        The pattern of L, its values, and D.
    """

    def __init__(self, rows: Array, columns: Array, signs: Array, ordering: Ordering) -> None:
        """Prepare for distinct entries on one side of the diagonal, and for a diagonal of these signs."""
        order = len(signs)
        is_counted = ordering.entries <= MOST_COUNTED_ENTRIES
        require_memory(_NUMBERS_PER_ENTRY * ordering.entries if is_counted else order**2, "a sparse factorisation")
        self.positions, panel_of = _positions_and_panels(ordering)
        self.nodes = np.argsort(self.positions)
        rows, columns = self.positions[rows], self.positions[columns]
        self.one_side = sp.coo_array((np.zeros(len(rows)), (rows, columns)), shape=(order, order))
        self.other_side = self.one_side.T

        self.panels = _panels(rows, columns, panel_of)
        every = np.arange(order)
        self.places = _places(self.panels, panel_of, np.maximum(rows, columns), np.minimum(rows, columns))
        self.diagonal_places = _places(self.panels, panel_of, every, every)
        self.values = np.zeros(self.panels.value_starts[-1])
        self.pivots = np.zeros(order)

        widths = np.diff(self.panels.column_starts)
        heights = np.diff(self.panels.row_starts)
        scaled = np.zeros(widths.max() ** 2)
        product = np.zeros(widths.max() * heights.max())
        self.workspace = Workspace(signs[self.nodes], np.zeros(order), np.zeros(order, np.int64), scaled, product)
        batch_of_panel = np.cumsum(widths * heights**2.0 / 2) // _PRODUCTS_BETWEEN_CHECKS
        self.batch_starts = [*np.flatnonzero(np.diff(batch_of_panel, prepend=-1)), len(widths)]

    def factorise(self, entries: Array, diagonal: Array, residual_weights: Array) -> None:
        """Factorise the matrix with these values. Raises `LinAlgError` if the numbers have overflowed.

        The weights make the entries of a residual comparable.
        """
        self.residual_weights = residual_weights[self.nodes]
        self.one_side.data = self.other_side.data = entries
        self.diagonal = diagonal[self.nodes]
        self.values.fill(0)
        self.values[self.places] = entries
        self.values[self.diagonal_places] = self.diagonal
        self.workspace.cancelled.fill(0)
        for first, end in zip(self.batch_starts, self.batch_starts[1:]):
            check_time_while_preparing()
            factorise_panels(self.panels, self.values, self.pivots, self.workspace, int(first), int(end))
        if not (np.isfinite(self.pivots).all() and self.pivots.all()):
            raise np.linalg.LinAlgError("The matrix has no finite factors.")

    def solve(self, right_side: Array, relative_residual: float) -> tuple[Array, float]:
        """Return the solution, refined until its residual is that fraction of the right side, and the fraction reached.

        The refinement is the generalised conjugate residual method, which cannot diverge where the factor is poor.
        """
        right_side = right_side[self.nodes]
        solution = self._substitute(right_side)
        weights = self.residual_weights
        residual = weights * (right_side - self._apply(solution))
        side_size = max_abs(weights * right_side) + TINY
        earlier: list[tuple[Array, Array]] = []
        while max_abs(residual) > relative_residual * side_size and len(earlier) < _MOST_REFINEMENTS:
            correction = self._substitute(residual / weights)
            image = weights * self._apply(correction)
            for earlier_correction, earlier_image in earlier:
                overlap = inner(image, earlier_image)
                correction -= overlap * earlier_correction
                image -= overlap * earlier_image
            length = np.linalg.norm(image)
            if not length > 0:
                break
            correction /= length
            image /= length
            earlier.append((correction, image))

            step = inner(residual, image)
            solution += step * correction
            last_length = np.linalg.norm(residual)
            residual -= step * image
            if len(earlier) > 1 and not np.linalg.norm(residual) < _LEAST_GAIN * last_length:
                break
        return solution[self.positions], max_abs(residual) / side_size

    def substitute(self, right_side: Array) -> Array:
        """Return the solution that the factors give, without refinement."""
        return self._substitute(right_side[self.nodes])[self.positions]

    def _substitute(self, right_side: Array) -> Array:
        solution = right_side.copy()
        solve_panels(self.panels, self.values, self.pivots, solution)
        return solution

    def _apply(self, v: Array) -> Array:
        return self.diagonal * v + self.one_side @ v + self.other_side @ v


def _short_subtrees_first(positions: Array, subtree_starts: Array, counts: Array) -> Array:
    """Move the subtrees whose columns are all short to the front of a postorder.

    The rows of dense data then stand side by side, and form panels, even if each has a small cone below it.
    """
    is_long = np.zeros(len(positions), bool)
    is_long[positions] = counts >= _LONG_COLUMN
    long_before = np.concatenate([[0], np.cumsum(is_long)])
    has_long_column = long_before[positions + 1] > long_before[subtree_starts]
    return np.argsort(np.lexsort((positions, has_long_column)))


def _positions_and_panels(ordering: Ordering) -> tuple[Array, Array]:
    """Return each node's final position, which is after its descendants, and the panel of each position."""
    order = len(ordering.parents)
    new_positions = np.empty(order, np.int64)
    before_subtrees = np.empty(order + 1, np.int64)
    postorder(ordering.parents, new_positions, before_subtrees)
    new_positions = _short_subtrees_first(new_positions, before_subtrees[:order] + 1, ordering.counts)
    parents = np.empty(order, np.int64)
    counts = np.empty(order, np.int64)
    parents[new_positions] = np.where(ordering.parents == NO_PARENT, NO_PARENT, new_positions[ordering.parents])
    counts[new_positions] = ordering.counts
    panel_of = np.empty(order, np.int64)
    group_into_panels(parents, counts, panel_of)
    return new_positions[ordering.positions], panel_of


def _starts(sizes: Array) -> Array:
    return np.concatenate([[0], np.cumsum(sizes)])


def _panels(rows: Array, columns: Array, panel_of: Array) -> Panels:
    order = len(panel_of)
    widths = np.bincount(panel_of)
    column_starts = _starts(widths)

    # One walk counts the rows of each panel, and a second one lists them after the panel's own columns.
    pattern = lower_pattern(order, rows, columns)
    parents = np.full(len(widths), NO_PARENT)
    heights = widths.copy()
    walk_rows(pattern, panel_of, parents, heights, np.zeros(0, np.int64), order**2)
    row_starts = _starts(heights)
    panel_rows = np.empty(row_starts[-1], np.int64)
    panel_rows[np.arange(order) + (row_starts - column_starts)[panel_of]] = np.arange(order)
    walk_rows(pattern, panel_of, parents, row_starts[:-1] + widths, panel_rows, order**2)

    # Each run of a panel's rows that are the columns of another panel is an update of that one.
    sources = np.repeat(np.arange(len(widths)), heights)
    targets = panel_of[panel_rows]
    run_starts = np.flatnonzero(np.diff(sources, prepend=-1) | np.diff(targets, prepend=-1))
    run_ends = np.append(run_starts[1:], len(panel_rows))
    updates = np.flatnonzero(sources[run_starts] != targets[run_starts])
    updates = updates[np.argsort(targets[run_starts[updates]], kind="stable")]
    run_starts, run_ends = run_starts[updates], run_ends[updates]
    update_starts = _starts(np.bincount(targets[run_starts], minlength=len(widths)))

    starts = column_starts, row_starts, _starts(widths * heights)
    return Panels(*starts, panel_rows.astype(np.uint32), update_starts, sources[run_starts], run_starts, run_ends)


def _places(panels: Panels, panel_of: Array, rows: Array, columns: Array) -> Array:
    """Return where these entries of the lower triangle are among the values."""
    order = len(panel_of)
    widths = np.diff(panels.column_starts)
    sorted_keys = np.repeat(np.arange(len(widths)) * order, np.diff(panels.row_starts)) + panels.rows
    panel = panel_of[columns]
    local_rows = np.searchsorted(sorted_keys, panel * order + rows) - panels.row_starts[panel]
    return panels.value_starts[panel] + local_rows * widths[panel] + columns - panels.column_starts[panel]
