"""The last stage of canonicalisation: algebra on the list of terms, after which the model's spelling does not show.

Squares of variables become the ridge, all that is piecewise linear is merged into the polyhedron, and a matrix
inequality that a term's domain implies is dropped. Of the other terms, the smooth ones go to f and the rest to g.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hpmodel.backend.functions.norms import Square
from hpmodel.backend.functions.piecewise import Piecewise
from hpmodel.backend.functions.smooth import Smooth
from hpmodel.backend.functions.spectral.rule import Spectral
from hpmodel.backend.functions.spectral.special_cases import NegativeLogDet, Semidefinite
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.linear.arrays import Array, divide_or_zero, max_abs
from hpmodel.canon.form import CanonicalForm
from hpmodel.canon.placement import Placement
from hpmodel.canon.polyhedron.merging import merge
from hpmodel.canon.polyhedron.records import PolyhedralPart
from hpmodel.canon.rewrites import whitening
from hpmodel.canon.terms import LoweredTerm, TermList
from hpmodel.expressions.leaves import Variable

# Two matrices count as multiples of each other if they differ by no more than rounding, once both are normalised.
_SAME_MATRIX_TOLERANCE = 1e-14


def assemble(terms: TermList, variables: tuple[Variable, ...]) -> CanonicalForm:
    """Return the canonical form of the terms. `variables` are the user's; atoms' definitions may have added others."""
    placement = terms.placement
    sorter = _TermSorter(placement, terms.constant)
    integers = placement.unknowns_of(terms.lowering.integer_columns())
    for term in terms.stacked():
        sorter.add(term)

    polyhedron = merge(sorter.polyhedral, placement.size)
    ridge, centre, ridge_constant = _as_ridge(sorter.squares, placement.size)
    linear = terms.linear if polyhedron.linear is None else terms.linear + polyhedron.linear
    constant = sorter.constant + ridge_constant + polyhedron.constant

    unknowns = {variable: placement.unknowns_of(columns) for variable, columns in terms.lowering.columns.items()}
    has_added_variables = len(unknowns) > len(variables)
    has_epigraphs = any(term.epigraph_variables is not None for term in terms.terms)
    return CanonicalForm(
        Smooth(tuple(sorter.smooth), linear, ridge, centre, constant),
        polyhedron.separable(placement.size),
        polyhedron.row_term(),
        tuple(sorter.nonpolyhedral),
        polyhedron=polyhedron,
        columns=unknowns,
        variables=variables,
        source_entries=[(term.sources[0], _as_slice(term.numbering)) for term in terms.terms],
        entry_count=terms.entry_count,
        has_auxiliaries=has_added_variables or has_epigraphs,
        integers=integers,
        contradiction=sorter.contradiction,
    )


class _TermSorter:
    """Sorts terms into the parts of the canonical form."""

    def __init__(self, placement: Placement, constant: float) -> None:
        self.placement = placement
        self.constant = constant
        self.contradiction = ""
        self.squares: list[LoweredTerm] = []
        self.polyhedral: list[PolyhedralPart] = []
        self.smooth: list[Term] = []
        self.nonpolyhedral: list[Term] = []

    def add(self, term: LoweredTerm) -> None:
        function = term.function
        if isinstance(function, Piecewise):
            part = PolyhedralPart(function, term.weights, term.argument, term.sources[0], term.entry_numbers)
            self.polyhedral.append(part)
        elif isinstance(function, Square) and term.argument.as_selection() is not None:
            self.squares.append(term)
        elif isinstance(function, NegativeLogDet):
            self.smooth.append(self._whiten(term, function.order).backend_term(self.placement))
        elif function.is_smooth:
            self.smooth.append(term.backend_term(self.placement))
        else:
            nonsmooth = term.backend_term(self.placement)
            # Atoms come before constraints, so all smooth terms are known by the time of a matrix inequality.
            is_redundant = isinstance(function, Semidefinite) and _is_implied(nonsmooth, self.smooth)
            if not is_redundant:
                self.nonpolyhedral.append(nonsmooth)

    def _whiten(self, term: LoweredTerm, order: int) -> LoweredTerm:
        """Return a -log det term with a better conditioned argument, and add the difference to the constant."""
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


def _as_ridge(squares: list[LoweredTerm], size: int) -> tuple[Array, Array, float]:
    """Complete the square: return r, a and c such that the terms sum to sum(r (x - a)^2) / 2 + c.

    Each term is a sum of weights * (scale * x[index] + offset)^2.
    """
    ridge = np.zeros(size)
    ridge_times_centre = np.zeros(size)
    for term in squares:
        (piece,) = term.argument.pieces
        offset = term.argument.offset
        ridge += np.bincount(piece.index, 2 * term.weights * piece.scale**2, size)
        if offset is not None:
            ridge_times_centre -= np.bincount(piece.index, 2 * term.weights * piece.scale * offset, size)
    if all(term.argument.offset is None for term in squares):
        return ridge, np.zeros(size), 0.0

    centre = divide_or_zero(ridge_times_centre, ridge)
    value_at_centre = 0.0
    for term in squares:
        (piece,) = term.argument.pieces
        residuals = piece.scale * centre[piece.index] + term.argument.offset_or_zeros()
        value_at_centre += float(term.weights @ residuals**2)
    return ridge, centre, value_at_centre


def _is_implied(semidefinite: Term, smooth_terms: list[Term]) -> bool:
    """Whether a term such as log_det already keeps a positive multiple of the same matrix semidefinite.

    The two affine maps are compared at one random point.
    """
    probe = np.random.default_rng(0).standard_normal(semidefinite.operator.shape[1])
    matrix = semidefinite.argument(semidefinite.operator.apply(probe))
    for term in smooth_terms:
        function = term.function
        if isinstance(function, Spectral) and function.width == len(matrix):
            other = term.argument(term.operator.apply(probe))
            is_same = max_abs(other / max_abs(other) - matrix / max_abs(matrix)) < _SAME_MATRIX_TOLERANCE
            if is_same and function.domain() is not None:
                return True
    return False


def _as_slice(consecutive_numbers: Array | range) -> slice:
    first = int(consecutive_numbers[0]) if len(consecutive_numbers) else 0
    return slice(first, first + len(consecutive_numbers))
