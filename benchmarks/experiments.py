"""Measurements of hpmodel alone: python benchmarks/experiments.py [--data FOLDER] [names]"""

import argparse
import tempfile
import time
import tracemalloc
import warnings
from unittest import mock

import contestants
import datasets
import numpy as np
import scipy.sparse as sp
import specialities

import hpmodel as hp

CHEAP_EXTRA_WEIGHT = "hpmodel.backend.solvers.proximal.coordinate.CoordinateDescent.cheap_extra_weight"


def best_of(count, run):
    """The least time of `count` runs after a first one, and the last result."""
    result, times = run(), []
    for _ in range(count):
        began = time.perf_counter()
        result = run()
        times.append(time.perf_counter() - began)
    return min(times), result


def allocated(run):
    """The most megabytes that a run holds at once, beyond what existed before."""
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1] / 2**20
    tracemalloc.stop()
    return peak


def solved(problem, **options):
    problem.solve(**options)
    return problem


def logistic(X, y, rho, mu=0.0):
    return contestants.modelled(hp, {"model": "logistic", "mu": mu}, X, y, rho)[0]


def designs(_):
    """D-optimal designs, built and solved."""
    for name, V in datasets.design_spaces():

        def run(V=V):
            x = hp.Variable(len(V))
            return solved(hp.Problem(hp.Minimize(-hp.log_det(V.T @ hp.diag(x) @ V)), [x >= 0, hp.sum(x) == 1]))

        seconds, problem = best_of(3, run)
        steps, gap = problem.solver_stats.num_iters, problem.result.gap / abs(problem.value)
        print(
            f"{name:8} {len(V):7,} points {1000 * seconds:6.1f} ms {steps:3} steps "
            f"relative gap {gap:.0e}  {allocated(run):.0f} MB"
        )


def metrics(folder):
    """The paper's elastic-net logistic regressions, to 1e-6: steps, time and the largest support on the way."""
    for data, rho in (("a9a", 1e-2), ("w8a", 1e-3), ("mnist38", 5.5e-3), ("shirts", 1e-3)):
        (X, y), name = datasets.load(data, folder)
        for metric in ("newton", "quasi-newton", "diagonal"):
            cells = []
            for has_homotopy in (True, False):
                with (
                    mock.patch(CHEAP_EXTRA_WEIGHT, return_value=0.0) if not has_homotopy else warnings.catch_warnings()
                ):
                    seconds, problem = best_of(
                        1,
                        lambda X=X, y=y, rho=rho, m=metric: solved(
                            logistic(X, y, rho, 1 / len(y)), metric=m, tol=1e-6, time_limit=5
                        ),
                    )
                trace = problem.result.trace
                cells.append(
                    f"{len(trace):5} steps {1000 * seconds:6.0f} ms "
                    f"support {max(s.support for s in trace):4} {problem.status:10}"
                )
            print(f"{name:12} {metric:12} homotopy {cells[0]} | tau = 1 {cells[1]}")


