"""From a solver's rough point, ray or multipliers to ones that are exact up to rounding.

Each is a projection in the candidate's own units, in which every entry has the size one. So the entries that matter
change by little, and those that are noise melt away.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from enum import Enum, auto

import numpy as np

from hpmodel.backend.budget import Budget
from hpmodel.backend.functions.epigraph import Epigraph
from hpmodel.backend.functions.function import Function
from hpmodel.backend.functions.piecewise import Piecewise
from hpmodel.backend.functions.scalar import Scalar
from hpmodel.backend.functions.spectral import Spectral
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.judge.membership import without_rounding
from hpmodel.backend.judge.system import System, Units
from hpmodel.backend.judge.unboundedness import Rays
from hpmodel.backend.linear.arrays import Array, largest, ratio
from hpmodel.backend.linear.hessian import Hessian
from hpmodel.backend.linear.newton_system import ByProducts, NewtonSystem
from hpmodel.backend.linear.operators import Matrix
from hpmodel.backend.solvers.general.lagrangian.inner import Iterate, Lagrangian
from hpmodel.backend.solvers.proofs.charts import (
    FREE_ENTRIES,
    chart,
    congruence,
    has_rank_chart,
    null_block,
    scaled,
    tangent_cone,
)

NEGLIGIBLE_SHARES = 1e-6, 0.0, 1e-3  # of a hint's largest entry: smaller ones are dropped before each attempt
_PASSES = 3  # of each kind, each in the units that the last one left
_RANK_PASSES = 16  # that follow with the ranks of matrices fixed
_LARGE = 1000  # variables, beyond which products are tried first, since one factorisation can take seconds
_NEWTON_STEPS, _RANK_STEPS = 20, 3  # in one pass; with the ranks fixed, it is nearly linear
_LOOSENESS = 1e10  # the inverse of the pull towards the candidate, and so the factor that one pass gains
_MOST_LOOSENESS = 1e14  # as loose as a factorisation allows, for what is left along directions of little curvature
_SETTLED = 1e-15  # the slope in each variable at which a pass ends
_LITTLE = 1e-2  # of a candidate: a pass that keeps the ranks changes a true proof by less
_ALL_MELTING = 0.1  # of what it was: if no entry keeps so much, there is no proof near the hint
_MELTED = 1e-9  # of what it was: an entry that has shrunk so far is zero
_NOISE = 1e-14  # of its row: an entry that a projection onto a curved cone leaves where there should be none
_ABSENT = 1e-60  # stands in for the size of an entry that is zero, and must stay so


def distinct(hints: list[Array]) -> list[Array]:
    return list({(hint + 0.0).tobytes(): hint for hint in hints}.values())


def domain_of(term: Term) -> Term:
    return _indicator_term(term, term.function.domain())


def _indicator_term(term: Term, indicator: Function | None) -> Term:
    """The indicator as a function of the term's argument. None stands for the whole space."""
    domain = indicator or Piecewise.interval(-np.inf, np.inf)
    return replace(term, function=domain, weights=np.ones(term.operator.shape[0] // domain.width))


def _row_sizes(function: Function, sizes: Array) -> Array:
    return function.row_sums(sizes) / function.width


def _inverse(sizes: Array) -> Array:
    return 1 / np.where(sizes > 0, sizes, 1.0)


class _Pass(Enum):
    BY_PRODUCTS = auto()
    BY_FACTORS = auto()
    LOOSELY = auto()  # for ill-conditioned constraints
    KEEPING_RANKS = auto()


def _purer(hint: Array, terms: Sequence[Term], nearer: Callable[[Array, _Pass], Array]) -> Iterator[Array]:
    """A matrix from an interior method has the right rank already. One from iterates that ran off must first melt."""
    by_products = [_Pass.BY_PRODUCTS] * (1 if terms[0].operator.shape[1] > _LARGE else 0)
    melting = by_products + [_Pass.BY_FACTORS, _Pass.LOOSELY] * _PASSES
    ranked = [_Pass.KEEPING_RANKS] * (_RANK_PASSES if any(map(has_rank_chart, terms)) else 0)
    yield hint
    for schedule in (ranked, melting + ranked):
        candidate = hint
        for kind in schedule:
            before, candidate = candidate, nearer(candidate, kind)
            change = largest(candidate - before)
            if not (0 < largest(candidate) < np.inf and change > 0):
                break
            if largest(ratio(candidate, hint)) < _ALL_MELTING:
                break
            if kind is _Pass.KEEPING_RANKS and change > _LITTLE * largest(before):
                break
            yield candidate


def _projection(system: System, units: Units, x: Array, y: list[Array], kind: _Pass, budget: Budget) -> Iterate:
    newton, level = ByProducts() if kind is _Pass.BY_PRODUCTS else NewtonSystem(), np.zeros(len(x))
    looseness = _MOST_LOOSENESS if kind in (_Pass.LOOSELY, _Pass.KEEPING_RANKS) else _LOOSENESS
    lagrangian = Lagrangian(system, units, Hessian(level), 1.0, y, x, 1.0, looseness, newton)
    steps = _RANK_STEPS if kind is _Pass.KEEPING_RANKS else _NEWTON_STEPS
    return lagrangian.minimise(level, steps, budget, _SETTLED * np.sqrt(len(x)), exactness=0.0)[0]


def _nearer(domains: Sequence[Term], x: Array, kind: _Pass, budget: Budget) -> Array:
    """One pass towards the domains, in which no entry of x that is zero moves."""
    domains = [part for term in domains for part in tangent_cone(term, x)]
    if kind is _Pass.KEEPING_RANKS:
        domains = [null_block(term, term.argument(term.operator.apply(x))) or term for term in domains]
    columns = np.where(x != 0, np.abs(x), _ABSENT * np.abs(x[x != 0]).min(initial=1.0))
    given = System(domains)
    factors = [
        congruence(term.function, _inverse(sizes))
        for term, sizes in zip(given.terms, given.absolute_arguments(columns))
    ]
    balanced = System(list(map(scaled, given.terms, factors)))
    rows = [
        _inverse(_row_sizes(t.function, sizes))
        for t, sizes in zip(balanced.terms, balanced.absolute_arguments(columns))
    ]
    zeros = [np.zeros(term.operator.shape[0]) for term in domains]
    moved = _projection(balanced, Units(columns, rows, 1.0, 1.0), x, zeros, kind, budget).x
    return np.where((x != 0) & (np.abs(moved) > _MELTED * np.abs(x)), moved, 0.0)


def purer_points(domains: Sequence[Term], x: Array, budget: Budget) -> Iterator[Array]:
    return _purer(x, domains, lambda x, kind: _nearer(domains, x, kind, budget))


def purer_rays(rays: Rays, ray: Array, budget: Budget) -> Iterator[Array]:
    """Nearer and nearer to the cone of the rays along which the objective does not rise."""
    terms = [rays.recession(term) for term in rays.system.terms]
    return _purer(ray, terms, lambda ray, kind: _nearer(_descent_cone(terms, rays.linear, ray), ray, kind, budget))


def _descent_cone(terms: list[Term], linear: Array, ray: Array) -> list[Term]:
    """Each kinked row keeps the side that it has on this ray. The slope is then linear, and one more constraint."""
    cones, slopes = [], linear.copy()
    for term in terms:
        function, rate = term.function, term.operator.apply(ray)
        if not function.is_indicator:
            slope = function.to_entries(term.weights) * function.subgradient(rate)
            slopes += term.operator.adjoint(np.nan_to_num(slope, posinf=0.0, neginf=0.0))
        cones.append(_indicator_term(term, function.smooth_region(rate)))
    return [*cones, Term(Piecewise.interval(-np.inf, 0.0), np.ones(1), Matrix(slopes[None]))]


def purer_multipliers(system: System, multipliers: list[Array], budget: Budget) -> Iterator[list[Array]]:
    """Nearer and nearer to normals that cancel. Those are the polar of the cone of rays, so one projection serves."""
    domains = [domain_of(term) for term in system.terms]
    functions = [term.function.recession(term.operator.shape[0]) for term in domains]
    cones = [domain_of(replace(term, function=function, offset=None)) for term, function in zip(domains, functions)]
    cuts = system.cuts[1:-1]

    def nearer(joined: Array, kind: _Pass) -> Array:
        charts = [chart(cone, y, kind is _Pass.KEEPING_RANKS) for cone, y in zip(cones, np.split(joined, cuts))]
        found = _nearer_multipliers(System([each.cone for each in charts]), [each.y for each in charts], kind, budget)
        restored = (each.restored(y) for each, y in zip(charts, found))
        normals = [_with_support(domain.function, y) for domain, y in zip(domains, restored)]
        return np.concatenate(with_bounds(system, normals))

    return (np.split(joined, cuts) for joined in _purer(np.concatenate(multipliers), cones, nearer))


def with_bounds(system: System, normals: list[Array]) -> list[Array]:
    """The bounds, which are the first term, take up what the other terms leave over."""
    rest = [np.zeros(system.size), *normals[1:]]
    left_over = without_rounding(-system.adjoint(rest), system.absolute_adjoint(rest))
    return [domain_of(system.terms[0]).function.dual_pair(left_over)[0], *normals[1:]]


def _with_support(domain: Function, y: Array) -> Array:
    """A projection can end on a limit of normals that is none itself. Such a row is left out from then on."""
    if not isinstance(domain, Epigraph):
        return y
    function, (slopes, levels) = domain.inner, domain.split(y)
    inner_domain = function.domain()
    unpriced = np.zeros(len(slopes)) if inner_domain is None else inner_domain.dual_pair(slopes)[0]
    slopes = np.where(function.to_entries(levels == 0), unpriced, slopes)
    if isinstance(function, Scalar):
        levels = np.where((slopes == 0) & (function.conjugate(np.zeros(len(slopes))) == np.inf), 0.0, levels)
    return np.concatenate([slopes, levels])


def _nearer_multipliers(cones: System, multipliers: list[Array], kind: _Pass, budget: Budget) -> list[Array]:
    functions = [term.function for term in cones.terms]
    sizes = [_row_sizes(function, np.abs(y)) for function, y in zip(functions, multipliers)]
    sizes = [np.ones(len(size)) if function is FREE_ENTRIES else size for function, size in zip(functions, sizes)]
    forces = cones.absolute_adjoint([function.to_entries(size) for function, size in zip(functions, sizes)])
    # A bound may take up any share of the force on its variable. Idle ones can make the steps zigzag.
    sizes[0] = forces * (sizes[0] > _MELTED * forces) if kind is _Pass.LOOSELY else forces
    least = _ABSENT * forces[forces > 0].min(initial=1.0)
    units = Units(1 / np.maximum(forces, least), [np.maximum(size, least) for size in sizes], 1.0, 1.0)
    found = _projection(cones, units, np.zeros(cones.size), multipliers, kind, budget)
    return list(map(_without_melted, functions, [envelope.multiplier for envelope in found.envelopes], sizes))


def _without_melted(cone: Function, y: Array, sizes: Array) -> Array:
    """`sizes` are those of the rows before the pass."""
    if cone is FREE_ENTRIES:
        return y
    if isinstance(cone, Spectral):
        square = y.reshape(cone.order, cone.order)
        is_kept = (np.abs(square.diagonal()) > _MELTED * sizes) & (sizes > 0)
        y = ((square + square.T) / 2 * np.outer(is_kept, is_kept)).ravel()
    is_kept = (sizes > 0) & (_row_sizes(cone, np.abs(y)) > _MELTED * sizes)
    return np.where(cone.to_entries(is_kept) & (np.abs(y) > _NOISE * cone.to_entries(sizes)), y, 0.0)
