"""The options of a solve, checked. `Problem.solve` documents what each means."""

from __future__ import annotations

import difflib
from collections.abc import Callable
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any

from hpmodel.backend.solvers.selection.table import TABLE
from hpmodel.canon.choice import Choice
from hpmodel.canon.explain.routes import Route
from hpmodel.canon.form import CanonicalForm
from hpmodel.errors import SolverError, bridge_advice
from hpmodel.lazy import later

# Newton's method needs tens of steps and the other schedules thousands, so these limits end only a hopeless solve.
_MOST_NEWTON_STEPS = 300
_MOST_SHORT_STEPS = 100_000
# After this many steps without progress, only rounding is left of the error.
_NEWTON_PATIENCE = 5
_SHORT_STEP_PATIENCE = 200
# A re-solve cannot look at the clock, so a time limit of fewer seconds than this takes the ordinary way.
_SHORTEST_UNWATCHED_LIMIT = 1.0

_NEWTON_METRICS = ("auto", "newton")
# An unknown option that holds one of these words is probably meant as the option beside it.
_TELLING_WORDS = {"tol": "tol", "accura": "tol", "time": "time_limit", "iter": "max_iters", "steps": "max_iters"}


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
    gp: bool = False
    mip_rel_gap: float | None = None

    def __post_init__(self) -> None:
        if self.route not in (None, "auto"):
            _require_choice("route", self.route, [route.value for route in Route])
        if self.solver is not None:
            _require_choice("solver", self.solver, [solver.name for solver in TABLE.solvers])
        _require_choice("schedule", self.schedule, ["adaptive", "certified"])
        _require_choice("metric", self.metric, [*_NEWTON_METRICS, "quasi-newton", "diagonal"])
        if not (isinstance(self.tol, Real) and 0 < self.tol < 1):
            raise ValueError(f"tol must be a number between 0 and 1, not {self.tol!r}.")
        if self.max_iters is not None and not (isinstance(self.max_iters, Integral) and self.max_iters >= 0):
            raise ValueError(f"max_iters must be a nonnegative integer, not {self.max_iters!r}.")
        if self.time_limit is not None and not (isinstance(self.time_limit, Real) and self.time_limit >= 0):
            raise ValueError(f"time_limit must be a nonnegative number of seconds, not {self.time_limit!r}.")
        if self.mip_rel_gap is not None and not (isinstance(self.mip_rel_gap, Real) and self.mip_rel_gap >= 0):
            raise ValueError(f"mip_rel_gap must be a nonnegative number, not {self.mip_rel_gap!r}.")
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback must be a function of one step of the trace, not {self.callback!r}.")

    @staticmethod
    def parse(keywords: dict[str, Any]) -> Options:
        """From the keyword arguments of a call, which may be hpmodel's own or those of CVXPY's solvers."""
        # What is left at its default must not override a CVXPY option of the same meaning.
        given = stated(keywords)
        if not given:
            return _DEFAULTS
        if given.pop("qcp", False):
            advice = bridge_advice("qcp=True")
            raise NotImplementedError(f"Quasiconvex models are out of scope for hpmodel's language. {advice}")
        given = later("compatibility.solver_options").translated(given, _NAMES)
        solver = given.get("solver")
        if isinstance(solver, str) and solver.isupper():
            raise SolverError(f"Neither hpmodel nor CVXPY has a solver {solver!r}.")
        for name in given:
            if name not in _NAMES:
                raise TypeError(f"solve() has no option {name!r}. {_option_suggestion(name)}")
        return Options(**given)

    def choice_for(self, form: CanonicalForm) -> Choice:
        return Choice(form, self.route, self.solver, self.metric in _NEWTON_METRICS, self.is_certified)

    @property
    def allows_shortcut(self) -> bool:
        """Whether a solve may go on from the last active set, in one call that nothing watches or limits."""
        if not (self.warm_start and self.is_second_order):
            return False
        is_forced = self.route not in (None, "auto") or self.solver not in (None, "active-set")
        is_hurried = self.time_limit is not None and self.time_limit < _SHORTEST_UNWATCHED_LIMIT
        is_limited = is_hurried or self.max_iters is not None
        is_watched = self.verbose or self.callback is not None
        return not (is_forced or is_limited or is_watched or self.requires_grad)

    @property
    def is_certified(self) -> bool:
        return self.schedule == "certified"

    @property
    def is_second_order(self) -> bool:
        """Whether the loop takes a few long Newton steps, and not many short ones."""
        return not self.is_certified and self.metric in _NEWTON_METRICS

    @property
    def most_steps(self) -> int:
        if self.max_iters is not None:
            return self.max_iters
        return _MOST_NEWTON_STEPS if self.is_second_order else _MOST_SHORT_STEPS

    @property
    def patience(self) -> int:
        """How many steps without progress end a solver's turn."""
        return _NEWTON_PATIENCE if self.is_second_order else _SHORT_STEP_PATIENCE


def stated(keywords: dict[str, Any]) -> dict[str, Any]:
    """The keyword arguments of `Problem.solve` that were not left at their defaults."""
    return {name: value for name, value in keywords.items() if value is not _UNSTATED.get(name, _NO_DEFAULT)}


def _suggestion(word: object, known: list[str]) -> str:
    close = difflib.get_close_matches(str(word), known, n=1, cutoff=0.5)
    return f"Did you mean {close[0]!r}?" if close else f"The choices are {', '.join(known)}."


def _option_suggestion(name: str) -> str:
    for word, option in _TELLING_WORDS.items():
        if word in name.lower():
            return f"Did you mean {option!r}?"
    return _suggestion(name, _NAMES)


def _require_choice(name: str, value: object, known: list[str]) -> None:
    if value not in known:
        raise ValueError(f"There is no {name} {value!r}. {_suggestion(value, known)}")


_NAMES = [field.name for field in fields(Options)]
_DEFAULTS = Options()
# These are the defaults in the signature of `Problem.solve`.
_UNSTATED = vars(_DEFAULTS) | {"tol": None}
_NO_DEFAULT = object()
