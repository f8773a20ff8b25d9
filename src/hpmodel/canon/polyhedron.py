"""All piecewise linear penalties and linear constraints, joined into one function for each direction.

A direction is a variable, or a row up to a multiple. So `pos(w) + neg(w)` and `abs(w)` come out the same,
two one-sided constraints become an interval, and a repeated constraint disappears.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.functions.penalties import Separable
from hpmodel.backend.functions.piecewise import Piecewise
from hpmodel.backend.functions.terms import PiecewiseTerm
from hpmodel.backend.linear.arrays import (
    Array,
    ExplicitMatrix,
    compressed_rows,
    ratio,
    row_numbers,
    scale_rows,
    stack_rows,
)
from hpmodel.backend.linear.operators import Matrix
from hpmodel.expressions import forms
from hpmodel.expressions.forms import Affine
from hpmodel.lazy import cached_property

_TALL, _MANY_ROWS = (
    10,
    5000,
)  # rows for each variable, and more, at which a loss's repeats cost more to find than to keep
_SLACK = 1e-12  # relative room for rounding when bounds are compared
_CONSTANT_SLACK = 1e-9  # The terms of a row without variables are gone, so its room for rounding is absolute.


@dataclass(frozen=True)
class Part:
    """weights * function(form). For a constraint, the function is an interval."""

    function: Piecewise
    weights: Array
    form: Affine
    source: object
    numbers: Array  # of its rows, among the entries of all terms


@dataclass(frozen=True)
class Claim:
    """The bounds that one part puts on its directions; row i is scale[i] times direction keys[i], plus a constant."""

    source: object
    keys: Array
    scale: Array
    lower: Array
    upper: Array
    numbers: Array


@dataclass(frozen=True)
class Kinks:
    """The penalties that one part puts on its directions, likewise. The slopes are those in its own rows."""

    keys: Array
    scale: Array
    left: Array
    right: Array
    numbers: Array


@dataclass(frozen=True)
class Polyhedron:
    """Directions are numbered with the variables first, then the rows. `table` has Piecewise's fields for each."""

    table: Array
    rows: ExplicitMatrix | None
    linear: Array | None  # penalties that are linear within their bounds
    folded_right: Array  # the variables among those that lie to the right of their kinks
    constant: float
    claims: list[Claim]
    kinks: list[Kinks]
    clashes: list[tuple[object, Array, Array]]  # parts that cannot all hold, with numbers and multipliers that prove it
    row_sources: tuple[object, ...]

    @cached_property
    def live_rows(self) -> Array:
        """The rows that have a kink or a bound left."""
        count = 0 if self.rows is None else self.rows.shape[0]
        return Piecewise(*self.table[len(self.table) - count :].T).nontrivial(count)

    def separable(self, size: int) -> Separable:
        own = self.table[:size]
        is_uniform = not own.strides[0] or bool((own == own[0]).all())
        return Separable(np.broadcast_to(own[0].copy(), own.shape) if is_uniform else np.ascontiguousarray(own))

    def row_term(self) -> PiecewiseTerm | None:
        if self.rows is None or not len(live := self.live_rows):
            return None
        height, size = self.rows.shape
        function = Piecewise(*(field if len(live) == height else field[live] for field in self.table[size:].T))
        matrix = self.rows if len(live) == height else self.rows[live]
        return PiecewiseTerm(function, np.ones(len(live)), Matrix(matrix), sources=self.row_sources)

    def share_normals(self, normals: Array, multipliers: Array) -> None:
        """Give each direction's normal to the first constraint that binds it."""
        for claim in self.claims:
            normal, bounds = normals[claim.keys], self.table[claim.keys, 3:]
            is_tightest = np.where(normal > 0, claim.upper <= bounds[:, 1], claim.lower >= bounds[:, 0])
            binding = is_tightest & (claim.scale != 0)
            ties = np.bincount(claim.keys[binding])[claim.keys[binding]] if binding.any() else 1
            multipliers[claim.numbers[binding]] = normal[binding] / claim.scale[binding] / ties
            normals[claim.keys[binding]] = 0

    def share_slopes(self, slopes: Array, multipliers: Array) -> None:
        """Give each penalty its share of its direction's slope. Those that share a direction share their kink."""
        left, right = self.table[:, 0], self.table[:, 1]
        fractions = ratio(slopes - left, right - left)
        fractions[self.folded_right] = 1.0
        for kinks in self.kinks:
            fraction = np.where(kinks.scale > 0, fractions[kinks.keys], 1 - fractions[kinks.keys])
            multipliers[kinks.numbers] = kinks.left + fraction * (kinks.right - kinks.left)


