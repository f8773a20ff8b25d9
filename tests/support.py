"""Data, models and independent references that several test files use.

A function that takes a `library` builds the same model with either hpmodel or CVXPY, so that the two can be compared.
"""

import os
import subprocess
import sys
import textwrap
import warnings

import cvxpy as cp
import numpy as np
from atom_examples import EXAMPLES, example_variables
from hypothesis import strategies

import hpmodel as hp
from hpmodel.backend.solvers.selection.table import TABLE

# Hypothesis mixes the constants of imported modules into its integers, so they would change with the source and with
# the order of the tests. A seed that is drawn bit by bit is the same in every run.
seeds = strategies.tuples(*[strategies.booleans()] * 31).map(
    lambda bits: sum(bit << place for place, bit in enumerate(bits))
)

# The atoms' examples

ATOMS = EXAMPLES

# These are CVXPY's names, with an equivalent in its language for each atom that it lacks or treats differently.
CVXPY_NAMES = {
    **vars(cp),
    "l1": lambda x, weights: cp.sum(cp.multiply(np.array(weights), cp.abs(x))),
    "real": lambda x: x,
    "imag": lambda x: 0 * x,
    "exp_loss": lambda t, y: cp.multiply(y, cp.exp(-t / 2)) + cp.exp(t / 2),
    "simplex": lambda x, total: cp.transforms.indicator([x >= 0, cp.sum(x) == total]),
}


def leaves(library):
    """Return new variables for the atoms' examples, by name."""
    return example_variables(library)


def example(library, name, variables):
    """Return the example expression of the named atom, built by the library from the given variables."""
    functions = CVXPY_NAMES if library is cp else vars(hp)
    return eval(ATOMS[name], {**functions, "np": np, **variables})


def interior_values(rng):
    """Return random values of the examples' variables that lie inside the domain of every atom."""
    root = rng.standard_normal((4, 4))
    return {"v": rng.uniform(0.3, 2, 4), "M": rng.uniform(0.3, 2, (3, 4)), "S": root @ root.T / 4 + 0.5 * np.eye(4)}


# Comparison with CVXPY


