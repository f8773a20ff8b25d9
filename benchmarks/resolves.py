"""The median time to solve again after a parameter changes, beside CVXPY with the faster of OSQP and Clarabel."""

import contextlib
import time
import warnings

import cvxpy as cp
import numpy as np
import scoreboard

import hpmodel as hp

COUNT = 40
PEERS = [{"solver": "CLARABEL"}, {"solver": "OSQP", "eps_abs": 1e-6, "eps_rel": 1e-6, "max_iter": 100_000}]


def returns(rng, assets, days=1000):
    return 0.01 * (rng.standard_normal((days, assets)) + rng.standard_normal((days, 1)) + 0.05 * rng.random(assets))


def controller(lib, rng):
    A, B = np.linalg.qr(np.eye(8) + 0.05 * rng.standard_normal((8, 8)))[0], rng.standard_normal((8, 3)) / 10
    x, u, state = lib.Variable((8, 21)), lib.Variable((3, 20)), lib.Parameter(8)
    rows = [x[:, 0] == state, x[:, 1:] == A @ x[:, :-1] + B @ u, lib.abs(u) <= 1]
    states = rng.standard_normal(8) + rng.standard_normal((COUNT, 8)).cumsum(axis=0) / 10
    return lib.Problem(lib.Minimize(lib.sum_squares(x) + lib.sum_squares(u) / 10), rows), state, states


def efficient_frontier(lib, rng):
    R, w, caution = returns(rng, 100), lib.Variable(100, bounds=[0, 0.1]), lib.Parameter(nonneg=True)
    cost = caution * lib.quad_form(w, 250 * np.cov(R.T)) - 250 * R.mean(axis=0) @ w
    return lib.Problem(lib.Minimize(cost), [lib.sum(w) == 1]), caution, np.geomspace(1, 100, COUNT)


def backtest(lib, rng):
    R, w, forecast = returns(rng, 50), lib.Variable(50), lib.Parameter(50)
    risk = lib.norm(np.linalg.cholesky(250 * np.cov(R.T)).T @ w)
    problem = lib.Problem(
        lib.Minimize(lib.norm1(w - 0.02) / 100 - forecast @ w), [lib.sum(w) == 1, lib.norm1(w) <= 2, risk <= 0.2]
    )
    return problem, forecast, [250 * R[day : day + 250].mean(axis=0) for day in range(COUNT)]


def spectra(lib, rng):
    pure, shares, seen = rng.random((100, 12)), lib.Variable(12, nonneg=True), lib.Parameter(100)
    mixtures = rng.dirichlet(np.ones(12) / 3, COUNT) @ pure.T + rng.normal(0, 0.02, (COUNT, 100))
    return lib.Problem(lib.Minimize(lib.sum_squares(pure @ shares - seen))), seen, mixtures


def moving_window(lib, rng):
    R, w, days = 100 * returns(rng, 31), lib.Variable(30), lib.Parameter((250, 31))
    cost = lib.sum_squares(days[:, :30] @ w - days[:, 30]) / 500 + lib.norm1(w) / 10
    return lib.Problem(lib.Minimize(cost)), days, [R[day : day + 250] for day in range(COUNT)]


def efficiency(lib, rng):
    firms, peers, score, own = (
        rng.uniform(1, 10, (6, 200)),
        lib.Variable(200, nonneg=True),
        lib.Variable(),
        lib.Parameter(6),
    )
    rows = [firms[:3] @ peers <= score * own[:3], firms[3:] @ peers >= own[3:]]
    return lib.Problem(lib.Minimize(score), rows), own, firms.T[:COUNT]


def median_time(model, lib, **options):
    (problem, parameter, values), runs = model(lib, np.random.default_rng(0)), []
    for value in values:
        began = time.perf_counter()
        parameter.value = value
        runs.append((problem.solve(**options), time.perf_counter() - began))
    optima, seconds = np.array(runs).T
    return np.median(seconds[1:]), optima


if __name__ == "__main__":
    hp.precompile()
    warnings.simplefilter("ignore")
    ratios = {}
    for model in (controller, efficient_frontier, backtest, spectra, moving_window, efficiency):
        (own, optima), peers = median_time(model, hp), []
        for options in PEERS:
            with contextlib.suppress(cp.SolverError):  # OSQP has no cones
                peers.append(median_time(model, cp, **options))
        np.testing.assert_allclose(optima, peers[0][1], rtol=1e-5, atol=1e-6)
        other = min(seconds for seconds, _ in peers)
        ratios[model.__name__] = other / own
        print(
            f"  {model.__name__:24} {1000 * own:6.2f} ms   CVXPY {1000 * other:6.2f} ms   {other / own:5.1f}",
            flush=True,
        )
    scoreboard.record("Solving again, against CVXPY", ratios)
