"""The routes, and the assumptions that each one needs."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum
from functools import partial

import numpy as np

from hpmodel.backend.functions.covariance import Covariance
from hpmodel.backend.functions.function import Function
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.solvers.dual.composition.recognition import Composition, composition
from hpmodel.backend.solvers.dual.covariance.recognition import covariance
from hpmodel.canon.explain.constants import Constants
from hpmodel.canon.explain.wording import names_at, title
from hpmodel.canon.form import CanonicalForm
from hpmodel.lazy import cached_property


class Route(StrEnum):
    """In order of preference."""

    PRIMAL_DUAL_PRIMAL = "primal-dual-primal"
    SMOOTH = "theorem-4.1"
    SELF_CONCORDANT = "theorem-4.2"
    BARRIER = "theorem-4.3"
    GENERAL = "general"


@dataclass(frozen=True)
class Check:
    """One assumption of one route, whether it was verified, and on what grounds."""

    route: Route
    claim: str
    holds: bool
    evidence: str


@dataclass(frozen=True)
class _Finding:
    claim: str
    holds: bool
    evidence: Callable[[], str]  # put off, since it may quote a constant that takes work


def _failed(claim: str, reason: str) -> _Finding:
    return _Finding(claim, False, lambda: reason)


class Analysis:
    def __init__(self, form: CanonicalForm) -> None:
        self.form, self.constants = form, Constants(form)

    @cached_property
    def dual(self) -> Covariance | Composition | str:
        """The structure that primal-dual-primal works on, or why there is none."""
        return self.form.cached(covariance) or self.form.cached(composition)

    def holds(self, route: Route) -> bool:
        return all(finding().holds for finding in self._findings(route))

    def checks(self, route: Route) -> list[Check]:
        findings = [finding() for finding in self._findings(route)]
        return [Check(route, finding.claim, finding.holds, finding.evidence()) for finding in findings]

    def _findings(self, route: Route) -> list[Callable[[], _Finding]]:
        if route is Route.PRIMAL_DUAL_PRIMAL:
            return [self._conjugate] if isinstance(self.dual, str) else [self._conjugate, self._rank]
        return {
            Route.SMOOTH: [self._smooth, self._strongly_convex, self._lipschitz],
            Route.SELF_CONCORDANT: [self._concordant, self._strongly_convex, self._lipschitz],
            Route.BARRIER: [self._barrier],
            Route.GENERAL: [],
        }[route]

    def _every_term(
        self, claim: str, has: Callable[[Function], bool], lack: str, evidence: Callable[[], str]
    ) -> _Finding:
        for term in self.form.smooth.terms:
            if caveat := term.function.facts.caveat:
                return _Finding(claim, False, partial(_about, term, caveat))
            if not has(term.function):
                return _Finding(claim, False, partial(_about, term, term.function.facts.remark or lack))
        return _Finding(claim, True, evidence)

    def _smooth(self) -> _Finding:
        def evidence() -> str:
            terms = self.form.smooth.terms
            sources = [
                f"{t.function.name}'' <= {t.function.facts.smoothness:.3g}"
                for t in terms
                if not t.function.is_quadratic
            ]
            basis = " and ".join(dict.fromkeys([*sources, "the largest eigenvalue"]))
            return f"L = {self.constants.smoothness:.3g}, from {basis}"

        def has(function: Function) -> bool:
            return function.is_quadratic or function.facts.smoothness < np.inf

        return self._every_term("f is L-smooth", has, "has no bound on its curvature", evidence)

    def _strongly_convex(self) -> _Finding:
        claim, constants = "f is strongly convex", self.constants
        if constants.is_strongly_convex:
            basis = "the least eigenvalue of the curvature" if constants.convex_terms else "the ridge term"
            return _Finding(claim, True, lambda: f"mu = {constants.strong_convexity:.3g}, from {basis}")

        def reason() -> str:
            flat = names_at(self.form, self.form.smooth.ridge == 0)
            if flat:
                return f"a ridge term is missing for {flat}; a multiple of sum_squares would give one"
            return "a nested atom needs an auxiliary variable, which has no ridge term"

        return _Finding(claim, False, reason)

    def _concordant(self) -> _Finding:
        def evidence() -> str:
            pairs = dict.fromkeys(f"({m:.3g}, {order:.3g})" for m, order in self.constants.concordances)
            if not pairs:
                return "M = 0, since f is quadratic"
            standard = (
                f", so M = {self.constants.self_concordance:.3g} at kappa = 3"
                if self.constants.is_strongly_convex
                else ""
            )
            return f"(M, kappa) = {', '.join(pairs)}{standard}"

        claim = "f is generalised self-concordant"
        return self._every_term(
            claim, lambda f: f.facts.concordance < np.inf, "has no self-concordance constant", evidence
        )

    def _barrier(self) -> _Finding:
        claim = "f is a self-concordant barrier"
        if not self.form.smooth.terms:
            return _failed(claim, "there is no log or log_det term")

        def evidence() -> str:
            scale = self.constants.barrier_scale
            scaled = f", once the objective is multiplied by {scale:.3g}" if scale != 1 else ""
            return f"nu = {self.constants.barrier_parameter:.4g}{scaled}; linear and ridge terms count as part of g"

        return self._every_term(claim, lambda f: f.facts.barrier < np.inf, "is not a barrier", evidence)

    def _lipschitz(self) -> _Finding:
        claim = "g is Lipschitz on its domain"
        for term in self.form.coupled:
            facts = term.function.facts
            if facts.caveat or not (term.function.is_indicator or facts.lipschitz < np.inf):
                return _Finding(claim, False, partial(_about, term, facts.caveat or "has no Lipschitz constant"))
        return _Finding(claim, True, lambda: f"Lg = {self.constants.lipschitz:.3g}, from the norm of its slopes")

    def _conjugate(self) -> _Finding:
        claim, dual = "f is self-concordant, with a usable conjugate", self.dual
        if isinstance(dual, str):
            return _failed("the model has a cheap dual", dual)
        if isinstance(dual, Covariance):
            return _Finding(claim, True, lambda: f"f is -log det of a symmetric matrix of order {len(dual.layout)}")
        return _Finding(claim, True, lambda: f"f is {dual.description}")

    def _rank(self) -> _Finding:
        evidence = self.dual.rank_evidence if isinstance(self.dual, Composition) else "D is the identity"
        return _Finding("g = psi(Dx), and D has full row rank", True, lambda: evidence)


def _about(term: Term, predicate: str) -> str:
    return f"{title(term)} {predicate}"
