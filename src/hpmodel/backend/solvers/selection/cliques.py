"""The cones into which chordal decomposition splits a sparse matrix inequality.

A matrix with a chordal pattern is semidefinite exactly if it is a sum of semidefinite matrices on the pattern's maximal
cliques. The pattern of a Cholesky factor is chordal, and each of its columns is a clique.

Source: Vandenberghe and Andersen, "Chordal graphs and semidefinite optimization", 2015.
"""

from __future__ import annotations

import numpy as np

from hpmodel.backend.functions.spectral.rule import Spectral
from hpmodel.backend.functions.spectral.special_cases import Semidefinite
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.kernels.elimination import NO_PARENT
from hpmodel.backend.linear.arrays import Array
from hpmodel.backend.linear.ordering import minimum_degree_ordering

# A matrix of a smaller order than this costs little as a whole.
_LEAST_ORDER = 20

# With a larger fraction of its entries in use, the factor of a matrix is nearly full.
_LARGEST_DENSITY = 0.3


def clique_orders(term: Term, function: Spectral) -> Array:
    """Return the orders of the cones for a term on this function of a matrix. One that does not split has its own."""
    order = function.order
    if not isinstance(term.function, Semidefinite) or order < _LEAST_ORDER:
        return np.array([order])
    # With irrational values for the variables, the terms of an entry do not cancel.
    generic_point = np.sqrt(np.arange(term.operator.shape[1]) + np.pi)
    is_used = (term.argument(term.operator.apply(generic_point)) != 0).reshape(order, order)
    if is_used.mean() > _LARGEST_DENSITY:
        return np.array([order])

    _, parents, counts = minimum_degree_ordering(order, *np.nonzero(np.tril(is_used | is_used.T, -1)))
    # A column's clique is not maximal if that of a child holds it, which then has just one entry more.
    is_maximal = np.ones(order, bool)
    is_maximal[parents[(parents != NO_PARENT) & (counts == counts[parents] + 1)]] = False
    return counts[is_maximal] + 1
