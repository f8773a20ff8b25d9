"""The base classes of the nodes that atoms add to an expression tree.

A nonlinear atom reaches the solvers in one of three ways:

- An `Atom` with an oracle, as `exp`, hands the solvers a `Function` that gives values, derivatives and proximal points.
- An `Atom` with a definition, as `max`, is replaced by a small model in other atoms and new variables. CVXPY calls
  this a graph implementation.
- An `Alias`, as `norm1`, abbreviates an expression in other atoms, and only prints under a name of its own.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.functions.function import Function
from hpmodel.backend.linear.arrays import Array, ExplicitMatrix, dense
from hpmodel.constraints import Constraint
from hpmodel.expressions import printing
from hpmodel.expressions.expression import ANY_SIGN, NONNEG, Builder, Convexity, Expression, NumberKind, Sign
from hpmodel.expressions.forms import Affine
from hpmodel.expressions.rearrange import Axis, as_expression, as_rows, positions, reduced_shape

# A definition is an expression and some constraints. The atom's value is the optimum of that expression over the new
# variables in them: its minimum for a convex atom, and its maximum for a concave one.
Definition = tuple[Expression, Sequence[Constraint]]

# Monotonicity is stated as the sign of the derivative.
INCREASING = Sign(nonneg=True, nonpos=False)
DECREASING = Sign(nonneg=False, nonpos=True)
NOT_MONOTONE = ANY_SIGN

# An atom such as |x| increases for x >= 0 and decreases for x <= 0. Its derivative has the sign of the argument, so no
# fixed sign can stand for it.
INCREASING_IN_MAGNITUDE = None


def row_jacobian(gradients: Array, columns: Array, width: int) -> ExplicitMatrix:
    """Return the sparse matrix with `width` columns whose row i holds gradients[i] in the columns columns[i]."""
    row_count, entries_per_row = columns.shape
    row_starts = np.arange(row_count + 1) * entries_per_row
    return sp.csr_array((np.ravel(gradients), columns.ravel(), row_starts), shape=(row_count, width))


class Atom(Expression):
    """A nonlinear node of the expression tree.

    A subclass sets the attributes below. It then implements either `_oracle`, or else `_define`, `evaluate` and
    `jacobian`. If it has an oracle and `_define` returns a definition too, the definition is used.

    An oracle reads one flat vector, and maps each row (a run of consecutive entries) to one entry of the atom. The
    vector is made of the first `arity` arguments. Any further arguments are *settings*: constants, such as the
    threshold of `huber`, whose values are built into the oracle.

    Attributes
    ----------
    _name
        The name that the atom prints under.
    _printed_options
        What is printed after the arguments, such as an exponent or an axis.
    convexity
        Whether the atom is convex or concave in its arguments.
    _value_sign
        The sign of its values.
    _monotonicity
        INCREASING, DECREASING, NOT_MONOTONE or AWAY_FROM_ZERO. It holds for every argument.
    arity
        The number of arguments that are not settings.
    """

    _name: str
    _printed_options: tuple[str, ...] = ()
    convexity = Convexity.CONVEX
    _value_sign = NONNEG
    _monotonicity: Sign | None = NOT_MONOTONE
    arity = 1

    # What a subclass implements

    def _oracle(self) -> Function:
        """Return the atom as a convex function of each row. For a concave atom, that is the atom's negative."""
        raise NotImplementedError

    def _define(self) -> Definition | None:
        """Return a definition through other atoms, or None to use the oracle."""
        return None

    def _define_without_settings(self) -> Definition | None:
        """Return a definition in which the settings are plain factors, or None if there is none.

        It is used when a setting depends on parameters, and the builder cannot have their values inside an oracle.
        """
        return None

    def setting_jacobians(self, u: Array, position: int) -> tuple[ExplicitMatrix, ExplicitMatrix]:
        """Return the Jacobians of the oracle's values and of its gradient at u, in the setting `args[position]`."""
        raise NotImplementedError

    # The oracle's input

    def _in_oracle_order(self, array: Array) -> Array:
        """Flatten an array of the argument's shape into the order in which the oracle reads it."""
        return array.ravel()

    def _oracle_input(self, values: Sequence[Any]) -> Array:
        """Return the vector that the oracle reads when the arguments have these values."""
        return self._in_oracle_order(np.asarray(values[0], float))

    def oracle_input_form(self, builder: Builder) -> Affine:
        """Return the vector that the oracle reads, as an affine form."""
        return builder.form(self.args[0])

    def argument_map(self, position: int) -> ExplicitMatrix:
        """Return the 0-1 matrix that copies the entries of `args[position]` to their places in the oracle's input."""
        arg = self.args[position]
        # Number this argument's entries from one, label the other arguments zero, and see where the labels land.
        labels = [np.zeros(other.shape) for other in self.args[: self.arity]]
        labels[position] = 1.0 + positions(arg.shape)
        landed = self._oracle_input(labels).astype(int)
        rows = np.flatnonzero(landed)
        columns = landed[rows] - 1
        return sp.csr_array((np.ones(len(rows)), (rows, columns)), shape=(len(landed), arg.size))

    @property
    def _has_empty_argument(self) -> bool:
        """Whether the first argument has no entries, as when a selection of the data is empty."""
        return bool(self.args) and self.args[0].size == 0

    # Values and derivatives

    def evaluate(self, *values: Any) -> Any:
        if self._has_empty_argument:
            return np.zeros(self.shape)
        oracle_values = self._oracle().value(self._oracle_input(values)).reshape(self.shape)
        return oracle_values if self.convexity is Convexity.CONVEX else -oracle_values

    def subgradient(self, weights: Array) -> Array:
        """Return a subgradient of the weighted sum of the oracle's rows, at the arguments' current values."""
        oracle = self._oracle()
        u = self._oracle_input([dense(arg.value) for arg in self.args])
        with np.errstate(all="ignore"):
            return oracle.to_entries(weights) * np.nan_to_num(oracle.subgradient(u))

    def jacobian(self, values: Sequence[Array], position: int) -> ExplicitMatrix:
        """Return the atom's Jacobian in `args[position]`, with both flattened by rows.

        At a kink, each row of the Jacobian is one of the subgradients.
        """
        oracle = self._oracle()
        u = self._oracle_input(values)
        sign = 1.0 if self.convexity is Convexity.CONVEX else -1.0
        if position >= self.arity:
            value_jacobian, _ = self.setting_jacobians(u, position)
            return sign * value_jacobian
        gradients = oracle.subgradient(u).reshape(self.size, -1)
        oracle_jacobian = row_jacobian(gradients, positions(gradients.shape), len(u))
        return sign * oracle_jacobian @ self.argument_map(position)

    # Analysis, lowering and printing

    def monotonicity(self, position: int) -> Sign:
        if self._monotonicity is INCREASING_IN_MAGNITUDE:
            return self.args[position].signs
        return self._monotonicity

    def derive_sign(self) -> Sign:
        return self._value_sign

    def derive_kind(self) -> NumberKind:
        """An atom that is defined for complex numbers is given their parts, so here a complex argument is an error."""
        for arg in self.args:
            if arg.is_complex():
                raise ValueError(
                    f"{self._name} needs real arguments, and {arg} is complex. Take its real, imag or abs."
                )
        return NumberKind.REAL

    def to_form(self, builder: Builder) -> Affine:
        if self._has_empty_argument:
            return Affine(self.size)
        definition = self._define()
        if definition is None and not builder.takes_settings and self._has_parameters_in_settings():
            definition = self._define_without_settings()
        if definition is not None:
            expression, constraints = definition
            builder.require(*constraints)
            return builder.define(self, expression)
        oracle_values = builder.apply(self._oracle(), self.oracle_input_form(builder), self)
        return oracle_values if self.convexity is Convexity.CONVEX else oracle_values.scaled(-1.0)

    def _has_parameters_in_settings(self) -> bool:
        return any(setting.has_parameters for setting in self.args[self.arity :])

    def text(self, *args: printing.Text) -> str:
        return _call_text(self._name, args, self._printed_options)


