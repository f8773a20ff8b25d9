"""A general solver: a method for quadratic models plus terms, inside the loop's Newton steps."""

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
from hpmodel.backend.homotopy.starts import is_usable
from hpmodel.backend.linear.arrays import Array
from hpmodel.backend.program import Program
from hpmodel.backend.solvers.general.newton_step import CompositeSteps, CompositeTerms, Method
from hpmodel.backend.solvers.solver import Solver, Table, Task
from hpmodel.backend.step import Step


class GeneralSolver(Solver):
    is_specialised = False

    @abstractmethod
    def method_for(self, program: Program, composite: CompositeTerms) -> Method:
        """The method for the Newton steps of this program, whose nonsmooth and absorbed terms `composite` holds."""

    def absorbed(self, program: Program) -> list[Term]:
        """The terms of f that the method takes as they are. Those that it leaves are replaced by Newton's models.

        A restricted domain is best absorbed: it then needs no start inside it, and its edge can be reached.
        """
        return program.domain_terms

    def start(self, task: Task) -> Oracles:
        program, absorbed = task.program, self.absorbed(task.program)
        start = _origin(task, absorbed)
        steps = CompositeSteps([*program.nonsmooth, *absorbed], start, partial(self.method_for, program))
        if task.warm is not None and not start.smooth.is_quadratic:
            warm = start.smooth.at(task.warm)
            start = warm if is_usable(warm) and warm.value < start.value else start
        return Oracles(start, steps, steps.judge)


def remainder(smooth: Smooth, absorbed: list[Term]) -> Smooth:
    return replace(smooth, terms=tuple(term for term in smooth.terms if term not in absorbed))


def _origin(task: Task, absorbed: list[Term]) -> Point:
    """Zero, or else the nearest point at which the terms that stay in f are finite."""
    smooth, zeros = remainder(task.program.smooth, absorbed), np.zeros(task.program.size)
    if is_usable(start := smooth.at(zeros)):
        return start
    for with_domains in (False, True):  # the nearest point of g's domain is the quicker to find
        if is_usable(start := smooth.at(proximal_step(task, zeros, with_domains).z)):
            return start
    raise GaveUp("found no start at which f is finite")


def general_solvers(table: Table, program: Program) -> list[GeneralSolver]:
    """Those for one Newton model of the program, cheapest first."""
    squares = (Term(Square(), np.ones(operator.shape[0]), operator) for operator in program.smooth.operators)
    model = Program(
        replace(program.smooth, terms=tuple(squares)), program.separable, program.linear_rows, program.nonpolyhedral
    )
    return [solver for solver in table.general(model) if isinstance(solver, GeneralSolver)]


def proximal_step(task: Task, centre: Array, with_domains: bool) -> Step:
    """Minimise g + |x - centre|^2 / 2, and with it the terms of f that have a restricted domain."""
    program = task.program
    distance = Smooth((), np.zeros(len(centre)), np.ones(len(centre)), centre)
    others = (*program.nonpolyhedral, *(program.domain_terms if with_domains else ()))
    nearest = Program(distance, program.separable, program.linear_rows, others)
    model = QuadraticModel(distance.at(centre), Newton(), Target(1, accuracy=0.0), task.budget)
    *first, last = general_solvers(task.table, nearest)
    for solver in first:
        try:
            return CompositeSteps(nearest.nonsmooth, model.point, partial(solver.method_for, nearest)).solve(model)
        except GaveUp:
            task.budget.renew()
    return CompositeSteps(nearest.nonsmooth, model.point, partial(last.method_for, nearest)).solve(model)
