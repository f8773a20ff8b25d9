"""The second stage of canonicalisation: the lowered model as one list of terms.

This is the only place where a constraint becomes an indicator, and an atom a penalty or an epigraph. An atom that only
enters the objective is a penalty, and its coefficients there are the weights. If another atom or a constraint uses
its values, its auxiliary columns stay as epigraph variables t, with function(argument) <= t.

`simplify.py` merges the list, a re-solve packs it into arrays, and derivatives linearise it. Every entry of every
term has an entry number, which it keeps however the terms are split, stacked or merged. So one vector, indexed by
these numbers, holds all the multipliers of a model.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from hpmodel.atoms.oracles.exponential import SoftMaximum
from hpmodel.backend.functions.epigraph import Epigraph
from hpmodel.backend.functions.function import Function
from hpmodel.backend.functions.norms import Square
from hpmodel.backend.functions.piecewise import Piecewise
from hpmodel.backend.functions.sorted_sum import SortedSum
from hpmodel.backend.functions.spectral.special_cases import Semidefinite
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.linear.arrays import Array
from hpmodel.backend.linear.operators.selected_rows import SelectedRows
from hpmodel.canon.lowering import Application, Lowering, Requirement
from hpmodel.canon.placement import Placement
from hpmodel.canon.rewrites.compositions import with_chains_fused
from hpmodel.canon.rewrites.nested_sets import merged_sets
from hpmodel.constraints import Constraint, Equality, MatrixInequality
from hpmodel.expressions import forms
from hpmodel.expressions.expression import Expression
from hpmodel.expressions.forms import Affine
from hpmodel.expressions.leaves import Variable
from hpmodel.lazy import cached_property

_AT_MOST_ZERO = Piecewise.interval(-np.inf, 0.0)
_EXACTLY_ZERO = Piecewise.interval(0.0, 0.0)
_WHOLE_LINE = Piecewise.interval(-np.inf, np.inf)


@dataclass(frozen=True)
class LoweredTerm:
    """The sum of weights * function(argument), or an epigraph: the constraint function(argument) <= t.

    Attributes
    ----------
    sources
        The atoms or the constraint that the term came from.
    numbering
        The number of each entry of the argument. A range takes no memory, which matters for thousands of risk sets.
    value_columns
        The auxiliary columns of an atom's values. None for a constraint, and once a term is split or renumbered.
    epigraph_variables, epigraph_numbers
        The variables t and their entry numbers, or None if the term is not an epigraph.
    """

    function: Function
    weights: Array
    argument: Affine
    sources: tuple[object, ...]
    numbering: Array | range
    value_columns: slice | None = None
    epigraph_variables: Affine | None = None
    epigraph_numbers: Array | None = None

    @property
    def entry_numbers(self) -> Array:
        """The numbering as an array."""
        numbering = self.numbering
        return np.arange(numbering.start, numbering.stop) if isinstance(numbering, range) else numbering

    @property
    def is_constraint(self) -> bool:
        """Whether the term came from a constraint, and not from an atom."""
        return isinstance(self.sources[0], Constraint)

    def without_epigraph(self) -> list[LoweredTerm]:
        """Return an epigraph as indicator terms, and any other term as it is.

        The epigraph of max(a u, b u) becomes the two inequalities a u <= t and b u <= t, so that a polyhedral model
        stays polyhedral. The first takes the argument's entry numbers, and the second those of t.
        """
        if self.epigraph_variables is None or self.epigraph_numbers is None:
            return [self]
        if self.function.is_polyhedral:
            inequalities = []
            for slope, entry_numbers in zip(self.function.slope_range(), (self.entry_numbers, self.epigraph_numbers)):
                difference = (self.argument.scaled(float(slope)) - self.epigraph_variables).simplified()
                inequalities.append(LoweredTerm(_AT_MOST_ZERO, self.weights, difference, (None,), entry_numbers))
            return inequalities
        argument = forms.stacked([self.argument, self.epigraph_variables])
        entry_numbers = np.concatenate([self.entry_numbers, self.epigraph_numbers])
        return [LoweredTerm(Epigraph(self.function), self.weights, argument, self.sources, entry_numbers)]

    def effective_parts(self) -> list[LoweredTerm]:
        """Return the parts of the term that affect the model. A row of weight zero still imposes its domain."""
        if self.weights.all():
            return [self]
        domain = self.function.domain()
        if domain is None:
            return [self] if self.weights.any() else []
        is_unweighted = self.weights == 0
        weights = np.where(is_unweighted, 1.0, self.weights)
        parts = []
        for is_chosen, function in ((is_unweighted, domain), (~is_unweighted, self.function)):
            if is_chosen.any():
                entries = np.flatnonzero(self.function.to_entries(is_chosen))
                argument = self.argument.selected(entries)
                entry_numbers = self.entry_numbers[entries]
                parts.append(
                    LoweredTerm(function.rows(is_chosen), weights[is_chosen], argument, self.sources, entry_numbers)
                )
        return parts

    def backend_term(self, placement: Placement) -> Term:
        """Return the term as the backend takes it. It must be one of those from `TermList.stacked`."""
        term = placement.term(self.function, self.weights, self.argument, self.sources)
        return replace(term, multiplier_indices=self.entry_numbers)


@dataclass(frozen=True, eq=False)
class TermList:
    """The model as: minimise linear @ x + constant + the sum of the terms, over the unknowns x.

    Attributes
    ----------
    terms
        One term for each application of the lowering, and then one for each requirement.
    costs
        The objective's coefficient on each column. On a column that is not an unknown, it is the weight of a term.
    is_unknown
        For each column, whether it stays as an unknown.
    """

    lowering: Lowering
    terms: list[LoweredTerm]
    costs: Array
    constant: float
    is_unknown: Array

    @staticmethod
    def of(lowering: Lowering, objective: Affine) -> TermList:
        """Return the terms of a finished lowering, given the scalar form that is to be minimised."""
        costs = objective.adjoint(np.ones(1), lowering.width)
        applications = lowering.applications
        is_unknown = unknown_columns(lowering, costs)
        if any(is_unknown[application.first_column] for application in applications):
            applications = with_chains_fused(applications, is_unknown)
            is_unknown = unknown_columns(lowering, costs, applications)
        terms = numbered_terms(applications, lowering.requirements, costs, is_unknown)
        return TermList(lowering, terms, costs, float(objective.offset_or_zeros()[0]), is_unknown)

    @cached_property
    def placement(self) -> Placement:
        return Placement(self.is_unknown)

    @property
    def entry_count(self) -> int:
        """How many entry numbers the terms have, which is the length of a vector of multipliers."""
        count = 0
        for term in self.terms:
            count += len(term.numbering)
            if term.epigraph_variables is not None:
                count += term.epigraph_variables.size
        return count

    @property
    def linear(self) -> Array:
        """The objective's coefficients on the unknowns."""
        if not self.lowering.columns:
            # A model without variables has one dummy unknown.
            return np.zeros(1)
        return self.costs[self.is_unknown[: len(self.costs)]]

    def stacked(self) -> list[LoweredTerm]:
        """Return the effective terms on the unknowns, with like atoms stacked and epigraphs written as indicators."""
        parts = [self._on_unknowns(part) for term in self.terms for part in term.effective_parts()]
        atoms = [part for part in parts if not part.is_constraint]
        atoms = _stack_like_terms(_with_sorted_sums_added(_with_nested_sets_merged(atoms)))
        constraints = [part for part in parts if part.is_constraint]
        return [part for atom in atoms for part in atom.without_epigraph()] + constraints

    def as_polyhedral_terms(self) -> list[Term]:
        """Return a linear model's terms for the backend, with the coefficients that the user wrote.

        Simplifying would scale the rows, and branch and bound makes use of whole coefficients.
        """
        like_terms: dict[Hashable, list[LoweredTerm]] = defaultdict(list)
        for term in self.stacked():
            like_terms[id(term.function)].append(term)
        # The backend needs a term, so there is always one that allows everything.
        free = LoweredTerm(_WHOLE_LINE, np.ones(1), Affine(1), (None,), range(1))
        return [term.backend_term(self.placement) for term in (*map(_stack, like_terms.values()), free)]

    def with_unknowns_fixed(self, unknowns: Array, values: Array) -> TermList:
        """Return the list with a further constraint, which holds these unknowns at these values."""
        columns = np.flatnonzero(self.is_unknown)[unknowns]
        difference = Affine.of_columns(columns) - Affine.of_numbers(values)
        source = Variable(len(values), "the integers") == values
        numbering = range(self.entry_count, self.entry_count + len(values))
        fixing = LoweredTerm(_EXACTLY_ZERO, np.ones(len(values)), difference, (source,), numbering)
        return replace(self, terms=[*self.terms, fixing])

    def _on_unknowns(self, term: LoweredTerm) -> LoweredTerm:
        function = term.function
        weights = term.weights
        epigraph_variables = term.epigraph_variables
        if epigraph_variables is not None:
            epigraph_variables = self.placement.renumbered(epigraph_variables)
        elif isinstance(function, Square):
            # Sums of squares of any length can be stacked once each entry is a row.
            weights = function.to_entries(weights)
            function = Square()
        return LoweredTerm(
            function,
            weights,
            self.placement.renumbered(term.argument),
            term.sources,
            term.numbering,
            epigraph_variables=epigraph_variables,
            epigraph_numbers=term.epigraph_numbers,
        )


