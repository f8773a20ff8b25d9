"""Stage 1 for covariance estimation: a Y in the domain of psi* with S + Y positive definite."""

from __future__ import annotations

import numpy as np

from hpmodel.backend.budget import BLAS_SPEEDUP, Budget, GaveUp
from hpmodel.backend.functions.covariance import BlockProblem
from hpmodel.backend.functions.penalties import Separable
from hpmodel.backend.kernels.covariance import sweep_columns
from hpmodel.backend.linear.arrays import Array

_SHRINKAGES = 1.0, 0.3, 0.1, 0.03, 1e-2, 1e-3, 1e-4, 1e-6, 0.0  # the most that stays definite is the best start
_DEFINITE_MARGIN = 1e-10  # rounding alone can let a singular matrix through
_RETREATS = 1.0, 0.99, 0.9, 0.5, 0.1  # shares of the way from the safe point to a guess
_SWEEPS = 40  # beyond these, Newton's steps are the cheaper way on
_UNINTERRUPTED = 10**8  # multiplications between looks at the clock
_ROW_FORCING = 0.05  # each row is solved to this share of the last sweep's change
_SETTLED = 1e-3  # of the tolerance: a squared change for each row at which the gap has usually closed
_SINGLE_PRECISION = 3e-10  # the squared change for each row that rounding leaves


def _variances(problem: BlockProblem) -> Array:
    """The diagonal of W if X were diagonal: each entry minimises s x - log x + psi(x)."""
    at = problem.diagonal
    pieces, ridge = problem.pieces.rows(at), problem.ridge[at]

    def root(slope: Array) -> Array:
        linear = problem.sample[at] + slope
        return 2 / (linear + np.sqrt(linear**2 + 4 * ridge))

    return 1 / np.clip(np.clip(pieces.kink, root(pieces.right), root(pieces.left)), pieces.lower, pieces.upper)


def _is_interior(problem: BlockProblem, y: Array) -> bool:
    return bool(np.isfinite(problem.negative_log_det(problem.sample + y) + problem.psi_conjugate(y)))


def _cold_start(problem: BlockProblem) -> Array | None:
    """Shrink the covariances towards zero, as far as the penalty allows and definiteness survives."""
    variances = _variances(problem)
    if not (np.isfinite(variances).all() and (variances > 0).all()):
        return None
    for share in _SHRINKAGES:
        y = -share * problem.sample
        y[problem.diagonal] = variances - problem.sample[problem.diagonal]
        y = problem.admissible(y)
        safer = y.copy()
        safer[problem.diagonal] -= _DEFINITE_MARGIN * variances
        if np.isfinite(problem.negative_log_det(problem.sample + safer) + problem.psi_conjugate(y)):
            return y
    return None


def towards(problem: BlockProblem, safe: Array, covariance: Array) -> Array:
    """The admissible point for a guess of W, drawn back towards a safe one until it is positive definite."""
    guess = problem.admissible(problem.symmetric(covariance) - problem.sample)
    for share in _RETREATS:
        if _is_interior(problem, y := problem.admissible(safe + share * (guess - safe))):
            return y
    return safe


def _warm_start(problem: BlockProblem, safe: Array, x: Array) -> Array:
    precision = x[problem.unknowns]
    if not np.isfinite(problem.negative_log_det(precision)):
        return safe
    return towards(problem, safe, problem.flat([np.linalg.inv(block) for block in problem.blocks(precision)]))


def dual_start(problem: BlockProblem, warm: Array | None) -> Array:
    y = _cold_start(problem)
    if y is None:
        raise GaveUp("found no positive definite start for the dual")
    return y if warm is None else _warm_start(problem, y, warm)


def is_box(problem: BlockProblem) -> bool:
    """Whether psi is positively homogeneous and separable, so that the dual is log det over a box."""
    return isinstance(problem.penalty, Separable) and problem.penalty.is_homogeneous and not problem.has_ridge


def swept(problem: BlockProblem, y: Array, tolerance: float, budget: Budget) -> tuple[Array, Array]:
    """Improve a start by block coordinate ascent, one row of W at a time. Also returns an estimate of X.

    The sweeps find the support far more cheaply than Newton's steps would, so single precision is enough.
    """
    covariances, precisions = [], []
    boxes = (problem.blocks(problem.sample + side) for side in problem.dual_box)
    for start, low, high in zip(problem.blocks(problem.sample + y), *boxes):
        spread = np.sqrt(high.diagonal())
        unit, order = np.outer(spread, spread), len(start)
        covariance, low, high = ((matrix / unit).astype(np.float32) for matrix in (start, low, high))
        np.fill_diagonal(covariance, 1)
        slopes, shuffle, change = np.zeros_like(covariance), np.random.default_rng(0), 1.0
        for _ in range(_SWEEPS):
            rows, change, previous = shuffle.permutation(order), 0.0, change
            for part in np.array_split(rows, 1 + order**3 // _UNINTERRUPTED):
                budget.spend(len(part) * order**2 / BLAS_SPEEDUP)
                change += sweep_columns(
                    covariance, slopes, low, high, part, shuffle.permutation(order), _ROW_FORCING * previous / order
                )
            if not change > max(_SETTLED * tolerance, _SINGLE_PRECISION) * order:
                break
        pivots = 1 / (1 - np.einsum("ij,ij->i", slopes, covariance, dtype=float))
        covariances.append(covariance * unit)
        precisions.append(pivots[:, None] * (np.eye(order) - slopes) / unit)
    estimate = problem.symmetric(problem.flat(precisions))
    if not np.isfinite(estimate).all():
        return y, problem.zeros
    guess = problem.flat(covariances)
    for side, reached in zip(problem.dual_box, (estimate < 0, estimate > 0)):
        guess = np.where(reached & np.isfinite(side), problem.sample + side, guess)
    return towards(problem, y, guess), estimate
