"""The entropy, and the divergences that are its perspective."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from hpmodel.atoms.atom import DECREASING, NOT_MONOTONE, Alias, Atom, Definition, Elementwise
from hpmodel.atoms.exponential import log
from hpmodel.atoms.oracles.entropy import NegativeEntropy
from hpmodel.backend.functions.function import Function
from hpmodel.backend.functions.perspective import Perspective
from hpmodel.backend.functions.scalar import Scalar
from hpmodel.backend.linear.arrays import Array, dense
from hpmodel.expressions import forms
from hpmodel.expressions.algebra import common_shape, multiply
from hpmodel.expressions.expression import ANY_SIGN, NONNEG, Builder, Convexity, Expression, Sign
from hpmodel.expressions.rearrange import as_expression


def entr(x: Any) -> Expression:
    """The entropy -x log x of each entry.

    It is concave and is not monotone. Its domain is x ≥ 0, and it is zero at zero.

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
    The uniform distribution has the greatest entropy:

    >>> p = hp.Variable(4)
    >>> _ = hp.Problem(hp.Maximize(hp.sum(hp.entr(p))), [hp.sum(p) == 1]).solve()
    >>> print(p.value.round(3))
    [0.25 0.25 0.25 0.25]
    """
    return Entr(x)


def rel_entr(x: Any, y: Any) -> Expression:
    """The relative entropy x log(x / y) of each pair of entries.

    It is jointly convex, is not monotone in x, and is decreasing in y. Its domain is x ≥ 0 and y > 0, together with
    x = y = 0. It is zero wherever x is.

    Parameters
    ----------
    x : Expression or array_like
        The first argument, such as the probabilities of a distribution.
    y : Expression or array_like
        The second argument, such as the probabilities of a reference distribution.

    Returns
    -------
    Expression
        An expression of the shape that the arguments broadcast to.

    Examples
    --------
    >>> print(hp.rel_entr([1, 2], 1).value.round(3))
    [0.    1.386]
    """
    return RelEntr(NegativeEntropy(), as_expression(x), as_expression(y))


def kl_div(x: Any, y: Any) -> Expression:
    """The Kullback-Leibler divergence x log(x / y) - x + y of each pair of entries.

    It is jointly convex and nonnegative, is zero only where x = y, and is not monotone in either argument. Its domain
    is x ≥ 0 and y > 0, together with x = y = 0.

    Parameters
    ----------
    x : Expression or array_like
        The first argument, such as observed counts.
    y : Expression or array_like
        The second argument, such as predicted means.

    Returns
    -------
    Expression
        An expression of the shape that the arguments broadcast to.

    Examples
    --------
    >>> print(hp.kl_div([0, 1, 2], 1).value.round(3))
    [1.    0.    0.386]
    """
    x = as_expression(x)
    y = as_expression(y)
    return Alias(rel_entr(x, y) - x + y, "kl_div", x, y, sign=NONNEG)


class Entr(Elementwise):
    """The node of `entr`."""

    _name = "entr"
    convexity = Convexity.CONCAVE
    _value_sign = ANY_SIGN

    def _oracle(self) -> Function:
        return NegativeEntropy()


class PerspectiveOf(Atom):
    """The perspective y f(x / y) of a convex scalar function f, for each pair of entries, on x >= 0 and y >= 0.

    The oracle reads the pairs one after another: x[0], y[0], x[1], y[1], and so on.
    """

    _name = "perspective"
    _value_sign = ANY_SIGN
    arity = 2

    def __init__(self, scalar: Scalar, x: Expression, y: Expression) -> None:
        self._scalar = scalar
        super().__init__(common_shape("pair", x, y), x, y)

    def _oracle(self) -> Function:
        return Perspective(self._scalar)

    def _oracle_input(self, values: Sequence[Any]) -> Array:
        pairs = np.stack(np.broadcast_arrays(*values), axis=-1)
        return pairs.ravel().astype(float)

    def oracle_input_form(self, builder: Builder) -> forms.Affine:
        x_then_y = forms.stacked([builder.form(arg).broadcast(arg.shape, self.shape) for arg in self.args])
        interleaving = np.arange(2 * self.size).reshape(2, -1).T.ravel()
        return x_then_y.selected(interleaving)


class RelEntr(PerspectiveOf):
    """The node of `rel_entr`."""

    _name = "rel_entr"

    def monotonicity(self, position: int) -> Sign:
        return NOT_MONOTONE if position == 0 else DECREASING

    def _define(self) -> Definition | None:
        """If one argument is a constant in the domain, use x log x - x log y, whose terms have better oracles."""
        x, y = self.args
        has_constant_x = x.is_constant() and np.all(dense(x.value) >= 0)
        if has_constant_x or (y.is_constant() and np.all(dense(y.value) > 0)):
            return -Entr(x) - multiply(x, log(y)), []
        return None
