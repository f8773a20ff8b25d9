"""Purification: turning a solver's rough point, ray or multipliers into ones that are exact up to rounding.

A *pass* projects the candidate onto the set that it should lie in, by one step of the proximal augmented Lagrangian
method. Its norm is scaled so that every entry of the candidate has the size one. So the entries that matter change by
little, while those that are noise shrink to zero over a few passes. The scheme is our own.

This file holds the schedule of passes. `primal_purification` and `dual_purification` say what one pass does.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from enum import Enum, auto

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.budget import Budget
from hpmodel.backend.functions.function import Function
from hpmodel.backend.functions.piecewise import Piecewise
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.judge.system import ModelScales, TermSystem
from hpmodel.backend.linear.arrays import Array, compressed_rows, divide_or_zero, max_abs
from hpmodel.backend.linear.hessian import Hessian
from hpmodel.backend.linear.newton_system import MatrixFreeSystem, NewtonSystem
from hpmodel.backend.solvers.general.lagrangian.inner import Iterate, Lagrangian
from hpmodel.backend.solvers.proofs.cone_coordinates import can_fix_rank
from hpmodel.backend.solvers.selection.fill import factor_of

# A hint is tried once for each of these thresholds, without its entries below that fraction of the largest.
DROP_THRESHOLDS = 1e-6, 0.0, 1e-3

# An entry that one pass shrinks to this fraction of its size is set to zero.
SHRUNK_TO_ZERO = 1e-9

# An entry that is zero must stay so. In a projection's norm it is given this fraction of the least nonzero size.
SIZE_OF_ZERO = 1e-60

# A hint gets this many ordinary passes and as many long ones, each scaled by the result of the last.
_PASSES = 3

# It gets up to this many passes with the ranks of its matrices fixed.
_FIXED_RANK_PASSES = 16

# With more variables than this, a matrix-free pass comes first, since one factorisation can take seconds.
_MANY_VARIABLES = 1000

# A pass takes at most this many Newton steps.
_NEWTON_STEPS = 20

# With the ranks fixed the problem is nearly linear, so this many are enough.
_FIXED_RANK_NEWTON_STEPS = 3

# This is the proximal step of a pass, and so roughly the factor by which one pass reduces the error.
_PROXIMAL_STEP = 1e10

# This is the longest that a factorisation allows. It removes what is left along directions of little curvature.
_LONG_PROXIMAL_STEP = 1e14

# A pass ends when the gradient is about this small in each scaled variable.
_GRADIENT_TOLERANCE = 1e-15

# With the ranks fixed, a pass changes a true proof by less than this fraction of its size.
_MAX_FIXED_RANK_CHANGE = 1e-2

# If no entry keeps this fraction of its size in the hint, there is no proof near the hint.
_COLLAPSED = 0.1

# With more entries than this for each variable, a factor is seldom sparse.
_SPARSE_ENTRIES_PER_VARIABLE = 20

# Conjugate gradients easily take this many passes over the constraints.
_PASSES_PER_FACTORISATION = 300


class Pass(Enum):
    """How one projection is computed."""

    # Conjugate gradients solve the Newton systems, with no factorisation.
    MATRIX_FREE = auto()
    ORDINARY = auto()
    # The proximal step is longer, which suits ill-conditioned constraints.
    LONG_STEP = auto()
    # Each semidefinite matrix keeps its numerical rank. See `cone_coordinates`.
    FIXED_RANK = auto()


def purified(hint: Array, terms: Sequence[Term], one_pass: Callable[[Array, Pass], Array]) -> Iterator[Array]:
    """Yield the hint, and then the result of each pass, so that the caller can stop at the first that is good enough.

    A matrix from an interior method has the right rank already, so passes that fix it are tried first. One from
    iterates that ran off must first lose its noise, so the second schedule starts again from the hint.
    """
    free_rank_passes = [Pass.ORDINARY, Pass.LONG_STEP] * _PASSES
    if terms[0].operator.shape[1] > _MANY_VARIABLES and not _has_cheap_factor(terms):
        free_rank_passes.insert(0, Pass.MATRIX_FREE)
    fixed_rank_passes = [Pass.FIXED_RANK] * _FIXED_RANK_PASSES if any(map(can_fix_rank, terms)) else []

    yield hint
    for schedule in (fixed_rank_passes, free_rank_passes + fixed_rank_passes):
        candidate = hint
        for kind in schedule:
            previous = candidate
            candidate = one_pass(previous, kind)
            if not _is_worth_pursuing(candidate, previous, hint, kind):
                break
            yield candidate


def _has_cheap_factor(terms: Sequence[Term]) -> bool:
    """Whether the constraints are those of a sparse network or chain, on which conjugate gradients are slow."""
    entries = sum(term.operator.entries() for term in terms)
    if entries > _SPARSE_ENTRIES_PER_VARIABLE * terms[0].operator.shape[1]:
        return False
    pattern = sp.vstack([compressed_rows(term.operator.explicit()) for term in terms], format="csr")
    return factor_of(pattern).products < _PASSES_PER_FACTORISATION * entries


def _is_worth_pursuing(candidate: Array, previous: Array, hint: Array, kind: Pass) -> bool:
    change = max_abs(candidate - previous)
    if not (0 < max_abs(candidate) < np.inf and change > 0):
        return False
    if max_abs(divide_or_zero(candidate, hint)) < _COLLAPSED:
        return False
    return not (kind is Pass.FIXED_RANK and change > _MAX_FIXED_RANK_CHANGE * max_abs(previous))


def project(
    system: TermSystem, scales: ModelScales, x: Array, multipliers: list[Array], kind: Pass, budget: Budget
) -> Iterate:
    """One step of the proximal augmented Lagrangian method from (x, multipliers), for indicators and no objective.

    With zero multipliers, the new x is nearly the projection of x onto the feasible set. With x = 0 and cones for the
    sets, the new multipliers are nearly the projection of the old ones onto the normals that cancel.
    """
    newton = MatrixFreeSystem() if kind is Pass.MATRIX_FREE else NewtonSystem()
    proximal_step = _LONG_PROXIMAL_STEP if kind in (Pass.LONG_STEP, Pass.FIXED_RANK) else _PROXIMAL_STEP
    max_steps = _FIXED_RANK_NEWTON_STEPS if kind is Pass.FIXED_RANK else _NEWTON_STEPS
    zeros = np.zeros(len(x))
    weight = penalty = 1.0
    lagrangian = Lagrangian(system, scales, Hessian(zeros), weight, multipliers, x, penalty, proximal_step, newton)
    iterate, _ = lagrangian.minimise(zeros, max_steps, budget, _GRADIENT_TOLERANCE * np.sqrt(len(x)), exactness=0.0)
    return iterate


def without_duplicates(hints: list[Array]) -> list[Array]:
    """The distinct hints, in their order."""
    # Adding zero turns -0.0 into 0.0, so that equal arrays have equal bytes.
    return list({(hint + 0.0).tobytes(): hint for hint in hints}.values())


def domain_term(term: Term) -> Term:
    """The constraint that the term's argument lie in the closure of its domain."""
    return indicator_term(term, term.function.domain())


def indicator_term(term: Term, indicator: Function | None) -> Term:
    """The constraint that the term's argument lie in the indicator's set. None stands for the whole space."""
    if indicator is None:
        indicator = Piecewise.interval(-np.inf, np.inf)
    return replace(term, function=indicator, weights=np.ones(term.operator.shape[0] // indicator.width))


def row_means(function: Function, per_entry: Array) -> Array:
    """The mean of the entries in each row of the function."""
    return function.row_sums(per_entry) / function.width
