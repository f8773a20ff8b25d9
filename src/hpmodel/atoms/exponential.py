"""Exponentials and logarithms."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from hpmodel.atoms.atom import RISING, Alias, Definition, Elementwise, Reduction
from hpmodel.backend.background import imported
from hpmodel.backend.functions.cones import ConeBuilder, ConeKind, Unknowns, stacked
from hpmodel.backend.functions.function import Facts, Function
from hpmodel.backend.functions.scalar import NegativeLog, Scalar
from hpmodel.backend.kernels import losses
from hpmodel.backend.linear.arrays import TINY, Array, inner
from hpmodel.backend.linear.curvature import Curvature, RankOnes
from hpmodel.expressions.algebra import multiply
from hpmodel.expressions.expression import ANY_SIGN, NONNEG, Convexity, Expression, Sign
from hpmodel.expressions.rearrange import Axis, as_expression

_LEVEL_STEPS, _SETTLED = 40, 1e-14  # Newton's steps for one number, and the share that is rounding


class Exponential(Scalar):
    name = "exp"
    facts = Facts(concordance=1.0)
    cone, slopes, is_invertible = ConeKind.EXPONENTIAL, (0.0, np.inf), True

    def derivatives(self, u: Array) -> tuple[Array, Array, Array]:
        value = np.exp(u)
        return value, value, value

    def inverse_slope(self, y: Array) -> Array:
        return np.log(np.maximum(y, 0))

    def conjugate(self, y: Array) -> Array:
        return -imported("scipy.special").entr(y) - y

    def describe(self, cones: ConeBuilder, u: Unknowns, t: Unknowns, sizes: Array) -> None:
        cones.exponential(u, 1.0, t)


class Softplus(Scalar):
    name = "logistic"
    facts = Facts(smoothness=0.25, concordance=1.0, lipschitz=1.0)
    cone, slopes, is_invertible = ConeKind.EXPONENTIAL, (0.0, 1.0), True

    def derivatives(self, u: Array) -> tuple[Array, Array, Array]:
        small = np.exp(-np.abs(u))  # one exponential that cannot overflow serves all three
        values = np.log1p(small)
        slopes, bends = np.empty_like(u), np.empty_like(u)
        losses.finish_softplus(u, small, values, slopes, bends)
        return values, slopes, bends

    def inverse_slope(self, y: Array) -> Array:
        return imported("scipy.special").logit(np.clip(y, 0, 1))

    def conjugate(self, y: Array) -> Array:
        values = y * np.log(np.maximum(y, 1e-300)) + (1 - y) * np.log1p(np.maximum(-y, 1e-16 - 1))
        return np.where((y < 0) | (y > 1), np.inf, values)

    def describe(self, cones: ConeBuilder, u: Unknowns, t: Unknowns, sizes: Array) -> None:
        first, second = (cones.unknowns(np.ones(len(u))) for _ in range(2))
        cones.exponential(stacked([-t, u - t]), 1.0, stacked([first, second]))
        cones.nonnegative(1.0 - first - second)

    def fenchel_young(
        self, argument: Callable[[], Array], weights: Array, values: Array, gradient: Array, scale: float
    ) -> float:
        """The divergence between two coins, which takes one logarithm for each row."""
        shrunk = gradient / (weights + 1e-300)
        shrunk *= -scale
        logs = np.log1p(shrunk)
        logs += values
        return inner(weights - scale * gradient, logs) + scale * np.log(scale) * float(gradient.sum())


class TimesExponential(Scalar):
    name = "xexp"
    lower, is_finite_at_edge = 0.0, True
    cone = ConeKind.EXPONENTIAL

    def derivatives(self, u: Array) -> tuple[Array, Array, Array]:
        growth = np.exp(u)
        return u * growth, (u + 1) * growth, (u + 2) * growth

    def conjugate(self, y: Array) -> Array:
        u = imported("scipy.special").wrightomega(1 + np.log(np.maximum(y, 1))) - 1
        return y * u * u / (u + 1)

    def describe(self, cones: ConeBuilder, u: Unknowns, t: Unknowns, sizes: Array) -> None:
        squares = cones.unknowns(np.ones(len(u)))
        cones.rotated(squares, 1.0, u)
        cones.exponential(squares, u, t)


class _RowMaximum(Function):
    """What log_sum_exp looks like from far away."""

    def __init__(self, width: int) -> None:
        self.width = width

    def value(self, u: Array) -> Array:
        return u.reshape(-1, self.width).max(axis=1)

    def subgradient(self, u: Array) -> Array:
        is_top = u == self.to_entries(self.value(u))
        return is_top / self.to_entries(self.row_sums(is_top * 1.0))

    def prox(self, v: Array, step: Array) -> tuple[Array, Curvature]:
        """Each row is cut off at the level above which it has `step` in total."""
        rows = v.reshape(-1, self.width)
        totals = np.cumsum(-np.sort(-rows, axis=1), axis=1)
        levels = ((totals - step[:, None]) / np.arange(1, self.width + 1)).max(axis=1, keepdims=True)
        is_cut = (rows >= levels) * 1.0
        shared = RankOnes(np.arange(len(v)).reshape(rows.shape), is_cut, -1 / np.maximum(is_cut.sum(axis=1), 1))
        return np.minimum(rows, levels).ravel(), Curvature(is_cut.ravel(), (shared,))


class SoftMaximum(Function):
    name = "log_sum_exp"
    facts = Facts(smoothness=0.5, concordance=2**0.5, lipschitz=1.0)
    is_smooth = True
    cone = ConeKind.EXPONENTIAL

    def __init__(self, width: int) -> None:
        self.width = width

    def _shares(self, u: Array) -> tuple[Array, Array]:
        rows = u.reshape(-1, self.width)
        top = rows.max(axis=1, keepdims=True)
        shares = np.exp(rows - top)
        totals = shares.sum(axis=1, keepdims=True)
        return (top + np.log(totals)).ravel(), shares / totals

    def value(self, u: Array) -> Array:
        return self._shares(u)[0]

    def expand(self, u: Array, weights: Array) -> tuple[Array, Array, Curvature]:
        values, shares = self._shares(u)
        slopes = (weights[:, None] * shares).ravel()
        return values, slopes, Curvature(slopes, (RankOnes(np.arange(len(u)).reshape(shares.shape), shares, -weights),))

    def conjugate(self, y: Array) -> Array:
        return np.where(np.abs(self.row_sums(y) - 1) < 1e-14, -self.row_sums(imported("scipy.special").entr(y)), np.inf)

    def prox(self, v: Array, step: Array) -> tuple[Array, Curvature]:
        """Each entry moves by omega(v - level), for the level at which a row's moves add up to its step."""
        rows = v.reshape(-1, self.width) + np.log(step)[:, None]
        level = self.value(v) - step  # too low, and from there Newton's method rises without overshooting
        for _ in range(_LEVEL_STEPS):
            moves = imported("scipy.special").wrightomega(rows - level[:, None])
            gains, excess = moves / (1 + moves), moves.sum(axis=1) - step
            if not (excess > _SETTLED * step).any():
                break
            level = level + excess / gains.sum(axis=1)
        coupling = RankOnes(np.arange(len(v)).reshape(rows.shape), gains, -1 / gains.sum(axis=1))
        return v - moves.ravel(), Curvature(gains.ravel(), (coupling,))

    def recession(self, size: int) -> Function:
        return _RowMaximum(self.width)

    def dual_pair(self, y: Array) -> tuple[Array, Array]:
        shares = np.maximum(y, TINY)
        shares /= self.to_entries(self.row_sums(shares))
        return shares, -self.row_sums(imported("scipy.special").entr(shares))

    def describe(self, cones: ConeBuilder, u: Unknowns, t: Unknowns, sizes: Array) -> None:
        shares = cones.unknowns(np.ones(len(u)))
        cones.exponential(u - t.repeated(self.width), 1.0, shares)
        cones.nonnegative(1.0 - shares.summed(self.width))


