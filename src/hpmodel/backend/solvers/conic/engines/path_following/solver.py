"""Our own interior method, for semidefinite and dense models."""

from __future__ import annotations

from hpmodel.backend.budget import BLAS_SPEEDUP
from hpmodel.backend.functions.cones import ConeKind
from hpmodel.backend.functions.scalar import NegativeLog
from hpmodel.backend.functions.spectral import NegativeLogDet
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.program import Program
from hpmodel.backend.solvers.conic.engines.path_following.bordered import is_border
from hpmodel.backend.solvers.conic.engines.path_following.method import ITERATION, answers
from hpmodel.backend.solvers.conic.engines.path_following.schur import dense_work
from hpmodel.backend.solvers.conic.method import ConicMethod
from hpmodel.backend.solvers.general.newton_step import CompositeTerms, Method
from hpmodel.backend.solvers.general.solver import GeneralSolver
from hpmodel.backend.solvers.selection.sizes import ModelSizes, is_slack_objective, objection_to_cones
from hpmodel.backend.solvers.solver import Cost, Fit

_PASSES, _VECTOR_PASSES = 15, 200  # in one iteration, over the data and over its rows and columns
_PRODUCTS, _MATRIX_PASSES = 20, 200  # and likewise with each matrix cone's own matrices
_BORDER_GAIN = 0.8  # of the products with dense data, which BLAS saves in the sparse system
_LONG_ROW = 1000  # entries; a row that has more is among few


def _stays(term: Term) -> bool:
    """Whether it stays in the objective as it is."""
    return isinstance(term.function, NegativeLog | NegativeLogDet) or is_slack_objective(term)


class PathFollowingSolver(GeneralSolver):
    name = "path-following"
    scope = "Linear, second-order and semidefinite cones; and `log`, `log_det`, `entr` or powers in the objective"
    method = "a primal-dual interior method through the Schur complement"

    def fits(self, program: Program) -> Fit:
        edged = [term for term in program.domain_terms if term.function.is_finite_at_edge and not _stays(term)]
        reason = objection_to_cones([*program.coupled, *edged], ConeKind.SEMIDEFINITE)
        return Fit(not reason, reason or "all its cones are symmetric")

    def absorbed(self, program: Program) -> list[Term]:
        return [
            term
            for term in program.domain_terms
            if _stays(term) or not objection_to_cones([term], ConeKind.SEMIDEFINITE)
        ]

    def cost(self, program: Program) -> Cost:
        sizes = program.cached(ModelSizes)
        order, orders = sizes.schur_order, [core.order for _, core in sizes.spectral]
        system, numbers = dense_work(order) + sizes.entries * min(order, _LONG_ROW) / BLAS_SPEEDUP, 3 * order**2
        # Linear cones also have a sparse system.
        if not (program.nonpolyhedral or orders or sizes.added_unknowns) and system > ITERATION:
            sparse = sizes.factor.products + _PASSES * (sizes.factor.entries + sizes.size)
            if is_border(sizes.dense_square**0.5, sizes.size + sizes.height):
                sparse -= _BORDER_GAIN * sizes.dense_products
            system, numbers = min((system, numbers), (sparse, 3 * sizes.factor.entries))
        cones = sum(_PRODUCTS * each**3 / BLAS_SPEEDUP + _MATRIX_PASSES * each**2 for each in orders)
        passes = _PASSES * sizes.entries + _VECTOR_PASSES * (sizes.size + sizes.height)
        work = sizes.steps(self.absorbed(program)) * sizes.iterations * (ITERATION + system + cones + passes)
        return Cost(work, 8 * (numbers + _PASSES * (sizes.entries + sizes.height)))

    def method_for(self, program: Program, composite: CompositeTerms) -> Method:
        return ConicMethod(composite, answers, keeps_logarithms=True)
