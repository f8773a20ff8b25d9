"""CVXPY with Clarabel as the referee.

A disagreement counts only once it is settled who is right: points are evaluated by CVXPY's own expressions, and duals
by minimising their Lagrangian.
"""

from __future__ import annotations

from contextlib import suppress
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from generators.endings import Skip, Unsolved, Wrong
from generators.twins import dense

CLOSE = 2e-6  # relative, for values and violations
# CVXPY's backend in C++ ends the process on some of these models.
CLARABEL = {"solver": "CLARABEL", "ignore_dpp": True, "canon_backend": "SCIPY"}
HUGE_MULTIPLIER = 1e4  # for data of size one
TIGHT = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}


class Reference(NamedTuple):
    status: str
    value: float
    duals: list


def violation(problem):
    """Of the constraints and domains of a CVXPY problem, at its variables' values."""
    worst = 0.0
    domains = [each for variable in problem.variables() for each in variable.domain]
    for constraint in [*problem.constraints, *domains]:
        parts = [dense(arg.value) for arg in constraint.args]
        if isinstance(constraint, cp.ExpCone):
            x, y, z = parts
            own = np.maximum(
                np.minimum(
                    np.maximum(y, 1e-9) * np.exp(x / np.maximum(y, 1e-9)) - z,
                    np.hypot(np.maximum(x, 0), np.abs(y)) + np.maximum(-z, 0),
                ),
                -y,
            )
        elif isinstance(constraint, cp.PowCone3D | cp.PowConeND):
            bases, alpha = np.array(parts[:-1]).reshape(2, -1), np.asarray(constraint.alpha.value)
            alpha = alpha if alpha.ndim == 2 else np.array([alpha, 1 - alpha]).reshape(2, -1)
            own = np.maximum(
                np.abs(parts[-1]) - np.prod((np.maximum(bases, 0) + 1e-7) ** alpha, axis=0), -bases.min(axis=0)
            )
        else:
            own = constraint.violation() if not np.isnan(np.hstack([part.ravel() for part in parts])).any() else np.nan
            if not np.isfinite(own).all():  # on the edge of a domain, and over it by rounding
                own = max((np.nanmax(edge.violation(), initial=0) for edge in constraint.expr.domain), default=np.inf)
        finite = np.concatenate([np.abs(part[np.isfinite(part)]) for part in parts])
        worst = np.max([worst, np.max(own) / (1 + finite.max(initial=0))])
    return float(worst)


def reference(problem):
    try:
        for variable in problem.variables():  # some of CVXPY's reductions fail on a warm start
            variable.save_value(None)
        problem._status = None
        with suppress(cp.SolverError):
            problem.solve(**CLARABEL, **TIGHT)
        if problem.status not in ("optimal", "infeasible", "unbounded"):
            problem.solve(**CLARABEL, warm_start=False, **dict.fromkeys(TIGHT, 1e-8))
        if problem.status == "unbounded":  # Clarabel does not look for a feasible point
            feasibility = cp.Problem(cp.Minimize(0 * problem.objective.expr), problem.constraints)
            feasibility.solve(**CLARABEL)
            return Reference({"optimal": "unbounded", "infeasible": "infeasible"}[feasibility.status], np.nan, [])
        if problem.status == "infeasible":
            return Reference("infeasible", np.nan, [])
        largest = max((np.abs(dense(variable.value)).max() for variable in problem.variables()), default=0)
        value, promised = float(np.sum(problem.objective.expr.value)), problem.solution.opt_val
        is_sound = problem.status == "optimal" and largest < 1e4 and violation(problem) < 1e-8
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # Clarabel's panics are no Exception
        raise Skip(f"solving: {error!r}") from None
    if not (is_sound and np.isfinite(value) and abs(value - promised) <= 1e-7 * (1 + abs(value))):
        raise Skip("no trustworthy answer")
    duals = [each.dual_value for each in problem.constraints]
    # Without a strictly feasible point, a violation of 1e-9 can gain its square root, which huge multipliers betray.
    if any(np.abs(flat(dual)).max() > HUGE_MULTIPLIER for dual in duals):
        raise Skip("the reference gains from its violation")
    return Reference("optimal", value, duals)


def flat(dual):
    return np.concatenate([np.ravel(dense(part), "F") for part in (dual if isinstance(dual, list) else [dual])])


