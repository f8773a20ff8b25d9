"""The second stage: algebra on the lowered model, after which its spelling no longer shows.

Weights are pushed into terms, like terms are stacked, squares of variables become the ridge, and an atom that
feeds another atom or a constraint becomes an epigraph variable.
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
from hpmodel.backend.functions.smooth import Smooth
from hpmodel.backend.functions.spectral import NegativeLogDet, Semidefinite, Spectral
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.linear.arrays import Array, largest, ratio
from hpmodel.canon import designs, polyhedron
from hpmodel.canon.form import CanonicalForm
from hpmodel.canon.lowering import Application, Lowering
from hpmodel.canon.placement import Placement
from hpmodel.canon.polyhedron import Part
from hpmodel.constraints import Equality, MatrixInequality
from hpmodel.expressions import forms
from hpmodel.expressions.forms import Affine
from hpmodel.expressions.leaves import Variable

_AT_MOST_ZERO, _ZERO = Piecewise.interval(-np.inf, 0.0), Piecewise.interval(0.0, 0.0)


@dataclass(frozen=True)
class _Draft:
    """A term whose argument is still an affine form; with `levels`, the constraint function(argument) <= levels."""

    function: Function
    weights: Array
    argument: Affine
    sources: tuple[object, ...]
    levels: Affine | None = None
    extents: tuple[int, ...] = ()  # where drafts were stacked, each source's share of the argument


def costs_of(objective: Affine, width: int) -> Array:
    costs = np.zeros(width)
    for piece in objective.pieces:
        row = piece.scale if piece.operator is None else piece.operator.adjoint(piece.scale)
        np.add.at(costs, piece.index, row)
    return costs


def mark_columns(live: Array, form: Affine) -> None:
    for piece in form.pieces:
        live[piece.index if piece.operator else piece.index[piece.scale != 0]] = True


def _drafts(applications: Sequence[Application], costs: Array, live: Array) -> list[_Draft]:
    """Outermost atoms first. One that only the objective uses takes its weights from there, and loses its columns."""
    drafts = []
    for application in reversed(applications):
        function, argument, columns = application.function, application.argument, application.columns
        weights, sources, domain = costs[columns], (application.source,), function.domain()
        if live[columns].any():
            live[columns] = True
            levels = Affine.of_columns(np.arange(columns.start, columns.stop))
            drafts.append(_Draft(function, np.ones(len(weights)), argument, sources, levels))
        elif domain is not None and not weights.all():  # a row without weight still has its domain
            for chosen, kept in ((weights == 0, domain), (weights != 0, function)):
                if chosen.any():
                    part = argument.selected(np.flatnonzero(function.spread(chosen)))
                    drafts.append(_Draft(kept.rows(chosen), np.where(weights == 0, 1, weights)[chosen], part, sources))
        elif weights.any():
            drafts.append(_Draft(function, weights, argument, sources))
        else:
            continue
        mark_columns(live, argument)
    return drafts[::-1]


def _stacked(drafts: list[_Draft]) -> list[_Draft]:
    """Like terms as one. A large matrix stays on its own, since stacking would copy it."""
    alike: dict[Hashable, list[_Draft]] = defaultdict(list)
    for draft in drafts:
        large = any(piece.is_large for piece in draft.argument.pieces)
        shape = draft.argument.as_selection() is None
        alike[id(draft) if large else (draft.function.kind(), draft.levels is None, shape)].append(draft)
    return [
        _Draft(
            group[0].function,
            np.concatenate([draft.weights for draft in group]),
            forms.stacked([draft.argument for draft in group]),
            tuple(source for draft in group for source in draft.sources),
            group[0].levels and forms.stacked([draft.levels for draft in group if draft.levels]),
            tuple(draft.argument.size for draft in group),
        )
        if len(group) > 1
        else group[0]
        for group in alike.values()
    ]


def _ridge(squares: list[_Draft], size: int) -> tuple[Array, Array, float]:
    """Weights r, a centre a and a constant with sum(r (x - a)^2) / 2 + constant equal to the squares."""
    ridge, moment, constant = np.zeros(size), np.zeros(size), 0.0
    pieces = [(draft, draft.argument.pieces[0]) for draft in squares]
    for draft, piece in pieces:
        ridge += np.bincount(piece.index, 2 * draft.weights * piece.scale**2, size)
        if draft.argument.offset is not None:
            moment -= np.bincount(piece.index, 2 * draft.weights * piece.scale * draft.argument.offset, size)
    if all(draft.argument.offset is None for draft in squares):
        return ridge, moment, constant
    centre = ratio(moment, ridge)
    for draft, piece in pieces:
        constant += float(draft.weights @ (piece.scale * centre[piece.index] + draft.argument.shift()) ** 2)
    return ridge, centre, constant


def _is_implied(semidefinite: Term, terms: list[Term]) -> bool:
    """Whether a term such as log_det already keeps a positive multiple of the same matrix semidefinite."""
    probe = np.random.default_rng(0).standard_normal(semidefinite.operator.shape[1])
    image = semidefinite.argument(semidefinite.operator.apply(probe))
    for term in terms:
        if isinstance(term.function, Spectral) and term.function.width == len(image) and term.function.domain():
            other = term.argument(term.operator.apply(probe))
            if largest(other / largest(other) - image / largest(image)) < 1e-14:
                return True
    return False


class _Assembly:
    """Sorts drafts, already renumbered, into the parts of the canonical form."""

    def __init__(self, placement: Placement, constant: float) -> None:
        self.placement, self.constant, self.contradiction = placement, constant, ""
        self.squares: list[_Draft] = []
        self.parts: list[Part] = []
        self.smooth: list[Term] = []
        self.others: list[Term] = []

    def add(self, draft: _Draft) -> None:
        function, argument = draft.function, draft.argument
        if draft.levels is not None:
            self._add_epigraph(draft, draft.levels)
        elif isinstance(function, Piecewise):
            self.parts.append(Part(function, draft.weights, argument, draft.sources[0]))
        elif isinstance(function, Square) and argument.as_selection():
            self.squares.append(draft)
        else:
            if isinstance(function, NegativeLogDet):
                argument = self._whitened(draft, function.order)
            term = self.placement.term(function, draft.weights, argument, draft.sources)
            term = replace(term, extents=draft.extents or (argument.size,))
            (self.smooth if function.is_smooth else self.others).append(term)

    def _add_epigraph(self, draft: _Draft, levels: Affine) -> None:
        function = draft.function
        if isinstance(function, Piecewise):  # two linear inequalities keep a polyhedral model polyhedral
            for slope in (function.left, function.right):
                side = (draft.argument.scaled(float(slope)) - levels).simplified()
                self.parts.append(Part(_AT_MOST_ZERO, draft.weights, side, None))
        else:
            both = forms.stacked([draft.argument, levels])
            term = self.placement.term(Epigraph(function), draft.weights, both, draft.sources)
            self.others.append(replace(term, extents=draft.extents or (draft.argument.size,)))

    def _whitened(self, draft: _Draft, order: int) -> Affine:
        try:
            argument, correction = designs.whitened(draft.argument, order)
        except designs.DependentRegressors:
            self.contradiction = (
                f"The regressors in {draft.sources[0]} are linearly dependent, so no weights make the matrix "
                "positive definite. Drop a redundant column, or add design points."
            )
            return draft.argument
        self.constant += float(draft.weights[0]) * correction
        return argument


def unknowns_of(lowering: Lowering, costs: Array) -> tuple[Array, list[_Draft]]:
    """Which columns remain as unknowns, and the terms on them."""
    live = np.zeros(lowering.width + (not lowering.columns), bool)
    live[-1] = not lowering.columns  # the backend needs an unknown, even if nothing depends on it
    for own in lowering.columns.values():
        live[own.min() : own.max() + 1] = True
    for requirement in lowering.requirements:
        mark_columns(live, requirement.difference)
    return live, _drafts(lowering.applications, costs, live)


def assemble(lowering: Lowering, objective: Affine, variables: tuple[Variable, ...]) -> CanonicalForm:
    """`variables` are the user's own; atoms' definitions may have added others."""
    costs = costs_of(objective, lowering.width)
    live, drafts = unknowns_of(lowering, costs)
    placement = Placement(live)
    assembly = _Assembly(placement, float(objective.shift()[0]))

    for number, draft in enumerate(drafts):
        levels = draft.levels and placement.moved(draft.levels)
        drafts[number] = draft = replace(draft, argument=placement.moved(draft.argument), levels=levels)
        if isinstance(draft.function, Square) and levels is None:
            drafts[number] = replace(draft, function=Square(), weights=draft.function.spread(draft.weights))
    for draft in _stacked(drafts):
        assembly.add(draft)
    for requirement in lowering.requirements:
        constraint, difference = requirement.constraint, placement.moved(requirement.difference)
        if not isinstance(constraint, MatrixInequality):
            interval = _ZERO if isinstance(constraint, Equality) else _AT_MOST_ZERO
            assembly.parts.append(Part(interval, np.ones(1), difference, constraint))
            continue
        term = placement.term(Semidefinite(constraint.shape[0]), np.ones(1), difference, (constraint,))
        if not _is_implied(term, assembly.smooth):
            assembly.others.append(term)

    joined = polyhedron.join(assembly.parts, placement.size)
    ridge, centre, level = _ridge(assembly.squares, placement.size)
    linear = costs[live[: len(costs)]] if lowering.columns else np.zeros(1)
    if joined.linear is not None:
        linear = linear + joined.linear
    smooth = Smooth(tuple(assembly.smooth), linear, ridge, centre, assembly.constant + level + joined.constant)
    columns = {variable: placement.renumbered(columns) for variable, columns in lowering.columns.items()}
    has_auxiliaries = len(columns) > len(variables) or any(draft.levels for draft in drafts)
    parts = smooth, joined.separable(placement.size), joined.row_term(), tuple(assembly.others)
    return CanonicalForm(*parts, joined, columns, variables, has_auxiliaries, assembly.contradiction)
