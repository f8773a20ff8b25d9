"""Whether a point lies in a set, up to a slack for each entry. No test here compares one entry's size with another's.

The slack of an entry is a share of the terms that were summed to give it. So a point that passes lies exactly in the
set for data that differs by that share, whatever the units of the variables and rows.
"""

from __future__ import annotations

import numpy as np

from hpmodel.backend.functions.epigraph import Epigraph
from hpmodel.backend.functions.function import Function
from hpmodel.backend.functions.norms import Norm
from hpmodel.backend.functions.perspective import Perspective
from hpmodel.backend.functions.spectral import Spectral
from hpmodel.backend.judge.pairing import nearest_inside
from hpmodel.backend.linear.arrays import Array, ratio

ROUNDING = 1e-13  # of a sum's terms: what is left of a long sum that is zero in exact arithmetic
MATRIX_ROUNDING = (
    1e-11  # likewise on the edge of the semidefinite cone, where a point is the double root of an equation
)
_VISIBLE = 1e-10  # of a squared norm: a smaller square is not told from its rounding with any margin


def without_rounding(values: Array, sizes: Array) -> Array:
    return np.where(np.abs(values) > ROUNDING * sizes, values, 0.0)


def is_in_domain(function: Function, u: Array, slack: Array) -> bool:
    """In its closure."""
    domain = function.domain()
    if domain is None:
        return True
    if isinstance(function, Perspective) and function.is_steep and ((u > slack)[0::2] & (u <= -slack)[1::2]).any():
        return False
    if domain.is_polyhedral:
        return bool(((u + slack >= domain.lower) & (u - slack <= domain.upper)).all())
    if isinstance(domain, Epigraph):
        (rows, levels), (row_slack, level_slack) = domain.split(u), domain.split(slack)
        is_below = least_value(domain.inner, rows, row_slack) <= levels + level_slack
        return bool(is_below.all()) and is_in_domain(domain.inner, rows, row_slack)
    if isinstance(domain, Spectral) and domain.scalar.is_polyhedral:
        bounds = domain.scalar
        shape, identity = (domain.order, domain.order), np.eye(domain.order)
        ends = [(sign, end) for sign, end in ((1, bounds.lower), (-1, bounds.upper)) if np.isfinite(end).all()]
        return all(
            _is_semidefinite(sign * (u.reshape(shape) - end * identity), slack.reshape(shape)) for sign, end in ends
        )
    return bool((np.abs(nearest_inside(domain, u) - u) <= slack).all())


def has_open_domain(function: Function) -> bool:
    return function.domain() is not None and not (function.is_finite_at_edge or function.is_indicator)


def least_value(function: Function, u: Array, slack: Array) -> Array:
    """For each row, the least value among a few points within the slack."""
    trials = (u, u + slack, u - slack, u - np.clip(u, -slack, slack))
    return np.fmin.reduce([function.value(nearest_inside(function, trial)) for trial in trials])


def _is_semidefinite(matrix: Array, slack: Array) -> bool:
    """With a unit diagonal, the eigenvalues of a matrix are found to an accuracy that no unit sways."""
    matrix, slack = (matrix + matrix.T) / 2, (slack + slack.T) / 2
    diagonal = matrix.diagonal() + slack.diagonal()
    is_empty = diagonal <= 0
    if (diagonal < 0).any() or (np.abs(matrix) > slack)[is_empty].any() or not np.isfinite(matrix).all():
        return False
    units = ratio(np.ones(len(diagonal)), np.sqrt(diagonal))
    scaled = units[:, None] * matrix * units
    np.fill_diagonal(scaled, 1.0)
    return bool(np.linalg.eigvalsh(scaled)[0] >= -MATRIX_ROUNDING)


def definite_support(matrix: Array) -> Array:
    """The rows with a positive diagonal if the matrix is clearly definite on them, and otherwise none."""
    support = matrix.diagonal() > 0
    units = 1 / np.sqrt(matrix.diagonal()[support])
    scaled = units[:, None] * ((matrix + matrix.T) / 2)[np.ix_(support, support)] * units
    return support & bool(np.linalg.eigvalsh(scaled).min(initial=1.0) > _VISIBLE)


def hides_entries(cone: Function, u: Array) -> bool:
    """Whether a row lies on the edge of a second-order cone with an entry whose square is lost in the norm.

    Such a ray seems to follow the edge, although it may cross it: (1, 1e-9) has the norm 1 in floating point.
    """
    if not (isinstance(cone, Epigraph) and isinstance(cone.inner, Norm)):
        return False
    rows, levels = cone.split(u)
    is_on_edge = cone.inner.value(rows) > (1 - ROUNDING) * levels
    is_lost = (rows != 0) & (rows**2 < _VISIBLE * cone.inner.to_entries(levels**2))
    return bool((is_lost & cone.inner.to_entries(is_on_edge)).any())
