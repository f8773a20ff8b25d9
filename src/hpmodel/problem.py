"""A problem: an objective and constraints, to be explained and solved."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from hpmodel.atoms.simplex import SimplexIndicator
from hpmodel.backend.budget import Budget
from hpmodel.backend.homotopy.monitor import Record
from hpmodel.canon.explain.plan import Plan
from hpmodel.canon.formulation import Formulation
from hpmodel.canon.rewrites.complex_rules import ComplexRules
from hpmodel.canon.rewrites.log_log_rules import LogLogRules
from hpmodel.canon.rewrites.model_pass import Model, rewritten, sides_of
from hpmodel.constraints import CompoundConstraint, Constraint
from hpmodel.errors import DCPError, DGPError, DPPError, SolverWarning
from hpmodel.expressions import printing
from hpmodel.expressions.disciplines import Disciplined
from hpmodel.expressions.expression import Expression, postorder
from hpmodel.expressions.leaves import Constant, Parameter, Variable, constants_in, variables_in
from hpmodel.lazy import later
from hpmodel.objectives import Objective
from hpmodel.solving.driver import OPTIMAL
from hpmodel.solving.options import Options, stated
from hpmodel.solving.paths.path import Path, follow_parameter
from hpmodel.solving.results import Result, SolverStats
from hpmodel.solving.runner import Runner

if TYPE_CHECKING:
    from hpmodel.compatibility.classes import SizeMetrics

# The warning filters are shared by all threads, so they cannot serve to keep one solve quiet.
_is_inner = ContextVar("is_inner", default=False)
# A printed problem shows this many constraints, so that one with thousands still fits on a screen.
_MOST_PRINTED = 12
_SUBJECT_TO = "subject to"


class Problem(Disciplined):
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

    # `solve(method=name)` calls these in its own place.
    _methods: ClassVar[dict[str, Callable[..., Any]]] = {}

    def __init__(self, objective: Objective, constraints: Iterable[Any] | None = None) -> None:
        if not isinstance(objective, Objective):
            raise TypeError("The objective must be wrapped in Minimize or Maximize.")
        if isinstance(constraints, Constraint | Expression):
            raise TypeError("The constraints must be given as a list.")
        self._objective = objective
        self._listed = list(constraints or [])
        self._constraints = as_constraints(self._listed)
        self._formulation = Formulation.of(objective, self._constraints)
        # There is one runner for the model as it stands and one for `gp=True`. Each is made at its first use.
        self._runners: dict[bool, Runner] = {}
        self._last_runner: Runner | None = None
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
        gp: bool = False,
        mip_rel_gap: float | None = None,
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
        gp : bool, default False
            Solve a geometric program, which is convex in the logarithms of its positive variables.
        mip_rel_gap : float, optional
            End the search of an integer model at this relative gap, in place of `tol`.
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
        DGPError
            If `gp` is set, and the model breaks the rules of disciplined geometric programming.
        SolverError
            If a forced solver, route or schedule does not apply, or an integer model is not linear.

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
        method = options.pop("method", None)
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
            gp=gp,
            mip_rel_gap=mip_rel_gap,
        )
        if method not in (None, "hpmodel"):
            return self._solve_by(method, stated(options))
        parsed = Options.parse(options)
        if enforce_dpp and not self.is_dpp("dgp" if gp else "dcp"):
            raise DPPError("The model does not follow CVXPY's rules for parameters. hpmodel does not need them.")
        budget = Budget(parsed.time_limit)
        with self._reporting(self._runner(parsed.gp)) as runner:
            runner.solve(parsed, budget)
        if self.status != OPTIMAL and self.result is not None and not _is_inner.get():
            warnings.warn(self.result.message, SolverWarning, stacklevel=2)
        return self.value

    @classmethod
    def register_solve(cls, name: str, func: Callable[..., Any]) -> None:
        """Make `solve(method=name)` call a function of your own, as libraries that extend CVXPY do.

        Parameters
        ----------
        name : str
            The name of the method.
        func : callable
            A function that gets the problem and the other arguments of `solve`, and whose result `solve` returns.
        """
        cls._methods[name] = func

    def _solve_by(self, method: str, options: dict[str, Any]) -> Any:
        if method not in self._methods:
            raise ValueError(
                f"No method {method!r} was registered with register_solve. To force a solver, see `solver`."
            )
        return self._methods[method](self, **options)

    def explain(self, route: str | None = None, *, gp: bool = False) -> Plan:
        """Say how the problem would be solved and why, without solving it.

        Parameters
        ----------
        route : str, optional
            Show the plan of this route, as `solve` takes it. By default the first route that applies is shown.
        gp : bool, default False
            Show the plan of a geometric program, which is that of its logarithms.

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
        return self._runner(gp).plan(Options(route))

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
        parsed = Options.parse(options)
        if not any(parameter is candidate for candidate in self.parameters()):
            raise ValueError(f"{parameter} is not a Parameter of this problem.")
        with self._reporting(self._runner(parsed.gp)) as runner:
            return follow_parameter(runner, self._formulation.variables, parameter, values, parsed)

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
        self._differentiate(Runner.backward)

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
        self._differentiate(Runner.forward)

    def _runner(self, gp: bool) -> Runner:
        gp = bool(gp)
        if gp not in self._runners:
            model = self._geometric_model() if gp else self._convex_model()
            is_unchanged = model.objective is self._objective
            formulation = self._formulation if is_unchanged else Formulation.of(model.objective, model.constraints)
            self._runners[gp] = Runner(model, formulation)
        return self._runners[gp]

    def _convex_model(self) -> Model:
        try:
            self._formulation.require_convex()
        except DCPError as error:
            if self.is_dgp():
                raise DCPError(f"{error}\n  The model is a geometric program, so solve it with gp=True.") from None
            raise
        if any(root.has_complex for root in self._formulation.roots):
            return rewritten(self._objective, self._constraints, ComplexRules())
        has_cones = any(isinstance(constraint, CompoundConstraint) for constraint in self._constraints)
        return Model(self._objective, self._constraints, self.variables() if has_cones else self._formulation.variables)

    def _geometric_model(self) -> Model:
        try:
            return rewritten(self._objective, self._constraints, LogLogRules())
        except DGPError as error:
            if self.is_dcp():
                raise DGPError(f"{error}\n  The model is convex as it stands, so solve it without gp=True.") from None
            raise

    @contextmanager
    def _reporting(self, runner: Runner) -> Iterator[Runner]:
        """Take over the report of a solve inside the block, even of one that Ctrl-C ends."""
        earlier = runner.report
        try:
            yield runner
        finally:
            report = runner.report
            if report is not None and report is not earlier:
                self._last_runner = runner
                self.status, self.value, self.result, self.solver_stats = report

    def _differentiate(self, method: Callable[[Runner], str]) -> None:
        if self._last_runner is None:
            raise ValueError("There is no answer to differentiate. Call solve(requires_grad=True) first.")
        complaint = method(self._last_runner)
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
        return sides_of(self._objective, self._constraints)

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
        return later("compatibility.classes").SizeMetrics(self)

    @property
    def compilation_time(self) -> float | None:
        """The seconds that the last solve took to bring the model into its canonical form."""
        return None if self.solver_stats is None else self.solver_stats.setup_time

    def pieces(self) -> list[Any]:
        return [self._objective, *self._constraints]

    def follows_dcp(self) -> bool:
        return self._objective.is_dcp() and all(constraint.is_dcp() for constraint in self._formulation.constraints)

    def is_mixed_integer(self) -> bool:
        """Say whether the problem has integer or boolean variables."""
        return any(variable.is_integer is not None for variable in self._formulation.variables)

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
        return nodes, {**vars(self), "_runners": {}, "_last_runner": None}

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
