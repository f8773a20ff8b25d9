"""Set up the certified schedule of a plan's theorem: its anchor, its constants, and the way to do Stage 1."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import TypeAlias

import numpy as np

from hpmodel.backend.budget import Budget, GaveUp
from hpmodel.backend.functions.covariance import BlockProblem, Covariance
from hpmodel.backend.functions.recognition import smoothed
from hpmodel.backend.functions.smooth import Point
from hpmodel.backend.homotopy import certified
from hpmodel.backend.homotopy.certified import Anchor, BarrierPath, FirstStage, LipschitzPath, SelfConcordant
from hpmodel.backend.homotopy.loop import Oracles, Schedule
from hpmodel.backend.homotopy.metrics import Fixed, Newton
from hpmodel.backend.homotopy.model import Metric, QuadraticModel, Target
from hpmodel.backend.homotopy.starts import is_usable
from hpmodel.backend.linear.arrays import Array, inner
from hpmodel.backend.linear.hessian import Hessian
from hpmodel.backend.solvers.dual.composition.recognition import Composition
from hpmodel.backend.solvers.dual.covariance.dualised_step import InverseFree
from hpmodel.backend.solvers.dual.covariance.start import dual_start
from hpmodel.backend.solvers.general.newton_step import CompositeSteps
from hpmodel.backend.solvers.general.solver import GeneralSolver, proximal_step
from hpmodel.backend.solvers.proximal.working_set import dual_norm
from hpmodel.backend.solvers.solver import Solver, Task
from hpmodel.canon.choice import Choice
from hpmodel.canon.explain.constants import Constants, largest_eigenvalue
from hpmodel.canon.explain.routes import Route
from hpmodel.errors import SolverError
from hpmodel.solving.options import Options

_LONGEST_SHIFT = 300  # steps of the second homotopy beyond which damped Newton steps are the better Stage 1
_LONG_STEP = 1e9  # in natural units: a proximal step this long picks an element of the subdifferential
_QUADRATIC = 1e-200  # the standardiser of a quadratic, which needs no damping

Run: TypeAlias = tuple[Oracles, Schedule, Metric]


def certified_solvers(choice: Choice, options: Options) -> Iterator[Solver]:
    """The solvers that can take the theorem's steps. Raises if there is no theorem for these options."""
    if choice.route == Route.GENERAL:
        failed = (
            next(check for check in choice.analysis.checks(route) if not check.holds) for route in list(Route)[:-1]
        )
        reasons = "".join(f'\n  Not "{check.route}", since {check.evidence}.' for check in failed)
        raise SolverError(f"No theorem covers this model, so it has no certified schedule.{reasons}")
    metric = "diagonal" if choice.route == Route.SMOOTH else "newton"
    if options.metric not in ("auto", metric):
        raise SolverError(f'The certified schedule of "{choice.route}" is proved for the {metric} metric only.')
    solvers = list(filter(choice.takes_certified_steps, choice.solvers()))
    if not solvers:
        raise SolverError(f'The solver "{choice.forced_solver}" cannot take the certified steps of "{choice.route}".')
    return iter(solvers)


def certified_run(choice: Choice, solver: Solver, task: Task) -> Run:
    dual, known = choice.analysis.dual, choice.analysis.constants
    if solver.is_dual:
        if isinstance(dual, Covariance):
            return _algorithm_2(dual, task.warm)
        assert isinstance(dual, Composition)
        oracles = solver.start(task)
        phi = oracles.start.smooth
        # For a norm the dual path is constant, so the schedule starts at tau = 1.
        scale = 1 / task.program.smooth.terms[0].weights.min() if dual.is_barrier else _QUADRATIC
        return oracles, SelfConcordant(Anchor(oracles.start, np.zeros(phi.size)), LipschitzPath(0.0), scale), Newton()
    oracles, subgradient = _anchored(solver, task, is_barrier=choice.route == Route.BARRIER)
    if choice.route == Route.BARRIER:
        return oracles, _barrier_schedule(known, oracles.start, subgradient, task.budget), Newton()
    anchor, convexity = Anchor(oracles.start, subgradient), known.strong_convexity
    if choice.route == Route.SMOOTH:
        linear = certified.StronglyConvex(anchor, known.smoothness, convexity, known.lipschitz)
        return oracles, linear, Fixed(Hessian(np.full(task.program.size, linear.metric_level)))
    scale = max(known.self_concordance**2 / 4, _QUADRATIC)
    spread = max(known.lipschitz, (known.lipschitz + np.linalg.norm(subgradient)) / 2)
    path = LipschitzPath(np.sqrt(scale / convexity) * spread)
    quick = certified.shift_step(anchor, scale, convexity) * _LONGEST_SHIFT >= 1
    first_stage = FirstStage.SECOND_HOMOTOPY if quick else FirstStage.DAMPED_NEWTON
    return oracles, SelfConcordant(anchor, path, scale, first_stage, convexity), Newton()


