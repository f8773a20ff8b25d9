"""Minimise a Newton model plus a penalty on differences, by a sequence of weighted denoising problems.

Problem:
    minimise <q, z - x> + |z - x|_H^2 / 2 + g(z), where the proximal operator of g is that of `denoiser.py`.

Steps:
    1. Choose a diagonal metric M that is at least H. For a blur or a projector, that is the row sums of H.
    2. If M is H itself, the model is one denoising problem. If H is diagonal but has gaps, take the steps of
       `primal_dual.py`. Otherwise take accelerated proximal gradient steps in M, each with a short run of the denoiser.
    3. Return to the loop after a quarter of the work that all earlier models took, so that the judge costs little.

Source:
    The proximal gradient steps are those of Beck and Teboulle, "Fast gradient-based algorithms for constrained total
    variation image denoising and deblurring problems", 2009, in a variable metric.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from hpmodel.backend.functions.differences import all_edges
from hpmodel.backend.functions.smooth import Point
from hpmodel.backend.homotopy.model import QuadraticModel
from hpmodel.backend.linear.arrays import Array, divide_or_zero, inner
from hpmodel.backend.linear.hessian import Hessian
from hpmodel.backend.linear.operators.elementary import Gather
from hpmodel.backend.program import Program
from hpmodel.backend.solvers.dual.graph.denoiser import Denoiser
from hpmodel.backend.solvers.dual.graph.momentum import Momentum
from hpmodel.backend.solvers.dual.graph.primal_dual import PrimalDual
from hpmodel.backend.step import Step

# Judging a point costs as much as some tens of the denoiser's steps, so each model gets at least this many.
_LEAST_DUAL_STEPS = 100

# Later models get this fraction of the steps so far, so the judge is asked about three times as their number doubles.
_GROWTH = 0.25

# One proximal step takes at least this many of the denoiser's steps. With fewer, the momentum amplifies their error.
_LEAST_RUN = 20

# Its length is otherwise this multiple of the root of the model's steps, so that both loops grow more exact together.
_RUN_FACTOR = 1.0

# A variable's weight in the metric is at least this fraction of its neighbours'. A smaller one would slow their edges.
_NEIGHBOUR_FRACTION = 0.3

# It is also at least this fraction of the mean weight, for the sake of whole regions without curvature.
_MEAN_FRACTION = 1e-2

# A row sum that is negative by less than this fraction of the largest is the rounding of a fast transform.
_ROUNDING = 1e-12

# One step leaves the argument of a variable's own logarithm this fraction of its value, as the line search does.
_KEPT_FRACTION = 0.1

# Where f couples the variables, this much of the denoiser's momentum dies away in each run. It would otherwise swing
# against that of the proximal steps.
_MOMENTUM_LOSS_PER_RUN = 2.0


def _is_diagonal(hessian: Hessian) -> bool:
    """Whether each part of the Hessian acts on single variables."""
    return all(isinstance(operator, Gather) and part.is_diagonal for operator, part in hessian.parts)


class GraphSteps:
    """The loop's subproblem solver. Its iterations go on from one model to the next.

    Attributes
    ----------
    step_count, gradient_count
        The number of the denoiser's steps that the models have been given, and of the gradients that they have taken.
    metric
        The diagonal of M in the last model.
    """

    def __init__(self, program: Program) -> None:
        self.program = program
        self.denoiser = Denoiser(program.coupled, program.cached(all_edges))
        self.momentum = Momentum()
        self.step_count = 0
        self.primal_dual: PrimalDual | None = None
        self.gradient_count = 0
        self.metric = np.ones(program.size)

    def cheap_extra_weight(self, point: Point) -> float:
        return 0.0

    def solve(self, model: QuadraticModel) -> Step:
        count = max(_LEAST_DUAL_STEPS, int(_GROWTH * self.step_count))
        self.step_count += count
        z = self._within_domains(model.x, self._minimiser(model, count))

        # The denoiser's points do not fall steadily, so g is taken to change as it would at the model's minimum.
        decrement = model.hessian.norm(z - model.x)
        penalty_change = -inner(model.gradient, z - model.x) - decrement**2
        pairs = [(term.operator.apply(z), y) for term, y in zip(self.program.coupled, self.denoiser.multipliers())]
        return Step(z, decrement, penalty_change, subgradients=pairs)

    def _minimiser(self, model: QuadraticModel, count: int) -> Array:
        """Return the point that about `count` steps of the denoiser reach."""
        hessian = model.hessian
        row_sums = hessian.apply(np.ones(len(model.x)))
        if self.primal_dual is None:
            # 1. Choose the metric.
            self.metric = self._metric_above(hessian, row_sums) if hessian.parts or not row_sums.all() else row_sums

            # 2. Denoise. Once a model has needed primal-dual steps, all later ones take them too.
            if not _is_diagonal(hessian):
                return self._by_proximal_gradient(model, count)
            if np.array_equal(self.metric, row_sums):
                centre = model.x - model.gradient / self.metric
                return self.denoiser.prox(self.program.separable, model.budget, count, 1.0, centre, 1 / self.metric)
            self.primal_dual = PrimalDual(self.denoiser, self.program.separable, model.x)
        self.metric = row_sums + self.primal_dual.pull
        return self.primal_dual.minimiser(model, row_sums, count)

    def _by_proximal_gradient(self, model: QuadraticModel, count: int) -> Array:
        hessian = model.hessian

        def gradient_at(z: Array) -> Array:
            model.budget.spend(hessian.work)
            return model.gradient_at(z)

        run = max(_LEAST_RUN, int(_RUN_FACTOR * count**0.5))
        proximal_steps = count // run
        self.gradient_count += proximal_steps
        # A costly gradient, such as a projector's, pays for a run of the same work.
        run = max(run, int(hessian.work / self.denoiser.step_work))
        denoise = partial(
            self.denoiser.prox, self.program.separable, model.budget, run, 1 - _MOMENTUM_LOSS_PER_RUN / run
        )
        return self.momentum.run(gradient_at, denoise, self.metric, model.x, proximal_steps)

    def _metric_above(self, hessian: Hessian, row_sums: Array) -> Array:
        """The row sums bound H if it has no negative entry. If it has, the accelerated steps raise M as they must."""
        has_negative_entries = row_sums.min() < -_ROUNDING * row_sums.max()
        weights = hessian.diagonal_estimate() if has_negative_entries else row_sums
        of_neighbours = divide_or_zero(self.denoiser.neighbour_sums(weights), self.denoiser.degrees)
        floor = np.maximum(_NEIGHBOUR_FRACTION * of_neighbours, _MEAN_FRACTION * weights.mean() or 1.0)
        return np.maximum(weights, floor)

    def _within_domains(self, x: Array, z: Array) -> Array:
        """Return z with each variable kept away from the edge of its own loss's domain.

        Otherwise the line search would shorten the step of the whole image for the sake of one dark pixel.
        """
        floors = np.full(len(x), -np.inf)
        for term in self.program.domain_terms:
            gather = term.operator
            if isinstance(gather, Gather) and term.function.width == 1:
                rates = gather.scale if term.scale is None else gather.scale * term.scale
                allowed_fall = (1 - _KEPT_FRACTION) * (term.argument(gather.apply(x)) - term.function.lower)
                np.maximum.at(
                    floors, gather.index, np.where(rates > 0, x[gather.index] - allowed_fall / rates, -np.inf)
                )
        return np.maximum(z, floors)
