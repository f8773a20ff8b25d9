"""Affine atoms on vectors and matrices: sums, diagonals and products with a constant."""

from __future__ import annotations

import builtins
from functools import partial
from typing import Any

import numpy as np

from hpmodel.atoms.atom import Alias
from hpmodel.atoms.checks import square_matrix
from hpmodel.atoms.matrix_properties import hermitian_if, is_hermitian
from hpmodel.expressions.algebra import multiply
from hpmodel.expressions.complex_parts import real_part
from hpmodel.expressions.expression import Expression
from hpmodel.expressions.products import MatMul
from hpmodel.expressions.rearrange import Axis, Diagonal, Select, as_expression, positions, reshape, sum_entries


def sum(expr: Any, axis: Axis = None, keepdims: bool = False) -> Expression:
    """The sum of the entries.

    It is affine and increasing, and is defined everywhere.

    Parameters
    ----------
    expr : Expression or array_like
        The argument, of any shape. As in CVXPY, a list of expressions is added up entry by entry, and `axis` and
        `keepdims` are then ignored. So is a list of arrays, if no axis is given.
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
    >>> A = np.array([[1, 2], [3, 4]])
    >>> print(hp.sum(A).value)
    10.0
    >>> print(hp.sum(A, axis=0).value)
    [4. 6.]
    """
    if isinstance(expr, list):
        has_expressions = any(isinstance(member, Expression) for member in expr)
        has_arrays = any(getattr(member, "ndim", 0) > 0 for member in expr)
        if has_expressions or (has_arrays and axis is None):
            return builtins.sum(expr[1:], start=as_expression(expr[0]))
    return sum_entries(expr, axis, keepdims)


def mean(x: Any, axis: int | None = None, keepdims: bool = False) -> Expression:
    """The arithmetic mean of the entries.

    This is their sum divided by their number. It is affine and increasing, and is defined everywhere.

    Parameters
    ----------
    x : Expression or array_like
        The argument, of any shape.
    axis : int, default None
        The axis to reduce. None reduces all entries to one number.
    keepdims : bool, default False
        Whether the reduced axes stay in the result, with length one.

    Returns
    -------
    Expression
        A scalar, or an expression with the axes that were not reduced.

    Examples
    --------
    >>> print(hp.mean(np.array([[1, 2], [3, 4]]), axis=1).value)
    [1.5 3.5]
    """
    return as_expression(x).mean(axis, keepdims)


def vec(X: Any, order: str | None = None) -> Expression:
    """The entries as one vector, column by column unless the order is "C".

    It is affine and increasing, and is defined everywhere.

    Parameters
    ----------
    X : Expression or array_like
        The argument, of any shape.
    order : {"F", "C"}, default None
        "F" reads column by column, and "C" reads row by row. None means "F", as in CVXPY and unlike NumPy.

    Returns
    -------
    Expression
        A vector with as many entries as `X`.

    Examples
    --------
    >>> A = np.array([[1, 2], [3, 4]])
    >>> print(hp.vec(A).value)
    [1. 3. 2. 4.]
    >>> print(hp.vec(A, order="C").value)
    [1. 2. 3. 4.]
    """
    return reshape(X, -1, order)


def diag(expr: Any, k: int = 0) -> Expression:
    """A diagonal of a square matrix, or the matrix that has a given vector on a diagonal.

    It is affine and increasing, and is defined everywhere.

    Parameters
    ----------
    expr : Expression or array_like
        A vector or a square matrix. A matrix with one row or one column counts as a vector.
    k : int, default 0
        Which diagonal: 0 is the main one, positive numbers lie above it, and negative numbers below.

    Returns
    -------
    Expression
        For a vector of length n, a square matrix of order n + |k|. For a matrix of order n, a vector of length n - |k|.

    Examples
    --------
    >>> print(hp.diag([1, 2]).value)
    [[1. 0.]
     [0. 2.]]
    >>> print(hp.diag(np.array([[1, 2], [3, 4]])).value)
    [1. 4.]
    """
    expr = as_expression(expr)
    if expr.ndim == 1:
        return Diagonal(expr, k)
    if expr.ndim == 0 or 1 in expr.shape:
        return Diagonal(vec(expr), k)
    return Select(square_matrix(expr, "diag"), partial(np.diagonal, offset=k), "diag({})")


