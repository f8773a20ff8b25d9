"""The approximate minimum degree ordering.

Eliminating a node joins its neighbours into a clique. The clique is kept as an *element*, which is the list of its
members, so the graph never grows. A node that is still to be eliminated is a *variable*. Variables with the same
neighbours are merged into one, whose *weight* counts them.

No library that we depend on gives this ordering without also factorising. SciPy's SuperLU gives the exact minimum
degree, which takes many times as long on irregular graphs.

Source: Amestoy, Davis and Duff, "An approximate minimum degree ordering algorithm", 1996.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpmodel.backend.kernels.arguments import Integers
from hpmodel.backend.kernels.helpers import helper
from hpmodel.backend.kernels.kernel import STATEMENT_COST, kernel
from hpmodel.backend.linear.arrays import Array, ExplicitMatrix

# This ends a linked list, and stands for no node and no turn.
NONE = -1

# Once the least degree is this fraction of the variables, the rest of the factor is as good as full in any order.
_FULL_FRACTION = 0.8

# The interpreter takes about this many statements for each link of the graph.
_STATEMENTS_PER_LINK = 50


class QuotientGraph(NamedTuple):
    """The state of the elimination. Each array but `links` and `members` has an entry for each node.

    Attributes
    ----------
    links, link_starts, link_ends
        The variables and elements next to each variable.
    members, member_starts, member_counts
        The variables of each element. A count of zero marks a node that is no element, or is one no longer.
    weights
        The number of nodes that a variable stands for. It is zero for all other nodes.
    degrees
        For a variable, a bound on the weight of its neighbours. For an element, the weight of its members.
    hub_degrees
        An estimate of each variable's neighbours among the hubs, which are not in the graph. It delays its turn.
    outside
        For an element, the weight of its members that are not in the newest element.
    seen_at
        The last turn in which a variable joined the newest element, or in which an element's `outside` was set.
    turns, pivots
        The turn in which each node was eliminated, and the node of each turn.
    merged_into
        The node that a variable is eliminated with, which is itself unless it has been merged.
    """

    links: Integers
    link_starts: Integers
    link_ends: Integers
    members: Integers
    member_starts: Integers
    member_counts: Integers
    weights: Integers
    degrees: Integers
    hub_degrees: Integers
    outside: Integers
    seen_at: Integers
    turns: Integers
    pivots: Integers
    merged_into: Integers

    @staticmethod
    def of(graph: ExplicitMatrix, hub_degrees: Array) -> QuotientGraph:
        """Return the state before any elimination, for a symmetric pattern in CSR form without a diagonal."""
        order = graph.shape[0]
        degrees = np.diff(graph.indptr).astype(np.int64)

        def filled(value: int) -> Array:
            return np.full(order, value, np.int64)

        # The elements that are in use never hold more entries than the graph did. The rest is room for new ones.
        members = np.empty(2 * graph.nnz + order, np.int64)
        return QuotientGraph(
            links=graph.indices.astype(np.int64),
            link_starts=graph.indptr[:-1].astype(np.int64),
            link_ends=graph.indptr[1:].astype(np.int64),
            members=members,
            member_starts=np.zeros(order, np.int64),
            member_counts=filled(0),
            weights=filled(1),
            degrees=degrees,
            hub_degrees=hub_degrees.astype(np.int64),
            outside=filled(0),
            seen_at=filled(NONE),
            turns=filled(NONE),
            pivots=filled(NONE),
            merged_into=np.arange(order, dtype=np.int64),
        )


class Buckets(NamedTuple):
    """Doubly linked lists of nodes, with one list for each key."""

    heads: Integers
    following: Integers
    preceding: Integers
    keys: Integers

    @staticmethod
    def empty(order: int) -> Buckets:
        return Buckets(*np.full((len(Buckets._fields), order), NONE, np.int64))


def _loss(graph: QuotientGraph, *_others: object) -> float:
    return _STATEMENTS_PER_LINK * STATEMENT_COST * len(graph.links)


@kernel(_loss)
def eliminate(graph: QuotientGraph, by_degree: Buckets, by_hash: Buckets, marks: Integers) -> None:
    """Eliminate variables of least degree until those that are left are nearly a clique. They keep the turn `NONE`."""
    remaining = len(graph.weights)
    for variable in range(remaining - 1, -1, -1):
        _insert(by_degree, variable, _whole_degree(graph, variable))
    least_degree = 0
    members_end = 0
    for turn in range(len(graph.weights)):
        while by_degree.heads[least_degree] == NONE:
            least_degree += 1
        pivot = by_degree.heads[least_degree]
        if graph.degrees[pivot] + graph.weights[pivot] >= _FULL_FRACTION * remaining:
            return
        _remove(by_degree, pivot)
        graph.turns[pivot] = turn
        graph.pivots[turn] = pivot
        remaining -= graph.weights[pivot]
        graph.weights[pivot] = 0

        if members_end + remaining > len(graph.members):
            members_end = _compact_members(graph, turn)
        members_end = _new_element(graph, pivot, members_end)
        clique = graph.members[graph.member_starts[pivot] : members_end]
        _weigh_outside(graph, clique, turn)
        for variable in clique:
            _remove(by_degree, variable)
            remaining -= _relink(graph, variable, pivot, by_hash)
        if remaining == 0:
            return
        _merge_twins(graph, clique, by_hash, marks)
        least_degree = min(least_degree, _renew_degrees(graph, clique, pivot, remaining, by_degree))


@helper
def _whole_degree(graph: QuotientGraph, variable: int) -> int:
    return min(graph.degrees[variable] + graph.hub_degrees[variable], len(graph.degrees) - 1)


@helper
def _insert(buckets: Buckets, node: int, key: int) -> None:
    head = buckets.heads[key]
    buckets.keys[node] = key
    buckets.following[node] = head
    buckets.preceding[node] = NONE
    if head != NONE:
        buckets.preceding[head] = node
    buckets.heads[key] = node


@helper
def _remove(buckets: Buckets, node: int) -> None:
    following = buckets.following[node]
    preceding = buckets.preceding[node]
    if following != NONE:
        buckets.preceding[following] = preceding
    if preceding != NONE:
        buckets.following[preceding] = following
    else:
        buckets.heads[buckets.keys[node]] = following


@helper
def _compact_members(graph: QuotientGraph, turn: int) -> int:
    """Move the lists of the elements that are in use to the front, and return where they end."""
    end = 0
    for element in graph.pivots[:turn]:
        start = graph.member_starts[element]
        graph.member_starts[element] = end
        for entry in range(start, start + graph.member_counts[element]):
            graph.members[end] = graph.members[entry]
            end += 1
    return end


@helper
def _new_element(graph: QuotientGraph, pivot: int, start: int) -> int:
    """Make the pivot an element, which absorbs the elements next to it. Return where its members end."""
    turn = graph.turns[pivot]
    end = start
    for neighbour in graph.links[graph.link_starts[pivot] : graph.link_ends[pivot]]:
        end = _append_if_new(graph, neighbour, turn, end)
        first_member = graph.member_starts[neighbour]
        for entry in range(first_member, first_member + graph.member_counts[neighbour]):
            end = _append_if_new(graph, graph.members[entry], turn, end)
        graph.member_counts[neighbour] = 0
    graph.member_starts[pivot] = start
    return end


@helper
def _append_if_new(graph: QuotientGraph, node: int, turn: int, end: int) -> int:
    if graph.weights[node] == 0 or graph.seen_at[node] == turn:
        return end
    graph.seen_at[node] = turn
    graph.members[end] = node
    return end + 1


@helper
def _weigh_outside(graph: QuotientGraph, clique: Array, turn: int) -> None:
    for variable in clique:
        for neighbour in graph.links[graph.link_starts[variable] : graph.link_ends[variable]]:
            if graph.member_counts[neighbour] > 0:
                if graph.seen_at[neighbour] != turn:
                    graph.seen_at[neighbour] = turn
                    graph.outside[neighbour] = graph.degrees[neighbour]
                graph.outside[neighbour] -= graph.weights[variable]


@helper
def _relink(graph: QuotientGraph, variable: int, pivot: int, by_hash: Buckets) -> int:
    """Replace the links that the new element covers by one to it, and bound the degree outside that element.

    A variable with no neighbour outside, and no more hubs, is eliminated with the pivot. Returns the weight that goes.
    """
    links = graph.links[graph.link_starts[variable] : graph.link_ends[variable]]
    kept_count = 0
    outer_degree = 0
    link_sum = 0
    for neighbour in links:
        if graph.member_counts[neighbour] > 0:
            added_degree = graph.outside[neighbour]
            if added_degree == 0:
                graph.member_counts[neighbour] = 0
        else:
            is_in_clique = graph.seen_at[neighbour] == graph.turns[pivot]
            added_degree = 0 if is_in_clique else graph.weights[neighbour]
        if added_degree > 0:
            links[kept_count] = neighbour
            kept_count += 1
            outer_degree += added_degree
            link_sum += neighbour
    if kept_count == 0 and graph.hub_degrees[variable] <= graph.hub_degrees[pivot]:
        weight = graph.weights[variable]
        graph.weights[variable] = 0
        graph.merged_into[variable] = pivot
        return weight
    # There is room, since the link that brought the variable into the clique has gone.
    links[kept_count] = pivot
    graph.link_ends[variable] = graph.link_starts[variable] + kept_count + 1
    graph.degrees[variable] = min(graph.degrees[variable], outer_degree)
    _insert(by_hash, variable, link_sum % len(by_hash.heads))
    return 0


@helper
def _merge_twins(graph: QuotientGraph, clique: Array, by_hash: Buckets, marks: Array) -> None:
    """Merge the variables of the clique that have the same links. This empties the buckets, and leaves no marks."""
    for variable in clique:
        if graph.weights[variable] == 0:
            continue
        _remove(by_hash, variable)
        other = by_hash.heads[by_hash.keys[variable]]
        if other == NONE:
            continue
        links = graph.links[graph.link_starts[variable] : graph.link_ends[variable]]
        for neighbour in links:
            marks[neighbour] = 1
        while other != NONE:
            other_links = graph.links[graph.link_starts[other] : graph.link_ends[other]]
            is_alike = len(other_links) == len(links) and graph.hub_degrees[other] == graph.hub_degrees[variable]
            if is_alike and _are_marked(other_links, marks):
                _remove(by_hash, other)
                graph.weights[variable] += graph.weights[other]
                graph.weights[other] = 0
                graph.merged_into[other] = variable
            other = by_hash.following[other]
        for neighbour in links:
            marks[neighbour] = 0


@helper
def _are_marked(nodes: Array, marks: Array) -> bool:
    marked_count = 0
    while marked_count < len(nodes) and marks[nodes[marked_count]]:
        marked_count += 1
    return marked_count == len(nodes)


@helper
def _renew_degrees(graph: QuotientGraph, clique: Array, pivot: int, remaining: int, by_degree: Buckets) -> int:
    """Keep the variables that are left as the element's members, add it to their degrees, and return the least."""
    member_count = 0
    clique_weight = 0
    for variable in clique:
        if graph.weights[variable] > 0:
            clique[member_count] = variable
            member_count += 1
            clique_weight += graph.weights[variable]
    graph.member_counts[pivot] = member_count
    graph.degrees[pivot] = clique_weight

    least_degree = len(graph.degrees)
    for variable in clique[:member_count]:
        graph.degrees[variable] = min(graph.degrees[variable] + clique_weight, remaining) - graph.weights[variable]
        graph.hub_degrees[variable] = max(graph.hub_degrees[variable], graph.hub_degrees[pivot])
        degree = _whole_degree(graph, variable)
        _insert(by_degree, variable, degree)
        least_degree = min(least_degree, degree)
    return least_degree
