"""The constants that the theorems need, carried up from each function's facts to f and g by the rules of calculus.

The symbols are the paper's: f is L-smooth and mu-strongly convex, it is (M, kappa)-generalised self-concordant or a
barrier with the parameter nu, and g is Lipschitz with the constant Lg. Each is computed when it is first read, since
a plain solve needs none of them.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpmodel.backend.functions.terms import Term
from hpmodel.backend.linear.arrays import Array
from hpmodel.backend.linear.curvature import Curvature
from hpmodel.backend.linear.hessian import Hessian
from hpmodel.backend.linear.operators.elementary import Gather
from hpmodel.canon.explain.eigenvalues import largest_eigenvalue, operator_norm
from hpmodel.canon.form import CanonicalForm
from hpmodel.lazy import cached_property

# With more variables than this, the least eigenvalue of a dense Hessian would take over a second.
_LARGEST_DENSE_HESSIAN = 2000
# A computed eigenvalue can be wrong by this fraction of the largest one.
_EIGENVALUE_ROUNDING = 1e-13


class Concordance(NamedTuple):
    """The constants M and kappa in |f'''| <= M f''^(kappa / 2)."""

    constant: float
    order: float


class Constants:
    """The constants of one canonical form. Each is valid only if the matching check in `routes.py` holds."""

    def __init__(self, form: CanonicalForm) -> None:
        self.form = form
        self.smooth = form.smooth

    @cached_property
    def smoothness(self) -> float:
        """L, the largest eigenvalue of an upper bound on the Hessian of f."""
        parts = []
        for term in self.smooth.terms:
            curvature = _bounding_curvature(term, term.function.facts.smoothness)
            parts.append((term.operator, curvature))
        return largest_eigenvalue(Hessian(self.smooth.ridge, tuple(parts)))

    @cached_property
    def convex_terms(self) -> list[Term]:
        """The terms of f whose curvature has a known lower bound."""
        return [
            term for term in self.smooth.terms if term.function.is_quadratic or term.function.facts.strong_convexity > 0
        ]

    @cached_property
    def strong_convexity(self) -> float:
        """mu, a lower bound on the curvature of f. It is zero unless it stands clear of rounding."""
        diagonal = self.smooth.ridge
        coupled_parts = []
        for term in self.convex_terms:
            curvature = _bounding_curvature(term, term.function.facts.strong_convexity)
            if isinstance(term.operator, Gather) and curvature.is_diagonal:
                diagonal = diagonal + term.operator.adjoint(term.operator.scale * curvature.diagonal)
            else:
                coupled_parts.append((term.operator, curvature))
        least_diagonal = float(diagonal.min())
        # If more variables have the least diagonal than there are rows, the rows vanish on some direction among them.
        rows = sum(operator.shape[0] for operator, _ in coupled_parts)
        if rows < np.count_nonzero(diagonal == least_diagonal) or self.form.size > _LARGEST_DENSE_HESSIAN:
            return least_diagonal
        matrix = Hessian(diagonal, tuple(coupled_parts)).block(np.arange(self.form.size))
        spectrum = np.linalg.eigvalsh(matrix)
        return float(max(least_diagonal, spectrum[0] - _EIGENVALUE_ROUNDING * spectrum[-1]))

    @property
    def is_strongly_convex(self) -> bool:
        return bool(self.smooth.ridge.all()) or self.strong_convexity > 0

    @cached_property
    def concordances(self) -> list[Concordance]:
        """The constants of each term of f that is not quadratic.

        For the sum of w_i phi(a_i'x), the constant is the largest of w_i^(1 - kappa/2) M_phi |a_i|^(3 - kappa).
        """
        concordances = []
        for term in self.smooth.terms:
            facts = term.function.facts
            if facts.concordance == 0:
                continue
            order = facts.concordance_order
            has_weight = term.weights > 0
            row_constants = term.weights[has_weight] ** (1 - order / 2) * facts.concordance
            if order != 3:
                row_constants = row_constants * _row_lengths(term)[has_weight] ** (3 - order)
            concordances.append(Concordance(float(row_constants.max()), order))
        return concordances

    @cached_property
    def self_concordance(self) -> float:
        """The constant M at kappa = 3, which for a strongly convex f is M / mu^((3 - kappa) / 2)."""
        at_order_three = [
            constant / self.strong_convexity ** ((3 - order) / 2) for constant, order in self.concordances
        ]
        return max(at_order_three, default=0.0)

    @cached_property
    def barrier_scale(self) -> float:
        """The factor on the objective that makes f a standard barrier, by bringing its least weight to one."""
        return 1 / min(float(term.weights.min()) for term in self.smooth.terms)

    @cached_property
    def barrier_parameter(self) -> float:
        """nu, once the objective is multiplied by `barrier_scale`."""
        parameters = [term.function.facts.barrier * float(term.weights.sum()) for term in self.smooth.terms]
        return self.barrier_scale * sum(parameters)

    @cached_property
    def lipschitz(self) -> float:
        """Lg, the Lipschitz constant of g on its domain in the Euclidean norm. An indicator adds nothing to it."""
        total = 0.0
        for term in self.form.nonsmooth:
            if term.function.is_indicator:
                continue
            least_slope, greatest_slope = term.function.slope_range()
            steepest = term.weights * np.maximum(-least_slope, greatest_slope)
            total += float(np.linalg.norm(steepest) * operator_norm(term.operator))
        return total


def _bounding_curvature(term: Term, bound: float) -> Curvature:
    """The term's Hessian if that is constant, and otherwise what a bound on its function's curvature gives."""
    if term.function.is_quadratic:
        _, _, curvature = term.expand(np.zeros(term.operator.shape[0]))
        return curvature
    diagonal = bound * term.function.to_entries(term.weights)
    return Curvature(diagonal if term.scale is None else diagonal * term.scale**2)


def _row_lengths(term: Term) -> Array:
    """For each row of the term's function, the Frobenius norm of its rows of the matrix."""
    lengths = term.operator.row_norms()
    if term.scale is not None:
        lengths = lengths * np.abs(term.scale)
    return np.sqrt(term.function.row_sums(lengths**2))
