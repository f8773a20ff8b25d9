"""A working set of rows: those far from their kink merge into one linear term, and slack constraints are left out.

For kinks this is Portnoy and Koenker's preprocessing: a sample gives a rough fit, and the rows near that fit are kept.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from hpmodel.backend.functions.epigraph import Epigraph
from hpmodel.backend.functions.piecewise import INFINITE, Piecewise
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.homotopy.model import QuadraticModel
from hpmodel.backend.linear.arrays import Array, compressed_rows, inner, largest, row_numbers
from hpmodel.backend.linear.operators import Gather, Matrix
from hpmodel.backend.solvers.general.newton_step import Candidate, CompositeTerms
from hpmodel.backend.solvers.general.working_sets.subproblem import Screening, Selection, quadratic_part
from hpmodel.backend.solvers.solver import Table

_BAND = 1.2  # times (rows^2 * variables)^(1/3), at which the sample and the band around its fit balance
_RECENTRINGS = 3  # rounds after which no row leaves the working set, so that it cannot cycle
_FLIPS = 8  # rows of a new band for each row that the last fit left on the wrong side
_SPARE = 4  # rows for each variable; a vertex needs one, and near misses save rounds
_ROUGH = 1e-4  # the accuracy of the sample's fit
_MOST = 0.7  # of the rows, beyond which the rest is not worth leaving out
_NEAR_MISSES = 0.5  # of the room in a round: the rows that come in beside the violators
_STAYING = 0.5  # of the bounds in an early working set; the slackest leave
_REACH = 10  # times the size of the sample's fit: the box within which the band's fit is sought
_TIE = 1e-11  # of the unit: a smaller violation is rounding


def first_size(rows: int, variables: int, has_kinks: bool) -> float:
    return max(_SPARE * variables, has_kinks * _BAND * (rows**2 * variables) ** (1 / 3))


class Followers(NamedTuple):
    """The levels of a term f(u) <= t that nothing else needs. Each can be set to f(u) while its cone is left out."""

    number: int  # of the term, among the coupled ones
    columns: Array
    scale: Array
    rows: Array  # the one linear row that bounds each, or -1


def followers(coupled: Sequence[Term], is_level: Array) -> list[Followers]:
    """`is_level` marks the variables without cost, curvature or kink."""
    numbers = [
        number for number, term in enumerate(coupled) if isinstance(term.function, Epigraph) and len(term.weights) > 1
    ]
    if not numbers or not all(
        isinstance(term.operator, Gather | Matrix) or term.function.width < 100 or number in numbers
        for number, term in enumerate(coupled)
    ):
        return []
    matrices = [compressed_rows(term.operator.explicit()) for term in coupled]
    uses = [np.bincount(matrix.indices, minlength=len(is_level)) for matrix in matrices]
    row_of, is_alone = np.full(len(is_level), -1), np.ones(len(is_level), bool)
    function = coupled[0].function
    if function.is_polyhedral:
        left, right = function.slope_range()
        linear, rows = matrices[0], row_numbers(matrices[0])
        row_of[linear.indices] = rows
        is_one_sided = np.equal(left, right) & ((function.lower == -np.inf) != (function.upper == np.inf))
        caps = np.where(function.lower == -np.inf, 1, -1)[rows] * linear.data > 0
        is_alone[linear.indices] = is_one_sided[rows] & caps
        is_alone &= uses.pop(0) <= 1
    is_free, found = is_level & is_alone & (sum(uses) == 1), []
    for number in numbers:
        levels = matrices[number][-len(coupled[number].weights) :]
        if (np.diff(levels.indptr) == 1).all() and is_free[levels.indices].all() and (levels.data > 0).all():
            found.append(Followers(number, levels.indices, levels.data, row_of[levels.indices]))
    shared = np.concatenate([np.zeros(0, int), *(each.rows[each.rows >= 0] for each in found)])
    return found if np.bincount(shared).max(initial=0) <= 1 else []


class RowScreening(Screening):
    """Its cells are the linear rows, and then the cones that have followers. A follower's row goes with its cone."""

    def __init__(self, composite: CompositeTerms, table: Table) -> None:
        super().__init__(composite, table)
        self.coupled, pieces = self.system.terms[1:], self.parts.separable
        self.cones = followers(self.coupled, composite.is_costless & (pieces.left == pieces.right))
        linear_rows = self.system.linear_rows
        self.rows = linear_rows.function if linear_rows else Piecewise(*np.zeros((5, 0)))
        self.height = len(linear_rows.weights) if linear_rows else 0
        self.cuts = np.cumsum([self.height, *(len(cone.columns) for cone in self.cones)])
        self.is_cell, self.is_soft, self.is_fixed = np.ones(self.cuts[-1], bool), *np.zeros((2, self.cuts[-1]), bool)
        self.is_soft[: self.height], self.is_fixed[: self.height] = (
            self.rows.left < self.rows.right,
            self.rows.lower == self.rows.upper,
        )
        for cone in self.cones:
            self.is_cell[cone.rows[cone.rows >= 0]] = False
        self.variables, self.rounds = self.system.size - (self.cuts[-1] - self.height), 0
        self.size = 1 + int(first_size(int(self.is_soft.sum()), self.variables, True))
        self.sides, self.is_sample = np.zeros(self.height), bool(self.is_soft.any())
        self.centre: Array | None = None  # a fit, near which the next one is sought
        self._recentre(np.random.default_rng(0).random(self.cuts[-1]), self.size)

    @property
    def is_worthwhile(self) -> bool:
        return bool(self.is_cell.any() and self.kept[self.is_cell].mean() <= _MOST)

    def _admit(self, margins: Array, count: int, among: Array) -> None:
        outside = np.flatnonzero(among & ~self.kept)
        self.kept[outside[np.argpartition(margins[outside], count)[:count]] if count < len(outside) else outside] = True

    def _recentre(self, margins: Array, kinks: int) -> None:
        """Start again from the nearest kinks, and the nearest or most violated bounds."""
        self.distances, self.kept = margins, self.is_fixed.copy()
        for among, count in ((self.is_soft, kinks), (self.is_cell & ~self.is_soft, _SPARE * self.variables)):
            self._admit(margins, min(count, 1 + int(_MOST * among.sum() / 2)), among)

    def widen(self) -> None:
        self.rounds = max(self.rounds, _RECENTRINGS - 1)
        for among in (self.is_soft, self.is_cell & ~self.is_soft):
            self._admit(self.distances, max(int((self.kept & among).sum()), 1), among)

    def _selection(self) -> Selection:
        rows = [np.ones(len(term.weights), bool) for term in self.coupled]
        moves = np.ones(self.system.size, bool)
        if self.height:
            rows[0] = self.kept[: self.height].copy()
        for cone, first, last in zip(self.cones, self.cuts, self.cuts[1:]):
            rows[cone.number] = moves[cone.columns] = kept = self.kept[first:last].copy()
            rows[0][cone.rows[cone.rows >= 0]] = kept[cone.rows >= 0]
        if self.centre is None:
            return Selection(np.flatnonzero(moves), rows, np.zeros(len(moves)))
        # Merged rows can leave the part unbounded. A box that ends the descent is quicker than a proof of it.
        units = self.parts.composite.units
        reach = _REACH * (largest(self.centre / units.columns) + units.primal) * units.columns
        return Selection(np.flatnonzero(moves), rows, np.zeros(len(moves)), reach)

    def _follow(self, z: Array) -> Array:
        """The values of the levels if all were to follow. Those whose cones are left out are set."""
        levels, lower = z.copy(), np.broadcast_to(self.parts.separable.lower, len(z))
        for cone, first, last in zip(self.cones, self.cuts, self.cuts[1:]):
            term = self.coupled[cone.number]
            function = cast(Epigraph, term.function)
            arguments, heights = function.split(term.argument(term.operator.apply(z)))
            needed = z[cone.columns] + (function.inner.value(arguments) - heights) / cone.scale
            levels[cone.columns] = np.maximum(np.minimum(needed, INFINITE), lower[cone.columns])
            z[cone.columns] = np.where(self.kept[first:last], z[cone.columns], levels[cone.columns])
        return levels

    def _margins(self, levels: Array, keeps_sides: bool) -> Array:
        """How far each cell is from its bound, or from its kink on the side that it is taken to be on."""
        units, rows, margins = self.parts.composite.units, self.rows, np.empty(self.cuts[-1])
        if self.height:
            u = self.coupled[0].argument(self.coupled[0].operator.apply(levels))
            is_known = ~self.kept[: self.height] & keeps_sides
            self.sides = np.where(is_known, self.sides, np.where(u > rows.kink, 1.0, -1.0))
            to_kink = np.where(self.is_soft[: self.height], self.sides * (u - rows.kink), np.inf)
            margins[: self.height] = np.minimum(np.minimum(u - rows.lower, rows.upper - u), to_kink) * units.rows[1]
        for cone, first, last in zip(self.cones, self.cuts, self.cuts[1:]):
            own = ((self.parts.separable.upper - levels) / units.columns)[cone.columns]
            margins[first:last] = np.minimum(own, np.where(cone.rows >= 0, margins[np.maximum(cone.rows, 0)], np.inf))
        return margins

    def attempt(self, model: QuadraticModel, accuracy: float) -> tuple[Candidate | None, bool]:
        selection, multipliers = self._selection(), [np.zeros(term.operator.shape[0]) for term in self.system.terms]
        tilt: Array | float = 0.0
        factor = 1.0
        if self.is_sample:
            factor, accuracy = self.is_soft.sum() / max((self.kept & self.is_soft).sum(), 1), max(accuracy, _ROUGH)
        elif self.is_soft.any():
            slopes = np.where(self.sides > 0, self.rows.right, self.rows.left) * self.coupled[0].weights
            multipliers[1] = model.weight * slopes * ~selection.rows[0]
            tilt = self.coupled[0].operator.adjoint(multipliers[1])
        smooth = quadratic_part(model, selection, tilt)
        if not self.is_sample and self.is_soft.any():
            smooth = replace(
                smooth, constant=smooth.constant + inner(multipliers[1], self.coupled[0].shift() - self.rows.kink)
            )
        z = self.parts.solve(model, smooth, selection, accuracy, multipliers, factor)
        return self._checked(model, z, multipliers)

    def _checked(self, model: QuadraticModel, z: Array, multipliers: list[Array]) -> tuple[Candidate | None, bool]:
        levels, has_kinks = self._follow(z), bool(self.is_soft.any())
        margins = self._margins(levels, keeps_sides=not self.is_sample)
        if self.is_sample:
            self.is_sample, self.centre = False, z
            self._recentre(margins, self.size)
            return None, True
        is_violated = self.is_cell & ~self.kept & ~(margins > -_TIE * self.parts.composite.units.primal)
        violators, self.rounds = int(is_violated.sum()), self.rounds + 1
        if not violators:  # if this answer fails, the box may be the cause
            had_box, self.centre = self.centre is not None, None
            return self.parts.assessed(model, z, multipliers), had_box
        if has_kinks and self.rounds < _RECENTRINGS and _FLIPS * violators < self.kept.sum() / 2:
            self._recentre(self._margins(levels, keeps_sides=False), _FLIPS * max(violators, _SPARE * self.variables))
            return None, True
        if has_kinks and violators > self.kept.sum():  # the fit ran off, and tells less than the last centre
            self.widen()
        elif not has_kinks and self.rounds <= _RECENTRINGS:
            self.kept &= self.is_fixed | (margins <= np.quantile(margins[self.kept], _STAYING))
        room = max(_SPARE * self.variables, int(self.kept.sum())) // 2
        self._admit(margins, 1 + min(violators + int(_NEAR_MISSES * room), room), self.is_cell)
        return None, True
