"""The interface of a linear operator: its products, its columns, and estimates of what those cost."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.linear.arrays import Array, ExplicitMatrix
from hpmodel.backend.linear.gram import weighted_gram

if TYPE_CHECKING:
    from hpmodel.backend.linear.operators.outer_products import PlacedOuterProducts

# Building a sparse matrix takes about this many numbers of memory for each entry, with its indices.
NUMBERS_PER_SPARSE_ENTRY = 3

# This many random projections give a norm to within a factor of two.
_PROBES = 6


class ClassColumns(NamedTuple):
    """Columns of an operator such as W -> X W, whose rows come in one run for each sample, with one row for each class.

    Each column has entries in the rows of one class only, so it can be stored with one entry for each sample.

    Attributes
    ----------
    values
        The columns in that short form. They are a copy, which the caller may overwrite.
    classes
        The class of each column.
    """

    values: ExplicitMatrix
    classes: Array


class Operator(ABC):
    """A linear map x -> A x. An argument named `chosen` is an array of distinct column numbers.

    Attributes
    ----------
    shape
        The numbers of rows and columns of A.
    is_matrix_free
        Whether A is matrix-free: its entries are so costly that they are read only where products will not do.
    """

    shape: tuple[int, int]
    is_matrix_free = False

    @abstractmethod
    def apply(self, x: Array) -> Array:
        """Return A x."""

    @abstractmethod
    def adjoint(self, y: Array) -> Array:
        """Return A'y."""

    @abstractmethod
    def columns(self, chosen: Array) -> ExplicitMatrix:
        """Return A[:, chosen] as a dense or sparse matrix."""

    @property
    @abstractmethod
    def column_norms(self) -> Array:
        """The Euclidean norm of each column, or an estimate where the exact norms would be costly."""

    def explicit(self) -> ExplicitMatrix:
        """Return all of A as a dense or sparse matrix."""
        return self.columns(np.arange(self.shape[1]))

    def on_rows(self, rows: Array) -> Operator | None:
        """Return A[rows] at the cost of those rows alone, or None if that cannot be done."""
        return None

    def diagonal_of_rare_columns(self, chosen: Array, weights: Array) -> Array:
        """Return the diagonal of `gram` for the columns that are known to have few entries, and zero for the others."""
        return np.zeros(len(chosen))

    def places_in_use(self, chosen: Array) -> Array:
        """Return the places in `chosen` of the columns that may have entries."""
        return np.arange(len(chosen))

    def gram(self, chosen: Array, weights: Array, rough: bool = False) -> Array:
        """Return B' diag(weights) B for the chosen columns B. `rough` allows the shortcuts of `weighted_gram`."""
        return weighted_gram(self.columns(chosen), None, weights, rough)

    def entries(self, chosen: Array | None = None) -> float:
        """Return about how many numbers the chosen columns hold, or all for None. That is the cost of a pass."""
        column_count = self.shape[1] if chosen is None else len(chosen)
        return float(self.shape[0]) * column_count

    @property
    def work(self) -> float:
        """The operations of one product."""
        return self.entries()

    def row_norms(self) -> Array:
        """Return the Euclidean norm of each row."""
        matrix = self.explicit()
        if sp.issparse(matrix):
            return np.sqrt((matrix * matrix).sum(axis=1))
        return np.sqrt(np.einsum("ij,ij->i", matrix, matrix))

    def probed_column_norms(self) -> Array:
        """Estimate the columns' norms from a few random projections. They only set scales, and A may be huge."""
        probes = np.random.default_rng(0).standard_normal((_PROBES, self.shape[0]))
        return np.sqrt(np.mean([self.adjoint(probe) ** 2 for probe in probes], axis=0))

    def split_outer_products(self) -> tuple[list[PlacedOuterProducts], ExplicitMatrix]:
        """Split A into sums of outer products, which stay in factored form, and the rest as an explicit matrix."""
        return [], self.explicit()

    def outer_factors(self, chosen: Array) -> list[ExplicitMatrix]:
        """Return matrices U such that column chosen[j] is the sum of the flattened outer products U[:, j] U[:, j]'.

        The list is empty if the columns are not known to have that form.
        """
        return []

    def class_columns(self, chosen: Array, class_count: int) -> ClassColumns | None:
        """Return the chosen columns in the form of `ClassColumns`, or None if they are not known to have it."""
        return None
