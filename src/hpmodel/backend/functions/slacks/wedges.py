"""Wedges: piecewise linear functions of one number with a single vertex, such as a hinge, a bound or an equality.

They are closed under minimising over a slack. If h and g are wedges, so is u -> min over s of h(u + a s) + g(s). Its
slopes are those that h and -g / a have in common, and its vertex is where both sit on theirs.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpmodel.backend.functions.piecewise import Piecewise
from hpmodel.backend.linear.arrays import Array

# In a table of slacks by row, this says that no slack moves.
_NO_SLACK = -1


class Wedges(NamedTuple):
    """For each row, u -> value + max(left * (u - vertex), right * (u - vertex)). An infinite slope is a bound."""

    vertex: Array
    value: Array
    left: Array
    right: Array

    @staticmethod
    def of(function: Piecewise, costs: Array) -> tuple[Wedges, Array]:
        """Return the function plus linear costs as wedges, and a mask of the rows that really have that form."""
        left, right, kink, lower, upper = (np.broadcast_to(field, len(costs)) for field in function.fields)
        has_lower = np.isfinite(lower)
        has_upper = np.isfinite(upper)
        has_kink = (left < right) & (lower < kink) & (kink < upper)
        is_wedge = (lower == upper) | (has_lower.astype(int) + has_upper + has_kink <= 1)

        vertex = np.where(has_lower, lower, np.where(has_upper, upper, kink))
        least, greatest = function.slopes_at(vertex)
        value = function.finite_part(vertex) + costs * vertex
        least = np.where(has_lower, -np.inf, least + costs)
        greatest = np.where(has_upper, np.inf, greatest + costs)
        return Wedges(vertex, value, least, greatest), is_wedge

    @staticmethod
    def equalities(count: int) -> Wedges:
        """Return the indicators of u = 0, which limit no slope."""
        return Wedges(np.zeros(count), np.zeros(count), np.full(count, -np.inf), np.full(count, np.inf))

    def rows(self, chosen: Array) -> Wedges:
        return Wedges(*(field[chosen] for field in self))

    def as_piecewise(self) -> tuple[Piecewise, Array]:
        """Return the wedges without their values, as a function plus a slope for each row that has no kink."""
        has_lower = np.isinf(self.left)
        has_upper = np.isinf(self.right)
        has_kink = ~has_lower & ~has_upper & (self.left < self.right)
        only_slope = np.where(has_lower, np.where(has_upper, 0.0, self.right), self.left)
        left, right, kink = (np.where(has_kink, field, 0.0) for field in (self.left, self.right, self.vertex))
        lower = np.where(has_lower, self.vertex, -np.inf)
        upper = np.where(has_upper, self.vertex, np.inf)
        return Piecewise(left, right, kink, lower, upper), np.where(has_kink, 0.0, only_slope)


class Slacks(NamedTuple):
    """Some variables, each with the one row in which it occurs, and its coefficient there."""

    variables: Array
    rows: Array
    coefficients: Array

    def where(self, is_chosen: Array) -> Slacks:
        return Slacks(*(field[is_chosen] for field in self))


class AbsorbedSlacks:
    """Rows that are wedges, minimised over slacks that are wedges too.

    Attributes
    ----------
    rows
        The wedges that result, as functions of each row's argument without its slacks.
    slacks, vertices
        The slacks, and the vertex of each.
    """

    def __init__(self, rows: Wedges, slacks: Slacks, wedges: Wedges) -> None:
        self.slacks = slacks
        self.vertices = wedges.vertex
        count = len(rows.vertex)
        slopes = -wedges.left / slacks.coefficients, -wedges.right / slacks.coefficients
        left, self._left_movers = _tightest(rows.left, np.minimum(*slopes), slacks.rows)
        negated_right, self._right_movers = _tightest(-rows.right, -np.maximum(*slopes), slacks.rows)
        vertex = rows.vertex - np.bincount(slacks.rows, slacks.coefficients * wedges.vertex, count)
        value = rows.value + np.bincount(slacks.rows, wedges.value, count)
        self.rows = Wedges(vertex, value, left, -negated_right)

    def share_out(self, excess: Array) -> tuple[Array, Array]:
        """Return the best slacks for rows that lie this far above their vertices, and the excess that is left.

        All of a row's excess goes to the one slack that takes it most cheaply, unless the row itself is cheaper.
        """
        movers = np.where(excess > 0, self._right_movers, self._left_movers)
        has_mover = movers != _NO_SLACK
        values = self.vertices.copy()
        values[movers[has_mover]] -= excess[has_mover] / self.slacks.coefficients[movers[has_mover]]
        return values, np.where(has_mover, 0.0, excess)


def _tightest(of_rows: Array, of_slacks: Array, row_of_slack: Array) -> tuple[Array, Array]:
    """Return the greatest limit in each row, and the slack that sets it if the row's own is less."""
    greatest = of_rows.copy()
    np.maximum.at(greatest, row_of_slack, of_slacks)
    movers = np.full(len(of_rows), _NO_SLACK)
    (setters,) = np.nonzero((of_slacks == greatest[row_of_slack]) & (of_slacks > of_rows[row_of_slack]))
    movers[row_of_slack[setters]] = setters
    return greatest, movers
