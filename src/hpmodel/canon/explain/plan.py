"""The plan: how a model splits, which route it takes, and why."""

from __future__ import annotations

import html
from collections.abc import Callable

import numpy as np

from hpmodel.backend.solvers.selection.table import TABLE
from hpmodel.backend.solvers.solver import Solver
from hpmodel.canon.choice import Choice
from hpmodel.canon.explain import guarantees, wording
from hpmodel.canon.explain.routes import Analysis, Check, Route
from hpmodel.canon.form import CanonicalForm
from hpmodel.expressions import printing
from hpmodel.lazy import cached_property

_TITLES = {
    Route.PRIMAL_DUAL_PRIMAL: ("Primal-dual-primal", "the homotopy runs on the dual"),
    Route.SMOOTH: ("Theorem 4.1", "smooth and strongly convex"),
    Route.SELF_CONCORDANT: ("Theorem 4.2", "self-concordant"),
    Route.BARRIER: ("Theorem 4.3", "self-concordant barrier"),
    Route.GENERAL: ("General", "convex, but no theorem applies"),
}


class Plan:
    """What `Problem.explain` returns. Everything in it is worked out when it is first read."""

    def __init__(self, choice: Choice | Callable[[], Choice]) -> None:
        self._given = choice

    @cached_property
    def _choice(self) -> Choice:
        return self._given if isinstance(self._given, Choice) else self._given()

    @property
    def _form(self) -> CanonicalForm:
        return self._choice.form

    @property
    def _analysis(self) -> Analysis:
        return self._choice.analysis

    def __reduce__(self) -> tuple[type[Plan], tuple[Choice]]:
        return Plan, (self._choice,)

    @property
    def route(self) -> str:
        """One of "theorem-4.1", "theorem-4.2", "theorem-4.3", "primal-dual-primal" and "general"."""
        return self._choice.route

    @cached_property
    def solvers(self) -> tuple[str, ...]:
        """The names of the solvers that fit, in the order in which a solve tries them unless one is forced."""
        with np.errstate(all="ignore"):
            return tuple(solver.name for solver in self._choice.fitting())

    @cached_property
    def checks(self) -> tuple[Check, ...]:
        """The assumptions of every route, each with `route`, `claim`, `holds` and `evidence`."""
        self._split()  # gives the data their letters in the order of reading
        with np.errstate(all="ignore"), self._legend.in_use():
            return tuple(check for route in Route for check in self._analysis.checks(route))

    @cached_property
    def constants(self) -> dict[str, float]:
        """Those of "L", "mu", "M", "kappa", "nu" and "Lg" that were proved."""
        known, found = self._analysis.constants, {}
        proved = {check.claim for check in self.checks if check.holds}
        if "f is L-smooth" in proved:
            found["L"] = known.smoothness
        if "f is strongly convex" in proved:
            found["mu"] = known.strong_convexity
        if "f is generalised self-concordant" in proved:
            if len({order for _, order in known.concordances}) <= 1:
                found["M"], found["kappa"] = max(known.concordances, default=(0.0, 2.0))
            elif known.is_strongly_convex:
                found["M"], found["kappa"] = known.self_concordance, 3.0
        if "f is a self-concordant barrier" in proved:
            found["nu"] = known.barrier_parameter
        if "g is Lipschitz on its domain" in proved:
            found["Lg"] = known.lipschitz
        return found

    @cached_property
    def _legend(self) -> printing.Legend:
        return printing.Legend({variable.name() for variable in self._form.variables})

    def _split(self) -> list[tuple[str, str]]:
        form = self._form
        with self._legend.in_use():
            smooth, nonsmooth = wording.smooth_part(form), wording.nonsmooth_part(form)
        quadratic = wording.quadratic_part(form)
        f, g = (smooth, quadratic + nonsmooth) if self.route == Route.BARRIER else (smooth + quadratic, nonsmooth)
        return [(name, wording.listed(parts, 5, " + ") or "0") for name, parts in (("f", f), ("g", g))]

    @cached_property
    def _leader(self) -> Solver:
        choice = self._choice
        solvers = [TABLE.named(name) for name in ([choice.forced_solver] if choice.forced_solver else self.solvers)]
        return next(filter(choice.takes_certified_steps, solvers), solvers[0]) if choice.is_certified else solvers[0]

    @np.errstate(all="ignore")
    def _guarantees(self) -> list[str]:
        return guarantees.stated(self._choice, self._leader, {check.claim for check in self.checks if check.holds})

    def _solver_lines(self) -> list[str]:
        forced, leader = self._choice.forced_solver, self._leader
        reason = leader.fits(self._form).reason
        if forced:
            return [f"Solver: {leader.name}, as asked", f"  Method: {leader.method}"]
        if len(self.solvers) > 1 and not leader.is_specialised:
            reason += " and its estimated cost is the least"
        later = self.solvers[self.solvers.index(leader.name) + 1 :]
        fallbacks = [f"  If it stalls: {', '.join(later)}"] * bool(later)
        return [f"Solver: {leader.name}, since {reason}", f"  Method: {leader.method}", *fallbacks]

    def _others(self) -> list[str]:
        lines = []
        for route in list(Route)[:-1]:
            failed = [check.evidence for check in self.checks if check.route == route and not check.holds]
            if route != self.route:
                name = _TITLES[route][0]
                lines.append(f"Not valid: {name}, since {failed[0]}." if failed else f"Also valid: {name}.")
        return sorted(lines, key=lambda line: line[:3])

    def _data(self, split: list[tuple[str, str]]) -> list[str]:
        explained = self._legend.explaining(" ".join([*(text for _, text in split), *self._others()]))
        return [f"Data: {', '.join(explained)}"] * bool(explained)

    def _heading(self) -> str:
        return f"minimize f + g, {self._form.size:,} variable{'s' * (self._form.size > 1)}"

    def __str__(self) -> str:
        split, own = self._split(), [check for check in self.checks if check.route == self.route]
        width = max((len(check.claim) for check in own), default=0)
        lines = [self._heading(), *(f"  {name} = {text}" for name, text in split)]
        lines += [f"  {line}" for line in self._data(split)]
        lines.append("Route: {}, {}".format(*_TITLES[Route(self.route)]))
        lines += [f"  yes  {check.claim:{width}}  {check.evidence}" for check in own]
        return "\n".join([*lines, *self._others(), *self._solver_lines(), *self._guarantees()])

    __repr__ = __str__

    def _repr_html_(self) -> str:
        def row(*cells: str) -> str:
            return (
                "<tr>"
                + "".join(f'<td style="text-align: left; padding: 2px 10px">{cell}</td>' for cell in cells)
                + "</tr>"
            )

        name, meaning = _TITLES[Route(self.route)]
        rows = [row(f"<i>{part}</i> =", printing.formula(text)) for part, text in self._split()]
        for check in self.checks:
            if check.route == self.route:
                rows.append(row("✓", f"<b>{html.escape(check.claim)}</b>: {html.escape(check.evidence)}"))
        lines = [*self._data(self._split()), *self._others(), *self._solver_lines(), *self._guarantees()]
        rows += [row(*map(html.escape, line.strip().split(": ", 1))) for line in lines]
        return f"<div><p><b>{name}</b>, {meaning} ({self._heading()})</p><table>{''.join(rows)}</table></div>"