class Exp(Elementwise):
    _name, _monotonicity, _oracle = "exp", RISING, staticmethod(Exponential)


class Logistic(Elementwise):
    _name, _monotonicity, _oracle = "logistic", RISING, staticmethod(Softplus)


class Log(Elementwise):
    _name, _monotonicity, _oracle = "log", RISING, staticmethod(NegativeLog)
    convexity, _range = Convexity.CONCAVE, ANY_SIGN


class XExp(Elementwise):
    _name, _oracle = "xexp", staticmethod(TimesExponential)

    def monotonicity(self, position: int) -> Sign:
        return Sign(self.args[0].is_nonneg(), False)


class LogSumExp(Reduction):
    _name, _monotonicity = "log_sum_exp", RISING

    def derive_sign(self) -> Sign:
        return NONNEG if self.args[0].is_nonneg() else ANY_SIGN

    def _oracle(self) -> Function:
        return SoftMaximum(self._width)

    def _define(self) -> Definition | None:
        if self._width == 1:
            return self._shaped(self.args[0]), []
        if self._width == 2 and self.args[0].is_affine():
            pairs = self._as_matrix()
            return self._shaped(pairs[:, 0] + Logistic(pairs[:, 1] - pairs[:, 0])), []
        return None


def exp(x: Any) -> Expression:
    """e^x for each entry. Example: `exp(v)`."""
    return Exp(x)


def logistic(x: Any) -> Expression:
    """log(1 + e^x) for each entry. Example: `logistic(v)`."""
    return Logistic(x)


def log(x: Any) -> Expression:
    """The natural logarithm of each entry. Example: `log(v)`."""
    return Log(x)


def log1p(x: Any) -> Expression:
    """log(1 + x) for each entry. Example: `log1p(v)`."""
    x = as_expression(x)
    return Alias(Log(1 + x), "log1p", x, sign=x.signs)


def xexp(x: Any) -> Expression:
    """x e^x for each entry, on x >= 0. Example: `xexp(pos(v))`."""
    return XExp(x)


def exp_loss(t: Any, y: Any) -> Expression:
    """y e^(-t/2) + e^(t/2) for each entry: a Poisson loss for counts y. Example: `exp_loss(v, np.arange(4))`."""
    t, y = as_expression(t), as_expression(y)
    if not (y.is_constant() and y.is_nonneg()):
        raise ValueError(f"The counts of exp_loss must be constant and nonnegative, and {y} is not.")
    return Alias(multiply(y, Exp(t / -2)) + Exp(t / 2), "exp_loss", t, y)


def log_sum_exp(x: Any, axis: Axis = None, keepdims: bool = False) -> Expression:
    """The logarithm of the sum of the exponentials. Example: `log_sum_exp(M, axis=1)`."""
    return LogSumExp(x, axis, keepdims)
