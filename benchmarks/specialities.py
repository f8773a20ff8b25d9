"""Models beyond the paper's, each with the solver that was written for it alone.

A race is a function from a data folder to its model, its peer, and the objective by which both are judged.
"""

import subprocess
import tempfile
from collections.abc import Callable
from typing import NamedTuple

import datasets
import numpy as np

import hpmodel as hp


class Race(NamedTuple):
    model: Callable  # () -> the problem, and the variable that holds the answer
    objective: Callable  # answer -> its value; infinite if it is infeasible
    peer: str = ""
    rival: Callable | None = None  # tolerance -> answer, or (answer, seconds) if it keeps its own time
    data_bytes: int = 0  # the size of the data, where the peak memory is compared with it


def in_r(call, tol, **arrays):
    with tempfile.TemporaryDirectory() as folder:
        lines = []
        for name, array in arrays.items():
            array.T.tofile(f"{folder}/{name}")
            lines.append(f'{name} <- drop(matrix(readBin("{name}", "double", {array.size}), {len(array)}))')
        lines += [f'loadNamespace("{call.split("::")[0]}"); tol <- {tol}', f"s <- system.time(w <- {call})[[3]]"]
        lines.append('writeBin(c(s, as.vector(w)), "out")')
        subprocess.run(["Rscript", "-e", "; ".join(lines)], cwd=folder, check=True, capture_output=True)
        out = np.fromfile(f"{folder}/out")
    return out[1:], out[0]


def minimised(cost, variable, *constraints):
    return hp.Problem(hp.Minimize(cost), list(constraints)), variable


