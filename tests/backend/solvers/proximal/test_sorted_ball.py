"""A bound on a sorted norm is met by a search for its multiplier."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from support import minimise, regression_data, seeds

import hpmodel as hp


@given(seeds)
def test_a_fit_in_the_ball_has_the_value_and_the_multiplier_that_cvxpy_finds(seed):
    rng = np.random.default_rng(seed)
    A, y = regression_data(rng, rng.choice([6, 40]), 10, has_ties=False)
    weights = 0.1 + rng.random(9)
    scales = rng.uniform(0.5, 2, 9)
    radius = rng.choice([0.1, 2, 1000])
    is_quadratic, has_signs = rng.random(2) < 0.5

    def build(library):
        w = library.Variable(10, nonneg=bool(has_signs))
        residual = A @ w - y
        loss = library.sum_squares(residual) if is_quadratic else library.sum(library.logistic(residual))
        norm = library.dotsort(library.abs(library.multiply(scales, w[1:])), weights)
        return library.Problem(library.Minimize(loss + 0.1 * library.sum_squares(w)), [norm <= radius])

    ours, theirs = build(hp), build(cp)
    ours.solve(solver="group-descent")
    theirs.solve(solver="CLARABEL")
    assert ours.status == "optimal"
    assert ours.value == pytest.approx(theirs.value, rel=1e-6, abs=1e-7)
    assert ours.constraints[0].dual_value == pytest.approx(theirs.constraints[0].dual_value, rel=1e-3, abs=1e-4)


def test_a_start_outside_the_ball_ends_at_the_projection():
    w = hp.Variable(4)
    w.value = np.array([5, -4.5, 0.5, 2])
    bound = hp.sum_largest(hp.abs(w), 2) <= 7.5
    problem = minimise(hp.sum_squares(w - w.value.copy()) / 2, [bound])
    problem.solve(solver="group-descent", warm_start=True)
    np.testing.assert_allclose(w.value, [4, -3.5, 0.5, 2], atol=1e-8)
    assert bound.dual_value == pytest.approx(1)
