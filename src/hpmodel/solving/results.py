"""What a solve leaves behind."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpmodel.backend.homotopy.monitor import Record
from hpmodel.canon.explain.plan import Plan
from hpmodel.constraints import Constraint, Equality, Inequality
from hpmodel.expressions.expression import Expression
from hpmodel.lazy import cached_property
from hpmodel.solving.plots import plot_trace


@dataclass(frozen=True)
class Attempt:
    """A solver that gave up."""

    solver: str
    cause: str
    seconds: float


@dataclass(frozen=True, repr=False)
class Result:
    """`gap` bounds how much worse `Problem.value` is than the optimum; it is None where no dual point was found."""

    plan: Plan
    _gap: Callable[[], float | None] | float | None
    _residual: Callable[[], float] | float | None
    trace: tuple[Record, ...]
    message: str
    solver: str | None  # the one whose answer or proof this is; None if algebra settled it, or none found a point
    attempts: tuple[Attempt, ...]

    @cached_property
    def gap(self) -> float | None:
        """Where it takes work, that is done when it is first read."""
        with np.errstate(all="ignore"):
            return self._gap() if callable(self._gap) else self._gap

    @property
    def kkt_residual(self) -> float | None:
        """Beside a gap, it is worked out only when it is read."""
        with np.errstate(all="ignore"):
            return self._residual() if callable(self._residual) else self._residual

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_gap": self.gap, "_residual": self.kkt_residual}

    def plot(self, ax: Any = None) -> Any:
        """Draw the gap and tau by step, with the theorem's bound under a certified schedule. Returns the axes."""
        return plot_trace(self.trace, ax)

    def __repr__(self) -> str:
        gap = "<not yet read>" if callable(self._gap) and "gap" not in vars(self) else self.gap
        figures = f"solver={self.solver!r}, gap={gap}, kkt_residual={self.kkt_residual}, steps={len(self.trace)}"
        return f"Result({figures}, message={self.message!r})"


@dataclass(frozen=True)
class SolverStats:
    solver_name: str
    solve_time: float
    setup_time: float
    num_iters: int
    extra_stats: None = None


@dataclass(frozen=True)
class SizeMetrics:
    """As CVXPY counts them."""

    num_scalar_variables: int
    num_scalar_data: int
    num_scalar_eq_constr: int
    num_scalar_leq_constr: int
    max_data_dimension: int
    max_big_small_squared: float

    @staticmethod
    def of(
        variables: Sequence[Expression], data: Sequence[Expression], constraints: Sequence[Constraint]
    ) -> SizeMetrics:
        shapes = [sorted(each.shape or (1,)) for each in data]
        rows = (sum(each.size for each in constraints if isinstance(each, kind)) for kind in (Equality, Inequality))
        sizes = sum(each.size for each in variables), sum(each.size for each in data), next(rows), next(rows)
        longest = max((shape[-1] for shape in shapes), default=0)
        return SizeMetrics(*sizes, longest, max((shape[-1] * shape[0] ** 2.0 for shape in shapes), default=0))
