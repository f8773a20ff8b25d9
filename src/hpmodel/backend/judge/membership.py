"""Whether a point lies in a set up to rounding. The proofs of infeasibility and unboundedness rest on these tests.

Each entry may be off by a margin of its own, which is a fraction of the absolute sum behind it. So a point that passes
lies exactly in the set for data that differs by that fraction, whatever the units of the variables and rows.
"""

from __future__ import annotations

import numpy as np

from hpmodel.backend.functions.epigraph import Epigraph
from hpmodel.backend.functions.function import Function
from hpmodel.backend.functions.norms import Norm
from hpmodel.backend.functions.perspective import Perspective
from hpmodel.backend.functions.spectral.rule import Spectral
from hpmodel.backend.linear.arrays import Array, divide_or_zero

# A long sum that is zero in exact arithmetic is left with up to this fraction of its absolute sum.
ROUNDING = 1e-13

# On the boundary of the semidefinite cone more is allowed, since a point there is the double root of an equation.
MATRIX_ROUNDING = 1e-11

# A square below this fraction of a squared norm cannot safely be told from the rounding of that norm. The same holds
# for an eigenvalue of a matrix with a unit diagonal.
_VISIBLE = 1e-10


def without_rounding(values: Array, absolute_sums: Array) -> Array:
    """The values, with zero in place of each that is within the rounding of its absolute sum."""
    return np.where(np.abs(values) > ROUNDING * absolute_sums, values, 0.0)


def nearest_inside(function: Function, u: Array) -> Array:
    """A point of the function's domain near u.

    It is the projection, except that an epigraph f(u) <= t is reached by raising t, as the user would measure it.
    """
    if isinstance(function, Epigraph):
        inner_u, t = function.split(u)
        inner_u = nearest_inside(function.inner, inner_u)
        return np.concatenate([inner_u, np.maximum(t, function.inner.value(inner_u))])
    domain = function.domain()
    if domain is None or function.is_inside(u):
        return u
    projection, _ = domain.prox(u, np.ones(len(u) // domain.width))
    return projection


def has_open_domain(function: Function) -> bool:
    """Whether the function is infinite on the boundary of its domain, as -log is."""
    return function.domain() is not None and not (function.is_finite_at_edge or function.is_indicator)


def is_in_domain(function: Function, u: Array, margin: Array) -> bool:
    """Whether u lies in the closure of the function's domain, if each entry may move by its margin.

    A perspective y f(x / y) that is infinite at y = 0 < x rejects such a pair, although it is in the closure.
    """
    domain = function.domain()
    if domain is None:
        return True
    if isinstance(function, Perspective) and function.is_steep:
        x_is_positive = (u > margin)[0::2]
        y_cannot_be_positive = (u <= -margin)[1::2]
        if (x_is_positive & y_cannot_be_positive).any():
            return False
    if domain.is_polyhedral:
        return bool(((u + margin >= domain.lower) & (u - margin <= domain.upper)).all())
    if isinstance(domain, Epigraph):
        return _is_in_epigraph(domain, u, margin)
    if isinstance(domain, Spectral) and domain.scalar.is_polyhedral:
        return _has_eigenvalues_within_bounds(domain, u, margin)
    return bool((np.abs(nearest_inside(domain, u) - u) <= margin).all())


def least_value(function: Function, u: Array, margin: Array) -> Array:
    """Each row's least value among u itself, and u moved by the margin upwards, downwards and towards zero."""
    trials = (u, u + margin, u - margin, u - np.clip(u, -margin, margin))
    return np.fmin.reduce([function.value(nearest_inside(function, trial)) for trial in trials])


def _is_in_epigraph(epigraph: Epigraph, u: Array, margin: Array) -> bool:
    inner_u, t = epigraph.split(u)
    inner_margin, t_margin = epigraph.split(margin)
    is_below = least_value(epigraph.inner, inner_u, inner_margin) <= t + t_margin
    return bool(is_below.all()) and is_in_domain(epigraph.inner, inner_u, inner_margin)


def _has_eigenvalues_within_bounds(domain: Spectral, u: Array, margin: Array) -> bool:
    """Whether U - lower * I and upper * I - U are semidefinite, for whichever bounds are finite."""
    matrix = u.reshape(domain.order, domain.order)
    identity = np.eye(domain.order)
    for sign, bound in ((1, domain.scalar.lower), (-1, domain.scalar.upper)):
        if not np.isfinite(bound).all():
            continue
        if not _is_semidefinite(sign * (matrix - bound * identity), margin.reshape(matrix.shape)):
            return False
    return True


def _is_semidefinite(matrix: Array, margin: Array) -> bool:
    """Whether the least eigenvalue is at least -`MATRIX_ROUNDING`, once the diagonal is raised by its margin.

    The matrix is first scaled to a unit diagonal, so that the accuracy of its eigenvalues depends on no units. A row
    with a zero on the diagonal cannot be scaled, and must vanish up to its margin.
    """
    matrix = (matrix + matrix.T) / 2
    margin = (margin + margin.T) / 2
    diagonal = matrix.diagonal() + margin.diagonal()
    if (diagonal < 0).any() or not np.isfinite(matrix).all():
        return False
    must_vanish = diagonal == 0
    if (np.abs(matrix) > margin)[must_vanish].any():
        return False
    scales = divide_or_zero(np.ones(len(diagonal)), np.sqrt(diagonal))
    scaled = scales[:, None] * matrix * scales
    np.fill_diagonal(scaled, 1.0)
    least_eigenvalue = np.linalg.eigvalsh(scaled)[0]
    return bool(least_eigenvalue >= -MATRIX_ROUNDING)


def definite_support(matrix: Array) -> Array:
    """A mask of the rows with a positive diagonal if the matrix is clearly definite on them, and otherwise of none."""
    support = matrix.diagonal() > 0
    scales = 1 / np.sqrt(matrix.diagonal()[support])
    block = ((matrix + matrix.T) / 2)[np.ix_(support, support)]
    least_eigenvalue = np.linalg.eigvalsh(scales[:, None] * block * scales).min(initial=1.0)
    return support if least_eigenvalue > _VISIBLE else np.zeros_like(support)


def hides_entries(cone: Function, u: Array) -> bool:
    """Whether u lies on the boundary of a second-order cone, with an entry whose square is lost in the norm.

    Such a vector seems to be in the cone although it may be outside: (1, 1e-9) has the norm 1 in floating point.
    """
    if not (isinstance(cone, Epigraph) and isinstance(cone.inner, Norm)):
        return False
    norm = cone.inner
    entries, t = cone.split(u)
    is_on_boundary = norm.value(entries) > (1 - ROUNDING) * t
    is_lost = (entries != 0) & (entries**2 < _VISIBLE * norm.to_entries(t**2))
    return bool((is_lost & norm.to_entries(is_on_boundary)).any())
