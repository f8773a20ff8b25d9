"""Covariance models whose psi is a sum of terms."""

import numpy as np
import pytest
from hypothesis import given, settings
from support import assert_agrees, assert_duals_are_optimal, correlation, seeds, solved_by_both

import hpmodel as hp

ORDER = 6
IDENTITY = np.eye(ORDER)

# Each gives a further cost and some constraints, for the matrices X and Y.
EXTRAS = {
    "trace": lambda lib, X, Y: (0, [lib.trace(X) <= 5]),
    "eigenvalue bounds": lambda lib, X, Y: (0, [X >> 0.7 * IDENTITY, 2 * X << 3 * IDENTITY]),
    "extreme eigenvalues": lambda lib, X, Y: (0, [lib.lambda_max(X) <= 1.5, lib.lambda_min(X) >= 0.7]),
    "largest eigenvalue": lambda lib, X, Y: (lib.lambda_max(X), []),
    "condition number": lambda lib, X, Y: (0, [lib.lambda_max(X) <= 2 * lib.lambda_min(X)]),
    "nuclear norm": lambda lib, X, Y: (0.3 * lib.normNuc(IDENTITY - X), [X << 1.2 * IDENTITY]),
    "two nuclear norms": lambda lib, X, Y: (0.2 * lib.normNuc(X - IDENTITY) + 0.1 * lib.normNuc(X - 2 * IDENTITY), []),
    "uneven bound": lambda lib, X, Y: (0, [X << np.diag(np.linspace(0.8, 2, ORDER))]),
    "ball": lambda lib, X, Y: (lib.sum_squares(X - 1) / 50, [lib.norm(X - IDENTITY, "fro") <= 0.5]),
    "inverse": lambda lib, X, Y: (0.5 * lib.tr_inv(X), [X[0, 1] == 0]),
    "columns": lambda lib, X, Y: (0.3 * lib.sum(lib.norm(lib.multiply(1 - IDENTITY, X), axis=0)), []),
    "l1 ball": lambda lib, X, Y: (0, [lib.sum(lib.abs(X)) <= 6]),
    "blocks": lambda lib, X, Y: (lib.max(lib.abs(X[:3, 3:])) + lib.max(lib.abs(X[:2, 2])), []),
    "shifted": lambda lib, X, Y: (0, [lib.sum(X, axis=0) == 0, X[np.triu_indices(ORDER, 1)] <= 0]),
    "fused": lambda lib, X, Y: (0.1 * lib.norm1(X - Y), []),
    "grouped": lambda lib, X, Y: (
        0.1 * lib.sum(lib.norm(lib.vstack([lib.vec(X, order="F"), lib.vec(Y, order="F")]), axis=0)),
        [Y << 1.5 * IDENTITY],
    ),
}


def covariance_model(lib, kind, seed=0):
    X, Y = (lib.Variable((ORDER, ORDER), symmetric=True) for _ in range(2))
    argument = 2 * X + 0.3 if kind == "shifted" else X
    cost = lib.trace(correlation(ORDER, seed=seed) @ X) - lib.log_det(argument) + 0.05 * lib.norm1(X)
    if kind in ("fused", "grouped"):
        cost += 2 * (lib.trace(correlation(ORDER, 5, seed + 1) @ Y) - lib.log_det(3 * Y))
    extra, constraints = EXTRAS[kind](lib, X, Y)
    return lib.Problem(lib.Minimize(cost + extra), constraints)


def assert_bounds_hold(ours, theirs):
    bounds = [record.objective - record.gap for record in ours.result.trace if record.gap is not None]
    assert theirs.value - 1e-6 <= max(bounds) <= theirs.value + 1e-7


@pytest.mark.parametrize("kind", EXTRAS)
def test_the_dual_route_gives_the_value_a_gap_and_the_multipliers(kind):
    ours, theirs = solved_by_both(lambda lib: covariance_model(lib, kind))
    assert_agrees(ours, theirs)
    assert (ours.result.plan.route, ours.result.solver) == ("primal-dual-primal", "covariance-dual")
    assert_bounds_hold(ours, theirs)
    assert_duals_are_optimal(ours, theirs)


@settings(max_examples=10)
@given(seeds)
def test_random_samples_agree_with_cvxpy(seed):
    kind = list(EXTRAS)[seed % len(EXTRAS)]
    ours, theirs = solved_by_both(lambda lib: covariance_model(lib, kind, seed))
    assert_agrees(ours, theirs)
    assert_bounds_hold(ours, theirs)


