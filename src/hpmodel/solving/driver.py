"""Run a plan and say how it ended."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from hpmodel.backend.arrays import Array, largest
from hpmodel.backend.certificates import Certificate
from hpmodel.backend.composite.diagnosis import Infeasible, Unbounded
from hpmodel.backend.escape import Diverged, NoMinimiser
from hpmodel.backend.loop import follow_path
from hpmodel.backend.model import Deadline, OutOfTime
from hpmodel.backend.monitor import Monitor, Record
from hpmodel.canon import wording
from hpmodel.canon.form import CanonicalForm
from hpmodel.canon.plan import Plan
from hpmodel.constraints import Constraint
from hpmodel.solving.attempts import Attempt, adaptive_attempts, restricted_terms
from hpmodel.solving.options import Options
from hpmodel.solving.theorems import certified_attempt

OPTIMAL, OPTIMAL_INACCURATE, USER_LIMIT = "optimal", "optimal_inaccurate", "user_limit"
INFEASIBLE, UNBOUNDED = "infeasible", "unbounded"


@dataclass(frozen=True)
class Outcome:
    status: str
    message: str
    certificate: Certificate | None
    trace: list[Record]
    was_interrupted: bool = False


def run(
    plan: Plan,
    options: Options,
    warm: Array | None,
    deadline: Deadline,
    listener: Callable[[Record, Array | None], bool | None] | None,
) -> Outcome:
    form = plan._form
    if form.contradiction or form.polyhedron.clashes:
        return Outcome(INFEASIBLE, form.contradiction or _clash(form.polyhedron.clashes), None, [])
    most_steps = options.max_iters if options.max_iters is not None else 300 if options.is_second_order else 100_000
    monitor = Monitor(options.tol, most_steps, deadline, listener, patience=5 if options.is_second_order else 200)
    try:
        attempts: Iterable[Attempt] = adaptive_attempts(plan, options, warm, deadline)
        for attempt in (
            [certified_attempt(plan, options, warm, deadline)] if options.schedule == "certified" else attempts
        ):
            try:
                follow_path(attempt.oracles, attempt.schedule, attempt.metric, monitor)
            except Diverged:
                monitor.best = None
            if monitor.has_converged or monitor.hit_limit:
                break
    except Infeasible as proof:
        return Outcome(INFEASIBLE, _clash(_clashing_sources(form, proof.multipliers)), None, monitor.trace)
    except Unbounded as proof:
        return Outcome(UNBOUNDED, _endless_descent(plan, proof.direction), None, monitor.trace)
    except NoMinimiser as proof:
        return Outcome(OPTIMAL_INACCURATE, _no_minimiser(form, proof.direction), monitor.conclude(), monitor.trace)
    except OutOfTime:
        return _stopped(monitor, f"The time limit of {options.time_limit:g} s was reached")
    except KeyboardInterrupt:
        return Outcome(
            USER_LIMIT, "The solve was interrupted.", monitor.conclude(), monitor.trace, was_interrupted=True
        )
    if monitor.hit_limit and not monitor.has_converged:
        return _stopped(
            monitor,
            "The callback stopped the solve" if monitor.stopped else f"The limit of {most_steps:,} steps was reached",
        )
    best = monitor.conclude()
    if monitor.has_converged:
        return Outcome(OPTIMAL, "A gap or KKT test passed.", best, monitor.trace)
    message = f"Progress stopped {_accuracy(best)}. Rescaling the data or loosening tol may help."
    return Outcome(OPTIMAL_INACCURATE if best and best.error < 1e-3 else USER_LIMIT, message, best, monitor.trace)


def _accuracy(best: Certificate | None) -> str:
    return "before any point was found" if best is None else f"at a relative error of {best.error:.1e}"


def _stopped(monitor: Monitor, cause: str) -> Outcome:
    best = monitor.conclude()
    kept = " The variables hold the best point." * (best is not None)
    return Outcome(USER_LIMIT, f"{cause} {_accuracy(best)}.{kept}", best, monitor.trace)


def _clashing_sources(form: CanonicalForm, multipliers: list[Array]) -> list[object]:
    pairs = [(np.zeros(len(y)), y) for y in multipliers[: len(form.nonsmooth)]]
    sources = [source for source, y in form.multipliers(pairs, normals_only=True) if y.any() and source is not None]
    for term, y in zip(restricted_terms(form), multipliers[len(form.nonsmooth) :]):
        sources += [term.sources[0]] * bool(y.any())
    return sources


def _clash(sources: list[object]) -> str:
    named = [source if isinstance(source, Constraint) else f"the domain or level of {source}" for source in sources]
    return f"The model is infeasible. These cannot all hold: {wording.listed(named, 8, '; ')}."


def _moving(form: CanonicalForm, direction: Array) -> str:
    return wording.listed(wording.variables_at(form, np.abs(direction) > 1e-6 * largest(direction)), joint=" and ")


def _endless_descent(plan: Plan, direction: Array) -> str:
    cause = "Add a bound or a penalty on it."
    if any(term.function.name == "-log_det" for term in plan._form.smooth.terms):
        cause = "A covariance that is singular or has a negative variance does this, if the penalty is too weak."
    return f"The objective improves without bound as {_moving(plan._form, direction)} moves off to infinity. {cause}"


def _no_minimiser(form: CanonicalForm, direction: Array) -> str:
    names = {term.function.name for term in form.smooth.terms}
    cause = ", because the classes can be separated" if names & {"logistic", "log_sum_exp"} else ""
    cause = cause or ", because some group of rows has only zero counts" * ("exp" in names and form.smooth.has_linear)
    return (
        f"There is no minimiser: the objective keeps falling as {_moving(form, direction)} grows{cause}. "
        "The value is close to the infimum, but the variables are arbitrary. Add a penalty to get a finite answer."
    )
