"""The lowered model as one list of terms. Assembly simplifies it, a re-solve packs it, and derivatives linearise it.

This is the only place where an atom becomes a penalty or an epigraph, and a constraint an indicator. Every entry of
every term has a number, which it keeps however the terms are split, stacked or merged afterwards. So one vector,
indexed by these numbers, holds all the multipliers of a model.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hpmodel.backend.functions.epigraph import Epigraph
from hpmodel.backend.functions.function import Function
from hpmodel.backend.functions.norms import Square
from hpmodel.backend.functions.piecewise import Piecewise
from hpmodel.backend.functions.spectral import Semidefinite
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.linear.arrays import Array
from hpmodel.canon.lowering import Application, Lowering, Requirement
from hpmodel.canon.placement import Placement
from hpmodel.constraints import Constraint, Equality, MatrixInequality
from hpmodel.expressions import forms
from hpmodel.expressions.forms import Affine
from hpmodel.lazy import cached_property

_AT_MOST_ZERO = Piecewise.interval(-np.inf, 0.0)
_ZERO = Piecewise.interval(0.0, 0.0)


@dataclass(frozen=True)
class LoweredTerm:
    """The sum of weights * function(argument); or with `levels`, the constraint function(argument) <= levels."""

    function: Function
    weights: Array
    argument: Affine
    sources: tuple[object, ...]
    numbers: Array  # of the argument's entries
    value_columns: slice | None = None  # the columns of an atom's values, unless the term was split or stacked
    epigraph_variables: Affine | None = None
    epigraph_numbers: Array | None = None

    @property
    def is_constraint(self) -> bool:
        return isinstance(self.sources[0], Constraint)

    def without_levels(self) -> list[LoweredTerm]:
        """An epigraph as an indicator. Two linear inequalities keep a polyhedral model polyhedral."""
        function, levels = self.function, self.epigraph_variables
        if levels is None or self.epigraph_numbers is None:
            return [self]
        if function.is_polyhedral:
            sides = zip(function.slope_range(), (self.numbers, self.epigraph_numbers))
            return [
                LoweredTerm(
                    _AT_MOST_ZERO,
                    self.weights,
                    (self.argument.scaled(float(slope)) - levels).simplified(),
                    (None,),
                    numbers,
                )
                for slope, numbers in sides
            ]
        argument = forms.stacked([self.argument, levels])
        numbers = np.concatenate([self.numbers, self.epigraph_numbers])
        return [LoweredTerm(Epigraph(function), self.weights, argument, self.sources, numbers)]

    def weighted_parts(self) -> list[LoweredTerm]:
        """The rows that count. A row without weight still has its domain."""
        if self.weights.all():
            return [self]
        domain = self.function.domain()
        if domain is None:
            return [self] if self.weights.any() else []
        is_idle = self.weights == 0
        parts = []
        for chosen, function in ((is_idle, domain), (~is_idle, self.function)):
            if chosen.any():
                entries = np.flatnonzero(self.function.to_entries(chosen))
                weights = np.where(is_idle, 1.0, self.weights)[chosen]
                argument = self.argument.selected(entries)
                parts.append(LoweredTerm(function.rows(chosen), weights, argument, self.sources, self.numbers[entries]))
        return parts

    def placed(self, placement: Placement) -> Term:
        """As the backend sees it. The term has no levels, and its columns are those of the unknowns."""
        term = placement.term(self.function, self.weights, self.argument, self.sources)
        return replace(term, numbers=self.numbers)


@dataclass(frozen=True, eq=False)
class TermList:
    """Minimise costs @ columns + constant + the terms. The cost of a stand-in that is no unknown is a term's weight."""

    lowering: Lowering
    terms: list[LoweredTerm]  # one for each application, and then one for each requirement
    costs: Array
    constant: float
    is_unknown: Array  # for each column

    @staticmethod
    def of(lowering: Lowering, objective: Affine) -> TermList:
        costs = objective.adjoint(np.ones(1), lowering.width)
        is_unknown = unknown_columns(lowering, costs)
        terms = terms_of(lowering.applications, lowering.requirements, costs, is_unknown)
        return TermList(lowering, terms, costs, float(objective.shift()[0]), is_unknown)

    @cached_property
    def placement(self) -> Placement:
        return Placement(self.is_unknown)

    @property
    def count(self) -> int:
        """How many numbers there are."""
        return sum(
            len(term.numbers) + (0 if term.epigraph_variables is None else term.epigraph_variables.size)
            for term in self.terms
        )

    @property
    def linear(self) -> Array:
        """The costs of the unknowns."""
        return self.costs[self.is_unknown[: len(self.costs)]] if self.lowering.columns else np.zeros(1)

    def stacked(self) -> list[LoweredTerm]:
        """The terms that count, on the unknowns and without levels, with the atoms of each kind as one term."""
        parts = [self._moved(part) for term in self.terms for part in term.weighted_parts()]
        atoms = _stacked([part for part in parts if not part.is_constraint])
        constraints = [part for part in parts if part.is_constraint]
        return [plain for term in atoms for plain in term.without_levels()] + constraints

    def _moved(self, term: LoweredTerm) -> LoweredTerm:
        function, weights = term.function, term.weights
        if isinstance(function, Square) and term.epigraph_variables is None:
            # Sums of squares of any length can be stacked once each entry is a row.
            function, weights = Square(), function.to_entries(weights)
        argument = self.placement.moved(term.argument)
        levels = term.epigraph_variables and self.placement.moved(term.epigraph_variables)
        return LoweredTerm(function, weights, argument, term.sources, term.numbers, None, levels, term.epigraph_numbers)


