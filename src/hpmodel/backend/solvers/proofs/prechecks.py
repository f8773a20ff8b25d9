"""Cheap signs that a model may have no solution. They decide no status, but tell when a proof is worth seeking."""

from __future__ import annotations

import numpy as np

from hpmodel.backend.functions.smooth import Point
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.judge.system import ModelScales, TermSystem
from hpmodel.backend.linear.arrays import Array, inner, max_abs
from hpmodel.backend.solvers.proofs.dual_purification import with_bound_multipliers
from hpmodel.backend.solvers.proofs.purification import domain_term

# In a hint, a sum may miss zero by this fraction of its absolute sum.
_HINT_ERROR = 1e-3

# A descent that lasts for this many times the size of x is suspicious.
_FAR = 1e4

# A ray may stray from a domain by this much for each unit of distance that it goes.
_MAX_DRIFT = 1e-3


def nearest_normals(system: TermSystem, multipliers: list[Array]) -> list[Array]:
    """Normals of the terms' domains near the multipliers. Those of the bounds are chosen to cancel the others."""
    normals = []
    for term, y in zip(system.terms, multipliers):
        normal, _ = domain_term(term).function.dual_pair(y)
        normals.append(normal)
    return with_bound_multipliers(system, normals)


def nearly_prove_infeasibility(system: TermSystem, scales: ModelScales, normals: list[Array]) -> bool:
    """Whether sum(D'y) is nearly zero, and the separation sum(<y, d> - sigma(y)) is not clearly negative."""
    gradient_size = max_abs(system.absolute_adjoint(normals) * scales.columns)
    if not max_abs(system.adjoint(normals) * scales.columns) < _HINT_ERROR * gradient_size:
        return False
    summands_by_term = []
    for term, y in zip(system.terms, normals):
        _, supports = domain_term(term).function.dual_pair(y)
        summands_by_term += [y * term.shift(), -supports]
    summands = np.concatenate(summands_by_term)
    # If all offsets in a proof are zero, its summands are nothing but the hint's noise, which must be allowed for.
    noise = _HINT_ERROR * scales.primal * gradient_size
    return not summands.sum() < -_HINT_ERROR * (np.abs(summands).sum() + noise)


def excluded_radius(system: TermSystem, scales: ModelScales, normals: list[Array], separation: float) -> float:
    """The radius, in scaled variables, of a ball around x that holds no feasible point.

    `separation` is sum(<y, Dx + d> - sigma(y)) at x. It is affine in x with the gradient sum(D'y), and is at most zero
    at a feasible point.
    """
    return float(np.divide(separation, np.linalg.norm(system.adjoint(normals) * scales.columns)))


def keeps_falling(system: TermSystem, scales: ModelScales, point: Point, direction: Array) -> bool:
    """Whether the objective falls between two points far along the direction, which both lie near every domain."""
    length = max_abs(direction / scales.columns)
    if not 0 < length < np.inf:
        return False

    # The start need not be feasible, so each term is forgiven twice its violation there.
    forgiven = []
    for term, row_scales, argument in zip(system.terms, scales.rows, system.arguments(point.x)):
        _, violation = _nearest_finite_point(term, argument, scales, row_scales)
        forgiven.append(2 * violation)

    far = _FAR * (scales.primal + max_abs(point.x / scales.columns))
    values = []
    for distance in (far, 2 * far):
        x = point.x + distance / length * direction
        value = point.smooth.at(x).value
        for term, row_scales, argument, allowance in zip(system.terms, scales.rows, system.arguments(x), forgiven):
            nearest, violation = _nearest_finite_point(term, argument, scales, row_scales)
            if not violation <= allowance + _MAX_DRIFT * distance * np.sqrt(len(argument)):
                return False
            if not term.function.is_indicator:
                value += inner(term.weights, term.function.value(nearest))
        values.append(value)
    far_value, farther_value = values
    return bool(farther_value < far_value < np.inf)


def _nearest_finite_point(term: Term, argument: Array, scales: ModelScales, row_scales: Array) -> tuple[Array, float]:
    """A proximal point of the argument, at which the term is finite, and its distance in scaled rows."""
    domain = term.function.domain()
    if domain is None:
        return argument, 0.0
    # The proximal point of a polyhedral function also moves towards its kink, which is no violation.
    function = domain if term.function.is_polyhedral else term.function
    penalty = scales.dual / scales.primal * row_scales**2
    nearest = function.envelope(argument, np.zeros(len(argument)), penalty, term.weights).point
    return nearest, float(np.linalg.norm((nearest - argument) * term.function.to_entries(row_scales)))
