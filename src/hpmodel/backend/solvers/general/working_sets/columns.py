"""A working set of columns: most variables rest at a kink or a bound, and the multipliers price them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hpmodel.backend.functions.epigraph import Epigraph
from hpmodel.backend.functions.norms import Norm
from hpmodel.backend.functions.smooth import Smooth
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.homotopy.model import QuadraticModel
from hpmodel.backend.judge.scaling import entrywise
from hpmodel.backend.linear.arrays import EPSILON, Array
from hpmodel.backend.linear.operators import Gather, Matrix
from hpmodel.backend.solvers.general.newton_step import Candidate, CompositeTerms
from hpmodel.backend.solvers.general.working_sets.subproblem import Screening, Selection, quadratic_part
from hpmodel.backend.solvers.solver import Table

LEAST_ROOM = 100  # newcomers in one round, whose solve costs little more than setting it up
_SMALL_SHARE = 4  # a small model starts with this part of its variables
_LOCAL = 3  # entries of a row that ties a level to what it bounds
_PRUNING_ROUNDS = 8  # after these, nothing leaves the working set, so that it cannot cycle
_AT_REST = 1e-9  # of the largest move: a smaller one is what an interior method leaves of a zero
_NOISE = 1e-6  # of the largest pull, or of the unit, below which a variable is no violator
_MOST = 0.7  # of the variables, beyond which the rest is not worth leaving out


def local_rows(terms: Sequence[Term], is_level: Array) -> list[Array]:
    """For each term, the rows that act like a kink of a few variables: norms of groups, and the rows of |x| <= t."""
    found = []
    for term in terms:
        function, operator = term.function, term.operator
        if function.is_polyhedral and isinstance(operator, Matrix):
            is_local = function.is_pinned(term.shift())
            if is_local.any():
                pattern = entrywise(operator, np.sign)
                is_local &= (pattern.apply(np.ones(len(is_level))) <= _LOCAL) & (pattern.apply(is_level * 1.0) > 0)
            found.append(is_local)
        else:
            core = function.inner if isinstance(function, Epigraph) else function
            is_group = isinstance(core, Norm) and isinstance(operator, Gather) and not term.shift().any()
            found.append(np.full(len(term.weights), is_group))
    return found


def can_rest(terms: Sequence[Term], local: list[Array], rest: Array) -> Array:
    """`terms` begin with the separable one."""
    found = terms[0].function.is_pinned(rest)
    for term, rows in zip(terms[1:], local):
        if rows.any():
            found = found | (entrywise(term.operator, np.sign).adjoint(term.function.to_entries(rows) * 1.0) > 0)
    return found


class ColumnScreening(Screening):
    def __init__(self, composite: CompositeTerms, table: Table) -> None:
        super().__init__(composite, table)
        pieces, size = self.parts.separable, self.system.size
        self.rest = np.broadcast_to(np.clip(pieces.kink, pieces.lower, pieces.upper), size)
        self.local = local_rows(self.system.terms[1:], composite.hessian_diagonal == 0)
        self.can_rest = can_rest(self.system.terms, self.local, self.rest)
        self.active, self.pulls, self.rounds = ~self.can_rest, np.zeros(size), 0
        self.room = min(LEAST_ROOM, 1 + size // _SMALL_SHARE)

    @property
    def is_worthwhile(self) -> bool:
        return bool(self.can_rest.any() and self.active[self.can_rest].mean() <= _MOST)

    def _rows_in(self, columns: Array) -> list[Array]:
        """All rows but the local ones that none of the columns enters."""
        return [
            ~local | (term.function.row_sums(magnitude.apply(columns * 1.0)) > 0) if local.any() else ~local
            for term, magnitude, local in zip(self.system.terms[1:], self.system.magnitudes[1:], self.local)
        ]

    def _with_mates(self, columns: Array) -> Array:
        """A variable cannot move without its level, or its group."""
        parts = zip(self.system.terms[1:], self.system.magnitudes[1:], self.local, self._rows_in(columns))
        for term, magnitude, local, rows in parts:
            if local.any():
                columns = columns | (magnitude.adjoint(term.function.to_entries(local & rows) * 1.0) > 0)
        return columns

    def _price(self, model: QuadraticModel, z: Array, multipliers: list[Array], accuracy: float) -> None:
        """Take a proximal step in the resting variables. That gives their multipliers, and moves the violators."""
        held, units = np.flatnonzero(~self.active), self.parts.composite.units
        multipliers[0][held] = 0
        slopes = (model.gradient + model.hessian.apply(z - model.x) + self.system.adjoint(multipliers))[held]
        left_out, self.pulls = [~rows for rows in self._rows_in(self.active)], np.zeros(len(z))
        if any(rows.any() for rows in left_out):
            stiffness = units.dual / (units.primal * units.columns[held] ** 2)
            smooth, base = Smooth((), slopes, stiffness, z[held]), np.where(self.active, z, 0.0)
            moved = self.parts.solve(model, smooth, Selection(held, left_out, base), accuracy, multipliers)
            self.pulls[held] = np.abs(stiffness * (moved - z)[held]) * units.columns[held]
            self.pulls[self.pulls < max(_NOISE * self.pulls.max(), accuracy * _NOISE**0.5 * units.dual)] = 0
        else:
            weight = model.weight
            multipliers[0][held] = weight * self.parts.separable.rows(held).nearest_subgradient(
                z[held], -slopes / weight
            )
            self.pulls[held] = np.abs(slopes + multipliers[0][held]) * units.columns[held]
            self.pulls[held[np.abs(slopes + multipliers[0][held]) <= EPSILON * np.abs(slopes)]] = 0

    def _admit(self, count: int) -> None:
        newcomers = np.zeros(len(self.active), bool)
        newcomers[np.argsort(np.where(self.active, np.inf, -self.pulls), kind="stable")[:count]] = True
        self.active = self.active | self._with_mates(newcomers)

    def widen(self) -> None:
        self.rounds = _PRUNING_ROUNDS
        self._admit(max(self.room, int(self.active.sum())))

    def attempt(self, model: QuadraticModel, accuracy: float) -> tuple[Candidate | None, bool]:
        multipliers = [np.zeros(term.operator.shape[0]) for term in self.system.terms]
        if not self.rounds:
            self._price(model, self.rest, multipliers, accuracy**0.5)
            self._admit(self.room)
        self.rounds += 1
        base = np.where(self.active, 0.0, self.rest)
        selection = Selection(np.flatnonzero(self.active), self._rows_in(self.active), base)
        multipliers = [np.zeros(len(y)) for y in multipliers]
        z = self.parts.solve(model, quadratic_part(model, selection), selection, accuracy, multipliers)
        self._price(model, z, multipliers, accuracy)
        moves = np.abs(z - self.rest) / self.parts.composite.units.columns
        support = ~self.can_rest | (moves > _AT_REST * moves.max())
        candidate, violators = (
            self.parts.assessed(model, np.where(support, z, self.rest), multipliers),
            np.count_nonzero(self.pulls),
        )
        if candidate.error > accuracy and not violators:
            candidate = self.parts.assessed(model, z, multipliers)
        if candidate.error > accuracy and violators:
            if violators > self.room and self.rounds < _PRUNING_ROUNDS:
                self.active = self._with_mates(support)
            self._admit(min(int(violators), max(self.room, int(support.sum()))))
        return candidate, bool(violators)