def _anchored(solver: Solver, task: Task, is_barrier: bool) -> tuple[Oracles, Array]:
    """Oracles that start in the domain of f + g, and a small subgradient of g there."""
    program, zeros = task.program, np.zeros(task.program.size)

    def pull(start: Point) -> Array:
        return program.smooth.linear + start.ridge_gradient if is_barrier else zeros

    if not isinstance(solver, GeneralSolver):
        if program.cached(smoothed) is not program:
            raise GaveUp("takes a norm as part of f, which the theorem does not")
        oracles = solver.start(task)
        assert oracles.penalty is not None
        return oracles, oracles.penalty.residual(oracles.start.x, pull(oracles.start))[0]
    step = proximal_step(task, zeros if task.warm is None else task.warm, with_domains=True)
    start = program.smooth.at(step.z)
    if not is_usable(start):
        raise GaveUp("found no start inside the domain of f")
    steps = CompositeSteps(program.nonsmooth, start, partial(solver.method_for, program))
    slopes = [y * (not term.function.is_indicator) for term, (_, y) in zip(program.nonsmooth, step.subgradients)]
    return Oracles(start, steps, steps.judge), pull(start) + steps.system.adjoint(slopes)


class _BarrierMetric(Newton):
    """The Hessian of the barrier alone."""

    def at(self, point: Point) -> Hessian:
        return Hessian(np.zeros(len(point.x)), point.hessian.parts)


def _barrier_schedule(known: Constants, start: Point, subgradient: Array, budget: Budget) -> SelfConcordant:
    ridge = start.smooth.ridge
    scale, anchor = known.barrier_scale, Anchor(start, subgradient, quadratic_in_g=True)

    def local_norm(point: Point) -> float:
        if not subgradient.any():
            return 0.0
        return np.sqrt(scale) * dual_norm(QuadraticModel(point, _BarrierMetric(), Target(2), budget), subgradient)

    path = BarrierPath(known.barrier_parameter, local_norm, start)
    if ridge.all() and path.first_excess > 0:
        curvature = largest_eigenvalue(_BarrierMetric().at(start))
        return SelfConcordant(anchor, path, scale, FirstStage.SMALL_TAU, float(ridge.min()), curvature)
    return SelfConcordant(anchor, path, scale)


def _algorithm_2(model: Covariance, warm: Array | None) -> Run:
    problem = BlockProblem(model)
    y = dual_start(problem, warm)
    # A long proximal step from a diagonal guess gives an exact pair: Y0 in d psi(Xi0), so Xi0 in d psi*(Y0).
    guess, step = (
        problem.zeros.copy(),
        _LONG_STEP / problem.penalty.admissible_metric(problem.units(problem.sample + y)),
    )
    guess[problem.diagonal] = 1 / (problem.sample + y)[problem.diagonal]
    subgradient = problem.prox(guess + step * y, step)
    start = problem.dual.at(problem.admissible(y + (guess - subgradient) / step))

    def local_norm(point: Point) -> float:
        return float(np.sqrt(max(inner(subgradient, problem.sandwich(problem.sample + point.x, subgradient)), 0.0)))

    solver, path = InverseFree(problem, guess), BarrierPath(sum(problem.orders), local_norm, start)
    return Oracles(start, solver, solver.judge), SelfConcordant(Anchor(start, subgradient), path, 1.0), Newton()
