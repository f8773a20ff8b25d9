"""The gap of a result. Where the solve had none, it is worked out when it is first read."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from hpmodel.backend.budget import Budget
from hpmodel.backend.judge.certificate import Certificate
from hpmodel.backend.program import Program
from hpmodel.backend.solvers.general.lagrangian.lower_bound import lower_bound
from hpmodel.canon.choice import Choice
from hpmodel.solving import driver
from hpmodel.solving.options import Options


def repaired_gap(program: Program, best: Certificate, value: float) -> float | None:
    """How far a value of the minimisation lies above the lower bound that the certificate's multipliers give.

    Where the certificate has no gap, its multipliers are first repaired into a feasible dual point.
    """
    bound = lower_bound(program, best) if best.gap is None else best.objective - best.gap
    if bound is None:
        return None
    # A slightly infeasible point can have a value below the bound, and is then not above the optimum at all.
    return float(max(value - bound, best.rounding))


def gap_by_solving(choice: Callable[[], Choice], value: float, options: Options) -> float | None:
    """The gap of a re-solve, which keeps no certificate. An ordinary solve gives the lower bound."""
    best = driver.run(choice(), replace(options, solver=None), Budget()).certificate
    return None if best is None else repaired_gap(choice().form, best, value)
