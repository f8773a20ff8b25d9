"""Total variation and orders along chains."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import isotonic_regression
from support import assert_agrees, assert_duals_are_optimal, regression_data, seeds, solved_by_both

import hpmodel as hp

SHUFFLE = np.random.default_rng(0).permutation(30)


ORDERS = {
    "slices": lambda x: [x[1:] >= x[:-1]],
    "diff": lambda x: [hp.diff(x) >= 0],
    "matrix": lambda x: [sp.diags([3.0, -3.0], [0, 1], (29, 30)) @ x <= 0],
    "dense": lambda x: [np.diff(np.eye(30), axis=0) @ x >= 0],
    "loop": lambda x: [x[i] <= x[i + 1] for i in SHUFFLE if i < 29],
}


@pytest.mark.parametrize("spelling", ORDERS)
@settings(max_examples=5)
@given(seed=seeds)
def test_every_spelling_of_an_order_is_one_chain(spelling, seed):
    rng, x = np.random.default_rng(seed), hp.Variable(30)
    y, weights = rng.integers(0, 5, 30) * 1.0, 10 ** rng.uniform(-3, 3, 30)
    problem = hp.Problem(hp.Minimize(weights @ hp.square(x - y)), ORDERS[spelling](x))
    problem.solve()
    assert (problem.status, problem.result.solver) == ("optimal", "chain")
    np.testing.assert_allclose(x.value, isotonic_regression(y, weights=weights).x, atol=1e-8)


@settings(max_examples=25)
@given(seed=seeds, loss=st.sampled_from(["squares", "regression", "gaps", "huber"]), extra=st.integers(0, 3))
def test_chains_in_any_order_with_terms_on_top(seed, loss, extra):
    rng = np.random.default_rng(seed)
    (X, y), order, weights = regression_data(rng, 30, 30, seed % 2), rng.permutation(30), rng.random(14)

    def build(lib):
        x = lib.Variable(30)
        residual = {"regression": X @ x, "gaps": lib.multiply(np.arange(30) % 3, x)}.get(loss, x) - y
        cost = lib.sum(lib.huber(residual)) if loss == "huber" else lib.sum_squares(residual)
        cost += weights @ lib.abs(lib.diff(x[order[:15]])) + lib.sum(lib.pos(lib.diff(x[order[22:]])))
        limits = [lib.diff(x[order[15:22]]) <= 0, *([x >= -1, x <= 2] if extra > 1 else [])]
        return lib.Problem(lib.Minimize(cost + extra % 2 * lib.norm1(x)), limits)

    ours, theirs = solved_by_both(build, solver="chain")
    assert_agrees(ours, theirs)
    assert_duals_are_optimal(ours, theirs)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_search_for_knots_finds_a_convex_or_concave_log_rate(sign):
    t = np.linspace(-1, 1, 300)
    counts = np.random.default_rng(0).poisson(np.exp(2 + sign * t**2))

    def build(library):
        x = library.Variable(300)
        cost = library.sum(library.exp(x)) - counts @ x
        return library.Problem(library.Minimize(cost), [sign * library.diff(x, 2) >= 0])

    ours, theirs = solved_by_both(build)
    assert_agrees(ours, theirs)
    assert_duals_are_optimal(ours, theirs)
    assert ours.result.solver == "chain"
