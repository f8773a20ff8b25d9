"""Recognise covariance estimation from a program's coefficients, however the user spelt it."""

from __future__ import annotations

import numpy as np

from hpmodel.backend.functions.composite_covariance import CompositeCovariance
from hpmodel.backend.functions.covariance import Covariance
from hpmodel.backend.functions.penalties.groups import Groups
from hpmodel.backend.functions.penalties.separable import Separable
from hpmodel.backend.functions.recognition import groups
from hpmodel.backend.functions.spectral.special_cases import NegativeLogDet
from hpmodel.backend.linear.arrays import Array, inner
from hpmodel.backend.program import Program
from hpmodel.backend.solvers.dual.covariance.composite_recognition import recognise_composite, symmetric_block

# The ridge counts as constant within a group if it varies by no more than this rounding.
_RIDGE_ROUNDING = 1e-14


def recognise_covariance(program: Program) -> Covariance | CompositeCovariance | str:
    """Return the program as tr(SX) - log det X + psi(X), or why it is not of that form.

    The reason is an empty string if f has no log_det, so that the program does not even resemble the form.
    """
    if not any(isinstance(term.function, NegativeLogDet) for term in program.smooth.terms):
        return ""
    return _with_closed_prox(program) or recognise_composite(program)


def _with_closed_prox(program: Program) -> Covariance | None:
    """Return the model if it has a single matrix, and psi acts on its entries or on disjoint groups of them."""
    smooth = program.smooth
    term, *other_terms = smooth.terms
    block = None if other_terms or program.linear_rows is not None else symmetric_block(term)
    if block is None or block.offset is not None:
        return None
    layout, weight, scale, *_ = block
    order = len(layout)
    if program.size != order * (order + 1) // 2:
        return None
    occurrences = np.bincount(layout.ravel())

    # Each variable's coefficients are divided by the weight, and spread over the one or two entries where it occurs.
    to_entry = 1 / (weight * occurrences)
    ridge = smooth.ridge * to_entry
    separable = _with_scaled_slopes(program.separable, to_entry)
    penalty: Separable | Groups | None = separable
    if program.nonpolyhedral:
        penalty = groups(separable, [norm.times(1 / weight) for norm in program.nonpolyhedral], occurrences)
    if penalty is None or not _is_constant_within_groups(ridge, penalty):
        return None

    # Expanding the ridge about zero leaves a linear term, which joins S, and a constant.
    ridge_slope = smooth.ridge * smooth.centre
    sample = (smooth.linear - ridge_slope) * to_entry
    constant = smooth.constant + inner(ridge_slope, smooth.centre) / 2 - weight * order * np.log(scale)
    return Covariance(layout, sample, penalty, ridge, weight, constant)


def _with_scaled_slopes(separable: Separable, factors: Array) -> Separable:
    """Return the penalty with each variable's part multiplied by its factor. Equal parts are stored once."""
    table = separable.table.copy()
    left_slope, right_slope, *_ = table.T
    left_slope *= factors
    right_slope *= factors
    first_row = table[0]
    if (table == first_row).all():
        table = np.broadcast_to(first_row.copy(), table.shape)
    return Separable(table)


def _is_constant_within_groups(ridge: Array, penalty: Separable | Groups) -> bool:
    return np.allclose(penalty.admissible_metric(ridge), ridge, rtol=_RIDGE_ROUNDING, atol=0)
