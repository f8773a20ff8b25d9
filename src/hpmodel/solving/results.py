"""What a solve leaves behind."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpmodel.backend.homotopy.monitor import Record
from hpmodel.canon.explain.plan import Plan
from hpmodel.lazy import cached_property
from hpmodel.solving.plots import plot_trace


@dataclass(frozen=True)
class Attempt:
    """A solver that gave up.

    Attributes
    ----------
    solver : str
        Its name.
    cause : str
        Why it gave up, in words that follow its name.
    seconds : float
        How long it ran.
    """

    solver: str
    cause: str
    seconds: float


@dataclass(frozen=True, repr=False)
class Result:
    """What a solve leaves in `Problem.result`.

    Attributes
    ----------
    plan : Plan
        The route and the solvers, as `Problem.explain` gives them.
    trace : tuple
        One record for each step, with `stage`, `tau`, `objective`, `decrement`, `gap`, `error`, `support`, `seconds`
        and `bound`.
    message : str
        How the solve ended, and what to try if the status is not "optimal".
    solver : str or None
        The solver whose answer or proof this is. It is None if algebra alone settled the status, or if no solver
        found a point.
    attempts : tuple of Attempt
        The solvers that gave up, in order.

    Examples
    --------
    >>> x = hp.Variable(2)
    >>> problem = hp.Problem(hp.Minimize(hp.sum_squares(x - 3) + hp.norm1(x)))
    >>> value = problem.solve()
    >>> print(problem.result.solver, problem.result.gap < 1e-8)
    coordinate-descent True
    """

    plan: Plan
    # Each of these two is a function where working it out can cost as much as the solve.
    _gap: Callable[[], float | None] | float | None
    _residual: Callable[[], float] | float | None
    trace: tuple[Record, ...]
    message: str
    solver: str | None
    attempts: tuple[Attempt, ...]

    @cached_property
    def gap(self) -> float | None:
        """An upper bound on how much worse `Problem.value` is than the optimum, or None if no dual point was found.

        Where the solve did not need a gap, it is worked out when it is first read.
        """
        with np.errstate(all="ignore"):
            return self._gap() if callable(self._gap) else self._gap

    @property
    def kkt_residual(self) -> float | None:
        """The largest relative error in the optimality conditions, or None if there is no point."""
        with np.errstate(all="ignore"):
            return self._residual() if callable(self._residual) else self._residual

    def __getstate__(self) -> dict[str, Any]:
        # The functions hold the solver's arrays, so a copy gets their values.
        return {**vars(self), "_gap": self.gap, "_residual": self.kkt_residual}

    def plot(self, ax: Any = None) -> Any:
        """Draw the gap and tau at each step, and under a certified schedule the theorem's bound too.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
        """
        return plot_trace(self.trace, ax)

    def __repr__(self) -> str:
        gap = "<not yet read>" if callable(self._gap) and "gap" not in vars(self) else self.gap
        figures = f"solver={self.solver!r}, gap={gap}, kkt_residual={self.kkt_residual}, steps={len(self.trace)}"
        return f"Result({figures}, message={self.message!r})"


@dataclass(frozen=True)
class SolverStats:
    """What a solve leaves in `Problem.solver_stats`, under CVXPY's names.

    Attributes
    ----------
    solver_name : str
        Always "hpmodel". `Problem.result.solver` says which of its solvers ran.
    solve_time : float
        The seconds that the solvers took.
    setup_time : float
        The seconds before that, in which the model was brought into its canonical form.
    num_iters : int
        The number of steps in the trace.
    """

    solver_name: str
    solve_time: float
    setup_time: float
    num_iters: int
    extra_stats: None = None
