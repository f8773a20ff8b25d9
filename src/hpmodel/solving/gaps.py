"""The gap of a result. Where the solve had none, it is worked out when it is first read."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from hpmodel.backend.budget import Budget
from hpmodel.backend.judge.certificates import Certificate
from hpmodel.backend.program import Program
from hpmodel.backend.solvers.general.lagrangian.lower_bound import lower_bound
from hpmodel.canon.choice import Choice
from hpmodel.solving import driver
from hpmodel.solving.options import Options


def repaired_gap(program: Program, best: Certificate, value: float) -> float | None:
    """A value below the bound, which a slightly infeasible point can have, is not above the optimum at all."""
    bound = lower_bound(program, best) if best.gap is None else best.objective - best.gap
    return None if bound is None else float(max(value - bound, best.rounding))


def gap_by_solving(choice: Callable[[], Choice], value: float, options: Options) -> float | None:
    """The usual solve gives a lower bound on the optimum, and so a gap for any value."""
    best = driver.run(choice(), replace(options, solver=None), Budget()).certificate
    return None if best is None else repaired_gap(choice().form, best, value)
