"""Guesses at the sizes of a solution, by which the cone form is scaled.

An engine is accurate only if the numbers of its solution are near one. The first guess comes from the model's data.
The others serve further attempts, once an answer has failed the optimality test.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpmodel.backend.functions.epigraph import Epigraph, without_epigraph
from hpmodel.backend.functions.scalar import Scalar
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.judge.scaling import telling_offsets
from hpmodel.backend.judge.system import ModelScales, TermSystem
from hpmodel.backend.linear.arrays import Array, max_abs
from hpmodel.backend.linear.operators.base import Operator

# An entry of an answer that is below this fraction of the typical size tells nothing of its own scale.
_LEAST_TELLING_SIZE = 1e-2

# A size below this fraction of the largest in its term is a rounded zero.
_ROUNDING = 1e-13


class Scales(NamedTuple):
    """The expected sizes of a solution.

    Attributes
    ----------
    columns
        The size of each variable.
    arguments
        For each term, the size of each row of its argument.
    objective
        How much the objective changes when a variable moves by its own size.
    balances_rows
        Whether the cone form also scales its rows to length one.
    entries
        The size of each entry of all the arguments, by which the two sides of a cone are balanced. NaN is unknown.
    """

    columns: Array
    arguments: list[Array]
    objective: float
    balances_rows: bool = True
    entries: Array | None = None

    @staticmethod
    def from_units(system: TermSystem, units: ModelScales) -> Scales:
        """Return the scales that the judge has estimated from the data."""
        # No variable can be larger than its bounds.
        largest_sizes = np.maximum(np.abs(system.separable.lower), np.abs(system.separable.upper))
        columns = units.columns * units.primal
        columns = np.where(largest_sizes > 0, np.minimum(columns, largest_sizes), columns)
        by_term = zip(system.terms, units.rows, system.squared_matrices)
        arguments = [_expected_sizes(term, units.primal / rows, squared, columns) for term, rows, squared in by_term]
        # Only an entry whose constant is not negligible has a size that can be trusted.
        constants = np.concatenate([_without_rounding(np.abs(telling_offsets(term))) for term in system.terms])
        is_telling = constants > _LEAST_TELLING_SIZE * np.concatenate(system.absolute_images(columns))
        entries = np.where(is_telling, constants, np.nan)
        return Scales(columns, arguments, units.primal * units.dual, entries=entries)

    @staticmethod
    def unscaled(system: TermSystem) -> Scales:
        """Return scales that leave the model as the user wrote it."""
        arguments = [np.ones(len(term.weights)) for term in system.terms]
        return Scales(np.ones(system.size), arguments, 1.0, balances_rows=False)

    @staticmethod
    def seen_at(system: TermSystem, units: ModelScales, x: Array) -> Scales:
        """Return the sizes that an approximate solution x shows."""
        typical_size = float(np.sqrt(np.mean((x / units.columns) ** 2)))
        if typical_size == 0:
            typical_size = units.primal
        floor = _LEAST_TELLING_SIZE * typical_size
        columns = np.maximum(np.abs(x), floor * units.columns)
        seen_sizes = _argument_sizes(system, x)
        arguments = [np.maximum(sizes, floor / row_scales) for sizes, row_scales in zip(seen_sizes, units.rows)]
        values = np.abs(np.concatenate(system.arguments(x)))
        entries = np.maximum(values, _LEAST_TELLING_SIZE * np.concatenate(system.absolute_arguments(columns)))
        return Scales(columns, arguments, floor / _LEAST_TELLING_SIZE * units.dual, entries=entries)

    def times(self, factor: float) -> Scales:
        """Return the scales of a solution that is `factor` times as large."""
        return Scales(factor * self.columns, [factor * sizes for sizes in self.arguments], factor * self.objective)

    def grown_to(self, system: TermSystem, x: Array, gradient: Array) -> Scales:
        """Return these scales, each raised to at least its size at x.

        No common factor would do, since a curved constraint can make one variable the square of another.
        """
        columns = np.maximum(self.columns, np.abs(x))
        arguments = [np.maximum(old, seen) for old, seen in zip(self.arguments, _argument_sizes(system, x))]
        return Scales(columns, arguments, max(self.objective, max_abs(gradient * x)))


def _without_rounding(sizes: Array) -> Array:
    """Return the sizes with zeros for those that are only rounding beside the others, as sin(pi) is."""
    return np.where(sizes > _ROUNDING * sizes.max(initial=0.0), sizes, 0.0)


def _expected_sizes(term: Term, row_sizes: Array, squared_matrix: Operator, columns: Array) -> Array:
    """Return the size of each row of the term's argument, given those that the judge's row scales suggest."""
    function = term.function
    inner = without_epigraph(function)
    if isinstance(function, Epigraph) and inner.degree != 1:
        # A row's scale covers its epigraph variable too, which is in other units than what it bounds.
        squares, _ = function.split(squared_matrix.apply(columns**2))
        own_sizes = np.sqrt(inner.row_sums(squares) / inner.width)
        row_sizes = np.where(_without_rounding(own_sizes) > 0, own_sizes, row_sizes)
    if isinstance(inner, Scalar) and inner.domain() is not None:
        # A function of the room that is left below a capacity sees numbers as large as that capacity.
        row_sizes = np.maximum(row_sizes, term.shift()[: len(row_sizes)])
    return row_sizes


def _argument_sizes(system: TermSystem, x: Array) -> list[Array]:
    """For each term, return the root mean square of each row of its argument, without any epigraph variable."""
    sizes = []
    for term, argument in zip(system.terms, system.arguments(x)):
        function = term.function
        if isinstance(function, Epigraph):
            argument, _ = function.split(argument)
            function = function.inner
        sizes.append(np.sqrt(function.row_sums(argument**2) / function.width))
    return sizes
