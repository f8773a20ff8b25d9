"""Time every solver that fits each model, and report the regret: python benchmarks/solver_choice.py [--fit]

With --fit, the timings then set the prices by which hpmodel chooses a solver. Run it again for the new regret.
"""

import argparse
import fnmatch
import os
import pickle
import runpy
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

os.environ.setdefault("OMP_NUM_THREADS", "1")

from costs import families, fit, regret, timing  # noqa: E402

# A fit needs the times of slow solvers too, so they may take this multiple of the best time.
_PATIENCE_OF_A_FIT = 8

# The regret needs only the best time, up to the noise of timing.
_PATIENCE_OF_A_REPORT = 1.2

# The processes that time the models inherit them, since a model may not be picklable.
_models = {}


def _race(name, limit, patience):
    return timing.race(_models[name], limit, patience)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fit", action="store_true", help="fit the prices and write them into the package")
    parser.add_argument("--models", help="a Python file with other MODELS than those of costs/families.py")
    parser.add_argument("--only", nargs="+", default=["*"], help="names of models, in which * is a wildcard")
    parser.add_argument("--limit", type=float, default=6, help="the seconds allowed for one solve")
    parser.add_argument("--processes", type=int, default=1)
    parser.add_argument("--keep", type=Path, help="a file that keeps the timings; those in it are not taken again")
    options = parser.parse_args()

    _models.update(runpy.run_path(options.models)["MODELS"] if options.models else families.MODELS)
    races = pickle.loads(options.keep.read_bytes()) if options.keep and options.keep.exists() else {}
    chosen = [name for name in _models if any(fnmatch.fnmatch(name, pattern) for pattern in options.only)]
    patience = _PATIENCE_OF_A_FIT if options.fit else _PATIENCE_OF_A_REPORT
    timing.warm_up()
    with ProcessPoolExecutor(options.processes, get_context("fork")) as pool:
        running = {name: pool.submit(_race, name, options.limit, patience) for name in chosen if name not in races}
        for name, future in running.items():
            races[name] = future.result()
            if options.keep:
                options.keep.write_bytes(pickle.dumps(races))

    races = {name: races[name] for name in chosen}
    regret.report(races, options.limit)
    if options.fit:
        fit.fit(_models, races)


if __name__ == "__main__":
    main()
