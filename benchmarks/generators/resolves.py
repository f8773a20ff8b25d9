"""Random models with parameters, solved again and again while the parameters change.

The changes are nudges, fresh values, sign changes, zeros, other scales, sparse values, infinite bounds, edits in place,
and returns to the first values, which often go from infeasible to feasible. Between solves the problem may be pickled
or copied, or another problem may move its variables. Each answer is judged against CVXPY.
"""

from __future__ import annotations

import copy
import pickle

import numpy as np
import scipy.sparse as sp

import hpmodel as hp
from generators.endings import TIME_LIMIT, Skip, Unsolved, Wrong
from generators.grammar import Grammar
from generators.referee import judge, reference
from generators.twins import dense

STEPS = 10
CHANGES = ["nudge", "nudge", "nudge", "fresh", "fresh", "flip", "zero", "holes", "scale", "infinite", "first"]


def changed(grammar, value, first, kind, change):
    rng, shape = grammar.rng, value.shape
    value = np.where(np.isfinite(value), value, first)
    if change == "first":
        return first.copy()
    if change == "scale":
        return (
            value * 10.0 ** rng.integers(-2, 3)
            if np.abs(value).max() < 30 and kind not in ("pos", "pd")
            else first.copy()
        )
    if kind in ("psd", "pd"):
        return 0 * value if change == "zero" and kind == "psd" else grammar.numbers(shape, kind)
    if change == "fresh":
        return first + grammar.numbers(shape) if kind == "bound" else grammar.numbers(shape, kind)
    if change == "infinite" and kind == "bound":
        return np.where(rng.random(shape) < 0.6, np.inf, value)
    if change == "flip" and kind in ("any", "bound"):
        return -value
    if change in ("zero", "holes") and kind != "pos":
        return value * (change == "holes") * (rng.random(shape) < 0.5)
    return value * rng.uniform(0.9, 1.1, shape) + 0.02 * rng.random(shape)


def assign(grammar, parameter, value):
    value, held = np.array(value), parameter.value
    if isinstance(held, np.ndarray) and held.ndim and np.isfinite(value + held).all() and grammar.chance(0.2):
        held[...] = value
        if grammar.chance(0.5):
            parameter.value = held
    else:
        parameter.value = sp.coo_array(value) if value.ndim == 2 and grammar.chance(0.25) else value


def one_seed(seed, tally):
    grammar = Grammar(seed, parameter_share=(0.25, 0.6)[seed % 2], cones="all" if seed % 5 == 0 else "second order")
    model = grammar.model()
    ours, theirs = model.problem(0), model.problem(1)
    used = [
        (twin.theirs, kind, dense(twin.value).copy())
        for twin, kind in model.parameters
        if twin.ours.name() in ours.param_dict
    ]
    if not used:
        raise Skip("no parameters")
    history, unsolved, judged = [], None, 0
    for step in range(STEPS):
        for parameter, kind, first in used if step else ():
            if grammar.chance(max(0.4, 1 / len(used))):
                change = grammar.pick(CHANGES)
                value = changed(grammar, dense(parameter.value), first, kind, change)
                parameter.save_value(np.array(value))
                assign(grammar, ours.param_dict[parameter.name()], value)
                history.append(f"{step}:{parameter.name()} {change}")
        event = grammar.pick(["pickle", "deepcopy", "copy", "neighbour", "forget"] + [""] * 20)
        if event in ("pickle", "deepcopy", "copy"):
            ours = pickle.loads(pickle.dumps(ours)) if event == "pickle" else getattr(copy, event)(ours)
        elif event == "neighbour":
            hp.Problem(hp.Minimize(sum(hp.sum_squares(x - 3) for x in ours.variables())), ours.constraints[:1]).solve(
                time_limit=TIME_LIMIT
            )
        elif event == "forget":
            for variable in ours.variables():
                variable.value = None
        history += [f"{step}:{event}"] * bool(event)
        ours.solve(time_limit=TIME_LIMIT)
        try:
            expected = reference(theirs)
            judge(ours, theirs, expected, f"step {step}", reads_gap=grammar.chance(0.15))
            tally[f"solves {ours.status}{' by active-set' * (ours.result.solver == 'active-set')}"] += 1
            judged += 1
        except Skip:
            tally["solves without a reference"] += 1
        except Unsolved as ending:
            tally["solves unsolved"] += 1
            unsolved = unsolved or ending
        except Wrong as fault:
            raise Wrong(f"{fault}; after {history[-6:]}") from None
    if unsolved:
        raise unsolved
    if not judged:
        raise Skip("no reference")
