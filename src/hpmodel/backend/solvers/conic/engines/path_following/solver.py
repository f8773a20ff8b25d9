"""The path-following method as an entry in the table of solvers: which models it fits, and what it costs."""

from __future__ import annotations

from hpmodel.backend.budget import BLAS_SPEEDUP
from hpmodel.backend.functions.cones import ConeKind
from hpmodel.backend.functions.scalar import NegativeLog
from hpmodel.backend.functions.spectral.special_cases import NegativeLogDet
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.memory import BYTES_PER_NUMBER
from hpmodel.backend.program import Program
from hpmodel.backend.solvers.conic.engines.path_following.engine import answers
from hpmodel.backend.solvers.conic.engines.path_following.method import ITERATION_OVERHEAD
from hpmodel.backend.solvers.conic.engines.path_following.partition import dense_system_work
from hpmodel.backend.solvers.conic.method import ConicMethod
from hpmodel.backend.solvers.general.newton_step import CompositeTerms, Method
from hpmodel.backend.solvers.general.solver import GeneralSolver
from hpmodel.backend.solvers.selection.sizes import ModelSizes, objection_to_cones
from hpmodel.backend.solvers.selection.structure import is_slack_objective
from hpmodel.backend.solvers.solver import Cost, Fit

# One iteration makes about this many passes over the data. About as many copies of them are held in memory.
_DATA_PASSES = 15

# One iteration makes about this many passes over vectors as long as the rows and columns.
_VECTOR_PASSES = 200

# For each matrix cone, one iteration costs about this many products of matrices of its order.
_MATRIX_PRODUCTS = 20

# It also makes about this many passes over such matrices.
_MATRIX_PASSES = 200

# A dense border lets BLAS save this fraction of the sparse system's multiplications with dense data.
_BORDER_SAVING = 0.8

# Rows with more entries than this are few, so the Schur complement's cost counts none as longer.
_LONG_ROW = 1000

# A Newton system holds about this many arrays of the size of its factor.
_FACTOR_COPIES = 3


class PathFollowingSolver(GeneralSolver):
    """Our own primal-dual interior method, above all for semidefinite and dense models.

    Problem:
        minimise    x'Px / 2 + |Fx|^2 / 2 + c'x - sum_k w_k log det s_k + phi(s)
        subject to  s = Gx + h,  s in K,

        where K is a product of zero, nonnegative, second-order and semidefinite cones, and phi is a sum of entropies
        and powers of nonnegative slacks.

    Steps:
        `engine.py` chooses the primal or the dual, and a dense or a sparse Newton system. From the least-squares point
        of `start.py`, `method.py` then repeats:

        1. Factorise Newton's equations at the Nesterov-Todd scaling.
        2. Predictor: find the affine-scaling direction.
        3. Choose the centring parameter sigma from how far that direction gets.
        4. Corrector: find the direction that aims at sigma * mu, with a second-order correction.
        5. Go most of the way to the boundary of the cones, and update the scaling.

    Source:
        Mehrotra, "On the implementation of a primal-dual interior point method", 1992. The form for symmetric cones
        follows Vandenberghe, "The CVXOPT linear and quadratic cone program solvers", 2010. The exponent of sigma, and
        a fraction to the boundary that grows with the step, follow Toh, Todd and Tütüncü, "SDPT3: a Matlab
        software package for semidefinite programming", 1999. The handling of phi, the limit on how fast the residuals
        fall, and the restarts are our own.
    """

    name = "path-following"
    scope = "Linear, second-order and semidefinite cones; and `log`, `log_det`, `entr` or powers in the objective"
    method = "a primal-dual interior method through the Schur complement"

    def fits(self, program: Program) -> Fit:
        # The minimiser may lie on the edge of such a term's domain, which Newton's models cannot reach.
        needing_cones = [
            term for term in program.domain_terms if term.function.is_finite_at_edge and not _stays_in_objective(term)
        ]
        objection = objection_to_cones([*program.coupled, *needing_cones], ConeKind.SEMIDEFINITE)
        if objection:
            return Fit(False, objection)
        return Fit(True, "all its cones are symmetric")

    def absorbed(self, program: Program) -> list[Term]:
        return [term for term in program.domain_terms if _stays_in_objective(term) or _has_symmetric_cones(term)]

    def cost(self, program: Program) -> Cost:
        sizes = program.cached(ModelSizes)
        system_work, system_numbers = _newton_system_cost(program, sizes)
        orders = [function.order for _, function in sizes.spectral]
        cone_work = sum(_MATRIX_PRODUCTS * order**3 / BLAS_SPEEDUP + _MATRIX_PASSES * order**2 for order in orders)
        pass_work = _DATA_PASSES * sizes.entries + _VECTOR_PASSES * (sizes.size + sizes.height)
        iteration_work = ITERATION_OVERHEAD + system_work + cone_work + pass_work
        iterations = sizes.steps(self.absorbed(program)) * sizes.iterations
        numbers = system_numbers + _DATA_PASSES * (sizes.entries + sizes.height)
        return Cost(iterations * iteration_work, BYTES_PER_NUMBER * numbers)

    def method_for(self, program: Program, composite: CompositeTerms) -> Method:
        return ConicMethod(composite, answers, keeps_logarithms=True)


def _stays_in_objective(term: Term) -> bool:
    """Whether the method takes the term as it is: as a logarithm, or as a part of phi."""
    return isinstance(term.function, NegativeLog | NegativeLogDet) or is_slack_objective(term)


def _has_symmetric_cones(term: Term) -> bool:
    return not objection_to_cones([term], ConeKind.SEMIDEFINITE)


def _newton_system_cost(program: Program, sizes: ModelSizes) -> tuple[float, float]:
    """Estimate the operations in one iteration of the cheaper Newton system, and the numbers that it stores."""
    order = sizes.schur_order
    dense_work = dense_system_work(order) + sizes.entries * min(order, _LONG_ROW) / BLAS_SPEEDUP
    dense_cost = (dense_work, _FACTOR_COPIES * order**2)
    has_linear_cones_only = not (program.nonpolyhedral or sizes.spectral or sizes.added_unknowns)
    if not has_linear_cones_only or dense_work <= ITERATION_OVERHEAD:
        return dense_cost

    sparse_work = sizes.factor.products + _DATA_PASSES * (sizes.factor.entries + sizes.size)
    sparse_cost = (sparse_work, _FACTOR_COPIES * sizes.factor.entries)
    return min(dense_cost, sparse_cost)
