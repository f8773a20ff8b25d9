"""The solves of one model: from lowering it to storing its answer, with what one solve leaves for the next."""

from __future__ import annotations

from dataclasses import replace
from functools import cache, partial
from itertools import count
from typing import Any, NamedTuple

from hpmodel.backend.budget import Budget, OutOfTime
from hpmodel.backend.homotopy.monitor import Record
from hpmodel.backend.linear.arrays import Array
from hpmodel.backend.solvers.selection.table import TABLE
from hpmodel.canon.choice import Choice
from hpmodel.canon.explain.plan import Plan
from hpmodel.canon.form import CanonicalForm
from hpmodel.canon.formulation import Formulation
from hpmodel.canon.rewrites.model_pass import Model
from hpmodel.canon.terms import TermList
from hpmodel.errors import SolverError
from hpmodel.expressions.leaves import substituted
from hpmodel.solving import driver, integers, messages
from hpmodel.solving.answers import clear_duals, in_own_terms, own_value, result_of, store_answer, with_own_gap
from hpmodel.solving.derivatives.implicit import Derivatives
from hpmodel.solving.gaps import gap_by_solving
from hpmodel.solving.options import Options
from hpmodel.solving.progress import TABLE_HEADER, print_ending, print_inner_iteration, print_step
from hpmodel.solving.resolve.resolver import Resolver
from hpmodel.solving.results import Result, SolverStats


class Report(NamedTuple):
    """What a solve leaves in the problem's attributes of the same names."""

    status: str
    value: float | None
    result: Result
    solver_stats: SolverStats


