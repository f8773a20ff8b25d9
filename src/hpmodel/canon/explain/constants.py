"""Calculus rules that carry the atoms' facts up to f and g. Each constant is computed when first asked for."""

from __future__ import annotations

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh

from hpmodel.backend.functions.terms import Term
from hpmodel.backend.linear.arrays import Array
from hpmodel.backend.linear.curvature import Curvature
from hpmodel.backend.linear.hessian import Hessian
from hpmodel.backend.linear.operators import Gather
from hpmodel.canon.form import CanonicalForm
from hpmodel.lazy import cached_property

_LARGEST_DENSE = 2000


def largest_eigenvalue(hessian: Hessian) -> float:
    size = len(hessian.diagonal)
    if not hessian.parts:
        return float(hessian.diagonal.max())
    if size <= 300:
        return float(np.linalg.eigvalsh(hessian.block(np.arange(size)))[-1])
    start = np.random.default_rng(0).standard_normal(size)
    if not hessian.apply(start).any():
        return 0.0
    operator = LinearOperator((size, size), hessian.apply, dtype=float)
    return (1 + 1e-5) * float(eigsh(operator, 1, which="LA", v0=start, tol=1e-6)[0][0])


def _bounding_curvature(term: Term, bend: float) -> Curvature:
    """The term's Hessian if it is constant, and otherwise the bound that one of its facts gives."""
    if term.function.is_quadratic:
        return term.expand(np.zeros(term.operator.shape[0]))[2]
    return Curvature(bend * term.function.to_entries(term.weights) * (1.0 if term.scale is None else term.scale**2))


class Constants:
    def __init__(self, form: CanonicalForm) -> None:
        self.form, self.smooth = form, form.smooth

    @cached_property
    def smoothness(self) -> float:
        """L."""
        parts = tuple((t.operator, _bounding_curvature(t, t.function.facts.smoothness)) for t in self.smooth.terms)
        return largest_eigenvalue(Hessian(self.smooth.ridge, parts))

    @cached_property
    def convex_terms(self) -> list[Term]:
        return [t for t in self.smooth.terms if t.function.is_quadratic or t.function.facts.strong_convexity > 0]

    @cached_property
    def strong_convexity(self) -> float:
        """mu: a lower bound that is zero unless it stands clear of rounding."""
        diagonal, parts = self.smooth.ridge, []
        for term in self.convex_terms:
            curvature = _bounding_curvature(term, term.function.facts.strong_convexity)
            if isinstance(term.operator, Gather) and curvature.is_diagonal:
                diagonal = diagonal + term.operator.adjoint(term.operator.scale * curvature.diagonal)
            else:
                parts.append((term.operator, curvature))
        if not parts or self.form.size > _LARGEST_DENSE:
            return float(diagonal.min())
        matrix = Hessian(diagonal, tuple(parts)).block(np.arange(self.form.size))
        spectrum = np.linalg.eigvalsh(matrix)
        return float(max(diagonal.min(), spectrum[0] - 1e-13 * spectrum[-1]))

    @property
    def is_strongly_convex(self) -> bool:
        return bool(self.smooth.ridge.all()) or self.strong_convexity > 0

    @cached_property
    def concordances(self) -> list[tuple[float, float]]:
        """(M, kappa) for each term that is not quadratic: M = max w^(1 - kappa/2) M_phi |a|^(3 - kappa)."""
        pairs = []
        for term in self.smooth.terms:
            facts, counted = term.function.facts, term.weights > 0
            if facts.concordance > 0:
                order = facts.concordance_order
                lengths = _row_lengths(term)[counted] ** (3 - order) if order != 3 else 1.0
                pairs.append(
                    (float(np.max(term.weights[counted] ** (1 - order / 2) * facts.concordance * lengths)), order)
                )
        return pairs

    @cached_property
    def self_concordance(self) -> float:
        """The M of kappa = 3 that strong convexity turns those into."""
        return max((m / self.strong_convexity ** ((3 - order) / 2) for m, order in self.concordances), default=0.0)

    @cached_property
    def barrier_scale(self) -> float:
        """The factor that brings the least weight to one."""
        return 1 / min(float(term.weights.min()) for term in self.smooth.terms)

    @cached_property
    def barrier_parameter(self) -> float:
        """nu, after that scaling."""
        return self.barrier_scale * sum(
            term.function.facts.barrier * float(term.weights.sum()) for term in self.smooth.terms
        )

    @cached_property
    def lipschitz(self) -> float:
        """L_g in the Euclidean norm. An indicator adds nothing."""
        total = 0.0
        for term in self.form.nonsmooth:
            function = term.function
            if function.is_indicator:
                continue
            least_slope, greatest_slope = function.slope_range()
            slopes = np.maximum(-least_slope, greatest_slope)
            gram = Hessian(np.zeros(self.form.size), ((term.operator, Curvature(np.ones(term.operator.shape[0]))),))
            stretch = (
                term.operator.column_norms.max()
                if isinstance(term.operator, Gather)
                else largest_eigenvalue(gram) ** 0.5
            )
            total += float(np.linalg.norm(term.weights * slopes) * stretch)
        return total


def _row_lengths(term: Term) -> Array:
    """For each row of the function, the Frobenius norm of its rows of the matrix."""
    lengths = term.operator.row_norms() * (1.0 if term.scale is None else np.abs(term.scale))
    return np.sqrt(term.function.row_sums(lengths**2))
