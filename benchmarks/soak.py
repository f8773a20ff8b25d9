"""Random models over all routes, badly scaled and degenerate: python benchmarks/soak.py [--models 5000]

Each model is built twice. CVXPY solves the well-scaled one; hpmodel gets the same model in other units.
hpmodel's answer is then evaluated in the well-scaled model, by CVXPY.
"""

import argparse
import multiprocessing
import os
import sys
import time
import warnings
from collections import Counter

os.environ.setdefault("OMP_NUM_THREADS", "1")

import cvxpy as cp  # noqa: E402
import numpy as np  # noqa: E402

import hpmodel as hp  # noqa: E402

TIME_LIMIT = 5


def design_matrix(rng, n, p):
    X = rng.standard_normal((n, p)) * (rng.random((n, p)) < rng.choice([0.3, 1.0]))
    flaw = rng.integers(6)
    if flaw == 0:
        X[:, -1] = X[:, 0]
    elif flaw == 1:
        X[:, -1] = 0
    elif flaw == 2:
        X += 3 * rng.standard_normal((n, 1))
    return X


def regression(lib, rng, scaled):
    n, p = rng.choice([1, 8, 40, 120]), rng.choice([1, 4, 12, 40])
    X, noise = design_matrix(rng, n, p), rng.standard_normal(n)
    signal = X[:, 0] / (1 + X[:, 0].std()) + noise
    w, b = scaled((p,), "w"), rng.choice([0, 1]) * (n > 8) * lib.Variable(name="b")
    scores, labels = X @ w + b, np.where(noise + signal > 0, 1, -1)
    loss = [
        lambda: lib.sum(lib.logistic(-lib.multiply(labels, scores))),
        lambda: lib.sum(lib.exp(scores)) - rng.poisson(np.exp(signal.clip(-3, 3))) @ scores,
        lambda: lib.sum_squares(scores - signal),
        lambda: lib.sum(lib.huber(scores - signal, 0.5)),
        lambda: lib.norm1(scores - signal),
        lambda: lib.sum(lib.pos(1 - lib.multiply(labels, scores))),
        lambda: lib.norm(scores - signal),
    ][rng.choice(7, p=[0.25, 0.2, 0.15, 0.1, 0.1, 0.1, 0.1])]()
    weight = 10 ** rng.uniform(-2, 1.5)
    penalty = [
        lambda: lib.norm1(w),
        lambda: lib.norm1(w) + lib.sum_squares(w),
        lambda: lib.sum_squares(w),
        lambda: sum(lib.norm(w[first : first + 4]) for first in range(0, p, 4)),
        lambda: lib.norm1(w) + lib.norm_inf(w),
    ][rng.choice(5, p=[0.3, 0.3, 0.1, 0.2, 0.1])]()
    sides = [[], [(-w, 0)], [(w, 0.2), (-w, 0.1)], [(lib.sum(w), -0.3)] * 2, [(lib.norm(w), 0.5)], [(lib.norm1(w), 1)]]
    return loss + weight * penalty, sides[rng.choice(6, p=[0.5, 0.1, 0.1, 0.1, 0.1, 0.1])], []


def barrier(lib, rng, scaled):
    n, m = rng.choice([6, 25, 80]), rng.choice([1, 3, 5])
    V, x = rng.standard_normal((n, m)), scaled((n,), "x")
    V[-1] = V[0]
    cost = (
        -lib.log_det(V.T @ lib.diag(x) @ V) if rng.random() < 0.5 else -rng.integers(0, 4, m) @ lib.log(np.exp(V.T) @ x)
    )
    budget = [(np.linspace(1, 3, n) @ x, 1.6)] * (rng.random() < 0.3)
    return cost, [(-x, 0), *budget], [(lib.sum(x), 1)]


def covariance(lib, rng, scaled):
    p = rng.choice([1, 3, 8])
    samples = rng.standard_normal((rng.choice([3, 30]), p)) + rng.standard_normal((1, p))
    X, mask = scaled((p, p), "X"), 1 - rng.choice([0, 1]) * np.eye(p)
    penalty = lib.sum(lib.abs(lib.multiply(mask, X))) + rng.choice([0, 0, 1]) * lib.sum_squares(X)
    fit = lib.sum(lib.multiply(samples.T @ samples / len(samples), X)) - lib.log_det(X)
    return fit + 10 ** rng.uniform(-2, 0.5) * penalty, [], []


def signal(lib, rng, scaled):
    n = rng.choice([5, 30, 150])
    level, x = np.cumsum(rng.standard_normal(n) * (rng.random(n) < 0.2)), scaled((n,), "x")
    poisson = rng.random() < 0.3
    fit = lib.sum(x) - (1 + rng.poisson(np.abs(level))) @ lib.log(x) if poisson else lib.sum_squares(x - level)
    if rng.random() < 0.2:
        return fit, [(-lib.diff(x), 0)], []
    return fit + 10 ** rng.uniform(-1, 2) * lib.norm1(lib.diff(x, int(rng.integers(1, 4)))), [], []


