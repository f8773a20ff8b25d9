"""Block coordinate ascent on the dual of covariance estimation, which gives Newton's method its start.

The sweeps find the support far more cheaply than Newton's steps would. They need not be exact, so they run in single
precision.

Problem:
    maximise log det W, subject to a lower and an upper bound on each entry of W.

Steps:
    1. Scale W to a unit diagonal.
    2. Sweep over the rows in random order. The best row j is W b_j, where the coefficients b_j solve a lasso problem.
    3. Read an estimate of X off the coefficients.
    4. Put W exactly on its bounds wherever that estimate is not zero, as complementarity requires.

Source:
    Banerjee, El Ghaoui and d'Aspremont, "Model selection through sparse maximum likelihood estimation for multivariate
    Gaussian or binary data", 2008. Friedman, Hastie and Tibshirani, "Sparse inverse covariance estimation with the
    graphical lasso", 2008.
"""

from __future__ import annotations

import numpy as np

from hpmodel.backend.budget import BLAS_SPEEDUP, Budget
from hpmodel.backend.functions.covariance import BlockProblem
from hpmodel.backend.functions.penalties.separable import Separable
from hpmodel.backend.kernels.covariance import sweep_columns
from hpmodel.backend.linear.arrays import Array
from hpmodel.backend.solvers.dual.covariance.start import move_towards

# After this many sweeps, Newton's steps are the cheaper way on.
_MOST_SWEEPS = 40

# The kernel returns after about this many multiplications, so that the time limit can be checked.
_WORK_PER_CALL = 10**8

# The other rows are still moving, so each lasso is solved only to this fraction of the last sweep's change in a row.
_ROW_FORCING = 0.05

# Once the squared change for each row is this fraction of the tolerance, the duality gap has usually closed.
_CONVERGED_FRACTION = 1e-3

# Rounding in single precision leaves this squared change for each row.
_SINGLE_PRECISION_CHANGE = 3e-10


def is_box(problem: BlockProblem) -> bool:
    """Whether psi is positively homogeneous and separable, so that the dual maximises log det over a box."""
    return isinstance(problem.penalty, Separable) and problem.penalty.is_homogeneous and not problem.has_ridge


def improve_by_row_sweeps(problem: BlockProblem, y: Array, tolerance: float, budget: Budget) -> tuple[Array, Array]:
    """Return a better dual feasible point than y, and an estimate of X."""
    y_lower, y_upper = problem.dual_box
    starts = problem.blocks(problem.sample + y)
    lowers = problem.blocks(problem.sample + y_lower)
    uppers = problem.blocks(problem.sample + y_upper)
    covariances = []
    precisions = []
    for start, lower, upper in zip(starts, lowers, uppers):
        block_covariance, block_precision = _sweep_block(start, lower, upper, tolerance, budget)
        covariances.append(block_covariance)
        precisions.append(block_precision)
    precision = problem.symmetric(problem.flat(precisions))
    if not np.isfinite(precision).all():
        return y, problem.zeros

    # 4. Put W on its bounds.
    covariance = problem.flat(covariances)
    covariance = np.where((precision < 0) & np.isfinite(y_lower), problem.sample + y_lower, covariance)
    covariance = np.where((precision > 0) & np.isfinite(y_upper), problem.sample + y_upper, covariance)
    return move_towards(problem, y, covariance), precision


def _sweep_block(start: Array, lower: Array, upper: Array, tolerance: float, budget: Budget) -> tuple[Array, Array]:
    """Return estimates of W and X for one connected component."""
    # 1. Scale. The determinant grows with the diagonal, which therefore ends at its upper bound.
    order = len(start)
    deviations = np.sqrt(upper.diagonal())
    scales = np.outer(deviations, deviations)
    covariance, lower, upper = ((matrix / scales).astype(np.float32) for matrix in (start, lower, upper))
    np.fill_diagonal(covariance, 1)

    # 2. Sweep.
    coefficients = np.zeros_like(covariance)
    generator = np.random.default_rng(0)
    calls_per_sweep = 1 + order**3 // _WORK_PER_CALL
    converged_change = max(_CONVERGED_FRACTION * tolerance, _SINGLE_PRECISION_CHANGE) * order
    squared_change = 1.0
    for _ in range(_MOST_SWEEPS):
        row_goal = _ROW_FORCING * squared_change / order
        squared_change = 0.0
        for rows in np.array_split(generator.permutation(order), calls_per_sweep):
            budget.spend(len(rows) * order**2 / BLAS_SPEEDUP)
            column_order = generator.permutation(order)
            squared_change += sweep_columns(covariance, coefficients, lower, upper, rows, column_order, row_goal)
        if not squared_change > converged_change:
            break

    # 3. By the inverse of a partitioned matrix, row j of X is (e_j - b_j) / (1 - <b_j, w_j>).
    precision_diagonal = 1 / (1 - np.einsum("ij,ij->i", coefficients, covariance, dtype=float))
    return covariance * scales, precision_diagonal[:, None] * (np.eye(order) - coefficients) / scales
