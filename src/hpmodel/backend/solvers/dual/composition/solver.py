"""Primal-dual-primal for f(x) + psi(Dx)."""

from __future__ import annotations

from functools import partial

from hpmodel.backend.homotopy.loop import Oracles
from hpmodel.backend.program import Program
from hpmodel.backend.solvers.dual.composition.dualised_step import DualComposition
from hpmodel.backend.solvers.dual.composition.recognition import Composition, composition
from hpmodel.backend.solvers.general.solver import general_solvers
from hpmodel.backend.solvers.selection.sizes import ModelSizes
from hpmodel.backend.solvers.solver import Cost, Fit, Solver, Task

_PASSES = 1000  # over the data, for the general solver that takes each step
_COPIES = 10  # of the data that it holds


class DualCompositionSolver(Solver):
    name, is_dual, is_safeguarded = "composition-dual", True, True
    scope = "f(x) + psi(Dx), where f has a usable conjugate and D has full row rank"
    method = "Newton steps on the dual, each dualised back and solved by the cheapest general solver"

    def fits(self, program: Program) -> Fit:
        model = program.cached(composition)
        return Fit(False, model) if isinstance(model, str) else Fit(True, "f has a conjugate and D has full row rank")

    def cost(self, program: Program) -> Cost:
        sizes = program.cached(ModelSizes)
        return Cost(sizes.steps([]) * _PASSES * sizes.entries, 8 * _COPIES * sizes.entries)

    def start(self, task: Task) -> Oracles:
        program, model = task.program, task.program.cached(composition)
        assert isinstance(model, Composition)
        method = partial(general_solvers(task.table, program)[0].method_for, program)
        return DualComposition(program.smooth, model.conjugate, program.nonsmooth, method).oracles()
