"""Set up the certified schedule of a route's theorem: its anchor, its constants, and the way to do Stage 1.

The anchor is the start x0 of the homotopy, with a subgradient xi0 of g there. The schedules themselves are in
`backend/homotopy/certified.py`. Theorems and algorithms are numbered as in the paper of Tran-Dinh, Liang and Toh, and
docs/method.md states them.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import TypeAlias

import numpy as np

from hpmodel.backend.budget import Budget, GaveUp
from hpmodel.backend.functions.composite_covariance import CompositeCovariance
from hpmodel.backend.functions.covariance import BlockProblem, Covariance
from hpmodel.backend.functions.recognition import with_norm_losses_in_f
from hpmodel.backend.functions.smooth import Point
from hpmodel.backend.homotopy import certified
from hpmodel.backend.homotopy.certified import Anchor, BarrierRule, FirstStage, LipschitzRule, SelfConcordant
from hpmodel.backend.homotopy.loop import Oracles, Schedule
from hpmodel.backend.homotopy.metrics import Fixed, Newton
from hpmodel.backend.homotopy.model import Metric, QuadraticModel, Target
from hpmodel.backend.homotopy.starts import is_usable
from hpmodel.backend.linear.arrays import Array, inner
from hpmodel.backend.linear.hessian import Hessian
from hpmodel.backend.solvers.dual.composition.recognition import Composition
from hpmodel.backend.solvers.dual.covariance.dualised_step import InverseFreeStep
from hpmodel.backend.solvers.dual.covariance.split_step import SplitNewtonStep
from hpmodel.backend.solvers.dual.covariance.start import dual_start
from hpmodel.backend.solvers.general.newton_step import CompositeSteps
from hpmodel.backend.solvers.general.solver import GeneralSolver, proximal_step
from hpmodel.backend.solvers.proximal.working_set import dual_norm
from hpmodel.backend.solvers.solver import Solver, Task
from hpmodel.canon.choice import Choice
from hpmodel.canon.explain.constants import Constants
from hpmodel.canon.explain.eigenvalues import largest_eigenvalue
from hpmodel.canon.explain.routes import Route
from hpmodel.errors import SolverError
from hpmodel.solving.options import Options

# If the second homotopy would take more steps than this, damped Newton steps are the better Stage 1.
_MOST_SECOND_HOMOTOPY_STEPS = 300

# A proximal step that is this many times the natural length picks an element of the subdifferential.
_SUBGRADIENT_STEP = 1e9

# The theorems multiply f + g by a factor that makes f standard self-concordant. Any positive factor will do for a
# quadratic f, and with one this small its steps are never damped.
_QUADRATIC_STANDARDISER = 1e-200

# These are the three things that the homotopy loop needs.
Run: TypeAlias = tuple[Oracles, Schedule, Metric]


def certified_solvers(choice: Choice, options: Options) -> Iterator[Solver]:
    """Return the solvers that can take the theorem's steps. Raises an error if no theorem covers these options."""
    if choice.route == Route.GENERAL:
        raise SolverError(f"No theorem covers this model, so it has no certified schedule.{_failed_checks(choice)}")
    metric = "diagonal" if choice.route == Route.SMOOTH else "newton"
    if options.metric not in ("auto", metric):
        raise SolverError(f'The certified schedule of "{choice.route}" is proved for the {metric} metric only.')
    solvers = list(filter(choice.takes_certified_steps, choice.solvers()))
    if not solvers:
        raise SolverError(f'The solver "{choice.forced_solver}" cannot take the certified steps of "{choice.route}".')
    return iter(solvers)


def _failed_checks(choice: Choice) -> str:
    """Return a line for each route that has a theorem, with the first of its assumptions that fails."""
    routes = (route for route in Route if route is not Route.GENERAL)
    failures = (next(check for check in choice.analysis.checks(route) if not check.holds) for route in routes)
    return "".join(f'\n  Not "{check.route}", since {check.evidence}.' for check in failures)


