"""The one rule by which an answer is called optimal, whichever solver found it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hpmodel.backend.judge.certificate import Certificate
from hpmodel.backend.judge.descent import ESTIMATE_ALLOWANCE
from hpmodel.backend.linear.arrays import Array


def is_optimal(x: Array, objective: float, error: float, tolerance: float) -> bool:
    """Whether the error, a relative gap or KKT residual, is within the tolerance, and x and its value are finite."""
    return error <= tolerance and math.isfinite(objective) and bool(np.isfinite(x).all())


@dataclass(frozen=True)
class OptimalityTest:
    """Reduces a certificate to the one number that is compared with the tolerance.

    Attributes
    ----------
    tolerance
        The largest relative error of an optimal answer.
    user_objective
        The user's objective as a function of x, if epigraph variables take the place of some of its atoms.
    """

    tolerance: float
    user_objective: Callable[[Array], float] | None = None

    def error(self, certificate: Certificate, has_stalled: bool = False) -> float:
        """The certificate's relative error. The costlier checks run only on a point that has passed the cheap one.

        Rounding can keep a gap or a residual above the tolerance however good x is. So once the solver has stalled,
        it is enough that the KKT residual passes, either as it is or refined by a tiny Newton step.
        """
        error = certificate.error
        has_gap = certificate.gap is not None
        if has_stalled and error > self.tolerance:
            residual = certificate.kkt_residual
            if not residual <= self.tolerance:
                residual = min(residual, certificate.refined_residual(self.tolerance))
            if residual <= self.tolerance:
                error = residual
                has_gap = False
        if error <= self.tolerance:
            return self.with_hidden_errors(certificate, error, has_gap)
        return error

    def with_hidden_errors(self, certificate: Certificate, error: float, has_gap: bool) -> float:
        """The largest of `error` and two relative errors in the objective that it can hide.

        1. Without a gap: the decrease that the residual still allows, as `descent` estimates it.
        2. With epigraph variables: (the user's objective - the solver's) / (`ESTIMATE_ALLOWANCE` * the objective's
           scale). A constraint atom(x) <= t may be violated by the tolerance, and a huge weight on t magnifies that.
        """
        if not has_gap:
            error = max(error, certificate.remaining_decrease(self.tolerance))
        if self.user_objective is not None:
            understatement = self.user_objective(certificate.x) - certificate.objective - certificate.rounding
            relative = (
                understatement / (ESTIMATE_ALLOWANCE * certificate.floored_scale)
                if math.isfinite(understatement)
                else 0.0
            )
            error = max(error, relative)
        return error

    def is_met(self, certificate: Certificate, error: float) -> bool:
        """Whether the certificate's point is optimal, given the result of the method `error` for it."""
        return is_optimal(certificate.x, certificate.objective, error, self.tolerance)


@np.errstate(all="ignore")
def reported_residual(certificate: Certificate, tolerance: float) -> float:
    """The KKT residual to report: the plain one if it or the gap passed, and otherwise the refined one if smaller."""
    residual = certificate.kkt_residual
    if min(certificate.error, residual) <= tolerance:
        return residual
    return min(residual, certificate.refined_residual(tolerance))
