"""The symbolic factorisation of the active-set solver's Newton matrix [[P + diag(rho), B'], [B, -I]].

B has the pattern of the long rows of A, which are those with several entries and those of cones. The pattern is
analysed once, as if all rows were active, so the compiled kernel only ever refills numbers. In the matrix's graph,
each variable and each long row is a node, and each entry above the diagonal is an edge.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.kernels.ldl import FactorPattern
from hpmodel.backend.linear.arrays import Array, ExplicitMatrix, row_numbers
from hpmodel.backend.linear.ldl import SparseLDL


class SymbolicFactor(NamedTuple):
    """The pattern of the factor L, and where the model's entries go in it. `PackedStructure` explains the arrays."""

    pattern: FactorPattern
    nodes: Array
    factor_positions: Array
    quadratic_factor_positions: Array


def analyse(P: ExplicitMatrix, A: ExplicitMatrix, scalar_row_count: int) -> SymbolicFactor:
    """Order the Newton matrix to reduce its fill, given the patterns of the CSR matrices P and A."""
    height, width = A.shape
    is_long = (np.diff(A.indptr) > 1) | (np.arange(height) >= scalar_row_count)
    node_count = width + int(is_long.sum())
    row_nodes = np.where(is_long, width + np.cumsum(is_long) - 1, -1)

    # Each column of `edges` holds the two nodes of one edge, the smaller first.
    P_rows = row_numbers(P)
    A_rows = row_numbers(A)
    is_above_diagonal = P.indices > P_rows
    is_in_long_row = is_long[A_rows]
    P_edges = [P_rows[is_above_diagonal], P.indices[is_above_diagonal]]
    A_edges = [A.indices[is_in_long_row], row_nodes[A_rows[is_in_long_row]]]
    edges = np.hstack([P_edges, A_edges])

    L, permuted = _ordered_factor(edges, node_count)
    edge_positions = _positions_in_factor(L, permuted[edges])
    P_positions = np.full(P.nnz, -1)
    A_positions = np.zeros(A.nnz, np.uint32)
    P_positions[is_above_diagonal], A_positions[is_in_long_row] = np.split(edge_positions, [is_above_diagonal.sum()])

    nodes = np.concatenate([permuted[:width], np.where(is_long, permuted[row_nodes], -1)])
    return SymbolicFactor(_pattern_of(L), nodes, A_positions, P_positions)


def _ordered_factor(edges: Array, node_count: int) -> tuple[ExplicitMatrix, Array]:
    """Return a CSC matrix with the pattern of the graph's factor, and each node's index in that factor."""
    # QDLDL gives the pattern only with a numerical factorisation, so it gets a matrix with a dominant diagonal.
    adjacency = sp.csc_matrix((np.ones(edges.shape[1]), tuple(edges)), (node_count, node_count))
    factors = SparseLDL(adjacency + node_count * sp.eye(node_count, format="csc")).factors()
    return factors.strictly_lower, np.argsort(factors.order)


def _positions_in_factor(L: ExplicitMatrix, edges: Array) -> Array:
    """Return the position of each edge among the values of the lower triangular CSC matrix L."""
    order = L.shape[0]
    columns = row_numbers(L.T)
    factor_keys = columns * order + L.indices
    edge_keys = edges.min(axis=0) * order + edges.max(axis=0)
    return np.searchsorted(factor_keys, edge_keys)


def _pattern_of(L: ExplicitMatrix) -> FactorPattern:
    # Numbering the entries shows where each one goes in the CSR form. Counting from one keeps them all nonzero.
    by_columns = sp.csc_array((np.arange(1, L.nnz + 1), L.indices, L.indptr), L.shape)
    by_rows = by_columns.tocsr()
    return FactorPattern(
        column_starts=by_columns.indptr.astype(np.uint32),
        rows=by_columns.indices.astype(np.uint32),
        row_starts=by_rows.indptr.astype(np.uint32),
        columns=by_rows.indices.astype(np.uint32),
        positions=(by_rows.data - 1).astype(np.uint32),
    )