def unknown_columns(lowering: Lowering, costs: Array | None = None) -> Array:
    """Those of the variables, and of the atoms that feed another atom or a constraint.

    With `costs`, an atom that has no part in the model at these costs makes no unknowns of its argument.
    """
    is_unknown = np.zeros(lowering.width + (not lowering.columns), bool)
    is_unknown[-1] = not lowering.columns  # The backend needs an unknown, even if nothing depends on it.
    for columns in lowering.columns.values():
        is_unknown[columns.min() : columns.max() + 1] = True
    for requirement in lowering.requirements:
        _mark_columns(is_unknown, requirement.difference)
    for application in reversed(lowering.applications):
        own = application.columns
        is_nested = is_unknown[own].any()
        is_unknown[own] = is_nested
        if is_nested or costs is None or costs[own].any() or application.function.domain() is not None:
            _mark_columns(is_unknown, application.argument)
    return is_unknown


def _mark_columns(marks: Array, form: Affine) -> None:
    for piece in form.pieces:
        marks[piece.index if piece.operator else piece.index[piece.scale != 0]] = True


def terms_of(
    applications: Sequence[Application], requirements: Sequence[Requirement], costs: Array, is_unknown: Array
) -> list[LoweredTerm]:
    terms, count = [], 0

    def numbered(size: int) -> Array:
        nonlocal count
        count += size
        return np.arange(count - size, count)

    for application in applications:
        function, argument, own = application.function, application.argument, application.columns
        term = LoweredTerm(function, costs[own], argument, (application.source,), numbered(argument.size), own)
        if is_unknown[own.start]:
            levels = Affine.of_columns(np.arange(own.start, own.stop))
            term = replace(
                term, weights=np.ones(levels.size), epigraph_variables=levels, epigraph_numbers=numbered(levels.size)
            )
        terms.append(term)
    for requirement in requirements:
        constraint, difference = requirement.constraint, requirement.difference
        indicator = _indicator(constraint)
        weights = np.ones(difference.size // indicator.width)
        terms.append(LoweredTerm(indicator, weights, difference, (constraint,), numbered(difference.size)))
    return terms


def _indicator(constraint: Constraint) -> Function:
    """Of the set in which the left side minus the right must lie."""
    if isinstance(constraint, MatrixInequality):
        return Semidefinite(constraint.shape[0])
    return _ZERO if isinstance(constraint, Equality) else _AT_MOST_ZERO


def _stacked(terms: list[LoweredTerm]) -> list[LoweredTerm]:
    """Like terms as one. A large matrix stays on its own, since stacking would copy it."""
    alike: dict[Hashable, list[LoweredTerm]] = defaultdict(list)
    for term in terms:
        is_large = any(piece.is_large for piece in term.argument.pieces)
        kind = term.function.kind(), term.epigraph_variables is None, term.argument.as_selection() is None
        alike[id(term) if is_large else kind].append(term)
    return [_joined(group) if len(group) > 1 else group[0] for group in alike.values()]


def _joined(group: list[LoweredTerm]) -> LoweredTerm:
    joined = LoweredTerm(
        group[0].function,
        np.concatenate([term.weights for term in group]),
        forms.stacked([term.argument for term in group]),
        tuple(source for term in group for source in term.sources),
        np.concatenate([term.numbers for term in group]),
    )
    levels = [term.epigraph_variables for term in group if term.epigraph_variables is not None]
    if not levels:
        return joined
    numbers = [term.epigraph_numbers for term in group if term.epigraph_numbers is not None]
    return replace(joined, epigraph_variables=forms.stacked(levels), epigraph_numbers=np.concatenate(numbers))
