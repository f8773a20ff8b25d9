"""The rounds that the working sets of columns and of rows share.

Each round solves a subproblem, checks what was left out, and changes the working set. The rounds end when an answer
passes the KKT test of the whole model, or when so little is left out that the whole model may as well be solved.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

from hpmodel.backend.budget import GaveUp
from hpmodel.backend.homotopy.model import QuadraticModel
from hpmodel.backend.judge.infeasibility import Infeasible
from hpmodel.backend.judge.unboundedness import Unbounded
from hpmodel.backend.solvers.general.newton_step import Accuracy, Candidate, CompositeTerms, best_of
from hpmodel.backend.solvers.general.working_sets.subproblem import Subproblems
from hpmodel.backend.solvers.solver import Table

# Once the working set holds more than this fraction of what could be left out, the rest is not worth leaving out.
LARGEST_WORTHWHILE_FRACTION = 0.7

# An answer can pass the subproblem's test and fail the whole model's. A second try tightens the tolerance by this.
_RETRY_TIGHTENING = 0.01


class RoundResult(NamedTuple):
    """The outcome of one round.

    Attributes
    ----------
    candidate
        An answer for the whole model, or None if the subproblem's answer is known not to be one.
    has_changed
        Whether the next round's subproblem differs from this one.
    """

    candidate: Candidate | None
    has_changed: bool


class WorkingSetMethod(ABC):
    """A method that hands subproblems to other general solvers. Its working set carries over to the next model."""

    def __init__(self, composite: CompositeTerms, table: Table) -> None:
        self.composite = composite
        self.system = composite.system
        self.subproblems = Subproblems(composite, table)

    @property
    @abstractmethod
    def is_worthwhile(self) -> bool:
        """Whether enough of the model is still left out."""

    @abstractmethod
    def run_round(self, model: QuadraticModel, tolerance: float) -> RoundResult:
        """Solve the subproblem to the tolerance, check the rest of the model, and update the working set."""

    @abstractmethod
    def widen(self) -> None:
        """Enlarge the working set after a subproblem that had no solution."""

    def minimise(self, model: QuadraticModel, accuracy: Accuracy) -> Candidate:
        tolerance = accuracy.finest if model.point.smooth.is_quadratic else accuracy.enough
        subproblem_tolerance = tolerance
        candidates = []
        while self.is_worthwhile:
            try:
                candidate, has_changed = self.run_round(model, subproblem_tolerance)
            except (GaveUp, Infeasible, Unbounded):
                # A subproblem's failure proves nothing about the whole model, but the whole turn may be over.
                model.budget.spend(0)
                self.widen()
                continue
            if candidate is not None:
                if candidate.error <= tolerance:
                    return candidate
                candidates.append(candidate)
            if not has_changed:
                if subproblem_tolerance < tolerance:
                    return best_of(*candidates)
                subproblem_tolerance *= _RETRY_TIGHTENING
        return self.subproblems.whole_method(model).minimise(model, accuracy)
