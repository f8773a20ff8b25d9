"""Recognise a g that is a `Penalty` plus a few *couplings*: constraints or penalties that have one multiplier each.

A coupling is one linear row, one norm ball, or one bound on a smooth function, such as a budget or a limit on risk.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpmodel.backend.functions.epigraph import Epigraph
from hpmodel.backend.functions.limits import with_limits_fixed
from hpmodel.backend.functions.norms import Norm
from hpmodel.backend.functions.penalties.penalty import Penalty
from hpmodel.backend.functions.penalties.separable import Separable
from hpmodel.backend.functions.penalties.simplex import Simplex
from hpmodel.backend.functions.penalties.sorted_norm import SortedNorm
from hpmodel.backend.functions.recognition import norm_penalty, simple_penalty, simplex
from hpmodel.backend.functions.sorted_sum import SortedSum
from hpmodel.backend.functions.terms import PiecewiseTerm, Term
from hpmodel.backend.linear.arrays import Array
from hpmodel.backend.linear.operators.elementary import Gather, Matrix
from hpmodel.backend.program import Program

# Each coupling adds a large eigenvalue to Newton's matrix, and with more than these the proximal solvers slow down.
MOST_COUPLINGS = 20


class SortedBall(NamedTuple):
    """The constraint N(x) <= radius on a sorted norm.

    Attributes
    ----------
    term
        The norm's epigraph.
    entries
        The multiples of variables that the norm sorts.
    norm
        N, with the separable part of g as its base.
    """

    term: Term
    entries: Gather
    norm: SortedNorm
    radius: float


@dataclass(frozen=True, eq=False)
class CoupledPenalty:
    """All of g, as a penalty plus couplings.

    Attributes
    ----------
    penalty
        The part of g that has a cheap proximal operator.
    couplings
        The other terms, with the linear rows first. Each of their rows is one coupling.
    simplex_row
        The number of the program's linear row that went into the penalty, if that is a simplex with couplings.
    sorted_ball
        The only coupling, if it bounds a sorted norm.
    """

    penalty: Penalty
    couplings: tuple[Term, ...] = ()
    simplex_row: int | None = None
    sorted_ball: SortedBall | None = None

    @property
    def count(self) -> int:
        """The number of couplings."""
        return sum(len(term.weights) for term in self.couplings)

    @property
    def are_couplings_cones(self) -> bool:
        """Whether a point that satisfies the couplings still does so when it is stretched."""
        return all(
            term.function.is_indicator and term.function.is_homogeneous and not term.shift().any()
            for term in self.couplings
        )


def coupled_penalty(program: Program) -> CoupledPenalty | None:
    """Return g as a penalty with a few couplings or none, or None if it is not of that form."""
    whole = program.cached(simple_penalty)
    if whole is not None:
        return CoupledPenalty(whole)
    rows = program.linear_rows
    bounds = [term for term in program.nonpolyhedral if _is_bound_with_one_multiplier(term)]
    couplings = bounds if rows is None else [rows, *bounds]
    if sum(len(term.weights) for term in couplings) > MOST_COUPLINGS:
        return None

    separable = program.cached(with_limits_fixed)
    norms = [term for term in program.nonpolyhedral if term not in bounds]
    if len(norms) == 1 and not couplings and (ball := _sorted_ball(separable, norms[0])):
        return CoupledPenalty(separable, (ball.term,), sorted_ball=ball)
    if norms:
        grouped = norm_penalty(separable, norms)
        return None if grouped is None else CoupledPenalty(grouped, tuple(couplings))
    if rows is not None and (found := _simplex_among(separable, rows)):
        number, penalty = found
        other_numbers = np.delete(np.arange(len(rows.weights)), number)
        other_rows = [_some_rows(rows, other_numbers)] if len(other_numbers) else []
        return CoupledPenalty(penalty, (*other_rows, *bounds), number)
    return CoupledPenalty(separable, tuple(couplings))


def _is_bound_with_one_multiplier(term: Term) -> bool:
    """Whether the term bounds a norm or a smooth function, so that its envelope needs no search for a root."""
    function = term.function
    if not isinstance(function, Epigraph):
        return False
    return isinstance(function.inner, Norm) or (function.inner.is_smooth and function.inner.domain() is None)


def _sorted_ball(separable: Separable, term: Term) -> SortedBall | None:
    """Recognise the epigraph of a sorted norm of variables, whose epigraph variable is fixed above zero."""
    function, gather = term.function, term.operator
    if not (isinstance(function, Epigraph) and isinstance(function.inner, SortedSum) and isinstance(gather, Gather)):
        return None
    limit = separable.restricted(gather.index[-1:]).pieces
    radius = float(gather.scale[-1] * limit.upper[0] + term.shift()[-1])
    if limit.lower[0] < limit.upper[0] or radius <= 0:
        return None
    entries = Gather(gather.index[:-1], gather.scale[:-1], gather.shape[1])
    norm = norm_penalty(separable, [Term(function.inner, np.ones(1), entries, term.shift()[:-1])])
    return SortedBall(term, entries, norm, radius) if isinstance(norm, SortedNorm) else None


def _simplex_among(separable: Separable, rows: PiecewiseTerm) -> tuple[int, Simplex] | None:
    """Return the first row that forms a simplex with the bounds, and that simplex."""
    for number in range(len(rows.weights)):
        found = simplex(separable, _some_rows(rows, np.array([number])))
        if found is not None:
            return number, found
    return None


def _some_rows(rows: PiecewiseTerm, numbers: Array) -> PiecewiseTerm:
    return PiecewiseTerm(rows.function.rows(numbers), rows.weights[numbers], Matrix(rows.matrix()[numbers]))
