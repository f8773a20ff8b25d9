"""Recognise a program as f(x) + psi(Dx), where f has a usable conjugate and D has full row rank.

These are the conditions of the primal-dual-primal route. They give the dual's smooth part a definite Hessian.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from hpmodel.backend.functions.conjugate import Conjugate, QuadraticConjugate, SeparableConjugate, why_not_separable
from hpmodel.backend.functions.norms import Norm
from hpmodel.backend.functions.scalar import NegativeLog
from hpmodel.backend.functions.smooth import Smooth
from hpmodel.backend.linear.arrays import ExplicitMatrix, dense
from hpmodel.backend.linear.operators.elementary import Gather
from hpmodel.backend.program import Program
from hpmodel.backend.solvers.dual.composition.dualised_step import as_single_term

# The conjugate of a dense quadratic needs a Cholesky factor. For more variables than this, that would take a second.
_LARGEST_FACTORISED = 3000

# A smaller pivot in that factor would leave the conjugate with too few digits.
_LEAST_PIVOT = 1e-9

# A rank test that needs more multiplications than this would cost more than the solve.
_MOST_SVD_WORK = 2e9

# With the rows normalised, a smaller singular value than this may be the rounding of a zero.
_LEAST_SINGULAR_VALUE = 1e-9


@dataclass(frozen=True)
class Composition:
    """What is known of a program that has the form f(x) + psi(Dx).

    Attributes
    ----------
    conjugate
        The conjugate of f.
    description
        The kind of f, in words that complete "f is".
    is_barrier
        Whether the conjugate is a barrier. Otherwise it is a strongly convex quadratic.
    rank_evidence
        A clause that says why D has full row rank.
    """

    conjugate: Conjugate
    description: str
    is_barrier: bool
    rank_evidence: str


def recognise_composition(program: Program) -> Composition | str:
    """Return the program as f(x) + psi(Dx), or why it is not of that form.

    Penalties on single variables count as rows of D too.
    """
    if all(isinstance(term.operator, Gather) for term in program.coupled):
        return "g has no matrix D to dualise"
    coupled, *others = program.coupled
    penalised = program.separable.pieces.nontrivial_rows(program.size)
    # The separable term can be joined with piecewise linear rows, but not with a norm.
    is_lone_norm = isinstance(coupled.function, Norm) and not len(penalised)
    if others or not (program.linear_rows or is_lone_norm):
        return "g is not a single penalty psi(Dx)"
    height = len(penalised) + coupled.operator.shape[0]
    if height > program.size:
        return f"D has {height:,} rows and {program.size:,} columns, so its rows are dependent"

    usable = _usable_conjugate(program.smooth)
    if usable is None:
        return "f has no usable conjugate; a positive definite quadratic or a Poisson likelihood would have one"
    conjugate, description = usable

    evidence = _evidence_of_full_row_rank(as_single_term(program.separable.pieces, coupled).matrix())
    if not evidence:
        return "D could not be shown to have full row rank"
    return Composition(conjugate, description, not program.smooth.is_quadratic, evidence)


def _usable_conjugate(f: Smooth) -> tuple[Conjugate, str] | None:
    """Return the conjugate and the kind of f, if f is self-concordant and its conjugate is cheap to evaluate."""
    if not f.terms:
        return (SeparableConjugate(f), "a separable quadratic") if f.ridge.all() else None
    if not f.is_quadratic:
        return (SeparableConjugate(f), "a sum of logarithms") if _is_sum_of_logarithms(f) else None
    if f.size > _LARGEST_FACTORISED:
        return None
    conjugate = QuadraticConjugate(f)
    if conjugate.cholesky.least_pivot < _LEAST_PIVOT or not conjugate.origin.hessian.diagonal_estimate().all():
        return None
    return conjugate, "a positive definite quadratic"


def _is_sum_of_logarithms(f: Smooth) -> bool:
    """Whether f has one logarithm for each variable, and a conjugate that is finite at zero, where the dual starts."""
    term, *others = f.terms
    if others or f.has_ridge or not isinstance(term.function, NegativeLog) or why_not_separable(f):
        return False
    # The conjugate is finite at zero if f has a minimum: the linear term must rise wherever a logarithm falls.
    coefficients = term.operator.adjoint(np.ones(f.size))
    return bool((f.linear * coefficients > 0).all())


def _evidence_of_full_row_rank(matrix: ExplicitMatrix) -> str:
    """Return a clause that says why the rows are independent, or an empty string if that cannot be shown.

    The tests of structure come first, since matrices of differences are too ill-conditioned for a numerical test.
    """
    height, width = matrix.shape
    rows = sp.csr_array(matrix).sorted_indices()
    row_lengths = np.diff(rows.indptr)
    if height > width or not row_lengths.all():
        return ""
    if _is_in_echelon_form(rows):
        return "D is in echelon form"
    if (row_lengths == 2).all() and _is_forest(rows):
        return "the rows of D are the edges of a forest"
    if height**2 * width > _MOST_SVD_WORK:
        return ""
    entries = dense(rows)
    singular_values = np.linalg.svd(entries / np.linalg.norm(entries, axis=1, keepdims=True), compute_uv=False)
    least = singular_values[-1]
    if least > _LEAST_SINGULAR_VALUE:
        return f"its normalised rows have the least singular value {least:.2g}"
    return ""


def _is_in_echelon_form(rows: sp.csr_array) -> bool:
    """Whether no two rows begin in the same column, or no two end in the same column."""
    first_columns = rows.indices[rows.indptr[:-1]]
    last_columns = rows.indices[rows.indptr[1:] - 1]
    return any(np.bincount(columns).max() == 1 for columns in (first_columns, last_columns))


def _is_forest(rows: sp.csr_array) -> bool:
    """Whether rows of two entries each, taken as edges between their columns, close no cycle."""
    edge_count, node_count = rows.shape
    ends = (rows.indices[0::2], rows.indices[1::2])
    graph = sp.csr_array((np.ones(edge_count), ends), shape=(node_count, node_count))
    component_count, _ = connected_components(graph, directed=False)
    return component_count == node_count - edge_count
