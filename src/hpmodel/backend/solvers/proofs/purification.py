"""From a solver's rough point, ray or multipliers to ones that are exact up to rounding.

Each is a projection in the candidate's own units, in which every entry has the size one. So the entries that matter
change by little, and those that are noise melt away.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.budget import Budget
from hpmodel.backend.functions.epigraph import Epigraph
from hpmodel.backend.functions.function import Function
from hpmodel.backend.functions.perspective import Perspective
from hpmodel.backend.functions.piecewise import Piecewise
from hpmodel.backend.functions.spectral import Spectral
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.judge.system import System, Units
from hpmodel.backend.judge.unboundedness import Rays
from hpmodel.backend.linear.arrays import Array, Explicit, largest, ratio
from hpmodel.backend.linear.hessian import Hessian
from hpmodel.backend.linear.newton_system import NewtonSystem
from hpmodel.backend.linear.operators import Gather, Matrix, Operator, Product
from hpmodel.backend.solvers.composite.lagrangian import Iterate, Lagrangian

NEGLIGIBLE_SHARES = 1e-6, 0.0, 1e-3  # of a hint's largest entry: smaller ones are dropped before each attempt
_PASSES = 5  # each in the units that the last one left
_NEWTON_STEPS = 20  # in one pass
_LOOSENESS = 1e10  # the inverse of the pull towards the candidate, and so the factor that one pass gains
_SETTLED = 1e-16  # the slope at which a pass ends
_MELTED = 1e-9  # of what it was: an entry that has shrunk so far is zero
_NOISE = 1e-14  # of its row: an entry that a projection onto a curved cone leaves where there should be none
_TILTS = 1e-2 * np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]])  # of a normal, towards each side
_TILT_SHARES = np.array(
    [1, *[1e-4] * 4]
)  # enough to correct a solver's error, and too little to spend a proof's margin
_ABSENT = 1e-40  # stands in for the size of an entry that is zero, and must stay so


def domain_of(term: Term) -> Term:
    domain = term.function.domain() or Piecewise.interval(-np.inf, np.inf)
    return replace(term, function=domain, weights=np.ones(term.operator.shape[0] // domain.width))


def _row_sizes(function: Function, sizes: Array) -> Array:
    return function.collect(sizes) / function.width


def _inverse(sizes: Array) -> Array:
    return 1 / np.where(sizes > 0, sizes, 1.0)


def _is_matrix_cone(function: Function) -> bool:
    return isinstance(function, Spectral) and isinstance(function.scalar, Piecewise) and function.scalar.is_homogeneous


def _congruence(function: Function, sizes: Array) -> Array:
    """Factors for the entries that multiply a matrix's diagonal by that of `sizes`, and keep it in its cone."""
    if not (isinstance(function, Spectral) and _is_matrix_cone(function)):
        return np.ones(len(sizes))
    roots = np.sqrt(np.abs(sizes[:: function.order + 1]))
    return np.outer(roots, roots).ravel()


def _scaled(term: Term, factors: Array) -> Term:
    if not _is_matrix_cone(term.function):
        return term
    rows = Gather(np.arange(len(factors)), factors, len(factors))
    return replace(term, operator=Product(rows, term.operator), offset=factors * term.shift())


def _projection(system: System, columns: Array, rows: list[Array], x: Array, y: list[Array], budget: Budget) -> Iterate:
    units, flat = Units(columns, rows, 1.0, 1.0), Hessian(np.zeros(len(x)))
    lagrangian = Lagrangian(system, units, flat, 1.0, y, x, 1.0, _LOOSENESS, NewtonSystem())
    return lagrangian.minimise(np.zeros(len(x)), _NEWTON_STEPS, budget, enough=_SETTLED, exactness=0.0)[0]


def _nearer(domains: System, x: Array, budget: Budget) -> Array:
    """One pass towards the domains, in which no entry of x that is zero moves."""
    columns = np.where(x != 0, np.abs(x), _ABSENT * np.abs(x[x != 0]).min(initial=1.0))
    balanced = System(
        [
            _scaled(term, _congruence(term.function, _inverse(sizes)))
            for term, sizes in zip(domains.terms, domains.sizes(columns))
        ]
    )
    rows = [_inverse(_row_sizes(t.function, sizes)) for t, sizes in zip(balanced.terms, balanced.sizes(columns))]
    zeros = [np.zeros(term.operator.shape[0]) for term in domains.terms]
    moved = _projection(balanced, columns, rows, x, zeros, budget).x
    return np.where((x != 0) & (np.abs(moved) > _MELTED * np.abs(x)), moved, 0.0)


def purer_points(domains: System, x: Array, budget: Budget) -> Iterator[Array]:
    yield x
    for _ in range(_PASSES):
        x = _nearer(domains, x, budget)
        yield x


def purer_rays(rays: Rays, ray: Array, budget: Budget) -> Iterator[Array]:
    """Nearer and nearer to the cone of the rays along which the objective does not rise."""
    terms = [rays.recession(term) for term in rays.system.terms]
    yield ray
    for _ in range(_PASSES):
        ray = _nearer(System(_descent_cone(terms, rays.linear, ray)), ray, budget)
        if not ray.any():
            return
        yield ray


