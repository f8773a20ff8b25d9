"""An estimate of what a sparse factorisation of the KKT matrix [[D, A'], [A, -D]] will cost, from the pattern of A.

The envelope of the reverse Cuthill-McKee ordering is cheap to find, and bounds the fill. Only where that bound is
loose is the matrix ordered by minimum degree, as the solvers will order it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from hpmodel.backend.linear.arrays import ExplicitMatrix
from hpmodel.backend.linear.ordering import minimum_degree_ordering

# With this many rows and columns together, even a full factor is cheap, so no ordering is tried.
_SMALL_ORDER = 400
# As in AMD, a node with more neighbours than this multiple of the root of the order is dense, and is eliminated last.
_DENSE_NODE_FACTOR = 10
# An envelope within this multiple of the matrix's entries leaves a better ordering little to gain.
_TIGHT_ENVELOPE = 8
# With fewer multiplications than this within the envelope, no closer count could change the choice of a solver.
_CHEAP_ENVELOPE = 5e6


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
    envelope = envelope_of(pattern)
    products_in_envelope = envelope**2 / (2 * order)
    if envelope <= _TIGHT_ENVELOPE * entries or products_in_envelope <= _CHEAP_ENVELOPE:
        return Factor(envelope, products_in_envelope)
    coordinates = sp.coo_array(pattern)
    ordering = minimum_degree_ordering(order, pattern.shape[1] + coordinates.row, coordinates.col)
    return Factor(ordering.entries, ordering.products)


def envelope_of(pattern: ExplicitMatrix) -> float:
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
