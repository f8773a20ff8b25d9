"""Set up the certified schedule of a plan's theorem: its anchor, its constants, and the way to do Stage 1."""

from __future__ import annotations

import numpy as np

from hpmodel.backend import metrics
from hpmodel.backend.arrays import Array, inner
from hpmodel.backend.composite.solver import CompositeSolver
from hpmodel.backend.dual import covariance_start
from hpmodel.backend.dual.composition import DualComposition
from hpmodel.backend.dual.covariance import BlockProblem, Covariance
from hpmodel.backend.dual.covariance_steps import InverseFree
from hpmodel.backend.hessian import Hessian
from hpmodel.backend.loop import Oracles
from hpmodel.backend.model import Deadline, Model, Target
from hpmodel.backend.schedules import certified
from hpmodel.backend.schedules.certified import Anchor, BarrierPath, FirstStage, LipschitzPath, SelfConcordant
from hpmodel.backend.smooth import Point
from hpmodel.backend.starts import is_usable, proximal_step
from hpmodel.backend.subproblems.working_set import dual_norm
from hpmodel.canon.constants import largest_eigenvalue
from hpmodel.canon.plan import Plan
from hpmodel.canon.routes import Route
from hpmodel.errors import SolverError
from hpmodel.solving.attempts import Attempt, penalty_oracles, restricted_terms
from hpmodel.solving.options import Options

_NO_START = (
    "The certified schedule found no start inside the domain. The adaptive schedule can tell whether there is one."
)
_LONGEST_SHIFT = 300  # steps of the second homotopy beyond which damped Newton steps are the better Stage 1


def certified_attempt(plan: Plan, options: Options, warm: Array | None, deadline: Deadline) -> Attempt:
    if plan.route == Route.GENERAL:
        reasons = "".join(f"\n  {line}" for line in plan._others())
        raise SolverError(f"No theorem covers this model, so it has no certified schedule.{reasons}")
    metric = "diagonal" if plan.route == Route.SMOOTH else "newton"
    if options.metric not in ("auto", metric):
        raise SolverError(f'The certified schedule of "{plan.route}" is proved for the {metric} metric only.')
    if isinstance(plan._dual, Covariance):
        return _algorithm_2(plan._dual, warm)
    if plan._dual is not None:
        dual = DualComposition(plan._form.smooth, plan._dual.conjugate, plan._form.nonsmooth)
        oracles = dual.oracles()
        # For a norm the dual path is constant, so the schedule starts at tau = 1. A quadratic needs no damping.
        scale = 1 / dual.phi.terms[0].weights.min() if plan._dual.conjugate.is_barrier else 1e-200
        schedule = SelfConcordant(Anchor(oracles.start, np.zeros(dual.phi.size)), LipschitzPath(0.0), scale)
        return Attempt(oracles, schedule, metrics.Newton())
    oracles, subgradient = _anchored(plan, options, warm, deadline)
    known, start = plan._analysis.constants, oracles.start
    if plan.route == Route.SMOOTH:
        linear = certified.StronglyConvex(
            Anchor(start, subgradient), known.smoothness, known.strong_convexity, known.lipschitz
        )
        return Attempt(oracles, linear, metrics.Fixed(Hessian(np.full(len(start.x), linear.metric_level))))
    if plan.route == Route.BARRIER:
        return Attempt(oracles, _barrier_schedule(plan, start, subgradient, deadline), metrics.Newton())
    anchor, convexity = Anchor(start, subgradient), known.strong_convexity
    scale = max(known.self_concordance**2 / 4, 1e-200)
    path = LipschitzPath(
        np.sqrt(scale / convexity) * max(known.lipschitz, (known.lipschitz + np.linalg.norm(subgradient)) / 2)
    )
    quick = certified.shift_step(anchor, scale, convexity) * _LONGEST_SHIFT >= 1
    first_stage = FirstStage.SECOND_HOMOTOPY if quick else FirstStage.DAMPED_NEWTON
    return Attempt(oracles, SelfConcordant(anchor, path, scale, first_stage, convexity), metrics.Newton())


def _anchored(plan: Plan, options: Options, warm: Array | None, deadline: Deadline) -> tuple[Oracles, Array]:
    """Oracles that start in the domain of f + g, and a small subgradient of g there."""
    form, penalty = plan._form, plan._penalty
    zeros = np.zeros(form.size)
    if penalty is not None:
        oracles = penalty_oracles(form, penalty, warm, options.tol, deadline)
        if oracles is None:
            raise SolverError(_NO_START)
        smooth, x = form.smooth, oracles.start.x
        pull = smooth.linear + oracles.start.ridge_gradient if plan.route == Route.BARRIER else zeros
        return oracles, penalty.residual(x, pull)[0]
    step = proximal_step([*form.nonsmooth, *restricted_terms(form)], zeros if warm is None else warm, deadline)
    start = form.smooth.at(step.z)
    if not is_usable(start):
        raise SolverError(_NO_START)
    solver = CompositeSolver(form.nonsmooth, start)
    slopes = [y * (not term.function.is_indicator) for term, (_, y) in zip(form.nonsmooth, step.subgradients)]
    pull = form.smooth.linear + start.ridge_gradient if plan.route == Route.BARRIER else zeros
    return Oracles(start, solver, solver.judge), pull + solver.system.adjoint(slopes)


class _BarrierMetric(metrics.Newton):
    """The Hessian of the barrier alone."""

    def at(self, point: Point) -> Hessian:
        return Hessian(np.zeros(len(point.x)), point.hessian.parts)


def _barrier_schedule(plan: Plan, start: Point, subgradient: Array, deadline: Deadline) -> SelfConcordant:
    known, ridge = plan._analysis.constants, start.smooth.ridge
    scale, anchor = known.barrier_scale, Anchor(start, subgradient, quadratic_in_g=True)

    def local_norm(point: Point) -> float:
        if not subgradient.any():
            return 0.0
        return np.sqrt(scale) * dual_norm(Model(point, _BarrierMetric(), Target(2), deadline), subgradient)

    path = BarrierPath(known.barrier_parameter, local_norm, start)
    if ridge.all() and path.first_excess > 0:
        curvature = largest_eigenvalue(_BarrierMetric().at(start))
        return SelfConcordant(anchor, path, scale, FirstStage.SMALL_TAU, float(ridge.min()), curvature)
    return SelfConcordant(anchor, path, scale)


def _algorithm_2(model: Covariance, warm: Array | None) -> Attempt:
    problem = BlockProblem(model)
    y = covariance_start.cold_start(problem)
    if y is None:
        raise SolverError(_NO_START)
    if warm is not None:
        y = covariance_start.warm_start(problem, y, warm)
    # A long proximal step from a diagonal guess gives an exact pair: Y0 in d psi(Xi0), so Xi0 in d psi*(Y0).
    guess, step = problem.zeros.copy(), 1e9 / problem.penalty.admissible(problem.units(problem.sample + y))
    guess[problem.diagonal] = 1 / (problem.sample + y)[problem.diagonal]
    subgradient = problem.prox(guess + step * y, step)
    start = problem.dual.at(problem.admissible(y + (guess - subgradient) / step))

    def local_norm(point: Point) -> float:
        return float(np.sqrt(max(inner(subgradient, problem.sandwich(problem.sample + point.x, subgradient)), 0.0)))

    solver, path = InverseFree(problem, guess), BarrierPath(sum(problem.orders), local_norm, start)
    return Attempt(
        Oracles(start, solver, solver.judge), SelfConcordant(Anchor(start, subgradient), path, 1.0), metrics.Newton()
    )
