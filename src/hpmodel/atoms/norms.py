"""Vector norms, and the means and spreads that are built like them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from hpmodel.atoms import hinges, order
from hpmodel.atoms.affine import diff, vec, vstack
from hpmodel.atoms.atom import AWAY_FROM_ZERO, RISING, Alias, Definition, Reduction, number
from hpmodel.atoms.entropy import PerspectiveOf, rel_entr
from hpmodel.atoms.powers import Monomial, power
from hpmodel.atoms.quadratic import EuclideanNorm, sum_squares
from hpmodel.atoms.spectral import normNuc, sigma_max
from hpmodel.backend.linear.arrays import Array, ExplicitMatrix, ratio
from hpmodel.expressions.algebra import multiply
from hpmodel.expressions.expression import Convexity, Expression
from hpmodel.expressions.leaves import Variable
from hpmodel.expressions.rearrange import Axis, as_expression, as_rows, total


class PNorm(Reduction):
    _name = "pnorm"
    _vanishes_on_nothing = True

    def __init__(self, x: Expression, exponent: float, axis: Axis, keepdims: bool) -> None:
        self._exponent, self._settings = exponent, (f"{exponent:g}",)
        self.convexity, self._monotonicity = (
            (Convexity.CONVEX, AWAY_FROM_ZERO) if exponent > 1 else (Convexity.CONCAVE, RISING)
        )
        super().__init__(x, axis, keepdims)

    def evaluate(self, *values: Any) -> Any:
        if self._is_of_nothing:
            return np.zeros(self.shape)
        rows = as_rows(np.asarray(values[0]), self._axis)
        norms = np.linalg.norm(rows, self._exponent, axis=1)
        return np.where((self._exponent < 1) & (rows.min(axis=1) < 0), -np.inf, norms).reshape(self.shape)

    def jacobian(self, values: Sequence[Array], position: int) -> ExplicitMatrix:
        rows = as_rows(values[0], self._axis)
        shares = ratio(np.abs(rows), self.evaluate(*values).reshape(-1, 1))
        return self._jacobian_by_rows(np.sign(rows) * shares ** (self._exponent - 1))

    def _define(self) -> Definition:
        """The norm is the t at which the sum of t (x / t)^p equals t."""
        rows, level, monomial = self._as_matrix(), Variable((self.size, 1)), Monomial(self._exponent)
        sizes = Variable(rows.shape) if self._exponent > 1 else rows
        balance = PerspectiveOf(monomial, sizes, level).sum(axis=1, keepdims=True) <= monomial.sign * level
        return self._shaped(level), [balance] if sizes is rows else [balance, hinges.abs(rows) <= sizes]


class GeoMean(Reduction):
    _name, convexity, _monotonicity = "geo_mean", Convexity.CONCAVE, RISING

    def __init__(self, x: Any, weights: Any, axis: Axis, keepdims: bool) -> None:
        super().__init__(x, axis, keepdims)
        given: Array = np.ones(self._width) if weights is None else np.ravel(as_expression(weights).value)
        if len(given) != self._width or given.min() < 0 or not given.any():
            raise ValueError(f"geo_mean needs {self._width} nonnegative weights, not all zero.")
        self._counted = np.flatnonzero(given)
        self._weights = given[self._counted] / given.sum()

    def evaluate(self, *values: Any) -> Any:
        rows = as_rows(np.asarray(values[0]), self._axis)[:, self._counted]
        return np.where(rows.min(axis=1) < 0, -np.inf, np.exp(np.log(rows) @ self._weights)).reshape(self.shape)

    def jacobian(self, values: Sequence[Array], position: int) -> ExplicitMatrix:
        rows = as_rows(values[0], self._axis)
        gradients = np.zeros(rows.shape)
        gradients[:, self._counted] = self.evaluate(*values).reshape(-1, 1) * self._weights / rows[:, self._counted]
        return self._jacobian_by_rows(gradients)

    def _define(self) -> Definition:
        level = Variable((self.size, 1))
        return self._shaped(level), [rel_entr(level, self._as_matrix()[:, self._counted]) @ self._weights <= 0]


def norm1(x: Any, axis: Axis = None, keepdims: bool = False) -> Expression:
    """The sum of the absolute values. Example: `norm1(M - 1, axis=0)`."""
    x = as_expression(x)
    return Alias(total(hinges.abs(x), axis, keepdims), "norm1", x, *([] if axis is None else [f"axis={axis}"]))


def l1(x: Any, weights: Any = None) -> Expression:
    """The sum of weights * |x|; without weights, `norm1`. Example: `l1(v - 1, [1, 0, 2, 3])`."""
    if weights is None:
        return norm1(x)
    x, weights = as_expression(x), as_expression(weights)
    if not (weights.is_constant() and weights.is_nonneg()):
        raise ValueError(f"The weights of l1 must be constant and nonnegative, and {weights} is not.")
    return Alias(total(multiply(weights, hinges.abs(x))), "l1", x, weights)


def norm2(x: Any, axis: Axis = None) -> Expression:
    """The same as `norm(x, 2)`. Example: `norm2(v)`."""
    return norm(x, 2, axis)


def norm_inf(x: Any, axis: Axis = None, keepdims: bool = False) -> Expression:
    """The largest absolute value. Example: `norm_inf(v - 1)`."""
    x = as_expression(x)
    return Alias(order.max(hinges.abs(x), axis, keepdims), "norm_inf", x)


def pnorm(
    x: Any,
    p: float | str = 2,
    axis: Axis = None,
    keepdims: bool = False,
    max_denom: int | None = None,
    approx: bool | None = None,
) -> Expression:
    """The p-th root of the sum of |x|^p; concave, on x >= 0, for p < 1. Example: `pnorm(v - 1, 3)`."""
    x = as_expression(x)
    if p in ("inf", "Inf", np.inf):
        return norm_inf(x, axis, keepdims)
    if isinstance(p, str) or number(p, "The order p") == 0:
        raise ValueError(f"There is no norm of order {p!r}.")
    if p == 1:
        return norm1(x, axis, keepdims)
    return EuclideanNorm(x, axis, keepdims) if p == 2 else PNorm(x, float(p), axis, keepdims)


def norm(x: Any, p: float | str = 2, axis: Axis = None, keepdims: bool = False) -> Expression:
    """A vector's p-norm, or a matrix's norm of order 1, 2, "inf", "fro" or "nuc". Example: `norm(M, 2, axis=1)`."""
    x = as_expression(x)
    if p == "fro":
        return pnorm(x, 2, axis, keepdims)
    if axis is not None or x.ndim < 2:
        return pnorm(x, p, axis, keepdims)
    if p in (1, "inf", "Inf", np.inf):
        if x.ndim == 2 and x.shape[0] == 1:
            # The matrix norms of a row are the opposite vector norms.
            return pnorm(x, "inf" if p == 1 else 1, keepdims=keepdims)
        if 1 not in x.shape:
            return order.max(norm1(x, axis=0 if p == 1 else 1))
    if 1 in x.shape and p != "nuc":
        return pnorm(x, p, keepdims=keepdims)
    if p in (2, "nuc"):
        return sigma_max(x) if p == 2 else normNuc(x)
    raise ValueError(f"There is no matrix norm of order {p!r}. For the entries' p-norm, use pnorm.")


def mixed_norm(X: Any, p: float | str = 2, q: float | str = 1) -> Expression:
    """The q-norm of the rows' p-norms. Example: `mixed_norm(M, 2, 1)`."""
    return norm(norm(X, p, axis=1), q)


