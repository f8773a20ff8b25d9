"""A solve after new parameter values gives what a fresh problem gives."""

import copy
import gc
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from support import forcible_solvers, seeds

import hpmodel as hp

pytestmark = pytest.mark.filterwarnings("ignore::hpmodel.SolverWarning")
A = np.random.default_rng(0).standard_normal((8, 5))


def regression(x, M, v, s):
    return hp.sum_squares(M @ x - v) + s * hp.norm1(x) + 0.1 * hp.sum_squares(x), []


def program(x, M, v, s):
    """Some values make it infeasible, and some unbounded."""
    return v[:5] @ x, [M @ x <= v, x >= -s]


def portfolio(x, M, v, s):
    return s * hp.quad_form(x - 0.1, A.T @ A) - v[:5] @ x + hp.sum_squares(x), [hp.sum(x) == 1, hp.norm1(x) <= 1 + s]


def cones(x, M, v, s):
    return hp.norm(A @ x - v) + hp.sum(hp.huber(x, 0.3)), [hp.norm(x[:3] - v[0]) <= s + 0.1, hp.max(x) <= 1]


def nonlinear_in_the_parameters(x, M, v, s):
    return hp.sum_squares(x - hp.abs(v[:5]) * s) / (1 + s) + hp.sum(hp.pos(x - hp.exp(-s))), [
        hp.multiply(v[3:], x) <= 1
    ]


def fused(x, M, v, s):
    return hp.sum_squares(x - v[:5]) + s * hp.tv(x), []


def logistic(x, M, v, s):
    return hp.sum(hp.logistic(M @ x)) + hp.sum_squares(x - v[:5]) + s * hp.norm(x), []


def threshold(x, M, v, s):
    return hp.sum(hp.huber(A @ x - v, s)) + hp.sum_squares(x), [x[0] == v[0]]


def covariance(x, M, v, s):
    return hp.quad_form(x, M.T @ M + np.eye(5), assume_PSD=True) - v[:5] @ x, [hp.quad_form(x, A.T @ A) <= 1 + s]


MODELS = [regression, program, portfolio, cones, nonlinear_in_the_parameters, fused, logistic, threshold, covariance]


def built(model, values=(None,) * 3):
    shapes = (8, 5), 8, ()
    parameters = [hp.Parameter(shape, value=value, nonneg=not shape) for shape, value in zip(shapes, values)]
    cost, constraints = model(hp.Variable(5), *parameters)
    return hp.Problem(hp.Minimize(cost), constraints), parameters


def drawn(rng):
    """Entries vanish, change their signs and change their sizes."""
    M = rng.standard_normal((8, 5)) * (rng.random((8, 5)) < rng.choice([0.3, 1]))
    v = rng.standard_normal(8) * rng.choice([0, 0.1, 1, 1, 30]) + rng.choice([0, 2])
    return sp.csr_array(M) if rng.random() < 0.2 else M, v, rng.choice([0, 0.1, 1, 5])


def assert_same(again, fresh):
    assert again.status == fresh.status
    assert again.value == pytest.approx(fresh.value, rel=2e-6, abs=1e-6)
    if again.status == "optimal":
        assert again.value == pytest.approx(again.objective.value, rel=1e-6, abs=1e-7)
        assert all(constraint.value(1e-6) for constraint in again.constraints)


@pytest.mark.parametrize("model", MODELS)
@settings(max_examples=5)
@given(seed=seeds)
def test_each_solve_agrees_with_a_fresh_problem(model, seed):
    rng, (problem, parameters) = np.random.default_rng(seed), built(model)
    for _ in range(8):
        for parameter, value in zip(parameters, values := drawn(rng)):
            parameter.value = value
        fresh = built(model, values)[0]
        problem.solve(), fresh.solve()
        assert_same(problem, fresh)


@pytest.mark.parametrize("model", MODELS)
def test_so_does_each_solver_when_it_is_forced(model):
    rng, (problem, parameters) = np.random.default_rng(1), built(model)
    for _ in range(2):
        for parameter, value in zip(parameters, values := (rng.standard_normal((8, 5)), rng.random(8), rng.random())):
            parameter.value = value
        fresh = built(model, values)[0]
        fresh.solve()
        for solver in forcible_solvers(fresh):
            problem.solve(solver=solver)
            assert_same(problem, fresh)
            assert problem.result.solver == solver


@pytest.mark.parametrize("model", [regression, program, portfolio, cones, nonlinear_in_the_parameters, fused])
def test_the_last_active_set_serves_and_gives_the_same_duals_zeros_and_plan(model):
    rng, (problem, parameters) = np.random.default_rng(2), built(model)
    for count in range(4):
        values = A + 0.1 * rng.standard_normal((8, 5)), 1 + 0.2 * rng.standard_normal(8), 0.8 + rng.random()
        for parameter, value in zip(parameters, values):
            parameter.value = value
        fresh = built(model, values)[0]
        problem.solve(), fresh.solve(tol=1e-10)
        assert (problem.result.solver == "active-set") == (count > 0)
        for own, twin in zip(problem.constraints, fresh.constraints):
            np.testing.assert_allclose(own.dual_value, twin.dual_value, atol=1e-4)
        assert model is not regression or np.array_equal(*(each.variables()[0].value == 0 for each in (problem, fresh)))
    parameters[2].value = 0
    assert str(problem.result.plan).count("\n") == str(fresh.result.plan).count("\n")
    assert problem.result.plan.route == fresh.result.plan.route
    assert problem.result.plan.solvers == fresh.result.plan.solvers
    assert (problem.result.gap is None) == (fresh.result.gap is None) and (problem.result.gap or 0) < 1e-6
    assert copy.deepcopy(problem).solve() == pytest.approx(problem.solve(), abs=1e-6)


def test_a_bound_may_become_infinite_or_cross_and_a_value_may_go_missing():
    top = hp.Parameter(2)
    x = hp.Variable(2, bounds=(0, top))
    problem = hp.Problem(hp.Minimize(hp.sum_squares(x - 3)))
    for top.value, expected in (
        ([1, 1], 8),
        ([2, 1], 5),
        ([np.inf, 1], 4),
        ([-1, 1], np.inf),
        ([2, 2], 2),
        ([0, 2], 10),
    ):
        assert problem.solve() == pytest.approx(expected)
    top.value = None
    with pytest.raises(ValueError, match="has no value"):
        problem.solve()
    assert list(x.value) == [0, 2]


@pytest.mark.parametrize("model", [portfolio, regression, logistic])
def test_memory_stays_flat(model):
    rng, (problem, parameters), sizes = np.random.default_rng(0), built(model, (A, np.ones(8), 1.0)), []
    problem.solve(), problem.solve()
    tracemalloc.start()
    for _ in range(8):
        for parameters[1].value in rng.random((40 if model is logistic else 500, 8)):
            problem.solve()
        gc.collect()
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert min(np.diff(sizes[-4:])) < 4000  # a leak shows in every round; the first four let NumPy's caches fill
