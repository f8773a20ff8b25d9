"""The multipliers of one term on the edges of a graph, laid out for the kernels of `kernels/edges.py`."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from hpmodel.backend.functions.differences import Edges
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.kernels.edges import add_adjoint, dual_ascent_step, strips_of
from hpmodel.backend.linear.arrays import Array, divide_or_zero

# A multiplier below this fraction of its bound shows that the two ends of its edge are equal at the optimum.
_STRICTLY_INSIDE = 1 - 1e-9

# With full momentum, steps of up to 4/3 over the curvature are stable on a quadratic, and these come just short of it.
OVERSTEP = 1.3


class TermMultipliers:
    """The multipliers of one term. Each table has a column for each group of edges under one norm.

    Attributes
    ----------
    order
        The term's row of each column. The columns are sorted by the band of their first variable, and within a band
        parallel edges are put side by side, so that the kernel can vectorise.
    first, second, scale
        Each edge stands for scale * (x[second] - x[first]).
    step_sizes
        The length of the gradient step in each group.
    bounds
        The least and the greatest multiplier of each group. For a norm, the greatest is the ball's radius.
    y
        The multipliers.
    extrapolated
        The multipliers with the momentum added, from which the next step is taken.
    trial
        The multipliers of the smoothed penalty.
    """

    def __init__(self, term: Term, edges: Edges, band_size: int, band_count: int) -> None:
        function = term.function
        first, second, scale = (field.reshape(-1, function.width) for field in edges)
        bands = np.minimum(np.minimum(first, second).min(axis=1) // band_size, band_count - 1)
        self.order = np.lexsort((first[:, 0], second[:, 0] - first[:, 0], bands))
        self.first, self.second = (np.ascontiguousarray(ends[self.order].T, np.uint32) for ends in (first, second))
        self.scale = np.ascontiguousarray(scale[self.order].T)

        band_starts = np.searchsorted(bands[self.order], np.arange(band_count + 1))
        self.strips = strip_starts, is_run = strips_of(self.first, self.second, self.scale, band_starts)
        first_strips = np.searchsorted(strip_starts, band_starts)
        self._strips_by_band = [(strip_starts[a : b + 1], is_run[a:b]) for a, b in pairwise(first_strips)]

        self.bounds = np.array([(term.weights * slope)[self.order] for slope in function.slope_range()])
        self.step_sizes = np.zeros(len(self.order))
        self.y = np.zeros(self.scale.shape)
        self.extrapolated = np.zeros(self.scale.shape)
        self.trial = np.zeros(self.scale.shape)

    def set_step_sizes(self, degrees_times_steps: Array) -> None:
        """By Gershgorin's theorem, the absolute row sums of D diag(t) D' bound the dual's curvature."""
        row_sums = np.abs(self.scale) * (degrees_times_steps[self.first] + degrees_times_steps[self.second])
        self.step_sizes = divide_or_zero(np.full(len(self.order), OVERSTEP), row_sums.max(axis=0))

    def ascend(self, band: int, x: Array, momentum: float, overshoot: float, adjoint: Array) -> float:
        """Take one step in a band, and add its part of D' `extrapolated` to `adjoint`. Return the kernel's result."""
        edges = (self.first, self.second, self.scale, *self._strips_by_band[band])
        return dual_ascent_step(
            *edges, self.step_sizes, self.bounds, x, self.y, self.extrapolated, momentum, overshoot, adjoint
        )

    def try_step(self, x: Array, adjoint: Array) -> None:
        """Write into `trial` the multipliers after a step without momentum, and add D' `trial` to `adjoint`."""
        edges = (self.first, self.second, self.scale, *self.strips)
        dual_ascent_step(*edges, self.step_sizes, self.bounds, x, self.trial, self.y.copy(), 0.0, 0.0, adjoint)

    def add_adjoint(self, adjoint: Array) -> None:
        """Add D'y to `adjoint`."""
        add_adjoint(self.first, self.second, self.scale, *self.strips, self.y, adjoint)

    def in_term_order(self, multipliers: Array) -> Array:
        """Return a table of multipliers as the term has its entries."""
        by_rows = np.empty(multipliers.shape[::-1])
        by_rows[self.order] = multipliers.T
        return by_rows.ravel()

    def flat_edges(self) -> Array:
        """Return, as two rows, the ends of the edges whose multipliers are strictly inside their bounds."""
        sizes = self.y.ravel() if len(self.y) == 1 else np.linalg.norm(self.y, axis=0)
        least, greatest = self.bounds
        is_inside = (sizes > _STRICTLY_INSIDE * least) & (sizes < _STRICTLY_INSIDE * greatest)
        return np.array([self.first[:, is_inside].ravel(), self.second[:, is_inside].ravel()])
