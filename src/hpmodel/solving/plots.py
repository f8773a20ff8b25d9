"""Pictures of a solve and of a path."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from hpmodel.backend.homotopy.monitor import Record
from hpmodel.backend.linear.arrays import Array
from hpmodel.optional import require


def _axes(ax: Any) -> Any:
    return ax or require("matplotlib.pyplot", "plot", "Plotting").subplots(layout="constrained")[1]


def plot_trace(trace: Sequence[Record], ax: Any) -> Any:
    ax, steps = _axes(ax), np.arange(1, len(trace) + 1)
    gaps, errors, bounds, taus = (
        np.array([getattr(record, name) for record in trace], float) for name in ("gap", "error", "bound", "tau")
    )
    marker = "o" if len(trace) < 40 else ""
    has_gap = np.isfinite(gaps).any()
    shown = np.flatnonzero(np.isfinite(gaps if has_gap else errors))
    label = "duality gap" if has_gap else "KKT residual"
    lines = ax.semilogy(steps[shown], np.maximum(gaps if has_gap else errors, 1e-17)[shown], marker=marker, label=label)
    if np.isfinite(bounds).any():
        lines += ax.semilogy(steps, bounds, "k--", linewidth=1, label="theorem's bound on ‖x − x*(τ)‖")
    right = ax.twinx()
    lines += right.plot(steps, taus, color="tab:orange", label="τ (right axis)")
    right.set(ylim=(0, 1.05), ylabel="τ")
    ax.set(xlabel="step", ylabel=label)
    ax.locator_params(axis="x", integer=True, nbins=6)
    right.legend(handles=lines, loc="lower left", fontsize="small")
    return ax


def plot_coefficients(values: Array, coefficients: Array, parameter: str, labels: Sequence[str] | None, ax: Any) -> Any:
    ax = _axes(ax)
    used = np.flatnonzero(np.nan_to_num(coefficients).any(axis=0))
    for line, column in zip(ax.plot(values, coefficients[:, used]), used):
        line.set_label(None if labels is None else labels[int(column)])
    ax.axhline(0, color="grey", linewidth=0.5)
    ax.set(xlabel=parameter, ylabel="coefficient", xscale="log" if (values > 0).all() else "linear")
    if labels is not None:
        ax.legend(fontsize="small")
    return ax
