"""Branch and bound by the library HiGHS, in a thread of its own, so that a stop leaves the best point so far."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from enum import Enum
from typing import Any, NamedTuple

import numpy as np

from hpmodel.backend.background import Background, imported
from hpmodel.backend.budget import Budget, OutOfTime
from hpmodel.backend.linear.arrays import Array
from hpmodel.backend.program import Program
from hpmodel.backend.solvers.conic.engines.highs import HighsSolver
from hpmodel.backend.solvers.integer.program import IntegerProgram
from hpmodel.backend.solvers.solver import Fit


class BranchAndBound(HighsSolver):
    """What a plan says of an integer model. It is not in the table, since no other solver can take its place."""

    method = "branch and bound by the library HiGHS; the integers are then fixed, and the rest is solved and judged"

    def fits(self, program: Program) -> Fit:
        return Fit(True, "the model is linear and has integer variables")


class Ending(Enum):
    """Why a search ended."""

    FINISHED = "kOptimal"
    INFEASIBLE = "kInfeasible"
    INFEASIBLE_OR_UNBOUNDED = "kUnboundedOrInfeasible"
    UNBOUNDED = "kUnbounded"
    OUT_OF_TIME = "kTimeLimit"
    STOPPED = "stopped by the listener"
    INTERRUPTED = "interrupted"
    FAILED = "failed"


class Incumbent(NamedTuple):
    """An integer point with its objective, and the lower bound on the optimum that was known when it was found."""

    x: Array
    objective: float
    bound: float


class _Stop(Exception):
    """The listener has asked for the search to end."""


class Search:
    """One run of branch and bound.

    Attributes
    ----------
    best
        The best point so far, or None.
    bound
        The latest lower bound on the optimum.
    """

    def __init__(self, program: IntegerProgram, options: dict[str, Any], start: Array | None = None) -> None:
        """`options` are HiGHS's own. `start` holds values of the integers, which HiGHS tries to complete."""
        self._program = program
        self._options = options
        self._start = start
        self.best: Incumbent | None = None
        self.bound = -np.inf
        self._unreported: deque[Incumbent] = deque()
        self._should_stop = False

    def run(self, budget: Budget, listener: Callable[[Incumbent], bool | None]) -> Ending:
        """Search until the gap closes or something stops it. The listener hears of each better point."""

        def report() -> None:
            while self._unreported:
                if listener(self._unreported.popleft()):
                    raise _Stop

        def while_waiting() -> None:
            report()
            budget.check_time()

        highspy = imported("highspy")
        try:
            budget.check_time()
            # Each thread has its own clock, so the budget must be read in this one.
            limits = {"output_flag": budget.is_verbose, "threads": 1, "time_limit": max(budget.remaining, 0.0)}
            ending = Background(lambda: self._search(highspy, limits)).result(while_waiting)
            report()
        except OutOfTime:
            return Ending.OUT_OF_TIME
        except KeyboardInterrupt:
            return Ending.INTERRUPTED
        except _Stop:
            return Ending.STOPPED
        finally:
            # The thread ends by itself when HiGHS next asks, and nobody needs to wait for that.
            self._should_stop = True
        return ending

    def _search(self, highspy: Any, limits: dict[str, Any]) -> Ending:
        program = self._program
        solver = highspy.Highs()
        for name, value in (limits | self._options).items():
            solver.setOptionValue(name, value)

        rows = program.matrix
        integers = program.integers
        statuses = (
            solver.addCols(len(program.costs), program.costs, program.lower, program.upper, 0, [], [], []),
            solver.addRows(
                rows.shape[0], program.row_lower, program.row_upper, rows.nnz, rows.indptr, rows.indices, rows.data
            ),
            # With the constant, HiGHS's gap is relative to the user's objective.
            solver.changeObjectiveOffset(program.constant / program.unit),
            solver.changeColsIntegrality(len(integers), integers, np.ones(len(integers), np.uint8)),
        )
        if highspy.HighsStatus.kError in statuses:
            return Ending.FAILED
        if self._start is not None:
            solver.setSolution(len(integers), integers, self._start)

        solver.cbMipImprovingSolution.subscribe(self._hear_of_point)
        solver.cbMipInterrupt.subscribe(self._answer_whether_to_stop)
        solver.run()
        # On Windows a thread hangs if it ends before its scheduler does.
        solver.resetGlobalScheduler(False)

        facts = solver.getInfo()
        if facts.primal_solution_status == highspy.SolutionStatus.kSolutionStatusFeasible:
            self._keep(solver.getSolution().col_value, facts.objective_function_value, facts.mip_dual_bound)
        endings = {ending.value: ending for ending in Ending}
        return endings.get(solver.getModelStatus().name, Ending.FAILED)

    def _hear_of_point(self, event: Any) -> None:
        data = event.data_out
        self._keep(data.mip_solution, data.objective_function_value, data.mip_dual_bound)

    def _answer_whether_to_stop(self, event: Any) -> None:
        if self._should_stop:
            event.interrupt()
        else:
            self.bound = self._program.unit * event.data_out.mip_dual_bound

    def _keep(self, values: Any, scaled_objective: float, scaled_bound: float) -> None:
        if self._should_stop:
            return
        program = self._program
        x = np.array(values)
        x[program.integers] = np.round(x[program.integers])
        self.bound = program.unit * scaled_bound
        incumbent = Incumbent(x, program.unit * scaled_objective, self.bound)
        if self.best is None or incumbent.objective < self.best.objective:
            self._unreported.append(incumbent)
        self.best = incumbent
