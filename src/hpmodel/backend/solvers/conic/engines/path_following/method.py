"""Mehrotra's predictor-corrector method, from a start that need not be feasible.

The method follows the central path, on which the residuals r_p and r_d of `kkt.py` vanish and

    lambda o lambda = (mu + w) e,

as mu falls to zero. Here lambda is the scaled point of `cones/base.py`. A logarithm in the objective is just a barrier
whose weight w never falls. Each iteration is one call of `PathFollowing._step`.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from hpmodel.backend.budget import STOPS, Budget, InnerIteration
from hpmodel.backend.linear.arrays import TINY, Array, max_abs
from hpmodel.backend.solvers.conic.engines.path_following.cones.base import ScaledDirection
from hpmodel.backend.solvers.conic.engines.path_following.cones.product import ConeProduct
from hpmodel.backend.solvers.conic.engines.path_following.facial_reduction import FaceScaling, restore_variables
from hpmodel.backend.solvers.conic.engines.path_following.kkt import (
    InteriorPoint,
    KktEquations,
    KktErrors,
    KktRightSide,
    KktSolver,
    SearchDirection,
)
from hpmodel.backend.solvers.conic.engines.path_following.start import starting_point, widened_point
from hpmodel.backend.solvers.conic.program import ConeProgram, EngineAnswer, EngineClaim

# The interpreter spends about this many operations on one iteration, however small the program is.
ITERATION_OVERHEAD = 8e5

# It also makes about this many passes over vectors with an entry for each row.
_VECTOR_PASSES = 200

# A run typically takes a few dozen iterations, so one that needs more than this has failed.
_MOST_ITERATIONS = 120

# An iteration makes progress if the sum of the residuals and the gap falls to this fraction of its last record.
_PROGRESS_FACTOR = 0.9

# A run that goes longer than this without progress has stalled.
_MOST_IDLE_ITERATIONS = 8

# Once the error is below this fraction of the tolerance, each better iterate is offered to the judge.
_OFFERED_ERROR = 0.5

# Once the relative gap is below this fraction of the tolerance, further steps only magnify rounding.
_EXHAUSTED_GAP = 1e-3

# With slack objectives, no smaller relative gap than this fraction of the tolerance is aimed at. Newton's method on
# them needs a target that stands still in the end.
_SETTLED_GAP = 0.05

# An affine-scaling step that is shorter than this would spoil the second-order correction, so it is scaled down.
_TRUSTED_LENGTH = 0.3

# A residual may fall ahead of mu until their ratio is this fraction of what it was at the start.
_RESIDUAL_LEAD = 0.1

# The error of a search direction should stay below this fraction of the dual residual that matters.
_DIRECTION_ERROR = 0.1

# A very short step goes only this fraction of the way to the boundary, to keep the point well clear of it.
_LEAST_BOUNDARY_FRACTION = 0.5

# The fraction grows by this much times the step's length, so that a full step may go 99% of the way.
_BOUNDARY_FRACTION_GAIN = 0.49

# The distance to the boundary is estimated or rounded, so a step may leave the cones. It is then shortened by this.
_BACKTRACKING_FACTOR = 0.7

# If the step is still outside after this many trials, the run ends.
_MOST_STEP_TRIALS = 6

# A step shorter than this, while the point is far from feasible, shows that the start was too small.
_JAMMED_LENGTH = 0.1

# For that test, a point is far from feasible if a relative residual is above this.
_JAMMED_INFEASIBILITY = 1e-4

# For this many iterations after a start, long rows can keep the steps short however wide that start is.
_WARM_UP_ITERATIONS = 5

# Each restart widens the start about a thousandfold, so few are needed.
_MOST_RESTARTS = 3

# A run that has needed this many restarts may have no solution, which is worth checking before it goes on.
_DOUBTFUL_RESTARTS = 2

# Multipliers that rule out all points of this multiple of the iterate's size are offered as a proof of infeasibility.
# If that fails, they are offered again each time that they have gained this factor.
_EXCLUDED_RADIUS = 100.0


class _StepLengths(NamedTuple):
    """The multiples of a direction that are added to x and s, and to z."""

    primal: float
    dual: float

    def times(self, factor: float) -> _StepLengths:
        return _StepLengths(factor * self.primal, factor * self.dual)

    def at_most_one(self) -> _StepLengths:
        return _StepLengths(min(self.primal, 1.0), min(self.dual, 1.0))


class PathFollowing:
    """One run of the method. `PathFollowingSolver` lists its steps and its sources.

    Attributes
    ----------
    faces
        The cones that facial reduction has restricted.
    restarts
        How often the point has been moved further inside the cones.
    first_ratios
        The ratios of the primal and the dual residual to mu, at the latest start.
    """

    def __init__(
        self, program: ConeProgram, cones: ConeProduct, kkt_solver: KktSolver, faces: Sequence[FaceScaling] = ()
    ) -> None:
        self.program = program
        self.cones = cones
        self.kkt_solver = kkt_solver
        self.faces = faces
        self.equations = KktEquations(program, cones)
        self.restarts = 0
        self.first_ratios: Array | None = None

    def answers(self, tolerance: float, budget: Budget) -> Iterator[EngineAnswer]:
        """Yield each iterate that is accurate enough and better than all before. End with the best, if it is new."""
        unoffered: tuple[InteriorPoint, KktErrors] | None = None
        least_error = np.inf
        has_doubted = False
        wanted_radius = _EXCLUDED_RADIUS
        budget.check_time()
        try:
            for number, (point, errors) in enumerate(self._iterates(tolerance)):
                if errors.error < least_error:
                    least_error = errors.error
                    unoffered = (point, errors)
                if budget.is_verbose:
                    residuals = (max_abs(errors.primal_residual), max_abs(errors.dual_residual))
                    budget.announce(InnerIteration("path-following", number, *residuals, errors.gap))
                budget.charge(self.kkt_solver.work + ITERATION_OVERHEAD + _VECTOR_PASSES * self.program.height)

                if errors.excluded_radius > wanted_radius:
                    wanted_radius = _EXCLUDED_RADIUS * errors.excluded_radius
                    yield EngineAnswer(EngineClaim.INFEASIBLE, point.x, point.z)
                if self.restarts >= _DOUBTFUL_RESTARTS and not has_doubted:
                    has_doubted = True
                    yield EngineAnswer(EngineClaim.DOUBTFUL, point.x, point.z)
                if unoffered is not None and least_error <= _OFFERED_ERROR * tolerance:
                    yield self._answer(*unoffered, tolerance)
                    unoffered = None
        except np.linalg.LinAlgError:
            # A factorisation fails once the numbers have overflowed, and the best iterate so far is then the answer.
            pass
        except STOPS:
            if unoffered is not None:
                yield self._answer(*unoffered, tolerance)._replace(claim=EngineClaim.CUT_SHORT)
            raise
        if unoffered is not None:
            yield self._answer(*unoffered, tolerance)

    def _answer(self, point: InteriorPoint, errors: KktErrors, tolerance: float) -> EngineAnswer:
        allowed_gap = _OFFERED_ERROR * tolerance * errors.objective_size
        x, s = restore_variables(self.faces, point.x, point.s, point.z, allowed_gap, tolerance)
        z = self.cones.project_dual(point.z) - self.equations.expand(point.s).slopes
        return EngineAnswer(EngineClaim.SOLVED, x, z, s)

    def _iterates(self, tolerance: float) -> Iterator[tuple[InteriorPoint, KktErrors]]:
        """Yield the start and each later point, until the method stalls or can gain no more."""
        point = starting_point(self.equations, self.kkt_solver)
        distance_to_beat = least_error = np.inf
        idle_iterations = 0
        earliest_restart = _WARM_UP_ITERATIONS
        for iteration in range(_MOST_ITERATIONS):
            errors = self.equations.errors(point)
            yield point, errors

            distance = max_abs(errors.primal_residual) + max_abs(errors.dual_residual) + errors.gap
            if distance < distance_to_beat:
                distance_to_beat = _PROGRESS_FACTOR * distance
                idle_iterations = 0
            else:
                idle_iterations += 1
            # The judge measures by the objective itself, which in a close fit is far below its constant.
            least_size = max(abs(errors.objective), _EXHAUSTED_GAP * errors.objective_size)
            is_exhausted = errors.mu > 0 and errors.gap < _EXHAUSTED_GAP * tolerance * least_size
            if idle_iterations > _MOST_IDLE_ITERATIONS or is_exhausted:
                return

            step = self._step(point, errors, tolerance)
            if step is None:
                return
            point, lengths = step

            # A run that has been near the solution was spoilt by rounding, which a wider start would not cure.
            least_error = min(least_error, errors.error)
            is_jammed = min(lengths) < _JAMMED_LENGTH and min(errors.infeasibility, least_error) > _JAMMED_INFEASIBILITY
            if is_jammed and iteration >= earliest_restart and self.restarts < _MOST_RESTARTS:
                self.restarts += 1
                self.first_ratios = None
                earliest_restart = iteration + _WARM_UP_ITERATIONS
                distance_to_beat = np.inf
                point = widened_point(self.equations, point)

    def _step(
        self, point: InteriorPoint, errors: KktErrors, tolerance: float
    ) -> tuple[InteriorPoint, _StepLengths] | None:
        """Take one predictor-corrector step. Return the new point and the step lengths, or None if no step is possible.

        The predictor and the corrector solve Newton's equations with one factorisation, for different right sides:

            predictor:  r_p,        r_d,        lambda o (lambda + q) = w e,
            corrector:  eta_p r_p,  eta_d r_d,  lambda o (lambda + q) = (sigma mu + w) e - ds_aff o dz_aff.
        """
        cones = self.cones
        primal = errors.primal_residual
        dual = errors.dual_residual

        # 1. Factorise Newton's equations at the present scaling.
        self.kkt_solver.factorise(point)

        # 2. Predictor: find the affine-scaling direction, which aims straight at mu = 0.
        scaled_primal = cones.scale(primal)
        affine_side = KktRightSide(primal, dual, scaled_primal, cones.complementarity_side(0.0, None))
        affine = self.kkt_solver.rough_direction(self.equations, affine_side)
        affine_lengths = self._lengths_to_boundary(affine).at_most_one()

        # 3. Choose the centring parameter sigma from how far the affine-scaling step gets.
        sigma = self._centring_parameter(affine, affine_lengths, errors, tolerance)

        # 4. Corrector: aim at sigma * mu, and allow for the second-order term that the predictor shows.
        trust = min(min(affine_lengths) / _TRUSTED_LENGTH, 1.0)
        trusted_affine = ScaledDirection(trust * affine.ds, trust * affine.dz)
        complementarity = cones.complementarity_side(sigma * errors.mu, trusted_affine)
        eta_primal, eta_dual = self._residual_reductions(errors, sigma)
        side = KktRightSide(eta_primal * primal, eta_dual * dual, eta_primal * scaled_primal, complementarity)
        allowed_error = self._allowed_direction_error(errors, tolerance)
        direction = self.kkt_solver.search_direction(self.equations, side, allowed_error)

        # If the error is as large as the residual that matters, the step is repeated with a better factorisation.
        is_inaccurate = direction.error > allowed_error / _DIRECTION_ERROR
        if is_inaccurate and not self.faces and self.kkt_solver.improve_accuracy():
            return self._step(point, errors, tolerance)

        # 5. Go most of the way to the boundary, and update the scaling.
        longest = self._lengths_to_boundary(direction.scaled)
        fraction = _LEAST_BOUNDARY_FRACTION + _BOUNDARY_FRACTION_GAIN * min(*longest, 1.0)
        return self._advance(point, direction, longest.times(fraction).at_most_one())

    def _lengths_to_boundary(self, direction: ScaledDirection) -> _StepLengths:
        """Return the steps at which s and z leave the cones. Curvature ties x to z, and then both take the shorter."""
        primal, dual = self.cones.step_lengths(direction)
        if self.equations.is_linear:
            return _StepLengths(primal, dual)
        shorter = min(primal, dual)
        return _StepLengths(shorter, shorter)

    def _centring_parameter(
        self, affine: ScaledDirection, lengths: _StepLengths, errors: KktErrors, tolerance: float
    ) -> float:
        """Return sigma = (mu_aff / mu) ^ max(1, 3 alpha^2).

        Here mu_aff is the mu that the affine-scaling step would reach, and alpha is the shorter of its two lengths. A
        full step gives Mehrotra's exponent of three, and a short one centres more.
        """
        scaled_point = self.cones.scaled_point()
        affine_products = (scaled_point + lengths.primal * affine.ds) * (scaled_point + lengths.dual * affine.dz)
        affine_sum = self.cones.sum_without_logarithms(affine_products)
        present_sum = self.cones.sum_without_logarithms(scaled_point**2)
        mu_ratio = np.clip(affine_sum / max(present_sum, TINY), 0, 1)
        sigma = mu_ratio ** max(1, 3 * min(lengths) ** 2)
        if self.program.slack_objectives:
            settled_gap = _SETTLED_GAP * tolerance * errors.objective_size
            sigma = max(sigma, min(settled_gap / errors.gap, 1.0))
        return sigma

    def _residual_reductions(self, errors: KktErrors, sigma: float) -> Array:
        """Return eta_p and eta_d, the fractions of the two residuals that a full step is to remove.

        Where no point is strictly feasible, a residual that outruns mu drives the other side to infinity. So one that
        has used up its lead gets eta = 1 - sigma, and falls at the rate of mu. One that lags gets nearly eta = 1.
        """
        ratios = np.array([max_abs(errors.primal_residual), max_abs(errors.dual_residual)]) / (errors.mu + TINY)
        if self.first_ratios is None:
            self.first_ratios = ratios
        used_lead = np.minimum(_RESIDUAL_LEAD * self.first_ratios / (ratios + TINY), 1)
        return 1 - sigma * used_lead

    def _allowed_direction_error(self, errors: KktErrors, tolerance: float) -> float:
        """Return a fraction of the present dual residual or, if that is larger, of one that is too small to matter."""
        # The variable that a face leaves out ends up huge and multiplies the residual, so none is too small to matter.
        scale = 0.0 if self.faces else errors.dual_residual_scale
        harmless_residual = max(tolerance, _DIRECTION_ERROR**2 * errors.error) * scale
        return _DIRECTION_ERROR * max(max_abs(errors.dual_residual), harmless_residual)

    def _advance(
        self, point: InteriorPoint, direction: SearchDirection, lengths: _StepLengths
    ) -> tuple[InteriorPoint, _StepLengths] | None:
        """Take the step, shortened if it leaves the cones, and linearise the equations at the new point."""
        for _ in range(_MOST_STEP_TRIALS):
            x = point.x + lengths.primal * direction.dx
            s = point.s + lengths.primal * direction.ds
            z = point.z + lengths.dual * direction.dz
            expansion = self.equations.expand(s)
            if self.program.slack_objectives:
                z = self.equations.expansion.corrected_multipliers(z, s - point.s, expansion)
            try:
                self.equations.linearise(s, z, expansion)
            except np.linalg.LinAlgError:
                lengths = lengths.times(_BACKTRACKING_FACTOR)
            else:
                return InteriorPoint(x, s, z), lengths
        return None
