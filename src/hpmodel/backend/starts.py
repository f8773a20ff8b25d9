"""A first point inside the domain of f and g."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from hpmodel.backend.arrays import Array
from hpmodel.backend.composite.solver import CompositeSolver
from hpmodel.backend.metrics import Newton
from hpmodel.backend.model import Deadline, Model, Step, Target
from hpmodel.backend.operators import Gather, OuterProducts
from hpmodel.backend.penalties import Penalty, Simplex
from hpmodel.backend.smooth import Point, Smooth
from hpmodel.backend.terms import Term


def spanning_columns(vectors: Array) -> Array:
    """As many columns as there are rows, each the farthest from the span of those before: pivoted Gram-Schmidt."""
    distances = np.einsum("ij,ij->j", vectors, vectors)
    basis, chosen = np.zeros((0, len(vectors))), []
    for _ in range(len(vectors)):
        chosen.append(int(np.argmax(distances)))
        fresh = vectors[:, chosen[-1]] - basis.T @ (basis @ vectors[:, chosen[-1]])
        basis = np.vstack([basis, fresh / (np.linalg.norm(fresh) + 1e-300)])
        distances -= (basis[-1] @ vectors) ** 2
    return np.unique(chosen)


def _guesses(smooth: Smooth, penalty: Penalty) -> Iterator[Array]:
    if isinstance(penalty, Simplex) and smooth.size > 30:  # a small face keeps the working set small
        for operator in smooth.operators:
            if isinstance(operator, OuterProducts):
                stride = 1 + smooth.size // 5000
                yield penalty.spread_over(stride * spanning_columns(operator.vectors[:, ::stride]))
                yield penalty.spread_over(spanning_columns(operator.vectors))
        if smooth.terms:
            costs = smooth.at(penalty.minimiser()).gradient / penalty.prices
            for count in (10, 100):
                yield penalty.spread_over(np.argsort(costs)[:count])
    yield penalty.minimiser()
    inside = np.zeros(smooth.size)
    for term in smooth.terms:
        if isinstance(gather := term.operator, Gather) and term.function.domain() is not None:
            wanted = term.function.interior_point(gather.shape[0]) - term.shift()
            inside[gather.index] = np.nan_to_num(wanted / gather.scale / (1.0 if term.scale is None else term.scale))
    for guess in (inside, np.ones(smooth.size)):
        yield penalty.prox(guess, np.full(smooth.size, 1e-9))


def is_usable(point: Point) -> bool:
    return bool(np.isfinite(point.value) and np.isfinite(point.gradient).all())


def guessed_start(smooth: Smooth, penalty: Penalty, warm: Array | None) -> Point | None:
    """The first of a few natural guesses that lies in the domain, or the warm start if that is better."""
    cold = next((point for point in map(smooth.at, _guesses(smooth, penalty)) if np.isfinite(point.value)), None)
    if warm is not None:
        point = smooth.at(penalty.prox(warm, np.full(len(warm), 1e-300)))
        if is_usable(point) and (cold is None or point.value + penalty.change(cold.x, point.x) < cold.value):
            return point
    return cold


def proximal_step(terms: Sequence[Term], centre: Array, deadline: Deadline) -> Step:
    """Minimise the terms plus |x - centre|^2 / 2. Restricted domains are met through their proximal operators."""
    point = Smooth((), np.zeros(len(centre)), np.ones(len(centre)), centre).at(centre)
    return CompositeSolver(terms, point).solve(Model(point, Newton(), Target(1, accuracy=0.0), deadline))