def _first_entries(matrix: ExplicitMatrix) -> tuple[Array, Array, Array]:
    """Each row's number of entries, and the column and value of the first; zeros for an empty row."""
    if not sp.issparse(matrix):
        is_filled = matrix != 0
        columns = is_filled.argmax(axis=1)
        return np.count_nonzero(is_filled, axis=1), columns, matrix[np.arange(len(matrix)), columns]
    lengths, firsts = np.diff(matrix.indptr), matrix.indptr[:-1]
    if not matrix.nnz:
        return lengths, np.zeros(len(lengths), int), np.zeros(len(lengths))
    columns, values = (each.take(firsts, mode="clip") for each in (matrix.indices, matrix.data))
    columns[lengths == 0], values[lengths == 0] = 0, 0
    return lengths, columns.astype(int), values


def _twins(rows: ExplicitMatrix, leading: Array) -> Array:
    """For each row, the first one that it is a multiple of."""
    twin = np.arange(len(leading))
    if sp.issparse(rows) and (np.diff(rows.indices[rows.indptr[:-1]]) > 0).all():  # as differences are
        return twin
    prints = rows @ (2 + np.sin(np.arange(rows.shape[1]) ** 1.5)) / leading
    order = np.argsort(prints)
    fresh = np.ones(len(order), bool)
    fresh[1:] = np.diff(prints[order]) > 1e-13 * np.abs(prints[order][1:])
    if fresh.all():
        return twin
    twin[order] = np.minimum.reduceat(order, np.flatnonzero(fresh))[np.cumsum(fresh) - 1]
    # Equal prints only nominate; the entries decide.
    copies = np.flatnonzero(twin != np.arange(len(twin)))
    own = rows[copies]
    excess = abs(own - scale_rows(rows[twin[copies]], leading[copies] / leading[twin[copies]])) - 1e-14 * abs(own)
    differs = copies[np.ravel((excess > 0).sum(axis=1)) > 0]
    twin[differs] = differs
    return twin


def _directions(matrix: ExplicitMatrix, merges: bool) -> tuple[Array, Array, ExplicitMatrix]:
    """Each row's direction and multiple of it, and the directions that are not variables, each starting positive."""
    size, (lengths, keys, scale) = matrix.shape[1], _first_entries(matrix)
    long = np.flatnonzero(lengths > 1)
    rows, leading = (matrix, scale) if len(long) == len(lengths) else (matrix[long], scale[long])
    twin = _twins(rows, leading) if merges else np.arange(len(leading))
    distinct = twin == np.arange(len(twin))
    if rows is matrix and distinct.all():
        return size + twin, np.sign(leading), scale_rows(rows, np.sign(leading))
    keys[long], scale[long] = size + (np.cumsum(distinct) - 1)[twin], leading / np.abs(leading[twin])
    return keys, scale, scale_rows(rows if distinct.all() else rows[distinct], np.sign(leading[distinct]))


def _add_kinks(table: Array, keys: Array, slopes: tuple[Array, Array], kinks: Array) -> Array:
    """Add penalties to their directions. Returns which ones found another kink already there."""
    vacant = table[keys, 0] == table[keys, 1]
    table[keys[vacant], 2] = kinks[vacant]
    fits = table[keys, 2] == kinks
    for side in (0, 1):
        table[:, side] += np.bincount(keys, slopes[side] * fits, len(table))
    return ~fits


def _drop_implied(table: Array, rows: ExplicitMatrix, size: int) -> None:
    """Remove bounds on rows that the bounds on the variables already ensure."""
    lower, upper = table[:size, 3], table[:size, 4]
    if np.isinf(table[size:, 3:]).all() or np.isinf(table[:size, 3:]).all():
        return
    rows = compressed_rows(rows)
    ends, numbers = (rows.data * lower[rows.indices], rows.data * upper[rows.indices]), row_numbers(rows)
    least, most = (np.bincount(numbers, pick(*ends), rows.shape[0]) for pick in (np.minimum, np.maximum))
    table[size:, 3][least >= table[size:, 3]] = -np.inf
    table[size:, 4][most <= table[size:, 4]] = np.inf


