"""Slack variables, eliminated in closed form."""

import numpy as np
import pytest
from hypothesis import given, settings
from scipy.optimize import minimize_scalar
from support import assert_agrees, assert_duals_are_optimal, classification_data, seeds, solved_by_both

import hpmodel as hp
from hpmodel.atoms.oracles.powers import Monomial
from hpmodel.backend.functions.slope_limited import SlopeLimited

ROWS = 30


def textbook(lib, kind, seed=0):
    X, y = classification_data(ROWS, 4, seed)
    rng = np.random.default_rng(seed)
    target = rng.standard_normal(ROWS)
    costs = rng.uniform(0.5, 2, ROWS)
    w, s, t = lib.Variable(4), lib.Variable(ROWS), lib.Variable(ROWS)
    margins = lib.multiply(y, X @ w)
    residuals = X @ w - target
    cost, constraints = {
        "hinge": (costs @ s, [margins >= 1 - s, s >= 0]),
        "shifted hinge": (costs @ s, [3 * s + margins >= 1, s >= 0.1]),
        "squared hinge": (lib.sum_squares(s), [margins >= 1 - s, s >= 0]),
        "squares and prices": (lib.sum_squares(s - 0.2) + costs @ s, [margins - 2 * s <= 1]),
        "quantile": (0.3 * lib.sum(s) + 0.7 * lib.sum(t), [residuals == s - t, s >= 0, t >= 0]),
        "residual": (lib.sum_squares(s) + lib.norm1(w), [s == residuals]),
        "absolute residual": (lib.norm1(s - 0.1), [2 * s == residuals]),
        "logistic": (lib.sum(lib.logistic(-s)), [s == margins]),
        "discrimination": (lib.sum(lib.inv_pos(margins + s)) + 5 * costs @ s, [s >= 0, lib.norm(w) <= 1]),
        "discrimination by rows": (lib.sum(lib.inv_pos(t)) + 5 * lib.sum(s), [t == margins + s, s >= 0, t >= 0]),
        "beside other rows": (costs @ s, [margins >= 1 - s, s >= 0, lib.sum(w) <= 0.1, lib.abs(w[0] - w[1]) <= 0.3]),
        "capped": (costs @ s, [margins >= 1 - s, s >= 0, s <= 1.5]),
        "binding bound": (lib.sum_squares(s), [margins >= 1 - s, s >= 0.3]),
        "shared": (costs @ s + lib.sum_squares(s[1:] - s[:-1]), [margins >= 1 - s, s >= 0]),
    }[kind]
    return lib.Problem(lib.Minimize(cost + 0.1 * lib.sum_squares(w)), constraints)


ELIMINATED = [
    "hinge",
    "shifted hinge",
    "squared hinge",
    "squares and prices",
    "quantile",
    "residual",
    "absolute residual",
    "logistic",
    "discrimination",
    "discrimination by rows",
    "beside other rows",
]
NEAR_MISSES = ["capped", "binding bound", "shared"]


@pytest.mark.parametrize("kind", ELIMINATED + NEAR_MISSES)
def test_the_slacks_and_multipliers_are_those_of_the_model_as_written(kind):
    ours, theirs = solved_by_both(lambda lib: textbook(lib, kind))
    assert_agrees(ours, theirs)
    assert ours.result.attempts == ()
    assert ("slacks are eliminated" in str(ours.result.plan)) == (kind in ELIMINATED)
    assert ours.objective.value == pytest.approx(ours.value, rel=1e-9)
    assert all(np.max(constraint.violation()) < 1e-7 for constraint in ours.constraints)
    assert_duals_are_optimal(ours, theirs)
    assert ours.value - theirs.value - 1e-8 <= ours.result.gap < 1e-5


@settings(max_examples=15)
@given(seeds)
def test_random_data_agree_with_cvxpy(seed):
    kind = ELIMINATED[seed % len(ELIMINATED)]
    ours, theirs = solved_by_both(lambda lib: textbook(lib, kind, seed))
    assert_agrees(ours, theirs)
    assert ours.objective.value == pytest.approx(theirs.value, rel=1e-6)


def test_a_shift_for_each_outlier_gives_hubers_loss():
    X, _ = classification_data(3000, 8)
    target = np.random.default_rng(0).standard_t(2, 3000)
    w, shifts = hp.Variable(8), hp.Variable(3000)
    huber = hp.Problem(hp.Minimize(hp.sum(hp.huber(X @ w - target)))).solve()
    problem = hp.Problem(hp.Minimize(hp.sum_squares(X @ w + shifts - target) + 2 * hp.norm1(shifts)))
    assert problem.solve() == pytest.approx(huber, rel=1e-8)
    assert "3,000 slacks are eliminated" in str(problem.result.plan)
    residuals = target - X @ w.value
    np.testing.assert_allclose(shifts.value, residuals - np.clip(residuals, -1, 1), atol=1e-12)


def test_a_smooth_loss_with_a_slack_in_a_row_gets_the_solver_of_its_compact_spelling():
    problem = textbook(hp, "residual")
    problem.solve()
    assert problem.result.solver == "coordinate-descent"
    assert textbook(hp, "residual").solve(solver="coordinate-descent") == pytest.approx(problem.value)


@pytest.mark.parametrize(("status", "price", "limit"), [("unbounded", -1.0, 1.0), ("infeasible", 1.0, -1.0)])
def test_a_model_without_a_solution_is_proved_so_in_its_own_terms(status, price, limit):
    X, y = classification_data(ROWS, 4)
    w, s = hp.Variable(4, nonneg=True), hp.Variable(ROWS, nonneg=True)
    budget = hp.sum(w) <= limit
    problem = hp.Problem(hp.Minimize(price * hp.sum(s)), [hp.multiply(y, X @ w) >= 1 - s, budget])
    with pytest.warns(hp.SolverWarning):
        problem.solve()
    assert problem.status == status
    if status == "infeasible":
        assert budget.dual_value > 0


def test_derivatives_pass_through_eliminated_slacks():
    X, y = classification_data(ROWS, 4)
    margin = hp.Parameter(value=1.0)
    w, s = hp.Variable(4), hp.Variable(ROWS)
    objective = hp.Minimize(hp.sum_squares(w) + hp.sum_squares(s))
    problem = hp.Problem(objective, [hp.multiply(y, X @ w) >= margin - s, s >= 0])
    problem.solve(requires_grad=True, tol=1e-12)
    margin.delta = 1.0
    problem.derivative()
    # The solution is proportional to the margin.
    np.testing.assert_allclose(w.delta, w.value, atol=1e-5)
    np.testing.assert_allclose(s.delta, s.value, atol=1e-5)


@pytest.mark.parametrize("u", [-3.0, 0.2, 0.5, 4.0])
@np.errstate(all="ignore")
def test_limiting_the_slopes_is_minimising_over_a_priced_slack(u):
    limited = SlopeLimited(Monomial(-1), np.array([-4.0]), np.array([np.inf]))
    best = minimize_scalar(lambda s: 1 / (u + s) + 4 * s, bounds=(max(0, 1e-3 - u), 9), options={"xatol": 1e-12})
    values, slopes, _ = limited.derivatives(np.array([u]))
    assert values[0] == pytest.approx(best.fun, abs=1e-7)
    assert limited.conjugate(slopes)[0] == pytest.approx(slopes[0] * u - values[0])
    assert limited.proximal_point(u + 0.3 * slopes, np.array([0.3]))[0] == pytest.approx(u)