def reference(problem):
    """Solve a CVXPY problem as accurately as Clarabel can, or by SCS if Clarabel fails, and return the problem."""
    with warnings.catch_warnings(action="ignore"):
        try:
            problem.solve(solver="CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
        except cp.SolverError:
            problem.solve(solver="SCS", eps=1e-10, max_iters=200_000)
    return problem


def solved_by_both(build, **options):
    """Return the solved problems `build(hp)` and `build(cp)`. The options are for hpmodel's solve."""
    ours = build(hp)
    ours.solve(**options)
    return ours, reference(build(cp))


def assert_agrees(ours, theirs, tolerance=1e-6):
    """Assert that hpmodel's problem is solved to optimality, and has the value of CVXPY's."""
    assert ours.status == "optimal"
    assert abs(ours.value - theirs.value) <= tolerance * max(1, abs(theirs.value))


def assert_duals_are_optimal(ours, theirs):
    """Assert that hpmodel's multipliers are optimal, by minimising the Lagrangian of CVXPY's problem with them.

    Multipliers need not be unique, so they cannot be compared with CVXPY's. Optimal ones have the right signs, and make
    the Lagrangian's minimum equal to the optimal value.
    """
    lagrangian = theirs.objective.expr
    for our_constraint, their_constraint in zip(ours.constraints, theirs.constraints):
        multiplier = our_constraint.dual_value
        if isinstance(their_constraint, cp.constraints.Inequality):
            multiplier = np.maximum(multiplier, 0)
        assert np.min(multiplier - our_constraint.dual_value) < 1e-7
        if isinstance(their_constraint, cp.constraints.PSD):
            assert np.linalg.eigvalsh(multiplier).min() > -1e-7
            multiplier = -multiplier
        lagrangian = lagrangian + cp.sum(cp.multiply(multiplier, their_constraint.expr))
    # A box around the solution keeps rounding in the multipliers from making the Lagrangian unbounded.
    box = [cp.abs(twin - variable.value) <= 1 for twin, variable in zip(theirs.variables(), ours.variables())]
    # CVXPY's sum_largest fails on variables that have values.
    for twin in theirs.variables():
        twin.value = None
    minimum = reference(cp.Problem(cp.Minimize(lagrangian), box)).value
    assert minimum >= ours.value - 1e-4 * max(1, abs(ours.value))


# Data


def classification_data(n=60, p=6, seed=0):
    """Return n samples of p features, and noisy labels of 1 or -1 that depend on the first two features."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, p))
    scores = X[:, 0] - X[:, 1] + 1.5 * rng.standard_normal(n)
    return X, np.where(scores > 0, 1.0, -1.0)


def regression_data(rng, n, p, has_ties):
    """Return n samples of p features, and noisy responses that depend on the first two features.

    With ties, the entries are small integers, and some rows and columns are repeated.
    """
    if has_ties:
        X = rng.integers(-2, 3, (n, p)).astype(float)
        noise = rng.integers(-1, 2, n)
    else:
        X = rng.standard_normal((n, p))
        noise = rng.standard_normal(n)
    y = X[:, :2] @ [2.0, -1.0] + noise
    if has_ties:
        X[:, -1] = X[:, 0]
        X[-3:] = X[:3]
        y[-3:] = y[:3]
    return X, y


def count_data(n=40, p=4, seed=0):
    """Return n samples of p features, and Poisson counts whose mean depends on the first feature."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, p)) / 2
    return X, rng.poisson(np.exp(X[:, 0] + 1)).astype(float)


def correlation(p, n=None, seed=0):
    """Return the correlation matrix of n samples (4 p by default) of p features, with neighbours correlated."""
    rng = np.random.default_rng(seed)
    samples = rng.standard_normal((n or 4 * p, p))
    return np.corrcoef((samples + 0.8 * np.roll(samples, 1, axis=1)).T)


# Models of the main families


def logistic_model(library, ridge=0.05, rho=0.03, data=None):
    """Logistic regression with an elastic net penalty."""
    X, y = data or classification_data()
    w = library.Variable(X.shape[1], name="w")
    loss = library.sum(library.logistic(-library.multiply(y, X @ w))) / len(y)
    return library.Problem(library.Minimize(loss + ridge * library.sum_squares(w) + rho * library.norm1(w)))


def poisson_model(library):
    """Poisson regression with an elastic net penalty."""
    X, y = count_data()
    w = library.Variable(X.shape[1], name="w")
    loss = (library.sum(library.exp(X @ w)) - y @ X @ w) / len(y)
    return library.Problem(library.Minimize(loss + 0.1 * library.sum_squares(w) + 0.05 * library.norm1(w)))


def design_model(library):
    """D-optimal design of an experiment."""
    V = np.random.default_rng(0).standard_normal((40, 3))
    x = library.Variable(40, name="x")
    return library.Problem(library.Maximize(library.log_det(V.T @ library.diag(x) @ V)), [x >= 0, library.sum(x) == 1])


def group_model(library):
    """Logistic regression with a sparse group lasso penalty."""
    X, y = classification_data(80, 9)
    w = library.Variable(9, name="w")
    groups = sum(library.norm(w[first : first + 3]) for first in (0, 3, 6))
    loss = library.sum(library.logistic(-library.multiply(y, X @ w))) / 80
    return library.Problem(library.Minimize(loss + 0.06 * groups + 0.01 * library.norm1(w)))


def glasso_model(library, p=6):
    """The graphical lasso, which estimates a sparse inverse covariance matrix."""
    X = library.Variable((p, p), symmetric=True, name="X")
    fit = library.trace(correlation(p) @ X) - library.log_det(X)
    return library.Problem(library.Minimize(fit + 0.15 * library.sum(library.abs(X))))


def trend_model(library):
    """Trend filtering, which fits a piecewise linear signal."""
    y = np.abs(np.arange(50) - 20) / 5 + np.random.default_rng(0).standard_normal(50)
    x = library.Variable(50, name="x")
    return library.Problem(library.Minimize(library.sum_squares(x - y) / 2 + 3 * library.norm1(library.diff(x, 2))))


def constrained_model(library):
    """Sparse logistic regression inside a ball and on a hyperplane."""
    X, y = classification_data()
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


# Further small models, each with a structure of its own


def wide_lasso(library):
    """A constrained lasso with many more features than samples."""
    rng = np.random.default_rng(0)
    x = library.Variable(150)
    fit = library.sum_squares(rng.standard_normal((12, 150)) @ x - rng.standard_normal(12))
    return library.Problem(library.Minimize(fit + library.norm1(x)), [library.sum(x) == 0, x <= 0.1])


def folded_bounds(library):
    """Logistic regression with several bounds on each weight, which are merged into the penalty."""
    X, y = classification_data()
    w = library.Variable(6)
    loss = library.sum(library.logistic(-library.multiply(y, X @ w)))
    cost = loss + library.norm1(w) + library.sum_squares(w)
    return library.Problem(library.Minimize(cost), [2 * w >= -0.4, w <= 5, w[:3] <= 0.1, w[4] == 0.3])


def folded_simplex(library):
    """D-optimal design on a simplex that is shifted and scaled."""
    V = np.random.default_rng(0).standard_normal((12, 3))
    x = library.Variable(12)
    constraints = [x >= 0.01, 4 == 2 * library.sum(x)]  # noqa: SIM300
    return library.Problem(library.Maximize(library.log_det(V.T @ library.diag(x) @ V)), constraints)


def known_zeros(library):
    """The estimate of an inverse covariance matrix that is known to be tridiagonal."""
    X = library.Variable((5, 5), symmetric=True)
    cost = 2 * library.trace(correlation(5) @ X) - 2 * library.log_det(X)
    return library.Problem(library.Minimize(cost), [X[np.triu_indices(5, 2)] == 0, X >> 0])


def monotone(library):
    """Isotonic regression with a limit on each rise."""
    x = library.Variable(8)
    cost = library.sum_squares(x - np.cos(np.arange(8)))
    return library.Problem(library.Minimize(cost), [x[1:] >= x[:-1], 3 * library.diff(x) <= 0.6])


def linear_program(library):
    """A transportation problem."""
    rng = np.random.default_rng(0)
    x = library.Variable((3, 4), nonneg=True)
    profit = library.sum(library.multiply(rng.random((3, 4)), x))
    constraints = [library.sum(x, axis=0) <= rng.random(4), library.sum(x, axis=1) == 0.3]
    return library.Problem(library.Maximize(profit), constraints)


def matrix_inequality(library):
    """A semidefinite program: the relaxation of a leading eigenvector, with one entry bounded."""
    X = library.Variable((4, 4), symmetric=True)
    variance = library.trace(correlation(4) @ X)
    return library.Problem(library.Maximize(variance), [X >> 0, library.trace(X) == 1, X[0, 1] <= 0.1])


def exponential_cones(library):
    """Entropy maximisation with a log-sum-exp and a 3-norm in the constraints."""
    X, _ = classification_data(5, 3)
    x = library.Variable(3)
    objective = library.Maximize(library.sum(library.entr(x)) + x[0])
    return library.Problem(objective, [library.log_sum_exp(X @ x) <= 1.7, library.pnorm(x, 3) <= 0.6])


def image(library):
    """Denoising by total variation, with one pixel bounded."""
    noisy = np.add.outer(np.arange(6) > 2, np.sin(np.arange(5)))
    U = library.Variable((6, 5))
    cost = library.sum_squares(U - noisy) + 0.7 * library.tv(U)
    return library.Problem(library.Minimize(cost), [U[0, 0] <= -1])


def ordered_rates(library):
    """The maximum likelihood estimate of nondecreasing Poisson rates."""
    _, y = count_data(12)
    x = library.Variable(12)
    cost = library.sum(library.exp(x)) - (y + 1) @ x
    return library.Problem(library.Minimize(cost), [x[1:] >= x[:-1]])


def raking(library):
    """The survey weights that match given totals, and are closest to one in divergence."""
    X, _ = count_data(20, 2)
    x = library.Variable(20)
    cost = library.sum(library.kl_div(x, 1))
    return library.Problem(library.Minimize(cost), [X.T @ x == 0.5, library.sum(x) <= 18, x <= 1.1])


def median_regression(library):
    """Least absolute deviations with a ridge and one linear constraint."""
    X, y = count_data()
    w = library.Variable(4)
    cost = library.norm1(X @ w - y) + library.sum_squares(w)
    return library.Problem(library.Minimize(cost), [library.sum(w) <= 0.3])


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


# Running solves


def forcible_solvers(problem):
    """Return the solvers that a solve would try, and then those that fit although it would never choose them."""
    plan = problem.explain()
    others = [
        solver.name for solver in TABLE.solvers if solver.name not in plan.solvers and solver.fits(plan._form).holds
    ]
    return [*plan.solvers, *others]


def minimise(cost, constraints=()):
    """Return the problem of minimising the cost, without solving it."""
    return hp.Problem(hp.Minimize(cost), list(constraints))


def warmed(problem):
    """Solve the problem twice and return it, so that its next solve starts from the last active set."""
    problem.solve()
    problem.solve()
    return problem


def in_a_process(script, **environment):
    """Run the script in a fresh interpreter with further environment variables, and return what it prints."""
    environment = os.environ | {name: str(value) for name, value in environment.items()}
    command = [sys.executable, "-c", textwrap.dedent(script)]
    # The timeout only keeps a hang from blocking the other tests.
    run = subprocess.run(command, capture_output=True, text=True, env=environment, timeout=300)
    assert run.returncode == 0 and "Traceback" not in run.stderr, run.stderr
    return run.stdout.strip()
