"""backward() and derivative() on random strongly convex models, against each other and against finite differences.

The differences come from CVXPY's answers. They count only where two step sizes and both sides agree, so a warning of
hpmodel's that the answer is not differentiable is no excuse.
"""

from __future__ import annotations

import warnings

import numpy as np

import hpmodel as hp
from generators.endings import TIME_LIMIT, Skip, Wrong
from generators.grammar import Grammar
from generators.referee import reference
from generators.twins import dense


def check(model, seed, tally):
    rng, ours, theirs = np.random.default_rng(seed), model.problem(0), model.problem(1)
    used = [(twin, kind, twin.value.copy()) for twin, kind in model.parameters if twin.ours.name() in ours.param_dict]
    variables = [twin for twin in model.variables if twin.ours.name() in ours.var_dict]
    ours.solve(requires_grad=True, time_limit=TIME_LIMIT)
    if ours.status != "optimal" or not used:
        raise Skip(ours.status)
    for twin, kind, value in used:
        delta = rng.standard_normal(value.shape)
        twin.ours.delta = (
            value @ (delta + delta.T) @ value / (1 + (value**2).sum())
            if kind in ("psd", "pd")
            else delta * (value != 0 if kind == "nonneg" else 1)
        )
    for twin in variables:
        twin.ours.gradient = rng.standard_normal(twin.shape)
    with warnings.catch_warnings(record=True, action="always") as heard:
        ours.backward()
        ours.derivative()
    complaints = [str(each.message) for each in heard if issubclass(each.category, hp.SolverWarning)]
    backward = sum(np.sum(twin.ours.gradient * twin.ours.delta) for twin, _, _ in used)
    forward = sum(np.sum(twin.ours.gradient * twin.ours.delta) for twin in variables)

    def at(step):
        try:
            for twin, _, value in used:
                twin.theirs.save_value(value + step * twin.ours.delta)
            if reference(theirs).status != "optimal":
                raise Skip("no neighbouring answer")
        finally:
            for twin, _, value in used:
                twin.theirs.save_value(value)
        return sum(np.sum(twin.ours.gradient * dense(twin.theirs.value)) for twin in variables)

    slopes = np.diff([at(step) for step in (-4e-3, -2e-3, 0, 2e-3, 4e-3)]) / 2e-3
    expected, size = slopes.mean(), 1 + np.abs(slopes).max()
    if np.ptp(slopes) > 0.02 * size:
        raise Skip("the differences are unsettled")
    tally["smooth, but with a warning" if complaints else "smooth"] += 1
    if (
        not max(abs(backward - expected), abs(forward - expected)) < 0.03 * size
        or not abs(backward - forward) < 2e-3 * size
    ):
        found = f"backward {backward:.6g}, derivative {forward:.6g}, differences {expected:.6g}"
        raise Wrong(f"{found} ({ours.result.solver}) {complaints[:1]}")


def one_seed(seed, tally):
    grammar = Grammar(seed, parameter_share=0.5)
    grammar.is_integral = False
    model = grammar.model(anchor="ridge")
    check(model, seed, tally)
