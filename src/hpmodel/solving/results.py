"""What a solve leaves behind, and its progress table."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from hpmodel.backend.monitor import Record
from hpmodel.canon.plan import Plan
from hpmodel.solving.plots import plot_trace


@dataclass(frozen=True, repr=False)
class Result:
    """`gap` bounds the error of `Problem.value`, in its own units; it is None where no dual point is known."""

    plan: Plan
    gap: float | None
    kkt_residual: float | None
    trace: tuple[Record, ...]
    message: str

    def plot(self, ax: Any = None) -> Any:
        """Draw the gap and tau by step, with the theorem's bound under a certified schedule. Returns the axes."""
        return plot_trace(self.trace, ax)

    def __repr__(self) -> str:
        return f"Result(gap={self.gap}, kkt_residual={self.kkt_residual}, steps={len(self.trace)}, message={self.message!r})"


@dataclass(frozen=True)
class SolverStats:
    solver_name: str
    solve_time: float
    setup_time: float
    num_iters: int


TABLE_HEADER = f"{'step':>6} {'stage':>5} {'tau':>8} {'objective':>16} {'decrement':>10} {'gap':>9} {'error':>9} {'support':>8} {'seconds':>8}"


def table_row(number: int, record: Record) -> str:
    def cell(value: float | None, width: int, style: str) -> str:
        return f"{'-' if value is None else format(value, style):>{width}}"

    cells = [
        cell(number, 6, "d"),
        cell(record.stage, 5, "d"),
        cell(record.tau, 8, ".4f"),
        cell(record.objective, 16, ".9g"),
    ]
    cells += [cell(record.decrement, 10, ".2e"), cell(record.gap, 9, ".2e"), cell(record.error, 9, ".2e")]
    return " ".join([*cells, cell(record.support, 8, "d"), cell(record.seconds, 8, ".3f")])
