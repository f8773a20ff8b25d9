"""hpmodel against the specialised solvers at their own models, at equal accuracy."""

import argparse
import json
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

import contestants
import datasets
import numpy as np
import scipy.sparse as sp
import scoreboard

L1_PEERS, NET_PEERS = ["liblinear", "skglm", "glum", "adelie", "glmnet"], ["skglm", "glum", "adelie", "glmnet"]
GROUPS = {"regression": "Sparse regressions", "covariance": "Graphical lasso", "path": "Penalty paths"}
# group, model, data, rho, mu, peers
RACES = [
    ("regression", "logistic", "a9a", 1e-2, 0, [*L1_PEERS, "cvxpy"]),
    ("regression", "logistic", "w8a", 1e-3, 0, L1_PEERS),
    ("regression", "logistic", "mnist38", 5.5e-3, 0, [*L1_PEERS, "cvxpy"]),
    ("regression", "logistic", "shirts", 1e-3, 0, L1_PEERS),
    ("regression", "logistic", "text", 1e-5, 0, ["liblinear", "skglm", "adelie", "glmnet"]),
    ("regression", "logistic", "w8a", 1e-4, 1 / 49_749, NET_PEERS),
    ("regression", "poisson", "doctor_visits", 1e-2, 1e-5, [*NET_PEERS, "cvxpy"]),
    ("regression", "poisson", "one_hot", 1e-3, 1e-5, NET_PEERS),
    *(("covariance", "glasso", "stocks", rho, 0, ["glasso", "gglasso"]) for rho in (0.3, 0.1, 0.01)),
    *(("path", "logistic", data, None, 0, ["glmnet", "adelie"]) for data in ("w8a", "mnist38")),
]


@cache
def interpreter(name, pythons):
    found = next((p for p in pythons if not subprocess.run([p, contestants.__file__, name]).returncode), None)
    if found is None:
        print(f"{name} is not installed, and is skipped.")
    return found


def enter(name, python, folder, limit):
    try:
        run = subprocess.run(
            [python, contestants.__file__, name, folder], capture_output=True, text=True, timeout=limit
        )
    except subprocess.TimeoutExpired:
        return f"did not finish its runs in {limit:g} s"
    if run.returncode:
        return "failed: " + "".join(run.stderr.strip().splitlines()[-1:])[:100]
    return json.loads(run.stdout.splitlines()[-1]) or "never reached the accuracy"


def run_race(model, data, rho, mu, peers, options):
    (X, y), shown = datasets.load(data, options.data)
    title = f"{model}, {shown}, " + ("path" if rho is None else f"rho {rho:g}") + f", mu {mu:.0e}" * bool(mu)
    if rho is None:
        rho = list(np.abs(X.T @ y).max() / (2 * len(y)) * np.geomspace(1, 0.01, 100))
    race = {"model": model, "rho": rho, "mu": mu}
    race["optimum"] = contestants.objective(race, X, y, contestants.hpmodel(race, X, y, 1e-10)).tolist()
    print(title, flush=True)
    times = {}
    with tempfile.TemporaryDirectory() as folder:
        sp.save_npz(f"{folder}/X", X, compressed=False) if sp.issparse(X) else np.save(f"{folder}/X", X)
        np.save(f"{folder}/y", y)
        Path(folder, "race.json").write_text(json.dumps(race))
        for name in ["hpmodel", *(peer for peer in peers if options.peers is None or peer in options.peers)]:
            if python := interpreter(name, (sys.executable, *options.python)):
                result = enter(name, python, folder, options.limit)
                if isinstance(result, dict):
                    times[name] = result["seconds"]
                    memory = "" if name in ("glmnet", "glasso") else f", peak {result['megabytes']:.0f} MB"
                    accuracy = f"error {result['error']:.0e} at tol {result['tol']:.0e}"
                    result = f"{1000 * result['seconds']:9.1f} ms, {accuracy}{memory}"
                print(f"  {name:10} {result}", flush=True)
    return title, times


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", help="a folder of .npz files; without it, stand-ins are generated")
    parser.add_argument("--python", action="append", default=[], help="another interpreter in which to look for peers")
    parser.add_argument("--only", nargs="*", help="groups or data sets to run")
    parser.add_argument("--peers", nargs="*", help="the peers to run; by default all")
    parser.add_argument("--limit", type=float, default=90, help="seconds for all of one solver's runs in one race")
    options = parser.parse_args()
    by_group = {}
    for group, model, data, *rest in RACES:
        if not options.only or {group, data} & set(options.only):
            title, times = run_race(model, data, *rest, options)
            own = times.pop("hpmodel")
            if times:
                by_group.setdefault(group, {})[title] = min(times.values()) / own
    for group, ratios in by_group.items():
        scoreboard.record(GROUPS[group], ratios)


if __name__ == "__main__":
    main()
