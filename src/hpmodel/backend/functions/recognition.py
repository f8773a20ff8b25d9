"""Recognise, from its coefficients alone, a g that has a cheap proximal operator, and so is a `Penalty`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from hpmodel.backend.functions.norms import Norm
from hpmodel.backend.functions.penalties.groups import Groups
from hpmodel.backend.functions.penalties.norm_penalty import NormPenalty
from hpmodel.backend.functions.penalties.penalty import Penalty
from hpmodel.backend.functions.penalties.separable import Separable
from hpmodel.backend.functions.penalties.simplex import Simplex
from hpmodel.backend.functions.penalties.sorted_norm import SortedNorm
from hpmodel.backend.functions.sorted_sum import SortedSum
from hpmodel.backend.functions.terms import PiecewiseTerm, Term
from hpmodel.backend.linear.arrays import Array, dense
from hpmodel.backend.linear.operators.elementary import Gather
from hpmodel.backend.program import Program

# An upper bound that cuts no more than this fraction off a simplex does so only through rounding.
_BOUND_ROUNDING = 1e-15

# The weights of a group's members count as equal if they differ by no more than this relative rounding.
_WEIGHT_ROUNDING = 1e-14


def simple_penalty(program: Program) -> Penalty | None:
    """Return the whole of g as a penalty, or None if it has no cheap proximal operator."""
    if program.linear_rows is not None:
        return None if program.nonpolyhedral else simplex(program.separable, program.linear_rows)
    if program.nonpolyhedral:
        return norm_penalty(program.separable, program.nonpolyhedral)
    return program.separable


def simplex(separable: Separable, rows: PiecewiseTerm) -> Simplex | None:
    """Recognise one equality with positive coefficients, lower bounds, and no upper bound that these do not imply."""
    equality = rows.function
    bounds = separable.pieces
    if rows.operator.shape[0] != 1 or equality.lower != equality.upper:
        return None
    if not (equality.is_indicator and bounds.is_indicator and np.isfinite(bounds.lower).all()):
        return None
    (coefficients,) = dense(rows.matrix())
    total = float(equality.lower[0] - coefficients @ bounds.lower)
    if coefficients.min() <= 0 or total <= 0:
        return None
    cuts_off_vertex = (bounds.upper - bounds.lower) * coefficients < total * (1 - _BOUND_ROUNDING)
    if cuts_off_vertex.any():
        return None
    return Simplex(np.ascontiguousarray(bounds.lower), coefficients, total)


def norm_penalty(separable: Separable, terms: Sequence[Term]) -> NormPenalty | None:
    """Return the separable penalty plus the terms as groups or as a sorted norm, or None if they are neither."""
    if len(terms) == 1 and isinstance(terms[0].function, SortedSum):
        return _sorted_norm(separable, terms[0])
    return groups(separable, terms, np.ones(len(separable.table)))


def _sorted_norm(separable: Separable, term: Term) -> SortedNorm | None:
    """Recognise a sorted sum of the absolute values of multiples of distinct variables."""
    function = cast(SortedSum, term.function)
    gather = term.operator
    if not isinstance(gather, Gather) or term.shift().any() or not gather.scale.all():
        return None
    on_members = separable.restricted(gather.index)
    # On variables that cannot be negative, the sorted entries are the sorted absolute values.
    cannot_be_negative = (gather.scale > 0).all() and (on_members.pieces.lower >= 0).all()
    is_norm = function.is_absolute or (cannot_be_negative and function.weights[-1] >= 0)
    if not is_norm or np.bincount(gather.index).max() > 1 or not on_members.is_homogeneous:
        return None
    scales = np.zeros(gather.shape[1])
    scales[gather.index] = np.abs(gather.scale)
    return SortedNorm(separable, scales, term.weights[0] * function.weights)


class _TermGroups(NamedTuple):
    """The groups of variables whose norms one term takes.

    Attributes
    ----------
    members
        The variables of each group in turn, in rising order within a group.
    starts, sizes
        Where each group starts in `members`, and how many members it has.
    weights
        The weight of each group's norm.
    """

    members: Array
    starts: Array
    sizes: Array
    weights: Array


def groups(separable: Separable, terms: Sequence[Term], multiplicity: Array) -> Groups | None:
    """Return the separable penalty plus the terms as `Groups`, or None if they are not of that form.

    The terms must be norms of sets of variables, any two of which are equal or disjoint. Variable j counts
    multiplicity[j] times in its norm, as an entry off the diagonal of a symmetric matrix counts twice.
    """
    size = len(multiplicity)
    # A group's label is one more than its first member, so equal groups get equal labels, and zero is left for none.
    labels = np.zeros(size, int)
    weights = np.zeros(size + 1)
    for term in terms:
        term_groups = _groups_of(term, multiplicity)
        if term_groups is None:
            return None
        group_labels = term_groups.members[term_groups.starts] + 1
        if not _assign_labels(labels, term_groups, group_labels):
            return None
        weights += np.bincount(group_labels, term_groups.weights, size + 1)
    if not separable.restricted(np.flatnonzero(labels)).is_homogeneous:
        return None
    return Groups.renumbered(separable, labels, weights)


def _groups_of(term: Term, multiplicity: Array) -> _TermGroups | None:
    """Return the term's groups, or None unless each row is a multiple of the plain norm of some variables."""
    gather = term.operator
    if not isinstance(term.function, Norm) or not isinstance(gather, Gather) or term.shift().any():
        return None

    # A variable can occur twice in a row, so add up the squared coefficients of each pair (row, variable).
    size = len(multiplicity)
    row_of_entry = np.arange(gather.shape[0]) // term.function.width
    pairs, pair_of_entry = np.unique(row_of_entry * size + gather.index, return_inverse=True)
    squares = np.bincount(pair_of_entry, (term.function.to_entries(term.weights) * gather.scale) ** 2)
    is_present = squares > 0
    rows, members = np.divmod(pairs[is_present], size)
    member_weights = np.sqrt(squares[is_present] / multiplicity[members])

    starts = np.flatnonzero(np.diff(rows, prepend=-1))
    sizes = np.diff(starts, append=len(rows))
    weights = member_weights[starts]
    if not np.allclose(member_weights, np.repeat(weights, sizes), rtol=_WEIGHT_ROUNDING, atol=0):
        return None
    return _TermGroups(members, starts, sizes, weights)


