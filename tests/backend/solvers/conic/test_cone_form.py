"""The cone form, and the solvers that run on it."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from support import (
    ATOMS,
    assert_agrees,
    example,
    forcible_solvers,
    interior_values,
    leaves,
    reference,
    seeds,
    solved_by_both,
    wide_lasso,
)

import hpmodel as hp
from hpmodel.backend.solvers.selection.table import TABLE

ENGINES = ["piqp", "highs", "clarabel", "path-following"]


@pytest.mark.parametrize("name", ATOMS)
@pytest.mark.parametrize("place", ["objective", "constraint"])
def test_every_description_by_cones_gives_cvxpys_optimum(name, place):
    targets = interior_values(np.random.default_rng(2))

    def build(library):
        variables, level = leaves(library), library.Variable()
        atom = example(library, name, variables)
        cost = library.sum(atom if atom.is_convex() else -atom)
        distance = sum(library.sum_squares(variables[key] - targets[key]) for key in variables)
        if place == "objective":
            return library.Problem(library.Minimize(distance + cost))
        return library.Problem(library.Minimize(distance + 0.7 * level), [cost <= level])

    expected, engines = reference(build(cp)), set(build(hp).explain().solvers) & set(ENGINES)
    assert engines or name == "von_neumann_entr"
    for engine in engines:
        problem = build(hp)
        problem.solve(solver=engine)
        assert_agrees(problem, expected)


@pytest.mark.filterwarnings("ignore::hpmodel.SolverWarning")
@pytest.mark.parametrize("engine", ENGINES)
def test_every_engine_proves_infeasibility_and_unboundedness(engine):
    x = hp.Variable(3)
    clash = hp.Problem(hp.Minimize(x[0]), [x[0] + x[1] >= 3, x[1] + x[2] >= 3, hp.sum(x) + x[1] <= 5])
    ray = hp.Problem(hp.Minimize(-x[2]), [x[2] <= x[0] + x[1] - 7, x[0] - x[1] == 40, x >= 0])
    assert (clash.solve(solver=engine), ray.solve(solver=engine)) == (np.inf, -np.inf)


@pytest.mark.parametrize("noise", [0.0, 1e-16, 1e-7])
@pytest.mark.parametrize("engine", ENGINES)
def test_a_tiny_right_side_does_not_make_distant_bounds_look_infinite(engine, noise):
    x = hp.Variable(3)
    problem = hp.Problem(hp.Maximize(hp.sum(x)), [x >= 0, x <= 1e6, x[0] - x[1] == noise, x[1] + x[2] <= 1.5e6])
    assert problem.solve(solver=engine) == pytest.approx(2.5e6)


@settings(max_examples=15)
@given(seeds)
def test_rows_hold_in_the_units_of_their_sides_however_large_their_terms(seed):
    rng, x = np.random.default_rng(seed), hp.Variable(30)
    A = rng.standard_normal((12, 30)) * 10 ** rng.uniform(0, 2, 30)
    problem = hp.Problem(hp.Minimize(rng.standard_normal(30) @ x), [A @ x == 0, hp.abs(x) <= 1e3])
    for solver in forcible_solvers(problem):
        problem.solve(solver=solver)
        assert problem.status == "optimal" and np.abs(A @ x.value).max() < 2e-7


@pytest.mark.parametrize("engine", ["piqp", "clarabel", "path-following"])
def test_zeros_and_bounds_stay_exact(engine):
    problem = wide_lasso(hp)
    problem.solve(solver=engine)
    x, expected = problem.variables()[0].value, reference(wide_lasso(cp)).variables()[0].value
    np.testing.assert_array_equal(x == 0, np.abs(expected) < 1e-6)
    np.testing.assert_array_equal(x == 0.1, expected > 0.1 - 1e-6)


def test_entries_that_are_rounding_do_not_spoil_the_scaling():
    angles = np.outer(np.linspace(0, np.pi, 41), np.arange(6))

    def build(lib):
        h = lib.Variable(6)
        errors = lib.square(np.cos(angles) @ h - np.cos(2.5 * angles[:, 1]))
        return lib.Problem(lib.Minimize(lib.max(errors + lib.square(np.sin(angles) @ h - np.sin(2.5 * angles[:, 1])))))

    assert_agrees(*solved_by_both(build, solver="path-following"))


def peak_bytes(problem):
    tracemalloc.start()
    try:
        problem.solve()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(("shape", "axis"), [((8000,), 0), ((2, 4000), 1), ((4000, 2), 0), ((2000, 4), None)])
def test_running_sums_stay_linear_in_size(shape, axis):
    x, length = hp.Variable(shape), 8000 if axis is None else shape[axis]
    sums = hp.cumsum(x, axis)
    problem = hp.Problem(hp.Maximize(hp.sum(sums)), [x <= 1, sums <= 10])
    assert peak_bytes(problem) < 8000**2 / 2
    assert problem.value == pytest.approx((10 * length - 45) * 8000 / length)


def test_long_running_sums_keep_a_theorem_where_g_is_separable():
    def build(lib):
        x = lib.Variable(300)
        fit = lib.sum_squares(lib.cumsum(x) - np.sign(np.sin(np.arange(300) / 20)))
        return lib.Problem(lib.Minimize(fit + lib.sum_squares(x) + lib.norm1(x)))

    ours, theirs = solved_by_both(build)
    assert_agrees(ours, theirs)
    assert ours.result.plan.route == "theorem-4.1"


def test_a_dense_row_and_column_fill_nothing_in():
    rng, x, level = np.random.default_rng(0), hp.Variable(8000), hp.Variable()
    rows = [hp.abs(hp.diff(x)) <= level, rng.random(8000) @ x == 1]
    problem = hp.Problem(hp.Minimize(hp.sum_squares(x - rng.standard_normal(8000)) + 500 * level), rows)
    assert peak_bytes(problem) < 8000**2 and problem.status == "optimal"


@pytest.mark.parametrize("solver", ["piqp", "clarabel", "path-following", "augmented-lagrangian"])
def test_overestimated_units_do_not_loosen_the_test_of_a_large_objective(solver):
    """Moments of a density: the rows' entries span twenty orders of magnitude."""
    ends = np.linspace(0, 1, 3001)
    moments, levels = np.array([np.diff(ends**3) / 3, np.diff(ends**5) / 5]), np.array([1835.2, 909.8])
    x = hp.Variable(3000, nonneg=True)
    problem = hp.Problem(hp.Minimize(hp.sum_squares(x)), [moments @ x == levels])
    problem.solve(solver=solver)
    support = np.ones(3000, bool)
    for _ in range(50):
        exact = moments.T @ np.linalg.solve(moments[:, support] @ moments[:, support].T, levels)
        support = exact > 0
    assert problem.status == "optimal"
    assert problem.value == pytest.approx(exact[support] @ exact[support], rel=2e-7)


