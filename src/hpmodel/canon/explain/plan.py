"""The plan: how a model splits into f + g, which route and solver it takes, and why."""

from __future__ import annotations

import html
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hpmodel.backend.solvers.solver import Solver
from hpmodel.canon.choice import Choice
from hpmodel.canon.explain import split
from hpmodel.canon.explain.guarantees import guarantee_lines
from hpmodel.canon.explain.routes import ROUTES_WITH_THEOREMS, Analysis, Check, Route
from hpmodel.canon.explain.wording import listed
from hpmodel.canon.form import CanonicalForm
from hpmodel.expressions import printing
from hpmodel.lazy import cached_property

# More summands than this would not fit on a line.
_MOST_SUMMANDS = 5


class _Title(NamedTuple):
    name: str
    meaning: str


_TITLES = {
    Route.PRIMAL_DUAL_PRIMAL: _Title("Primal-dual-primal", "the homotopy runs on the dual"),
    Route.SMOOTH: _Title("Theorem 4.1", "smooth and strongly convex"),
    Route.SELF_CONCORDANT: _Title("Theorem 4.2", "self-concordant"),
    Route.BARRIER: _Title("Theorem 4.3", "self-concordant barrier"),
    Route.GENERAL: _Title("General", "convex, but no theorem applies"),
}


class Plan:
    """How a model will be solved, and why. `Problem.explain` returns one, and `Problem.result.plan` is one.

    Print it, or show it in a notebook. Its wording may change between releases, so programs should read its
    attributes. Each of those is worked out when it is first read.

    Examples
    --------
    >>> x = hp.Variable(2)
    >>> plan = hp.Problem(hp.Minimize(hp.sum_squares(x - 3) + hp.norm1(x))).explain()
    >>> print(plan.route, plan.solvers[0], plan.constants["mu"])
    theorem-4.1 coordinate-descent 2.0
    """

    def __init__(self, choice: Choice | Callable[[], Choice]) -> None:
        # After a re-solve there is no canonical form yet, and a function makes one on request.
        self._choice_or_maker = choice

    def __reduce__(self) -> tuple[type[Plan], tuple[Choice]]:
        return Plan, (self._choice,)

    @property
    def route(self) -> str:
        """One of "theorem-4.1", "theorem-4.2", "theorem-4.3", "primal-dual-primal" and "general"."""
        return self._choice.route

    @cached_property
    def solvers(self) -> tuple[str, ...]:
        """The names of the solvers that a solve tries, in order, unless one is forced."""
        with np.errstate(all="ignore"):
            return tuple(dict.fromkeys(solver.name for solver in self._choice.fitting()))

    @cached_property
    def checks(self) -> tuple[Check, ...]:
        """The assumptions of every route, each with `route`, `claim`, `holds` and `evidence`."""
        with np.errstate(all="ignore"), self._legend.in_use():
            return tuple(check for route in Route for check in self._analysis.checks(route))

    @cached_property
    def constants(self) -> dict[str, float]:
        """Those of the constants "L", "mu", "M", "kappa", "nu" and "Lg" that were proved."""
        with np.errstate(all="ignore"):
            return _proved_constants(self._analysis)

    @cached_property
    def _choice(self) -> Choice:
        given = self._choice_or_maker
        return given if isinstance(given, Choice) else given()

    @property
    def _form(self) -> CanonicalForm:
        return self._choice.form

    @property
    def _analysis(self) -> Analysis:
        return self._choice.analysis

    @cached_property
    def _legend(self) -> printing.Legend:
        """The letters for unnamed data. Writing f and g first hands them out in the order of reading."""
        legend = printing.Legend({variable.name() for variable in self._form.variables})
        with legend.in_use():
            self._formulas()
        return legend

    def _formulas(self) -> dict[str, str]:
        smooth = split.smooth_summands(self._form)
        quadratic = split.quadratic_summands(self._form)
        nonsmooth = split.nonsmooth_summands(self._form)
        if self.route == Route.BARRIER:
            # Theorem 4.3 needs f to be a barrier and nothing more.
            summands = {"f": smooth, "g": quadratic + nonsmooth}
        else:
            summands = {"f": smooth + quadratic, "g": nonsmooth}
        return {name: listed(parts, _MOST_SUMMANDS, " + ") or "0" for name, parts in summands.items()}

    @property
    def _is_linear_without_theorem(self) -> bool:
        """Whether f is linear, as in a cone program. No theorem is meant for such a model, so none is discussed."""
        return self.route == Route.GENERAL and not (self._form.smooth.terms or self._form.smooth.has_ridge)

    def _heading(self) -> str:
        size = self._form.size
        heading = f"minimize f + g, {size:,} {'variable' if size == 1 else 'variables'}"
        standard_class = split.standard_class(self._form)
        return heading if standard_class is None else f"{heading}: a {standard_class}"

    def _title(self) -> _Title:
        title = _TITLES[Route(self.route)]
        return title._replace(meaning="since f is linear") if self._is_linear_without_theorem else title

    def _other_routes(self) -> list[str]:
        if self._is_linear_without_theorem:
            return []
        valid, invalid = [], []
        for route in ROUTES_WITH_THEOREMS:
            if route == self.route:
                continue
            failure = self._analysis.first_failure(route)
            if failure is None:
                valid.append(f"Also valid: {_TITLES[route].name}.")
            else:
                invalid.append(f"Not valid: {_TITLES[route].name}, since {failure.evidence}.")
        return valid + invalid

    def _solver_lines(self, solver: Solver) -> list[str]:
        method = f"  Method: {solver.method}"
        if self._choice.forced_solver:
            return [f"Solver: {solver.name}, as asked", method]
        reason = solver.fits(self._form).reason
        if solver.leads(self._form):
            # Putting the other solvers in order can take longer than such a solver's whole solve.
            fallbacks = "the other solvers that fit, which plan.solvers lists"
        else:
            fallbacks = ", ".join(self.solvers[self.solvers.index(solver.name) + 1 :])
            if len(self.solvers) > 1:
                reason += " and its estimated cost is the least"
        lines = [f"Solver: {solver.name}, since {reason}", method]
        if fallbacks:
            lines.append(f"  If it stalls: {fallbacks}")
        return lines

    @cached_property
    def _text(self) -> _Text:
        """Only the constants of the chosen route are computed for it."""
        with np.errstate(all="ignore"), self._legend.in_use():
            formulas = self._formulas()
            checks = self._analysis.checks(Route(self.route))
            other_routes = self._other_routes()
            solver = self._choice.first_solver()
            remarks = other_routes + self._solver_lines(solver) + guarantee_lines(self._choice, solver)
        data = self._legend.clauses_for(" ".join([*formulas.values(), *other_routes]))
        return _Text(self._heading(), formulas, ", ".join(data), self._title(), checks, remarks)

    def __str__(self) -> str:
        return self._text.plain()

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return self._text.as_html()


