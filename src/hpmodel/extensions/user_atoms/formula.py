"""A user's SymPy formula f(t, data): its derivatives, the check of its convexity, and its proved constants.

Throughout, `data` is a list with one array for each data symbol. A *row* of the data is one value of each symbol.
"""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import sympy

from hpmodel.backend.functions.function import Facts
from hpmodel.backend.linear.arrays import Array
from hpmodel.errors import DCPError
from hpmodel.extensions.user_atoms.evaluation import Evaluator, numpy_function, overflow_free_evaluator
from hpmodel.extensions.user_atoms.exponentials import common_exponent
from hpmodel.extensions.user_atoms.interval import DataRow, Interval, as_fraction
from hpmodel.extensions.user_atoms.proved_constants import prove_facts
from hpmodel.lazy import cached_property

# These are rewritten in exponentials, which the proofs and the overflow-free evaluation know how to treat.
_HYPERBOLIC = (sympy.cosh, sympy.sinh, sympy.tanh, sympy.coth, sympy.sech, sympy.csch)

# These have kinks or jumps, so t must not appear inside them.
_NONSMOOTH = (sympy.Abs, sympy.Piecewise, sympy.Max, sympy.Min, sympy.sign, sympy.Heaviside, sympy.floor, sympy.ceiling)

# Samples are computed to 60 digits, so a negative curvature or a fall in slope below this size may be rounding.
_SAMPLE_NOISE = 1e-40

# The samples are then rounded to floats, so a slope may also fall by this fraction of its size.
_SLOPE_TOLERANCE = 1e-9

# An error message picks the sample with the lowest curvature. This weight on |t| breaks ties towards a small t.
_TIE_BREAK = 1e-9

# Data with at most this many distinct rows, such as class labels, gets one proof for each row.
_MOST_SUBSTITUTED_ROWS = 3

# Limits at the ends of the domain are taken with this value for all data. It avoids the special cases 0 and 1.
_TYPICAL_DATUM = sympy.Rational(1, 3)


class _Derivatives(NamedTuple):
    """A formula, and its first and second derivatives in t."""

    value: sympy.Expr
    slope: sympy.Expr
    curvature: sympy.Expr


