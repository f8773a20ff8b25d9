"""The primal-dual-primal solver for a penalty on a linear map of the variables.

Problem:
    minimise f(x) + psi(Dx), where f has a conjugate that is cheap to evaluate and D has full row rank. The loop runs on
    the dual,

        minimise phi(y) + psi*(y), where phi(y) = f*(-D'y).

Steps, for each Newton model of the dual:
    1. Recover the primal point x = grad f*(-D'y).
    2. The dual of the dual's Newton model at y is the primal's Newton model at x. Minimise that with the cheapest
       general solver.
    3. The multiplier of its solution is the next y, and its proximal point z = Dx gives the primal answer.

Source:
    Tran-Dinh, Liang and Toh, "A new homotopy proximal variable-metric framework for composite convex minimization",
    Section 6.
"""

from __future__ import annotations

from functools import partial

from hpmodel.backend.homotopy.loop import Oracles
from hpmodel.backend.memory import BYTES_PER_NUMBER
from hpmodel.backend.program import Program
from hpmodel.backend.solvers.dual.composition.dualised_step import DualComposition
from hpmodel.backend.solvers.dual.composition.recognition import Composition, recognise_composition
from hpmodel.backend.solvers.general.solver import general_solvers
from hpmodel.backend.solvers.selection.sizes import ModelSizes
from hpmodel.backend.solvers.solver import Cost, Fit, Solver, Task

# The general solver that takes each step makes about this many passes over the data.
_PASSES_PER_STEP = 1000

# That solver holds about this many copies of the data.
_DATA_COPIES = 10


class DualCompositionSolver(Solver):
    """The solver for f(x) + psi(Dx), whose steps are in `dualised_step.py`."""

    name = "composition-dual"
    scope = "f(x) + psi(Dx), where f has a usable conjugate and D has full row rank"
    method = "Newton steps on the dual, each dualised back and solved by the cheapest general solver"
    is_dual = True
    is_safeguarded = True

    def fits(self, program: Program) -> Fit:
        model_or_objection = program.cached(recognise_composition)
        if isinstance(model_or_objection, str):
            return Fit(False, model_or_objection)
        return Fit(True, "f has a conjugate and D has full row rank")

    def cost(self, program: Program) -> Cost:
        sizes = program.cached(ModelSizes)
        passes = sizes.steps([]) * _PASSES_PER_STEP
        stored_floats = _DATA_COPIES * sizes.entries
        return Cost(passes * sizes.entries, BYTES_PER_NUMBER * stored_floats)

    def start(self, task: Task) -> Oracles:
        program = task.program
        model = program.cached(recognise_composition)
        assert isinstance(model, Composition)
        cheapest = general_solvers(task.table, program)[0]
        method_for = partial(cheapest.method_for, program)
        return DualComposition(program.smooth, model.conjugate, program.nonsmooth, method_for).oracles()
