"""The method that CVXPY calls for `problem.solve(method="hpmodel")`.

It converts the model if it can, and keeps the conversion for later solves. Otherwise it uses CVXPY's reductions.
"""

from __future__ import annotations

from operator import methodcaller
from typing import Any
from weakref import WeakKeyDictionary

from hpmodel import foreign
from hpmodel.errors import DCPError, DGPError, SolverError
from hpmodel.extensions.bridge.cone_solver import NO_INTEGERS, solve_through_reductions
from hpmodel.extensions.bridge.conversion import Conversion
from hpmodel.optional import require

# These options of CVXPY concern quasiconvex models, so they are dropped for a convex one.
_QUASICONVEX_OPTIONS = ("qcp", "low", "high")

# Each CVXPY problem keeps its conversion for as long as it lives, under the value of `gp`. None marks one that needs
# CVXPY's reductions.
_conversions: WeakKeyDictionary[Any, dict[bool, Conversion | None]] = WeakKeyDictionary()


def register_with_cvxpy() -> None:
    """Make `problem.solve(method="hpmodel")` work on CVXPY's problems.

    Such a solve takes the options of `Problem.solve`, and fills in CVXPY's values, dual values and status. A problem
    is converted once, and later solves only pass on the values of its parameters. A quasiconvex model, which is solved
    with `qcp=True`, goes through CVXPY's reductions first.

    Returns
    -------
    None

    Examples
    --------
    >>> import cvxpy as cp
    >>> hp.register_with_cvxpy()
    >>> x = cp.Variable(2)
    >>> problem = cp.Problem(cp.Minimize(cp.sum_squares(x - [1, 2])), [cp.sum(x) == 5])
    >>> value = problem.solve(method="hpmodel", tol=1e-9)
    >>> print(problem.status, f"{value:.3f}", x.value.round(3))
    optimal 2.000 [2. 3.]
    """
    cvxpy = require("cvxpy", "cvxpy", "Registering with CVXPY")
    cvxpy.Problem.register_solve("hpmodel", _solve)


def _solve(cvxpy_problem: Any, solver: str | None = None, **options: Any) -> float | None:
    """Solve a CVXPY problem, fill in its results, and return its optimal value."""
    if solver is not None:
        options = {"solver": solver, **options}
    if options.get("requires_grad"):
        raise NotImplementedError("The bridge has no derivatives. Convert the model with from_cvxpy, and solve that.")

    if options.get("qcp") and (options.get("gp") or not cvxpy_problem.is_dcp()):
        return _solve_by_reductions(cvxpy_problem, options)

    options = {name: value for name, value in options.items() if name not in _QUASICONVEX_OPTIONS}
    conversion = _cached_conversion(cvxpy_problem, bool(options.get("gp")))
    if conversion is None:
        return _solve_by_reductions(cvxpy_problem, options)

    conversion.read_values()
    try:
        value = conversion.problem.solve(**options)
    except (DCPError, DGPError, SolverError) as error:
        # A CVXPY program catches CVXPY's class, so the error belongs to both.
        name = type(error).__name__
        error_class = type(name, (type(error), getattr(conversion.cvxpy.error, name)), {})
        raise error_class(*error.args) from None
    except KeyboardInterrupt:
        # Ctrl-C leaves the best point so far.
        if conversion.problem.status is not None:
            _write_results(cvxpy_problem, conversion, conversion.problem.value)
        raise
    _write_results(cvxpy_problem, conversion, value)
    return value


def _solve_by_reductions(cvxpy_problem: Any, options: dict[str, Any]) -> float | None:
    if cvxpy_problem.is_mixed_integer():
        raise NotImplementedError(NO_INTEGERS)
    return solve_through_reductions(cvxpy_problem, options)


def _cached_conversion(cvxpy_problem: Any, is_geometric: bool) -> Conversion | None:
    """Return the result of `_try_conversion`, which is worked out again only if it is out of date."""
    known = _conversions.setdefault(cvxpy_problem, {})
    conversion = known.get(is_geometric)
    if is_geometric not in known or not (conversion is None or conversion.is_current):
        known[is_geometric] = _try_conversion(cvxpy_problem, is_geometric)
    return known[is_geometric]


def _try_conversion(cvxpy_problem: Any, is_geometric: bool) -> Conversion | None:
    """Convert the problem, or return None if it needs CVXPY's reductions."""
    follows_rules = methodcaller("is_dgp" if is_geometric else "is_dcp")
    try:
        conversion = Conversion(cvxpy_problem, is_geometric)
    except NotImplementedError:
        if cvxpy_problem.is_mixed_integer():
            raise
        return None
    except DCPError:
        if follows_rules(cvxpy_problem):
            return None
        raise
    # CVXPY may know a sign or a curvature that hpmodel's rules do not show.
    if not follows_rules(conversion.problem) and follows_rules(cvxpy_problem):
        return None
    return conversion


def _write_results(cvxpy_problem: Any, conversion: Conversion, value: float | None) -> None:
    """Copy the values, the dual values and the status from the solved conversion into CVXPY's objects."""
    primal_values = {}
    for node, variable in conversion.variables:
        node.save_value(variable.value)
        if variable.value is not None:
            primal_values[node.id] = variable.value

    dual_values = {}
    for node, constraint in zip(cvxpy_problem.constraints, conversion.constraints):
        dual_value = constraint.dual_value
        dual_values[node.id] = dual_value
        # A cone has a list of dual values, one for each of CVXPY's dual variables.
        pieces = dual_value if isinstance(dual_value, list) else [dual_value] * len(node.dual_variables)
        if type(node).__name__ == "SOC" and node.args[1].ndim == 1 and isinstance(dual_value, list):
            # The shape of a single cone's multiplier depends on the version of CVXPY, so CVXPY is left to choose it.
            node.save_dual_value([entry for piece in pieces for entry in piece.ravel()])
            continue
        for dual_variable, piece in zip(node.dual_variables, pieces):
            dual_variable.save_value(piece)

    problem = conversion.problem
    solution = conversion.cvxpy.reductions.solution.Solution(problem.status, value, primal_values, dual_values, {})
    foreign.set_cvxpy_outcome(cvxpy_problem, solution, problem.solver_stats)
