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


def in_own_sign(record: Record, objective: Objective) -> Record:
    """The record with the objective that the user wrote. Solvers always minimise."""
    if objective.sense > 0 or record.objective is None:
        return record
    return replace(record, objective=-record.objective)


@np.errstate(all="ignore")
def store_answer(
    outcome: Outcome, form: CanonicalForm, objective: Objective, constraints: Sequence[Constraint]
) -> float | None:
    """Write the variables' values and the constraints' duals, and return the problem's value."""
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
    own_value = objective.value if form.has_auxiliaries else None
    if own_value is not None and np.isfinite(own_value):
        return own_value
    return float(objective.sense * best.objective)


@np.errstate(all="ignore")
def result_of(outcome: Outcome, plan: Plan, form: CanonicalForm, objective: Objective, tolerance: float) -> Result:
    """For an outcome whose value has been set."""
    best = outcome.certificate
    gap = residual = None
    if best is not None and outcome.value is not None:
        gap = _gap(form, best, objective.sense * outcome.value)
        residual = partial(reported_residual, best, tolerance if outcome.status == OPTIMAL else np.inf)
    trace = tuple(in_own_sign(record, objective) for record in outcome.trace)
    return Result(plan, gap, residual, trace, outcome.message, outcome.solver, outcome.attempts)


def _gap(form: CanonicalForm, best: Certificate, value: float) -> Callable[[], float | None] | float | None:
    """The gap of a value of the minimisation, or a function that works it out when it is read."""
    if best.gap is not None:
        return best.gap + max(value - best.objective, 0.0)
    # Reading a gap must not start a job on a cluster.
    if any(term.function.is_remote for term in form.smooth.terms):
        return None
    return partial(repaired_gap, form, best, value)
