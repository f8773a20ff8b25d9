"""Small questions about terms that several estimates ask."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hpmodel.backend.functions.scalar import Scalar
from hpmodel.backend.functions.scalar_composition import ScalarComposition
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.linear.arrays import Array
from hpmodel.backend.program import Program

# Cones for all the rows of a tall term cost more than one small program for each Newton step. With fewer rows than
# this, a term is never tall.
_TALL_ROWS = 200

# A tall term has this many further rows for each variable.
_TALL_ROWS_PER_VARIABLE = 3


def _is_tall(term: Term, size: int) -> bool:
    return term.operator.shape[0] >= _TALL_ROWS + _TALL_ROWS_PER_VARIABLE * size


def exact_domain_terms(program: Program) -> list[Term]:
    """Return the terms of f with a restricted domain that a general solver should take as they are.

    A composition would need several cones for each row. It is infinite at its edge, so Newton's steps stay inside.
    """
    return [
        term
        for term in program.domain_terms
        if not (isinstance(term.function, ScalarComposition) and _is_tall(term, program.size))
    ]


def worth_cones(program: Program) -> list[Term]:
    """Return the terms of f that should become cones. Tall ones mostly go to Newton's models."""
    exact = exact_domain_terms(program)
    absorbed = []
    for term in program.smooth.terms:
        if term.function.cone is None or term.function.is_quadratic:
            continue
        if term in exact or not _is_tall(term, program.size):
            absorbed.append(term)
    return absorbed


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
