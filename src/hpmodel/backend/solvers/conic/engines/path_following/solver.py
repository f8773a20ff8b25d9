"""The path-following method as an entry in the table of solvers: which models it fits, and what it costs."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hpmodel.backend.functions.cones import ConeKind
from hpmodel.backend.functions.scalar import NegativeLog
from hpmodel.backend.functions.spectral.special_cases import NegativeLogDet
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.memory import BYTES_PER_NUMBER
from hpmodel.backend.program import Program
from hpmodel.backend.solvers.conic.engines.path_following.engine import SMALL_BESIDE_SPARSE, answers
from hpmodel.backend.solvers.conic.method import ConicMethod
from hpmodel.backend.solvers.general.newton_step import CompositeTerms, Method
from hpmodel.backend.solvers.general.solver import GeneralSolver
from hpmodel.backend.solvers.selection.sizes import ModelSizes, objection_to_cones
from hpmodel.backend.solvers.selection.structure import is_slack_objective, worth_cones
from hpmodel.backend.solvers.solver import Cost, Fit

# About this many copies of the data are held in memory.
_DATA_COPIES = 15

# Rows with more entries than this are few, so the Schur complement's cost counts none as longer.
_LONG_ROW = 1000

# A Newton system holds about this many arrays of the size of its factor.
_FACTOR_COPIES = 3


class PathFollowingSolver(GeneralSolver):
    """Our own primal-dual interior method, above all for semidefinite, dense and large models.

    Problem:
        minimise    x'Px / 2 + |Fx|^2 / 2 + c'x - sum_k w_k log det s_k + phi(s)
        subject to  s = Gx + h,  s in K,

        where K is a product of zero, nonnegative, second-order, semidefinite, exponential and power cones, and phi is
        a sum of entropies and powers of nonnegative slacks.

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
        software package for semidefinite programming", 1999. The last two cones have their source in
        `cones/asymmetric.py`. The handling of phi, the limit on how fast the residuals fall, and the restarts are our
        own.
    """

    name = "path-following"
    scope = "Every built-in atom but `von_neumann_entr`"
    method = "a primal-dual interior method, with a dense Schur complement or a supernodal sparse factorisation"

    def fits(self, program: Program) -> Fit:
        # The minimiser may lie on the edge of such a term's domain, which Newton's models cannot reach.
        needing_cones = [
            term for term in program.domain_terms if term.function.is_finite_at_edge and not _stays_in_objective(term)
        ]
        objection = objection_to_cones([*program.coupled, *needing_cones], ConeKind.POWER)
        if objection:
            return Fit(False, objection)
        return Fit(True, "it has all the cones that the model needs")

    def absorbed(self, program: Program) -> list[Term]:
        return worth_cones(program)

    def cost(self, program: Program) -> Cost:
        sizes = program.cached(ModelSizes)
        absorbed = self.absorbed(program)
        steps = sizes.steps(absorbed)
        exponential_cones = sizes.exponential_cones([term for term in absorbed if not _stays_in_objective(term)])
        orders = np.array([function.order for _, function in sizes.spectral], float)
        # Cones of one kind and size are handled together, and the interpreter's time goes by the number of such blocks.
        widths = {term.function.width for term in program.nonpolyhedral}
        common = {
            "blocks": 1 + len(widths) + bool(sizes.added_unknowns),
            "exponential blocks": bool(exponential_cones),
            "exponential cones": exponential_cones,
            "vectors": sizes.length,
            "data": sizes.model_entries,
            "matrix entries": np.sum(orders**2),
            "matrix products": np.sum(orders**3),
        }
        costs = []
        for of_system, stored in _newton_systems(sizes):
            amounts = {kind: steps * sizes.iterations * amount for kind, amount in (common | of_system).items()}
            memory = BYTES_PER_NUMBER * (_FACTOR_COPIES * stored + _DATA_COPIES * (sizes.entries + sizes.height))
            costs.append(Cost.priced(self.name, sizes.amounts_for_models(steps) | amounts, memory))
        return min(costs, key=Cost.ranking)

    def method_for(self, program: Program, composite: CompositeTerms) -> Method:
        return ConicMethod(composite, answers, keeps_logarithms=True)


def _stays_in_objective(term: Term) -> bool:
    """Whether the method takes the term as it is: as a logarithm, or as a part of phi."""
    return isinstance(term.function, NegativeLog | NegativeLogDet) or is_slack_objective(term)


def _newton_systems(sizes: ModelSizes) -> Iterator[tuple[dict[str, float], float]]:
    """For the dense and the sparse Newton system, yield the work of one iteration and the entries of the factor."""
    order = sizes.schur_order
    dense = {
        "dense entries": order**2,
        "dense products": order**3,
        "Gram products": sizes.model_entries * min(order, _LONG_ROW),
    }
    yield dense, order**2
    if order <= SMALL_BESIDE_SPARSE:
        return

    # The scaled rows of a matrix cone are full on the variables that enter it.
    entries, products = sizes.factor
    scaling_products = 0.0
    for term, function in sizes.spectral:
        rows = function.order * (function.order + 1) / 2
        columns = min(sizes.size, term.operator.entries())
        entries += rows * columns
        products += rows * columns**2 / 2
        scaling_products += columns * function.order**3
    yield {"factor entries": entries, "factor products": products + scaling_products}, entries
