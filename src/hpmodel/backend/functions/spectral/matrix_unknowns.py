"""Flattened matrices of a cone program's unknowns, from which spectral functions build semidefinite constraints."""

from __future__ import annotations

import numpy as np

from hpmodel.backend.functions.affine_vectors import AffineVector, Unknowns, stacked
from hpmodel.backend.functions.cones import ConeBuilder, triangle


def symmetric_unknowns(cones: ConeBuilder, order: int, size: float) -> Unknowns:
    """Return a symmetric matrix of new unknowns, each of about the given size. Mirror entries are the same unknown."""
    packing = triangle(order)
    distinct = cones.unknowns(np.full(len(packing.rows), size))
    return distinct[packing.places]


def trace(square: Unknowns, order: int) -> AffineVector:
    """Return the trace of a flattened matrix, as a vector of one entry."""
    diagonal = square[:: order + 1]
    return diagonal.summed(order)


def block_matrix(a: AffineVector, b: AffineVector, c: AffineVector, order_of_a: int, order: int) -> AffineVector:
    """Return a flattened matrix of the given order whose symmetric part is [[A, B], [B', C]].

    It is [[A, 2 B], [0, C]], which spares transposing B.
    """
    places = np.arange(order**2).reshape(order, order)
    first = slice(order_of_a)
    second = slice(order_of_a, None)
    block_places = np.concatenate([places[first, first], places[first, second], places[second, second]], axis=None)
    return stacked([a, 2 * b, c]).placed(block_places, order**2)
