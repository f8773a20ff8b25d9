"""Stage 1 for a loss over many rows: a homotopy in the sample.

Newton's first steps are far from the answer, and need few rows to find their way. So the start is the fit to an eighth
of the rows, which starts from the fit to an eighth of those. If the rows repeat so much that the distinct ones are
few, those are the sample, and their fit is the answer. Either way the result is only a start: the loop goes on from
it, and judges it on all the rows.

A linear term may stand for a sum over all the rows, as y @ (X @ w) does in a Poisson loss. It cannot be sampled, so
the sample's own is changed until its gradient at the cold start is the true one.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.budget import Budget
from hpmodel.backend.functions.penalties.penalty import Penalty
from hpmodel.backend.functions.smooth import Point, Smooth
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.homotopy.adaptive import Adaptive
from hpmodel.backend.homotopy.metrics import Newton
from hpmodel.backend.homotopy.model import QuadraticModel, SubproblemSolver
from hpmodel.backend.linear.arrays import TINY, Array, divide_or_zero
from hpmodel.backend.linear.operators.base import Operator
from hpmodel.backend.linear.operators.elementary import Matrix
from hpmodel.backend.linear.row_sampling import even_draws

# A sample holds one row out of this many.
STRIDE = 8

# With fewer entries of data than this, a step on all of it takes no longer than the interpreter's share of a step.
_LEAST_ENTRIES = 150_000

# A sample needs this many rows for each variable. With fewer, its fit is mostly noise.
_LEAST_ROWS_PER_VARIABLE = 2

# Without a penalty that makes the fit sparse, it needs this many.
_LEAST_ROWS_PER_FREE_VARIABLE = 10

# Each variable is held to the cold start by the curvature of this many of its rows. One that the sample seldom meets
# would otherwise run off.
_PRIOR_ROWS = 0.5

# A fit of k variables to m rows is off by about k / m of the objective. It ends once a step gains less than this
# multiple of that, since later steps would only fit the noise.
_GAIN_PER_NOISE = 5

# A step that gains less than this fraction leaves about its square, which is within the usual tolerances.
_CONVERGED_GAIN = 1e-4

# A fit ends after this many steps in any case.
_MOST_STEPS = 10

# The distinct rows are looked for if no more than this fraction of a sample's rows are distinct.
_MOST_DISTINCT_IN_SAMPLE = 0.75

# They take the sample's place if they are no more than this fraction of all rows.
_MOST_DISTINCT = 0.25

MethodMaker = Callable[[], SubproblemSolver]


def start_from_samples(
    cold: Point, penalty: Penalty, make_method: MethodMaker, tolerance: float, budget: Budget
) -> Point:
    """Return the fit to a sample of the rows if that is a better point, and otherwise the cold start itself."""
    smooth = cold.smooth
    tall = _tall_terms(cold, penalty)
    if not tall:
        return cold
    sample: Smooth | None
    if tall[0].function.is_remote:
        sample = _with_terms(smooth, tall, [replace(term, function=term.function.sample(STRIDE)) for term in tall])
    else:
        sample = _on_rows(smooth, tall, _one_row_in_each_stride(tall[0].operator.shape[0]))
    if sample is None:
        return cold

    merged = None if tall[0].function.is_remote else _with_equal_rows_merged(smooth, tall, sample)
    if merged is not None:
        x = _fit(merged.at(cold.x), penalty, make_method(), tolerance, np.inf, budget)
    else:
        sample_start = _anchored(sample, cold)
        sample_start = start_from_samples(sample_start, penalty, make_method, tolerance, budget)
        x = _fit(sample_start, penalty, make_method(), tolerance, _row_count(sample.terms[0]), budget)
    fit = smooth.at(x)
    return fit if fit.value + penalty.change(cold.x, x) < cold.value else cold


def _tall_terms(cold: Point, penalty: Penalty) -> list[Term]:
    """Return the losses on the tallest data, or none if a sample would not pay."""
    smooth = cold.smooth
    # A quadratic takes one step in any case, and a sample's fit may lie outside the domains of the other rows.
    if smooth.is_quadratic or any(term.function.domain() is not None for term in smooth.terms):
        return []
    if remote := [term for term in smooth.terms if term.function.is_remote]:
        return [term for term in remote if term.function.sample(STRIDE) is not term.function]

    tallest = max(smooth.operators, key=lambda operator: operator.shape[0])
    height = tallest.shape[0]
    if height < STRIDE * _LEAST_ROWS_PER_VARIABLE * smooth.size or tallest.entries() < _LEAST_ENTRIES:
        return []
    if height < STRIDE * _LEAST_ROWS_PER_FREE_VARIABLE * smooth.size:
        _, is_free = penalty.residual(cold.x, np.zeros(smooth.size))
        if height < STRIDE * _LEAST_ROWS_PER_FREE_VARIABLE * np.count_nonzero(is_free):
            return []
    terms = [term for term in smooth.terms if term.operator.shape[0] == height]
    return terms if all(term.function.width == 1 for term in terms) else []


def _row_count(term: Term) -> float:
    function = term.function
    return function.remote_row_count if function.is_remote else len(term.weights)


def _one_row_in_each_stride(height: int) -> Array:
    """The offsets vary, so that the sample keeps clear of any period in the data."""
    count = height // STRIDE
    return STRIDE * np.arange(count) + (STRIDE * even_draws(count)).astype(int)


def _with_terms(smooth: Smooth, old: list[Term], new: list[Term]) -> Smooth:
    """Return f with the new terms first, in place of the old."""
    return replace(smooth, terms=(*new, *(term for term in smooth.terms if term not in old)))


def _on_rows(smooth: Smooth, tall: list[Term], rows: Array, representatives: Array | None = None) -> Smooth | None:
    """Return f on these rows alone, or None if an operator cannot give them.

    If each row of the data has a representative among them, that takes over its weight. Otherwise all weights rise.
    """
    matrices: dict[Operator, Operator] = {}
    terms = []
    for term in tall:
        if term.operator not in matrices:
            some_rows = term.operator.on_rows(rows)
            if some_rows is None:
                return None
            matrices[term.operator] = Matrix(some_rows.explicit())
        weights: Array
        if representatives is None:
            weights = term.weights[rows] * (len(term.weights) / len(rows))
        else:
            weights = np.bincount(representatives, term.weights)
        offset, scale = (None if per_row is None else per_row[rows] for per_row in (term.offset, term.scale))
        terms.append(Term(term.function.rows(rows), weights, matrices[term.operator], offset, scale))
    return _with_terms(smooth, tall, terms)


def _with_equal_rows_merged(smooth: Smooth, tall: list[Term], sample: Smooth) -> Smooth | None:
    """Return f on its distinct rows if they are few. Rows count as equal if they agree at one irregular point."""
    sampled_terms = sample.terms[: len(tall)]
    has_data_by_row = any(term.function is not sampled.function for term, sampled in zip(tall, sampled_terms))
    if has_data_by_row:
        return None
    probe = np.sin(np.arange(1, smooth.size + 1) ** 1.5)

    def keys_of(terms: list[Term] | tuple[Term, ...]) -> Array:
        images = {operator: operator.apply(probe) for operator in {term.operator for term in terms}}
        first, *others = (np.sqrt(2 + n) * term.argument(images[term.operator]) for n, term in enumerate(terms))
        return sum(others, first)

    sample_keys = np.sort(keys_of(sampled_terms))
    if np.count_nonzero(np.diff(sample_keys)) > _MOST_DISTINCT_IN_SAMPLE * len(sample_keys):
        return None
    keys = keys_of(tall)
    order = np.argsort(keys)
    is_first = np.diff(keys[order], prepend=-np.inf) > 0
    if np.count_nonzero(is_first) > _MOST_DISTINCT * len(keys):
        return None
    representatives = np.empty(len(keys), int)
    representatives[order] = np.cumsum(is_first) - 1
    return _on_rows(smooth, tall, order[is_first], representatives)


def _anchored(sample: Smooth, cold: Point) -> Point:
    """Return the cold start as a point of the sample's f, with the prior's ridge and the corrected linear term."""
    point = sample.at(cold.x)
    first_term = sample.terms[0]
    prior = np.zeros(sample.size)
    if isinstance(first_term.operator, Matrix) and not first_term.function.is_remote:
        _, curvature = point.hessian.parts[0]
        prior = _PRIOR_ROWS * curvature.diagonal.mean() * _mean_squares_of_entries(first_term.operator)
    ridge = sample.ridge + prior
    centre = divide_or_zero(sample.ridge * sample.centre + prior * cold.x, ridge)
    linear = sample.linear + cold.loss_gradient - point.loss_gradient if sample.has_linear else sample.linear

    anchored = replace(sample, linear=linear, ridge=ridge, centre=centre).at(cold.x)
    anchored.images, anchored.expansions = point.images, point.expansions
    return anchored


def _mean_squares_of_entries(matrix: Matrix) -> Array:
    """Return the mean square of the entries of each column that are not zero. An empty column takes the largest."""
    values = matrix.values
    counts = matrix.entry_counts if sp.issparse(values) else np.count_nonzero(values, axis=0)
    mean_squares = divide_or_zero(matrix.column_norms**2, counts)
    return np.where(counts > 0, mean_squares, mean_squares.max())


def _fit(
    point: Point, penalty: Penalty, method: SubproblemSolver, tolerance: float, row_count: float, budget: Budget
) -> Array:
    """Take the loop's steps without its judge, until the noise of a sample of so many rows would outweigh them."""
    schedule = Adaptive(method, tolerance, penalty)
    metric = Newton()
    gain = 1.0
    for _ in range(_MOST_STEPS):
        model = QuadraticModel(point, metric, schedule.target(point, gain), budget)
        step = method.solve(model)
        point, length = schedule.advance(model, step)
        metric.observe(length)
        gain = step.decrement**2 / 2 / (sum(map(abs, point.summands)) + TINY)
        noise = np.count_nonzero(point.x) / row_count
        if length == 0 or gain < max(_GAIN_PER_NOISE * noise, min(tolerance, _CONVERGED_GAIN)):
            break
    return point.x