def _distinct(given: list[Affine]) -> tuple[list[Affine], list[tuple[int, int]]]:
    """The forms without repeats of large data, as in pos(r) + neg(r); and each given one's place and sign there."""
    kept: list[Affine] = []
    places: list[tuple[int, int]] = []
    large: list[int] = []
    for form in given:
        is_large = any(piece.is_large for piece in form.pieces)
        matches = ((place, sign) for place in large for sign in (1, -1) if form.has_slope_of(kept[place], sign))
        if not (match := next(matches, None) if is_large else None):
            match, large = (len(kept), 1), [*large, len(kept)] if is_large else large
            kept.append(form)
        places.append(match)
    return kept, places


def _locate(parts: Sequence[Part], size: int) -> tuple[list[tuple[Array, Array]], ExplicitMatrix]:
    """The keys and scale of each part, and the rows."""
    general, places = _distinct([part.form for part in parts if part.form.as_selection() is None])
    rows, found = None, []
    if general:
        cuts = np.cumsum([form.size for form in general])[:-1]
        is_tall_loss = len(general) == 1 and general[0].size > _TALL * size + _MANY_ROWS
        is_tall_loss &= not any(part.function.is_indicator and part.form.as_selection() is None for part in parts)
        keys, scale, rows = _directions(forms.written_out(general, size), merges=not is_tall_loss)
        pieces = list(zip(np.split(keys, cuts), np.split(scale, cuts)))
        found = [
            (pieces[place][0], pieces[place][1] if sign > 0 else -pieces[place][1]) for place, sign in reversed(places)
        ]
    selections = [part.form.as_selection() for part in parts]
    return [found.pop() if piece is None else (piece.index, piece.scale) for piece in selections], rows


def _shared_row(parts: Sequence[Part], size: int) -> Array | None:
    """The one row that the whole table would repeat, as for a plain multiple of norm1(x)."""
    if not parts:
        return np.array([0.0, 0.0, 0.0, -np.inf, np.inf])
    part, piece = parts[0], parts[0].form.as_selection()
    if len(parts) > 1 or piece is None or part.function.is_indicator or part.form.offset is not None:
        return None
    factors = part.weights * piece.scale
    if not (forms.is_range(piece.index, size) and (factors == factors[0]).all()):
        return None
    return np.array([*sorted(factors[0] * slope for slope in part.function.fields[:2]), 0.0, -np.inf, np.inf])


def _bounds(interval: Piecewise, shift: Array, scale: Array) -> tuple[Array, Array]:
    """On t, from scale * t + shift in the interval. An infinite shift, like a zero scale, bounds nothing."""
    ends = (interval.lower - shift) / scale, (interval.upper - shift) / scale
    for end, side in zip(ends, (-np.inf, np.inf)):
        end[np.isnan(end)] = side * scale[np.isnan(end)]
    lower, upper = np.minimum(*ends), np.maximum(*ends, out=ends[0])
    lower[scale == 0], upper[scale == 0] = -np.inf, np.inf
    return lower, upper


def join(parts: Sequence[Part], size: int) -> Polyhedron:
    if (row := _shared_row(parts, size)) is not None:
        pieces = [(part, part.form.pieces[0]) for part in parts]
        kinks = [_kinks_of(part, piece.index, piece.scale, slice(None)) for part, piece in pieces]
        return Polyhedron(np.broadcast_to(row, (size, 5)), None, None, np.zeros(0, int), 0.0, [], kinks, [], ())
    located, rows = _locate(parts, size)
    table = np.zeros((size + (0 if rows is None else rows.shape[0]), 5), order="F")
    table[:, 3], table[:, 4] = -np.inf, np.inf
    constant, claims, kinks, clashes = 0.0, [], [], []
    spare: list[tuple[Array, Array]] = []
    for part, (keys, scale) in zip(parts, located):
        function, shift, varies = part.function, part.form.shift(), scale != 0
        if function.is_indicator:
            clashes += _false_rows(part, varies)
            lower, upper = _bounds(function, shift, scale)
            np.maximum.at(table[:, 3], keys, lower)
            np.minimum.at(table[:, 4], keys, upper)
            claims.append(Claim(part.source, keys, scale, lower, upper, part.numbers))
            continue
        counted = varies & (part.weights != 0)
        if not varies.all():
            constant += float((part.weights * function.finite_part(shift))[~varies].sum())
            slopes = (part.weights * function.subgradient(shift))[~varies]
            kinks.append(Kinks(keys[~varies], scale[~varies], slopes, slopes, part.numbers[~varies]))
        kinks.append(_add_penalty(table, part, keys, scale, slice(None) if counted.all() else counted, spare))
    if spare:  # a second kink in the same direction needs a row of its own
        known = stack_rows([sp.eye_array(size, format="csr"), *([] if rows is None else [rows])])
        rows = sp.vstack([known[size:], *(known[keys] for keys, _ in spare)], format="csr")
        table = np.vstack([table, *(fields for _, fields in spare)])
    linear = None
    folded_right = np.flatnonzero((table[:size, 0] < table[:size, 1]) & (table[:size, 2] <= table[:size, 3]))
    if claims:
        clashes += _reconcile(table, claims)
        linear, level = _fold_linear(table[:size])
        constant += level
        if rows is not None:
            _drop_implied(table, rows, size)
    sources = tuple(part.source for part, (keys, _) in zip(parts, located) if spare or keys.max(initial=0) >= size)
    return Polyhedron(table, rows, linear, folded_right, constant, claims, kinks, clashes, sources)