def trace(expr: Any) -> Expression:
    """The sum of the diagonal entries of a square matrix.

    It is affine and increasing, and is defined everywhere.

    Parameters
    ----------
    expr : Expression or array_like
        A square matrix.

    Returns
    -------
    Expression
        A scalar.

    Examples
    --------
    >>> print(hp.trace(np.array([[1, 2], [3, 4]])).value)
    5.0
    """
    matrix = square_matrix(expr, "trace")
    total = sum_entries(Select(matrix, np.diagonal, "diag({})"))
    if matrix.is_complex():
        # The trace of a Hermitian matrix is real, and so is that of a product of two.
        factors = matrix.args if isinstance(matrix, MatMul) else [matrix]
        if all(map(is_hermitian, factors)):
            total = real_part(total)
    return Alias(total, "trace", matrix)


def upper_tri(expr: Any) -> Expression:
    """The entries above the diagonal of a square matrix, row by row.

    It is affine and increasing, and is defined everywhere.

    Parameters
    ----------
    expr : Expression or array_like
        A square matrix, of order n.

    Returns
    -------
    Expression
        A matrix with n (n - 1) / 2 rows and one column.

    Examples
    --------
    >>> A = np.array([[1, 2, 3], [4, 5, 6], [7, 8, 9]])
    >>> print(hp.upper_tri(A).value)
    [[2.]
     [3.]
     [6.]]
    """
    matrix = square_matrix(expr, "upper_tri")
    entries = matrix[np.triu_indices(matrix.shape[0], k=1)]
    return Alias(entries[:, None], "upper_tri", matrix)


def vdot(x: Any, y: Any) -> Expression:
    """The inner product of two arrays: the sum of the products of corresponding entries.

    If one argument is constant, it is affine in the other and defined everywhere. It is then increasing if the
    constant is nonnegative, and decreasing if it is nonpositive. A complex x is conjugated. `scalar_product` is
    another name for it.

    Parameters
    ----------
    x : Expression or array_like
        The first factor, of any shape. It is flattened column by column.
    y : Expression or array_like
        The second factor, with as many entries as `x`. It is flattened in the same way.

    Returns
    -------
    Expression
        A scalar.

    Examples
    --------
    >>> print(hp.vdot([1, 2, 3], [4, 5, 6]).value)
    32.0
    """
    return vec(x).conj() @ vec(y)


def outer(x: Any, y: Any) -> Expression:
    """The outer product of two vectors: the matrix with the entries xᵢ yⱼ.

    If one argument is constant, it is affine in the other and defined everywhere. It is then increasing if the
    constant is nonnegative, and decreasing if it is nonpositive.

    Parameters
    ----------
    x : Expression or array_like
        A vector of length m. Any other shape is flattened column by column.
    y : Expression or array_like
        A vector of length n. Any other shape is flattened column by column.

    Returns
    -------
    Expression
        An m × n matrix.

    Examples
    --------
    >>> print(hp.outer([1, 2], [1, 2, 3]).value)
    [[1. 2. 3.]
     [2. 4. 6.]]
    """
    return multiply(vec(x)[:, None], vec(y)[None, :])


def kron(lh_expr: Any, rh_expr: Any) -> Expression:
    """The Kronecker product of two matrices, one of them constant.

    Block (i, j) of the result is entry (i, j) of the left matrix times the right matrix. It is affine in the matrix
    that is not constant, and is defined everywhere. It is increasing if the constant is nonnegative, and decreasing if
    it is nonpositive.

    Parameters
    ----------
    lh_expr : Expression or array_like
        The left matrix, of shape m × n.
    rh_expr : Expression or array_like
        The right matrix, of shape p × q.

    Returns
    -------
    Expression
        A matrix of shape mp × nq.

    Examples
    --------
    >>> print(hp.kron(np.eye(2), np.array([[1, 2]])).value)
    [[1. 2. 0. 0.]
     [0. 0. 1. 2.]]
    """
    left = as_expression(lh_expr)
    right = as_expression(rh_expr)
    if left.ndim != 2 or right.ndim != 2:
        raise ValueError(f"kron needs two matrices, not the shapes {left.shape} and {right.shape}.")
    # For each entry of the result, these say which entry of each matrix is its factor.
    left_index = np.kron(positions(left.shape), np.ones(right.shape, int))
    right_index = np.kron(np.ones(left.shape, int), positions(right.shape))
    product = multiply(vec(left, "C")[left_index], vec(right, "C")[right_index])
    return hermitian_if([left, right], product, "kron", left, right)
