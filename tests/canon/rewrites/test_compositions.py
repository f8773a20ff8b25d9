"""Chains of atoms that become one oracle, and chains that must not."""

import numpy as np
import pytest
from hypothesis import given
from support import assert_agrees, classification_data, minimise, regression_data, seeds, solved_by_both

import hpmodel as hp

X, LABELS = classification_data(50, 3)

SMOOTH_CHAINS = {
    "log-binomial": lambda library, u: -library.log(1 - library.exp(u - 3)),
    "by log1p": lambda library, u: -library.log1p(-library.exp(u - 3)),
    "barrier of an interval": lambda library, u: -library.log(9 - 2 * library.square(u)),
    "squared softplus": lambda library, u: library.square(library.logistic(u)),
    "three deep": lambda library, u: library.exp(0.1 * library.square(library.logistic(u))),
    "gompertz": lambda library, u: library.exp(library.exp(u) - 2),
}

OTHER_CHAINS = {
    "a kink inside": lambda library, u: library.exp(library.abs(u)),
    "a factor for each row": lambda library, u: library.exp(library.multiply(np.linspace(0, 1, 50), library.exp(u))),
    "two inner atoms": lambda library, u: -library.log(9 - library.exp(u) - library.exp(-u)),
    "an outer domain that binds": lambda library, u: library.inv_pos(library.log(u + 4)),
}


def chain_model(chain):
    def build(library):
        w = library.Variable(3)
        cost = library.sum(chain(library, X @ w)) - LABELS @ X @ w + library.norm1(w)
        return library.Problem(library.Minimize(cost))

    return build


@pytest.mark.parametrize("name", SMOOTH_CHAINS)
def test_a_smooth_chain_needs_no_further_variables(name):
    ours, theirs = solved_by_both(chain_model(SMOOTH_CHAINS[name]))
    assert_agrees(ours, theirs)
    assert ours.explain()._form.size == 3


@pytest.mark.parametrize("name", SMOOTH_CHAINS)
def test_a_fused_chain_has_cones_too(name):
    assert_agrees(*solved_by_both(chain_model(SMOOTH_CHAINS[name]), solver="clarabel"))


@pytest.mark.parametrize("name", OTHER_CHAINS)
def test_other_chains_keep_their_meaning(name):
    assert_agrees(*solved_by_both(chain_model(OTHER_CHAINS[name])))


def test_a_log_binomial_fit_with_one_rate_is_the_observed_share():
    rate = hp.Variable()
    likelihood = 30 * rate + 70 * hp.log(1 - hp.exp(rate))
    minimise(-likelihood).solve()
    assert np.exp(rate.value) == pytest.approx(0.3, rel=1e-6)


def test_a_chain_whose_domain_the_constraints_exclude_is_infeasible():
    x = hp.Variable(2)
    problem = minimise(-hp.sum(hp.log(1 - hp.exp(x))), [hp.sum(x) >= 1])
    with pytest.warns(hp.SolverWarning, match="infeasible"):
        problem.solve()
    assert problem.status == "infeasible"


@given(seeds)
def test_sorted_penalties_agree_with_cvxpy(seed):
    rng = np.random.default_rng(seed)
    A, y = regression_data(rng, 15, 8, has_ties=rng.random() < 0.5)
    weights = np.round(3 * rng.random(rng.integers(1, 9)), 1)
    kind = rng.integers(4)

    def build(library):
        w = library.Variable(8)
        penalties = [
            library.dotsort(library.abs(w), weights),
            library.dotsort(w, weights - 1),
            library.sum_largest(library.abs(w), len(weights[:7])) + 0.5 * library.norm1(w),
            library.dotsort(library.abs(w[1:]), weights[:7]),
        ]
        return library.Problem(library.Minimize(library.sum_squares(A @ w - y) + penalties[kind]), [w <= 5])

    assert_agrees(*solved_by_both(build))


def test_slope_on_an_orthogonal_design_pools_and_shrinks():
    w = hp.Variable(4)
    problem = minimise(hp.sum_squares(w - [5, -4.5, 0.5, 2]) / 2 + hp.dotsort(hp.abs(w), [3, 1, 1, 1]))
    problem.solve()
    # The first two would swap places at 2 and 3.5, so they share the mean.
    np.testing.assert_allclose(w.value, [2.75, -2.75, 0, 1], atol=1e-7)
    assert problem.result.solver == "group-descent"
