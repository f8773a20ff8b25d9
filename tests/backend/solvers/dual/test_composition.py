"""Primal-dual-primal for f(x) + psi(Dx)."""

import cvxpy as cp
import numpy as np
import pytest
from sklearn.isotonic import isotonic_regression
from support import reference, solved_by_both, trend_model

import hpmodel as hp
from hpmodel.backend.judge.composite_certificate import DualCertificate
from hpmodel.backend.solvers.dual.composition.dualised_step import DualComposition
from hpmodel.backend.solvers.general.lagrangian.outer import AugmentedLagrangian


def poisson_tv(lib):
    x, y = lib.Variable(30), 1 + np.random.default_rng(0).poisson(np.repeat([3, 12, 6], 10))
    return lib.Problem(lib.Minimize(lib.sum(x) - y @ lib.log(x) + lib.tv(x)))


@pytest.mark.parametrize("build", [trend_model, poisson_tv])
def test_the_recovered_point_obeys_theorem_6_1(build):
    """|x - x*| <= d / (1 - d) in the local norms, where d is the dual point's distance from y*."""
    plan, solution = build(hp).explain(), reference(build(cp)).variables()[0].value
    form = plan._form
    dual, optimum = (
        DualComposition(form.smooth, plan._analysis.dual.conjugate, form.nonsmooth, AugmentedLagrangian),
        form.smooth.at(solution),
    )
    D = dual.psi.matrix().toarray()
    best = np.linalg.lstsq(D.T, -optimum.gradient)[0]
    hessian = optimum.hessian.block(np.arange(form.size))
    np.testing.assert_allclose(dual.recover(best), solution, atol=1e-4)
    for distance in (0.01, 0.3, 0.9):
        move = np.random.default_rng(1).standard_normal(len(best))
        move *= distance / np.sqrt(move @ D @ np.linalg.solve(hessian, D.T @ move))
        miss = dual.recover(best + move) - solution
        assert distance / (1 + distance) - 1e-4 <= np.sqrt(miss @ hessian @ miss) <= distance / (1 - distance)


def generalised_lasso(lib):
    rng, x = np.random.default_rng(0), lib.Variable(8)
    fit = lib.sum_squares(rng.standard_normal((20, 8)) @ x - rng.standard_normal(20))
    return lib.Problem(lib.Minimize(fit + 2 * lib.norm1(rng.standard_normal((5, 8)) @ x - 0.1)))


def vector_tv(lib):
    Y, X = np.random.default_rng(0).standard_normal((20, 3)), lib.Variable((20, 3))
    return lib.Problem(lib.Minimize(lib.sum_squares(X - Y) + 2 * lib.sum(lib.norm(lib.diff(X), 2, axis=1))))


@pytest.mark.parametrize("build", [poisson_tv, generalised_lasso, vector_tv])
@pytest.mark.parametrize("schedule", ["adaptive", "certified"])
def test_compositions_match_cvxpy_within_their_gap(build, schedule):
    ours, theirs = solved_by_both(build, schedule=schedule)
    assert ours.status == "optimal" and ours.result.plan.route == "primal-dual-primal"
    assert abs(ours.value - theirs.value) <= ours.result.gap + 1e-8


def test_an_invertible_matrix_keeps_the_zeros():
    x, y = hp.Variable(6), np.array([0.1, -0.1, 3, 3.2, 3.1, -1])
    hp.Problem(hp.Minimize(hp.sum_squares(x - y) + hp.norm1((np.eye(6) - np.eye(6, k=-1)) @ x))).solve()
    assert x.value[2] == x.value[3] == x.value[4]


def test_isotonic_regression_matches_scikit_learn():
    x, y = hp.Variable(200), np.arange(200) / 50 + np.random.default_rng(0).standard_normal(200)
    hp.Problem(hp.Minimize(hp.sum_squares(x - y)), [hp.diff(x) >= 0]).solve()
    np.testing.assert_allclose(x.value, isotonic_regression(y), atol=1e-5)


@pytest.mark.parametrize("weight", [1e2, 1e4, 1e6])
def test_third_differences_on_2000_points_reach_the_tolerance(weight):
    y, x = np.sin(np.arange(2000) / 150) + 0.3 * np.random.default_rng(0).standard_normal(2000), hp.Variable(2000)
    problem = hp.Problem(hp.Minimize(hp.sum_squares(x - y) / 2 + weight * hp.norm1(hp.diff(x, 3))))
    problem.solve()
    multipliers = np.cumsum(np.cumsum(np.cumsum(y - x.value)))[:-3]
    assert problem.status == "optimal" and np.abs(multipliers).max() == pytest.approx(weight, rel=1e-2)


def test_a_value_below_the_dual_bound_counts_as_an_error(monkeypatch):
    """In a convex fit to 10,000 points, violations of 1e-9 can put the value a tenth below the optimum."""
    calls = []
    build = DualCertificate.__init__
    monkeypatch.setattr(DualCertificate, "__init__", lambda self, *parts: calls.append(parts) or build(self, *parts))
    value = trend_model(hp).solve(solver="composition-dual")
    *evidence, dual_summands = calls[-1]
    assert DualCertificate(*evidence, dual_summands).error < 1e-8
    assert DualCertificate(*evidence, [*dual_summands, -0.1 * value]).error >= 0.099
