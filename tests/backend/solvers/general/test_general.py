import warnings

import numpy as np
import pytest
from hypothesis import assume, given, settings
from support import (
    ATOMS,
    MODELS,
    SMALL_MODELS,
    assert_agrees,
    assert_duals_are_optimal,
    classification_data,
    example,
    interior_values,
    leaves,
    seeds,
    solved_by_both,
)

import hpmodel as hp

NAMES = [name for name in ATOMS if name != "simplex"]


def random_model(library, seed):
    """Random atoms of shifted variables, in the objective and as constraints, with a ridge that makes x unique."""
    rng, variables = np.random.default_rng(seed), leaves(library)
    centre, target = interior_values(rng), interior_values(rng)
    for key, variable in variables.items():
        variable.value = centre[key]

    def convex_term():
        mixing = np.eye(4) + 0.1 * rng.standard_normal((4, 4))
        moved = {**variables, "v": mixing @ (variables["v"] - centre["v"]) + centre["v"]}
        atom = library.vec(example(library, rng.choice(NAMES), moved), order="F")
        return library.sum(library.multiply(rng.uniform(0.2, 1, atom.shape), atom if atom.is_convex() else -atom))

    cost = (
        sum(library.sum_squares(variables[key] - 2 * target[key] + 1) for key in variables)
        + convex_term()
        + convex_term()
    )
    constraints = [(term := convex_term()) <= term.value + 0.1 for _ in range(rng.integers(3))]
    row = rng.standard_normal(4)
    choices = [row @ variables["v"] == row @ centre["v"], variables["M"] >= 0.25, variables["S"] >> 0.3 * np.eye(4)]
    constraints += [choice for choice in choices if rng.random() < 0.4]
    if rng.random() < 0.1:
        constraints += [library.norm(variables["v"]) <= 1, library.sum(variables["v"]) >= 3]
    for variable in variables.values():
        variable.value = None
    return library.Problem(library.Minimize(cost), constraints)


@settings(max_examples=80)
@given(seeds)
def test_random_dcp_models_match_cvxpy_in_status_value_and_duals(seed):
    with warnings.catch_warnings(action="ignore", category=hp.SolverWarning):
        ours, theirs = solved_by_both(lambda library: random_model(library, seed))
    assume(np.isfinite(theirs.value) or theirs.status.startswith("infeasible"))
    assert ours.status == theirs.status.removesuffix("_inaccurate")
    if ours.status == "optimal":
        assert_agrees(ours, theirs)
        assert all(np.shape(constraint.dual_value) == constraint.shape for constraint in ours.constraints)
        assert_duals_are_optimal(ours, theirs)


@pytest.mark.parametrize("name", [name for name in SMALL_MODELS if name not in MODELS])
def test_duals_have_cvxpys_signs_and_shapes_on_every_route(name):
    ours, theirs = solved_by_both(SMALL_MODELS[name], tol=1e-11)
    assert_agrees(ours, theirs)
    for own, twin in zip(ours.constraints, theirs.constraints):
        assert np.shape(own.dual_value) == own.shape
        np.testing.assert_allclose(own.dual_value, twin.dual_value, atol=2e-4)


@pytest.mark.parametrize(
    "clash",
    [
        lambda x: [x[0] >= 1, 2 * x[0] <= 1],
        lambda x: [x[0] + x[1] >= 1, x[1] + x[2] <= 0, x[0] - x[2] <= 0],
        lambda x: [hp.norm(x[:2]) <= 1, x[0] + x[1] == 2],
        lambda x: [hp.exp(x[0]) + hp.exp(-x[0]) <= 1.5],
        lambda x: [hp.bmat([[x[0], 1], [1, x[1]]]) >> 0, x[0] + x[1] <= 1],
    ],
)
def test_an_infeasible_model_names_the_constraints_that_clash(clash):
    x, other = hp.Variable(3, name="x", value=np.ones(3)), hp.Variable(name="bystander")
    problem = hp.Problem(hp.Maximize(-hp.sum_squares(x) - other), [other >= 1, *clash(x)])
    with pytest.warns(hp.SolverWarning, match="infeasible") as caught:
        problem.solve()
    assert (problem.status, problem.value, x.value) == ("infeasible", -np.inf, None)
    message = str(caught[0].message)
    assert all(str(constraint) in message for constraint in clash(x)) and "bystander" not in message


@pytest.mark.parametrize(
    "model",
    [
        lambda x: (hp.sum(x), []),
        lambda x: (x[0] - x[1], [x >= 0, x[0] + x[2] <= 1]),
        lambda x: (hp.norm(x[:2]) - 2 * x[0], []),
        lambda x: (hp.square(x[0] - x[1]) + x[0] + hp.norm1(x) / 4, []),
        lambda x: (hp.sum(hp.logistic(x)) + x[0], []),
        lambda x: (-hp.sum(hp.log(x)), []),
        lambda x: (-hp.log(x[0]), [x[0] <= x[1] + x[2]]),
        lambda x: (hp.sum(hp.huber(x)) - 3 * x[0], []),
    ],
)
def test_unbounded_models(model):
    x = hp.Variable(3, name="x")
    cost, constraints = model(x)
    problem = hp.Problem(hp.Minimize(cost), constraints)
    with pytest.warns(hp.SolverWarning, match="without bound as x"):
        problem.solve()
    assert (problem.status, problem.value, x.value) == ("unbounded", -np.inf, None)


