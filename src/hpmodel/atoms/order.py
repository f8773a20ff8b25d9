"""Functions of the sorted entries. They are built from the sum of the k largest entries, or from a sorted product."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.exceptions import AxisError
from numpy.lib.array_utils import normalize_axis_tuple

from hpmodel.atoms.affine import vec
from hpmodel.atoms.atom import INCREASING, Alias, Definition, Reduction
from hpmodel.atoms.checks import fixed_number, is_fixed, positive_count
from hpmodel.atoms.hinges import Hinge, pos
from hpmodel.backend.functions.function import Function
from hpmodel.backend.functions.sorted_sum import SortedSum
from hpmodel.backend.linear.arrays import Array, ExplicitMatrix
from hpmodel.expressions import printing
from hpmodel.expressions.expression import ANY_SIGN, NONNEG, Expression, Sign
from hpmodel.expressions.leaves import Variable
from hpmodel.expressions.rearrange import Axis, Select, as_expression, as_rows

# Weights that drop at no more places than this are cheap to write as hinges, which any linear solver takes.
_FEW_LEVELS = 4


def max(x: Any, axis: Axis = None, keepdims: bool = False) -> Expression:
    """The largest entry.

    It is convex and increasing, and is defined everywhere. The second argument is an axis, so `max(x, 0)` does not
    compare x with zero. For that, use `maximum(x, 0)`.

    Parameters
    ----------
    x : Expression or array_like
        The argument, of any shape.
    axis : int or tuple of int, default None
        The axis or axes to reduce. None reduces all entries to one number.
    keepdims : bool, default False
        Whether the reduced axes stay in the result, with length one.

    Returns
    -------
    Expression
        A scalar, or an expression with the axes that were not reduced.

    Examples
    --------
    >>> A = np.array([[1, 5], [4, 2]])
    >>> print(hp.max(A).value)
    5.0
    >>> print(hp.max(A, axis=0).value)
    [4. 5.]
    """
    x = as_expression(x)
    _check_axis(x, axis, "max", elementwise_name="maximum")
    return SumLargest(x, 1, axis, keepdims)


def min(x: Any, axis: Axis = None, keepdims: bool = False) -> Expression:
    """The smallest entry.

    It is concave and increasing, and is defined everywhere. The second argument is an axis, so `min(x, 0)` does not
    compare x with zero. For that, use `minimum(x, 0)`.

    Parameters
    ----------
    x : Expression or array_like
        The argument, of any shape.
    axis : int or tuple of int, default None
        The axis or axes to reduce. None reduces all entries to one number.
    keepdims : bool, default False
        Whether the reduced axes stay in the result, with length one.

    Returns
    -------
    Expression
        A scalar, or an expression with the axes that were not reduced.

    Examples
    --------
    >>> print(hp.min(np.array([[1, 5], [4, 2]]), axis=1).value)
    [1. 2.]
    """
    x = as_expression(x)
    _check_axis(x, axis, "min", elementwise_name="minimum")
    return Alias(-SumLargest(-x, 1, axis, keepdims), "min", x)


def _check_axis(x: Expression, axis: Any, name: str, elementwise_name: str) -> None:
    """Reject a bad axis with advice, since it is often a value that the user meant to compare x with."""
    if axis is None:
        return
    advice = f"To compare values entry by entry, use hp.{elementwise_name}."
    try:
        normalize_axis_tuple(axis, x.ndim)
    except TypeError:
        shown = printing.shortened(str(axis))
        message = f"The second argument of {name} is the axis, which must be an integer, not {shown}."
        raise TypeError(f"{message} {advice}") from None
    except AxisError as error:
        message = f"The second argument of {name} is the axis, and {x} of shape {x.shape} has no axis {error.axis}."
        raise AxisError(f"{message} {advice}") from None


def ptp(x: Any, axis: Axis = None, keepdims: bool = False) -> Expression:
    """The range of the entries, from peak to peak: the largest minus the smallest.

    It is convex and nonnegative, is not monotone, and is defined everywhere.

    Parameters
    ----------
    x : Expression or array_like
        The argument, of any shape.
    axis : int or tuple of int, default None
        The axis or axes to reduce. None reduces all entries to one number.
    keepdims : bool, default False
        Whether the reduced axes stay in the result, with length one.

    Returns
    -------
    Expression
        A scalar, or an expression with the axes that were not reduced.

    Examples
    --------
    >>> print(hp.ptp([3, 1, 7]).value)
    6.0
    """
    x = as_expression(x)
    largest = SumLargest(x, 1, axis, keepdims)
    return Alias(largest - min(x, axis, keepdims), "ptp", x, sign=NONNEG)


def sum_largest(x: Any, k: float, axis: Axis = None, keepdims: bool = False) -> Expression:
    """The sum of the k largest entries.

    It is convex and increasing, and is defined everywhere.

    Parameters
    ----------
    x : Expression or array_like
        The argument, of any shape.
    k : float
        How many entries to add: a fixed, positive number. Its fractional part counts that fraction of the next entry.
        If there are fewer than k entries, all are added.
    axis : int or tuple of int, default None
        The axis or axes to reduce. None reduces all entries to one number.
    keepdims : bool, default False
        Whether the reduced axes stay in the result, with length one.

    Returns
    -------
    Expression
        A scalar, or an expression with the axes that were not reduced.

    Examples
    --------
    >>> print(hp.sum_largest([3, 1, 7, 4], 2).value)
    11.0
    >>> print(hp.sum_largest([3, 1, 7, 4], 2.5).value)
    12.5
    """
    x = as_expression(x)
    count = positive_count(k)
    if axis is None and not keepdims and count < x.size and _is_size_of_variable(x):
        # As a penalty this norm has a cheap proximal operator, which hinges would hide.
        weights = weights_by_rank(count, np.arange(x.size)).astype(float)
        return Alias(SortedProduct(x, weights), "sum_largest", x, f"{count:g}")
    return SumLargest(x, count, axis, keepdims)


def sum_smallest(x: Any, k: float, axis: Axis = None, keepdims: bool = False) -> Expression:
    """The sum of the k smallest entries.

    It is concave and increasing, and is defined everywhere.

    Parameters
    ----------
    x : Expression or array_like
        The argument, of any shape.
    k : float
        How many entries to add: a fixed, positive number. Its fractional part counts that fraction of the next entry.
        If there are fewer than k entries, all are added.
    axis : int or tuple of int, default None
        The axis or axes to reduce. None reduces all entries to one number.
    keepdims : bool, default False
        Whether the reduced axes stay in the result, with length one.

    Returns
    -------
    Expression
        A scalar, or an expression with the axes that were not reduced.

    Examples
    --------
    >>> print(hp.sum_smallest([3, 1, 7, 4], 2).value)
    4.0
    """
    x = as_expression(x)
    return Alias(-sum_largest(-x, k, axis, keepdims), "sum_smallest", x, k)


def cvar(x: Any, beta: float) -> Expression:
    """The conditional value at risk: the mean of the largest fraction 1 - beta of the entries.

    For n entries it is sum_largest(x, k) / k, with k = (1 - beta) n. It is convex and increasing, and is defined
    everywhere.

    Parameters
    ----------
    x : Expression or array_like
        The losses in n equally likely scenarios.
    beta : float
        The confidence level: a fixed number with 0 ≤ beta < 1.

    Returns
    -------
    Expression
        A scalar.

    Examples
    --------
    >>> print(hp.cvar([3, 1, 7, 4], 0.5).value)
    5.5
    """
    x = as_expression(x)
    if not 0 <= fixed_number(beta, "The level beta") < 1:
        raise ValueError(f"The level beta must lie in [0, 1), not at {beta}.")
    count = (1 - beta) * x.size
    return Alias(sum_largest(x, count) / count, "cvar", x, beta)


def dotsort(X: Any, W: Any) -> Expression:
    """The inner product of the sorted entries of X with the sorted weights W.

    This is the largest inner product that any ordering of the weights gives. It is convex in X, and is defined
    everywhere. It is increasing if no weight is negative.

    Parameters
    ----------
    X : Expression or array_like
        The argument, of any shape.
    W : array_like
        Fixed weights, no more than X has entries. If there are fewer, they are padded with zeros before sorting.

    Returns
    -------
    Expression
        A scalar.

    Examples
    --------
    Twice the largest entry, plus the second largest:

    >>> print(hp.dotsort([3, 1, 7, 4], [1, 2]).value)
    18.0
    """
    x = as_expression(X)
    weights = as_expression(W)
    if not is_fixed(weights) or weights.size > x.size:
        raise ValueError("The weights of dotsort must be fixed numbers, and no more than the entries.")
    padded = np.concatenate([np.ravel(weights.value), np.zeros(x.size - weights.size)])
    descending = np.sort(padded)[::-1]

    if SortedSum(descending).level_count > _FEW_LEVELS:
        meaning: Expression = SortedProduct(x, descending)
    else:
        # Summation by parts gives the sum over k of (w[k] - w[k + 1]) * sum_largest(x, k), with w[n + 1] = 0. Only the
        # last coefficient can be negative, and its term is affine.
        drops = -np.diff(descending, append=0.0)
        convex_terms = [drop * sum_largest(x, k) for k, drop in enumerate(drops[:-1], start=1) if drop != 0]
        meaning = sum(convex_terms, start=drops[-1] * vec(x).sum())

    # The terms may differ in sign, but sorting does not change what is known of the sign of an inner product.
    sign = (vec(x)[: weights.size] @ vec(weights)).signs
    return Alias(meaning, "dotsort", x, weights, sign=None if sign == ANY_SIGN else sign)


def weights_by_rank(count: float, ranks: Array) -> Array:
    """Return the weights of values in the sum of the `count` largest, given their ranks, with 0 for the largest.

    A weight is 1 or 0, except that one value gets the fractional part of the count.
    """
    return np.clip(count - ranks, 0, 1)


class SumLargest(Reduction):
    """The sum of the `count` largest entries of each row. With a count of one, it is the node of `max`."""

    _monotonicity = INCREASING

    def __init__(self, x: Any, count: float, axis: Axis = None, keepdims: bool = False) -> None:
        self.count = count
        if count == 1:
            self._name = "max"
        else:
            self._name = "sum_largest"
            self._printed_options = (f"{count:g}",)
        super().__init__(x, axis, keepdims)

    def derive_sign(self) -> Sign:
        return self.args[0].signs

    def evaluate(self, *values: Any) -> Any:
        descending = np.sort(as_rows(np.asarray(values[0]), self.axis))[:, ::-1]
        weights = weights_by_rank(self.count, np.arange(self._width))
        # The other entries are left out, since an infinite one times zero would be NaN.
        is_counted = weights > 0
        return (descending[:, is_counted] @ weights[is_counted]).reshape(self.shape)

    def jacobian(self, values: Sequence[Array], position: int) -> ExplicitMatrix:
        ranks = np.argsort(np.argsort(-as_rows(values[0], self.axis)))
        return self._jacobian_from_rows(weights_by_rank(self.count, ranks).astype(float))

    def branches(self) -> list[Expression]:
        is_overall_maximum = self.count == 1 and self.ndim == 0
        if not is_overall_maximum:
            return []
        x = self.args[0]
        return x.branches() or [x]

    def _define(self) -> Definition:
        """Define the sum of the k largest entries as the minimum over t of k t + sum(pos(x - t))."""
        rows = self._argument_rows()
        t = Variable((self.size, 1))
        if self.count >= self._width:
            return self._in_result_shape(rows.sum(axis=1)), []
        if self.count <= 1:
            # The best t is then the largest entry, so plain inequalities do.
            return self._in_result_shape(self.count * t), [rows <= t]
        return self._in_result_shape(self.count * t + pos(rows - t).sum(axis=1, keepdims=True)), []


def _is_size_of_variable(x: Expression) -> bool:
    """Whether the entries are absolute values of the entries of a variable."""
    x = _without_selections(x)
    return isinstance(x, Hinge) and x.is_absolute_value and isinstance(_without_selections(x.args[0]), Variable)


def _without_selections(x: Expression) -> Expression:
    while isinstance(x, Select):
        x = x.args[0]
    return x


class SortedProduct(Reduction):
    """The inner product of the sorted entries with weights that never rise. It is the node of `dotsort`."""

    _name = "dotsort"

    def __init__(self, x: Expression, weights: Array) -> None:
        self._weights = weights
        self._printed_options = (printing.data_text(weights),)
        self._monotonicity = Sign(nonneg=bool(weights[-1] >= 0), nonpos=bool(weights[0] <= 0))
        super().__init__(x)

    def derive_sign(self) -> Sign:
        return self.args[0].signs if self._weights[-1] >= 0 else ANY_SIGN

    def _oracle(self) -> Function:
        return SortedSum(self._weights)
