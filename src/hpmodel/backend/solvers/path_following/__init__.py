"""Our own interior method, for semidefinite and dense models."""

from __future__ import annotations

from hpmodel.backend.functions.cones import Kind
from hpmodel.backend.functions.scalar import NegativeLog
from hpmodel.backend.functions.spectral import NegativeLogDet
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.program import Program
from hpmodel.backend.solvers.census import census, undescribed
from hpmodel.backend.solvers.composite.general import GeneralSolver
from hpmodel.backend.solvers.composite.steps import Composite, Method
from hpmodel.backend.solvers.conic.direct import Direct
from hpmodel.backend.solvers.path_following.method import answers
from hpmodel.backend.solvers.solver import Cost, Fit


def _is_logarithm(term: Term) -> bool:
    return isinstance(term.function, NegativeLog | NegativeLogDet)


class PathFollowingSolver(GeneralSolver):
    name = "path-following"
    scope = "Linear, second-order and semidefinite cones, with `log` and `log_det` in the objective"
    method = "a primal-dual interior method with a dense Schur complement"

    def fits(self, program: Program) -> Fit:
        edged = [term for term in program.restricted if term.function.is_finite_at_edge]
        reason = undescribed([*program.coupled, *edged], Kind.SEMIDEFINITE)
        return Fit(not reason, reason or "all its cones are symmetric")

    def absorbed(self, program: Program) -> list[Term]:
        return [
            term for term in program.restricted if _is_logarithm(term) or not undescribed([term], Kind.SEMIDEFINITE)
        ]

    def cost(self, program: Program) -> Cost:
        return Cost(1e9, 0)

    def method_for(self, composite: Composite) -> Method:
        return Direct(composite, answers, keeps_logarithms=True)