def program(lib, rng, scaled):
    n, m = rng.choice([2, 8, 25]), rng.choice([1, 6, 30])
    A, inside, x = design_matrix(rng, m, n), rng.random(n), scaled((n,), "x")
    slack = rng.random(m) * (rng.random(m) < 0.6) - (rng.random() < 0.1)
    curved = [
        lambda: 0,
        lambda: lib.sum_squares(A[:2] @ x),
        lambda: -lib.sum(lib.entr(x)),
        lambda: lib.log_sum_exp(A @ x),
    ]
    cost = rng.standard_normal(n) @ x + curved[rng.integers(4)]()
    box = [(-x, 0)] + [(x, 2)] * (rng.random() < 0.8)
    return cost, [(A @ x, A @ inside + slack), *box], [(lib.sum(x), inside.sum())] * rng.integers(3)


FAMILIES = [regression] * 6 + [barrier, covariance, signal, program, program]


def build(lib, seed, badly):
    """The problem, the factor on its objective, and each variable's units."""
    rng, distort, units = np.random.default_rng(seed), np.random.default_rng([seed, 1]), {}
    family = FAMILIES[seed % len(FAMILIES)]
    spread = distort.choice([0, 2, 6]) * badly

    def scaled(shape, name):
        each = family in (regression, program) and seed % 3 > 0
        units[name] = 10 ** distort.uniform(-spread, spread, shape if each else ())
        return lib.multiply(units[name], lib.Variable(shape, name=name, symmetric=len(shape) == 2))

    cost, inequalities, equalities = family(lib, rng, scaled)
    factor, rows = 10.0 ** (distort.choice([-8, 0, 0, 8]) * badly), iter(10 ** distort.uniform(-spread, spread, 9))
    constraints = [row * left <= row * right for (left, right), row in zip(inequalities, rows)]
    constraints += [row * left == row * right for (left, right), row in zip(equalities, rows)]
    return lib.Problem(lib.Minimize(factor * cost), constraints), factor, units


def judge(seed):
    """The verdict on one model, and its route."""
    warnings.simplefilter("ignore")
    warnings.filterwarnings("error", category=RuntimeWarning, module="hpmodel")
    twin = build(cp, seed, badly=False)[0]
    try:
        twin.solve(solver="CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    except cp.SolverError:
        return "no reference", ""
    began = time.perf_counter()
    try:
        problem, factor, units = build(hp, seed, badly=True)
        problem.solve(time_limit=TIME_LIMIT)
        route, status, best = str(problem.result.plan.route), problem.status, twin.value
    except Exception as error:
        return "crash", repr(error)
    if time.perf_counter() - began > TIME_LIMIT + 2:
        return "hang", route
    if status not in ("optimal", "infeasible", "unbounded"):
        return "no minimiser" if "no minimiser" in problem.result.message and has_escaped(twin) else "unsolved", route
    if status != "optimal":
        return "right" if twin.status.startswith(status) else "wrong status", route
    for variable in twin.variables():
        own = next(own for own in problem.variables() if own.name() == variable.name())
        variable.save_value(own.value * units.get(own.name(), 1))
    value, scale = twin.objective.value, max(1, abs(best))
    violation = max((np.max(constraint.residual) for constraint in twin.constraints), default=0)
    # A feasible point below the reference shows that the reference is the less accurate one.
    right = violation <= 1e-6 and value <= best + 1e-6 * scale and abs(problem.value / factor - value) <= 1e-6 * scale
    return "right" if right and np.isfinite(best) else "wrong optimal", route


def has_escaped(twin):
    """Whether CVXPY's own answer has a free intercept far out, as it does when all labels are alike."""
    return any(variable.name() == "b" and abs(variable.value) > 10 for variable in twin.variables())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=5000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    options = parser.parse_args()
    seeds = range(options.first, options.first + options.models)
    with multiprocessing.Pool() as pool:
        results = pool.map(judge, seeds, chunksize=20)
    for seed, (verdict, detail) in zip(seeds, results):
        if verdict not in ("right", "no reference", "no minimiser"):
            print(f"seed {seed}: {verdict}, {FAMILIES[seed % len(FAMILIES)].__name__}, {detail}")
    verdicts = Counter(verdict for verdict, _ in results)
    print("routes:", dict(Counter(route for verdict, route in results if verdict == "right")))
    names = "right", "no minimiser", "no reference", "unsolved", "wrong optimal", "wrong status", "crash", "hang"
    print(", ".join(f"{name} {verdicts[name]}" for name in names))
    return any(verdicts[name] for name in names[4:]) or verdicts["unsolved"] >= 0.005 * options.models


if __name__ == "__main__":
    sys.exit(main())
