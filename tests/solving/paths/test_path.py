import sys
import warnings
from types import SimpleNamespace

import numpy as np
import pytest
import tqdm
from matplotlib import pyplot
from sklearn.linear_model import lasso_path
from support import MODELS, classification_data, correlation, logistic_model

import hpmodel as hp

X, Y = classification_data()


def test_parameters_work_in_weights_data_and_bounds():
    def build(ridge, data, cap):
        w = hp.Variable(6, bounds=(None, cap))
        return hp.Problem(
            hp.Minimize(hp.sum(hp.logistic(-hp.multiply(Y, data @ w))) + ridge * hp.sum_squares(w) + hp.norm1(w))
        )

    parameters = hp.Parameter(nonneg=True, name="ridge"), hp.Parameter(X.shape), hp.Parameter(6)
    problem = build(*parameters)
    parameters[1].value, parameters[2].value = X, np.ones(6)
    with pytest.raises(ValueError, match="ridge has no value"):
        problem.solve()
    for values, route in (((1.0, X, np.ones(6)), "theorem-4.1"), ((0.0, 2 * X, np.full(6, 0.1)), "general")):
        for parameter, value in zip(parameters, values):
            parameter.value = value
        assert problem.solve() == pytest.approx(build(*values).solve())
        assert problem.result.plan.route == route
    with pytest.raises(ValueError, match="must be nonnegative"):
        parameters[0].value = -1


def test_data_is_neither_copied_nor_lowered_again():
    big, w, weight = (
        np.random.default_rng(0).standard_normal((50_000, 6)),
        hp.Variable(6),
        hp.Parameter(nonneg=True, value=1.0),
    )
    for data in (big, hp.Parameter(big.shape, value=big)):
        problem = hp.Problem(hp.Minimize(hp.sum_squares(data @ w - 1) + weight * hp.norm1(w)))
        first, second = (problem.explain()._form.smooth.operators[0] for _ in range(2))
        assert np.shares_memory(first.values, big) and (first is second or data is not big)


def test_a_path_matches_scikit_learn():
    w, weight = hp.Variable(6), hp.Parameter(nonneg=True, name="alpha")
    path = hp.Problem(hp.Minimize(hp.sum_squares(X @ w - Y) / 120 + weight * hp.norm1(w))).solve_path(weight)
    assert path.values[0] == pytest.approx(np.abs(X.T @ Y).max() / 60, rel=1e-6) and path.gaps.max() < 1e-8
    np.testing.assert_allclose(path[w], lasso_path(X, Y, alphas=path.values, tol=1e-12)[1].T, atol=1e-6)
    ax = path.plot(labels=list("abcdef"))
    assert ax.get_xlabel() == "alpha" and np.array_equal(ax.lines[0].get_ydata(), path[w][:, 0])


def intercept(weight):
    w = hp.Variable(6)
    loss = hp.mean(hp.logistic(-hp.multiply(Y, (X + 1) @ w + hp.Variable())))
    return w, loss + weight * (0.3 * hp.norm1(w) + hp.sum_squares(w))


def groups(weight):
    w = hp.Variable((3, 2))
    return w, hp.sum_squares(X @ hp.vec(w) - Y) + weight * hp.sum(hp.norm(w, axis=1)) + hp.norm1(w)


def jumps(weight):
    x = hp.Variable(60)
    return hp.diff(x), hp.sum_squares(x - Y) + weight * hp.tv(x)


def edges(weight):
    P = hp.Variable((5, 5), symmetric=True)
    return hp.upper_tri(P), hp.vdot(correlation(5), P) - hp.log_det(P) + weight * hp.norm1(P)


@pytest.mark.parametrize("model", [intercept, groups, jumps, edges])
def test_the_first_weight_is_the_smallest_that_zeroes_the_solution(model):
    weight = hp.Parameter(nonneg=True)
    penalised, cost = model(weight)
    problem = hp.Problem(hp.Minimize(cost))
    path = problem.solve_path(weight)
    assert set(path.statuses) == {"optimal"} and np.all(np.diff(path.objectives) <= 1e-7)
    sizes = []
    for share in (1.0, 0.98):
        weight.value = share * path.values[0]
        problem.solve(tol=1e-11)
        sizes.append(np.abs(penalised.value).max())
    assert sizes[0] < 1e-6 and sizes[1] > 1e-5


