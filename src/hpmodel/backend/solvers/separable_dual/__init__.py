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
from hpmodel.backend.homotopy.starts import is_usable
from hpmodel.backend.judge.scaling import entrywise
from hpmodel.backend.linear.arrays import Array
from hpmodel.backend.program import Program
from hpmodel.backend.solvers.separable_dual.certificate import SeparableCertificate
from hpmodel.backend.solvers.separable_dual.conjugate import dual_of, objection
from hpmodel.backend.solvers.solver import Cost, Fit, Solver, Task
from hpmodel.backend.solvers.working_set.coordinate import CoordinateDescent
from hpmodel.backend.solvers.working_set.steps import LARGEST_GRAM

_STEPS, _PASSES = 15, 20  # of the loop, and over the data in each
_ENTRY_WORK = 30  # for each variable and step, most of it an exponential or a logarithm
_SWEEPS, _SLOW_SWEEPS = 100, 10_000  # in all, where rows overlap at random and where they form long chains
_SHORT_ROW = 6  # entries; rows with fewer tend to be differences or balances, which form such chains
_STEP_OVERHEAD = 5e5  # the interpreter's share of each step
_COPIES = 6  # of the data
_GUESSES = 0.0, 1.0, 1e3, 1e6  # of the multipliers' size; a logarithm's conjugate is infinite at zero


class _DualSteps(CoordinateDescent):
    """Most multipliers leave zero, so all violators come in at once."""

    def __init__(self, penalty: Separable) -> None:
        super().__init__(penalty)
        self.rough_steps = 0  # the light rows are what ties a transport plan together

    def room(self, point: Point, support: Array) -> int:
        return len(support)


class SeparableDualSolver(Solver):
    name, is_specialised, is_adaptive_only = "separable-dual", False, True
    scope = "Squares, entropies, logarithms or powers of single variables, with linear constraints or hinges of rows"
    method = "Newton steps on the multipliers of the rows, by coordinate descent"

    def fits(self, program: Program) -> Fit:
        reason = program.found(objection)
        return Fit(not reason, reason or "f is separable and has a conjugate")

    def cost(self, program: Program) -> Cost:
        operator = cast(Term, program.rows).operator
        height, entries = operator.shape[0], operator.entries()
        steps = _STEPS * (_STEP_OVERHEAD + _PASSES * entries + _ENTRY_WORK * program.size)
        sweeps = entries * (_SWEEPS if entries > _SHORT_ROW * height else _SLOW_SWEEPS)
        factors = _STEPS * height**3 / (3 * BLAS_SPEEDUP) if height <= LARGEST_GRAM else np.inf
        return Cost(steps + min(sweeps, factors), 8 * _COPIES * (entries + program.size))

    def start(self, task: Task) -> Oracles:
        smooth, penalty = dual_of(task.program)
        signs = np.where(penalty.pieces.upper > 0, 1.0, -1.0)
        guesses = (smooth.at(penalty.projected(size * signs)) for size in _GUESSES)
        start = next(filter(is_usable, guesses), None)
        if start is None:
            raise GaveUp("found no multipliers at which the conjugate is finite")
        magnitudes = entrywise(cast(Term, task.program.rows).operator, np.abs)
        return Oracles(start, _DualSteps(penalty), partial(SeparableCertificate, task.program, magnitudes))
