"""What constants, parameters and variables all share."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.linear.arrays import ExplicitMatrix
from hpmodel.expressions.expression import Expression, Sign


class Leaf(Expression):
    """An expression without arguments: a constant, a parameter or a variable."""


def sign_of_data(numbers: ExplicitMatrix) -> Sign:
    """Return the sign that all entries of a dense or sparse array share."""
    entries = numbers.data if sp.issparse(numbers) else numbers
    return Sign(nonneg=bool(np.all(entries >= 0)), nonpos=bool(np.all(entries <= 0)))
