"""Each solver as a function of (race, X, y, tol). This file runs in the solver's own environment.

A regression race minimises the mean loss + mu / 2 |w|^2 + rho |w|_1, with no intercept. For a path, rho is a list.
"""

import contextlib
import importlib.util
import io
import json
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import scipy.sparse as sp

ACCURACY = 1e-6


def objective(race, X, y, w):
    if race["model"] == "glasso":
        sign, logarithm = np.linalg.slogdet(w)
        return np.vdot(X, w) - logarithm + race["rho"] * (np.abs(w).sum() - np.trace(w)) if sign > 0 else np.inf
    scores = (X @ w.T).T
    loss = np.logaddexp(0, -y * scores) if race["model"] == "logistic" else np.exp(scores) - y * scores
    return loss.mean(axis=-1) + race["mu"] / 2 * (w * w).sum(axis=-1) + np.asarray(race["rho"]) * np.abs(w).sum(axis=-1)


def modelled(lib, race, X, y, rho):
    if race["model"] == "glasso":
        w = lib.Variable(X.shape, symmetric=True)
        cost = (
            lib.sum(lib.multiply(X, w)) - lib.log_det(w) + rho * lib.sum(lib.abs(lib.multiply(1 - np.eye(len(X)), w)))
        )
        return lib.Problem(lib.Minimize(cost)), w
    w = lib.Variable(X.shape[1])
    t = X @ w
    loss = lib.sum(lib.logistic(-lib.multiply(y, t))) if race["model"] == "logistic" else lib.sum(lib.exp(t)) - y @ t
    cost = loss / len(y) + rho * lib.norm1(w)
    return lib.Problem(lib.Minimize(cost + race["mu"] / 2 * lib.sum_squares(w) if race["mu"] else cost)), w


def hpmodel(race, X, y, tol):
    import hpmodel as hp

    if np.ndim(race["rho"]):
        weight = hp.Parameter(nonneg=True)
        problem, w = modelled(hp, race, X, y, weight)
        return problem.solve_path(weight, race["rho"], tol=tol)[w]
    problem, w = modelled(hp, race, X, y, race["rho"])
    problem.solve(tol=tol)
    return w.value


def cvxpy(race, X, y, tol):
    import cvxpy as cp

    problem, w = modelled(cp, race, X, y, race["rho"])
    problem.solve()
    return w.value


def mixing(race):
    """The total penalty, and the share of it that is l1."""
    total = np.asarray(race["rho"]) + race["mu"]
    return total, float(np.max(race["rho"]) / total.max())


def liblinear(race, X, y, tol):
    from sklearn.linear_model import LogisticRegression

    fit = LogisticRegression(
        l1_ratio=1,
        C=1 / (race["rho"] * len(y)),
        solver="liblinear",
        fit_intercept=False,
        tol=tol,
        max_iter=10**4,
        random_state=0,
    )
    return fit.fit(X, y).coef_[0]


def skglm(race, X, y, tol):
    from skglm import GeneralizedLinearEstimator, datafits, penalties, solvers

    total, share = mixing(race)
    datafit = datafits.Logistic() if race["model"] == "logistic" else datafits.Poisson()
    solver = solvers.ProxNewton(tol=tol, fit_intercept=False, max_iter=200)
    return (
        GeneralizedLinearEstimator(datafit, penalties.L1_plus_L2(float(total), share), solver).fit(X, y).coef_.ravel()
    )


def glum(race, X, y, tol):
    from glum import GeneralizedLinearRegressor

    (total, share), logistic = mixing(race), race["model"] == "logistic"
    fit = GeneralizedLinearRegressor(
        family="binomial" if logistic else "poisson",
        alpha=float(total),
        l1_ratio=share,
        fit_intercept=False,
        gradient_tol=tol,
    )
    return fit.fit(X, (y + 1) / 2 if logistic else y).coef_


def adelie(race, X, y, tol):
    import adelie as ad

    total, share = mixing(race)
    glm = ad.glm.binomial((y + 1) / 2) if race["model"] == "logistic" else ad.glm.poisson(y)
    matrix = ad.matrix.sparse(X.tocsc()) if sp.issparse(X) else np.asfortranarray(X)
    state = ad.grpnet(
        matrix,
        glm,
        alpha=share,
        lmda_path=np.atleast_1d(total),
        intercept=False,
        tol=tol,
        irls_tol=tol,
        early_exit=False,
        progress_bar=False,
    )
    return state.betas.toarray().reshape(*total.shape, -1)


