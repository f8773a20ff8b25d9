"""Logic on boolean variables, and membership of a finite set. Each becomes linear constraints on boolean variables.

The functions are public as `hp.logic`, under CVXPY's names.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from hpmodel.atoms.atom import Alias, Atom, Definition
from hpmodel.atoms.checks import is_fixed
from hpmodel.backend.linear.arrays import Array, ExplicitMatrix, dense
from hpmodel.constraints import AtomGradients, CompoundConstraint
from hpmodel.expressions.algebra import common_shape
from hpmodel.expressions.expression import NONNEG, Convexity, Expression
from hpmodel.expressions.leaves import Variable
from hpmodel.expressions.leaves.settable import SettableLeaf
from hpmodel.expressions.rearrange import Select, as_expression

__all__ = ["And", "Not", "Or", "Xor", "iff", "implies"]


def Not(x: Any) -> Expression:
    """Return 1 where x is 0, and 0 where it is 1. `~x` means the same.

    Parameters
    ----------
    x : Expression
        A boolean variable, some of its entries, or a result of logic.

    Examples
    --------
    >>> print(hp.logic.Not(hp.Variable(2, boolean=True, value=[0, 1])).value)
    [1. 0.]
    """
    (operand,) = _boolean_operands("Not", [x])
    return _Boolean(1 - operand, "Not", operand, sign=NONNEG)


def And(*args: Any) -> Expression:
    """Return 1 where all the arguments are 1, and otherwise 0. `x & y` means the same.

    Parameters
    ----------
    *args : Expression
        Two or more boolean expressions, which broadcast as in NumPy.

    Examples
    --------
    >>> x = hp.Variable(3, boolean=True)
    >>> print(hp.Problem(hp.Minimize(hp.sum(x)), [hp.logic.And(x[0], x[1]) == 1]).solve())
    2.0
    """
    return _Conjunction(*_boolean_operands("And", args))


def Or(*args: Any) -> Expression:
    """Return 1 where any argument is 1, and otherwise 0. `x | y` means the same.

    Parameters
    ----------
    *args : Expression
        Two or more boolean expressions, which broadcast as in NumPy.

    Examples
    --------
    >>> x = hp.Variable(3, boolean=True)
    >>> print(hp.Problem(hp.Minimize(hp.sum(x)), [hp.logic.Or(x[0], x[1]) == 1]).solve())
    1.0
    """
    operands = _boolean_operands("Or", args)
    return _Boolean(Not(And(*map(Not, operands))), "Or", *operands)


def Xor(*args: Any) -> Expression:
    """Return 1 where an odd number of the arguments are 1, and otherwise 0. `x ^ y` means the same.

    Parameters
    ----------
    *args : Expression
        Two or more boolean expressions, which broadcast as in NumPy.

    Examples
    --------
    >>> x = hp.Variable(2, boolean=True)
    >>> print(hp.Problem(hp.Maximize(hp.sum(x)), [hp.logic.Xor(x[0], x[1]) == 1]).solve())
    1.0
    """

    def differ(x: Expression, y: Expression) -> Expression:
        return _Boolean(x + y - 2 * And(x, y), "Xor", x, y, sign=NONNEG)

    return reduce(differ, _boolean_operands("Xor", args))


def implies(x: Any, y: Any) -> Expression:
    """Return 0 where x is 1 and y is 0, and otherwise 1.

    Parameters
    ----------
    x, y : Expression
        Boolean expressions, which broadcast as in NumPy.

    Examples
    --------
    >>> x = hp.Variable(2, boolean=True)
    >>> print(hp.Problem(hp.Maximize(x[0] - x[1]), [hp.logic.implies(x[0], x[1]) == 1]).solve())
    0.0
    """
    return Or(Not(x), y)


def iff(x: Any, y: Any) -> Expression:
    """Return 1 where x equals y, and otherwise 0.

    Parameters
    ----------
    x, y : Expression
        Boolean expressions, which broadcast as in NumPy.

    Examples
    --------
    >>> x = hp.Variable(2, boolean=True)
    >>> print(hp.Problem(hp.Maximize(2 * x[0] - x[1]), [hp.logic.iff(x[0], x[1]) == 1]).solve())
    1.0
    """
    return Not(Xor(x, y))


def _boolean_operands(name: str, args: Sequence[Any]) -> list[Expression]:
    if name != "Not" and len(args) < 2:
        raise TypeError(f"{name} needs at least two arguments.")
    operands = [as_expression(arg) for arg in args]
    for operand in operands:
        if not _is_boolean(operand):
            raise ValueError(f"The arguments of {name} must be boolean, and {operand} is not known to be.")
    return operands


def _is_boolean(x: Expression) -> bool:
    while isinstance(x, Select):
        x = x.args[0]
    if isinstance(x, SettableLeaf):
        return x.is_boolean is not None and bool(x.is_boolean.all())
    return isinstance(x, _Boolean | _Conjunction) or (is_fixed(x) and bool(np.isin(dense(x.value), (0, 1)).all()))


class _Boolean(Alias):
    """An affine expression that can only be 0 or 1."""


class _Conjunction(Atom):
    """The node of `And`. It counts as affine, since its definition leaves it no choice once the arguments are whole."""

    _name = "And"
    convexity = Convexity.AFFINE

    def __init__(self, *args: Expression) -> None:
        super().__init__(common_shape("combine", *args), *args)

    def evaluate(self, *values: Any) -> Any:
        return reduce(np.minimum, values)

    def jacobian(self, values: Sequence[Array], position: int) -> ExplicitMatrix:
        return np.zeros((self.size, self.args[position].size))

    def _define(self) -> Definition:
        result = Variable(self.shape, boolean=True)
        at_least = result >= sum(self.args) - (len(self.args) - 1)
        return result, [at_least, *(result <= arg for arg in self.args)]


class FiniteSet(CompoundConstraint):
    """The constraint that each entry of an affine expression is one of some numbers. It makes an integer model.

    Parameters
    ----------
    expre : Expression
        An affine expression.
    vec : array_like, set or Parameter
        The numbers that are allowed.
    ineq_form : bool, default False
        Accepted for compatibility with CVXPY, and ignored.
    constr_id : int, optional
        Accepted for compatibility with CVXPY, and ignored.

    Examples
    --------
    >>> x = hp.Variable()
    >>> problem = hp.Problem(hp.Minimize(hp.abs(x - 4)), [hp.FiniteSet(x, [1, 2.5, 5])])
    >>> print(f"{problem.solve():.3f} at {x.value:.3f}")
    1.000 at 5.000
    """

    def __init__(self, expre: Any, vec: Any, ineq_form: bool = False, constr_id: int | None = None) -> None:
        expression = as_expression(expre)
        members = as_expression(sorted(vec) if isinstance(vec, set) else vec).flatten()
        if not (expression.is_affine() and members.is_constant() and members.size):
            raise ValueError(f"FiniteSet needs an affine expression and some constants, not {expression} and {vec}.")
        is_chosen = Variable((expression.size, members.size), boolean=True)
        parts = [is_chosen.sum(axis=1) == 1, is_chosen @ members == expression.flatten()]
        super().__init__([expression, members], parts, expression.shape)

    @property
    def residual(self) -> Any:
        """The largest distance of an entry from the set, or None if the variables have no values."""
        entries, members = (side.value for side in self.sides)
        if entries is None or members is None:
            return None
        return np.abs(np.reshape(dense(entries), (-1, 1)) - members).min(axis=1).max()

    def assemble_dual_value(self, slopes: AtomGradients) -> Any:
        """Return None, since an integer model has no dual values."""
