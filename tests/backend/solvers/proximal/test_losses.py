"""Losses that are not a plain sum over rows."""

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.linear_model import LogisticRegression
from support import assert_agrees, regression_data, solved_by_both

import hpmodel as hp


@pytest.mark.parametrize("weight", [0.01, 2.0])
def test_a_square_root_lasso_is_right_whether_or_not_it_fits_exactly(weight):
    X, y = regression_data(np.random.default_rng(0), 15, 40, False)
    ours, theirs = solved_by_both(
        lambda lib: lib.Problem(lib.Minimize(lib.norm(X @ (w := lib.Variable(40)) - y) + weight * lib.norm1(w)))
    )
    assert_agrees(ours, theirs)
    assert weight < 1 or ours.result.solver == "coordinate-descent"


@pytest.mark.parametrize("storage", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("is_transposed", [False, True])
def test_multinomial_regression_agrees_with_scikit_learn(storage, is_transposed):
    X, y = regression_data(np.random.default_rng(0), 150, 40, True)
    labels, W, b = np.digitize(y, [-2, 0, 2]), hp.Variable((4, 40) if is_transposed else (40, 4)), hp.Variable((1, 4))
    scores = ((W @ storage(X.T)).T if is_transposed else storage(X) @ W) + b
    loss = hp.sum(hp.log_sum_exp(scores, axis=1)) - hp.sum(hp.multiply(np.eye(4)[labels], scores))
    problem = hp.Problem(hp.Minimize(loss + hp.sum_squares(W) / 2))
    problem.solve()
    expected = LogisticRegression(tol=1e-12, solver="newton-cg").fit(X, labels).coef_
    np.testing.assert_allclose(W.value if is_transposed else W.value.T, expected, atol=1e-5)
    assert problem.solver_stats.num_iters < 12


def test_an_estimate_from_censoring_intervals_thins_out_its_uniform_start():
    rng = np.random.default_rng(0)
    times = rng.weibull(2, 800)
    earliest, latest = times * rng.random(800), times + rng.exponential(0.4, 800)
    covers = ((latest > earliest[:, None]) & (latest <= latest[:, None])).astype(float)
    masses = hp.Variable(800, nonneg=True)
    problem = hp.Problem(hp.Maximize(hp.sum(hp.log(covers @ masses))), [hp.sum(masses) == 1])
    problem.solve()
    assert problem.result.solver == "simplex-active-set"
    # At the maximum, no point has a mean likelihood ratio above one.
    assert (covers.T @ (1 / (covers @ masses.value))).max() <= 800 * (1 + 1e-6)
