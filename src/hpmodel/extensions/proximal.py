"""A user's own penalty, given by its value and proximal operator."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from hpmodel.atoms.atom import Reduction
from hpmodel.backend.functions.function import Facts, Function
from hpmodel.backend.linear.arrays import Array, largest
from hpmodel.backend.linear.curvature import Curvature, ImplicitBlock
from hpmodel.expressions.expression import ANY_SIGN, Expression
from hpmodel.expressions.rearrange import as_expression

_VANISHING_STEP = 1e-30  # with which a proximal operator projects onto its domain
_DISTANT, _AGREED = (1e6, 1e9), 1e-5  # far enough to see a set's edge, and near enough for rounding to spare it
_SHORT_STEP = 1e-7  # of the argument's size, which balances the step's own error against rounding

Value = Callable[[Array], float]
Prox = Callable[[Array, float], Array]


class _Declared(Function):
    facts = Facts(caveat="is convex by declaration only")
    is_finite_at_edge = True

    def __init__(self, name: str, value: Value, prox: Prox, shape: tuple[int, ...], is_domain: bool = False) -> None:
        self.name, self._value, self._prox, self.shape = name, value, prox, shape
        self.width, self.is_indicator = int(np.prod(shape)), is_domain

    def kind(self) -> Hashable:
        return id(self)

    def domain(self) -> Function:
        return _Declared(self.name, self._value, self._prox, self.shape, is_domain=True)

    def value(self, u: Array) -> Array:
        return np.array([float(self._value(u.reshape(self.shape).copy()))])

    def _point(self, v: Array, step: float) -> Array:
        point = np.asarray(self._prox(v.reshape(self.shape).copy(), step), float)
        if point.shape != self.shape or (np.isfinite(v).all() and not np.isfinite(point).all()):
            raise ValueError(f"The proximal operator of {self.name} must return finite numbers of shape {self.shape}.")
        return point.ravel()

    def dual_pair(self, y: Array) -> tuple[Array, Array]:
        """A domain's support function shows in the projections of distant points, if they agree."""
        if not self.is_indicator:
            return super().dual_pair(y)
        unit = (largest(self._point(np.zeros(len(y)), _VANISHING_STEP)) or 1.0) / (largest(y) or 1.0)
        near, far = (y @ self._point(distance * unit * y, _VANISHING_STEP) for distance in _DISTANT)
        spread = abs(far - near)
        return y, np.array([far + spread if spread <= _AGREED * largest(y) ** 2 * unit else np.inf])

    def subgradient(self, u: Array) -> Array:
        """The one at the end of a short proximal step."""
        step = _SHORT_STEP * (largest(u) or 1.0)
        return (u - self._point(u, step)) / step

    def prox(self, v: Array, step: Array) -> tuple[Array, Curvature]:
        """The Jacobian comes from finite differences. With a vanishing step, a prox projects onto the domain."""
        length = _VANISHING_STEP if self.is_indicator else float(step[0])
        point = self._point(v, length)
        nudge = 1e-6 * np.linalg.norm(v - point) + 1e-9 * np.linalg.norm(v) + 1e-100

        def product(direction: Array) -> Array:
            reach = nudge / (np.linalg.norm(direction) + 1e-200)
            return direction - (self._point(v + reach * direction, length) - point) / reach

        signs = np.random.default_rng(0).choice([-1.0, 1.0], len(v))
        return point, Curvature(np.zeros(len(v)), (), ImplicitBlock(product, np.clip(signs * product(signs), 0, 1)))


class _Penalty(Reduction):
    _range = ANY_SIGN

    def __init__(self, x: Expression, function: _Declared) -> None:
        self._name, self._function = function.name, function
        super().__init__(x)

    def _oracle(self) -> Function:
        return self._function


def prox_atom(value: Value, prox: Prox, name: str = "penalty") -> Callable[[Any], Expression]:
    """Make an atom from a convex function h.

    `value(x)` is h(x), and `prox(v, step)` is the z that minimises step * h(z) + |z - v|^2 / 2.
    Convexity is taken on trust, so no plan names a theorem for a model that uses the atom.
    """
    if not (callable(value) and callable(prox)):
        raise TypeError("prox_atom needs two functions: value(x) and prox(v, step).")

    def atom(x: Any) -> Expression:
        x = as_expression(x)
        return _Penalty(x, _Declared(name, value, prox, x.shape))

    return atom
