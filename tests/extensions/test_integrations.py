import sys

import cvxpy as cp
import dask.array as da
import networkx as nx
import numpy as np
import pytest
import sympy
from distributed import Client, LocalCluster
from sklearn.covariance import GraphicalLasso
from sklearn.datasets import load_wine
from sklearn.linear_model import LogisticRegression, PoissonRegressor
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator
from support import ATOMS, MODELS, classification_data, count_data, example, interior_values, leaves, reference

import hpmodel as hp
from hpmodel import estimators


@pytest.mark.parametrize(
    ("graph", "route"),
    [(nx.random_labeled_tree(25, seed=0), "primal-dual-primal"), (nx.grid_2d_graph(5, 5), "theorem-4.1")],
)
def test_graph_tv(graph, route):
    rng, place = np.random.default_rng(0), {node: number for number, node in enumerate(graph)}
    nx.set_edge_attributes(graph, {edge: rng.uniform(0.5, 2) for edge in graph.edges}, "weight")
    y, x, twin = rng.standard_normal(25), hp.Variable(25), cp.Variable(25)
    problem = hp.Problem(hp.Minimize(hp.sum_squares(x - y) + hp.graph_tv(x, graph)))
    jumps = sum(weight * cp.abs(twin[place[u]] - twin[place[v]]) for u, v, weight in graph.edges(data="weight"))
    assert problem.solve() == pytest.approx(reference(cp.Problem(cp.Minimize(cp.sum_squares(twin - y) + jumps))).value)
    assert problem.result.plan.route == route


def test_precision_graph():
    graph = hp.precision_graph(np.array([[4, -1, 0], [-1, 1, 0], [0, 0, 9]]), ["a", "b", "c"])
    assert list(graph.nodes) == ["a", "b", "c"] and list(graph.edges(data="weight")) == [("a", "b", 0.5)]


@pytest.mark.parametrize("name", estimators.__all__)
@pytest.mark.filterwarnings("ignore")
def test_estimators_pass_scikit_learns_checks(name):
    assert {check["status"] for check in check_estimator(getattr(estimators, name)(), on_skip=None)} <= {
        "passed",
        "skipped",
    }


def test_estimators_match_scikit_learns_own():
    X, y = load_wine(return_X_y=True)
    X, weights = StandardScaler().fit_transform(X), np.linspace(0.5, 1.5, len(y))
    for labels in (y, y == 1):
        ours = estimators.SparseLogisticRegression(0.02, l1_ratio=0.5).fit(X, labels, weights)
        theirs = LogisticRegression(C=1 / (0.02 * len(y)), l1_ratio=0.5, solver="saga", tol=1e-9, max_iter=10**5).fit(
            X, labels, weights
        )
        np.testing.assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-5)
    ours, theirs = (
        estimators.PoissonRegression(0.1, l1_ratio=0).fit(X, y, weights),
        PoissonRegressor(alpha=0.1, tol=1e-10).fit(X, y, weights),
    )
    np.testing.assert_allclose(ours.predict(X), theirs.predict(X), atol=1e-5)
    ours, theirs = estimators.GraphicalLasso(0.2).fit(X), GraphicalLasso(0.2, tol=1e-8, enet_tol=1e-10).fit(X)
    np.testing.assert_allclose(ours.precision_, theirs.precision_, atol=1e-4)


def test_a_pipeline_in_a_parallel_grid_search():
    pipeline = make_pipeline(StandardScaler(), estimators.SparseLogisticRegression())
    search = GridSearchCV(pipeline, {"sparselogisticregression__alpha": [0.01, 10]}, cv=3, n_jobs=2).fit(
        *load_wine(return_X_y=True)
    )
    assert search.best_score_ > 0.9 and search.best_estimator_[-1].alpha == 0.01


