"""Random models of every kind: python benchmarks/soak.py [--models 2000] [--first 0] [--only resolves ...]

The exit status is 1 after any wrong answer or crash. A model that ends without an answer is listed, and is no fault.
"""

import argparse
import importlib
import multiprocessing
import os
import sys
import warnings
from collections import Counter
from functools import partial

os.environ.setdefault("OMP_NUM_THREADS", "1")

from generators.endings import ENDINGS, outcome  # noqa: E402

import hpmodel as hp  # noqa: E402

GENERATORS = (
    *("models", "resolves", "derivatives", "structures", "tilted", "containers", "known_answers", "rescaled"),
    *("complex_models", "geometric_models", "integer_models"),
)


def run_seed(generator, seed):
    """The ending, its description, and what the generator counted on the way."""
    one_seed, tally = importlib.import_module(f"generators.{generator}").one_seed, Counter()
    with warnings.catch_warnings(action="ignore"):
        # NumPy's warnings must not reach a user.
        warnings.filterwarnings("error", category=RuntimeWarning, module="hpmodel")
        return *outcome(partial(one_seed, seed, tally)), tally


def soak(generator, seeds, pool):
    """Print the faults and the totals. Returns whether there was a fault."""
    endings, totals = Counter(), Counter()
    for seed, (ending, words, tally) in zip(seeds, pool.imap(partial(run_seed, generator), seeds, chunksize=5)):
        endings[ending] += 1
        totals += tally
        if ending not in ("right", "skipped"):
            print(f"{generator} {seed} {ending}: {' '.join(words.split())[:500]}", flush=True)
    print(f"{generator}: " + ", ".join(f"{endings[ending]} {ending}" for ending in ENDINGS))
    print("   ", dict(sorted(totals.items())), flush=True)
    return bool(endings["wrong"] or endings["crashed"])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=2000, help="for each generator")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--only", nargs="+", choices=GENERATORS, default=GENERATORS)
    parser.add_argument("--processes", type=int, help="by default one for each core")
    options = parser.parse_args()
    # Otherwise these small models would seldom reach the compiled loops.
    hp.precompile()
    seeds = range(options.first, options.first + options.models)
    with multiprocessing.Pool(options.processes) as pool:
        faults = [soak(generator, seeds, pool) for generator in options.only]
    return any(faults)


if __name__ == "__main__":
    sys.exit(main())
