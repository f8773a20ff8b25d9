"""Random models, for the default solver, for one forced solver, and now and then through the bridge."""

from __future__ import annotations

import numpy as np

import hpmodel as hp
from generators.endings import TIME_LIMIT, Unsolved, Wrong
from generators.grammar import Grammar
from generators.referee import CLOSE, check_duals, judge, reference


def check(model, seed, tally):
    rng, ours, theirs = np.random.default_rng(seed), model.problem(0), model.problem(1)
    expected = reference(theirs)
    tally[f"reference {expected.status}"] += 1
    ours.solve(time_limit=TIME_LIMIT)
    judge(ours, theirs, expected, "default")
    solver = str(rng.choice(ours.explain().solvers))
    ours.solve(solver=solver, time_limit=TIME_LIMIT / 5, warm_start=bool(rng.integers(2)))
    try:
        judge(ours, theirs, expected, "forced")
        tally["forced and solved"] += 1
    except Unsolved:
        tally["forced and gave up"] += 1
    if rng.random() < 0.25:
        hp.register_with_cvxpy()
        theirs.solve(method="hpmodel", time_limit=TIME_LIMIT)
        tally["bridged"] += 1
        is_decided = theirs.status in ("optimal", "infeasible", "unbounded")
        if is_decided and (
            theirs.status != expected.status
            or abs(theirs.value - expected.value) > 10 * CLOSE * (1 + abs(expected.value))
        ):
            raise Wrong(f"bridge: {theirs.status} {theirs.value}, not {expected.status} {expected.value}")
        if theirs.status == "optimal" and theirs.constraints:
            check_duals(theirs, [each.dual_value for each in theirs.constraints], expected, model.sense)


def one_seed(seed, tally):
    check(Grammar(seed).model(), seed, tally)
