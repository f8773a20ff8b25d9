"""Spellings that CVXPY accepts, and that programs written for it therefore use."""

import numpy as np
import pytest

import hpmodel as hp

DEFINITE = np.array([[2.0, 1.0], [1.0, 3.0]])


@pytest.mark.parametrize(
    "form",
    [
        lambda x: x.T @ DEFINITE @ x,
        lambda x: x @ (DEFINITE @ x),
        lambda x: 2 * (0.5 * x.T @ DEFINITE @ x),
    ],
)
def test_a_vector_on_both_sides_makes_a_quadratic_form(form):
    x = hp.Variable(2)
    hp.Problem(hp.Minimize(form(x) - 2 * hp.sum(x))).solve()
    np.testing.assert_allclose(x.value, np.linalg.solve(DEFINITE, np.ones(2)), atol=1e-6)


def test_an_indefinite_form_is_still_refused():
    x = hp.Variable(2)
    with pytest.raises(hp.DCPError):
        hp.Problem(hp.Minimize(x @ np.diag([1.0, -1.0]) @ x)).solve()


def test_an_exponent_may_be_a_parameter():
    x, exponent = hp.Variable(), hp.Parameter()
    problem = hp.Problem(hp.Minimize(hp.power(x, exponent)), [x >= 4])
    exponent.value = 1.5
    x.value = 4.0
    assert problem.objective.value == pytest.approx(8)


def test_bmat_takes_a_scalar_corner():
    t, column = hp.Variable(), np.array([[3.0], [4.0]])
    problem = hp.Problem(hp.Minimize(t), [hp.bmat([[t, column.T], [column, np.eye(2)]]) >> 0])
    assert problem.solve() == pytest.approx(25)


def test_a_variable_may_have_no_entries():
    x, nothing = hp.Variable(), hp.Variable(0)
    assert hp.Problem(hp.Minimize(hp.square(x - 1) + 2), [nothing >= 0]).solve() == pytest.approx(2)


def test_quad_form_forgives_the_rounding_of_single_precision():
    rng = np.random.default_rng(0)
    samples = rng.standard_normal((40, 6), dtype=np.float32)
    weights = rng.random(40, dtype=np.float32)
    assert hp.quad_form(hp.Variable(6), (samples.T * weights) @ samples).is_convex()


def test_quad_form_takes_a_multiple_of_a_semidefinite_parameter():
    covariance = hp.Parameter((2, 2), PSD=True)
    assert hp.quad_form(hp.Variable(2), 252 * covariance).is_convex()
    assert hp.quad_form(hp.Variable(2), -covariance).is_concave()


def test_a_sign_forgives_rounding_and_no_more():
    weight = hp.Parameter(nonneg=True, value=0.3 - 0.1 - 0.2)
    assert weight.value == 0
    with pytest.raises(ValueError, match="nonneg"):
        weight.value = -1e-3


def test_an_infinite_bound_may_stand_on_the_left():
    x = hp.Variable(2)
    hp.Problem(hp.Minimize(hp.sum_squares(x - 5)), [x - np.array([2, np.inf]) <= 0]).solve()
    np.testing.assert_allclose(x.value, [2, 5], atol=1e-6)


def test_lambda_max_acts_on_each_matrix_of_a_stack():
    stack = np.stack([DEFINITE, -DEFINITE])
    matrices = hp.Variable((2, 2, 2))
    problem = hp.Problem(hp.Minimize(hp.sum(hp.lambda_max(matrices))), [matrices == stack])
    assert problem.solve() == pytest.approx(np.linalg.eigvalsh(stack)[:, -1].sum())


@pytest.mark.parametrize("lower", [3.5, np.full(3, 3.5), np.array([[-np.inf, 3.5, 9], [9, 9, 3.5], [9, 9, 9]])])
def test_bounds_apply_only_inside_a_sparsity_pattern(lower):
    x = hp.Variable((3, 3), sparsity=[(0, 1), (1, 2)], bounds=[lower, 10])
    assert hp.Problem(hp.Minimize(hp.sum(x))).solve() == pytest.approx(7)
    x.value_sparse = 2 * x.value_sparse
    assert hp.sum(x).value == pytest.approx(14)
