"""The three shapes that an atom takes: it has an oracle, it is defined through others, or it abbreviates them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.functions.function import Function
from hpmodel.backend.linear.arrays import Array, ExplicitMatrix, dense
from hpmodel.constraints import Constraint
from hpmodel.expressions import printing
from hpmodel.expressions.expression import ANY_SIGN, NONNEG, Builder, Convexity, Expression, Sign
from hpmodel.expressions.forms import Affine
from hpmodel.expressions.rearrange import Axis, as_expression, as_rows, positions, reduced_shape

Definition = tuple[Expression, Sequence[Constraint]]

RISING, FALLING, NOT_MONOTONE = Sign(True, False), Sign(False, True), ANY_SIGN
AWAY_FROM_ZERO = None  # rising on positive arguments and falling on negative ones


def row_jacobian(gradients: Array, columns: Array, width: int) -> ExplicitMatrix:
    """The sparse matrix whose row i has the entries gradients[i] in the places columns[i]."""
    count, length = columns.shape
    return sp.csr_array((np.ravel(gradients), columns.ravel(), np.arange(count + 1) * length), shape=(count, width))


class Atom(Expression):
    """A nonlinear node. A subclass sets the class attributes, and gives `_oracle` or else `_define`."""

    _name: str
    convexity = Convexity.CONVEX
    _range = NONNEG
    _monotonicity: Sign | None = NOT_MONOTONE
    _settings: tuple[object, ...] = ()  # printed after the arguments
    arity = 1  # How many arguments the oracle reads. The others are constant, and settings of the oracle itself.

    def monotonicity(self, position: int) -> Sign:
        return self.args[position].signs if self._monotonicity is None else self._monotonicity

    def derive_sign(self) -> Sign:
        return self._range

    def text(self, *args: printing.Text) -> str:
        return f"{self._name}({', '.join([*(arg.words for arg in args), *map(str, self._settings)])})"

    def _oracle(self) -> Function:
        """The atom as a convex function of each row; for a concave atom, its negative."""
        raise NotImplementedError

    def _define(self) -> Definition | None:
        """An expression in other atoms and new variables whose optimum over the constraints is the atom."""
        return None

    def _define_without_settings(self) -> Definition | None:
        """A definition in which the parameters of the settings are plain factors."""
        return None

    def _rows(self, array: Array) -> Array:
        """The argument's entries, in the order that the oracle reads them."""
        return array.ravel()

    @property
    def _is_of_nothing(self) -> bool:
        """Whether its argument has no entries, as when a selection of the data is empty."""
        return bool(self.args) and not self.args[0].size

    def evaluate(self, *values: Any) -> Any:
        if self._is_of_nothing:
            return np.zeros(self.shape)
        convex = self._oracle().value(self._given(values)).reshape(self.shape)
        return convex if self.convexity is Convexity.CONVEX else -convex

    def _given(self, values: Sequence[Any]) -> Array:
        return self._rows(np.asarray(values[0], float))

    def subgradient(self, weights: Array) -> Array:
        """Of the weighted sum of the oracle's rows, at the arguments' values."""
        function, u = self._oracle(), self._given([dense(arg.value) for arg in self.args])
        with np.errstate(all="ignore"):
            return function.to_entries(weights) * np.nan_to_num(function.subgradient(u))

    def argument_map(self, position: int) -> ExplicitMatrix:
        """The matrix that takes one argument's entries to their places in the oracle's argument."""
        labels = [np.zeros(arg.shape) for arg in self.args[: self.arity]]
        labels[position] = 1.0 + positions(self.args[position].shape)
        given = self._given(labels).astype(int)
        places = np.flatnonzero(given)
        shape = len(given), self.args[position].size
        return sp.csr_array((np.ones(len(places)), (places, given[places] - 1)), shape=shape)

    def setting_jacobians(self, u: Array, position: int) -> tuple[ExplicitMatrix, ExplicitMatrix]:
        """The derivatives, in one setting, of the oracle's values and of its gradient at u."""
        raise NotImplementedError

    def jacobian(self, values: Sequence[Array], position: int) -> ExplicitMatrix:
        """The derivative in one argument, both flattened by rows. At a kink it is that of one side."""
        function, u = self._oracle(), self._given(values)
        sign = 1.0 if self.convexity is Convexity.CONVEX else -1.0
        if position >= self.arity:
            return sign * self.setting_jacobians(u, position)[0]
        gradients = function.subgradient(u).reshape(self.size, -1)
        return sign * row_jacobian(gradients, positions(gradients.shape), len(u)) @ self.argument_map(position)

    def argument(self, builder: Builder) -> Affine:
        return builder.form(self.args[0])

    def to_form(self, builder: Builder) -> Affine:
        if self._is_of_nothing:
            return Affine(self.size)
        definition = self._define()
        if not builder.takes_settings and any(arg.has_parameters for arg in self.args[self.arity :]):
            definition = definition or self._define_without_settings()
        if definition:
            builder.require(*definition[1])
            return builder.define(self, definition[0])
        convex = builder.apply(self._oracle(), self.argument(builder), self)
        return convex if self.convexity is Convexity.CONVEX else convex.scaled(-1.0)


