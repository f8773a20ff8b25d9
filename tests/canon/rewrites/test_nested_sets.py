"""Sums of log_sum_exp over nested sets, as in Cox's partial likelihood."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from scipy.special import logsumexp, softmax
from support import assert_agrees, minimise, seeds, solved_by_both

import hpmodel as hp
from hpmodel.backend.functions.cumulative import CumulativeSoftMaximum
from hpmodel.backend.linear.row_keys import label_keys, row_keys


def survival_data(n, p, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, p))
    times = np.round(rng.exponential(np.exp(-X[:, 0])), 2)
    return X, times, rng.random(n) < 0.7, rng.integers(0, 2, n)


RISK_SETS = {
    "masks of the scores": lambda X, w, at_risk: (X @ w)[at_risk],
    "masks of the data": lambda X, w, at_risk: X[at_risk] @ w,
    "shuffled indices": lambda X, w, at_risk: (X @ w)[np.flatnonzero(at_risk)[::-1]],
    "sparse data": lambda X, w, at_risk: sp.csr_array(X)[at_risk] @ w,
}


@pytest.mark.parametrize("is_stratified", [False, True])
@pytest.mark.parametrize("spelling", RISK_SETS)
def test_every_spelling_of_a_cox_lasso_reads_each_row_once_and_meets_its_optimality_conditions(spelling, is_stratified):
    X, times, events, strata = survival_data(200, 5)
    masks = [(times >= times[i]) & ((strata == strata[i]) | (not is_stratified)) for i in np.flatnonzero(events)]
    w = hp.Variable(5)
    loss = sum(hp.log_sum_exp(RISK_SETS[spelling](X, w, mask)) for mask in masks) - X[events].sum(axis=0) @ w
    problem = minimise(loss + 12 * hp.norm1(w))
    problem.solve(tol=1e-10)

    assert sum(term.operator.shape[0] for term in problem.explain()._form.smooth.terms) < 1.1 * len(X)
    gradient = sum(softmax(X[mask] @ w.value) @ X[mask] for mask in masks) - X[events].sum(axis=0)
    shrunk = np.sign(w.value - gradient) * np.maximum(np.abs(w.value - gradient) - 12, 0)
    np.testing.assert_allclose(w.value, shrunk, atol=1e-4)
    assert 0 < np.count_nonzero(w.value) < 5


def test_sets_that_only_look_nested_keep_their_own_rows():
    X, *_ = survival_data(90, 3)

    def build(library):
        w = library.Variable(3)
        # The second family differs from the first by an offset, and the third overlaps without being nested.
        tails = [library.log_sum_exp(X[start:] @ w) for start in range(0, 20, 4)]
        shifted = [library.log_sum_exp(X[start:] @ w + 1e-3 * np.arange(90 - start)) for start in range(0, 20, 4)]
        windows = [library.log_sum_exp(X[start : start + 70] @ w) for start in range(0, 20, 4)]
        return library.Problem(library.Minimize(sum(tails + shifted + windows) - X[:6].sum(axis=0) @ w))

    assert_agrees(*solved_by_both(build), tolerance=1e-8)


def test_nested_sets_reach_a_conic_solver_too():
    X, *_ = survival_data(80, 3)

    def build(library):
        w = library.Variable(3)
        loss = sum(library.log_sum_exp(X[start:] @ w) for start in range(8)) - X[:8].sum(axis=0) @ w
        return library.Problem(library.Minimize(loss), [library.norm(w) <= 0.3])

    assert_agrees(*solved_by_both(build, solver="clarabel"))


@given(seeds)
def test_the_cumulative_oracle_equals_the_sum_over_its_sets(seed):
    rng = np.random.default_rng(seed)
    run_lengths = rng.integers(1, 4, 6)
    chains = np.sort(rng.integers(0, 2, 6))
    set_weights = rng.random(6)
    ends = np.cumsum(run_lengths)
    # With this spread, exp(u) itself would overflow.
    u = rng.choice([1, 1000]) * rng.standard_normal(ends[-1])
    direction = rng.standard_normal(len(u))

    value, gradient, product = 0.0, np.zeros(len(u)), np.zeros(len(u))
    for end, chain, weight in zip(ends, chains, set_weights):
        members = slice(run_lengths[chains < chain].sum(), end)
        shares = softmax(u[members])
        value += weight * logsumexp(u[members])
        gradient[members] += weight * shares
        product[members] += weight * shares * (direction[members] - shares @ direction[members])

    with np.errstate(all="ignore"):
        values, slopes, curvature = CumulativeSoftMaximum(run_lengths, chains, set_weights).expand(u, np.ones(1))
    assert values[0] == pytest.approx(value)
    np.testing.assert_allclose(slopes, gradient, atol=1e-10)
    np.testing.assert_allclose(curvature.apply(direction), product, atol=1e-10)


def test_selections_of_the_scores_do_not_copy_the_data():
    X, *_ = survival_data(400, 1000)
    w = hp.Variable(1000)
    scores = X @ w
    loss = sum(hp.log_sum_exp(scores[np.arange(400) >= start]) for start in range(0, 400, 10))
    problem = minimise(loss - hp.sum(scores[::10]) + hp.norm1(w))
    tracemalloc.start()
    problem.explain()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    # Copies of the sets would take twenty times the data.
    assert peak < 3 * X.nbytes


def test_row_keys_ignore_the_storage_and_notice_the_last_bit():
    rows = np.array([[1.0, 0.0, 2.0], [1.0, 0.0, 2.0], [1.0, 0.0, np.nextafter(2, 3)], [2.0, 0.0, 1.0]])
    columns = label_keys(np.arange(3))
    keys = row_keys(rows, columns)
    np.testing.assert_array_equal(keys, row_keys(sp.csr_array(rows), columns))
    assert keys[0] == keys[1] and len(set(keys)) == 3
