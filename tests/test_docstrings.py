"""Every public function and class tells `help` its parameters, and gives an example that runs."""

import doctest
import importlib
import inspect
import pkgutil
import re

import numpy as np
import pytest

import hpmodel as hp
from hpmodel import estimators

PUBLIC = {
    **{name: getattr(hp, name) for name in hp.__all__ if callable(getattr(hp, name))},
    **{name: getattr(estimators, name) for name in estimators.__all__},
    **{name: getattr(hp.transforms, name) for name in ("indicator", "partial_optimize")},
    **{f"Problem.{name}": getattr(hp.Problem, name) for name in ("solve", "solve_path", "explain", "backward")},
}
# Users meet these in `isinstance` and in annotations, and never call them.
BASE_CLASSES = {"Expression", "Constraint", "Objective"}


def examples():
    modules = [importlib.import_module(found.name) for found in pkgutil.walk_packages(hp.__path__, "hpmodel.")]
    finder = doctest.DocTestFinder()
    tests = [test for module in modules if hasattr(module, "__file__") for test in finder.find(module, globs={})]
    return {test.name: test for test in tests if test.examples}


EXAMPLES = examples()


def described_parameters(docstring):
    section = re.search(r"^Parameters\n-+\n(.*?)(?=^\w[\w ]*\n-+$|\Z)", docstring, re.DOTALL | re.MULTILINE)
    headings = re.findall(r"^([*\w][*\w, ]*?)(?: :.*)?$", section[1] if section else "", re.MULTILINE)
    return {name.lstrip("*") for heading in headings for name in heading.split(", ")}


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_has_an_example(name):
    assert re.search(r"^Examples\n-+\n.*^>>> ", inspect.getdoc(PUBLIC[name]), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("name", [name for name in PUBLIC if name not in BASE_CLASSES])
def test_a_public_name_describes_its_parameters_and_no_others(name):
    member = PUBLIC[name]
    is_error = isinstance(member, type) and issubclass(member, Exception)
    parameters = set() if is_error else set(inspect.signature(member).parameters) - {"self"}
    assert described_parameters(inspect.getdoc(member)) == parameters


@pytest.mark.parametrize("name", EXAMPLES)
@pytest.mark.filterwarnings("ignore:FigureCanvasAgg")
def test_an_example_prints_what_it_shows(name):
    EXAMPLES[name].globs.update(hp=hp, np=np)
    report = []
    outcome = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(EXAMPLES[name], out=report.append)
    assert outcome.attempted and not outcome.failed, "".join(report)
