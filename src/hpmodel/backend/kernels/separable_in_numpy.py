"""Stand-ins for the kernels of `separable.py`, with the same arguments. A property test holds each pair equal."""

from __future__ import annotations

import numpy as np

from hpmodel.backend.functions.piecewise import Piecewise
from hpmodel.backend.linear.arrays import Array

# A scale is shortened by this factor, so that rounding cannot leave the dual point outside its domain.
INSIDE = 1 - 1e-15


def total_value(F: Array, x: Array) -> float:
    return float(Piecewise(*F.T).finite_part(x).sum())


def total_change(F: Array, x: Array, z: Array) -> float:
    pieces = Piecewise(*F.T)
    changes = pieces.finite_part(z) - pieces.finite_part(x)
    return float(changes[x != z].sum())


def residuals(F: Array, x: Array, q: Array, w: float, r: Array, free: Array) -> None:
    pieces = Piecewise(*F.T)
    least, most = pieces.slopes_at(x)
    least = np.where(x <= pieces.lower, -np.inf, w * least)
    most = np.where(x >= pieces.upper, np.inf, w * most)
    r[:] = q + np.minimum(np.maximum(-q, least), most)
    free[:] = least == most


def dual_scale(F: Array, pull: Array, c: Array, ridge: Array) -> float:
    left, right, _, lower, upper = F.T
    is_open_below = (lower == -np.inf) & (ridge == 0)
    is_open_above = (upper == np.inf) & (ridge == 0)
    # Each open side needs a t <= b.
    a = np.concatenate([pull[is_open_below], -pull[is_open_above]])
    b = np.concatenate([(-left - c)[is_open_below], (right + c)[is_open_above]])
    if ((a == 0) & (b < 0)).any():
        return -1.0
    limits = b / a
    high = (INSIDE * limits[(a > 0) & (a > b)]).min(initial=1.0)
    low = limits[(a < 0) & (b < 0)].max(initial=0.0)
    return float(high) if low <= high else -1.0


def best_decrease(F: Array, x: Array, q: Array, ridge: Array, w: float) -> float:
    pieces = Piecewise(*F.T)
    left, right, kink, lower, upper = pieces.fields
    left_slope, right_slope = q + w * left, q + w * right
    with_ridge = np.minimum(np.maximum(kink, x - right_slope / ridge), x - left_slope / ridge)
    without_ridge = np.where(left_slope > 0, -np.inf, np.where(right_slope < 0, np.inf, kink))
    z = np.clip(np.where(ridge > 0, with_ridge, without_ridge), lower, upper)
    if np.isinf(z).any():
        return np.inf
    d = z - x
    changes = d * (q + ridge * d / 2) + w * (pieces.finite_part(z) - pieces.finite_part(x))
    return -float(changes[d != 0].sum())


def weigh_columns(starts: Array, rows: Array, B: Array, s: Array, sB: Array, H: Array) -> None:
    sB[:] = s[rows] * B
    columns = np.repeat(np.arange(len(H)), np.diff(starts).astype(int))
    H += 1e-100 + np.bincount(columns, sB * B, len(H))
