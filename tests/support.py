"""Data, models and independent references that several test files use."""

import os
import re
import subprocess
import sys
import textwrap
import warnings

import cvxpy as cp
import numpy as np
from hypothesis import strategies

import hpmodel as hp
from hpmodel.backend.solvers.selection.table import TABLE

seeds = strategies.integers(0, 2**31)

# What CVXPY lacks, in its own terms.
CVXPY_NAMES = {
    **vars(cp),
    "l1": lambda x, weights: cp.sum(cp.multiply(np.array(weights), cp.abs(x))),
    "real": lambda x: x,
    "imag": lambda x: 0 * x,
    "exp_loss": lambda t, y: cp.multiply(y, cp.exp(-t / 2)) + cp.exp(t / 2),
    "simplex": lambda x, total: cp.transforms.indicator([x >= 0, cp.sum(x) == total]),
}


def is_atom(name):
    """Neither a constraint class, nor a second name for an atom."""
    return getattr(hp, name).__name__ == name and not isinstance(getattr(hp, name), type)


# Every exported atom gives an example in its docstring, in a vector v, a 3 x 4 matrix M and a symmetric matrix S.
ATOMS = {
    name: re.search(r"Example: `(.*)`", getattr(hp, name).__doc__)[1]
    for name in hp.__all__
    if getattr(getattr(hp, name), "__module__", "").startswith("hpmodel.atoms") and is_atom(name)
}


def leaves(library):
    return {
        "v": library.Variable(4, name="v"),
        "M": library.Variable((3, 4), name="M"),
        "S": library.Variable((4, 4), name="S", symmetric=True),
    }


def example(library, name, variables):
    return eval(ATOMS[name], {**(CVXPY_NAMES if library is cp else vars(hp)), "np": np, **variables})


def interior_values(rng):
    root = rng.standard_normal((4, 4))
    return {"v": rng.uniform(0.3, 2, 4), "M": rng.uniform(0.3, 2, (3, 4)), "S": root @ root.T / 4 + 0.5 * np.eye(4)}


def reference(problem):
    """Solve a CVXPY problem as accurately as Clarabel can."""
    with warnings.catch_warnings(action="ignore"):
        try:
            problem.solve(solver="CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
        except cp.SolverError:
            problem.solve(solver="SCS", eps=1e-10, max_iters=200_000)
    return problem


def both(build, **options):
    """`build(library)` solved by hpmodel and by CVXPY."""
    ours = build(hp)
    ours.solve(**options)
    return ours, reference(build(cp))


def assert_agrees(ours, theirs, tolerance=1e-6):
    assert ours.status == "optimal"
    assert abs(ours.value - theirs.value) <= tolerance * max(1, abs(theirs.value))


def assert_duals_are_optimal(ours, theirs):
    """Ties leave duals free, so they are held to their definition: the Lagrangian's least value is the optimum."""
    pairs = zip(theirs.constraints, (constraint.dual_value for constraint in ours.constraints))
    prices = [(c, np.maximum(y, 0) if isinstance(c, cp.constraints.Inequality) else y) for c, y in pairs]
    assert all(np.min(y - own.dual_value) < 1e-7 for (_, y), own in zip(prices, ours.constraints))
    lagrangian = theirs.objective.expr + sum(cp.sum(cp.multiply(y, constraint.expr)) for constraint, y in prices)
    near = [cp.abs(twin - own.value) <= 1 for twin, own in zip(theirs.variables(), ours.variables())]
    assert reference(cp.Problem(cp.Minimize(lagrangian), near)).value >= ours.value - 1e-4 * max(1, abs(ours.value))


def classes(n=60, p=6, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, p))
    return X, np.where(X[:, 0] - X[:, 1] + 1.5 * rng.standard_normal(n) > 0, 1.0, -1.0)


