"""What is proved of the schedule and the solver that will run, in words. docs/method.md has the full statements."""

from __future__ import annotations

import numpy as np

from hpmodel.backend.functions.composite_covariance import CompositeCovariance
from hpmodel.backend.functions.covariance import Covariance
from hpmodel.backend.functions.recognition import with_norm_losses_in_f
from hpmodel.backend.homotopy.certified import RADIUS, allowed_path_move
from hpmodel.backend.homotopy.safeguard import REQUIRED_FRACTION
from hpmodel.backend.solvers.dual.composition.recognition import Composition
from hpmodel.backend.solvers.solver import Solver
from hpmodel.canon.choice import Choice
from hpmodel.canon.explain.routes import Route

_NEAR_PATH = f"x_k stays within {RADIUS} of the path in the local norm"
# Beside an exact proximal gradient step, the safeguard loses its fraction, and backtracking a factor of two.
_SAFEGUARD_LOSS = 2 / REQUIRED_FRACTION
# A count of steps is quoted for the digits of the default tolerance.
_DIGITS = 8
_DAMPED_NEWTON = (
    "f is generalised self-concordant, so damped Newton steps descend, and converge quadratically near a minimiser "
    "where the Hessian is definite (Sun and Tran-Dinh)"
)


def guarantee_lines(choice: Choice, solver: Solver) -> list[str]:
    """The last lines of a plan whose first solver is the given one."""
    if choice.route == Route.GENERAL:
        lines = [f"Guarantee: {_of_adaptive_schedule(choice, solver)}"]
        if choice.analysis.concordance().holds and not choice.form.smooth.is_quadratic:
            lines.append(f"  Also known: {_DAMPED_NEWTON}")
        return lines
    if choice.is_certified:
        return [f"Guarantee: {_of_certified_schedule(choice)}"]
    return [
        f"Guarantee: {_of_adaptive_schedule(choice, solver)}",
        f'  With schedule="certified": {_of_certified_schedule(choice)}',
    ]


def _of_adaptive_schedule(choice: Choice, solver: Solver) -> str:
    form = choice.form
    # A solver may move a norm into f, which is then not smooth everywhere.
    has_norm_as_loss = form.cached(with_norm_losses_in_f) is not form
    has_caveat = any(term.function.facts.caveat for term in form.smooth.terms)
    is_covered = solver.is_dual or not (has_norm_as_loss or has_caveat)
    if not (solver.has_safeguard(form) and is_covered):
        return f"none for the steps of {solver.name}; a gap or KKT test judges the answer"
    loss = f"{_SAFEGUARD_LOSS:g}"
    if solver.is_dual:
        return (
            f"each step multiplies the dual's error by 1 - m/({loss} Lambda) or less; m and Lambda bound its curvature"
        )
    if choice.route == Route.SMOOTH:
        constants = choice.analysis.constants
        gain = constants.strong_convexity / (_SAFEGUARD_LOSS * constants.smoothness)
        return f"each step multiplies the objective's error by 1 - mu/({loss} L) = 1 - {gain:.3g} or less"
    if choice.route == Route.SELF_CONCORDANT:
        return (
            f"each step multiplies the objective's error by 1 - mu/({loss} Lambda) or less; "
            "Lambda bounds the curvature on the way"
        )
    return "each step lowers the error by a tenth of what a proximal gradient step must, so it falls like 1/k at worst"


def _of_certified_schedule(choice: Choice) -> str:
    constants = choice.analysis.constants
    if choice.route == Route.SMOOTH:
        steps = _steps_of_linear_rate(constants.strong_convexity / constants.smoothness)
        return f"||x_k - x*|| <= C * (1 - mu/L)^k, so {steps:,.0f} certified steps gain {_DIGITS} digits"
    if choice.route == Route.SELF_CONCORDANT:
        path_length = constants.self_concordance * constants.lipschitz / np.sqrt(constants.strong_convexity)
        return f"{_NEAR_PATH}; {path_length / allowed_path_move():,.0f} certified steps lead from tau = 1/2 to 1"
    if choice.route == Route.BARRIER:
        growth_of_tau = allowed_path_move() / np.sqrt(constants.barrier_parameter)
        steps = np.ceil(np.log(2) / np.log1p(growth_of_tau))
        return f"{_NEAR_PATH}; with xi0 = 0, {steps:,.0f} certified steps double tau"
    return _of_dual(choice)


def _steps_of_linear_rate(gain: float) -> float:
    """How often an error must be multiplied by 1 - gain to lose the quoted digits."""
    if gain >= 1:
        return 1
    return np.ceil(-_DIGITS * np.log(10) / np.log1p(-gain))


def _of_dual(choice: Choice) -> str:
    dual = choice.analysis.dual
    assert not isinstance(dual, str)
    if not isinstance(dual, Composition):
        nu = len(dual.layout) if isinstance(dual, Covariance) else dual.barrier_parameter
        is_declared = isinstance(dual, CompositeCovariance) and any(term.function.facts.caveat for term in dual.terms)
        condition = "if psi is convex as declared, " if is_declared else ""
        return f"{condition}Theorem 4.3 governs the dual, min -log det(S + Y) + psi*(Y): a barrier with nu = {nu:.6g}"
    problem = "the dual, min f*(-D'y) + psi*(y)"
    if dual.is_barrier:
        return f"Theorem 4.3 governs {problem}, whose smooth part is a barrier"
    return f"Theorem 4.2 governs {problem}, whose smooth part is a strongly convex quadratic"