class Runner:
    """Solves a model, which may be the rewritten form of the user's.

    Attributes
    ----------
    report
        The report of the last solve, or None. It is set even if Ctrl-C ends that solve.
    """

    def __init__(self, model: Model, formulation: Formulation) -> None:
        self.model = model
        self.formulation = formulation
        self.report: Report | None = None
        self.resolver: Resolver | None = None
        self._derivatives: Derivatives | None = None

    def solve(self, options: Options, budget: Budget) -> None:
        """Solve from the last active set if that is allowed and works, and otherwise in the ordinary way."""
        if self.resolver is not None and options.allows_shortcut and self._resolve(self.resolver, options, budget):
            return
        outcome = self.solve_afresh(options, budget)
        is_worth_a_resolver = outcome.status == driver.OPTIMAL and outcome.integer_point is None
        if self.resolver is None and is_worth_a_resolver and self.formulation.parameters:
            self.resolver = Resolver(self.formulation, self.model.constraints)

    def plan(self, options: Options) -> Plan:
        self._pass_values_in()
        return Plan(options.choice_for(self.formulation.canonical_form()))

    def _pass_values_in(self) -> None:
        for link in self.model.links:
            link.before_solve()

    def solve_afresh(self, options: Options, budget: Budget) -> driver.Outcome:
        """The ordinary solve: lower the model, run the solvers, and store the answer."""
        model = self.model
        formulation = self.formulation
        formulation.require_convex()
        parameter_values = formulation.parameter_values()
        self._pass_values_in()
        try:
            with budget.watched():
                terms = formulation.terms(parameter_values)
        except OutOfTime:
            return self._stop_while_lowering(parameter_values, options, budget)
        form = formulation.canonical_form(terms)
        choice = options.choice_for(form)
        plan = Plan(choice)
        setup_time = budget.elapsed

        if options.verbose:
            print(f"{plan}\n\n{TABLE_HEADER}", flush=True)
            budget.listener = print_inner_iteration
        outcome = self._run(terms, choice, parameter_values, options, budget)

        with substituted(formulation.parameters, parameter_values):
            value = store_answer(outcome, form, model.objective, model.constraints)
        result = result_of(replace(outcome, value=value), plan, form, model, options.tol)
        statistics = SolverStats("hpmodel", budget.elapsed - setup_time, setup_time, len(outcome.trace))
        self._conclude(outcome.status, value, result, statistics)
        best = outcome.certificate
        if options.requires_grad and best and outcome.status in (driver.OPTIMAL, driver.OPTIMAL_INACCURATE):
            self._derivatives = Derivatives(formulation, model.variables, parameter_values, terms, form, best)

        if options.verbose:
            print_ending(outcome)
        if outcome.was_interrupted:
            raise KeyboardInterrupt
        return replace(outcome, value=own_value(value, model))

    def _run(
        self, terms: TermList, choice: Choice, parameter_values: list[Any], options: Options, budget: Budget
    ) -> driver.Outcome:
        form = choice.form
        listener = self._listener(form, options)
        own_objective = partial(self.formulation.objective_at, form, parameter_values)
        if not form.has_integers:
            return driver.run(choice, options, budget, listener, own_objective if form.has_auxiliaries else None)
        if options.requires_grad:
            raise SolverError("An integer model has no derivatives, so it cannot be solved with requires_grad=True.")
        return integers.run(terms, form, options, budget, listener, own_objective)

    def _conclude(self, status: str, value: float | None, result: Result, statistics: SolverStats) -> None:
        """Hand the answer to the user's variables and constraints, and report it in the user's terms."""
        model = self.model
        # A solve that was stopped before its first point leaves the variables as they were.
        if value is not None:
            model.hand_back_values()
        model.hand_back_duals()
        self.report = Report(status, own_value(value, model), with_own_gap(result, value, model), statistics)
        self._derivatives = None

    def _stop_while_lowering(self, parameter_values: list[Any], options: Options, budget: Budget) -> driver.Outcome:
        """Record that time ran out before there was a canonical form. The plan makes one only if it is read."""
        formulation = self.formulation
        plan = Plan(lambda: options.choice_for(formulation.canonical_form(formulation.terms(parameter_values))))
        message = messages.stopped(messages.time_limit(budget.seconds), None)
        clear_duals(self.model.constraints)
        result = Result(plan, None, None, (), message, None, ())
        self._conclude(driver.USER_LIMIT, None, result, SolverStats("hpmodel", 0.0, budget.elapsed, 0))
        return driver.Outcome(driver.USER_LIMIT, message)

    def _resolve(self, resolver: Resolver, options: Options, budget: Budget) -> bool:
        """Try to go on from the last active set, and return whether that gave an answer.

        The plan and the gap of such an answer are worked out only if they are read.
        """
        last_solver = self.report.result.solver if self.report else None
        follows_specialised = last_solver is not None and TABLE.named(last_solver).is_specialised
        self._pass_values_in()
        # A resolver that is interrupted half way through a change of its arrays must not be used again.
        self.resolver = None
        answer = resolver.solve(options.tol, budget, follows_specialised)
        self.resolver = resolver
        if answer is None:
            return False
        seconds = budget.elapsed
        value = self.model.objective.sense * answer.value
        choice = cache(partial(resolver.choice_at, answer.parameter_values))
        gap = partial(gap_by_solving, choice, answer.value, options)
        step = Record(
            stage=3,
            tau=1.0,
            objective=own_value(value, self.model),
            decrement=0.0,
            gap=None,
            support=answer.support_size,
            seconds=seconds,
            error=answer.kkt_residual,
            bound=None,
        )
        result = Result(Plan(choice), gap, answer.kkt_residual, (step,), messages.PASSED, "active-set", ())
        self._conclude(driver.OPTIMAL, value, result, SolverStats("hpmodel", seconds, 0.0, 1))
        return True

    def _listener(self, form: CanonicalForm, options: Options) -> driver.Listener | None:
        """What prints each step and calls the user's callback, if either is asked for."""
        if not (options.verbose or options.callback):
            return None
        step_numbers = count(1)

        def listen(record: Record, x: Array | None) -> bool | None:
            record = in_own_terms(record, self.model)
            if options.verbose:
                print_step(next(step_numbers), record)
            if options.callback is None:
                return None
            if x is not None:
                form.store(x)
                self.model.hand_back_values()
            return options.callback(record)

        return listen

    def backward(self) -> str:
        """Set the parameters' gradients. Returns a warning, or an empty string."""
        derivatives = self._required_derivatives()
        for link in self.model.links:
            link.before_backward()
        complaint = derivatives.backward()
        for link in self.model.links:
            link.after_backward()
        return complaint

    def forward(self) -> str:
        """Set the variables' deltas. Returns a warning, or an empty string."""
        derivatives = self._required_derivatives()
        for link in self.model.links:
            link.before_forward()
        complaint = derivatives.forward()
        for link in self.model.links:
            link.after_forward()
        return complaint

    def _required_derivatives(self) -> Derivatives:
        if self._derivatives is not None:
            return self._derivatives
        status = self.report.status if self.report else None
        if status in (None, driver.OPTIMAL, driver.OPTIMAL_INACCURATE):
            raise ValueError("There is no answer to differentiate. Call solve(requires_grad=True) first.")
        raise SolverError(f"There is no answer to differentiate, since the status is {status}.")
