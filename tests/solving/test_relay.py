"""The solvers take turns: no point is lost, a near miss ends soon, and a slow method gives way."""

import numpy as np
import pytest
import scipy.sparse as sp

import hpmodel as hp
from hpmodel.backend.budget import Budget, OutOfTime, Stalled, Turn
from hpmodel.backend.pace import Pace
from hpmodel.backend.solvers.selection.sizes import ModelSizes
from hpmodel.solving import driver

pytestmark = pytest.mark.filterwarnings("ignore::hpmodel.errors.SolverWarning")


def correlations():
    noise = np.random.default_rng(0).standard_normal((12, 12))
    X = hp.Variable((12, 12), PSD=True)
    return hp.Problem(hp.Minimize(hp.sum_squares(X - noise - noise.T)), [hp.diag(X) == 1, X >= -0.3]), X


@pytest.mark.parametrize("stop", [OutOfTime, KeyboardInterrupt])
@pytest.mark.parametrize(
    ("solver", "charges"), [("clarabel", 7), ("path-following", 11), ("splitting", 25), ("augmented-lagrangian", 60)]
)
def test_a_solver_that_is_stopped_midway_leaves_its_point(solver, charges, stop, monkeypatch):
    solved, _ = correlations()
    solved.solve()
    problem, X = correlations()
    counts = []
    charge = Budget.charge

    def charge_until_stopped(self, work):
        counts.append(work)
        if len(counts) == charges:
            raise stop
        charge(self, work)

    monkeypatch.setattr(Budget, "charge", charge_until_stopped)
    if stop is KeyboardInterrupt:
        with pytest.raises(KeyboardInterrupt):
            problem.solve(solver=solver)
    else:
        problem.solve(solver=solver)
    assert problem.status == "user_limit"
    assert problem.value == pytest.approx(solved.value, rel=0.05)
    assert np.linalg.eigvalsh(X.value).min() > -0.05


def test_a_solver_that_gives_up_far_from_the_answer_leaves_its_point_too(monkeypatch):
    monkeypatch.setattr("hpmodel.backend.solvers.conic.engines.path_following.method._MOST_ITERATIONS", 3)
    problem, X = correlations()
    problem.solve(solver="path-following")
    assert problem.status == "user_limit" and "ended at a relative error" in problem.result.attempts[0].cause
    assert np.isfinite(X.value).all()


def test_a_model_without_multipliers_ends_after_a_bounded_finish(monkeypatch):
    """The highest return within the ball leaves one feasible point, at which the KKT conditions cannot hold."""
    budgets = []
    begin_turn = Budget.begin_turn
    monkeypatch.setattr(Budget, "begin_turn", lambda self, turn: budgets.append(self) or begin_turn(self, turn))
    rng = np.random.default_rng(0)
    means, w = rng.uniform(0.02, 0.15, 20), hp.Variable(20)
    spread = means - means.mean()
    only_point = 1 / 20 + np.sqrt(0.25 - 1 / 20) * spread / np.linalg.norm(spread)
    rows = [hp.sum(w) == 1, hp.norm(w) <= 0.5, means @ w >= means @ only_point]
    problem = hp.Problem(hp.Minimize(hp.sum_squares(rng.standard_normal((20, 20)) @ w)), rows)
    problem.solve(tol=1e-12)
    assert problem.status == "optimal_inaccurate"
    np.testing.assert_allclose(w.value, only_point, atol=1e-5)
    assert max(used.total for used in budgets) < 2.5 * driver._CHEAP_FINISH


@pytest.mark.parametrize(("work_per_digit", "is_cut_off"), [(5e7, False), (1e9, True), (np.inf, True)])
def test_a_method_is_cut_off_early_only_if_its_rival_would_finish_first(work_per_digit, is_cut_off):
    spending = Budget()
    spending.begin_turn(Turn(rival=lambda: 1e9))
    pace = Pace(spending)

    def run():
        error = 1.0
        while error > 1e-8:
            spending.charge(1e6)
            error = 10 ** (-spending.total / work_per_digit)
            pace.require(error, 1e-8)

    if is_cut_off:
        with pytest.raises(Stalled):
            run()
        assert spending.total < 2e8
    else:
        run()
        assert spending.total == pytest.approx(4e8, rel=0.01)


