"""Exact bounds on formulas in one variable. Sampling proposes a constant, and algebra must then prove it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import mpmath
import numpy as np
import sympy

from hpmodel.backend.functions.function import Facts

_POSITIVE = sympy.Dummy("s", positive=True)


def exponential_base(formula: sympy.Expr, t: sympy.Symbol) -> tuple[sympy.Expr, dict[sympy.Expr, int]] | None:
    """An exponent a such that every exponential of t in the formula is exp(k a) for a whole k; and those k."""
    powers = sorted((power for power in formula.atoms(sympy.exp) if power.has(t)), key=str)
    ratios = [sympy.cancel(power.args[0] / powers[0].args[0]) for power in powers]
    if not powers or not all(ratio.is_Rational for ratio in ratios):
        return None
    unit = sympy.gcd_list(ratios) if len(ratios) > 1 else 1
    multiples = {power: int(ratio / unit) for power, ratio in zip(powers, ratios)}
    return (powers[0].args[0] * unit, multiples) if max(map(abs, multiples.values())) <= 60 else None


@dataclass(frozen=True)
class Interval:
    t: sympy.Symbol
    lower: float
    upper: float

    def samples(self) -> np.ndarray:
        """Points that crowd towards the ends and towards zero, and reach far out."""
        steps = np.concatenate([np.geomspace(1e-8, 1e8, 65), np.linspace(0.05, 12, 120)])
        points = np.concatenate([steps, -steps, [0.0], self.lower + steps, self.upper - steps])
        if np.isfinite(self.upper - self.lower):
            points = np.concatenate([points, np.linspace(self.lower, self.upper, 101)])
        return np.unique(points[(points > self.lower) & (points < self.upper)])

    def _charts(self, formula: sympy.Expr) -> Iterator[list[sympy.Expr]]:
        """Ways to cover the interval by formulas of a positive variable; a proof on any one way is enough."""
        t, s = self.t, _POSITIVE
        if base := exponential_base(formula, t):
            yield [formula.xreplace({power: s**multiple for power, multiple in base[1].items()})]
        lower, upper = (
            sympy.nsimplify(end, rational=True) if np.isfinite(end) else None for end in (self.lower, self.upper)
        )
        if lower is None and upper is None:
            yield [formula.subs(t, place) for place in (s, -s, 0)]
        else:
            yield [
                formula.subs(
                    t, upper - s if lower is None else lower + s if upper is None else (lower + upper * s) / (1 + s)
                )
            ]

    def proves_nonnegative(self, formula: sympy.Expr) -> bool:
        return bool(formula.is_nonnegative) or any(all(map(_nonnegative, chart)) for chart in self._charts(formula))


def _nonnegative(formula: sympy.Expr) -> bool:
    factored = sympy.factor(sympy.together(formula))
    if factored.is_nonnegative or sympy.expand(factored).is_nonnegative:
        return True
    if factored.free_symbols != {_POSITIVE} or not factored.is_rational_function(_POSITIVE):
        return False
    # Sturm's theorem: the sign is constant unless there is a pole, or a root of odd multiplicity.
    top, bottom = (sympy.Poly(part, _POSITIVE).terms_gcd()[1] for part in sympy.fraction(factored))
    if not (top.domain.is_ZZ or top.domain.is_QQ) or not (bottom.domain.is_ZZ or bottom.domain.is_QQ):
        return False
    crossings = [factor for factor, multiplicity in top.sqf_list()[1] if multiplicity % 2]
    return all(part.count_roots(0) == 0 for part in [*crossings, bottom]) and bool(top.LC() * bottom.LC() > 0)


def sampled(formula: sympy.Expr, interval: Interval, data: dict[sympy.Symbol, float]) -> np.ndarray:
    """Values at the interval's samples, in high precision; NaN where the formula is not real."""
    function = sympy.lambdify([interval.t, *data], formula, "mpmath")

    def at(point: float) -> float:
        try:
            return float(function(*map(mpmath.mpf, (point, *data.values()))))
        except (TypeError, ZeroDivisionError, OverflowError):
            return np.nan

    with mpmath.workdps(60):
        return np.array([at(point) for point in interval.samples()])


def _proved_bound(quantity: sympy.Expr, root: int, interval: Interval, cases: list[dict[sympy.Symbol, float]]) -> float:
    """A number B with quantity <= B^root, for a nonnegative quantity; infinity if none is proved."""
    quantity = sympy.factor(sympy.together(quantity))
    values = np.concatenate([sampled(quantity, interval, case) for case in cases])
    top = np.nanmax(values, initial=0.0) ** (1 / root)
    if not top < 1e6:
        return np.inf
    nearby = sympy.Rational(top).limit_denominator(200)
    for bound in [nearby] * bool(top * (1 - 1e-9) <= nearby <= 1.01 * top) + [sympy.Rational(f"{1.02 * top:.3g}")]:
        # Both sides are nonnegative, so squaring may clear a root.
        if any(interval.proves_nonnegative(bound ** (root * power) - quantity**power) for power in (1, 2)):
            return float(bound)
    return np.inf


def prove_facts(slope: sympy.Expr, interval: Interval, cases: list[dict[sympy.Symbol, float]]) -> Facts:
    """What can be proved from the first derivative. `cases` holds typical values of the data symbols that remain."""
    t = interval.t
    bend = sympy.factor(sympy.together(slope.diff(t)))
    if not interval.proves_nonnegative(bend):
        return Facts(caveat="is convex at every sampled point, but that was not proved")
    everywhere = interval.lower == -np.inf and interval.upper == np.inf
    smoothness = _proved_bound(bend, 1, interval, cases) if everywhere else np.inf
    twist = sympy.factor(sympy.together(bend.diff(t)))
    if twist == 0:
        constant = everywhere and bend.is_number
        return Facts(smoothness, float(bend) if constant else 0.0, 0.0 if everywhere else np.inf)
    # For a power law, kappa is twice the slope of log f''' against log f''. On a proper interval kappa = 2 would
    # leave f finite at the edge, and the theorems need it to blow up there.
    law = sympy.cancel(2 * bend * twist.diff(t) / twist**2)
    orders = [sympy.Integer(2)] * everywhere + ([law] if law.is_Rational and 2 < law <= 3 else [sympy.Integer(3)])
    blows_up = all(_blows_up(bend, t, end, side) for end, side in ((interval.lower, "+"), (interval.upper, "-")))
    for order in orders * blows_up:
        quotient = sympy.powsimp(twist ** (2 * order.q) / bend**order.p)
        concordance = _proved_bound(quotient, 2 * order.q, interval, cases)
        if concordance < np.inf:
            barrier = _proved_bound(slope**2 / bend, 1, interval, cases) if order == 3 and concordance <= 2 else np.inf
            return Facts(smoothness, 0.0, concordance, float(order), barrier, remark=_REMARK)
    return Facts(smoothness, remark=_REMARK)


_REMARK = "was proved convex, but no such bound was proved for it"


def _blows_up(bend: sympy.Expr, t: sympy.Symbol, end: float, side: str) -> bool:
    return not np.isfinite(end) or sympy.limit(1 / bend, t, sympy.nsimplify(end, rational=True), side) == 0
