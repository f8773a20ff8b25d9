"""Exponentials and logarithms, and the losses that are made of them."""

from __future__ import annotations

from typing import Any

from hpmodel.atoms.atom import INCREASING, NOT_MONOTONE, Alias, Definition, Elementwise, Reduction
from hpmodel.atoms.oracles.exponential import Exponential, SoftMaximum, Softplus, TimesExponential
from hpmodel.backend.functions.function import Function
from hpmodel.backend.functions.scalar import NegativeLog
from hpmodel.expressions.algebra import multiply
from hpmodel.expressions.expression import ANY_SIGN, NONNEG, Convexity, Expression, Sign
from hpmodel.expressions.rearrange import Axis, as_expression


def exp(x: Any) -> Expression:
    """The exponential eˣ of each entry.

    It is convex, increasing and positive, and is defined everywhere.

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
    >>> print(hp.exp([0, 1]).value.round(3))
    [1.    2.718]
    """
    return Exp(x)


def logistic(x: Any) -> Expression:
    """The logistic loss log(1 + eˣ) of each entry.

    This is the softplus function, and not the sigmoid, which is its derivative. It is convex, increasing and positive,
    and is defined everywhere.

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
    The loss is log 2 at zero, and close to x for a large x:

    >>> print(hp.logistic([0, 1000]).value.round(3).tolist())
    [0.693, 1000.0]
    """
    return Logistic(x)


def log(x: Any) -> Expression:
    """The natural logarithm of each entry.

    It is concave and increasing. Its domain is x > 0.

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
    The maximum of log(x) - x / 2 is where 1 / x = 1 / 2:

    >>> x = hp.Variable()
    >>> _ = hp.Problem(hp.Maximize(hp.log(x) - x / 2)).solve()
    >>> print(x.value.round(2))
    2.0
    """
    return Log(x)


def log1p(x: Any) -> Expression:
    """The logarithm log(1 + x) of each entry.

    It is concave and increasing, and has the sign of x. Its domain is x > -1.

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
    >>> print(hp.log1p([1, 3]).value.round(3))
    [0.693 1.386]
    """
    x = as_expression(x)
    return Alias(Log(1 + x), "log1p", x, sign=x.signs)


def xexp(x: Any) -> Expression:
    """The product x eˣ of each entry, for x ≥ 0.

    It is convex, increasing and nonnegative on its domain, x ≥ 0. The argument must be affine, or else convex and
    known to be nonnegative.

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
    >>> print(hp.xexp([0, 1]).value.round(3))
    [0.    2.718]
    """
    return XExp(x)


def exp_loss(t: Any, y: Any) -> Expression:
    """The loss y exp(-t/2) + exp(t/2) of each entry, for Poisson regression on counts y.

    It is least where the predicted mean exp(t) equals y. It is convex and positive, is not monotone in t, and is
    defined everywhere. CVXPY has no such atom.

    Parameters
    ----------
    t : Expression or array_like
        The logarithms of the predicted means, such as `X @ w`.
    y : Expression or array_like
        The counts. They must be constant and nonnegative, and may depend on parameters.

    Returns
    -------
    Expression
        An expression of the shape that the arguments broadcast to.

    Examples
    --------
    >>> print(hp.exp_loss(0, [0, 1, 4]).value)
    [1. 2. 5.]
    """
    t = as_expression(t)
    y = as_expression(y)
    if not (y.is_constant() and y.is_nonneg()):
        raise ValueError(f"The counts of exp_loss must be constant and nonnegative, and {y} is not.")
    return Alias(multiply(y, Exp(t / -2)) + Exp(t / 2), "exp_loss", t, y)


def log_sum_exp(x: Any, axis: Axis = None, keepdims: bool = False) -> Expression:
    """The logarithm of the sum of the exponentials of the entries.

    This is log Σ exp(xᵢ), a smooth upper bound on the largest entry. It is convex and increasing, and is defined
    everywhere.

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
    Two equal entries give their value plus log 2:

    >>> print(hp.log_sum_exp([5, 5]).value.round(3))
    5.693
    """
    return LogSumExp(x, axis, keepdims)


class Exp(Elementwise):
    """The node of `exp`."""

    _name = "exp"
    _monotonicity = INCREASING

    def _oracle(self) -> Function:
        return Exponential()


class Logistic(Elementwise):
    """The node of `logistic`."""

    _name = "logistic"
    _monotonicity = INCREASING

    def _oracle(self) -> Function:
        return Softplus()


class Log(Elementwise):
    """The node of `log`."""

    _name = "log"
    convexity = Convexity.CONCAVE
    _value_sign = ANY_SIGN
    _monotonicity = INCREASING

    def _oracle(self) -> Function:
        return NegativeLog()


class XExp(Elementwise):
    """The node of `xexp`."""

    _name = "xexp"

    def monotonicity(self, position: int) -> Sign:
        # The atom is infinite below zero, so it is increasing only in an argument that cannot go there.
        return INCREASING if self.args[0].is_nonneg() else NOT_MONOTONE

    def _oracle(self) -> Function:
        return TimesExponential()


class LogSumExp(Reduction):
    """The node of `log_sum_exp`."""

    _name = "log_sum_exp"
    _monotonicity = INCREASING

    def derive_sign(self) -> Sign:
        return NONNEG if self.args[0].is_nonneg() else ANY_SIGN

    def _oracle(self) -> Function:
        return SoftMaximum(self._width)

    def _define(self) -> Definition | None:
        """Reduce rows of one entry to that entry, and rows (a, b) to a + logistic(b - a), which is elementwise."""
        x = self.args[0]
        if self._width == 1:
            return self._in_result_shape(x), []
        if self._width == 2 and x.is_affine():
            pairs = self._argument_rows()
            return self._in_result_shape(pairs[:, 0] + Logistic(pairs[:, 1] - pairs[:, 0])), []
        return None
