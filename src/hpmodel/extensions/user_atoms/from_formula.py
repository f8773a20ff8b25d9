"""A user's own elementwise loss, given by a SymPy formula. SymPy is imported only when one is made."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from hpmodel.atoms.atom import Atom, row_jacobian
from hpmodel.backend.functions.function import Function
from hpmodel.backend.linear.arrays import Array, ExplicitMatrix, dense
from hpmodel.expressions.algebra import common_shape
from hpmodel.expressions.expression import ANY_SIGN, Builder, Expression
from hpmodel.expressions.forms import Affine
from hpmodel.expressions.rearrange import as_expression, positions

if TYPE_CHECKING:
    from hpmodel.extensions.user_atoms.formula import Formula


def scalar_atom(expression: Any, t: Any, domain: Any = None, name: str = "loss") -> ScalarAtom:
    """Make an elementwise atom from a smooth, convex SymPy formula.

    Symbols other than t stand for data, which is passed by name. For a formula f(t, y), the atom is::

        atom(x, y=data)[i] = f(x[i], data[i])

    The derivatives are worked out symbolically. Convexity is checked at sampled points. If it can also be proved,
    together with the constants of smoothness or self-concordance, a plan can name a theorem for the model.

    Parameters
    ----------
    expression : sympy.Expr
        The formula, which must be smooth and convex in t inside the domain. A string is not accepted.
    t : sympy.Symbol
        The symbol that stands for the atom's argument.
    domain : sympy.Interval or pair (lower, upper), default None
        The values that t may take. In a pair, None is an infinite end. By default the domain is a half-line if t is
        declared nonnegative or nonpositive, and otherwise the whole line.
    name : str, default "loss"
        The atom's name in printed expressions, plans and errors.

    Returns
    -------
    callable
        The atom. It takes an affine expression, and a constant for each data symbol as a keyword. It broadcasts them
        together, and returns a convex expression of their common shape.

    Raises
    ------
    DCPError
        If a sampled point shows that the formula is not convex. With data symbols, this is checked when the data is
        given.

    Examples
    --------
    >>> import sympy
    >>> t, y = sympy.symbols("t y")
    >>> pseudo_huber = hp.scalar_atom(sympy.sqrt(1 + (t - y) ** 2), t)
    >>> centre = hp.Variable()
    >>> problem = hp.Problem(hp.Minimize(hp.sum(pseudo_huber(centre, y=[1, 2, 3]))))
    >>> print(f"{problem.solve():.3f} {centre.value:.2f}")
    3.828 2.00
    """
    import sympy

    from hpmodel.extensions.user_atoms.formula import Formula

    if not isinstance(expression, sympy.Expr) or not isinstance(t, sympy.Symbol):
        raise TypeError("scalar_atom takes a SymPy expression and a SymPy symbol, never a string.")
    if t not in expression.free_symbols:
        raise ValueError(f"{expression} does not depend on {t}.")
    if domain is None:
        domain = (0 if t.is_nonnegative else None, 0 if t.is_nonpositive else None)
    lower, upper = _domain_bounds(domain)
    return ScalarAtom(Formula(expression, t, lower, upper, name))


def _domain_bounds(domain: Any) -> tuple[float, float]:
    """Check the user's interval or pair, and return its ends as numbers."""
    import sympy

    ends = (domain.start, domain.end) if isinstance(domain, sympy.Interval) else domain
    if not isinstance(ends, tuple | list) or len(ends) != 2 or any(isinstance(end, str) for end in ends):
        raise TypeError(f"The domain must be a SymPy interval or a pair (lower, upper), not {domain!r}.")
    lower_end, upper_end = ends
    lower = -np.inf if lower_end is None else float(lower_end)
    upper = np.inf if upper_end is None else float(upper_end)
    if not lower < upper:
        raise ValueError(f"The domain {domain} is empty.")
    return lower, upper


class ScalarAtom:
    """The result of `scalar_atom`. Call it like a built-in atom, with the data by name: `atom(X @ w, y=y)`."""

    def __init__(self, formula: Formula) -> None:
        self._formula = formula

    def __call__(self, x: Any, /, **data: Any) -> Expression:
        names = self._formula.data_names
        if sorted(data) != names:
            raise TypeError(f"{self._formula.name} needs the data {names}, but got {sorted(data)}.")
        columns = [as_expression(data[name]) for name in names]
        for name, column in zip(names, columns):
            if not column.is_constant():
                raise ValueError(f"The data {name} must be constant, and {column} is not.")
        return _FormulaExpression(self._formula, as_expression(x), columns)


class _FormulaExpression(Atom):
    """A formula applied to each entry of an expression. Its arguments are that expression and then the data."""

    _value_sign = ANY_SIGN

    def __init__(self, formula: Formula, x: Expression, data: list[Expression]) -> None:
        self._formula = formula
        self._name = formula.name
        super().__init__(common_shape("combine", x, *data), x, *data)
        if not any(column.has_parameters or column.is_partitioned for column in data):
            # The data is at hand, so a lack of convexity can be reported on the line that causes it.
            self._oracle()

    def _data_columns(self) -> list[Array]:
        """Return the values of each data symbol, with one for each entry of the result."""
        return [np.broadcast_to(dense(column.value), self.shape).ravel() for column in self.args[1:]]

    def _oracle(self) -> Function:
        from hpmodel.extensions.user_atoms.formula_oracle import FormulaOracle

        data = self._data_columns()
        for row in self._formula.extreme_rows(data):
            self._formula.require_convex(row)
        return FormulaOracle(self._formula, data)

    def _oracle_input(self, values: Sequence[Any]) -> Array:
        # The product makes a writable array of floats.
        return np.broadcast_to(values[0], self.shape).ravel() * 1.0

    def oracle_input_form(self, builder: Builder) -> Affine:
        x = self.args[0]
        return builder.form(x).broadcast(x.shape, self.shape)

    def setting_jacobians(self, u: Array, position: int) -> tuple[ExplicitMatrix, ExplicitMatrix]:
        column = self.args[position]
        # Each entry of the result depends on the one entry of the data that is broadcast to it.
        sources = np.broadcast_to(positions(column.shape), self.shape).reshape(-1, 1)
        of_values, of_slopes = self._formula.data_derivatives(position - 1, u, self._data_columns())
        return row_jacobian(of_values, sources, column.size), row_jacobian(of_slopes, sources, column.size)
