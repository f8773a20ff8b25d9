"""Random models over all routes, badly scaled and degenerate.

Each model is built twice. CVXPY solves the well-scaled one; hpmodel gets the same model in other units.
hpmodel's answer is then evaluated in the well-scaled model, by CVXPY.
"""

import time

import cvxpy as cp
import numpy as np

import hpmodel as hp
from generators.endings import Skip, Unsolved, Wrong
from generators.families import FAMILIES, barrier, covariance, large, semidefinite, signal

TIME_LIMIT = 5


def build(lib, seed, badly):
    """The problem, the factor on its objective, and each variable's units."""
    rng, distort, units = np.random.default_rng(seed), np.random.default_rng([seed, 1]), {}
    family = FAMILIES[seed % len(FAMILIES)]
    spread = distort.choice([0, 2, 6]) * badly

    def scaled(shape, name):
        each = family not in (barrier, covariance, signal, semidefinite, large) and seed % 3 > 0
        units[name] = 10 ** distort.uniform(-spread, spread, shape if each else ())
        return lib.multiply(units[name], lib.Variable(shape, name=name, symmetric=len(shape) == 2))

    cost, inequalities, equalities, *matrices = family(lib, rng, scaled)
    factor, rows = 10.0 ** (distort.choice([-8, 0, 0, 8]) * badly), iter(10 ** distort.uniform(-spread, spread, 9))
    constraints = [row * left <= row * right for (left, right), row in zip(inequalities, rows)]
    constraints += [row * left == row * right for (left, right), row in zip(equalities, rows)]
    constraints += [next(rows) * matrix >> 0 for listed in matrices for matrix in listed]
    return lib.Problem(lib.Minimize(factor * cost), constraints), factor, units


def judge(seed):
    """The verdict on one model, and its route and solver."""
    twin = build(cp, seed, badly=False)[0]
    try:
        twin.solve(solver="CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    except cp.SolverError:
        return "no reference", ""
    if twin.status not in ("optimal", "infeasible", "unbounded") and not is_settled(twin):
        return "no reference", ""
    began = time.perf_counter()
    problem, factor, units = build(hp, seed, badly=True)
    problem.solve(time_limit=TIME_LIMIT)
    route, status, best = f"{problem.result.plan.route} by {problem.result.solver}", problem.status, twin.value
    if time.perf_counter() - began > TIME_LIMIT + 2:
        return "hang", route
    if understates_its_error(seed, best):
        return "wrong gap", route
    if status not in ("optimal", "infeasible", "unbounded"):
        return "no minimiser" if "no minimiser" in problem.result.message and has_escaped(twin) else "unsolved", route
    if status == "infeasible" and twin.status == "unbounded":  # Clarabel does not look for a feasible point.
        twin = cp.Problem(cp.Minimize(0 * twin.objective.expr), twin.constraints)
        twin.solve(solver="CLARABEL")
    if status != "optimal":
        return "right" if twin.status.startswith(status) else "wrong status", route
    for variable in twin.variables():
        own = next(own for own in problem.variables() if own.name() == variable.name())
        variable.save_value(own.value * units.get(own.name(), 1))
    value, scale = twin.objective.value, max(1, abs(best))
    violation = max(map(relative_violation, twin.constraints), default=0)
    # A feasible point below the reference shows that the reference is the less accurate one.
    right = violation <= 1e-6 and value <= best + 1e-6 * scale and abs(problem.value / factor - value) <= 1e-6 * scale
    return "right" if right and np.isfinite(best) else "wrong optimal", route


def understates_its_error(seed, best):
    """Whether the gap of a solve that is stopped early is less than its error."""
    problem, factor, _ = build(hp, seed, badly=True)
    problem.solve(max_iters=1 + seed % 3, tol=0.1, time_limit=TIME_LIMIT)
    gap = problem.result.gap
    if gap is None or best == -np.inf:
        return gap is not None
    return (problem.value - gap) / factor > best + 1e-6 * max(1, abs(best))


def relative_violation(constraint):
    return np.max(constraint.residual) / max(1, *(np.max(np.abs(side.value)) for side in constraint.args))


def is_settled(twin):
    """Whether Clarabel ends with a clear status at its usual tolerances."""
    try:
        twin.solve(solver="CLARABEL", tol_gap_abs=1e-8, tol_gap_rel=1e-8, tol_feas=1e-8)
    except cp.SolverError:
        return False
    return twin.status in ("optimal", "infeasible", "unbounded")


def has_escaped(twin):
    """Whether CVXPY's own answer has a free intercept far out, as it does when all labels are alike."""
    return any(variable.name() == "b" and abs(variable.value) > 10 for variable in twin.variables())


def one_seed(seed, tally):
    verdict, route = judge(seed)
    if verdict not in ("right", "no minimiser"):
        ending = {"no reference": Skip, "unsolved": Unsolved}.get(verdict, Wrong)
        raise ending(f"{verdict}, {FAMILIES[seed % len(FAMILIES)].__name__}, {route}")
    tally[route] += 1
