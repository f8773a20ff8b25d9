"""The paper's models with the penalties and constraints that people add to them, each against what they would use.

Where no package exists, the peer is the short loop that one would write in NumPy.
"""

import datasets
import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse as sp
from contestants import ACCURACY
from sklearn.datasets import load_sample_image
from specialities import Race, minimised

import hpmodel as hp

MOST_ITERATIONS = 20_000  # of a plain ADMM


def written_twice(build, objective, peer="CVXPY"):
    """Race against CVXPY with Clarabel on the same text. `build` takes the library."""

    def rival(tol):
        import cvxpy

        problem, variable = build(cvxpy)
        # A looser tolerance never reaches the accuracy, and each try takes many seconds.
        tol = min(tol, ACCURACY)
        problem.solve(solver="CLARABEL", tol_gap_rel=tol, tol_feas=tol)
        return variable.value

    return Race(lambda: build(hp), objective, peer, rival)


# Images


def photograph(side):
    """The same square picture at any resolution."""
    grey = load_sample_image("china.jpg").mean(axis=2) / 255
    pixels = np.arange(side) * len(grey) // side
    return grey[np.ix_(pixels, pixels)]


def photon_race(blur, peak, background, weight, side):
    def blurred(U):
        return U if blur is None else blur @ U @ blur

    counts = np.random.default_rng(0).poisson(blurred(peak * photograph(side)) + background)

    def build(library):
        U = library.Variable((side, side), nonneg=True)
        rates = blurred(U) + background
        fit = library.sum(rates) - library.sum(library.multiply(counts, library.log(rates)))
        return library.Problem(library.Minimize(fit + weight * library.tv(U))), U

    def objective(U):
        U = np.maximum(U, 0)
        rates = blurred(U) + background
        variation = np.hypot(np.diff(U, axis=0)[:, :-1], np.diff(U, axis=1)[:-1]).sum()
        return np.sum(rates - counts * np.log(rates)) + weight * variation

    return written_twice(build, objective)


def photon_denoising(folder, side=128):
    return photon_race(None, peak=20, background=0.5, weight=0.3, side=side)


def photon_deblurring(folder, side=128):
    blur = sp.diags([1, 4, 6, 4, 1], range(-2, 3), (side, side), dtype=float, format="csr") / 16
    return photon_race(blur, peak=30, background=0.1, weight=0.1, side=side)


# Covariance


def stock_correlation(folder, order):
    (correlation, _), _ = datasets.load("stocks", folder)
    return correlation[:order, :order]


def likelihood(S, X):
    return np.vdot(S, X) - np.linalg.slogdet(X)[1]


def soft_thresholded(V, threshold):
    return V - np.clip(V, -threshold, threshold)


def plain_admm(S, weight, shrink_eigenvalues, tol):
    """The usual ADMM for the graphical lasso, with a penalty of one. The constraint acts in the eigenvalue step."""
    Z = np.eye(len(S))
    U = np.zeros_like(Z)
    for _ in range(MOST_ITERATIONS):
        eigenvalues, basis = np.linalg.eigh(Z - U - S)
        X = basis * shrink_eigenvalues(eigenvalues) @ basis.T
        previous, Z = Z, soft_thresholded(X + U, weight)
        U += X - Z
        if max(np.linalg.norm(X - Z), np.linalg.norm(Z - previous)) < tol * np.linalg.norm(Z):
            break
    return X


def prox_of_log(v):
    return (v + np.sqrt(v**2 + 4)) / 2


def constrained_lasso_race(S, constraints, violation, shrink_eigenvalues):
    def model():
        X = hp.Variable(S.shape, symmetric=True)
        return minimised(hp.trace(S @ X) - hp.log_det(X) + 0.05 * hp.norm1(X), X, *constraints(X))

    def objective(X):
        return likelihood(S, X) + 0.05 * np.abs(X).sum() if violation(X) < ACCURACY else np.inf

    return Race(model, objective, "plain ADMM", lambda tol: plain_admm(S, 0.05, shrink_eigenvalues, tol))


