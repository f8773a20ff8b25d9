"""The language in which a function describes itself by cones. Every statement covers many rows at once."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from enum import IntEnum
from fractions import Fraction
from functools import lru_cache
from operator import itemgetter
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.linear.arrays import EPSILON, Array, ExplicitMatrix

if TYPE_CHECKING:
    from hpmodel.backend.functions.scalar import Scalar

_LARGEST_DENOMINATOR = 16  # four second-order cones, which cost about what one power cone's shorter steps do


class ConeKind(IntEnum):
    ZERO = 0
    NONNEGATIVE = 1
    SECOND_ORDER = 2
    SEMIDEFINITE = 3
    EXPONENTIAL = 4
    POWER = 5


class Cone(NamedTuple):
    kind: ConeKind
    width: int = 1  # the rows of one cone
    parameter: float = 0.0  # a matrix's order, or a power's exponent


class SlackObjective(NamedTuple):
    """The part sum(weights * function(units * s[rows])) of an objective, for slacks s of linear inequalities."""

    function: Scalar
    rows: Array
    weights: Array
    units: Array


def simple_fraction(exponent: float) -> Fraction | None:
    """A power cone with such an exponent is a few second-order ones, on which interior methods are far more robust."""
    fraction = Fraction(exponent).limit_denominator(_LARGEST_DENOMINATOR)
    return fraction if abs(fraction - exponent) <= 2 * EPSILON * abs(exponent) else None


class Triangle(NamedTuple):
    """A symmetric matrix as a vector: its lower triangle by rows, weighted so that inner products are kept."""

    rows: Array
    columns: Array
    weights: Array
    places: Array  # for each entry of the matrix, flattened


@lru_cache(maxsize=8)
def triangle(order: int) -> Triangle:
    rows, columns = np.tril_indices(order)
    places = np.empty((order, order), int)
    places[rows, columns] = places[columns, rows] = np.arange(len(rows))
    return Triangle(rows, columns, np.where(rows == columns, 1.0, np.sqrt(2)), places.ravel())


class AffineVector:
    """A vector of affine functions of the unknowns, as the entries of a sparse matrix and a constant."""

    __array_ufunc__ = None  # makes NumPy hand `array * line` over to us

    def __init__(self, rows: Array, columns: Array, values: Array, constant: Array) -> None:
        self.rows, self.columns, self.values, self.constant = rows, columns, values, constant

    @staticmethod
    def of(numbers: Array) -> AffineVector:
        return AffineVector(np.zeros(0, int), np.zeros(0, int), np.zeros(0), numbers)

    def __len__(self) -> int:
        return len(self.constant)

    def __add__(self, other: AffineVector | Array | float) -> AffineVector:
        if not isinstance(other, AffineVector):
            return AffineVector(self.rows, self.columns, self.values, self.constant + other)
        return _joined([self, other], [self.rows, other.rows], self.constant + other.constant)

    def __mul__(self, factors: Array | float) -> AffineVector:
        each = factors[self.rows] if np.ndim(factors) else factors  # type: ignore[index]
        return AffineVector(self.rows, self.columns, self.values * each, self.constant * factors)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> AffineVector:
        return self * -1.0

    def __sub__(self, other: AffineVector | Array | float) -> AffineVector:
        return self + -other

    def __rsub__(self, other: Array | float) -> AffineVector:
        return -self + other

    def __truediv__(self, divisors: Array | float) -> AffineVector:
        return self * (1 / divisors)

    def placed(self, places: Array, size: int) -> AffineVector:
        """A line of the given size, to whose entry places[i] this one's entry i is added."""
        return AffineVector(places[self.rows], self.columns, self.values, np.bincount(places, self.constant, size))

    def summed(self, width: int) -> AffineVector:
        """The sums of runs of `width` entries."""
        return self.placed(np.arange(len(self)) // width, len(self) // width)


class Unknowns(AffineVector):
    """A line whose entries are single unknowns, and which can therefore be indexed."""

    def __init__(self, columns: Array) -> None:
        super().__init__(np.arange(len(columns)), columns, np.ones(len(columns)), np.zeros(len(columns)))

    def __getitem__(self, chosen: Any) -> Unknowns:
        return Unknowns(self.columns[chosen])

    def repeated(self, times: int) -> Unknowns:
        return Unknowns(np.repeat(self.columns, times))

    def mapped(self, matrix: ExplicitMatrix) -> AffineVector:
        entries = sp.coo_array(matrix)
        return AffineVector(entries.row, self.columns[entries.col], entries.data, np.zeros(matrix.shape[0]))


def _joined(lines: Sequence[AffineVector], rows: Sequence[Array], constant: Array) -> AffineVector:
    columns, values = np.concatenate([line.columns for line in lines]), np.concatenate([line.values for line in lines])
    return AffineVector(np.concatenate(rows), columns, values, constant)


def stacked(lines: Sequence[AffineVector]) -> AffineVector:
    firsts = np.cumsum([0, *map(len, lines)])
    rows = [line.rows + first for line, first in zip(lines, firsts)]
    return _joined(lines, rows, np.concatenate([line.constant for line in lines]))


def _interleaved(*parts: AffineVector | Array | float) -> tuple[AffineVector, int]:
    """A share of each part for each cone in turn, and the width of a cone. Some part has one entry for each."""
    count = min(len(part) for part in parts if isinstance(part, AffineVector))
    lines = [part if isinstance(part, AffineVector) else AffineVector.of(np.zeros(count) + part) for part in parts]
    firsts = np.cumsum([0, *(len(line) // count for line in lines)])
    places = np.arange(count * firsts[-1]).reshape(count, -1)
    rows = [places[:, first:last].ravel()[line.rows] for line, first, last in zip(lines, firsts, firsts[1:])]
    return _joined(lines, rows, np.hstack([line.constant.reshape(count, -1) for line in lines]).ravel()), int(
        firsts[-1]
    )


class ConeBuilder:
    """Collects the statements. The first unknowns stand for the terms' arguments."""

    def __init__(self, arguments: int, keeps_logarithms: bool) -> None:
        self.count = arguments
        self.keeps_logarithms = keeps_logarithms  # whether the solver takes -log, -log det and mild curves as they are
        self.slack_objectives: list[SlackObjective] = []
        self.lines: dict[Cone, list[AffineVector]] = defaultdict(list)
        self.log_weights: dict[Cone, list[Array]] = defaultdict(list)
        self.sizes: list[Array] = []  # of the further unknowns
        self.costs: list[AffineVector] = []
        self.squares: list[AffineVector] = []
        self.epigraph_variables: list[AffineVector] = []

    def unknowns(self, sizes: Array) -> Unknowns:
        """New ones, which are expected to be of about these sizes."""
        self.sizes.append(sizes)
        self.count += len(sizes)
        return Unknowns(np.arange(self.count - len(sizes), self.count))

    def add_cost(self, line: AffineVector) -> None:
        self.costs.append(line)

    def add_squares(self, unknowns: Unknowns, weights: Array) -> None:
        """For unknowns that came from `unknowns`."""
        self.squares.append(unknowns * weights)

    def mark_epigraph_variables(self, unknowns: Unknowns, sizes: Array) -> None:
        """Say that these only bound a function from above, and are of about these sizes."""
        self.epigraph_variables.append(unknowns * sizes)

    def _require(self, cone: Cone, line: AffineVector, log_weights: Array | float = 0.0) -> None:
        if len(line):
            self.lines[cone].append(line)
            self.log_weights[cone].append(np.zeros(len(line) // cone.width) + log_weights)

    def zero(self, line: AffineVector) -> None:
        self._require(Cone(ConeKind.ZERO), line)

    def nonnegative(self, line: AffineVector, log_weights: Array | float = 0.0) -> None:
        """With weights, the objective gains -weights * log(line)."""
        self._require(Cone(ConeKind.NONNEGATIVE), line, log_weights)

    def add_slack_objective(self, function: Scalar, line: AffineVector, weights: Array) -> None:
        """The line is nonnegative, and the objective gains weights * function(line)."""
        first = sum(map(len, self.lines[Cone(ConeKind.NONNEGATIVE)]))
        self.slack_objectives.append(
            SlackObjective(function, first + np.arange(len(line)), weights, np.ones(len(line)))
        )
        self.nonnegative(line)

    def semidefinite(self, square: AffineVector, order: int, log_weight: float = 0.0) -> None:
        """The symmetric part of a flattened matrix. With a weight, the objective gains -weight * log det."""
        packing = triangle(order)
        packed = square.placed(packing.places, len(packing.rows)) / packing.weights
        cone = Cone(ConeKind.SEMIDEFINITE, len(packed), order) if order > 1 else Cone(ConeKind.NONNEGATIVE)
        self._require(cone, packed, log_weight)

    def second_order(self, heads: AffineVector, *bodies: AffineVector) -> None:
        """Each head is at least the norm of its share of the bodies."""
        line, width = _interleaved(heads, *bodies)
        self._require(Cone(ConeKind.SECOND_ORDER, width), line)

    def rotated(self, first: AffineVector, second: AffineVector | Array | float, bodies: AffineVector) -> None:
        """first * second >= |body|^2, with both factors nonnegative."""
        self.second_order(first + second, first - second, 2 * bodies)

    def exponential(self, x: AffineVector, y: AffineVector | Array | float, z: AffineVector | Array | float) -> None:
        """y exp(x / y) <= z."""
        self._require(Cone(ConeKind.EXPONENTIAL, 3), _interleaved(x, y, z)[0])

    def power(
        self,
        x: AffineVector,
        y: AffineVector,
        z: AffineVector,
        exponent: float,
        sizes: Array,
        nonnegative_z: bool = False,
    ) -> None:
        """x^exponent y^(1 - exponent) >= |z|, for lines of about the given sizes.

        If the exponent is a simple fraction whose denominator is no power of two,
        z is held nonnegative even if that is not asked for.
        """
        if (fraction := simple_fraction(exponent)) is None:
            self._require(Cone(ConeKind.POWER, 3, exponent), _interleaved(x, y, z)[0])
        else:
            self._geometric_mean(z, x, y, fraction, sizes)
        # As a factor of its own geometric mean, z is a side of a rotated cone, and so is nonnegative already.
        is_own_factor = fraction is not None and fraction.denominator.bit_count() > 1
        if nonnegative_z and not is_own_factor:
            self.nonnegative(z)

    def _geometric_mean(
        self, mean: AffineVector, x: AffineVector, y: AffineVector, share: Fraction, sizes: Array
    ) -> None:
        """With itself as a third factor, the mean has whole weights that add up to a power of two.

        Two of those are odd. Taking the geometric mean of their factors makes all even, so one cone halves the total.
        """
        total = 1 << (share.denominator - 1).bit_length()
        factors = [(share.numerator, x), (share.denominator - share.numerator, y), (total - share.denominator, mean)]
        while total > 1:
            (light, first), (heavy, second) = sorted((each for each in factors if each[0] % 2), key=itemgetter(0))
            merged = self.unknowns(sizes) if total > 2 else mean
            self.rotated(first, second, merged)
            factors = [*(each for each in factors if each[0] % 2 == 0), (heavy - light, second), (2 * light, merged)]
            factors, total = [(weight // 2, line) for weight, line in factors], total // 2