def gglasso(race, X, y, tol):
    from gglasso.solver.single_admm_solver import block_SGL

    return block_SGL(X, race["rho"], np.eye(len(X)), tol=tol, rtol=tol)["Theta"]


def in_r(call, race, X, y, tol):
    """Run one call in R, which times it itself, after a first run. Starting R and passing the data do not count."""
    rows = sp.coo_matrix(X)
    arrays = {"i": rows.row + 1, "j": rows.col + 1, "x": rows.data, "y": y, "total": np.atleast_1d(mixing(race)[0])}
    with tempfile.TemporaryDirectory() as folder:
        lines = []
        for name, array in arrays.items():
            array.astype(float).tofile(f"{folder}/{name}")
            lines.append(f'{name} <- readBin("{name}", "double", {len(array)})')
        lines.append(f"X <- Matrix::sparseMatrix(i, j, x = x, dims = c{X.shape})")
        lines += [] if sp.issparse(X) else ["X <- as.matrix(X)"]
        lines.append(f"tol <- {tol}; run <- function() {call}")
        lines.append('seconds <- system.time(w <- run())[["elapsed"]]')
        lines.append('if (seconds < 2) seconds <- system.time(run())[["elapsed"]]')
        lines.append('writeBin(c(seconds, as.vector(as.matrix(w))), "out")')
        subprocess.run(["Rscript", "-e", "; ".join(lines)], cwd=folder, check=True, capture_output=True)
        out = np.fromfile(f"{folder}/out")
    return out[1:], out[0]


def glmnet(race, X, y, tol):
    family = "binomial" if race["model"] == "logistic" else "poisson"
    options = f"alpha = {mixing(race)[1]}, lambda = total, intercept = FALSE, standardize = FALSE, thresh = tol"
    w, seconds = in_r(f'glmnet::glmnet(X, y, "{family}", {options})$beta', race, X, y, tol)
    return w.reshape(*np.shape(race["rho"]), -1), seconds


def glasso(race, X, y, tol):
    w, seconds = in_r("glasso::glasso(X, total, thr = tol, penalize.diagonal = FALSE)$wi", race, X, y, tol)
    return (w.reshape(X.shape) + w.reshape(X.shape).T) / 2, seconds


SOLVERS = {
    solver.__name__: solver for solver in (hpmodel, cvxpy, liblinear, skglm, glum, adelie, gglasso, glmnet, glasso)
}


def is_installed(name):
    if name not in ("glmnet", "glasso"):
        return importlib.util.find_spec({"liblinear": "sklearn"}.get(name, name)) is not None
    try:
        return subprocess.run(["Rscript", "-e", f"library({name})"], capture_output=True).returncode == 0
    except FileNotFoundError:
        return False


def resident(field):
    """Megabytes of this process, from Linux's accounts; NaN elsewhere."""
    status = Path("/proc/self/status")
    lines = status.read_text().splitlines() if status.exists() else []
    return next((int(line.split()[1]) / 1024 for line in lines if line.startswith(field)), np.nan)


def timed(solver, race, X, y, tol):
    with contextlib.redirect_stdout(io.StringIO()):
        began = time.perf_counter()
        answer = solver(race, X, y, tol)
    w, seconds = answer if isinstance(answer, tuple) else (answer, time.perf_counter() - began)
    optimum = np.array(race["optimum"])
    return seconds, float(np.max((objective(race, X, y, w) - optimum) / np.abs(optimum)))


def compete(name, race, X, y):
    """The best of three warm runs, at the loosest power of ten that is accurate enough."""
    solver = SOLVERS[name]
    for tol in 10.0 ** -np.arange(1, 15):
        try:
            error = timed(solver, race, X, y, tol)[1]
        except (ValueError, IndexError):  # too loose a tolerance can leave a solver without a full answer
            continue
        if error <= ACCURACY or name == "cvxpy":
            with contextlib.suppress(OSError):
                Path("/proc/self/clear_refs").write_text("5")  # resets the peak
            seconds = min(timed(solver, race, X, y, tol)[0] for _ in range(3))
            return {"seconds": seconds, "error": error, "tol": tol, "megabytes": resident("VmHWM")}
    return None


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if len(sys.argv) == 2:
        sys.exit(not is_installed(sys.argv[1]))
    place = Path(sys.argv[2])
    features = sp.load_npz(place / "X.npz") if (place / "X.npz").exists() else np.load(place / "X.npy")
    print(
        json.dumps(
            compete(sys.argv[1], json.loads((place / "race.json").read_text()), features, np.load(place / "y.npy"))
        )
    )
