"""Solutions along a range of values of one parameter."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np

from hpmodel.backend.arrays import Array, largest, ratio
from hpmodel.backend.model import Deadline
from hpmodel.backend.penalties import Groups, Separable
from hpmodel.canon.plan import Plan
from hpmodel.errors import SolverWarning
from hpmodel.expressions.data import as_numbers
from hpmodel.expressions.expression import Expression
from hpmodel.expressions.leaves import Parameter, Variable
from hpmodel.objectives import Objective
from hpmodel.solving import driver
from hpmodel.solving.options import Options
from hpmodel.solving.plots import plot_coefficients
from hpmodel.solving.sweeps import Sweep


class Solvable(Protocol):
    @property
    def objective(self) -> Objective: ...

    def _roots(self) -> list[Expression]: ...

    def variables(self) -> list[Variable]: ...

    def parameters(self) -> list[Parameter]: ...

    def explain(self, route: str | None = None) -> Plan: ...

    def _solve(self, options: Options) -> tuple[driver.Outcome, float | None]: ...


@dataclass(frozen=True, repr=False)
class Path:
    """Each array has one row for each value. `path[w]` is `path.solutions[w]`; what is unknown is NaN."""

    parameter: Parameter
    values: Array
    solutions: dict[Variable, Array]
    objectives: Array
    gaps: Array
    statuses: tuple[str, ...]

    def __getitem__(self, variable: Variable) -> Array:
        return self.solutions[variable]

    def plot(self, ax: Any = None, variable: Variable | None = None, labels: Sequence[str] | None = None) -> Any:
        """Draw the entries of a variable, by default the largest one, against the parameter. Returns the axes."""
        variable = max(self.solutions, key=lambda v: v.size) if variable is None else variable
        values = self.values if self.values.ndim == 1 else np.arange(len(self.values))
        return plot_coefficients(values, self[variable].reshape(len(values), -1), self.parameter.name(), labels, ax)

    def __repr__(self) -> str:
        return f"Path({len(self.values)} values of {self.parameter}, {self.statuses.count(driver.OPTIMAL)} optimal)"


def follow(problem: Solvable, parameter: Parameter, values: Any, given: dict[str, Any]) -> Path:
    from tqdm.auto import tqdm

    options = Options.parse(given)
    if not any(parameter is own for own in problem.parameters()):
        raise ValueError(f"{parameter} is not a Parameter of this problem.")
    if values is None:
        values = _zeroing_weight(problem, parameter) * np.geomspace(1, 1e-2, 100)
    values = np.array(as_numbers(values, "The path's list of values"))
    if values.shape[1:] != parameter.shape or not values.ndim or not len(values):
        raise ValueError(f"The values must be a list of values of shape {parameter.shape}, not {values.shape}.")
    for extreme in (values.min(axis=0), values.max(axis=0)) if not parameter.shape else ():
        parameter._checked(extreme)
    solutions = {variable: np.full((len(values), *variable.shape), np.nan) for variable in problem.variables()}
    objectives, gaps = np.full((2, len(values)), np.nan)
    statuses: list[str] = []
    complaints = []
    sweep = Sweep.of(parameter, problem._roots(), partial(_plan_at, problem, parameter), options)
    with warnings.catch_warnings(action="ignore"):  # tqdm complains in a notebook that has no widgets
        bar = tqdm(values, desc=f"path in {parameter}", delay=1, disable=None, leave=False)
    for row, value in enumerate(bar):
        parameter.value = value
        # The first point sets the start, and the last leaves the problem with a result of its own.
        best = (
            sweep.solve(float(value))
            if sweep and 0 < row < len(values) - 1 and statuses[-1] == driver.OPTIMAL
            else None
        )
        if best is None:
            outcome, objective = problem._solve(options)
        else:
            outcome, objective = driver.Outcome(driver.OPTIMAL, "", best, []), problem.objective._sign * best.objective
        statuses.append(outcome.status)
        complaints += [outcome.message] * (outcome.status != driver.OPTIMAL)
        objectives[row] = np.nan if objective is None else objective
        if outcome.certificate is not None:
            gaps[row] = np.nan if outcome.certificate.gap is None else outcome.certificate.gap
            for variable, found in solutions.items():
                found[row] = variable.value
    if complaints:
        message = f"{len(complaints)} of {len(values)} points of the path are not optimal. The first: {complaints[0]}"
        warnings.warn(message, SolverWarning, stacklevel=3)
    return Path(parameter, values, solutions, objectives, gaps, tuple(statuses))


def _plan_at(problem: Solvable, parameter: Parameter, weight: float) -> Plan:
    before, parameter.value = parameter.value, weight
    try:
        return problem.explain()
    finally:
        parameter.value = before


@np.errstate(all="ignore")
def _zeroing_weight(problem: Solvable, parameter: Parameter) -> float:
    """Solve once with an overwhelming weight; the multipliers then show how much of it was needed."""
    refusal = ValueError(f"{parameter} is not a weight of a norm penalty, so solve_path needs its values.")
    if parameter.shape:
        raise refusal
    plan_at = partial(_plan_at, problem, parameter)
    unit = plan_at(1.0)
    form = unit._form
    first, second = form.polyhedron.table, plan_at(2.0)._form.polyhedron.table
    rates = second[:, :2] - first[:, :2] if first.shape == second.shape else np.zeros((1, 2))
    slopes = [np.abs(rates[rates != 0])] + [term.weights for term in form.others]
    if not rates.any() and not isinstance(unit._penalty, Groups):
        raise refusal
    origin = form.smooth.at(form.separable.minimiser())
    pull = np.linalg.norm(origin.gradient) if np.isfinite(origin.value) else np.linalg.norm(form.smooth.linear)
    weight = 10 * (float(pull) or 1.0) / min(part.min(initial=np.inf) for part in slopes)
    for _ in range(6):
        plan = plan_at(weight)
        best = driver.run(plan, Options(), None, Deadline(), None).certificate
        if best is None:
            break
        penalty = plan._penalty
        if isinstance(penalty, Groups):
            needed = _least_group_weight(unit._penalty, penalty, weight, best.x, plan._form.smooth.at(best.x).gradient)
        else:
            points, totals = plan._form.directions(best.subgradients)
            pinned = (points == first[:, 2])[:, None] | (np.arange(len(first)) >= form.size)[:, None]
            shares = ratio(totals[:, None] - first[:, :2], rates) + 1
            needed = largest(np.maximum(shares, 0) * (rates != 0) * pinned)
        if 0 < needed < 0.99 * weight:
            return needed * (1 + 1e-7)
        weight *= 100
    raise ValueError(f"No value of {parameter} zeroes the solution, so solve_path needs its values.")


def _least_group_weight(unit: Any, heavy: Groups, weight: float, x: Array, gradient: Array) -> float:
    """Bisect between the penalty at weight one and at a heavy weight; it is linear in the weight."""

    def zeroes(trial: float) -> bool:
        share = (trial - 1) / (weight - 1)
        table = heavy.base.table.copy()
        table[:, :2] = unit.base.table[:, :2] + share * (table[:, :2] - unit.base.table[:, :2])
        penalty = Groups(Separable(table), heavy.labels, unit.weights + share * (heavy.weights - unit.weights))
        residual, support = penalty.residual(x, gradient)
        return not residual[~support].any()

    low, high = weight * 1e-15, weight
    for _ in range(40):
        middle = np.sqrt(low * high)
        low, high = (low, middle) if zeroes(middle) else (middle, high)
    return high
