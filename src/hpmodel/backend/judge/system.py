"""The terms of a composite g with their matrices written out, and the units in which to measure them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.functions.epigraph import Epigraph
from hpmodel.backend.functions.norms import Square
from hpmodel.backend.functions.piecewise import INFINITE, Piecewise
from hpmodel.backend.functions.spectral import Spectral
from hpmodel.backend.functions.terms import PiecewiseTerm, Term
from hpmodel.backend.judge.scaling import column_scales, entrywise, row_scales
from hpmodel.backend.linear.arrays import Array, ExplicitMatrix, compact, compressed_rows, largest, ratio
from hpmodel.backend.linear.operators import Blocks, Gather, Matrix, Operator, Scattered
from hpmodel.lazy import cached_property

_SMALL_EXPANSION = 20_000  # entries of outer products that are quicker to write out than to keep
_ROUNDING = 1e-10  # of the largest size in a sample
_NOISE = 1e-14  # of the bounds: a smaller right side is the rounding of a zero
_HARD_SHARE = 1e-3  # of the largest right side, which some variables must reach
_SAMPLE = 1000  # entries that settle a median
_FAR_OUT = 30  # the factor by which a unit must be wrong before a refit pays
_VANISHED = 1e-9  # an x that much smaller than its unit is zero, and shows no size


def _written_out(term: Term) -> tuple[Term, Operator, list[Scattered]]:
    """The term with a plain matrix, apart from large sums of outer products; and those two kinds of parts."""
    if isinstance(term.operator, Gather) and term.scale is None:
        return replace(term, offset=term.shift()), term.operator, []
    is_large = isinstance(term.function, Spectral | Epigraph) and term.operator.entries() > _SMALL_EXPANSION
    lazy, rest = term.operator.split_outer_products() if is_large else ([], term.matrix())
    plain, every = Matrix(compact(rest)), np.arange(term.operator.shape[1])
    operator = Blocks([(part, every) for part in (plain, *lazy)], len(every)) if lazy else plain
    return replace(term, operator=operator, scale=None, offset=term.shift()), plain, lazy


def _least(*samples: Array) -> float:
    """The least of the samples' median sizes. Zeros, rounding errors and stand-ins for infinity do not count."""
    medians = []
    for sample in samples:
        sizes = np.abs(sample[(np.abs(sample) < INFINITE) & (sample != 0)])
        if len(sizes):
            sizes = sizes[sizes > _ROUNDING * sizes.max()]
            ranked = np.sort(sizes[:: 1 + len(sizes) // _SAMPLE])
            medians.append(float(ranked[len(ranked) // 2] + ranked[(len(ranked) - 1) // 2]) / 2)
    return min(medians, default=0.0)


@dataclass(frozen=True)
class Units:
    """x / columns and rows * (Dx + d) are of size `primal`; their multipliers are of size `dual`."""

    columns: Array
    rows: list[Array]  # one number for each row of each term's function
    primal: float
    dual: float
    floors: tuple[float, float] = (1.0, 1.0)  # the least that each has been; no test loosens as the iterates grow
    is_flat: Array | bool = True  # the variables in which f has no curvature


class System:
    """The sum of weights * psi(Dx + d). The first term is separable, with the identity for D."""

    def __init__(self, terms: Sequence[Term]) -> None:
        written = [_written_out(term) for term in terms]
        self.terms = [term for term, _, _ in written]
        self._plain = [plain for _, plain, _ in written]
        self._lazy = [lazy for _, _, lazy in written]
        self.size = terms[0].operator.shape[1]
        self.cuts = np.cumsum([0, *(term.operator.shape[0] for term in terms)])

    @property
    def separable(self) -> Piecewise:
        """The function of the first term, in a system that was made from a program."""
        return cast(Piecewise, self.terms[0].function)

    @property
    def linear_rows(self) -> PiecewiseTerm | None:
        """The program's piecewise linear rows. If there are any, they are the second term."""
        second = self.terms[1] if len(self.terms) > 1 else None
        return second if isinstance(second, PiecewiseTerm) else None

    @cached_property
    def magnitudes(self) -> list[Operator]:
        """For each term, an operator whose entries are at least the sizes of its own."""
        every, found = np.arange(self.size), []
        for plain, lazy in zip(self._plain, self._lazy):
            sizes = entrywise(plain, np.asarray)
            parts = [sizes, *(part.absolute() for part in lazy)]
            found.append(Blocks([(part, every) for part in parts], self.size) if lazy else sizes)
        return found

    @cached_property
    def squares(self) -> list[Operator]:
        return [entrywise(plain, np.square) for plain in self._plain]

    @cached_property
    def stacked(self) -> ExplicitMatrix:
        """All the matrices in one of CSR form, without the lazy parts."""
        return sp.vstack([compressed_rows(plain.explicit()) for plain in self._plain], format="csr")

    @property
    def lazy_parts(self) -> list[tuple[Scattered, int, int]]:
        """Each with the rows of `stacked` that it adds to."""
        return [(part, first, last) for lazy, first, last in zip(self._lazy, self.cuts, self.cuts[1:]) for part in lazy]

    def lazy_adjoint(self, y: Array) -> Array:
        return sum((part.adjoint(y[first:last]) for part, first, last in self.lazy_parts), np.zeros(self.size))

    def contains(self, x: Array) -> bool:
        curved = (term for term in self.terms if not term.function.is_polyhedral)
        return all(term.function.contains(term.argument(term.operator.apply(x))) for term in curved)

    def _outlines(self) -> list[Term]:
        """The terms as the scaling sees them: a lazy one as a single row of its columns' mean entries."""
        return [
            Term(Square(), np.ones(1), Matrix(term.operator.column_norms[None] / term.function.width**0.5))
            if lazy
            else term
            for term, lazy in zip(self.terms, self._lazy)
        ]

    def arguments(self, x: Array) -> list[Array]:
        return [term.argument(term.operator.apply(x)) for term in self.terms]

    def adjoint(self, multipliers: Sequence[Array]) -> Array:
        return sum((term.operator.adjoint(y) for term, y in zip(self.terms, multipliers)), np.zeros(self.size))

    def absolute_arguments(self, x: Array) -> list[Array]:
        """How large each entry of the arguments would be if nothing in it cancelled."""
        pairs = zip(self.terms, self.magnitudes)
        return [magnitude.apply(np.abs(x)) + np.abs(term.shift()) for term, magnitude in pairs]

    def absolute_adjoint(self, multipliers: Sequence[Array]) -> Array:
        """Likewise for the adjoint."""
        parts = (magnitude.adjoint(np.abs(y)) for magnitude, y in zip(self.magnitudes, multipliers))
        return sum(parts, np.zeros(self.size))

    def units(self, x: Array, gradient: Array, bends: Array) -> Units:
        """A first estimate, from f's gradient and curvature at x and from the places of the kinks and bounds."""
        outlines = self._outlines()
        columns = column_scales(outlines[1:], bends)
        rows = [row_scales(term, columns) for term in outlines]
        hard, forcing, slack = 0.0, [], [(x - ratio(gradient, bends)) / columns]
        prices = [(gradient - bends * x) * columns]
        for term, row in zip(self.terms, rows):
            landmarks = term.function.landmarks(term.shift())
            entry_scales = term.function.to_entries(row)
            forcing.append(landmarks.to_kink * entry_scales)
            hard = max(hard, largest(landmarks.to_domain * entry_scales))
            if landmarks.to_bounds:
                slack.append(np.concatenate([distance * entry_scales for distance in landmarks.to_bounds]))
            prices.append(term.weights * landmarks.slope / row)
        # What pulls x away from zero tells its size. A bound that zero satisfies may be far off, and only caps it.
        pull, cap = max(_least(np.concatenate(forcing)), _HARD_SHARE * hard), _least(*slack)
        primal = (pull if pull > _NOISE * cap else cap) or 1.0
        dual = _least(*prices) or primal * _least(bends * columns**2) or 1.0
        return Units(columns, rows, primal, dual, (primal, dual), bends == 0)

    def refitted(self, units: Units, x: Array, multipliers: Sequence[Array], is_steady: bool) -> Units:
        """The units, corrected where an approximate solution shows them to be far out.

        The dual unit starts from the least of its estimates, so it only ever grows.
        """
        scaled = [y / term.function.to_entries(row) for term, row, y in zip(self.terms, units.rows, multipliers)]
        sizes: list[float] = []
        for size, values in ((units.primal, x / units.columns), (units.dual, np.concatenate(scaled))):
            seen = float(np.sqrt(np.sum(values**2) / max(int(np.count_nonzero(values)), 1)))
            is_primal = not sizes
            far_out = _FAR_OUT * size < seen < np.inf or (is_primal and _VANISHED * size < seen < size / _FAR_OUT)
            sizes.append(seen if far_out and (is_steady or not is_primal) else size)
        return replace(units, primal=sizes[0], dual=sizes[1], floors=(min(units.floors[0], sizes[0]), units.floors[1]))

    def snapped(self, x: Array, points: Sequence[Array | None]) -> tuple[Array, Array]:
        """Move x onto the kinks, bounds and zeros of the terms' proximal points, in the terms whose D only selects.

        A term whose point is None is passed over. Returns the new x, and a mask of the entries that were set.
        """
        x = x.copy()
        is_set = np.zeros(len(x), bool)
        # The separable term comes last, so that its bounds prevail.
        for term, point in reversed(list(zip(self.terms, points))):
            gather = term.operator
            if point is None or not isinstance(gather, Gather):
                continue
            is_exact = term.function.exact_entries(point) & (gather.scale != 0)
            variables = gather.index[is_exact]
            x[variables] = (point - term.shift())[is_exact] / gather.scale[is_exact]
            is_set[variables] = True
        return np.clip(x, self.separable.lower, self.separable.upper), is_set
