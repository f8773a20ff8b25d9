"""The domain of a formula in one variable: sampling on it, and exact proofs that a formula is nonnegative on it.

A proof changes the variable to a positive one, s. It then settles the sign by SymPy's rules for signs or, for a
rational function of s, by Sturm's theorem.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import mpmath
import numpy as np
import sympy

from hpmodel.backend.linear.arrays import Array
from hpmodel.extensions.user_atoms.exponentials import common_exponent

# A row of data gives a value to each symbol other than t.
DataRow = dict[sympy.Symbol, float]

# Samples are computed to this many digits, so that cancellation in a formula does not pass for a wrong sign.
_SAMPLE_DIGITS = 60

# This is the positive variable s in which signs are proved.
_POSITIVE = sympy.Dummy("s", positive=True)


def as_fraction(formula: sympy.Expr) -> sympy.Expr:
    """Write the formula as one fraction, with its numerator and denominator factored."""
    return sympy.factor(sympy.together(formula))


def _exact(number: float) -> sympy.Expr:
    return sympy.nsimplify(number, rational=True)


@dataclass(frozen=True)
class Interval:
    """The open interval lower < t < upper. Either end may be infinite."""

    t: sympy.Symbol
    lower: float
    upper: float

    @property
    def is_whole_line(self) -> bool:
        return self.lower == -np.inf and self.upper == np.inf

    def limits_at_finite_ends(self, formula: sympy.Expr) -> Iterator[sympy.Expr]:
        """Yield the formula's limit from the inside at each finite end."""
        for end, side in ((self.lower, "+"), (self.upper, "-")):
            if np.isfinite(end):
                yield sympy.limit(formula, self.t, _exact(end), side)

    def sample_points(self) -> Array:
        """Return sorted points of the interval, which crowd towards its ends and towards zero, and reach far out."""
        wide_offsets = np.geomspace(1e-8, 1e8, 65)
        moderate_offsets = np.linspace(0.05, 12, 120)
        offsets = np.concatenate([wide_offsets, moderate_offsets])
        points = np.concatenate([offsets, -offsets, [0.0], self.lower + offsets, self.upper - offsets])
        if np.isfinite(self.upper - self.lower):
            points = np.concatenate([points, np.linspace(self.lower, self.upper, 101)])
        is_inside = (points > self.lower) & (points < self.upper)
        return np.unique(points[is_inside])

    def sample(self, formula: sympy.Expr, row: DataRow) -> Array:
        """Return the formula's values at the sample points, with NaN where it is not a real number."""
        function = sympy.lambdify([self.t, *row], formula, "mpmath")

        def value_at(point: float) -> float:
            try:
                arguments = map(mpmath.mpf, (point, *row.values()))
                return float(function(*arguments))
            except (TypeError, ZeroDivisionError, OverflowError):
                return np.nan

        with mpmath.workdps(_SAMPLE_DIGITS):
            return np.array([value_at(point) for point in self.sample_points()])

    def proves_nonnegative(self, formula: sympy.Expr) -> bool:
        """Return whether the formula was proved nonnegative on the interval. False says nothing about its sign."""
        if formula.is_nonnegative:
            return True
        return any(all(map(_is_provably_nonnegative, pieces)) for pieces in self._changes_of_variable(formula))

    def _changes_of_variable(self, formula: sympy.Expr) -> Iterator[list[sympy.Expr]]:
        """Yield ways to write the formula in s > 0. Each is a list of pieces that together cover the interval."""
        exponentials = common_exponent(formula, self.t)
        if exponentials is not None:
            yield [exponentials.substitute(formula, _POSITIVE)]
        yield [formula.subs(self.t, piece) for piece in self._parametrisation()]

    def _parametrisation(self) -> list[sympy.Expr]:
        """Return expressions whose values, as s runs over the positive numbers, make up the interval."""
        s = _POSITIVE
        if self.is_whole_line:
            return [s, -s, sympy.Integer(0)]
        if self.lower == -np.inf:
            return [_exact(self.upper) - s]
        if self.upper == np.inf:
            return [_exact(self.lower) + s]
        return [(_exact(self.lower) + _exact(self.upper) * s) / (1 + s)]


def _is_provably_nonnegative(formula: sympy.Expr) -> bool:
    """Try to prove that the formula is nonnegative for all s > 0."""
    fraction = as_fraction(formula)
    if fraction.is_nonnegative or sympy.expand(fraction).is_nonnegative:
        return True
    if fraction.free_symbols != {_POSITIVE} or not fraction.is_rational_function(_POSITIVE):
        return False

    numerator, denominator = map(_polynomial_without_root_at_zero, sympy.fraction(fraction))
    if not (_has_rational_coefficients(numerator) and _has_rational_coefficients(denominator)):
        return False

    # The sign can change only at a pole or at a root of odd multiplicity. Sturm's theorem counts those in [0, inf).
    _, square_free_factors = numerator.sqf_list()
    odd_factors = [factor for factor, multiplicity in square_free_factors if multiplicity % 2]
    if any(polynomial.count_roots(0) != 0 for polynomial in [*odd_factors, denominator]):
        return False
    # The sign is then the one for large s, which the leading coefficients give.
    return bool(numerator.LC() * denominator.LC() > 0)


def _polynomial_without_root_at_zero(formula: sympy.Expr) -> sympy.Poly:
    """Divide a polynomial in s by the highest power of s that it holds, which leaves its sign as it is."""
    _, polynomial = sympy.Poly(formula, _POSITIVE).terms_gcd()
    return polynomial


def _has_rational_coefficients(polynomial: sympy.Poly) -> bool:
    return polynomial.domain.is_ZZ or polynomial.domain.is_QQ
