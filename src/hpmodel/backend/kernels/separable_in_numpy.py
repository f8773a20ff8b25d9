"""The stand-ins for the kernels of `separable.py`, whose docstrings say what each function computes.

They have the same names and arguments, and a property test holds each pair equal.
"""

from __future__ import annotations

import numpy as np

from hpmodel.backend.functions.piecewise import Piecewise
from hpmodel.backend.linear.arrays import Array

# A dual scale is shortened by this factor, so that rounding cannot leave the dual point outside its domain.
JUST_INSIDE = 1 - 1e-15

# `dual_scale` returns this if no scale makes the dual point feasible.
NO_SCALE = -1.0

# Coordinate descent divides by the Hessian's diagonal, which is therefore kept at least this large.
LEAST_CURVATURE = 1e-100


def total_value(pieces: Array, x: Array) -> float:
    return float(Piecewise(*pieces.T).finite_part(x).sum())


def total_change(pieces: Array, x: Array, z: Array) -> float:
    penalty = Piecewise(*pieces.T)
    changes = penalty.finite_part(z) - penalty.finite_part(x)
    return float(changes[x != z].sum())


def residuals(pieces: Array, x: Array, gradient: Array, weight: float, residual: Array, is_free: Array) -> None:
    penalty = Piecewise(*pieces.T)
    least_slope, most_slope = penalty.slopes_at(x)
    least = np.where(x <= penalty.lower, -np.inf, weight * least_slope)
    most = np.where(x >= penalty.upper, np.inf, weight * most_slope)
    residual[:] = gradient + np.minimum(np.maximum(-gradient, least), most)
    is_free[:] = least == most


def dual_scale(pieces: Array, gradient: Array, linear: Array, ridge: Array) -> float:
    left_slope, right_slope, _, lower, upper = pieces.T
    is_open_below = (lower == -np.inf) & (ridge == 0)
    is_open_above = (upper == np.inf) & (ridge == 0)
    # Each open side demands rate * t <= room.
    rate = np.concatenate([gradient[is_open_below], -gradient[is_open_above]])
    room = np.concatenate([(-left_slope - linear)[is_open_below], (right_slope + linear)[is_open_above]])
    if ((rate == 0) & (room < 0)).any():
        return NO_SCALE
    limits = room / rate
    most_t = (JUST_INSIDE * limits[(rate > 0) & (rate > room)]).min(initial=1.0)
    least_t = limits[(rate < 0) & (room < 0)].max(initial=0.0)
    return float(most_t) if least_t <= most_t else NO_SCALE


def best_decrease(pieces: Array, x: Array, gradient: Array, ridge: Array, weight: float) -> float:
    penalty = Piecewise(*pieces.T)
    left_slope, right_slope, kink, lower, upper = penalty.fields
    total_left_slope = gradient + weight * left_slope
    total_right_slope = gradient + weight * right_slope
    z_with_ridge = np.minimum(np.maximum(kink, x - total_right_slope / ridge), x - total_left_slope / ridge)
    z_without_ridge = np.where(total_left_slope > 0, -np.inf, np.where(total_right_slope < 0, np.inf, kink))
    z = np.clip(np.where(ridge > 0, z_with_ridge, z_without_ridge), lower, upper)
    if np.isinf(z).any():
        return np.inf
    step = z - x
    smooth_changes = step * (gradient + ridge * step / 2)
    changes = smooth_changes + weight * (penalty.finite_part(z) - penalty.finite_part(x))
    return -float(changes[step != 0].sum())


def add_weighted_squares(starts: Array, rows: Array, values: Array, s: Array, diagonal: Array) -> None:
    columns = np.repeat(np.arange(len(diagonal)), np.diff(starts).astype(int))
    diagonal += LEAST_CURVATURE + np.bincount(columns, s[rows] * values**2, len(diagonal))


def drain_into_proximal_point(pieces: Array, centre: Array, steps: Array, slopes: Array, x: Array) -> None:
    left, right, kink, lower, upper = pieces.T
    shifted = centre - steps * slopes
    x[:] = np.clip(np.minimum(np.maximum(kink, shifted - steps * right), shifted - steps * left), lower, upper)
    slopes[:] = 0
