"""Recognise, from its coefficients alone, a g that has a cheap proximal operator."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hpmodel.backend.functions.norms import Norm
from hpmodel.backend.functions.penalties import Groups, Penalty, Separable, Simplex
from hpmodel.backend.functions.terms import PiecewiseTerm, Term
from hpmodel.backend.linear.arrays import Array, dense
from hpmodel.backend.linear.operators import Gather
from hpmodel.backend.program import Program


def simple_penalty(program: Program) -> Penalty | None:
    if program.linear_rows is not None:
        return None if program.nonpolyhedral else _simplex(program.separable, program.linear_rows)
    return (
        groups(program.separable, program.nonpolyhedral, np.ones(program.size))
        if program.nonpolyhedral
        else program.separable
    )


def _simplex(separable: Separable, rows: PiecewiseTerm) -> Simplex | None:
    """One equality with positive coefficients, lower bounds, and no upper bound that it does not imply."""
    function, bounds = rows.function, separable.pieces
    if rows.operator.shape[0] != 1 or function.lower != function.upper:
        return None
    if not (function.is_indicator and bounds.is_indicator and np.isfinite(bounds.lower).all()):
        return None
    prices = dense(rows.matrix())[0]
    budget = float(function.lower[0] - prices @ bounds.lower)
    if prices.min() <= 0 or budget <= 0 or ((bounds.upper - bounds.lower) * prices < budget * (1 - 1e-15)).any():
        return None
    return Simplex(np.ascontiguousarray(bounds.lower), prices, budget)


def groups(separable: Separable, terms: Sequence[Term], multiplicity: Array) -> Groups | None:
    """Norms of sets of variables that are equal or disjoint, with each variable counted `multiplicity` times."""
    size = len(multiplicity)
    labels, weights = np.zeros(size, int), np.zeros(size + 1)
    for term in terms:
        gather, width = term.operator, term.function.width
        if not isinstance(term.function, Norm) or not isinstance(gather, Gather) or term.shift().any():
            return None
        places, local = np.unique(np.arange(gather.shape[0]) // width * size + gather.index, return_inverse=True)
        squares = np.bincount(local, (term.function.to_entries(term.weights) * gather.scale) ** 2)
        row, member = np.divmod(places[squares > 0], size)
        strengths = np.sqrt(squares[squares > 0] / multiplicity[member])
        firsts = np.flatnonzero(np.diff(row, prepend=-1))
        counts = np.diff(firsts, append=len(row))
        if not np.allclose(strengths, np.repeat(strengths[firsts], counts), rtol=1e-14, atol=0):
            return None
        # A group is named after its first member; overlapping groups then disagree about a member or a size.
        names = np.repeat(member[firsts] + 1, counts)
        earlier = labels[member]
        labels[member] = names
        sizes = np.bincount(labels, minlength=size + 1)
        if ((earlier != 0) & (earlier != names)).any() or (labels[member] != names).any():
            return None
        if (sizes[names[firsts]] != counts).any() or ((earlier == 0) != np.repeat(earlier[firsts] == 0, counts)).any():
            return None
        weights += np.bincount(names[firsts], strengths[firsts], size + 1)
    if not separable.restricted(np.flatnonzero(labels)).is_homogeneous:
        return None
    present, labels = np.unique(np.concatenate([[0], labels]), return_inverse=True)
    return Groups(separable, labels[1:], weights[present])


def smoothed(program: Program) -> Program:
    """The program with each norm of a whole residual moved into f. Such a norm is smooth unless the fit is exact."""
    losses = [
        term
        for term in program.nonpolyhedral
        if isinstance(term.function, Norm)
        and len(term.weights) == 1
        and term.shift().any()
        and not isinstance(term.operator, Gather)
    ]
    if not losses:
        return program
    smooth = replace(program.smooth, terms=(*program.smooth.terms, *losses))
    return Program(
        smooth,
        program.separable,
        program.linear_rows,
        tuple(term for term in program.nonpolyhedral if term not in losses),
    )