def correlated(n, p, support):
    """Neighbouring columns have the correlation 0.6."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((p, n))
    for column in range(1, p):
        X[column] = 0.6 * X[column - 1] + 0.8 * X[column]
    signal = X[support].T @ rng.standard_normal(len(support))
    return X.T, signal + signal.std() / 3 * rng.standard_normal(n)


def lasso(folder, share=1 / 20):
    X, y = correlated(1000, 10_000, np.arange(0, 10_000, 200))
    weight = share * np.abs(X.T @ y).max() / 1000

    def rival(tol):
        from celer import Lasso

        return Lasso(weight, tol=tol, fit_intercept=False, max_iter=200).fit(X, y).coef_

    return Race(
        lambda: minimised(hp.sum_squares(X @ (w := hp.Variable(10_000)) - y) / 2000 + weight * hp.norm1(w), w),
        lambda w: np.sum((X @ w - y) ** 2) / 2000 + weight * np.abs(w).sum(),
        "celer",
        rival,
    )


def weak_lasso(folder):
    return lasso(folder, 1 / 500)


def group_lasso(folder):
    X, y = correlated(1000, 10_000, np.arange(10_000).reshape(-1, 10)[::50].ravel())
    weight = np.linalg.norm((X.T @ y).reshape(-1, 10), axis=1).max() / 1000 / 20

    def model():
        w = hp.Variable(10_000)
        groups = hp.sum(hp.norm(hp.reshape(w, (1000, 10), order="C"), axis=1))
        return minimised(hp.sum_squares(X @ w - y) / 2000 + weight * groups, w)

    def objective(w):
        return np.sum((X @ w - y) ** 2) / 2000 + weight * np.linalg.norm(w.reshape(-1, 10), axis=1).sum()

    def rival(tol):
        from celer import GroupLasso

        return GroupLasso(10, weight, tol=tol, fit_intercept=False).fit(X, y).coef_

    return Race(model, objective, "celer", rival)


def square_root_lasso(folder):
    X, y = correlated(500, 5000, np.arange(0, 5000, 200))
    weight = np.abs(X.T @ y).max() / np.linalg.norm(y) / 5

    def rival(tol):
        from skglm.experimental import SqrtLasso

        return SqrtLasso(weight, tol=tol, fit_intercept=False).fit(X, y).coef_

    return Race(
        lambda: minimised(hp.norm(X @ (w := hp.Variable(5000)) - y) + weight * hp.norm1(w), w),
        lambda w: np.linalg.norm(X @ w - y) + weight * np.abs(w).sum(),
        "skglm",
        rival,
    )


def hinge_loss(folder):
    (X, y), ridge = datasets.load("a9a", folder)[0], 1e-3

    def model():
        w = hp.Variable(X.shape[1])
        return minimised(hp.mean(hp.pos(1 - hp.multiply(y, X @ w))) + ridge / 2 * hp.sum_squares(w), w)

    def rival(tol):
        from sklearn.svm import LinearSVC

        fit = LinearSVC(loss="hinge", C=1 / (ridge * len(y)), fit_intercept=False, tol=tol, max_iter=10**6)
        return fit.set_params(random_state=0).fit(X, y).coef_[0]

    return Race(model, lambda w: np.maximum(1 - y * (X @ w), 0).mean() + ridge / 2 * w @ w, "liblinear", rival)


def quantile_regression(folder, size=200_000):
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(size), rng.standard_normal((size, 19))])
    y = X @ rng.standard_normal(20) + rng.standard_t(3, size)
    return Race(
        lambda: minimised(hp.sum(hp.scalene(y - X @ (w := hp.Variable(20)), 0.8, 0.2)), w),
        lambda w: np.maximum(0.8 * (y - X @ w), 0.2 * (X @ w - y)).sum(),
        "R quantreg",
        lambda tol: in_r("quantreg::rq.fit.pfn(X, y, 0.8, eps = tol)$coefficients", tol, X=X, y=y),
    )


def isotonic_regression(folder, size=200_000):
    from scipy.optimize import isotonic_regression

    y = np.linspace(0, 3, size) + np.random.default_rng(0).standard_normal(size)
    return Race(
        lambda: minimised(hp.sum_squares((x := hp.Variable(size)) - y), x, hp.diff(x) >= 0),
        lambda x: np.sum((x - y) ** 2) if np.diff(x).min() >= -1e-9 else np.inf,
        "SciPy",
        lambda tol: isotonic_regression(y).x,
    )


def total_variation(folder, size=128):
    from sklearn.datasets import load_sample_image

    clean = load_sample_image("china.jpg").mean(axis=2)[-size:, :size] / 255
    noisy = clean + 0.1 * np.random.default_rng(0).standard_normal(clean.shape)

    def model():
        """The last row and column count too, as they do for the peer."""
        U = hp.Variable(noisy.shape)
        return minimised(hp.sum_squares(U - noisy) / 2 + 0.1 * (hp.tv(U) + hp.tv(U[-1]) + hp.tv(U[:, -1])), U)

    def objective(U):
        steps = np.diff(U, axis=0, append=U[-1:]), np.diff(U, axis=1, append=U[:, -1:])
        return np.sum((U - noisy) ** 2) / 2 + 0.1 * np.hypot(*steps).sum()

    def rival(tol):
        from skimage.restoration import denoise_tv_chambolle

        return denoise_tv_chambolle(noisy, 0.1, eps=tol, max_num_iter=10**6)

    return Race(model, objective, "scikit-image", rival)


def entropic_transport(folder):
    from scipy.special import entr

    rng = np.random.default_rng(0)
    sources, sinks, (a, b) = rng.random((500, 1, 2)), rng.random((500, 2)), rng.dirichlet(np.full(500, 5), 2)
    costs = ((sources - sinks) ** 2).sum(axis=2)

    def model():
        P = hp.Variable(costs.shape)
        cost = hp.sum(hp.multiply(costs, P)) - 0.01 * hp.sum(hp.entr(P))
        return minimised(cost, P, hp.sum(P, axis=1) == a, hp.sum(P, axis=0) == b)

    def objective(P):
        violation = max(np.abs(P.sum(axis=1) / a - 1).max(), np.abs(P.sum(axis=0) / b - 1).max())
        return np.vdot(costs, P) - 0.01 * entr(P).sum() if violation <= 1e-6 else np.inf

    def rival(tol):
        import ot

        return ot.sinkhorn(a, b, costs, 0.01, stopThr=tol, numItermax=10**5)

    return Race(model, objective, "POT", rival)


def mixture_weights(folder):
    rng = np.random.default_rng(0)
    draws = rng.standard_t(4, 20_000) * (rng.random(20_000) < 0.5) + rng.standard_normal(20_000)
    spreads = np.hypot(1, np.geomspace(0.1, 2 * np.abs(draws).max(), 100))
    L = np.exp(-((draws[:, None] / spreads) ** 2) / 2) / spreads
    return Race(
        lambda: minimised(-hp.mean(hp.log(L @ (x := hp.Variable(100)))), x, x >= 0, hp.sum(x) == 1),
        lambda x: -np.log(L @ x / x.sum()).mean(),
        "R mixsqp",
        lambda tol: in_r("mixsqp::mixsqp(L, control = list(convtol.sqp = tol, verbose = FALSE))$x", tol, L=L),
    )


def latent_graphical_lasso(folder):
    C, weights = datasets.load("stocks", folder)[0][0][:200, :200], 0.1 * (1 - np.eye(200))

    def model():
        S, L = hp.Variable(C.shape, symmetric=True), hp.Variable(C.shape, PSD=True)
        fit = hp.sum(hp.multiply(C, S - L)) - hp.log_det(S - L)
        return minimised(fit + hp.sum(hp.multiply(weights, hp.abs(S))) + hp.trace(L), hp.vstack([S, L]))

    def objective(both):
        S, L = np.split(both, 2)
        return np.vdot(C, S - L) - np.linalg.slogdet(S - L)[1] + np.vdot(weights, np.abs(S)) + np.trace(L)

    def rival(tol):
        from gglasso.solver.single_admm_solver import ADMM_SGL

        found = ADMM_SGL(C, 0.1, np.eye(200), tol=tol, rtol=tol, latent=True, mu1=1.0, max_iter=5000)[0]
        return np.vstack([found["Theta"], found["L"]])

    return Race(model, objective, "GGLasso", rival)


def multinomial_regression(folder):
    X, labels = datasets.digits(folder)
    chosen = np.eye(10)[labels]

    def model():
        scores = X @ (W := hp.Variable((X.shape[1], 10)))
        loss = hp.sum(hp.log_sum_exp(scores, axis=1)) - hp.sum(hp.multiply(chosen, scores))
        return minimised(loss / len(X) + 1e-3 * hp.sum(hp.abs(W)), W)

    def objective(W):
        return (np.logaddexp.reduce(X @ W, axis=1).sum() - np.vdot(chosen, X @ W)) / len(X) + 1e-3 * np.abs(W).sum()

    return Race(model, objective)


RACES = [
    lasso, weak_lasso, group_lasso, square_root_lasso, hinge_loss, quantile_regression, isotonic_regression,
    total_variation, entropic_transport, mixture_weights, latent_graphical_lasso, multinomial_regression,
]  # fmt: skip
# Each at two sizes, the second with ten times the data.
GROWTH = {isotonic_regression: (200_000, 2_000_000), total_variation: (128, 405), quantile_regression: (10**5, 10**6)}
