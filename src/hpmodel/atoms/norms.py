"""Norms of vectors and matrices, and total variation."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from hpmodel.atoms import hinges, order
from hpmodel.atoms.affine import vec
from hpmodel.atoms.atom import INCREASING, INCREASING_IN_MAGNITUDE, Alias, Definition, Reduction
from hpmodel.atoms.checks import fixed_number
from hpmodel.atoms.entropy import PerspectiveOf
from hpmodel.atoms.oracles.powers import Monomial
from hpmodel.atoms.quadratic import euclidean_norm
from hpmodel.atoms.sequences import diff
from hpmodel.atoms.spectral import normNuc, sigma_max
from hpmodel.atoms.stacking import vstack
from hpmodel.backend.linear.arrays import Array, ExplicitMatrix, divide_or_zero
from hpmodel.expressions.algebra import multiply
from hpmodel.expressions.expression import Convexity, Expression
from hpmodel.expressions.leaves import Variable
from hpmodel.expressions.rearrange import Axis, as_expression, as_rows, sum_entries

# These are the ways in which a user may write the order p = infinity.
_INFINITY = ("inf", "Inf", np.inf)


def norm(x: Any, p: float | str = 2, axis: Axis = None, keepdims: bool = False) -> Expression:
    """The p-norm of a vector, or the matrix norm of order 1, 2, "inf", "fro" or "nuc".

    For a vector, or along an axis, it is `pnorm`. For a matrix without an axis, it is:

    - for p = 1, the largest sum of absolute values in a column;
    - for p = "inf", the largest sum of absolute values in a row;
    - for p = 2, the largest singular value;
    - for p = "nuc", the sum of the singular values;
    - for p = "fro", the 2-norm of all entries.

    A norm is convex and nonnegative, and is defined everywhere. It increases for x ≥ 0 and decreases for x ≤ 0, except
    that the two norms of singular values need an affine argument. For p < 1, see `pnorm`.

    Parameters
    ----------
    x : Expression or array_like
        A vector or a matrix, or an array of any shape if `axis` is given.
    p : float or {"inf", "fro", "nuc"}, default 2
        The order of the norm. `np.inf` is the same as "inf".
    axis : int or tuple of int, default None
        The axis or axes to take vector norms along. None takes one norm of the whole vector or matrix.
    keepdims : bool, default False
        Whether the reduced axes stay in the result, with length one. It applies to vector norms and to "fro".

    Returns
    -------
    Expression
        A scalar, or an expression with the axes that were not reduced.

    Examples
    --------
    >>> print(hp.norm([3, 4]).value)
    5.0
    >>> A = np.array([[3, 4], [0, -2]])
    >>> print(hp.norm(A, 2, axis=1).value)
    [5. 2.]
    >>> print(hp.norm(A, 1).value)
    6.0
    """
    x = as_expression(x)
    if p == "fro":
        return pnorm(x, 2, axis, keepdims)
    if axis is not None or x.ndim < 2:
        return pnorm(x, p, axis, keepdims)
    return _matrix_norm(x, p, keepdims)


def _matrix_norm(x: Expression, p: float | str, keepdims: bool) -> Expression:
    if p == "nuc":
        return normNuc(x)
    if x.ndim == 2 and x.shape[0] == 1:
        # For a single row, the matrix norms of orders 1 and infinity are the vector norms of the opposite orders.
        if p == 1:
            return pnorm(x, "inf", keepdims=keepdims)
        if p in _INFINITY:
            return pnorm(x, 1, keepdims=keepdims)
    if 1 in x.shape:
        return pnorm(x, p, keepdims=keepdims)
    if p == 1:
        return order.max(norm1(x, axis=0))
    if p in _INFINITY:
        return order.max(norm1(x, axis=1))
    if p == 2:
        return sigma_max(x)
    raise ValueError(f"There is no matrix norm of order {p!r}. For the entries' p-norm, use pnorm.")


def pnorm(
    x: Any,
    p: float | str = 2,
    axis: Axis = None,
    keepdims: bool = False,
    max_denom: int | None = None,
    approx: bool | None = None,
) -> Expression:
    """The p-norm of the entries: the p-th root of the sum of |x|ᵖ.

    A matrix is treated as one long vector. For p ≥ 1 it is convex and defined everywhere, and it increases for x ≥ 0
    and decreases for x ≤ 0. For p < 1 it is not a norm: it is concave and increasing, with the domain x ≥ 0. It is
    nonnegative in both cases.

    Parameters
    ----------
    x : Expression or array_like
        The argument, of any shape.
    p : float or "inf", default 2
        The order: a fixed number other than zero, or infinity.
    axis : int or tuple of int, default None
        The axis or axes to reduce. None reduces all entries to one number.
    keepdims : bool, default False
        Whether the reduced axes stay in the result, with length one.
    max_denom : int, default None
        Accepted for compatibility with CVXPY, and ignored.
    approx : bool, default None
        Accepted for compatibility with CVXPY, and ignored. The atom is always exact.

    Returns
    -------
    Expression
        A scalar, or an expression with the axes that were not reduced.

    Examples
    --------
    Since 3³ + 4³ + 5³ = 6³:

    >>> print(hp.pnorm([3, -4, 5], 3).value.round(3))
    6.0
    """
    x = as_expression(x)
    if p in _INFINITY:
        return norm_inf(x, axis, keepdims)
    if isinstance(p, str) or fixed_number(p, "The order p") == 0:
        raise ValueError(f"There is no norm of order {p!r}.")
    if p == 1:
        return norm1(x, axis, keepdims)
    if p == 2:
        return euclidean_norm(x, axis, keepdims)
    is_of_moduli = x.is_complex() and float(p) > 1
    return PNorm(hinges.abs(x) if is_of_moduli else x, float(p), axis, keepdims)


def norm1(x: Any, axis: Axis = None, keepdims: bool = False) -> Expression:
    """The sum of the absolute values of the entries.

    It is convex and nonnegative, and is defined everywhere. It increases for x ≥ 0 and decreases for x ≤ 0.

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
    >>> print(hp.norm1([3, -4]).value)
    7.0
    """
    x = as_expression(x)
    printed_options = [] if axis is None else [f"axis={axis}"]
    return Alias(sum_entries(hinges.abs(x), axis, keepdims), "norm1", x, *printed_options)


def l1(x: Any, weights: Any = None) -> Expression:
    """The weighted sum of the absolute values of the entries.

    This is Σ wᵢ |xᵢ|. It is convex and nonnegative, and is defined everywhere. It increases for x ≥ 0 and decreases for
    x ≤ 0. CVXPY has no such atom.

    Parameters
    ----------
    x : Expression or array_like
        The argument, of any shape.
    weights : Expression or array_like, default None
        Nonnegative constants that broadcast with `x`, and may depend on parameters. A zero leaves its entry
        unpenalised. None gives `norm1(x)`.

    Returns
    -------
    Expression
        A scalar.

    Examples
    --------
    >>> print(hp.l1([5, 3, -4], weights=[0, 1, 2]).value)
    11.0
    """
    if weights is None:
        return norm1(x)
    x = as_expression(x)
    weights = as_expression(weights)
    if not (weights.is_constant() and weights.is_nonneg()):
        raise ValueError(f"The weights of l1 must be constant and nonnegative, and {weights} is not.")
    return Alias(sum_entries(multiply(weights, hinges.abs(x))), "l1", x, weights)


def norm2(x: Any, axis: Axis = None) -> Expression:
    """The Euclidean norm of a vector, or the largest singular value of a matrix.

    This is `norm(x, 2, axis)`. It is convex and nonnegative, and is defined everywhere. The Euclidean norm increases
    for x ≥ 0 and decreases for x ≤ 0. The singular value needs an affine argument.

    Parameters
    ----------
    x : Expression or array_like
        A vector or a matrix, or an array of any shape if `axis` is given.
    axis : int or tuple of int, default None
        The axis or axes to take Euclidean norms along. None takes one norm of the whole vector or matrix.

    Returns
    -------
    Expression
        A scalar, or an expression with the axes that were not reduced.

    Examples
    --------
    >>> print(hp.norm2([3, -4]).value)
    5.0
    """
    return norm(x, 2, axis)


def norm_inf(x: Any, axis: Axis = None, keepdims: bool = False) -> Expression:
    """The largest absolute value of the entries.

    It is convex and nonnegative, and is defined everywhere. It increases for x ≥ 0 and decreases for x ≤ 0.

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
    >>> print(hp.norm_inf([3, -4]).value)
    4.0
    """
    x = as_expression(x)
    return Alias(order.SumLargest(hinges.abs(x), 1, axis, keepdims), "norm_inf", x)


def mixed_norm(X: Any, p: float | str = 2, q: float | str = 1) -> Expression:
    """The q-norm of the vector of the rows' p-norms.

    The defaults give the penalty of the group lasso, with one group in each row. For p ≥ 1 and q ≥ 1 it is convex and
    nonnegative, and is defined everywhere. It then increases for X ≥ 0 and decreases for X ≤ 0.

    Parameters
    ----------
    X : Expression or array_like
        A matrix.
    p : float or "inf", default 2
        The order of the norm of each row.
    q : float or "inf", default 1
        The order of the norm that combines the rows.

    Returns
    -------
    Expression
        A scalar.

    Examples
    --------
    >>> print(hp.mixed_norm(np.array([[3, 4], [0, -2]])).value)
    7.0
    """
    return norm(norm(X, p, axis=1), q)


def tv(value: Any, *args: Any) -> Expression:
    """The total variation of a vector, or the isotropic total variation of an image.

    For a vector it is Σ |xᵢ₊₁ - xᵢ|. For a matrix it is a sum over the pixels outside the last row and column: each
    adds the Euclidean norm of its differences with the pixels to its right and below it, in all channels. It is convex
    and nonnegative, is not monotone, and is defined everywhere.

    Parameters
    ----------
    value : Expression or array_like
        A vector, or a matrix that holds an image.
    *args : Expression or array_like
        Further channels of the image, as matrices of the same shape. They are ignored if `value` is a vector.

    Returns
    -------
    Expression
        A scalar.

    Examples
    --------
    >>> print(hp.tv([1, 4, 2]).value)
    5.0
    >>> print(hp.tv(np.array([[0, 3], [4, 9]])).value)
    5.0
    """
    channels = [as_expression(channel) for channel in (value, *args)]
    if channels[0].ndim < 2:
        vector = channels[0]
        return Alias(norm1(diff(vector)), "tv", vector)
    differences = []
    for channel in channels:
        horizontal = diff(channel[:-1], axis=1)
        vertical = diff(channel[:, :-1], axis=0)
        differences += [vec(horizontal, "C"), vec(vertical, "C")]
    pixel_norms = euclidean_norm(vstack(differences), axis=0)
    return Alias(sum_entries(pixel_norms), "tv", *channels)


class PNorm(Reduction):
    """The node of `pnorm`, for orders other than 1, 2 and infinity."""

    _name = "pnorm"
    _is_zero_when_empty = True

    def __init__(self, x: Expression, exponent: float, axis: Axis, keepdims: bool) -> None:
        self.exponent = exponent
        self._printed_options = (f"{exponent:g}",)
        if exponent > 1:
            self.convexity = Convexity.CONVEX
            self._monotonicity = INCREASING_IN_MAGNITUDE
        else:
            self.convexity = Convexity.CONCAVE
            self._monotonicity = INCREASING
        super().__init__(x, axis, keepdims)

    def evaluate(self, *values: Any) -> Any:
        if self._has_empty_argument:
            return np.zeros(self.shape)
        rows = as_rows(np.asarray(values[0]), self.axis)
        norms = np.linalg.norm(rows, self.exponent, axis=1)
        is_outside_domain = (self.exponent < 1) & (rows.min(axis=1) < 0)
        return np.where(is_outside_domain, -np.inf, norms).reshape(self.shape)

    def jacobian(self, values: Sequence[Array], position: int) -> ExplicitMatrix:
        rows = as_rows(values[0], self.axis)
        norms = self.evaluate(*values).reshape(-1, 1)
        normalised = divide_or_zero(np.abs(rows), norms)
        return self._jacobian_from_rows(np.sign(rows) * normalised ** (self.exponent - 1))

    def _define(self) -> Definition:
        """Define the norm as the t at which the sum of the perspectives t (|x| / t)^p equals t."""
        rows = self._argument_rows()
        t = Variable((self.size, 1))
        monomial = Monomial(self.exponent)
        # A perspective takes nonnegative arguments only. For p < 1, that is the atom's domain anyway.
        magnitudes = Variable(rows.shape) if self.exponent > 1 else rows
        perspectives = PerspectiveOf(monomial, magnitudes, t)
        constraints = [perspectives.sum(axis=1, keepdims=True) <= monomial.sign * t]
        if self.exponent > 1:
            constraints.append(hinges.abs(rows) <= magnitudes)
        return self._in_result_shape(t), constraints
