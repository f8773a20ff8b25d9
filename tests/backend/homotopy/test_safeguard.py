"""Every iterate of the default schedule against its bound, with the constants and the optimum found independently."""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import pytest
from support import classification_data, correlation, count_data, logistic_model, reference

import hpmodel as hp
from hpmodel.backend.homotopy.adaptive import Adaptive
from hpmodel.backend.homotopy.safeguard import Safeguard

pytestmark = pytest.mark.filterwarnings("ignore::hpmodel.SolverWarning")


class Case(NamedTuple):
    problem: hp.Problem
    route: str
    error: Callable  # of an iterate of the loop
    promise: Callable  # the least fall, given the error and all the iterates


def skewed(X, spread):
    """Columns that are nearly dependent and of unlike sizes, the more so the larger the spread."""
    return (X[:, :1] + X / spread) * np.geomspace(1, spread, X.shape[1]) ** 0.5


def smooth(spread):
    X, y = classification_data()
    X, ridge = skewed(X, spread), 0.05 / spread
    best = reference(logistic_model(cp, ridge, data=(X, y))).value
    gain = 2 * ridge / (20 * (np.linalg.norm(X, 2) ** 2 / 240 + 2 * ridge))

    def error(w):
        return np.logaddexp(0, -y * (X @ w)).mean() + ridge * w @ w + 0.03 * np.abs(w).sum() - best

    return Case(logistic_model(hp, ridge, data=(X, y)), "theorem-4.1", error, lambda e, _: gain * e)


def concordant(spread):
    X, y = count_data()
    X, ridge = skewed(X, spread), 0.1 / spread

    def build(lib):
        w = lib.Variable(4)
        loss = (lib.sum(lib.exp(X @ w)) - y @ X @ w) / 40
        return lib.Problem(lib.Minimize(loss + ridge * lib.sum_squares(w) + 0.05 * lib.norm1(w)))

    def error(w):
        return np.mean(np.exp(X @ w) - y * (X @ w)) + ridge * w @ w + 0.05 * np.abs(w).sum() - best

    def promise(e, seen):  # the iterates' own curvature is at most Lambda, which only makes the test stricter
        curvature = max(np.linalg.norm(X.T * np.exp(X @ w) @ X, 2) / 40 for w in seen) + 2 * ridge
        return e * 2 * ridge / (20 * curvature)

    best = reference(build(cp)).value
    return Case(build(hp), "theorem-4.2", error, promise)


def barrier(spread):
    returns = np.exp(skewed(np.random.default_rng(0).standard_normal((30, 8)), spread) / spread**0.5)

    def build(lib):
        x = lib.Variable(8)
        return lib.Problem(lib.Minimize(-lib.sum(lib.log(returns @ x))), [x >= 0, lib.sum(x) == 1])

    def promise(e, seen):
        curvature = max(np.linalg.norm(returns / (returns @ x)[:, None], 2) ** 2 for x in seen)
        return min(e, e**2 / (2 * curvature * 2)) / 20  # R^2 <= 2 on the simplex

    best = reference(build(cp)).value
    return Case(build(hp), "theorem-4.3", lambda x: -np.log(returns @ x).sum() - best, promise)


def composition(spread):
    size = 12 if spread == 1 else 60  # the dual's condition grows like the fourth power
    b = np.abs(np.arange(size) - 5) / 5 + np.random.default_rng(0).standard_normal(size)
    D = np.diff(np.eye(size), 2, axis=0)

    def build(lib):
        x = lib.Variable(size)
        return lib.Problem(lib.Minimize(lib.sum_squares(x - b) / 2 + lib.norm1(D @ x)))

    best, gain = reference(build(cp)).value, 1 / (20 * np.linalg.cond(D) ** 2)
    return Case(build(hp), "primal-dual-primal", lambda y: (D.T @ y) @ (D.T @ y / 2 - b) + best, lambda e, _: gain * e)


def covariance(spread):
    S, rho = correlation(5, n=20 if spread == 1 else 4) + np.eye(5) / spread, 0.05 / spread**0.5

    def build(lib):
        X = lib.Variable((5, 5), symmetric=True)
        return lib.Problem(lib.Minimize(lib.trace(S @ X) - lib.log_det(X) + rho * lib.sum(lib.abs(X))))

    def promise(e, seen):
        least = min(np.linalg.eigvalsh(S + y.reshape(5, 5))[0] for y in seen)
        return e * (least / (np.linalg.norm(S, 2) + 5 * rho)) ** 2 / 20

    best = reference(build(cp)).value
    return Case(
        build(hp), "primal-dual-primal", lambda y: best - 5 - np.linalg.slogdet(S + y.reshape(5, 5))[1], promise
    )


def shortfalls(case, monkeypatch, **options):
    """By how much each step misses its promised fall, while the error is above that of the reference."""
    seen, advance = [], Adaptive.advance

    def watched(self, model, step):
        point, length = advance(self, model, step)
        seen.extend([point.x] if seen else [model.x, point.x])
        return point, length

    monkeypatch.setattr(Adaptive, "advance", watched)
    monkeypatch.setattr(
        "hpmodel.backend.solvers.dual.covariance.solver.is_box", lambda _: False
    )  # sweeps would leave no step
    assert case.problem.explain().route == case.route
    case.problem.solve(solver=case.problem.explain().solvers[0], max_iters=25, **options)
    errors = [case.error(x) for x in seen]
    assert min(errors) > -1e-7
    return [case.promise(before, seen) - (before - after) for before, after in pairwise(errors) if before > 1e-6]


def cripple(monkeypatch):
    monkeypatch.setattr(Adaptive, "_line_search", lambda self, model, step: (model.point, 1.0))


CASES = pytest.mark.parametrize("build", [smooth, concordant, barrier, composition, covariance])


@CASES
@pytest.mark.parametrize("spread", [1, 1000])
@pytest.mark.parametrize("has_long_steps", [True, False])
def test_every_step_keeps_its_promise(build, spread, has_long_steps, monkeypatch):
    if not has_long_steps:
        cripple(monkeypatch)
    assert max(shortfalls(build(spread), monkeypatch)) <= 0


@CASES
def test_the_promise_is_broken_without_the_safeguard(build, monkeypatch):
    cripple(monkeypatch)
    monkeypatch.setattr(Safeguard, "choose", lambda self, origin, long, is_descent: long)
    assert max(shortfalls(build(1), monkeypatch)) > 0


@pytest.mark.parametrize("build", [smooth, concordant, barrier])
@pytest.mark.parametrize("metric", ["quasi-newton", "diagonal"])
def test_it_holds_in_every_metric(build, metric, monkeypatch):
    assert max(shortfalls(build(1000), monkeypatch, metric=metric)) <= 0


def test_the_plan_states_the_guarantee_of_what_will_run():
    def guarantee(problem, **options):
        problem.solve(**options)
        return next(line for line in str(problem.result.plan).splitlines() if line.startswith("Guarantee"))

    assert "mu/(20 L)" in guarantee(logistic_model(hp))
    assert "certified steps" in guarantee(logistic_model(hp), schedule="certified")
    assert "none for the steps of clarabel" in guarantee(logistic_model(hp), solver="clarabel")
    plan = logistic_model(hp, ridge=0).explain()
    assert plan.route == "general" and "1/k" in str(plan) and "Sun and Tran-Dinh" in str(plan)
    x = hp.Variable(6)
    assert "Sun and" not in str(hp.Problem(hp.Minimize(hp.sum(hp.huber(classification_data()[0] @ x - 1)))).explain())
