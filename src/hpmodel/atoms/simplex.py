"""The indicator function of the simplex, which a model can use as a term of its objective or as a constraint."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from hpmodel.atoms.atom import Atom, Definition
from hpmodel.backend.linear.arrays import Array, ExplicitMatrix
from hpmodel.expressions.expression import Expression
from hpmodel.expressions.leaves import Constant
from hpmodel.expressions.rearrange import as_expression

# A solution meets its constraints only approximately. The indicator is still zero if they are violated by this fraction
# of the total.
_FEASIBILITY_TOLERANCE = 1e-7


def simplex(x: Any, total: Any = 1) -> Expression:
    """The indicator of the simplex: zero if x ≥ 0 and sum(x) = total, and infinite otherwise.

    Add it to an objective that is minimised, or list it among the constraints. It is convex and is not monotone, and
    its domain is the simplex. CVXPY has no such atom.

    Parameters
    ----------
    x : Expression or array_like
        An affine expression, of any shape.
    total : float or Expression, default 1
        The sum of the entries. It must be a constant scalar, and may depend on parameters.

    Returns
    -------
    Expression
        A scalar. After a solve, its `dual_value` is the multiplier of sum(x) = total.

    Examples
    --------
    Project a point onto the simplex:

    >>> x = hp.Variable(2)
    >>> distance = hp.sum_squares(x - np.array([1.0, 0.5]))
    >>> _ = hp.Problem(hp.Minimize(distance + hp.simplex(x))).solve()
    >>> print(x.value.round(3))
    [0.75 0.25]
    """
    total = as_expression(total)
    if not total.is_constant() or total.ndim > 0:
        raise ValueError(f"The total of a simplex must be one constant, not {total}.")
    return SimplexIndicator(as_expression(x), total)


class SimplexIndicator(Atom):
    """The node of `simplex`. It is defined as zero, subject to its `constraints`."""

    _name = "simplex"

    def __init__(self, x: Expression, total: Expression) -> None:
        super().__init__((), x, total)
        self.constraints = [x >= 0, x.sum() == total]

    def with_args(self, args: Sequence[Expression]) -> Expression:
        return SimplexIndicator(*args)

    @property
    def dual_value(self) -> Any:
        """The multiplier of sum(x) == total."""
        _, sum_constraint = self.constraints
        return sum_constraint.dual_value

    def evaluate(self, *values: Any) -> Any:
        x, total = values
        violation = max(-np.min(x), abs(np.sum(x) - total))
        return 0.0 if violation <= _FEASIBILITY_TOLERANCE * abs(total) else np.inf

    def jacobian(self, values: Sequence[Array], position: int) -> ExplicitMatrix:
        return np.zeros((1, self.args[position].size))

    def _define(self) -> Definition:
        return Constant(0.0), self.constraints
