"""Helpers are the functions that kernels call. This file has their decorators, and two helpers of general use.

A helper stays a plain Python function, so a kernel's source also runs in the interpreter. It may have two forms: one
in NumPy, which is quicker in the interpreter, and a loop, which the compiler takes in its place.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from hpmodel.backend.linear.arrays import Array

Routine = TypeVar("Routine", bound=Callable[..., Any])

# This maps each helper to the function that is compiled in its place, which is mostly the helper itself.
COMPILED_FORMS: dict[Callable[..., Any], Callable[..., Any]] = {}


def helper(routine: Routine) -> Routine:
    """Mark a function that kernels call. It is compiled without reference counting, so it must not make new arrays."""
    COMPILED_FORMS[routine] = routine
    return routine


def compiled_form_of(in_numpy: Callable[..., Any]) -> Callable[[Routine], Routine]:
    """Make a helper of the function `in_numpy`, and mark the decorated loop as what is compiled in its place."""

    def mark(loop: Routine) -> Routine:
        COMPILED_FORMS[in_numpy] = loop
        return loop

    return mark


def dot(first: Array, second: Array, start: int, end: int) -> float:
    """Return the inner product of first[start:end] and second[start:end]."""
    return np.dot(first[start:end], second[start:end])


@compiled_form_of(dot)
def _dot_as_loop(first: Array, second: Array, start: int, end: int) -> float:
    total = 0.0
    for i in range(start, end):
        total += first[i] * second[i]
    return total


def add_multiple(target: Array, factor: float, source: Array, end: int) -> None:
    """Add factor * source[:end] to target[:end]."""
    target[:end] += factor * source[:end]


@compiled_form_of(add_multiple)
def _add_multiple_as_loop(target: Array, factor: float, source: Array, end: int) -> None:
    for i in range(end):
        target[i] += factor * source[i]
