"""Part of a quadratic model plus terms, as a program of its own for the cheapest general solver."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hpmodel.backend.budget import GaveUp
from hpmodel.backend.functions.norms import QuadraticForm, Square
from hpmodel.backend.functions.penalties import Separable
from hpmodel.backend.functions.piecewise import Piecewise
from hpmodel.backend.functions.smooth import Smooth
from hpmodel.backend.functions.terms import PiecewiseTerm, Term
from hpmodel.backend.homotopy.metrics import Fixed
from hpmodel.backend.homotopy.model import QuadraticModel, Target
from hpmodel.backend.judge.infeasibility import Infeasible
from hpmodel.backend.judge.pairing import paired
from hpmodel.backend.judge.unboundedness import Unbounded
from hpmodel.backend.linear.arrays import Array, compact, inner
from hpmodel.backend.linear.gram import slots
from hpmodel.backend.linear.hessian import Hessian
from hpmodel.backend.linear.operators import Gather, Matrix
from hpmodel.backend.program import Program
from hpmodel.backend.solvers.general.newton_step import Accuracy, Candidate, CompositeTerms, Method, best_of
from hpmodel.backend.solvers.general.solver import GeneralSolver
from hpmodel.backend.solvers.solver import Table

_TRIES = 2  # solvers for one part; if both fail, a larger part is the better hope
_TIGHTER = 0.01  # for a second try, where a part passes its own test and fails the model's


class Selection(NamedTuple):
    columns: Array  # the numbers of the variables that may move
    rows: list[Array]  # for each term after the separable one, whether each of its rows is in
    base: Array  # the other variables' values, and zero for these
    reach: Array | float = np.inf  # a further bound on the size of each variable


def _restricted(term: Term, selection: Selection, kept: Array, factors: Array | float) -> Term:
    function, operator, columns = term.function, term.operator, selection.columns
    entries = np.flatnonzero(function.to_entries(kept))
    offset = term.argument(operator.apply(selection.base)) if selection.base.any() else term.shift()
    if isinstance(operator, Gather):
        places = slots(columns, operator.shape[1])[operator.index[entries]]
        operator = Gather(np.maximum(places, 0), operator.scale[entries] * (places >= 0), len(columns))
    elif isinstance(operator, Matrix):
        matrix = operator.values if kept.all() else operator.values[entries]
        operator = Matrix(matrix if len(columns) == operator.shape[1] else compact(matrix[:, columns]))
    else:
        operator = Matrix(compact(operator.columns(columns)[entries]))
    offset = offset[entries]
    if not isinstance(term, PiecewiseTerm):
        return Term(function.rows(kept), term.weights[kept], operator, offset)
    weights = (term.weights * factors)[kept]
    left, right, *ends = (np.broadcast_to(field, len(kept))[kept] for field in term.function.fields)
    return PiecewiseTerm(
        Piecewise(weights * left, weights * right, *(end - offset for end in ends)), weights**0, operator
    )


def quadratic_part(model: QuadraticModel, selection: Selection, tilt: Array | float = 0.0) -> Smooth:
    """The model as a function of the chosen variables, with a linear term added."""
    hessian, columns, move = model.hessian, selection.columns, selection.base - model.x
    bend = hessian.apply(move) if move.any() else move
    constant = model.point.value + model.point.smooth.constant + inner(model.gradient + bend / 2, move)
    terms, zeros = [], np.zeros(len(columns))
    if all(curvature.is_diagonal and curvature.diagonal.min() >= 0 for _, curvature in hessian.parts):
        for operator, curvature in hessian.parts:
            terms.append(Term(Square(), curvature.diagonal / 2, Matrix(operator.columns(columns))))
    else:
        block = Hessian(np.zeros(len(move)), hessian.parts).block(columns)
        terms += [Term(QuadraticForm(block), np.array([0.5]), Gather.identity(len(columns)))] * bool(block.any())
    return Smooth(tuple(terms), (model.gradient + bend + tilt)[columns], hessian.diagonal[columns], zeros, constant)


class Parts:
    def __init__(self, composite: CompositeTerms, table: Table) -> None:
        self.composite, self.terms, self.table = composite, composite.system.terms, table
        self.separable = composite.system.separable
        self.whole: Method | None = None

    def _solvers(self, program: Program, absorbed: list[Term]) -> list[GeneralSolver]:
        general = (solver for solver in self.table.general(program) if isinstance(solver, GeneralSolver))
        return [solver for solver in general if set(absorbed) <= set(solver.absorbed(program))][:_TRIES]

    def _program(self, smooth: Smooth, terms: list[Term], selection: Selection) -> Program:
        left, right, kink, lower, upper = self.separable.fields
        fields = (
            left,
            right,
            kink,
            np.maximum(lower, np.minimum(-selection.reach, upper)),
            np.minimum(upper, np.maximum(selection.reach, lower)),
        )
        table = np.column_stack([np.broadcast_to(field, len(selection.base))[selection.columns] for field in fields])
        rows = terms[0] if terms and isinstance(terms[0], PiecewiseTerm) else None
        others = tuple(term for term in terms if term is not rows and not term.function.is_smooth)
        absorbed = [term for term in terms if term.function.is_smooth]
        return Program(replace(smooth, terms=(*smooth.terms, *absorbed)), Separable(table), rows, others)

    def solve(
        self,
        model: QuadraticModel,
        smooth: Smooth,
        selection: Selection,
        accuracy: float,
        multipliers: list[Array],
        factors: Array | float = 1.0,
    ) -> Array:
        """Returns all variables, and writes the chosen ones' and rows' multipliers. `factors` weigh the linear rows."""
        numbers = [number for number, kept in enumerate(selection.rows, 1) if kept.any()]
        numbers.sort(key=lambda number: self.terms[number].function.is_smooth)
        terms = [_restricted(self.terms[number], selection, selection.rows[number - 1], factors) for number in numbers]
        program = self._program(smooth, terms, selection)
        start = smooth.at(np.zeros(smooth.size))
        target = Target(model.target.stage, model.target.extra_weight, tolerance=accuracy)
        failure = GaveUp("has no solver for its part")
        for solver in self._solvers(program, [term for term in terms if term.function.is_smooth]):
            method = solver.method_for(program, CompositeTerms([program.nonsmooth[0], *terms], start))
            try:
                found = method.minimise(
                    QuadraticModel(start, Fixed(start.hessian.condensed()), target, model.budget),
                    Accuracy(accuracy, accuracy),
                )
            except GaveUp as cause:
                failure = cause
                continue
            finally:
                model.budget.renew()
            multipliers[0][selection.columns] = found.pairs[0][1]
            for number, (_, y) in zip(numbers, found.pairs[1:]):
                multipliers[number][self.terms[number].function.to_entries(selection.rows[number - 1])] = y
            z = selection.base.copy()
            z[selection.columns] = found.x
            return z
        raise failure

    def assessed(self, model: QuadraticModel, x: Array, multipliers: list[Array]) -> Candidate:
        composite = self.composite
        return composite.assessed(model, x, paired(composite.system, composite.units, model.weight, multipliers).at(x))

    def whole_method(self, model: QuadraticModel) -> Method:
        """For a working set that has grown to the whole model; only there do proofs of failure hold."""
        if self.whole is None:
            every = Selection(np.arange(len(model.x)), [], np.zeros(len(model.x)))
            smooth = quadratic_part(model, every)
            absorbed = [term for term in self.terms if term.function.is_smooth]
            program = self._program(smooth, self.terms[1:], every)
            self.whole = self._solvers(program, absorbed)[0].method_for(program, self.composite)
        return self.whole


class Screening(ABC):
    """Solve on a part, check the rest, and widen the part until the whole model's test passes."""

    def __init__(self, composite: CompositeTerms, table: Table) -> None:
        self.parts, self.system = Parts(composite, table), composite.system

    @property
    @abstractmethod
    def is_worthwhile(self) -> bool:
        """Whether enough is still left out."""

    @abstractmethod
    def attempt(self, model: QuadraticModel, accuracy: float) -> tuple[Candidate | None, bool]:
        """One round: an answer if it may be the model's, and whether the part has changed."""

    @abstractmethod
    def widen(self) -> None:
        """After a part that had no solution."""

    def minimise(self, model: QuadraticModel, accuracy: Accuracy) -> Candidate:
        wanted = accuracy.finest if model.point.smooth.is_quadratic else accuracy.enough
        found, asked = [], wanted
        while self.is_worthwhile:
            try:
                candidate, has_changed = self.attempt(model, asked)
            except (GaveUp, Infeasible, Unbounded):
                self.widen()
                continue
            found += [candidate] if candidate else []
            if candidate and candidate.error <= wanted:
                return candidate
            if not has_changed:
                if asked < wanted:
                    return best_of(*found)
                asked *= _TIGHTER
        return self.parts.whole_method(model).minimise(model, accuracy)