def check_duals(theirs, duals, expected, sense):
    """Equal to CVXPY's, or else as good: of the right sign, and with the optimum as their Lagrangian's minimum."""
    if all(
        flat(a).shape == flat(b).shape and np.allclose(flat(a), flat(b), rtol=1e-3, atol=1e-3)
        for a, b in zip(duals, expected.duals)
    ):
        return
    cost, size = sense * theirs.objective.expr, 1 + max(np.abs(flat(dual)).max() for dual in duals)
    for constraint, dual in zip(theirs.constraints, duals):
        if not np.isfinite(flat(dual)).all():
            raise Wrong(f"the dual of {constraint} is {dual}")
        if isinstance(dual, list):
            cost -= sum(cp.sum(cp.multiply(np.reshape(y, arg.shape), arg)) for y, arg in zip(dual, constraint.args))
        elif isinstance(constraint, cp.PSD):
            if np.linalg.eigvalsh(dual)[0] < -1e-6 * size:
                raise Wrong(f"the dual of {constraint} is not semidefinite")
            cost -= cp.sum(cp.multiply(dual, constraint.expr))
        elif isinstance(constraint, cp.constraints.Inequality):
            if np.shape(dual) != constraint.shape or np.min(dual) < -1e-6 * size:
                raise Wrong(f"the dual of {constraint} is {dual}")
            cost += cp.sum(cp.multiply(np.maximum(dual, 0), constraint.expr))
        else:
            cost += cp.sum(cp.multiply(dual, constraint.expr))
    if size > 1e3:  # there may be no multipliers at all
        return
    pull = sum(cp.sum_squares(variable - dense(variable.value)) for variable in theirs.variables())
    try:
        least = reference(cp.Problem(cp.Minimize(cost + pull))).value
    except Skip:
        return
    if abs(least - sense * expected.value) > 1e-5 * (size + abs(expected.value)):
        raise Wrong(
            f"the duals give the bound {least} for {sense * expected.value}: {duals} against {expected.duals}"[:600]
        )


def judge(ours, theirs, expected, label, reads_gap=True):
    """`ours` has just been solved. Variables of the two problems are matched by name."""
    label, sense = f"{label} ({ours.result.solver})", 1 if isinstance(theirs.objective, cp.Minimize) else -1
    if ours.status in ("infeasible", "unbounded"):
        if ours.status != expected.status:
            raise Wrong(f"{label}: {ours.status}, but it is {expected.status} ({expected.value})")
        return
    if ours.status != "optimal":
        if ours.result.gap is not None and sense * (ours.value - expected.value) > ours.result.gap + CLOSE * (
            1 + abs(expected.value)
        ):
            raise Wrong(f"{label}: the gap {ours.result.gap} does not cover {ours.value} against {expected.value}")
        raise Unsolved(
            f"{label}: {ours.status} {ours.value} for {expected.status} {expected.value}. {ours.result.message[:90]}"
        )
    own = ours.var_dict
    if not all(np.isfinite(dense(each)).all() for each in (ours.value, *(x.value for x in own.values()))):
        raise Wrong(f"{label}: optimal, with the value {ours.value} or a point that is not finite")
    for variable in theirs.variables():
        variable.save_value(dense(own[variable.name()].value))
    value, excess = float(np.sum(theirs.objective.expr.value)), violation(theirs)
    scale = 1 + abs(ours.value)
    if excess > CLOSE:
        raise Wrong(f"{label}: optimal, but violates a constraint by {excess:.1e}; it is {expected.status}")
    if np.isfinite(value) and abs(value - ours.value) > 10 * CLOSE * scale:
        raise Wrong(f"{label}: reports {ours.value}, but its point has the value {value}")
    if expected.status == "infeasible":
        raise Skip("feasible within the tolerance")
    if expected.status == "unbounded":
        raise Wrong(f"{label}: optimal at {ours.value}, but it is unbounded")
    surplus = sense * (ours.value - expected.value)
    if surplus > CLOSE * scale:
        raise Wrong(f"{label}: the value is {ours.value}, not {expected.value}")
    if surplus < -10 * CLOSE * scale:
        if any(np.max(edge.violation()) > 100 * CLOSE for edge in theirs.objective.expr.domain):
            raise Wrong(f"{label}: the value {ours.value} is reached outside the objective's domain")
        raise Skip("better than the reference")
    if reads_gap and (gap := ours.result.gap) is not None and not surplus <= gap + 2e-7 * scale:
        raise Wrong(f"{label}: the gap {gap} does not cover the surplus {surplus}")
    if theirs.constraints:
        try:
            check_duals(theirs, [each.dual_value for each in ours.constraints], expected, sense)
        except Wrong as fault:
            raise Wrong(f"{label}: {fault}") from None