class Elementwise(Atom):
    """An atom that applies a function of one number to each entry of its argument."""

    def __init__(self, x: Any) -> None:
        arg = as_expression(x)
        super().__init__(arg.shape, arg)


class Reduction(Atom):
    """An atom that reduces all entries of its argument to one number, or does so along an axis.

    The entries that are reduced to one number form a *row*, whichever axis they lie along.

    Attributes
    ----------
    _is_zero_when_empty
        Whether the atom is zero for an argument without entries, as a norm is. Otherwise such an argument is an error.
    """

    _is_zero_when_empty = False

    def __init__(self, x: Any, axis: Axis = None, keepdims: bool = False) -> None:
        arg = as_expression(x)
        self.axis = axis
        self.keepdims = keepdims
        if axis is not None:
            self._printed_options = (*self._printed_options, f"axis={axis}")
        super().__init__(reduced_shape(arg, axis, keepdims), arg)
        if self.size > 0 and arg.size == 0 and not self._is_zero_when_empty:
            raise ValueError(f"{self._name} needs at least one entry, and {arg} has the shape {arg.shape}.")

    @property
    def _width(self) -> int:
        """The number of entries in each row."""
        return self.args[0].size // self.size

    def _in_oracle_order(self, array: Array) -> Array:
        return as_rows(array, self.axis).ravel()

    def oracle_input_form(self, builder: Builder) -> Affine:
        arg = self.args[0]
        return builder.form(arg).selected(self._in_oracle_order(positions(arg.shape)))

    def rows_of(self, arg: Expression) -> Expression:
        """Return an expression of the argument's shape as a matrix with one row for each entry of the result."""
        return arg.flatten("C")[as_rows(positions(arg.shape), self.axis)]

    def _argument_rows(self) -> Expression:
        return self.rows_of(self.args[0])

    def _in_result_shape(self, per_row: Expression) -> Expression:
        """Give the atom's shape to an expression that has one entry for each row."""
        return per_row.reshape(self.shape, "C")

    def _jacobian_from_rows(self, gradients: Array) -> ExplicitMatrix:
        """Return the atom's Jacobian, given a matrix that holds the gradient for each row."""
        arg = self.args[0]
        return row_jacobian(gradients, as_rows(positions(arg.shape), self.axis), arg.size)