def unknown_columns(
    lowering: Lowering, costs: Array | None = None, applications: Sequence[Application] | None = None
) -> Array:
    """Mark the columns that stay as unknowns: those of variables, and of atoms that an atom or a constraint uses.

    Given `costs`, an atom that has no effect on the model at these costs makes no unknowns of the atoms inside it.
    `applications` may stand in for those of the lowering.
    """
    if lowering.columns:
        is_unknown = np.zeros(lowering.width, bool)
    else:
        # The backend needs an unknown, so a model without variables gets a dummy column.
        is_unknown = np.zeros(lowering.width + 1, bool)
        is_unknown[-1] = True
    for variable_columns in lowering.columns.values():
        is_unknown[variable_columns.min() : variable_columns.max() + 1] = True
    for requirement in lowering.requirements:
        _mark_used_columns(is_unknown, requirement.difference)

    # In reverse order, each atom comes after all those that use it.
    for application in reversed(applications or lowering.applications):
        columns = application.columns
        is_nested = is_unknown[columns].any()
        is_unknown[columns] = is_nested
        if is_nested or costs is None or costs[columns].any() or _restricts_domain(application):
            _mark_used_columns(is_unknown, application.argument)
    return is_unknown


def _restricts_domain(application: Application) -> bool:
    return application.imposes_domain and application.function.domain() is not None


