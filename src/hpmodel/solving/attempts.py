"""Compile a plan into what the loop runs on. A later attempt is a sturdier way, used only if the earlier one stalls."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from hpmodel.backend import metrics
from hpmodel.backend.arrays import Array
from hpmodel.backend.composite.solver import CompositeSolver
from hpmodel.backend.dual import covariance_start
from hpmodel.backend.dual.composition import DualComposition
from hpmodel.backend.dual.covariance import BlockProblem, Covariance
from hpmodel.backend.dual.covariance_newton import ProjectedNewton
from hpmodel.backend.dual.covariance_steps import FirstOrder
from hpmodel.backend.escape import PenaltyJudge
from hpmodel.backend.loop import Oracles, Schedule
from hpmodel.backend.model import Deadline, Metric
from hpmodel.backend.penalties import Groups, Penalty, Separable, Simplex
from hpmodel.backend.schedules.adaptive import Adaptive
from hpmodel.backend.smooth import Point
from hpmodel.backend.starts import guessed_start, is_usable, proximal_step
from hpmodel.backend.subproblems.coordinate import CoordinateDescent
from hpmodel.backend.subproblems.groups import GroupNewton
from hpmodel.backend.subproblems.simplex import ActiveSet
from hpmodel.backend.subproblems.working_set import WorkingSet
from hpmodel.backend.terms import Term
from hpmodel.canon.form import CanonicalForm
from hpmodel.canon.plan import Plan
from hpmodel.errors import SolverError
from hpmodel.solving.options import Options

_LARGEST_FALLBACK = 2e7  # entries of data beyond which the composite solver is no remedy
_SOLVERS: dict[type, Callable[..., WorkingSet]] = {
    Separable: CoordinateDescent,
    Groups: GroupNewton,
    Simplex: ActiveSet,
}


@dataclass(frozen=True)
class Attempt:
    oracles: Oracles
    schedule: Schedule
    metric: Metric


def restricted_terms(form: CanonicalForm) -> list[Term]:
    """The smooth terms whose domain is not the whole space."""
    return [term for term in form.smooth.terms if term.function.domain() is not None]


def penalty_oracles(
    form: CanonicalForm, penalty: Penalty, warm: Array | None, tolerance: float, deadline: Deadline
) -> Oracles | None:
    start = guessed_start(form.smooth, penalty, warm)
    if start is None and restricted_terms(form):
        found = proximal_step([*form.nonsmooth, *restricted_terms(form)], np.zeros(form.size), deadline).z
        start = guessed_start(form.smooth, penalty, found)
    return None if start is None else Oracles(start, _SOLVERS[type(penalty)](penalty), PenaltyJudge(penalty, tolerance))


def _composite_oracles(form: CanonicalForm, warm: Array | None) -> Oracles:
    """Terms with a restricted domain join g. Their proxes need no start inside it, and can reach its edge."""
    restricted = restricted_terms(form)
    smooth = replace(form.smooth, terms=tuple(term for term in form.smooth.terms if term not in restricted))
    start: Point = smooth.at(np.zeros(form.size))
    if not is_usable(start):  # an exponential overflows at zero
        restricted = [term for term in form.smooth.terms if term.function.width == 1 or term in restricted]
        smooth = replace(smooth, terms=tuple(term for term in smooth.terms if term not in restricted))
        start = smooth.at(start.x)
    solver = CompositeSolver([*form.nonsmooth, *restricted], start)
    if (
        warm is not None
        and not smooth.is_quadratic
        and is_usable(point := smooth.at(warm))
        and point.value < start.value
    ):
        start = point
    return Oracles(start, solver, solver.judge)


def _design_oracles(form: CanonicalForm, deadline: Deadline) -> Oracles | None:
    """A large design under linear constraints. Its Hessian has low rank, which suits PIQP and not Newton's method."""
    if not form.is_large_design:
        return None
    start = form.smooth.at(proximal_step(form.nonsmooth, np.zeros(form.size), deadline).z)
    if not is_usable(start):
        return None
    solver = CompositeSolver(form.nonsmooth, start, prefer_piqp=True)
    return Oracles(start, solver, solver.judge)


def _covariance_oracles(
    model: Covariance, warm: Array | None, tolerance: float, deadline: Deadline, sweeps: bool
) -> Oracles | None:
    problem = BlockProblem(model)
    y = covariance_start.cold_start(problem)
    if y is None:
        return None
    if warm is not None:
        y = covariance_start.warm_start(problem, y, warm)
    if sweeps := sweeps and covariance_start.is_box(problem):
        y, estimate = covariance_start.swept(problem, y, tolerance, deadline)
    else:
        estimate = -problem.dual.at(y).gradient
    kind = FirstOrder if isinstance(problem.penalty, Groups) else ProjectedNewton
    solver = kind(problem, problem.prox(estimate, np.full(len(y), 1e-300)))
    return Oracles(problem.dual.at(y), solver, solver.judge, is_refined=sweeps)


def adaptive_attempts(plan: Plan, options: Options, warm: Array | None, deadline: Deadline) -> Iterator[Attempt]:
    form, penalty, dual = plan._form, plan._penalty, plan._dual
    memory = {"quasi-newton": 10, "diagonal": 0}.get(options.metric)

    def attempt(oracles: Oracles, simple: Penalty | None = None) -> Attempt:
        if memory is None:
            return Attempt(oracles, Adaptive(oracles.solver, options.tol, simple), metrics.Newton())
        metric = metrics.Secant(memory, simple.admissible if simple else np.asarray)
        return Attempt(oracles, Adaptive(oracles.solver, options.tol), metric)

    if dual is not None and memory is not None:
        raise SolverError("Primal-dual-primal dualises a Newton step, so it needs the Newton metric.")
    if isinstance(dual, Covariance):
        if oracles := _covariance_oracles(dual, warm, options.tol, deadline, sweeps=options.max_iters != 0):
            yield attempt(oracles)
            if form.size > 20_000:
                return
    elif dual is not None:
        yield attempt(DualComposition(form.smooth, dual.conjugate, form.nonsmooth).oracles())
        return
    if penalty is not None and (dual is None or form.size <= 3000):
        oracles = penalty_oracles(form, penalty, warm, options.tol, deadline)
        if oracles is not None:
            yield attempt(oracles, penalty)
            if sum(operator.entries() for operator in form.smooth.operators) > _LARGEST_FALLBACK or form.size > 20_000:
                return
    if penalty is None and (oracles := _design_oracles(form, deadline)):
        yield attempt(oracles)
    yield attempt(_composite_oracles(form, warm))
