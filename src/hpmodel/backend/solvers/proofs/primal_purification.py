"""The passes that purify a point or a ray, by projecting it onto the feasible set or onto the cone of descent rays."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from hpmodel.backend.budget import Budget
from hpmodel.backend.functions.piecewise import Piecewise
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.judge.system import ModelScales, TermSystem
from hpmodel.backend.judge.unboundedness import RayTests, recession_term
from hpmodel.backend.linear.arrays import Array
from hpmodel.backend.linear.operators.elementary import Matrix
from hpmodel.backend.solvers.proofs.cone_coordinates import (
    congruence_factors,
    with_congruence,
    with_fixed_rank,
    with_tangent_planes,
)
from hpmodel.backend.solvers.proofs.purification import (
    SHRUNK_TO_ZERO,
    SIZE_OF_ZERO,
    Pass,
    indicator_term,
    project,
    purified,
    row_means,
)


def purified_points(domains: Sequence[Term], hint: Array, budget: Budget) -> Iterator[Array]:
    """Yield the hint, and then points nearer and nearer to all the domains."""

    def one_pass(x: Array, kind: Pass) -> Array:
        return _projected(domains, x, kind, budget)

    return purified(hint, domains, one_pass)


def purified_rays(rays: RayTests, hint: Array, budget: Budget) -> Iterator[Array]:
    """Yield the hint, and then directions nearer and nearer to those along which the objective does not rise."""
    recessions = [recession_term(term) for term in rays.system.terms]

    def one_pass(ray: Array, kind: Pass) -> Array:
        return _projected(_descent_cone(recessions, rays.linear, ray), ray, kind, budget)

    return purified(hint, recessions, one_pass)


def _descent_cone(recessions: list[Term], linear: Array, ray: Array) -> list[Term]:
    """Constraints that describe the feasible directions near this ray whose slope at infinity is at most zero.

    Each row with a kink is kept on the side that it has for this ray. The slope is then taken as linear in the
    direction, and bounding it is one more constraint.
    """
    constraints = []
    slope_gradient = linear.copy()
    for term in recessions:
        function = term.function
        rate = term.operator.apply(ray)
        if not function.is_indicator:
            subgradient = function.to_entries(term.weights) * function.subgradient(rate)
            slope_gradient += term.operator.adjoint(np.nan_to_num(subgradient, posinf=0.0, neginf=0.0))
        constraints.append(indicator_term(term, function.smooth_region(rate)))
    constraints.append(Term(Piecewise.interval(-np.inf, 0.0), np.ones(1), Matrix(slope_gradient[None])))
    return constraints


def _projected(constraints: Sequence[Term], x: Array, kind: Pass, budget: Budget) -> Array:
    """One pass towards the constraints. Each entry moves relative to its own size, so a zero stays zero."""
    constraints = [part for term in constraints for part in with_tangent_planes(term, x)]
    if kind is Pass.FIXED_RANK:
        constraints = [with_fixed_rank(term, x) for term in constraints]

    is_nonzero = x != 0
    column_scales = np.where(is_nonzero, np.abs(x), SIZE_OF_ZERO * np.abs(x[is_nonzero]).min(initial=1.0))
    system, scales = _equilibrated(TermSystem(constraints), column_scales)
    no_multipliers = [np.zeros(term.operator.shape[0]) for term in constraints]
    projection = project(system, scales, x, no_multipliers, kind, budget).x
    return np.where(is_nonzero & (np.abs(projection) > SHRUNK_TO_ZERO * np.abs(x)), projection, 0.0)


def _equilibrated(system: TermSystem, column_scales: Array) -> tuple[TermSystem, ModelScales]:
    """The same constraints, and scales in which each row's absolute sum is one at x = column_scales.

    A semidefinite cone is a single row, so the entries on its diagonal are first brought to one size by a congruence.
    """
    balanced_terms = []
    for term, absolute_sum in zip(system.terms, system.absolute_arguments(column_scales)):
        balanced_terms.append(with_congruence(term, congruence_factors(term.function, _reciprocal(absolute_sum))))
    balanced = TermSystem(balanced_terms)

    row_scales = []
    for term, absolute_sum in zip(balanced.terms, balanced.absolute_arguments(column_scales)):
        row_scales.append(_reciprocal(row_means(term.function, absolute_sum)))
    return balanced, ModelScales(column_scales, row_scales, primal=1.0, dual=1.0)


def _reciprocal(sizes: Array) -> Array:
    """1 / sizes, with one for a size of zero."""
    return 1 / np.where(sizes > 0, sizes, 1.0)
