"""A few coupling constraints around the working-set solvers."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from support import assert_agrees, assert_duals_are_optimal, classification_data, seeds, solved_by_both

import hpmodel as hp

SIZE = 12

PENALTIES = {
    "none": ("coordinate-descent", lambda lib, w: (0, [])),
    "l1": ("coordinate-descent", lambda lib, w: (0.5 * lib.norm1(w), [])),
    "box": ("coordinate-descent", lambda lib, w: (0, [w >= -0.2, w <= 0.4])),
    "groups": ("group-descent", lambda lib, w: (2 * lib.norm(w[:4]) + 9 * lib.norm(w[4:9]), [])),
    "simplex": ("simplex-active-set", lambda lib, w: (0, [w >= 0, lib.sum(w) == 1])),
}

# The point with equal entries that sum to one satisfies each of these.
COUPLINGS = {
    "equality": lambda lib, w, a: [a[0] @ w == a[0].mean()],
    "inequalities": lambda lib, w, a: [a @ w <= a.mean(axis=1) + 0.05],
    "ball": lambda lib, w, a: [lib.norm(w) <= 0.4],
    "squared ball": lambda lib, w, a: [lib.sum_squares(a @ w - a.mean(axis=1)) <= 0.01],
    "loose ball": lambda lib, w, a: [lib.norm(w - 1) <= 100],
    "ball and row": lambda lib, w, a: [lib.norm(w) <= 0.5, a[1] @ w >= a[1].mean()],
}


def solver_for(penalty, coupling):
    """A ball brings a variable for its radius, which is no part of a simplex, so the sum becomes a coupling too."""
    solver, _ = PENALTIES[penalty]
    return "coordinate-descent" if penalty == "simplex" and "ball" in coupling else solver


def coupled_model(lib, penalty, coupling, seed=0):
    X, y = classification_data(60, SIZE, seed)
    rows = np.random.default_rng(seed).standard_normal((3, SIZE))
    w = lib.Variable(SIZE)
    cost, constraints = PENALTIES[penalty][1](lib, w)
    loss = lib.sum(lib.logistic(-lib.multiply(y, X @ w))) + 0.1 * lib.sum_squares(w)
    return lib.Problem(lib.Minimize(loss + cost), constraints + COUPLINGS[coupling](lib, w, rows))


@pytest.mark.parametrize("coupling", COUPLINGS)
@pytest.mark.parametrize("penalty", PENALTIES)
def test_values_and_multipliers_agree_with_cvxpy(penalty, coupling):
    solver = solver_for(penalty, coupling)
    ours, theirs = solved_by_both(lambda lib: coupled_model(lib, penalty, coupling), solver=solver)
    assert_agrees(ours, theirs)
    assert_duals_are_optimal(ours, theirs)
    assert max(np.max(constraint.violation()) for constraint in ours.constraints) < 1e-7


@settings(max_examples=15)
@given(seeds)
def test_no_gap_on_the_way_claims_a_bound_above_the_optimum(seed):
    rng = np.random.default_rng(seed)
    penalty, coupling = rng.choice(list(PENALTIES)), rng.choice(list(COUPLINGS))
    solver = solver_for(penalty, coupling)
    ours, theirs = solved_by_both(lambda lib: coupled_model(lib, penalty, coupling, seed), solver=solver)
    assert_agrees(ours, theirs)
    bounds = [record.objective - record.gap for record in ours.result.trace if record.gap is not None]
    assert max(bounds) <= theirs.value + 1e-7


def test_one_equality_keeps_the_fast_solver_and_changes_only_the_level():
    rng = np.random.default_rng(0)
    winners, losers = rng.integers(0, 400, (2, 8000))
    games = sp.eye_array(400, format="csr")[losers] - sp.eye_array(400, format="csr")[winners]
    skill = hp.Variable(400)
    objective = hp.Minimize(hp.sum(hp.logistic(games @ skill)) + 0.05 * hp.sum_squares(skill))
    hp.Problem(objective).solve(tol=1e-12)
    centred = skill.value
    problem = hp.Problem(objective, [hp.sum(skill) == 400])
    problem.solve(tol=1e-11, warm_start=False)
    assert (problem.result.solver, problem.result.attempts) == ("coordinate-descent", ())
    np.testing.assert_allclose(skill.value, centred + 1, atol=1e-4)
    assert problem.constraints[0].dual_value == pytest.approx(-0.1, rel=1e-3)


def test_a_capped_design_takes_the_points_of_greatest_leverage():
    points = np.random.default_rng(0).standard_normal((3000, 4))
    x = hp.Variable(3000)
    problem = hp.Problem(hp.Maximize(hp.log_det(points.T @ hp.diag(x) @ points)), [x >= 0, x <= 1, hp.sum(x) == 100])
    problem.solve()
    leverages = np.einsum("ij,jk,ik->i", points, np.linalg.inv(points.T * x.value @ points), points)
    assert (problem.status, problem.result.solver, problem.result.attempts) == ("optimal", "coordinate-descent", ())
    assert x.value.sum() == pytest.approx(100, abs=1e-5)
    # By concavity, no design gains more than the best hundred leverages exceed the order.
    assert np.sort(leverages)[-100:].sum() - 4 < 1e-6


def test_the_dual_of_a_linear_classifier_has_the_primal_value():
    X, y = classification_data(700, 5)
    a = hp.Variable(700)
    dual = hp.Problem(
        hp.Maximize(hp.sum(a) - hp.sum_squares(X.T @ hp.multiply(y, a)) / 2), [a >= 0, a <= 1, y @ a == 0]
    )
    w, b = hp.Variable(5), hp.Variable()
    primal = hp.Problem(hp.Minimize(hp.sum_squares(w) / 2 + hp.sum(hp.pos(1 - hp.multiply(y, X @ w + b)))))
    assert dual.solve(solver="coordinate-descent") == pytest.approx(primal.solve(), rel=1e-7)
    assert dual.status == "optimal"


def test_couplings_that_contradict_each_other_are_proved_infeasible():
    X = np.random.default_rng(0).standard_normal((40, 300))
    w = hp.Variable(300, nonneg=True)
    problem = hp.Problem(hp.Minimize(hp.sum_squares(X @ w - 1)), [hp.sum(w) >= 100, hp.norm(w) <= 1])
    with pytest.warns(hp.SolverWarning):
        problem.solve()
    assert problem.status == "infeasible"


def test_the_plan_claims_no_rate_for_steps_with_couplings():
    problem = coupled_model(hp, "l1", "equality")
    problem.solve(solver="coordinate-descent")
    assert "Guarantee: none for the steps of coordinate-descent" in str(problem.result.plan)


def test_a_multiplier_recovers_from_a_start_at_the_edge_of_a_logarithm():
    points = np.random.default_rng(0).standard_normal((600, 4))
    weights = hp.Variable(len(points))
    information = points.T @ hp.diag(weights) @ points + 1e-4 * np.eye(4)
    problem = hp.Problem(hp.Maximize(hp.log_det(information)), [weights >= 0, weights <= 0.02, hp.sum(weights) == 1])
    problem.solve(solver="coordinate-descent", max_iters=15)
    # By the equivalence theorem, the weights are optimal if no 50 points have a greater mean variance than theirs.
    variances = np.sum(points @ np.linalg.inv(information.value) * points, axis=1)
    assert problem.status == "optimal"
    assert weights.value @ variances == pytest.approx(np.sort(variances)[-50:].mean(), rel=1e-6)
