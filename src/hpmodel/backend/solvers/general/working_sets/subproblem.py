"""A quadratic model plus terms, cut down to some of its columns and rows, and solved by the cheapest general solver.

Terms are numbered as in `TermSystem`: number 0 is the separable term, and the coupled terms follow.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hpmodel.backend.budget import GaveUp
from hpmodel.backend.functions.norms import QuadraticForm, Square
from hpmodel.backend.functions.penalties.separable import Separable
from hpmodel.backend.functions.piecewise import Piecewise
from hpmodel.backend.functions.smooth import Smooth
from hpmodel.backend.functions.terms import PiecewiseTerm, Term
from hpmodel.backend.homotopy.metrics import Fixed
from hpmodel.backend.homotopy.model import QuadraticModel, Target
from hpmodel.backend.judge.inexact_multipliers import admissible_multipliers
from hpmodel.backend.linear.arrays import Array, compact, inner
from hpmodel.backend.linear.gram import chosen_positions
from hpmodel.backend.linear.hessian import Hessian
from hpmodel.backend.linear.operators.base import Operator
from hpmodel.backend.linear.operators.elementary import Gather, Matrix
from hpmodel.backend.program import Program
from hpmodel.backend.solvers.general.newton_step import Accuracy, Candidate, CompositeTerms, Method
from hpmodel.backend.solvers.general.solver import GeneralSolver
from hpmodel.backend.solvers.solver import Table

# If this many solvers fail on one subproblem, a larger subproblem is the better hope.
_MOST_SOLVERS = 2


class Selection(NamedTuple):
    """The part of a model that makes a subproblem.

    Attributes
    ----------
    columns
        The indices of the variables that may move.
    rows
        For each coupled term, a mask of the rows that are kept.
    fixed_values
        A vector of all variables, with the values of those that may not move, and zero for the others.
    radius
        An extra bound on the absolute value of each variable.
    """

    columns: Array
    rows: list[Array]
    fixed_values: Array
    radius: Array | float = np.inf


def restricted_quadratic(model: QuadraticModel, selection: Selection, linear_term: Array | float = 0.0) -> Smooth:
    """Return the model's quadratic, plus a linear term, as a function of the selected variables."""
    hessian = model.hessian
    columns = selection.columns

    # The quadratic is expanded about the point at which the selected variables are zero.
    move = selection.fixed_values - model.x
    gradient_change = hessian.apply(move) if move.any() else move
    constant = model.point.value + model.point.smooth.constant + inner(model.gradient + gradient_change / 2, move)
    gradient = model.gradient + gradient_change + linear_term

    terms = []
    if all(curvature.is_diagonal and curvature.diagonal.min() >= 0 for _, curvature in hessian.parts):
        for operator, curvature in hessian.parts:
            terms.append(Term(Square(), curvature.diagonal / 2, Matrix(operator.columns(columns))))
    else:
        block = Hessian(np.zeros(len(move)), hessian.parts).block(columns)
        if block.any():
            terms.append(Term(QuadraticForm(block), np.array([0.5]), Gather.identity(len(columns))))
    return Smooth(tuple(terms), gradient[columns], hessian.diagonal[columns], np.zeros(len(columns)), constant)


def _submatrix(operator: Operator, entries: Array, columns: Array) -> Operator:
    """Return the operator's part in the given rows (the entries of its image) and columns."""
    height, width = operator.shape
    if isinstance(operator, Gather):
        # An entry whose variable is not selected gets the scale zero, and points at any column.
        places = chosen_positions(columns, width)[operator.index[entries]]
        return Gather(np.maximum(places, 0), operator.scale[entries] * (places >= 0), len(columns))
    if isinstance(operator, Matrix):
        matrix = operator.values if len(entries) == height else operator.values[entries]
        return Matrix(matrix if len(columns) == width else compact(matrix[:, columns]))
    return Matrix(compact(operator.columns(columns)[entries]))


def _restricted_term(term: Term, selection: Selection, is_kept: Array, row_weight: float) -> Term:
    """Return the term's kept rows, as a function of the selected variables."""
    entries = np.flatnonzero(term.function.to_entries(is_kept))
    operator = _submatrix(term.operator, entries, selection.columns)
    if selection.fixed_values.any():
        offset = term.argument(term.operator.apply(selection.fixed_values))[entries]
    else:
        offset = term.shift()[entries]
    if not isinstance(term, PiecewiseTerm):
        return Term(term.function.rows(is_kept), term.weights[is_kept], operator, offset)

    # Piecewise linear rows hold their weights in their slopes, and their offsets in their kinks and bounds.
    weights = (term.weights * row_weight)[is_kept]
    left, right, kink, lower, upper = (np.broadcast_to(field, len(is_kept))[is_kept] for field in term.function.fields)
    function = Piecewise(weights * left, weights * right, kink - offset, lower - offset, upper - offset)
    return PiecewiseTerm(function, np.ones(len(weights)), operator)


