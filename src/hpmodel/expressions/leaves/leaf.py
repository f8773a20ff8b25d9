"""What constants, parameters and variables all share."""

from __future__ import annotations

import numpy as np

from hpmodel.backend.linear.arrays import ExplicitMatrix
from hpmodel.expressions.data import stored_values
from hpmodel.expressions.expression import Expression, NumberKind, Sign


class Leaf(Expression):
    """An expression without arguments: a constant, a parameter or a variable."""

    def __init__(self, shape: tuple[int, ...], kind: NumberKind) -> None:
        super().__init__(shape)
        self.kind = kind
        self.has_complex = kind is not NumberKind.REAL


def kind_of_data(numbers: ExplicitMatrix) -> NumberKind:
    """Return which parts the entries of a dense or sparse array have, given that a real array has a real type."""
    if numbers.dtype.kind != "c":
        return NumberKind.REAL
    return NumberKind.COMPLEX if stored_values(numbers).real.any() else NumberKind.IMAGINARY


def sign_of_data(numbers: ExplicitMatrix) -> Sign:
    """Return the sign that all entries of a dense or sparse array share."""
    entries = stored_values(numbers)
    return Sign(nonneg=bool(np.all(entries >= 0)), nonpos=bool(np.all(entries <= 0)))
