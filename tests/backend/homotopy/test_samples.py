"""Samples of the rows may steer a solve, but never change its answer."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.special import expit
from sklearn.linear_model import LogisticRegression, PoissonRegressor
from support import minimise

import hpmodel as hp
from hpmodel.backend.homotopy import samples

ROWS = 24_000


def tall_data(kind):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((ROWS, 10))
    if kind == "repeated rows":
        X = X[rng.integers(0, 50, ROWS)]
    if kind == "a rare column":
        X[5:, 0] = 0
    y = np.where(rng.random(ROWS) < expit(X @ np.linspace(-1, 1, 10)), 1.0, -1.0)
    if kind == "sorted labels":
        X, y = X[np.argsort(y)], np.sort(y)
    return (sp.csr_array(X) if kind == "sparse" else X), y


def logistic_fit(X, y, **options):
    w = hp.Variable(10)
    problem = minimise(hp.sum(hp.logistic(-hp.multiply(y, X @ w))) + hp.sum_squares(w) / 2)
    problem.solve(**options)
    return problem, w.value


@pytest.mark.parametrize("kind", ["plain", "sparse", "repeated rows", "a rare column", "sorted labels"])
def test_the_answer_is_that_of_all_the_rows_and_is_repeatable(kind):
    X, y = tall_data(kind)
    problem, w = logistic_fit(X, y, tol=1e-12)
    expected = LogisticRegression(fit_intercept=False, solver="newton-cholesky", tol=1e-12).fit(X, y).coef_[0]
    assert problem.status == "optimal"
    np.testing.assert_allclose(w, expected, atol=1e-4)
    np.testing.assert_array_equal(w, logistic_fit(X, y, tol=1e-12)[1])


@pytest.mark.parametrize("kind", ["plain", "repeated rows"])
def test_a_sample_saves_steps_on_all_the_rows(kind, monkeypatch):
    X, y = tall_data(kind)
    sampled, _ = logistic_fit(X, y)
    monkeypatch.setattr(samples, "_LEAST_ENTRIES", np.inf)
    cold, _ = logistic_fit(X, y)
    assert len(sampled.result.trace) < len(cold.result.trace)


def test_a_linear_term_over_all_rows_does_not_mislead_the_sample():
    X, _ = tall_data("plain")
    counts = np.random.default_rng(1).poisson(np.exp(X[:, 0] / 2))
    w = hp.Variable(10)
    minimise(hp.sum(hp.exp(X @ w)) - (counts @ X) @ w).solve()
    expected = PoissonRegressor(alpha=0, fit_intercept=False, solver="newton-cholesky", tol=1e-12).fit(X, counts).coef_
    np.testing.assert_allclose(w.value, expected, atol=1e-4)


def test_a_sample_saves_passes_over_dask_data(monkeypatch):
    dask_array = pytest.importorskip("dask.array")
    X, y = tall_data("plain")
    reads = []

    def counted(block):
        reads.append(len(block))
        return block

    def passes():
        reads.clear()
        lazy = dask_array.from_array(X, (ROWS // 16, 10)).map_blocks(counted, dtype=float)
        _, w = logistic_fit(lazy, dask_array.from_array(y, ROWS // 16))
        return sum(reads) / ROWS, w

    sampled_passes, w = passes()
    np.testing.assert_allclose(w, logistic_fit(X, y)[1], atol=1e-4)
    monkeypatch.setattr(samples, "_tall_terms", lambda *_: [])
    cold_passes, _ = passes()
    assert sampled_passes < cold_passes
