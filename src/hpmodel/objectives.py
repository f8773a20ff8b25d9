"""The objectives `Minimize` and `Maximize`, and the arithmetic that adds and scales them."""

from __future__ import annotations

from numbers import Real
from typing import Any

from hpmodel.errors import DCPError
from hpmodel.expressions import printing
from hpmodel.expressions.disciplines import Disciplined
from hpmodel.expressions.expression import Expression
from hpmodel.expressions.leaves import Parameter, Variable
from hpmodel.expressions.rearrange import as_expression


class Objective(Disciplined):
    """The base class of `Minimize` and `Maximize`, for `isinstance` and for annotations.

    Objectives of the same kind can be added. An objective can be multiplied or divided by a number, and a negative one
    turns each kind into the other.

    Parameters
    ----------
    expr : Expression or float
        An expression with one entry.

    Attributes
    ----------
    expr : Expression
        The expression that is minimised or maximised.
    value : float or None
        Its value at the variables' values.

    Examples
    --------
    >>> x = hp.Variable(name="x")
    >>> hp.Minimize(hp.abs(x)) + 2 * hp.Minimize(x)
    Minimize(abs(x) + 2 * x)
    >>> isinstance(-hp.Minimize(x), hp.Maximize)
    True
    """

    # This is 1 for a minimum and -1 for a maximum, so that sense * expr is always the function to minimise.
    sense: float

    # The objective's text starts with this word.
    _verb: str

    # This makes NumPy hand `np.float64(2) * objective` over to `__rmul__`.
    __array_ufunc__ = None

    def __init__(self, expr: Any) -> None:
        self.expr = as_expression(expr)
        if self.expr.size != 1:
            raise ValueError(f"An objective must be a scalar, but {self.expr} has shape {self.expr.shape}. Sum it.")
        if self.expr.is_complex():
            raise ValueError(f"An objective must be real, but {self.expr} is complex. Take its real part or its abs.")
        if self.expr.infinity_error:
            raise ValueError(self.expr.infinity_error)

    @property
    def value(self) -> float | None:
        """The expression's value at the current values of the variables and parameters, or None if one has none."""
        value = self.expr.value
        return None if value is None else float(value.item())

    @property
    def args(self) -> list[Expression]:
        """The expression, as a list of one."""
        return [self.expr]

    def variables(self) -> list[Variable]:
        """Return the variables in the objective, each once."""
        return self.expr.variables()

    def parameters(self) -> list[Parameter]:
        """Return the parameters in the objective and in its variables' bounds, each once."""
        return self.expr.parameters()

    def follows_dcp(self) -> bool:
        return self.expr.is_convex() if self.sense > 0 else self.expr.is_concave()

    def __add__(self, other: Any) -> Objective:
        # Python's sum() starts from the integer zero.
        if isinstance(other, int) and other == 0:
            return self
        if not isinstance(other, Objective):
            return NotImplemented
        if other.sense != self.sense:
            raise DCPError("One objective is minimised and the other maximised, so they cannot be added.")
        return type(self)(self.expr + other.expr)

    __radd__ = __add__

    def __mul__(self, factor: Any) -> Objective:
        if not isinstance(factor, Real):
            return NotImplemented
        # A negative factor turns a minimum into a maximum, and a maximum into a minimum.
        new_sense = -self.sense if factor < 0 else self.sense
        kind = Minimize if new_sense > 0 else Maximize
        return kind(factor * self.expr)

    __rmul__ = __mul__

    def __neg__(self) -> Objective:
        return self * -1

    def __sub__(self, other: Any) -> Objective:
        return self + -other

    def __rsub__(self, other: Any) -> Objective:
        return -self + other

    def __truediv__(self, divisor: float) -> Objective:
        return self * (1 / divisor)

    def __str__(self) -> str:
        return f"{self._verb} {self.expr}"

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.expr})"

    def _repr_html_(self) -> str:
        return printing.card(printing.formula(str(self)))


class Minimize(Objective):
    """The objective of making a convex scalar expression as small as possible.

    Parameters
    ----------
    expr : Expression or float
        A convex expression with one entry. With a number, a solve looks for any feasible point.

    Attributes
    ----------
    expr : Expression
        The expression that is minimised.
    value : float or None
        Its value at the variables' values.

    Examples
    --------
    >>> x = hp.Variable()
    >>> problem = hp.Problem(hp.Minimize(hp.square(x - 2) + 1))
    >>> print(f"{problem.solve():.3f} at {x.value:.3f}")
    1.000 at 2.000
    """

    sense = 1.0
    _verb = "minimize"


class Maximize(Objective):
    """The objective of making a concave scalar expression as large as possible.

    Parameters
    ----------
    expr : Expression or float
        A concave expression with one entry.

    Attributes
    ----------
    expr : Expression
        The expression that is maximised.
    value : float or None
        Its value at the variables' values.

    Examples
    --------
    >>> x = hp.Variable()
    >>> problem = hp.Problem(hp.Maximize(hp.log(x) - x))
    >>> print(f"{problem.solve():.3f} at {x.value:.3f}")
    -1.000 at 1.000
    """

    sense = -1.0
    _verb = "maximize"
