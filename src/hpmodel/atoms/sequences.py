"""Atoms that treat the entries along an axis as a sequence: differences, running sums and maxima, and convolution."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_index

from hpmodel.atoms.atom import INCREASING, Alias, Atom, Definition, row_jacobian
from hpmodel.backend.linear.arrays import Array, ExplicitMatrix
from hpmodel.backend.linear.operators.running_sums import RunningSums
from hpmodel.expressions import printing
from hpmodel.expressions.expression import Builder, Convexity, Expression, Sign
from hpmodel.expressions.forms import Affine
from hpmodel.expressions.leaves import Variable
from hpmodel.expressions.products import Convolved
from hpmodel.expressions.rearrange import as_expression, positions


def diff(x: Any, k: int = 1, axis: int = 0) -> Expression:
    """The differences of order k along an axis.

    The first differences are xᵢ₊₁ - xᵢ, and each higher order takes the differences of the one before. It is affine,
    is not monotone, and is defined everywhere.

    Parameters
    ----------
    x : Expression or array_like
        An array with at least one axis.
    k : int, default 1
        The order, from 0 up to one less than the length of the axis.
    axis : int, default 0
        The axis to take differences along. The default is CVXPY's; NumPy's is the last axis.

    Returns
    -------
    Expression
        An expression that is shorter than `x` by k along the axis.

    Examples
    --------
    >>> print(hp.diff([1, 4, 9, 16]).value)
    [3. 5. 7.]
    >>> print(hp.diff([1, 4, 9, 16], k=2).value)
    [2. 2.]
    """
    x = as_expression(x)
    has_axis = -x.ndim <= axis < x.ndim
    if not (has_axis and 0 <= k < x.shape[axis]):
        raise ValueError(f"{x} of shape {x.shape} has no differences of order {k} along axis {axis}.")

    earlier_axes = (slice(None),) * (axis % x.ndim)
    without_first = (*earlier_axes, slice(1, None))
    without_last = (*earlier_axes, slice(-1))
    differences = x
    for _ in range(k):
        differences = differences[without_first] - differences[without_last]

    printed_options: list[object] = []
    if k != 1:
        printed_options.append(k)
    if axis != 0:
        printed_options.append(f"axis={axis}")
    return Alias(differences, "diff", x, *printed_options)


def cumsum(expr: Any, axis: int | None = 0) -> Expression:
    """The running sums along an axis.

    Entry i of the result is the sum of the entries up to and including i. It is affine and increasing, and is defined
    everywhere.

    Parameters
    ----------
    expr : Expression or array_like
        The argument, of any shape.
    axis : int or None, default 0
        The axis to sum along. None flattens the argument row by row first.

    Returns
    -------
    Expression
        An expression of the same shape as `expr`. It is a vector if `axis` is None or `expr` is a scalar.

    Examples
    --------
    >>> print(hp.cumsum([1, 2, 3]).value)
    [1. 3. 6.]
    """
    x = as_expression(expr)
    summands = x.flatten("C") if axis is None or x.ndim == 0 else x
    axis = normalize_axis_index(0 if axis is None else axis, summands.ndim)
    return Alias(_CumulativeSum(summands, axis), "cumsum", x)


def cummax(x: Any, axis: int | None = 0) -> Expression:
    """The running maxima along an axis.

    Entry i of the result is the largest of the entries up to and including i. It is convex and increasing, and is
    defined everywhere.

    Parameters
    ----------
    x : Expression or array_like
        The argument, of any shape.
    axis : int or None, default 0
        The axis to run along. None flattens the argument row by row first.

    Returns
    -------
    Expression
        An expression of the same shape as `x`, or a vector if `x` was flattened. A scalar is returned as it is.

    Examples
    --------
    >>> print(hp.cummax([1, 3, 2, 5, 4]).value)
    [1. 3. 3. 5. 5.]
    """
    x = as_expression(x)
    if x.ndim == 0:
        return x
    if axis is None:
        return RunningMaximum(x.flatten("C"), axis=0)
    return RunningMaximum(x, axis)


def convolve(kernel: Any, signal: Any) -> Expression:
    """The full convolution of a constant vector with a vector.

    Entry k of the result is the sum over i of kernel[i] · signal[k - i]. It is affine in the signal, and is defined
    everywhere. It is increasing if the kernel is nonnegative, and decreasing if it is nonpositive. `conv` is another
    name for it.

    Parameters
    ----------
    kernel : Expression or array_like
        A constant vector of length m, which may depend on parameters.
    signal : Expression or array_like
        A vector of length n.

    Returns
    -------
    Expression
        A vector of length m + n - 1.

    Examples
    --------
    >>> print(hp.convolve([1, 1], [1, 2, 3]).value.round(3))
    [1. 3. 5. 3.]
    """
    kernel = as_expression(kernel)
    signal = as_expression(signal)
    if not (kernel.is_constant() and kernel.is_vector() and signal.is_vector()):
        raise ValueError("convolve needs a constant vector and then a vector.")
    shape = (kernel.size + signal.size - 1,)
    return Alias(Convolved(shape, kernel.flatten(), signal.flatten()), "convolve", kernel, signal)


class _CumulativeSum(Expression):
    """The node of `cumsum`. It lowers to a recurrence, since its matrix would be a dense triangle."""

    convexity = Convexity.AFFINE

    def __init__(self, x: Expression, axis: int) -> None:
        self.axis = axis
        super().__init__(x.shape, x)

    def monotonicity(self, position: int) -> Sign:
        return INCREASING

    def derive_sign(self) -> Sign:
        return self.args[0].signs

    def evaluate(self, *values: Any) -> Any:
        return np.cumsum(values[0], self.axis)

    def pull_back(self, values: Sequence[Any], position: int, weights: Array) -> Array:
        """Return the running sums of the weights from the far end, which is the adjoint of `cumsum`."""
        backwards = np.flip(weights, self.axis)
        return np.flip(np.cumsum(backwards, self.axis), self.axis)

    def text(self, *args: printing.Text) -> str:
        return f"cumsum({args[0].words})"

    def to_form(self, builder: Builder) -> Affine:
        return builder.recurrence(RunningSums(self.shape, self.axis), builder.form(self.args[0]), self)


class RunningMaximum(Atom):
    """The node of `cummax`."""

    _name = "cummax"
    _monotonicity = INCREASING

    def __init__(self, x: Expression, axis: int) -> None:
        self.axis = normalize_axis_index(axis, x.ndim)
        super().__init__(x.shape, x)

    def derive_sign(self) -> Sign:
        return self.args[0].signs

    def evaluate(self, *values: Any) -> Any:
        return np.maximum.accumulate(values[0], self.axis)

    def jacobian(self, values: Sequence[Array], position: int) -> ExplicitMatrix:
        # Each entry of the result is a copy of the latest entry that set or equalled the record.
        is_record = values[0] == self.evaluate(*values)
        record_positions = np.where(is_record, positions(self.shape), 0)
        latest_records = np.maximum.accumulate(record_positions, self.axis)
        return row_jacobian(np.ones(self.size), latest_records.reshape(-1, 1), self.size)

    def _define(self) -> Definition:
        """Define the running maxima as the least nondecreasing sequence that lies above the argument."""
        bounds = Variable(self.shape)
        ordering = []
        if self.shape[self.axis] > 1:
            ordering.append(diff(bounds, axis=self.axis) >= 0)
        return bounds, [self.args[0] <= bounds, *ordering]
