"""Denoising on a grid or any other graph, by accelerated gradient steps on the dual.

Problem:
    minimise sum_j r_j (x_j - c_j)^2 / 2 + h(x) + psi(Dx), where the ridge r is positive, h is separable, each row of D
    is a difference of two variables, and psi is a sum of norms or hinges.

    In the dual, the multipliers y of Dx lie in intervals or balls. For given y the Lagrangian is least at
    x(y) = prox_h(c - D'y / r), and the dual's gradient is D x(y).

Steps:
    1. Take a batch of accelerated, projected gradient steps on y, and drop the momentum whenever it points downhill.
    2. Recover a primal point. Also try it with each flat region set to its mean, and keep the better of the two.
    3. Return to the loop once the duality gap has halved, and otherwise go back to 1.

Source:
    Beck and Teboulle, "Fast gradient-based algorithms for constrained total variation image denoising and deblurring
    problems", 2009. The momentum is that of Chambolle and Dossal, "On the convergence of the iterates of the fast
    iterative shrinkage/thresholding algorithm", 2015. The averaging in step 2 is our own.
"""

from __future__ import annotations

from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from hpmodel.backend.budget import Budget
from hpmodel.backend.functions.differences import Edges, all_edges
from hpmodel.backend.functions.piecewise import Piecewise
from hpmodel.backend.functions.smooth import Point
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.homotopy.loop import Oracles
from hpmodel.backend.homotopy.model import QuadraticModel
from hpmodel.backend.judge.certificate import value_ignoring_bounds
from hpmodel.backend.kernels.differences import dual_ascent_step
from hpmodel.backend.linear.arrays import EPSILON, Array, inner
from hpmodel.backend.program import Program
from hpmodel.backend.solvers.proximal.differences import DifferenceSolver, judge_by_multipliers, step_with_multipliers
from hpmodel.backend.solvers.solver import Fit, Task
from hpmodel.backend.step import Step

# The momentum after k steps is k / (k + this). With a value above two, the error falls faster than 1 / k^2.
_MOMENTUM_DAMPING = 4

# The duality gap costs more than a step, so a batch has at least this many steps.
_LEAST_BATCH = 20

# Later batches grow, so that the gap is worked out about this often each time the number of steps doubles.
_BATCHES_PER_DOUBLING = 6

# One step of the loop may leave this fraction of the duality gap.
_GAP_REDUCTION = 0.5

# A multiplier below this fraction of its bound shows that the two ends of its edge are equal at the optimum.
_STRICTLY_INSIDE = 1 - 1e-9

# One gradient step makes about this many passes over the edges.
_PASSES_PER_STEP = 4


class _TermMultipliers:
    """The multipliers of one term. Each table has a column for each group of edges under one norm.

    Attributes
    ----------
    first, second, scale
        Each edge stands for scale * (x[second] - x[first]).
    step_sizes
        The length of the gradient step in each group.
    bounds
        The least and the greatest multiplier of each group. For a norm, the greatest is the ball's radius.
    y
        The multipliers.
    extrapolated
        The multipliers with the momentum added, from which the next step is taken.
    """

    def __init__(self, term: Term, edges: Edges, degrees_over_ridge: Array) -> None:
        function = term.function
        first, second, self.scale = (np.ascontiguousarray(field.reshape(-1, function.width).T) for field in edges)
        self.first = first.astype(np.uint32)
        self.second = second.astype(np.uint32)

        # By Gershgorin's theorem, the absolute row sums of D diag(1 / r) D' bound the dual's curvature.
        row_sums = np.abs(self.scale) * (degrees_over_ridge[first] + degrees_over_ridge[second])
        self.step_sizes = 1 / row_sums.max(axis=0)

        least_slope, greatest_slope = function.slope_range()
        self.bounds = np.array([term.weights * least_slope, term.weights * greatest_slope])
        self.y = np.zeros(self.scale.shape)
        self.extrapolated = np.zeros(self.scale.shape)

    def ascend(self, x: Array, momentum: float, adjoint: Array) -> float:
        """Take one step, and add D' `extrapolated` to `adjoint`. The result is negative if momentum points downhill."""
        edges = (self.first, self.second, self.scale)
        return dual_ascent_step(*edges, self.step_sizes, self.bounds, x, self.y, self.extrapolated, momentum, adjoint)

    def flat_edges(self) -> Array:
        """Return, as two rows, the ends of the edges whose multipliers are strictly inside their bounds."""
        sizes = self.y.ravel() if len(self.y) == 1 else np.linalg.norm(self.y, axis=0)
        least, greatest = self.bounds
        is_inside = (sizes > _STRICTLY_INSIDE * least) & (sizes < _STRICTLY_INSIDE * greatest)
        return np.array([self.first[:, is_inside].ravel(), self.second[:, is_inside].ravel()])


