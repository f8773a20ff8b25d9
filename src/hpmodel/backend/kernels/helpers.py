"""Functions that kernels call."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from hpmodel.backend.linear.arrays import Array

Routine = TypeVar("Routine", bound=Callable[..., Any])

# For each helper, the function that is compiled in its place.
COMPILED_FORMS: dict[Callable[..., Any], Callable[..., Any]] = {}


def helper(routine: Routine) -> Routine:
    """Mark a function that kernels call. It must not make new arrays."""
    COMPILED_FORMS[routine] = routine
    return routine


def compiled_form_of(in_numpy: Callable[..., Any]) -> Callable[[Routine], Routine]:
    """Mark the loop that is compiled in place of a helper. The interpreter is quicker with the helper's own NumPy."""

    def mark(loop: Routine) -> Routine:
        COMPILED_FORMS[in_numpy] = loop
        return loop

    return mark


def dot(first: Array, second: Array, start: int, end: int) -> float:
    return np.dot(first[start:end], second[start:end])


@compiled_form_of(dot)
def _dot(first: Array, second: Array, start: int, end: int) -> float:
    total = 0.0
    for i in range(start, end):
        total += first[i] * second[i]
    return total


def add_multiple(target: Array, factor: float, source: Array, end: int) -> None:
    """target[:end] += factor * source[:end]."""
    target[:end] += factor * source[:end]


@compiled_form_of(add_multiple)
def _add_multiple(target: Array, factor: float, source: Array, end: int) -> None:
    for i in range(end):
        target[i] += factor * source[i]