def certified_run(choice: Choice, solver: Solver, task: Task) -> Run:
    """Return the oracles, the schedule and the metric with which this solver follows the route's theorem."""
    dual = choice.analysis.dual
    constants = choice.analysis.constants
    if solver.is_dual:
        if isinstance(dual, Covariance):
            return _covariance_run(dual, task.warm)
        if isinstance(dual, CompositeCovariance):
            return _composite_covariance_run(dual, task)
        assert isinstance(dual, Composition)
        return _composition_run(dual, solver, task)

    is_barrier = choice.route == Route.BARRIER
    oracles, subgradient = _start_with_subgradient(solver, task, quadratic_in_g=is_barrier)
    if is_barrier:
        return oracles, _barrier_schedule(constants, oracles.start, subgradient, task.budget), Newton()
    anchor = Anchor(oracles.start, subgradient)
    if choice.route == Route.SMOOTH:
        # Theorem 4.1 takes proximal gradient steps, in a fixed multiple of the identity.
        convexity = constants.strong_convexity
        schedule = certified.StronglyConvex(anchor, constants.smoothness, convexity, constants.lipschitz)
        return oracles, schedule, Fixed(Hessian(np.full(task.program.size, schedule.metric_scale)))
    return oracles, _self_concordant_schedule(constants, anchor), Newton()


def _start_with_subgradient(solver: Solver, task: Task, quadratic_in_g: bool) -> tuple[Oracles, Array]:
    """Return oracles that start at a point x0 in the domain of f + g, and a small subgradient xi0 of g there.

    With `quadratic_in_g`, the linear and ridge terms count as part of g, as they do in Theorem 4.3.
    """
    program = task.program
    zeros = np.zeros(program.size)

    def quadratic_gradient(start: Point) -> Array:
        return program.smooth.linear + start.ridge_gradient if quadratic_in_g else zeros

    if not isinstance(solver, GeneralSolver):
        if program.cached(with_norm_losses_in_f) is not program:
            raise GaveUp("takes a norm as part of f, which the theorem does not")
        oracles = solver.start(task)
        assert oracles.penalty is not None
        least_subgradient, _ = oracles.penalty.residual(oracles.start.x, quadratic_gradient(oracles.start))
        return oracles, least_subgradient

    # A proximal step lands in the domain, and gives a subgradient of each term there.
    centre = zeros if task.warm is None else task.warm
    step = proximal_step(task, centre, with_domains=True)
    start = program.smooth.at(step.z)
    if not is_usable(start):
        raise GaveUp("found no start inside the domain of f")
    steps = CompositeSteps(program.nonsmooth, start, partial(solver.method_for, program))
    slopes = []
    for term, (_, multiplier) in zip(program.nonsmooth, step.subgradients):
        # Zero is a subgradient of an indicator, and the smallest.
        slopes.append(0.0 * multiplier if term.function.is_indicator else multiplier)
    return Oracles(start, steps, steps.judge), quadratic_gradient(start) + steps.system.adjoint(slopes)


def _self_concordant_schedule(constants: Constants, anchor: Anchor) -> SelfConcordant:
    """Return the schedule of Theorem 4.2, for a self-concordant, strongly convex f and a Lipschitz g."""
    convexity = constants.strong_convexity
    standardiser = max(constants.self_concordance**2 / 4, _QUADRATIC_STANDARDISER)
    # The theorem bounds L_g + |xi0| by 2 L_g. The constant is raised if xi0 is too long for that.
    lipschitz = max(constants.lipschitz, (constants.lipschitz + np.linalg.norm(anchor.subgradient)) / 2)
    local_lipschitz = np.sqrt(standardiser / convexity) * lipschitz
    is_second_homotopy_short = (
        certified.second_homotopy_step(anchor, standardiser, convexity) * _MOST_SECOND_HOMOTOPY_STEPS >= 1
    )
    first_stage = FirstStage.SECOND_HOMOTOPY if is_second_homotopy_short else FirstStage.DAMPED_NEWTON
    return SelfConcordant(anchor, LipschitzRule(local_lipschitz), standardiser, first_stage, convexity)


class _BarrierMetric(Newton):
    """The Hessian of the barrier alone, without the ridge."""

    def at(self, point: Point) -> Hessian:
        return Hessian(np.zeros(len(point.x)), point.hessian.parts)


