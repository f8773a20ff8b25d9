"""Affine atoms on arrays of any dimension."""

from __future__ import annotations

import math
import string
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np

from hpmodel.atoms.affine import hstack, vec
from hpmodel.atoms.atom import Alias, square_matrix
from hpmodel.expressions.algebra import multiply
from hpmodel.expressions.expression import Expression
from hpmodel.expressions.rearrange import Axis, Select, Stack, as_expression, total, transpose


def stack(arrays: Iterable[Any], axis: int = 0) -> Expression:
    """Joined along a new axis. Example: `stack([v, 2 * v], axis=1)`."""
    return Stack(partial(np.stack, axis=axis), "stack", list(arrays))


def squeeze(expr: Any, axis: Axis = None) -> Expression:
    """Without axes of length one. Example: `squeeze(M[:1])`."""
    return Select(as_expression(expr), partial(np.squeeze, axis=axis), "squeeze({})")


def broadcast_to(expr: Any, shape: tuple[int, ...]) -> Expression:
    """Repeated to fill a shape. Example: `broadcast_to(v, (2, 4))`."""
    return Select(as_expression(expr), partial(np.broadcast_to, shape=shape), "{}")


def swapaxes(expr: Any, axis1: int, axis2: int) -> Expression:
    """With two axes exchanged. Example: `swapaxes(M, 0, 1)`."""
    return Select(as_expression(expr), partial(np.swapaxes, axis1=axis1, axis2=axis2), "swapaxes({})")


def moveaxis(expr: Any, source: Any, destination: Any) -> Expression:
    """With axes moved to new places. Example: `moveaxis(M, [0], [1])`."""
    return Select(as_expression(expr), partial(np.moveaxis, source=source, destination=destination), "moveaxis({})")


def permute_dims(expr: Any, axes: Sequence[int]) -> Expression:
    """With its axes in a new order. Example: `permute_dims(M, [1, 0])`."""
    return transpose(expr, axes)


def deep_flatten(x: Any) -> Expression:
    """The entries of a nested list as one vector, each part by columns. Example: `deep_flatten([v, [M, 1]])`."""
    return hstack([deep_flatten(part) for part in x]) if isinstance(x, list) else vec(x)


def vec_to_upper_tri(expr: Any, strict: bool = False) -> Expression:
    """The upper triangle that holds a vector, row by row. Example: `vec_to_upper_tri(v[:3])`."""
    vector = vec(expr)
    order = (math.isqrt(8 * vector.size + 1) - 1) // 2
    if order * (order + 1) != 2 * vector.size:
        raise ValueError(f"No triangle has the {vector.size} entries of {expr}.")
    numbers = np.zeros((order + strict,) * 2, int)
    numbers[np.triu_indices(order + strict, int(strict))] = 1 + np.arange(vector.size)
    return Alias(multiply(numbers > 0, vector[np.maximum(numbers - 1, 0)]), "vec_to_upper_tri", vector)


def _labels(subscripts: str, args: list[Expression]) -> tuple[list[str], str]:
    """One letter for each axis of each operand and of the result, with ellipses written out."""
    inputs, arrow, output = subscripts.replace(" ", "").partition("->")
    spare, words = "".join(sorted(set(string.ascii_letters) - set(subscripts))), inputs.split(",")
    hidden = [arg.ndim - len(word) + 3 if "..." in word else 0 for word, arg in zip(words, args)]
    labels = [word.replace("...", spare[max(hidden) - count : max(hidden)]) for word, count in zip(words, hidden)]
    if not arrow:
        output = "..." + "".join(
            sorted(letter for letter, count in Counter(inputs).items() if count == 1 and letter.isalpha())
        )
    return labels, output.replace("...", spare[: max(hidden)])


def einsum(subscripts: str, *exprs: Any, optimize: Any = "greedy") -> Expression:
    """Sums of products, as in NumPy, with one operand not constant. Example: `einsum("ij,j->i", M, np.ones(4))`."""
    args = [as_expression(expr) for expr in exprs]
    try:
        np.einsum(subscripts, *(np.zeros(np.minimum(arg.shape, 1).astype(int)) for arg in args))
    except ValueError as error:
        raise ValueError(
            f"einsum cannot apply {subscripts!r} to the shapes {[arg.shape for arg in args]}: {error}"
        ) from None
    labels, output = _labels(subscripts, args)
    pending = sorted(zip(args, labels), key=lambda operand: not operand[0].is_constant())
    product, letters = as_expression(1.0), ""
    while pending:  # each letter is summed out as soon as no later operand has it
        arg, word = pending.pop(0)
        joint = "".join(dict.fromkeys(letters + word))
        product = multiply(_aligned(product, letters, joint), _aligned(arg, word, joint))
        needed = output + "".join(later for _, later in pending)
        done = tuple(axis for axis, letter in enumerate(joint) if letter not in needed)
        product, letters = total(product, done) if done else product, "".join(each for each in joint if each in needed)
    return Alias(_aligned(product, letters, output), "einsum", repr(subscripts), *args)


def _aligned(arg: Expression, word: str, order: str) -> Expression:
    """With its axes in the given order, a diagonal for each repeated letter, and length one for those it lacks."""
    own = "".join(letter for letter in order if letter in word)
    picked = Select(arg, partial(np.einsum, f"{word}->{own}"), "{}")
    return picked.reshape(tuple(picked.shape[own.index(each)] if each in own else 1 for each in order), "C")


def _subsystems(expr: Any, dims: Sequence[int], axis: int | None, name: str) -> tuple[Expression, Expression]:
    """The matrix, and its entries by row and then by column: before, in and after one subsystem."""
    matrix = square_matrix(expr, name)
    if math.prod(dims) != matrix.shape[0] or axis is None or not 0 <= axis < len(dims):
        raise ValueError(f"{name} finds no subsystem {axis} of the sizes {dims} in a matrix of shape {matrix.shape}.")
    return matrix, matrix.reshape((math.prod(dims[:axis]), dims[axis], math.prod(dims[axis + 1 :])) * 2, "C")


def partial_trace(expr: Any, dims: Sequence[int], axis: int | None = 0) -> Expression:
    """The trace over one factor of a Kronecker product. Example: `partial_trace(S, (2, 2), 1)`."""
    matrix, entries = _subsystems(expr, dims, axis, "partial_trace")
    traced = einsum("aibcid->abcd", entries)
    return Alias(traced.reshape((math.isqrt(traced.size),) * 2, "C"), "partial_trace", matrix, dims, axis)


def partial_transpose(expr: Any, dims: Sequence[int], axis: int | None = 0) -> Expression:
    """The transpose of one factor of a Kronecker product. Example: `partial_transpose(S, (2, 2), 1)`."""
    matrix, entries = _subsystems(expr, dims, axis, "partial_transpose")
    return Alias(swapaxes(entries, 1, 4).reshape(matrix.shape, "C"), "partial_transpose", matrix, dims, axis)
