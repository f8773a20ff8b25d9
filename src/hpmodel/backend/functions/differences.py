"""Recognise, from the coefficients, a g that acts on differences of two variables.

The differences are the edges of a graph on the variables, as in total variation, the fused lasso and isotonic
regression. If the graph consists of paths, it is a *chain*, whose proximal operator can be computed exactly.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpmodel.backend.functions.norms import Norm
from hpmodel.backend.functions.penalties.separable import Separable
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.kernels.differences import walk_paths
from hpmodel.backend.linear.arrays import Array, compressed_rows
from hpmodel.backend.linear.operators.elementary import Gather
from hpmodel.backend.program import Program

# At most this fraction of the rows may lead to the ground. The border of any but a tiny image is less.
_LARGEST_BORDER_FRACTION = 0.25


class Edges(NamedTuple):
    """The edges of a term whose argument is scale * (x[second] - x[first]).

    The index one past the last variable is the *ground*, which is zero. At the border of an image, a row with a single
    entry is an edge to the ground, and an empty row has both its ends there.
    """

    first: Array
    second: Array
    scale: Array


def _edges_of(term: Term) -> Edges | None:
    """Return the edges, if the term acts on differences and is a norm or has its kinks and bounds at zero."""
    function = term.function
    operator = term.operator
    is_norm_or_kink = function.is_homogeneous and (function.is_polyhedral or isinstance(function, Norm))
    if not is_norm_or_kink or operator.is_matrix_free or term.shift().any():
        return None
    if isinstance(operator, Gather):
        return None
    # Differences vanish on a constant vector, which rules out most operators before their matrix is formed.
    height, ground = operator.shape
    row_sums = operator.apply(np.ones(ground))
    if np.count_nonzero(row_sums) > _LARGEST_BORDER_FRACTION * height:
        return None
    matrix = compressed_rows(term.matrix())
    if not matrix.data.all():
        matrix = matrix.copy()
        matrix.eliminate_zeros()
    entries_per_row = np.diff(matrix.indptr)
    is_pair = entries_per_row == 2
    if entries_per_row.max() > 2 or row_sums[is_pair].any():
        return None
    if is_pair.all():
        return Edges(first=matrix.indices[0::2], second=matrix.indices[1::2], scale=matrix.data[1::2])

    edges = Edges(first=np.full(height, ground), second=np.full(height, ground), scale=np.zeros(height))
    has_entry = entries_per_row > 0
    last_entries = matrix.indptr[1:] - 1
    edges.first[is_pair] = matrix.indices[last_entries[is_pair] - 1]
    edges.second[has_entry] = matrix.indices[last_entries[has_entry]]
    edges.scale[has_entry] = matrix.data[last_entries[has_entry]]
    return edges


def all_edges(program: Program) -> list[Edges]:
    """Return the edges of each coupled term of g, or an empty list if some term does not act on differences."""
    edges_by_term = []
    for term in program.coupled:
        edges = _edges_of(term)
        if edges is None:
            return []
        edges_by_term.append(edges)
    return edges_by_term


@dataclass(frozen=True)
class Chain:
    """The variables laid out along their paths, so that position i holds the edge to position i + 1.

    Attributes
    ----------
    order
        The variable at each position.
    rows
        The row of the term that is each position's edge, or -1 at the end of a path.
    scale
        That row as a multiple of the difference x[order[i + 1]] - x[order[i]].
    left_slopes, right_slopes
        The penalty's left and right slopes in that difference. They are infinite for a bound, and zero at a path's end.
    """

    order: Array
    rows: Array
    scale: Array
    left_slopes: Array
    right_slopes: Array


def chain(program: Program) -> Chain | str:
    """Return the chain on which g acts, or the reason why there is none."""
    if program.linear_rows is None or program.nonpolyhedral or not program.cached(all_edges):
        return "g does not act on differences of neighbours alone"
    (edges,) = program.cached(all_edges)
    order, rows = np.empty((2, program.size), int)
    if (edges.first == program.size).any() or not walk_paths(
        edges.first.astype(int), edges.second.astype(int), order, rows
    ):
        return "the differences do not form chains"
    if _varies_along(edges, program.separable):
        return "the l1 terms or bounds vary along the chain"

    # An edge that its path walks backwards changes sign.
    scale = edges.scale[rows]
    scale[edges.first[rows] != order] *= -1
    left, right = (slopes[rows] for slopes in program.linear_rows.function.dual_interval())
    for slopes in (left, right):
        slopes *= scale
        slopes[rows < 0] = 0
    # A negative scale has swapped the two slopes.
    least = np.minimum(left, right)
    greatest = np.maximum(left, right, out=left)
    return Chain(order, rows, scale, least, greatest)


def _varies_along(edges: Edges, separable: Separable) -> bool:
    """Return whether the separable penalty differs between the two ends of some edge."""
    table = separable.table
    is_broadcast = table.strides[0] == 0
    return not is_broadcast and bool((table.take(edges.first, axis=0) != table.take(edges.second, axis=0)).any())