class Elementwise(Atom):
    def __init__(self, x: Any) -> None:
        arg = as_expression(x)
        super().__init__(arg.shape, arg)


class Reduction(Atom):
    """A function of all entries, or of those along an axis."""

    _vanishes_on_nothing = False  # whether it is zero for an argument without entries, as a norm is

    def __init__(self, x: Any, axis: Axis = None, keepdims: bool = False) -> None:
        arg, self._axis, self._keepdims = as_expression(x), axis, keepdims
        if axis is not None:
            self._settings = (*self._settings, f"axis={axis}")
        super().__init__(reduced_shape(arg, axis, keepdims), arg)
        if self.size and not arg.size and not self._vanishes_on_nothing:
            raise ValueError(f"{self._name} needs at least one entry, and {arg} has the shape {arg.shape}.")

    def _jacobian_by_rows(self, gradients: Array) -> ExplicitMatrix:
        """From the gradient in each row of `_as_matrix`."""
        arg = self.args[0]
        return row_jacobian(gradients, as_rows(positions(arg.shape), self._axis), arg.size)

    @property
    def _width(self) -> int:
        return self.args[0].size // self.size

    def _rows(self, array: Array) -> Array:
        return as_rows(array, self._axis).ravel()

    def argument(self, builder: Builder) -> Affine:
        return builder.form(self.args[0]).selected(self._rows(positions(self.args[0].shape)))

    def _as_matrix(self) -> Expression:
        """The argument with one row for each entry of the result."""
        arg = self.args[0]
        return arg.flatten("C")[as_rows(positions(arg.shape), self._axis)]

    def _shaped(self, column: Expression) -> Expression:
        return column.reshape(self.shape, "C")


class Alias(Expression):
    """An expression that prints as the call that made it."""

    def __init__(self, meaning: Expression, name: str, *shown: Any, sign: Sign | None = None) -> None:
        self._name, self.known_sign = name, sign
        self._settings = [str(item) for item in shown if not isinstance(item, Expression)]
        super().__init__(meaning.shape, meaning, *(item for item in shown if isinstance(item, Expression)))

    def _compose(self) -> tuple[bool, bool]:
        return self.args[0].is_convex(), self.args[0].is_concave()

    def derive_sign(self) -> Sign:
        return self.args[0].signs

    def evaluate(self, *values: Any) -> Any:
        return values[0]

    def push_forward(self, values: Sequence[Any], changes: Sequence[Array | None]) -> Array:
        return np.zeros(self.shape) if changes[0] is None else changes[0]

    def pull_back(self, values: Sequence[Any], position: int, weights: Array) -> Array:
        return np.zeros(self.args[position].shape) if position else weights

    def to_form(self, builder: Builder) -> Affine:
        return builder.form(self.args[0])

    def text(self, *args: printing.Text) -> str:
        return f"{self._name}({', '.join([*(arg.words for arg in args[1:]), *self._settings])})"

    def squared(self) -> Expression | None:
        return self.args[0].squared()

    def branches(self) -> list[Expression]:
        return self.args[0].branches()


def square_matrix(x: Any, atom: str) -> Expression:
    matrix = as_expression(x)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"{atom} needs a square matrix, but {matrix} has shape {matrix.shape}.")
    return matrix


def number(value: Any, what: str) -> float:
    """A setting that must be one fixed, finite number."""
    given = as_expression(value)
    if not given.is_constant() or given.has_parameters or given.size != 1 or given.flaw:
        raise ValueError(f"{what} must be one fixed, finite number, not {given}.")
    return float(np.ravel(given.value)[0])
