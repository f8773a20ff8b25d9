"""A term: the weighted sum of a function over the rows of an affine argument."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from hpmodel.backend.functions.function import Function
from hpmodel.backend.functions.piecewise import Piecewise
from hpmodel.backend.linear.arrays import Array, ExplicitMatrix, compressed_rows, scale_rows
from hpmodel.backend.linear.curvature import Curvature
from hpmodel.backend.linear.operators import Matrix, Operator
from hpmodel.lazy import cached_property


@dataclass(frozen=True, eq=False)
class Term:
    """The sum of weights * function(scale * operator(x) + offset).

    The row scale stands apart from the operator so that terms can share one data matrix.
    """

    function: Function
    weights: Array
    operator: Operator
    offset: Array | None = None
    scale: Array | None = None
    sources: tuple[object, ...] = ()  # what the term came from; only ever printed
    numbers: Array | None = None  # where each entry's multiplier goes among those of the whole model

    def argument(self, image: Array) -> Array:
        """The function's argument, given operator(x)."""
        scaled = image if self.scale is None else self.scale * image
        return scaled if self.offset is None else scaled + self.offset

    def expand(self, image: Array) -> tuple[Array, Array, Curvature]:
        """The rows' values, and the term's gradient and Hessian with respect to operator(x)."""
        values, slopes, curvature = self.function.expand(self.argument(image), self.weights)
        if self.scale is None:
            return values, slopes, curvature
        return (
            values,
            slopes * self.scale,
            curvature if self._only_flips else Curvature(curvature.diagonal * self.scale**2),
        )

    @cached_property
    def _only_flips(self) -> bool:
        return self.scale is not None and bool((np.abs(self.scale) == 1).all())

    def matrix(self) -> ExplicitMatrix:
        explicit = self.operator.explicit()
        return explicit if self.scale is None else scale_rows(explicit, self.scale)

    def shift(self) -> Array:
        return np.zeros(self.operator.shape[0]) if self.offset is None else self.offset

    def times(self, factor: float) -> Term:
        return self if factor == 1 else replace(self, weights=factor * self.weights)

    def part(self, function: Function, entries: Array) -> Term:
        """Another function, of some of the argument's entries."""
        matrix = Matrix(compressed_rows(self.matrix())[entries])
        numbers = None if self.numbers is None else self.numbers[entries]
        return Term(function, np.ones(len(entries) // function.width), matrix, self.shift()[entries], numbers=numbers)


@dataclass(frozen=True, eq=False)
class PiecewiseTerm(Term):
    """Linear constraints and piecewise linear penalties on the rows of a matrix."""

    function: Piecewise
