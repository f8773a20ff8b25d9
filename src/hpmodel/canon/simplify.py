"""Algebra on the list of terms, after which the model's spelling no longer shows.

Squares of variables become the ridge, all that is piecewise linear joins the polyhedron, and a matrix inequality that
a term already implies is dropped.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hpmodel.backend.functions.norms import Square
from hpmodel.backend.functions.piecewise import Piecewise
from hpmodel.backend.functions.smooth import Smooth
from hpmodel.backend.functions.spectral import NegativeLogDet, Semidefinite, Spectral
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.linear.arrays import Array, largest, ratio
from hpmodel.canon import polyhedron
from hpmodel.canon.form import CanonicalForm
from hpmodel.canon.placement import Placement
from hpmodel.canon.polyhedron import Part
from hpmodel.canon.rewrites import whitening
from hpmodel.canon.terms import LoweredTerm, TermList
from hpmodel.expressions.leaves import Variable


def _ridge(squares: list[LoweredTerm], size: int) -> tuple[Array, Array, float]:
    """Weights r, a centre a and a constant with sum(r (x - a)^2) / 2 + constant equal to the squares."""
    ridge, moment, constant = np.zeros(size), np.zeros(size), 0.0
    pieces = [(term, term.argument.pieces[0]) for term in squares]
    for term, piece in pieces:
        ridge += np.bincount(piece.index, 2 * term.weights * piece.scale**2, size)
        if term.argument.offset is not None:
            moment -= np.bincount(piece.index, 2 * term.weights * piece.scale * term.argument.offset, size)
    if all(term.argument.offset is None for term in squares):
        return ridge, moment, constant
    centre = ratio(moment, ridge)
    for term, piece in pieces:
        constant += float(term.weights @ (piece.scale * centre[piece.index] + term.argument.shift()) ** 2)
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
    """Sorts terms into the parts of the canonical form."""

    def __init__(self, placement: Placement, constant: float) -> None:
        self.placement, self.constant, self.contradiction = placement, constant, ""
        self.squares: list[LoweredTerm] = []
        self.parts: list[Part] = []
        self.smooth: list[Term] = []
        self.others: list[Term] = []

    def add(self, term: LoweredTerm) -> None:
        function = term.function
        if isinstance(function, Piecewise):
            self.parts.append(Part(function, term.weights, term.argument, term.sources[0], term.numbers))
        elif isinstance(function, Square) and term.argument.as_selection():
            self.squares.append(term)
        elif isinstance(function, NegativeLogDet):
            self.smooth.append(self._whitened(term, function.order).placed(self.placement))
        elif function.is_smooth:
            self.smooth.append(term.placed(self.placement))
        else:
            placed = term.placed(self.placement)
            if not (isinstance(function, Semidefinite) and _is_implied(placed, self.smooth)):
                self.others.append(placed)

    def _whitened(self, term: LoweredTerm, order: int) -> LoweredTerm:
        try:
            argument, correction = whitening.whitened(term.argument, order)
        except whitening.DependentRegressors:
            self.contradiction = (
                f"The regressors in {term.sources[0]} are linearly dependent, so no weights make the matrix "
                "positive definite. Drop a redundant column, or add design points."
            )
            return term
        self.constant += float(term.weights[0]) * correction
        return replace(term, argument=argument)


def assemble(terms: TermList, variables: tuple[Variable, ...]) -> CanonicalForm:
    """`variables` are the user's own; atoms' definitions may have added others."""
    placement = terms.placement
    assembly = _Assembly(placement, terms.constant)
    for term in terms.stacked():
        assembly.add(term)

    joined = polyhedron.join(assembly.parts, placement.size)
    ridge, centre, level = _ridge(assembly.squares, placement.size)
    linear = terms.linear if joined.linear is None else terms.linear + joined.linear
    smooth = Smooth(tuple(assembly.smooth), linear, ridge, centre, assembly.constant + level + joined.constant)
    columns = {variable: placement.renumbered(columns) for variable, columns in terms.lowering.columns.items()}
    has_auxiliaries = len(columns) > len(variables) or any(term.epigraph_variables for term in terms.terms)
    places = [(term.sources[0], _span(term.numbers)) for term in terms.terms]
    parts = smooth, joined.separable(placement.size), joined.row_term(), tuple(assembly.others)
    return CanonicalForm(
        *parts, joined, columns, variables, places, terms.count, has_auxiliaries, assembly.contradiction
    )


def _span(numbers: Array) -> slice:
    first = int(numbers[0]) if len(numbers) else 0
    return slice(first, first + len(numbers))