def tv(value: Any, *args: Any) -> Expression:
    """Total variation of a vector, or isotropic total variation of one or more images. Example: `tv(M)`."""
    images = [as_expression(image) for image in (value, *args)]
    if images[0].ndim < 2:
        return Alias(norm1(diff(images[0])), "tv", images[0])
    steps = [vec(step, "C") for image in images for step in (diff(image[:-1], axis=1), diff(image[:, :-1], axis=0))]
    return Alias(total(EuclideanNorm(vstack(steps), axis=0)), "tv", *images)


def geo_mean(
    x: Any,
    p: Any = None,
    max_denom: int | None = None,
    approx: bool | None = None,
    *,
    axis: Axis = None,
    keepdims: bool = False,
) -> Expression:
    """The geometric mean, with weights p. Example: `geo_mean(v, [1, 2, 1, 4])`."""
    return GeoMean(x, p, axis, keepdims)


def inv_prod(value: Any, approx: bool | None = None) -> Expression:
    """The inverse of the product of positive entries. Example: `inv_prod(v)`."""
    x = as_expression(value)
    return Alias(power(geo_mean(x), -x.size), "inv_prod", x)


def harmonic_mean(x: Any) -> Expression:
    """The harmonic mean. Example: `harmonic_mean(v)`."""
    x = as_expression(x)
    return Alias(x.size * pnorm(x, -1), "harmonic_mean", x)


def _deviations(x: Expression, axis: int | None, ddof: int) -> tuple[Expression, int]:
    centre = x.mean(axis, keepdims=True)
    return x - centre, x.size // centre.size - ddof


def var(x: Any, axis: int | None = None, keepdims: bool = False, ddof: int = 0) -> Expression:
    """The variance of the entries. Example: `var(v)`."""
    x = as_expression(x)
    deviations, freedom = _deviations(x, axis, ddof)
    return Alias(sum_squares(deviations, axis, keepdims) / freedom, "var", x)


def std(x: Any, axis: int | None = None, keepdims: bool = False, ddof: int = 0) -> Expression:
    """The standard deviation of the entries. Example: `std(M, axis=0)`."""
    x = as_expression(x)
    deviations, freedom = _deviations(x, axis, ddof)
    return Alias(EuclideanNorm(deviations, axis, keepdims) / freedom**0.5, "std", x)
