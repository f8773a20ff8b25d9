"""The language in which a function describes itself by cones.

`Function.describe` is handed a `ConeBuilder`, asks it for any further unknowns, and states which affine vectors lie in
which cones. Every statement covers many rows at once. The conic solvers then assemble the statements into a program.
"""

from __future__ import annotations

from collections import defaultdict
from enum import IntEnum
from fractions import Fraction
from functools import lru_cache
from operator import attrgetter
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from hpmodel.backend.functions.affine_vectors import AffineVector, Unknowns, interleaved
from hpmodel.backend.linear.arrays import EPSILON, Array

if TYPE_CHECKING:
    from hpmodel.backend.functions.scalar import Scalar

# This denominator takes two second-order cones, which cost about what one power cone does.
_LARGEST_DENOMINATOR = 4

# Sides that differ by less than this factor are left as they are, since the expected sizes are only rough.
_LEAST_IMBALANCE = 100

_Side: TypeAlias = AffineVector | Array | float


class ConeKind(IntEnum):
    """The kinds of cone, from the simplest to the most general."""

    ZERO = 0
    NONNEGATIVE = 1
    SECOND_ORDER = 2
    SEMIDEFINITE = 3
    EXPONENTIAL = 4
    POWER = 5


class Cone(NamedTuple):
    """One cone, of `width` entries. The parameter is a semidefinite cone's order, or a power cone's exponent."""

    kind: ConeKind
    width: int = 1
    parameter: float = 0.0


class SlackObjective(NamedTuple):
    """The part sum(weights * function(units * s[rows])) of an objective, for the slacks s of linear inequalities."""

    function: Scalar
    rows: Array
    weights: Array
    scales: Array


def simple_fraction(exponent: float) -> Fraction | None:
    """Return the exponent as a fraction with a small denominator, or None if it is not one.

    A power cone with such an exponent equals a few second-order cones, on which interior methods are far more robust.
    """
    fraction = Fraction(exponent).limit_denominator(_LARGEST_DENOMINATOR)
    is_equal_up_to_rounding = abs(fraction - exponent) <= 2 * EPSILON * abs(exponent)
    return fraction if is_equal_up_to_rounding else None


class Triangle(NamedTuple):
    """How a symmetric matrix is packed into a vector (svec): its lower triangle, row by row.

    Attributes
    ----------
    rows, columns
        The position in the matrix of each packed entry.
    weights
        The factor of each packed entry. It is sqrt(2) off the diagonal, so that inner products are kept.
    places
        For each entry of the flattened matrix, its index in the packed vector.
    """

    rows: Array
    columns: Array
    weights: Array
    places: Array


@lru_cache(maxsize=8)
def triangle(order: int) -> Triangle:
    """Return the packing of the symmetric matrices of this order."""
    rows, columns = np.tril_indices(order)
    places = np.empty((order, order), int)
    places[rows, columns] = places[columns, rows] = np.arange(len(rows))
    weights = np.where(rows == columns, 1.0, np.sqrt(2))
    return Triangle(rows, columns, weights, places.ravel())


class _Factor(NamedTuple):
    """The factor base^exponent of a geometric mean."""

    exponent: int
    base: AffineVector