class Alias(Expression):
    """A node that means another expression, but prints as the call that the user wrote.

    For example, `norm1(x)` is `Alias(sum(abs(x)), "norm1", x)`. The meaning is `args[0]`. The other `args` are the
    expressions among `shown`, and serve only for printing. `sign` states a sign that the DCP rules cannot derive from
    the meaning.
    """

    def __init__(self, meaning: Expression, name: str, *shown: Any, sign: Sign | None = None) -> None:
        self._name = name
        self.known_sign = sign
        self._printed_options = [str(item) for item in shown if not isinstance(item, Expression)]
        shown_expressions = [item for item in shown if isinstance(item, Expression)]
        super().__init__(meaning.shape, meaning, *shown_expressions)

    def _compose(self) -> tuple[bool, bool]:
        meaning = self.args[0]
        return meaning.is_convex(), meaning.is_concave()

    def derive_sign(self) -> Sign:
        return self.args[0].signs

    def derive_kind(self) -> NumberKind:
        return self.args[0].kind

    def evaluate(self, *values: Any) -> Any:
        return values[0]

    def push_forward(self, values: Sequence[Any], changes: Sequence[Array | None]) -> Array:
        return np.zeros(self.shape) if changes[0] is None else changes[0]

    def pull_back(self, values: Sequence[Any], position: int, weights: Array) -> Array:
        return weights if position == 0 else np.zeros(self.args[position].shape)

    def to_form(self, builder: Builder) -> Affine:
        return builder.form(self.args[0])

    def text(self, *args: printing.Text) -> str:
        return _call_text(self._name, args[1:], self._printed_options)

    def squared(self) -> Expression | None:
        return self.args[0].squared()

    def branches(self) -> list[Expression]:
        return self.args[0].branches()


def _call_text(name: str, args: Sequence[printing.Text], options: Sequence[str]) -> str:
    items = [arg.words for arg in args]
    items.extend(options)
    return f"{name}({', '.join(items)})"
