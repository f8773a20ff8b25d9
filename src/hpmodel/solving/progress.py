"""What a verbose solve prints: a row for each step of the loop, and above it one for each of its inner iterations."""

from hpmodel.backend.budget import InnerIteration
from hpmodel.backend.homotopy.monitor import Record
from hpmodel.solving.driver import Outcome

# Each field of a record has this width and format in the table.
_COLUMNS = {
    "stage": (5, "d"),
    "tau": (8, ".4f"),
    "objective": (16, ".9g"),
    "decrement": (10, ".2e"),
    "gap": (9, ".2e"),
    "error": (9, ".2e"),
    "support": (8, "d"),
    "seconds": (8, ".3f"),
}
TABLE_HEADER = "  step " + " ".join(name.rjust(width) for name, (width, _) in _COLUMNS.items())


def print_step(number: int, record: Record) -> None:
    cells = []
    for name, (width, style) in _COLUMNS.items():
        value = getattr(record, name)
        text = "-" if value is None else format(value, style)
        cells.append(text.rjust(width))
    print(f"{number:6} {' '.join(cells)}", flush=True)


def print_inner_iteration(iteration: InnerIteration) -> None:
    line = f"{'':9}{iteration.method} {iteration.number:3}"
    line += f"  primal {iteration.primal_residual:.1e}  dual {iteration.dual_residual:.1e}"
    if iteration.gap is not None:
        line += f"  gap {iteration.gap:.1e}"
    print(line, flush=True)


def print_ending(outcome: Outcome) -> None:
    print()
    for attempt in outcome.attempts:
        print(f"{attempt.solver} {attempt.cause}")
    print(f"{outcome.status}: {outcome.message}")
