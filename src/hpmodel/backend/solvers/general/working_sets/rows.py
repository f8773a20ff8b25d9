"""A working set of rows, for models with far more kinks and inequalities than variables.

Problem:
    minimise q(x) + h(x) + sum_i psi_i(D_i x + d_i), where q is a convex quadratic and h is separable.

    At the solution most inequalities are slack, and can be left out. Most rows with a kink are well to one side of it,
    where they are linear, so they can be merged into one linear term. `row_items.py` defines the *items* that are kept
    or left out, and their *margins*.

Steps:
    1. Keep the equalities, and a random sample of the other items.
    2. If there are kinks, fit the sample roughly, with its rows weighted up to stand for all. Then start again from
       the band of items with the least margins at that fit.
    3. Solve the subproblem of the kept items, with the other kinks merged.
    4. If no item that was left out is violated or on the wrong side of its kink, make the KKT test of the whole model.
    5. Otherwise admit the items with the least margins, and go back to 3. Early rounds may also drop items.

Source:
    For kinks this is the preprocessing of Portnoy and Koenker, "The Gaussian hare and the Laplacian tortoise:
    computability of squared-error versus absolute-error estimators", 1997. For inequalities it is constraint
    generation. The rules of step 5 are our own.
"""

from __future__ import annotations

from dataclasses import replace
from typing import cast

import numpy as np

from hpmodel.backend.functions.smooth import Smooth
from hpmodel.backend.functions.terms import PiecewiseTerm
from hpmodel.backend.homotopy.model import QuadraticModel
from hpmodel.backend.linear.arrays import Array, inner, max_abs
from hpmodel.backend.solvers.general.newton_step import Accuracy, Candidate, CompositeTerms
from hpmodel.backend.solvers.general.working_sets.method import (
    LARGEST_WORTHWHILE_FRACTION,
    RoundResult,
    WorkingSetMethod,
)
from hpmodel.backend.solvers.general.working_sets.row_items import RowItems
from hpmodel.backend.solvers.general.working_sets.subproblem import Selection, restricted_quadratic
from hpmodel.backend.solvers.solver import Table

# A larger sample allows a narrower band. The two are equal at this multiple of (rows^2 * variables)^(1/3).
_SAMPLE_FACTOR = 1.2

# A vertex needs one row for each variable. This many are kept, since the near misses save rounds.
_ROWS_PER_VARIABLE = 4

# A fit that only shows which rows to keep needs no more than this accuracy.
_ROUGH_TOLERANCE = 1e-4

# The band's fit is sought in a box of this many times the size of the sample's fit.
_BOX_FACTOR = 10

# After this many rounds no item leaves the working set, so that it cannot cycle.
_PRUNING_ROUNDS = 3

# A new band has this many rows for each row that the last fit left on the wrong side of its kink.
_BAND_ROWS_PER_VIOLATOR = 8

# An early round without kinks keeps this fraction of its constraints, and drops the slackest.
_RETAINED_FRACTION = 0.5

# Near misses enter beside the violators, and may take this fraction of a round's places.
_NEAR_MISS_FRACTION = 0.5

# A violation below this fraction of the primal scale is rounding.
_ROUNDING = 1e-11


def first_working_set_size(item_count: int, variable_count: int, has_kinks: bool) -> float:
    """Return about how many items the first subproblem holds."""
    for_vertex = _ROWS_PER_VARIABLE * variable_count
    if not has_kinks:
        return for_vertex
    return max(for_vertex, _SAMPLE_FACTOR * (item_count**2 * variable_count) ** (1 / 3))


