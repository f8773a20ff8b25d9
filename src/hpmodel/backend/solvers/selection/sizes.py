"""The sizes from which the general solvers estimate their costs."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.functions.cones import ConeBuilder, ConeKind, Unknowns
from hpmodel.backend.functions.epigraph import Epigraph
from hpmodel.backend.functions.function import Function
from hpmodel.backend.functions.norms import QuadraticForm
from hpmodel.backend.functions.perspective import Perspective
from hpmodel.backend.functions.scalar import Scalar
from hpmodel.backend.functions.spectral import Spectral
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.linear.arrays import Array, compressed_rows, row_numbers, stored_entries
from hpmodel.backend.linear.operators import Gather
from hpmodel.backend.program import Program
from hpmodel.backend.solvers.selection.fill import Factor, factor_of
from hpmodel.lazy import cached_property

NEWTON_STEPS = 8  # what the loop typically takes when f is not quadratic
_INTERIOR_STEPS, _LINEAR_STEPS = 20, 45  # likewise for an interior method; linear programs tend to be degenerate
_DENSE_SHARE = 0.25  # a matrix with more of its entries filled factorises like a full one
_NEGLIGIBLE = 3000  # entries of a model whose cost is the interpreter's, whatever its pattern
_FEW = 60  # variables, likewise


def _core(function: Function) -> Function:
    return function.inner if isinstance(function, Epigraph) else function


def is_slack_objective(term: Term) -> bool:
    return isinstance(term.function, Scalar) and term.function.stays_in_objective


def _added_unknowns(function: Function) -> int:
    """Those that the description by cones adds for each row of a function of one or two numbers."""
    core, ones = _core(function), np.ones(1)
    if not isinstance(core, Scalar | Perspective) or core.cone is None:
        return 0
    cones = ConeBuilder(function.width, keeps_logarithms=True)
    function.describe_sum(cones, Unknowns(np.arange(function.width)), ones, ones)
    return cones.count - function.width


class ModelSizes:
    def __init__(self, program: Program) -> None:
        self.program = Program(
            program.smooth, program.separable, program.linear_rows, program.nonpolyhedral
        )  # without a cycle
        self.size, self.terms = program.size, [*program.smooth.terms, *program.coupled]
        self.entries, self.dense_products, self.dense_square = float(program.size), 0.0, 0.0
        self.sparse_terms, self.height = [], 0
        self.work, self.applied_products = float(program.size), 0.0  # of a pass by products, and of avoiding those
        for term in {term.operator: term for term in self.terms}.values():
            (short, long), entries = sorted(term.operator.shape), term.operator.entries()
            self.entries, self.height = self.entries + entries, self.height + term.operator.shape[0]
            self.work += term.operator.work
            if term.operator.is_applied:  # its pattern is unknown; take it for a band
                self.applied_products += entries**2 / long
            elif entries > _DENSE_SHARE * short * long:
                self.dense_products += short * short * long / 2
                self.dense_square = max(self.dense_square, short * short)
            elif not isinstance(_core(term.function), Spectral):
                self.sparse_terms.append(term)
        self.forms = [core.matrix for term in self.terms if isinstance(core := _core(term.function), QuadraticForm)]
        self.entries += sum(map(stored_entries, self.forms))
        self.dense_products += sum(len(form) ** 3 / 6 for form in self.forms if not sp.issparse(form))
        self.spectral = [(term, core) for term in self.terms if isinstance(core := _core(term.function), Spectral)]

    @property
    def is_linear(self) -> bool:
        smooth = self.program.smooth
        return not (smooth.terms or smooth.has_ridge or objection_to_cones(self.program.coupled, ConeKind.NONNEGATIVE))

    @property
    def iterations(self) -> int:
        return _LINEAR_STEPS if self.is_linear else _INTERIOR_STEPS

    def steps(self, absorbed: Sequence[Term]) -> int:
        """Of the loop. Newton's steps are short near the edge of a domain."""
        left = [term.function for term in self.program.smooth.terms if term not in absorbed]
        if all(function.is_quadratic for function in left):
            return 1
        return NEWTON_STEPS * (3 if any(function.domain() for function in left) else 1)

    @cached_property
    def factor(self) -> Factor:
        """Of the whole system, by a sparse method, apart from the matrix cones."""
        patterns = [
            sp.csr_array(sp.triu(form)) for form in self.forms if sp.issparse(form) and form.shape[0] == self.size
        ]
        for term in self.sparse_terms if self.entries > _NEGLIGIBLE else ():
            if term.function.width > 1 and not isinstance(
                term.function, QuadraticForm
            ):  # a cone ties its rows together
                owner = term.function.to_entries(np.arange(len(term.weights)))
                patterns.append(
                    sp.csr_array((np.ones(len(owner)), (owner, np.arange(len(owner))))) @ abs(term.operator.explicit())
                )
            elif not isinstance(term.operator, Gather):
                patterns.append(term.operator.explicit())
        sparse = (
            factor_of(sp.vstack([compressed_rows(each) for each in patterns], format="csr"))
            if patterns
            else Factor(0, 0)
        )
        products = sparse.products + self.dense_products + self.applied_products
        return Factor(sparse.entries + self.entries + self.dense_square / 2, products)

    def _touched(self, terms: Sequence[Term]) -> Array:
        forces = (term.operator.adjoint(np.sqrt(np.arange(term.operator.shape[0]) + np.pi)) for term in terms)
        return sum((force != 0 for force in forces), np.zeros(self.size, int))

    @cached_property
    def is_curved(self) -> Array:
        """For each variable, whether f bends in it."""
        return (self.program.smooth.ridge > 0) | (self._touched(self.program.smooth.terms) > 0)

    @property
    def is_mostly_matrices(self) -> bool:
        """Whether matrix cones hold more of the entries than the other terms do."""
        return 2 * sum(term.operator.entries() for term, _ in self.spectral) > self.entries

    @cached_property
    def added_unknowns(self) -> int:
        epigraphs = [term for term in self.program.nonpolyhedral if isinstance(term.function, Epigraph)]
        return sum(_added_unknowns(t.function) * len(t.weights) for t in (*self.program.domain_terms, *epigraphs))

    @cached_property
    def schur_order(self) -> float:
        """The smaller of the dense systems that the primal and the dual leave."""
        program, pieces = self.program, self.program.separable.pieces
        primal = float(self.size + sum(len(t.weights) for t in program.nonpolyhedral if not t.function.is_indicator))
        hidden = self.added_unknowns
        if primal + hidden <= _FEW and not self.spectral:
            return primal + hidden
        curved, is_level = [*program.smooth.terms, *program.nonpolyhedral], np.zeros(self.size, bool)
        primal += sum(core.order**2 * core.added_unknowns_per_entry for _, core in self.spectral)
        for term in program.nonpolyhedral:
            if isinstance(term.function, Epigraph):
                marks = np.arange(term.operator.shape[0]) >= term.operator.shape[0] - len(term.weights)
                is_level |= term.operator.adjoint(marks * 1.0) != 0
        dual, substituted = 0.0, np.sum(is_level[pieces.nontrivial(self.size)])  # a level that meets one row goes
        if program.linear_rows is not None:
            function, matrix = program.linear_rows.function, compressed_rows(program.linear_rows.operator.explicit())
            is_equal, rows = np.broadcast_to(function.lower == function.upper, matrix.shape[0]), row_numbers(matrix)
            uses = np.bincount(matrix.indices, 1 + is_equal[rows], self.size)
            primal += is_equal.sum() - min(np.sum((uses <= 1) & (self._touched(curved) == 0)), matrix.shape[0])
            dual += matrix.shape[0]
            substituted += np.sum(np.bincount(rows, (is_level & (uses == 1))[matrix.indices]) == 1)
        primal, dual = primal - substituted, dual - 2 * substituted
        owners = [t for t in curved if isinstance(t.operator, Gather) and not t.function.is_quadratic]
        held = self._touched([term for term in owners if term.function.width > 1])
        is_plain = np.ones(self.size, bool)
        is_plain[pieces.nontrivial(self.size)] = False
        is_plain &= (program.smooth.ridge == 0) & (self._touched([t for t in owners if t.function.width == 1]) == 0)
        dual += np.sum(np.maximum(held - is_plain, 0)) + np.sum(is_plain & (held == 0))
        for term in curved:
            entries = term.operator.shape[0] / (2 if isinstance(_core(term.function), Spectral) else 1)
            dual += (entries if term not in owners else 0) + (term.function.width > 1) * len(term.weights)
        has_dual = not (self.forms or any(map(is_slack_objective, program.domain_terms)))
        return hidden + (max(min(primal, dual), 1) if has_dual else primal)


def objection_to_cones(terms: Sequence[Term], most: ConeKind) -> str:
    """Why cones up to the given kind cannot describe the terms, or nothing."""
    for term in terms:
        if term.function.cone is None or term.function.cone > most:
            needed = "has no description by cones" if term.function.cone is None else "needs another kind of cone"
            return f"{term.function.name} {needed}"
    return ""
