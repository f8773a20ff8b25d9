"""The README, the manual and the tutorials are part of the product, so they run."""

import re
import runpy
from pathlib import Path

import jupytext
import pytest
from support import logistic_model

import hpmodel as hp
from hpmodel.backend.solvers.selection.table import TABLE
from hpmodel.compatibility.solver_options import SOLVER_NAMES

ROOT = Path(__file__).parent.parent
PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if "```python" in page.read_text()]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.filterwarnings("error::hpmodel.SolverWarning")
def test_examples_run_and_print_what_the_page_shows(page, capsys):
    exec("\n".join(blocks(page, "python")), {"__name__": "example"})
    printed = capsys.readouterr().out
    assert all(shown in printed for shown in blocks(page, "text"))


@pytest.mark.parametrize("script", sorted(ROOT.glob("tutorials/*.py")), ids=lambda script: script.stem)
@pytest.mark.filterwarnings("error::hpmodel.SolverWarning", "ignore:FigureCanvasAgg")
def test_a_tutorial_prints_a_plan_and_ends_in_a_picture(script, capsys):
    figure = runpy.run_path(str(script))["figure"]
    assert "Route: " in capsys.readouterr().out and all(ax.has_data() for ax in figure.axes)
    assert {cell.cell_type for cell in jupytext.read(script).cells} == {"markdown", "code"}
    assert 0 < (ROOT / "tutorials" / "pictures" / f"{script.stem}.png").stat().st_size < 60_000


def test_the_demo_shows_every_route(capsys):
    runpy.run_path(str(ROOT / "tools" / "demo.py"), run_name="__main__")
    printed = capsys.readouterr().out
    assert len(set(re.findall("Route: (.*),", printed))) == printed.count("\noptimal: ") == 5


@pytest.mark.parametrize("tool", ["atom_table.py", "solver_table.py"])
def test_a_generated_table_is_current(tool):
    names = runpy.run_path(str(ROOT / "tools" / tool))
    assert names["page"]() == names["PAGE"].read_text()


def test_the_solver_in_the_manual_needs_only_its_row(monkeypatch):
    names = {}
    exec(blocks(ROOT / "docs" / "new-solver.md", "python")[0], names)
    expected, problem = logistic_model(hp).solve(), logistic_model(hp)
    monkeypatch.setitem(vars(TABLE), "solvers", (names["ProximalGradient"](), *TABLE.solvers))
    assert problem.solve() == pytest.approx(expected) and problem.result.solver == "proximal-gradient"


def test_every_public_name_is_in_the_manual():
    manual = "".join((ROOT / "docs" / name).read_text() for name in ("api.md", "atoms.md"))
    assert [
        name
        for name in set(hp.__all__) - set(SOLVER_NAMES)
        if not re.search(rf"(`(hp\.)?|::: hpmodel\.){name}\b", manual)
    ] == []
