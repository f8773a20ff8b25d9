"""A term: the weighted sum of a function over the rows of an affine argument. Both f and g are sums of terms."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from hpmodel.backend.functions.function import Function
from hpmodel.backend.functions.piecewise import Piecewise
from hpmodel.backend.linear.arrays import Array, ExplicitMatrix, compressed_rows, scale_rows
from hpmodel.backend.linear.curvature import Curvature
from hpmodel.backend.linear.operators.base import Operator
from hpmodel.backend.linear.operators.elementary import Matrix
from hpmodel.lazy import cached_property


@dataclass(frozen=True, eq=False)
class Term:
    """The function x -> sum(weights * function(scale * operator(x) + offset)).

    We call operator(x) the *image* of x. The scale stands apart from the operator so that several terms can share one
    data matrix, and with it one image.

    Attributes
    ----------
    function, weights
        The oracle, and the weight of each of its rows.
    operator
        The linear map from the variables to the entries of the argument.
    offset, scale
        One number for each entry of the argument. None stands for an offset of zero, or a scale of one. Only a
        smooth function of width one may have a scale, since `expand` takes its Hessian to be diagonal.
    sources
        The atoms or constraints that the term came from. The backend only ever prints them.
    multiplier_indices
        For each entry, the index of its multiplier among those of the whole model.
    """

    function: Function
    weights: Array
    operator: Operator
    offset: Array | None = None
    scale: Array | None = None
    sources: tuple[object, ...] = ()
    multiplier_indices: Array | None = None

    def argument(self, image: Array) -> Array:
        """Return the function's argument, given operator(x)."""
        scaled = image if self.scale is None else self.scale * image
        return scaled if self.offset is None else scaled + self.offset

    def expand(self, image: Array) -> tuple[Array, Array, Curvature]:
        """Return the rows' unweighted values, and the term's gradient and Hessian with respect to operator(x)."""
        values, slopes, curvature = self.function.expand(self.argument(image), self.weights)
        if self.scale is None:
            return values, slopes, curvature
        if not self._scale_only_flips_signs:
            curvature = Curvature(curvature.diagonal * self.scale**2)
        return values, slopes * self.scale, curvature

    @cached_property
    def _scale_only_flips_signs(self) -> bool:
        return self.scale is not None and bool((np.abs(self.scale) == 1).all())

    def matrix(self) -> ExplicitMatrix:
        """Return the matrix A for which the argument is A x + `shift`()."""
        explicit = self.operator.explicit()
        return explicit if self.scale is None else scale_rows(explicit, self.scale)

    def shift(self) -> Array:
        """Return the offset as an array, even if it is zero."""
        return np.zeros(self.operator.shape[0]) if self.offset is None else self.offset

    def times(self, factor: float) -> Term:
        """Return the term with its weights multiplied by the factor."""
        return self if factor == 1 else replace(self, weights=factor * self.weights)

    def on_entries(self, function: Function, entries: Array) -> Term:
        """Return a term that applies another function, with weights of one, to some entries of this argument."""
        operator = Matrix(compressed_rows(self.matrix())[entries])
        weights = np.ones(len(entries) // function.width)
        numbers = None if self.multiplier_indices is None else self.multiplier_indices[entries]
        return Term(function, weights, operator, self.shift()[entries], multiplier_indices=numbers)


@dataclass(frozen=True, eq=False)
class PiecewiseTerm(Term):
    """Linear constraints and piecewise linear penalties on the rows of a matrix."""

    function: Piecewise
