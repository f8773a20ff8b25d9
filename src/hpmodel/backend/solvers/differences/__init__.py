"""Solvers for a g that acts on differences of two variables: total variation, and monotone order."""

from __future__ import annotations

from functools import partial

import numpy as np

from hpmodel.backend.budget import GaveUp
from hpmodel.backend.homotopy.loop import Oracles
from hpmodel.backend.homotopy.starts import is_usable
from hpmodel.backend.program import Program
from hpmodel.backend.solvers.census import Census
from hpmodel.backend.solvers.differences.chain import ChainSteps
from hpmodel.backend.solvers.differences.graph import DualGradient
from hpmodel.backend.solvers.differences.recognition import Chain, all_edges, chain
from hpmodel.backend.solvers.differences.steps import judge
from hpmodel.backend.solvers.solver import Cost, Fit, Solver, Task, newton_objection

_PRODUCTS = 5000  # with the data, in all the proximal or dual steps
_COPIES = 10  # of the edges and variables


class _DifferenceSolver(Solver):
    is_adaptive_only = True

    def cost(self, program: Program) -> Cost:
        sizes = program.found(Census)
        return Cost(_PRODUCTS * sizes.work, 8 * _COPIES * (sizes.size + sizes.height))


class ChainSolver(_DifferenceSolver):
    name = "chain"
    scope = "A smooth f, with total variation or an order along chains, and one l1 term or pair of bounds on each"
    method = "exact proximal steps by dynamic programming, accelerated where f couples the variables"

    def fits(self, program: Program) -> Fit:
        if isinstance(found := program.found(chain), str):
            return Fit(False, found)
        if lack := newton_objection(program.smooth, program.smooth.has_ridge):
            return Fit(False, lack)
        return Fit(True, "g acts on the differences along a chain")

    def start(self, task: Task) -> Oracles:
        program, found = task.program, task.program.found(chain)
        assert isinstance(found, Chain)
        levels = (program.separable.projected(np.full(program.size, level)) for level in (0.0, 1.0, 0.5))
        start = next((point for point in map(program.smooth.at, levels) if is_usable(point)), None)
        if start is None:
            raise GaveUp("found no constant start inside the domain of f")
        return Oracles(start, ChainSteps(program, found), partial(judge, program))


class GraphSolver(_DifferenceSolver):
    name = "dual-gradient"
    scope = "A separable quadratic f, with norms of differences on an image or a graph on top of a separable g"
    method = "accelerated gradient steps on the dual, with each flat region set to its mean"

    def fits(self, program: Program) -> Fit:
        if program.smooth.terms or not program.smooth.ridge.all():
            return Fit(False, "f is not a separable, positive definite quadratic")
        holds = bool(program.found(all_edges)) and not any(term.function.domain() for term in program.coupled)
        return Fit(holds, f"g is {'' if holds else 'not '}a penalty on differences")

    def start(self, task: Task) -> Oracles:
        program = task.program
        start = program.smooth.at(program.separable.projected(program.smooth.centre))
        return Oracles(start, DualGradient(program, program.found(all_edges)), partial(judge, program))
