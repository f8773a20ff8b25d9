"""The options of `Problem.solve`, checked."""

from __future__ import annotations

import difflib
from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any

from hpmodel.backend.solvers.selection.table import TABLE
from hpmodel.canon.choice import Choice
from hpmodel.canon.explain.routes import Route
from hpmodel.canon.form import CanonicalForm
from hpmodel.errors import SolverError, through_the_bridge
from hpmodel.solving.cvxpy_options import translated

_NEWTON_STEPS, _SHORT_STEPS = 300, 100_000  # far more than Newton's long steps, or the others' short ones, need
_BRIEF = 1.0  # seconds: a shorter time limit must be watched inside the solve
_NEWTON_PATIENCE, _SHORT_PATIENCE = 5, 200  # steps without progress, after which only rounding is left


def _suggestion(word: object, known: Iterable[str]) -> str:
    known = list(known)
    close = difflib.get_close_matches(str(word), known, 1, cutoff=0.5)
    return f"Did you mean {close[0]!r}?" if close else f"The choices are {', '.join(known)}."


def _require_choice(name: str, value: object, known: list[str]) -> None:
    if value not in known:
        raise ValueError(f"There is no {name} {value!r}. {_suggestion(value, known)}")


@dataclass(frozen=True)
class Options:
    route: str | None = None
    solver: str | None = None
    schedule: str = "adaptive"
    metric: str = "auto"
    tol: float = 1e-8
    max_iters: int | None = None
    time_limit: float | None = None
    warm_start: bool = True
    verbose: bool = False
    enforce_dpp: bool = False
    requires_grad: bool = False
    callback: Callable[[Any], bool | None] | None = None

    def __post_init__(self) -> None:
        if self.route not in (None, "auto"):
            _require_choice("route", self.route, [route.value for route in Route])
        if self.solver is not None:
            _require_choice("solver", self.solver, [solver.name for solver in TABLE.solvers])
        _require_choice("schedule", self.schedule, ["adaptive", "certified"])
        _require_choice("metric", self.metric, ["auto", "newton", "quasi-newton", "diagonal"])
        if not (isinstance(self.tol, Real) and 0 < self.tol < 1):
            raise ValueError(f"tol must be a number between 0 and 1, not {self.tol!r}.")
        if self.max_iters is not None and not (isinstance(self.max_iters, Integral) and self.max_iters >= 0):
            raise ValueError(f"max_iters must be a nonnegative integer, not {self.max_iters!r}.")
        if self.time_limit is not None and not (isinstance(self.time_limit, Real) and self.time_limit >= 0):
            raise ValueError(f"time_limit must be a nonnegative number of seconds, not {self.time_limit!r}.")
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback must be a function of one step of the trace, not {self.callback!r}.")

    @staticmethod
    def parse(given: dict[str, Any]) -> Options:
        if not given:
            return _DEFAULTS
        given = dict(given)
        for name, kind in (("gp", "Geometric programs in their nonconvex form"), ("qcp", "Quasiconvex models")):
            if given.pop(name, False):
                advice = through_the_bridge(f"{name}=True")
                raise NotImplementedError(f"{kind} are out of scope for hpmodel's language. {advice}")
        known = [field.name for field in fields(Options)]
        given = translated(given, known)
        if isinstance(solver := given.get("solver"), str) and solver.isupper():
            raise SolverError(f"Neither hpmodel nor CVXPY has a solver {solver!r}.")
        for name in given.keys() - known:
            raise TypeError(f"solve() has no option {name!r}. {_suggestion(name, known)}")
        return Options(**given)

    def choice_for(self, form: CanonicalForm) -> Choice:
        return Choice(form, self.route, self.solver, self.metric in ("auto", "newton"), self.is_certified)

    @property
    def allows_shortcut(self) -> bool:
        """Whether a solve may go on from the last active set, in one call that nothing watches or limits."""
        is_forced = (
            self.route not in (None, "auto") or self.solver not in (None, "active-set") or not self.is_second_order
        )
        is_limited = self.max_iters is not None or (self.time_limit is not None and self.time_limit < _BRIEF)
        return self.warm_start and not (is_forced or is_limited or self.verbose or self.callback or self.requires_grad)

    @property
    def is_certified(self) -> bool:
        return self.schedule == "certified"

    @property
    def is_second_order(self) -> bool:
        return not self.is_certified and self.metric in ("auto", "newton")

    @property
    def most_steps(self) -> int:
        default = _NEWTON_STEPS if self.is_second_order else _SHORT_STEPS
        return default if self.max_iters is None else self.max_iters

    @property
    def patience(self) -> int:
        return _NEWTON_PATIENCE if self.is_second_order else _SHORT_PATIENCE


_DEFAULTS = Options()
