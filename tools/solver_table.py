"""Write the list of solvers in docs/routes.md from the table of solvers itself."""

import re
from pathlib import Path

from hpmodel.backend.solvers.selection.table import TABLE

PAGE = Path(__file__).parent.parent / "docs" / "routes.md"
HEADER = "| Solver | Takes | Method |\n| --- | --- | --- |\n"


def page():
    rows = "".join(f"| `{s.name}` | {s.scope} | {s.method[0].upper()}{s.method[1:]} |\n" for s in TABLE.solvers)
    return re.sub(rf"{re.escape(HEADER)}(\|.*\n)*", lambda _: HEADER + rows, PAGE.read_text(encoding="utf-8"))


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