@pytest.mark.parametrize(
    "kind", ["trace", "eigenvalue bounds", "nuclear norm", "largest eigenvalue", "l1 ball", "shifted", "grouped"]
)
def test_the_certified_schedule_and_the_barrier_route_reach_the_same_value(kind):
    value = covariance_model(hp, kind).solve()
    certified = covariance_model(hp, kind)
    assert certified.solve(schedule="certified") == pytest.approx(value, rel=1e-7)
    assert (certified.status, certified.result.solver) == ("optimal", "covariance-dual")
    # A full step from within the bound of one point of the path is no longer than twice the bound.
    assert all(record.decrement <= 2 * record.bound for record in certified.result.trace if record.stage == 2)
    assert covariance_model(hp, kind).solve(route="theorem-4.3") == pytest.approx(value, rel=1e-7)


@pytest.mark.parametrize("schedule", ["adaptive", "certified"])
def test_tied_matrices_keep_their_own_orders_weights_and_bounds(schedule):
    def build(lib):
        matrices = [lib.Variable((order, order), symmetric=True) for order in (4, 3, 4, 3)]
        cost = 0
        for number, X in enumerate(matrices):
            cost += (1 + number) * (lib.trace(correlation(X.shape[0], seed=number) @ X) - lib.log_det(X))
            cost += 0.3 * lib.norm1(X[:3, :3] - matrices[number - 1][:3, :3])
        return lib.Problem(lib.Minimize(cost), [matrices[0] << np.eye(4), matrices[3] >> 1.2 * np.eye(3)])

    ours, theirs = solved_by_both(build, schedule=schedule)
    assert_agrees(ours, theirs)
    assert ours.result.solver == "covariance-dual"
    assert_bounds_hold(ours, theirs)


def test_a_nuclear_norm_alone_shrinks_the_eigenvalues_in_closed_form():
    sample = correlation(20)
    X = hp.Variable((20, 20), symmetric=True)
    hp.Problem(hp.Minimize(hp.trace(sample @ X) - hp.log_det(X) + 0.2 * hp.normNuc(X - 2 * np.eye(20)))).solve()
    variances, basis = np.linalg.eigh(sample)
    precisions = np.clip(2, 1 / (variances + 0.2), 1 / np.maximum(variances - 0.2, 1e-9))
    np.testing.assert_allclose(X.value, basis * precisions @ basis.T, atol=1e-4)


@pytest.mark.parametrize("schedule", ["adaptive", "certified"])
def test_a_users_own_penalty_gives_the_graphical_lasso_and_the_plan_says_what_is_trusted(schedule):
    own_l1 = hp.prox_atom(lambda x: np.abs(x).sum(), lambda v, step: v - np.clip(v, -step, step))
    X = hp.Variable((ORDER, ORDER), symmetric=True)
    likelihood = hp.trace(correlation(ORDER) @ X) - hp.log_det(X)
    value = hp.Problem(hp.Minimize(likelihood + 0.2 * hp.norm1(X))).solve()
    zeros = X.value == 0
    problem = hp.Problem(hp.Minimize(likelihood + 0.2 * own_l1(X)))
    assert problem.solve(schedule=schedule) == pytest.approx(value, rel=1e-7)
    assert problem.result.plan.route == "primal-dual-primal"
    assert problem.result.trace[-1].gap < 1e-6
    assert zeros.any()
    np.testing.assert_array_equal(X.value == 0, zeros)
    assert "if psi is convex as declared" in str(problem.result.plan)


def test_constraints_that_no_matrix_meets_are_proved_infeasible():
    X = hp.Variable((ORDER, ORDER), symmetric=True)
    problem = hp.Problem(hp.Minimize(hp.trace(X) - hp.log_det(X)), [X >> IDENTITY, hp.trace(X) <= 3])
    with pytest.warns(hp.SolverWarning):
        problem.solve()
    assert problem.status == "infeasible"


def test_iterates_that_run_off_hand_over_to_a_proof_within_a_few_steps():
    X = hp.Variable((ORDER, ORDER), symmetric=True)
    caps = hp.Variable(ORDER)
    problem = hp.Problem(hp.Minimize(hp.trace(X) - hp.log_det(X) - 0.1 * hp.sum(caps)), [hp.diag(X) <= caps])
    with pytest.warns(hp.SolverWarning):
        problem.solve(max_iters=25)
    assert problem.status == "unbounded"


def test_an_ellipsoid_through_many_points_is_no_covariance_model():
    points = np.random.default_rng(0).standard_normal((3, 40))
    A = hp.Variable((3, 3), symmetric=True)
    problem = hp.Problem(hp.Maximize(hp.log_det(A)), [hp.norm(A @ points, axis=0) <= 1])
    assert problem.explain().route == "theorem-4.3"
