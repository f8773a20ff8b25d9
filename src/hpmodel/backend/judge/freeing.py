"""What is left of a constraint after a ray has given it as much slack as any later ray may need."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.functions.epigraph import Epigraph
from hpmodel.backend.functions.norms import Norm
from hpmodel.backend.functions.perspective import Perspective
from hpmodel.backend.functions.piecewise import Piecewise
from hpmodel.backend.functions.spectral import Semidefinite
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.judge.membership import definite_support, least_value
from hpmodel.backend.linear.arrays import Array
from hpmodel.backend.linear.operators import Matrix

_CLEARLY = 1e-9  # of a row's terms: a slack that grows more slowly may not grow at all


def remains_after(term: Term, u: Array, rate: Array, sizes: Array) -> list[Term] | None:
    """None if the ray frees nothing. `u` is the argument at the ray's start, and `sizes` are those of rate's sums."""
    function = term.function
    if isinstance(function, Piecewise):
        return _of_bounds(term, function, rate, _CLEARLY * sizes)
    if isinstance(function, Semidefinite):
        return _of_matrix(term, function.order, u, rate)
    if not isinstance(function, Epigraph):
        return None
    is_freed = _freed_rows(function, u, rate, _CLEARLY * sizes)
    parts = []
    if is_freed.any() and (domain := function.inner.domain()) is not None:
        parts.append(term.part(domain.rows(is_freed), np.flatnonzero(function.inner.to_entries(is_freed))))
    if isinstance(function.inner, Norm):
        is_flattened, tangents = _tangent_planes(term, function, u, rate, ~is_freed)
        is_freed |= is_flattened
        parts += tangents
    if not is_freed.all():
        parts.append(
            term.part(Epigraph(function.inner.rows(~is_freed)), np.flatnonzero(function.to_entries(~is_freed)))
        )
    return parts if is_freed.any() else None


def _of_bounds(term: Term, function: Piecewise, rate: Array, margin: Array) -> list[Term] | None:
    frees_lower = (rate > margin) & np.isfinite(function.lower)
    frees_upper = (rate < -margin) & np.isfinite(function.upper)
    if not (frees_lower | frees_upper).any():
        return None
    lower, upper = np.where(frees_lower, -np.inf, function.lower), np.where(frees_upper, np.inf, function.upper)
    return [replace(term, function=Piecewise(function.left, function.right, function.kink, lower, upper))]


def _of_matrix(term: Term, order: int, u: Array, rate: Array) -> list[Term] | None:
    """Once one block has grown enough, the matrix is semidefinite if the other block is definite."""
    grows = definite_support(rate.reshape(order, order))
    rest = np.arange(order**2).reshape(order, order)[np.ix_(~grows, ~grows)]
    if not (grows.any() and definite_support(u[rest]).all()):
        return None
    return [term.part(Semidefinite(len(rest)), rest.ravel())] if len(rest) else []


def _freed_rows(epigraph: Epigraph, u: Array, rate: Array, margin: Array) -> Array:
    function, rows = epigraph.inner, epigraph.split(u)[0]
    (row_rates, level_rates), (row_margin, level_margin) = epigraph.split(rate), epigraph.split(margin)
    recession = function.recession(len(rows))
    rises = least_value(recession, row_rates, np.zeros(len(rows)))
    rises = rises if recession.width == function.width else function.row_sums(rises)
    outruns = level_rates - rises > level_margin + _CLEARLY * np.abs(rises)
    is_freed = outruns | function.falls_forever(rows, row_rates)
    if isinstance(function, Perspective):
        # On the edge y = 0 of its domain, a perspective can be infinite.
        is_freed &= (rows[1::2] > 0) | (row_rates[1::2] > row_margin[1::2])
    return is_freed


def _tangent_planes(term: Term, cone: Epigraph, u: Array, rate: Array, is_open: Array) -> tuple[Array, list[Term]]:
    """Far along its edge, a second-order cone fills the open half-space under its tangent plane there."""
    row_rates, level_rates = cone.split(rate)
    normals = np.concatenate([-cone.inner.subgradient(row_rates), np.ones(len(level_rates))])
    is_clear = cone.row_sums(normals * u) > _CLEARLY * cone.row_sums(np.abs(normals * u))
    is_flattened = is_open & (level_rates > 0) & is_clear
    if not is_flattened.any():
        return is_flattened, []
    places = cone.to_entries(np.arange(len(level_rates))), np.arange(len(u))
    planes = sp.csr_array((normals, places))[np.flatnonzero(is_flattened)]
    half_spaces = Piecewise.interval(0.0, np.inf)
    rows = planes @ term.matrix()
    return is_flattened, [Term(half_spaces, np.ones(planes.shape[0]), Matrix(rows), planes @ term.shift())]
