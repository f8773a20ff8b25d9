"""Primal-dual-primal for covariance estimation."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.covariance import graphical_lasso
from support import assert_agrees, correlation, glasso_model, reference, solved_by_both

import hpmodel as hp
from hpmodel.backend.budget import Budget
from hpmodel.backend.functions.covariance import BlockProblem
from hpmodel.backend.homotopy.metrics import Newton
from hpmodel.backend.homotopy.model import QuadraticModel, Target
from hpmodel.backend.solvers.dual.covariance.dualised_step import InverseFreeStep

OFF = 1 - np.eye(6)


PENALTIES = {
    "weights": lambda lib, X: (lib.sum(lib.multiply(np.arange(36).reshape(6, 6) / 100 * OFF, lib.abs(X))), []),
    "target": lambda lib, X: (0.2 * lib.sum(lib.abs(X - 2 * np.eye(6) - 0.1)), []),
    "elastic_net": lambda lib, X: (0.1 * lib.sum(lib.abs(X)) + 0.3 * lib.sum_squares(X - 0.1), []),
    "blocks": lambda lib, X: (
        0.5 * lib.norm(X[:3, 3:], "fro") + 0.2 * lib.norm(X[:3, :3], "fro") + 0.05 * lib.sum(lib.abs(X)),
        [],
    ),
    "zeros": lambda lib, X: (0.05 * lib.sum(lib.abs(X)), [X[np.triu_indices(6, 2)] == 0]),
    "signs": lambda lib, X: (0.05 * lib.trace(X), [lib.multiply(OFF, X) <= 0]),
    "box": lambda lib, X: (0.1 * lib.sum(lib.abs(X)), [lib.multiply(OFF, X) >= -0.2, lib.diag(X) <= 1.1]),
}


@pytest.mark.parametrize("name", PENALTIES)
@pytest.mark.parametrize("samples", [5, 40])
@pytest.mark.parametrize("schedule", ["adaptive", "certified"])
def test_covariance_estimation_under_any_penalty(name, samples, schedule):
    def build(lib):
        X = lib.Variable((6, 6), symmetric=True)
        penalty, constraints = PENALTIES[name](lib, X)
        return lib.Problem(
            lib.Minimize(3 * (lib.trace(correlation(6, samples) @ X) - lib.log_det(X) + penalty)), constraints
        )

    ours, theirs = solved_by_both(build, schedule=schedule)
    assert_agrees(ours, theirs, 1e-7)
    X = ours.variables()[0].value
    assert ours.result.plan.route == "primal-dual-primal" and ours.result.gap is not None
    assert np.array_equal(X, X.T) and np.linalg.eigvalsh(X)[0] > 0
    assert np.all(X[np.abs(theirs.variables()[0].value) < 1e-9] == 0)


@pytest.mark.parametrize("start", ["none", "dense", "diagonal"])
def test_components_and_starts_match_scikit_learn(start):
    S = sp.block_diag([correlation(60), correlation(3, seed=1), np.eye(2), correlation(55, seed=2)]).toarray()
    spread = np.full(120, 1e-2)
    S = (0.98 * S + 0.02) * np.outer(spread, spread)
    X = hp.Variable((120, 120), symmetric=True)
    X.value = {"none": None, "dense": np.linalg.pinv(S, hermitian=True), "diagonal": np.diag(1 / S.diagonal())}[start]
    problem = hp.Problem(hp.Minimize(hp.vdot(S, X) - hp.log_det(X) + 1e-5 * hp.l1(X, 1 - np.eye(120))))
    problem.solve(tol=1e-12)
    assert len(problem.result.plan._analysis.dual.components()) == 3
    np.testing.assert_allclose(X.value, 1e4 * graphical_lasso(1e4 * S, 0.1, tol=1e-8, enet_tol=1e-10)[1], atol=0.1)


def test_one_step_of_algorithm_2_is_the_exact_dual_step():
    S, problem = correlation(6), BlockProblem(glasso_model(hp).explain()._analysis.dual)
    Y, subgradient, excess = 0.15 * np.eye(6), np.diag(np.linspace(0.5, 1, 6)), 0.7
    target = Target(2, excess, -excess * subgradient.ravel(), accuracy=1e-9)
    step = InverseFreeStep(problem, np.eye(6).ravel()).solve(
        QuadraticModel(problem.dual.at(Y.ravel()), Newton(), target, Budget())
    )
    inverse, D = np.linalg.inv(S + Y), cp.Variable((6, 6), symmetric=True)
    root = np.linalg.cholesky(inverse)
    local = cp.sum_squares(root.T @ D @ root)
    reference(
        cp.Problem(cp.Minimize(local / 2 - cp.trace((inverse + excess * subgradient) @ D)), [cp.abs(Y + D) <= 0.15])
    )
    np.testing.assert_allclose(step.z.reshape(6, 6), Y + D.value, atol=1e-7)
    assert step.decrement == pytest.approx(np.sqrt(local.value), rel=1e-6)


def test_algorithm_2_factorises_nothing_on_its_way(monkeypatch):
    calls, seen = [], []
    for name in ("inv", "cholesky", "solve", "eigh", "eigvalsh"):
        original = getattr(np.linalg, name)
        monkeypatch.setattr(np.linalg, name, lambda *a, original=original: calls.append(1) or original(*a))
    problem = glasso_model(hp)
    problem.solve(schedule="certified", callback=lambda step: seen.append((step.tau, len(calls))))
    on_the_path = [count for tau, count in seen if tau < 1]
    assert problem.status == "optimal" and len(on_the_path) > 30 and len(set(on_the_path)) == 1
