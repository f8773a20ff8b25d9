"""Powers of each entry."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from hpmodel.atoms.atom import DECREASING, INCREASING, INCREASING_IN_MAGNITUDE, Alias, Atom, Elementwise
from hpmodel.atoms.checks import fixed_number
from hpmodel.atoms.oracles.powers import Monomial
from hpmodel.backend.functions.function import Function
from hpmodel.backend.functions.norms import Square
from hpmodel.backend.linear.arrays import Array, ExplicitMatrix
from hpmodel.expressions.expression import ANY_SIGN, NONNEG, Convexity, Expression, Sign
from hpmodel.expressions.leaves import Constant
from hpmodel.expressions.rearrange import as_expression


def power(x: Any, p: Any, max_denom: int | None = None, approx: bool | None = None) -> Expression:
    """The power xᵖ of each entry, on x ≥ 0 unless p is 0, 1, 2, 4, 8, …

    `x ** p` means the same. As in CVXPY, the exponent decides the curvature and the domain:

    - For p = 0 it is the constant 1, and for p = 1 it is x itself.
    - For p = 2, 4, 8, … it is convex and defined everywhere. It increases for x ≥ 0 and decreases for x ≤ 0.
    - For any other p > 1 it is convex and increasing, with the domain x ≥ 0.
    - For 0 < p < 1 it is concave and increasing, with the domain x ≥ 0.
    - For p < 0 it is convex and decreasing, with the domain x > 0.

    So `power(x, 3)` keeps x nonnegative. For |x|³, write `power(abs(x), 3)`.

    Parameters
    ----------
    x : Expression or array_like
        The argument, of any shape.
    p : float or Parameter
        The exponent. It may be a parameter only if x is constant, or in a geometric program.
    max_denom : int, default None
        Accepted for compatibility with CVXPY, and ignored.
    approx : bool, default None
        Accepted for compatibility with CVXPY, and ignored. The atom is always exact.

    Returns
    -------
    Expression
        An expression of the same shape as `x`.

    Examples
    --------
    >>> print(hp.power([1, 4], 1.5).value.round(3))
    [1. 8.]
    """
    x = as_expression(x)
    if isinstance(p, Expression) and p.is_constant() and p.has_parameters and p.size == 1:
        return ParametricPower(x.shape, x, p.reshape(()) if p.shape else p)
    exponent = fixed_number(p, "The exponent")
    if exponent == 0:
        return Constant(np.ones(x.shape))
    if exponent == 1:
        return x
    if exponent == 2:
        smooth = smooth_square(x)
        if smooth is not None:
            return smooth
    return Power(x, exponent)


def square(x: Any) -> Expression:
    """The square x² of each entry.

    It is convex and nonnegative, and is defined everywhere. It increases for x ≥ 0 and decreases for x ≤ 0.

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
    >>> print(hp.square([-2, 3]).value)
    [4. 9.]
    """
    return power(x, 2)


def sqrt(x: Any) -> Expression:
    """The square root of each entry.

    It is concave, increasing and nonnegative. Its domain is x ≥ 0.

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
    >>> print(hp.sqrt([4, 9]).value.round(3))
    [2. 3.]
    """
    x = as_expression(x)
    return Alias(power(x, 0.5), "sqrt", x)


def inv_pos(x: Any) -> Expression:
    """The reciprocal 1 / x of each entry, for x > 0.

    It is convex, decreasing and positive on its domain, x > 0.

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
    >>> print(hp.inv_pos([2, 4]).value.round(3))
    [0.5  0.25]
    """
    x = as_expression(x)
    return Alias(power(x, -1), "inv_pos", x)


def smooth_square(x: Expression) -> Expression | None:
    """Return the square of a nonsmooth expression in a form without the kink, or None if there is no such form.

    For example, the square of norm(r) is sum_squares(r).
    """
    try:
        return x.squared()
    except RecursionError:
        # The search recurses through each indexing or reshaping. Under very many of them, the kink may stay.
        return None


class Power(Elementwise):
    """The node of `power`, for exponents other than 0 and 1.

    An even power is |x|^p, and so accepts negative arguments. As in CVXPY, the exponents 2, 4, 8, ... are even in this
    sense. `is_even` asks for the same with another exponent.
    """

    def __init__(self, x: Expression, exponent: float, is_even: bool = False) -> None:
        self.exponent = exponent
        self.is_even = is_even or (exponent > 1 and np.log2(exponent).is_integer())
        if exponent == 2:
            self._name = "square"
        else:
            self._name = "power"
            self._printed_options = (f"{exponent:g}",)
        self.convexity = Convexity.CONCAVE if 0 < exponent < 1 else Convexity.CONVEX
        if self.is_even:
            self._monotonicity = INCREASING_IN_MAGNITUDE
        else:
            self._monotonicity = INCREASING if exponent > 0 else DECREASING
        super().__init__(x)

    def _oracle(self) -> Function:
        return Square() if self.exponent == 2 else Monomial(self.exponent, self.is_even)

    def evaluate(self, *values: Any) -> Any:
        if self.is_constant():
            # A power of data is plain arithmetic, so the cube of a negative constant is allowed.
            return np.power(values[0], self.exponent)
        return super().evaluate(*values)

    def jacobian(self, values: Sequence[Array], position: int) -> ExplicitMatrix:
        slopes = self.exponent * np.power(np.ravel(values[0]), self.exponent - 1)
        return sp.diags_array(slopes, format="csr")


class ParametricPower(Atom):
    """The node of `power` if the exponent, its second argument, holds a parameter.

    Its curvature depends on the parameter's value, so only a geometric program may apply it to a variable.
    """

    _name = "power"
    convexity = Convexity.NEITHER

    def derive_sign(self) -> Sign:
        return NONNEG if self.args[0].is_nonneg() else ANY_SIGN

    def evaluate(self, *values: Any) -> Any:
        return np.power(*values)

    def jacobian(self, values: Sequence[Array], position: int) -> ExplicitMatrix:
        bases = np.ravel(values[0])
        exponent = values[1]
        if position == 0:
            return sp.diags_array(exponent * bases ** (exponent - 1), format="csr")
        return (np.log(bases) * bases**exponent)[:, None]
