"""Stage 1 for covariance estimation: a Y in the domain of psi* for which W = S + Y is positive definite."""

from __future__ import annotations

import numpy as np

from hpmodel.backend.budget import GaveUp
from hpmodel.backend.functions.covariance import BlockProblem
from hpmodel.backend.linear.arrays import Array

# The covariances are shrunk by each of these fractions in turn. The largest that keeps W definite is the best start.
_SHRINKAGES = (1.0, 0.3, 0.1, 0.03, 1e-2, 1e-3, 1e-4, 1e-6, 0.0)

# W must stay definite without this fraction of its diagonal, since rounding alone can let a singular matrix through.
_DEFINITE_MARGIN = 1e-10

# These fractions of the way from a safe point to a guess are tried in turn. A good guess needs little or no retreat.
_FRACTIONS_OF_THE_WAY = (1.0, 0.99, 0.9, 0.5, 0.1)


def dual_start(problem: BlockProblem, warm: Array | None) -> Array:
    """Return a start for the dual, near to the one that the variables' values `warm` suggest if they are given."""
    y = _cold_start(problem)
    if y is None:
        raise GaveUp("found no positive definite start for the dual")
    if warm is None:
        return y
    precision = warm[problem.unknowns]
    if not np.isfinite(problem.negative_log_det(precision)):
        return y
    covariance = problem.flat([np.linalg.inv(block) for block in problem.blocks(precision)])
    return move_towards(problem, y, covariance)


def move_towards(problem: BlockProblem, safe_y: Array, covariance: Array) -> Array:
    """Move from a dual feasible point towards the Y of a guess of W, as far as dual feasibility allows."""
    guess = problem.admissible(problem.symmetric(covariance) - problem.sample)
    for fraction in _FRACTIONS_OF_THE_WAY:
        y = problem.admissible(safe_y + fraction * (guess - safe_y))
        if np.isfinite(problem.negative_log_det(problem.sample + y) + problem.psi_conjugate(y)):
            return y
    return safe_y


def _cold_start(problem: BlockProblem) -> Array | None:
    """Shrink the covariances towards zero, as far as the penalty allows and W stays definite."""
    variances = _variances_of_diagonal_model(problem)
    if not (np.isfinite(variances).all() and (variances > 0).all()):
        return None
    diagonal = problem.diagonal
    for shrinkage in _SHRINKAGES:
        y = -shrinkage * problem.sample
        y[diagonal] = variances - problem.sample[diagonal]
        y = problem.admissible(y)

        y_less_margin = y.copy()
        y_less_margin[diagonal] -= _DEFINITE_MARGIN * variances
        if np.isfinite(problem.negative_log_det(problem.sample + y_less_margin) + problem.psi_conjugate(y)):
            return y
    return None


def _variances_of_diagonal_model(problem: BlockProblem) -> Array:
    """Return the diagonal that W would have if X were diagonal. Each entry x then minimises s x - log x + psi(x)."""
    pieces = problem.pieces.rows(problem.diagonal)
    ridge = problem.ridge[problem.diagonal]

    def stationary_point(slope: Array) -> Array:
        """Return the positive root of s + slope + ridge * x - 1 / x."""
        linear = problem.sample[problem.diagonal] + slope
        return 2 / (linear + np.sqrt(linear**2 + 4 * ridge))

    without_bounds = np.clip(pieces.kink, stationary_point(pieces.right), stationary_point(pieces.left))
    return 1 / np.clip(without_bounds, pieces.lower, pieces.upper)