def _kinks_of(part: Part, keys: Array, scale: Array, counted: Array | slice) -> Kinks:
    weights = part.weights[counted]
    left, right = weights * part.function.left, weights * part.function.right
    return Kinks(keys[counted], scale[counted], left, right, part.numbers[counted])


def _add_penalty(
    table: Array, part: Part, keys: Array, scale: Array, counted: Array | slice, spare: list[tuple[Array, Array]]
) -> Kinks:
    """Those of its rows whose direction has another kink already go to `spare`, with their fields."""
    kinks = _kinks_of(part, keys, scale, counted)
    ends = kinks.scale * kinks.left, kinks.scale * kinks.right
    slopes = np.minimum(*ends), np.maximum(*ends)
    places = (part.function.kink - part.form.shift()[counted]) / kinks.scale + 0.0
    extra = _add_kinks(table, kinks.keys, slopes, places)
    if not extra.any():
        return kinks
    free = np.full(np.count_nonzero(extra), np.inf)
    moved = kinks.keys.copy()
    moved[extra] = len(table) + sum(len(earlier) for earlier, _ in spare) + np.arange(len(free))
    spare.append((kinks.keys[extra], np.column_stack([slopes[0][extra], slopes[1][extra], places[extra], -free, free])))
    return replace(kinks, keys=moved)


def _false_rows(part: Part, varies: Array) -> list[tuple[object, Array, Array]]:
    """The clash of a constraint whose rows fail whatever the variables are: they are constant, or infinite."""
    shift = part.form.shift()
    excess = np.nan_to_num(shift - np.clip(shift, part.function.lower, part.function.upper))
    fails = (~varies | np.isinf(shift)) & (np.abs(excess) > _CONSTANT_SLACK)
    return [(part.source, part.numbers[fails], np.sign(excess[fails]))] if fails.any() else []


def _reconcile(table: Array, claims: list[Claim]) -> list[tuple[object, Array, Array]]:
    """Close up bounds that cross by rounding alone, and return the clashes of those that truly cross."""
    lower, upper = table[:, 3], table[:, 4]
    crossed = (lower > upper) & np.isfinite(lower - upper)
    if not crossed.any():
        return []
    harmless = crossed & (lower - upper <= _SLACK * (np.abs(lower) + np.abs(upper)))
    upper[harmless] = lower[harmless]
    crossed &= ~harmless
    clashes = []
    # On each such direction, the tightest bound from below and that from above push against each other equally.
    for sign, tightest in ((-1.0, lower), (1.0, upper)):
        is_open = crossed.copy()
        for claim in claims:
            own = claim.upper if sign > 0 else claim.lower
            rows = np.flatnonzero(is_open[claim.keys] & (own == tightest[claim.keys]))
            rows = rows[np.unique(claim.keys[rows], return_index=True)[1]]
            is_open[claim.keys[rows]] = False
            if len(rows):
                clashes.append((claim.source, claim.numbers[rows], sign / claim.scale[rows]))
    return clashes


def _fold_linear(table: Array) -> tuple[Array | None, float]:
    """Take out the penalties whose kink lies outside the bounds, such as norm1(x) with x >= 0."""
    left, right, kink, lower, upper = table.T
    linear = (left < right) & ((kink <= lower) | (kink >= upper))
    if not linear.any():
        return None, 0.0
    slopes = np.where(kink <= lower, right, left) * linear
    level = -float(slopes @ kink)
    table[linear, :3] = 0
    return slopes, level
