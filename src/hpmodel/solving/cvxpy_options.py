"""The solver names and options that scripts carry over from CVXPY."""

from __future__ import annotations

import warnings
from collections import defaultdict
from collections.abc import Collection
from typing import Any

from hpmodel.backend.solvers.selection.table import TABLE

_SOLVERS = """
    CBC CLARABEL COPT COSMO CPLEX CUCLARABEL CUOPT CVXOPT DAQP DIFFCP ECOS ECOS_BB GLOP GLPK GLPK_MI GUROBI HIGHS IPOPT
    KNITRO MOREAU MOSEK MPAX NAG OSQP PDCS PDLP PIQP PROXQP QOCO QPALM SCIP SCIPY SCS SDPA UNO XPRESS
"""
SOLVER_NAMES = _SOLVERS.split()
# All in lower case and without underscores.
_CARRIED = {
    "tol": "eps epsabs epsrel abstol reltol feastol tolgapabs tolgaprel tolfeas epsilonstar barconvtol feasibilitytol "
    "optimalitytol primalfeasibilitytolerance dualfeasibilitytolerance ipmoptimalitytolerance epsdualitygapabs "
    "epsdualitygaprel mskdparintpntcotolrelgap mskdparintpntcotolpfeas mskdparintpntcotoldfeas mskdparintpnttolrelgap",
    "max_iters": "maxiter maxiters maxiteration iterationlimit bariterlimit mskiparintpntmaxiterations",
    "time_limit": "timelimit timelimitsec timelimitsecs maximumseconds mskdparoptimizermaxtime",
    "verbose": "solververbose",
}
_NESTED = "mosek_params cplex_params scipy_options highs_options scip_params"
_IGNORED = (
    "ignoredpp canonbackend bibtex solverpath usequadobj kktsolver refinement abstolinacc reltolinacc feastolinacc "
    "alpha rho rhox sigma scale adaptivescale normalize useindirect gpu mkl epsinfeas accelerationlookback "
    "accelerationinterval polish polishing polishrefineiter adaptiverho adaptiverhointerval scaling scaledtermination "
    "checktermination epspriminf epsdualinf delta linsyssolver warmstarting tolinfeasabs tolinfeasrel tolktratio "
    "reducedtolgapabs reducedtolgaprel reducedtolfeas equilibrateenable equilibratemaxiter presolveenable maxthreads "
    "directsolvemethod chordaldecompositionenable staticregularizationenable staticregularizationconstant "
    "maxstepfraction iterativerefinementenable acceptunknown bfs savefile reoptimize env threads numthreads presolve "
    "numericfocus barhomogeneous crossover outputflag mipgap miprelgap backend cplexfilename"
)
_OWN_NAME = {word: name for name, words in _CARRIED.items() for word in words.split()}
_notified: list[object] = [None]


def installed_solvers() -> list[str]:
    """hpmodel's solvers, and then those that come with CVXPY. `solve` accepts these and all other names of CVXPY's."""
    return [*(solver.name for solver in TABLE.solvers), "CLARABEL", "HIGHS", "OSQP", "SCIPY", "SCS"]


def _plain(name: object) -> str:
    return str(name).lower().replace("_", "")


def _is_cvxpys(solver: object) -> bool:
    return (
        isinstance(solver, str) and solver.upper() in SOLVER_NAMES and all(solver != own.name for own in TABLE.solvers)
    )


def _notify(solver: str) -> None:
    """Once for each list of warning filters, so that a loop is told once and `catch_warnings` still hears it."""
    if _notified[0] is not warnings.filters:
        _notified[0] = warnings.filters
        message = (
            f"solver={solver!r} is CVXPY's, and does not bind: hpmodel picks a solver as usual. See result.solver."
        )
        warnings.warn(message, UserWarning, stacklevel=5)


def translated(given: dict[str, Any], own: Collection[str]) -> dict[str, Any]:
    """The options in hpmodel's words, whose own take precedence. Those that nobody knows stay as they are."""
    kept, carried = {}, defaultdict(list)
    for name, value in given.items():
        if name == "solver" and _is_cvxpys(value):
            _notify(value)
        elif name in own or not (name in _NESTED.split() or _plain(name) in [*_OWN_NAME, *_IGNORED.split()]):
            kept[name] = value
        else:
            for key, entry in dict(value or {}).items() if name in _NESTED.split() else [(name, value)]:
                if _plain(key) in _OWN_NAME and entry:  # zero stands for none
                    carried[_OWN_NAME[_plain(key)]].append(entry)
    found = {name: min(values) for name, values in carried.items()}
    if isinstance(found.get("max_iters"), float) and found["max_iters"].is_integer():
        found["max_iters"] = int(found["max_iters"])
    return found | kept
