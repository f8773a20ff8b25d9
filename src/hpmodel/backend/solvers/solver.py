"""What a solver is, what it is given, and how a table of them is put in order.

A solver does not run a solve. It hands the homotopy loop a start, a method for each step's subproblem and a judge,
which together are the `Oracles`. docs/new-solver.md works through an example.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from hpmodel.backend.budget import Budget
from hpmodel.backend.functions.smooth import Smooth
from hpmodel.backend.homotopy.loop import Oracles
from hpmodel.backend.linear.arrays import Array
from hpmodel.backend.memory import fits_in_memory
from hpmodel.backend.program import Program
from hpmodel.backend.solvers.selection.prices import PRICES


class Fit(NamedTuple):
    """Whether a solver takes a model, and the reason either way, as a clause that can follow "since"."""

    holds: bool
    reason: str


class Cost(NamedTuple):
    """An estimate for a whole solve, from shapes and sparsity alone. `budget.py` defines the unit of work.

    A solver that competes on cost counts the `amounts` of each kind of work, and leaves their prices to be fitted.
    """

    work: float
    bytes: float
    amounts: Mapping[str, float] | None = None

    @staticmethod
    def priced(solver: str, amounts: Mapping[str, float], memory: float) -> Cost:
        """The cost of these amounts at the solver's fitted prices. A kind that has not been fitted yet costs one."""
        prices = PRICES.get(solver, {})
        return Cost(sum(prices.get(kind, 1.0) * amount for kind, amount in amounts.items()), memory, amounts)

    def ranking(self) -> float:
        """The number by which solvers are sorted: the work, or infinity if the memory is not there."""
        return self.work if fits_in_memory(self.bytes) else float("inf")


@dataclass(frozen=True)
class Task:
    """All that a solver may know of one solve. The user's options do not reach it.

    Attributes
    ----------
    table
        The other solvers, for one that hands part of its work on.
    warm
        A point to start from: the variables' values, or the best point of an earlier solver.
    may_refine
        Whether finding the start may take steps of its own. With `max_iters=0` it may not.
    """

    program: Program
    table: Table
    budget: Budget
    tolerance: float
    warm: Array | None = None
    may_refine: bool = True


class Solver(ABC):
    """One row of the table of solvers. It holds no state, so all solves share it.

    Attributes
    ----------
    name
        Its public name, in lower case.
    scope, method
        The models that it takes and how it works, in a phrase each, for the plan and the manual.
    is_specialised
        It uses structure that the general solvers ignore, and so goes ahead of them whatever its cost.
    is_dual
        It runs primal-dual-primal, and so needs that route and Newton's metric.
    is_adaptive_only
        It can follow neither a theorem's schedule nor a metric other than Newton's.
    is_safeguarded
        Its oracles offer a proximal gradient step, which gives the adaptive schedule a proved rate.
    needs_warm_start
        It often fails from a cold start, so an ordinary solve runs it only if it is forced.
    """

    name: str
    scope: str
    method: str
    is_specialised = True
    is_dual = False
    is_adaptive_only = False
    is_safeguarded = False
    needs_warm_start = False

    @abstractmethod
    def fits(self, program: Program) -> Fit:
        """Whether it can solve the program. Every solve may ask, so this must be cheap."""

    @abstractmethod
    def cost(self, program: Program) -> Cost:
        """What it would take on a program that it fits."""

    def leads(self, program: Program) -> bool:
        """Whether it goes first without the others' costs being estimated, which can take as long as a small solve."""
        return self.is_specialised

    def has_safeguard(self, program: Program) -> bool:
        """Whether its oracles offer a proximal gradient step for this program, as `is_safeguarded` says of most."""
        return self.is_safeguarded

    def follows_theorems(self, program: Program) -> bool:
        """Whether it can take the steps of a theorem's schedule on this program."""
        return not self.is_adaptive_only

    @abstractmethod
    def start(self, task: Task) -> Oracles:
        """What the loop runs on. Raises `GaveUp` if there is no way to begin."""


@dataclass(frozen=True)
class Table:
    """Some solvers, with the specialised ones in their order of preference."""

    solvers: tuple[Solver, ...]

    def named(self, name: str) -> Solver:
        return next(solver for solver in self.solvers if solver.name == name)

    def general(self, program: Program) -> list[Solver]:
        """The general solvers that fit, cheapest first."""
        general = [solver for solver in self.solvers if not (solver.is_specialised or solver.needs_warm_start)]
        fitting = [solver for solver in general if solver.fits(program).holds]
        return sorted(fitting, key=lambda solver: solver.cost(program).ranking())

    def costs(self, program: Program) -> list[Cost]:
        """The cost of each solver that fits."""
        return [solver.cost(program) for solver in self.solvers if solver.fits(program).holds]

    def ranked(self, program: Program) -> Iterator[Solver]:
        """The solvers in the order of trying. It is lazy, so a solve that ends with a leader estimates no other."""
        leaders = []
        for solver in self.solvers:
            if solver.fits(program).holds and solver.leads(program):
                leaders.append(solver)
                yield solver
        for solver in self.general(program):
            if solver not in leaders:
                yield solver


def newton_objection(smooth: Smooth, is_ridge_enough: bool) -> str:
    """The reason why proximal Newton steps alone cannot minimise f + g, or an empty string.

    `is_ridge_enough` says whether the ridge would give the caller's method enough curvature if f had no other term.
    """
    if any(term.function.is_finite_at_edge for term in smooth.terms):
        return "the minimiser may lie on the edge of f's domain"
    if not (smooth.terms or is_ridge_enough):
        return "f has no curvature"
    return ""
