"""hpmodel against single-purpose solvers beyond the paper's models, at equal accuracy; and its growth with size."""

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
from contestants import ACCURACY
from specialities import GROWTH, RACES

SLOW = 3  # seconds of a run that is not repeated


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


def growth(make, sizes):
    figures = []
    for race in (make(None, size) for size in sizes):
        seconds = min(timed(partial(ours, race), 1e-8)[1] for _ in range(2))
        tracemalloc.start()
        ours(race, 1e-8)
        figures.append((seconds, tracemalloc.get_traced_memory()[1] / 2**20))
        tracemalloc.stop()
    (short, small), (long, large) = figures
    print(f"  {make.__name__:24} {short:.2f} to {long:.2f} s, {long / short:.1f} times; {small:.0f} to {large:.0f} MB")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", help="a folder of .npz files; without it, stand-ins are generated")
    parser.add_argument("--only", nargs="*", help="the races to run, or growth")
    parser.add_argument("--limit", type=float, default=10, help="seconds of a run after which a peer's search ends")
    options, ratios = parser.parse_args(), {}
    warnings.simplefilter("ignore")
    for make in (each for each in RACES if not options.only or each.__name__ in options.only):
        race = make(options.data)
        optimum = race.objective(ours(race, 1e-9))
        own, remark = best_time(partial(ours, race), race, optimum, options.limit)
        print(f"  {make.__name__:24} {1000 * own:8.1f} ms{remark}", end="   ", flush=True)
        if remark:
            # An answer of ours that is not accurate enough counts as the time limit.
            own = max(own, options.limit)
        try:
            other, remark = best_time(race.rival, race, optimum, options.limit) if race.rival else (0, "")
        except (ImportError, FileNotFoundError, subprocess.CalledProcessError):
            other, remark = 0, f"{race.peer} is not installed, and is skipped."
        if other:
            # A peer with a remark never reached the accuracy, so its time says nothing.
            ratios[make.__name__] = None if remark else other / own
        print(f"{race.peer} {1000 * other:.1f} ms{remark}   {other / own:.2f}" if other else remark, flush=True)
    scoreboard.record("Other specialised solvers", ratios)
    if not options.only or "growth" in options.only:
        print("At ten times the size:")
        for make, sizes in GROWTH.items():
            growth(make, sizes)


if __name__ == "__main__":
    main()
