"""Recognise, from the coefficients, a g that acts on differences of two variables."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import takewhile
from typing import NamedTuple, cast

import numpy as np

from hpmodel.backend.functions.norms import Norm
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.kernels.differences import walk_paths
from hpmodel.backend.linear.arrays import Array, compressed_rows
from hpmodel.backend.linear.operators import Gather
from hpmodel.backend.program import Program


class Edges(NamedTuple):
    """Each row of a term is scale * (x[second] - x[first])."""

    first: Array
    second: Array
    scale: Array


def edges_of(term: Term) -> Edges | None:
    """None unless the term is a norm, or has its kink or bound at zero, and all its rows are differences."""
    function, operator = term.function, term.operator
    is_norm_or_kink = function.is_homogeneous and (function.is_polyhedral or isinstance(function, Norm))
    if not is_norm_or_kink or operator.is_applied or term.shift().any():
        return None
    if isinstance(operator, Gather) or operator.apply(np.ones(operator.shape[1])).any():
        return None
    matrix = compressed_rows(term.matrix())
    if (np.diff(matrix.indptr) != 2).any():
        return None
    return Edges(matrix.indices[0::2], matrix.indices[1::2], matrix.data[1::2])


def all_edges(program: Program) -> list[Edges]:
    """Those of each coupled term, or an empty list."""
    found = list(takewhile(bool, map(edges_of, program.coupled)))
    return cast(list[Edges], found) if len(found) == len(program.coupled) else []


@dataclass(frozen=True)
class Chain:
    """The variables in the order of their paths. Position i has the edge to position i + 1."""

    order: Array
    rows: Array  # the row of each position's edge, or -1 at the end of a path
    scale: Array  # that row, as a multiple of the next variable minus this one
    least: Array  # the penalty's slopes in that difference; infinite for a bound, and zero at an end
    most: Array


def chain(program: Program) -> Chain | str:
    """The chain, or why there is none."""
    if program.linear_rows is None or program.nonpolyhedral or not program.cached(all_edges):
        return "g does not act on differences of neighbours alone"
    (edges,), function = program.cached(all_edges), program.linear_rows.function
    order, rows = np.empty((2, program.size), int)
    if not walk_paths(edges.first.astype(int), edges.second.astype(int), order, rows):
        return "the differences do not form chains"
    table = program.separable.table
    if table.strides[0] and (table.take(edges.first, axis=0) != table.take(edges.second, axis=0)).any():
        return "the l1 terms or bounds vary along the chain"
    scale, (one, other) = edges.scale[rows], (end[rows] for end in function.dual_interval())
    scale[edges.first[rows] != order] *= -1
    for slopes in (one, other):
        slopes *= scale
        slopes[rows < 0] = 0
    return Chain(order, rows, scale, np.minimum(one, other), np.maximum(one, other, out=one))
