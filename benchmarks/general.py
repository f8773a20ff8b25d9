"""hpmodel against QICS on semidefinite programs, and against CVXPY with Clarabel on other general models.

A race counts only if the peer gave an answer whose value agrees with ours. If hpmodel gives none, that counts as a
loss, at the time limit.
"""

import argparse
import importlib.util
import multiprocessing
import time
import warnings
from functools import partial
from typing import NamedTuple

import cvxpy as cp
import language_models
import models
import numpy as np
import scipy.sparse as sp
import scoreboard
from threadpoolctl import threadpool_limits

import hpmodel as hp

# The peers' default tolerances leave relative errors of up to this size.
AGREEMENT = 1e-5


class Run(NamedTuple):
    seconds: float
    value: float


def modelled(lib, build, **options):
    problem = lib.Problem(*build(lib))
    problem.solve(**({"solver": "CLARABEL"} if lib is cp else {}) | options)
    # A peer's doubts do not count against it, since its value must agree with ours anyway.
    has_answer = problem.status == "optimal" or (lib is cp and problem.status == "optimal_inaccurate")
    return problem.value if has_answer else np.nan


def seeded(model, lib):
    return model(lib, np.random.default_rng(0))


def with_qics(threads, cost, rows, levels):
    import qics

    cones = [qics.cones.PosSemidefinite(len(cost))]
    with threadpool_limits(threads):
        model = qics.Model(c=cost.reshape(-1, 1), A=sp.csr_matrix(rows), b=levels.reshape(-1, 1), cones=cones)
        answer = qics.Solver(model, verbose=0).solve()
    return answer["p_obj"] if answer["sol_status"] in ("optimal", "near_optimal") else np.nan


def _runs(solve, pipe):
    """Each run's seconds and value. The first is a warm-up, unless it is slow enough not to need one."""
    warnings.simplefilter("ignore")
    for _ in range(4):
        began = time.perf_counter()
        value = solve()
        seconds = time.perf_counter() - began
        pipe.send((seconds, value))
        if seconds > 5:
            break


def best_run(solve, limit):
    """The fastest run that gave an answer, or None. It has a process of its own, so that a crash ends nothing else."""
    reader, writer = multiprocessing.Pipe(duplex=False)
    child = multiprocessing.get_context("fork").Process(target=_runs, args=(solve, writer))
    child.start()
    writer.close()
    runs = []
    try:
        while reader.poll(limit):
            runs.append(Run(*reader.recv()))
    except EOFError:
        pass
    child.kill()
    child.join()
    return min((run for run in runs if np.isfinite(run.value)), default=None)


def verdict(own, rivals, limit):
    """The peer's time over ours, or None if the race does not count; and the figures in words."""
    rivals = [run for run in rivals if run is not None]
    if not rivals:
        return None, "not counted, since the peer gave no answer"
    if own is None:
        return min(rivals).seconds / limit, "hpmodel gave no answer, which counts as the time limit"
    agreeing = [run for run in rivals if abs(run.value - own.value) <= AGREEMENT * max(1, abs(own.value))]
    if not agreeing:
        return None, f"not counted, since the values are {own.value:.8g} and {rivals[0].value:.8g}"
    seconds = min(agreeing).seconds
    return seconds / own.seconds, f"{1000 * own.seconds:9.1f} ms against {1000 * seconds:9.1f} ms"


def race(name, ours, variants, limit):
    ratio, words = verdict(best_run(ours, limit), [best_run(solve, limit) for solve in variants], limit)
    print(f"  {name:26} {words}" + ("" if ratio is None else f"   {ratio:6.1f}"), flush=True)
    return ratio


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
            ratios[make.__name__] = race(make.__name__, ours, variants, limit)
        scoreboard.record("Semidefinite programs, against QICS", ratios)
    ratios = {}
    for model in (*models.MODELS, *models.SMALL_MODELS):
        build = partial(seeded, model)
        ratios[model.__name__] = race(
            model.__name__, partial(modelled, hp, build), [partial(modelled, cp, build)], limit
        )
    scoreboard.record("General models, against CVXPY", ratios)
    ratios = {}
    for model, options, runs in language_models.RACES:
        build = model(np.random.default_rng(0))
        variants = [partial(modelled, cp, build, **options, **run) for run in runs]
        # CVXPY needs about a minute for the complex lasso.
        ratios[model.__name__] = race(model.__name__, partial(modelled, hp, build, **options), variants, 6 * limit)
    scoreboard.record("Complex, geometric and integer, against CVXPY", ratios)


if __name__ == "__main__":
    main()
