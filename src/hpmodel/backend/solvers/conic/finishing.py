"""From an interior answer to one with exact zeros, whose rows hold to rounding."""

from __future__ import annotations

from functools import partial

import numpy as np

from hpmodel.backend.functions.norms import Norm
from hpmodel.backend.homotopy.model import QuadraticModel
from hpmodel.backend.judge.certificates import Subgradients
from hpmodel.backend.judge.pairing import paired
from hpmodel.backend.linear.arrays import Array, ratio
from hpmodel.backend.linear.operators import Operator
from hpmodel.backend.linear.systems import conjugate_gradients
from hpmodel.backend.solvers.general.newton_step import Candidate, CompositeTerms, best_of

_GAIN, _CONJUGATE_STEPS = 1e-6, 300  # a correction is tiny, so a few digits of it reach rounding
_CORRECTIONS = 3  # each may push further variables onto their bounds
_DAMPING = 1e-12  # for rows that depend on each other


def finished(
    composite: CompositeTerms, model: QuadraticModel, x: Array, multipliers: list[Array], wanted: float
) -> Candidate:
    """The first that passes: x on its kinks, that with its rows restored, and x itself. Or else the best of them."""
    system, bounds = composite.system, composite.system.separable
    x = np.clip(x, bounds.lower, bounds.upper)
    duals = paired(system, composite.units, model.weight, multipliers)

    def assessed(point: Array) -> Candidate:
        return composite.assessed(model, point, duals.at(point))

    snapped, held = system.snapped(x, _proximal_points(composite, model, duals.at(x)))
    tried = []
    for start, fixed in ((snapped, held), (x, bounds.is_pinned(x))):
        if start is snapped and not system.contains(snapped) and system.contains(x):
            continue
        tried.append(assessed(start))
        if tried[-1].error > wanted and tried[-1].errors[0] > wanted:
            tried.append(assessed(_restored(composite, model, start, fixed, tried[-1].pairs)))
        if tried[-1].error <= wanted:
            return tried[-1]
    return best_of(*tried)


def _proximal_points(composite: CompositeTerms, model: QuadraticModel, pairs: Subgradients) -> list[Array | None]:
    """For each term, a point on the kinks, bounds or zero groups that its multiplier points to; or else None."""
    units = composite.units
    points: list[Array | None] = []
    for term, row_scale, (point, multiplier) in zip(composite.system.terms, units.rows, pairs):
        function = term.function
        if isinstance(function, Norm):
            step = units.primal / (units.dual * row_scale**2)
            shifted = point + function.to_entries(step) * multiplier
            points.append(function.proximal_point(shifted, step * model.weight * term.weights))
        else:
            # The point of a polyhedral term has been through such a proximal step already.
            points.append(point if function.is_polyhedral else None)
    return points


def _normal_product(operator: Operator, active: Array, freedom: Array, damping: Array, v: Array) -> Array:
    return active * operator.apply(freedom * operator.adjoint(v)) + damping * v


def _restored(composite: CompositeTerms, model: QuadraticModel, x: Array, held: Array, pairs: Subgradients) -> Array:
    """The least change of the other variables that puts each active linear row on its bound or kink."""
    system, columns, bounds = composite.system, composite.units.columns, composite.system.separable
    term = system.linear_rows
    if term is None:
        return x
    function, targets = term.function, pairs[1][0]
    active = function.is_pinned(targets)
    for _ in range(_CORRECTIONS):
        freedom = np.where(held, 0.0, columns**2)
        squares = system.squares[1].apply(freedom)
        weights = ratio(active * 1.0, squares)

        apply = partial(_normal_product, term.operator, active, freedom, _DAMPING * squares)
        excess = (term.argument(term.operator.apply(x)) - targets) * (weights > 0)
        tick = partial(model.budget.spend, 2 * term.operator.entries())
        prices = conjugate_gradients(apply, weights.__mul__, excess, _GAIN, _CONJUGATE_STEPS, tick)
        moved = x - freedom * term.operator.adjoint(prices)
        x = np.clip(moved, bounds.lower, bounds.upper)
        argument = term.argument(term.operator.apply(x))
        broken = ~active & ((argument < function.lower) | (argument > function.upper))
        if not broken.any() and (x == moved).all():
            break
        targets = np.where(broken, np.clip(argument, function.lower, function.upper), targets)
        held, active = held | (x != moved), active | broken
    return x
