"""A user's own loss, from a SymPy formula."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from hpmodel.atoms.atom import Atom, row_jacobian
from hpmodel.backend.functions.function import Function
from hpmodel.backend.linear.arrays import Array, ExplicitMatrix, dense
from hpmodel.expressions.algebra import common_shape
from hpmodel.expressions.expression import ANY_SIGN, Builder, Expression
from hpmodel.expressions.forms import Affine
from hpmodel.expressions.rearrange import as_expression, positions


class _Applied(Atom):
    _range = ANY_SIGN

    def __init__(self, formula: Any, x: Expression, data: list[Expression]) -> None:
        self._formula, self._name = formula, formula.name
        super().__init__(common_shape("combine", x, *data), x, *data)
        if not any(column.has_parameters or column.is_partitioned for column in data):
            self._oracle()

    def _data(self) -> list[Array]:
        return [np.broadcast_to(dense(column.value), self.shape).ravel() for column in self.args[1:]]

    def _oracle(self) -> Function:
        from hpmodel.extensions.formulas import FormulaFunction

        data = self._data()
        for case in self._formula.cases(data):
            self._formula.require_convex(case)
        return FormulaFunction(self._formula, data)

    def _given(self, values: Sequence[Any]) -> Array:
        return np.broadcast_to(values[0], self.shape).ravel() * 1.0

    def argument(self, builder: Builder) -> Affine:
        return builder.form(self.args[0]).broadcast(self.args[0].shape, self.shape)

    def setting_jacobians(self, u: Array, position: int) -> tuple[ExplicitMatrix, ExplicitMatrix]:
        column = self.args[position]
        places = np.broadcast_to(positions(column.shape), self.shape).reshape(-1, 1)
        values, slopes = self._formula.data_derivatives(position - 1, u, self._data())
        return row_jacobian(values, places, column.size), row_jacobian(slopes, places, column.size)


class ScalarAtom:
    """Call it like a built-in atom, with the data by name: `atom(X @ w, y=y)`."""

    def __init__(self, formula: Any) -> None:
        self._formula = formula

    def __call__(self, x: Any, /, **data: Any) -> Expression:
        names = self._formula.names
        if sorted(data) != names:
            raise TypeError(f"{self._formula.name} needs the data {names}, but got {sorted(data)}.")
        columns = [as_expression(data[name]) for name in names]
        for name, column in zip(names, columns):
            if not column.is_constant():
                raise ValueError(f"The data {name} must be constant, and {column} is not.")
        return _Applied(self._formula, as_expression(x), columns)


def scalar_atom(expression: Any, t: Any, domain: Any = None, name: str = "loss") -> ScalarAtom:
    """Make an elementwise atom from a smooth, convex SymPy formula in the symbol t. Other symbols stand for data.

    `domain` is a SymPy interval or a pair (lower, upper). By default it follows t's assumptions.
    """
    import sympy

    from hpmodel.extensions.formulas import Formula

    if not isinstance(expression, sympy.Expr) or not isinstance(t, sympy.Symbol):
        raise TypeError("scalar_atom takes a SymPy expression and a SymPy symbol, never a string.")
    if t not in expression.free_symbols:
        raise ValueError(f"{expression} does not depend on {t}.")
    if domain is None:
        domain = (0 if t.is_nonnegative else None, 0 if t.is_nonpositive else None)
    ends = (domain.start, domain.end) if isinstance(domain, sympy.Interval) else domain
    if not isinstance(ends, tuple | list) or len(ends) != 2 or any(isinstance(end, str) for end in ends):
        raise TypeError(f"The domain must be a SymPy interval or a pair (lower, upper), not {domain!r}.")
    lower, upper = (default if end is None else float(end) for end, default in zip(ends, (-np.inf, np.inf)))
    if not lower < upper:
        raise ValueError(f"The domain {domain} is empty.")
    return ScalarAtom(Formula(expression, t, lower, upper, name))
