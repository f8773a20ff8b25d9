import copy
import inspect
import multiprocessing
import pickle
import re
from concurrent.futures import ThreadPoolExecutor
from dataclasses import fields

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from support import MODELS, classification_data, in_a_process, logistic_model, reference, seeds

import hpmodel as hp
from hpmodel.solving.options import Options


def solved(name):
    return MODELS[name](hp).solve()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"max_itres": 3}, TypeError, "Did you mean 'max_iters'"),
        ({"metric": "newtom"}, ValueError, "Did you mean 'newton'"),
        ({"route": "4.1"}, ValueError, "no route"),
        ({"tol": -1}, ValueError, "tol must"),
        ({"gp": True}, hp.DGPError, "without gp=True"),
        ({"qcp": True}, NotImplementedError, "out of scope"),
        ({"schedule": "certified", "metric": "newton"}, hp.SolverError, "diagonal metric only"),
    ],
)
def test_a_bad_option_changes_nothing(options, error, message):
    problem = logistic_model(hp)
    problem.variables()[0].value = np.ones(6)
    with pytest.raises(error, match=message):
        problem.solve(**options)
    assert problem.status is None and (problem.variables()[0].value == 1).all()


@pytest.mark.parametrize("options", [{"max_iters": 1}, {"time_limit": 0}, {"callback": lambda step: True}])
def test_a_limit_keeps_the_best_point_and_warns(options):
    problem = logistic_model(hp)
    with pytest.warns(hp.SolverWarning, match="best point"):
        problem.solve(**options)
    assert problem.status == "user_limit" and problem.value == pytest.approx(problem.objective.value)


def test_the_time_limit_holds_inside_a_subproblem(monkeypatch):
    ticks = iter(range(10**6))
    monkeypatch.setattr("hpmodel.backend.budget.time.perf_counter", lambda: next(ticks))
    problem = MODELS["constrained"](hp)
    with pytest.warns(hp.SolverWarning, match="time limit"):
        problem.solve(time_limit=4)
    assert problem.status == "user_limit" and problem.solver_stats.num_iters == 0


def test_an_interrupt_keeps_the_best_point_and_the_problem_usable():
    def interrupt(step):
        raise KeyboardInterrupt

    problem = logistic_model(hp)
    with pytest.raises(KeyboardInterrupt):
        problem.solve(callback=interrupt)
    assert problem.status == "user_limit" and problem.objective.value < np.log(2)
    assert problem.solve() == pytest.approx(solved("logistic"))


def test_verbose_prints_the_plan_and_an_aligned_table(capsys):
    problem = MODELS["design"](hp)
    problem.solve(verbose=True)
    plan, table, ending = capsys.readouterr().out.split("\n\n")
    assert "Theorem 4.3" in plan and ending.startswith("optimal")
    assert len(table.splitlines()) == 1 + problem.solver_stats.num_iters and len(set(map(len, table.splitlines()))) == 1
    assert problem.result.trace[-1].objective == problem.value


def test_a_warm_start_saves_the_steps():
    problem = logistic_model(hp)
    steps = [(problem.solve(warm_start=warm), problem.solver_stats.num_iters)[1] for warm in (True, True, False)]
    assert steps[1] == 0 and steps[0] == steps[2] > 0


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda problem: pickle.loads(pickle.dumps(problem))])
def test_problems_survive_copying_before_and_after_a_solve(name, clone):
    problem = MODELS[name](hp)
    assert clone(problem).solve() == problem.solve()
    twin = clone(problem)
    assert twin.value == problem.value and str(twin.result.plan) == str(problem.result.plan)
    assert twin.solve() == pytest.approx(problem.value)


@pytest.mark.filterwarnings("ignore:.*fork")
def test_threads_and_forks_give_the_same_bits():
    names = list(MODELS) * 3
    expected = [solved(name) for name in names]
    with ThreadPoolExecutor(4) as threads:
        assert list(threads.map(solved, names)) == expected
    context = multiprocessing.get_context("fork")
    reader, writer = context.Pipe()
    child = context.Process(target=lambda: writer.send([solved(name) for name in names]))
    child.start()
    assert reader.poll(120) and reader.recv() == expected
    child.join()


def test_import_is_light():
    heavy = {"numba", "sympy", "networkx", "cvxpy", "matplotlib", "sklearn", "dask", "piqp", "highspy", "scipy.special"}
    assert not heavy & set(in_a_process("import sys, hpmodel; print(*sys.modules)").split())


def scaled_fit(lib, kind, X, y, units, factor=1.0, repeats=(1.0,)):
    w, b = lib.Variable(X.shape[1]), lib.Variable()
    scores, own = (X * units) @ w + b, lib.multiply(units, w)
    losses = {
        "logistic": lib.sum(lib.logistic(-lib.multiply(y, scores))),
        "poisson": lib.sum(lib.exp(scores)) - (y + 1) @ scores,
        "absolute": lib.norm1(scores - y),
        "root": 3 * lib.norm(scores - y),
    }
    constraints = [repeat * (own[0] + own[1] + own[2]) <= -0.2 * repeat for repeat in repeats if kind != "poisson"]
    return lib.Problem(lib.Minimize(factor * (losses[kind] + lib.norm1(own))), constraints)


@pytest.mark.parametrize("kind", ["logistic", "poisson", "absolute", "root"])
@given(seeds)
def test_scale_and_order_do_not_matter(kind, seed):
    rng, (X, y) = np.random.default_rng(seed), classification_data(40, 6, seed)
    expected = reference(scaled_fit(cp, kind, X, y, np.ones(6))).value
    X = X[:, np.r_[rng.permutation(3), 3 + rng.permutation(3)]] + 2000 * (np.arange(6) == 5)  # a column of years
    rows, factor = rng.permutation(40), 10.0 ** rng.choice([-8, 0, 8])
    problem = scaled_fit(hp, kind, X[rows], y[rows], 10 ** rng.uniform(-6, 6, 6), factor, 10 ** rng.uniform(-6, 6, 3))
    assert problem.solve() / factor == pytest.approx(expected, rel=1e-6) and problem.status == "optimal"


