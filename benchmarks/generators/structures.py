"""Models near a recognised structure, solved by default and by every solver that claims to fit."""

from __future__ import annotations

import cvxpy as cp

import hpmodel as hp
from generators.endings import TIME_LIMIT, Unsolved
from generators.near_misses import Draw
from generators.referee import judge, reference

GENERAL = ["piqp", "highs", "clarabel", "path-following", "augmented-lagrangian", "active-set"]


def one_seed(seed, tally):
    theirs, ours = Draw(cp, seed).problem(), (draw := Draw(hp, seed)).problem()
    expected, story = reference(theirs), " ".join(draw.story)
    fitting = ours.explain().solvers
    forced = [name for name in fitting if name not in GENERAL] + [
        str(draw.rng.choice([name for name in fitting if name in GENERAL]))
    ]
    ours.solve(time_limit=TIME_LIMIT)
    first = ours.result.solver
    tally[f"default {first}"] += 1
    unsolved = None
    for name in [None, *(name for name in forced if name != first)]:
        if name:
            ours.solve(solver=name, time_limit=1, warm_start=False)
        try:
            judge(ours, theirs, expected, f"{story}: {'forced' if name else 'default'}")
            tally["forced and solved"] += bool(name)
        except Unsolved as ending:
            tally["forced and gave up"] += bool(name)
            unsolved = unsolved if name else ending
    if unsolved:
        raise unsolved