@pytest.mark.parametrize("name", [name for name in ATOMS if name != "simplex"])
def test_every_atom_crosses_the_bridge(name):
    variables, values = leaves(cp), interior_values(np.random.default_rng(0))
    for key, variable in variables.items():
        variable.value = values[key]
    atom = example(cp, name, variables)
    weights = np.random.default_rng(1).random(atom.shape) * (1 if atom.is_convex() else -1)
    converted = hp.from_cvxpy(cp.Problem(cp.Minimize(cp.sum(cp.multiply(weights, atom)))))
    assert converted.is_dcp() and converted.objective.value == pytest.approx(np.vdot(weights, atom.value))


@pytest.mark.parametrize("name", MODELS)
def test_the_registered_method_fills_in_cvxpys_objects(name):
    hp.register_with_cvxpy()
    bridged, theirs = MODELS[name](cp), reference(MODELS[name](cp))
    assert bridged.solve(method="hpmodel", tol=1e-10) == pytest.approx(theirs.value)
    assert bridged.status == "optimal" and bridged.value == pytest.approx(bridged.objective.value)
    assert hp.from_cvxpy(bridged).explain().route == MODELS[name](hp).explain().route
    for own, twin in zip(bridged.constraints, theirs.constraints):
        np.testing.assert_allclose(own.dual_value, twin.dual_value, atol=1e-3)


def test_an_unsupported_atom_is_named():
    x = cp.Variable(2)
    with pytest.raises(NotImplementedError, match="ceil"):
        hp.from_cvxpy(cp.Problem(cp.Minimize(cp.sum(cp.ceil(x)))))


def test_a_missing_extra_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "cvxpy", None)
    with pytest.raises(ImportError, match="pip install cvxpy"):
        hp.register_with_cvxpy()


def logistic(X, y, w, b):
    return hp.mean(hp.logistic(-hp.multiply(2 * (y > 1) - 1, X @ w + b))) + 0.01 * hp.norm1(w)


def poisson(X, y, w, b):
    return hp.sum(hp.exp(X @ w + b)) - y @ (X @ w + b) + hp.sum_squares(w) + hp.square(b)


def squares(X, y, w, b):
    return hp.sum_squares(X @ w + b - y)


def test_dask_on_two_workers_matches_memory(monkeypatch):
    X, y = count_data(900, 5)
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, dashboard_address=None, host="127.0.0.1") as cluster,
        Client(cluster),
    ):
        spread = da.from_array(X, chunks=(250, 5)).persist(), da.from_array(y, chunks=400).persist()
        monkeypatch.setattr(da.Array, "__array__", lambda *_, **__: pytest.fail("the data was gathered"))
        for loss, labels in ((logistic, spread[1]), (poisson, spread[1]), (squares, y)):
            found = []
            for data in ((X, y), (spread[0], labels)):
                w, b = hp.Variable(5), hp.Variable()
                problem = hp.Problem(hp.Minimize(loss(*data, w, b)))
                found.append([problem.solve(tol=1e-11), b.value, *w.value])
                assert problem.status == "optimal"
            np.testing.assert_allclose(*found, atol=1e-6)
            assert problem.result.plan.route == ("theorem-4.2" if loss is poisson else "general")


@pytest.mark.parametrize(
    "misuse",
    [
        lambda s: hp.norm(s),
        lambda s: hp.sum(hp.abs(s)),
        lambda s: hp.sum_squares(hp.diff(s)),
        lambda s: hp.sum_squares(s - hp.mean(s)),
    ],
)
def test_dask_data_outside_a_smooth_sum_over_rows_is_refused(misuse):
    with pytest.raises(hp.SolverError, match="Dask data"):
        hp.Problem(
            hp.Minimize(misuse(da.from_array(classification_data()[0], chunks=(20, 6)) @ hp.Variable(6)))
        ).solve()


def test_an_own_loss_on_dask_with_threads_as_workers():
    t, label = sympy.symbols("t y")
    atom, (X, y), w = hp.scalar_atom(sympy.log(sympy.cosh(t - label)), t), count_data(), hp.Variable(4)
    values = [
        hp.Problem(hp.Minimize(hp.sum(atom(rows @ w, y=targets)) + hp.norm1(w))).solve(warm_start=False)
        for rows, targets in ((X, y), (da.from_array(X, chunks=15), da.from_array(y)))
    ]
    assert values[0] == pytest.approx(values[1])
