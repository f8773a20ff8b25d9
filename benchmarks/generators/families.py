"""The soak's random models. Each gives a cost, inequalities, equalities, and perhaps matrices that are semidefinite."""

import cvxpy as cp
import numpy as np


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


def semidefinite(lib, rng, scaled):
    """A matrix variable under linear equations, which may clash or leave a ray of descent."""
    order, count = rng.choice([2, 5, 12]), rng.choice([1, 3, 8])
    X, inside = scaled((order, order), "X"), np.atleast_2d(np.cov(rng.standard_normal((order, 3 * order))))
    cost = lib.sum(lib.multiply(rng.standard_normal((order, order)), X))
    extra = [
        lambda: 0,
        lambda: lib.sum(lib.abs(X)) / 2,
        lambda: lib.sum_squares(X - inside),
        lambda: lib.lambda_max(X),
        lambda: lib.normNuc(X - inside),
    ][rng.integers(5)]()
    rows = rng.standard_normal((min(count, order), order**2))
    equalities = [(rows @ lib.vec(X, order="C"), rows @ inside.ravel())]
    budget = [(lib.trace(X), np.trace(inside) * rng.choice([-1, 2], p=[0.1, 0.9]))] * (rng.random() < 0.85)
    return cost + extra, budget, equalities, [X]


def matrix_inequality(lib, rng, scaled):
    n, order = rng.choice([1, 4, 15]), rng.choice([2, 4, 9])
    x, V, pencil = scaled((n,), "x"), rng.standard_normal((n, order)), rng.standard_normal((n, order, order))
    pencil = (pencil + pencil.swapaxes(1, 2)).reshape(n, -1)
    S, information = lib.reshape(pencil.T @ x, (order, order), order="C"), V.T @ lib.diag(x) @ V + np.eye(order) / 10
    kind, price = rng.integers(5), rng.standard_normal(n) @ x
    if kind == 0:
        return price, [], [], [S + rng.choice([-1, 1], p=[0.15, 0.85]) * np.eye(order)]
    if kind == 1:
        return lib.sigma_max(S + rng.standard_normal((order, order))) + lib.norm1(x) / 10, [], []
    if kind == 2:
        return price + lib.sum(x), [(-x, 0), (x, 5), (-lib.log_det(information), 2 * order)], []
    return (-lib.lambda_min(information) if kind == 3 else lib.tr_inv(information)), [(-x, 0)], [(lib.sum(x), 1)]


def cones(lib, rng, scaled):
    """Second-order, exponential and power cones around a known point, which a shift may make infeasible."""
    n, m = rng.choice([2, 6, 20]), rng.choice([2, 5, 12])
    x, inside, inequalities = scaled((n,), "x"), 0.2 + rng.random(n), []
    for _ in range(rng.integers(1, 4)):
        A, b, power = design_matrix(rng, m, n) / n**0.5, rng.standard_normal(m), rng.choice([1.5, 3])
        atom = [
            lambda lib, u, A=A, b=b: lib.norm(A @ u + b),
            lambda lib, u, A=A, b=b: lib.log_sum_exp(A @ u + b),
            lambda lib, u, A=A, b=b, power=power: lib.pnorm(A @ u + b, power),
            lambda lib, u, A=A, b=b: lib.sum(lib.exp(A @ u / 2 + b)),
            lambda lib, u: -lib.geo_mean(u),
            lambda lib, u: lib.sum(lib.rel_entr(u[1:], u[:-1])),
            lambda lib, u, A=A, b=b: lib.quad_over_lin(A @ u + b, u[0]),
            lambda lib, u: lib.sum(lib.inv_pos(u)),
        ][rng.integers(8)]
        level = atom(cp, cp.Constant(inside)).value + rng.choice([-30, 0.1, 1], p=[0.04, 0.48, 0.48])
        inequalities.append((atom(lib, x), level))
    return rng.standard_normal(n) @ x, inequalities + [(x, 4), (-x, 4)] * (rng.random() < 0.9), []


def nested(lib, rng, scaled):
    n, m = rng.choice([2, 7, 20]), rng.choice([3, 10, 30])
    x, A, b = scaled((n,), "x"), design_matrix(rng, m, n) / n**0.5, rng.standard_normal(m)
    inner = [lib.abs, lib.square, lib.pos, lib.logistic, lib.huber][rng.integers(5)](A @ x - b)
    outer = [
        lambda: lib.norm(inner),
        lambda: lib.max(inner),
        lambda: lib.square(lib.sum(inner) / m),
        lambda: lib.log_sum_exp(inner),
        lambda: lib.sum_largest(inner, 2),
        lambda: lib.norm_inf(lib.cumsum(inner)) / m,
    ][rng.integers(6)]()
    penalty = [lib.norm1, lib.sum_squares, lambda u: lib.square(lib.norm1(u)), lib.norm][rng.integers(4)](x)
    return outer + 10 ** rng.uniform(-2, 0) * penalty, [(-lib.sqrt(1 + lib.min(x)), -0.5)] * rng.integers(2), []


def large(lib, rng, scaled):
    """Thousands of variables on a chain, with one dense row."""
    n = rng.choice([1000, 3000])
    x, target = scaled((n,), "x"), np.sin(np.arange(n) / 50) + rng.standard_normal(n) / 3
    cost = [
        lambda: lib.sum_squares(x - target) + lib.tv(x),
        lambda: target @ x,
        lambda: lib.sum(lib.norm(lib.vstack([lib.diff(x), x[1:] - target[1:]]), 2, axis=0)),
        lambda: -np.exp(target) @ lib.log(x + 1),
    ][rng.integers(4)]()
    return cost, [(x, 1), (-x, 1), (lib.cumsum(x), 20), (-lib.cumsum(x), 20)], [(rng.random(n) @ x, 1)]


FAMILIES = [regression] * 6 + [barrier, covariance, signal, program, program]
FAMILIES = 9 * [
    *FAMILIES,
    semidefinite,
    semidefinite,
    matrix_inequality,
    matrix_inequality,
    cones,
    cones,
    nested,
    nested,
]
FAMILIES.append(large)
