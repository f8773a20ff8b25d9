"""What is proved of the schedule and solver that will run, in words. docs/method.md has the statements in full."""

from __future__ import annotations

import numpy as np

from hpmodel.backend.functions.recognition import smoothed
from hpmodel.backend.homotopy.certified import RADIUS, reach
from hpmodel.backend.homotopy.safeguard import SHARE
from hpmodel.backend.solvers.dual.composition.recognition import Composition
from hpmodel.backend.solvers.solver import Solver
from hpmodel.canon.choice import Choice
from hpmodel.canon.explain.routes import Route

_NEAR_PATH = f"x_k stays within {RADIUS} of the path in the local norm"
_LOSS = f"{2 / SHARE:g}"  # the safeguard's share, and backtracking's factor of two
_CURVATURE = "Lambda bounds the curvature on the way"
_SUBLINEAR = "a tenth of what a proximal gradient step must, so it falls like 1/k at worst"
_DAMPED_NEWTON = (
    "f is generalised self-concordant, so damped Newton steps descend, and converge quadratically near a minimiser "
    "where the Hessian is definite (Sun and Tran-Dinh)"
)


def stated(choice: Choice, leader: Solver, proved: set[str]) -> list[str]:
    """The plan's last lines. `proved` holds the claims of the checks that passed."""
    if choice.route == Route.GENERAL:
        is_concordant = "f is generalised self-concordant" in proved and not choice.form.smooth.is_quadratic
        return [f"Guarantee: {_adaptive(choice, leader)}", *[f"  Also known: {_DAMPED_NEWTON}"] * is_concordant]
    if choice.is_certified:
        return [f"Guarantee: {_certified(choice)}"]
    return [f"Guarantee: {_adaptive(choice, leader)}", f'  With schedule="certified": {_certified(choice)}']


def _adaptive(choice: Choice, leader: Solver) -> str:
    form, known = choice.form, choice.analysis.constants
    is_smooth = form.cached(smoothed) is form and not any(term.function.facts.caveat for term in form.smooth.terms)
    if not leader.is_safeguarded or not (is_smooth or leader.is_dual):
        return f"none for the steps of {leader.name}; a gap or KKT test judges the answer"
    if leader.is_dual:
        return (
            f"each step multiplies the dual's error by 1 - m/({_LOSS} Lambda) or less; m and Lambda bound its curvature"
        )
    if choice.route == Route.SMOOTH:
        gain = SHARE / 2 * known.strong_convexity / known.smoothness
        return f"each step multiplies the objective's error by 1 - mu/({_LOSS} L) = 1 - {gain:.3g} or less"
    if choice.route == Route.SELF_CONCORDANT:
        return f"each step multiplies the objective's error by 1 - mu/({_LOSS} Lambda) or less; {_CURVATURE}"
    return f"each step lowers the error by {_SUBLINEAR}"


def _certified(choice: Choice) -> str:
    known = choice.analysis.constants
    if choice.route == Route.SMOOTH:
        rate = 1 - known.strong_convexity / known.smoothness
        steps = np.ceil(np.log(1e-8) / np.log1p(rate - 1)) if 0 < rate < 1 else 1 if rate <= 0 else np.inf
        return f"||x_k - x*|| <= C * (1 - mu/L)^k, so {steps:,.0f} certified steps gain 8 digits"
    if choice.route == Route.SELF_CONCORDANT:
        steps = known.self_concordance * known.lipschitz / np.sqrt(known.strong_convexity) / reach()
        return f"{_NEAR_PATH}; {steps:,.0f} certified steps lead from tau = 1/2 to 1"
    if choice.route == Route.BARRIER:
        steps = np.ceil(np.log(2) / np.log1p(reach() / np.sqrt(known.barrier_parameter)))
        return f"{_NEAR_PATH}; with xi0 = 0, {steps:,.0f} certified steps double tau"
    dual = choice.analysis.dual
    assert not isinstance(dual, str)
    if isinstance(dual, Composition):
        theorem, reason = ("4.3", "a barrier") if dual.is_barrier else ("4.2", "a strongly convex quadratic")
        return f"Theorem {theorem} governs the dual, min f*(-D'y) + psi*(y), whose smooth part is {reason}"
    return f"Theorem 4.3 governs the dual, min -log det(S + Y) + psi*(Y): a barrier with nu = {len(dual.layout)}"
