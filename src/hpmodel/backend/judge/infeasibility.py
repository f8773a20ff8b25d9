"""The proof that a model is infeasible: normals of the terms' domains that cancel, and yet separate.

If D'y = 0, then <y, Dx + d> = <y, d> for every x. In the domains, that is at most their support function at y. So no
x lies in all of them if <y, d> is larger. If the two are equal, every feasible x lies on the faces that y exposes. That
is a proof if a face is empty, as the edge of a logarithm's domain is. Otherwise the next multipliers may rest on it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hpmodel.backend.functions.epigraph import Epigraph
from hpmodel.backend.functions.function import Function
from hpmodel.backend.functions.piecewise import Piecewise
from hpmodel.backend.functions.scalar import Scalar
from hpmodel.backend.functions.spectral import Semidefinite, Spectral
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.judge.membership import (
    MATRIX_ROUNDING,
    ROUNDING,
    definite_support,
    has_open_domain,
    hides_entries,
    is_in_domain,
)
from hpmodel.backend.judge.system import System
from hpmodel.backend.linear.arrays import Array, compressed_rows, inner, largest
from hpmodel.backend.linear.operators import Matrix

_UNDERFLOW = 1e-200  # a conjugate whose domain is open at zero is evaluated just inside it


class Infeasible(Exception):
    """`multipliers` holds the proof, with one array for each term."""

    def __init__(self, terms: Sequence[Term], multipliers: list[Array]) -> None:
        self.terms, self.multipliers = terms, multipliers


def proves_infeasibility(system: System, multipliers: Sequence[Array]) -> bool:
    """Each sum is held against its own terms alone, so no change of units can sway the test."""
    margin = _relative_margin(system, multipliers)
    if abs(margin) <= ROUNDING:
        return any(_exposes_nothing(term.function, y) for term, y in zip(system.terms, multipliers))
    return margin > 0


def exposed_faces(system: System, multipliers: Sequence[Array]) -> System | None:
    """The same feasible set, with the rows of matrices that must vanish stated as equalities; None if none must."""
    if not abs(_relative_margin(system, multipliers)) <= ROUNDING:
        return None
    terms = [part for term, y in zip(system.terms, multipliers) for part in _on_face(term, y)]
    return System(terms) if len(terms) > len(system.terms) else None


def are_cancelling_normals(system: System, multipliers: Sequence[Array]) -> bool:
    return _relative_margin(system, multipliers) > -np.inf


def _relative_margin(system: System, multipliers: Sequence[Array]) -> float:
    """Minus infinity unless the multipliers are normals that cancel."""
    shares = [MATRIX_ROUNDING if isinstance(term.function, Spectral) else ROUNDING for term in system.terms]
    if not (
        np.abs(system.adjoint(multipliers)) <= system.absolute_adjoint(list(map(np.multiply, shares, multipliers)))
    ).all():
        return -np.inf
    margin, sizes = separation(system, multipliers)
    if not np.isfinite(margin):
        return -np.inf
    return margin / sizes if sizes > _UNDERFLOW else 0.0


def _exposes_nothing(function: Function, y: Array) -> bool:
    """Whether the support function is a limit that no point of the domain attains."""
    if not isinstance(function, Epigraph):
        return has_open_domain(function) and bool(y.any())
    scalar, (slopes, levels) = function.inner, function.split(y)
    if has_open_domain(scalar) and slopes[scalar.to_entries(levels == 0)].any():
        return True
    if not (isinstance(scalar, Scalar) and scalar.is_invertible):
        return False
    return bool(np.isinf(scalar.inverse_slope(slopes[levels < 0] / -levels[levels < 0])).any())


def _on_face(term: Term, y: Array) -> list[Term]:
    if not isinstance(term.function, Semidefinite):
        return [term]
    order = term.function.order
    vanishes, places = definite_support(-y.reshape(order, order)), np.arange(order**2).reshape(order, order)
    if vanishes.all() or not vanishes.any():
        return [term]
    rest = places[np.ix_(~vanishes, ~vanishes)]
    border = np.setdiff1d(places, rest)
    rows, offsets = compressed_rows(term.matrix()), term.shift()
    mirrored = places.T.ravel()[border]
    equalities = replace(
        term.part(Piecewise.interval(0.0, 0.0), border),
        operator=Matrix((rows[border] + rows[mirrored]) / 2),
        offset=(offsets[border] + offsets[mirrored]) / 2,
    )
    return [equalities, term.part(Semidefinite(len(rest)), rest.ravel())]


def separation(system: System, multipliers: Sequence[Array]) -> tuple[float, float]:
    """<y, d> less the support function, and the size of the terms in that sum."""
    margin = sizes = 0.0
    for term, y in zip(system.terms, multipliers):
        supports, offsets = _supports(term.function.domain(), y), np.where(y != 0, term.shift(), 0.0)
        margin += inner(y, offsets) - supports.sum()
        sizes += inner(np.abs(y), np.abs(offsets)) + np.abs(supports).sum()
    return margin, sizes


def _supports(domain: Function | None, y: Array) -> Array:
    """Numbers whose sum is the support function, which is infinite if y is no normal of the domain."""
    if not y.any():
        return np.zeros(1)
    if domain is None:
        return np.array([np.inf])
    if domain.is_polyhedral:
        return domain.conjugate(y)
    if isinstance(domain, Epigraph):
        return _epigraph_supports(domain, y)
    if isinstance(domain, Spectral) and domain.is_matrix_cone:
        return np.array(
            [0.0 if _is_symmetric(domain, y) and is_in_domain(domain, -y, ROUNDING * np.abs(y)) else np.inf]
        )
    return _conjugates(domain, y)


def _is_symmetric(function: Spectral, y: Array) -> bool:
    square = y.reshape(function.order, function.order)
    return bool((np.abs(square - square.T) <= ROUNDING * np.abs(square)).all())


def _conjugates(function: Function, y: Array) -> Array:
    """Infinite unless y is in the conjugate's domain up to rounding."""
    admitted, conjugates = function.dual_pair(y)
    sizes = largest(y) if isinstance(function, Spectral) else np.abs(y)
    is_admitted = function.row_sums(np.abs(admitted - y) > ROUNDING * sizes + _UNDERFLOW) == 0
    return np.where(is_admitted, conjugates, np.inf)


def _epigraph_supports(epigraph: Epigraph, y: Array) -> Array:
    """At (v, -price) it is price * f*(v / price). Without a price, it is the support function of the domain of f."""
    function, (slopes, levels) = epigraph.inner, epigraph.split(y)
    is_priced = levels < 0
    if (levels > 0).any() or hides_entries(epigraph, np.concatenate([slopes, -levels])):
        return np.array([np.inf])
    prices = np.where(is_priced, -levels, 1.0)
    priced = prices * _conjugates(function, slopes / function.to_entries(prices))
    unpriced = _supports(function.domain(), np.where(function.to_entries(is_priced), 0.0, slopes))
    return np.concatenate([priced[is_priced], unpriced])
