"""The KKT test, which applies to any model.

It is given x, and for each term a point p with a multiplier y that is a subgradient there. If every p equals its
argument u = Dx + d, and r = grad f(x) + sum(D'y) is zero, then x is a minimiser. Four errors measure how nearly that
holds, and each must be within the tolerance:

    feasibility       the distance of u from the domain, over |D||x| + |d|, entry by entry
    stationarity      |r| over its absolute sum, entry by entry
    complementarity   the Fenchel-Young slack of (u, y), summed over the terms, over the objective's scale
    gap from r        |<r, x>| over the objective's scale

The last two stand in for the duality gap. Each denominator has a floor, so that a solution with zeros can pass.
`descent` checks that the absolute sums hide nothing, and `compiled` repeats the test for re-solves.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hpmodel.backend.functions.epigraph import Epigraph
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.judge.certificate import InexactSubgradients, Subgradients, objective_scale
from hpmodel.backend.judge.descent import ESTIMATE_ALLOWANCE, largest_beyond_rounding
from hpmodel.backend.judge.membership import nearest_inside
from hpmodel.backend.judge.system import ModelScales, TermSystem
from hpmodel.backend.linear.arrays import Array, inner, max_abs

# This fraction of a vector's typical size is added to each entry's denominator, so that a smaller entry is measured as
# if it were that large.
SMALL_ENTRY_FLOOR = 1e-2

# So is this fraction of the estimated scale, which matters where the whole solution, or its value, is zero.
ZERO_SOLUTION_FLOOR = 1e-4

# The estimated scales can be wrong, so errors are also limited in the user's own units. A violation may be this many
# tolerances of its row's value, or of one if that is more. The same limit holds for an error in the objective.
USER_UNITS_ALLOWANCE = 10

# That limit forgives this fraction of the row's absolute sum, which is its rounding.
ROW_ROUNDING = 5e-14

# An objective below this fraction of its floor counts as zero.
ZERO_OBJECTIVE = 1e-7

# The scale of such an objective may rise to this fraction of the inner products that cancel in it. With a smaller
# scale, the default tolerance would ask for digits that rounding has destroyed.
INNER_PRODUCT_FLOOR = 1e-4


@dataclass(frozen=True)
class Residuals:
    """The errors of the KKT test at one point, and the sizes that they are measured against.

    Attributes
    ----------
    primal, dual
        The relative errors in feasibility and in stationarity.
    slack
        The error in complementarity, in the objective's units.
    stationarity_error
        The error in the objective that r causes. It is |<r, x>|, or the first-order estimate of `descent` for the
        variables without curvature if that is more.
    objective_floor
        The scale that the data suggests for the objective, in case its value is zero.
    values
        The value of each term of g.
    lagrangian_gradient, gradient_scale
        The vector r, and the absolute sum behind it.
    x_size
        The typical size of an entry of x, in scaled variables.
    absolute_product
        <|grad f| + sum(|D|'|y|), |x|>. No objective can be computed more exactly than the rounding of this number.
    curved_product
        <the absolute sum behind grad f, |x|>, over the variables with curvature, which the descent test examines.
    """

    primal: float
    dual: float
    slack: float
    stationarity_error: float
    objective_floor: float
    values: list[float]
    lagrangian_gradient: Array
    gradient_scale: Array
    x_size: float
    absolute_product: float
    curved_product: float

    def floored(self, scale: float, extra_product: float = 0.0) -> float:
        """The objective's scale, raised towards its floor.

        The floor rests on estimated scales, so it is capped at `USER_UNITS_ALLOWANCE` * max(scale, 1). Only for an
        objective that counts as zero does the cap rise, to `INNER_PRODUCT_FLOOR` * (absolute_product + extra_product).
        """
        cap = USER_UNITS_ALLOWANCE * max(scale, 1.0)
        if scale < ZERO_OBJECTIVE * self.objective_floor:
            cap = max(cap, INNER_PRODUCT_FLOOR * (self.absolute_product + extra_product))
        return max(scale, min(self.objective_floor, cap))

    def errors(self, summands: list[float], constant: float) -> tuple[float, float]:
        """The larger of the two primal errors and the larger of the two dual ones, given the parts of f(x).

        The primal errors, in feasibility and complementarity, are those that a larger penalty reduces in an augmented
        Lagrangian method. The dual errors are those that a more exact minimisation reduces. NaN counts as infinity.
        """
        scale = objective_scale([*summands, *self.values], constant)
        complementarity = self.slack / self.floored(scale)
        gap_from_gradient = self.stationarity_error / self.floored(scale, self.curved_product)
        errors = [[self.primal, complementarity], [self.dual, gap_from_gradient]]
        primal_error, dual_error = np.nan_to_num(errors, nan=np.inf, posinf=np.inf).max(axis=1)
        return float(primal_error), float(dual_error)


def kkt_residuals(
    system: TermSystem,
    scales: ModelScales,
    weight: float,
    x: Array,
    gradient: Array,
    gradient_scale: Array,
    pairs: Subgradients,
) -> Residuals:
    """The KKT residuals of x for f + weight * g, given the gradient of f at x and the absolute sum behind it."""
    entry_floor = (
        SMALL_ENTRY_FLOOR * np.sqrt(np.mean((x / scales.columns) ** 2)) + ZERO_SOLUTION_FLOOR * scales.primal_floor
    )
    x_size = entry_floor / SMALL_ENTRY_FLOOR
    violation, values, slack = _measure_terms(system, scales, weight, x, pairs, entry_floor)

    multipliers = [multiplier for _, multiplier in pairs]
    lagrangian_gradient = gradient + system.adjoint(multipliers)
    multiplier_scale = system.absolute_adjoint(multipliers)
    lagrangian_scale = multiplier_scale + gradient_scale

    # No curvature limits the move of a flat variable with a residual, so it could move as far as x is large.
    flat_residual = largest_beyond_rounding(lagrangian_gradient * scales.is_flat, lagrangian_scale, scales.columns)
    flat_decrease = flat_residual * x_size / ESTIMATE_ALLOWANCE

    return Residuals(
        primal=violation,
        dual=stationarity(lagrangian_gradient, lagrangian_scale, scales),
        slack=slack,
        stationarity_error=max(abs(inner(lagrangian_gradient, x)), flat_decrease),
        objective_floor=ZERO_SOLUTION_FLOOR * scales.primal_floor * scales.dual_floor,
        values=values,
        lagrangian_gradient=lagrangian_gradient,
        gradient_scale=lagrangian_scale,
        x_size=x_size,
        absolute_product=inner(multiplier_scale + np.abs(gradient), np.abs(x)),
        curved_product=inner(np.where(scales.is_flat, 0.0, gradient_scale), np.abs(x)),
    )


def _measure_terms(
    system: TermSystem, scales: ModelScales, weight: float, x: Array, pairs: Subgradients, entry_floor: float
) -> tuple[float, list[float], float]:
    """The largest relative violation of a domain, the terms' values, and their total Fenchel-Young slack."""
    violations = []
    values = []
    slack = pairs.slack if isinstance(pairs, InexactSubgradients) else 0.0
    for term, row_scales, argument, absolute_sum, (point, multiplier) in zip(
        system.terms, scales.rows, system.arguments(x), system.absolute_arguments(x), pairs
    ):
        function = term.function
        violation, value, term_slack = function.mismatch(argument, point, multiplier, weight * term.weights)
        row_sizes = function.row_sums(absolute_sum) / function.width
        violations.append(max_abs(violation / function.to_entries(row_sizes + entry_floor / row_scales)))
        violations.append(violation_in_user_units(term, argument, violation, row_sizes))
        values.append(float(value))
        slack += term_slack
    return float(np.max(violations)), values, slack


def violation_in_user_units(term: Term, argument: Array, violation: Array, row_sizes: Array) -> float:
    """The violation as the user would read it, beside the row's value rather than beside its absolute sum.

    That is the largest among the rows of

        (|violation| - `ROW_ROUNDING` * row_sizes) / (`USER_UNITS_ALLOWANCE` * max(|value|, 1)).
    """
    function = term.function
    if isinstance(function, Epigraph):
        # The constraint f(u) <= t is violated by f(u) - t, and its value is t.
        _, t = function.split(argument)
        _, feasible_t = function.split(nearest_inside(function, argument))
        violation = feasible_t - t
        row_values = np.abs(t)
    elif function.is_polyhedral:
        row_values = np.abs(argument)
    else:
        # Any other set, such as the semidefinite cone, counts as a single row.
        violation = np.array([np.linalg.norm(violation)])
        row_values = np.array([max_abs(argument)])
        row_sizes = np.array([max_abs(row_sizes)])
    beyond_rounding = np.maximum(np.abs(violation) - ROW_ROUNDING * row_sizes, 0)
    return max_abs(beyond_rounding / (USER_UNITS_ALLOWANCE * np.maximum(row_values, 1)))


def stationarity(lagrangian_gradient: Array, gradient_scale: Array, scales: ModelScales) -> float:
    """max_j |r_j| / (s_j + floor), for the absolute sum s behind r. The floor is uniform in the scaled variables."""
    floor = SMALL_ENTRY_FLOOR * max_abs(gradient_scale * scales.columns) + ZERO_SOLUTION_FLOOR * scales.dual_floor
    return max_abs(lagrangian_gradient / (gradient_scale + floor / scales.columns))
