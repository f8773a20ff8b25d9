"""Graphs, through NetworkX."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from hpmodel.atoms.atom import Alias
from hpmodel.atoms.hinges import abs
from hpmodel.atoms.norms import norm
from hpmodel.backend.linear.arrays import dense
from hpmodel.expressions.data import as_numbers
from hpmodel.expressions.expression import Expression
from hpmodel.expressions.rearrange import as_expression


def graph_tv(x: Any, G: Any, weight: str | None = "weight") -> Expression:
    """The sum of weight * |x[u] - x[v]| over the edges of a NetworkX graph. A missing weight counts as one.

    The entries of x follow the order of `G.nodes`. If x is a matrix, its rows are compared in the Euclidean norm.
    """
    x, place = as_expression(x), {node: number for number, node in enumerate(G.nodes)}
    if not x.ndim or x.shape[0] != len(place):
        raise ValueError(f"The graph has {len(place):,} nodes, but {x} has shape {x.shape}.")
    edges = [(place[u], place[v], data.get(weight, 1)) for u, v, data in G.edges(data=True) if u != v]
    if not edges:
        return 0 * x.sum()
    heads, tails, given = zip(*edges)
    weights = as_numbers(given, "The list of edge weights")
    if weights.min() < 0:
        raise ValueError(f"Edge weights must be nonnegative, but one is {weights.min():g}.")
    entries = np.repeat([1.0, -1.0], len(edges)), (np.tile(np.arange(len(edges)), 2), heads + tails)
    jumps = sp.csr_array(entries, shape=(len(edges), len(place))) @ x
    return Alias(weights @ (abs(jumps) if x.ndim == 1 else norm(jumps, 2, axis=1)), "graph_tv", x)


def precision_graph(X: Any, labels: Sequence[Hashable] | None = None) -> Any:
    """The NetworkX graph of a precision matrix or solved variable. Each edge's "weight" is a partial correlation."""
    import networkx

    value = as_expression(X).value
    if value is None:
        raise ValueError(f"{X} has no value yet. Solve the problem first.")
    matrix = dense(value)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.diagonal().min() <= 0:
        raise ValueError("A precision matrix must be square, with a positive diagonal.")
    nodes = list(range(len(matrix)) if labels is None else labels)
    if len(set(nodes)) != len(matrix) or len(nodes) != len(matrix):
        raise ValueError(f"The matrix needs {len(matrix):,} distinct labels.")
    spread, graph = np.sqrt(matrix.diagonal()), networkx.Graph()
    graph.add_nodes_from(nodes)
    for i, j in zip(*np.nonzero(np.triu(matrix, 1))):
        graph.add_edge(nodes[i], nodes[j], weight=float(-matrix[i, j] / (spread[i] * spread[j])))
    return graph
