"""Generated models without a tuned shape. Each is written once, for hpmodel or CVXPY."""

import numpy as np
import scipy.sparse as sp


def _graph(rng, order, count):
    ends = rng.integers(order, size=(count, 2))
    return np.unique(np.sort(ends[ends[:, 0] != ends[:, 1]]), axis=0).T


def _laplacian(rng, order):
    edges = np.zeros((order, order))
    edges[tuple(_graph(rng, order, 4 * order))] = 1
    return np.diag((edges + edges.T).sum(axis=0)) - edges - edges.T


def _entries(order, first, second):
    """Rows that read the symmetric parts of single entries of a flattened matrix."""
    places = np.column_stack([first * order + second, second * order + first]).ravel()
    return sp.csr_array((np.full(len(places), 0.5), (np.arange(len(places)) // 2, places)), (len(first), order**2))


def maximum_cut(rng, order=200):
    return -_laplacian(rng, order) / 4, _entries(order, *np.diag_indices(order)), np.ones(order)


def bisection(rng, order=120):
    cost, rows, levels = maximum_cut(rng, order)
    return -cost, sp.vstack([rows, np.ones((1, order**2))], format="csr"), np.append(levels, 0)


def lovasz_number(rng, order=100):
    rows = sp.vstack([np.eye(order).reshape(1, -1), _entries(order, *_graph(rng, order, 800))], format="csr")
    return -np.ones((order, order)), rows, np.eye(1, rows.shape[0])[0]


def dense_rows(rng, order=40):
    rows = rng.standard_normal((150, order, order))
    rows = (rows + rows.swapaxes(1, 2)).reshape(150, -1)
    return np.cov(rng.standard_normal((order, 2 * order))), sp.csr_array(rows), rows @ np.eye(order).ravel()


# C, A and b of: minimise <C, X> over semidefinite X with A vec(X) = b.
STANDARD_FORMS = [maximum_cut, bisection, lovasz_number, dense_rows]


def in_standard_form(lib, cost, rows, levels):
    X = lib.Variable(cost.shape, symmetric=True)
    return lib.Minimize(lib.sum(lib.multiply(cost, X))), [rows @ lib.vec(X, order="C") == levels, X >> 0]


def common_lyapunov_function(lib, rng, order=20):
    P = lib.Variable((order, order), symmetric=True)
    plants = [rng.standard_normal((order, order)) / order**0.5 - 1.6 * np.eye(order) for _ in range(3)]
    return lib.Minimize(lib.trace(P)), [P >> np.eye(order), *(A.T @ P + P @ A << -np.eye(order) for A in plants)]


def e_optimal_design(lib, rng):
    V, x = rng.standard_normal((1000, 12)), lib.Variable(1000, nonneg=True)
    return lib.Maximize(lib.lambda_min(V.T @ lib.diag(x) @ V)), [lib.sum(x) == 1]


def choice_of_sensors(lib, rng):
    V, x = rng.standard_normal((500, 25)), lib.Variable(500)
    return lib.Maximize(lib.log_det(V.T @ lib.diag(x) @ V)), [x >= 0, x <= 1, lib.sum(x) == 60]


def shortfall_portfolio(lib, rng):
    returns, w, level = rng.standard_t(5, (3000, 60)) / 100 + 5e-4, lib.Variable(60, nonneg=True), lib.Variable()
    return lib.Minimize(level + lib.sum(lib.pos(-returns @ w - level)) / 150), [lib.sum(w) == 1]


def reservoir(lib, rng, days=6000):
    release, inflow = lib.Variable(days), rng.exponential(1, days)
    volume = 20 + lib.cumsum(inflow - release)
    return lib.Maximize(rng.uniform(1, 3, days) @ release), [release >= 0, release <= 3, volume >= 0, volume <= 40]


def fair_rates(lib, rng):
    rates, links = lib.Variable(4000), sp.diags_array(rng.random(6) + 0.5, offsets=range(0, 18, 3), shape=(3990, 4000))
    return lib.Maximize(lib.sum(lib.log(rates))), [links.tocsr() @ rates <= rng.uniform(1, 5, 3990)]


def small_portfolio(lib, rng):
    w, risk = lib.Variable(20), np.cov(rng.standard_normal((20, 60)))
    return lib.Minimize(lib.quad_form(w, risk)), [lib.sum(w) == 1, w >= 0, rng.random(20) @ w >= 0.6]


def small_cone_program(lib, rng):
    x, balls = lib.Variable(10), rng.standard_normal((3, 8, 10))
    return lib.Minimize(rng.standard_normal(10) @ x), [lib.norm(A @ x - 1) <= 4 for A in balls]


def small_entropy(lib, rng):
    x, A = lib.Variable(20), rng.standard_normal((6, 20))
    return lib.Maximize(lib.sum(lib.entr(x))), [A @ x <= A @ rng.dirichlet(np.ones(20)), lib.sum(x) == 1]


MODELS = [common_lyapunov_function, e_optimal_design, choice_of_sensors, shortfall_portfolio, reservoir, fair_rates]
SMALL_MODELS = [small_portfolio, small_cone_program, small_entropy]
