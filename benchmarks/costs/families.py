"""Generated models of the kinds that reach a general solver, each at a few sizes."""

from functools import partial

import numpy as np
import scipy.sparse as sp

# This maps each model's name to a function that builds its problem from the library.
MODELS = {}


def family(*sizes):
    def register(model):
        for size in sizes:
            MODELS[f"{model.__name__}_{size}"] = partial(_build, model, size)
        return model

    return register


def _build(model, size, lib):
    return lib.Problem(*model(lib, np.random.default_rng(size), size))


def random_sparse(rng, height, width, per_row):
    rows = np.repeat(np.arange(height), per_row)
    columns = rng.integers(0, width, len(rows))
    return sp.csr_matrix((rng.standard_normal(len(rows)), (rows, columns)), shape=(height, width))


def mesh_incidence(side):
    """Return a matrix with a row for each edge of a square mesh."""
    difference = sp.eye(side - 1, side, 1) - sp.eye(side - 1, side)
    return sp.vstack([sp.kron(sp.eye(side), difference), sp.kron(difference, sp.eye(side))], format="csr")


def symmetric_noise(rng, order):
    noise = rng.standard_normal((order, order))
    return (noise + noise.T) / 2


def standard_form(lib, rng, A):
    x = lib.Variable(A.shape[1], nonneg=True)
    costs = rng.random(A.shape[1]) + A.T @ rng.standard_normal(A.shape[0])
    return lib.Minimize(costs @ x), [A @ x == A @ rng.random(A.shape[1])]


def linear_dynamics(lib, rng, states, inputs, steps):
    A = 0.98 * np.linalg.qr(rng.standard_normal((states, states)))[0]
    B = rng.standard_normal((states, inputs))
    x, u = lib.Variable((states, steps + 1)), lib.Variable((inputs, steps))
    return x, u, [x[:, 0] == 5 * rng.standard_normal(states), x[:, 1:] == A @ x[:, :-1] + B @ u]


def regression(rng, height, width):
    X = rng.standard_normal((height, width))
    coefficients = rng.standard_normal(width) * (np.arange(width) < 10)
    return X, X @ coefficients + rng.standard_t(3, height)


# Linear programs.


@family(10, 60, 200, 500)
def dense_linear_program(lib, rng, size):
    return standard_form(lib, rng, rng.standard_normal((size, 3 * size)))


@family(100, 800, 3000)
def irregular_linear_program(lib, rng, size):
    return standard_form(lib, rng, random_sparse(rng, size, 3 * size, 8))


@family(10, 40, 130)
def flow_on_a_mesh(lib, rng, size):
    edges = mesh_incidence(size)
    flow = lib.Variable(edges.shape[0])
    supplies = edges.T @ rng.uniform(-0.5, 0.5, edges.shape[0])
    return lib.Minimize(rng.random(edges.shape[0]) @ lib.abs(flow)), [edges.T @ flow == supplies, lib.abs(flow) <= 1]


@family(8, 14, 22)
def commodities_on_a_mesh(lib, rng, size):
    edges = mesh_incidence(size)
    flows = lib.Variable((edges.shape[0], size), nonneg=True)
    known = rng.random(flows.shape) ** 3
    shared = lib.sum(flows, axis=1) <= 1.1 * known.sum(axis=1)
    return lib.Minimize(lib.sum(rng.random(edges.shape[0]) @ flows)), [edges.T @ flows == edges.T @ known, shared]


@family(20, 100, 300)
def transport(lib, rng, size):
    plan = lib.Variable((size, size), nonneg=True)
    margins = [lib.sum(plan, axis=axis) == size * rng.dirichlet(np.ones(size)) for axis in (0, 1)]
    return lib.Minimize(lib.sum(lib.multiply(rng.random((size, size)), plan))), margins


@family(30, 500, 5000)
def inventory(lib, rng, size):
    made, stock = lib.Variable((5, size), nonneg=True), lib.Variable((5, size + 1), nonneg=True)
    balance = stock[:, 1:] == stock[:, :-1] + made - rng.random((5, size))
    cost = lib.sum(lib.multiply(1 + rng.random((5, size)), made)) + 0.05 * lib.sum(stock)
    return lib.Minimize(cost), [balance, stock[:, 0] == 2, lib.sum(made, axis=0) <= 3.2]


