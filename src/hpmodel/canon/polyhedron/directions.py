"""Find the direction of each row: a single variable, or a row a'x that all its multiples share."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.linear.arrays import Array, ExplicitMatrix, scale_rows
from hpmodel.canon.polyhedron.records import PolyhedralPart
from hpmodel.expressions import forms
from hpmodel.expressions.forms import Affine

# A loss is tall if it has more than this many rows for each variable, and `_TALL_EXTRA_ROWS` more. Its repeated rows
# then cost more to find than to keep.
_TALL_ROWS_PER_VARIABLE = 10
_TALL_EXTRA_ROWS = 5000

# Two rows are compared entry by entry if their fingerprints agree to this relative tolerance. It is looser than that
# of the entries, since a fingerprint is a rounded sum.
_FINGERPRINT_TOLERANCE = 1e-13

# A row is a multiple of another if all entries agree to this relative tolerance, which allows for rounding alone.
_ENTRY_TOLERANCE = 1e-14


class Location(NamedTuple):
    """Says that row i of an affine form is `scale[i]` times the direction `directions[i]`, plus a constant.

    A constant row has scale zero, and its direction means nothing.
    """

    directions: Array
    scale: Array


def locate(parts: Sequence[PolyhedralPart], variable_count: int) -> tuple[list[Location], ExplicitMatrix | None]:
    """Return the location of each part's argument, and the matrix of the directions that are not variables."""
    selections = [part.argument.as_selection() for part in parts]
    general_parts = [part for part, selection in zip(parts, selections) if selection is None]
    general_locations: list[Location] = []
    rows = None
    if general_parts:
        general_locations, rows = _locate_general(general_parts, variable_count)

    remaining = iter(general_locations)
    locations = []
    for selection in selections:
        locations.append(next(remaining) if selection is None else Location(selection.index, selection.scale))
    return locations, rows


def _locate_general(parts: Sequence[PolyhedralPart], variable_count: int) -> tuple[list[Location], ExplicitMatrix]:
    """Locate the parts whose arguments are more than a selection of variables, by writing them out as one matrix."""
    arguments, occurrences = _without_repeats([part.argument for part in parts])
    is_tall = len(arguments) == 1 and arguments[0].size > _TALL_ROWS_PER_VARIABLE * variable_count + _TALL_EXTRA_ROWS
    is_tall_loss = is_tall and not any(part.function.is_indicator for part in parts)
    stacked, rows = _locate_rows(forms.written_out(arguments, variable_count), merges_multiples=not is_tall_loss)

    boundaries = np.cumsum([argument.size for argument in arguments])[:-1]
    directions = np.split(stacked.directions, boundaries)
    scales = np.split(stacked.scale, boundaries)
    locations = []
    for position, sign in occurrences:
        scale = scales[position] if sign > 0 else -scales[position]
        locations.append(Location(directions[position], scale))
    return locations, rows


def _without_repeats(arguments: list[Affine]) -> tuple[list[Affine], list[tuple[int, int]]]:
    """Drop the forms that repeat large data up to a sign, as in pos(r) + neg(r), so that it is written out once.

    Returns the forms that are kept, and for each given form its position among them and its sign.
    """
    kept: list[Affine] = []
    kept_large: dict[int, Affine] = {}
    occurrences = []
    for argument in arguments:
        is_large = any(piece.is_large for piece in argument.pieces)
        occurrence = _earlier_occurrence(argument, kept_large) if is_large else None
        if occurrence is None:
            occurrence = len(kept), 1
            if is_large:
                kept_large[len(kept)] = argument
            kept.append(argument)
        occurrences.append(occurrence)
    return kept, occurrences


def _earlier_occurrence(argument: Affine, earlier_by_position: dict[int, Affine]) -> tuple[int, int] | None:
    for position, earlier in earlier_by_position.items():
        for sign in (1, -1):
            if argument.has_linear_part_of(earlier, sign):
                return position, sign
    return None