class Subproblems:
    """Builds and solves the subproblems of one list of terms.

    Attributes
    ----------
    table
        The solvers that may take a subproblem.
    """

    def __init__(self, composite: CompositeTerms, table: Table) -> None:
        self.composite = composite
        self.terms = composite.system.terms
        self.table = table
        self._whole_method: Method | None = None

    def zero_multipliers(self) -> list[Array]:
        """Return a vector of zeros for each term of the whole model."""
        return [np.zeros(term.operator.shape[0]) for term in self.terms]

    def solve(
        self,
        model: QuadraticModel,
        smooth: Smooth,
        selection: Selection,
        tolerance: float,
        multipliers: list[Array],
        row_weight: float = 1.0,
    ) -> Array:
        """Minimise a quadratic in the selected variables plus the selected rows, and return all the variables.

        The multipliers of the selected variables and rows are written into `multipliers`, which has a vector for each
        term of the whole model. `row_weight` multiplies the piecewise linear rows.
        """
        kept_rows = {number: is_kept for number, is_kept in enumerate(selection.rows, start=1) if is_kept.any()}
        # A method expects the smooth terms that it absorbs to come last.
        numbers = sorted(kept_rows, key=lambda number: self.terms[number].function.is_smooth)
        terms = [_restricted_term(self.terms[number], selection, kept_rows[number], row_weight) for number in numbers]
        candidate = self._minimise(model, smooth, terms, selection, tolerance)

        of_separable, *of_coupled = (multiplier for _, multiplier in candidate.pairs)
        multipliers[0][selection.columns] = of_separable
        for number, multiplier in zip(numbers, of_coupled):
            multipliers[number][self.terms[number].function.to_entries(kept_rows[number])] = multiplier
        x = selection.fixed_values.copy()
        x[selection.columns] = candidate.x
        return x

    def assess(self, model: QuadraticModel, x: Array, multipliers: list[Array]) -> Candidate:
        """Put a point and its multipliers to the KKT test of the whole model."""
        composite = self.composite
        pairs = admissible_multipliers(composite.system, composite.units, model.weight, multipliers).at(x)
        return composite.assess(model, x, pairs)

    def whole_method(self, model: QuadraticModel) -> Method:
        """Return the cheapest method for the whole model. Only its proofs of infeasibility or unboundedness count."""
        if self._whole_method is None:
            size = len(model.x)
            everything = Selection(np.arange(size), [], np.zeros(size))
            program = self._program(restricted_quadratic(model, everything), self.terms[1:], everything)
            cheapest = self._solvers(program, self.terms)[0]
            self._whole_method = cheapest.method_for(program, self.composite)
        return self._whole_method

    def _minimise(
        self, model: QuadraticModel, smooth: Smooth, terms: list[Term], selection: Selection, tolerance: float
    ) -> Candidate:
        """Return the answer of the first solver that does not give up on the subproblem."""
        program = self._program(smooth, terms, selection)
        separable_term = program.nonsmooth[0]
        start = smooth.at(np.zeros(smooth.size))
        target = Target(model.target.stage, model.target.extra_weight, tolerance=tolerance)
        failure = GaveUp("has no solver for its part")
        for solver in self._solvers(program, terms)[:_MOST_SOLVERS]:
            method = solver.method_for(program, CompositeTerms([separable_term, *terms], start))
            try:
                submodel = QuadraticModel(start, Fixed(start.hessian.condensed()), target, model.budget)
                return method.minimise(submodel, Accuracy(tolerance, tolerance))
            except GaveUp as cause:
                failure = cause
            finally:
                model.budget.renew()
        raise failure

    def _solvers(self, program: Program, terms: list[Term]) -> list[GeneralSolver]:
        """Return the general solvers that fit the program and absorb all the smooth terms, cheapest first."""
        smooth_terms = {term for term in terms if term.function.is_smooth}
        general = (solver for solver in self.table.general(program) if isinstance(solver, GeneralSolver))
        return [solver for solver in general if smooth_terms <= set(solver.absorbed(program))]

    def _program(self, smooth: Smooth, terms: list[Term], selection: Selection) -> Program:
        """Return the subproblem with the given coupled terms as a program, from which solvers judge fit and cost."""
        linear_rows = terms[0] if terms and isinstance(terms[0], PiecewiseTerm) else None
        nonpolyhedral = tuple(term for term in terms if term is not linear_rows and not term.function.is_smooth)
        absorbed = [term for term in terms if term.function.is_smooth]
        smooth = replace(smooth, terms=(*smooth.terms, *absorbed))
        return Program(smooth, self._restricted_separable(selection), linear_rows, nonpolyhedral)

    def _restricted_separable(self, selection: Selection) -> Separable:
        """Return the separable term of the selected variables. The radius narrows their intervals, but empties none."""
        left, right, kink, lower, upper = self.composite.system.separable.fields
        narrowed_lower = np.maximum(lower, np.minimum(-selection.radius, upper))
        narrowed_upper = np.minimum(upper, np.maximum(selection.radius, lower))
        size = len(selection.fixed_values)
        fields = (left, right, kink, narrowed_lower, narrowed_upper)
        return Separable(np.column_stack([np.broadcast_to(field, size)[selection.columns] for field in fields]))