def _mark_used_columns(marks: Array, form: Affine) -> None:
    for piece in form.pieces:
        used = piece.index[piece.scale != 0] if piece.operator is None else piece.index
        marks[used] = True


def numbered_terms(
    applications: Sequence[Application], requirements: Sequence[Requirement], costs: Array, is_unknown: Array
) -> list[LoweredTerm]:
    """Return a term for each application and then for each requirement, with their entries numbered from zero."""
    terms = []
    entry_count = 0

    def next_numbers(count: int) -> range:
        nonlocal entry_count
        entry_count += count
        return range(entry_count - count, entry_count)

    for application in applications:
        columns = application.columns
        argument = application.argument
        sources = (application.source,)
        term = LoweredTerm(
            application.function, costs[columns], argument, sources, next_numbers(argument.size), columns
        )
        if is_unknown[columns.start]:
            t = Affine.of_columns(np.arange(columns.start, columns.stop))
            numbers = next_numbers(t.size).start + np.arange(t.size)
            term = replace(term, weights=np.ones(t.size), epigraph_variables=t, epigraph_numbers=numbers)
        elif not (application.imposes_domain or term.weights.any()):
            term = replace(term, function=_WHOLE_LINE)
        terms.append(term)
    for requirement in requirements:
        constraint = requirement.constraint
        difference = requirement.difference
        indicator = _indicator(constraint)
        weights = np.ones(difference.size // indicator.width)
        terms.append(LoweredTerm(indicator, weights, difference, (constraint,), next_numbers(difference.size)))
    return terms


def _indicator(constraint: Constraint) -> Function:
    """Return the indicator of the set in which the left side minus the right side must lie."""
    if isinstance(constraint, MatrixInequality):
        return Semidefinite(constraint.shape[0])
    return _EXACTLY_ZERO if isinstance(constraint, Equality) else _AT_MOST_ZERO


def _with_nested_sets_merged(terms: list[LoweredTerm]) -> list[LoweredTerm]:
    """Return the terms, with one cumulative term for the single log_sum_exp atoms if they have nested sets."""
    sets = [term for term in terms if _is_single_log_sum_exp(term)]
    merged = merged_sets([term.argument for term in sets], [term.weights[0] for term in sets])
    if merged is None:
        return terms
    sources = tuple(source for term in sets for source in term.sources)
    numbers = np.concatenate([sets[number].entry_numbers[positions] for number, positions in merged.origins])
    others = [term for term in terms if not _is_single_log_sum_exp(term)]
    return [LoweredTerm(merged.function, np.ones(1), merged.argument, sources, numbers), *others]


def _is_single_log_sum_exp(term: LoweredTerm) -> bool:
    return isinstance(term.function, SoftMaximum) and len(term.weights) == 1 and _may_be_merged(term)


def _may_be_merged(term: LoweredTerm) -> bool:
    """An atom with parameters may not, since derivatives need a multiplier for each of its entries."""
    return term.epigraph_variables is None and not cast(Expression, term.sources[0]).has_parameters


def _with_sorted_sums_added(terms: list[LoweredTerm]) -> list[LoweredTerm]:
    """Return the terms, with one term for all sorted sums of the same variables, such as sums of the k largest."""
    distinct: dict[Hashable, LoweredTerm] = {}
    for term in terms:
        function = term.function
        selection = term.argument.as_selection()
        if not (isinstance(function, SortedSum) and selection and _may_be_merged(term)):
            distinct[id(term)] = term
            continue
        arrays = selection.index, selection.scale, term.argument.offset_or_zeros()
        key = function.is_absolute, *(array.tobytes() for array in arrays)
        if key in distinct:
            earlier = distinct[key]
            weights = earlier.weights * cast(SortedSum, earlier.function).weights + term.weights * function.weights
            total = SortedSum(weights, function.is_absolute)
            term = replace(earlier, function=total, weights=np.ones(1), sources=earlier.sources + term.sources)
        distinct[key] = term
    return list(distinct.values())


def _stack_like_terms(terms: list[LoweredTerm]) -> list[LoweredTerm]:
    """Stack the terms of each kind into one.

    Stacking would copy a large matrix, so a term that has one joins only those that select other rows of it.
    """
    groups: dict[Hashable, list[LoweredTerm]] = defaultdict(list)
    for term in terms:
        large = [piece for piece in term.argument.pieces if piece.is_large]
        is_epigraph = term.epigraph_variables is not None
        is_selection = term.argument.as_selection() is not None
        key: Hashable = id(term)
        if all(isinstance(piece.operator, SelectedRows) for piece in large):
            key = term.function.stacking_key(), is_epigraph, is_selection, *(piece.data_key for piece in large)
        groups[key].append(term)
    return [_stack(group) if len(group) > 1 else group[0] for group in groups.values()]


def _stack(group: list[LoweredTerm]) -> LoweredTerm:
    stacked = LoweredTerm(
        group[0].function,
        np.concatenate([term.weights for term in group]),
        forms.stacked([term.argument for term in group]),
        tuple(source for term in group for source in term.sources),
        np.concatenate([term.entry_numbers for term in group]),
    )
    variables = [term.epigraph_variables for term in group if term.epigraph_variables is not None]
    if not variables:
        return stacked
    numbers = [term.epigraph_numbers for term in group if term.epigraph_numbers is not None]
    return replace(stacked, epigraph_variables=forms.stacked(variables), epigraph_numbers=np.concatenate(numbers))
