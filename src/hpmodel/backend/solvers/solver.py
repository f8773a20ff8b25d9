"""What a solver is, what it is given, and how a table of them is put in order."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from hpmodel.backend.budget import Budget
from hpmodel.backend.functions.smooth import Smooth
from hpmodel.backend.homotopy.loop import Oracles
from hpmodel.backend.linear.arrays import Array
from hpmodel.backend.memory import fits_in_memory
from hpmodel.backend.program import Program


class Fit(NamedTuple):
    holds: bool
    reason: str  # a clause that can follow "since"


class Cost(NamedTuple):
    """A whole solve, roughly, from shapes and sparsity alone."""

    work: float  # in the operations of `budget.py`
    bytes: float

    def ranking(self) -> float:
        """The work, or infinity if the memory is not there."""
        return self.work if fits_in_memory(self.bytes) else float("inf")


@dataclass(frozen=True)
class Task:
    """All that a solver may know of one solve."""

    program: Program
    table: Table  # for a solver that hands part of its work to another
    budget: Budget
    tolerance: float
    warm: Array | None = None  # the variables' values, or the best point of an earlier solver
    may_refine: bool = True  # whether finding the start may take steps of its own


class Solver(ABC):
    name: str  # public, in lower case
    scope: str  # the models that it takes, for the manual
    method: str  # how it works, for the plan and the manual
    is_specialised = True  # it uses structure that the general solvers ignore, and so goes ahead of them
    is_dual = False  # it runs primal-dual-primal, which needs that route and Newton's metric
    is_adaptive_only = False  # it takes neither a theorem's steps nor another metric's
    needs_warm_start = False  # It often fails from a cold start, so an ordinary solve runs it only if it is forced.
    is_safeguarded = False  # its oracles offer a safe step, which gives the adaptive schedule a rate

    @abstractmethod
    def fits(self, program: Program) -> Fit: ...

    @abstractmethod
    def cost(self, program: Program) -> Cost: ...

    def leads(self, program: Program) -> bool:
        """Whether it goes first without the others being priced, which can take as long as a small solve."""
        return self.is_specialised

    @abstractmethod
    def start(self, task: Task) -> Oracles:
        """What the loop runs on. Raises `GaveUp` if there is no way to begin."""


@dataclass(frozen=True)
class Table:
    solvers: tuple[Solver, ...]

    def named(self, name: str) -> Solver:
        return next(solver for solver in self.solvers if solver.name == name)

    def general(self, program: Program) -> list[Solver]:
        """The general solvers that fit, cheapest first."""
        general = [solver for solver in self.solvers if not (solver.is_specialised or solver.needs_warm_start)]
        fitting = [solver for solver in general if solver.fits(program).holds]
        return sorted(fitting, key=lambda solver: solver.cost(program).ranking())

    def costs(self, program: Program) -> list[Cost]:
        return [solver.cost(program) for solver in self.solvers if solver.fits(program).holds]

    def ranked(self, program: Program) -> Iterator[Solver]:
        """All that fit. It is lazy, so that a solve which ends with a specialised solver prices no other."""
        leaders = []
        for solver in self.solvers:
            if solver.fits(program).holds and solver.leads(program):
                leaders.append(solver)
                yield solver
        yield from (solver for solver in self.general(program) if solver not in leaders)


def newton_objection(smooth: Smooth, is_ridge_enough: bool) -> str:
    """Why proximal Newton steps alone cannot minimise f + g, or nothing."""
    if any(term.function.is_finite_at_edge for term in smooth.terms):
        return "the minimiser may lie on the edge of f's domain"
    return "" if smooth.terms or is_ridge_enough else "f has no curvature"