class Formula:
    """A smooth function of t on an interval, which may depend on data. All uses of one atom share it, and its caches.

    Attributes
    ----------
    name
        The atom's name.
    expression
        The formula in real symbols and exact numbers, with exponentials in the place of hyperbolic functions.
    data_names, data_symbols
        The symbols other than t, sorted by name.
    interval
        The symbol t and its domain.
    """

    def __init__(self, expression: sympy.Expr, t: sympy.Symbol, lower: float, upper: float, name: str) -> None:
        if any(part.has(t) for part in expression.atoms(*_NONSMOOTH)):
            raise ValueError(f"{expression} is not smooth in {t}. Build kinks from abs, pos, maximum or huber.")
        self.name = name
        self.data_names = sorted(str(symbol) for symbol in expression.free_symbols - {t})
        self.data_symbols = [sympy.Symbol(data_name, real=True) for data_name in self.data_names]

        # The user's assumptions on the symbols are dropped, so that proofs rest only on the domain and the data.
        real_symbols = {symbol: sympy.Symbol(str(symbol), real=True) for symbol in expression.free_symbols}
        exact_numbers = {number: sympy.Rational(str(float(number))) for number in expression.atoms(sympy.Float)}
        self.expression = expression.xreplace(exact_numbers).xreplace(real_symbols).rewrite(_HYPERBOLIC, sympy.exp)
        self.interval = Interval(real_symbols[t], lower, upper)

        self._proved_facts: dict[Hashable, Facts] = {}
        self._convex_rows: set[tuple[float, ...]] = set()
        if not self.data_symbols:
            self.require_convex({})

    def __getstate__(self) -> dict[str, Any]:
        # Generated functions cannot be pickled, so the evaluator is made again when it is needed.
        return {name: value for name, value in vars(self).items() if name != "evaluator"}

    @cached_property
    def _derivatives(self) -> _Derivatives:
        t = self.interval.t
        slope = self.expression.diff(t)
        return _Derivatives(self.expression, slope, as_fraction(slope.diff(t)))

    @cached_property
    def evaluator(self) -> Evaluator:
        """The NumPy function that takes (t, *data) to the value, the slope and the curvature."""
        t = self.interval.t
        exponentials = common_exponent(self.expression, t)
        if exponentials is None:
            return numpy_function([t, *self.data_symbols], list(self._derivatives))
        return overflow_free_evaluator(self.expression, t, self.data_symbols, exponentials)

    def data_derivatives(self, index: int, u: Array, data: list[Array]) -> list[Array]:
        """Return the derivatives of the value and of the slope in the data symbol with this index, at t = u."""
        symbol = self.data_symbols[index]
        formulas = [self._derivatives.value.diff(symbol), self._derivatives.slope.diff(symbol)]
        evaluate = numpy_function([self.interval.t, *self.data_symbols], formulas)
        return [np.broadcast_to(result, u.shape).astype(float) for result in evaluate(u, *data)]

    @cached_property
    def is_finite_at_edge(self) -> bool:
        """Whether the formula has a finite limit at some finite end of its domain."""
        typical = self.expression.xreplace(dict.fromkeys(self.data_symbols, _TYPICAL_DATUM))
        return any(limit.is_finite for limit in self.interval.limits_at_finite_ends(typical))

    def extreme_rows(self, data: list[Array]) -> list[DataRow]:
        """Return the rows in which some symbol is least or greatest. Without data symbols, that is one empty row."""
        if not data:
            return [{}]
        indices = {int(pick(column)) for column in data for pick in (np.argmin, np.argmax)}
        return [
            {symbol: float(column[index]) for symbol, column in zip(self.data_symbols, data)}
            for index in sorted(indices)
        ]

    # Samples that lie far out may overflow.
    @np.errstate(all="ignore")
    def require_convex(self, row: DataRow) -> None:
        """Raise an error if, for this row of data, a sampled point shows that the formula is not smooth and convex."""
        key = tuple(row.values())
        if key in self._convex_rows:
            return
        points = self.interval.sample_points()
        values, slopes, curvatures = (self.interval.sample(formula, row) for formula in self._derivatives)

        def location(index: int | np.integer) -> str:
            assignment = {self.interval.t: points[index], **row}
            return ", ".join(f"{symbol} = {value:.4g}" for symbol, value in assignment.items())

        undefined = np.flatnonzero(np.isnan(values) | np.isnan(curvatures))
        if len(undefined):
            # A point near 1 or -1 makes the plainest example.
            example = min(undefined, key=lambda index: abs(abs(points[index]) - 1))
            raise ValueError(
                f"{self.name} is not a real, smooth function at {location(example)}. Restrict it with `domain`."
            )

        concave = np.flatnonzero(curvatures < -_SAMPLE_NOISE)
        if len(concave):
            # All curvatures below -1 count as equal, since the very lowest tends to lie at an extreme t.
            worst = min(concave, key=lambda index: max(curvatures[index], -1.0) + _TIE_BREAK * abs(points[index]))
            raise DCPError(
                f"{self.name} is not convex: its second derivative is {curvatures[worst]:.3g} at {location(worst)}."
            )

        # A pole between two samples can show in the slopes alone.
        slope_falls = slopes[1:] < slopes[:-1] - _SLOPE_TOLERANCE * np.abs(slopes[:-1]) - _SAMPLE_NOISE
        if slope_falls.any():
            after_fall = int(slope_falls.argmax()) + 1
            raise DCPError(f"{self.name} is not convex: its slope falls just before {location(after_fall)}.")
        self._convex_rows.add(key)

    @np.errstate(all="ignore")
    def facts(self, data: list[Array]) -> Facts:
        """Return the constants that can be proved for all rows of the data.

        If the data has few distinct rows, each is substituted. Otherwise the proof uses only the signs of the data.
        """
        slope = self._slope_without_shifts()
        # Without data symbols there is one row, which is empty.
        distinct_rows = np.unique(np.column_stack(data), axis=0) if data else np.zeros((1, 0))
        if len(distinct_rows) > _MOST_SUBSTITUTED_ROWS:
            return self._facts_from_signs(slope, data)

        facts_by_row = []
        for row in distinct_rows:
            exact_row = {symbol: sympy.Rational(str(value)) for symbol, value in zip(self.data_symbols, row)}
            facts_by_row.append(self._cached_proof(slope.xreplace(exact_row), [{}]))
        return _common_facts(facts_by_row)

    def _slope_without_shifts(self) -> sympy.Expr:
        """Return the slope, with t shifted by each data symbol that this removes from the curvature, as in f(t - y).

        On the whole line, a shift changes no constant.
        """
        t = self.interval.t
        slope = self._derivatives.slope
        curvature = self._derivatives.curvature
        if not self.interval.is_whole_line:
            return slope
        for symbol in self.data_symbols:
            for shift in (symbol, -symbol):
                if not curvature.has(symbol):
                    break
                shifted_curvature = sympy.factor(curvature.subs(t, t + shift))
                if not shifted_curvature.has(symbol):
                    slope = slope.subs(t, t + shift)
                    curvature = shifted_curvature
        return slope

    def _facts_from_signs(self, slope: sympy.Expr, data: list[Array]) -> Facts:
        signed = {symbol: _with_sign_of(symbol, column) for symbol, column in zip(self.data_symbols, data)}
        rows = [{signed[symbol]: value for symbol, value in row.items()} for row in self.extreme_rows(data)]
        return self._cached_proof(slope.xreplace(signed), rows)

    def _cached_proof(self, slope: sympy.Expr, rows: list[DataRow]) -> Facts:
        key = slope, tuple(tuple(row.values()) for row in rows)
        if key not in self._proved_facts:
            self._proved_facts[key] = prove_facts(slope, self.interval, rows)
        return self._proved_facts[key]


def _with_sign_of(symbol: sympy.Symbol, values: Array) -> sympy.Symbol:
    """Return a symbol of the same name, which SymPy knows to have the sign that the values share."""
    name = str(symbol)
    least = values.min()
    if least > 0:
        return sympy.Symbol(name, positive=True)
    if least == 0:
        return sympy.Symbol(name, nonnegative=True)
    if values.max() < 0:
        return sympy.Symbol(name, negative=True)
    return sympy.Symbol(name, real=True)


def _common_facts(facts_by_row: list[Facts]) -> Facts:
    """Return the weakest of each constant, which holds for all the rows."""
    has_one_order = len({facts.concordance_order for facts in facts_by_row}) == 1
    first = facts_by_row[0]
    return Facts(
        smoothness=max(facts.smoothness for facts in facts_by_row),
        strong_convexity=min(facts.strong_convexity for facts in facts_by_row),
        concordance=max(facts.concordance for facts in facts_by_row) if has_one_order else np.inf,
        concordance_order=first.concordance_order,
        barrier=max(facts.barrier for facts in facts_by_row),
        remark=first.remark,
        # Any caveat sorts after the empty string.
        caveat=max(facts.caveat for facts in facts_by_row),
    )