@family(200, 3000, 30000)
def least_deviations(lib, rng, size):
    X, y = regression(rng, size, 25)
    w = lib.Variable(25)
    return lib.Minimize(lib.norm1(X @ w - y)), []


@family(300, 3000, 30000)
def minimax_fit(lib, rng, size):
    X, y = regression(rng, size, 40)
    w = lib.Variable(40)
    return lib.Minimize(lib.norm_inf(X @ w - y)), []


@family(30, 100, 250)
def basis_pursuit(lib, rng, size):
    X = rng.standard_normal((size, 10 * size))
    w = lib.Variable(10 * size)
    return lib.Minimize(lib.norm1(w)), [X @ w == X[:, : size // 8].sum(axis=1)]


@family(30, 100, 250)
def sparse_median_regression(lib, rng, size):
    X, y = regression(rng, size, 20 * size)
    w = lib.Variable(20 * size)
    return lib.Minimize(lib.norm1(X @ w - y) + 0.25 * size * lib.norm1(w)), []


@family(1000, 5000, 30000)
def covering_by_patterns(lib, rng, size):
    patterns = rng.poisson(0.5, (40, size))
    uses = lib.Variable(size, nonneg=True)
    return lib.Minimize((1 + patterns.sum(axis=0) * rng.uniform(0.8, 1, size)) @ uses), [patterns @ uses >= 50]


@family(200, 2000, 10000)
def tail_risk(lib, rng, size):
    returns = 0.001 + 0.01 * (rng.standard_normal((size, 60)) + rng.standard_normal((size, 1)))
    w, level = lib.Variable(60, nonneg=True), lib.Variable()
    return lib.Minimize(level + 20 * lib.mean(lib.pos(-returns @ w - level))), [lib.sum(w) == 1, w <= 0.2]


# Quadratic programs.


@family(8, 60, 300, 800)
def dense_quadratic_program(lib, rng, size):
    F, A = rng.standard_normal((size, size)), rng.standard_normal((size, size))
    x = lib.Variable(size)
    objective = lib.quad_form(x, F.T @ F / size + 0.1 * np.eye(size)) + rng.standard_normal(size) @ x
    return lib.Minimize(objective), [A @ x <= 1]


@family(100, 1000, 3000)
def irregular_quadratic_program(lib, rng, size):
    F, A = random_sparse(rng, size, size, 3), random_sparse(rng, size, size, 4)
    x = lib.Variable(size)
    return lib.Minimize(lib.sum_squares(F @ x - 1) + 0.01 * lib.sum_squares(x)), [A @ x <= rng.random(size)]


@family(10, 150, 2000)
def regulator(lib, rng, size):
    x, u, dynamics = linear_dynamics(lib, rng, 8, 3, size)
    return lib.Minimize(lib.sum_squares(x) + lib.sum_squares(u)), [*dynamics, lib.abs(u) <= 0.2]


@family(15, 60, 150)
def heating_a_plate(lib, rng, size):
    edges = mesh_incidence(size)
    heat, source = lib.Variable(size**2), lib.Variable(size**2)
    equation = (edges.T @ edges + 0.01 * sp.eye(size**2)) @ heat == source
    objective = lib.sum_squares(heat - rng.random(size**2)) + lib.sum_squares(source)
    return lib.Minimize(objective), [equation, lib.abs(source) <= 0.1, heat <= 0.6]


@family(100, 1500, 8000)
def factor_portfolio(lib, rng, size):
    loadings = 0.1 * rng.standard_normal((size, 10 + size // 150))
    w = lib.Variable(size)
    risk = lib.sum_squares(loadings.T @ w) + rng.uniform(0.01, 0.1, size) @ lib.square(w)
    gain = 0.05 * rng.standard_normal(size) @ w - 0.01 * lib.norm1(w - 1 / size)
    return lib.Maximize(gain - risk), [lib.sum(w) == 1, lib.norm1(w) <= 2, loadings[:, :3].T @ w == 0]


@family(200, 3000, 20000)
def support_vectors(lib, rng, size):
    X, y = regression(rng, size, 50)
    w, intercept = lib.Variable(50), lib.Variable()
    return lib.Minimize(lib.sum(lib.pos(1 - lib.multiply(np.sign(y), X @ w + intercept))) + lib.sum_squares(w)), []


@family(200, 3000, 20000)
def bounded_trend(lib, rng, size):
    x = lib.Variable(size)
    misfit = lib.sum_squares(x - np.cumsum(rng.standard_normal(size)))
    return lib.Minimize(misfit + 20 * lib.norm1(lib.diff(x, 2))), [lib.abs(lib.diff(x)) <= 0.4]


@family(40, 150, 400)
def generalised_lasso(lib, rng, size):
    X, y = regression(rng, size, 4 * size)
    w = lib.Variable(4 * size)
    penalty = lib.norm1(w) + 0.2 * lib.norm1(random_sparse(rng, size, 4 * size, 3) @ w)
    return lib.Minimize(lib.sum_squares(X @ w - y) + size / 2 * penalty), []


@family(60, 200, 500)
def fit_in_a_ball(lib, rng, size):
    X, y = regression(rng, size, 12 * size)
    w = lib.Variable(12 * size)
    return lib.Minimize(lib.sum(lib.pos(1 - lib.multiply(np.sign(y), X @ w)))), [lib.norm1(w) <= 1]


@family(20, 80, 250)
def balanced_table(lib, rng, size):
    table = lib.Variable((size, size), nonneg=True)
    margins = [lib.sum(table, axis=axis) == 1 for axis in (0, 1)]
    return lib.Minimize(lib.sum_squares(table - rng.standard_normal((size, size)))), margins


@family(8, 20, 36)
def matching_graphs(lib, rng, size):
    P = lib.Variable((size, size), nonneg=True)
    misfit = lib.sum_squares(symmetric_noise(rng, size) @ P - P @ symmetric_noise(rng, size))
    return lib.Minimize(misfit), [lib.sum(P, axis=axis) == 1 for axis in (0, 1)]


# Second-order cones.


@family(10, 150, 1500)
def least_fuel(lib, rng, size):
    x, u, dynamics = linear_dynamics(lib, rng, 6, 3, size)
    thrusts = lib.norm(u, 2, axis=0)
    return lib.Minimize(lib.sum(thrusts) + 10 * lib.norm(x[:, -1])), [*dynamics, thrusts <= 0.5]


@family(10, 40, 100)
def minimal_surface(lib, rng, size):
    height = lib.Variable((size, size))
    slopes = [lib.vec(lib.diff(height, axis=axis)[: size - 1, : size - 1], order="F") for axis in (0, 1)]
    area = lib.sum(lib.norm(lib.vstack([*slopes, np.ones((size - 1) ** 2)]), 2, axis=0))
    return lib.Minimize(area), [height[0] == rng.random(size), height[-1] == 3, lib.sum(height) == 2 * size**2]


@family(8, 40, 120)
def robust_inequalities(lib, rng, size):
    x = lib.Variable(size)
    rows = [
        rng.standard_normal(size) @ x + lib.norm(rng.standard_normal((size // 2, size)) @ x) <= 1 for _ in range(size)
    ]
    return lib.Minimize(rng.standard_normal(size) @ x), rows


@family(50, 2000, 20000)
def enclosing_ball(lib, rng, size):
    centre = lib.Variable((1, 4))
    distances = lib.norm(rng.standard_normal((size, 4)) - np.ones((size, 1)) @ centre, 2, axis=1)
    return lib.Minimize(lib.max(distances)), []


@family(30, 300, 1000)
def bounded_risk(lib, rng, size):
    returns = 0.01 * rng.standard_normal((2 * size, size))
    w = lib.Variable(size)
    limits = [lib.sum(w) == 1, w >= -0.05, lib.norm(returns @ w) <= 0.05, lib.norm1(w - 1 / size) <= 1]
    return lib.Maximize(rng.random(size) @ w), limits


@family(100, 1000, 4000)
def irregular_cones(lib, rng, size):
    x = lib.Variable(size)
    bodies = lib.vstack([random_sparse(rng, size, size, 2) @ x for _ in range(2)])
    return lib.Minimize(rng.standard_normal(size) @ x), [lib.norm(bodies, 2, axis=0) <= 1, lib.abs(x) <= 3]


# Logarithms, exponentials and powers.


@family(50, 800, 5000)
def fair_rates(lib, rng, size):
    routes = abs(random_sparse(rng, size, size // 3, 3)).T
    rates = lib.Variable(size)
    return lib.Maximize(lib.sum(lib.log(rates))), [routes @ rates <= 1 + rng.random(size // 3)]


@family(100, 3000, 30000)
def greatest_entropy(lib, rng, size):
    moments = rng.standard_normal((20, size))
    p = lib.Variable(size)
    return lib.Maximize(lib.sum(lib.entr(p))), [lib.sum(p) == 1, moments @ p <= -0.05]


@family(8, 30, 70)
def congestion(lib, rng, size):
    edges = mesh_incidence(size)
    flow = lib.Variable(edges.shape[0])
    supplies = edges.T @ rng.standard_normal(edges.shape[0])
    return lib.Minimize(lib.sum(lib.abs(flow) ** 3)), [edges.T @ flow == supplies]


@family(10, 150, 1200)
def geometric_program(lib, rng, size):
    x = lib.Variable(size)
    terms = lib.reshape(random_sparse(rng, 4 * size, size, 2) @ x - 2, (size, 4), order="C")
    return lib.Minimize(rng.standard_normal(size) @ x), [lib.log_sum_exp(terms, axis=1) <= 0, lib.abs(x) <= 3]


@family(20, 400, 4000)
def saving_and_spending(lib, rng, size):
    wealth, spent, utility = lib.Variable(size + 1), lib.Variable(size), lib.Variable(size)
    growth = wealth[1:] <= 0.9 * wealth[:-1] + lib.log(1 + wealth[:-1]) - spent
    return lib.Maximize(rng.random(size) @ utility), [growth, wealth[0] == 1, wealth >= 0, utility <= lib.log(spent)]


@family(60, 500, 2000)
def entropic_risk(lib, rng, size):
    returns = 0.3 * (rng.standard_normal((size, 25)) + rng.random(25))
    w = lib.Variable(25, nonneg=True)
    limit = lib.log_sum_exp(-3 * returns @ w) <= np.log(size) - 0.4
    return lib.Maximize(lib.mean(lib.log(2 + returns @ w))), [lib.sum(w) == 1, limit]


@family(30, 400, 4000)
def growth_with_production(lib, rng, size):
    capital, spending = lib.Variable(size + 1, nonneg=True), lib.Variable(size)
    output = lib.multiply(rng.uniform(0.9, 1.1, size), lib.power(capital[:-1], 0.36))
    rows = [capital[0] == 1, capital[1:] <= 0.9 * capital[:-1] + output - spending]
    return lib.Maximize(lib.sum(lib.power(spending, 0.7))), rows


@family(60, 400, 2000)
def fit_in_a_power_ball(lib, rng, size):
    X, w = rng.standard_normal((size, 25)), lib.Variable(25)
    y = X @ rng.standard_normal(25) + rng.standard_normal(size)
    return lib.Minimize(lib.norm1(w)), [lib.pnorm(X @ w - y, 1.4) <= 2 * size ** (1 / 1.4)]


@family(100, 3000, 30000)
def ordered_logistic(lib, rng, size):
    X, y = regression(rng, size, 40)
    w = lib.Variable(40)
    loss = lib.sum(lib.logistic(-lib.multiply(np.sign(y), X @ w)))
    return lib.Minimize(loss + lib.sum_squares(w)), [rng.standard_normal((30, 40)) @ w <= 1]


# Matrices.


@family(10, 60, 250)
def cut_relaxation(lib, rng, size):
    X = lib.Variable((size, size), PSD=True)
    return lib.Maximize(lib.sum(lib.multiply(symmetric_noise(rng, size), X))), [lib.diag(X) == 1]


@family(20, 70, 160)
def stable_set_bound(lib, rng, size):
    first, second = np.nonzero(np.triu(rng.random((size, size)) < 0.15, 1))
    X = lib.Variable((size, size), PSD=True)
    return lib.Maximize(lib.sum(X)), [lib.trace(X) == 1, X[first, second] == 0]


@family(4, 15, 35)
def lyapunov(lib, rng, size):
    P = lib.Variable((size, size), symmetric=True)
    systems = [0.5 * rng.standard_normal((size, size)) / np.sqrt(size) - np.eye(size) for _ in range(3)]
    return lib.Minimize(lib.trace(P)), [A.T @ P + P @ A << -np.eye(size) for A in systems]


@family(8, 40, 100)
def least_eigenvalue(lib, rng, size):
    x = lib.Variable(size)
    basis = np.column_stack([symmetric_noise(rng, size).ravel() for _ in range(size)])
    matrix = lib.reshape(basis @ x, (size, size), order="C") + symmetric_noise(rng, size)
    return lib.Minimize(lib.lambda_max(matrix)), []


@family(30, 150, 500)
def sparse_inequality(lib, rng, size):
    y = lib.Variable(size)
    children = np.arange(1, size)
    parents = np.maximum(children - rng.integers(1, 8, (2, size - 1)), 0)
    weights = sp.csr_matrix((rng.standard_normal(parents.size), (np.tile(children, 2), parents.ravel())), (size, size))
    return lib.Minimize(rng.uniform(1, 2, size) @ y), [lib.diag(y) >> (weights + weights.T).toarray()]


@family(5, 40, 200)
def filtering_bounds(lib, rng, size):
    A = 0.9 * np.linalg.qr(rng.standard_normal((4, 4)))[0]
    bounds = [lib.Variable((4, 4), symmetric=True) for _ in range(size)]
    rows = [later - A @ earlier @ A.T >> np.diag(rng.random(4)) for earlier, later in zip(bounds, bounds[1:])]
    return lib.Minimize(sum(map(lib.trace, bounds))), [*rows, bounds[0] >> np.eye(4)]


@family(5, 30, 120)
def scheduled_gains(lib, rng, size):
    matrices = [lib.Variable((8, 8), PSD=True) for _ in range(size)]
    rows = [matrices[0][:5, :5] == 100 * np.eye(5)]
    for earlier, later in zip(matrices, matrices[1:]):
        step = np.hstack([np.eye(5), np.zeros((5, 3))]) + 0.1 * rng.standard_normal((5, 8))
        rows.append(later[:5, :5] == step @ earlier @ step.T + 0.01 * np.eye(5))
    return lib.Minimize(sum(map(lib.trace, matrices))), rows


@family(10, 50, 150)
def nearest_correlation(lib, rng, size):
    X = lib.Variable((size, size), PSD=True)
    return lib.Minimize(lib.sum_squares(X - 0.4 * symmetric_noise(rng, size))), [lib.diag(X) == 1, X >= -0.2]


@family(10, 35, 90)
def exact_completion(lib, rng, size):
    truth = rng.standard_normal((size, 2)) @ rng.standard_normal((2, size))
    seen = np.nonzero(rng.random((size, size)) < 0.4)
    X = lib.Variable((size, size))
    return lib.Minimize(lib.normNuc(X)), [X[seen] == truth[seen]]


@family(10, 30, 70)
def low_rank_and_sparse(lib, rng, size):
    data = rng.standard_normal((size, 2)) @ rng.standard_normal((2, size)) + 5 * (rng.random((size, size)) < 0.05)
    L, S = lib.Variable((size, size)), lib.Variable((size, size))
    return lib.Minimize(lib.normNuc(L) + lib.norm1(S) / np.sqrt(size)), [lib.norm(L + S - data, "fro") <= 0.02 * size]


@family(8, 25, 60)
def nonnegative_clustering(lib, rng, size):
    points = rng.standard_normal((size, 3)) + 3 * np.eye(3)[np.arange(size) % 3]
    X = lib.Variable((size, size), PSD=True)
    rows = [X >= 0, lib.sum(X, axis=1) == 1, lib.trace(X) == 3]
    return lib.Maximize(lib.sum(lib.multiply(points @ points.T, X))), rows


@family(30, 300, 2000)
def covering_ellipsoid(lib, rng, size):
    A, b = lib.Variable((5, 5), PSD=True), lib.Variable((1, 5))
    images = rng.standard_normal((size, 5)) @ A + np.ones((size, 1)) @ b
    return lib.Maximize(lib.log_det(A)), [lib.norm(images, 2, axis=1) <= 1]