@pytest.mark.parametrize(
    ("model", "value"),
    [
        (lambda x: (hp.Constant(3.0), []), 3),
        (lambda x: (2, [x >= 1]), 2),
        (lambda x: (hp.square(x[0] - 1), [x[1] >= 1]), 0),
        (lambda x: (hp.sum_squares(np.ones((1, 3)) @ x - 1), []), 0),
        (lambda x: (hp.sum_squares(np.zeros((4, 3)) @ x - 1) + hp.norm1(x), []), 4),
        (lambda x: (hp.sum(hp.logistic(x)) + 100 * hp.norm1(x), []), 3 * np.log(2)),
        (lambda x: (hp.norm(x), [0 * x <= 1, hp.sum(x) >= -1]), 0),
        (lambda x: (hp.sum(x) + 0 * hp.sum(hp.log(x)), []), 0),
        (lambda x: (hp.sum(hp.abs(x) + hp.abs(x - 1) + hp.abs(x - 5)), []), 15),
        (lambda x: (hp.sum(hp.exp(x + 1000) - x), []), 3003),
        (lambda x: (hp.sum_squares(x), [x >= 0, hp.sum(x) == 0]), 0),
    ],
)
def test_degenerate_models(model, value):
    cost, constraints = model(hp.Variable(3))
    problem = hp.Problem(hp.Minimize(cost), constraints)
    assert problem.solve() == pytest.approx(value, abs=1e-8, rel=1e-8) and problem.status == "optimal"


@pytest.mark.parametrize("overlap", [False, True])
def test_separable_classes_are_called_that(overlap):
    X, y = classification_data()
    X[:, 0] = (y > 0) * (np.arange(60) % 2) if overlap else y + 0.1 * X[:, 0]
    w = hp.Variable(6, name="w")
    problem = hp.Problem(hp.Minimize(hp.sum(hp.logistic(-hp.multiply(y, X @ w)))))
    with pytest.warns(hp.SolverWarning, match="no minimiser.*classes can be separated"):
        problem.solve()
    assert problem.status == "optimal_inaccurate"


@pytest.mark.parametrize(("S", "rho"), [([[4, 1], [1, -3]], 0.1), ([[1, 1], [1, 1]], 0), ([[1, 0], [0, 0]], 0)])
def test_a_covariance_without_an_estimate_is_unbounded(S, rho):
    X = hp.Variable((2, 2), symmetric=True)
    problem = hp.Problem(hp.Minimize(hp.vdot(np.array(S), X) - hp.log_det(X) + rho * hp.norm1(X)))
    with pytest.warns(hp.SolverWarning, match="singular or has a negative variance"):
        problem.solve()
    assert problem.status == "unbounded"


def test_dependent_regressors_are_called_that():
    V, x = np.column_stack([np.ones(9), np.arange(9), 2 * np.arange(9) + 1]), hp.Variable(9)
    problem = hp.Problem(hp.Maximize(hp.log_det(V.T @ hp.diag(x) @ V)), [hp.simplex(x)])
    with pytest.warns(hp.SolverWarning, match="linearly dependent"):
        problem.solve()
    assert problem.status == "infeasible"


@pytest.mark.parametrize(
    ("given", "meant"), [("tolerance", "tol"), ("rtol", "tol"), ("timeout", "time_limit"), ("n_iter", "max_iters")]
)
def test_a_misnamed_option_is_told_the_right_name(given, meant):
    with pytest.raises(TypeError, match=f"no option '{given}'. Did you mean '{meant}'"):
        MODELS["lasso"](hp).solve(**{given: 1e-3})


def test_every_option_is_a_keyword_of_solve_with_its_default():
    keywords = inspect.signature(hp.Problem.solve).parameters
    defaults = {field.name: keywords[field.name].default for field in fields(Options)}
    assert Options(**defaults | {"tol": 1e-8}) == Options() and Options.parse(defaults) == Options()


def test_our_own_tolerance_prevails_over_a_cvxpy_solvers_even_at_its_default():
    assert Options.parse({"tol": 1e-8, "eps": 1e-3}).tol == 1e-8
    assert Options.parse({"tol": None, "eps": 1e-3}).tol == 1e-3


@pytest.mark.parametrize(
    ("solver", "row"),
    [
        ("path-following", r"path-following +\d+  primal \S+  dual \S+  gap \S+"),
        ("clarabel", r"clarabel +\d+  primal \S+  dual \S+  gap \S+"),
        ("augmented-lagrangian", r"augmented-lagrangian +\d+  primal \S+  dual \S+"),
        ("piqp", r"\d+ +(\S+e[+-]\d+ +){8}.*"),
        ("highs", r"\d+\*? +(\S+e[+-]\d+ +){5}.*"),
    ],
)
def test_verbose_shows_each_inner_iteration_and_nothing_shows_otherwise(solver, row, capfd):
    x = hp.Variable(20, nonneg=True)
    problem = hp.Problem(hp.Maximize(hp.sum(x)), [np.random.default_rng(0).random((30, 20)) @ x <= 1])
    problem.solve(solver=solver)
    assert capfd.readouterr().out == ""
    problem.solve(solver=solver, verbose=True, warm_start=False)
    assert len(re.findall(rf"^ +{row}$", capfd.readouterr().out, re.MULTILINE)) >= 5