@pytest.mark.filterwarnings("ignore::hpmodel.SolverWarning")
@pytest.mark.parametrize("solver", ["clarabel", "path-following"])
def test_a_steep_kink_does_not_hide_a_ray_of_descent(solver):
    x = hp.Variable(3)
    cost = 1e3 * hp.norm1(x) - 3e3 * x[0] + 1e-3 * hp.abs(x[1] - x[2])
    problem = hp.Problem(hp.Minimize(cost), [hp.norm(x[1:]) <= x[0]])
    problem.solve(solver=solver)
    assert problem.status == "unbounded"


@pytest.mark.parametrize("solver", ["clarabel", "path-following"])
@pytest.mark.parametrize("p", [3, 4, 1.5, 7 / 5, 16 / 9, 2.337, 0.3, 0.75, 1 / 13, -0.5, -3, -1.234])
@pytest.mark.parametrize("place", ["objective", "constraint"])
def test_powers_reach_their_closed_form(p, place, solver):
    x, wanted, sign = hp.Variable(3), np.array([0.5, 1.0, 2.5]), -1 if 0 < p < 1 else 1
    cost, levels = sign * hp.power(x, p), hp.Variable(3)
    total, rows = (hp.sum(cost), []) if place == "objective" else (hp.sum(levels), [cost <= levels])
    problem = hp.Problem(hp.Minimize(total - sign * p * wanted ** (p - 1) @ x), rows)
    problem.solve(solver=solver if solver in problem.explain().solvers else None)
    assert problem.status == "optimal"
    assert problem.value == pytest.approx(sign * (1 - p) * np.sum(wanted**p), rel=1e-7)


def test_a_spectral_norm_of_outer_products_gives_the_fastest_averaging_on_a_cycle():
    n = 60
    edges, w = np.eye(n) - np.roll(np.eye(n), 1, axis=0), hp.Variable(n)
    problem = hp.Problem(hp.Minimize(hp.norm(np.eye(n) - edges @ hp.diag(w) @ edges.T - 1 / n, 2)))
    second = 2 - 2 * np.cos(2 * np.pi / n)
    assert problem.solve() == pytest.approx((4 - second) / (4 + second), rel=1e-7)


@pytest.mark.parametrize("atom", [lambda r: hp.norm(r, axis=1), lambda r: hp.inv_pos(9 + r)])
def test_many_small_cones_on_few_variables_are_not_priced_as_a_small_dense_system(atom):
    residuals = np.random.default_rng(0).random((20_000, 2)) - hp.Variable((1, 2))
    form = hp.Problem(hp.Minimize(hp.sum(atom(residuals))), [residuals[0] <= 1]).explain()._analysis.form
    assert "factor entries" in TABLE.named("path-following").cost(form).amounts


@pytest.mark.parametrize("solver", ["path-following", "clarabel"])
def test_presolve_keeps_a_row_whose_slack_is_under_a_logarithm(solver):
    x = hp.Variable(3)
    problem = hp.Problem(hp.Minimize(-hp.log(1 - hp.norm(x)) + 2 * hp.sum(x)))

    problem.solve(solver=solver)

    # Along the direction of -(1, 1, 1), the objective is -log(1 - r) - slope * r, which is least at 1 - r = 1 / slope.
    slope = 2 * np.sqrt(3)
    assert problem.status == "optimal"
    assert problem.value == pytest.approx(np.log(slope) - slope + 1)
