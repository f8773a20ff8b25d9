"""The least weight of a penalty that zeroes the solution, where a default path begins.

For the lasso this is the largest entry of the loss's gradient at zero. In general there may be intercepts, bounds,
groups or a matrix inside the penalty, so no formula serves. Instead the model is solved once with a weight that is far
too heavy, and the multipliers of that solution show how much of the weight was needed.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hpmodel.backend.budget import Budget
from hpmodel.backend.functions.penalties.groups import Groups
from hpmodel.backend.functions.penalties.separable import Separable
from hpmodel.backend.functions.recognition import simple_penalty
from hpmodel.backend.judge.certificate import Certificate
from hpmodel.backend.linear.arrays import Array, divide_or_zero, max_abs
from hpmodel.canon.choice import Choice
from hpmodel.canon.form import CanonicalForm
from hpmodel.canon.polyhedron.table import SLOPES
from hpmodel.solving import driver
from hpmodel.solving.options import Options

# The first heavy weight makes the penalty's slopes this many times the norm of the gradient at zero. That is enough
# unless a matrix stands between the variables and the penalty.
_HEAVY_FACTOR = 10

# For that case, up to this many weights are tried, each `_WEIGHT_GROWTH` times the last.
_MOST_TRIES = 6
_WEIGHT_GROWTH = 100

# If more than this fraction of the heavy weight is needed, the solution is not zero yet.
_MOST_NEEDED_FRACTION = 0.99

# A needed weight has settled if it changes by less than this fraction under a far heavier weight. So small a change is
# the error of the solves.
_SETTLED_TOLERANCE = 1e-5

# The result is raised by this fraction. It exceeds a solve's tolerance, so that the path's first point is exactly zero.
_MARGIN = 1e-7

# A model without curvature needs a wider margin. A whole edge is optimal at the least weight, and nearly so just above.
_POLYHEDRAL_MARGIN = 1e-4

# The bisection searches from this fraction of the heavy weight up to all of it, which spans the working precision.
_LEAST_WEIGHT_FRACTION = 1e-15

# This many bisections of the logarithm narrow that range to well within the margin.
_BISECTIONS = 40


@np.errstate(all="ignore")
def zeroing_weight(form_at: Callable[[float], CanonicalForm], name: str) -> float:
    """Return a weight just above the least one that zeroes what the penalty acts on.

    `form_at` gives the canonical form at a weight, and `name` is the parameter's name for error messages.
    """
    unit_form = form_at(1.0)
    slope_rates = _slope_rates(unit_form, form_at(2.0))
    has_groups = isinstance(unit_form.cached(simple_penalty), Groups)
    if not (slope_rates.any() or has_groups):
        raise ValueError(f"{name} is not a weight of a norm penalty, so solve_path needs its values.")

    heavy_weight = _first_heavy_weight(unit_form, slope_rates)
    earlier_needed_by_pinned = np.inf
    for _ in range(_MOST_TRIES):
        heavy_form = form_at(heavy_weight)
        solution = driver.run(Choice(heavy_form), Options(warm_start=False), Budget()).certificate
        if solution is None:
            break
        if has_groups:
            needed = _needed_by_bisection(unit_form, heavy_form, heavy_weight, solution)
        else:
            needed, needed_by_pinned = _needed_by_multipliers(heavy_form, slope_rates, heavy_weight, solution)
            # If far more weight changes nothing for the pinned directions, no weight zeroes the free variables.
            if abs(needed_by_pinned - earlier_needed_by_pinned) <= _SETTLED_TOLERANCE * needed_by_pinned:
                needed = needed_by_pinned
            earlier_needed_by_pinned = needed_by_pinned
        if 0 < needed < _MOST_NEEDED_FRACTION * heavy_weight:
            has_curvature = heavy_form.smooth.terms or heavy_form.smooth.has_ridge
            margin = _MARGIN if has_curvature else _POLYHEDRAL_MARGIN
            return needed * (1 + margin)
        heavy_weight *= _WEIGHT_GROWTH
    raise ValueError(f"No value of {name} zeroes the solution, so solve_path needs its values.")


def _linear_slopes(form: CanonicalForm) -> Array:
    """For each direction of the polyhedron, return the slope of a penalty that its bounds have made linear."""
    slopes = np.zeros(len(form.polyhedron.table))
    if form.polyhedron.linear is not None:
        slopes[: form.size] = form.polyhedron.linear
    return slopes


def _penalty_slopes(form: CanonicalForm) -> Array:
    """Return a row with the left and right slope of each direction's whole penalty."""
    return form.polyhedron.table[:, SLOPES] + _linear_slopes(form)[:, None]


