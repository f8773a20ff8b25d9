"""hpmodel against single-purpose solvers, at equal accuracy; and its growth with size."""

import argparse
import contextlib
import io
import subprocess
import time
import tracemalloc
import warnings
from functools import partial

import numpy as np
import scoreboard
import specialities
import statisticians
import wider_models
from contestants import ACCURACY
from threadpoolctl import threadpool_limits

SLOW = 3  # seconds of a run that is not repeated

# Each group's module has its RACES, and the sizes at which it measures GROWTH.
GROUPS = {
    "Other specialised solvers": specialities,
    "The paper's wider models": wider_models,
    "Statisticians' packages": statisticians,
}


def ours(race, tol):
    problem, variable = race.model()
    problem.solve(tol=tol)
    return variable.value


def timed(solve, tol):
    with contextlib.redirect_stdout(io.StringIO()):
        began = time.perf_counter()
        answer = solve(tol)
    return answer if isinstance(answer, tuple) else (answer, time.perf_counter() - began)


def best_time(solve, race, optimum, limit):
    """The best of three warm runs, at the loosest power of ten that is accurate enough; and a remark."""
    timed(solve, 0.1)  # compiles
    for tol in 10.0 ** -np.arange(2, 15):
        answer, seconds = timed(solve, tol)
        error = abs(race.objective(answer) / optimum - 1)
        if error <= ACCURACY:
            return min(timed(solve, tol)[1] for _ in range(3)) if seconds < SLOW else seconds, ""
        if seconds > limit:
            break
    return seconds, f" (its error is still {error:.0e})"


def peer_time(race, optimum, limit):
    """The peer's time with the better of one thread and the default number. Small products are slower with several."""
    seconds, remark = best_time(race.rival, race, optimum, limit)
    if remark or seconds > limit:
        return seconds, remark
    with threadpool_limits(1):
        on_one_thread, other_remark = best_time(race.rival, race, optimum, limit)
    return seconds if other_remark else min(seconds, on_one_thread), remark


def peak_bytes(race):
    """What a solve allocates at most, on top of the data."""
    tracemalloc.start()
    ours(race, 1e-8)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak


def growth(make, sizes):
    figures = []
    for race in (make(None, size) for size in sizes):
        seconds = min(timed(partial(ours, race), 1e-8)[1] for _ in range(2))
        figures.append((seconds, peak_bytes(race) / 2**20))
    (short, small), (long, large) = figures
    print(f"  {make.__name__:24} {sizes}: {short:.2f} to {long:.2f} s; {small:.0f} to {large:.0f} MB")


def run_race(make, options):
    """Print one race, and return the peer's time over ours. That is None if the peer never reached the accuracy."""
    race = make(options.data)
    problem, variable = race.model()
    problem.solve(tol=1e-9)
    optimum = race.objective(variable.value)
    gap = problem.result.gap
    own, remark = best_time(partial(ours, race), race, optimum, options.limit)
    shown_gap = "no gap" if gap is None else f"gap {gap / abs(optimum):.0e}"
    print(f"  {make.__name__:24} {shown_gap:9} {1000 * own:8.1f} ms{remark}", end="   ", flush=True)
    if remark:
        # An answer of ours that is not accurate enough counts as the time limit.
        own = max(own, options.limit)
    try:
        other, remark = peer_time(race, optimum, options.limit) if race.rival else (0, "")
    except (ImportError, FileNotFoundError, subprocess.CalledProcessError):
        other, remark = 0, f"{race.peer} is not installed, and is skipped."
    print(f"{race.peer} {1000 * other:.1f} ms{remark}   {other / own:.2f}" if other else remark, flush=True)
    if race.data_bytes:
        print(f"    With the data, its peak memory is {1 + peak_bytes(race) / race.data_bytes:.2f} times theirs.")
    return other / own if other and not remark else None


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", help="a folder of .npz files; without it, stand-ins are generated")
    parser.add_argument("--only", nargs="*", help="the races to run, or growth")
    parser.add_argument("--limit", type=float, default=10, help="seconds of a run after which a peer's search ends")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for title, group in GROUPS.items():
        chosen = [make for make in group.RACES if not options.only or make.__name__ in options.only]
        scoreboard.record(title, {make.__name__: run_race(make, options) for make in chosen})
    if not options.only or "growth" in options.only:
        print("At two sizes:")
        for group in GROUPS.values():
            for make, sizes in group.GROWTH.items():
                growth(make, sizes)


if __name__ == "__main__":
    main()
