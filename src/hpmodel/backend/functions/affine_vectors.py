"""Vectors of affine functions of a cone program's unknowns, in which functions write their cone constraints.

They support the arithmetic that a description needs, such as `t - 2 * u`. They are far lighter than the modelling
layer's expressions, since each is only the triplets of a sparse matrix and a constant.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.linear.arrays import Array, ExplicitMatrix


class AffineVector:
    """The vector A x + constant, where x holds the unknowns of a cone program.

    A is kept as the triplets (rows, columns, values), in which duplicates add up. Products and quotients with an array
    act entry by entry.
    """

    # This makes NumPy hand `array * vector` over to `__rmul__`.
    __array_ufunc__ = None

    def __init__(self, rows: Array, columns: Array, values: Array, constant: Array) -> None:
        self.rows = rows
        self.columns = columns
        self.values = values
        self.constant = constant

    @staticmethod
    def of(numbers: Array) -> AffineVector:
        """Return the constant vector with these entries."""
        return AffineVector(np.zeros(0, int), np.zeros(0, int), np.zeros(0), numbers)

    def __len__(self) -> int:
        return len(self.constant)

    def __add__(self, other: AffineVector | Array | float) -> AffineVector:
        if not isinstance(other, AffineVector):
            return AffineVector(self.rows, self.columns, self.values, self.constant + other)
        return _merged([self, other], [self.rows, other.rows], self.constant + other.constant)

    def __mul__(self, factors: Array | float) -> AffineVector:
        per_triplet = factors[self.rows] if np.ndim(factors) else factors  # type: ignore[index]
        return AffineVector(self.rows, self.columns, self.values * per_triplet, self.constant * factors)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> AffineVector:
        return self * -1.0

    def __sub__(self, other: AffineVector | Array | float) -> AffineVector:
        return self + -other

    def __rsub__(self, other: Array | float) -> AffineVector:
        return -self + other

    def __truediv__(self, divisors: Array | float) -> AffineVector:
        return self * (1 / divisors)

    def placed(self, places: Array, size: int) -> AffineVector:
        """Scatter the entries into a vector of the given size, by adding entry i to its entry places[i]."""
        return AffineVector(places[self.rows], self.columns, self.values, np.bincount(places, self.constant, size))

    def summed(self, width: int) -> AffineVector:
        """Return the sum of each run of `width` consecutive entries."""
        return self.placed(np.arange(len(self)) // width, len(self) // width)


class Unknowns(AffineVector):
    """The vector x[columns]. Each entry is a single unknown, so this kind of affine vector can be indexed."""

    def __init__(self, columns: Array) -> None:
        count = len(columns)
        super().__init__(np.arange(count), columns, np.ones(count), np.zeros(count))

    def __getitem__(self, chosen: Any) -> Unknowns:
        return Unknowns(self.columns[chosen])

    def repeated(self, times: int) -> Unknowns:
        """Return the vector with each entry repeated, as `np.repeat` does."""
        return Unknowns(np.repeat(self.columns, times))

    def mapped(self, matrix: ExplicitMatrix) -> AffineVector:
        """Return the product matrix @ self."""
        triplets = sp.coo_array(matrix)
        return AffineVector(triplets.row, self.columns[triplets.col], triplets.data, np.zeros(matrix.shape[0]))


def _merged(vectors: Sequence[AffineVector], new_rows: Sequence[Array], constant: Array) -> AffineVector:
    """Return one vector with the triplets of all the given ones, each vector's being moved to its new rows."""
    columns = np.concatenate([vector.columns for vector in vectors])
    values = np.concatenate([vector.values for vector in vectors])
    return AffineVector(np.concatenate(new_rows), columns, values, constant)


def stacked(vectors: Sequence[AffineVector]) -> AffineVector:
    """Return the concatenation of the vectors."""
    starts = np.cumsum([0, *map(len, vectors)])
    new_rows = [vector.rows + start for vector, start in zip(vectors, starts)]
    return _merged(vectors, new_rows, np.concatenate([vector.constant for vector in vectors]))


def interleaved(*parts: AffineVector | Array | float) -> tuple[AffineVector, int]:
    """Lay out the parts of many equal cones so that each cone's entries are consecutive. Also return a cone's width.

    The shortest affine part must have one entry for each cone, and a longer part is divided evenly among the cones.
    For example, (t1, t2) and (a, b, c, d) become (t1, a, b, t2, c, d), with width 3. A number serves for every cone.
    """
    count = min(len(part) for part in parts if isinstance(part, AffineVector))
    vectors = [part if isinstance(part, AffineVector) else AffineVector.of(np.zeros(count) + part) for part in parts]
    starts_in_cone = np.cumsum([0, *(len(vector) // count for vector in vectors)])
    width = int(starts_in_cone[-1])
    places = np.arange(count * width).reshape(count, -1)
    new_rows = []
    for vector, start, stop in zip(vectors, starts_in_cone, starts_in_cone[1:]):
        new_rows.append(places[:, start:stop].ravel()[vector.rows])
    constant = np.hstack([vector.constant.reshape(count, -1) for vector in vectors]).ravel()
    return _merged(vectors, new_rows, constant), width
