"""Affine atoms on arrays with any number of axes, and on matrices that stand for such arrays."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from hpmodel.atoms.affine import vec
from hpmodel.atoms.atom import Alias
from hpmodel.atoms.checks import square_matrix
from hpmodel.atoms.contraction import contract
from hpmodel.atoms.matrix_properties import hermitian_if
from hpmodel.expressions.algebra import multiply
from hpmodel.expressions.expression import Expression
from hpmodel.expressions.rearrange import Axis, Select, as_expression, transpose


def squeeze(expr: Any, axis: Axis = None) -> Expression:
    """The array without its axes of length one.

    It is affine and increasing, and is defined everywhere.

    Parameters
    ----------
    expr : Expression or array_like
        The argument, of any shape.
    axis : int or tuple of int, default None
        The axes to remove, which must have length one. None removes all such axes.

    Returns
    -------
    Expression
        The same entries, with fewer axes.

    Examples
    --------
    >>> hp.squeeze(hp.Variable((1, 3, 1))).shape
    (3,)
    """
    return Select(as_expression(expr), partial(np.squeeze, axis=axis), "squeeze({})")


def broadcast_to(expr: Any, shape: tuple[int, ...]) -> Expression:
    """The array repeated to fill a shape, by NumPy's rules for broadcasting.

    It is affine and increasing, and is defined everywhere. `promote` is another name for it.

    Parameters
    ----------
    expr : Expression or array_like
        The array to repeat.
    shape : tuple of int
        The shape to fill.

    Returns
    -------
    Expression
        An expression of the given shape.

    Examples
    --------
    >>> print(hp.broadcast_to([1, 2, 3], (2, 3)).value)
    [[1. 2. 3.]
     [1. 2. 3.]]
    """
    return Select(as_expression(expr), partial(np.broadcast_to, shape=shape), "{}")


def swapaxes(expr: Any, axis1: int, axis2: int) -> Expression:
    """The array with two of its axes exchanged.

    It is affine and increasing, and is defined everywhere.

    Parameters
    ----------
    expr : Expression or array_like
        The argument, of any shape.
    axis1 : int
        One of the two axes.
    axis2 : int
        The other axis.

    Returns
    -------
    Expression
        The same entries, with the axes in their new order.

    Examples
    --------
    >>> hp.swapaxes(hp.Variable((2, 3, 4)), 0, 2).shape
    (4, 3, 2)
    """
    return Select(as_expression(expr), partial(np.swapaxes, axis1=axis1, axis2=axis2), "swapaxes({})")


def moveaxis(expr: Any, source: Any, destination: Any) -> Expression:
    """The array with some axes moved to new places.

    The other axes keep their order. It is affine and increasing, and is defined everywhere.

    Parameters
    ----------
    expr : Expression or array_like
        The argument, of any shape.
    source : int or sequence of int
        The axes to move.
    destination : int or sequence of int
        The place of each of those axes in the result.

    Returns
    -------
    Expression
        The same entries, with the axes in their new order.

    Examples
    --------
    >>> hp.moveaxis(hp.Variable((2, 3, 4)), 0, 2).shape
    (3, 4, 2)
    """
    return Select(as_expression(expr), partial(np.moveaxis, source=source, destination=destination), "moveaxis({})")


def permute_dims(expr: Any, axes: Sequence[int]) -> Expression:
    """The array with all its axes in a new order.

    It is affine and increasing, and is defined everywhere.

    Parameters
    ----------
    expr : Expression or array_like
        The argument, of any shape.
    axes : sequence of int
        A permutation of the axes. Axis i of the result is axis `axes[i]` of the argument.

    Returns
    -------
    Expression
        The same entries, with the axes in their new order.

    Examples
    --------
    >>> hp.permute_dims(hp.Variable((2, 3, 4)), [2, 0, 1]).shape
    (4, 2, 3)
    """
    return transpose(expr, axes)


def vec_to_upper_tri(expr: Any, strict: bool = False) -> Expression:
    """The upper triangular matrix that holds the entries of a vector, row by row.

    It is affine and increasing, and is defined everywhere.

    Parameters
    ----------
    expr : Expression or array_like
        A vector of length n (n + 1) / 2, for some n.
    strict : bool, default False
        Whether to leave the diagonal zero, and fill only the entries above it.

    Returns
    -------
    Expression
        A square matrix of order n, or of order n + 1 if `strict` is true.

    Examples
    --------
    >>> print(hp.vec_to_upper_tri([1, 2, 3]).value)
    [[1. 2.]
     [0. 3.]]
    """
    vector = vec(expr)
    # This solves n (n + 1) / 2 = size.
    n = (math.isqrt(8 * vector.size + 1) - 1) // 2
    if n * (n + 1) != 2 * vector.size:
        raise ValueError(f"No triangle has the {vector.size} entries of {expr}.")
    first_diagonal = int(strict)
    order = n + first_diagonal
    triangle = np.triu_indices(order, first_diagonal)
    # Outside the triangle, the vector's first entry is picked and then multiplied by zero.
    index = np.zeros((order, order), int)
    index[triangle] = np.arange(vector.size)
    is_in_triangle = np.zeros((order, order), bool)
    is_in_triangle[triangle] = True
    return Alias(multiply(is_in_triangle, vector[index]), "vec_to_upper_tri", vector)


def einsum(subscripts: str, *exprs: Any, optimize: Any = "greedy") -> Expression:
    """A sum of products in Einstein's notation, as in NumPy.

    If all operands but one are constant, it is affine in that one and defined everywhere. It is increasing if the
    constants are nonnegative.

    Parameters
    ----------
    subscripts : str
        One letter for each axis of each operand, with commas between operands, and optionally "->" and the letters of
        the result. Letters that the result lacks are summed over. "..." stands for axes that are broadcast.
    *exprs : Expression or array_like
        The operands.
    optimize : bool or str, default "greedy"
        Accepted for compatibility with CVXPY, and ignored.

    Returns
    -------
    Expression
        An expression with the axes that the subscripts give to the result.

    Examples
    --------
    >>> A = np.array([[1, 2], [3, 4]])
    >>> print(hp.einsum("ij,j->i", A, [1, 10]).value)
    [21. 43.]
    """
    args = [as_expression(expr) for expr in exprs]
    return Alias(contract(subscripts, args), "einsum", repr(subscripts), *args)


def partial_trace(expr: Any, dims: Sequence[int], axis: int | None = 0) -> Expression:
    """The trace over one subsystem of a matrix on a tensor product.

    It is the linear map that takes A ⊗ B to tr(A) B for axis 0, and to tr(B) A for axis 1, and likewise with more
    factors. It is affine and increasing, and is defined everywhere.

    Parameters
    ----------
    expr : Expression or array_like
        A square matrix, whose order is the product of `dims`.
    dims : sequence of int
        The dimension of each subsystem.
    axis : int, default 0
        The subsystem to trace out, counted from zero.

    Returns
    -------
    Expression
        A square matrix, whose order is the product of the other dimensions.

    Examples
    --------
    >>> B = np.array([[1, 2], [3, 4]])
    >>> print(hp.partial_trace(np.kron(np.eye(2), B), (2, 2), axis=0).value)
    [[2. 4.]
     [6. 8.]]
    """
    matrix = square_matrix(expr, "partial_trace")
    tensor = _split_at_subsystem(matrix, dims, axis, "partial_trace")
    traced = einsum("aibcid->abcd", tensor)
    order = math.isqrt(traced.size)
    return hermitian_if([matrix], traced.reshape((order, order), "C"), "partial_trace", matrix, dims, axis)


def partial_transpose(expr: Any, dims: Sequence[int], axis: int | None = 0) -> Expression:
    """The transpose of one subsystem of a matrix on a tensor product.

    It is the linear map that takes A ⊗ B to Aᵀ ⊗ B for axis 0, and to A ⊗ Bᵀ for axis 1, and likewise with more
    factors. It is affine and increasing, and is defined everywhere.

    Parameters
    ----------
    expr : Expression or array_like
        A square matrix, whose order is the product of `dims`.
    dims : sequence of int
        The dimension of each subsystem.
    axis : int, default 0
        The subsystem to transpose, counted from zero.

    Returns
    -------
    Expression
        A matrix of the same shape as `expr`.

    Examples
    --------
    >>> B = np.array([[1, 2], [3, 4]])
    >>> print(hp.partial_transpose(np.kron(np.eye(2), B), (2, 2), axis=1).value)
    [[1. 3. 0. 0.]
     [2. 4. 0. 0.]
     [0. 0. 1. 3.]
     [0. 0. 2. 4.]]
    """
    matrix = square_matrix(expr, "partial_transpose")
    tensor = _split_at_subsystem(matrix, dims, axis, "partial_transpose")
    # Axes 1 and 4 are the subsystem's row and column.
    transposed = swapaxes(tensor, 1, 4)
    return hermitian_if([matrix], transposed.reshape(matrix.shape, "C"), "partial_transpose", matrix, dims, axis)


def _split_at_subsystem(matrix: Expression, dims: Sequence[int], axis: int | None, atom_name: str) -> Expression:
    """Reshape the matrix to six axes: three for its row index, and then three for its column index.

    Each three run over the subsystems before the chosen one, the chosen one, and the subsystems after it.
    """
    if math.prod(dims) != matrix.shape[0] or axis is None or not 0 <= axis < len(dims):
        raise ValueError(
            f"{atom_name} finds no subsystem {axis} of the sizes {dims} in a matrix of shape {matrix.shape}."
        )
    index_shape = (math.prod(dims[:axis]), dims[axis], math.prod(dims[axis + 1 :]))
    return matrix.reshape(index_shape + index_shape, "C")
