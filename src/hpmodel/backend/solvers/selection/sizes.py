"""The sizes of a model, from which the solvers estimate their costs. No solver is set up to find them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.functions.affine_vectors import Unknowns
from hpmodel.backend.functions.cones import ConeBuilder, ConeKind
from hpmodel.backend.functions.epigraph import Epigraph, without_epigraph
from hpmodel.backend.functions.function import Function
from hpmodel.backend.functions.norms import QuadraticForm
from hpmodel.backend.functions.perspective import Perspective
from hpmodel.backend.functions.scalar import Scalar
from hpmodel.backend.functions.sorted_sum import SortedSum
from hpmodel.backend.functions.spectral.rule import Spectral
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.linear.arrays import Array, ExplicitMatrix, compressed_rows, stored_entries
from hpmodel.backend.linear.hessian import is_worth_condensing
from hpmodel.backend.linear.operators.base import Operator
from hpmodel.backend.linear.operators.elementary import Gather
from hpmodel.backend.program import Program
from hpmodel.backend.solvers.selection import schur_order
from hpmodel.backend.solvers.selection.cliques import clique_orders
from hpmodel.backend.solvers.selection.fill import Factor, factor_of
from hpmodel.backend.solvers.selection.structure import exact_domain_terms, term_counts, worth_cones
from hpmodel.lazy import cached_property

# The loop typically takes this many steps when f is not quadratic.
_NEWTON_STEPS = 8
# Near the edge of a domain Newton's steps are short, and this many times more are needed.
_DOMAIN_SLOWDOWN = 3
# An interior method typically takes this many iterations. Linear programs tend to be degenerate, and take more.
_INTERIOR_ITERATIONS = 20
_LINEAR_ITERATIONS = 28
# A matrix with more than this fraction of its entries filled factorises like a full one.
_DENSE_FRACTION = 0.25
# The time for a model with fewer entries than this is the interpreter's, whatever its pattern.
_NEGLIGIBLE_ENTRIES = 3000
# An unknown that the cone form adds comes with a cone of three rows.
_ROWS_PER_ADDED_UNKNOWN = 4
# A matrix cone with more entries than this costs far more than the fill that it causes elsewhere.
_SMALL_MATRIX_CONE = 1000
# Writing out the pattern of more entries than this takes a noticeable time.
_MUCH_DATA = 1e6
# Rows with more entries than this on average are taken for dense data.
_LONG_ROW = 50


class ModelSizes:
    """The counts that describe a program's matrices. Solvers share one of these, as `program.cached(ModelSizes)`.

    Each term has a matrix D, which is counted as dense, as sparse, or as matrix-free if only its products are known.

    Attributes
    ----------
    size
        The number of variables.
    height, entries
        The number of rows and of stored entries in all the matrices.
    work
        The operations of one product with all those matrices.
    dense_products
        The multiplications that form the Gram matrices of all dense matrices.
    dense_square
        The number of entries in the largest of those Gram matrices.
    matrix_free_products
        The multiplications that would factorise the matrix-free operators, if they were written out.
    condensed_entries
        The entries of the tall data in f, which each Newton step multiplies out into one small Hessian.
    model_entries, model_work, model_height, model_dense_products
        The counts for one Newton model, in which that Hessian stands for the data.
    spectral
        The terms that act on eigenvalues, each with its spectral function.
    """

    def __init__(self, program: Program) -> None:
        # The program caches this object, so holding it would make a reference cycle. A shallow copy does not.
        self.program = Program(program.smooth, program.separable, program.linear_rows, program.nonpolyhedral)
        self.size = program.size
        self.height = 0
        self.entries = float(program.size)
        self.work = float(program.size)
        self.dense_products = 0.0
        self.model_dense_products = 0.0
        self.dense_square = 0.0
        self.matrix_free_products = 0.0
        self._sparse_terms: list[Term] = []
        self._quadratic_forms: list[ExplicitMatrix] = []
        self.spectral: list[tuple[Term, Spectral]] = []

        terms = [*program.smooth.terms, *program.coupled]
        # Terms that share an operator share its cost too.
        condensed = _condensed_operators(program)
        for term in {term.operator: term for term in terms}.values():
            self._count_matrix(term, is_condensed=term.operator in condensed)

        square = self.size**2 if condensed else 0
        self.condensed_entries = sum(operator.entries() for operator in condensed)
        self.model_entries = self.entries - self.condensed_entries + square
        self.model_work = self.work - sum(operator.work for operator in condensed) + square
        self.model_height = self.height - sum(operator.shape[0] for operator in condensed)
        self.model_dense_products += square * self.size / 6
        for term in terms:
            function = without_epigraph(term.function)
            if isinstance(function, Spectral):
                self.spectral.append((term, function))
            elif isinstance(function, QuadraticForm):
                self._count_quadratic_form(function.matrix)

    def _count_matrix(self, term: Term, is_condensed: bool) -> None:
        operator = term.operator
        short_side, long_side = sorted(operator.shape)
        entries = operator.entries()
        self.entries += entries
        self.height += operator.shape[0]
        self.work += operator.work
        if operator.is_matrix_free:
            # Its pattern is unknown, so it is taken for a band.
            self.matrix_free_products += entries**2 / long_side
        elif entries > _DENSE_FRACTION * short_side * long_side or _has_long_coupled_rows(term):
            # The Gram matrix is formed on the short side, and by symmetry only half of it.
            self.dense_products += short_side * short_side * long_side / 2
            self.model_dense_products += 0 if is_condensed else short_side * short_side * long_side / 2
            self.dense_square = max(self.dense_square, short_side * short_side)
        elif is_condensed:
            return
        elif not isinstance(without_epigraph(term.function), Spectral) or term.function.width <= _SMALL_MATRIX_CONE:
            self._sparse_terms.append(term)

    def _count_quadratic_form(self, matrix: ExplicitMatrix) -> None:
        self._quadratic_forms.append(matrix)
        self.entries += stored_entries(matrix)
        if not sp.issparse(matrix):
            # This is the cost of its Cholesky factorisation.
            self.dense_products += len(matrix) ** 3 / 6
            self.model_dense_products += len(matrix) ** 3 / 6

    @property
    def is_linear(self) -> bool:
        """Whether the model is a linear program."""
        smooth = self.program.smooth
        if smooth.terms or smooth.has_ridge:
            return False
        return not objection_to_cones(self.program.coupled, ConeKind.NONNEGATIVE)

    @property
    def iterations(self) -> int:
        """The typical number of iterations of an interior method."""
        return _LINEAR_ITERATIONS if self.is_linear else _INTERIOR_ITERATIONS

    def steps(self, absorbed: Sequence[Term]) -> int:
        """The typical number of steps of the loop, for a solver that takes the absorbed terms of f as they are."""
        modelled = [term.function for term in self.program.smooth.terms if term not in absorbed]
        if all(function.is_quadratic for function in modelled):
            return 1
        has_domain = any(function.domain() for function in modelled)
        return _NEWTON_STEPS * _DOMAIN_SLOWDOWN if has_domain else _NEWTON_STEPS

    @cached_property
    def factor(self) -> Factor:
        """What a sparse method would take to factorise the whole KKT matrix, apart from the matrix cones."""
        patterns = [compressed_rows(pattern) for pattern in self._sparse_patterns()]
        sparse = factor_of(sp.vstack(patterns, format="csr")) if patterns else Factor(0, 0)
        entries = sparse.entries + self.model_entries + self.dense_square / 2
        return Factor(entries, sparse.products + self.model_dense_products + self.matrix_free_products)

    @property
    def sparse_products(self) -> float:
        """The multiplications of that factorisation, apart from those with dense data."""
        return self.factor.products - self.model_dense_products

    def _sparse_patterns(self) -> Iterator[ExplicitMatrix]:
        """Matrices whose rows say which variables are coupled."""
        for matrix in self._quadratic_forms:
            if sp.issparse(matrix) and matrix.shape[0] == self.size:
                yield sp.csr_array(sp.triu(matrix))
        if self.model_entries <= _NEGLIGIBLE_ENTRIES:
            return
        for term in self._sparse_terms:
            if term.function.width > 1 and not isinstance(term.function, QuadraticForm):
                # A cone couples all its rows, so they count as one.
                cone_of_row = term.function.to_entries(np.arange(len(term.weights)))
                rows = np.arange(len(cone_of_row))
                sum_by_cone = sp.csr_array((np.ones(len(rows)), (cone_of_row, rows)))
                yield sum_by_cone @ abs(term.operator.explicit())
            elif not isinstance(term.operator, Gather):
                yield term.operator.explicit()

    @cached_property
    def is_curved(self) -> Array:
        """For each variable, whether f has curvature in it."""
        smooth = self.program.smooth
        return (smooth.ridge > 0) | (term_counts(smooth.terms, self.size) > 0)

    @property
    def is_mostly_matrices(self) -> bool:
        """Whether matrix cones hold more of the entries than the other terms do."""
        return 2 * sum(term.operator.entries() for term, _ in self.spectral) > self.entries

    @cached_property
    def added_unknowns(self) -> int:
        """The unknowns that the cone form adds for functions of one or two numbers, such as powers."""
        epigraphs = [term for term in self.program.nonpolyhedral if isinstance(term.function, Epigraph)]
        terms = [*exact_domain_terms(self.program), *epigraphs]
        return sum(_added_unknowns_per_row(term.function) * len(term.weights) for term in terms) + self.sorting_hinges

    @cached_property
    def sorting_hinges(self) -> int:
        """The hinges that stand for sorted sums in the cone form. The solvers that use proximal points need none."""
        functions = [without_epigraph(term.function) for term in self.program.nonpolyhedral]
        return sum(function.width * function.level_count for function in functions if isinstance(function, SortedSum))

    @cached_property
    def length(self) -> float:
        """About how many unknowns and rows the cone form has."""
        return self.size + self.model_height + _ROWS_PER_ADDED_UNKNOWN * self.added_unknowns

    @property
    def length_without_sorting(self) -> float:
        """That length for a method that takes sorted sums by their proximal points."""
        return self.length - _ROWS_PER_ADDED_UNKNOWN * self.sorting_hinges

    def amounts_for_models(self, steps: int) -> dict[str, float]:
        """The work that an interior method does outside its iterations, in a solve of so many steps."""
        return {"solves": 1, "models": steps, "condensed data": steps * self.condensed_entries}

    def exponential_cones(self, absorbed: Sequence[Term]) -> float:
        """About how many exponential and power cones describe g and the absorbed terms of f."""
        terms = [
            term for term in [*absorbed, *self.program.coupled] if objection_to_cones([term], ConeKind.SEMIDEFINITE)
        ]
        return sum(_exponential_cone_count(term) for term in terms)

    @cached_property
    def cliques(self) -> list[Array]:
        """For each of the `spectral` terms, the orders of its cones after a chordal decomposition."""
        return [clique_orders(term, function) for term, function in self.spectral]

    @cached_property
    def schur_order(self) -> float:
        """The order of the dense matrix that path-following would factorise."""
        spectral_functions = [function for _, function in self.spectral]
        return schur_order.estimate(self.program, self.added_unknowns, spectral_functions, bool(self._quadratic_forms))


def _has_long_coupled_rows(term: Term) -> bool:
    """Whether much data is coupled in long rows, as in a multinomial loss. Its pattern is as good as full."""
    entries = term.operator.entries()
    is_coupled = term.function.is_smooth and term.function.width > 1 and not term.function.is_quadratic
    return is_coupled and entries > max(_MUCH_DATA, _LONG_ROW * term.operator.shape[0])


def _condensed_operators(program: Program) -> list[Operator]:
    """The operators of f that no method takes as they are, if their Hessian is worth writing out."""
    kept = {term.operator for term in [*worth_cones(program), *exact_domain_terms(program), *program.coupled]}
    operators = [operator for operator in program.smooth.operators if operator not in kept]
    return operators if is_worth_condensing(operators, program.size) else []


def _exponential_cone_count(term: Term) -> int:
    inner = without_epigraph(term.function)
    if isinstance(inner, Spectral):
        return inner.order
    return len(term.weights) * (1 if isinstance(inner, Perspective) else inner.width)


def _added_unknowns_per_row(function: Function) -> int:
    """Have the function describe one row by cones, and count the unknowns that it asks for."""
    inner = without_epigraph(function)
    if not isinstance(inner, Scalar | Perspective) or inner.cone is None:
        return 0
    cones = ConeBuilder(function.width, keeps_logarithms=True)
    function.describe_sum(cones, Unknowns(np.arange(function.width)), np.ones(1), np.ones(1))
    return cones.unknown_count - function.width


def objection_to_cones(terms: Sequence[Term], last_kind: ConeKind) -> str:
    """The reason why cones up to the given kind cannot describe the terms, or an empty string.

    `ConeKind` is ordered, and a solver that takes one kind takes all before it.
    """
    for term in terms:
        function = term.function
        if function.cone is None:
            return f"{function.name} has no description by cones"
        if function.cone > last_kind:
            return f"{function.name} needs another kind of cone"
    return ""
