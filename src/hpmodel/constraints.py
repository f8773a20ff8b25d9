"""Constraints, as made by `==`, `<=`, `>=`, `>>` and `<<`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from hpmodel.backend.linear.arrays import Array, dense
from hpmodel.expressions import printing
from hpmodel.expressions.algebra import as_expression, common_shape
from hpmodel.expressions.expression import Expression, identities, later
from hpmodel.expressions.leaves import Parameter, Variable, parameters_in, variables_in
from hpmodel.lazy import cached_property

Slopes: TypeAlias = Mapping[int, Array]  # for each atom, by its id: the Lagrangian's slope in its argument


class Constraint:
    """A relation between two expressions. After a solve, `dual_value` holds its multiplier, with CVXPY's sign."""

    _symbol: str
    rule: str

    def __init__(self, left: Any, right: Any) -> None:
        self.sides = as_expression(left), as_expression(right)
        self.shape = common_shape("compare", *self.sides)
        self._dual: Any = None
        self.id = next(identities)

    @property
    def args(self) -> list[Expression]:
        return list(self.sides)

    @property
    def expr(self) -> Expression:
        """The left side minus the right."""
        return self.args[0] - self.args[1] if len(self.args) == 2 else self.args[0]

    @property
    def parts(self) -> list[Constraint]:
        """The plain constraints that it is made of."""
        return [self]

    @cached_property
    def statement(self) -> Constraint:
        """A copy without the multiplier, for canonical forms to hold.

        An unread multiplier holds its form, and a cycle would keep that in memory until a full garbage collection.
        """
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), _dual=None)
        return twin

    def _multiplier(self) -> Any:
        if callable(self._dual):
            self._dual = self._dual()
        return self._dual

    @property
    def dual_value(self) -> Any:
        return self._multiplier()

    @dual_value.setter
    def dual_value(self, value: Any) -> None:
        """A solve stores a function, so that only the multipliers that are read are worked out."""
        self._dual = value

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "statement"} | {"_dual": self.dual_value}

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    def is_dcp(self) -> bool:
        return all(arg.is_affine() for arg in self.sides)

    def variables(self) -> list[Variable]:
        return variables_in(self.sides)

    def parameters(self) -> list[Parameter]:
        return parameters_in(self.sides)

    def is_dpp(self, context: str = "dcp") -> bool:
        return later("canon.rules.dpp").is_dpp(self)

    def name(self) -> str:
        return str(self)

    def _excess(self, difference: Array) -> Any:
        raise NotImplementedError

    @property
    def residual(self) -> Any:
        """By how much the variables' values violate the constraint, or None if they have none."""
        return self.residual_with({})

    def residual_with(self, known: dict[int, Any]) -> Any:
        """That of a plain constraint, with other values for some nodes, by their ids."""
        left, right = (arg.value_with(known) for arg in self.sides)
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
        return f"{self.sides[0]} {self._symbol} {self.sides[1]}"

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self})"

    def _repr_html_(self) -> str:
        return printing.card(printing.formula(str(self)))


class Equality(Constraint):
    _symbol, rule = "==", "both sides of == must be affine"

    def __init__(self, left: Any, right: Any) -> None:
        super().__init__(left, right)
        for arg in self.sides:
            if arg.flaw:
                raise ValueError(arg.flaw)

    def _excess(self, difference: Array) -> Any:
        return np.abs(difference)


class Inequality(Constraint):
    _symbol, rule = "<=", "the smaller side must be convex and the larger side concave"

    def is_dcp(self) -> bool:
        return self.sides[0].is_convex() and self.sides[1].is_concave()

    def _excess(self, difference: Array) -> Any:
        return np.maximum(difference, 0)

    @cached_property
    def _branches(self) -> list[Constraint]:
        """abs(r) <= t is r <= t and -r <= t, which need no new unknowns and may be plain bounds. Likewise for max."""
        left = self.sides[0]
        if left.is_affine() or not self.is_dcp() or (self.shape and not left.shape):
            return []
        try:
            return [_Branch(branch, self) for branch in left.branches()]
        except RecursionError:  # Under so many selections, the constraint stays whole.
            return []

    @property
    def parts(self) -> list[Constraint]:
        return self._branches or [self]

    def _multiplier(self) -> Any:
        duals = [branch.dual_value for branch in self._branches]
        if not duals or duals[0] is None:
            return super()._multiplier()
        return sum(duals) if self.shape else np.sum(duals)


