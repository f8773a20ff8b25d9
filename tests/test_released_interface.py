"""Programs written against a release keep working. Each file in `released/` lists what one release offered.

To record a new release: python tests/test_released_interface.py > tests/released/NAME.txt
"""

import inspect
import re
from pathlib import Path

import numpy as np
import pytest
from support import SMALL_MODELS, forcible_solvers

import hpmodel as hp
from hpmodel import estimators
from hpmodel.solving.results import Attempt

RELEASES = sorted((Path(__file__).parent / "released").glob("*.txt"))
RECORDED = list(dict.fromkeys(line for release in RELEASES for line in release.read_text().splitlines()))
SOLVERS = [line.removeprefix("solver ") for line in RECORDED if line.startswith("solver ")]
LINES = [line for line in RECORDED if not line.startswith("solver ")]
MEMBERS = {
    "expression": "shape size ndim value curvature sign T H args id sum mean max min ptp std var cumsum trace conj "
    "reshape flatten name variables parameters constants is_constant is_affine is_convex is_concave is_dcp is_dpp "
    "is_nonneg is_nonpos is_zero is_real is_complex is_scalar is_vector is_matrix",
    "variable": "value value_sparse gradient delta",
    "parameter": "value gradient delta",
    "constraint": "shape dual_value residual violation value args expr id name variables parameters is_dcp is_dpp",
    "objective": "expr value",
    "problem": "objective constraints variables parameters constants var_dict param_dict size_metrics "
    "compilation_time is_dcp is_dpp is_mixed_integer explain solve solve_path backward derivative status value "
    "result solver_stats",
    "transforms": "indicator partial_optimize",
    "error": "DCPError DPPError ParameterError SolverError",
    "attempt": "solver cause seconds",
    "plan": "route constants checks solvers",
    "check": "route claim holds evidence",
    "result": "plan gap kkt_residual trace message plot solver attempts",
    "step": "stage tau objective decrement gap error support seconds bound",
    "stats": "solver_name setup_time solve_time num_iters",
    "path": "parameter values solutions objectives gaps statuses plot",
}


def specimens():
    x, weight = hp.Variable(2), hp.Parameter(nonneg=True)
    problem = hp.Problem(hp.Minimize(hp.sum(hp.logistic(x)) + hp.sum_squares(x) + weight * hp.norm1(x)), [x <= 3])
    path, result = problem.solve_path(weight, [0.1]), problem.result
    found = {"hp": hp, "estimators": estimators, "expression": 2 * x, "constraint": problem.constraints[0]}
    found |= {"objective": problem.objective, "problem": problem, "plan": result.plan, "check": result.plan.checks[0]}
    found |= {"variable": x, "parameter": weight, "transforms": hp.transforms, "error": hp.error}
    found |= {"attempt": Attempt("piqp", "gave up", 0.0)}
    return found | {"result": result, "step": result.trace[0], "stats": problem.solver_stats, "path": path}


def arguments(member):
    """Each argument as it would be typed, without its annotation; None for what has no signature."""
    if not callable(member) or (isinstance(member, type) and issubclass(member, Exception)):
        return None
    given = inspect.signature(member).parameters.values()
    return ["*:" * (p.kind is p.KEYWORD_ONLY) + str(p.replace(annotation=p.empty)) for p in given]


def breaks(old, new):
    """The old arguments that a call could no longer pass alike, and the new ones that it would have to."""
    moved = [each for place, each in enumerate(old) if each[0] != "*" and new[place : place + 1] != [each]]
    lost = [each for each in old if each[0] == "*" and not {each, each.removeprefix("*:")} & set(new)]
    return moved + lost + [each for each in new if each not in old and not re.match(r"\*+\w|.*=", each)]


@pytest.fixture(scope="module")
def owners():
    return specimens()


@pytest.mark.parametrize("line", LINES)
def test_a_released_name_keeps_its_signature(line, owners):
    owner, name, listed, text = re.fullmatch(r"(\w+)\.(\w+)(?:\((.*)\)| = (.*))?", line).groups()
    member = getattr(owners[owner], name)
    assert text is None or repr(member) == text
    assert listed is None or breaks(listed.split("; ") if listed else [], arguments(member)) == []


@pytest.mark.parametrize("name", SOLVERS)
def test_a_released_solver_can_still_be_forced(name):
    models = (build(hp) for build in SMALL_MODELS.values())
    problem = next(problem for problem in models if name in forcible_solvers(problem))
    problem.solve(solver=name)
    assert problem.status == "optimal" and name in hp.installed_solvers()


@pytest.mark.parametrize("new", [["y", "axis=0"], ["x", "axis=1"], ["x", "*:axis=0"], ["x", "axis=0", "*:k"], ["x"]])
def test_the_comparison_notices_a_break(new):
    assert breaks(["x", "axis=0"], new) and not breaks(["x", "axis=0"], ["x", "axis=0", "k=1", "**more"])


@pytest.mark.parametrize(
    "options",
    [
        {"tol": 1e-9, "max_iters": 50, "time_limit": 60, "warm_start": False, "verbose": True, "callback": print},
        {"requires_grad": True, "enforce_dpp": True},
        *({"route": route} for route in ("theorem-4.1", "theorem-4.2", "general", "auto")),
        *({"metric": metric} for metric in ("auto", "newton", "quasi-newton", "diagonal")),
        *({"schedule": schedule} for schedule in ("adaptive", "certified")),
    ],
)
def test_the_released_options_still_solve(options):
    x = hp.Variable(2)
    problem = hp.Problem(hp.Minimize(hp.sum_squares(x - np.array([3, 0])) + hp.norm1(x)), [hp.sum(x) <= 2])
    assert problem.solve(**options) == pytest.approx(3, rel=1e-6) and problem.status == "optimal"


if __name__ == "__main__":
    names = {"hp": hp.__all__, "estimators": estimators.__all__} | {key: text.split() for key, text in MEMBERS.items()}
    for key, owner in specimens().items():
        for name in filter(lambda name: hasattr(owner, name), names[key]):  # noqa: B023
            listed, member = arguments(getattr(owner, name)), getattr(owner, name)
            value = f" = {member!r}" * (key == "hp" and isinstance(member, str))
            print(f"{key}.{name}" + (value if listed is None else f"({'; '.join(listed)})"))
    for name in filter(str.islower, hp.installed_solvers()):
        print(f"solver {name}")
