"""A problem: an objective and constraints, to be explained and solved."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable
from contextvars import ContextVar, copy_context
from dataclasses import replace
from functools import cache, partial
from itertools import count
from typing import Any

import numpy as np

from hpmodel.atoms.simplex import SimplexIndicator
from hpmodel.backend.budget import Budget, OutOfTime
from hpmodel.backend.homotopy.monitor import Record
from hpmodel.backend.judge.status import passed_residual
from hpmodel.backend.linear.arrays import Array
from hpmodel.backend.solvers.selection.table import TABLE
from hpmodel.canon.explain.plan import Plan
from hpmodel.canon.form import CanonicalForm
from hpmodel.canon.formulation import Formulation
from hpmodel.constraints import Constraint
from hpmodel.errors import DPPError, SolverError, SolverWarning
from hpmodel.expressions import printing
from hpmodel.expressions.expression import Expression, postorder
from hpmodel.expressions.leaves import Constant, Parameter, Variable, constants_in, substituted, variables_in
from hpmodel.objectives import Objective
from hpmodel.solving import driver, messages
from hpmodel.solving.derivatives.implicit import Derivatives
from hpmodel.solving.gaps import gap_by_solving, repaired_gap
from hpmodel.solving.options import Options
from hpmodel.solving.paths.path import Path, follow
from hpmodel.solving.progress import TABLE_HEADER, print_inner_iteration, print_step
from hpmodel.solving.resolve.resolver import Resolver
from hpmodel.solving.results import Result, SizeMetrics, SolverStats

# The warning filters are shared by all threads, so they cannot serve to keep one solve quiet.
_is_inner = ContextVar("is_inner", default=False)


class Problem:
    """After `solve`, `status`, `value`, `result` and `solver_stats` describe the outcome."""

    def __init__(self, objective: Objective, constraints: Iterable[Any] | None = None) -> None:
        if not isinstance(objective, Objective):
            raise TypeError("The objective must be wrapped in Minimize or Maximize.")
        if isinstance(constraints, Constraint | Expression):
            raise TypeError("The constraints must be given as a list.")
        self._objective, self._listed = objective, list(constraints or [])
        self._constraints = as_constraints(self._listed)
        self._formulation = Formulation(objective, [part for each in self._constraints for part in each.parts])
        self._resolver: Resolver | None = None
        self._derivatives: Derivatives | None = None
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
        return variables_in(self._roots)

    def parameters(self) -> list[Parameter]:
        return list(self._formulation.parameters)

    def is_dcp(self) -> bool:
        return self._objective.is_dcp() and all(constraint.is_dcp() for constraint in self._formulation.constraints)

    @property
    def _roots(self) -> list[Expression]:
        """What the user wrote, without the variables that a cone adds."""
        return [self._objective.expr, *(side for constraint in self._constraints for side in constraint.sides)]

    def constants(self) -> list[Constant]:
        return constants_in(self._roots)

    @property
    def var_dict(self) -> dict[str, Variable]:
        return {variable.name(): variable for variable in self.variables()}

    @property
    def param_dict(self) -> dict[str, Parameter]:
        return {parameter.name(): parameter for parameter in self.parameters()}

    @property
    def size_metrics(self) -> SizeMetrics:
        return SizeMetrics.of(self.variables(), [*self.constants(), *self.parameters()], self._constraints)

    @property
    def compilation_time(self) -> float | None:
        return None if self.solver_stats is None else self.solver_stats.setup_time

    def is_dpp(self, context: str = "dcp") -> bool:
        return self._objective.is_dpp() and all(constraint.is_dpp() for constraint in self._constraints)

    def is_mixed_integer(self) -> bool:
        return False

    def __add__(self, other: Any) -> Problem:
        if not isinstance(other, Problem):
            return self if isinstance(other, int) and other == 0 else NotImplemented  # how Python's sum() starts
        return Problem(
            self._objective + other.objective, {id(each): each for each in self._listed + other.constraints}.values()
        )

    def __mul__(self, factor: float) -> Problem:
        return Problem(self._objective * factor, self._listed)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> Problem:
        return self * -1

    def __sub__(self, other: Any) -> Problem:
        return self + -other

    def __truediv__(self, divisor: float) -> Problem:
        return self * (1 / divisor)

    def explain(self, route: str | None = None) -> Plan:
        """How the model splits, which route it takes and why, without solving it."""
        return Plan(Options(route).choice_for(self._formulation.canonical_form()))

    def solve(self, solver: str | None = None, **options: Any) -> float | None:
        """Solve the problem, store the solution in its variables, and return the optimal value.

        Options: `route`, `solver` (one of `explain().solvers`), `schedule` ("adaptive" or "certified"), `metric`
        ("auto", "newton", "quasi-newton" or "diagonal"), `tol`, `max_iters`, `time_limit`, `warm_start`, `verbose`,
        `requires_grad` and `callback`.
        CVXPY's solver names do not bind, but their tolerances and limits carry over.
        """
        if options.pop("method", None) not in (None, "hpmodel"):
            raise ValueError("solve() has no methods to choose from; see `solver`.")
        parsed = Options.parse(options if solver is None else {"solver": solver, **options})
        if parsed.enforce_dpp and not self.is_dpp():
            raise DPPError("The model does not follow CVXPY's rules for parameters. hpmodel does not need them.")
        budget = Budget(parsed.time_limit)
        if parsed.allows_shortcut and self._resolver is not None and self._resolved(self._resolver, parsed, budget):
            return self.value
        outcome = self._solve(parsed, budget)
        if self._resolver is None and outcome.status == driver.OPTIMAL and self._formulation.parameters:
            self._resolver = Resolver(self._formulation, self._constraints)
        if outcome.status != driver.OPTIMAL and not _is_inner.get():
            warnings.warn(outcome.message, SolverWarning, stacklevel=2)
        return outcome.value

    def _solve(self, options: Options, budget: Budget) -> driver.Outcome:
        self._formulation.require_convex()
        values = self._formulation.snapshot()
        try:
            with budget.watched():
                terms = self._formulation.terms(values)
        except OutOfTime:
            return self._stopped_while_lowering(values, options, budget)
        choice = options.choice_for(self._formulation.canonical_form(terms))
        plan, setup_time = Plan(choice), budget.elapsed
        if options.verbose:
            print(f"{plan}\n\n{TABLE_HEADER}", flush=True)
            budget.listener = print_inner_iteration
        own_objective = partial(self._formulation.objective_at, choice.form, values)
        listener = self._listener(choice.form, options)
        outcome = driver.run(choice, options, budget, listener, own_objective if choice.form.has_auxiliaries else None)
        with substituted(self._formulation.parameters, values):
            self._adopt(plan, choice.form, outcome, options)
        self._derivatives = None
        if options.requires_grad and outcome.certificate and self.status in (driver.OPTIMAL, driver.OPTIMAL_INACCURATE):
            self._derivatives = Derivatives(
                self._formulation, self.variables(), values, terms, choice.form, outcome.certificate
            )
        self.solver_stats = SolverStats("hpmodel", budget.elapsed - setup_time, setup_time, len(outcome.trace))
        if options.verbose:
            print("", *(f"{each.solver} {each.cause}" for each in outcome.attempts), sep="\n")
            print(f"{self.status}: {outcome.message}")
        if outcome.was_interrupted:
            raise KeyboardInterrupt
        return replace(outcome, value=self.value)

    def _stopped_while_lowering(self, values: list[Any], options: Options, budget: Budget) -> driver.Outcome:
        """The plan is worked out only if it is read."""
        formulation, message = self._formulation, messages.stopped(messages.time_limit(budget.seconds), None)
        plan = Plan(lambda: options.choice_for(formulation.canonical_form(formulation.terms(values))))
        self._clear_duals()
        self.status, self.value, self._derivatives = driver.USER_LIMIT, None, None
        self.result = Result(plan, None, None, (), message, None, ())
        self.solver_stats = SolverStats("hpmodel", 0.0, budget.elapsed, 0)
        return driver.Outcome(driver.USER_LIMIT, message)

    def _clear_duals(self) -> None:
        for constraint in (*self._constraints, *self._formulation.constraints):
            constraint.dual_value = None

    def _resolved(self, resolver: Resolver, options: Options, budget: Budget) -> bool:
        """Try the last active set. The plan and the gap of its answer are worked out only if they are read."""
        last = self.result.solver if self.result else None
        follows_specialised = last is not None and TABLE.named(last).is_specialised
        # One that is interrupted half way through a change of its arrays must not be used again.
        self._resolver = None
        answer = resolver.solve(options.tol, budget, follows_specialised)
        self._resolver = resolver
        if answer is None:
            return False
        self.status, self.value, self._derivatives = driver.OPTIMAL, self._objective.sense * answer.value, None
        choice, seconds = cache(partial(resolver.choice_at, answer.values)), budget.elapsed
        step = Record(3, 1.0, self.value, 0.0, None, answer.support, seconds, answer.error, None)
        gap = partial(gap_by_solving, choice, self._objective.sense * self.value, options)
        self.result = Result(Plan(choice), gap, answer.error, (step,), messages.PASSED, "active-set", ())
        self.solver_stats = SolverStats("hpmodel", seconds, 0.0, 1)
        return True

    def _differentiate(self, method: Callable[[Derivatives], str]) -> None:
        if self._derivatives is None:
            if self.status in (None, driver.OPTIMAL, driver.OPTIMAL_INACCURATE):
                raise ValueError("There is no answer to differentiate. Call solve(requires_grad=True) first.")
            raise SolverError(f"There is no answer to differentiate, since the status is {self.status}.")
        if complaint := method(self._derivatives):
            warnings.warn(complaint, SolverWarning, stacklevel=3)

    def backward(self) -> None:
        """Set each parameter's `gradient`, from the variables' `gradient`, which is one where it is None."""
        self._differentiate(Derivatives.backward)

    def derivative(self) -> None:
        """Set each variable's `delta`, from the parameters' `delta`, which is zero where it is None."""
        self._differentiate(Derivatives.forward)

    def _listener(self, form: CanonicalForm, options: Options) -> driver.Listener | None:
        numbers = count(1)

        def listen(record: Record, x: Array | None) -> bool | None:
            record = self._in_own_sign(record)
            if options.verbose:
                print_step(next(numbers), record)
            if options.callback is None:
                return None
            if x is not None:
                form.store(x)
            return options.callback(record)

        return listen if options.verbose or options.callback else None

    def solve_path(self, parameter: Parameter, values: Any = None, **options: Any) -> Path:
        """Solve for each value of a parameter, each time starting from the last solution.

        Without values, the parameter must be a penalty weight: the path has 100 values, from the smallest weight that
        zeroes the solution down to a hundredth of it. The options are those of `solve`.
        """
        return follow(self._formulation, self._solve, parameter, values, Options.parse(options))

    def _in_own_sign(self, record: Record) -> Record:
        if self._objective.sense > 0 or record.objective is None:
            return record
        return replace(record, objective=-record.objective)

    @np.errstate(all="ignore")
    def _adopt(self, plan: Plan, form: CanonicalForm, outcome: driver.Outcome, options: Options) -> None:
        best, sense, constraints = outcome.certificate, self._objective.sense, self._constraints
        if best is None:
            self.value = {driver.INFEASIBLE: sense * np.inf, driver.UNBOUNDED: -sense * np.inf}.get(outcome.status)
            if self.value is not None:
                form.store(None)
            self._clear_duals()
            if (proof := outcome.multipliers) is not None:
                form.store_duals(lambda: proof, constraints)
        else:
            form.store(best.x)
            form.store_duals(lambda: form.multipliers(best.subgradients), constraints)
            # Auxiliary variables only bound their atoms, so the user's own expression has the last word.
            own = self._objective.value if form.has_auxiliaries else None
            self.value = own if own is not None and np.isfinite(own) else float(sense * best.objective)
        gap: Callable[[], float | None] | float | None = None
        if best is not None and best.gap is not None and self.value is not None:
            gap = best.gap + max(sense * self.value - best.objective, 0.0)
        is_remote = any(term.function.is_remote for term in form.smooth.terms)  # reading a gap must not start a job
        if gap is None and best is not None and self.value is not None and not is_remote:
            gap = partial(repaired_gap, form, best, sense * self.value)
        tolerance = options.tol if outcome.status == driver.OPTIMAL else np.inf
        residual = None if best is None else partial(passed_residual, best, tolerance)
        trace = tuple(map(self._in_own_sign, outcome.trace))
        self.status = outcome.status
        self.result = Result(plan, gap, residual, trace, outcome.message, outcome.solver, outcome.attempts)

    def __getstate__(self) -> tuple[list[Expression], dict[str, Any]]:
        """Arguments go ahead of their users, so that pickling a deep expression does not recurse."""
        return postorder(self._formulation.roots), {**vars(self), "_resolver": None, "_derivatives": None}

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


def solve_quietly(problem: Problem, **options: Any) -> float | None:
    """Without a `SolverWarning`, for a problem that the user did not write."""
    context = copy_context()
    context.run(_is_inner.set, True)
    return context.run(problem.solve, **options)


def as_constraints(listed: Iterable[Any]) -> list[Constraint]:
    """What a user's list stands for. It may also hold a simplex, or a comparison of plain numbers."""
    return [each for place, entry in enumerate(listed) for each in _meaning_of(entry, place)]


def _meaning_of(entry: Any, place: int) -> list[Constraint]:
    if isinstance(entry, SimplexIndicator):
        return entry.constraints
    if isinstance(entry, bool | np.bool_):
        return [] if entry else [Constant(1.0, "False") <= 0]
    if not isinstance(entry, Constraint):
        raise TypeError(f"Constraint {place} is a {type(entry).__name__}; it must be a comparison, such as x >= 0.")
    return [entry]
