"""Elementwise atoms that are pieced together from lines and parabolas, such as `abs`, `huber` and `maximum`."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from hpmodel.atoms.atom import (
    DECREASING,
    INCREASING,
    INCREASING_IN_MAGNITUDE,
    Alias,
    Atom,
    Definition,
    Elementwise,
    row_jacobian,
)
from hpmodel.atoms.oracles.hinges import ClippedSquare
from hpmodel.atoms.powers import Power
from hpmodel.atoms.quadratic import euclidean_norm
from hpmodel.backend.functions.function import Function
from hpmodel.backend.functions.piecewise import Piecewise
from hpmodel.backend.linear.arrays import Array, ExplicitMatrix
from hpmodel.expressions.algebra import common_shape, multiply
from hpmodel.expressions.expression import Expression, Sign
from hpmodel.expressions.leaves import Variable
from hpmodel.expressions.rearrange import as_expression, positions


def abs(x: Any) -> Expression:
    """The absolute value |x| of each entry.

    It is convex and nonnegative, and is defined everywhere. It increases for x ≥ 0 and decreases for x ≤ 0. For a
    complex entry it is the modulus.

    Parameters
    ----------
    x : Expression or array_like
        The argument, of any shape.

    Returns
    -------
    Expression
        An expression of the same shape as `x`.

    Examples
    --------
    >>> print(hp.abs([-2, 3]).value)
    [2. 3.]
    """
    x = as_expression(x)
    if x.is_complex():
        return Alias(euclidean_norm(x, axis=()), "abs", x)
    return Hinge(x, "abs", left_slope=-1.0, right_slope=1.0)


def pos(x: Any) -> Expression:
    """The positive part max(x, 0) of each entry.

    It is convex, increasing and nonnegative, and is defined everywhere.

    Parameters
    ----------
    x : Expression or array_like
        The argument, of any shape.

    Returns
    -------
    Expression
        An expression of the same shape as `x`.

    Examples
    --------
    The total by which some loads exceed a limit of 4:

    >>> print(hp.sum(hp.pos(np.array([2, 5, 7]) - 4)).value)
    4.0
    """
    return Hinge(x, "pos", left_slope=0.0, right_slope=1.0)


def neg(x: Any) -> Expression:
    """The negative part max(-x, 0) of each entry.

    It is convex, decreasing and nonnegative, and is defined everywhere.

    Parameters
    ----------
    x : Expression or array_like
        The argument, of any shape.

    Returns
    -------
    Expression
        An expression of the same shape as `x`.

    Examples
    --------
    >>> print(hp.neg([-2, 3]).value)
    [2. 0.]
    """
    return Hinge(x, "neg", left_slope=-1.0, right_slope=0.0)


def scalene(x: Any, alpha: Any, beta: Any) -> Expression:
    """The tilted absolute value alpha · pos(x) + beta · neg(x) of each entry.

    With alpha = τ and beta = 1 - τ, this is the loss of quantile regression. For nonnegative constants alpha and beta,
    it is convex and nonnegative, is not monotone, and is defined everywhere.

    Parameters
    ----------
    x : Expression or array_like
        The argument, of any shape.
    alpha : float, array_like or Expression
        The cost of each unit above zero.
    beta : float, array_like or Expression
        The cost of each unit below zero.

    Returns
    -------
    Expression
        An expression of the shape that the arguments broadcast to.

    Examples
    --------
    >>> print(hp.scalene([-1, 1], 2, 3).value)
    [3. 2.]
    """
    x = as_expression(x)
    return multiply(alpha, pos(x)) + multiply(beta, neg(x))


def huber(x: Any, M: Any = 1) -> Expression:
    """Huber's loss of each entry: x² for |x| ≤ M, and 2M|x| - M² beyond.

    As in CVXPY, this is twice the loss that many texts define. It is convex and nonnegative, and is defined everywhere.
    It increases for x ≥ 0 and decreases for x ≤ 0.

    Parameters
    ----------
    x : Expression or array_like
        The argument, of any shape.
    M : float or Expression, default 1
        The threshold at which the loss turns from quadratic to linear. It must be a nonnegative constant scalar, and
        may depend on parameters.

    Returns
    -------
    Expression
        An expression of the same shape as `x`.

    Examples
    --------
    >>> print(hp.huber([0.5, 3], M=1).value)
    [0.25 5.  ]
    """
    threshold = as_expression(M)
    if not (threshold.is_constant() and threshold.is_scalar() and threshold.is_nonneg()):
        raise ValueError(f"The threshold of huber must be one nonnegative constant, not {threshold}.")
    return Huber(as_expression(x), threshold)


def maximum(arg1: Any, arg2: Any, *args: Any) -> Expression:
    """The largest of the arguments, entry by entry.

    It is convex and increasing in each argument, and is defined everywhere. For the largest entry of one array, use
    `max`.

    Parameters
    ----------
    arg1 : Expression or array_like
        The first argument.
    arg2 : Expression or array_like
        The second argument.
    *args : Expression or array_like
        Any further arguments.

    Returns
    -------
    Expression
        An expression of the shape that the arguments broadcast to.

    Examples
    --------
    >>> print(hp.maximum([1, 5, 3], [4, 2, 0], 3.5).value)
    [4.  5.  3.5]
    """
    return Maximum(*[as_expression(arg) for arg in (arg1, arg2, *args)])


def minimum(arg1: Any, arg2: Any, *args: Any) -> Expression:
    """The smallest of the arguments, entry by entry.

    It is concave and increasing in each argument, and is defined everywhere. For the smallest entry of one array, use
    `min`.

    Parameters
    ----------
    arg1 : Expression or array_like
        The first argument.
    arg2 : Expression or array_like
        The second argument.
    *args : Expression or array_like
        Any further arguments.

    Returns
    -------
    Expression
        An expression of the shape that the arguments broadcast to.

    Examples
    --------
    >>> print(hp.minimum([1, 5, 3], 2).value)
    [1. 2. 2.]
    """
    operands = [as_expression(arg) for arg in (arg1, arg2, *args)]
    negated = [-operand for operand in operands]
    return Alias(-Maximum(*negated), "minimum", *operands)


class Hinge(Elementwise):
    """max(left_slope * x, right_slope * x), where the left slope is -1 or 0, and the right slope is 0 or 1."""

    def __init__(self, x: Any, name: str, left_slope: float, right_slope: float) -> None:
        self._name = name
        self._left_slope = left_slope
        self._right_slope = right_slope
        if left_slope == 0:
            self._monotonicity = INCREASING
        elif right_slope == 0:
            self._monotonicity = DECREASING
        else:
            self._monotonicity = INCREASING_IN_MAGNITUDE
        super().__init__(x)

    def _oracle(self) -> Function:
        return Piecewise(self._left_slope, self._right_slope)

    def squared(self) -> Expression | None:
        x = self.args[0]
        if self._left_slope == 0:
            return SquaredHinge(x)
        if self._right_slope == 0:
            return SquaredHinge(-x)
        return Power(x, 2)

    @property
    def is_absolute_value(self) -> bool:
        return self._left_slope == -1 and self._right_slope == 1

    def branches(self) -> list[Expression]:
        x = self.args[0]
        if not x.is_affine():
            return []
        return [x if slope == 1 else slope * x for slope in (self._right_slope, self._left_slope)]


class SquaredHinge(Elementwise):
    """max(x, 0)^2 as one node, which is smooth although `pos` is not."""

    _name = "square_pos"
    _monotonicity = INCREASING

    def _oracle(self) -> Function:
        return ClippedSquare(0.0, np.inf)


class Huber(Atom):
    """The node of `huber`. Its second argument, the threshold M, is a setting of the oracle."""

    _name = "huber"
    _monotonicity = INCREASING_IN_MAGNITUDE

    def __init__(self, x: Expression, threshold: Expression) -> None:
        super().__init__(x.shape, x, threshold)

    def _threshold_value(self) -> float:
        return float(np.ravel(self.args[1].value)[0])

    def _oracle(self) -> Function:
        threshold = self._threshold_value()
        return ClippedSquare(-threshold, threshold)

    def setting_jacobians(self, u: Array, position: int) -> tuple[ExplicitMatrix, ExplicitMatrix]:
        # Only the entries beyond the threshold depend on it. Their value is 2 M |u| - M^2, and their slope 2 M sign(u).
        overshoot = np.maximum(np.abs(u) - self._threshold_value(), 0)
        signs_beyond = np.sign(u) * (overshoot > 0)
        return 2 * overshoot[:, None], 2 * signs_beyond[:, None]

    def _define_without_settings(self) -> Definition:
        """Define the loss as the minimum over s of s^2 + 2 M max(|x| - s, 0)."""
        s = Variable(self.shape)
        overshoot = pos(abs(self.args[0]) - s)
        return Power(s, 2) + multiply(2 * self.args[1].reshape(()), overshoot), []


class Maximum(Atom):
    """The node of `maximum`."""

    _name = "maximum"
    _monotonicity = INCREASING

    def __init__(self, *args: Expression) -> None:
        super().__init__(common_shape("take the maximum of", *args), *args)

    def derive_sign(self) -> Sign:
        is_nonneg = any(arg.is_nonneg() for arg in self.args)
        is_nonpos = all(arg.is_nonpos() for arg in self.args)
        return Sign(is_nonneg, is_nonpos)

    def evaluate(self, *values: Any) -> Any:
        return reduce(np.maximum, values)

    def jacobian(self, values: Sequence[Array], position: int) -> ExplicitMatrix:
        arg = self.args[position]
        is_largest = np.argmax(np.broadcast_arrays(*values), axis=0) == position
        columns = np.broadcast_to(positions(arg.shape), self.shape).reshape(-1, 1)
        return row_jacobian(is_largest.astype(float), columns, arg.size)

    def _define(self) -> Definition:
        """Define max(a, b) as a + pos(b - a) if a is affine, and any other maximum by an epigraph variable."""
        # Constants sort first, and then affine expressions.
        simplest, *others = sorted(self.args, key=lambda arg: (not arg.is_constant(), not arg.is_affine()))
        if len(others) == 1 and simplest.is_affine():
            return simplest + pos(others[0] - simplest), []
        bound = Variable(self.shape)
        return bound, [arg <= bound for arg in self.args]

    def squared(self) -> Expression | None:
        """Recognise maximum(x, 0) and maximum(0, x) as pos(x), whose square is smooth."""
        if len(self.args) != 2:
            return None
        first, second = self.args
        for floor, x in ((first, second), (second, first)):
            if floor.is_constant() and floor.is_zero() and x.shape == self.shape:
                return SquaredHinge(x)
        return None