class DualGradient:
    """Takes the gradient steps. Every model of the loop is the problem itself, so they go on from one to the next.

    Attributes
    ----------
    centre
        The minimiser c of f.
    multipliers
        The multipliers of each coupled term.
    adjoint
        D'y at the extrapolated multipliers.
    """

    def __init__(self, program: Program, edges_by_term: list[Edges]) -> None:
        self.program = program
        smooth = program.smooth
        self.inverse_ridge = 1 / smooth.ridge
        self.centre = smooth.centre - smooth.linear / smooth.ridge

        degrees = np.zeros(program.size)
        for edges in edges_by_term:
            for ends in (edges.first, edges.second):
                degrees += np.bincount(ends, np.abs(edges.scale), program.size)
        self.multipliers = [
            _TermMultipliers(term, edges, degrees * self.inverse_ridge)
            for term, edges in zip(program.coupled, edges_by_term)
        ]
        self.adjoint = np.zeros(program.size)
        self.step_count = 0
        self.steps_since_restart = 0

    def cheap_extra_weight(self, point: Point) -> float:
        return 0.0

    def solve(self, model: QuadraticModel) -> Step:
        first_objective = self._objective(model.x)
        while True:
            # 1. Take gradient steps.
            self._take_batch_of_steps(model.budget)

            # 2. Recover a primal point.
            multipliers = [of_term.y.T.flatten() for of_term in self.multipliers]
            adjoint = np.sum([term.operator.adjoint(y) for term, y in zip(self.program.coupled, multipliers)], axis=0)
            x = self._lagrangian_minimiser(adjoint)
            dual_value = self._uncoupled_objective(x) + inner(adjoint, x)
            best, objective = self._better_of(self._averaged_over_flat_regions(adjoint), x)

            # 3. Test the gap.
            rounding = EPSILON * len(x) ** 0.5 * (abs(first_objective) + inner(np.abs(adjoint), np.abs(x)))
            if not objective - dual_value > _GAP_REDUCTION * (first_objective - dual_value) + rounding:
                return step_with_multipliers(self.program, model, best, multipliers)

    def _take_batch_of_steps(self, budget: Budget) -> None:
        step_work = _PASSES_PER_STEP * sum(of_term.y.size for of_term in self.multipliers)
        for _ in range(max(_LEAST_BATCH, self.step_count // _BATCHES_PER_DOUBLING)):
            budget.spend(step_work)
            x = self._lagrangian_minimiser(self.adjoint)
            momentum = self.steps_since_restart / (self.steps_since_restart + _MOMENTUM_DAMPING)
            self.adjoint[:] = 0
            is_uphill = sum(of_term.ascend(x, momentum, self.adjoint) for of_term in self.multipliers) >= 0
            self.steps_since_restart = self.steps_since_restart + 1 if is_uphill else 0
            self.step_count += 1

    def _lagrangian_minimiser(self, adjoint: Array) -> Array:
        """Return x(y), given D'y."""
        x = self.centre - self.inverse_ridge * adjoint
        separable = self.program.separable
        return x if separable.is_zero else separable.prox(x, self.inverse_ridge)

    def _averaged_over_flat_regions(self, adjoint: Array) -> Array:
        """Return x(y) with each flat region at its mean. That mostly gains two digits in the objective.

        The mean is taken before the bounds act, so that a region which they hold lies exactly on them.
        """
        size = len(adjoint)
        first, second = np.hstack([of_term.flat_edges() for of_term in self.multipliers])
        flat_graph = sp.coo_array((np.ones(len(first)), (first, second)), (size, size))
        _, regions = connected_components(flat_graph, directed=False)

        separable = self.program.separable
        without_bounds = Piecewise(separable.pieces.left, separable.pieces.right, separable.pieces.kink)
        x = without_bounds.proximal_point(self.centre - self.inverse_ridge * adjoint, self.inverse_ridge)
        ridge = self.program.smooth.ridge
        means = np.bincount(regions, ridge * x) / np.bincount(regions, ridge)
        return separable.projected(means[regions])

    def _better_of(self, first: Array, second: Array) -> tuple[Array, float]:
        """Return the point with the lower objective, and that objective."""
        first_objective = self._objective(first)
        second_objective = self._objective(second)
        if second_objective < first_objective:
            return second, second_objective
        return first, first_objective

    def _uncoupled_objective(self, x: Array) -> float:
        return self.program.smooth.at(x).value + self.program.separable.value(x)

    def _objective(self, x: Array) -> float:
        coupled = sum(value_ignoring_bounds(term, term.operator.apply(x)) for term in self.program.coupled)
        return self._uncoupled_objective(x) + coupled


class GraphSolver(DifferenceSolver):
    """The solver for denoising on a graph."""

    name = "dual-gradient"
    scope = "A separable quadratic f, with norms of differences on an image or a graph on top of a separable g"
    method = "accelerated gradient steps on the dual, with each flat region set to its mean"

    def fits(self, program: Program) -> Fit:
        if program.smooth.terms or not program.smooth.ridge.all():
            return Fit(False, "f is not a separable, positive definite quadratic")
        if not program.cached(all_edges) or any(term.function.domain() for term in program.coupled):
            return Fit(False, "g is not a penalty on differences")
        return Fit(True, "g is a penalty on differences")

    def start(self, task: Task) -> Oracles:
        program = task.program
        start = program.smooth.at(program.separable.projected(program.smooth.centre))
        steps = DualGradient(program, program.cached(all_edges))
        return Oracles(start, steps, partial(judge_by_multipliers, program))
