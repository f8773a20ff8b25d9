"""A first point inside the domain of f and g."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hpmodel.backend.functions.penalties import Penalty, Simplex
from hpmodel.backend.functions.smooth import Point, Smooth
from hpmodel.backend.linear.arrays import TINY, Array
from hpmodel.backend.linear.operators import Gather, OuterProducts

_SMALL_SIMPLEX = 30  # up to here, a start at its centre fits the first working set
_SAMPLED_POINTS = 5000  # of a design, among which a spanning set is looked for first
_MENDS, _FAR_CHEAPER = 6, 10  # vertices that a face may gain, and the ratio of prices at which it does
_FACE_SIZES = 10, 100  # of the cheapest variables, tried until f is finite on their face


def spanning_columns(vectors: Array) -> Array:
    """As many columns as there are rows, each the farthest from the span of those before: pivoted Gram-Schmidt."""
    distances = np.einsum("ij,ij->j", vectors, vectors)
    basis, chosen = np.zeros((0, len(vectors))), []
    for _ in range(len(vectors)):
        chosen.append(int(np.argmax(distances)))
        fresh = vectors[:, chosen[-1]] - basis.T @ (basis @ vectors[:, chosen[-1]])
        basis = np.vstack([basis, fresh / (np.linalg.norm(fresh) + TINY)])
        distances -= (basis[-1] @ vectors) ** 2
    return np.unique(chosen)


def _mended(smooth: Smooth, simplex: Simplex, face: Array) -> Array:
    """The face's centre, with vertices added while one is far cheaper. Newton's steps only double a tiny likelihood."""
    for _ in range(_MENDS):
        point = smooth.at(simplex.spread_over(face))
        costs = point.gradient / simplex.coefficients
        if smooth.is_quadratic or not costs.min() < _FAR_CHEAPER * min(costs[face].mean(), 0):
            break
        face = np.union1d(face, [np.argmin(costs)])
    return point.x


def _guesses(smooth: Smooth, penalty: Penalty) -> Iterator[Array]:
    if isinstance(penalty, Simplex) and smooth.size > _SMALL_SIMPLEX:  # a small face keeps the working set small
        for operator in smooth.operators:
            if isinstance(operator, OuterProducts):
                stride = 1 + smooth.size // _SAMPLED_POINTS
                yield penalty.spread_over(stride * spanning_columns(operator.vectors[:, ::stride]))
                yield penalty.spread_over(spanning_columns(operator.vectors))
        if smooth.terms:
            costs = smooth.at(penalty.minimiser()).gradient / penalty.coefficients
            for count in _FACE_SIZES:
                yield _mended(smooth, penalty, np.argsort(costs)[:count])
    yield penalty.minimiser()
    inside = np.zeros(smooth.size)
    for term in smooth.terms:
        if isinstance(gather := term.operator, Gather) and term.function.domain() is not None:
            wanted = term.function.interior_point(gather.shape[0]) - term.shift()
            inside[gather.index] = np.nan_to_num(wanted / gather.scale / (1.0 if term.scale is None else term.scale))
    for guess in (inside, np.ones(smooth.size)):
        yield penalty.projected(guess)


def is_usable(point: Point) -> bool:
    return bool(np.isfinite(point.value) and np.isfinite(point.gradient).all())


def guessed_start(smooth: Smooth, penalty: Penalty, warm: Array | None) -> Point | None:
    """The first of a few natural guesses that lies in the domain, or the warm start if that is better."""
    cold = next((point for point in map(smooth.at, _guesses(smooth, penalty)) if np.isfinite(point.value)), None)
    if warm is not None:
        point = smooth.at(penalty.projected(warm))
        if is_usable(point) and (cold is None or point.value + penalty.change(cold.x, point.x) < cold.value):
            return point
    return cold
