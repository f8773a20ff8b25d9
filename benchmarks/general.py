"""hpmodel against QICS on semidefinite programs, and against CVXPY with Clarabel on other general models."""

import argparse
import importlib.util
import multiprocessing
import time
import warnings
from functools import partial

import cvxpy as cp
import models
import numpy as np
import scipy.sparse as sp
import scoreboard
from threadpoolctl import threadpool_limits

import hpmodel as hp

AGREEMENT = 1e-5


def modelled(lib, build):
    problem = lib.Problem(*build(lib))
    return problem.solve(**({"solver": "CLARABEL"} if lib is cp else {}))


def with_qics(threads, cost, rows, levels):
    import qics

    cones = [qics.cones.PosSemidefinite(len(cost))]
    with threadpool_limits(threads):
        model = qics.Model(c=cost.reshape(-1, 1), A=sp.csr_matrix(rows), b=levels.reshape(-1, 1), cones=cones)
        return qics.Solver(model, verbose=0).solve()["p_obj"]


def _runs(solve, pipe):
    """Each run's seconds and value. The first is a warm-up, unless it is slow enough not to need one."""
    warnings.simplefilter("ignore")
    for _ in range(4):
        began = time.perf_counter()
        value = solve()
        pipe.send((seconds := time.perf_counter() - began, value))
        if seconds > 5:
            break


def best_run(solve, limit):
    """In a process of its own, so that a peer that runs out of time or memory costs only that run."""
    reader, writer = multiprocessing.Pipe(duplex=False)
    child = multiprocessing.get_context("fork").Process(target=_runs, args=(solve, writer))
    child.start()
    writer.close()
    runs = [(limit, np.nan)]
    try:
        while reader.poll(limit):
            runs.append(reader.recv())
    except EOFError:
        pass
    child.kill()
    child.join()
    return min(runs, key=lambda run: run[0])


def race(name, ours, peer, variants, limit):
    (own, value), (other, rival) = best_run(ours, limit), min(best_run(solve, limit) for solve in variants)
    differs = abs(value - rival) > AGREEMENT * max(1, abs(value))
    remark = "; no answer" if np.isnan(rival) else f"; the values are {value:.8g} and {rival:.8g}" * bool(differs)
    print(f"  {name:26} {1000 * own:9.1f} ms   {peer} {1000 * other:9.1f} ms   {other / own:6.1f}{remark}", flush=True)
    return other / own


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--limit", type=float, default=20, help="seconds for one run")
    limit, ratios = parser.parse_args().limit, {}
    if importlib.util.find_spec("qics") is None:
        print("QICS is not installed, and is skipped.")
    else:
        for make in models.STANDARD_FORMS:
            data = make(np.random.default_rng(0))
            ours = partial(modelled, hp, lambda lib, data=data: models.in_standard_form(lib, *data))
            # NumPy's and SciPy's threads get in each other's way in QICS, so it may also run on one.
            variants = [partial(with_qics, threads, *data) for threads in (1, None)]
            ratios[make.__name__] = race(make.__name__, ours, "QICS", variants, limit)
        scoreboard.record("Semidefinite programs, against QICS", ratios)
    for title, listed in (("General models", models.MODELS), ("Small models", models.SMALL_MODELS)):
        ratios = {}
        for model in listed:
            ours, theirs = (
                partial(modelled, lib, lambda lib, model=model: model(lib, np.random.default_rng(0)))
                for lib in (hp, cp)
            )
            ratios[model.__name__] = race(model.__name__, ours, "CVXPY", [theirs], limit)
        scoreboard.record(f"{title}, against CVXPY", ratios)


if __name__ == "__main__":
    main()