class _Branch(Inequality):
    def __init__(self, branch: Expression, whole: Inequality) -> None:
        super().__init__(branch, whole.sides[1])
        self._shown, self._branches = whole.sides[0], []

    def __str__(self) -> str:
        return f"{self._shown} <= {self.sides[1]}"


class MatrixInequality(Constraint):
    """The symmetric part of left - right is positive semidefinite."""

    _symbol, rule = ">>", "both sides of >> must be affine"

    def __init__(self, left: Expression | Any, right: Expression | Any) -> None:
        super().__init__(left, right)
        if len(self.shape) != 2 or self.shape[0] != self.shape[1]:
            raise ValueError(f"{self} needs square matrices, not the shape {self.shape}.")

    def _excess(self, difference: Array) -> Any:
        return max(-np.linalg.eigvalsh((difference + difference.T) / 2)[0], 0.0)


class _OneSided(Constraint):
    """Made from one expression, as CVXPY's classes are."""

    _side = 0

    @property
    def args(self) -> list[Expression]:
        return [self.sides[self._side]]


class Zero(_OneSided, Equality):
    """expr == 0."""

    def __init__(self, expr: Any, constr_id: int | None = None) -> None:
        super().__init__(expr, 0)


class NonPos(_OneSided, Inequality):
    """expr <= 0."""

    def __init__(self, expr: Any, constr_id: int | None = None) -> None:
        super().__init__(expr, 0)


class NonNeg(_OneSided, Inequality):
    """expr >= 0."""

    _side = 1

    def __init__(self, expr: Any, constr_id: int | None = None) -> None:
        super().__init__(0, expr)


class PSD(_OneSided, MatrixInequality):
    """expr >> 0. For a stack of matrices it holds for each."""

    def __new__(cls, expr: Any = 0, constr_id: int | None = None) -> Any:
        return _Stacked(expr) if as_expression(expr).ndim > 2 else super().__new__(cls)

    def __init__(self, expr: Any, constr_id: int | None = None) -> None:
        super().__init__(expr, 0)


class CompoundConstraint(Constraint):
    """A constraint that stands for several plain ones, and whose dual value is put together from theirs."""

    def __init__(self, args: Sequence[Expression], parts: list[Constraint], shape: tuple[int, ...]) -> None:
        self.sides, self._parts, self.shape = tuple(args), parts, shape  # type: ignore[assignment]
        self._dual, self.id = None, next(identities)

    @property
    def parts(self) -> list[Constraint]:
        return self._parts

    def is_dcp(self) -> bool:
        return all(part.is_dcp() for part in self.parts)

    def assembled(self, slopes: Slopes) -> Any:
        raise NotImplementedError

    def __str__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(str, self.sides))})"

    __repr__ = __str__


class _Stacked(CompoundConstraint):
    def __init__(self, expr: Any) -> None:
        matrices = as_expression(expr)
        super().__init__(
            [matrices], [PSD(matrices[place]) for place in np.ndindex(matrices.shape[:-2])], matrices.shape
        )

    @property
    def residual(self) -> Any:
        residuals = [part.residual for part in self.parts]
        return None if residuals[0] is None else np.reshape(residuals, self.shape[:-2])

    def assembled(self, slopes: Slopes) -> Any:
        return np.reshape([part.dual_value for part in self.parts], self.shape)

    def __str__(self) -> str:
        return f"{self.sides[0]} >> 0"


def semidefinite(left: Any, right: Any) -> Constraint:
    """left >> right."""
    left, right = as_expression(left), as_expression(right)
    return _Stacked(left - right) if max(left.ndim, right.ndim) > 2 else MatrixInequality(left, right)
