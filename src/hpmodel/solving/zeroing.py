"""The least weight of a penalty that zeroes the solution, where a default path begins."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hpmodel.backend.budget import Budget
from hpmodel.backend.functions.penalties import Groups, Separable
from hpmodel.backend.functions.recognition import simple_penalty
from hpmodel.backend.judge.certificates import Certificate
from hpmodel.backend.linear.arrays import largest, ratio
from hpmodel.canon.choice import Choice
from hpmodel.canon.form import CanonicalForm
from hpmodel.solving import driver
from hpmodel.solving.options import Options

_OVERWHELMING = 10  # times the gradient at zero, which is enough unless a matrix stands between them
_TRIES, _GROWTH = 6, 100  # of the weight, for that case
_CLEARLY_LESS = 0.99  # a need of the whole weight shows that the solution is not zero yet
_MARGIN = 1e-7  # above the solve's tolerance, so that the path's first point is exactly zero
_BISECTIONS, _WIDEST = 40, 1e-15  # they narrow that range to well within the margin


@np.errstate(all="ignore")
def zeroing_weight(form_at: Callable[[float], CanonicalForm], name: str) -> float:
    """Solve once with an overwhelming weight; the multipliers then show how much of it was needed."""
    unit = form_at(1.0)
    first, second = unit.polyhedron.table, form_at(2.0).polyhedron.table
    rates = second[:, :2] - first[:, :2] if first.shape == second.shape else np.zeros((1, 2))
    has_groups = isinstance(unit.found(simple_penalty), Groups)
    if not (rates.any() or has_groups):
        raise ValueError(f"{name} is not a weight of a norm penalty, so solve_path needs its values.")
    slopes = np.concatenate([np.abs(rates[rates != 0]), *(term.weights for term in unit.others)])
    origin = unit.smooth.at(unit.separable.minimiser())
    pull = np.linalg.norm(origin.gradient if np.isfinite(origin.value) else unit.smooth.linear)
    weight = _OVERWHELMING * (float(pull) or 1.0) / slopes.min()
    for _ in range(_TRIES):
        heavy = form_at(weight)
        best = driver.run(Choice(heavy), Options(warm_start=False), Budget()).certificate
        if best is None:
            break
        needed = (_by_bisection if has_groups else _by_multipliers)(unit, heavy, weight, best)
        if 0 < needed < _CLEARLY_LESS * weight:
            return needed * (1 + _MARGIN)
        weight *= _GROWTH
    raise ValueError(f"No value of {name} zeroes the solution, so solve_path needs its values.")


def _by_multipliers(unit: CanonicalForm, heavy: CanonicalForm, weight: float, best: Certificate) -> float:
    """Each kink holds as long as its multiplier lies between its slopes, which are linear in the weight."""
    table = unit.polyhedron.table
    rates = (heavy.polyhedron.table[:, :2] - table[:, :2]) / (weight - 1)
    points, totals = heavy.directions(best.subgradients)
    pinned = (points == table[:, 2]) | (np.arange(len(table)) >= unit.size)
    weights = 1 + ratio(totals[:, None] - table[:, :2], rates)
    return largest(np.maximum(weights, 0)[pinned[:, None] & (rates != 0)])


def _by_bisection(unit: CanonicalForm, heavy: CanonicalForm, weight: float, best: Certificate) -> float:
    """A group shares its multiplier with the kinks of its entries, and no formula splits it."""
    light, strong = unit.found(simple_penalty), heavy.found(simple_penalty)
    assert isinstance(light, Groups) and isinstance(strong, Groups)
    gradient = heavy.smooth.at(best.x).gradient

    def zeroes(trial: float) -> bool:
        share, table = (trial - 1) / (weight - 1), strong.base.table.copy()
        table[:, :2] = light.base.table[:, :2] + share * (table[:, :2] - light.base.table[:, :2])
        penalty = Groups(Separable(table), strong.labels, light.weights + share * (strong.weights - light.weights))
        residual, support = penalty.residual(best.x, gradient)
        return not residual[~support].any()

    low, high = weight * _WIDEST, weight
    for _ in range(_BISECTIONS):
        middle = np.sqrt(low * high)
        low, high = (low, middle) if zeroes(middle) else (middle, high)
    return high