class ConeBuilder:
    """Collects the unknowns, cone constraints and objective that functions state.

    Attributes
    ----------
    unknown_count
        The number of unknowns so far. The first ones stand for the entries of the terms' arguments.
    magnitudes
        The expected size of each of those entries, or NaN where there is no telling.
    sizes
        The expected sizes of the further unknowns, in the order in which they were made.
    keeps_logarithms
        Whether the solver takes -log, -log det and every `Scalar` that `stays_in_objective` as they are, with no cone.
    constraints
        For each cone, the vectors that must lie in a product of copies of it.
    log_weights
        For each of those vectors, the weight in the objective of each copy's barrier, which is usually zero.
    slack_objectives
        The smooth functions of slacks in the objective. Their rows are counted within the nonnegative cone.
    costs
        Vectors whose entries are all added to the objective.
    squares
        Vectors of the form weights * unknowns, each of which adds sum(weights * unknowns^2) to the objective.
    epigraph_variables
        Vectors of the form sizes * unknowns, which mark the epigraph variables and give their expected sizes.
    """

    def __init__(self, arguments: int, keeps_logarithms: bool, magnitudes: Array | None = None) -> None:
        self.unknown_count = arguments
        self.magnitudes = np.full(arguments, np.nan) if magnitudes is None else magnitudes
        self.sizes: list[Array] = []
        self.keeps_logarithms = keeps_logarithms
        self.constraints: dict[Cone, list[AffineVector]] = defaultdict(list)
        self.log_weights: dict[Cone, list[Array]] = defaultdict(list)
        self.slack_objectives: list[SlackObjective] = []
        self.costs: list[AffineVector] = []
        self.squares: list[AffineVector] = []
        self.epigraph_variables: list[AffineVector] = []

    def unknowns(self, sizes: Array) -> Unknowns:
        """Return new unknowns, which are expected to be of about these sizes."""
        first = self.unknown_count
        self.sizes.append(sizes)
        self.unknown_count += len(sizes)
        return Unknowns(np.arange(first, self.unknown_count))

    def mark_epigraph_variables(self, unknowns: Unknowns, sizes: Array) -> None:
        """Record that these unknowns only bound a function from above, and are of about these sizes."""
        self.epigraph_variables.append(unknowns * sizes)

    # The objective.

    def add_cost(self, vector: AffineVector) -> None:
        """Add the sum of the vector's entries to the objective."""
        self.costs.append(vector)

    def add_squares(self, unknowns: Unknowns, weights: Array) -> None:
        """Add sum(weights * unknowns^2) to the objective. The unknowns must be new ones, and no term's argument."""
        self.squares.append(unknowns * weights)

    def add_slack_objective(self, function: Scalar, vector: AffineVector, weights: Array) -> None:
        """Require vector >= 0, and add sum(weights * function(vector)) to the objective."""
        first_row = sum(map(len, self.constraints[Cone(ConeKind.NONNEGATIVE)]))
        rows = first_row + np.arange(len(vector))
        self.slack_objectives.append(SlackObjective(function, rows, weights, np.ones(len(vector))))
        self.nonnegative(vector)

    # The constraints.

    def _require(self, cone: Cone, vector: AffineVector, log_weights: Array | float = 0.0) -> None:
        if len(vector):
            copies = len(vector) // cone.width
            self.constraints[cone].append(vector)
            self.log_weights[cone].append(np.zeros(copies) + log_weights)

    def zero(self, vector: AffineVector) -> None:
        """Require vector = 0."""
        self._require(Cone(ConeKind.ZERO), vector)

    def nonnegative(self, vector: AffineVector, log_weights: Array | float = 0.0) -> None:
        """Require vector >= 0, and add -sum(log_weights * log(vector)) to the objective."""
        self._require(Cone(ConeKind.NONNEGATIVE), vector, log_weights)

    def semidefinite(self, square: AffineVector, order: int, log_weight: float = 0.0) -> None:
        """Require the symmetric part S of a flattened matrix to be semidefinite, and add -log_weight * log det S."""
        packing = triangle(order)
        # Scattering adds the two mirror entries, and their sum over sqrt(2) is sqrt(2) times the entry of S.
        packed = square.placed(packing.places, len(packing.rows)) / packing.weights
        cone = Cone(ConeKind.SEMIDEFINITE, len(packed), order) if order > 1 else Cone(ConeKind.NONNEGATIVE)
        self._require(cone, packed, log_weight)

    def second_order(self, heads: AffineVector, *bodies: AffineVector) -> None:
        """Require heads[i] >= |b|, where b joins the i-th of len(heads) equal runs of each body."""
        vector, width = interleaved(heads, *bodies)
        self._require(Cone(ConeKind.SECOND_ORDER, width), vector)

    def rotated(self, first: AffineVector, second: AffineVector | Array | float, bodies: AffineVector) -> None:
        """Require first[i] * second[i] >= |b|^2 with both factors nonnegative, where b is the i-th run of `bodies`."""
        factors = np.sqrt(self._imbalance(first, second, len(first)))
        first, second = first / factors, second * factors
        self.second_order(first + second, first - second, 2 * bodies)

    def exponential(self, x: AffineVector, y: AffineVector | Array | float, z: AffineVector | Array | float) -> None:
        """Require y exp(x / y) <= z in each entry."""
        ratios = self._imbalance(z, y, len(x))
        if (ratios != 1).any():
            x, z = x - y * np.log(ratios), z / ratios
        vector, _ = interleaved(x, y, z)
        self._require(Cone(ConeKind.EXPONENTIAL, width=3), vector)

    def power(
        self,
        x: AffineVector,
        y: AffineVector,
        z: AffineVector,
        exponent: float,
        sizes: Array,
        nonnegative_z: bool = False,
    ) -> None:
        """Require x^exponent y^(1 - exponent) >= |z| in each entry, for vectors of about the given sizes.

        If the exponent is a simple fraction whose denominator is no power of two,
        z is held nonnegative even if that is not asked for.
        """
        sizes = self.mean_sizes(x, y, exponent, sizes)
        ratios = self._imbalance(x, y, len(x))
        x, y = x * ratios ** (exponent - 1), y * ratios**exponent
        fraction = simple_fraction(exponent)
        if fraction is None:
            vector, _ = interleaved(x, y, z)
            self._require(Cone(ConeKind.POWER, width=3, parameter=exponent), vector)
        else:
            self._geometric_mean(z, x, y, fraction, sizes)
        # As a factor of its own geometric mean, z is a side of a rotated cone, and so is nonnegative already.
        is_own_factor = fraction is not None and fraction.denominator.bit_count() > 1
        if nonnegative_z and not is_own_factor:
            self.nonnegative(z)

    # The balance of a cone. Each cone above keeps its shape if one side is multiplied and the other divided. With sides
    # of very different sizes, the smaller one would be lost in the rounding of the larger.

    def mean_sizes(self, x: AffineVector, y: AffineVector, exponent: float, guesses: Array) -> Array:
        """Return the expected size of x^exponent y^(1 - exponent) where x and y differ widely, and else the guess."""
        ratios = self._imbalance(x, y, len(x))
        return np.where(ratios != 1, self._magnitudes_of(y, len(x)) * ratios**exponent, guesses)

    def _imbalance(self, first: _Side, second: _Side, count: int) -> Array:
        """Return the expected ratio of two sides, or one where that is moderate or unknown."""
        with np.errstate(all="ignore"):
            ratios = self._magnitudes_of(first, count) / self._magnitudes_of(second, count)
            distances = np.abs(np.log(ratios))
        return np.where(np.isfinite(distances) & (distances > np.log(_LEAST_IMBALANCE)), ratios, 1.0)

    def _magnitudes_of(self, side: _Side, count: int) -> Array:
        if not isinstance(side, AffineVector):
            return np.abs(side) + np.zeros(count)
        is_argument = side.columns < len(self.magnitudes)
        terms = np.full(len(side.columns), np.nan)
        terms[is_argument] = np.abs(side.values[is_argument]) * self.magnitudes[side.columns[is_argument]]
        return np.bincount(side.rows, terms, count) + np.abs(side.constant)

    def _geometric_mean(
        self, mean: AffineVector, x: AffineVector, y: AffineVector, fraction: Fraction, sizes: Array
    ) -> None:
        """Require |mean| <= x^(p/q) y^(1 - p/q) for the fraction p/q, by rotated second-order cones.

        With n the least power of two that is at least q, this says mean^n <= x^p y^(q - p) mean^(n - q). Exactly two of
        the exponents on the right are odd, say in a^i b^j with i <= j. One cone w^2 <= a b turns that into
        w^(2i) b^(j - i). All exponents are then even and can be halved, so log2(n) cones suffice.
        """
        p, q = fraction.numerator, fraction.denominator
        n = 1 << (q - 1).bit_length()
        factors = [_Factor(p, x), _Factor(q - p, y), _Factor(n - q, mean)]
        while n > 1:
            odd = [factor for factor in factors if factor.exponent % 2]
            even = [factor for factor in factors if factor.exponent % 2 == 0]
            (i, a), (j, b) = sorted(odd, key=attrgetter("exponent"))
            w = self.unknowns(sizes) if n > 2 else mean
            self.rotated(a, b, w)
            even += [_Factor(j - i, b), _Factor(2 * i, w)]
            factors = [_Factor(exponent // 2, base) for exponent, base in even]
            n //= 2
