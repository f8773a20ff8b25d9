"""Minimize and Maximize."""

from __future__ import annotations

from numbers import Real
from typing import Any

from hpmodel.errors import DCPError
from hpmodel.expressions import printing
from hpmodel.expressions.expression import Expression, later
from hpmodel.expressions.leaves import Parameter, Variable
from hpmodel.expressions.rearrange import as_expression


class Objective:
    sense: float
    _verb: str

    def __init__(self, expr: Any) -> None:
        self.expr = as_expression(expr)
        if self.expr.size != 1:
            raise ValueError(f"An objective must be a scalar, but {self.expr} has shape {self.expr.shape}. Sum it.")
        if self.expr.flaw:
            raise ValueError(self.expr.flaw)

    @property
    def value(self) -> float | None:
        value = self.expr.value
        return None if value is None else float(value.item())

    def is_dcp(self) -> bool:
        return self.expr.is_convex() if self.sense > 0 else self.expr.is_concave()

    def is_dpp(self, context: str = "dcp") -> bool:
        return later("canon.rules.dpp").is_dpp(self)

    @property
    def args(self) -> list[Expression]:
        return [self.expr]

    def variables(self) -> list[Variable]:
        return self.expr.variables()

    def parameters(self) -> list[Parameter]:
        return self.expr.parameters()

    def __add__(self, other: Any) -> Objective:
        if not isinstance(other, Objective):
            return self if isinstance(other, int) and other == 0 else NotImplemented  # how Python's sum() starts
        if other.sense != self.sense:
            raise DCPError("One objective is minimised and the other maximised, so they cannot be added.")
        return type(self)(self.expr + other.expr)

    def __mul__(self, factor: Any) -> Objective:
        """A negative factor turns a minimum into a maximum."""
        if not isinstance(factor, Real):
            return NotImplemented
        return (Minimize if (self.sense < 0) == (factor < 0) else Maximize)(factor * self.expr)

    __radd__, __rmul__ = __add__, __mul__
    __array_ufunc__ = None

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
    """The objective of making a convex scalar expression small."""

    sense, _verb = 1.0, "minimize"


class Maximize(Objective):
    """The objective of making a concave scalar expression large."""

    sense, _verb = -1.0, "maximize"
