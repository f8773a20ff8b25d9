"""The one rule by which an answer is called optimal, whichever solver found it."""

from __future__ import annotations

import math

import numpy as np

from hpmodel.backend.linear.arrays import Array


def is_optimal(x: Array, objective: float, error: float, tolerance: float) -> bool:
    """The error is a relative gap or KKT residual. It says nothing about a point that is not finite."""
    return error <= tolerance and math.isfinite(objective) and bool(np.isfinite(x).all())
