import warnings

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from sklearn.linear_model import LogisticRegression
from support import MODELS, assert_agrees, classification_data, logistic_model, reference, seeds, solved_by_both

import hpmodel as hp
from hpmodel.backend.functions.penalties.simplex import Simplex


@pytest.mark.parametrize("name", [name for name in MODELS if name != "constrained"])
@pytest.mark.parametrize("steps", [0, 1, 2, 3, None])
@pytest.mark.filterwarnings("ignore::hpmodel.SolverWarning")
def test_the_gap_is_never_below_the_true_error(name, steps):
    ours, theirs = solved_by_both(MODELS[name], max_iters=steps)
    if ours.value is None:
        assert (name, steps) == ("trend", 0)
    else:
        assert abs(ours.value - theirs.value) <= ours.result.gap + 1e-9
        assert ours.value == pytest.approx(ours.objective.value, rel=1e-10)


@given(seeds)
def test_the_gap_bounds_the_error_at_every_step_of_a_slow_method(seed):
    data, ridge = classification_data(30, 5, seed), [0, 0.01][seed % 2]
    optimum, problem = reference(logistic_model(cp, ridge, data=data)).value, logistic_model(hp, ridge, data=data)
    with warnings.catch_warnings(action="ignore"):
        problem.solve(metric="diagonal", max_iters=30)
    assert all(step.objective - optimum <= step.gap + 1e-9 for step in problem.result.trace)


@pytest.mark.parametrize("metric", ["newton", "quasi-newton", "diagonal"])
@pytest.mark.parametrize("name", ["logistic", "lasso", "poisson", "design", "groups", "constrained", "glasso", "trend"])
def test_every_metric_reaches_the_optimum(name, metric):
    assert_agrees(*solved_by_both(MODELS[name], metric=metric))


def test_a_wide_sparse_model_matches_liblinear_and_follows_the_path():
    rng = np.random.default_rng(0)
    X = sp.random_array((3000, 20_000), density=0.001, rng=rng, format="csr")
    y = np.where(X @ rng.standard_normal(20_000) > 0, 1.0, -1.0)
    problem = logistic_model(hp, 0, 1e-4, (X, y))
    problem.solve()
    w = problem.variables()[0]
    assert problem.status == "optimal" and np.count_nonzero(w.value) > 600
    w.value = (
        LogisticRegression(l1_ratio=1, C=1 / 0.3, solver="liblinear", fit_intercept=False, tol=1e-8).fit(X, y).coef_[0]
    )
    assert problem.value == pytest.approx(problem.objective.value, rel=1e-7)


@given(seeds)
def test_optimal_comes_with_a_kkt_residual_recomputed_here(seed):
    rng = np.random.default_rng(seed)
    X, y = classification_data(int(rng.integers(20, 80)), int(rng.integers(2, 40)), seed)
    X[:, -1] = X[:, 0] if seed % 2 else 0
    w, b, rho = hp.Variable(X.shape[1], bounds=(-0.4, None)), hp.Variable(), 10 ** rng.uniform(-2, 1)
    problem = hp.Problem(hp.Minimize(hp.sum(hp.logistic(-hp.multiply(y, X @ w + b))) + rho * hp.norm1(w)))
    problem.solve()
    slopes = -y / (1 + np.exp(y * (X @ w.value + b.value)))
    shifted = w.value - X.T @ slopes
    proximal = np.maximum(np.sign(shifted) * np.maximum(np.abs(shifted) - rho, 0), -0.4)
    assert problem.status == "optimal" and max(np.abs(proximal - w.value).max(), abs(slopes.sum())) < 1e-6


def test_ridge_regression_with_far_more_columns_than_rows():
    X, y = classification_data(30, 6000)
    w = hp.Variable(6000)
    problem = hp.Problem(hp.Minimize(hp.sum_squares(X @ w - y) + hp.sum_squares(w)))
    assert problem.solve() == pytest.approx(y @ np.linalg.solve(X @ X.T + np.eye(30), y), rel=1e-8)
    assert problem.solver_stats.num_iters <= 3


@given(seeds)
@settings(max_examples=20)
def test_the_projection_onto_a_large_simplex_meets_its_optimality_condition(seed):
    rng = np.random.default_rng(seed)
    (v, lower), (prices, step) = rng.standard_normal((2, 2000)), rng.uniform(0.1, 2, (2, 2000))
    z = Simplex(lower, prices, budget := 10 ** rng.uniform(-1, 4)).prox(v, step)
    levels = (v - z) / (step * prices)
    assert prices @ (z - lower) == pytest.approx(budget) and (z >= lower).all()
    np.testing.assert_allclose(levels[z > lower], levels.max(), atol=1e-9)
