"""The symbolic phase of a sparse factorisation: which entries of L are not zero, and which columns belong together.

The *parent* of a column is the first row below the diagonal in which it has an entry. The parents form the elimination
tree. Row k of L has an entry in every column on the way up that tree from an entry in row k of the matrix.

Source: Liu, "The role of elimination trees in sparse factorization", 1990.
"""

from __future__ import annotations

from typing import NamedTuple

from hpmodel.backend.kernels.arguments import Integers
from hpmodel.backend.kernels.kernel import STATEMENT_COST, kernel

# A root has this in place of a parent.
NO_PARENT = -1

# Wider panels gain BLAS little, and their own factorisation does without it.
_WIDEST_PANEL = 96

# A panel that is both narrower and lower than this costs more in bookkeeping than it saves.
_LEAST_WIDTH = 6
_LEAST_HEIGHT = 12

# A panel is padded with zeros only while this fraction of its entries are true ones.
_LEAST_PANEL_DENSITY = 0.7

# The interpreter takes about this many statements for each entry of the matrix, since the factor has several for each.
_STATEMENTS_PER_ENTRY = 20


class LowerPattern(NamedTuple):
    """The entries below the diagonal of a symmetric matrix, in CSR form."""

    row_starts: Integers
    columns: Integers


def _walking_loss(pattern: LowerPattern, *_others: object) -> float:
    return _STATEMENTS_PER_ENTRY * STATEMENT_COST * len(pattern.columns)


def _loss_by_columns(parents: Integers, *_others: object) -> float:
    return _STATEMENTS_PER_ENTRY * STATEMENT_COST * len(parents)


@kernel(_walking_loss)
def walk_rows(
    pattern: LowerPattern, panel_of: Integers, parents: Integers, cursors: Integers, rows: Integers, most_entries: int
) -> int:
    """Visit the entries of L below each panel, row by row, and find each panel's parent on the way.

    Each entry advances its panel's cursor. Unless `rows` is empty, its row is first written there. `parents` must hold
    `NO_PARENT` or the right ones. Returns the number of entries, and stops early once that exceeds `most_entries`.
    """
    last_rows = parents * 0 - 1
    total = 0
    for row in range(len(panel_of)):
        own_panel = panel_of[row]
        last_rows[own_panel] = row
        for entry in range(pattern.row_starts[row], pattern.row_starts[row + 1]):
            panel = panel_of[pattern.columns[entry]]
            while last_rows[panel] != row:
                last_rows[panel] = row
                if len(rows):
                    rows[cursors[panel]] = row
                cursors[panel] += 1
                total += 1
                if parents[panel] == NO_PARENT:
                    parents[panel] = own_panel
                panel = parents[panel]
        if total > most_entries:
            break
    return total


@kernel(_loss_by_columns)
def postorder(parents: Integers, positions: Integers, scratch: Integers) -> None:
    """Find new positions that put each subtree in one run, which ends with its root. The fill stays as it is.

    `scratch` has one entry more than there are columns. The roots' parent is that last entry.
    """
    subtree_sizes = scratch
    subtree_sizes[:] = 1
    for column in range(len(parents)):
        subtree_sizes[parents[column]] += subtree_sizes[column]

    # Once a column is placed, its size is replaced by the last position that is still free for its descendants.
    last_free = scratch
    last_free[NO_PARENT] = len(parents) - 1
    for column in range(len(parents) - 1, -1, -1):
        positions[column] = last_free[parents[column]]
        last_free[parents[column]] -= subtree_sizes[column]
        last_free[column] = positions[column] - 1


@kernel(_loss_by_columns)
def group_into_panels(parents: Integers, counts: Integers, panel_of: Integers) -> None:
    """Group neighbouring columns of nearly the same pattern. `counts` holds their entries below the diagonal.

    A column may join its child, or its sibling. The latter hands the rows of dense data to BLAS.
    """
    panel = -1
    width = 0
    true_entries = 0
    for column in range(len(parents)):
        parent = parents[column]
        follows_child = column > 0 and parents[column - 1] == column
        follows_sibling = column > 0 and parents[column - 1] == parent and parent != NO_PARENT
        # The patterns of siblings may differ, but all lie within their parent's.
        rows_below = counts[parent] + 1 if follows_sibling else counts[column]
        width += 1
        true_entries += counts[column] + 1
        padded_entries = width * (width + 1) // 2 + width * rows_below
        is_dense = true_entries >= _LEAST_PANEL_DENSITY * padded_entries
        if not ((follows_child or follows_sibling) and is_dense and width <= _WIDEST_PANEL):
            panel += 1
            width = 1
            true_entries = counts[column] + 1
        panel_of[column] = panel

    # Small panels are split into single columns again.
    first = 0
    panel = -1
    while first < len(parents):
        end = first + 1
        while end < len(parents) and panel_of[end] == panel_of[first]:
            end += 1
        is_split = end - first < _LEAST_WIDTH and counts[first] < _LEAST_HEIGHT
        for column in range(first, end):
            panel += is_split or column == first
            panel_of[column] = panel
        first = end
