"""The items among which a working set of rows chooses, and how near a point is to the kink or bound of each.

An *item* is what is kept or left out as a whole. It is a piecewise linear row, or a removable cone together with its
epigraph variable and its bounding row. Vectors over the items list all the linear rows first, and then the cones.
"""

from __future__ import annotations

from typing import cast

import numpy as np

from hpmodel.backend.functions.epigraph import Epigraph
from hpmodel.backend.functions.piecewise import INFINITE
from hpmodel.backend.linear.arrays import Array
from hpmodel.backend.solvers.general.newton_step import CompositeTerms
from hpmodel.backend.solvers.general.working_sets.removable_cones import RemovableCones, removable_cones
from hpmodel.backend.solvers.general.working_sets.subproblem import Selection


class RowItems:
    """The items of one list of terms.

    Attributes
    ----------
    row_count
        The number of linear rows.
    cones
        Each term with removable cones, and the place of those among the items.
    count
        The length of a vector over the items.
    variable_count
        The number of variables, without the removable cones' epigraph variables.
    is_item
        False for the bounding rows, which have a place in the vectors but go with their cones.
    has_kink
        Whether each item is a row with a kink.
    is_constraint
        Whether each is an item without a kink.
    is_equality
        Whether each item is an equality, which must always be kept.
    """

    def __init__(self, composite: CompositeTerms) -> None:
        self.composite = composite
        self.system = composite.system
        self.coupled = self.system.terms[1:]
        linear_rows = self.system.linear_rows
        self.row_count = 0 if linear_rows is None else len(linear_rows.weights)

        separable = self.system.separable
        self.cones: list[tuple[RemovableCones, slice]] = []
        self.count = self.row_count
        for cones in removable_cones(self.coupled, composite.is_costless & (separable.left == separable.right)):
            first = self.count
            self.count += len(cones.variables)
            self.cones.append((cones, slice(first, self.count)))
        self.variable_count = self.system.size - (self.count - self.row_count)

        self.is_item = np.ones(self.count, bool)
        for cones, _ in self.cones:
            self.is_item[cones.bounding_rows[cones.has_bounding_row]] = False
        self.has_kink = np.zeros(self.count, bool)
        self.is_equality = np.zeros(self.count, bool)
        if linear_rows is not None:
            rows = linear_rows.function
            self.has_kink[: self.row_count] = rows.left < rows.right
            self.is_equality[: self.row_count] = rows.lower == rows.upper
        self.is_constraint = self.is_item & ~self.has_kink

    def selection(self, is_kept: Array, radius: Array | float) -> Selection:
        """Return the columns and rows of the subproblem that holds the kept items."""
        size = self.system.size
        is_variable_kept = np.ones(size, bool)
        rows_by_term = [np.ones(len(term.weights), bool) for term in self.coupled]
        if self.row_count:
            rows_by_term[0] = is_kept[: self.row_count].copy()
        for cones, place in self.cones:
            is_cone_kept = is_kept[place].copy()
            rows_by_term[cones.term_number] = is_cone_kept
            is_variable_kept[cones.variables] = is_cone_kept
            has_row = cones.has_bounding_row
            rows_by_term[0][cones.bounding_rows[has_row]] = is_cone_kept[has_row]
        return Selection(np.flatnonzero(is_variable_kept), rows_by_term, np.zeros(size), radius)

    def complete(self, x: Array, is_kept: Array) -> Array:
        """Set the epigraph variables of the cones that were left out, in place, to the least values that they allow.

        Return a copy of x in which those of the kept cones are at their least values too.
        """
        tight = x.copy()
        lower = np.broadcast_to(self.system.separable.lower, len(x))
        for cones, place in self.cones:
            term = self.coupled[cones.term_number]
            epigraph = cast(Epigraph, term.function)
            variables = cones.variables
            u, t = epigraph.split(term.argument(term.operator.apply(x)))
            least = x[variables] + (epigraph.inner.value(u) - t) / cones.coefficients
            tight[variables] = np.maximum(np.minimum(least, INFINITE), lower[variables])
            x[variables] = np.where(is_kept[place], x[variables], tight[variables])
        return tight

    def margins(self, tight: Array, assumed_sides: Array) -> tuple[Array, Array]:
        """Return each item's scaled distance from its bound or kink, and the side of its kink that each row is on.

        A side is 1 for the right and -1 for the left. A row whose entry of `assumed_sides` is not zero is measured as
        if it were on that side. A negative margin thus shows a violated bound, or a wrong assumption.
        """
        scales = self.composite.units
        margins = np.empty(self.count)
        sides = assumed_sides
        linear_rows = self.system.linear_rows
        if linear_rows is not None:
            rows = linear_rows.function
            u = linear_rows.argument(linear_rows.operator.apply(tight))
            sides = np.where(assumed_sides != 0, assumed_sides, np.where(u > rows.kink, 1.0, -1.0))
            to_kink = np.where(self.has_kink[: self.row_count], sides * (u - rows.kink), np.inf)
            to_bounds = np.minimum(u - rows.lower, rows.upper - u)
            _, row_scales, *_ = scales.rows
            margins[: self.row_count] = np.minimum(to_bounds, to_kink) * row_scales

        # A cone is as near to binding as its epigraph variable is to its own bound, or to that of its row.
        for cones, place in self.cones:
            to_own_bound = ((self.system.separable.upper - tight) / scales.columns)[cones.variables]
            to_row_bound = np.where(cones.has_bounding_row, margins[np.maximum(cones.bounding_rows, 0)], np.inf)
            margins[place] = np.minimum(to_own_bound, to_row_bound)
        return margins, sides
