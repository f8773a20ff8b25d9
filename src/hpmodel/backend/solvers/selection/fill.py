"""An estimate of what a sparse factorisation of the KKT matrix [[D, A'], [A, -D]] will cost, from the pattern of A.

The envelope of the reverse Cuthill-McKee ordering is cheap to find, and bounds the fill. Only where that bound is
loose is the matrix ordered by minimum degree, as the solvers will order it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from hpmodel.backend.background import imported
from hpmodel.backend.linear.arrays import ExplicitMatrix

# With this many rows and columns together, even a full factor is cheap, so no ordering is tried.
_SMALL_ORDER = 400
# As in AMD, a node with more neighbours than this multiple of the root of the order is dense, and is eliminated last.
_DENSE_NODE_FACTOR = 10
# An envelope within this multiple of the matrix's entries leaves a better ordering little to gain.
_TIGHT_ENVELOPE = 8
# Setting Clarabel up allocates the factor. Up to an envelope of this many entries, that is sure to fit in memory.
_LARGEST_SAFE_ENVELOPE = 1.5e8
# On meshes and networks, minimum degree gives about this many times fewer entries than the envelope has.
_ORDERING_GAIN = 30
# Fill gathers in a dense corner of the factor, whose multiplications are this multiple of its entries to the power 1.5.
_DENSE_CORNER_FACTOR = 0.07


class Factor(NamedTuple):
    """The number of entries in a triangular factor, and of the multiplications that computing it takes."""

    entries: float
    products: float


def factor_of(pattern: ExplicitMatrix) -> Factor:
    """Estimate the factor of the KKT matrix whose A has this pattern."""
    order = sum(pattern.shape)
    entries = pattern.nnz
    if order <= _SMALL_ORDER or not entries:
        return Factor(2.0 * entries, entries * min(pattern.shape) / 4)
    envelope = _envelope(pattern)
    if envelope <= _TIGHT_ENVELOPE * entries:
        return Factor(envelope, envelope**2 / order)
    filled = _minimum_degree_entries(pattern) if envelope <= _LARGEST_SAFE_ENVELOPE else envelope / _ORDERING_GAIN
    products_if_even = filled**2 / order
    products_if_gathered = _DENSE_CORNER_FACTOR * max(filled - 2 * entries, 0) ** 1.5
    return Factor(filled, max(products_if_even, products_if_gathered))


def _envelope(pattern: ExplicitMatrix) -> float:
    """The entries between the diagonal and the first entry of each row, with the dense nodes as full rows."""
    height, width = pattern.shape
    order = height + width
    graph = sp.block_array([[sp.eye_array(width), pattern.T], [pattern, sp.eye_array(height)]], format="csr")
    sparse_nodes = np.flatnonzero(np.diff(graph.indptr) < _DENSE_NODE_FACTOR * np.sqrt(order))
    in_dense_rows = float(order * (order - len(sparse_nodes)))
    if not len(sparse_nodes):
        return in_dense_rows
    if len(sparse_nodes) < order:
        graph = graph[sparse_nodes][:, sparse_nodes]
    positions = np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=True))
    first_neighbours = np.minimum.reduceat(positions[graph.indices], graph.indptr[:-1])
    return in_dense_rows + float(np.sum(positions - first_neighbours))


def _minimum_degree_entries(pattern: ExplicitMatrix) -> float:
    """Clarabel orders by minimum degree when it is set up. Unlike QDLDL, it tells the size before any arithmetic."""
    clarabel = imported("clarabel")
    height, width = pattern.shape
    settings = clarabel.DefaultSettings()
    settings.direct_solve_method = "qdldl"
    settings.equilibrate_enable = False
    no_objective = sp.csc_array((width, width)), np.zeros(width)
    equalities = pattern.tocsc(), np.zeros(height), [clarabel.ZeroConeT(height)]
    solver = clarabel.DefaultSolver(*no_objective, *equalities, settings)
    return solver.get_info().linsolver.nnzL
