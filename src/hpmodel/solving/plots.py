"""Pictures of a solve and of a path. Matplotlib is imported only when one is drawn."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from hpmodel.backend.homotopy.monitor import Record
from hpmodel.backend.linear.arrays import Array
from hpmodel.optional import require

# With more steps than this, their markers would run together.
_MOST_MARKERS = 40
# A gap of zero is drawn at this height, since a logarithmic axis has no zero.
_LEAST_SHOWN = 1e-17


def plot_trace(trace: Sequence[Record], ax: Any) -> Any:
    """Draw the gap, or else the KKT residual, and tau against the step."""
    ax = _axes(ax)
    steps = np.arange(1, len(trace) + 1)
    errors = _column(trace, "gap")
    label = "duality gap"
    if not np.isfinite(errors).any():
        errors = _column(trace, "error")
        label = "KKT residual"
    is_known = np.isfinite(errors)
    marker = "o" if len(trace) < _MOST_MARKERS else ""
    lines = ax.semilogy(steps[is_known], np.maximum(errors[is_known], _LEAST_SHOWN), marker=marker, label=label)
    bounds = _column(trace, "bound")
    if np.isfinite(bounds).any():
        lines += ax.semilogy(steps, bounds, "k--", linewidth=1, label="theorem's bound on ‖x − x*(τ)‖")
    ax.set(xlabel="step", ylabel=label)
    ax.locator_params(axis="x", integer=True, nbins=6)

    right_axis = ax.twinx()
    lines += right_axis.plot(steps, _column(trace, "tau"), color="tab:orange", label="τ (right axis)")
    right_axis.set(ylim=(0, 1.05), ylabel="τ")
    right_axis.legend(handles=lines, loc="lower left", fontsize="small")
    return ax


def plot_coefficients(values: Array, coefficients: Array, parameter: str, labels: Sequence[str] | None, ax: Any) -> Any:
    """Draw each column of the coefficients that is ever nonzero against the parameter's values."""
    ax = _axes(ax)
    columns = np.flatnonzero(np.nan_to_num(coefficients).any(axis=0))
    lines = ax.plot(values, coefficients[:, columns])
    for line, column in zip(lines, columns):
        line.set_label(None if labels is None else labels[int(column)])
    ax.axhline(0, color="grey", linewidth=0.5)
    ax.set(xlabel=parameter, ylabel="coefficient", xscale="log" if (values > 0).all() else "linear")
    if labels is not None:
        ax.legend(fontsize="small")
    return ax


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    _, new_axes = require("matplotlib.pyplot", "plot", "Plotting").subplots(layout="constrained")
    return new_axes


def _column(trace: Sequence[Record], field: str) -> Array:
    """One field of every record, with NaN where it is None."""
    return np.array([getattr(record, field) for record in trace], float)
