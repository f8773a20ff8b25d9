"""The solver names and options that scripts carry over from CVXPY.

A CVXPY solver's name is accepted and does not bind. Its tolerances and limits are translated into ours, and its other
options are ignored. Options are compared in lower case and without underscores, since each solver spells them its own
way.
"""

from __future__ import annotations

import warnings
from collections import defaultdict
from collections.abc import Collection, Iterable
from typing import Any

from hpmodel.backend.solvers.selection.table import TABLE
from hpmodel.errors import warn_at_users_line

_SOLVERS = """
    CBC CLARABEL COPT COSMO CPLEX CUCLARABEL CUOPT CVXOPT DAQP DIFFCP ECOS ECOS_BB GLOP GLPK GLPK_MI GUROBI HIGHS IPOPT
    KNITRO MOREAU MOSEK MPAX NAG OSQP PDCS PDLP PIQP PROXQP QOCO QPALM SCIP SCIPY SCS SDPA UNO XPRESS
"""
SOLVER_NAMES = _SOLVERS.split()
# For each of our options, these are the solvers' options that mean the same.
_SYNONYMS = {
    "tol": "eps epsabs epsrel abstol reltol feastol tolgapabs tolgaprel tolfeas epsilonstar barconvtol feasibilitytol "
    "optimalitytol primalfeasibilitytolerance dualfeasibilitytolerance ipmoptimalitytolerance epsdualitygapabs "
    "epsdualitygaprel mskdparintpntcotolrelgap mskdparintpntcotolpfeas mskdparintpntcotoldfeas mskdparintpnttolrelgap",
    "max_iters": "maxiter maxiters maxiteration iterationlimit bariterlimit mskiparintpntmaxiterations",
    "time_limit": "timelimit timelimitsec timelimitsecs maximumseconds mskdparoptimizermaxtime",
    "verbose": "solververbose",
    "mip_rel_gap": "mipgap miprelgap mirelgap mskdparmiotolrelgap",
}
_OWN_NAMES = {synonym: name for name, synonyms in _SYNONYMS.items() for synonym in synonyms.split()}

# The value of each of these is a dictionary of further options.
_NESTED = ("mosek_params", "cplex_params", "scipy_options", "highs_options", "scip_params")

# These tune another solver's method, and so have no meaning here.
_IGNORED_WORDS = (
    "ignoredpp canonbackend bibtex solverpath usequadobj kktsolver refinement abstolinacc reltolinacc feastolinacc "
    "alpha rho rhox sigma scale adaptivescale normalize useindirect gpu mkl epsinfeas accelerationlookback "
    "accelerationinterval polish polishing polishrefineiter adaptiverho adaptiverhointerval scaling scaledtermination "
    "checktermination epspriminf epsdualinf delta linsyssolver warmstarting tolinfeasabs tolinfeasrel tolktratio "
    "reducedtolgapabs reducedtolgaprel reducedtolfeas equilibrateenable equilibratemaxiter presolveenable maxthreads "
    "directsolvemethod chordaldecompositionenable staticregularizationenable staticregularizationconstant "
    "maxstepfraction iterativerefinementenable acceptunknown bfs savefile reoptimize env threads numthreads presolve "
    "numericfocus barhomogeneous crossover outputflag mipabsgap mipfeasibilitytolerance mimaxiters backend "
    "cplexfilename mode solvemethod"
)
_IGNORED = frozenset(_IGNORED_WORDS.split())

# This holds the list of warning filters that was in force when the user was last told that a name does not bind.
_filters_at_last_warning: list[object] = [None]


def installed_solvers() -> list[str]:
    """List the solvers' names.

    Returns
    -------
    list of str
        Every name that `Problem.solve` accepts: hpmodel's own solvers, in lower case, and then CVXPY's. Only hpmodel's
        own names force a solver.

    Examples
    --------
    >>> "path-following" in hp.installed_solvers()
    True
    """
    return [*(solver.name for solver in TABLE.solvers), *SOLVER_NAMES]


def translated(given: dict[str, Any], own_names: Collection[str]) -> dict[str, Any]:
    """The options under our names. Ours take precedence, and an option that nobody knows stays as it is."""
    kept = {}
    foreign: list[tuple[str, Any]] = []
    for name, value in given.items():
        if name == "solver" and _is_cvxpy_solver(value):
            _warn_that_it_does_not_bind(value)
        elif name in own_names:
            kept[name] = value
        elif name in _NESTED:
            foreign += dict(value or {}).items()
        elif _normalised(name) in _OWN_NAMES:
            foreign.append((name, value))
        elif _normalised(name) not in _IGNORED:
            kept[name] = value
    return _strictest(foreign) | kept


def _strictest(foreign: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    """For each of our options, the least value among the other solvers' options that mean the same."""
    values = defaultdict(list)
    for name, value in foreign:
        # Several solvers take zero to mean that there is no limit.
        if _normalised(name) in _OWN_NAMES and value:
            values[_OWN_NAMES[_normalised(name)]].append(value)
    options = {name: min(given) for name, given in values.items()}
    max_iters = options.get("max_iters")
    # Scripts often write a count as 1e5.
    if isinstance(max_iters, float) and max_iters.is_integer():
        options["max_iters"] = int(max_iters)
    return options


def _normalised(name: object) -> str:
    return str(name).lower().replace("_", "")


def _is_cvxpy_solver(solver: object) -> bool:
    """In lower case, a name such as "piqp" is our own solver's."""
    if not isinstance(solver, str) or solver.upper() not in SOLVER_NAMES:
        return False
    return all(solver != own.name for own in TABLE.solvers)


def _warn_that_it_does_not_bind(solver: str) -> None:
    """Warn once for each list of warning filters, so that a loop is told once and `catch_warnings` still hears it."""
    if _filters_at_last_warning[0] is warnings.filters:
        return
    _filters_at_last_warning[0] = warnings.filters
    message = f"solver={solver!r} is CVXPY's, and does not bind: hpmodel picks a solver as usual. See result.solver."
    warn_at_users_line(message)
