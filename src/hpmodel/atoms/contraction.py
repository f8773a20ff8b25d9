"""The work behind `einsum`: its subscripts are parsed, and the operands are multiplied and summed one at a time.

A string of *labels* has one letter for each axis of an array, as "ij" has for a matrix.
"""

from __future__ import annotations

import string
from collections import Counter
from functools import partial
from typing import NamedTuple

import numpy as np

from hpmodel.expressions.algebra import multiply
from hpmodel.expressions.expression import Expression
from hpmodel.expressions.rearrange import Select, as_expression, sum_entries

_ELLIPSIS = "..."


class _Operand(NamedTuple):
    expression: Expression
    labels: str


def contract(subscripts: str, args: list[Expression]) -> Expression:
    """Return the Einstein sum of the arguments, written with elementwise products and sums along axes."""
    _check_subscripts(subscripts, args)
    operands, output_labels = _parse(subscripts, args)
    # The constants go first, so that they are combined before they meet a variable.
    pending = sorted(operands, key=lambda operand: not operand.expression.is_constant())
    product = _Operand(as_expression(1.0), "")
    while pending:
        product = _multiplied(product, pending.pop(0))
        # Each axis is summed out as soon as nothing later needs it, which keeps the product small.
        needed_labels = output_labels + "".join(operand.labels for operand in pending)
        product = _summed_except(product, needed_labels)
    return _aligned(product, output_labels)


def _check_subscripts(subscripts: str, args: list[Expression]) -> None:
    """Have NumPy check the subscripts, on arrays with the arguments' axes but at most one entry."""
    dummies = [np.zeros(np.minimum(arg.shape, 1).astype(int)) for arg in args]
    try:
        np.einsum(subscripts, *dummies)
    except ValueError as error:
        shapes = [arg.shape for arg in args]
        raise ValueError(f"einsum cannot apply {subscripts!r} to the shapes {shapes}: {error}") from None


def _parse(subscripts: str, args: list[Expression]) -> tuple[list[_Operand], str]:
    """Return the labelled operands and the labels of the result, with unused letters in place of each ellipsis."""
    inputs, arrow, output = subscripts.replace(" ", "").partition("->")
    if not arrow:
        output = _implicit_output(inputs)
    written_labels = inputs.split(",")
    hidden_counts = [_count_hidden_axes(written, arg) for written, arg in zip(written_labels, args)]
    unused_letters = "".join(sorted(set(string.ascii_letters) - set(subscripts)))
    most_hidden = max(hidden_counts)

    operands = []
    for arg, written, count in zip(args, written_labels, hidden_counts):
        # Broadcasting matches axes from the right, so a shorter ellipsis takes the last letters.
        hidden_labels = unused_letters[most_hidden - count : most_hidden]
        operands.append(_Operand(arg, written.replace(_ELLIPSIS, hidden_labels)))
    return operands, output.replace(_ELLIPSIS, unused_letters[:most_hidden])


def _implicit_output(inputs: str) -> str:
    """Return NumPy's default output: the broadcast axes, and then the letters that occur once, in sorted order."""
    single_letters = [letter for letter, count in Counter(inputs).items() if count == 1 and letter.isalpha()]
    return _ELLIPSIS + "".join(sorted(single_letters))


def _count_hidden_axes(written_labels: str, arg: Expression) -> int:
    if _ELLIPSIS not in written_labels:
        return 0
    return arg.ndim - (len(written_labels) - len(_ELLIPSIS))


def _multiplied(left: _Operand, right: _Operand) -> _Operand:
    """Return the elementwise product, with one axis for each letter that either operand has."""
    labels = "".join(dict.fromkeys(left.labels + right.labels))
    return _Operand(multiply(_aligned(left, labels), _aligned(right, labels)), labels)


def _summed_except(operand: _Operand, needed_labels: str) -> _Operand:
    summed_axes = tuple(axis for axis, letter in enumerate(operand.labels) if letter not in needed_labels)
    if not summed_axes:
        return operand
    kept_labels = "".join(letter for letter in operand.labels if letter in needed_labels)
    return _Operand(sum_entries(operand.expression, summed_axes), kept_labels)


def _aligned(operand: _Operand, labels: str) -> Expression:
    """Return the operand with one axis for each of the labels, in their order.

    A letter that the operand repeats selects a diagonal. A letter that it lacks becomes an axis of length one.
    """
    present_labels = "".join(letter for letter in labels if letter in operand.labels)
    reordered = Select(operand.expression, partial(np.einsum, f"{operand.labels}->{present_labels}"), "{}")
    lengths = dict(zip(present_labels, reordered.shape))
    return reordered.reshape(tuple(lengths.get(letter, 1) for letter in labels), "C")
