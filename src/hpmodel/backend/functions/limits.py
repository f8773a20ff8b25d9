"""Find the variables that only stand for the right side of a constraint, and so can be fixed.

The constraint norm(x) <= 1 is lowered to norm(x) <= t with t <= 1, and lambda_max(X) <= 1 to X << t I with t <= 1.
Nothing is lost by setting t = 1, and the solver is spared a direction in which the model is flat.
"""

from __future__ import annotations

import numpy as np

from hpmodel.backend.functions.epigraph import Epigraph
from hpmodel.backend.functions.penalties.separable import Separable
from hpmodel.backend.functions.piecewise import Piecewise
from hpmodel.backend.functions.spectral.special_cases import Semidefinite
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.linear.arrays import Array, dense
from hpmodel.backend.program import Program

# Each candidate's column is read in full, so a model with more of them than this is left as it is.
_MOST_CANDIDATES = 50


def with_limits_fixed(program: Program) -> Separable:
    """Return the separable penalty, with each variable fixed at a bound if moving there only relaxes constraints."""
    separable = program.separable
    smooth = program.smooth
    pieces = separable.pieces
    is_costless = (smooth.linear == 0) & (smooth.ridge == 0) & (pieces.left == 0) & (pieces.right == 0)
    is_bounded = np.isfinite(pieces.lower) | np.isfinite(pieces.upper)
    if not program.nonpolyhedral or not (is_costless & is_bounded).any():
        return separable
    is_in_f = sum((operator.column_norms for operator in smooth.operators), np.zeros(program.size)) > 0
    candidates = np.flatnonzero(is_costless & is_bounded & ~is_in_f)
    if not 0 < len(candidates) <= _MOST_CANDIDATES:
        return separable

    columns = [(term, dense(term.operator.columns(candidates))) for term in program.coupled]
    table = separable.table.copy()
    *_, lower, upper = table.T
    for place, variable in enumerate(candidates):
        for sign, bound in ((1, upper[variable]), (-1, lower[variable])):
            if np.isfinite(bound) and all(_is_relaxed_by(term, sign * block[:, place]) for term, block in columns):
                lower[variable] = upper[variable] = bound
                break
    return Separable(table)


def _is_relaxed_by(term: Term, change: Array) -> bool:
    """Whether adding this change to the term's argument is sure never to raise its value."""
    function = term.function
    if isinstance(function, Epigraph):
        of_u, of_t = function.split(change)
        return not of_u.any() and bool((of_t >= 0).all())
    if isinstance(function, Semidefinite):
        diagonal = change[:: function.order + 1]
        return np.count_nonzero(change) == np.count_nonzero(diagonal > 0)
    if isinstance(function, Piecewise) and function.is_indicator:
        return bool(function.recession(len(change)).value(change).sum() == 0)
    return not change.any()
