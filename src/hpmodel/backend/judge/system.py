"""The terms of g with their matrices written out, and the scales in which solvers and the KKT test measure them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.functions.epigraph import Epigraph
from hpmodel.backend.functions.norms import Square
from hpmodel.backend.functions.piecewise import INFINITE, Piecewise
from hpmodel.backend.functions.spectral.rule import Spectral
from hpmodel.backend.functions.terms import PiecewiseTerm, Term
from hpmodel.backend.judge.scaling import column_scales, entrywise, row_scales
from hpmodel.backend.linear.arrays import Array, ExplicitMatrix, compact, compressed_rows, divide_or_zero, max_abs
from hpmodel.backend.linear.operators.base import Operator
from hpmodel.backend.linear.operators.compound import ColumnBlocks
from hpmodel.backend.linear.operators.elementary import Gather, Matrix
from hpmodel.backend.linear.operators.outer_products import PlacedOuterProducts
from hpmodel.lazy import cached_property

# Up to this many entries, a sum of outer products is quicker to write out than to keep in factored form.
_MAX_EXPANDED_ENTRIES = 20_000

# An entry below this fraction of the largest in its sample is a rounding error, and tells nothing of a typical size.
_SAMPLE_ROUNDING = 1e-10

# This many entries are enough to settle a median.
_MEDIAN_SAMPLE_SIZE = 1000

# A right-hand side below this fraction of the bounds is the rounding of a zero.
_RIGHT_SIDE_ROUNDING = 1e-14

# Some variables must be as large as the largest right-hand side, so the primal scale is at least this fraction of it.
_RIGHT_SIDE_FRACTION = 1e-3

# A scale must be wrong by this factor before a refit pays.
_REFIT_FACTOR = 30

# An x below this fraction of the primal scale is zero, and tells nothing of that scale.
_ZERO_X = 1e-9


@dataclass(frozen=True)
class ModelScales:
    """The typical sizes of a model's variables, rows and multipliers.

    Attributes
    ----------
    columns, rows
        The equilibration: a scale for each variable, and for each term an array with a scale for each row of its psi.
    primal
        The typical size of x / columns, and of rows * (Dx + d).
    dual
        The typical size of y / rows.
    floors
        The least values that `primal` and `dual` have had. The KKT test uses these, so that it does not loosen when
        the iterates grow.
    is_flat
        Marks the variables in which f has no curvature.
    """

    columns: Array
    rows: list[Array]
    primal: float
    dual: float
    floors: tuple[float, float] = (1.0, 1.0)
    is_flat: Array | bool = True

    @property
    def primal_floor(self) -> float:
        return self.floors[0]

    @property
    def dual_floor(self) -> float:
        return self.floors[1]


class _WrittenTerm(NamedTuple):
    """A term whose matrix is `explicit` plus the sums of outer products in `factored`, too large to expand."""

    term: Term
    explicit: Operator
    factored: list[PlacedOuterProducts]


class TermSystem:
    """A sum of terms w psi(Dx + d), with the products that tests and solvers need of the stacked matrix D.

    In a system that is made from a program, the first term is the separable penalty, and its D is the identity.

    Attributes
    ----------
    terms
        The terms, each with its row scale multiplied into its matrix.
    size
        The number of variables.
    cuts
        Term k has the rows cuts[k] : cuts[k + 1] of the stacked matrix.
    """

    def __init__(self, terms: Sequence[Term]) -> None:
        self._written = [_write_out(term) for term in terms]
        self.terms = [written.term for written in self._written]
        self.size = terms[0].operator.shape[1]
        self.cuts = np.cumsum([0, *(term.operator.shape[0] for term in terms)])

    @property
    def separable(self) -> Piecewise:
        """The separable penalty, in a system that was made from a program."""
        return cast(Piecewise, self.terms[0].function)

    @property
    def linear_rows(self) -> PiecewiseTerm | None:
        """The program's piecewise linear rows. If there are any, they are the second term."""
        if len(self.terms) > 1 and isinstance(self.terms[1], PiecewiseTerm):
            return self.terms[1]
        return None

    @cached_property
    def magnitudes(self) -> list[Operator]:
        """Each term's |D|. For a matrix with factored parts, it is an entrywise upper bound on |D|."""
        magnitudes = []
        for _, explicit, factored in self._written:
            absolute = entrywise(explicit, np.asarray)
            magnitudes.append(_sum_of(absolute, [part.absolute() for part in factored]))
        return magnitudes

    @cached_property
    def squared_matrices(self) -> list[Operator]:
        """Each term's matrix with its entries squared, without the factored parts."""
        return [entrywise(written.explicit, np.square) for written in self._written]

    @cached_property
    def stacked_matrix(self) -> ExplicitMatrix:
        """The matrices of all terms as one in CSR form, without the factored parts."""
        return sp.vstack([compressed_rows(written.explicit.explicit()) for written in self._written], format="csr")

    @property
    def factored_parts(self) -> list[tuple[PlacedOuterProducts, int, int]]:
        """Each factored sum of outer products, with the start and stop of its rows in `stacked_matrix`."""
        parts = []
        for written, start, stop in zip(self._written, self.cuts, self.cuts[1:]):
            parts += [(part, start, stop) for part in written.factored]
        return parts

    def factored_adjoint(self, y: Array) -> Array:
        """The part of D'y that `stacked_matrix` leaves out, for the multipliers of all terms in one vector."""
        return sum((part.adjoint(y[start:stop]) for part, start, stop in self.factored_parts), np.zeros(self.size))

    def arguments(self, x: Array) -> list[Array]:
        """Each term's Dx + d."""
        return [term.argument(term.operator.apply(x)) for term in self.terms]

    def adjoint(self, multipliers: Sequence[Array]) -> Array:
        """The sum of D'y over the terms."""
        return sum((term.operator.adjoint(y) for term, y in zip(self.terms, multipliers)), np.zeros(self.size))

    def absolute_images(self, x: Array) -> list[Array]:
        """Each term's |D||x|, which is the absolute sum behind Dx."""
        absolute_x = np.abs(x)
        return [magnitude.apply(absolute_x) for magnitude in self.magnitudes]

    def absolute_arguments(self, x: Array) -> list[Array]:
        """Each term's |D||x| + |d|, which is the absolute sum behind its argument."""
        return [image + np.abs(term.shift()) for term, image in zip(self.terms, self.absolute_images(x))]

    def absolute_adjoint(self, multipliers: Sequence[Array]) -> Array:
        """The sum of |D|'|y| over the terms, which is the absolute sum behind `adjoint`."""
        products = (magnitude.adjoint(np.abs(y)) for magnitude, y in zip(self.magnitudes, multipliers))
        return sum(products, np.zeros(self.size))

    def is_finite_at(self, x: Array) -> bool:
        """Whether the user's expression of every term that is not polyhedral is finite at x."""
        curved = (term for term in self.terms if not term.function.is_polyhedral)
        return all(term.function.contains(term.argument(term.operator.apply(x))) for term in curved)

    def snapped(self, x: Array, points: Sequence[Array | None]) -> tuple[Array, Array]:
        """Move x onto the kinks, bounds and zeros of the terms' proximal points, in the terms whose D only selects.

        A term whose point is None is passed over. Returns the new x, and a mask of the entries that were set.
        """
        x = x.copy()
        is_set = np.zeros(len(x), bool)
        # The separable term is taken last, so that its bounds prevail.
        for term, point in reversed(list(zip(self.terms, points))):
            gather = term.operator
            if point is None or not isinstance(gather, Gather):
                continue
            is_exact = term.function.exact_entries(point) & (gather.scale != 0)
            variables = gather.index[is_exact]
            x[variables] = (point - term.shift())[is_exact] / gather.scale[is_exact]
            is_set[variables] = True
        return np.clip(x, self.separable.lower, self.separable.upper), is_set

    def estimate_scales(self, x: Array, gradient: Array, curvatures: Array) -> ModelScales:
        """A first estimate of the scales, from the terms' data and from the gradient and Hessian diagonal of f at x."""
        outlines = [_outline(written) for written in self._written]
        # The separable term has one entry in each row, and so says nothing about the columns.
        columns = column_scales(outlines[1:], curvatures)
        rows = [row_scales(outline, columns) for outline in outlines]

        # The primal scale is told by distances and the dual scale by slopes. Those of f come from its diagonal model,
        # whose minimiser caps the size of x as a bound does.
        kink_distances = []
        bound_distances = [(x - divide_or_zero(gradient, curvatures)) / columns]
        largest_domain_distance = 0.0
        slopes = [(gradient - curvatures * x) * columns]
        for term, row_scale in zip(self.terms, rows):
            landmarks = term.function.landmarks(term.shift())
            entry_scales = term.function.to_entries(row_scale)
            kink_distances.append(landmarks.to_kink * entry_scales)
            largest_domain_distance = max(largest_domain_distance, max_abs(landmarks.to_domain * entry_scales))
            if landmarks.to_bounds:
                bound_distances.append(np.concatenate([distance * entry_scales for distance in landmarks.to_bounds]))
            slopes.append(term.weights * landmarks.slope / row_scale)

        # What draws x away from zero tells its size. A bound that zero satisfies may be far off, so it is second best.
        drawn_size = max(_least_median(np.concatenate(kink_distances)), _RIGHT_SIDE_FRACTION * largest_domain_distance)
        bound_size = _least_median(*bound_distances)
        primal = drawn_size if drawn_size > _RIGHT_SIDE_ROUNDING * bound_size else bound_size

        # An estimate of zero means that the data gave no hint, so the next one is tried.
        primal = primal or 1.0
        dual = _least_median(*slopes) or primal * _least_median(curvatures * columns**2) or 1.0
        return ModelScales(columns, rows, primal, dual, floors=(primal, dual), is_flat=curvatures == 0)

    def refitted_scales(
        self, scales: ModelScales, x: Array, multipliers: Sequence[Array], is_steady: bool
    ) -> ModelScales:
        """The scales, corrected where an approximate solution shows them to be far out.

        The primal scale changes only if x is steady. The dual scale starts from the least of its estimates, so it only
        ever grows.
        """
        primal = scales.primal
        x_size = _size_of_nonzeros(x / scales.columns)
        is_far_above = _REFIT_FACTOR * primal < x_size < np.inf
        is_far_below = _ZERO_X * primal < x_size < primal / _REFIT_FACTOR
        if is_steady and (is_far_above or is_far_below):
            primal = x_size

        dual = scales.dual
        scaled = [y / term.function.to_entries(rows) for term, rows, y in zip(self.terms, scales.rows, multipliers)]
        multiplier_size = _size_of_nonzeros(np.concatenate(scaled))
        if _REFIT_FACTOR * dual < multiplier_size < np.inf:
            dual = multiplier_size

        floors = min(scales.primal_floor, primal), scales.dual_floor
        return replace(scales, primal=primal, dual=dual, floors=floors)


