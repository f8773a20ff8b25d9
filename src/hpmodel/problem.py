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
from hpmodel.solving.answers import clear_duals, in_own_sign, result_of, store_answer
from hpmodel.solving.derivatives.implicit import Derivatives
from hpmodel.solving.gaps import gap_by_solving
from hpmodel.solving.options import Options
from hpmodel.solving.paths.path import Path, follow_parameter
from hpmodel.solving.progress import TABLE_HEADER, print_ending, print_inner_iteration, print_step
from hpmodel.solving.resolve.resolver import Resolver
from hpmodel.solving.results import Result, SizeMetrics, SolverStats

# The warning filters are shared by all threads, so they cannot serve to keep one solve quiet.
_is_inner = ContextVar("is_inner", default=False)
# A printed problem shows this many constraints, so that one with thousands still fits on a screen.
_MOST_PRINTED = 12
_SUBJECT_TO = "subject to"


class Problem:
    """A convex optimisation problem: an objective, and constraints.

    Parameters
    ----------
    objective : Minimize or Maximize
        What to optimise.
    constraints : list of Constraint, optional
        Comparisons such as `x >= 0`, `A @ x == b` or `X >> 0`.

    Attributes
    ----------
    status : str or None
        After a solve: "optimal", "optimal_inaccurate", "user_limit", "infeasible" or "unbounded".
    value : float or None
        The objective at the answer. It is infinite if the problem is infeasible or unbounded.
    result : Result or None
        The gap, the trace, the plan and the message of the last solve.
    solver_stats : SolverStats or None
        The times of the last solve.

    Notes
    -----
    Problems can be added, which adds their objectives and joins their constraints, and multiplied by a number.

    Examples
    --------
    >>> x = hp.Variable(2)
    >>> problem = hp.Problem(hp.Minimize(hp.sum_squares(x - [3, 1])), [hp.sum(x) <= 2])
    >>> print(round(problem.solve(), 6), problem.status)
    2.0 optimal
    """

    def __init__(self, objective: Objective, constraints: Iterable[Any] | None = None) -> None:
        if not isinstance(objective, Objective):
            raise TypeError("The objective must be wrapped in Minimize or Maximize.")
        if isinstance(constraints, Constraint | Expression):
            raise TypeError("The constraints must be given as a list.")
        self._objective = objective
        self._listed = list(constraints or [])
        self._constraints = as_constraints(self._listed)
        parts = [part for constraint in self._constraints for part in constraint.parts]
        self._formulation = Formulation(objective, parts)
        self._resolver: Resolver | None = None
        self._derivatives: Derivatives | None = None
        self.status: str | None = None
        self.value: float | None = None
        self.result: Result | None = None
        self.solver_stats: SolverStats | None = None

    # Solving

    def solve(
        self,
        solver: str | None = None,
        *,
        tol: float | None = None,
        max_iters: int | None = None,
        time_limit: float | None = None,
        warm_start: bool = True,
        verbose: bool = False,
        callback: Callable[[Record], bool | None] | None = None,
        requires_grad: bool = False,
        route: str | None = None,
        schedule: str = "adaptive",
        metric: str = "auto",
        enforce_dpp: bool = False,
        **options: Any,
    ) -> float | None:
        """Solve the problem, and store the answer in its variables.

        Parameters
        ----------
        solver : str, optional
            Force one solver, such as one of `explain().solvers`. It then has no fallback. The names of CVXPY's
            solvers, such as "ECOS", are accepted and do not bind.
        tol : float, optional
            The relative duality gap or KKT residual that counts as optimal. The default is 1e-8.
        max_iters : int, optional
            The most steps of the outer loop. The default is 300, or 100,000 for a schedule or metric of short steps.
        time_limit : float, optional
            The most seconds to spend.
        warm_start : bool, default True
            Start from the variables' present values, if they have any.
        verbose : bool, default False
            Print the plan, and then each step and each inner iteration.
        callback : callable, optional
            A function that gets the record of each step, while the variables hold that step's point. If it returns
            True, the solve stops.
        requires_grad : bool, default False
            Keep what `backward` and `derivative` need.
        route : str, optional
            Force "theorem-4.1", "theorem-4.2", "theorem-4.3", "primal-dual-primal" or "general".
        schedule : {"adaptive", "certified"}, default "adaptive"
            "certified" takes the short steps of the route's theorem. It is much slower, and is for studying the method.
        metric : {"auto", "newton", "quasi-newton", "diagonal"}, default "auto"
            The matrix of each step's quadratic model. "auto" is the Hessian, or else the one that a theorem asks for.
        enforce_dpp : bool, default False
            Raise `DPPError` unless the model follows CVXPY's rules for parameters. hpmodel does not need those rules.
        **options
            Options of CVXPY's solvers, such as `eps` or `max_iter`. Tolerances and limits carry over, and the others
            are ignored.

        Returns
        -------
        float or None
            The objective at the answer. It is infinite if the problem is infeasible or unbounded, and None if a limit
            ended the solve before its first point.

        Raises
        ------
        DCPError
            If the rules of disciplined convex programming do not show the problem to be convex.
        SolverError
            If a forced solver, route or schedule does not apply.

        Warns
        -----
        SolverWarning
            If the status is not "optimal".

        Examples
        --------
        >>> x = hp.Variable(3)
        >>> budget = hp.sum(x) == 1
        >>> problem = hp.Problem(hp.Maximize([1, 1, 2] @ hp.log(x)), [budget])
        >>> value = problem.solve(tol=1e-9, time_limit=60)
        >>> print(x.value.round(3), budget.dual_value.round(3))
        [0.25 0.25 0.5 ] 4.0
        """
        if options.pop("method", None) not in (None, "hpmodel"):
            raise ValueError("solve() has no methods to choose from; see `solver`.")
        options.update(
            solver=solver,
            tol=tol,
            max_iters=max_iters,
            time_limit=time_limit,
            warm_start=warm_start,
            verbose=verbose,
            callback=callback,
            requires_grad=requires_grad,
            route=route,
            schedule=schedule,
            metric=metric,
            enforce_dpp=enforce_dpp,
        )
        parsed = Options.parse(options)
        if enforce_dpp and not self.is_dpp():
            raise DPPError("The model does not follow CVXPY's rules for parameters. hpmodel does not need them.")
        budget = Budget(parsed.time_limit)
        if self._resolver is not None and parsed.allows_shortcut and self._resolve(self._resolver, parsed, budget):
            return self.value
        outcome = self._solve(parsed, budget)
        if self._resolver is None and outcome.status == driver.OPTIMAL and self._formulation.parameters:
            self._resolver = Resolver(self._formulation, self._constraints)
        if outcome.status != driver.OPTIMAL and not _is_inner.get():
            warnings.warn(outcome.message, SolverWarning, stacklevel=2)
        return outcome.value

    def explain(self, route: str | None = None) -> Plan:
        """Say how the problem would be solved and why, without solving it.

        Parameters
        ----------
        route : str, optional
            Show the plan of this route, as `solve` takes it. By default the first route that applies is shown.

        Returns
        -------
        Plan
            Print it, or read its `route`, `solvers`, `constants` and `checks`.

        Examples
        --------
        >>> x = hp.Variable(2, name="x")
        >>> plan = hp.Problem(hp.Minimize(hp.sum(x)), [x >= 1, x[0] + 2 * x[1] >= 4]).explain()
        >>> print(str(plan).splitlines()[0])
        minimize f + g, 2 variables: a linear program
        """
        return Plan(Options(route).choice_for(self._formulation.canonical_form()))

    def solve_path(self, parameter: Parameter, values: Any = None, **options: Any) -> Path:
        """Solve for each of a list of values of one parameter, each time starting from the last answer.

        Afterwards the parameter and the variables hold the last point of the path.

        Parameters
        ----------
        parameter : Parameter
            The parameter to vary.
        values : array_like, optional
            Its values, in the order of solving. Without them, the parameter must be the weight of a penalty. The path
            then has 100 values, from the least weight that makes the answer zero down to a hundredth of that.
        **options
            The keyword arguments of `solve`. They hold for each point on its own.

        Returns
        -------
        Path
            The answer, objective, gap and status for each value.

        Examples
        --------
        >>> x, weight = hp.Variable(2), hp.Parameter(nonneg=True)
        >>> problem = hp.Problem(hp.Minimize(hp.sum_squares(x - [3, 1]) + weight * hp.norm1(x)))
        >>> print(problem.solve_path(weight, [4, 1])[x].round(3))
        [[1.  0. ]
         [2.5 0.5]]
        """
        return follow_parameter(self._formulation, self._solve, parameter, values, Options.parse(options))

    def backward(self) -> None:
        """Differentiate the answer in the parameters, in reverse mode. Call `solve(requires_grad=True)` first.

        Each variable's `gradient` is the gradient of some loss in that variable, and counts as one where it is None.
        This sets each parameter's `gradient` to the gradient of the same loss in that parameter.

        Examples
        --------
        >>> x, target = hp.Variable(), hp.Parameter(value=1.0)
        >>> problem = hp.Problem(hp.Minimize(hp.square(x - 2 * target)))
        >>> value = problem.solve(requires_grad=True)
        >>> problem.backward()
        >>> print(round(target.gradient, 6))
        2.0
        """
        self._differentiate(Derivatives.backward)

    def derivative(self) -> None:
        """Differentiate the answer in the parameters, in forward mode. Call `solve(requires_grad=True)` first.

        Each parameter's `delta` is a change in that parameter, and counts as zero where it is None. This sets each
        variable's `delta` to the change in the answer, to first order.

        Examples
        --------
        >>> x, target = hp.Variable(), hp.Parameter(value=1.0)
        >>> problem = hp.Problem(hp.Minimize(hp.square(x - 2 * target)))
        >>> value = problem.solve(requires_grad=True)
        >>> target.delta = 0.1
        >>> problem.derivative()
        >>> print(round(x.delta, 6))
        0.2
        """
        self._differentiate(Derivatives.forward)

    def _solve(self, options: Options, budget: Budget) -> driver.Outcome:
        """The ordinary solve: lower the model, run the relay, and store the answer."""
        formulation = self._formulation
        formulation.require_convex()
        parameter_values = formulation.parameter_values()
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
        own_objective = partial(formulation.objective_at, form, parameter_values) if form.has_auxiliaries else None
        outcome = driver.run(choice, options, budget, self._listener(form, options), own_objective)

        with substituted(formulation.parameters, parameter_values):
            self.value = store_answer(outcome, form, self._objective, self._constraints)
        outcome = replace(outcome, value=self.value)
        self.status = outcome.status
        self.result = result_of(outcome, plan, form, self._objective, options.tol)
        self.solver_stats = SolverStats("hpmodel", budget.elapsed - setup_time, setup_time, len(outcome.trace))
        self._derivatives = None
        best = outcome.certificate
        if options.requires_grad and best and self.status in (driver.OPTIMAL, driver.OPTIMAL_INACCURATE):
            self._derivatives = Derivatives(formulation, self.variables(), parameter_values, terms, form, best)

        if options.verbose:
            print_ending(outcome)
        if outcome.was_interrupted:
            raise KeyboardInterrupt
        return outcome

    def _stop_while_lowering(self, parameter_values: list[Any], options: Options, budget: Budget) -> driver.Outcome:
        """Record that time ran out before there was a canonical form. The plan makes one only if it is read."""
        formulation = self._formulation
        plan = Plan(lambda: options.choice_for(formulation.canonical_form(formulation.terms(parameter_values))))
        message = messages.stopped(messages.time_limit(budget.seconds), None)
        clear_duals(self._constraints)
        self.status = driver.USER_LIMIT
        self.value = None
        self.result = Result(plan, None, None, (), message, None, ())
        self.solver_stats = SolverStats("hpmodel", 0.0, budget.elapsed, 0)
        self._derivatives = None
        return driver.Outcome(driver.USER_LIMIT, message)

    def _resolve(self, resolver: Resolver, options: Options, budget: Budget) -> bool:
        """Try to go on from the last active set, and return whether that gave an answer.

        The plan and the gap of such an answer are worked out only if they are read.
        """
        last_solver = self.result.solver if self.result else None
        follows_specialised = last_solver is not None and TABLE.named(last_solver).is_specialised
        # A resolver that is interrupted half way through a change of its arrays must not be used again.
        self._resolver = None
        answer = resolver.solve(options.tol, budget, follows_specialised)
        self._resolver = resolver
        if answer is None:
            return False
        seconds = budget.elapsed
        self.status = driver.OPTIMAL
        self.value = self._objective.sense * answer.value
        choice = cache(partial(resolver.choice_at, answer.parameter_values))
        gap = partial(gap_by_solving, choice, answer.value, options)
        step = Record(
            stage=3,
            tau=1.0,
            objective=self.value,
            decrement=0.0,
            gap=None,
            support=answer.support_size,
            seconds=seconds,
            error=answer.kkt_residual,
            bound=None,
        )
        self.result = Result(Plan(choice), gap, answer.kkt_residual, (step,), messages.PASSED, "active-set", ())
        self.solver_stats = SolverStats("hpmodel", seconds, 0.0, 1)
        self._derivatives = None
        return True

    def _listener(self, form: CanonicalForm, options: Options) -> driver.Listener | None:
        """What prints each step and calls the user's callback, if either is asked for."""
        if not (options.verbose or options.callback):
            return None
        step_numbers = count(1)

        def listen(record: Record, x: Array | None) -> bool | None:
            record = in_own_sign(record, self._objective)
            if options.verbose:
                print_step(next(step_numbers), record)
            if options.callback is None:
                return None
            if x is not None:
                form.store(x)
            return options.callback(record)

        return listen

    def _differentiate(self, method: Callable[[Derivatives], str]) -> None:
        if self._derivatives is None:
            if self.status in (None, driver.OPTIMAL, driver.OPTIMAL_INACCURATE):
                raise ValueError("There is no answer to differentiate. Call solve(requires_grad=True) first.")
            raise SolverError(f"There is no answer to differentiate, since the status is {self.status}.")
        complaint = method(self._derivatives)
        if complaint:
            warnings.warn(complaint, SolverWarning, stacklevel=3)

    # What the problem is made of

    @property
    def objective(self) -> Objective:
        """The objective. It cannot be replaced; make a new problem instead."""
        return self._objective

    @property
    def constraints(self) -> list[Any]:
        """A copy of the list of constraints."""
        return list(self._listed)

    @property
    def _roots(self) -> list[Expression]:
        """The expressions that the user wrote, without the variables that a cone constraint adds."""
        sides = [side for constraint in self._constraints for side in constraint.sides]
        return [self._objective.expr, *sides]

    def variables(self) -> list[Variable]:
        """List the variables in the objective and the constraints."""
        return variables_in(self._roots)

    def parameters(self) -> list[Parameter]:
        """List the parameters in the objective, the constraints and the variables' bounds."""
        return list(self._formulation.parameters)

    def constants(self) -> list[Constant]:
        """List the constants in the objective and the constraints."""
        return constants_in(self._roots)

    @property
    def var_dict(self) -> dict[str, Variable]:
        """The variables, by their names."""
        return {variable.name(): variable for variable in self.variables()}

    @property
    def param_dict(self) -> dict[str, Parameter]:
        """The parameters, by their names."""
        return {parameter.name(): parameter for parameter in self.parameters()}

    @property
    def size_metrics(self) -> SizeMetrics:
        """The numbers of scalar variables, data and constraints, as CVXPY counts them."""
        return SizeMetrics.of(self.variables(), [*self.constants(), *self.parameters()], self._constraints)

    @property
    def compilation_time(self) -> float | None:
        """The seconds that the last solve took to bring the model into its canonical form."""
        return None if self.solver_stats is None else self.solver_stats.setup_time

    def is_dcp(self) -> bool:
        """Say whether the rules of disciplined convex programming show the problem to be convex."""
        return self._objective.is_dcp() and all(constraint.is_dcp() for constraint in self._formulation.constraints)

    def is_dpp(self, context: str = "dcp") -> bool:
        """Say whether the problem follows CVXPY's rules for parameters. hpmodel does not need those rules.

        Parameters
        ----------
        context : str, default "dcp"
            It is accepted for CVXPY's sake, and is not read.
        """
        return self._objective.is_dpp() and all(constraint.is_dpp() for constraint in self._constraints)

    def is_mixed_integer(self) -> bool:
        """Return False, since hpmodel has no integer variables."""
        return False

    # Arithmetic

    def __add__(self, other: Any) -> Problem:
        if not isinstance(other, Problem):
            # Python's sum() starts from the integer zero.
            return self if isinstance(other, int) and other == 0 else NotImplemented
        distinct = {id(constraint): constraint for constraint in self._listed + other.constraints}
        return Problem(self._objective + other.objective, distinct.values())

    __radd__ = __add__

    def __mul__(self, factor: float) -> Problem:
        return Problem(self._objective * factor, self._listed)

    __rmul__ = __mul__

    def __neg__(self) -> Problem:
        return self * -1

    def __sub__(self, other: Any) -> Problem:
        return self + -other

    def __truediv__(self, divisor: float) -> Problem:
        return self * (1 / divisor)

    # Copying and printing

    def __getstate__(self) -> tuple[list[Expression], dict[str, Any]]:
        # With each node after its arguments, pickling a deep expression does not recurse.
        nodes = postorder(self._formulation.roots)
        return nodes, {**vars(self), "_resolver": None, "_derivatives": None}

    def __setstate__(self, state: tuple[list[Expression], dict[str, Any]]) -> None:
        _, attributes = state
        vars(self).update(attributes)

    def _lines(self) -> list[str]:
        entries = [str(constraint) for constraint in self._listed[:_MOST_PRINTED]]
        if len(self._listed) > _MOST_PRINTED:
            entries.append(f"and {len(self._listed) - _MOST_PRINTED:,} more")
        lines = [str(self._objective)]
        for place, entry in enumerate(entries):
            margin = _SUBJECT_TO if place == 0 else " " * len(_SUBJECT_TO)
            lines.append(f"{margin} {entry}")
        return lines

    def __str__(self) -> str:
        return "\n".join(self._lines())

    def __repr__(self) -> str:
        return f"Problem({self._objective!r}, {len(self._listed)} constraints)"

    def _repr_html_(self) -> str:
        lines = [printing.formula(line).replace(" " * len(_SUBJECT_TO), "&emsp;" * 4) for line in self._lines()]
        note = f"{self.status}, value {self.value}" if self.status else "not solved"
        return printing.card("<br>".join(lines), note)


def solve_quietly(problem: Problem, **options: Any) -> float | None:
    """Solve without a `SolverWarning`. It is for a problem that hpmodel made itself, which the user has never seen."""
    context = copy_context()
    context.run(_is_inner.set, True)
    return context.run(problem.solve, **options)


def as_constraints(listed: Iterable[Any]) -> list[Constraint]:
    """The constraints that a user's list stands for. It may also hold a simplex, or a comparison of plain numbers."""
    return [constraint for place, entry in enumerate(listed) for constraint in _meaning_of(entry, place)]


def _meaning_of(entry: Any, place: int) -> list[Constraint]:
    if isinstance(entry, SimplexIndicator):
        return entry.constraints
    if isinstance(entry, bool | np.bool_):
        return [] if entry else [Constant(1.0, "False") <= 0]
    if not isinstance(entry, Constraint):
        raise TypeError(f"Constraint {place} is a {type(entry).__name__}; it must be a comparison, such as x >= 0.")
    return [entry]
