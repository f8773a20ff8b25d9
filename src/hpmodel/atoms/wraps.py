"""Atoms that CVXPY's programs use to declare a property of a matrix, or to take a part of a complex number."""

from __future__ import annotations

from typing import Any

from hpmodel.atoms.atom import Alias
from hpmodel.atoms.checks import square_matrix
from hpmodel.expressions.expression import Expression
from hpmodel.expressions.rearrange import as_expression


def psd_wrap(arg: Any) -> Expression:
    """The matrix itself, taken on trust to be positive semidefinite.

    `quad_form` then skips its test of the matrix. Nothing checks the claim, and it adds no constraint. It is affine
    and increasing, and is defined everywhere.

    Parameters
    ----------
    arg : Expression or array_like
        A square matrix.

    Returns
    -------
    Expression
        An expression with the same value as `arg`.

    Examples
    --------
    >>> P = hp.psd_wrap(hp.Parameter((2, 2)))
    >>> hp.quad_form(hp.Variable(2), P).is_convex()
    True
    """
    matrix = square_matrix(arg, "psd_wrap")
    return _DeclaredSemidefinite(matrix, "psd_wrap", matrix)


def symmetric_wrap(arg: Any) -> Expression:
    """The square matrix itself, for programs that declare its symmetry to CVXPY.

    Nothing checks the symmetry, and it adds no constraint. It is affine and increasing, and is defined everywhere.
    `hermitian_wrap` and `skew_symmetric_wrap` are other names for it.

    Parameters
    ----------
    arg : Expression or array_like
        A square matrix.

    Returns
    -------
    Expression
        The argument, as an expression.

    Examples
    --------
    >>> X = hp.Variable((2, 2))
    >>> hp.symmetric_wrap(X) is X
    True
    """
    return square_matrix(arg, "symmetric_wrap")


def real(expr: Any) -> Expression:
    """The real part, which is the expression itself, since all expressions are real.

    It is affine and increasing, and is defined everywhere. `conj` is another name for it.

    Parameters
    ----------
    expr : Expression or array_like
        The argument, of any shape.

    Returns
    -------
    Expression
        The argument, as an expression.

    Examples
    --------
    >>> print(hp.real([1, 2]).value)
    [1. 2.]
    """
    return as_expression(expr)


def imag(expr: Any) -> Expression:
    """The imaginary part, which is zero, since all expressions are real.

    It is affine, and is defined everywhere.

    Parameters
    ----------
    expr : Expression or array_like
        The argument, of any shape.

    Returns
    -------
    Expression
        Zeros in the shape of `expr`.

    Examples
    --------
    >>> print(hp.imag([1, 2]).value)
    [0. 0.]
    """
    return 0 * as_expression(expr)


class _DeclaredSemidefinite(Alias):
    is_declared_psd = True
