"""What is left of a constraint after a ray has given it as much slack as any later ray may need.

A proof of `unboundedness` may be a chain of rays. Going far enough along one makes room for any finite move along the
next, in each constraint whose slack grows without bound. Throughout, `u` is a term's argument at the ray's start, and
`rate` is its change for a unit step. The ray is known to stay feasible.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.functions.epigraph import Epigraph
from hpmodel.backend.functions.norms import Norm
from hpmodel.backend.functions.perspective import Perspective
from hpmodel.backend.functions.piecewise import Piecewise
from hpmodel.backend.functions.spectral.special_cases import Semidefinite
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.judge.membership import definite_support, least_value
from hpmodel.backend.linear.arrays import Array
from hpmodel.backend.linear.operators.elementary import Matrix

# A slack or its rate is clearly positive above this fraction of its absolute sum. Less might really be zero.
_CLEARLY_POSITIVE = 1e-9


def remaining_constraints(term: Term, u: Array, rate: Array, absolute_rate: Array) -> list[Term] | None:
    """The terms that take this one's place after the ray, or None if the ray frees no part of it."""
    function = term.function
    if isinstance(function, Piecewise):
        return _remaining_bounds(term, function, rate, _CLEARLY_POSITIVE * absolute_rate)
    if isinstance(function, Semidefinite):
        return _remaining_block(term, function.order, u, rate)
    if isinstance(function, Epigraph):
        return _remaining_epigraph(term, function, u, rate, _CLEARLY_POSITIVE * absolute_rate)
    return None


def _remaining_bounds(term: Term, function: Piecewise, rate: Array, margin: Array) -> list[Term] | None:
    """A row that rises is freed from its lower bound, and one that falls from its upper bound."""
    frees_lower = (rate > margin) & np.isfinite(function.lower)
    frees_upper = (rate < -margin) & np.isfinite(function.upper)
    if not (frees_lower | frees_upper).any():
        return None
    lower = np.where(frees_lower, -np.inf, function.lower)
    upper = np.where(frees_upper, np.inf, function.upper)
    return [replace(term, function=Piecewise(function.left, function.right, function.kink, lower, upper))]


def _remaining_block(term: Term, order: int, u: Array, rate: Array) -> list[Term] | None:
    """Only the block of a semidefinite matrix that does not grow is still constrained, if it is definite at the start.

    By the Schur complement, [[A, B], [B', C]] is semidefinite for any B once A is large enough, if C is definite.
    """
    grows = definite_support(rate.reshape(order, order))
    block = np.arange(order**2).reshape(order, order)[np.ix_(~grows, ~grows)]
    if not (grows.any() and definite_support(u[block]).all()):
        return None
    if not len(block):
        return []
    return [term.on_entries(Semidefinite(len(block)), block.ravel())]


def _remaining_epigraph(term: Term, epigraph: Epigraph, u: Array, rate: Array, margin: Array) -> list[Term] | None:
    """Of a freed row f(u) <= t, only the domain of f remains.

    Of a second-order cone whose boundary the ray follows, a half-space remains. The other rows stay as they are.
    """
    function = epigraph.inner
    remaining = []
    is_freed = _has_growing_slack(epigraph, u, rate, margin)
    domain = function.domain() if is_freed.any() else None
    if domain is not None:
        remaining.append(term.on_entries(domain.rows(is_freed), np.flatnonzero(function.to_entries(is_freed))))
    if isinstance(function, Norm):
        is_replaced, half_spaces = _tangent_half_spaces(term, epigraph, u, rate, ~is_freed)
        is_freed |= is_replaced
        remaining += half_spaces
    if not is_freed.any():
        return None
    if not is_freed.all():
        kept_entries = np.flatnonzero(epigraph.to_entries(~is_freed))
        remaining.append(term.on_entries(Epigraph(function.rows(~is_freed)), kept_entries))
    return remaining


def _has_growing_slack(epigraph: Epigraph, u: Array, rate: Array, margin: Array) -> Array:
    """Marks the rows in which t - f(u) grows without bound: t outruns the recession function, or f falls below it."""
    function = epigraph.inner
    inner_u, _ = epigraph.split(u)
    inner_rate, t_rate = epigraph.split(rate)
    inner_margin, t_margin = epigraph.split(margin)

    recession = function.recession(len(inner_u))
    f_rate = least_value(recession, inner_rate, np.zeros(len(inner_u)))
    if recession.width != function.width:
        f_rate = function.row_sums(f_rate)
    t_outruns_f = t_rate - f_rate > t_margin + _CLEARLY_POSITIVE * np.abs(f_rate)
    is_growing = t_outruns_f | function.falls_forever(inner_u, inner_rate)

    if isinstance(function, Perspective):
        # A perspective y f(x / y) can be infinite at y = 0, where no t is large enough. So y must leave zero.
        is_growing &= (inner_u[1::2] > 0) | (inner_rate[1::2] > inner_margin[1::2])
    return is_growing


def _tangent_half_spaces(
    term: Term, cone: Epigraph, u: Array, rate: Array, is_candidate: Array
) -> tuple[Array, list[Term]]:
    """Replace the second-order cones whose boundary the ray follows by half-spaces. Returns their mask too.

    Far along its boundary, a cone fills the open half-space on the inner side of its tangent plane. So the start must
    lie strictly on that side.
    """
    inner_rate, t_rate = cone.split(rate)
    inward_normals = np.concatenate([-cone.inner.subgradient(inner_rate), np.ones(len(t_rate))])
    products = inward_normals * u
    starts_inside = cone.row_sums(products) > _CLEARLY_POSITIVE * cone.row_sums(np.abs(products))
    is_replaced = is_candidate & (t_rate > 0) & starts_inside
    if not is_replaced.any():
        return is_replaced, []

    cone_of_entry = cone.to_entries(np.arange(len(t_rate)))
    planes = sp.csr_array((inward_normals, (cone_of_entry, np.arange(len(u)))))[np.flatnonzero(is_replaced)]
    nonnegative = Piecewise.interval(0.0, np.inf)
    half_spaces = Term(nonnegative, np.ones(planes.shape[0]), Matrix(planes @ term.matrix()), planes @ term.shift())
    return is_replaced, [half_spaces]