def _descent_cone(terms: list[Term], linear: Array, ray: Array) -> list[Term]:
    """Each kinked row keeps the side that it has on this ray. The slope is then linear, and one more constraint."""
    cones, slopes = [], linear.copy()
    for term in terms:
        function, rate = term.function, term.operator.apply(ray)
        if not function.is_indicator:
            slope = function.spread(term.weights) * function.subgradient(rate)
            slopes += term.operator.adjoint(np.nan_to_num(slope, posinf=0.0, neginf=0.0))
        if isinstance(function, Piecewise):
            is_kinked = function.left < function.right
            lower = np.where(is_kinked & (rate >= 0), 0.0, function.lower)
            upper = np.where(is_kinked & (rate <= 0), 0.0, function.upper)
            term = replace(term, function=Piecewise.interval(lower, upper))
        if isinstance(function, Epigraph) and isinstance(function.inner, Perspective):
            cones += _tangent_cone(term, function, rate)
        else:
            cones.append(domain_of(term))
    return [*cones, Term(Piecewise.interval(-np.inf, 0.0), np.ones(1), Matrix(slopes[None]))]


def _tangent_cone(term: Term, epigraph: Epigraph, rate: Array) -> list[Term]:
    """A projection onto a perspective's epigraph is slow near its edges, where rays often lie. So use tangent planes.

    An entry of a pair with an infinite slope must vanish.
    """
    pairs, levels = epigraph.split(rate)
    slopes = epigraph.inner.subgradient(np.maximum(pairs, 0))
    upper = np.where(np.isinf(slopes), 0.0, np.inf)
    normals = np.concatenate([np.where(np.isfinite(slopes), slopes, 0.0), -np.ones(len(levels))])
    planes = sp.csr_array((normals, (epigraph.spread(np.arange(len(levels))), np.arange(len(rate)))))
    below = Term(Piecewise.interval(-np.inf, 0.0), np.ones(len(levels)), Matrix(planes @ term.matrix()))
    return [term.part(Piecewise.interval(0.0, upper), np.arange(len(pairs))), below]


def purer_multipliers(system: System, multipliers: list[Array], budget: Budget) -> Iterator[list[Array]]:
    """Nearer and nearer to normals that cancel. Those are the polar of the cone of rays, so one projection serves."""
    domains = [domain_of(term) for term in system.terms]
    functions = [term.function.recession(term.operator.shape[0]) for term in domains]
    cones = [domain_of(replace(term, function=function, offset=None)) for term, function in zip(domains, functions)]
    yield multipliers
    for _ in range(_PASSES):
        charts = list(map(_chart, cones, multipliers))
        nearer = _nearer_multipliers(System([chart.cone for chart in charts]), [chart.y for chart in charts], budget)
        multipliers = [chart.lift.adjoint(y) for chart, y in zip(charts, nearer)]
        if not 0 < max(map(largest, multipliers)) < np.inf:
            return
        yield multipliers


class _Chart(NamedTuple):
    """A cone on lift @ (the argument) that is better suited to a projection, and the multipliers in its terms."""

    cone: Term
    y: Array
    lift: Operator


def _chart(cone: Term, y: Array) -> _Chart:
    function = cone.function
    if isinstance(function, Epigraph) and isinstance(function.inner, Perspective):
        planes = _planes_around(function, y)
        half_spaces = Term(Piecewise.interval(-np.inf, 0.0), np.ones(planes.shape[0]), Matrix(planes @ cone.matrix()))
        shares = np.outer(_TILT_SHARES, function.collect(np.abs(y)) > 0).ravel()
        return _Chart(half_spaces, shares / _TILT_SHARES.sum(), Matrix(planes))
    factors = _congruence(function, y)
    return _Chart(_scaled(cone, factors), ratio(y, factors), Gather(np.arange(len(y)), factors, len(y)))


def _planes_around(epigraph: Epigraph, y: Array) -> Explicit:
    """Normals of a perspective's epigraph on all sides of y. Every sum of them is a normal too."""
    pairs, levels = epigraph.split(y)
    sizes = np.abs(pairs) + epigraph.inner.spread(np.abs(levels))
    places = epigraph.spread(np.arange(len(levels))), np.arange(len(y))
    planes = []
    for tilt in _TILTS:
        normals = epigraph.dual_pair(np.concatenate([pairs + np.tile(tilt, len(levels)) * sizes, levels]))[0]
        normals[np.abs(normals) < _ABSENT * epigraph.spread(epigraph.collect(np.abs(y)))] = 0.0
        planes.append(sp.csr_array((normals, places)))
    return sp.vstack(planes, format="csr")


def _nearer_multipliers(cones: System, multipliers: list[Array], budget: Budget) -> list[Array]:
    functions = [term.function for term in cones.terms]
    sizes = [_row_sizes(function, np.abs(y)) for function, y in zip(functions, multipliers)]
    forces = cones.forces([function.spread(size) for function, size in zip(functions, sizes)])
    sizes[0] = forces  # A bound may take up any share of the force on its variable.
    rows = [np.maximum(size, _ABSENT * forces[forces > 0].min(initial=1.0)) for size in sizes]
    found = _projection(cones, 1 / rows[0], rows, np.zeros(cones.size), multipliers, budget)
    return list(map(_without_melted, functions, [envelope.multiplier for envelope in found.envelopes], sizes))


def _without_melted(cone: Function, y: Array, sizes: Array) -> Array:
    """`sizes` are those of the rows before the pass."""
    if isinstance(cone, Spectral):
        square = y.reshape(cone.order, cone.order)
        is_kept = (np.abs(square.diagonal()) > _MELTED * sizes) & (sizes > 0)
        y = ((square + square.T) / 2 * np.outer(is_kept, is_kept)).ravel()
    is_kept = (sizes > 0) & (_row_sizes(cone, np.abs(y)) > _MELTED * sizes)
    return np.where(cone.spread(is_kept) & (np.abs(y) > _NOISE * cone.spread(sizes)), y, 0.0)
