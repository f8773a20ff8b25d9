"""A problem: an objective and constraints, to be explained and solved."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from dataclasses import replace
from itertools import count
from typing import Any

import numpy as np

from hpmodel.atoms.simplex import Simplex
from hpmodel.backend.arrays import Array
from hpmodel.backend.model import Deadline
from hpmodel.backend.monitor import Record
from hpmodel.canon.assembly import assemble
from hpmodel.canon.dcp import require_dcp
from hpmodel.canon.distributed import lower_row_sums
from hpmodel.canon.form import CanonicalForm
from hpmodel.canon.lowering import Lowering
from hpmodel.canon.plan import Plan
from hpmodel.constraints import Constraint
from hpmodel.errors import SolverWarning
from hpmodel.expressions import printing
from hpmodel.expressions.expression import Expression, postorder
from hpmodel.expressions.leaves import Constant, Parameter, Variable, parameters_in, variables_in
from hpmodel.objectives import Objective
from hpmodel.solving import driver
from hpmodel.solving.options import Options, route_named
from hpmodel.solving.paths import Path, follow
from hpmodel.solving.results import TABLE_HEADER, Result, SolverStats, table_row


class Problem:
    """After `solve`, `status`, `value`, `result` and `solver_stats` describe the outcome."""

    def __init__(self, objective: Objective, constraints: Iterable[Any] | None = None) -> None:
        if not isinstance(objective, Objective):
            raise TypeError("The objective must be wrapped in Minimize or Maximize.")
        if isinstance(constraints, Constraint | Expression):
            raise TypeError("The constraints must be given as a list.")
        self._objective, self._listed = objective, list(constraints or [])
        self._constraints = [part for place, entry in enumerate(self._listed) for part in _as_constraints(entry, place)]
        self._variables = variables_in(self._roots())
        self._prepared: Lowering | None = None
        self.status: str | None = None
        self.value: float | None = None
        self.result: Result | None = None
        self.solver_stats: SolverStats | None = None

    @property
    def objective(self) -> Objective:
        return self._objective

    @property
    def constraints(self) -> list[Any]:
        return list(self._listed)

    def variables(self) -> list[Variable]:
        return list(self._variables)

    def parameters(self) -> list[Parameter]:
        return parameters_in(self._roots())

    def is_dcp(self) -> bool:
        return self._objective.is_dcp() and all(constraint.is_dcp() for constraint in self._constraints)

    def explain(self, route: str | None = None) -> Plan:
        """How the model splits, which route it takes and why, without solving it."""
        with np.errstate(all="ignore"):
            return Plan(self._canonical_form(), route_named(route))

    def solve(self, **options: Any) -> float | None:
        """Solve the problem, store the solution in its variables, and return the optimal value.

        Options: `route`, `schedule` ("adaptive" or "certified"), `metric` ("auto", "newton", "quasi-newton" or
        "diagonal"), `tol`, `max_iters`, `time_limit`, `warm_start`, `verbose` and `callback`.
        """
        outcome, value = self._solve(Options.parse(options))
        if outcome.status != driver.OPTIMAL:
            warnings.warn(outcome.message, SolverWarning, stacklevel=2)
        return value

    def _solve(self, chosen: Options) -> tuple[driver.Outcome, float | None]:
        deadline = Deadline(chosen.time_limit)
        plan = self.explain(chosen.route)
        if chosen.metric not in ("auto", "newton"):
            plan = plan._without_dual()
        form, setup_time = plan._form, deadline.elapsed
        if chosen.verbose:
            print(f"{plan}\n\n{TABLE_HEADER}")
        numbers = count(1)

        def listen(record: Record, x: Array | None) -> bool | None:
            record = self._in_own_sign(record)
            if chosen.verbose:
                print(table_row(next(numbers), record))
            if chosen.callback is None:
                return None
            if x is not None:
                form.store(x)
            return chosen.callback(record)

        with np.errstate(all="ignore"):
            warm = form.stored() if chosen.warm_start else None
            outcome = driver.run(plan, chosen, warm, deadline, listen if chosen.verbose or chosen.callback else None)
            self._adopt(plan, outcome)
        self.solver_stats = SolverStats("hpmodel", deadline.elapsed - setup_time, setup_time, len(outcome.trace))
        if chosen.verbose:
            print(f"\n{self.status}: {outcome.message}")
        if outcome.was_interrupted:
            raise KeyboardInterrupt
        return outcome, self.value

    def solve_path(self, parameter: Parameter, values: Any = None, **options: Any) -> Path:
        """Solve for each value of a parameter, each time starting from the last solution.

        Without values, the parameter must be a penalty weight: the path has 100 values, from the smallest weight that
        zeroes the solution down to a hundredth of it. The options are those of `solve`.
        """
        return follow(self, parameter, values, options)

    def _roots(self) -> list[Expression]:
        return [self._objective.expr, *(side for constraint in self._constraints for side in constraint.args)]

    def _canonical_form(self) -> CanonicalForm:
        """With parameters, all that does not depend on them is lowered once and kept."""
        cost, sign = self._objective.expr, self._objective._sign
        require_dcp(cost, sign < 0, self._constraints)
        if self._prepared is None and self.parameters():
            self._prepared = Lowering().prepared(self._roots())
        lowering = self._prepared.fork() if self._prepared else Lowering()
        lower_row_sums(lowering, self._roots())
        objective = lowering.form(cost).scaled(sign)
        lowering.require(*self._constraints)
        lowering.require_attributes()
        return assemble(lowering, objective, tuple(self._variables))

    def _in_own_sign(self, record: Record) -> Record:
        if self._objective._sign > 0 or record.objective is None:
            return record
        return replace(record, objective=-record.objective)

    def _adopt(self, plan: Plan, outcome: driver.Outcome) -> None:
        form, best, sign = plan._form, outcome.certificate, self._objective._sign
        self.status = outcome.status
        trace = tuple(map(self._in_own_sign, outcome.trace))
        if best is None:
            self.value = {driver.INFEASIBLE: sign * np.inf, driver.UNBOUNDED: -sign * np.inf}.get(outcome.status)
            self.result = Result(plan, None, None, trace, outcome.message)
            if self.value is not None:
                form.store(None)
            for constraint in self._constraints:
                constraint.dual_value = None
            return
        form.store(best.x)
        form.store_duals(best, self._constraints)
        # Auxiliary variables only bound their atoms, so the user's own expression has the last word.
        own = self._objective.value if form.has_auxiliaries else None
        self.value = own if own is not None and np.isfinite(own) else float(sign * best.objective)
        self.result = Result(plan, best.gap, best.kkt_residual, trace, outcome.message)

    def __getstate__(self) -> tuple[list[Expression], dict[str, Any]]:
        """Arguments go ahead of their users, so that pickling a deep expression does not recurse."""
        return postorder(self._roots()), {**vars(self), "_prepared": None}

    def __setstate__(self, state: tuple[list[Expression], dict[str, Any]]) -> None:
        vars(self).update(state[1])

    def _lines(self) -> list[str]:
        shown = [f"{'subject to' if place == 0 else '':10} {entry}" for place, entry in enumerate(self._listed[:12])]
        return [
            str(self._objective),
            *shown,
            *[f"{'':10} and {len(self._listed) - 12:,} more"] * (len(self._listed) > 12),
        ]

    def __str__(self) -> str:
        return "\n".join(self._lines())

    def __repr__(self) -> str:
        return f"Problem({self._objective!r}, {len(self._listed)} constraints)"

    def _repr_html_(self) -> str:
        lines = (printing.formula(line).replace(" " * 10, "&emsp;" * 4) for line in self._lines())
        return printing.card("<br>".join(lines), f"{self.status}, value {self.value}" if self.status else "not solved")


def _as_constraints(entry: Any, place: int) -> list[Constraint]:
    if isinstance(entry, Simplex):
        return entry.constraints
    if isinstance(entry, bool | np.bool_):
        return [] if entry else [Constant(1.0, "False") <= 0]
    if not isinstance(entry, Constraint):
        raise TypeError(f"Constraint {place} is a {type(entry).__name__}; it must be a comparison, such as x >= 0.")
    return [entry]
