"""Working sets of columns and of rows."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import assert_agrees, assert_duals_are_optimal, regression_data, seeds, solved_by_both

import hpmodel as hp
from hpmodel.backend.solvers.general.working_sets.subproblem import Subproblems


def zero_sum(lib, X, y):
    w = lib.Variable(X.shape[1])
    return lib.sum_squares(X @ w - y) + 8 * lib.norm1(w), [lib.sum(w) == 0]


def ball(lib, X, y):
    w = lib.Variable(X.shape[1])
    return lib.sum_squares(X @ w - y), [lib.norm1(w) <= 1.5]


def sparse_median(lib, X, y):
    w = lib.Variable(X.shape[1])
    return lib.norm1(X @ w - y) + 3 * lib.norm1(w), [w <= 1]


def constrained_groups(lib, X, y):
    w = lib.Variable(X.shape[1])
    groups = lib.sum(lib.norm(lib.reshape(w, (2, w.size // 2), order="F"), axis=0))
    return lib.sum(lib.logistic(-lib.multiply(np.sign(y + 0.5), X @ w))) + 2 * groups, [lib.sum(w) >= 1]


def e_optimal(lib, X, y):
    x = lib.Variable(X.shape[1], nonneg=True)
    return -lib.lambda_min(X[:3] @ lib.diag(x) @ X[:3].T), [lib.sum(x) == 1]


def quantile(lib, X, y):
    w, b = lib.Variable(X.shape[1]), lib.Variable()
    residual = y - X @ w - b
    return lib.sum(0.8 * lib.pos(residual) + 0.2 * lib.neg(residual)), [lib.sum(w) <= 0.5]


def shortfall(lib, X, y):
    w = lib.Variable(X.shape[1], nonneg=True)
    return lib.sum_largest(X @ w - y, 10), [lib.sum(w) == 1]


def chebyshev(lib, X, y):
    w, t = lib.Variable(X.shape[1]), lib.Variable()
    return t + lib.sum_squares(w), [X @ w - y <= t, y - X @ w <= t]


def enclosing_ball(lib, X, y):
    centre, radius = lib.Variable((1, X.shape[1])), lib.Variable()
    return radius, [lib.norm(X - np.ones((len(X), 1)) @ centre, axis=1) <= radius]


def enclosing_ellipsoid(lib, X, y):
    A = lib.Variable((2, 2), symmetric=True)
    return -lib.log_det(A), [lib.norm(X[:, :2] @ A, axis=1) <= 1]


WORKING_SETS = [
    ("column-working-set", (12, 60), m) for m in (zero_sum, ball, sparse_median, constrained_groups, e_optimal)
]


WORKING_SETS += [
    ("row-working-set", (300, 3), m) for m in (quantile, shortfall, chebyshev, enclosing_ball, enclosing_ellipsoid)
]


def built(lib, model, X, y):
    cost, constraints = model(lib, X, y)
    return lib.Problem(lib.Minimize(cost), constraints)


@pytest.mark.parametrize(("solver", "shape", "model"), WORKING_SETS)
@settings(max_examples=4)
@given(seed=seeds, has_ties=st.booleans())
def test_a_working_set_gives_the_answer_and_the_duals_of_the_whole_model(solver, shape, model, seed, has_ties):
    X, y = regression_data(np.random.default_rng(seed), *shape, has_ties)
    ours, theirs = solved_by_both(lambda lib: built(lib, model, X, y), solver=solver)
    assert_agrees(ours, theirs)
    assert all(constraint.value(1e-6) for constraint in ours.constraints)
    assert_duals_are_optimal(ours, theirs)


@pytest.mark.parametrize(("solver", "shape", "model"), WORKING_SETS)
def test_a_working_set_never_needs_the_whole_of_an_ordinary_model(solver, shape, model, monkeypatch):
    monkeypatch.delattr(Subproblems, "whole_method")
    problem = built(hp, model, *regression_data(np.random.default_rng(0), *shape, False))
    problem.solve(solver=solver)
    assert problem.status == "optimal"


@pytest.mark.filterwarnings("ignore::hpmodel.SolverWarning")
@pytest.mark.parametrize("solver", ["column-working-set", "row-working-set"])
def test_a_working_set_reports_a_model_without_a_solution(solver):
    X, w = np.random.default_rng(0).random((80, 20)), hp.Variable(20, nonneg=True)
    impossible = hp.Problem(hp.Minimize(hp.sum(w)), [X @ w >= 1, hp.sum(w) <= 0.5])
    endless = hp.Problem(hp.Maximize(hp.sum(w)), [X @ w >= 1])
    assert (impossible.solve(solver=solver), impossible.status) == (np.inf, "infeasible")
    assert (endless.solve(solver=solver), endless.status) == (np.inf, "unbounded")


@pytest.mark.parametrize(
    ("model", "shape", "solver"),
    [(ball, (200, 3000), "column"), (quantile, (50_000, 8), "row")],
)
def test_large_models_take_a_working_set_by_themselves(model, shape, solver):
    problem = built(hp, model, *regression_data(np.random.default_rng(0), *shape, False))
    assert problem.explain().solvers[0] == f"{solver}-working-set"


def test_variables_under_a_limit_on_turnover_are_not_left_out():
    """With the holdings at zero and no trades, every row of the limit would be violated."""
    X, y = regression_data(np.random.default_rng(0), 200, 3000, False)
    w = hp.Variable(3000)
    problem = hp.Problem(hp.Minimize(hp.sum_squares(X @ w - y)), [hp.norm1(w) <= 1.5, hp.norm1(w - 1 / 3000) <= 0.2])
    assert problem.explain().solvers[0] != "column-working-set"


def test_a_running_maximum_is_not_taken_for_a_sparse_fit():
    gains = np.cumsum(np.random.default_rng(0).standard_normal((1000, 50)), axis=0)
    w, peaks = hp.Variable(50, nonneg=True), hp.Variable(1000)
    rows = [peaks >= gains @ w, peaks[1:] >= peaks[:-1], hp.sum(w) == 1]
    problem = hp.Problem(hp.Minimize(hp.norm(peaks - gains @ w)), rows)
    assert problem.explain().solvers[0] != "column-working-set"


def test_the_cones_of_a_matrix_variable_times_data_can_be_left_out():
    points = np.random.default_rng(0).standard_normal((10, 3000))
    A, b = hp.Variable((10, 10), PSD=True), hp.Variable((10, 1))
    problem = hp.Problem(hp.Maximize(hp.log_det(A)), [hp.norm(A @ points + b, 2, axis=0) <= 1])
    assert "row-working-set" in problem.explain().solvers
