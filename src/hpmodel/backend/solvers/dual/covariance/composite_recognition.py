"""Recognise covariance estimation with any psi that is a sum of terms with proximal operators."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hpmodel.backend.functions.composite_covariance import Block, CompositeCovariance, EigenvalueTerm
from hpmodel.backend.functions.couplings import MOST_COUPLINGS
from hpmodel.backend.functions.epigraph import Epigraph
from hpmodel.backend.functions.limits import with_limits_fixed
from hpmodel.backend.functions.norms import Norm, QuadraticForm, Square
from hpmodel.backend.functions.penalties.separable import Separable
from hpmodel.backend.functions.spectral.penalised_log_det import sum_of_pieces, symmetric_parts
from hpmodel.backend.functions.spectral.rule import Spectral
from hpmodel.backend.functions.spectral.special_cases import NegativeLogDet, NuclearNorm
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.linear.arrays import Array, max_abs
from hpmodel.backend.linear.operators.elementary import Gather, Matrix
from hpmodel.backend.program import Program

# Without a term tr(SX), a model may have only this many other variables, such as bounds on the eigenvalues. With more,
# it is a general semidefinite program, which an interior method solves sooner.
_MOST_AUXILIARIES_WITHOUT_SAMPLE = 2

# A term acts on the entries if its matrix has at most this many for each row, as differences do.
_MOST_ENTRIES_PER_ROW = 2

# It may have this many more for each variable, as the sums of the rows of X have.
_MORE_ENTRIES_PER_VARIABLE = 2

# A matrix with fewer stored entries than this is cheap to write out and count.
_FEW_ENTRIES = 100_000

# A matrix counts as a multiple of X plus one of the identity if it differs from that by no more than this rounding.
_FIT_ROUNDING = 1e-13


class _Probes(NamedTuple):
    """Three points, which are random on one block, have the fixed variables' values, and are random on the rest."""

    of_block: Array
    of_fixed: Array
    of_others: Array


def symmetric_block(term: Term) -> Block | None:
    """Return the -log det term as a block, or None unless its argument is a symmetric variable, scaled and shifted."""
    gather = term.operator
    if not isinstance(gather, Gather):
        return None
    order = round(len(gather.index) ** 0.5)
    layout = gather.index.reshape(order, order)
    scale = float(gather.scale[0])
    has_distinct_entries = np.count_nonzero(np.bincount(gather.index)) == order * (order + 1) // 2
    if scale <= 0 or (gather.scale != scale).any() or not has_distinct_entries or (layout != layout.T).any():
        return None
    offset = None if term.offset is None else symmetric_parts(term.offset.reshape(order, order)) / scale
    return Block(layout, float(term.weights[0]), scale, offset)


def recognise_composite(program: Program) -> CompositeCovariance | str:
    """Return the program as the sum of -log det of some symmetric variables and psi, or why it is not of that form."""
    log_dets = [term for term in program.smooth.terms if isinstance(term.function, NegativeLogDet)]
    blocks = [block for block in map(symmetric_block, log_dets) if block is not None]
    if len(blocks) < len(log_dets):
        return "log_det is not applied to a multiple of a symmetric variable"
    block_counts = np.zeros(program.size, int)
    for block in blocks:
        block_counts[block.layout] += 1
    if block_counts.max() > 1:
        return "two log_det terms share a variable"

    separable = program.cached(with_limits_fixed)
    auxiliaries = np.flatnonzero(block_counts == 0)
    is_fixed = separable.pieces.lower == separable.pieces.upper
    has_sample = all((program.smooth.linear[block.layout.diagonal()] > 0).all() for block in blocks)
    if not has_sample and np.count_nonzero(~is_fixed[auxiliaries]) > _MOST_AUXILIARIES_WITHOUT_SAMPLE:
        return "there are variables beside the matrices under log_det"
    if not has_sample and any(block.offset is not None for block in blocks):
        return "log_det is not applied to a multiple of a symmetric variable"
    terms = [*program.coupled, *(term for term in program.smooth.terms if term not in log_dets)]
    if not all(_is_cheap_to_split(term, program.size) for term in terms):
        return "the penalty on the matrix has no cheap proximal operator"

    blocks = [_with_eigenvalue_terms(block, program, separable) for block in blocks]
    blocks.sort(key=lambda block: len(block.layout))
    return CompositeCovariance(tuple(blocks), tuple(map(_without_row_scale, terms)), separable, auxiliaries)


