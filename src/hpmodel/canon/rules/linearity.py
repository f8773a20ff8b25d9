"""The rule for integer models: linear constraints must be able to describe every term."""

from __future__ import annotations

from collections.abc import Sequence

from hpmodel.backend.functions.cones import ConeKind
from hpmodel.canon.lowering import Lowering
from hpmodel.canon.terms import LoweredTerm, TermList
from hpmodel.errors import SolverError
from hpmodel.expressions.expression import Expression, postorder


def require_linear(terms: TermList, roots: Sequence[Expression]) -> None:
    """Raise an error that names a curved term, if there is one. The terms came from the expressions `roots`."""
    curved = _first_curved_term(terms)
    if curved is None:
        return
    nodes = postorder(roots, skip=Expression.is_affine)
    is_users_own = any(node is curved.sources[0] for node in nodes)
    # Otherwise the term may belong to an atom's definition, which the user has never seen.
    culprit = curved.sources[0] if is_users_own else next(filter(_is_curved, nodes), curved.sources[0])
    raise SolverError(
        f"A model with integer or boolean variables must be linear, and {culprit} is not. It may use abs, "
        "max, norm1 and other piecewise linear atoms. Otherwise it needs a solver such as SCIP, through CVXPY."
    )


def _first_curved_term(terms: TermList) -> LoweredTerm | None:
    for term in terms.stacked():
        cone = term.function.cone
        if cone is None or cone > ConeKind.NONNEGATIVE or term.function.is_smooth:
            return term
    return None


def _is_curved(node: Expression) -> bool:
    lowering = Lowering()
    total = lowering.form(node.sum() if node.is_convex() else -node.sum())
    return _first_curved_term(TermList.of(lowering, total)) is not None