def _locate_rows(matrix: ExplicitMatrix, merges_multiples: bool) -> tuple[Location, ExplicitMatrix]:
    """Return the location of the matrix's rows, and the distinct rows that have two entries or more.

    Each distinct row is given the sign that makes its first entry positive.
    """
    variable_count = matrix.shape[1]
    # A row with one entry is a multiple of a variable, so its first entry gives its location.
    entry_counts, directions, scale = _first_entries(matrix)
    long_rows = np.flatnonzero(entry_counts > 1)
    if len(long_rows) == len(entry_counts):
        rows, leading = matrix, scale
    else:
        rows, leading = matrix[long_rows], scale[long_rows]

    representatives = _representatives(rows, leading) if merges_multiples else np.arange(len(leading))
    is_distinct = representatives == np.arange(len(representatives))
    if rows is matrix and is_distinct.all():
        signs = np.sign(leading)
        return Location(variable_count + representatives, signs), scale_rows(rows, signs)

    directions[long_rows] = variable_count + (np.cumsum(is_distinct) - 1)[representatives]
    scale[long_rows] = leading / np.abs(leading[representatives])
    if not is_distinct.all():
        rows = rows[is_distinct]
    return Location(directions, scale), scale_rows(rows, np.sign(leading[is_distinct]))


def _first_entries(matrix: ExplicitMatrix) -> tuple[Array, Array, Array]:
    """Return each row's number of entries, and the column and value of its first. An empty row gives zeros."""
    if not sp.issparse(matrix):
        is_nonzero = matrix != 0
        columns = is_nonzero.argmax(axis=1)
        return np.count_nonzero(is_nonzero, axis=1), columns, matrix[np.arange(len(matrix)), columns]
    entry_counts = np.diff(matrix.indptr)
    if not matrix.nnz:
        return entry_counts, np.zeros(len(entry_counts), int), np.zeros(len(entry_counts))
    row_starts = matrix.indptr[:-1]
    columns = matrix.indices.take(row_starts, mode="clip")
    values = matrix.data.take(row_starts, mode="clip")
    is_empty = entry_counts == 0
    columns[is_empty] = 0
    values[is_empty] = 0
    return entry_counts, columns.astype(int), values


def _representatives(rows: ExplicitMatrix, leading: Array) -> Array:
    """For each row, return the first row that it is a multiple of. `leading` holds each row's first entry."""
    representatives = np.arange(len(leading))
    # Rows that begin in different columns, as those of a difference operator do, are not multiples of each other.
    if sp.issparse(rows) and (np.diff(rows.indices[rows.indptr[:-1]]) > 0).all():
        return representatives

    # Multiples share a fingerprint: the product of the normalised row with a fixed, irregular vector.
    fingerprints = rows @ (2 + np.sin(np.arange(rows.shape[1]) ** 1.5)) / leading
    order = np.argsort(fingerprints)
    fingerprints = fingerprints[order]
    starts_group = np.ones(len(order), bool)
    starts_group[1:] = np.diff(fingerprints) > _FINGERPRINT_TOLERANCE * np.abs(fingerprints[1:])
    if starts_group.all():
        return representatives
    first_of_group = np.minimum.reduceat(order, np.flatnonzero(starts_group))
    representatives[order] = first_of_group[np.cumsum(starts_group) - 1]

    # Different rows can share a fingerprint too, so the entries decide.
    candidates = np.flatnonzero(representatives != np.arange(len(representatives)))
    originals = representatives[candidates]
    candidate_rows = rows[candidates]
    factors = leading[candidates] / leading[originals]
    mismatch = abs(candidate_rows - scale_rows(rows[originals], factors)) - _ENTRY_TOLERANCE * abs(candidate_rows)
    false_matches = candidates[np.ravel((mismatch > 0).sum(axis=1)) > 0]
    representatives[false_matches] = false_matches
    return representatives
