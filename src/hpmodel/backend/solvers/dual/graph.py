"""Denoising on a grid or any other graph: accelerated gradient steps on the dual."""

from __future__ import annotations

from functools import partial
from operator import itemgetter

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
from hpmodel.backend.judge.certificates import value_ignoring_bounds
from hpmodel.backend.kernels.differences import ascend
from hpmodel.backend.linear.arrays import EPSILON, Array, inner
from hpmodel.backend.program import Program
from hpmodel.backend.solvers.proximal.differences import DifferenceSolver, judge, step_to
from hpmodel.backend.solvers.solver import Fit, Task
from hpmodel.backend.step import Step

_DAMPING = 4  # the momentum after k steps is k / (k + this); above two, the error falls faster than 1 / k^2
_FIRST_LOOK, _LOOKS = 20, 6  # steps before the gap is first worked out, and looks each time the steps double
_GAIN = 0.5  # the share of its gap that a step of the loop may leave
_INSIDE = 1 - 1e-9  # of its bound: a smaller multiplier shows that the two ends are equal
_PASSES = 4  # over the edges, in one step


class _Multipliers:
    """Those of one term, with a column for each of its groups."""

    def __init__(self, term: Term, edges: Edges, loads: Array) -> None:
        function = term.function
        first, second, self.scale = (np.ascontiguousarray(each.reshape(-1, function.width).T) for each in edges)
        self.first, self.second = first.astype(np.uint32), second.astype(np.uint32)
        self.steps = 1 / (np.abs(self.scale) * (loads[first] + loads[second])).max(axis=0)  # by Gershgorin's discs
        left, right = function.slope_range()
        self.bounds = np.array([term.weights * left, term.weights * right])
        self.y, self.ahead = np.zeros((2, *self.scale.shape))

    def ascend(self, x: Array, carry: float, force: Array) -> float:
        return ascend(self.first, self.second, self.scale, self.steps, self.bounds, x, self.y, self.ahead, carry, force)

    def flat_edges(self) -> Array:
        sizes = self.y[0] if len(self.y) == 1 else np.linalg.norm(self.y, axis=0)
        inside = (sizes > _INSIDE * self.bounds[0]) & (sizes < _INSIDE * self.bounds[1])
        return np.array([self.first[:, inside].ravel(), self.second[:, inside].ravel()])


class DualGradient:
    """f is a separable quadratic, so every model is the problem itself, and the steps go on from one to the next."""

    def __init__(self, program: Program, edges: list[Edges]) -> None:
        self.program, smooth = program, program.smooth
        self.reach, self.centre = 1 / smooth.ridge, smooth.centre - smooth.linear / smooth.ridge
        degrees = sum(np.bincount(end, np.abs(each.scale), program.size) for each in edges for end in each[:2])
        self.parts = [_Multipliers(term, each, degrees * self.reach) for term, each in zip(program.coupled, edges)]
        self.force, self.run, self.count = np.zeros(program.size), 0, 0

    def cheap_extra_weight(self, point: Point) -> float:
        return 0.0

    def _primal(self, force: Array) -> Array:
        x, separable = self.centre - self.reach * force, self.program.separable
        return x if separable.is_zero else separable.prox(x, self.reach)

    def _advance(self, budget: Budget) -> None:
        for _ in range(max(_FIRST_LOOK, self.count // _LOOKS)):
            budget.spend(_PASSES * sum(part.y.size for part in self.parts))
            x, carry = self._primal(self.force), self.run / (self.run + _DAMPING)
            self.force[:] = 0
            is_uphill = sum(part.ascend(x, carry, self.force) for part in self.parts) >= 0
            self.run, self.count = (self.run + 1) * is_uphill, self.count + 1

    def _levelled(self, force: Array) -> Array:
        """Each flat region at its mean. That makes it exactly flat, and mostly gains two digits in the objective.

        The mean is taken before the bounds act, so that a region which they hold lies exactly on them.
        """
        ends, ridge = np.hstack([part.flat_edges() for part in self.parts]), self.program.smooth.ridge
        labels = connected_components(sp.coo_array((np.ones(ends.shape[1]), tuple(ends)), (len(force),) * 2), False)[1]
        separable = self.program.separable
        unbounded = Piecewise(*separable.pieces.fields[:3]).proximal_point(self.centre - self.reach * force, self.reach)
        return separable.projected((np.bincount(labels, ridge * unbounded) / np.bincount(labels, ridge))[labels])

    def _cost(self, x: Array) -> float:
        """Without the coupled terms."""
        return self.program.smooth.at(x).value + self.program.separable.value(x)

    def _objective(self, x: Array) -> float:
        return self._cost(x) + sum(value_ignoring_bounds(term, term.operator.apply(x)) for term in self.program.coupled)

    def solve(self, model: QuadraticModel) -> Step:
        before = self._objective(model.x)
        while True:
            self._advance(model.budget)
            multipliers = [part.y.T.flatten() for part in self.parts]
            force = np.sum([term.operator.adjoint(y) for term, y in zip(self.program.coupled, multipliers)], axis=0)
            x = self._primal(force)
            bound = self._cost(x) + inner(force, x)
            value, z = min(((self._objective(each), each) for each in (self._levelled(force), x)), key=itemgetter(0))
            rounding = EPSILON * len(x) ** 0.5 * (abs(before) + inner(np.abs(force), np.abs(x)))
            if not value - bound > _GAIN * (before - bound) + rounding:
                return step_to(self.program, model, z, multipliers)


class GraphSolver(DifferenceSolver):
    name = "dual-gradient"
    scope = "A separable quadratic f, with norms of differences on an image or a graph on top of a separable g"
    method = "accelerated gradient steps on the dual, with each flat region set to its mean"

    def fits(self, program: Program) -> Fit:
        if program.smooth.terms or not program.smooth.ridge.all():
            return Fit(False, "f is not a separable, positive definite quadratic")
        holds = bool(program.cached(all_edges)) and not any(term.function.domain() for term in program.coupled)
        return Fit(holds, f"g is {'' if holds else 'not '}a penalty on differences")

    def start(self, task: Task) -> Oracles:
        program = task.program
        start = program.smooth.at(program.separable.projected(program.smooth.centre))
        return Oracles(start, DualGradient(program, program.cached(all_edges)), partial(judge, program))
