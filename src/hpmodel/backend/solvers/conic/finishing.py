"""From an interior answer to one with exact zeros, whose rows hold to rounding."""

from __future__ import annotations

from functools import partial

import numpy as np

from hpmodel.backend.functions.norms import Norm
from hpmodel.backend.functions.piecewise import Piecewise
from hpmodel.backend.homotopy.model import Model
from hpmodel.backend.judge.certificates import Subgradients
from hpmodel.backend.judge.pairing import paired
from hpmodel.backend.linear.arrays import Array, ratio
from hpmodel.backend.linear.operators import Gather, Operator
from hpmodel.backend.linear.systems import conjugate_gradients
from hpmodel.backend.solvers.general.newton_step import Candidate, Composite, best_of

_GAIN, _CONJUGATE_STEPS = 1e-6, 300  # a correction is tiny, so a few digits of it reach rounding
_CORRECTIONS = 3  # each may push further variables onto their bounds
_DAMPING = 1e-12  # for rows that depend on each other


def finished(composite: Composite, model: Model, x: Array, multipliers: list[Array], wanted: float) -> Candidate:
    """The first that passes: x on its kinks, that with its rows restored, and x itself. Or else the best of them."""
    system, bounds = composite.system, composite.system.terms[0].function
    assert isinstance(bounds, Piecewise)
    x = np.clip(x, bounds.lower, bounds.upper)
    duals = paired(system, composite.units, model.weight, multipliers)

    def assessed(point: Array) -> Candidate:
        return composite.assessed(model, point, duals.at(point))

    snapped, held = _snapped(composite, model, x, duals.at(x))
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


def _snapped(composite: Composite, model: Model, x: Array, pairs: Subgradients) -> tuple[Array, Array]:
    """x moved onto the bounds, kinks and zero groups that its multipliers point to, and which entries those are."""
    units, x, held = composite.units, x.copy(), np.zeros(len(x), bool)
    for term, row, (point, y) in reversed(list(zip(composite.system.terms, units.rows, pairs))):
        function, gather = term.function, term.operator
        if isinstance(function, Piecewise) and isinstance(gather, Gather):
            exact = function.is_pinned(point)
        elif isinstance(function, Norm) and isinstance(gather, Gather):
            step = units.primal / (units.dual * row**2)
            point = function.prox(point + function.spread(step) * y, step * model.weight * term.weights)[0]
            exact = function.spread(function.value(point) == 0)
        else:
            continue
        exact = exact & (gather.scale != 0)
        x[gather.index[exact]] = (point - term.shift())[exact] / gather.scale[exact]
        held[gather.index[exact]] = True
    return x, held


def _normal_product(operator: Operator, active: Array, freedom: Array, damping: Array, v: Array) -> Array:
    return active * operator.apply(freedom * operator.adjoint(v)) + damping * v


def _restored(composite: Composite, model: Model, x: Array, held: Array, pairs: Subgradients) -> Array:
    """The least change of the other variables that puts each active linear row on its bound or kink."""
    system, columns, bounds = composite.system, composite.units.columns, composite.system.terms[0].function
    assert isinstance(bounds, Piecewise)
    if len(system.terms) < 2 or not isinstance(function := system.terms[1].function, Piecewise):
        return x
    term, targets = system.terms[1], pairs[1][0]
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
