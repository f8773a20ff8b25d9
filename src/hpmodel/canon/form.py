"""The canonical form: a program, and the way back from its answer to the user's variables and constraints."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np

from hpmodel.backend.functions.epigraph import Epigraph
from hpmodel.backend.functions.piecewise import Piecewise
from hpmodel.backend.judge.certificates import Certificate, Subgradients
from hpmodel.backend.linear.arrays import Array, dense
from hpmodel.backend.program import Program
from hpmodel.canon.polyhedron import Polyhedron
from hpmodel.constraints import Composite, Constraint, Slopes
from hpmodel.expressions.leaves import Variable


@dataclass(frozen=True, eq=False)
class CanonicalForm(Program):
    polyhedron: Polyhedron  # the separable penalty and the rows, with a record of where each came from
    columns: dict[Variable, Array]  # the unknown that holds each entry
    variables: tuple[Variable, ...]  # the user's own
    has_auxiliaries: bool  # whether some unknowns only bound an atom from above
    contradiction: str = ""  # why the model is infeasible, if algebra alone shows that

    def directions(self, subgradients: Subgradients) -> tuple[Array, Array]:
        """The position and the whole multiplier of each direction of the polyhedron."""
        points, totals = np.zeros((2, len(self.polyhedron.table)))
        points[: self.size], totals[: self.size] = subgradients[0]
        if self.rows:
            live = self.size + self.polyhedron.live_rows
            points[live], totals[live] = subgradients[1]
        return points, totals

    def multipliers(self, subgradients: Subgradients, normals_only: bool = False) -> Iterator[tuple[object, Array]]:
        """Each constraint's multiplier on its left side minus its right; `normals_only` if no penalty has a share."""
        points, totals = self.directions(subgradients)
        slopes = 0.0 if normals_only else np.clip(totals, *Piecewise(*self.polyhedron.table.T).slopes_at(points))
        yield from self.polyhedron.multipliers(totals - slopes)
        for term, (_, multiplier) in zip(self.others, subgradients[1 + bool(self.rows) :]):
            if term.function.is_indicator:
                yield term.sources[0], -multiplier

    def slopes(self, subgradients: Subgradients) -> Slopes:
        found: dict[int, Array] = {}
        for term, (_, multiplier) in zip(self.others, subgradients[1 + bool(self.rows) :]):
            found.update(zip(map(id, term.sources), np.split(multiplier, np.cumsum(term.extents, dtype=int))[:-1]))
        return found

    def by_source(self, subgradients: Subgradients) -> dict[int, Array]:
        """The whole multiplier of each constraint, and of each atom that has a term in g, by its id."""
        found = {id(source): y for source, y in self.multipliers(subgradients)} | dict(self.slopes(subgradients))
        for term, (_, y) in zip(self.others, subgradients[1 + bool(self.rows) :]):
            if isinstance(term.function, Epigraph):
                cuts = np.cumsum(term.extents) // term.function.inner.width
                for source, prices in zip(term.sources, np.split(term.function.split(y)[1], cuts)):
                    found[id(source)] = np.concatenate([found[id(source)], prices])
            elif not term.extents:
                found[id(term.sources[0])] = y
        return found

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

    def store(self, x: Array | None) -> None:
        for variable in self.variables:
            variable.save_value(None if x is None else x[self.columns[variable]].reshape(variable.shape) + 0.0)

    def store_duals(self, certificate: Certificate, constraints: Sequence[Constraint]) -> None:
        """A constraint that was found to be implied keeps the multiplier zero."""

        @cache
        def found() -> dict[int, Array]:
            with np.errstate(all="ignore"):
                return {id(source): multiplier for source, multiplier in self.multipliers(certificate.subgradients)}

        def dual_of(key: int, shape: tuple[int, ...]) -> Any:
            return (found()[key].reshape(shape) if key in found() else np.zeros(shape))[()]

        for constraint in constraints:
            for part in constraint.parts:
                part.dual_value = partial(dual_of, id(part.statement), part.shape)
        composites = [constraint for constraint in constraints if isinstance(constraint, Composite)]
        slopes = self.slopes(certificate.subgradients) if composites else {}
        for composite in composites:
            composite.dual_value = composite.assembled(slopes)
