"""Checks and conversions of users' arguments that several families of atoms share."""

from __future__ import annotations

from typing import Any

import numpy as np

from hpmodel.expressions.expression import Expression
from hpmodel.expressions.rearrange import as_expression


def is_fixed(expression: Expression) -> bool:
    """Return whether the expression has neither variables nor parameters, so that its value cannot change."""
    return expression.is_constant() and not expression.has_parameters


def as_matrix(x: Any) -> Expression:
    """Return x as an expression with two axes. If it has any other number of axes, its entries become one column."""
    expression = as_expression(x)
    return expression if expression.ndim == 2 else expression.flatten()[:, None]


def square_matrix(x: Any, atom_name: str) -> Expression:
    """Return x as an expression, or raise ValueError if it is not a square matrix."""
    matrix = as_expression(x)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"{atom_name} needs a square matrix, but {matrix} has shape {matrix.shape}.")
    return matrix


def fixed_number(value: Any, description: str) -> float:
    """Return the value as a float, or raise ValueError if it is not one fixed, finite number."""
    expression = as_expression(value)
    if not is_fixed(expression) or expression.size != 1 or expression.infinity_error:
        raise ValueError(f"{description} must be one fixed, finite number, not {expression}.")
    return float(np.ravel(expression.value)[0])


def positive_count(k: Any) -> float:
    """Return the k of a sum of the k largest values, or raise ValueError if it is not a fixed, positive number."""
    count = fixed_number(k, "The count k")
    if count <= 0:
        raise ValueError(f"The count k must be positive, not {k}.")
    return count
