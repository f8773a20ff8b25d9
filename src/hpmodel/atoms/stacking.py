"""Affine atoms that join several expressions into one."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np

from hpmodel.expressions.expression import Expression
from hpmodel.expressions.rearrange import Stack, as_expression


def hstack(arg_list: Sequence[Any]) -> Expression:
    """The arguments side by side, as in NumPy.

    It is affine and increasing in each argument, and is defined everywhere.

    Parameters
    ----------
    arg_list : sequence of Expression or array_like
        Scalars and vectors, or else matrices with the same number of rows.

    Returns
    -------
    Expression
        One vector with all the entries, or one matrix with all the columns.

    Examples
    --------
    >>> print(hp.hstack([[1, 2], 3]).value)
    [1. 2. 3.]
    """
    return Stack(np.hstack, "hstack", arg_list)


def vstack(arg_list: Sequence[Any]) -> Expression:
    """The arguments one below the other, as in NumPy.

    It is affine and increasing in each argument, and is defined everywhere.

    Parameters
    ----------
    arg_list : sequence of Expression or array_like
        Matrices with the same number of columns. A vector or a scalar counts as one row.

    Returns
    -------
    Expression
        One matrix with all the rows.

    Examples
    --------
    >>> print(hp.vstack([[1, 2], [3, 4]]).value)
    [[1. 2.]
     [3. 4.]]
    """
    return Stack(np.vstack, "vstack", arg_list)


def concatenate(arg_list: Sequence[Any], axis: int | None = 0) -> Expression:
    """The arguments joined along an axis that they already have.

    It is affine and increasing in each argument, and is defined everywhere.

    Parameters
    ----------
    arg_list : sequence of Expression or array_like
        Arrays whose shapes agree, except along `axis`.
    axis : int or None, default 0
        The axis to join along. None flattens each argument row by row, and joins the vectors.

    Returns
    -------
    Expression
        An expression whose length along `axis` is the sum of the arguments' lengths.

    Examples
    --------
    >>> print(hp.concatenate([np.eye(2), np.array([[5], [6]])], axis=1).value)
    [[1. 0. 5.]
     [0. 1. 6.]]
    """
    return Stack(partial(np.concatenate, axis=axis), "concatenate", arg_list)


def stack(arrays: Iterable[Any], axis: int = 0) -> Expression:
    """The arguments joined along a new axis.

    It is affine and increasing in each argument, and is defined everywhere.

    Parameters
    ----------
    arrays : iterable of Expression or array_like
        Arrays that all have the same shape.
    axis : int, default 0
        The place of the new axis in the result.

    Returns
    -------
    Expression
        An expression with one axis more than the arguments.

    Examples
    --------
    >>> print(hp.stack([[1, 2], [3, 4]], axis=1).value)
    [[1. 3.]
     [2. 4.]]
    """
    return Stack(partial(np.stack, axis=axis), "stack", list(arrays))


def bmat(block_lists: Sequence[Sequence[Any]]) -> Expression:
    """A matrix put together from rows of blocks.

    It is affine and increasing in each block, and is defined everywhere.

    Parameters
    ----------
    block_lists : sequence of sequences of Expression or array_like
        One sequence for each row of blocks. The blocks of a row must have the same height, and all rows must have the
        same total width.

    Returns
    -------
    Expression
        The block matrix.

    Examples
    --------
    >>> column = np.array([[2], [3]])
    >>> print(hp.bmat([[np.eye(2), column], [column.T, np.zeros((1, 1))]]).value)
    [[1. 0. 2.]
     [0. 1. 3.]
     [2. 3. 0.]]
    """
    return vstack([_row_of_blocks(row) for row in block_lists])


def _row_of_blocks(row: Sequence[Any]) -> Expression:
    blocks = [as_expression(block) for block in row]
    if any(block.ndim == 2 for block in blocks):
        # Beside a matrix, a scalar or a vector is a block of one row.
        blocks = [block.reshape((1, -1)) if block.ndim < 2 else block for block in blocks]
    return hstack(blocks)


def deep_flatten(x: Any) -> Expression:
    """All entries of a nested list of arrays, as one vector.

    The arrays are taken in order, and each is read column by column. It is affine and increasing in each array, and is
    defined everywhere.

    Parameters
    ----------
    x : list, Expression or array_like
        An array, or a list of arrays and further lists, to any depth.

    Returns
    -------
    Expression
        A vector.

    Examples
    --------
    >>> print(hp.deep_flatten([0, [np.array([[1, 2], [3, 4]]), 5]]).value)
    [0. 1. 3. 2. 4. 5.]
    """
    if isinstance(x, list):
        return hstack([deep_flatten(member) for member in x])
    return as_expression(x).flatten()
