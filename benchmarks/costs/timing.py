"""Time one model under its default solver and under each solver that could be forced."""

import importlib
import multiprocessing
import time
import warnings
from typing import NamedTuple

import numpy as np

import hpmodel as hp

# A solve that takes less than this many seconds is repeated, since the first also warms caches up.
_REPEATED_BELOW = 1.0

# No solver is stopped sooner than this many seconds.
_SHORTEST_LIMIT = 0.3

# A solve that overruns its time limit by this many seconds is killed.
_GRACE = 4.0


class Timing(NamedTuple):
    """One solve. If it has no verdict, its seconds are only a lower bound on what the solver would need."""

    solver: str
    seconds: float
    seconds_in_solver: float
    has_verdict: bool


def warm_up():
    """Load all that a solve may need, so that the processes forked from this one start warm."""
    hp.precompile()
    for library in ("clarabel", "highspy", "piqp", "scipy.special"):
        importlib.import_module(library)


def timed(build, solver, limit):
    """Solve in a process of its own, so that a hang or a crash costs that solve alone."""
    context = multiprocessing.get_context("fork")
    reader, writer = context.Pipe(duplex=False)
    child = context.Process(target=_send_timings, args=(build, solver, limit, writer))
    child.start()
    writer.close()
    timings = []
    try:
        # The first message says that the model has been built.
        reader.recv()
        while reader.poll(limit + _GRACE):
            timings.append(reader.recv())
    except EOFError:
        pass
    child.kill()
    child.join()
    return min(timings, key=lambda timing: timing.seconds, default=Timing(solver, limit, limit, False))


def _send_timings(build, solver, limit, pipe):
    warnings.simplefilter("ignore")
    problem = build(hp)
    pipe.send(None)
    for _ in range(3):
        began = time.perf_counter()
        problem.solve(solver=solver, time_limit=limit)
        seconds = time.perf_counter() - began
        has_verdict = problem.status in ("optimal", "infeasible", "unbounded")
        pipe.send(Timing(problem.result.solver, seconds, seconds - problem.compilation_time, has_verdict))
        if seconds > _REPEATED_BELOW or not has_verdict:
            return
        problem = build(hp)


def race(build, limit, patience):
    """Return the timings of the default and of each solver. One is stopped at `patience` times the best time so far."""
    default = timed(build, None, limit)
    best = default.seconds if default.has_verdict else np.inf
    forced = {}
    for solver in dict.fromkeys(build(hp).explain().solvers):
        forced[solver] = timed(build, solver, float(np.clip(patience * best, _SHORTEST_LIMIT, limit)))
        if forced[solver].has_verdict:
            best = min(best, forced[solver].seconds)
    return default, forced
