"""Whole small scripts, each in a fresh process and with imports included, beside CVXPY.

python benchmarks/first_runs.py [--runs COUNT]
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

# The most that a script may take with an empty cache, as a multiple of CVXPY's time.
TARGET = 1.5

SMALL_PROGRAM = """
import hpmodel as hp
import numpy as np

rng = np.random.default_rng(0)
A, G = rng.standard_normal((30, 20)), rng.standard_normal((5, 20))
x, b = hp.Variable(20), hp.Parameter(30)
problem = hp.Problem(hp.Minimize(hp.sum_squares(A @ x - b)), [x >= 0, hp.sum(x) == 1, G @ x <= 0.1])
for _ in range(10):
    b.value = rng.standard_normal(30)
    problem.solve()
"""


def scripts():
    readme = (Path(__file__).parent.parent / "README.md").read_text()
    example = re.search(r"```python\n(.*?)```", readme, re.DOTALL).group(1)
    return {"The README's example": example, "A small QP with a parameter, ten times": SMALL_PROGRAM}


def for_cvxpy(script):
    return script.replace("import hpmodel", "import cvxpy").replace("print(problem.explain())", "")


def timed(script, cache):
    """The seconds from the interpreter's start to its end, and the last optimal value."""
    environment = os.environ | {"NUMBA_CACHE_DIR": cache}
    # An installed package has its bytecode, which a clone writes in its first run.
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    command = [sys.executable, "-c", f"{script}\nprint(problem.value)"]
    began = time.perf_counter()
    run = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    return time.perf_counter() - began, float(run.stdout.split()[-1])


def medians(script, full_cache, runs):
    """With an empty cache, with a full one, and in CVXPY. They take turns, so that a slow minute hits all alike."""
    rounds = []
    for _ in range(runs):
        with tempfile.TemporaryDirectory() as empty_cache:
            contestants = (script, empty_cache), (script, full_cache), (for_cvxpy(script), empty_cache)
            seconds, values = zip(*(timed(*contestant) for contestant in contestants))
        # CVXPY's default solver for a quadratic program stops at about this accuracy.
        np.testing.assert_allclose(values, values[0], rtol=1e-3)
        rounds.append(seconds)
    return np.median(rounds, axis=0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=9)
    runs = parser.parse_args().runs
    with tempfile.TemporaryDirectory() as full_cache:
        precompile = [sys.executable, "-c", "import hpmodel; hpmodel.precompile()"]
        began = time.perf_counter()
        subprocess.run(precompile, env=os.environ | {"NUMBA_CACHE_DIR": full_cache}, check=True)
        print(f"precompile() takes {time.perf_counter() - began:.0f} s")
        for name, script in scripts().items():
            empty, full, peer = medians(script, full_cache, runs)
            verdict = "within" if empty <= TARGET * peer else "ABOVE"
            print(
                f"{name:40} empty cache {empty:.2f} s  precompiled {full:.2f} s  CVXPY {peer:.2f} s  "
                f"ratio {empty / peer:.2f}, {verdict} the target of {TARGET}"
            )


if __name__ == "__main__":
    main()
