"""NetworkX graphs as a penalty in a model, and as the result of one."""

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
    """Return the total variation of x over the edges of a NetworkX graph.

    It is::

        sum over the edges (u, v) of  w_uv * |x[u] - x[v]|

    If x is a matrix, its rows are compared in the Euclidean norm.

    Parameters
    ----------
    x : Expression or array_like
        A vector with one entry for each node, or a matrix with one row for each, in the order of `G.nodes`.
    G : networkx.Graph
        The graph. An edge from a node to itself is ignored.
    weight : str or None, default "weight"
        The edge attribute that holds w_uv, which must be nonnegative. An edge without it has the weight one, and so
        has every edge if this is None.

    Returns
    -------
    Expression
        A nonnegative scalar, which is convex if x is affine.

    Examples
    --------
    >>> import networkx as nx
    >>> x = hp.Variable(4)
    >>> cost = hp.sum_squares(x - [0, 0, 4, 4]) + 2 * hp.graph_tv(x, nx.path_graph(4))
    >>> print(f"{hp.Problem(hp.Minimize(cost)).solve():.3f}")
    7.000
    >>> print(x.value.round(3))
    [0.5 0.5 3.5 3.5]
    """
    x = as_expression(x)
    node_index = {node: index for index, node in enumerate(G.nodes)}
    if not x.ndim or x.shape[0] != len(node_index):
        raise ValueError(f"The graph has {len(node_index):,} nodes, but {x} has shape {x.shape}.")

    edges = [(node_index[u], node_index[v], data.get(weight, 1)) for u, v, data in G.edges(data=True) if u != v]
    if not edges:
        return 0 * x.sum()
    heads, tails, edge_weights = zip(*edges)
    weights = as_numbers(edge_weights, "The list of edge weights")
    if weights.min() < 0:
        raise ValueError(f"Edge weights must be nonnegative, but one is {weights.min():g}.")

    jumps = _incidence_matrix(heads, tails, len(node_index)) @ x
    jump_sizes = abs(jumps) if x.ndim == 1 else norm(jumps, 2, axis=1)
    return Alias(weights @ jump_sizes, "graph_tv", x)


def _incidence_matrix(heads: Sequence[int], tails: Sequence[int], node_count: int) -> sp.csr_array:
    """Return the matrix with one row for each edge, which holds 1 at the edge's head and -1 at its tail."""
    edge_count = len(heads)
    values = np.repeat([1.0, -1.0], edge_count)
    rows = np.tile(np.arange(edge_count), 2)
    columns = (*heads, *tails)
    return sp.csr_array((values, (rows, columns)), shape=(edge_count, node_count))


def precision_graph(X: Any, labels: Sequence[Hashable] | None = None) -> Any:
    """Return the NetworkX graph of the partial correlations in a precision matrix.

    Two nodes i < j are joined if X[i, j] is not exactly zero. The edge's attribute "weight" is::

        -X[i, j] / sqrt(X[i, i] * X[j, j])

    Parameters
    ----------
    X : Expression or array_like
        A square matrix with a positive diagonal, or a variable that has such a value. Its lower triangle is not read.
    labels : sequence of hashable, default None
        A distinct name for each row's node. By default the nodes are 0, 1, 2 and so on.

    Returns
    -------
    networkx.Graph
        An undirected graph with one node for each row.

    Examples
    --------
    >>> precision = np.array([[4, -1, 0], [-1, 1, 0], [0, 0, 9]])
    >>> graph = hp.precision_graph(precision, labels=["a", "b", "c"])
    >>> list(graph.edges(data="weight"))
    [('a', 'b', 0.5)]
    """
    import networkx

    value = as_expression(X).value
    if value is None:
        raise ValueError(f"{X} has no value yet. Solve the problem first.")
    precision = dense(value)
    is_square = precision.ndim == 2 and precision.shape[0] == precision.shape[1]
    if not is_square or precision.diagonal().min() <= 0:
        raise ValueError("A precision matrix must be square, with a positive diagonal.")

    node_count = len(precision)
    nodes = list(range(node_count) if labels is None else labels)
    if len(set(nodes)) != node_count or len(nodes) != node_count:
        raise ValueError(f"The matrix needs {node_count:,} distinct labels.")

    graph = networkx.Graph()
    graph.add_nodes_from(nodes)
    root_diagonal = np.sqrt(precision.diagonal())
    for i, j in zip(*np.nonzero(np.triu(precision, 1))):
        partial_correlation = -precision[i, j] / (root_diagonal[i] * root_diagonal[j])
        graph.add_edge(nodes[i], nodes[j], weight=float(partial_correlation))
    return graph
