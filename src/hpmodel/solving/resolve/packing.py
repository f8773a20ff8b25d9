"""A model with parameters as arrays of a fixed shape, which each new value only refills.

No algebra is done on it, so a parameter that vanishes or changes its sign changes numbers and nothing else.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import numpy as np

from hpmodel.backend.functions.cones import ConeBuilder, ConeKind, Unknowns, stacked
from hpmodel.backend.functions.norms import QuadraticForm, Square
from hpmodel.backend.kernels.packed import Data
from hpmodel.backend.linear.arrays import Array, compressed_rows, from_entries, row_numbers
from hpmodel.backend.linear.operators import Matrix
from hpmodel.backend.linear.systems import square_root
from hpmodel.backend.solvers.conic.engines.active_set.solver import ROWS
from hpmodel.backend.solvers.conic.engines.active_set.workspace import SQUARE, Workspace, from_keys, with_shared_columns
from hpmodel.canon.formulation import Formulation
from hpmodel.canon.lowering import Lowering
from hpmodel.canon.terms import LoweredTerm, terms_of, unknown_columns
from hpmodel.constraints import Constraint
from hpmodel.expressions import forms
from hpmodel.expressions.forms import Affine, Piece
from hpmodel.solving.resolve.degrees import is_affine_in_parameters

_FAR = 1e30  # stands in for an infinite bound


class Unsuited(Exception):
    """The model has a term that the active-set solver lacks, or is too large for it."""


class Unsolvable(Exception):
    """The present values give a bound that nothing meets."""


class Reshaped(Exception):
    """New values do not fit into the arrays."""


class _Rows(NamedTuple):
    form: Affine
    kind: tuple[float, ...] | int  # a row of the kernel's table, or the width of second-order cones
    priced: Array | None = None  # the columns whose costs are the rows' weights


def _described(term: LoweredTerm, first: int) -> tuple[list[_Rows], int]:
    """f(u) <= its stand-in columns, and the number of new columns that this takes from `first` on."""
    argument, levels = term.argument, Affine.of_columns(_stand_ins(term))
    cones = ConeBuilder(known := argument.size + levels.size, keeps_logarithms=False)
    term.function.describe(
        cones, Unknowns(np.arange(argument.size)), Unknowns(np.arange(argument.size, known)), np.ones(levels.size)
    )
    added = [Affine.of_columns(np.arange(first, first + cones.count - known))] * (cones.count > known)
    found, unknowns = [], forms.stacked([argument, levels, *added])
    for cone, lines in cones.lines.items():
        line = stacked(lines)
        statements = Matrix(from_entries(line.rows, line.columns, line.values, (len(line), cones.count)))
        found.append(
            _Rows(unknowns.mapped(statements) + Affine.of_numbers(line.constant), ROWS.get(cone.kind, cone.width))
        )
    return found, cones.count - known


def _stand_ins(term: LoweredTerm) -> Array:
    assert term.value_columns is not None
    return np.arange(term.value_columns.start, term.value_columns.stop)


class _Packing:
    """Turns terms into the kernel's rows, and quadratic forms of variables into entries of P."""

    def __init__(self, terms: Sequence[LoweredTerm], first_free: int) -> None:
        self.width = first_free
        self.rows: list[_Rows] = []
        self.forms: list[tuple[LoweredTerm, Piece]] = []
        self.owners: dict[int, int] = {}  # for each constraint, its place among the rows
        for term in terms:
            if term.function.cone is None or term.function.cone > ConeKind.SECOND_ORDER:
                raise Unsuited
            if term.is_constraint:
                self.owners[id(term.sources[0])] = len(self.rows)
            self._add(term)

    def _add(self, term: LoweredTerm) -> None:
        function, argument, is_weighted = term.function, term.argument, term.epigraph_variables is None
        if function.is_polyhedral:
            self.rows += map(_piecewise_rows, term.without_levels())
        elif is_weighted and isinstance(function, Square):
            self.rows.append(_Rows(argument, SQUARE, function.to_entries(_stand_ins(term))))
        elif is_weighted and isinstance(function, QuadraticForm) and (piece := argument.as_selection()):
            self.forms.append((term, piece))
        elif is_weighted and isinstance(function, QuadraticForm):
            roots = argument.mapped(Matrix(square_root(function.matrix).factor))
            self.rows.append(_Rows(roots, SQUARE, np.repeat(_stand_ins(term), roots.size)))
        else:
            rows, count = _described(term, self.width)
            self.rows += rows
            self.width += count


