"""The canonical form: a program for the solvers, and the way back to the user's variables and constraints."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np

from hpmodel.backend.functions.piecewise import Piecewise
from hpmodel.backend.judge.certificate import Subgradients
from hpmodel.backend.judge.infeasibility import Infeasible
from hpmodel.backend.linear.arrays import Array, dense
from hpmodel.backend.program import Program
from hpmodel.canon.polyhedron.polyhedron import Polyhedron
from hpmodel.constraints import CompoundConstraint, Constraint, MatrixInequality
from hpmodel.expressions.leaves import Variable


@dataclass(frozen=True, eq=False)
class CanonicalForm(Program):
    """A `Program` that knows which variables, atoms and constraints it came from.

    The methods that return multipliers give one vector for the whole model, indexed by entry numbers (see `terms.py`).

    Attributes
    ----------
    polyhedron
        The separable penalty and the linear rows, with records of the terms that were merged into them.
    columns
        For each variable, the unknown that holds each entry.
    variables
        The user's variables, without those that atoms' definitions added.
    source_entries
        Each atom and constraint, with the entry numbers of its argument.
    entry_count
        How many entry numbers there are.
    has_auxiliaries
        Whether there are unknowns beside the user's. They only bound their atoms, so away from the optimum the
        program's objective can differ from the user's.
    integers
        The unknowns that must be whole numbers.
    contradiction
        A message that says why the model is infeasible, if algebra alone shows that, and otherwise empty.
    """

    polyhedron: Polyhedron
    columns: dict[Variable, Array]
    variables: tuple[Variable, ...]
    source_entries: list[tuple[object, slice]]
    entry_count: int
    has_auxiliaries: bool
    integers: Array
    contradiction: str = ""

    @property
    def has_integers(self) -> bool:
        return len(self.integers) > 0

    def on_directions(self, subgradients: Subgradients) -> tuple[Array, Array]:
        """Return the value and the multiplier of each direction of the polyhedron. A dropped row gets zeros."""
        points, multipliers = np.zeros((2, len(self.polyhedron.table)))
        # Subgradients come in the order of `nonsmooth`: the separable penalty, the linear rows, and then the rest.
        points[: self.size], multipliers[: self.size] = subgradients[0]
        if self.linear_rows is not None:
            rows = self.size + self.polyhedron.kept_rows
            points[rows], multipliers[rows] = subgradients[1]
        return points, multipliers

    def multipliers(self, subgradients: Subgradients, normals_only: bool = False) -> Array:
        """Return the multipliers of all entries of g, from a certificate's subgradients.

        A direction's multiplier is a slope of its penalty plus a normal to its bounds. The penalty takes as much as it
        can, or nothing with `normals_only`.
        """
        multipliers = np.zeros(self.entry_count)
        points, normals = self.on_directions(subgradients)
        if not normals_only:
            pieces = Piecewise(*self.polyhedron.table.T)
            least_slopes, greatest_slopes = pieces.slopes_at(points)
            # An interior method's point lies just off its kink, and a side without a bound has no normal to make up.
            least_slopes = np.where(np.isfinite(pieces.lower), least_slopes, pieces.left)
            greatest_slopes = np.where(np.isfinite(pieces.upper), greatest_slopes, pieces.right)
            slopes = np.clip(normals, least_slopes, greatest_slopes)
            self.polyhedron.distribute_slopes(slopes, multipliers)
            normals -= slopes
        self.polyhedron.distribute_normals(normals, multipliers)

        polyhedral_count = 1 if self.linear_rows is None else 2
        for term, (_, multiplier) in zip(self.nonpolyhedral, subgradients[polyhedral_count:]):
            multipliers[term.multiplier_indices] = multiplier
        return multipliers

    def proof_multipliers(self, proof: Infeasible) -> Array:
        """Return the multipliers of a proof of infeasibility, whose terms are those of g and then some of f."""
        nonsmooth_count = len(self.nonsmooth)
        subgradients = [(np.zeros(len(y)), y) for y in proof.multipliers[:nonsmooth_count]]
        multipliers = self.multipliers(subgradients, normals_only=True)
        for term, y in zip(proof.terms[nonsmooth_count:], proof.multipliers[nonsmooth_count:]):
            multipliers[term.multiplier_indices] = y
        return multipliers

    def conflict_multipliers(self) -> Array:
        """Return the multipliers that prove infeasibility when linear constraints contradict each other outright."""
        multipliers = np.zeros(self.entry_count)
        for conflict in self.polyhedron.conflicts:
            multipliers[conflict.entry_numbers] += conflict.multipliers
        return multipliers

    def sources_of(self, multipliers: Array) -> list[object]:
        """Return the constraints and atoms whose multipliers are not all zero."""
        return [source for source, entries in self.source_entries if multipliers[entries].any()]

    def stored_point(self) -> Array | None:
        """Return the unknowns that the variables' values give, with zeros for the rest. None if none has a value."""
        if all(variable.value is None for variable in self.variables):
            return None
        x = np.zeros(self.size)
        for variable in self.variables:
            if variable.value is not None:
                in_pattern = slice(None) if variable.pattern is None else variable.pattern.ravel()
                x[self.columns[variable][in_pattern]] = np.ravel(dense(variable.value))[in_pattern]
        return x

    def value_of(self, variable: Variable, x: Array) -> Array:
        """Return the variable's value at the unknowns x."""
        # Adding zero turns -0.0 into 0.0.
        entries = x[self.columns[variable]].reshape(variable.shape) + 0.0
        return entries if variable.pattern is None else entries * variable.pattern

    def store(self, x: Array | None) -> None:
        """Set the user's variables to their values at the unknowns x, or clear them if x is None."""
        for variable in self.variables:
            variable.save_value(None if x is None else self.value_of(variable, x))

    def store_duals(self, find_multipliers: Callable[[], Array], constraints: Sequence[Constraint]) -> None:
        """Set the constraints' dual values. Those of plain constraints are worked out only when one is read.

        A constraint that was dropped as implied by others has the dual value zero.
        """

        @cache
        def multipliers_by_source() -> dict[int, Array]:
            with np.errstate(all="ignore"):
                multipliers = find_multipliers()
            return {id(source): multipliers[entries] for source, entries in self.source_entries}

        def dual_value(statement: Constraint) -> Any:
            multiplier = multipliers_by_source()[id(statement)].reshape(statement.shape)
            # A normal to the semidefinite cone is negative semidefinite, and a dual value is positive semidefinite.
            sign = -1.0 if isinstance(statement, MatrixInequality) else 1.0
            return (sign * multiplier + 0.0)[()]

        for constraint in constraints:
            for part in constraint.parts:
                part.dual_value = partial(dual_value, part.without_multiplier)
        for constraint in constraints:
            if isinstance(constraint, CompoundConstraint):
                constraint.dual_value = constraint.assemble_dual_value(multipliers_by_source())