def _barrier_schedule(constants: Constants, start: Point, subgradient: Array, budget: Budget) -> SelfConcordant:
    """Return the schedule of Theorem 4.3, for an f that is a self-concordant barrier."""
    standardiser = constants.barrier_scale
    anchor = Anchor(start, subgradient, quadratic_in_g=True)

    def subgradient_norm(point: Point) -> float:
        """Return the dual local norm of xi0 at the point, for the standardised objective."""
        if not subgradient.any():
            return 0.0
        model = QuadraticModel(point, _BarrierMetric(), Target(2), budget)
        return np.sqrt(standardiser) * dual_norm(model, subgradient)

    path = BarrierRule(constants.barrier_parameter, subgradient_norm, start)
    ridge = start.smooth.ridge
    if ridge.all() and path.first_extra_weight > 0:
        # The ridge makes g strongly convex, so a small enough tau0 needs no Stage 1.
        largest_curvature = largest_eigenvalue(_BarrierMetric().at(start))
        return SelfConcordant(anchor, path, standardiser, FirstStage.SMALL_TAU, float(ridge.min()), largest_curvature)
    return SelfConcordant(anchor, path, standardiser)


def _composition_run(dual: Composition, solver: Solver, task: Task) -> Run:
    """Set up primal-dual-primal for f(x) + psi(Dx)."""
    oracles = solver.start(task)
    standardiser = 1 / task.program.smooth.terms[0].weights.min() if dual.is_barrier else _QUADRATIC_STANDARDISER
    # The conjugate of a norm is an indicator. With xi0 = 0 the dual path is then constant, so it starts at tau = 1.
    anchor = Anchor(oracles.start, np.zeros(oracles.start.smooth.size))
    return oracles, SelfConcordant(anchor, LipschitzRule(0.0), standardiser), Newton()


def _covariance_run(model: Covariance, warm: Array | None) -> Run:
    """Set up Algorithm 2, which minimises tr(SX) - log det X + psi(X) through its dual in Y, with W = S + Y."""
    problem = BlockProblem(model)
    y = dual_start(problem, warm)
    covariance = problem.sample + y
    diagonal_precision = problem.zeros.copy()
    diagonal_precision[problem.diagonal] = 1 / covariance[problem.diagonal]

    # A long proximal step from that guess of X gives an exact pair: Y0 is a subgradient of psi at Xi0, and so Xi0 is
    # one of the conjugate of psi at Y0.
    step = _SUBGRADIENT_STEP / problem.penalty.admissible_metric(problem.squared_scales(covariance))
    subgradient = problem.prox(diagonal_precision + step * y, step)
    start = problem.dual.at(problem.admissible(y + (diagonal_precision - subgradient) / step))

    def subgradient_norm(point: Point) -> float:
        """Return the dual local norm of Xi0 at the point, which is the root of tr(Xi0 W Xi0 W)."""
        squared_norm = inner(subgradient, problem.sandwich(problem.sample + point.x, subgradient))
        return float(np.sqrt(max(squared_norm, 0.0)))

    steps = InverseFreeStep(problem, diagonal_precision)
    path = BarrierRule(sum(problem.orders), subgradient_norm, start)
    # The function -log det is standard self-concordant as it is.
    schedule = SelfConcordant(Anchor(start, subgradient), path, 1.0)
    return Oracles(start, steps, steps.judge), schedule, Newton()


def _composite_covariance_run(model: CompositeCovariance, task: Task) -> Run:
    """Set up Algorithm 2 for a psi that is a sum of terms. Its dual variable is G = S + Y."""
    steps = SplitNewtonStep(task.program, model, task.budget)
    start, subgradient = steps.exact_pair()
    standardiser = 1 / min(block.weight for block in model.blocks)

    def subgradient_norm(point: Point) -> float:
        """Return the dual local norm of Xi0 at the point, for the standardised objective."""
        return float(np.sqrt(standardiser * max(inner(subgradient, steps.inverse_hessian(point.x, subgradient)), 0.0)))

    path = BarrierRule(model.barrier_parameter, subgradient_norm, start)
    schedule = SelfConcordant(Anchor(start, subgradient), path, standardiser)
    return Oracles(start, steps, steps.judge), schedule, Newton()
