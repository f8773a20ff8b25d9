"""Statisticians' models beyond the plain regressions, each with the package that its users would otherwise take."""

import datasets
import numpy as np
import scipy.sparse as sp
from scipy.linalg import solve_banded
from scipy.special import huber, kl_div
from specialities import Race, correlated, in_r, minimised

import hpmodel as hp


def cox_lasso(folder, subjects=2000, genes=20_000, distinct_times=130):
    """Subjects are in the order of their times, and ties are treated as Breslow does."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((subjects, genes))
    death = rng.exponential(np.exp(-X[:, :10] @ np.linspace(-0.6, 0.6, 10)))
    censoring = rng.exponential(2, subjects)
    order = np.argsort(np.minimum(death, censoring))
    X, events = X[order], (death < censoring)[order].astype(float)
    starts = np.linspace(0, subjects, distinct_times, endpoint=False).astype(int)
    deaths = np.add.reduceat(events, starts)
    weight = 0.05

    def model():
        beta = hp.Variable(genes)
        risk = X @ beta
        loss = sum(count * hp.log_sum_exp(risk[start:]) for count, start in zip(deaths, starts) if count)
        return minimised((loss - events @ risk) / subjects + weight * hp.norm1(beta), beta)

    def objective(beta):
        risk = X @ beta
        tails = np.logaddexp.accumulate(risk[::-1])[::-1]
        return (deaths @ tails[starts] - events @ risk) / subjects + weight * np.abs(beta).sum()

    def rival(tol):
        # A censored subject is at risk at its own time, so it must leave later than those who die then.
        times = np.searchsorted(starts, np.arange(subjects), side="right") + (1 - events) / 2
        options = f"lambda = {weight}, standardize = FALSE, thresh = tol"
        call = f'glmnet::glmnet(X, cbind(time = times, status = events), "cox", {options})$beta'
        return in_r(call, tol, X=X, times=times, events=events)

    return Race(model, objective, "R glmnet", rival, data_bytes=X.nbytes)


def untied_cox_lasso(folder, subjects):
    """Every death has a risk set of its own."""
    return cox_lasso(folder, subjects, genes=100, distinct_times=subjects)


def tied_cox_lasso(folder, subjects):
    return cox_lasso(folder, subjects, genes=2000)


def slope(folder):
    from scipy.stats import norm

    X, y = correlated(300, 1000, np.arange(0, 1000, 50))
    weights = y.std() / 3 / np.sqrt(300) * norm.isf(0.05 * np.arange(1, 1001) / 1000)

    def model():
        w = hp.Variable(1000)
        return minimised(hp.sum_squares(X @ w - y) / 600 + hp.dotsort(hp.abs(w), weights), w)

    def rival(tol):
        from skglm import GeneralizedLinearEstimator
        from skglm.datafits import Quadratic
        from skglm.penalties import SLOPE
        from skglm.solvers import FISTA

        solver = FISTA(max_iter=10**5, tol=tol, opt_strategy="fixpoint")
        return GeneralizedLinearEstimator(Quadratic(), SLOPE(weights), solver).fit(X, y).coef_

    return Race(model, lambda w: np.sum((X @ w - y) ** 2) / 600 + np.sort(np.abs(w))[::-1] @ weights, "skglm", rival)


def robust_smoother(folder, steps=20_000):
    """Huber losses on the readings of a position, and on the shocks to a model of constant acceleration."""
    dt = 0.01
    readings = np.sin(3 * dt * np.arange(steps)) + 0.1 * np.random.default_rng(0).standard_t(2, steps)
    dynamics = np.array([[1, dt, dt**2 / 2], [0, 1, dt], [0, 0, 1]])
    covariance = np.array([[dt**4 / 20, dt**3 / 8, dt**2 / 6], [dt**3 / 8, dt**2 / 3, dt / 2], [dt**2 / 6, dt / 2, 1]])
    whitening = np.linalg.inv(np.linalg.cholesky(1e-3 * dt * covariance))

    def model():
        x = hp.Variable((3, steps))
        shocks = whitening @ (x[:, 1:] - dynamics @ x[:, :-1])
        return minimised(hp.sum(hp.huber(shocks, 6)) + hp.sum(hp.huber(readings - x[0], 1)), x)

    def objective(x):
        shocks = whitening @ (x[:, 1:] - dynamics @ x[:, :-1])
        return 2 * huber(6, shocks).sum() + 2 * huber(1, readings - x[0]).sum()

    def rival(tol):
        later, earlier = sp.eye_array(steps - 1, steps, k=1), sp.eye_array(steps - 1, steps)
        shocks = sp.kron(later, whitening) - sp.kron(earlier, whitening @ dynamics)
        rows = sp.vstack([shocks, sp.kron(sp.eye_array(steps), [[1, 0, 0]])], format="csr")
        targets = np.concatenate([np.zeros(shocks.shape[0]), readings])
        thresholds = np.concatenate([np.full(shocks.shape[0], 6.0), np.ones(steps)])
        return _banded_newton(rows, targets, thresholds, tol).reshape(steps, 3).T

    return Race(model, objective, "banded Newton in SciPy", rival)


def _banded_newton(rows, targets, thresholds, tol):
    """Minimise Huber losses on banded rows. The first step is that of least squares.

    The normal equations are too ill-conditioned to reach the accuracy, so each step solves the augmented system
    [[-I, B], [B', 0]], in which each row stands amid its variables.
    """
    height, width = rows.shape
    entries = rows.tocoo()
    middles = np.bincount(entries.row, entries.col) / np.bincount(entries.row)
    places = np.argsort(np.argsort(np.concatenate([middles, np.arange(width)]), kind="stable"))
    row_places, variable_places = places[:height], places[height:]
    offsets = row_places[entries.row] - variable_places[entries.col]
    half_width = np.abs(offsets).max()

    x = np.zeros(width)
    roots = np.ones(height)
    for _ in range(100):
        residuals = rows @ x - targets
        value = huber(thresholds, residuals).sum()
        gradient = rows.T @ np.clip(residuals, -thresholds, thresholds)
        band = np.zeros((2 * half_width + 1, height + width))
        band[half_width, row_places] = -1
        band[half_width + offsets, variable_places[entries.col]] = roots[entries.row] * entries.data
        band[half_width - offsets, row_places[entries.row]] = roots[entries.row] * entries.data
        right_side = np.zeros(height + width)
        right_side[variable_places] = -gradient
        step = solve_banded((half_width, half_width), band, right_side, overwrite_ab=True)[variable_places]
        if -gradient @ step < tol * value:
            break
        while huber(thresholds, residuals + rows @ step).sum() > value + 1e-4 * gradient @ step:
            step /= 2
        x += step
        roots = np.where(np.abs(rows @ x - targets) <= thresholds, 1.0, 1e-4)
    return x


def unbalanced_transport(folder):
    rng = np.random.default_rng(0)
    costs = ((rng.standard_normal((300, 1, 2)) - rng.standard_normal((300, 2)) - 1) ** 2).sum(axis=2)
    costs /= costs.max()
    a, b = rng.dirichlet(np.full(300, 5)), 1.2 * rng.dirichlet(np.full(300, 5))

    def model():
        P = hp.Variable(costs.shape, nonneg=True)
        margins = hp.sum(hp.kl_div(hp.sum(P, axis=1), a)) + hp.sum(hp.kl_div(hp.sum(P, axis=0), b))
        return minimised(hp.sum(hp.multiply(costs, P)) + 0.01 * hp.sum(hp.kl_div(P, np.outer(a, b))) + margins, P)

    def objective(P):
        margins = kl_div(P.sum(axis=1), a).sum() + kl_div(P.sum(axis=0), b).sum()
        return np.vdot(costs, P) + 0.01 * kl_div(P, np.outer(a, b)).sum() + margins

    def rival(tol):
        from ot.unbalanced import sinkhorn_unbalanced

        return sinkhorn_unbalanced(a, b, costs, 0.01, 1.0, reg_type="kl", stopThr=tol, numItermax=10**5)

    return Race(model, objective, "POT", rival)


def kernel_machine(folder):
    """The dual of a support vector machine. Both sides begin with the kernel matrix, which is the peer's best case."""
    from sklearn.metrics.pairwise import rbf_kernel

    X, digits = datasets.digits(folder)
    chosen = np.random.default_rng(0).permutation(len(X))[:3000]
    K = rbf_kernel(X[chosen], gamma=1 / (X.shape[1] * X.var()))
    y = np.where(digits[chosen] < 5, 1.0, -1.0)

    def model():
        alpha = hp.Variable(len(y))
        cost = hp.quad_form(hp.multiply(y, alpha), hp.psd_wrap(K)) / 2 - hp.sum(alpha)
        return minimised(cost, alpha, alpha >= 0, alpha <= 10, y @ alpha == 0)

    def objective(alpha):
        is_feasible = abs(y @ alpha) <= 1e-6 * alpha.sum()
        return (y * alpha) @ K @ (y * alpha) / 2 - alpha.sum() if is_feasible else np.inf

    def rival(tol):
        from sklearn.svm import SVC

        fit = SVC(kernel="precomputed", C=10, tol=tol).fit(K, y)
        return np.bincount(fit.support_, np.abs(fit.dual_coef_[0]), minlength=len(y))

    return Race(model, objective, "libsvm", rival)


RACES = [cox_lasso, slope, robust_smoother, unbalanced_transport, kernel_machine]
# Each at two sizes, the second with ten times the data.
GROWTH = {tied_cox_lasso: (2000, 20_000), untied_cox_lasso: (2000, 20_000), robust_smoother: (20_000, 200_000)}
