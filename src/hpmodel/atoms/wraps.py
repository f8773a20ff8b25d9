"""Atoms that CVXPY's programs use to declare a property of a matrix, or to take a part of a complex number."""

from __future__ import annotations

from typing import Any

from hpmodel.atoms.checks import square_matrix
from hpmodel.atoms.matrix_properties import DeclaredHermitian, DeclaredSemidefinite
from hpmodel.expressions.complex_parts import conjugate, imaginary_part, real_part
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
    return DeclaredSemidefinite(matrix, "psd_wrap", matrix)


def symmetric_wrap(arg: Any) -> Expression:
    """The square matrix itself, for programs that declare its symmetry to CVXPY.

    Nothing checks the symmetry, and it adds no constraint. It is affine and increasing, and is defined everywhere.
    `skew_symmetric_wrap` is another name for it.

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


def hermitian_wrap(arg: Any) -> Expression:
    """The square matrix itself, taken on trust to equal its conjugate transpose.

    Its trace then counts as real. Nothing checks the claim, and it adds no constraint. It is affine and increasing,
    and is defined everywhere.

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
    >>> Z = hp.Variable((2, 2), complex=True)
    >>> hp.trace(hp.hermitian_wrap(Z + Z.H)).is_real()
    True
    """
    matrix = square_matrix(arg, "hermitian_wrap")
    return DeclaredHermitian(matrix, "hermitian_wrap", matrix) if matrix.is_complex() else matrix


def real(expr: Any) -> Expression:
    """The real part of each entry.

    It is affine and increasing, and is defined everywhere.

    Parameters
    ----------
    expr : Expression or array_like
        The argument, of any shape.

    Returns
    -------
    Expression
        An expression of the same shape.

    Examples
    --------
    >>> print(hp.real([1, 2 + 3j]).value)
    [1. 2.]
    """
    return real_part(as_expression(expr))


def imag(expr: Any) -> Expression:
    """The imaginary part of each entry.

    It is affine, and is defined everywhere.

    Parameters
    ----------
    expr : Expression or array_like
        The argument, of any shape.

    Returns
    -------
    Expression
        An expression of the same shape.

    Examples
    --------
    >>> print(hp.imag([1, 2 + 3j]).value)
    [0. 3.]
    """
    return imaginary_part(as_expression(expr))


def conj(expr: Any) -> Expression:
    """The complex conjugate of each entry.

    It is affine, and is defined everywhere.

    Parameters
    ----------
    expr : Expression or array_like
        The argument, of any shape.

    Returns
    -------
    Expression
        An expression of the same shape.

    Examples
    --------
    >>> print(hp.conj([1, 2 + 3j]).value)
    [1.-0.j 2.-3.j]
    """
    return conjugate(as_expression(expr))
