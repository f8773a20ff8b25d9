"""Newton steps on a working set, for a g with a cheap proximal operator."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from hpmodel.backend.budget import BLAS_SPEEDUP, GaveUp
from hpmodel.backend.functions.penalties import Groups, Penalty, Separable, Simplex
from hpmodel.backend.functions.recognition import simple_penalty, smoothed
from hpmodel.backend.homotopy.loop import Oracles
from hpmodel.backend.homotopy.safeguard import Proximal
from hpmodel.backend.homotopy.starts import guessed_start, is_usable
from hpmodel.backend.judge.escape import PenaltyJudge
from hpmodel.backend.program import Program
from hpmodel.backend.solvers.general.solver import proximal_step
from hpmodel.backend.solvers.proofs.prover import try_escape
from hpmodel.backend.solvers.proximal.coordinate import CoordinateDescent
from hpmodel.backend.solvers.proximal.groups import GroupNewton
from hpmodel.backend.solvers.proximal.simplex import ActiveSet
from hpmodel.backend.solvers.proximal.working_set import LARGEST_GRAM, WorkingSet
from hpmodel.backend.solvers.selection.sizes import ModelSizes
from hpmodel.backend.solvers.solver import Cost, Fit, Solver, Task, newton_objection

_PASSES = 10  # over the data in each step, for gradients and pricing


class _WorkingSetSolver(Solver):
    kind: type[Penalty]
    steps: Callable[..., WorkingSet]
    shape: str  # completes "g is"
    is_safeguarded = True

    def fits(self, program: Program) -> Fit:
        program = program.cached(smoothed)
        if lack := newton_objection(program.smooth, bool(program.smooth.ridge.all())):
            return Fit(False, lack)
        holds = isinstance(program.cached(simple_penalty), self.kind)
        return Fit(holds, f"g is {'' if holds else 'not '}{self.shape}")

    def cost(self, program: Program) -> Cost:
        sizes = program.cached(ModelSizes)
        work = sizes.steps([]) * (_PASSES * sizes.entries + sizes.dense_products / BLAS_SPEEDUP)
        return Cost(work, 8 * (sizes.entries + min(sizes.size, LARGEST_GRAM) ** 2))

    def start(self, task: Task) -> Oracles:
        program = task.program.cached(smoothed)
        penalty = program.cached(simple_penalty)
        assert penalty is not None
        start = guessed_start(program.smooth, penalty, task.warm)
        if start is None and program.domain_terms:
            inside = proximal_step(task, np.zeros(program.size), with_domains=True).z
            start = guessed_start(program.smooth, penalty, inside)
        if start is None or not (program is task.program or is_usable(start)):
            raise GaveUp("found no start inside the domain of f")
        judge = PenaltyJudge(penalty, task.tolerance, partial(try_escape, program, task.budget))
        return Oracles(start, self.steps(penalty), judge, penalty, proximal=Proximal.of(penalty))


class CoordinateSolver(_WorkingSetSolver):
    name, kind, steps, shape = "coordinate-descent", Separable, CoordinateDescent, "separable"
    scope = "A smooth f and a separable g: weighted l1 terms, hinges of single variables, bounds"
    method = "coordinate descent on a working set, then Newton's method on the support"


class GroupSolver(_WorkingSetSolver):
    name, kind, steps, shape = "group-descent", Groups, GroupNewton, "a sum of norms of disjoint groups"
    scope = "A smooth f, with norms of disjoint groups on top of a separable g"
    method = "proximal steps by group on a working set, then Newton's method on the support"


class SimplexSolver(_WorkingSetSolver):
    name, kind, steps, shape = "simplex-active-set", Simplex, ActiveSet, "the indicator of a simplex"
    scope = "A smooth f on a simplex, with any positive prices"
    method = "an active set on a working set"