def test_a_linear_program_with_bounds_alone_is_solved_in_closed_form():
    costs = np.array([1.0, -2.0, 0.3, -0.3, 0.0])
    x, y = hp.Variable(5), hp.Variable()
    lower, upper = x >= -1, x <= 3
    problem = hp.Problem(hp.Minimize(costs @ x + 0.5 * hp.norm1(x - 1) + hp.square(y - 2)), [lower, upper, y <= 1])
    problem.solve()
    assert (problem.status, problem.solver_stats.num_iters) == ("optimal", 0)
    np.testing.assert_array_equal([*x.value, y.value], [-1, 3, 1, 1, 1, 1])
    np.testing.assert_allclose([lower.dual_value[0], upper.dual_value[1]], [0.5, 1.5])


def test_a_deceptively_low_early_error_does_not_cut_a_method_off():
    spending = Budget()
    spending.begin_turn(Turn(rival=lambda: 1e9))
    pace = Pace(spending)
    for error in [1e-6, *np.logspace(0, -8, 400)]:
        spending.charge(1e6)
        pace.require(error, 1e-8)
    assert spending.total > 4e8


@pytest.mark.filterwarnings("ignore::hpmodel.SolverWarning")
def test_a_close_fit_to_large_numbers_keeps_its_digits():
    """The objective is a billionth of its value at zero. Adding the signal changes nothing but the solution."""
    rng = np.random.default_rng(0)
    H = sp.random(200, 60, 0.1, random_state=0) + sp.eye(200, 60)
    noise = 0.01 * rng.standard_normal((200, 5)) + 3 * (np.arange(200) % 37 == 0)[:, None]
    values = []
    for signal in (0, 3e3):
        X, errors = hp.Variable((60, 5)), hp.Variable((200, 5))
        measured = H @ (signal * rng.standard_normal((60, 5))) + noise
        cost = hp.sum_squares(measured - H @ X - errors) + 0.2 * hp.sum(hp.norm(errors, axis=1))
        problem = hp.Problem(hp.Minimize(cost))
        values.append(problem.solve(solver="path-following"))
    assert values[1] == pytest.approx(values[0], rel=1e-8)


def test_a_dense_diagonal_factor_is_priced_like_a_sparse_one():
    X, scales = hp.Variable((100, 10)), np.linspace(1, 2, 100)
    forms = [
        hp.Problem(hp.Maximize(hp.sum(X)), [hp.norm(diagonal @ X, axis=0) <= 1]).explain()._analysis.form
        for diagonal in (np.diag(scales), sp.diags(scales))
    ]
    assert forms[0].cached(ModelSizes).entries == forms[1].cached(ModelSizes).entries


@pytest.mark.parametrize("solver", ["clarabel", "path-following"])
def test_a_forced_interior_method_refuses_a_matrix_cone_that_cannot_fit(solver):
    X = hp.Variable((1000, 1000), PSD=True)
    problem = hp.Problem(hp.Minimize(hp.sum_squares(X - 1) + hp.sum(hp.abs(X))))
    with pytest.raises(MemoryError, match="GiB|GB"):
        problem.solve(solver=solver)


def test_a_matrix_of_few_variables_is_not_priced_as_if_it_had_a_small_dual():
    order, count = 60, 300
    rows, columns = np.transpose(np.random.default_rng(0).permutation(np.transpose(np.triu_indices(order, 1)))[:count])
    places = np.concatenate([rows * order + columns, columns * order + rows])
    edges = sp.csr_array((np.ones(2 * count), (places, np.tile(np.arange(count), 2))), shape=(order**2, count))
    y, t = hp.Variable(count), hp.Variable()
    slack = t * np.eye(order) + hp.reshape(edges @ y, (order, order), order="C") - 1
    form = hp.Problem(hp.Minimize(t), [slack >> 0]).explain()._analysis.form
    assert form.cached(ModelSizes).schur_order == count + 1


def test_progress_does_not_renew_the_allowance_of_one_try():
    spending = Budget()
    spending.begin_turn(Turn(allowance=lambda: 1e9))
    with pytest.raises(Stalled, match="had no answer"), spending.as_one_try():
        spending.spend(6e8)
        spending.renew()
        spending.spend(6e8)
    spending.spend(0)
