"""Newton steps under a penalty on a chain, whose proximal operator is exact and takes linear time."""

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
from hpmodel.backend.solvers.proximal.accelerated import PROXIMAL_STEPS, accelerated
from hpmodel.backend.solvers.proximal.differences import DifferenceSolver, judge, step_to
from hpmodel.backend.solvers.solver import Fit, Task, newton_objection
from hpmodel.backend.step import Step

_LEAST_WEIGHT = 1e-8  # of the largest: a variable without curvature still needs a weight in the metric
_PASSES = 30  # over the variables, in one proximal step


class ChainSteps:
    """The same l1 term and bounds along a path compose with its proximal operator, if the weights are equal."""

    def __init__(self, program: Program, chain: Chain) -> None:
        self.program, self.chain, self.separable = program, chain, program.separable
        pieces = self.separable.pieces
        self.has_kinks, self.is_plain = bool((pieces.left < pieces.right).any()), self.separable.is_zero
        self.slopes = np.zeros(program.size)  # of each position's edge, in the last proximal step

    def prox(self, v: Array, step: Array) -> Array:
        chain, sorted_z, z = self.chain, np.empty(len(v)), np.empty(len(v))
        chain_prox(v[chain.order], 1 / step[chain.order], chain.least, chain.most, sorted_z, self.slopes)
        z[chain.order] = sorted_z
        return z if self.is_plain else self.separable.prox(z, step)

    def cheap_extra_weight(self, point: Point) -> float:
        return 0.0

    def _metric(self, hessian: Hessian) -> Array:
        diagonal = hessian.diagonal_estimate()
        top = float(diagonal.max()) or 1.0
        return np.full(len(diagonal), top) if self.has_kinks else np.maximum(diagonal, _LEAST_WEIGHT * top)

    def solve(self, model: QuadraticModel) -> Step:
        hessian, goal = model.hessian, None
        diagonal = self._metric(hessian)
        if not hessian.parts and (diagonal == hessian.diagonal).all():
            z = self.prox(model.x - model.gradient / diagonal, 1 / diagonal)
        else:
            iterates = accelerated(hessian.apply, model.gradient, model.x, self.prox, diagonal)
            for z, gradient, subgradient in islice(iterates, PROXIMAL_STEPS):  # noqa: B007
                model.budget.spend(hessian.work + _PASSES * len(z))
                size, moved = inner(gradient + subgradient, (gradient + subgradient) / diagonal), z - model.x
                goal = goal or model.target.forcing**2 * inner(moved, diagonal * moved)
                if size <= goal:
                    break
        multipliers = np.empty(self.program.size)  # the ends of paths land in the last place, which no row has
        multipliers[self.chain.rows] = self.slopes / self.chain.scale
        return step_to(self.program, model, z, [multipliers[: len(self.program.coupled[0].weights)]])


class ChainSolver(DifferenceSolver):
    name = "chain"
    scope = "A smooth f, with total variation or an order along chains, and one l1 term or pair of bounds on each"
    method = "exact proximal steps by dynamic programming, accelerated where f couples the variables"

    def fits(self, program: Program) -> Fit:
        if isinstance(found := program.cached(chain), str):
            return Fit(False, found)
        if lack := newton_objection(program.smooth, program.smooth.has_ridge):
            return Fit(False, lack)
        return Fit(True, "g acts on the differences along a chain")

    def start(self, task: Task) -> Oracles:
        program, found = task.program, task.program.cached(chain)
        assert isinstance(found, Chain)
        levels = (program.separable.projected(np.full(program.size, level)) for level in (0.0, 1.0, 0.5))
        start = next((point for point in map(program.smooth.at, levels) if is_usable(point)), None)
        if start is None:
            raise GaveUp("found no constant start inside the domain of f")
        return Oracles(start, ChainSteps(program, found), partial(judge, program))
