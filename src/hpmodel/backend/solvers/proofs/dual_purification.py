"""The passes that purify multipliers, by projecting them onto the normals of the domains with sum(D'y) = 0.

The normals of a domain are, up to closure, the polar of its recession cone. So they are the multipliers of the
constraints that Dr lie in those cones, and the method that projects rays projects them too.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from hpmodel.backend.budget import Budget
from hpmodel.backend.functions.epigraph import Epigraph
from hpmodel.backend.functions.function import Function
from hpmodel.backend.functions.scalar import Scalar
from hpmodel.backend.functions.spectral.rule import Spectral
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.judge.membership import without_rounding
from hpmodel.backend.judge.system import ModelScales, TermSystem
from hpmodel.backend.linear.arrays import Array
from hpmodel.backend.solvers.proofs.cone_coordinates import FREE_MULTIPLIERS, dual_coordinates
from hpmodel.backend.solvers.proofs.purification import (
    SHRUNK_TO_ZERO,
    SIZE_OF_ZERO,
    Pass,
    domain_term,
    project,
    purified,
    row_means,
)

# A projection onto a curved cone leaves entries of up to this fraction of their row where there should be zeros.
_PROJECTION_NOISE = 1e-14


def purified_multipliers(system: TermSystem, hint: list[Array], budget: Budget) -> Iterator[list[Array]]:
    """Yield the hint, and then multipliers nearer and nearer to normals that cancel."""
    domains = [domain_term(term) for term in system.terms]
    cones = [_recession_cone(domain) for domain in domains]
    cuts = system.cuts[1:-1]

    def one_pass(joined: Array, kind: Pass) -> Array:
        fixes_rank = kind is Pass.FIXED_RANK
        coordinates = [dual_coordinates(cone, y, fixes_rank) for cone, y in zip(cones, np.split(joined, cuts))]
        new_cones = TermSystem([change.cone for change in coordinates])
        projections = _projected(new_cones, [change.multiplier for change in coordinates], kind, budget)
        normals = []
        for domain, change, projection in zip(domains, coordinates, projections):
            normals.append(_with_finite_support(domain.function, change.restore(projection)))
        return np.concatenate(with_bound_multipliers(system, normals))

    return (np.split(joined, cuts) for joined in purified(np.concatenate(hint), cones, one_pass))


def with_bound_multipliers(system: TermSystem, normals: list[Array]) -> list[Array]:
    """The normals, with those of the bounds chosen anew to cancel what they can of the other terms' sum(D'y).

    The bounds on the variables are the system's first term.
    """
    _, *others = normals
    without_bounds = [np.zeros(system.size), *others]
    wanted = without_rounding(-system.adjoint(without_bounds), system.absolute_adjoint(without_bounds))
    bound_normals, _ = domain_term(system.terms[0]).function.dual_pair(wanted)
    return [bound_normals, *others]


def _recession_cone(domain: Term) -> Term:
    recession = domain.function.recession(domain.operator.shape[0])
    return domain_term(replace(domain, function=recession, offset=None))


def _projected(cones: TermSystem, multipliers: list[Array], kind: Pass, budget: Budget) -> list[Array]:
    """One pass, in which each row of the multipliers moves relative to its own size."""
    functions = [term.function for term in cones.terms]
    row_sizes = [_row_sizes(function, y) for function, y in zip(functions, multipliers)]
    gradient_scale = cones.absolute_adjoint([function.to_entries(size) for function, size in zip(functions, row_sizes)])

    # A bound may cancel any part of the gradient in its variable, so its multiplier may move by that much. Inactive
    # bounds can make the steps zigzag, so a long step holds their multipliers at zero.
    if kind is Pass.LONG_STEP:
        is_active = row_sizes[0] > SHRUNK_TO_ZERO * gradient_scale
        row_sizes[0] = gradient_scale * is_active
    else:
        row_sizes[0] = gradient_scale

    least_size = SIZE_OF_ZERO * gradient_scale[gradient_scale > 0].min(initial=1.0)
    column_scales = 1 / np.maximum(gradient_scale, least_size)
    row_scales = [np.maximum(size, least_size) for size in row_sizes]
    scales = ModelScales(column_scales, row_scales, primal=1.0, dual=1.0)
    iterate = project(cones, scales, np.zeros(cones.size), multipliers, kind, budget)
    return [
        _without_shrunk_rows(function, envelope.multiplier, size)
        for function, envelope, size in zip(functions, iterate.envelopes, row_sizes)
    ]


def _row_sizes(cone: Function, y: Array) -> Array:
    return np.ones(len(y)) if cone is FREE_MULTIPLIERS else row_means(cone, np.abs(y))


def _without_shrunk_rows(cone: Function, y: Array, old_sizes: Array) -> Array:
    """y with zeros for the rows that the pass has shrunk to nothing, and for the projection's noise."""
    if cone is FREE_MULTIPLIERS:
        return y
    if isinstance(cone, Spectral):
        # A matrix loses each row and column whose entry on the diagonal has shrunk.
        matrix = y.reshape(cone.order, cone.order)
        is_kept = (np.abs(matrix.diagonal()) > SHRUNK_TO_ZERO * old_sizes) & (old_sizes > 0)
        y = ((matrix + matrix.T) / 2 * np.outer(is_kept, is_kept)).ravel()
    is_row_kept = (old_sizes > 0) & (row_means(cone, np.abs(y)) > SHRUNK_TO_ZERO * old_sizes)
    is_above_noise = np.abs(y) > _PROJECTION_NOISE * cone.to_entries(old_sizes)
    return np.where(cone.to_entries(is_row_kept) & is_above_noise, y, 0.0)


def _with_finite_support(domain: Function, y: Array) -> Array:
    """Mend the rows in which a projection has ended on a limit of normals that is no normal itself.

    That can happen to the multiplier (v, -m) of an epigraph f(u) <= t. A row that becomes zero stays so afterwards.
    """
    if not isinstance(domain, Epigraph):
        return y
    function = domain.inner
    v, minus_m = domain.split(y)

    # Where m = 0, v must be a normal of the domain of f.
    inner_domain = function.domain()
    if inner_domain is None:
        domain_normals = np.zeros(len(v))
    else:
        domain_normals, _ = inner_domain.dual_pair(v)
    v = np.where(function.to_entries(minus_m == 0), domain_normals, v)

    # Where v = 0, the support function is m f*(0). So m must be zero if f has no lower bound.
    if isinstance(function, Scalar):
        is_unbounded_below = function.conjugate(np.zeros(len(v))) == np.inf
        minus_m = np.where((v == 0) & is_unbounded_below, 0.0, minus_m)
    return np.concatenate([v, minus_m])
