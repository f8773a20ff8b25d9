"""Entropy and divergences."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from hpmodel.atoms.atom import FALLING, NOT_MONOTONE, Alias, Atom, Definition, Elementwise
from hpmodel.atoms.exponential import log
from hpmodel.backend.background import imported
from hpmodel.backend.functions.cones import AffineVector, ConeBuilder, ConeKind, Unknowns
from hpmodel.backend.functions.function import Function
from hpmodel.backend.functions.perspective import Perspective
from hpmodel.backend.functions.scalar import Scalar
from hpmodel.backend.linear.arrays import Array, dense
from hpmodel.expressions import forms
from hpmodel.expressions.algebra import common_shape, multiply
from hpmodel.expressions.expression import ANY_SIGN, NONNEG, Builder, Convexity, Expression, Sign
from hpmodel.expressions.rearrange import as_expression


class NegativeEntropy(Scalar):
    name = "-entr"
    lower, is_finite_at_edge, is_invertible, stays_in_objective = 0.0, True, True, True
    cone, degree = ConeKind.EXPONENTIAL, 1.0

    def derivatives(self, u: Array) -> tuple[Array, Array, Array]:
        logarithm = np.log(u)
        return np.where(u == 0, 0.0, u * logarithm), logarithm + 1, 1 / u

    def conjugate(self, y: Array) -> Array:
        return np.exp(y - 1)

    inverse_slope = conjugate

    def conjugate_derivatives(self, y: Array) -> tuple[Array, Array, Array]:
        return (self.conjugate(y),) * 3

    def describe_perspective(
        self, cones: ConeBuilder, u: AffineVector, unit: AffineVector, t: AffineVector, sizes: Array
    ) -> None:
        cones.exponential(-t, u, unit)

    def describe(self, cones: ConeBuilder, u: Unknowns, t: Unknowns, sizes: Array) -> None:
        self.describe_perspective(cones, u, AffineVector.of(sizes), t - np.log(sizes) * u, sizes)

    def _describe_sum_by_cones(self, cones: ConeBuilder, u: Unknowns, weights: Array, sizes: Array) -> None:
        """The change of units goes into the cost, so that a dense u enters one row and not two."""
        levels = cones.unknowns(sizes)
        self.describe_perspective(cones, u, AffineVector.of(sizes), levels, sizes)
        cones.add_cost(weights * (levels + np.log(sizes) * u))

    def proximal_point(self, v: Array, step: Array) -> Array:
        return step * imported("scipy.special").wrightomega(v / step - 1 - np.log(step))


class Entr(Elementwise):
    _name, convexity, _range, _oracle = "entr", Convexity.CONCAVE, ANY_SIGN, staticmethod(NegativeEntropy)


class PerspectiveOf(Atom):
    """y f(x / y) for each entry, on x, y >= 0."""

    _name, _range = "perspective", ANY_SIGN
    arity = 2

    def __init__(self, scalar: Scalar, x: Expression, y: Expression) -> None:
        self._scalar = scalar
        super().__init__(common_shape("pair", x, y), x, y)

    def _oracle(self) -> Function:
        return Perspective(self._scalar)

    def _given(self, values: Sequence[Any]) -> Array:
        return np.stack(np.broadcast_arrays(*values), axis=-1).ravel() * 1.0

    def argument(self, builder: Builder) -> forms.Affine:
        both = forms.stacked([builder.form(arg).broadcast(arg.shape, self.shape) for arg in self.args])
        return both.selected(np.arange(2 * self.size).reshape(2, -1).T.ravel())


class RelEntr(PerspectiveOf):
    _name = "rel_entr"

    def monotonicity(self, position: int) -> Sign:
        return FALLING if position else NOT_MONOTONE

    def _define(self) -> Definition | None:
        """With one side constant, it is a function of one number, and has a better oracle."""
        x, y = self.args
        if x.is_constant() and np.all(dense(x.value) >= 0):
            return -Entr(x) - multiply(x, log(y)), []
        if y.is_constant() and np.all(dense(y.value) > 0):
            return -Entr(x) - multiply(x, log(y)), []
        return None


def entr(x: Any) -> Expression:
    """-x log x for each entry. Example: `entr(v)`."""
    return Entr(x)


def rel_entr(x: Any, y: Any) -> Expression:
    """x log(x / y) for each entry. Example: `rel_entr(v, M[0])`."""
    return RelEntr(NegativeEntropy(), as_expression(x), as_expression(y))


def kl_div(x: Any, y: Any) -> Expression:
    """x log(x / y) - x + y for each entry. Example: `kl_div(v, M[0])`."""
    x, y = as_expression(x), as_expression(y)
    return Alias(rel_entr(x, y) - x + y, "kl_div", x, y, sign=NONNEG)
