"""Minimize and Maximize."""

from __future__ import annotations

from typing import Any

from hpmodel.expressions import printing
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
