"""Affine atoms."""

from __future__ import annotations

import builtins
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from hpmodel.atoms.atom import RISING, Alias, square_matrix
from hpmodel.backend.linear.arrays import Array
from hpmodel.backend.linear.recurrences import RunningSums
from hpmodel.expressions import printing
from hpmodel.expressions.algebra import multiply
from hpmodel.expressions.expression import Builder, Convexity, Expression, Sign
from hpmodel.expressions.forms import Affine
from hpmodel.expressions.products import Convolved
from hpmodel.expressions.rearrange import Axis, Diagonal, Select, Stack, as_expression, positions, reshape, total


def sum(expr: Any, axis: Axis = None, keepdims: bool = False) -> Expression:
    """The sum of the entries. Example: `sum(M, axis=0)`."""
    if isinstance(expr, list):
        has_expressions = any(isinstance(entry, Expression) for entry in expr)
        has_arrays = any(getattr(entry, "ndim", 0) > 0 for entry in expr)
        if has_expressions or (has_arrays and axis is None):
            # As in CVXPY, the members of a list are added entry by entry.
            return builtins.sum(expr[1:], as_expression(expr[0]))
    return total(expr, axis, keepdims)


def mean(x: Any, axis: int | None = None, keepdims: bool = False) -> Expression:
    """The mean of the entries. Example: `mean(M, axis=1)`."""
    return as_expression(x).mean(axis, keepdims)


def hstack(arg_list: Sequence[Any]) -> Expression:
    """Side by side, as in NumPy. Example: `hstack([v, 2 * v])`."""
    return Stack(np.hstack, "hstack", arg_list)


def vstack(arg_list: Sequence[Any]) -> Expression:
    """One below the other, as in NumPy. Example: `vstack([v, M])`."""
    return Stack(np.vstack, "vstack", arg_list)


def concatenate(arg_list: Sequence[Any], axis: int | None = 0) -> Expression:
    """Joined along an axis. Example: `concatenate([M, S], axis=0)`."""
    return Stack(partial(np.concatenate, axis=axis), "concatenate", arg_list)


def bmat(block_lists: Sequence[Sequence[Any]]) -> Expression:
    """A matrix from rows of blocks. Example: `bmat([[S, M.T], [M, np.eye(3)]])`."""
    return vstack([hstack(row) for row in block_lists])


def vec(X: Any, order: str | None = None) -> Expression:
    """The entries as a vector, by columns unless the order is "C". Example: `vec(M, order="F")`."""
    return reshape(X, -1, order)


def diag(expr: Any, k: int = 0) -> Expression:
    """A square matrix's k-th diagonal, or the matrix with a vector on it. Example: `diag(v)`."""
    expr = as_expression(expr)
    if expr.ndim < 2 or 1 in expr.shape:
        return Diagonal(expr if expr.ndim == 1 else vec(expr), k)
    return Select(square_matrix(expr, "diag"), partial(np.diagonal, offset=k), "diag({})")


def trace(expr: Any) -> Expression:
    """The sum of the diagonal. Example: `trace(S)`."""
    matrix = square_matrix(expr, "trace")
    return Alias(total(Select(matrix, np.diagonal, "diag({})")), "trace", matrix)


def upper_tri(expr: Any) -> Expression:
    """The entries above the diagonal, row by row. Example: `upper_tri(S)`."""
    matrix = square_matrix(expr, "upper_tri")
    return Alias(matrix[np.triu_indices(matrix.shape[0], 1)][:, None], "upper_tri", matrix)


def vdot(x: Any, y: Any) -> Expression:
    """The sum of the products of corresponding entries. Example: `vdot(np.ones((3, 4)), M)`."""
    return vec(x) @ vec(y)


def outer(x: Any, y: Any) -> Expression:
    """The matrix of the products x[i] y[j]. Example: `outer(v, np.array([1.0, -2.0]))`."""
    return multiply(vec(x)[:, None], vec(y)[None, :])


def kron(lh_expr: Any, rh_expr: Any) -> Expression:
    """The Kronecker product of two matrices, one of them constant. Example: `kron(np.eye(2), M)`."""
    left, right = as_expression(lh_expr), as_expression(rh_expr)
    if left.ndim != 2 or right.ndim != 2:
        raise ValueError(f"kron needs two matrices, not the shapes {left.shape} and {right.shape}.")
    from_left = np.kron(positions(left.shape), np.ones(right.shape, int))
    from_right = np.kron(np.ones(left.shape, int), positions(right.shape))
    return Alias(multiply(vec(left, "C")[from_left], vec(right, "C")[from_right]), "kron", left, right)


def diff(x: Any, k: int = 1, axis: int = 0) -> Expression:
    """Differences of order k along an axis. Example: `diff(v, 2)`."""
    result = x = as_expression(x)
    if not x.ndim or not -x.ndim <= axis < x.ndim or not 0 <= k < x.shape[axis]:
        raise ValueError(f"{x} of shape {x.shape} has no differences of order {k} along axis {axis}.")
    before = (slice(None),) * (axis % x.ndim)
    for _ in range(k):
        result = result[(*before, slice(1, None))] - result[(*before, slice(-1))]
    return Alias(result, "diff", x, *([k] if k != 1 else []), *([f"axis={axis}"] if axis else []))


class _RunningSums(Expression):
    convexity = Convexity.AFFINE

    def __init__(self, x: Expression, axis: int) -> None:
        self._axis = axis
        super().__init__(x.shape, x)

    def monotonicity(self, position: int) -> Sign:
        return RISING

    def derive_sign(self) -> Sign:
        return self.args[0].signs

    def evaluate(self, *values: Any) -> Any:
        return np.cumsum(values[0], self._axis)

    def pull_back(self, values: Sequence[Any], position: int, weights: Array) -> Array:
        return np.flip(np.cumsum(np.flip(weights, self._axis), self._axis), self._axis)

    def text(self, *args: printing.Text) -> str:
        return f"cumsum({args[0].words})"

    def to_form(self, builder: Builder) -> Affine:
        return builder.recurrence(RunningSums(self.shape, self._axis), builder.form(self.args[0]), self)


def cumsum(expr: Any, axis: int | None = 0) -> Expression:
    """Running sums along an axis. Example: `cumsum(M, axis=1)`."""
    x = as_expression(expr)
    flat = vec(x, "C") if axis is None or not x.ndim else x
    return Alias(_RunningSums(flat, np.lib.array_utils.normalize_axis_index(axis or 0, flat.ndim)), "cumsum", x)


def convolve(kernel: Any, signal: Any) -> Expression:
    """The full convolution of a constant vector with a vector. Example: `convolve(np.array([1.0, -2.0]), v)`."""
    kernel, signal = as_expression(kernel), as_expression(signal)
    if not (kernel.is_constant() and kernel.is_vector() and signal.is_vector()):
        raise ValueError("convolve needs a constant vector and then a vector.")
    return Alias(Convolved((kernel.size + signal.size - 1,), vec(kernel), vec(signal)), "convolve", kernel, signal)
