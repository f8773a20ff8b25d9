"""Turn an interior answer into one with exact zeros, whose active rows hold to rounding.

An interior method stops short of every bound and kink. The multipliers show which of those are active, so x is
snapped onto them. That disturbs the linear rows, which a least-squares correction of the other variables restores.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from hpmodel.backend.functions.norms import Norm
from hpmodel.backend.homotopy.model import QuadraticModel
from hpmodel.backend.judge.certificate import Subgradients
from hpmodel.backend.judge.inexact_multipliers import admissible_multipliers
from hpmodel.backend.linear.arrays import Array, divide_or_zero
from hpmodel.backend.linear.conjugate_gradients import conjugate_gradients
from hpmodel.backend.linear.operators.base import Operator
from hpmodel.backend.solvers.general.newton_step import Candidate, CompositeTerms, best_of

# A correction is tiny, so solving for it to this relative accuracy already reaches rounding.
_CORRECTION_ACCURACY = 1e-6

# This bounds the work of one correction where the rows are ill conditioned.
_MOST_CONJUGATE_GRADIENT_STEPS = 300

# So does this share of the work of the solve so far, unless that is below the operations of a cheap correction.
_CORRECTION_SHARE = 0.05
_CHEAP_CORRECTION = 2e7

# Well conditioned rows take about this many steps, which are always allowed.
_LEAST_CONJUGATE_GRADIENT_STEPS = 30

# Each step makes about this many passes over the rows.
_PASSES_PER_STEP = 5

# The interpreter adds this many operations to each step.
_STEP_OVERHEAD = 1e5

# A correction hardly changes the dual error. If that is above this multiple of the tolerance, none is made.
_RESTORABLE_DUAL_FACTOR = 1e3

# One correction may push further variables onto their bounds, so up to this many are made.
_MOST_CORRECTIONS = 3

# This fraction of the diagonal is added to the normal equations, since rows may depend on each other.
_DAMPING = 1e-12

# A system's linear rows, if it has any, are the term with this index.
_LINEAR_ROWS = 1


def finished(
    composite: CompositeTerms, model: QuadraticModel, x: Array, multipliers: list[Array], tolerance: float
) -> Candidate:
    """Return the first version of x whose error is within the tolerance, or else the best of them.

    The versions are x snapped onto its kinks, and x as it is. Each is tried again with its linear rows restored.
    """
    system = composite.system
    bounds = system.separable
    x = np.clip(x, bounds.lower, bounds.upper)
    duals = admissible_multipliers(system, composite.units, model.weight, multipliers)

    snapped, is_snapped = system.snapped(x, _proximal_points(composite, model, duals.at(x)))
    versions = [(x, bounds.is_pinned(x))]
    snapping_leaves_domain = not system.is_finite_at(snapped) and system.is_finite_at(x)
    if not snapping_leaves_domain:
        versions.insert(0, (snapped, is_snapped))

    candidates = []
    for point, is_fixed in versions:
        candidate = composite.assess(model, point, duals.at(point))
        candidates.append(candidate)
        primal_error, dual_error = candidate.errors
        if primal_error > tolerance and dual_error < _RESTORABLE_DUAL_FACTOR * tolerance:
            restored = _restore_rows(composite, model, point, is_fixed, candidate.pairs)
            candidate = composite.assess(model, restored, duals.at(restored))
            candidates.append(candidate)
        if candidate.error <= tolerance:
            return candidate
    return best_of(*candidates)


def unfinished(composite: CompositeTerms, model: QuadraticModel, x: Array, multipliers: list[Array]) -> Candidate:
    """Return the candidate for x as it is, within its bounds. This spends nothing of the budget."""
    system = composite.system
    x = np.clip(x, system.separable.lower, system.separable.upper)
    duals = admissible_multipliers(system, composite.units, model.weight, multipliers)
    return composite.assess(model, x, duals.at(x))


def _proximal_points(composite: CompositeTerms, model: QuadraticModel, pairs: Subgradients) -> list[Array | None]:
    """For each term, return a point on the kinks, bounds or zero groups that its multiplier shows to be active.

    A term that is neither a norm nor polyhedral gets None.
    """
    units = composite.units
    points: list[Array | None] = []
    for term, row_scales, (point, multiplier) in zip(composite.system.terms, units.rows, pairs):
        function = term.function
        if isinstance(function, Norm):
            step = units.primal / (units.dual * row_scales**2)
            shifted = point + function.to_entries(step) * multiplier
            points.append(function.proximal_point(shifted, step * model.weight * term.weights))
        elif function.is_polyhedral:
            # The point of a polyhedral term has been through such a proximal step already.
            points.append(point)
        else:
            points.append(None)
    return points


def _restore_rows(
    composite: CompositeTerms, model: QuadraticModel, x: Array, is_fixed: Array, pairs: Subgradients
) -> Array:
    """Return x after the least change of its free variables that puts each active linear row on its bound or kink.

    With A the active rows, r their residuals, and M the squared scales of the free variables, that change is
    -MA'y, where AMA'y = r.
    """
    system = composite.system
    term = system.linear_rows
    if term is None:
        return x
    bounds = system.separable
    function = term.function
    column_scales = composite.units.columns
    targets, _ = pairs[_LINEAR_ROWS]
    is_active = function.is_pinned(targets)

    step_work = _STEP_OVERHEAD + _PASSES_PER_STEP * (term.operator.entries() + len(x))
    affordable_steps = max(_CORRECTION_SHARE * model.budget.total, _CHEAP_CORRECTION) / step_work
    most_steps = int(np.clip(affordable_steps, _LEAST_CONJUGATE_GRADIENT_STEPS, _MOST_CONJUGATE_GRADIENT_STEPS))
    charge_step = partial(model.budget.charge, step_work)

    for _round in range(_MOST_CORRECTIONS):
        metric = np.where(is_fixed, 0.0, column_scales**2)
        diagonal = system.squared_matrices[_LINEAR_ROWS].apply(metric)
        inverse_diagonal = divide_or_zero(is_active.astype(float), diagonal)
        can_be_restored = inverse_diagonal > 0
        residuals = (term.argument(term.operator.apply(x)) - targets) * can_be_restored

        product = partial(_normal_product, term.operator, is_active, metric, _DAMPING * diagonal)
        precondition = partial(np.multiply, inverse_diagonal)
        y = conjugate_gradients(product, precondition, residuals, _CORRECTION_ACCURACY, most_steps, charge_step)
        unclipped = x - metric * term.operator.adjoint(y)
        x = np.clip(unclipped, bounds.lower, bounds.upper)

        # Variables that met a bound, and rows that the change has violated, are held in the next round.
        argument = term.argument(term.operator.apply(x))
        is_violated = ~is_active & ((argument < function.lower) | (argument > function.upper))
        is_clipped = x != unclipped
        if not is_violated.any() and not is_clipped.any():
            break
        targets = np.where(is_violated, np.clip(argument, function.lower, function.upper), targets)
        is_fixed = is_fixed | is_clipped
        is_active = is_active | is_violated
    return x


def _normal_product(operator: Operator, is_active: Array, metric: Array, damping: Array, y: Array) -> Array:
    """Return (AMA' + diag(damping)) y, for the active rows A of the operator."""
    return is_active * operator.apply(metric * operator.adjoint(y)) + damping * y
