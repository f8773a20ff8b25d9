"""Small questions about terms that several estimates ask."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hpmodel.backend.functions.scalar import Scalar
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.linear.arrays import Array


def is_slack_objective(term: Term) -> bool:
    """Whether path-following keeps the term in its objective, as a function of nonnegative slacks."""
    return isinstance(term.function, Scalar) and term.function.stays_in_objective


def term_counts(terms: Sequence[Term], size: int) -> Array:
    """For each variable, how many of the terms it enters."""
    counts = np.zeros(size, int)
    for term in terms:
        # With irrational weights on the rows, the entries of a column do not cancel.
        row_weights = np.sqrt(np.arange(term.operator.shape[0]) + np.pi)
        counts += term.operator.adjoint(row_weights) != 0
    return counts
