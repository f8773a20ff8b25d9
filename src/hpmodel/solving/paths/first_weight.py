"""The least weight of a penalty that zeroes the solution, where a default path begins."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hpmodel.backend.budget import Budget
from hpmodel.backend.functions.penalties import Groups, Separable
from hpmodel.backend.functions.recognition import simple_penalty
from hpmodel.backend.judge.certificates import Certificate
from hpmodel.backend.linear.arrays import Array, largest, ratio
from hpmodel.canon.choice import Choice
from hpmodel.canon.form import CanonicalForm
from hpmodel.solving import driver
from hpmodel.solving.options import Options

_OVERWHELMING = 10  # times the gradient at zero, which is enough unless a matrix stands between them
_TRIES, _GROWTH = 6, 100  # of the weight, for that case
_CLEARLY_LESS = 0.99  # a need of the whole weight shows that the solution is not zero yet
_SETTLED = 1e-5  # of a need: a smaller change under a far greater weight is the solves' error
_MARGIN = 1e-7  # above the solve's tolerance, so that the path's first point is exactly zero
_POLYHEDRAL_MARGIN = 1e-4  # without curvature, a whole edge is optimal at the least weight, and nearly so just above
_BISECTIONS, _WIDEST = 40, 1e-15  # they narrow that range to well within the margin


@np.errstate(all="ignore")
def zeroing_weight(form_at: Callable[[float], CanonicalForm], name: str) -> float:
    """Solve once with an overwhelming weight; the multipliers then show how much of it was needed."""
    unit = form_at(1.0)
    first, second = _slopes(unit), _slopes(form_at(2.0))
    rates = second - first if first.shape == second.shape else np.zeros((1, 2))
    has_groups = isinstance(unit.cached(simple_penalty), Groups)
    if not (rates.any() or has_groups):
        raise ValueError(f"{name} is not a weight of a norm penalty, so solve_path needs its values.")
    slopes = np.concatenate([np.abs(rates[rates != 0]), *(term.weights for term in unit.nonpolyhedral)])
    origin = unit.smooth.at(unit.separable.minimiser())
    pull = np.linalg.norm(origin.gradient if np.isfinite(origin.value) else unit.smooth.linear)
    weight = _OVERWHELMING * (float(pull) or 1.0) / slopes.min()
    earlier = np.inf
    for _ in range(_TRIES):
        heavy = form_at(weight)
        best = driver.run(Choice(heavy), Options(warm_start=False), Budget()).certificate
        if best is None:
            break
        if has_groups:
            needed = _by_bisection(unit, heavy, weight, best)
        else:
            needed, by_pinned = _by_multipliers(heavy, rates, weight, best)
            # If far more weight changes nothing for the rest, the free variables are ones that no weight zeroes.
            needed = by_pinned if abs(by_pinned - earlier) <= _SETTLED * by_pinned else needed
            earlier = by_pinned
        if 0 < needed < _CLEARLY_LESS * weight:
            return needed * (1 + (_MARGIN if heavy.smooth.terms or heavy.smooth.has_ridge else _POLYHEDRAL_MARGIN))
        weight *= _GROWTH
    raise ValueError(f"No value of {name} zeroes the solution, so solve_path needs its values.")


def _folded_slopes(form: CanonicalForm) -> Array:
    """For each direction, the slope of a penalty that its bounds make linear."""
    folded = np.zeros(len(form.polyhedron.table))
    if form.polyhedron.linear is not None:
        folded[: form.size] = form.polyhedron.linear
    return folded


def _slopes(form: CanonicalForm) -> Array:
    """The left and right slope of each direction's penalty."""
    return form.polyhedron.table[:, :2] + _folded_slopes(form)[:, None]


def _by_multipliers(heavy: CanonicalForm, rates: Array, weight: float, best: Certificate) -> tuple[float, float]:
    """Each direction stays as long as its multiplier lies between its slopes, which change with the weight at `rates`.

    A variable that is off its kinks and bounds needs the whole weight. The second result leaves such variables out.
    """
    _, _, kink, lower, upper = heavy.polyhedron.table.T
    points, totals = heavy.directions(best.subgradients)
    forces = totals + _folded_slopes(heavy)
    weights = weight + ratio(forces[:, None] - _slopes(heavy), rates)
    # A bound takes up any force on its own side.
    counts = np.column_stack([(points > lower) & (rates[:, 0] < 0), (points < upper) & (rates[:, 1] > 0)])
    is_free = (points != kink) & (lower < points) & (points < upper) & (np.arange(len(points)) < heavy.size)
    needs = np.maximum(weights, 0) * counts
    return largest(needs), largest(needs[~is_free])


def _by_bisection(unit: CanonicalForm, heavy: CanonicalForm, weight: float, best: Certificate) -> float:
    """A group shares its multiplier with the kinks of its entries, and no formula splits it."""
    light, strong = unit.cached(simple_penalty), heavy.cached(simple_penalty)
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
