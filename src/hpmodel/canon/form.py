"""The canonical form: minimise f(x) + a separable penalty + piecewise linear rows + other terms."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from hpmodel.backend.arrays import Array, dense
from hpmodel.backend.certificates import Certificate, Subgradients
from hpmodel.backend.functions.piecewise import Piecewise
from hpmodel.backend.operators import Gather, Matrix, OuterProducts
from hpmodel.backend.penalties import Separable
from hpmodel.backend.smooth import Smooth
from hpmodel.backend.terms import Term
from hpmodel.canon.polyhedron import Polyhedron
from hpmodel.constraints import Constraint
from hpmodel.expressions.leaves import Variable
from hpmodel.lazy import cached_property


@dataclass(frozen=True, eq=False)
class CanonicalForm:
    smooth: Smooth
    polyhedron: Polyhedron
    others: tuple[Term, ...]  # nonsmooth, and not piecewise linear
    columns: dict[Variable, Array]  # the unknown that holds each entry
    variables: tuple[Variable, ...]  # the user's own
    has_auxiliaries: bool  # whether some unknowns only bound an atom from above
    contradiction: str = ""  # why the model is infeasible, if algebra alone shows that

    @property
    def size(self) -> int:
        return self.smooth.size

    @cached_property
    def separable(self) -> Separable:
        return Separable(self.polyhedron.table[: self.size])

    @cached_property
    def _live_rows(self) -> Array:
        if self.polyhedron.rows is None:
            return np.zeros(0, int)
        fields = self.polyhedron.table[self.size :]
        return Piecewise(*fields.T).nontrivial(len(fields))

    @cached_property
    def rows(self) -> Term | None:
        live, polyhedron = self._live_rows, self.polyhedron
        if polyhedron.rows is None or not len(live):
            return None
        function = Piecewise(*np.ascontiguousarray(polyhedron.table[self.size + live].T))
        matrix = polyhedron.rows if len(live) == polyhedron.rows.shape[0] else polyhedron.rows[live]
        return Term(function, np.ones(len(live)), Matrix(matrix), sources=polyhedron.row_sources)

    @property
    def coupled(self) -> list[Term]:
        """The terms of g other than the separable one."""
        return ([self.rows] if self.rows else []) + list(self.others)

    @property
    def is_large_design(self) -> bool:
        """Whether f is made of barriers of a few outer products in many variables, and g is polyhedral."""
        terms = self.smooth.terms
        outer = all(
            isinstance(t.operator, OuterProducts) and t.operator.shape[0] <= 150 and not t.function.is_finite_at_edge
            for t in terms
        )
        return bool(terms) and outer and not self.others and self.size > 1000

    @cached_property
    def nonsmooth(self) -> list[Term]:
        """All terms of g. A certificate's subgradients come in this order."""
        return [Term(self.separable.pieces, np.ones(self.size), Gather.identity(self.size)), *self.coupled]

    def directions(self, subgradients: Subgradients) -> tuple[Array, Array]:
        """The position and the whole multiplier of each direction of the polyhedron."""
        points, totals = np.zeros((2, len(self.polyhedron.table)))
        points[: self.size], totals[: self.size] = subgradients[0]
        if self.rows:
            points[self.size + self._live_rows], totals[self.size + self._live_rows] = subgradients[1]
        return points, totals

    def multipliers(self, subgradients: Subgradients, normals_only: bool = False) -> Iterator[tuple[object, Array]]:
        """Each constraint's multiplier on its left side minus its right; `normals_only` if no penalty has a share."""
        points, totals = self.directions(subgradients)
        slopes = 0.0 if normals_only else np.clip(totals, *Piecewise(*self.polyhedron.table.T).slopes_at(points))
        yield from self.polyhedron.multipliers(totals - slopes)
        for term, (_, multiplier) in zip(self.others, subgradients[1 + bool(self.rows) :]):
            if term.function.is_indicator:
                yield term.sources[0], -multiplier

    def stored(self) -> Array | None:
        """The unknowns, from those of the user's variables that have a value."""
        if all(variable.value is None for variable in self.variables):
            return None
        x = np.zeros(self.size)
        for variable in self.variables:
            if variable.value is not None:
                x[self.columns[variable]] = np.ravel(dense(variable.value))
        return x

    def store(self, x: Array | None) -> None:
        for variable in self.variables:
            variable._value = None if x is None else x[self.columns[variable]].reshape(variable.shape) + 0.0

    def store_duals(self, certificate: Certificate, constraints: Sequence[Constraint]) -> None:
        """A constraint that was found to be implied keeps the multiplier zero."""
        for constraint in constraints:
            constraint.dual_value = np.zeros(constraint.shape)[()]
        if self.polyhedron.claims or constraints:
            for source, multiplier in self.multipliers(certificate.subgradients):
                if isinstance(source, Constraint):
                    source.dual_value = multiplier.reshape(source.shape)[()]