def test_a_path_needs_values_for_what_is_no_penalty_weight():
    x, level = hp.Variable(), hp.Parameter()
    problem = hp.Problem(hp.Minimize(hp.square(x)), [x >= level])
    with pytest.raises(ValueError, match="needs its values"):
        problem.solve_path(level)
    assert level.value is None
    np.testing.assert_allclose(problem.solve_path(level, [-1, 2, 3]).objectives, [0, 4, 9])


def test_a_path_in_a_notebook_without_widgets_solves_without_a_warning(monkeypatch):
    # Each version of tqdm recognises a notebook by some of these.
    shell = SimpleNamespace(config={"IPKernelApp": {}})
    monkeypatch.setitem(sys.modules, "ipykernel", SimpleNamespace())
    monkeypatch.setitem(sys.modules, "ipykernel.zmqshell", SimpleNamespace())
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setitem(sys.modules, "ipywidgets", None)
    # These look for the widgets only when they are first imported.
    for module in ("tqdm.auto", "tqdm.autonotebook", "tqdm.notebook"):
        monkeypatch.delitem(sys.modules, module, raising=False)
    # The bar's monitor thread would outlive the test.
    monkeypatch.setattr(tqdm.tqdm, "monitor_interval", 0)

    x, weight = hp.Variable(), hp.Parameter(nonneg=True)
    problem = hp.Problem(hp.Minimize(hp.square(x - 3) / 2 + weight * hp.abs(x)))
    # The warnings are recorded, since tqdm would swallow one that is raised as an error.
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        path = problem.solve_path(weight, [4, 2, 1])
    assert [str(warning.message) for warning in caught if issubclass(warning.category, tqdm.TqdmWarning)] == []
    np.testing.assert_allclose(path[x], [0, 1, 2], atol=1e-6)


def test_a_result_plots_its_gap_and_the_theorems_bound():
    problem, ax = logistic_model(hp), pyplot.subplots()[1]
    problem.solve(schedule="certified")
    assert problem.result.plot(ax) is ax
    assert [list(line.get_ydata()) for line in ax.lines] == [
        [getattr(s, n) for s in problem.result.trace] for n in ("gap", "bound")
    ]
    general = MODELS["constrained"](hp)
    general.solve()
    assert general.result.plot().get_ylabel() == "KKT residual"


@pytest.mark.parametrize(
    "cost",
    [
        lambda loss, w, weight: loss + weight * hp.norm1(w),
        lambda loss, w, weight: loss + weight * (hp.norm1(w) + hp.sum_squares(w)),
        lambda loss, w, weight: loss + hp.maximum(weight, 3 * weight - 6) * hp.norm1(w),
        lambda loss, w, weight: loss + weight * hp.norm1(w) + hp.abs(w[0]),
    ],
)
def test_each_point_of_a_path_is_what_a_single_solve_gives(cost):
    w, weight, values = hp.Variable(6), hp.Parameter(nonneg=True), [9, 8, 5, 4.5, 0, 2, 7, 1]
    loss = hp.sum(hp.logistic(-hp.multiply(Y, X @ w + hp.Variable())))
    path = hp.Problem(hp.Maximize(-cost(loss, w, weight)), [w <= 0.5]).solve_path(weight, values)
    singles = [-hp.Problem(hp.Minimize(cost(loss, w, value)), [w <= 0.5]).solve(warm_start=False) for value in values]
    np.testing.assert_allclose(path.objectives, singles, rtol=1e-8)


def test_a_parameter_may_be_infinite_only_as_a_bound():
    x, limit = hp.Variable(2), hp.Parameter(2, name="limit")
    bounded, shifted = (
        hp.Problem(hp.Minimize(hp.sum_squares(x - 2)), [x <= limit]),
        hp.Problem(hp.Minimize(hp.norm(x + limit))),
    )
    limit.value = [1, np.inf]
    assert bounded.solve() == pytest.approx(1)
    with pytest.raises(ValueError, match=r"limit has an infinite value at \[1\]"):
        shifted.solve()
