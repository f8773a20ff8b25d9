"""Merge the log_sum_exp terms of nested sets, such as the risk sets of Cox's model, into one cumulative term.

The sets are compared by the keys of their rows, so it does not matter whether they were written as slices or masks, of
`X @ w` or of X itself. Each row of the data then enters the model once for each chain of sets, and not once for each
set.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpmodel.backend.budget import check_time_while_preparing
from hpmodel.backend.functions.cumulative import CumulativeSoftMaximum
from hpmodel.backend.linear.arrays import Array, as_slice
from hpmodel.backend.linear.operators.base import Operator
from hpmodel.backend.linear.operators.compound import Product
from hpmodel.backend.linear.operators.elementary import Gather, Matrix
from hpmodel.backend.linear.row_keys import label_keys, row_keys, scrambled
from hpmodel.expressions import forms
from hpmodel.expressions.forms import Affine, Piece

# Sets no larger than this have few different sizes, and are quicker to stack by size than to compare.
_LARGEST_SHORT_SET = 64

# A set is tried in at most this many chains, which bounds the search if the same row occurs in many.
_MOST_CANDIDATES = 8


class MergedSets(NamedTuple):
    """The function of all the sets and its argument. `origins` gives each entry's set, and its position in there."""

    function: CumulativeSoftMaximum
    argument: Affine
    origins: list[tuple[int, Array]]


@dataclass
class _Chain:
    """Nested sets, from the largest to the smallest.

    Attributes
    ----------
    largest
        The number of the largest set.
    positions, keys
        The entries of the smallest set so far, as positions in the largest, and their keys.
    runs
        For each set before the smallest, the positions that the next one lacks.
    weights
        The weight of each set.
    """

    largest: int
    positions: Array
    keys: Array
    runs: list[Array]
    weights: list[float]

    def extend(self, keys: Array, weight: float) -> bool:
        """Add a set if it lies within the smallest so far, and return whether it does."""
        places = _places_of_subset(keys, self.keys)
        if places is None:
            return False
        if len(keys) == len(self.keys):
            self.weights[-1] += weight
            return True
        self.runs.append(np.delete(self.positions, places))
        self.weights.append(weight)
        self.positions = self.positions[places]
        self.keys = keys
        return True


def merged_sets(arguments: Sequence[Affine], weights: Sequence[float]) -> MergedSets | None:
    """Return sum(weight * log_sum_exp(argument)) as one term, or None if that would gain nothing."""
    sizes = np.array([argument.size for argument in arguments])
    if len(sizes) < 2 or sizes.max() <= _LARGEST_SHORT_SET:
        return None
    chains = _chains(arguments, weights, order=np.argsort(-sizes, kind="stable"))
    if len(chains) == len(arguments) and len(set(sizes)) <= _LARGEST_SHORT_SET:
        return None

    origins = []
    run_lengths: list[int] = []
    for chain in chains:
        runs = [chain.positions, *reversed(chain.runs)]
        origins.append((chain.largest, np.concatenate(runs)))
        run_lengths += map(len, runs)
    chain_numbers = np.repeat(np.arange(len(chains)), [len(chain.weights) for chain in chains])
    set_weights = np.concatenate([chain.weights[::-1] for chain in chains])
    function = CumulativeSoftMaximum(np.array(run_lengths), chain_numbers, set_weights)
    argument = forms.stacked([arguments[number].selected(positions) for number, positions in origins])
    return MergedSets(function, argument, origins)


def _chains(arguments: Sequence[Affine], weights: Sequence[float], order: Array) -> list[_Chain]:
    """Put each set at the end of a chain that contains it, or else begin a new chain with it."""
    hasher = _RowHasher()
    chains = []
    chains_with_key: dict[int, list[_Chain]] = defaultdict(list)
    for number in order:
        check_time_while_preparing()
        keys = hasher.keys_of(arguments[number])
        candidates = chains_with_key[int(keys[0])][-_MOST_CANDIDATES:]
        if any(chain.extend(keys, weights[number]) for chain in reversed(candidates)):
            continue
        chain = _Chain(number, np.arange(len(keys)), keys, runs=[], weights=[weights[number]])
        chains.append(chain)
        for key in set(keys.tolist()):
            chains_with_key[key].append(chain)
    return chains


def _places_of_subset(subset: Array, keys: Array) -> slice | Array | None:
    """Return distinct places in `keys` that hold the subset in its own order, or None if there are none."""
    size = len(subset)
    if size > len(keys):
        return None
    # Subjects that are sorted by their times give a suffix or a prefix, which needs no sorting here.
    for end in (slice(len(keys) - size, None), slice(size)):
        if np.array_equal(keys[end], subset):
            return end

    key_order = np.argsort(keys)
    subset_order = np.argsort(subset)
    sorted_keys = keys[key_order]
    sorted_subset = subset[subset_order]
    # Equal rows have equal keys, and the n-th copy in the subset is matched with the n-th among the keys.
    copy_numbers = np.arange(size) - np.searchsorted(sorted_subset, sorted_subset)
    matches = np.searchsorted(sorted_keys, sorted_subset) + copy_numbers
    if matches.max() >= len(keys) or not np.array_equal(sorted_keys[matches], sorted_subset):
        return None
    places = np.empty(size, int)
    places[subset_order] = key_order[matches]
    return places


class _RowHasher:
    """Gives each row of a form a key. Equal keys mean equal rows, and each data matrix is read only once."""

    def __init__(self) -> None:
        self._keys_by_operator: dict[Hashable, Array] = {}
        self._rows_labelled = 0

    def keys_of(self, form: Affine) -> Array:
        keys = np.zeros(form.size, np.uint64) if form.offset is None else scrambled(form.offset)
        for piece in form.pieces:
            keys += self._keys_of_piece(piece)
        return keys

    def _keys_of_piece(self, piece: Piece) -> Array:
        operator = piece.operator
        if operator is None:
            return scrambled(piece.scale) * label_keys(piece.index)
        if isinstance(operator, Product) and isinstance(operator.outer, Gather):
            rows = as_slice(operator.outer.index)
            keys = self._keys_of_operator(operator.inner, piece.index)[rows]
            scale = piece.scale * operator.outer.scale
        else:
            keys = self._keys_of_operator(operator, piece.index)
            scale = piece.scale
        return keys if (scale == 1).all() else scrambled(keys + scrambled(scale))

    def _keys_of_operator(self, operator: Operator, columns: Array) -> Array:
        """A matrix is hashed by its entries. The rows of any other operator are only known to equal themselves."""
        identity = operator, hash(columns.tobytes())
        if identity in self._keys_by_operator:
            return self._keys_by_operator[identity]
        if isinstance(operator, Matrix):
            keys = row_keys(operator.values, label_keys(columns))
        else:
            height = operator.shape[0]
            # Negative labels cannot be taken for columns.
            keys = label_keys(-2 - self._rows_labelled - np.arange(height))
            self._rows_labelled += height
        self._keys_by_operator[identity] = keys
        return keys