def _write_out(term: Term) -> _WrittenTerm:
    if isinstance(term.operator, Gather) and term.scale is None:
        return _WrittenTerm(replace(term, offset=term.shift()), term.operator, [])
    if isinstance(term.function, Spectral | Epigraph) and term.operator.entries() > _MAX_EXPANDED_ENTRIES:
        factored, rest = term.operator.split_outer_products()
    else:
        factored, rest = [], term.matrix()
    explicit = Matrix(compact(rest))
    written = replace(term, operator=_sum_of(explicit, factored), scale=None, offset=term.shift())
    return _WrittenTerm(written, explicit, factored)


def _sum_of(explicit: Operator, factored: Sequence[Operator]) -> Operator:
    if not factored:
        return explicit
    size = explicit.shape[1]
    all_columns = np.arange(size)
    return ColumnBlocks([(part, all_columns) for part in (explicit, *factored)], size)


def _outline(written: _WrittenTerm) -> Term:
    """The term as equilibration sees it. One with factored parts is a single row of its columns' root mean squares."""
    term = written.term
    if not written.factored:
        return term
    return Term(Square(), np.ones(1), Matrix(term.operator.column_norms[None] / term.function.width**0.5))


def _least_median(*samples: Array) -> float:
    """The least of the samples' median sizes, or zero if none has one.

    Zeros, rounding errors and numbers that stand for infinity do not count.
    """
    medians = []
    for sample in samples:
        sizes = np.abs(sample[(np.abs(sample) < INFINITE) & (sample != 0)])
        if not len(sizes):
            continue
        sizes = sizes[sizes > _SAMPLE_ROUNDING * sizes.max()]
        stride = 1 + len(sizes) // _MEDIAN_SAMPLE_SIZE
        ranked = np.sort(sizes[::stride])
        medians.append(float(ranked[len(ranked) // 2] + ranked[(len(ranked) - 1) // 2]) / 2)
    return min(medians, default=0.0)


def _size_of_nonzeros(values: Array) -> float:
    """The root mean square of the entries that are not zero."""
    return float(np.sqrt(np.sum(values**2) / max(int(np.count_nonzero(values)), 1)))