def _piecewise_rows(term: LoweredTerm) -> _Rows:
    function = term.function
    left, right, lower, upper = map(float, (*function.slope_range(), function.lower, function.upper))
    return _Rows(
        term.argument, (left, right, lower, upper, 0.0), None if term.value_columns is None else _stand_ins(term)
    )


def _finite(offset: Array) -> Array:
    if np.isposinf(offset).any():
        raise Unsolvable
    return np.where(np.isneginf(offset), -_FAR, offset)


def _stacked_triples(rows: Sequence[_Rows], firsts: Array) -> tuple[Array, Array, Array]:
    triples = [(first, *piece.triples()) for each, first in zip(rows, firsts) for piece in each.form.pieces]
    triples.append((0, np.zeros(0, int), np.zeros(0, int), np.zeros(0)))
    numbers = np.concatenate([first + own for first, own, _, _ in triples])
    columns, values = (np.concatenate([triple[part] for triple in triples]) for part in (2, 3))
    return (
        (numbers, columns, values)
        if values.all()
        else (numbers[values != 0], columns[values != 0], values[values != 0])
    )


class Arrays:
    """All the solver's data as one vector: costs, P, A, shifts, weights and a constant. `earlier` lends its pattern."""

    keys: Array  # of the entries of A, as row * size + column
    square_keys: Array

    def __init__(self, formulation: Formulation, most_entries: float, earlier: Arrays | None = None) -> None:
        self.formulation, self.base = formulation, formulation.without_parameters
        lowering, objective = formulation.with_parameters()
        every = [each.argument for each in lowering.applications] + [each.difference for each in lowering.requirements]
        if not lowering.columns or sum(piece.entries for form in every for piece in form.pieces) > most_entries:
            raise Unsuited
        self.columns, self.lowered_width = lowering.columns, lowering.width
        self.is_nested = unknown_columns(lowering)
        costs = objective.adjoint(np.ones(1), lowering.width)
        fixed_terms = terms_of(self.base.applications, self.base.requirements, costs, self.is_nested)
        self.fixed = _Packing(fixed_terms, lowering.width)
        moving = self._moving(lowering, costs)
        expanded_forms = {id(term.sources[0]) for term, _ in self.fixed.forms + moving.forms}
        self.is_affine = is_affine_in_parameters(lowering, expanded_forms)
        rows, self.kinds = self.fixed.rows + moving.rows, [(each.kind, each.form.size) for each in moving.rows]
        self.owners = self.fixed.owners | {key: len(self.fixed.rows) + place for key, place in moving.owners.items()}
        self._lay_out(rows, moving)
        numbers, columns, _ = _stacked_triples(rows, self.firsts)
        keys, square_keys = (
            numbers * self.size + self.places[columns],
            self._squares(moving, costs)[0],
        )
        if earlier is not None and (earlier.size, earlier.kinds) == (self.size, self.kinds):
            keys, square_keys = np.concatenate([keys, earlier.keys]), np.concatenate([square_keys, earlier.square_keys])
        if np.sum(np.diff(self.cones) ** 2.0) > most_entries:
            raise Unsuited
        self.keys, self.square_keys = (
            with_shared_columns(np.unique(keys), self.size, self.cones),
            np.unique(square_keys),
        )
        self.cuts = np.cumsum([0, self.size, len(self.square_keys), len(self.keys), self.height, self.height]).tolist()
        self._slots: dict[int, tuple[Array, Array]] = {}
        self.fixed_vector = np.zeros(self.cuts[-1] + 1)
        self._add_rows(self.fixed_vector, self.fixed.rows, self.firsts)

    def _moving(self, lowering: Lowering, costs: Array) -> _Packing:
        """The terms that depend on the parameters."""
        applications = lowering.applications[len(self.base.applications) :]
        requirements = lowering.requirements[len(self.base.requirements) :]
        return _Packing(terms_of(applications, requirements, costs, self.is_nested), self.fixed.width)

    def _lay_out(self, rows: list[_Rows], moving: _Packing) -> None:
        """Cones come last. A stand-in column that only weighs its row is no unknown."""
        order = sorted(range(len(rows)), key=lambda place: isinstance(rows[place].kind, int))
        ends, self.firsts = np.cumsum([0, *(rows[place].form.size for place in order)]), np.zeros(len(rows), int)
        self.firsts[order], self.height = ends[:-1], int(ends[-1])
        plain = [each for each in rows if not isinstance(each.kind, int)]
        self.table = np.repeat(
            np.reshape([each.kind for each in plain], (-1, 5)), [each.form.size for each in plain], axis=0
        )
        widths = [each.kind for each in rows if isinstance(each.kind, int) for _ in range(each.form.size // each.kind)]
        self.cones = len(self.table) + np.cumsum([0, *widths])
        self.priced, self.is_unknown = np.full(self.height, -1), np.ones(moving.width, bool)
        for each, first in zip(rows, self.firsts):
            if each.priced is not None:
                self.priced[first : first + each.form.size], self.is_unknown[each.priced] = each.priced, False
        for term, _ in self.fixed.forms + moving.forms:
            self.is_unknown[term.value_columns] = False
        self.size, self.places = int(self.is_unknown.sum()), np.maximum(np.cumsum(self.is_unknown) - 1, 0)

    def _squares(self, moving: _Packing, costs: Array) -> tuple[Array, Array, float]:
        """The keys and entries of P and a constant. What the forms add to the costs is put there."""
        keys, entries, constant = [np.zeros(0, int)], [np.zeros(0)], 0.0
        for term, piece in self.fixed.forms + moving.forms:
            matrix, weight = cast(QuadraticForm, term.function).matrix, costs[_stand_ins(term)[0]]
            own, places = compressed_rows(matrix), self.places[piece.index]
            rows, columns = row_numbers(own), own.indices
            keys.append(places[rows] * self.size + places[columns])
            entries.append(2 * weight * own.data * piece.scale[rows] * piece.scale[columns])
            if (offset := term.argument.offset) is not None:
                np.add.at(costs, piece.index, 2 * weight * piece.scale * (matrix @ offset))
                constant += weight * (offset @ (matrix @ offset))
        return np.concatenate(keys), np.concatenate(entries), constant

    def _scatter(self, vector: Array, part: int, keys: Array, values: Array) -> None:
        """Add entries to P, which is part 1 of the vector, or to A."""
        known = self.square_keys if part == 1 else self.keys
        if part not in self._slots or not np.array_equal(self._slots[part][0], keys):
            slots = np.searchsorted(known, keys)
            if (np.append(known, -1)[slots] != keys).any():
                raise Reshaped
            self._slots[part] = keys, slots
        vector[self.cuts[part] : self.cuts[part + 1]] += np.bincount(self._slots[part][1], values, len(known))

    def _add_rows(self, vector: Array, rows: Sequence[_Rows], firsts: Array) -> None:
        numbers, columns, values = _stacked_triples(rows, firsts)
        if not self.is_unknown[columns].all():
            raise Reshaped
        self._scatter(vector, 2, numbers * self.size + self.places[columns], values)
        for each, first in zip(rows, self.cuts[3] + firsts):
            if each.form.offset is not None:
                vector[first : first + each.form.size] = _finite(each.form.offset)

    def vector(self) -> Array:
        """At the parameters' present values. Only the nodes that depend on them are lowered."""
        lowering, objective = self.formulation.with_parameters()
        if lowering.width != self.lowered_width:
            raise Reshaped
        costs = objective.adjoint(np.ones(1), lowering.width)
        moving, vector, cuts = self._moving(lowering, costs), self.fixed_vector.copy(), self.cuts
        if [(each.kind, each.form.size) for each in moving.rows] != self.kinds:
            raise Reshaped
        costs = np.append(costs, np.zeros(moving.width + 1 - len(costs)))  # Rows without a price read the last.
        keys, entries, constant = self._squares(moving, costs)
        if len(keys):
            self._scatter(vector, 1, keys, entries)
        self._add_rows(vector, moving.rows, self.firsts[len(self.fixed.rows) :])
        vector[: self.size], vector[cuts[4] : -1] = costs[:-1][self.is_unknown], costs[self.priced]
        vector[-1] = constant + objective.shift()[0]
        return vector

    def data(self, vector: Array) -> Data:
        _, linear, square, entries, shift, weights = self.cuts
        parts = (
            vector[:linear],
            vector[linear:square],
            vector[square:entries],
            vector[entries:shift],
            vector[shift:weights],
        )
        return Data(*parts, float(vector[-1]))

    def workspace(self, vector: Array) -> Workspace:
        data = self.data(vector)
        square = from_keys(self.square_keys, data.square, (self.size, self.size))
        return Workspace(square, from_keys(self.keys, data.entries, (self.height, self.size)), self.table, self.cones)

    def multiplier(self, y: Array, constraint: Constraint) -> Callable[[], Any]:
        first = self.firsts[self.owners[id(constraint)]]
        return lambda: y[first : first + constraint.size].reshape(constraint.shape)[()] + 0.0