def _proved_constants(analysis: Analysis) -> dict[str, float]:
    constants = analysis.constants
    proved = {}
    if analysis.smoothness().holds:
        proved["L"] = constants.smoothness
    if analysis.strong_convexity().holds:
        proved["mu"] = constants.strong_convexity
    if analysis.concordance().holds:
        orders = {concordance.order for concordance in constants.concordances}
        if len(orders) <= 1:
            proved["M"], proved["kappa"] = max(constants.concordances, default=(0.0, 2.0))
        elif constants.is_strongly_convex:
            # Terms of different orders have a common constant only at kappa = 3.
            proved["M"], proved["kappa"] = constants.self_concordance, 3.0
    if analysis.barrier().holds:
        proved["nu"] = constants.barrier_parameter
    if analysis.lipschitz().holds:
        proved["Lg"] = constants.lipschitz
    return proved


class _Text(NamedTuple):
    """The parts of a printed plan."""

    heading: str
    formulas: dict[str, str]
    data: str
    title: _Title
    checks: list[Check]
    remarks: list[str]

    def plain(self) -> str:
        lines = [self.heading]
        lines += [f"  {name} = {formula}" for name, formula in self.formulas.items()]
        if self.data:
            lines.append(f"  Data: {self.data}")
        lines.append(f"Route: {self.title.name}, {self.title.meaning}")
        width = max((len(check.claim) for check in self.checks), default=0)
        lines += [f"  yes  {check.claim:{width}}  {check.evidence}" for check in self.checks]
        return "\n".join(lines + self.remarks)

    def as_html(self) -> str:
        rows = [_html_row(f"<i>{name}</i> =", printing.formula(formula)) for name, formula in self.formulas.items()]
        for check in self.checks:
            rows.append(_html_row("✓", f"<b>{html.escape(check.claim)}</b>: {html.escape(check.evidence)}"))
        if self.data:
            rows.append(_html_row("Data", html.escape(self.data)))
        for remark in self.remarks:
            label_and_text = html.escape(remark.strip()).split(": ", 1)
            rows.append(_html_row(*label_and_text))
        caption = f"<p><b>{self.title.name}</b>, {self.title.meaning} ({self.heading})</p>"
        return f"<div>{caption}<table>{''.join(rows)}</table></div>"


def _html_row(*cells: str) -> str:
    tags = [f'<td style="text-align: left; padding: 2px 10px">{cell}</td>' for cell in cells]
    return f"<tr>{''.join(tags)}</tr>"
