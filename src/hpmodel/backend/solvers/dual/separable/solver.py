"""Newton's method on the multipliers of the rows, for an f that is a sum over single variables."""

from __future__ import annotations

from functools import partial
from typing import cast

import numpy as np

from hpmodel.backend.budget import BLAS_SPEEDUP, GaveUp
from hpmodel.backend.functions.penalties import Separable
from hpmodel.backend.functions.smooth import Point
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.homotopy.loop import Oracles
from hpmodel.backend.homotopy.model import QuadraticModel
from hpmodel.backend.homotopy.starts import is_usable
from hpmodel.backend.judge.scaling import entrywise
from hpmodel.backend.judge.separable import SeparableCertificate
from hpmodel.backend.linear.arrays import Array
from hpmodel.backend.program import Program
from hpmodel.backend.solvers.dual.separable.problem import dual_of, objection
from hpmodel.backend.solvers.proximal.coordinate import CoordinateDescent
from hpmodel.backend.solvers.proximal.working_set import LARGEST_GRAM, Restriction
from hpmodel.backend.solvers.solver import Cost, Fit, Solver, Task
from hpmodel.backend.step import Step

_STEPS, _PASSES = 15, 20  # of the loop, and over the data in each
_ENTRY_WORK = 30  # for each variable and step, most of it an exponential or a logarithm
_SWEEPS, _SWEEPS_PER_ROW = 100, 10  # in all, where rows overlap at random and where they form chains or meshes
_SHORT_ROW = 6  # entries; rows with fewer tend to be differences or balances, which form such chains
_STEP_OVERHEAD = 5e5  # the interpreter's share of each step
_LEAST_INTERIOR = 3000  # operations of an interior method for each row, column and ten entries, with no fill at all
_LONGEST_STRETCH = 16  # times Newton's step, which gains only a factor of e where an exponential is too large
_FAR = 0.05  # of the objective: with a larger squared decrement, a longer step is tried
_COPIES = 6  # of the data
_GUESSES = 0.0, 1.0, 1e3, 1e6  # of the multipliers' size; a logarithm's conjugate is infinite at zero


class _DualSteps(CoordinateDescent):
    """Most multipliers leave zero, so all violators come in at once."""

    def __init__(self, penalty: Separable, is_quadratic: bool) -> None:
        super().__init__(penalty)
        self.is_quadratic = is_quadratic
        self.rough_steps = 0  # light rows may be all that ties the multipliers together

    def room(self, point: Point, support: Array) -> int:
        return len(support)

    def solve_restricted(self, part: Restriction) -> tuple[Array, float]:
        """With more multipliers than variables, every Gram matrix is singular, and sweeps over the data do better."""
        operator = part.model.hessian.parts[0][0]
        if operator.shape[1] <= operator.shape[0]:
            return super().solve_restricted(part)
        return self.with_columns(part, tries_newton=False)

    def solve(self, model: QuadraticModel) -> Step:
        step, point = super().solve(model), model.point
        if self.is_quadratic or not step.decrement**2 > _FAR * sum(map(abs, point.summands)):
            return step
        best, least, length = step.z, np.inf, 1
        while length <= _LONGEST_STRETCH:
            z = self.penalty.projected(model.x + length * (step.z - model.x))
            if not (value := point.smooth.at(z).value + self.penalty.value(z)) < least:
                break
            best, least, length = z, value, 2 * length
        return Step(best, step.decrement, self.penalty.change(model.x, best))


class SeparableDualSolver(Solver):
    name, is_specialised, is_adaptive_only = "separable-dual", False, True
    scope = "Squares, entropies, logarithms or powers of single variables, with linear constraints or hinges of rows"
    method = "Newton steps on the multipliers of the rows, by coordinate descent"

    def fits(self, program: Program) -> Fit:
        reason = program.cached(objection)
        return Fit(not reason, reason or "f is separable and has a conjugate")

    def cost(self, program: Program) -> Cost:
        operator = cast(Term, program.linear_rows).operator
        height, entries = operator.shape[0], operator.entries()
        steps = _STEPS * (_STEP_OVERHEAD + _PASSES * entries + _ENTRY_WORK * program.size)
        sweeps = entries * (_SWEEPS if entries > _SHORT_ROW * height else _SWEEPS + _SWEEPS_PER_ROW * height)
        factors = _STEPS * height**3 / (3 * BLAS_SPEEDUP) if height <= LARGEST_GRAM else np.inf
        return Cost(steps + min(sweeps, factors), 8 * _COPIES * (entries + program.size))

    def leads(self, program: Program) -> bool:
        operator = cast(Term, program.linear_rows).operator
        return self.cost(program).work < _LEAST_INTERIOR * (sum(operator.shape) + operator.entries() / 10)

    def start(self, task: Task) -> Oracles:
        smooth, penalty = dual_of(task.program)
        signs = np.where(penalty.pieces.upper > 0, 1.0, -1.0)
        guesses = (smooth.at(penalty.projected(size * signs)) for size in _GUESSES)
        start = next(filter(is_usable, guesses), None)
        if start is None:
            raise GaveUp("found no multipliers at which the conjugate is finite")
        magnitudes = entrywise(cast(Term, task.program.linear_rows).operator, np.abs)
        return Oracles(
            start,
            _DualSteps(penalty, task.program.smooth.is_quadratic),
            partial(SeparableCertificate, task.program, magnitudes),
        )
