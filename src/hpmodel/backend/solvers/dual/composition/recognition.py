"""Recognise f(x) + psi(Dx) with D of full row rank."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from hpmodel.backend.functions.conjugate import Conjugate, QuadraticConjugate, SeparableConjugate, inseparability
from hpmodel.backend.functions.norms import Norm
from hpmodel.backend.functions.scalar import NegativeLog
from hpmodel.backend.functions.smooth import Smooth
from hpmodel.backend.linear.arrays import ExplicitMatrix, dense
from hpmodel.backend.linear.operators import Gather
from hpmodel.backend.program import Program
from hpmodel.backend.solvers.dual.composition.dualised_step import single_term

_LARGEST_FACTOR = 3000  # variables of a dense quadratic, beyond which recognising it would take a second
_LEAST_PIVOT = 1e-9  # a smaller one would leave the conjugate with too few digits
_LARGEST_SVD = 2e9  # multiplications; a larger rank test would cost more than the solve
_LEAST_SINGULAR_VALUE = 1e-9  # of normalised rows; a smaller one may be rounding


@dataclass(frozen=True)
class Composition:
    conjugate: Conjugate
    description: str  # The kind of f, in words that complete "f is".
    is_barrier: bool  # Whether the conjugate is a barrier. Otherwise it is a strongly convex quadratic.
    rank_evidence: str


def _usable_conjugate(f: Smooth) -> tuple[Conjugate, str] | None:
    """The conjugate and the kind of f, if f is self-concordant and its conjugate is cheap to evaluate."""
    if not f.terms:
        return (SeparableConjugate(f), "a separable quadratic") if f.ridge.all() else None
    if not f.is_quadratic:
        return (SeparableConjugate(f), "a sum of logarithms") if _is_sum_of_logarithms(f) else None
    if f.size > _LARGEST_FACTOR:
        return None
    conjugate = QuadraticConjugate(f)
    if conjugate.cholesky.least_pivot < _LEAST_PIVOT or not conjugate.origin.hessian.diagonal_estimate().all():
        return None
    return conjugate, "a positive definite quadratic"


def _is_sum_of_logarithms(f: Smooth) -> bool:
    """Whether f has one logarithm for each variable, and a conjugate that is finite at zero, where the dual starts."""
    term, *others = f.terms
    if others or f.has_ridge or not isinstance(term.function, NegativeLog) or inseparability(f):
        return False
    signs = term.operator.adjoint(np.ones(f.size))
    return bool((f.linear * signs > 0).all())


def _full_row_rank(matrix: ExplicitMatrix) -> str:
    """The evidence, or nothing. Structure comes first: differences are too ill-conditioned for a numerical test."""
    height, width = matrix.shape
    rows = sp.csr_array(matrix).sorted_indices()
    lengths = np.diff(rows.indptr)
    if height > width or not lengths.all():
        return ""
    if any(np.bincount(rows.indices[ends]).max() == 1 for ends in (rows.indptr[:-1], rows.indptr[1:] - 1)):
        return "D is in echelon form"
    if (lengths == 2).all():
        edges = sp.csr_array((np.ones(height), (rows.indices[0::2], rows.indices[1::2])), shape=(width, width))
        if connected_components(edges, directed=False)[0] == width - height:
            return "the rows of D are the edges of a forest"
    if height**2 * width > _LARGEST_SVD:
        return ""
    written = dense(rows)
    singular = np.linalg.svd(written / np.linalg.norm(written, axis=1, keepdims=True), compute_uv=False)
    return (
        f"its normalised rows have the least singular value {singular[-1]:.2g}"
        if singular[-1] > _LEAST_SINGULAR_VALUE
        else ""
    )


def composition(program: Program) -> Composition | str:
    """The model as f(x) + psi(Dx), or why it is not of that form. Penalties on single variables are rows of D too."""
    if not program.coupled or all(isinstance(term.operator, Gather) for term in program.coupled):
        return "g has no matrix D to dualise"
    singles = program.separable.pieces.nontrivial(program.size)
    if len(program.coupled) > 1 or not (
        program.linear_rows or (isinstance(program.nonpolyhedral[0].function, Norm) and not len(singles))
    ):
        return "g is not a single penalty psi(Dx)"
    if (height := len(singles) + program.coupled[0].operator.shape[0]) > program.size:
        return f"D has {height:,} rows and {program.size:,} columns, so its rows are dependent"
    usable = _usable_conjugate(program.smooth)
    if usable is None:
        return "f has no usable conjugate; a positive definite quadratic or a Poisson likelihood would have one"
    evidence = _full_row_rank(single_term(program.separable.pieces, program.coupled[0]).matrix())
    if not evidence:
        return "D could not be shown to have full row rank"
    conjugate, description = usable
    return Composition(conjugate, description, not program.smooth.is_quadratic, evidence)
