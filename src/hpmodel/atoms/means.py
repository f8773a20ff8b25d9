"""Geometric and harmonic means, and measures of spread about the arithmetic mean."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from hpmodel.atoms import norms
from hpmodel.atoms.atom import DECREASING, INCREASING, Alias, Definition, Reduction
from hpmodel.atoms.entropy import PerspectiveOf, rel_entr
from hpmodel.atoms.oracles.powers import Monomial
from hpmodel.atoms.powers import power
from hpmodel.atoms.quadratic import euclidean_norm, sum_squares
from hpmodel.atoms.stacking import hstack
from hpmodel.backend.linear.arrays import Array, ExplicitMatrix
from hpmodel.expressions.expression import Convexity, Expression
from hpmodel.expressions.leaves import Variable
from hpmodel.expressions.rearrange import Axis, as_expression, as_rows


def geo_mean(
    x: Any,
    p: Any = None,
    max_denom: int | None = None,
    approx: bool | None = None,
    *,
    axis: Axis = None,
    keepdims: bool = False,
) -> Expression:
    """The geometric mean of the entries, with optional weights p.

    This is the product of the powers xᵢ^wᵢ, where w = p / sum(p). It is concave, increasing and nonnegative. Its
    domain is xᵢ ≥ 0 for each entry that has a positive weight.

    Parameters
    ----------
    x : Expression or array_like
        The argument, of any shape.
    p : array_like, default None
        One fixed, nonnegative weight for each entry of a mean, not all zero. None gives equal weights.
    max_denom : int, default None
        Accepted for compatibility with CVXPY, and ignored.
    approx : bool, default None
        Accepted for compatibility with CVXPY, and ignored. The atom is always exact.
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
    >>> print(hp.geo_mean([2, 8]).value.round(3))
    4.0
    >>> print(hp.geo_mean([1, 8], p=[2, 1]).value.round(3))
    2.0
    """
    return GeoMean(x, p, axis, keepdims)


def inv_prod(value: Any, approx: bool | None = None) -> Expression:
    """The reciprocal of the product of the entries, for positive entries.

    It is convex, decreasing and positive on its domain, where every entry is positive.

    Parameters
    ----------
    value : Expression or array_like
        The argument, of any shape.
    approx : bool, default None
        Accepted for compatibility with CVXPY, and ignored. The atom is always exact.

    Returns
    -------
    Expression
        A scalar.

    Examples
    --------
    >>> print(hp.inv_prod([2, 4]).value.round(3))
    0.125
    """
    x = as_expression(value)
    return Alias(power(geo_mean(x), -x.size), "inv_prod", x)


def harmonic_mean(x: Any) -> Expression:
    """The harmonic mean of the entries.

    For n entries it is n / Σ (1 / xᵢ). It is concave, increasing and nonnegative. Its domain is x ≥ 0, and it is zero
    if any entry is.

    Parameters
    ----------
    x : Expression or array_like
        The argument, of any shape.

    Returns
    -------
    Expression
        A scalar.

    Examples
    --------
    >>> print(hp.harmonic_mean([2, 6]).value.round(3))
    3.0
    """
    x = as_expression(x)
    return Alias(x.size * norms.pnorm(x, -1), "harmonic_mean", x)


def var(x: Any, axis: int | None = None, keepdims: bool = False, ddof: int = 0) -> Expression:
    """The variance of the entries.

    For n entries it is Σ (xᵢ - mean(x))² / (n - ddof). It is convex and nonnegative, is not monotone, and is defined
    everywhere.

    Parameters
    ----------
    x : Expression or array_like
        The argument, of any shape.
    axis : int, default None
        The axis to reduce. None reduces all entries to one number.
    keepdims : bool, default False
        Whether the reduced axes stay in the result, with length one.
    ddof : int, default 0
        What is subtracted from n in the divisor, as in NumPy. Use 1 for the unbiased estimate from a sample.

    Returns
    -------
    Expression
        A scalar, or an expression with the axes that were not reduced.

    Examples
    --------
    >>> print(hp.var([1, 5]).value)
    4.0
    >>> print(hp.var([1, 5], ddof=1).value)
    8.0
    """
    x = as_expression(x)
    deviations, sample_size = _deviations_from_mean(x, axis)
    return Alias(sum_squares(deviations, axis, keepdims) / (sample_size - ddof), "var", x)


def std(x: Any, axis: int | None = None, keepdims: bool = False, ddof: int = 0) -> Expression:
    """The standard deviation of the entries.

    For n entries it is the square root of Σ (xᵢ - mean(x))² / (n - ddof). It is convex and nonnegative, is not
    monotone, and is defined everywhere.

    Parameters
    ----------
    x : Expression or array_like
        The argument, of any shape.
    axis : int, default None
        The axis to reduce. None reduces all entries to one number.
    keepdims : bool, default False
        Whether the reduced axes stay in the result, with length one.
    ddof : int, default 0
        What is subtracted from n in the divisor, as in NumPy.

    Returns
    -------
    Expression
        A scalar, or an expression with the axes that were not reduced.

    Examples
    --------
    >>> print(hp.std([1, 5]).value.round(3))
    2.0
    """
    x = as_expression(x)
    deviations, sample_size = _deviations_from_mean(x, axis)
    return Alias(euclidean_norm(deviations, axis, keepdims) / (sample_size - ddof) ** 0.5, "std", x)


def _deviations_from_mean(x: Expression, axis: int | None) -> tuple[Expression, int]:
    """Return x minus its means along the axis, and the number of entries in each mean."""
    means = x.mean(axis, keepdims=True)
    return x - means, x.size // means.size


class GeoMean(Reduction):
    """The node of `geo_mean`.

    Attributes
    ----------
    support
        The places in a row that have a positive weight. The other entries are ignored, and may be negative.
    weights
        The weights of those places, which add up to one.
    """

    _name = "geo_mean"
    convexity = Convexity.CONCAVE
    _monotonicity = INCREASING

    def __init__(self, x: Any, p: Any, axis: Axis, keepdims: bool) -> None:
        super().__init__(x, axis, keepdims)
        weights: Array = np.ones(self._width) if p is None else np.ravel(as_expression(p).value)
        if len(weights) != self._width or weights.min() < 0 or not weights.any():
            raise ValueError(f"geo_mean needs {self._width} nonnegative weights, not all zero.")
        self.support = np.flatnonzero(weights)
        self.weights = weights[self.support] / weights.sum()

    def evaluate(self, *values: Any) -> Any:
        rows = as_rows(np.asarray(values[0]), self.axis)[:, self.support]
        means = np.exp(np.log(rows) @ self.weights)
        is_outside_domain = rows.min(axis=1) < 0
        return np.where(is_outside_domain, -np.inf, means).reshape(self.shape)

    def jacobian(self, values: Sequence[Array], position: int) -> ExplicitMatrix:
        rows = as_rows(values[0], self.axis)
        means = self.evaluate(*values).reshape(-1, 1)
        gradients = np.zeros(rows.shape)
        gradients[:, self.support] = means * self.weights / rows[:, self.support]
        return self._jacobian_from_rows(gradients)

    def _define(self) -> Definition:
        """Use means of pairs where the weights allow that, since second-order cones are the more robust.

        With equal weights, the mean is the largest t that is below the mean of the entries and of enough copies of t
        to make a power of two. With others, it is the largest t for which the weighted sum of t log(t / x) is at most
        zero.
        """
        rows = self._argument_rows()[:, self.support]
        count = len(self.support)
        if count == 2:
            return self._in_result_shape(_pair_means(rows, self.weights[0])), []
        t = Variable((self.size, 1))
        if count == 1 or (self.weights != self.weights[0]).any():
            return self._in_result_shape(t), [rel_entr(t, rows) @ self.weights <= 0]
        padding = (1 << (count - 1).bit_length()) - count
        means = hstack([rows, t @ np.ones((1, padding))]) if padding else rows
        while means.shape[1] > 1:
            means = _pair_means(means, 0.5)
        return self._in_result_shape(t), [t <= means]


class _NegatedPairMean(PerspectiveOf):
    """-x^w y^(1 - w), which is the perspective of -u^w."""

    _monotonicity = DECREASING


def _pair_means(rows: Expression, first_weight: float) -> Expression:
    """Return the weighted geometric mean of each even column with the next."""
    return -_NegatedPairMean(Monomial(float(first_weight)), rows[:, ::2], rows[:, 1::2])