class RowWorkingSet(WorkingSetMethod):
    """The method.

    Attributes
    ----------
    is_kept
        Whether each item is in the working set.
    band_size
        How many kinks the sample holds, and the first band too.
    is_sample
        Whether the working set is still the random sample of the kinks.
    sides
        For each linear row, the side of its kink that it is taken to be on: 1 for right, and -1 for left.
    is_far
        Whether so many constraints are still missing that the next subproblem's answer will not be the last.
    band_margins
        The margins by which the working set was last chosen afresh.
    sample_fit
        The sample's solution, for as long as a box of about its size bounds the subproblems.
    """

    def __init__(self, composite: CompositeTerms, table: Table) -> None:
        super().__init__(composite, table)
        self.items = RowItems(composite)
        kink_count = int(self.items.has_kink.sum())
        self.has_kinks = kink_count > 0
        self.band_size = 1 + int(first_working_set_size(kink_count, self.items.variable_count, has_kinks=True))
        self.is_sample = self.has_kinks
        self.is_far = not self.has_kinks
        self.sides = np.zeros(self.items.row_count)
        self.sample_fit: Array | None = None
        self.round_count = 0

        # 1. Random margins give a random sample.
        self._choose_afresh(np.random.default_rng(0).random(self.items.count), self.band_size)

    @property
    def is_worthwhile(self) -> bool:
        is_item = self.items.is_item
        return bool(is_item.any() and self.is_kept[is_item].mean() <= LARGEST_WORTHWHILE_FRACTION)

    def widen(self) -> None:
        """Double the kinks and the constraints in the working set, and rule out another fresh band."""
        self.round_count = max(self.round_count, _PRUNING_ROUNDS - 1)
        for is_of_kind in (self.items.has_kink, self.items.is_constraint):
            kept_count = int((self.is_kept & is_of_kind).sum())
            self._admit(self.band_margins, max(kept_count, 1), is_of_kind)

    def minimise(self, model: QuadraticModel, accuracy: Accuracy) -> Candidate:
        # If the rows are short, each subproblem needs nearly the whole factor, and rounds can cost more than they save.
        with model.budget.as_one_try():
            return super().minimise(model, accuracy)

    def run_round(self, model: QuadraticModel, tolerance: float) -> RoundResult:
        selection = self.items.selection(self.is_kept, self._box_radius())
        if self.is_sample:
            # 2. Fit the sample.
            self._fit_sample(model, selection, tolerance)
            return RoundResult(None, has_changed=True)

        # 3. Solve the subproblem.
        multipliers = self.subproblems.zero_multipliers()
        if self.has_kinks:
            smooth, multipliers[1] = self._merge_kinks(model, selection)
        else:
            smooth = restricted_quadratic(model, selection)
        is_rough = self.is_far and tolerance < _ROUGH_TOLERANCE
        x = self.subproblems.solve(model, smooth, selection, _ROUGH_TOLERANCE if is_rough else tolerance, multipliers)
        self.round_count += 1

        # 4. Check the items that were left out.
        tight = self.items.complete(x, self.is_kept)
        assumed_sides = np.where(self.is_kept[: self.items.row_count], 0.0, self.sides)
        margins, self.sides = self.items.margins(tight, assumed_sides)
        is_satisfied = margins > -_ROUNDING * self.composite.units.primal
        violator_count = int((self.items.is_item & ~self.is_kept & ~is_satisfied).sum())
        self.is_far &= violator_count > self.items.variable_count
        if violator_count == 0 and is_rough:
            return RoundResult(None, has_changed=True)
        if violator_count == 0:
            # If this answer fails its test, the box may be the cause, so the next round goes without it.
            had_box = self.sample_fit is not None
            self.sample_fit = None
            return RoundResult(self.subproblems.assess(model, x, multipliers), has_changed=had_box)

        # 5. Update the working set.
        self._update_working_set(tight, margins, violator_count)
        return RoundResult(None, has_changed=True)

    def _box_radius(self) -> Array | float:
        """Merged rows can leave a subproblem unbounded. A box that ends the descent is quicker than a proof of that."""
        if self.sample_fit is None:
            return np.inf
        scales = self.composite.units
        return _BOX_FACTOR * (max_abs(self.sample_fit / scales.columns) + scales.primal) * scales.columns

    def _fit_sample(self, model: QuadraticModel, selection: Selection, tolerance: float) -> None:
        has_kink = self.items.has_kink
        row_weight = has_kink.sum() / max((self.is_kept & has_kink).sum(), 1)
        smooth = restricted_quadratic(model, selection)
        multipliers = self.subproblems.zero_multipliers()
        x = self.subproblems.solve(model, smooth, selection, max(tolerance, _ROUGH_TOLERANCE), multipliers, row_weight)
        self._centre_band_on(self.items.complete(x, self.is_kept), self.band_size)
        self.sample_fit = x
        self.is_sample = False

    def _merge_kinks(self, model: QuadraticModel, selection: Selection) -> tuple[Smooth, Array]:
        """Return the subproblem's quadratic plus the linear rows that are left out, and the multipliers of those."""
        term = cast(PiecewiseTerm, self.system.linear_rows)
        rows = term.function
        is_left_out = ~selection.rows[0]
        slopes = np.where(self.sides > 0, rows.right, rows.left) * term.weights
        multipliers = model.weight * slopes * is_left_out
        smooth = restricted_quadratic(model, selection, term.operator.adjoint(multipliers))
        constant = smooth.constant + inner(multipliers, term.shift() - rows.kink)
        return replace(smooth, constant=constant), multipliers

    def _update_working_set(self, tight: Array, margins: Array, violator_count: int) -> None:
        items = self.items
        for_vertex = _ROWS_PER_VARIABLE * items.variable_count
        if self.has_kinks:
            kept_count = self.is_kept.sum()
            is_fit_close = _BAND_ROWS_PER_VIOLATOR * violator_count < kept_count / 2
            if is_fit_close and self.round_count < _PRUNING_ROUNDS:
                self._centre_band_on(tight, _BAND_ROWS_PER_VIOLATOR * max(violator_count, for_vertex))
                return
            if violator_count > kept_count:
                # This fit has run off, and says less about the solution than the one that placed the band.
                self.widen()
        elif self.round_count <= _PRUNING_ROUNDS:
            largest_retained_margin = np.quantile(margins[self.is_kept], _RETAINED_FRACTION)
            self.is_kept &= items.is_equality | (margins <= largest_retained_margin)

        places = max(for_vertex, int(self.is_kept.sum())) // 2
        near_miss_count = int(_NEAR_MISS_FRACTION * places)
        self._admit(margins, 1 + min(violator_count + near_miss_count, places), items.is_item)

    def _centre_band_on(self, tight: Array, kink_count: int) -> None:
        """Take every row to be on the side where this fit puts it, and keep the items with the least margins."""
        margins, self.sides = self.items.margins(tight, np.zeros(self.items.row_count))
        self._choose_afresh(margins, kink_count)

    def _choose_afresh(self, margins: Array, kink_count: int) -> None:
        """Start again from the equalities, the nearest kinks, and the nearest or most violated constraints."""
        items = self.items
        self.band_margins = margins
        self.is_kept = items.is_equality.copy()
        constraint_count = _ROWS_PER_VARIABLE * items.variable_count
        for is_of_kind, count in ((items.has_kink, kink_count), (items.is_constraint, constraint_count)):
            # The working set must have room to double before it stops being worthwhile.
            limit = 1 + int(LARGEST_WORTHWHILE_FRACTION * is_of_kind.sum() / 2)
            self._admit(margins, min(count, limit), is_of_kind)

    def _admit(self, margins: Array, count: int, is_eligible: Array) -> None:
        """Add up to `count` eligible items to the working set, choosing those with the least margins."""
        entering = np.flatnonzero(is_eligible & ~self.is_kept)
        if count < len(entering):
            entering = entering[np.argpartition(margins[entering], count)[:count]]
        self.is_kept[entering] = True
