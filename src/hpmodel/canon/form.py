"""The canonical form: a program, and the way back from its answer to the user's variables and constraints."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np

from hpmodel.backend.functions.piecewise import Piecewise
from hpmodel.backend.judge.certificates import Subgradients
from hpmodel.backend.judge.infeasibility import Infeasible
from hpmodel.backend.linear.arrays import Array, dense
from hpmodel.backend.program import Program
from hpmodel.canon.polyhedron import Polyhedron
from hpmodel.constraints import CompoundConstraint, Constraint, MatrixInequality
from hpmodel.expressions.leaves import Variable


@dataclass(frozen=True, eq=False)
class CanonicalForm(Program):
    polyhedron: Polyhedron  # the separable penalty and the rows, with a record of where each came from
    columns: dict[Variable, Array]  # the unknown that holds each entry
    variables: tuple[Variable, ...]  # the user's own
    places: list[tuple[object, slice]]  # the numbers of each atom's argument, and of each constraint's entries
    entry_count: int  # how many such numbers there are
    has_auxiliaries: bool  # whether some unknowns only bound an atom from above
    contradiction: str = ""  # why the model is infeasible, if algebra alone shows that

    def directions(self, subgradients: Subgradients) -> tuple[Array, Array]:
        """The position and the whole multiplier of each direction of the polyhedron."""
        points, totals = np.zeros((2, len(self.polyhedron.table)))
        points[: self.size], totals[: self.size] = subgradients[0]
        if self.linear_rows:
            live = self.size + self.polyhedron.live_rows
            points[live], totals[live] = subgradients[1]
        return points, totals

    def multipliers(self, subgradients: Subgradients, normals_only: bool = False) -> Array:
        """Those of all the entries in g, by their numbers; `normals_only` if no penalty has a share."""
        multipliers = np.zeros(self.entry_count)
        points, totals = self.directions(subgradients)
        if not normals_only:
            slopes = np.clip(totals, *Piecewise(*self.polyhedron.table.T).slopes_at(points))
            self.polyhedron.share_slopes(slopes, multipliers)
            totals -= slopes
        self.polyhedron.share_normals(totals, multipliers)
        for term, (_, multiplier) in zip(self.nonpolyhedral, subgradients[1 + bool(self.linear_rows) :]):
            multipliers[term.numbers] = multiplier
        return multipliers

    def proof_multipliers(self, proof: Infeasible) -> Array:
        """The same for a proof, whose terms are those of g and then some of f."""
        count = len(self.nonsmooth)
        multipliers = self.multipliers([(np.zeros(len(y)), y) for y in proof.multipliers[:count]], normals_only=True)
        for term, y in zip(proof.terms[count:], proof.multipliers[count:]):
            multipliers[term.numbers] = y
        return multipliers

    def clash_multipliers(self) -> Array:
        """The same for the bounds that cross."""
        multipliers = np.zeros(self.entry_count)
        for _, numbers, values in self.polyhedron.clashes:
            multipliers[numbers] += values
        return multipliers

    def sources_of(self, multipliers: Array) -> list[object]:
        """The constraints and atoms whose multipliers are not all zero."""
        return [source for source, numbers in self.places if multipliers[numbers].any()]

    def stored(self) -> Array | None:
        """The unknowns, from those of the user's variables that have a value."""
        if all(variable.value is None for variable in self.variables):
            return None
        x = np.zeros(self.size)
        for variable in self.variables:
            if variable.value is not None:
                inside = slice(None) if variable.pattern is None else variable.pattern.ravel()
                x[self.columns[variable][inside]] = np.ravel(dense(variable.value))[inside]
        return x

    def value_of(self, variable: Variable, x: Array) -> Array:
        entries = x[self.columns[variable]].reshape(variable.shape) + 0.0
        return entries if variable.pattern is None else entries * variable.pattern

    def store(self, x: Array | None) -> None:
        for variable in self.variables:
            variable.save_value(None if x is None else x[self.columns[variable]].reshape(variable.shape) + 0.0)

    def store_duals(self, find_multipliers: Callable[[], Array], constraints: Sequence[Constraint]) -> None:
        """A constraint that was found to be implied keeps the multiplier zero."""

        @cache
        def by_source() -> dict[int, Array]:
            with np.errstate(all="ignore"):
                multipliers = find_multipliers()
            return {id(source): multipliers[numbers] for source, numbers in self.places}

        def dual_of(statement: Constraint) -> Any:
            multiplier = by_source()[id(statement)].reshape(statement.shape)
            sign = -1.0 if isinstance(statement, MatrixInequality) else 1.0
            return (sign * multiplier + 0.0)[()]

        for constraint in constraints:
            for part in constraint.parts:
                part.dual_value = partial(dual_of, part.statement)
        for constraint in constraints:
            if isinstance(constraint, CompoundConstraint):
                constraint.dual_value = constraint.assembled(by_source())
