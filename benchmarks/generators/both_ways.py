"""The judge of models that one function writes twice from the same seed, with hpmodel and with CVXPY."""

from __future__ import annotations

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import hpmodel as hp
from generators.endings import TIME_LIMIT, Skip, Unsolved, Wrong
from generators.referee import CLARABEL, CLOSE, TIGHT

VERDICTS = "optimal", "infeasible", "unbounded"


def choice(rng, options):
    return options[rng.integers(len(options))]


def written_twice(write, seed):
    """`write` gets a library and a generator, and returns an objective and constraints. Its variables have names."""
    return [lib.Problem(*write(lib, np.random.default_rng(seed))) for lib in (hp, cp)]


def reference(problem, **options):
    """CVXPY's status and value. By default they come from Clarabel, as accurately as it can give them."""
    attempts = [options] if "solver" in options else [options | CLARABEL | TIGHT, options | CLARABEL]
    for attempt in attempts:
        try:
            problem.solve(warm_start=False, **attempt)
        except (KeyboardInterrupt, SystemExit):
            raise
        except BaseException:  # Clarabel's panics are no Exception.
            continue
        if problem.status in VERDICTS:
            return problem.status, problem.value
    raise Skip("CVXPY has no answer")


def _size(constraint):
    entries = np.abs(np.concatenate([np.ravel(arg.value) for arg in constraint.args]))
    return 1 + entries[np.isfinite(entries)].max(initial=0)


def violation(problem):
    """The largest relative violation of a CVXPY problem's constraints, at its variables' values."""
    worst = 0.0
    for constraint in problem.constraints:
        if isinstance(constraint, cp.PSD):
            matrix = constraint.expr.value
            excess = -np.linalg.eigvalsh(matrix + matrix.conj().T)[0] / 2
        else:
            excess = np.max(np.abs(constraint.violation()))
        worst = np.max([worst, excess / _size(constraint)])
    return worst


def judge(ours, theirs, expected, label):
    """`ours` has just been solved. Its point is evaluated by CVXPY, whose variables are left holding it."""
    status, value = expected
    if ours.status not in VERDICTS:
        raise Unsolved(f"{label}: {ours.status} for {status} {value}. {ours.result.message[:90]}")
    if ours.status != "optimal":
        if ours.status != status:
            raise Wrong(f"{label}: {ours.status}, but it is {status} ({value})")
        return

    for variable in theirs.variables():
        own = ours.var_dict[variable.name()].value
        # Assigning the value makes CVXPY check its attributes, such as being Hermitian or integer.
        variable.value = own.toarray() if sp.issparse(own) else own
    scale = 1 + abs(ours.value)
    if not violation(theirs) <= CLOSE:
        raise Wrong(f"{label}: optimal, but violates a constraint by {violation(theirs):.1e}; it is {status}")
    if not abs(theirs.objective.expr.value - ours.value) <= 10 * CLOSE * scale:
        raise Wrong(f"{label}: reports {ours.value}, but its point has the value {theirs.objective.expr.value}")
    if status == "unbounded":
        raise Wrong(f"{label}: optimal at {ours.value}, but it is unbounded")
    surplus = ours.objective.sense * (ours.value - value)
    if status == "infeasible" or surplus < -10 * CLOSE * scale:
        raise Skip("a feasible point that is better than the reference")
    if surplus > CLOSE * scale:
        raise Wrong(f"{label}: the value is {ours.value}, not {value}")
    gap = ours.result.gap
    if gap is not None and surplus > gap + CLOSE / 2 * scale:
        raise Wrong(f"{label}: the gap {gap} does not cover the surplus {surplus}")


def judge_the_bridge(theirs, expected, **options):
    hp.register_with_cvxpy()
    theirs.solve(method="hpmodel", time_limit=TIME_LIMIT, **options)
    status, value = expected
    is_close = status != "optimal" or abs(theirs.value - value) <= 10 * CLOSE * (1 + abs(value))
    if theirs.status in VERDICTS and not (theirs.status == status and is_close):
        raise Wrong(f"bridge: {theirs.status} {theirs.value}, not {status} {value}")


def check(write, seed, tally, check_duals=None, find_reference=reference, **options):
    """Judge a solve, its dual values, a second solve with other parameters, and now and then the bridge."""
    ours, theirs = written_twice(write, seed)
    expected = find_reference(theirs, **options)
    tally[f"reference {expected[0]}"] += 1
    ours.solve(time_limit=TIME_LIMIT, **options)
    judge(ours, theirs, expected, "first")
    if check_duals is not None and ours.status == "optimal" and ours.constraints:
        check_duals(ours, theirs)
        tally["duals checked"] += 1

    rng = np.random.default_rng(seed)
    if ours.parameters():
        for name, parameter in ours.param_dict.items():
            parameter.value = theirs.param_dict[name].value = parameter.value * rng.uniform(0.7, 1.4)
        expected = find_reference(theirs, **options)
        ours.solve(time_limit=TIME_LIMIT, **options)
        judge(ours, theirs, expected, "second")
        tally["solved again"] += 1
    if rng.random() < 0.25:
        judge_the_bridge(theirs, expected, **options)
        tally["bridged"] += 1
