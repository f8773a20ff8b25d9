"""Completes a certificate's subgradients, so that every term of g has one."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hpmodel.backend.functions.sorted_sum import SortedSum
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.judge.certificate import Certificate, Subgradients
from hpmodel.backend.linear.arrays import Array, divide_or_zero
from hpmodel.backend.program import Program


def all_subgradients(program: Program, certificate: Certificate) -> Subgradients:
    """The certificate's subgradients, and then those of the norms that the solver took as groups or as a loss."""
    x = certificate.x
    known_pairs = list(certificate.subgradients)
    norms = program.nonsmooth[len(known_pairs) :]
    if not norms:
        return known_pairs
    gradient_terms = (term.operator.adjoint(y) for term, (_, y) in zip(program.nonsmooth, known_pairs))
    left_over = -program.smooth.at(x).gradient - sum(gradient_terms)
    return [*known_pairs, *subgradients_of_norms(norms, x, left_over)]


def subgradients_of_norms(norms: Sequence[Term], x: Array, wanted: Array) -> Subgradients:
    """A pair for each term of norms, such that the sum of D'y is `wanted` wherever there is a choice.

    The subgradient of w |u| is w u / |u| where u is not zero. The zero groups make up the rest, or a sorted norm does.
    """
    pairs = []
    for term in norms:
        u = term.argument(term.operator.apply(x))
        radial_slopes = u * term.function.to_entries(divide_or_zero(term.weights, term.function.value(u)))
        pairs.append((u, np.zeros(len(u)) if isinstance(term.function, SortedSum) else radial_slopes))
    left_over = wanted - sum(term.operator.adjoint(y) for term, (_, y) in zip(norms, pairs))
    for term, (_, y) in zip(norms, pairs):
        if isinstance(term.function, SortedSum):
            on_entries = term.operator.apply(divide_or_zero(left_over, term.operator.column_norms**2))
            y += term.weights * term.function.admissible_slopes(on_entries / term.weights)
            return pairs
    _add_to_zero_groups(left_over, norms, pairs)
    return pairs


def _add_to_zero_groups(left_over: Array, norms: Sequence[Term], pairs: Subgradients) -> None:
    """Change the zero groups' multipliers in place, so that D'y grows by `left_over` on their variables.

    Groups that share a variable divide its part in proportion to their weights.
    """
    ones = np.ones(len(left_over))
    zero_group_weights = []
    totals = np.zeros(len(left_over))
    for term, (u, _) in zip(norms, pairs):
        weights = term.function.to_entries(term.weights * (term.function.value(u) == 0))
        zero_group_weights.append(weights)
        totals += term.operator.adjoint(weights * term.operator.apply(ones))
    for term, weights, (_, y) in zip(norms, zero_group_weights, pairs):
        y += weights * term.operator.apply(divide_or_zero(left_over, totals))