def _is_cheap_to_split(term: Term, size: int) -> bool:
    """Whether the term has a cheap proximal operator, and acts on the entries or on only a few sums of them."""
    function = term.function
    operator = term.operator
    if isinstance(function, QuadraticForm) or operator.is_matrix_free:
        return False
    if isinstance(function, Epigraph):
        # Many bounds on norms describe an ellipsoid through some points, which an interior method finds sooner.
        return isinstance(function.inner, Norm | Square) and len(term.weights) == 1 and isinstance(operator, Gather)
    height = operator.shape[0]
    if isinstance(operator, Gather) or (function.is_polyhedral and height <= MOST_COUPLINGS):
        return True
    most_entries = _MOST_ENTRIES_PER_ROW * height + _MORE_ENTRIES_PER_VARIABLE * size
    # A small matrix is stored with its zeros.
    entries = (term.matrix() != 0).sum() if operator.entries() < _FEW_ENTRIES else operator.entries()
    return bool(entries <= most_entries)


def _without_row_scale(term: Term) -> Term:
    return term if term.scale is None else replace(term, operator=Matrix(term.matrix()), scale=None)


def _with_eigenvalue_terms(block: Block, program: Program, separable: Separable) -> Block:
    """Find the terms that see only the eigenvalues of the block, by their arguments at one random point."""
    if block.offset is not None:
        return block
    is_in_block = np.zeros(program.size, bool)
    is_in_block[block.layout] = True
    is_fixed = (separable.pieces.lower == separable.pieces.upper) & ~is_in_block
    probe = np.random.default_rng(0).standard_normal(program.size)
    probes = _Probes(
        probe * is_in_block, np.where(is_fixed, separable.pieces.lower, 0.0), probe * ~(is_in_block | is_fixed)
    )

    found: list[EigenvalueTerm] = []
    for term in program.nonpolyhedral:
        candidate = _as_eigenvalue_term(term, block, probes)
        if candidate is not None and sum_of_pieces([each.pieces(1.0, 1.0) for each in (*found, candidate)]):
            found.append(candidate)
    return block._replace(eigenvalue_terms=tuple(found))


def _as_eigenvalue_term(term: Term, block: Block, probes: _Probes) -> EigenvalueTerm | None:
    function = term.function
    order = len(block.layout)
    if not (isinstance(function, Spectral) and function.scalar.is_polyhedral) or order == 1:
        return None
    is_nuclear = isinstance(function, NuclearNorm)
    if function.order != (2 * order if is_nuclear else order) or getattr(function, "height", order) != order:
        return None

    def matrix_in(argument: Array) -> Array:
        square = argument.reshape(function.order, function.order)
        return symmetric_parts(square)[:order, -order:]

    matrix = probes.of_block[block.layout]
    image = matrix_in(term.operator.apply(probes.of_block))
    constant = matrix_in(term.argument(term.operator.apply(probes.of_fixed)))
    multiple = float(image[0, 0] / matrix[0, 0])
    shift = float(constant[0, 0])
    is_multiple = max_abs(image - multiple * matrix) < _FIT_ROUNDING * abs(multiple)
    is_shifted_evenly = np.array_equal(constant, shift * np.eye(order))
    if is_multiple and is_shifted_evenly and not term.operator.apply(probes.of_others).any():
        return EigenvalueTerm(term, multiple, shift)
    return None
