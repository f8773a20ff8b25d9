"""The duals of kernel machines, which move two variables at a time."""

import numpy as np
import pytest
from hypothesis import given
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.svm import SVC, SVR, NuSVC
from support import assert_agrees, classification_data, minimise, seeds, solved_by_both

import hpmodel as hp
from hpmodel.backend.solvers.proximal import coordinate, dense_forms

X, LABELS = classification_data(600, 4)
KERNEL = rbf_kernel(X, gamma=0.5)


@pytest.fixture
def pair_steps(monkeypatch):
    """The list of the steps that are taken by pairs."""
    steps = []

    def recorded(*arguments):
        steps.append(dense_forms.pair_step(*arguments))
        return steps[-1]

    monkeypatch.setattr(coordinate, "pair_step", recorded)
    return steps


def test_a_classifier_has_the_weights_and_the_offset_of_libsvm(pair_steps):
    alpha = hp.Variable(600)
    balance = LABELS @ alpha == 0
    cost = hp.quad_form(hp.multiply(LABELS, alpha), KERNEL) / 2 - hp.sum(alpha)
    minimise(cost, [alpha >= 0, alpha <= 2, balance]).solve(tol=1e-10)
    fit = SVC(kernel="precomputed", C=2, tol=1e-9).fit(KERNEL, LABELS)
    decisions = KERNEL @ (LABELS * alpha.value) + balance.dual_value
    np.testing.assert_allclose(decisions, fit.decision_function(KERNEL), atol=1e-4)
    assert pair_steps


def test_a_regression_has_the_weights_of_libsvm(pair_steps):
    y = np.sin(X[:, 0]) + X[:, 1] / 2
    beta = hp.Variable(600)
    cost = hp.quad_form(beta, KERNEL) / 2 - y @ beta + 0.1 * hp.norm1(beta)
    minimise(cost, [hp.sum(beta) == 0, hp.abs(beta) <= 1]).solve(tol=1e-10)
    fit = SVR(kernel="precomputed", C=1, epsilon=0.1, tol=1e-9).fit(KERNEL, y)
    np.testing.assert_allclose(KERNEL @ beta.value, KERNEL[:, fit.support_] @ fit.dual_coef_[0], atol=1e-4)
    assert pair_steps


def test_a_sum_that_the_first_working_sets_cannot_reach_is_met_accurately():
    alpha = hp.Variable(600)
    constraints = [alpha >= 0, alpha <= 1, LABELS @ alpha == 0, hp.sum(alpha) >= 0.8 * 600]
    problem = minimise(hp.quad_form(hp.multiply(LABELS, alpha), KERNEL), constraints)
    problem.solve(solver="coordinate-descent")
    fit = NuSVC(kernel="precomputed", nu=0.8, tol=1e-9).fit(KERNEL, LABELS)
    weights = fit.dual_coef_[0] / np.abs(fit.dual_coef_).max()
    assert problem.status == "optimal"
    assert problem.value == pytest.approx(weights @ KERNEL[np.ix_(fit.support_, fit.support_)] @ weights, rel=1e-5)


@given(seeds)
def test_pairs_take_any_scales_kinks_bounds_and_coupling(seed):
    rng = np.random.default_rng(seed)
    scales, row = rng.choice([-1, 1], (2, 20)) * rng.uniform(0.3, 3, (2, 20))
    costs, centre = rng.standard_normal((2, 20))
    kind = rng.integers(4)

    def build(library):
        z = library.Variable(20)
        form = library.quad_form(library.multiply(scales, z), KERNEL[:20, :20])
        coupling = [[], [row @ z == 0.5], [row @ z <= 1000], [row @ z >= 2]][kind]
        cost = form + costs @ z + 0.3 * library.sum(library.pos(z - centre))
        return library.Problem(library.Minimize(cost), [z >= -1, z <= 0.7, *coupling])

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(dense_forms, "_LEAST_ORDER", 0)
        assert_agrees(*solved_by_both(build, solver="coordinate-descent"))