def regression_data(rng, n, p, has_ties):
    """With ties, the entries are small integers, and some rows and columns are repeated."""
    X = rng.integers(-2, 3, (n, p)) * 1.0 if has_ties else rng.standard_normal((n, p))
    y = X[:, :2] @ [2.0, -1.0] + (rng.integers(-1, 2, n) if has_ties else rng.standard_normal(n))
    if has_ties:
        X[:, -1] = X[:, 0]
        X[-3:], y[-3:] = X[:3], y[:3]
    return X, y


def wide_lasso(lib):
    rng, x = np.random.default_rng(0), lib.Variable(150)
    fit = lib.sum_squares(rng.standard_normal((12, 150)) @ x - rng.standard_normal(12))
    return lib.Problem(lib.Minimize(fit + lib.norm1(x)), [lib.sum(x) == 0, x <= 0.1])


def counts(n=40, p=4, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, p)) / 2
    return X, rng.poisson(np.exp(X[:, 0] + 1)).astype(float)


def correlation(p, n=None, seed=0):
    rng = np.random.default_rng(seed)
    samples = rng.standard_normal((n or 4 * p, p))
    return np.corrcoef((samples + 0.8 * np.roll(samples, 1, axis=1)).T)


def logistic_model(library, ridge=0.05, rho=0.03, data=None):
    X, y = data or classes()
    w = library.Variable(X.shape[1], name="w")
    loss = library.sum(library.logistic(-library.multiply(y, X @ w))) / len(y)
    return library.Problem(library.Minimize(loss + ridge * library.sum_squares(w) + rho * library.norm1(w)))


def poisson_model(library):
    X, y = counts()
    w = library.Variable(X.shape[1], name="w")
    loss = (library.sum(library.exp(X @ w)) - y @ X @ w) / len(y)
    return library.Problem(library.Minimize(loss + 0.1 * library.sum_squares(w) + 0.05 * library.norm1(w)))


def design_model(library):
    V = np.random.default_rng(0).standard_normal((40, 3))
    x = library.Variable(40, name="x")
    return library.Problem(library.Maximize(library.log_det(V.T @ library.diag(x) @ V)), [x >= 0, library.sum(x) == 1])


def group_model(library):
    X, y = classes(80, 9)
    w = library.Variable(9, name="w")
    groups = sum(library.norm(w[first : first + 3]) for first in (0, 3, 6))
    loss = library.sum(library.logistic(-library.multiply(y, X @ w))) / 80
    return library.Problem(library.Minimize(loss + 0.06 * groups + 0.01 * library.norm1(w)))


def glasso_model(library, p=6):
    X = library.Variable((p, p), symmetric=True, name="X")
    fit = library.trace(correlation(p) @ X) - library.log_det(X)
    return library.Problem(library.Minimize(fit + 0.15 * library.sum(library.abs(X))))


def trend_model(library):
    y = np.abs(np.arange(50) - 20) / 5 + np.random.default_rng(0).standard_normal(50)
    x = library.Variable(50, name="x")
    return library.Problem(library.Minimize(library.sum_squares(x - y) / 2 + 3 * library.norm1(library.diff(x, 2))))


def constrained_model(library):
    X, y = classes()
    w = library.Variable(6, name="w")
    loss = library.sum(library.logistic(-library.multiply(y, X @ w)))
    return library.Problem(library.Minimize(loss + library.norm1(w)), [library.norm(w) <= 0.5, library.sum(w) == 0.1])


MODELS = {
    "logistic": logistic_model,
    "lasso": lambda library: logistic_model(library, ridge=0),
    "poisson": poisson_model,
    "design": design_model,
    "groups": group_model,
    "glasso": glasso_model,
    "trend": trend_model,
    "constrained": constrained_model,
}


def folded_bounds(lib):
    (X, y), w = classes(), lib.Variable(6)
    cost = lib.sum(lib.logistic(-lib.multiply(y, X @ w))) + lib.norm1(w) + lib.sum_squares(w)
    return lib.Problem(lib.Minimize(cost), [2 * w >= -0.4, w <= 5, w[:3] <= 0.1, w[4] == 0.3])


