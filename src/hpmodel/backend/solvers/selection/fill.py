"""What a sparse factorisation of [[D, A'], [A, -D]] will cost, from the pattern of A."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from hpmodel.backend.background import imported
from hpmodel.backend.linear.arrays import ExplicitMatrix

_SMALL = 400  # rows and columns, with which even a full factor is cheap
_CROWDED = 10  # times the root of the order: a node with more neighbours is eliminated last
_TIGHT = 8  # an envelope within this multiple of the entries leaves a better ordering little to gain
_SAFE = 1.5e8  # entries of an envelope up to which the factor is sure to fit in memory
_ORDERING_GAIN = 30  # of minimum degree over the envelope, on meshes and networks
_CORE_SHARE = 0.07  # fill gathers in a dense corner, whose multiplications are this share of its entries to the 1.5


class Factor(NamedTuple):
    entries: float
    products: float


def _ordered_entries(pattern: ExplicitMatrix) -> float:
    """Clarabel orders by minimum degree when it is set up, and tells the factor's size before any arithmetic."""
    clarabel = imported("clarabel")
    (height, width), settings = pattern.shape, clarabel.DefaultSettings()
    settings.direct_solve_method, settings.equilibrate_enable = "qdldl", False
    data = sp.csc_array((width, width)), np.zeros(width), pattern.tocsc(), np.zeros(height)
    return clarabel.DefaultSolver(*data, [clarabel.ZeroConeT(height)], settings).get_info().linsolver.nnzL


def factor_of(pattern: ExplicitMatrix) -> Factor:
    order, entries = sum(pattern.shape), pattern.nnz
    if order <= _SMALL or not entries:
        return Factor(2.0 * entries, entries * min(pattern.shape) / 4)
    graph = sp.block_array(
        [[sp.eye_array(pattern.shape[1]), pattern.T], [pattern, sp.eye_array(pattern.shape[0])]], format="csr"
    )
    plain = np.flatnonzero(np.diff(graph.indptr) < _CROWDED * np.sqrt(order))
    graph = graph if len(plain) == order else graph[plain][:, plain]
    envelope = float(order * (order - len(plain)))
    if len(plain):
        places = np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=True))
        envelope += float(np.sum(places - np.minimum.reduceat(places[graph.indices], graph.indptr[:-1])))
    if envelope <= _TIGHT * entries:
        return Factor(envelope, envelope**2 / order)
    filled = _ordered_entries(pattern) if envelope <= _SAFE else envelope / _ORDERING_GAIN
    return Factor(filled, max(filled**2 / order, _CORE_SHARE * max(filled - 2 * entries, 0) ** 1.5))
