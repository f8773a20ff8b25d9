"""Equilibration: a scale for each variable and each row, so that no solver or test depends on the user's units.

The columns are scaled as in A. R. Curtis and J. K. Reid, "On the automatic scaling of matrices for Gaussian
elimination", 1972. The rows are then normalised.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.functions.epigraph import Epigraph, without_epigraph
from hpmodel.backend.functions.function import Function
from hpmodel.backend.functions.norms import Square
from hpmodel.backend.functions.perspective import Perspective
from hpmodel.backend.functions.scalar import Scalar
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.linear.arrays import TINY, Array, divide_or_zero, max_abs, row_numbers
from hpmodel.backend.linear.operators.base import Operator
from hpmodel.backend.linear.operators.elementary import Gather, Matrix

# The column scales are improved in at most this many rounds.
_MAX_ROUNDS = 30

# The rounds end when no logarithm of a scale changes by this much. A scale within a tenth of its limit serves as well.
_SETTLED = 0.1

# An entry below this fraction of both its row and its column is a rounding error, such as cos(pi / 2).
_ROUNDING = 1e-13

# In a matrix with a tail, an entry below this fraction of both its row and its column is a part of the tail.
_NEGLIGIBLE = 1e-2

# A shorter row than this cannot show a tail.
_SHORTEST_ROW_WITH_TAIL = 8

# A tail spreads over at least this many decades, each with this share of the entries. Mixed units give a few clusters.
_TAIL_DECADES = 5
_DECADE_SHARE = 0.02

# A sample of a tall, dense matrix tells as much about its columns as all rows do. It has at least this many rows.
_MIN_SAMPLE_ROWS = 2000

# The sample also has at least this many rows for each column.
_SAMPLE_ROWS_PER_COLUMN = 10


def entrywise(operator: Operator, transform: Callable[[Array], Array]) -> Operator:
    """The operator whose entries are transform(|entry|). The transform must map zero to zero."""
    if isinstance(operator, Gather):
        return Gather(operator.index, transform(np.abs(operator.scale)), operator.shape[1])
    matrix = operator.explicit()
    if not sp.issparse(matrix):
        return Matrix(transform(np.abs(matrix)))
    matrix = matrix.tocsr()
    return Matrix(sp.csr_array((transform(np.abs(matrix.data)), matrix.indices, matrix.indptr), shape=matrix.shape))


def column_scales(terms: Sequence[Term], curvatures: Array) -> Array:
    """The scales exp(c) that minimise the sum of (log |D_ij| + r_i + c_j)^2 over the nonzero entries of the terms.

    The minimisation alternates between r and c. The square root of the Hessian's diagonal counts as one more row, and
    so do the offsets of logarithms and roots.
    """
    operators = [_without_tail(_without_rounding_errors(_sampled(term))) for term in terms]
    matrices = [_LogMatrix(_shared_rows(term.function), operator) for term, operator in zip(terms, operators)]
    matrices += [_LogMatrix(Square(), row) for row in _offset_row(terms, len(curvatures))]
    matrices.append(_LogMatrix(Square(), Matrix(np.sqrt(curvatures)[None])))
    column_counts = np.sum([matrix.column_counts for matrix in matrices], axis=0)
    log_scales = np.zeros(len(curvatures))
    for _ in range(_MAX_ROUNDS):
        previous = log_scales
        column_sums = np.sum([matrix.column_sums_with_rows_centred(previous) for matrix in matrices], axis=0)
        log_scales = -divide_or_zero(column_sums, column_counts)
        if max_abs(log_scales - previous) < _SETTLED:
            break
    return np.exp(log_scales)


def row_scales(term: Term, columns: Array) -> Array:
    """For each row of psi, the factor that gives its nonzero rows of D diag(columns) a mean squared length of one."""
    operator = term.operator
    if isinstance(operator, Matrix) and not operator.is_sparse:
        squared_lengths = np.einsum("ij,ij,j->i", operator.values, operator.values, columns**2)
    else:
        squared_lengths = entrywise(operator, np.square).apply(columns**2)
    nonzero_counts = term.function.row_sums((squared_lengths > 0).astype(float))
    means = divide_or_zero(term.function.row_sums(squared_lengths), nonzero_counts)
    return 1 / np.sqrt(np.where(means > 0, means, 1.0))


def _shared_rows(function: Function) -> Function:
    """A function whose rows hold the entries that must be in one unit. Those of a perspective need not be."""
    return Square() if isinstance(without_epigraph(function), Perspective) else function


def _offset_row(terms: Sequence[Term], size: int) -> list[Operator]:
    """One row of the sizes |D_ij / d_i| in the terms that are defined for positive arguments, if there are any.

    Such a term bends where Dx is as large as its offset d, as a root of a stock plus a trade does. That may be the only
    sign of the variables' units.
    """
    log_sums = np.zeros(size)
    counts = np.zeros(size)
    for term in terms:
        inner = without_epigraph(term.function)
        is_on_positives = isinstance(inner, Scalar | Perspective) and inner.domain() is not None
        offsets = telling_offsets(term) if is_on_positives else np.zeros(0)
        has_offset = offsets > 0
        if has_offset.any():
            pattern = entrywise(term.operator, np.sign)
            log_offsets = np.log(np.where(has_offset, offsets, 1))
            log_sums += entrywise(term.operator, _log_of_nonzeros).adjoint(1.0 * has_offset)
            log_sums -= pattern.adjoint(log_offsets)
            counts += pattern.adjoint(1.0 * has_offset)
    if not counts.any():
        return []
    return [Matrix((np.sign(counts) * np.exp(log_sums / np.maximum(counts, 1)))[None])]


def telling_offsets(term: Term) -> Array:
    """The term's offsets. The epigraph variable of a perspective has none, and gets the value at the others."""
    function = term.function
    if not (isinstance(function, Epigraph) and isinstance(function.inner, Perspective)):
        return term.shift()
    offsets, _ = function.split(term.shift())
    values = np.abs(function.inner.value(offsets))
    has_both = (offsets.reshape(-1, 2) > 0).all(axis=1)
    return np.concatenate([offsets, np.where(has_both & np.isfinite(values), values, 0.0)])


