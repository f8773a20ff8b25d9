"""The solver for total variation and order constraints along chains.

Problem:
    minimise f(x) + h(x) + sum_i max(a_i d_i, b_i d_i), where d_i is the difference between neighbours on a chain. An
    infinite slope a_i or b_i is an order constraint. The separable h is the same for all variables of a chain.

Steps, for each quadratic model of the loop:
    1. Choose a diagonal metric.
    2. If that is the model's own Hessian, one proximal step is exact. Otherwise take accelerated proximal gradient
       steps. The proximal operator is a dynamic programme that takes linear time, followed by that of h.
    3. Read the multipliers of the differences off the last proximal step.

    Bounds on higher differences, which make a fit convex or concave, take the steps of `knots.py` instead.

Source:
    Johnson, "A dynamic programming algorithm for the fused lasso and L0-segmentation", 2013. That an l1 term can be
    applied afterwards is from Friedman, Hastie, Höfling and Tibshirani, "Pathwise coordinate optimization", 2007.
"""

from __future__ import annotations

from functools import partial
from itertools import islice

import numpy as np

from hpmodel.backend.budget import GaveUp
from hpmodel.backend.functions.differences import Chain, chain
from hpmodel.backend.functions.smooth import Point
from hpmodel.backend.homotopy.loop import Oracles
from hpmodel.backend.homotopy.model import QuadraticModel
from hpmodel.backend.homotopy.starts import is_usable
from hpmodel.backend.kernels.differences import chain_prox
from hpmodel.backend.linear.arrays import Array, inner
from hpmodel.backend.linear.hessian import Hessian
from hpmodel.backend.program import Program
from hpmodel.backend.solvers.general.newton_step import CompositeSteps
from hpmodel.backend.solvers.general.solver import cold_start
from hpmodel.backend.solvers.proximal.accelerated import MOST_PROXIMAL_STEPS, accelerated_iterates
from hpmodel.backend.solvers.proximal.differences import DifferenceSolver, judge_by_multipliers, step_with_multipliers
from hpmodel.backend.solvers.proximal.knots import KnotMethod, ShapeConstraints, shape_constraints
from hpmodel.backend.solvers.solver import Fit, Task, newton_objection
from hpmodel.backend.step import Step

# A variable without curvature still needs a weight in the metric, and gets this fraction of the largest.
_LEAST_WEIGHT = 1e-8

# One proximal step costs about this many passes over the variables.
_PASSES_PER_STEP = 30

# A constant vector satisfies every order constraint. One of these constants lies in the domain of the usual losses.
_CONSTANT_STARTS = (0.0, 1.0, 0.5)


class ChainSteps:
    """Minimises quadratic models plus a penalty on chains.

    Attributes
    ----------
    slopes
        The subgradient in each difference, from the last proximal step, in the order of the chain.
    """

    def __init__(self, program: Program, chain: Chain) -> None:
        self.program = program
        self.chain = chain
        self.separable = program.separable
        pieces = self.separable.pieces
        self.has_kinks = bool((pieces.left < pieces.right).any())
        self.slopes = np.zeros(program.size)

    def cheap_extra_weight(self, point: Point) -> float:
        return 0.0

    def prox(self, v: Array, step: Array) -> Array:
        """Return the proximal point of the whole penalty, and record its `slopes`."""
        chain = self.chain
        z_along_chain = np.empty(len(v))
        chain_prox(
            v[chain.order], 1 / step[chain.order], chain.left_slopes, chain.right_slopes, z_along_chain, self.slopes
        )
        z = np.empty(len(v))
        z[chain.order] = z_along_chain
        return z if self.separable.is_zero else self.separable.prox(z, step)

    def solve(self, model: QuadraticModel) -> Step:
        # 1. Choose the metric.
        hessian = model.hessian
        diagonal = self._metric(hessian)

        # 2. Minimise the model.
        if not hessian.parts and (diagonal == hessian.diagonal).all():
            z = self.prox(model.x - model.gradient / diagonal, 1 / diagonal)
        else:
            z = self._minimise_iteratively(model, diagonal)

        # 3. The end of a chain has the row -1. Its value lands in the last place, which belongs to no row.
        multipliers = np.empty(self.program.size)
        multipliers[self.chain.rows] = self.slopes / self.chain.scale
        (differences,) = self.program.coupled
        return step_with_multipliers(self.program, model, z, [multipliers[: len(differences.weights)]])

    def _metric(self, hessian: Hessian) -> Array:
        diagonal = hessian.diagonal_estimate()
        largest_weight = float(diagonal.max())
        if largest_weight == 0:
            largest_weight = 1.0
        if self.has_kinks:
            # The proximal operator of an l1 term composes with the chain's only if all weights are equal.
            return np.full(len(diagonal), largest_weight)
        return np.maximum(diagonal, _LEAST_WEIGHT * largest_weight)

    def _minimise_iteratively(self, model: QuadraticModel, diagonal: Array) -> Array:
        """Take accelerated steps until the residual is small beside the first move."""
        hessian = model.hessian.condensed()
        goal = 0.0
        iterates = accelerated_iterates(hessian.apply, model.gradient, model.x, self.prox, diagonal)
        for z, gradient, subgradient in islice(iterates, MOST_PROXIMAL_STEPS):
            model.budget.spend(hessian.work + _PASSES_PER_STEP * len(z))
            if goal == 0:
                move = z - model.x
                goal = model.target.forcing**2 * inner(move, diagonal * move)
            residual = gradient + subgradient
            if inner(residual, residual / diagonal) <= goal:
                break
        return z


def _shape_beyond_chain(program: Program) -> ShapeConstraints | None:
    """Return the shape constraints, unless they are a plain order, for which the dynamic programme is quicker."""
    return program.cached(shape_constraints) if isinstance(program.cached(chain), str) else None


class ChainSolver(DifferenceSolver):
    """The solver for penalties on chains."""

    name = "chain"
    scope = (
        "A smooth f, with total variation or an order along chains, and one l1 term or pair of bounds on each; "
        "or a separable f with a convex or concave shape"
    )
    method = (
        "exact proximal steps by dynamic programming, accelerated where f couples the variables; "
        "or a search for the knots"
    )

    def fits(self, program: Program) -> Fit:
        if _shape_beyond_chain(program) is not None:
            return Fit(True, "f is separable, and g bounds a band of independent rows, as a shape constraint does")
        chain_or_objection = program.cached(chain)
        if isinstance(chain_or_objection, str):
            return Fit(False, chain_or_objection)
        objection = newton_objection(program.smooth, is_ridge_enough=program.smooth.has_ridge)
        if objection:
            return Fit(False, objection)
        return Fit(True, "g acts on the differences along a chain")

    def start(self, task: Task) -> Oracles:
        program = task.program
        shape = _shape_beyond_chain(program)
        if shape is not None:
            start = cold_start(task, program.smooth)
            steps = CompositeSteps(program.nonsmooth, start, partial(KnotMethod, shape))
            return Oracles(start, steps, steps.judge)
        recognised = program.cached(chain)
        assert isinstance(recognised, Chain)
        for constant in _CONSTANT_STARTS:
            start = program.smooth.at(program.separable.projected(np.full(program.size, constant)))
            if is_usable(start):
                return Oracles(start, ChainSteps(program, recognised), partial(judge_by_multipliers, program))
        raise GaveUp("found no constant start inside the domain of f")
