"""Rewrites a quadratic form as a sum of squares, so that its null space and its range show in the term's matrix."""

from __future__ import annotations

import scipy.sparse as sp

from hpmodel.backend.functions.epigraph import Epigraph
from hpmodel.backend.functions.function import Function
from hpmodel.backend.functions.norms import QuadraticForm, Square
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.linear.arrays import ExplicitMatrix
from hpmodel.backend.linear.operators.elementary import Matrix


def quadratic_form_of(term: Term) -> QuadraticForm | None:
    """The form u'Pu, if the term's function is one or is the epigraph of one."""
    function = term.function.inner if isinstance(term.function, Epigraph) else term.function
    return function if isinstance(function, QuadraticForm) else None


def as_sum_of_squares(term: Term, factor: ExplicitMatrix) -> Term:
    """The term with |factor @ u|^2 in place of its quadratic form u'Pu."""
    function: Function = Square(factor.shape[0])
    if isinstance(term.function, Epigraph):
        function = Epigraph(function)
        # The epigraph variable t is the last entry, and stays as it is.
        factor = sp.block_diag([factor, sp.eye_array(1)], format="csr")
    return Term(function, term.weights, Matrix(factor @ term.matrix()), factor @ term.shift())