def _log_of_nonzeros(sizes: Array) -> Array:
    return np.log(np.where(sizes > 0, sizes, 1))


class _LogMatrix:
    """The row and column sums of log |D_ij| over one matrix's nonzero entries.

    The rows of D that belong to one row of the function, such as those of a cone, share one r_i. A row with a single
    entry is left out of the column sums, since its r_i can make up for any c_j.
    """

    def __init__(self, function: Function, operator: Operator) -> None:
        self.function = function
        self.pattern = entrywise(operator, np.sign)
        logarithms = entrywise(operator, _log_of_nonzeros)
        ones = np.ones(operator.shape[1])
        self.row_counts = function.row_sums(self.pattern.apply(ones))
        self.row_sums = function.row_sums(logarithms.apply(ones))
        self.is_counted = function.to_entries(self.row_counts > 1).astype(float)
        self.column_counts = self.pattern.adjoint(self.is_counted)
        self.column_sums = logarithms.adjoint(self.is_counted)

    def column_sums_with_rows_centred(self, log_column_scales: Array) -> Array:
        """Each column's sum of log |D_ij| + r_i, for the r that is best with the given c."""
        scaled_row_sums = self.row_sums + self.function.row_sums(self.pattern.apply(log_column_scales))
        log_row_scales = -divide_or_zero(scaled_row_sums, self.row_counts)
        return self.column_sums + self.pattern.adjoint(self.is_counted * self.function.to_entries(log_row_scales))


def _sampled(term: Term) -> Term:
    """The term with only some of its rows, if its matrix is tall and dense. Only its matrix and offset are valid."""
    operator = term.operator
    height, width = operator.shape
    stride = height // max(_MIN_SAMPLE_ROWS, _SAMPLE_ROWS_PER_COLUMN * width)
    if stride < 2 or term.function.width > 1 or not isinstance(operator, Matrix) or operator.is_sparse:
        return term
    # Constraints come after the data, so the last rows are all kept.
    rows = np.union1d(np.arange(0, height, stride), np.arange(height - width, height))
    return replace(term, operator=Matrix(operator.values[rows]), offset=term.shift()[rows])


def _without_rounding_errors(term: Term) -> Operator:
    """The term's matrix, up to signs, without the tiny entries whose logarithms would distort the scales."""
    operator = term.operator
    if isinstance(operator, Gather):
        return operator
    sizes = abs(operator.explicit())
    entries = sizes.data if sp.issparse(sizes) else sizes
    if not ((entries > 0) & (entries < _ROUNDING * entries.max(initial=0.0))).any():
        return operator
    sizes = sp.csr_array(sizes)
    row_maxima = np.maximum(sizes.max(axis=1).toarray().ravel(), np.abs(term.shift()))
    column_maxima = sizes.max(axis=0).toarray().ravel()
    thresholds = _ROUNDING * np.minimum(row_maxima[row_numbers(sizes)], column_maxima[sizes.indices])
    sizes.data[sizes.data < thresholds] = 0
    return Matrix(sizes)


def _without_tail(operator: Operator) -> Operator:
    """The matrix, up to signs, without its *tail*: entries that fade away along its rows, if it has such.

    The exponential of a sparse matrix has one, and so has the response of a stable system. Logarithms would give those
    entries as much say as the ones that matter, and take the fading for a change of units from one time to the next.
    """
    if isinstance(operator, Gather) or operator.shape[1] < _SHORTEST_ROW_WITH_TAIL:
        return operator
    sizes = abs(operator.explicit())
    entries = sizes.data if sp.issparse(sizes) else sizes
    # Most matrices have too few tiny entries even beside their largest, which is quicker to see.
    tiny_count = np.count_nonzero((entries > 0) & (entries < 10.0 ** (1 - _TAIL_DECADES) * entries.max(initial=0.0)))
    if tiny_count <= _DECADE_SHARE * np.count_nonzero(entries):
        return operator

    sizes = sp.csr_array(sizes)
    rows = row_numbers(sizes)
    is_in_long_row = (np.diff(sizes.indptr)[rows] >= _SHORTEST_ROW_WITH_TAIL) & (sizes.data > 0)
    ratios = _beside_largest(sizes.data[is_in_long_row], rows[is_in_long_row])
    ratios = _beside_largest(ratios, sizes.indices[is_in_long_row])
    by_decade = np.bincount(-np.log10(ratios + TINY).astype(int))
    if np.count_nonzero(by_decade > _DECADE_SHARE * len(ratios)) < _TAIL_DECADES:
        return operator
    sizes.data[np.flatnonzero(is_in_long_row)[ratios < _NEGLIGIBLE]] = 0
    return Matrix(sizes)


def _beside_largest(values: Array, groups: Array) -> Array:
    """Divide each value by the largest of its group."""
    maxima = np.zeros(groups.max(initial=0) + 1)
    np.maximum.at(maxima, groups, values)
    return divide_or_zero(values, maxima[groups])
