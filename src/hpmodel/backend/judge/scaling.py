"""Equilibration: a size for each variable and each row, so that no solver or test depends on the user's units."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.functions.function import Function
from hpmodel.backend.functions.norms import Square
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.linear.arrays import Array, largest, ratio, row_numbers
from hpmodel.backend.linear.operators import Gather, Matrix, Operator

_ROUNDS, _SETTLED = 30, 0.1  # a scale that is within a tenth of its limit serves as well
_ROUNDING = 1e-13
_SAMPLE = 2000  # rows


def entrywise(operator: Operator, change: Callable[[Array], Array]) -> Operator:
    """The operator with a function, which keeps zeros, applied to the sizes of its entries."""
    if isinstance(operator, Gather):
        return Gather(operator.index, change(np.abs(operator.scale)), operator.shape[1])
    matrix = operator.explicit()
    if not sp.issparse(matrix):
        return Matrix(change(np.abs(matrix)))
    matrix = matrix.tocsr()
    return Matrix(sp.csr_array((change(np.abs(matrix.data)), matrix.indices, matrix.indptr), shape=matrix.shape))


def _denoised(term: Term) -> Operator:
    """Without the entries, such as cos(pi / 2), that are rounding beside both their row and their column."""
    if isinstance(operator := term.operator, Gather):
        return operator
    sizes = abs(operator.explicit())
    values = sizes.data if sp.issparse(sizes) else sizes
    if not ((values > 0) & (values < _ROUNDING * values.max(initial=0.0))).any():
        return operator
    sizes = sp.csr_array(sizes)
    rows, columns = (sizes.max(axis=axis).toarray().ravel() for axis in (1, 0))
    sizes.data[
        sizes.data
        < _ROUNDING * np.minimum(np.maximum(rows, np.abs(term.shift()))[row_numbers(sizes)], columns[sizes.indices])
    ] = 0
    return Matrix(sizes)


class _Logarithms:
    """The logarithms of one matrix's entries. All entries of one row of the function share a row scale."""

    def __init__(self, function: Function, operator: Operator) -> None:
        self.function, self.pattern = function, entrywise(operator, np.sign)
        logs, ones = entrywise(operator, lambda a: np.log(np.where(a > 0, a, 1))), np.ones(operator.shape[1])
        self.row_counts = function.row_sums(self.pattern.apply(ones))
        self.telling = function.to_entries(self.row_counts > 1) * 1.0  # a lone entry says nothing about its column
        self.row_sums, self.column_sums = function.row_sums(logs.apply(ones)), logs.adjoint(self.telling)
        self.column_counts = self.pattern.adjoint(self.telling)

    def column_excess(self, exponents: Array) -> Array:
        """Each column's sum of logarithms, once the rows are centred for the given column exponents."""
        rows = -ratio(self.row_sums + self.function.row_sums(self.pattern.apply(exponents)), self.row_counts)
        return self.column_sums + self.pattern.adjoint(self.telling * self.function.to_entries(rows))


def _sampled(term: Term) -> Term:
    """Some rows of tall, dense data tell as much of its columns as all do."""
    operator, (height, width) = term.operator, term.operator.shape
    stride = height // max(_SAMPLE, 10 * width)
    if stride < 2 or term.function.width > 1 or not isinstance(operator, Matrix) or operator.is_sparse:
        return term
    rows = np.union1d(np.arange(0, height, stride), np.arange(height - width, height))  # constraints come last
    return replace(term, operator=Matrix(operator.values[rows]), offset=term.shift()[rows])


def column_scales(terms: Sequence[Term], bends: Array) -> Array:
    """Curtis and Reid's scaling, which brings the entries' logarithms near zero in least squares.

    The square root of the Hessian's diagonal counts as one more row.
    """
    tables = [_Logarithms(term.function, _denoised(_sampled(term))) for term in terms]
    tables.append(_Logarithms(Square(), Matrix(np.sqrt(bends)[None])))
    counts, exponents = np.sum([table.column_counts for table in tables], axis=0), np.zeros(len(bends))
    for _ in range(_ROUNDS):
        excess = np.sum([table.column_excess(exponents) for table in tables], axis=0)
        exponents, before = -ratio(excess, counts), exponents
        if largest(exponents - before) < _SETTLED:
            break
    return np.exp(exponents)


def row_scales(term: Term, columns: Array) -> Array:
    """For each row of the term's function, the factor that gives its rows of the matrix a mean length of one."""
    if isinstance(operator := term.operator, Matrix) and not operator.is_sparse:
        sizes = np.einsum("ij,ij,j->i", operator.values, operator.values, columns**2)
    else:
        sizes = entrywise(operator, np.square).apply(columns**2)
    mean = ratio(term.function.row_sums(sizes), term.function.row_sums((sizes > 0) * 1.0))
    return 1 / np.sqrt(np.where(mean > 0, mean, 1.0))
