"""Constraints, as made by `==`, `<=`, `>=`, `>>` and `<<`."""

from __future__ import annotations

from typing import Any

import numpy as np

from hpmodel.backend.linear.arrays import Array, dense
from hpmodel.expressions import printing
from hpmodel.expressions.algebra import as_expression, common_shape
from hpmodel.expressions.expression import Expression
from hpmodel.expressions.leaves import Variable, variables_in


class Constraint:
    """A relation between two expressions. After a solve, `dual_value` holds its multiplier, with CVXPY's sign."""

    _symbol: str
    rule: str

    def __init__(self, left: Any, right: Any) -> None:
        self.args = as_expression(left), as_expression(right)
        self.shape = common_shape("compare", *self.args)
        self._dual: Any = None

    @property
    def dual_value(self) -> Any:
        if callable(self._dual):
            self._dual = self._dual()
        return self._dual

    @dual_value.setter
    def dual_value(self, value: Any) -> None:
        """A solve stores a function, so that only the multipliers that are read are worked out."""
        self._dual = value

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_dual": self.dual_value}

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    def is_dcp(self) -> bool:
        return all(arg.is_affine() for arg in self.args)

    def variables(self) -> list[Variable]:
        return variables_in(self.args)

    def _excess(self, difference: Array) -> Any:
        raise NotImplementedError

    @property
    def residual(self) -> Any:
        """By how much the variables' values violate the constraint, or None if they have none."""
        left, right = (arg.value for arg in self.args)
        return None if left is None or right is None else self._excess(dense(left) - dense(right))

    def violation(self) -> Any:
        if (residual := self.residual) is None:
            raise ValueError(f"The variables of {self} have no values.")
        return residual

    def value(self, tolerance: float = 1e-8) -> bool:
        """Whether the constraint holds at the variables' values."""
        return bool(np.all(self.violation() <= tolerance))

    def __bool__(self) -> bool:
        raise TypeError(f"The constraint {self} has no truth value. Write `a <= x <= b` as two constraints.")

    def __str__(self) -> str:
        return f"{self.args[0]} {self._symbol} {self.args[1]}"

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self})"

    def _repr_html_(self) -> str:
        return printing.card(printing.formula(str(self)))


class Equality(Constraint):
    _symbol, rule = "==", "both sides of == must be affine"

    def __init__(self, left: Any, right: Any) -> None:
        super().__init__(left, right)
        for arg in self.args:
            if arg.flaw:
                raise ValueError(arg.flaw)

    def _excess(self, difference: Array) -> Any:
        return np.abs(difference)


class Inequality(Constraint):
    _symbol, rule = "<=", "the smaller side must be convex and the larger side concave"

    def is_dcp(self) -> bool:
        return self.args[0].is_convex() and self.args[1].is_concave()

    def _excess(self, difference: Array) -> Any:
        return np.maximum(difference, 0)


class MatrixInequality(Constraint):
    """The symmetric part of left - right is positive semidefinite."""

    _symbol, rule = ">>", "both sides of >> must be affine"

    def __init__(self, left: Expression | Any, right: Expression | Any) -> None:
        super().__init__(left, right)
        if len(self.shape) != 2 or self.shape[0] != self.shape[1]:
            raise ValueError(f"{self} needs square matrices, not the shape {self.shape}.")

    def _excess(self, difference: Array) -> Any:
        return max(-np.linalg.eigvalsh((difference + difference.T) / 2)[0], 0.0)
