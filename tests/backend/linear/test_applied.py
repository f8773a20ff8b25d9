"""Operators that are applied, and never written out."""

import pickle

import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator

import hpmodel as hp
from hpmodel.backend.linear.operators.running_sums import RunningSums


@pytest.mark.parametrize(
    "model",
    [
        lambda fit, x: (fit + hp.sum_squares(x), []),
        lambda fit, x: (fit + hp.norm1(x), [x >= 0]),
        lambda fit, x: (fit + hp.tv(x), []),
    ],
)
def test_a_linear_operator_is_only_applied(model):
    rng = np.random.default_rng(0)
    A, y = rng.standard_normal((900, 600)) / 10, rng.standard_normal(900)

    def refuse(columns):
        raise AssertionError("The operator was read")

    values = []
    for factor in (A, LinearOperator(A.shape, A.__matmul__, A.T.__matmul__, refuse, float)):
        x = hp.Variable(600)
        cost, limits = model(hp.sum_squares(factor @ x - y), x)
        problem = hp.Problem(hp.Minimize(cost), limits)
        values.append(problem.solve())
        assert problem.status == "optimal"
    assert values[1] == pytest.approx(values[0], rel=1e-7)


@pytest.mark.parametrize("adjoint", [None, lambda y: y, lambda y: np.cumsum(y[::-1])[::-1]])
def test_a_linear_operator_needs_no_adjoint_and_pickles(adjoint):
    x, y = hp.Variable(250), np.arange(250.0) ** 2
    problem = hp.Problem(
        hp.Minimize(
            hp.sum_squares(LinearOperator((250, 250), np.cumsum, adjoint, dtype=float) @ x - y) + hp.sum_squares(x)
        )
    )
    sums = np.tri(250)
    expected = np.linalg.solve(sums.T @ sums + np.eye(250), sums.T @ y)
    for each in (problem, pickle.loads(pickle.dumps(problem))):
        each.solve(tol=1e-13)
        np.testing.assert_allclose(each.variables()[0].value, expected, atol=1e-2)


def test_a_long_convolution_is_never_written_out(monkeypatch):
    monkeypatch.setattr("hpmodel.backend.linear.operators.matrix_free.Convolution.columns", None)
    rng, x = np.random.default_rng(0), hp.Variable(20_000)
    kernel, spikes = rng.standard_normal(3000), (rng.random(20_000) < 0.01) * 1.0
    problem = hp.Problem(
        hp.Minimize(hp.sum_squares(hp.convolve(kernel, x) - np.convolve(kernel, spikes)) + hp.norm1(x))
    )
    problem.solve()
    assert problem.status == "optimal"
    np.testing.assert_allclose(x.value, spikes, atol=1e-3)


def test_a_few_rows_of_a_running_sum_do_not_build_its_triangle(monkeypatch):
    monkeypatch.setattr(RunningSums, "columns", lambda *_: pytest.fail("The triangle was built"))
    prices = np.random.default_rng(0).standard_normal(500)
    bought, sold = hp.Variable(500, nonneg=True), hp.Variable(500, nonneg=True)
    stock = hp.cumsum(bought - sold)
    problem = hp.Problem(hp.Maximize(prices @ (sold - bought)), [stock >= 0, stock <= 1, stock[-1] == 0])
    assert problem.solve() == pytest.approx(np.maximum(np.diff(prices), 0).sum())