def folded_simplex(lib):
    V, x = np.random.default_rng(0).standard_normal((12, 3)), lib.Variable(12)
    return lib.Problem(lib.Maximize(lib.log_det(V.T @ lib.diag(x) @ V)), [x >= 0.01, 4 == 2 * lib.sum(x)])  # noqa: SIM300


def known_zeros(lib):
    X = lib.Variable((5, 5), symmetric=True)
    return lib.Problem(
        lib.Minimize(2 * lib.trace(correlation(5) @ X) - 2 * lib.log_det(X)), [X[np.triu_indices(5, 2)] == 0, X >> 0]
    )


def monotone(lib):
    x = lib.Variable(8)
    return lib.Problem(
        lib.Minimize(lib.sum_squares(x - np.cos(np.arange(8)))), [x[1:] >= x[:-1], 3 * lib.diff(x) <= 0.6]
    )


def linear_program(lib):
    rng, x = np.random.default_rng(0), lib.Variable((3, 4), nonneg=True)
    return lib.Problem(
        lib.Maximize(lib.sum(lib.multiply(rng.random((3, 4)), x))),
        [lib.sum(x, axis=0) <= rng.random(4), lib.sum(x, axis=1) == 0.3],
    )


def matrix_inequality(lib):
    X = lib.Variable((4, 4), symmetric=True)
    return lib.Problem(lib.Maximize(lib.trace(correlation(4) @ X)), [X >> 0, lib.trace(X) == 1, X[0, 1] <= 0.1])


def exponential_cones(lib):
    (X, _), x = classes(5, 3), lib.Variable(3)
    return lib.Problem(
        lib.Maximize(lib.sum(lib.entr(x)) + x[0]), [lib.log_sum_exp(X @ x) <= 1.7, lib.pnorm(x, 3) <= 0.6]
    )


def image(lib):
    noisy, U = np.add.outer(np.arange(6) > 2, np.sin(np.arange(5))), lib.Variable((6, 5))
    return lib.Problem(lib.Minimize(lib.sum_squares(U - noisy) + 0.7 * lib.tv(U)), [U[0, 0] <= -1])


def ordered_rates(lib):
    x = lib.Variable(12)
    return lib.Problem(lib.Minimize(lib.sum(lib.exp(x)) - (counts(12)[1] + 1) @ x), [x[1:] >= x[:-1]])


def raking(lib):
    (X, _), x = counts(20, 2), lib.Variable(20)
    return lib.Problem(lib.Minimize(lib.sum(lib.kl_div(x, 1))), [X.T @ x == 0.5, lib.sum(x) <= 18, x <= 1.1])


def median_regression(lib):
    (X, y), w = counts(), lib.Variable(4)
    return lib.Problem(lib.Minimize(lib.norm1(X @ w - y) + lib.sum_squares(w)), [lib.sum(w) <= 0.3])


SMALL_MODELS = MODELS | {
    build.__name__: build
    for build in (
        folded_bounds,
        folded_simplex,
        known_zeros,
        monotone,
        linear_program,
        matrix_inequality,
        exponential_cones,
        image,
        ordered_rates,
        raking,
        median_regression,
    )
}


def forcible_solvers(problem):
    """Those that a solve would try, and the one that runs from a cold start only when it is forced."""
    plan = problem.explain()
    takes_active_set = TABLE.named("active-set").fits(plan._form).holds
    return [*plan.solvers, "active-set"] if takes_active_set else list(plan.solvers)


def minimise(cost, constraints=()):
    return hp.Problem(hp.Minimize(cost), list(constraints))


def warmed(problem):
    """After two solves, the next one goes on from the active set."""
    problem.solve()
    problem.solve()
    return problem


def in_a_process(script, **environment):
    """What a fresh interpreter prints. The timeout only keeps a hang from blocking the other tests."""
    environment = os.environ | {name: str(value) for name, value in environment.items()}
    command = [sys.executable, "-c", textwrap.dedent(script)]
    run = subprocess.run(command, capture_output=True, text=True, env=environment, timeout=300)
    assert run.returncode == 0 and "Traceback" not in run.stderr, run.stderr
    return run.stdout.strip()
