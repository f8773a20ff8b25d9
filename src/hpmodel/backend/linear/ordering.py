"""A fill-reducing ordering of a sparse symmetric matrix, and the size of the factor that it gives."""

from __future__ import annotations

from operator import attrgetter
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.kernels.elimination import NO_PARENT, LowerPattern, walk_rows
from hpmodel.backend.kernels.minimum_degree import NONE, Buckets, QuotientGraph, eliminate
from hpmodel.backend.linear.arrays import Array, ExplicitMatrix

# Minimum degree spends the square of a node's degree on it. So a *hub* is left out, and eliminated last. As in AMD, a
# node is one if it has more neighbours than this multiple of the root of the order.
_HUB_DEGREE_PER_ROOT = 10

# So is a node with this multiple of the mean degree, provided that such nodes are few.
_HUB_DEGREE_PER_MEAN = 10

# They are few if their number is below this multiple of their degree. A full factor of them then costs less than
# ordering them would.
_HUBS_PER_DEGREE = 2

# A second ordering, with those few taking part, must cost at most about a fifth of an interior solve. So the factor
# must have this many entries for each edge, and this many for each unit of their squared degrees.
_ENTRIES_PER_EDGE = 8
_ENTRIES_PER_SQUARED_DEGREE = 0.05

# A factor with more entries than this is out of reach, so counting stops there.
MOST_COUNTED_ENTRIES = 400_000_000


class Ordering(NamedTuple):
    """An order of elimination.

    Attributes
    ----------
    positions
        The turn of each node.
    parents, counts
        For each turn, its parent in the elimination tree, and the entries of its column of L below the diagonal.
    """

    positions: Array
    parents: Array
    counts: Array

    @property
    def entries(self) -> float:
        return float(self.counts.sum())

    @property
    def products(self) -> float:
        """The multiplications of a factorisation."""
        return float(np.sum(np.square(self.counts, dtype=float)) / 2)


def minimum_degree_ordering(order: int, rows: Array, columns: Array) -> Ordering:
    """Order the symmetric matrix that has these entries on one side of its diagonal."""
    one_side = sp.csr_array((np.ones(len(rows)), (rows, columns)), shape=(order, order))
    graph = one_side + one_side.T
    degrees = np.diff(graph.indptr)
    is_dense = degrees > _HUB_DEGREE_PER_ROOT * np.sqrt(order)
    is_hub = is_dense | _few_of_high_degree(degrees)
    ordering = _ordering_with_hubs_last(graph, is_hub, rows, columns)

    # Hubs that tie each period of a long horizon together fill in every chain that passes them, if they all come last.
    doubtful_degrees = degrees[is_hub & ~is_dense].astype(float)
    second_try = _ENTRIES_PER_EDGE * len(rows) + _ENTRIES_PER_SQUARED_DEGREE * np.sum(doubtful_degrees**2)
    if not len(doubtful_degrees) or ordering.entries < second_try:
        return ordering
    return min(ordering, _ordering_with_hubs_last(graph, is_dense, rows, columns), key=attrgetter("products"))


def _ordering_with_hubs_last(graph: ExplicitMatrix, is_hub: Array, rows: Array, columns: Array) -> Ordering:
    order = len(is_hub)
    others = np.flatnonzero(~is_hub)
    positions = np.empty(order, np.int64)
    without_hubs = graph[others][:, others] if is_hub.any() else graph
    hub_degrees = np.diff(graph.indptr)[others] - np.diff(without_hubs.indptr)
    positions[others] = _minimum_degree_positions(without_hubs, hub_degrees)
    positions[is_hub] = np.arange(len(others), order)

    parents = np.full(order, NO_PARENT)
    counts = np.zeros(order, np.int64)
    pattern = lower_pattern(order, positions[rows], positions[columns])
    walk_rows(pattern, np.arange(order), parents, counts, np.zeros(0, np.int64), MOST_COUNTED_ENTRIES)
    return Ordering(positions, parents, counts)


def lower_pattern(order: int, rows: Array, columns: Array) -> LowerPattern:
    """Return the pattern with each entry moved below the diagonal."""
    entries = np.maximum(rows, columns), np.minimum(rows, columns)
    lower = sp.csr_array((np.ones(len(rows), bool), entries), shape=(order, order))
    return LowerPattern(lower.indptr.astype(np.int64), lower.indices.astype(np.int64))


def _few_of_high_degree(degrees: Array) -> Array:
    is_hub = np.zeros(len(degrees), bool)
    candidates = np.flatnonzero(degrees > _HUB_DEGREE_PER_MEAN * degrees.mean())
    by_degree = candidates[np.argsort(-degrees[candidates], kind="stable")]
    are_few = np.arange(len(by_degree)) < _HUBS_PER_DEGREE * degrees[by_degree]
    is_hub[by_degree[are_few]] = True
    return is_hub


def _minimum_degree_positions(graph: ExplicitMatrix, hub_degrees: Array) -> Array:
    """A row of dense data must wait for its small neighbours, or each of them would inherit its hubs."""
    order = graph.shape[0]
    state = QuotientGraph.of(graph, hub_degrees)
    if graph.nnz:
        eliminate(state, Buckets.empty(order), Buckets.empty(order), np.zeros(order, np.int64))

    # A variable may have been merged into one that was merged later, so the chains are followed to their ends.
    leaders = state.merged_into
    while (leaders != leaders[leaders]).any():
        leaders = leaders[leaders]
    turns = np.where(state.turns[leaders] == NONE, order, state.turns[leaders])
    is_follower = leaders != np.arange(order)
    return np.argsort(np.lexsort((is_follower, leaders, hub_degrees, turns)))
