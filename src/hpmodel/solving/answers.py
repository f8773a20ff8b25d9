"""From the outcome of a solve to what the user reads: the variables' values, the duals, the value and the result."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from hpmodel.backend.homotopy.monitor import Record
from hpmodel.backend.judge.certificate import Certificate
from hpmodel.backend.judge.status import reported_residual
from hpmodel.canon.explain.plan import Plan
from hpmodel.canon.form import CanonicalForm
from hpmodel.canon.rewrites.model_pass import Model
from hpmodel.constraints import Constraint
from hpmodel.objectives import Objective
from hpmodel.solving.driver import INFEASIBLE, OPTIMAL, UNBOUNDED, Outcome
from hpmodel.solving.gaps import repaired_gap
from hpmodel.solving.results import Result

# These are the values of a minimisation that has no solution.
_VALUES_WITHOUT_POINT = {INFEASIBLE: np.inf, UNBOUNDED: -np.inf}


def clear_duals(constraints: Sequence[Constraint]) -> None:
    for constraint in constraints:
        constraint.dual_value = None
        for part in constraint.parts:
            part.dual_value = None


@np.errstate(over="ignore")
def own_value(value: float | None, model: Model) -> float | None:
    """The user's objective, given the value of the model's."""
    return float(np.exp(value)) if model.is_logarithmic and value is not None else value


def _own_gap(gap: float | None, value: float, model: Model) -> float | None:
    """How far the user's objective can be from its optimum, given that for the model's, which has this value."""
    if gap is None or not model.is_logarithmic:
        return gap
    with np.errstate(over="ignore", invalid="ignore"):
        return float(np.exp(value) * abs(np.expm1(-model.objective.sense * gap)))


def gap_on_path(outcome: Outcome, model: Model) -> float | None:
    """The gap that the solve itself found, for an outcome that has the value of the user's objective."""
    if not (model.is_logarithmic and outcome.value):
        return outcome.gap
    return _own_gap(outcome.gap, np.log(outcome.value), model)


def in_own_terms(record: Record, model: Model) -> Record:
    """The record with the objective that the user wrote. Solvers always minimise the model's."""
    if record.objective is None or (model.objective.sense > 0 and not model.is_logarithmic):
        return record
    value = model.objective.sense * record.objective
    return replace(record, objective=own_value(value, model), gap=_own_gap(record.gap, value, model))


def with_own_gap(result: Result, value: float | None, model: Model) -> Result:
    """The result with the gap of the objective that the user wrote. It is still worked out only when it is read."""
    if value is None or not model.is_logarithmic:
        return result
    return replace(result, _gap=lambda: _own_gap(result.gap, value, model))


@np.errstate(all="ignore")
def store_answer(
    outcome: Outcome, form: CanonicalForm, objective: Objective, constraints: Sequence[Constraint]
) -> float | None:
    """Write the variables' values and the constraints' duals, and return the problem's value."""
    if outcome.integer_point is not None:
        clear_duals(constraints)
        form.store(outcome.integer_point.x)
        return objective.sense * outcome.integer_point.value + 0.0
    best = outcome.certificate
    if best is None:
        clear_duals(constraints)
        proof = outcome.multipliers
        if proof is not None:
            form.store_duals(lambda: proof, constraints)
        if outcome.status not in _VALUES_WITHOUT_POINT:
            # A solve that was stopped before its first point leaves the variables as they were.
            return None
        form.store(None)
        return objective.sense * _VALUES_WITHOUT_POINT[outcome.status]
    form.store(best.x)
    form.store_duals(lambda: form.multipliers(best.subgradients), constraints)
    # Auxiliary variables only bound their atoms, so the user's own expression has the last word.
    evaluated = objective.value if form.has_auxiliaries else None
    if evaluated is not None and np.isfinite(evaluated):
        return evaluated
    return float(objective.sense * best.objective)


@np.errstate(all="ignore")
def result_of(outcome: Outcome, plan: Plan, form: CanonicalForm, model: Model, tolerance: float) -> Result:
    """For an outcome whose value has been set."""
    best = outcome.certificate
    gap: Callable[[], float | None] | float | None = outcome.gap
    residual = None
    if best is not None and outcome.value is not None:
        gap = _gap(form, best, model.objective.sense * outcome.value)
        residual = partial(reported_residual, best, tolerance if outcome.status == OPTIMAL else np.inf)
    trace = tuple(in_own_terms(record, model) for record in outcome.trace)
    return Result(plan, gap, residual, trace, outcome.message, outcome.solver, outcome.attempts)


def _gap(form: CanonicalForm, best: Certificate, value: float) -> Callable[[], float | None] | float | None:
    """The gap of a value of the minimisation, or a function that works it out when it is read."""
    if best.gap is not None:
        return best.gap + max(value - best.objective, 0.0)
    # Reading a gap must not start a job on a cluster.
    if any(term.function.is_remote for term in form.smooth.terms):
        return None
    return partial(repaired_gap, form, best, value)