def test_a_start_is_found_when_zero_is_outside_the_domain():
    def build(lib):
        A, x = np.random.default_rng(0).standard_normal((30, 4)), lib.Variable(4)
        return lib.Problem(lib.Maximize(lib.sum(lib.log(A @ (x - np.array([30, -20, 10, 5])) + 1))))

    assert_agrees(*solved_by_both(build))


def test_a_feasibility_problem():
    x = hp.Variable(3)
    problem = hp.Problem(hp.Minimize(0), [hp.norm(x - 5) <= 1, hp.sum(x) == 16, hp.log(x[0]) >= 1.7])
    assert problem.solve() == 0 and all(constraint.value(1e-7) for constraint in problem.constraints)


def test_multinomial_regression_takes_the_working_set():
    def build(lib):
        X, labels = classification_data()[0], np.eye(3)[np.arange(60) % 3]
        W, b = lib.Variable((6, 3)), lib.Variable((1, 3))
        loss = lib.sum(lib.log_sum_exp(X @ W + b, axis=1)) - lib.sum(lib.multiply(labels, X @ W + b))
        return lib.Problem(lib.Minimize(loss + 4 * lib.sum(lib.norm(W, 2, axis=1))))

    ours, theirs = solved_by_both(build)
    assert_agrees(ours, theirs)
    assert "working set" in str(ours.result.plan) and not ours.variables()[0].value.any(axis=1).all()


def test_polyhedral_answers_have_exact_zeros():
    A, x, truth = np.random.default_rng(0).standard_normal((15, 40)), hp.Variable(40), np.eye(40)[3] - 2 * np.eye(40)[7]
    hp.Problem(hp.Minimize(hp.norm1(x)), [A @ x == A @ truth]).solve()
    assert np.flatnonzero(x.value).tolist() == [3, 7]


def test_a_large_design_on_a_budget_meets_its_optimality_condition():
    points = np.linspace(0, 1, 1500)
    V, x = np.vander(points, 3), hp.Variable(1500)
    whole, budget = hp.simplex(x), points @ x <= 0.3
    problem = hp.Problem(hp.Maximize(hp.log_det(V.T @ hp.diag(x) @ V)), [whole, budget])
    problem.solve()
    variances = np.einsum("ij,ji->i", V, np.linalg.solve((V.T * x.value) @ V, V.T))
    assert problem.status == "optimal"
    assert np.max(variances - budget.dual_value * points) == pytest.approx(whole.dual_value, abs=1e-5)


BOUNDED_KINKS = {
    "abs": lambda lib, r, t: lib.abs(r) <= t,
    "scaled": lambda lib, r, t: t >= lib.multiply(np.arange(1.0, 9), lib.abs(r)) / 3,
    "picked": lambda lib, r, t: lib.abs(r)[::2] <= t,
    "broadcast": lambda lib, r, t: lib.abs(r[0]) <= t + np.arange(3) / 10,
    "pos": lambda lib, r, t: lib.pos(r) <= t,
    "neg": lambda lib, r, t: lib.neg(r) <= t,
    "norm_inf": lambda lib, r, t: 2 * lib.norm_inf(r) <= t,
    "max": lambda lib, r, t: lib.max(lib.square(r)) <= t,
}


@pytest.mark.parametrize("name", BOUNDED_KINKS)
@given(seed=seeds)
@settings(max_examples=4)
def test_a_bound_on_a_kink_or_a_maximum_keeps_its_dual(name, seed):
    def build(lib):
        rng, x, t = np.random.default_rng(seed), lib.Variable(10), lib.Variable()
        row = BOUNDED_KINKS[name](lib, rng.standard_normal((8, 10)) @ x - rng.standard_normal(8), t)
        return lib.Problem(lib.Minimize(lib.sum_squares(x - 1) + 9 * lib.square(t + 0.01)), [row, t >= 0.05])

    ours, theirs = solved_by_both(build)
    assert_agrees(ours, theirs)
    np.testing.assert_allclose(ours.constraints[0].dual_value, theirs.constraints[0].dual_value, atol=2e-3)
    assert np.shape(ours.constraints[0].dual_value) == theirs.constraints[0].shape


@pytest.mark.parametrize("size", [hp.abs, hp.norm_inf, lambda x: 2 * hp.max(hp.abs(x)) / 2])
def test_a_bound_on_sizes_is_a_box_and_keeps_its_name(size):
    x = hp.Variable(3, name="x")
    problem = hp.Problem(hp.Minimize(hp.sum_squares(x - [3, -2, 0.5])), [size(x) <= 1])
    problem.solve()
    assert problem.result.solver == "coordinate-descent" and list(x.value) == [1, -1, 0.5]
    with pytest.warns(hp.SolverWarning, match=r"(abs|norm_inf)\(x\).* <= -1"):
        hp.Problem(problem.objective, [size(x) <= -1]).solve()
