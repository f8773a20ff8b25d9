"""A SymPy formula as an oracle: stable derivatives, a check of convexity, and the facts that could be proved."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import sympy
from sympy.codegen.rewriting import log1p_opt, optimize

from hpmodel.backend.functions.function import Facts
from hpmodel.backend.functions.scalar import Scalar
from hpmodel.backend.linear.arrays import Array
from hpmodel.errors import DCPError
from hpmodel.extensions.proofs import Interval, exponential_base, prove_facts, sampled
from hpmodel.lazy import cached_property

_HYPERBOLIC = (sympy.cosh, sympy.sinh, sympy.tanh, sympy.coth, sympy.sech, sympy.csch)
_KINKED = (sympy.Abs, sympy.Piecewise, sympy.Max, sympy.Min, sympy.sign, sympy.Heaviside, sympy.floor, sympy.ceiling)


class Formula:
    def __init__(self, expression: sympy.Expr, t: sympy.Symbol, lower: float, upper: float, name: str) -> None:
        if any(part.has(t) for part in expression.atoms(*_KINKED)):
            raise ValueError(f"{expression} is not smooth in {t}. Build kinks from abs, pos, maximum or huber.")
        self.name, self.names = name, sorted(str(symbol) for symbol in expression.free_symbols - {t})
        real = {symbol: sympy.Symbol(str(symbol), real=True) for symbol in expression.free_symbols}
        exact = expression.xreplace(
            {number: sympy.Rational(str(float(number))) for number in expression.atoms(sympy.Float)}
        )
        self.expression = exact.xreplace(real).rewrite(_HYPERBOLIC, sympy.exp)
        self.symbols = [sympy.Symbol(symbol, real=True) for symbol in self.names]
        self.interval = Interval(real[t], lower, upper)
        self._known: dict[Hashable, Facts] = {}
        self._checked: set[tuple[float, ...]] = set()
        if not self.symbols:
            self.require_convex({})

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "compiled"}

    @cached_property
    def orders(self) -> list[sympy.Expr]:
        slope = self.expression.diff(self.interval.t)
        return [self.expression, slope, sympy.factor(sympy.together(slope.diff(self.interval.t)))]

    @cached_property
    def compiled(self) -> Callable[..., list[Array]]:
        """With exponentials, each sign of the exponent a gets its own form in exp(-|a|), which cannot overflow."""
        t, arguments = self.interval.t, [self.interval.t, *self.symbols]
        base = exponential_base(self.expression, t)
        if base is None:
            return sympy.lambdify(arguments, self.orders, ["scipy", "numpy"], cse=True)
        small, exponent, sides = sympy.Dummy(positive=True), base[0], []
        for side in (1, -1):
            form = self.expression.xreplace({power: small ** (-side * multiple) for power, multiple in base[1].items()})
            form = form.replace(
                sympy.log, lambda inside: sympy.expand_log(sympy.log(sympy.factor(sympy.together(inside))))
            )
            form = form.xreplace({sympy.log(small): -side * exponent})
            for _ in range(3):
                sides.append(optimize(form, [log1p_opt]))
                form = sympy.factor(form.diff(t) - side * small * exponent.diff(t) * form.diff(small))
        inner = sympy.lambdify(arguments, exponent, ["scipy", "numpy"])
        both = sympy.lambdify([small, *arguments], sides, ["scipy", "numpy"], cse=True)

        def evaluate(*values: Array) -> list[Array]:
            power = inner(*values)
            forms, rising = both(np.exp(-np.minimum(np.abs(power), 745)), *values), power > 0
            return [np.where(rising, forms[order], forms[order + 3]) for order in range(3)]

        return evaluate

    def data_derivatives(self, number: int, u: Array, data: list[Array]) -> list[Array]:
        """Those of the value and of the slope, in one of the data symbols."""
        formulas = [formula.diff(self.symbols[number]) for formula in self.orders[:2]]
        evaluate = sympy.lambdify([self.interval.t, *self.symbols], formulas, ["scipy", "numpy"], cse=True)
        return [np.broadcast_to(part, u.shape).astype(float) for part in evaluate(u, *data)]

    def cases(self, data: list[Array]) -> list[dict[sympy.Symbol, float]]:
        """The rows of data at which each symbol is least and greatest."""
        rows = {int(pick(column)) for column in data for pick in (np.argmin, np.argmax)} or {0}
        return [{symbol: float(column[row]) for symbol, column in zip(self.symbols, data)} for row in sorted(rows)]

    @np.errstate(all="ignore")  # far samples overflow
    def require_convex(self, case: dict[sympy.Symbol, float]) -> None:
        if tuple(case.values()) in self._checked:
            return
        points = self.interval.samples()
        values, slopes, bends = (sampled(formula, self.interval, case) for formula in self.orders)
        falls = np.append(False, slopes[1:] < slopes[:-1] - 1e-9 * np.abs(slopes[:-1]) - 1e-40)

        def place(row: int | np.integer) -> str:
            return ", ".join(
                f"{symbol} = {value:.4g}" for symbol, value in {self.interval.t: points[row], **case}.items()
            )

        if (undefined := np.isnan(values) | np.isnan(bends)).any():
            nearest = min(np.flatnonzero(undefined), key=lambda row: abs(abs(points[row]) - 1))
            raise ValueError(
                f"{self.name} is not a real, smooth function at {place(nearest)}. Restrict it with `domain`."
            )
        if (bends < -1e-40).any():
            worst = min(np.flatnonzero(bends < -1e-40), key=lambda row: max(bends[row], -1.0) + 1e-9 * abs(points[row]))
            raise DCPError(f"{self.name} is not convex: its second derivative is {bends[worst]:.3g} at {place(worst)}.")
        if falls.any():
            raise DCPError(f"{self.name} is not convex: its slope falls just before {place(int(falls.argmax()))}.")
        self._checked.add(tuple(case.values()))

    @np.errstate(all="ignore")
    def facts(self, data: list[Array]) -> Facts:
        """Data with few distinct rows, such as labels, is substituted; otherwise only its signs are used."""
        t, (_, slope, bend) = self.interval.t, self.orders
        if self.interval.lower == -np.inf and self.interval.upper == np.inf:
            for symbol in self.symbols:  # a shift changes no constant
                for shift in (symbol, -symbol):
                    if bend.has(symbol) and not (moved := sympy.factor(bend.subs(t, t + shift))).has(symbol):
                        slope, bend = slope.subs(t, t + shift), moved
        distinct = np.unique(np.column_stack(data), axis=0) if data else np.zeros((1, 0))
        if len(distinct) > 3:
            signed = {symbol: _signed(symbol, column) for symbol, column in zip(self.symbols, data)}
            cases = [{signed[symbol]: value for symbol, value in case.items()} for case in self.cases(data)]
            return self._proved(slope.xreplace(signed), cases)
        exact = ({s: sympy.Rational(str(value)) for s, value in zip(self.symbols, row)} for row in distinct)
        found = [self._proved(slope.xreplace(row), [{}]) for row in exact]
        agree = len({facts.concordance_order for facts in found}) == 1
        return Facts(
            smoothness=max(facts.smoothness for facts in found),
            strong_convexity=min(facts.strong_convexity for facts in found),
            concordance=max(facts.concordance for facts in found) if agree else np.inf,
            concordance_order=found[0].concordance_order,
            barrier=max(facts.barrier for facts in found),
            remark=found[0].remark,
            caveat=max(facts.caveat for facts in found),
        )

    def _proved(self, slope: sympy.Expr, cases: list[dict[sympy.Symbol, float]]) -> Facts:
        key = slope, tuple(tuple(case.values()) for case in cases)
        if key not in self._known:
            self._known[key] = prove_facts(slope, self.interval, cases)
        return self._known[key]

    @cached_property
    def is_finite_at_edge(self) -> bool:
        ends = [
            (end, side) for end, side in ((self.interval.lower, "+"), (self.interval.upper, "-")) if np.isfinite(end)
        ]
        typical = self.expression.xreplace(dict.fromkeys(self.symbols, sympy.Rational(1, 3)))
        return any(
            sympy.limit(typical, self.interval.t, sympy.nsimplify(end, rational=True), side).is_finite
            for end, side in ends
        )


def _signed(symbol: sympy.Symbol, values: Array) -> sympy.Symbol:
    least, most = values.min(), values.max()
    sign = "positive" if least > 0 else "nonnegative" if least == 0 else "negative" if most < 0 else "real"
    return sympy.Symbol(str(symbol), **{sign: True})


_FAR_OUT = 1e50, 1e100  # arguments at which a formula shows how it ends
_SETTLED = 1e-13  # the relative change in its slope between them that rounding explains


class FormulaFunction(Scalar):
    """A formula together with each row's data."""

    has_flat_parts = False

    def __init__(self, formula: Formula, data: list[Array]) -> None:
        self.formula, self.data, self.name = formula, data, formula.name
        self.lower, self.upper = formula.interval.lower, formula.interval.upper
        self.is_finite_at_edge = formula.is_finite_at_edge

    @cached_property
    def facts(self) -> Facts:  # type: ignore[override]
        return self.formula.facts(self.data)

    def kind(self) -> Hashable:
        return id(self) if self.data else id(self.formula)

    def rows(self, chosen: Array) -> FormulaFunction:
        return FormulaFunction(self.formula, [column[chosen] for column in self.data])

    def far_slopes(self, size: int) -> tuple[Array, Array]:
        """A slope that has not settled so far out counts as infinite, which rules out a ray."""

        def settled(side: float) -> Array:
            far, farther = (self.derivatives(np.full(size, side * distance))[1] for distance in _FAR_OUT)
            slopes = np.where(np.abs(farther - far) <= _SETTLED * np.abs(far), farther, side * np.inf)
            return np.where((np.abs(far) < _SETTLED) & (np.abs(farther) <= _SETTLED * np.abs(far)), 0.0, slopes)

        return settled(-1.0), settled(1.0)

    def falls_forever(self, u: Array, ray: Array) -> Array:
        """Only a fall that keeps its pace across a hundred orders of magnitude counts."""
        start = self.value(u)
        far, farther = (self.value(np.sign(ray) * distance) for distance in _FAR_OUT)
        return (
            (ray != 0) & (far < start) & (farther - far < (far - start) / 2) & (self.recession(len(u)).value(ray) == 0)
        )

    def derivatives(self, u: Array) -> tuple[Array, Array, Array]:
        if self.is_finite_at_edge:  # a formula such as t log t has a limit at the edge, but no value
            u = np.where(
                u == self.lower,
                np.nextafter(u, np.inf) + 1e-300,
                np.where(u == self.upper, np.nextafter(u, -np.inf), u),
            )
        value, slope, bend = (
            np.broadcast_to(part, u.shape).astype(float) for part in self.formula.compiled(u, *self.data)
        )
        return value, slope, np.maximum(bend, 0)
