"""The test of a Farkas certificate, which proves that no x puts every argument Dx + d into its term's domain C.

Let sigma be the support function of C, so that <y, u> <= sigma(y) for all u in C. A vector y is a *normal* of C if
sigma(y) is finite. Suppose that normals *cancel*: sum(D'y) = 0. Then for every feasible x,

    sum <y, d> = sum <y, Dx + d> <= sum sigma(y).

The *separation* is sum(<y, d> - sigma(y)). If it is positive, there is no feasible x. If it is zero, every feasible x
attains each sigma(y), and so lies on the faces that the normals expose. That is a proof too if one of those faces is
empty, as the boundary of a logarithm's domain is. Otherwise, further multipliers may take the faces as given, which is
facial reduction.

Each sum is compared only with the absolute sum behind it, so no change of units can sway the test. The search for such
multipliers is in `solvers.proofs`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hpmodel.backend.functions.epigraph import Epigraph
from hpmodel.backend.functions.function import Function
from hpmodel.backend.functions.piecewise import Piecewise
from hpmodel.backend.functions.scalar import Scalar
from hpmodel.backend.functions.spectral.rule import Spectral
from hpmodel.backend.functions.spectral.special_cases import Semidefinite
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.judge.membership import (
    MATRIX_ROUNDING,
    ROUNDING,
    definite_support,
    has_open_domain,
    hides_entries,
    is_in_domain,
)
from hpmodel.backend.judge.system import TermSystem
from hpmodel.backend.linear.arrays import Array, compressed_rows, inner, max_abs
from hpmodel.backend.linear.operators.elementary import Matrix

# A conjugate whose domain is open at zero is evaluated just inside it, so numbers below this stand for zero.
_UNDERFLOW = 1e-200


class Infeasible(Exception):
    """Raised with a proof of infeasibility, which is one array of `multipliers` for each of the `terms`."""

    def __init__(self, terms: Sequence[Term], multipliers: list[Array]) -> None:
        self.terms = terms
        self.multipliers = multipliers


def proves_infeasibility(system: TermSystem, multipliers: Sequence[Array]) -> bool:
    """Whether the multipliers are normals that cancel, with a positive separation or with zero and an empty face."""
    relative_separation = _relative_separation(system, multipliers)
    if abs(relative_separation) <= ROUNDING:
        return any(_exposes_empty_face(term.function, y) for term, y in zip(system.terms, multipliers))
    return relative_separation > 0


def are_cancelling_normals(system: TermSystem, multipliers: Sequence[Array]) -> bool:
    """Whether sum(D'y) = 0 and every sigma(y) is finite, both up to rounding."""
    return _relative_separation(system, multipliers) > -np.inf


def exposed_faces(system: TermSystem, multipliers: Sequence[Array]) -> TermSystem | None:
    """One step of facial reduction: the same feasible set, with semidefinite cones cut down to their exposed faces.

    Returns None unless the multipliers are cancelling normals with a separation of zero, and some cone shrinks.
    """
    if not abs(_relative_separation(system, multipliers)) <= ROUNDING:
        return None
    terms = []
    for term, y in zip(system.terms, multipliers):
        terms += _restricted_to_face(term, y)
    return TermSystem(terms) if len(terms) > len(system.terms) else None


def separation(system: TermSystem, multipliers: Sequence[Array]) -> tuple[float, float]:
    """The sum of <y, d> - sigma(y) over the terms, and the absolute sum behind it."""
    total = 0.0
    absolute_sum = 0.0
    for term, y in zip(system.terms, multipliers):
        supports = _support_summands(term.function.domain(), y)
        # An offset whose multiplier is zero plays no part, even if it is infinite.
        offsets = np.where(y != 0, term.shift(), 0.0)
        total += inner(y, offsets) - supports.sum()
        absolute_sum += inner(np.abs(y), np.abs(offsets)) + np.abs(supports).sum()
    return total, absolute_sum


def _relative_separation(system: TermSystem, multipliers: Sequence[Array]) -> float:
    """The separation over its absolute sum, or minus infinity unless the multipliers are normals that cancel."""
    if not _cancel(system, multipliers):
        return -np.inf
    total, absolute_sum = separation(system, multipliers)
    if not np.isfinite(total):
        return -np.inf
    return total / absolute_sum if absolute_sum > _UNDERFLOW else 0.0


def _cancel(system: TermSystem, multipliers: Sequence[Array]) -> bool:
    """Whether |sum(D'y)| <= sum(rounding * |D|'|y|) holds for every variable."""
    rounding_errors = []
    for term, y in zip(system.terms, multipliers):
        rounding = MATRIX_ROUNDING if isinstance(term.function, Spectral) else ROUNDING
        rounding_errors.append(rounding * y)
    return bool((np.abs(system.adjoint(multipliers)) <= system.absolute_adjoint(rounding_errors)).all())


def _support_summands(domain: Function | None, y: Array) -> Array:
    """Numbers whose sum is sigma(y), which is infinite if y is no normal. None stands for the whole space."""
    if not y.any():
        return np.zeros(1)
    if domain is None:
        return np.array([np.inf])
    if domain.is_polyhedral:
        return domain.conjugate(y)
    if isinstance(domain, Epigraph):
        return _epigraph_support_summands(domain, y)
    if isinstance(domain, Spectral) and domain.is_matrix_cone:
        # The cone is self-dual, so its normals are the negatives of its members.
        is_normal = _is_symmetric(domain, y) and is_in_domain(domain, -y, ROUNDING * np.abs(y))
        return np.array([0.0 if is_normal else np.inf])
    return _conjugates(domain, y)


def _epigraph_support_summands(epigraph: Epigraph, y: Array) -> Array:
    """For f(u) <= t, sigma(v, -m) is m f*(v / m) if m > 0. If m = 0, it is the support function of the domain of f."""
    function = epigraph.inner
    v, minus_m = epigraph.split(y)
    if (minus_m > 0).any() or hides_entries(epigraph, np.concatenate([v, -minus_m])):
        return np.array([np.inf])
    is_active = minus_m < 0
    m = np.where(is_active, -minus_m, 1.0)
    from_graph = m * _conjugates(function, v / function.to_entries(m))
    from_domain = _support_summands(function.domain(), np.where(function.to_entries(is_active), 0.0, v))
    return np.concatenate([from_graph[is_active], from_domain])


def _conjugates(function: Function, y: Array) -> Array:
    """Each row's conjugate, which is infinite unless y is in the conjugate's domain up to rounding."""
    admissible, conjugates = function.dual_pair(y)
    # An eigendecomposition spreads the rounding of the largest entry over the whole matrix.
    sizes = max_abs(y) if isinstance(function, Spectral) else np.abs(y)
    was_moved = np.abs(admissible - y) > ROUNDING * sizes + _UNDERFLOW
    return np.where(function.row_sums(was_moved) == 0, conjugates, np.inf)


def _is_symmetric(function: Spectral, y: Array) -> bool:
    matrix = y.reshape(function.order, function.order)
    return bool((np.abs(matrix - matrix.T) <= ROUNDING * np.abs(matrix)).all())


def _exposes_empty_face(function: Function, y: Array) -> bool:
    """Whether sigma(y) is a limit that no point attains at which the function is finite."""
    if not isinstance(function, Epigraph):
        return has_open_domain(function) and bool(y.any())
    inner_function = function.inner
    v, minus_m = function.split(y)
    # Where m = 0, a nonzero v exposes the boundary of the domain of f.
    if has_open_domain(inner_function) and v[inner_function.to_entries(minus_m == 0)].any():
        return True
    # Where m > 0, the face is the point at which f has the slope v / m. That of exp for the slope zero is at infinity.
    if not (isinstance(inner_function, Scalar) and inner_function.is_invertible) or inner_function.has_flat_parts:
        return False
    is_active = minus_m < 0
    tangent_points = inner_function.inverse_slope(v[is_active] / -minus_m[is_active])
    return bool(np.isinf(tangent_points).any())


def _restricted_to_face(term: Term, y: Array) -> list[Term]:
    """Terms that describe the face which y exposes, if the term is a semidefinite cone; otherwise the term itself.

    If -Y is definite on some rows and <Y, U> = 0, a semidefinite U vanishes on those rows and their columns.
    """
    if not isinstance(term.function, Semidefinite):
        return [term]
    order = term.function.order
    vanishes = definite_support(-y.reshape(order, order))
    if vanishes.all() or not vanishes.any():
        return [term]

    entries = np.arange(order**2).reshape(order, order)
    block = entries[np.ix_(~vanishes, ~vanishes)]
    border = np.setdiff1d(entries, block)
    mirrored_border = entries.T.ravel()[border]

    # The cone constrains only the symmetric part of its argument, so only that part must vanish.
    matrix = compressed_rows(term.matrix())
    offsets = term.shift()
    equalities = replace(
        term.on_entries(Piecewise.interval(0.0, 0.0), border),
        operator=Matrix((matrix[border] + matrix[mirrored_border]) / 2),
        offset=(offsets[border] + offsets[mirrored_border]) / 2,
    )
    return [equalities, term.on_entries(Semidefinite(len(block)), block.ravel())]
