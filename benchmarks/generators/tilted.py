"""Models near a recognised structure, with a ridge term around a parameter.

Their derivatives are compared with finite differences, and they are solved again after the parameter has moved.
"""

from __future__ import annotations

import warnings

import cvxpy as cp
import numpy as np

import hpmodel as hp
from generators.endings import TIME_LIMIT, Wrong
from generators.near_misses import Draw
from generators.referee import judge, reference


def one_seed(seed, tally):
    draw = Draw(hp, seed)
    ours, theirs = draw.problem(), Draw(cp, seed).problem()
    story, rng = " ".join(draw.story), draw.rng
    ours_x, theirs_x = (max(each.variables(), key=lambda x: (x.size, x.name())) for each in (ours, theirs))
    centre, direction, weights = rng.standard_normal((3, *ours_x.shape))
    ours_p, theirs_p = (lib.Parameter(centre.shape, value=centre) for lib in (hp, cp))
    ours, theirs = (
        lib.Problem(lib.Minimize(sign * each.objective.expr + lib.sum_squares(x - p) / 2), each.constraints)
        for lib, each, x, p in ((hp, ours, ours_x, ours_p), (cp, theirs, theirs_x, theirs_p))
        for sign in [1 if isinstance(each.objective, lib.Minimize) else -1]
    )
    ours.solve(requires_grad=True, time_limit=TIME_LIMIT)
    first, slopes = ours.result.solver, []
    if ours.status == "optimal":
        for variable in ours.variables():
            variable.gradient = weights if variable is ours_x else 0
        ours_p.delta = direction
        with warnings.catch_warnings(record=True, action="always") as heard:
            ours.backward()
            ours.derivative()
        tally[f"derivatives {'with' if heard else 'without'} a warning"] += 1
        slopes = [] if heard else [np.sum(ours_p.gradient * direction), np.sum(weights * ours_x.delta)]
    values = []
    for step in (-3e-3, 0, 3e-3, 1):
        ours_p.value = theirs_p.value = centre + step * direction
        expected = reference(theirs)
        values.append(np.sum(weights * theirs_x.value) if expected.status == "optimal" else np.nan)
        if step > 0:
            ours.solve(time_limit=TIME_LIMIT)
            tally["solved again" + " by active-set" * (ours.result.solver == "active-set")] += 1
            judge(ours, theirs, expected, f"{story}: again", reads_gap=False)
    left, right = np.diff(values[:3]) / 3e-3
    size = 1 + abs(left)
    if slopes and abs(left - right) < 0.01 * size and not np.abs(np.array(slopes) - left).max() < 0.04 * size:
        raise Wrong(f"{story} ({first}): backward and derivative give {slopes}, differences {left} and {right}")