def growth(_):
    """Ten times the rows, the sparse columns, or the points of a trend filter."""
    families = {
        "dense rows": lambda k: (*datasets.generated(20_000 * k, 200), 2e-3),
        "sparse rows": lambda k: (*datasets.generated(50_000 * k, 300, 0.04), 1e-3),
        "sparse columns": lambda k: (*datasets.text(20_000, 50_000 * k), 2e-5),
    }
    for name, make in families.items():
        for factor in (1, 10):
            X, y, rho = make(factor)
            size = (X.data.nbytes + X.indices.nbytes + X.indptr.nbytes if sp.issparse(X) else X.nbytes) / 2**20

            def run(X=X, y=y, rho=rho):
                return solved(logistic(X, y, rho), tol=1e-6)

            print(
                f"{name:15} x{factor:<3} {best_of(2, run)[0]:7.3f} s  "
                f"{allocated(run):6.1f} MB beyond {size:.1f} MB of data"
            )
    for count in (100_000, 1_000_000):
        rng, x = np.random.default_rng(0), hp.Variable(count)
        y = np.cumsum(np.repeat(rng.uniform(-0.1, 0.1, count // 100), 100)) + rng.standard_normal(count)
        began = time.perf_counter()
        problem = solved(hp.Problem(hp.Minimize(hp.sum_squares(x - y) / 2 + 100 * hp.norm1(hp.diff(x, 2)))))
        print(f"trend filter {count:9,} {time.perf_counter() - began:7.2f} s  {problem.status}")


def covariance(_):
    """The paper's experiment: p = 1,000, rho = 0.01, to a relative gap of 1e-6, from both starts."""
    rng, p = np.random.default_rng(0), 1000
    factor = sp.random_array((p, p), density=0.003, rng=rng, data_sampler=lambda size: rng.choice([-1.0, 1.0], size))
    precision = np.clip((factor.T @ factor).toarray(), -1, 1) + np.diag((factor.T @ factor).diagonal())
    precision += (0.1 - min(1.2 * np.linalg.eigvalsh(precision)[0], 0)) * np.eye(p)
    S = np.cov(np.linalg.solve(np.linalg.cholesky(precision).T, rng.standard_normal((p, 2 * p))))
    for name, start in (
        ("dense", np.linalg.pinv(S, hermitian=True) + 1e-6 * np.eye(p)),
        ("diagonal", np.diag(1 / S.diagonal())),
    ):

        def run(start=start):
            X = hp.Variable((p, p), symmetric=True, value=start)
            problem = solved(hp.Problem(hp.Minimize(hp.vdot(S, X) - hp.log_det(X) + 0.01 * hp.norm1(X))), tol=1e-6)
            return problem.solver_stats.num_iters, problem.result.gap / abs(problem.value)

        seconds, (steps, gap) = best_of(1, run)
        peak = contestants.resident("VmHWM")
        print(f"{name:9} {seconds:5.2f} s  {steps} steps  relative gap {gap:.0e}  process peak {peak:.0f} MB")


def overhead(_):
    """Building and solving a small model, once warm."""
    X, y = datasets.generated(100, 10)
    print(f"10 variables   {1000 * best_of(100, lambda: solved(logistic(X, y, 0.02, 0.01)))[0]:6.2f} ms")


def own_loss(folder):
    """The logistic loss from a SymPy formula, against the built-in one."""
    import sympy

    t, label = sympy.symbols("t y")
    atom = hp.scalar_atom(sympy.log(1 + sympy.exp(-label * t)), t)
    for data, rho in (("a9a", 1e-2), ("w8a", 1e-3)):
        (X, y), name = datasets.load(data, folder)

        def run(X=X, y=y, rho=rho):
            w = hp.Variable(X.shape[1])
            return solved(
                hp.Problem(hp.Minimize(hp.mean(atom(X @ w, y=y)) + 5e-5 * hp.sum_squares(w) + rho * hp.norm1(w)))
            )

        (own, ours), (built_in, theirs) = (
            best_of(5, run),
            best_of(5, lambda X=X, y=y, rho=rho: solved(logistic(X, y, rho, 1e-4))),
        )
        print(
            f"{name:9} {1000 * own:5.1f} ms against {1000 * built_in:5.1f} ms, "
            f"{ours.result.plan.route}, values {abs(ours.value - theirs.value):.0e} apart"
        )


def homotopy(folder):
    """Strong and weak penalties, to 1e-6, with the homotopy and with tau = 1 from the start."""
    for make in (specialities.lasso, specialities.weak_lasso, specialities.multinomial_regression):
        race, cells = make(folder), []
        for context in (warnings.catch_warnings(), mock.patch(CHEAP_EXTRA_WEIGHT, return_value=0.0)):
            with context:
                seconds, problem = best_of(2, lambda race=race: solved(race.model()[0], tol=1e-6))
            cells.append(f"{problem.solver_stats.num_iters:3} steps {1000 * seconds:6.0f} ms")
        print(f"{make.__name__:24} homotopy {cells[0]} | tau = 1 {cells[1]}")


def beyond_memory(_):
    """A logistic model on 1.5 GB that are read from disk, on two workers with 500 MB each."""
    import dask.array as da
    from distributed import Client, LocalCluster

    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, memory_limit="500MB", dashboard_address=None, host="127.0.0.1"
    )
    with cluster, Client(cluster), tempfile.TemporaryDirectory() as folder:
        rng = da.random.default_rng(0)
        da.to_npy_stack(folder, rng.standard_normal((3_750_000, 50), chunks=(37_500, 50)))
        X = da.from_npy_stack(folder)
        y = da.sign(X[:, 0] - X[:, 1] + rng.standard_normal(len(X), chunks=37_500)).persist()
        began = time.perf_counter()
        problem = solved(logistic(X, y, 0.01, 1e-4))
        steps, seconds = problem.solver_stats.num_iters, time.perf_counter() - began
        print(
            f"{X.nbytes / 1e9:.1f} GB: {problem.status} in {steps} steps, "
            f"{seconds:.1f} s, {problem.result.trace[-1].support} nonzeros"
        )


EXPERIMENTS = {
    run.__name__: run for run in (covariance, designs, metrics, growth, overhead, own_loss, homotopy, beyond_memory)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(EXPERIMENTS)}; by default all")
    parser.add_argument("--data")
    options = parser.parse_args()
    warnings.simplefilter("ignore", hp.SolverWarning)
    for chosen in options.names or EXPERIMENTS:
        print(f"\n{EXPERIMENTS[chosen].__doc__}", flush=True)
        EXPERIMENTS[chosen](options.data)
