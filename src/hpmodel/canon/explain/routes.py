"""The routes, and the checks of their assumptions.

A route is the variant of the homotopy method that a model qualifies for: one of the paper's three theorems, its
primal-dual-primal method, or the general route, which assumes only convexity.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from hpmodel.backend.functions.composite_covariance import CompositeCovariance
from hpmodel.backend.functions.covariance import Covariance
from hpmodel.backend.functions.function import Function
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.solvers.dual.composition.recognition import Composition, recognise_composition
from hpmodel.backend.solvers.dual.covariance.recognition import recognise_covariance
from hpmodel.canon.explain.constants import Constants
from hpmodel.canon.explain.wording import names_at, title
from hpmodel.canon.form import CanonicalForm
from hpmodel.lazy import cached_property


class Route(StrEnum):
    """The routes, in order of preference."""

    PRIMAL_DUAL_PRIMAL = "primal-dual-primal"
    SMOOTH = "theorem-4.1"
    SELF_CONCORDANT = "theorem-4.2"
    BARRIER = "theorem-4.3"
    GENERAL = "general"


ROUTES_WITH_THEOREMS = tuple(route for route in Route if route is not Route.GENERAL)


@dataclass(frozen=True)
class Check:
    """One assumption of one route.

    Attributes
    ----------
    route : str
        The route that makes the assumption.
    claim : str
        The assumption, such as "f is strongly convex".
    holds : bool
        Whether hpmodel proved it.
    evidence : str
        The constant that was proved, or the reason why the proof failed.
    """

    route: Route
    claim: str
    holds: bool
    evidence: str


@dataclass(frozen=True)
class _Finding:
    """A check whose evidence is written only on request, since it may quote a constant that takes work."""

    claim: str
    holds: bool
    evidence: Callable[[], str]

    def as_check(self, route: Route) -> Check:
        return Check(route, self.claim, self.holds, self.evidence())


def _failure(claim: str, reason: str) -> _Finding:
    return _Finding(claim, False, lambda: reason)


def _failure_of_term(claim: str, term: Term, predicate: str) -> _Finding:
    return _Finding(claim, False, lambda: f"{title(term)} {predicate}")


class Analysis:
    """The checks of every route on one canonical form."""

    def __init__(self, form: CanonicalForm) -> None:
        self.form = form
        self.constants = Constants(form)

    @cached_property
    def dual(self) -> Covariance | CompositeCovariance | Composition | str:
        """The structure that primal-dual-primal works on, or the reason why there is none."""
        return self.form.cached(recognise_covariance) or self.form.cached(recognise_composition)

    def holds(self, route: Route) -> bool:
        return all(finding.holds for finding in self._findings(route))

    def checks(self, route: Route) -> list[Check]:
        return [finding.as_check(route) for finding in self._findings(route)]

    def first_failure(self, route: Route) -> Check | None:
        """The first assumption that does not hold. No constant of the others is computed."""
        for finding in self._findings(route):
            if not finding.holds:
                return finding.as_check(route)
        return None

    def _findings(self, route: Route) -> Iterator[_Finding]:
        if route is Route.PRIMAL_DUAL_PRIMAL:
            yield from self._dual_findings()
        elif route is Route.BARRIER:
            yield self.barrier()
        elif route is not Route.GENERAL:
            yield self.smoothness() if route is Route.SMOOTH else self.concordance()
            yield self.strong_convexity()
            yield self.lipschitz()

    def _for_every_term(
        self, claim: str, has_property: Callable[[Function], bool], complaint: str, evidence: Callable[[], str]
    ) -> _Finding:
        """Check a property that f has if all its terms do. The complaint follows the name of a term that lacks it."""
        for term in self.form.smooth.terms:
            facts = term.function.facts
            if facts.caveat:
                return _failure_of_term(claim, term, facts.caveat)
            if not has_property(term.function):
                return _failure_of_term(claim, term, facts.remark or complaint)
        return _Finding(claim, True, evidence)

    def smoothness(self) -> _Finding:
        def is_smooth(function: Function) -> bool:
            return function.is_quadratic or function.facts.smoothness < np.inf

        def evidence() -> str:
            functions = [term.function for term in self.form.smooth.terms if not term.function.is_quadratic]
            bounds = [f"{function.name}'' <= {function.facts.smoothness:.3g}" for function in functions]
            grounds = " and ".join(dict.fromkeys([*bounds, "the largest eigenvalue"]))
            return f"L = {self.constants.smoothness:.3g}, from {grounds}"

        return self._for_every_term("f is L-smooth", is_smooth, "has no bound on its curvature", evidence)

    def strong_convexity(self) -> _Finding:
        claim = "f is strongly convex"
        constants = self.constants
        if not constants.is_strongly_convex:
            return _Finding(claim, False, self._missing_curvature)
        grounds = "the least eigenvalue of the curvature" if constants.convex_terms else "the ridge term"
        return _Finding(claim, True, lambda: f"mu = {constants.strong_convexity:.3g}, from {grounds}")

    def _missing_curvature(self) -> str:
        smooth = self.form.smooth
        # A ridge would turn a linear or cone program into another model, so it is no advice to give.
        if not (smooth.terms or smooth.has_ridge):
            return "f is linear"
        flat_variables = names_at(self.form, smooth.ridge == 0)
        if flat_variables:
            return f"a ridge term is missing for {flat_variables}; a multiple of sum_squares would give one"
        return "a nested atom needs an auxiliary variable, which has no ridge term"

    def concordance(self) -> _Finding:
        def is_concordant(function: Function) -> bool:
            return function.facts.concordance < np.inf

        def evidence() -> str:
            constants = self.constants
            if not constants.concordances:
                return "M = 0, since f is quadratic"
            pairs = dict.fromkeys(f"({constant:.3g}, {order:.3g})" for constant, order in constants.concordances)
            text = f"(M, kappa) = {', '.join(pairs)}"
            if constants.is_strongly_convex:
                text += f", so M = {constants.self_concordance:.3g} at kappa = 3"
            return text

        claim = "f is generalised self-concordant"
        return self._for_every_term(claim, is_concordant, "has no self-concordance constant", evidence)

    def barrier(self) -> _Finding:
        def is_barrier(function: Function) -> bool:
            return function.facts.barrier < np.inf

        def evidence() -> str:
            text = f"nu = {self.constants.barrier_parameter:.4g}"
            if self.constants.barrier_scale != 1:
                text += f", once the objective is multiplied by {self.constants.barrier_scale:.3g}"
            return f"{text}; linear and ridge terms count as part of g"

        claim = "f is a self-concordant barrier"
        if not self.form.smooth.terms:
            return _failure(claim, "there is no log or log_det term")
        return self._for_every_term(claim, is_barrier, "is not a barrier", evidence)

    def lipschitz(self) -> _Finding:
        claim = "g is Lipschitz on its domain"
        for term in self.form.coupled:
            facts = term.function.facts
            if facts.caveat:
                return _failure_of_term(claim, term, facts.caveat)
            if not (term.function.is_indicator or facts.lipschitz < np.inf):
                return _failure_of_term(claim, term, "has no Lipschitz constant")
        return _Finding(claim, True, lambda: f"Lg = {self.constants.lipschitz:.3g}, from the norm of its slopes")

    def _dual_findings(self) -> Iterator[_Finding]:
        dual = self.dual
        if isinstance(dual, str):
            yield _failure("the model has a cheap dual", dual)
            return
        if isinstance(dual, Covariance):
            description = f"-log det of a symmetric matrix of order {len(dual.layout)}"
            rank_evidence = "D is the identity"
        elif isinstance(dual, CompositeCovariance):
            orders = " + ".join(str(len(block.layout)) for block in dual.blocks)
            description = f"-log det of a symmetric matrix of order {orders}"
            caveats = [
                f"{title(term)} {term.function.facts.caveat}" for term in dual.terms if term.function.facts.caveat
            ]
            rank_evidence = "; ".join(["D is the identity, and psi holds all other terms", *caveats])
        else:
            description = dual.description
            rank_evidence = dual.rank_evidence
        yield _Finding("f is self-concordant, with a usable conjugate", True, lambda: f"f is {description}")
        yield _Finding("g = psi(Dx), and D has full row rank", True, lambda: rank_evidence)
