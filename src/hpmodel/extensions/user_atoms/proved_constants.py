"""Proofs of the constants that the convergence theorems need, for a formula f in one variable.

The constants are L, M, kappa and nu in

    f'' <= L,    |f'''| <= M f''^(kappa / 2),    f'^2 <= nu f''.

Sampling only proposes a constant. Exact algebra must then prove it.
"""

from __future__ import annotations

import numpy as np
import sympy

from hpmodel.backend.functions.function import Facts
from hpmodel.extensions.user_atoms.interval import DataRow, Interval, as_fraction

# A quantity whose samples suggest a bound this large is taken to be unbounded.
_LARGEST_BOUND = 1e6

# The first candidate for a bound is a fraction with at most this denominator, since sharp bounds such as 1/4 often are.
_LARGEST_DENOMINATOR = 200

# That fraction may lie below the largest sample by this relative amount, which rounding explains.
_FRACTION_SHORTFALL = 1e-9

# It may be at most this multiple of the largest sample, or else it is no sharper than the second candidate.
_FRACTION_MARGIN = 1.01

# The second candidate is this multiple of the largest sample, which leaves room for a peak between two samples.
_SAFE_MARGIN = 1.02

_UNPROVED_CONVEXITY = "is convex at every sampled point, but that was not proved"
_UNPROVED_BOUND = "was proved convex, but no such bound was proved for it"


def prove_facts(slope: sympy.Expr, interval: Interval, rows: list[DataRow]) -> Facts:
    """Return the constants that can be proved for the function whose first derivative is `slope`.

    `rows` holds typical values of the data symbols that remain in the slope. They serve only to propose constants.
    """
    t = interval.t
    curvature = as_fraction(slope.diff(t))
    if not interval.proves_nonnegative(curvature):
        return Facts(caveat=_UNPROVED_CONVEXITY)
    smoothness = _proved_bound(curvature, 1, interval, rows) if interval.is_whole_line else np.inf

    third_derivative = as_fraction(curvature.diff(t))
    if third_derivative == 0:
        if not interval.is_whole_line:
            return Facts(smoothness)
        strong_convexity = float(curvature) if curvature.is_number else 0.0
        return Facts(smoothness, strong_convexity, concordance=0.0)

    for order in _candidate_orders(curvature, third_derivative, interval):
        # With kappa = p / q, the inequality is f'''^(2q) / f''^p <= M^(2q), in which all powers are whole.
        quotient = sympy.powsimp(third_derivative ** (2 * order.q) / curvature**order.p)
        concordance = _proved_bound(quotient, 2 * order.q, interval, rows)
        if concordance == np.inf:
            continue
        # A barrier must be self-concordant in the standard sense.
        is_standard = order == 3 and concordance <= 2
        barrier = _proved_bound(slope**2 / curvature, 1, interval, rows) if is_standard else np.inf
        return Facts(
            smoothness, concordance=concordance, concordance_order=float(order), barrier=barrier, remark=_UNPROVED_BOUND
        )
    return Facts(smoothness, remark=_UNPROVED_BOUND)


def _candidate_orders(curvature: sympy.Expr, third_derivative: sympy.Expr, interval: Interval) -> list[sympy.Rational]:
    """Return the orders kappa of self-concordance that are worth an attempt at a proof."""
    # The theorems need the function to blow up at each finite end of its domain, and so its curvature must.
    if not all(limit == 0 for limit in interval.limits_at_finite_ends(1 / curvature)):
        return []

    orders = []
    # With kappa = 2 the function would stay finite at a finite end, so that order needs the whole line.
    if interval.is_whole_line:
        orders.append(sympy.Integer(2))

    # For a power law, kappa is twice the slope of log |f'''| against log f''.
    fourth_derivative = third_derivative.diff(interval.t)
    power_law_order = sympy.cancel(2 * curvature * fourth_derivative / third_derivative**2)
    if power_law_order.is_Rational and 2 < power_law_order <= 3:
        orders.append(power_law_order)
    else:
        orders.append(sympy.Integer(3))
    return orders


def _proved_bound(quantity: sympy.Expr, root: int, interval: Interval, rows: list[DataRow]) -> float:
    """Return a number B with quantity <= B^root on the interval, or infinity if none is proved.

    The quantity must be nonnegative.
    """
    quantity = as_fraction(quantity)
    samples = np.concatenate([interval.sample(quantity, row) for row in rows])
    estimate = np.nanmax(samples, initial=0.0) ** (1 / root)
    if not estimate < _LARGEST_BOUND:
        return np.inf
    for bound in _candidate_bounds(estimate):
        # Both sides are nonnegative, so they may be squared, which can clear a square root.
        for power in (1, 2):
            if interval.proves_nonnegative(bound ** (root * power) - quantity**power):
                return float(bound)
    return np.inf


def _candidate_bounds(estimate: float) -> list[sympy.Rational]:
    """Return exact numbers at or just above the estimate, with the one that may be sharp first."""
    candidates = []
    fraction = sympy.Rational(estimate).limit_denominator(_LARGEST_DENOMINATOR)
    if estimate * (1 - _FRACTION_SHORTFALL) <= fraction <= _FRACTION_MARGIN * estimate:
        candidates.append(fraction)
    candidates.append(sympy.Rational(f"{_SAFE_MARGIN * estimate:.3g}"))
    return candidates
