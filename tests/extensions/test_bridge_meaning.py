"""A CVXPY model keeps CVXPY's meaning across the bridge."""

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import hpmodel as hp


def test_the_bridge_keeps_the_meaning_of_lambda_max():
    """CVXPY makes the argument symmetric. hpmodel's own atom does not, and stays as it is."""
    hp.register_with_cvxpy()
    M = cp.Variable((2, 2))
    assert cp.Problem(cp.Minimize(cp.lambda_max(M)), [cp.diag(M) == 0, M[0, 1] == 3]).solve(method="hpmodel") == approx(
        3
    )


def test_the_bridge_fills_in_a_variable_with_a_sparsity_pattern():
    hp.register_with_cvxpy()
    X = cp.Variable((3, 3), sparsity=([0, 1], [1, 0]))
    cp.Problem(cp.Minimize(cp.sum_squares(X - np.arange(9.0).reshape(3, 3)))).solve(method="hpmodel")
    assert np.allclose(X.value_sparse.toarray(), [[0, 1, 0], [3, 0, 0], [0, 0, 0]])


def test_bridge_sees_a_new_threshold_inside_a_perspective():
    hp.register_with_cvxpy()
    x, s, M = cp.Variable(), cp.Variable(nonneg=True), cp.Parameter(nonneg=True, value=1)
    problem = cp.Problem(cp.Minimize(cp.perspective(cp.huber(x - 5, M), s) + x**2), [s == 1])
    problem.solve(method="hpmodel")
    M.value = 2
    assert problem.solve(method="hpmodel") == approx(12)


def test_bridge_leaves_no_stale_solution():
    hp.register_with_cvxpy()
    x, p = cp.Variable(2), cp.Parameter(value=1)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), [x >= p])
    problem.solve()
    p.value = 2
    problem.solve(method="hpmodel")
    assert problem.solution.opt_val == approx(8)


@pytest.mark.parametrize("kind", ["quad_form", "dotsort", "ptp"])
def test_bridge_takes_what_cvxpy_solves(kind):
    hp.register_with_cvxpy()
    x, S, W = cp.Variable(2), cp.Parameter((2, 2), PSD=True, value=np.eye(2) + 1), cp.Parameter(2, value=[1, 2])
    cost = {
        "quad_form": cp.quad_form(x, S + np.eye(2)),
        "dotsort": cp.dotsort(x, W),
        "ptp": cp.square(cp.ptp(x)) + cp.sum(x),  # CVXPY gives ptp its sign by a nonneg_wrap
    }[kind]
    problem = cp.Problem(cp.Minimize(cost), [x >= 1])
    assert problem.solve(solver="CLARABEL") == approx(problem.solve(method="hpmodel"))


@pytest.mark.parametrize(
    "cost",
    [
        lambda M, x: cp.lambda_sum_largest(M, 1),
        lambda M, x: -cp.lambda_min(M),
        lambda M, x: cp.matrix_frac(np.array([1.0, -2.0]), M + 5 * np.eye(2)),
        pytest.param(
            lambda M, x: cp.power(x + 2, 6, approx=False) / 100 + 30 * x,
            marks=pytest.mark.skipif(not hasattr(cp, "Power"), reason="this CVXPY has no exact powers"),
        ),
        lambda M, x: cp.power(x + 9, 2.718281828),
    ],
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_atoms_whose_meaning_differs(cost):
    hp.register_with_cvxpy()
    M, x = cp.Variable((2, 2)), cp.Variable()
    problem = cp.Problem(cp.Minimize(cost(M, x) + cp.sum_squares(M - np.array([[1, 3], [-2, 0]])) + (x - 1) ** 2))
    problem.solve(solver="CLARABEL")
    expected = problem.solution.opt_val
    assert problem.solve(method="hpmodel") == approx(expected, rel=1e-6)


@pytest.mark.filterwarnings("ignore::hpmodel.SolverWarning")
def test_the_proof_of_infeasibility_reaches_cvxpy():
    hp.register_with_cvxpy()
    x = cp.Variable(2)
    clash = [cp.sum(x) >= 2, x <= 0]
    cp.Problem(cp.Minimize(x[0]), clash).solve(method="hpmodel")
    assert clash[0].dual_value > 0 and clash[1].dual_value == approx([clash[0].dual_value] * 2)