def _slope_rates(unit_form: CanonicalForm, double_form: CanonicalForm) -> Array:
    """Return the growth of each slope for a unit of weight, or zeros if the weight changes the set of directions."""
    unit_slopes = _penalty_slopes(unit_form)
    double_slopes = _penalty_slopes(double_form)
    if unit_slopes.shape != double_slopes.shape:
        return np.zeros((1, 2))
    return double_slopes - unit_slopes


def _first_heavy_weight(unit_form: CanonicalForm, slope_rates: Array) -> float:
    group_weights = [term.weights for term in unit_form.nonpolyhedral]
    least_rate = np.concatenate([np.abs(slope_rates[slope_rates != 0]), *group_weights]).min()
    origin = unit_form.smooth.at(unit_form.separable.minimiser())
    # Outside the domain of f, as for log det at zero, the linear term alone gives the scale.
    gradient = origin.gradient if np.isfinite(origin.value) else unit_form.smooth.linear
    gradient_norm = float(np.linalg.norm(gradient))
    if gradient_norm == 0:
        gradient_norm = 1.0
    return _HEAVY_FACTOR * gradient_norm / least_rate


def _needed_by_multipliers(
    heavy_form: CanonicalForm, slope_rates: Array, heavy_weight: float, solution: Certificate
) -> tuple[float, float]:
    """Return the least weight that keeps the solution optimal, and the least that keeps the pinned directions so.

    A direction stays at its kink as long as its multiplier lies between its slopes. A free variable, which is off its
    kink and bounds, needs the whole weight. All other directions count as pinned.
    """
    _, _, kink, lower, upper = heavy_form.polyhedron.table.T
    points, multipliers = heavy_form.on_directions(solution.subgradients)
    multipliers = multipliers + _linear_slopes(heavy_form)
    # At these weights, the left and the right slope of each direction meet its multiplier.
    meeting_weights = heavy_weight + divide_or_zero(multipliers[:, None] - _penalty_slopes(heavy_form), slope_rates)

    # A slope sets a limit only if it closes in as the weight falls, and no bound on its side takes the multiplier over.
    left_rates, right_rates = slope_rates.T
    left_limits = (points > lower) & (left_rates < 0)
    right_limits = (points < upper) & (right_rates > 0)
    needed_weights = np.maximum(meeting_weights, 0) * np.column_stack([left_limits, right_limits])

    is_variable = np.arange(len(points)) < heavy_form.size
    is_free = is_variable & (points != kink) & (lower < points) & (points < upper)
    return max_abs(needed_weights), max_abs(needed_weights[~is_free])


def _needed_by_bisection(
    unit_form: CanonicalForm, heavy_form: CanonicalForm, heavy_weight: float, solution: Certificate
) -> float:
    """Return the least weight that keeps the solution optimal, for a penalty with groups.

    A group's norm shares the multiplier with the kinks of its entries, and no formula splits it between them.
    """
    unit = unit_form.cached(simple_penalty)
    heavy = heavy_form.cached(simple_penalty)
    assert isinstance(unit, Groups) and isinstance(heavy, Groups)
    gradient = heavy_form.smooth.at(solution.x).gradient

    def keeps_zeros(weight: float) -> bool:
        # The penalty is affine in the weight, so it is interpolated between the two that are known.
        fraction = (weight - 1) / (heavy_weight - 1)
        table = heavy.base.table.copy()
        unit_slopes = unit.base.table[:, SLOPES]
        table[:, SLOPES] = unit_slopes + fraction * (table[:, SLOPES] - unit_slopes)
        group_weights = unit.weights + fraction * (heavy.weights - unit.weights)
        residual, support = Groups(Separable(table), heavy.labels, group_weights).residual(solution.x, gradient)
        return not residual[~support].any()

    too_light = heavy_weight * _LEAST_WEIGHT_FRACTION
    enough = heavy_weight
    for _ in range(_BISECTIONS):
        trial = np.sqrt(too_light * enough)
        if keeps_zeros(trial):
            enough = trial
        else:
            too_light = trial
    return enough
