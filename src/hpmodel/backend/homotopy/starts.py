"""Guess a first point inside the domains of f and of a penalty g."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hpmodel.backend.budget import Budget
from hpmodel.backend.functions.norms import Square
from hpmodel.backend.functions.penalties.penalty import Penalty
from hpmodel.backend.functions.penalties.separable import Separable
from hpmodel.backend.functions.penalties.simplex import Simplex
from hpmodel.backend.functions.smooth import Point, Smooth
from hpmodel.backend.functions.terms import PiecewiseTerm, Term
from hpmodel.backend.linear.arrays import TINY, Array, dense, inner
from hpmodel.backend.linear.newton_system import MatrixFreeSystem
from hpmodel.backend.linear.operators.elementary import Gather
from hpmodel.backend.linear.operators.outer_products import OuterProducts

# Up to this many variables, a start at the centre of the whole simplex fits the first working set.
_SMALL_SIMPLEX = 30

# In a large experimental design, a spanning set is first looked for among about this many points, to save time.
_SAMPLED_POINTS = 5000

# Faces of this many vertices are tried in turn, until f is finite on one.
_FACE_SIZES = 10, 100

# A budget is shared among this many variables in turn, until f is finite. A design on fewer would be nearly singular.
_BUDGET_SHARES = 200, 2000

# A face may gain at most this many vertices, each for one evaluation of the gradient.
_MAX_ADDED_VERTICES = 6

# A face gains a vertex if f falls towards it this many times as steeply as towards its own vertices.
_FAR_STEEPER = 10

# The size of a constant start is searched by this factor, which leaves one Newton step's worth of error.
_SIZE_FACTOR = 4.0

# The search ends after this many factors, which span twelve digits, since an unbounded model would lead it on forever.
_MOST_SIZE_CHANGES = 20

# A fit that only has to land inside a domain is solved to this relative residual.
_FIT_ACCURACY = 1e-4


def is_usable(point: Point) -> bool:
    """Return whether a step can start at the point, which needs f and its gradient to be finite."""
    return bool(np.isfinite(point.value) and np.isfinite(point.gradient).all())


def guessed_start(
    smooth: Smooth, penalty: Penalty, warm: Array | None, rows: PiecewiseTerm | None = None
) -> Point | None:
    """Return the first of a few natural guesses at which f is finite, or the warm start if that is better.

    The result is None if there is no such point among them. The guesses need not satisfy the linear `rows`.
    """
    guesses = map(smooth.at, _guesses(smooth, penalty, rows))
    cold = next((point for point in guesses if np.isfinite(point.value)), None)
    if warm is None:
        return cold
    point = smooth.at(penalty.projected(warm))
    if not is_usable(point):
        return cold
    is_better = cold is None or point.value + penalty.change(cold.x, point.x) < cold.value
    return point if is_better else cold


def _guesses(smooth: Smooth, penalty: Penalty, rows: PiecewiseTerm | None) -> Iterator[Array]:
    """Yield points of the domain of g, with the most promising first."""
    if isinstance(penalty, Simplex) and smooth.size > _SMALL_SIMPLEX:
        yield from _centres_of_small_faces(smooth, penalty)
    yield penalty.minimiser()
    if rows is not None and isinstance(penalty, Separable):
        yield from _spreads_of_budget(penalty, rows)
    yield penalty.projected(_inside_simple_domains(smooth))
    yield best_constant(smooth, penalty)
    fitted = fitted_into_domains(smooth)
    if fitted is not None:
        yield penalty.projected(fitted)


def fitted_into_domains(smooth: Smooth) -> Array | None:
    """Return the x whose arguments are nearest to the middles of the scalar terms' domains, by least squares.

    A model with an intercept meets them exactly. The result is None if no such term has a domain.
    """
    squares = []
    for term in smooth.terms:
        if term.function.width == 1 and term.function.domain() is not None:
            middle = term.function.interior_point(term.operator.shape[0])
            squares.append(Term(Square(), np.ones(len(middle)), term.operator, term.shift() - middle, term.scale))
    if not squares:
        return None
    zeros = np.zeros(smooth.size)
    origin = Smooth(tuple(squares), zeros, zeros, zeros).at(zeros)
    return -MatrixFreeSystem().solve(origin.hessian, origin.gradient, _FIT_ACCURACY, Budget())


def best_constant(smooth: Smooth, penalty: Penalty) -> Array:
    """Return the positive constant vector, projected on the domain of g, whose size suits f + g best.

    Newton's steps on a logarithm change its argument by a factor of two at most, so the size is worth finding first.
    """

    def objective(x: Array) -> float:
        return smooth.at(x).value + penalty.value(x)

    best = penalty.projected(np.ones(smooth.size))
    least = objective(best)
    for factor in (_SIZE_FACTOR, 1 / _SIZE_FACTOR):
        for count in range(1, _MOST_SIZE_CHANGES):
            trial = penalty.projected(np.full(smooth.size, factor**count))
            value = objective(trial)
            if not value < least:
                break
            best, least = trial, value
    return best


def _spreads_of_budget(penalty: Separable, rows: PiecewiseTerm) -> Iterator[Array]:
    """Yield points that share out a budget among more and more variables, since a sparse start is cheap to improve.

    A budget is an upper limit on a row whose coefficients have one sign. The variables are drawn at random.
    """
    least = penalty.minimiser()
    caps = penalty.pieces.upper
    shuffled = np.random.default_rng(0).permutation(len(least))
    for coefficients, lower, upper in zip(dense(rows.matrix()), rows.function.lower, rows.function.upper):
        prices, limit = (coefficients, upper) if coefficients.max() > 0 else (-coefficients, -lower)
        budget = limit - inner(prices, least)
        if prices.min() < 0 or not 0 < budget < np.inf:
            continue
        priced = shuffled[prices[shuffled] > 0]
        fewest = int(np.searchsorted(np.cumsum((prices * (caps - least))[priced]), budget)) + 1
        for count in (*_BUDGET_SHARES, len(priced)):
            chosen = priced[: max(count, fewest)]
            x = least.copy()
            x[chosen] += budget / prices[chosen].sum()
            yield penalty.projected(x)
        return


def _inside_simple_domains(smooth: Smooth) -> Array:
    """Return a point inside the domain of each term that only selects and scales variables, such as log(x)."""
    x = np.zeros(smooth.size)
    for term in smooth.terms:
        gather = term.operator
        if isinstance(gather, Gather) and term.function.domain() is not None:
            wanted = term.function.interior_point(gather.shape[0]) - term.shift()
            row_scale = 1.0 if term.scale is None else term.scale
            x[gather.index] = np.nan_to_num(wanted / gather.scale / row_scale)
    return x


def _centres_of_small_faces(smooth: Smooth, simplex: Simplex) -> Iterator[Array]:
    """Yield sparse points of the simplex, since a sparse start keeps the working set small."""
    # The information matrix sum(x[j] v_j v_j') of a design is definite only if the chosen vectors span the space.
    for operator in smooth.operators:
        if isinstance(operator, OuterProducts):
            stride = 1 + smooth.size // _SAMPLED_POINTS
            yield simplex.face_centre(stride * _spanning_columns(operator.vectors[:, ::stride]))
            yield simplex.face_centre(_spanning_columns(operator.vectors))
    # Otherwise take the vertices towards which f falls most steeply from the centre of the simplex.
    if smooth.terms:
        vertex_slopes = smooth.at(simplex.minimiser()).gradient / simplex.coefficients
        for count in _FACE_SIZES:
            yield _centre_of_widened_face(smooth, simplex, np.argsort(vertex_slopes)[:count])


def _spanning_columns(vectors: Array) -> Array:
    """Return the indices of columns that span the space, by Gram-Schmidt with pivoting.

    Each column that is chosen is the farthest from the span of those before it.
    """
    dimension = len(vectors)
    squared_distances = np.einsum("ij,ij->j", vectors, vectors)
    basis = np.zeros((0, dimension))
    chosen = []
    for _ in range(dimension):
        farthest = int(np.argmax(squared_distances))
        chosen.append(farthest)
        column = vectors[:, farthest]
        orthogonal_part = column - basis.T @ (basis @ column)
        basis = np.vstack([basis, orthogonal_part / (np.linalg.norm(orthogonal_part) + TINY)])
        squared_distances -= (basis[-1] @ vectors) ** 2
    return np.unique(chosen)


def _centre_of_widened_face(smooth: Smooth, simplex: Simplex, face: Array) -> Array:
    """Return the centre of the face, after adding any vertex towards which f falls far more steeply.

    Such a vertex shows that some logarithm, as of a likelihood, has a tiny argument on the face. Newton's steps would
    only double that argument each time.
    """
    for _ in range(_MAX_ADDED_VERTICES):
        point = smooth.at(simplex.face_centre(face))
        vertex_slopes = point.gradient / simplex.coefficients
        if smooth.is_quadratic or not vertex_slopes.min() < _FAR_STEEPER * min(vertex_slopes[face].mean(), 0):
            break
        face = np.union1d(face, [np.argmin(vertex_slopes)])
    return point.x