def trace_bound(folder, order=200):
    def within_trace(v):
        def excess(multiplier):
            return prox_of_log(v - multiplier).sum() - order

        return prox_of_log(v if excess(0) <= 0 else v - scipy.optimize.brentq(excess, 0, 1e3))

    S = stock_correlation(folder, order)
    return constrained_lasso_race(S, lambda X: [hp.trace(X) <= order], lambda X: X.trace() / order - 1, within_trace)


def bounded_eigenvalues(folder, order=200):
    def constraints(X):
        return [X >> 0.1 * np.eye(order), X << 2 * np.eye(order)]

    def violation(X):
        eigenvalues = np.linalg.eigvalsh(X)
        return max(0.1 - eigenvalues[0], eigenvalues[-1] - 2)

    S = stock_correlation(folder, order)
    return constrained_lasso_race(S, constraints, violation, lambda v: np.clip(prox_of_log(v), 0.1, 2))


def nuclear_norm(folder, order=200):
    """This one has a closed form, so it has no race."""
    S = stock_correlation(folder, order)
    target = 2 * np.eye(order)

    def model():
        X = hp.Variable(S.shape, symmetric=True)
        return minimised(hp.trace(S @ X) - hp.log_det(X) + 0.5 * hp.normNuc(X - target), X)

    return Race(model, lambda X: likelihood(S, X) + 0.5 * np.linalg.norm(X - target, "nuc"))


def group_graphical_lasso(folder, order=100):
    root = np.linalg.cholesky(stock_correlation(folder, order))
    samples = np.random.default_rng(0).standard_normal((3, order, 400))
    S = np.array([np.corrcoef(root @ sample) for sample in samples])
    off = 1 - np.eye(order)

    def model():
        matrices = [hp.Variable((order, order), symmetric=True) for _ in S]
        fit = sum(hp.trace(sample @ K) - hp.log_det(K) for sample, K in zip(S, matrices))
        links = hp.vstack([hp.vec(hp.multiply(off, K), order="C") for K in matrices])
        penalty = 0.1 * hp.sum(hp.abs(links)) + 0.05 * hp.sum(hp.norm(links, 2, axis=0))
        return minimised(fit + penalty, hp.vstack(matrices))

    def objective(answer):
        matrices = answer.reshape(S.shape)
        links = off * matrices
        return (
            sum(map(likelihood, S, matrices)) + 0.1 * np.abs(links).sum() + 0.05 * np.linalg.norm(links, axis=0).sum()
        )

    def rival(tol):
        from gglasso.solver.admm_solver import ADMM_MGL

        start = np.array([np.eye(order)] * len(S))
        return ADMM_MGL(S, 0.1, 0.05, "GGL", start, tol=tol, rtol=tol, max_iter=MOST_ITERATIONS)[0]["Theta"]

    return Race(model, objective, "GGLasso", rival)


def graph_laplacian(folder, order=100):
    S = stock_correlation(folder, order)
    i, j = np.triu_indices(order, 1)
    nodes = sp.eye_array(order, format="csr")
    incidence = (nodes[i] - nodes[j]).T
    distances = S[i, i] + S[j, j] - 2 * S[i, j]

    def model():
        w = hp.Variable(len(i), nonneg=True)
        laplacian = incidence @ hp.diag(w) @ incidence.T
        return minimised(hp.trace(S @ laplacian) - hp.log_det(laplacian + 1 / order), w)

    def value_and_gradient(w):
        links = np.zeros(S.shape)
        links[i, j] = links[j, i] = w
        shifted = np.diag(links.sum(axis=1)) - links + 1 / order
        try:
            factor = np.linalg.cholesky(shifted)
        except np.linalg.LinAlgError:
            return 1e10, distances
        X = np.linalg.inv(shifted)
        return distances @ w - 2 * np.log(factor.diagonal()).sum(), distances - (X[i, i] + X[j, j] - 2 * X[i, j])

    def rival(tol):
        start = np.full(len(i), 1 / order)
        bounds = scipy.optimize.Bounds(0, np.inf)
        options = {"ftol": tol, "gtol": 0}
        return scipy.optimize.minimize(value_and_gradient, start, jac=True, bounds=bounds, options=options).x

    return Race(model, lambda w: value_and_gradient(w)[0], "L-BFGS-B", rival)


