"""A quadratic form as a plain sum of squares, so that its null space and its range become rows of a matrix."""

from __future__ import annotations

import scipy.sparse as sp

from hpmodel.backend.functions.epigraph import Epigraph
from hpmodel.backend.functions.norms import QuadraticForm, Square
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.linear.arrays import ExplicitMatrix
from hpmodel.backend.linear.operators import Matrix


def lifted(term: Term, factor: ExplicitMatrix) -> Term:
    """A quadratic form, or its epigraph, with a plain sum of squares of factor @ u in its place."""
    squares = Square(factor.shape[0])
    if isinstance(term.function, Epigraph):
        factor = sp.block_diag([factor, sp.eye_array(1)], format="csr")
    function = Epigraph(squares) if isinstance(term.function, Epigraph) else squares
    return Term(function, term.weights, Matrix(factor @ term.matrix()), factor @ term.shift())


def quadratic_form(term: Term) -> QuadraticForm | None:
    function = term.function.inner if isinstance(term.function, Epigraph) else term.function
    return function if isinstance(function, QuadraticForm) else None
