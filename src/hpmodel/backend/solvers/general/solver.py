"""What all general solvers share. Each is a method for a quadratic plus terms, inside the loop's Newton steps.

Problem:
    minimise f(x) + sum_i psi_i(D_i x + d_i), where f is smooth.

Steps:
    1. Let the method absorb the terms of f that it can take as they are.
    2. Find a start at which the rest of f is finite.
    3. Run the loop, in which the method minimises each Newton model (`newton_step.py`). If the rest of f is quadratic,
       the model is the problem.

Source:
    The loop is Algorithm 1 of Tran-Dinh, Liang and Toh. Each method gives its own source.
"""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import replace
from functools import partial

import numpy as np

from hpmodel.backend.budget import GaveUp
from hpmodel.backend.functions.norms import Square
from hpmodel.backend.functions.smooth import Point, Smooth
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.homotopy.loop import Oracles
from hpmodel.backend.homotopy.metrics import Newton
from hpmodel.backend.homotopy.model import QuadraticModel, Target
from hpmodel.backend.homotopy.starts import fitted_into_domains, is_usable
from hpmodel.backend.linear.arrays import Array
from hpmodel.backend.program import Program
from hpmodel.backend.solvers.general.newton_step import CompositeSteps, CompositeTerms, Method
from hpmodel.backend.solvers.selection.sizes import ModelSizes
from hpmodel.backend.solvers.selection.structure import exact_domain_terms
from hpmodel.backend.solvers.solver import Cost, Solver, Table, Task
from hpmodel.backend.step import Step


class GeneralSolver(Solver):
    """A solver that is defined by its method for quadratic models. Other solvers can borrow that method."""

    is_specialised = False

    @abstractmethod
    def method_for(self, program: Program, composite: CompositeTerms) -> Method:
        """Return the method for the program's Newton models. `composite` holds the nonsmooth and the absorbed terms."""

    def absorbed(self, program: Program) -> list[Term]:
        """Return the terms of f that the method takes as they are. The others are replaced by Newton's models.

        A term with a restricted domain is best absorbed. It then needs no start inside that domain, and the solution
        may lie on its edge.
        """
        return exact_domain_terms(program)

    def iteration_work(self, program: Program) -> float:
        """Return the share of the cost that falls on one iteration, for an interior method."""
        sizes = program.cached(ModelSizes)
        steps = sizes.steps(self.absorbed(program))
        outside_iterations = Cost.priced(self.name, sizes.amounts_for_models(steps), 0.0)
        return (self.cost(program).work - outside_iterations.work) / (steps * sizes.iterations)

    def start(self, task: Task) -> Oracles:
        # 1. Absorb terms.
        program = task.program
        absorbed = self.absorbed(program)

        # 2. Find a start.
        start = cold_start(task, without_terms(program.smooth, absorbed))

        # 3. Set up the steps. The scales come from the cold start, and a warm start only saves Newton steps.
        steps = CompositeSteps([*program.nonsmooth, *absorbed], start, partial(self.method_for, program))
        if task.warm is not None and not start.smooth.is_quadratic:
            warm = start.smooth.at(task.warm)
            if is_usable(warm) and warm.value < start.value:
                start = warm
        return Oracles(start, steps, steps.judge)


def without_terms(smooth: Smooth, removed: list[Term]) -> Smooth:
    """Return the smooth function with some of its terms taken out."""
    return replace(smooth, terms=tuple(term for term in smooth.terms if term not in removed))


def cold_start(task: Task, smooth: Smooth) -> Point:
    """Return zero if the smooth function is finite there, and otherwise a point near zero at which it is."""
    zeros = np.zeros(task.program.size)
    start = smooth.at(zeros)
    if is_usable(start):
        return start
    fitted = fitted_into_domains(smooth)
    if fitted is not None and is_usable(start := smooth.at(fitted)):
        return start
    # A point in the domain of g alone is quicker to find, so that is tried first.
    for with_domains in (False, True):
        start = smooth.at(proximal_step(task, zeros, with_domains).z)
        if is_usable(start):
            return start
    raise GaveUp("found no start at which f is finite")


def general_solvers(table: Table, program: Program) -> list[GeneralSolver]:
    """Return the general solvers that can minimise one Newton model of the program, cheapest first."""
    # A sum of squares over the same operators has the shapes and the sparsity of every Newton model.
    squares = tuple(Term(Square(), np.ones(operator.shape[0]), operator) for operator in program.smooth.operators)
    quadratic = replace(program.smooth, terms=squares)
    model = Program(quadratic, program.separable, program.linear_rows, program.nonpolyhedral)
    return [solver for solver in table.general(model) if isinstance(solver, GeneralSolver)]


def proximal_step(task: Task, centre: Array, with_domains: bool) -> Step:
    """Minimise g(x) + |x - centre|^2 / 2, by the first general solver that succeeds.

    If `with_domains` is true, the terms of f that have a restricted domain are added, so that the result lies in it.
    """
    program = task.program
    distance = Smooth((), np.zeros(len(centre)), np.ones(len(centre)), centre)
    other_terms = list(program.nonpolyhedral)
    if with_domains:
        other_terms += program.domain_terms
    subproblem = Program(distance, program.separable, program.linear_rows, tuple(other_terms))
    model = QuadraticModel(distance.at(centre), Newton(), Target(stage=1, accuracy=0.0), task.budget)

    def solve_by(solver: GeneralSolver) -> Step:
        step = CompositeSteps(subproblem.nonsmooth, model.point, partial(solver.method_for, subproblem)).solve(model)
        task.budget.raise_postponed()
        return step

    *preferred, last_resort = general_solvers(task.table, subproblem)
    for solver in preferred:
        try:
            return solve_by(solver)
        except GaveUp:
            task.budget.renew()
    return solve_by(last_resort)
