"""The one rule by which an answer is called optimal, whichever solver found it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hpmodel.backend.judge.certificates import Certificate
from hpmodel.backend.judge.descent import LENIENCE
from hpmodel.backend.linear.arrays import Array


def is_optimal(x: Array, objective: float, error: float, tolerance: float) -> bool:
    """The error is a relative gap or KKT residual. It says nothing about a point that is not finite."""
    return error <= tolerance and math.isfinite(objective) and bool(np.isfinite(x).all())


@dataclass(frozen=True)
class OptimalityTest:
    """`own_objective` is the user's expression at a point, if auxiliary variables stand in for some of its atoms."""

    tolerance: float
    own_objective: Callable[[Array], float] | None = None

    def error(self, certificate: Certificate, has_stalled: bool = False) -> float:
        """The costlier tests run only on a point that has passed the cheaper ones.

        Rounding can hold a gap or a residual up. Once the steps have stalled, the other evidence may serve instead.
        """
        error, has_gap = certificate.error, certificate.gap is not None
        if has_stalled and error > self.tolerance:
            residual = certificate.kkt_residual
            residual = residual if residual <= self.tolerance else min(residual, certificate.refined_residual)
            error, has_gap = (residual, False) if residual <= self.tolerance else (error, has_gap)
        return self.with_hidden_errors(certificate, error, has_gap) if error <= self.tolerance else error

    def with_hidden_errors(self, certificate: Certificate, error: float, has_gap: bool) -> float:
        if not has_gap:
            error = max(error, certificate.remaining_fall(self.tolerance))
        if self.own_objective is not None:
            # A stand-in may fall short of its atom by the tolerance, which a huge weight magnifies.
            excess = self.own_objective(certificate.x) - certificate.objective - certificate.rounding
            error = max(error, excess / (LENIENCE * certificate.judged_scale) if math.isfinite(excess) else 0.0)
        return error

    def is_met(self, certificate: Certificate, error: float) -> bool:
        return is_optimal(certificate.x, certificate.objective, error, self.tolerance)


@np.errstate(all="ignore")
def passed_residual(certificate: Certificate, tolerance: float) -> float:
    """The one that passed, which may leave out the rounding in stiff terms."""
    residual = certificate.kkt_residual
    return residual if min(certificate.error, residual) <= tolerance else min(residual, certificate.refined_residual)
