"""The separable penalty, which covers l1 norms, hinges and bounds on single variables."""

from __future__ import annotations

import numpy as np

from hpmodel.backend.functions.penalties.penalty import Penalty
from hpmodel.backend.functions.piecewise import Piecewise, PiecewiseFields
from hpmodel.backend.kernels import separable as kernels
from hpmodel.backend.linear.arrays import Array
from hpmodel.lazy import cached_property

_COLUMN_COUNT = len(PiecewiseFields._fields)


class Separable(Penalty):
    """g(x) = sum(g_j(x[j])), where each g_j is a `Piecewise` function of one variable.

    Attributes
    ----------
    table
        One row for each variable, whose columns are the `PiecewiseFields`: the left slope, the right slope, the kink,
        and the lower and upper bounds. If all variables have the same function, it may be one row that is broadcast.
    stored_rows
        The table as the kernels take it, which is that one row if it is broadcast.
    """

    def __init__(self, table: Array) -> None:
        self.table = table
        self._is_broadcast = table.strides[0] == 0
        # The kernels take a single row to stand for all variables, so a broadcast table is never written out.
        self.stored_rows = table[:1].copy() if self._is_broadcast else table

    @staticmethod
    def zero(size: int) -> Separable:
        """Return the penalty g = 0 on `size` variables."""
        left_slope = right_slope = kink = 0.0
        row = np.array([left_slope, right_slope, kink, -np.inf, np.inf])
        return Separable(np.broadcast_to(row, (size, _COLUMN_COUNT)))

    @cached_property
    def pieces(self) -> Piecewise:
        """The same function as an oracle, whose fields are the table's columns."""
        return Piecewise(*self.table.T)

    @cached_property
    def is_homogeneous(self) -> bool:
        return Piecewise(*self.stored_rows.T).is_homogeneous

    @cached_property
    def is_zero(self) -> bool:
        """Whether no variable has a kink or a bound."""
        stored = PiecewiseFields(*self.stored_rows.T)
        is_free = (stored.left_slope == stored.right_slope) & (stored.lower == -np.inf) & (stored.upper == np.inf)
        return bool(is_free.all())

    def value(self, x: Array) -> float:
        return kernels.total_value(self.stored_rows, x)

    def change(self, x: Array, z: Array) -> float:
        return kernels.total_change(self.stored_rows, x, z)

    def prox(self, v: Array, step: Array) -> Array:
        return self.pieces.proximal_point(v, step)

    def projected(self, v: Array) -> Array:
        return np.clip(v, self.pieces.lower, self.pieces.upper)

    def residual(self, x: Array, gradient: Array, weight: float = 1.0) -> tuple[Array, Array]:
        residual = np.empty(len(x))
        support = np.empty(len(x), bool)
        kernels.residuals(self.stored_rows, x, gradient, weight, residual, support)
        return residual, support

    def best_decrease(self, x: Array, gradient: Array, ridge: Array, weight: float = 1.0) -> float:
        return kernels.best_decrease(self.stored_rows, x, gradient, ridge, weight)

    def dual_scale(self, loss_gradient: Array, linear: Array, ridge: Array) -> float:
        return kernels.dual_scale(self.stored_rows, loss_gradient, linear, ridge)

    def restricted(self, chosen: Array) -> Separable:
        if self._is_broadcast:
            return Separable(np.broadcast_to(self.stored_rows, (len(chosen), _COLUMN_COUNT)))
        return Separable(self.table.take(chosen, axis=0))

    def with_full_table(self, chosen: Array) -> Separable:
        """Return the penalty on the chosen entries with a stored row for each, as the descent kernels need."""
        # Clipping the indices sends them all to the single row of a broadcast table.
        return Separable(self.stored_rows.take(chosen, axis=0, mode="clip"))

    def times(self, factor: float) -> Separable:
        """Return factor * g, which has its two slopes multiplied and its kink and bounds unchanged."""
        rows = self.stored_rows * [factor, factor, 1, 1, 1]
        return Separable(np.broadcast_to(rows, self.table.shape) if self._is_broadcast else rows)

    def minimiser(self) -> Array:
        """Return the point of the domain that is nearest to the kinks."""
        columns = PiecewiseFields(*self.stored_rows.T)
        nearest = np.minimum(np.maximum(columns.kink, columns.lower), columns.upper)
        return np.broadcast_to(nearest, len(self.table)).copy()