# Classification and design


def discrimination(folder):
    images, digits = datasets.digits(folder)
    is_chosen = (digits == 4) | (digits == 9)
    X = images[is_chosen]
    y = np.where(digits[is_chosen] == 4, 1.0, -1.0)

    def build(library):
        w, b, slack = library.Variable(X.shape[1]), library.Variable(1), library.Variable(len(y), nonneg=True)
        cost = library.sum(library.inv_pos(library.multiply(y, X @ w + b) + slack)) + 10 * library.sum(slack)
        return library.Problem(library.Minimize(cost), [library.norm(w) <= 1]), library.hstack([w, b])

    def objective(answer):
        w, b = answer[:-1], answer[-1]
        margins = y * (X @ w / max(np.linalg.norm(w), 1) + b)
        slack = np.maximum(10**-0.5 - margins, 0)
        return np.sum(1 / (margins + slack) + 10 * slack)

    return written_twice(build, objective)


def capped_barrier(V, total, tol):
    """A barrier method for the bounds. Each Newton system is a diagonal plus a low rank, which Woodbury solves."""
    count, order = V.shape
    rows, columns = np.triu_indices(order)
    x = np.full(count, total / count)

    def merit(x, mu):
        return -np.linalg.slogdet(V.T * x @ V)[1] - mu * np.log(x * (1 - x)).sum()

    mu = 1 / count
    while 2 * count * mu > tol:
        decrement = np.inf
        while decrement > 0.1 * count * mu:
            W = scipy.linalg.solve_triangular(np.linalg.cholesky(V.T * x @ V), V.T, lower=True)
            B = W[rows] * W[columns] * np.where(rows == columns, 1, 2**0.5)[:, None]
            gradient = -(W**2).sum(axis=0) - mu / x + mu / (1 - x)
            inverse_diagonal = 1 / (mu / x**2 + mu / (1 - x) ** 2)
            scaled = B * inverse_diagonal
            sides = np.array([gradient, np.ones(count)]) * inverse_diagonal
            of_gradient, of_ones = sides - np.linalg.solve(np.eye(len(B)) + scaled @ B.T, B @ sides.T).T @ scaled
            step = of_gradient.sum() / of_ones.sum() * of_ones - of_gradient
            decrement = -gradient @ step
            length = min(1, 0.99 / np.max(np.where(step < 0, -step / x, step / (1 - x))))
            before = merit(x, mu)
            while merit(x + length * step, mu) > before - 0.1 * length * decrement and length > 1e-12:
                length /= 2
            x = x + length * step
        mu /= 10
    return x


def capped_design(folder, count=100_000, total=1000):
    V = np.vander(3 * np.arange(1, count + 1) / count, 4, increasing=True)

    def model():
        x = hp.Variable(count)
        return hp.Problem(hp.Maximize(hp.log_det(V.T @ hp.diag(x) @ V)), [x >= 0, x <= 1, hp.sum(x) == total]), x

    def objective(x):
        return np.linalg.slogdet(V.T * x @ V)[1] if abs(x.sum() / total - 1) < ACCURACY else np.inf

    return Race(model, objective, "a plain barrier method", lambda tol: capped_barrier(V, total, tol))


RACES = [
    photon_denoising,
    photon_deblurring,
    trace_bound,
    bounded_eigenvalues,
    nuclear_norm,
    group_graphical_lasso,
    graph_laplacian,
    discrimination,
    capped_design,
]
# The second size has sixteen times the pixels.
GROWTH = {photon_denoising: (128, 512)}
