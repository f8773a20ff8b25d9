"""Duals, gaps and paths are those of the answer that is reported."""

import numpy as np
import pytest
from pytest import approx
from support import minimise

import hpmodel as hp

pytestmark = pytest.mark.filterwarnings("ignore::hpmodel.SolverWarning")


def denoised(lower, size=20):
    noisy, X = np.random.default_rng(size).standard_normal((size, size)), hp.Variable((size, size))
    return minimise(hp.sum_squares(X - noisy) + hp.tv(X), [lower <= X]), X, noisy


def test_duals_of_bounds_under_total_variation():
    problem, X, noisy = denoised(0)
    problem.solve()
    assert problem.constraints[0].dual_value.sum() == approx(2 * (X.value - noisy).sum(), rel=1e-3)


def test_bounds_under_total_variation_are_met_exactly():
    problem, X, _ = denoised(0)
    problem.solve()
    assert not ((X.value > 0) & (X.value < 1e-9)).any() and problem.result.kkt_residual < 1e-2


@pytest.mark.parametrize("loss", ["median", "hinge"])
def test_default_path_starts_at_zero_under_a_piecewise_linear_loss(loss):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((100, 8))
    b, x, weight = A[:, :2] @ [1, 2] + rng.standard_normal(100), hp.Variable(8), hp.Parameter(nonneg=True)
    cost = hp.norm1(A @ x - b) if loss == "median" else hp.sum(hp.pos(1 - hp.multiply(np.sign(b), A @ x)))
    path = minimise(cost + weight * hp.norm1(x)).solve_path(weight)
    assert path.values[0] == approx(np.abs(A.T @ np.sign(b)).max(), rel=1e-3) and not path[x][0].any()


def test_dual_of_a_constraint_that_is_listed_twice():
    """CVXPY gives each copy 1; the docs promise the first one 2."""
    x = hp.Variable(2)
    constraint = hp.sum(x) >= 2
    minimise(hp.sum_squares(x), [constraint, constraint]).solve()
    assert constraint.dual_value > 0.99


def test_gap_holds_for_the_reported_value():
    x = hp.Variable(250)
    sums = hp.cumsum(x)
    problem = minimise(hp.sum_squares(sums - 1) + hp.sum_squares(x), [sums <= 5])
    problem.solve(solver="separable-dual", max_iters=0)
    assert problem.result.gap is None or problem.value - problem.result.gap <= 0.6181


def test_path_with_a_diagonal_variable():
    X, weight = hp.Variable((2, 2), diag=True), hp.Parameter(nonneg=True)
    path = minimise(hp.sum_squares(X - np.eye(2)) + weight * hp.sum(hp.abs(X))).solve_path(weight, [1, 0.5])
    assert path[X][0] == approx(np.eye(2) / 2)


def test_partial_optimize_over_a_simplex():
    x, y = hp.Variable(2), hp.Variable(2)
    distance = hp.transforms.partial_optimize(minimise(hp.sum_squares(x - y), [hp.simplex(y)]), [y])
    assert minimise(distance + hp.sum_squares(x)).solve() == approx(0.25)


def test_default_path_of_a_nonnegative_lasso():
    x, weight = hp.Variable(2, nonneg=True), hp.Parameter(nonneg=True)
    assert minimise(hp.sum_squares(x - [1, 2]) + weight * hp.norm1(x)).solve_path(weight).values[0] == approx(4)


def test_callback_may_return_a_numpy_boolean():
    A, x = np.random.default_rng(0).standard_normal((60, 30)), hp.Variable(30)
    problem = minimise(hp.sum(hp.logistic(A @ x + 1)) + hp.sum_squares(x) + hp.norm1(x))
    problem.solve(callback=lambda step: np.linalg.norm(x.value) > 0)
    assert problem.status == "user_limit"
