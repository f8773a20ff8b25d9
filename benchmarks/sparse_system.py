"""The sparse Newton system of path-following against PIQP and Clarabel, each forced on models with linear cones."""

import warnings
from functools import partial

import numpy as np
import scipy.sparse as sp
from general import best_run, verdict

import hpmodel as hp

LIMIT = 10  # seconds


def market(rng):
    values, budgets = rng.random((150, 100)), rng.random(150)
    shares = hp.Variable((150, 100), nonneg=True)
    utilities = hp.sum(hp.multiply(values, shares), axis=1)
    return hp.Maximize(budgets @ hp.log(utilities)), [hp.sum(shares, axis=0) <= 1]


def network_utility(rng, flows=5000, links=2500):
    """Each flow crosses three links that lie near each other."""
    crossed = (np.repeat(rng.integers(0, links, flows), 3) + rng.integers(0, 20, 3 * flows)) % links
    routes = sp.csr_array((np.ones(3 * flows), (crossed, np.repeat(np.arange(flows), 3))), (links, flows))
    rates = hp.Variable(flows)
    return hp.Maximize(hp.sum(hp.log(rates))), [routes @ rates <= 1 + rng.random(links)]


def unbalanced_transport(rng, size=100):
    costs = rng.random((size, size))
    supply, demand = rng.random((2, size)) + 0.1
    plan = hp.Variable((size, size))
    misfit = hp.sum(hp.kl_div(hp.sum(plan, axis=1), supply) + hp.kl_div(hp.sum(plan, axis=0), demand))
    return hp.Minimize(hp.vdot(costs, plan) - 0.03 * hp.sum(hp.entr(plan)) + misfit), []


def factor_portfolio(rng, assets=5000):
    loadings = rng.standard_normal((assets, 60))
    weights = hp.Variable(assets, bounds=[0, 0.01])
    risk = hp.sum_squares(loadings.T @ weights) + rng.random(assets) @ hp.square(weights)
    return hp.Minimize(risk - rng.standard_normal(assets) @ weights), [hp.sum(weights) == 1]


def robust_trend(rng, size=10_000):
    trend = hp.Variable(size)
    return hp.Minimize(hp.norm1(trend - rng.standard_normal(size).cumsum()) + 20 * hp.norm1(hp.diff(trend, 2))), []


def solved(model, solver):
    problem = hp.Problem(*model(np.random.default_rng(0)))
    try:
        problem.solve(solver=solver)
    except hp.SolverError:
        return np.nan
    return problem.value if problem.status == "optimal" else np.nan


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    hp.precompile()
    for model in (market, network_utility, unbalanced_transport, factor_portfolio, robust_trend):
        own = best_run(partial(solved, model, "path-following"), LIMIT)
        for peer in ("piqp", "clarabel"):
            _, words = verdict(own, [best_run(partial(solved, model, peer), LIMIT)], LIMIT)
            print(f"  {model.__name__:22} {peer:9} {words}", flush=True)