def _assign_labels(labels: Array, term_groups: _TermGroups, group_labels: Array) -> bool:
    """Write each group's label at its members, and return whether all groups so far are equal or disjoint."""
    members, starts, sizes, _ = term_groups
    wanted = np.repeat(group_labels, sizes)
    earlier = labels[members]
    labels[members] = wanted

    # Overlapping groups with different first members disagree about a member's label.
    was_labelled = earlier != 0
    if (was_labelled & (earlier != wanted)).any() or (labels[members] != wanted).any():
        return False
    # If they have the same first member, one of them is smaller than its label's count, or is only partly new.
    label_counts = np.bincount(labels, minlength=len(labels) + 1)
    if (label_counts[group_labels] != sizes).any():
        return False
    return bool((was_labelled == np.repeat(was_labelled[starts], sizes)).all())


def with_norm_losses_in_f(program: Program) -> Program:
    """Return the program with each norm of a whole residual moved from g into f, or the same program if it has none.

    Such a norm, as in the square-root lasso, is smooth unless the fit is exact.
    """
    losses = [term for term in program.nonpolyhedral if _is_norm_of_residual(term)]
    if not losses:
        return program
    smooth = replace(program.smooth, terms=(*program.smooth.terms, *losses))
    others = tuple(term for term in program.nonpolyhedral if term not in losses)
    return Program(smooth, program.separable, program.linear_rows, others)


def _is_norm_of_residual(term: Term) -> bool:
    """Return whether the term is a single norm |A x - b|, in which b is not zero and A does more than select."""
    is_single_norm = isinstance(term.function, Norm) and len(term.weights) == 1
    return is_single_norm and bool(term.shift().any()) and not isinstance(term.operator, Gather)
