"""Weighted denoising on a grid or any other graph, by accelerated gradient steps on the dual.

Problem:
    minimise sum_j (x_j - c_j)^2 / (2 t_j) + h(x) + psi(Dx), where the steps t are positive, h is separable, each row
    of D is a difference of two variables, and psi is a sum of norms or hinges. This is the proximal operator of g.

    In the dual, the multipliers y of Dx lie in intervals or balls. For given y the Lagrangian is least at
    x(y) = prox_h(c - t D'y), and the dual's gradient is D x(y).

Steps:
    1. Take accelerated, projected gradient steps on y, and drop the momentum whenever it points downhill. Plain
       denoising with balls keeps it: the convergence is sublinear there anyway, and restarts double the steps.
    2. Return x(y). The multipliers are kept, and start the next call.

    A step is limited by the speed of memory, and a large image does not fit in the cache. So several steps cross it in
    one wave, each a band behind the one before. The result is that of taking them one after another.

Source:
    Beck and Teboulle, "Fast gradient-based algorithms for constrained total variation image denoising and deblurring
    problems", 2009. The momentum is that of Chambolle and Dossal, "On the convergence of the iterates of the fast
    iterative shrinkage/thresholding algorithm", 2015.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from hpmodel.backend.budget import Budget
from hpmodel.backend.functions.differences import Edges
from hpmodel.backend.functions.penalties.separable import Separable
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.judge.certificate import value_ignoring_bounds
from hpmodel.backend.kernels.separable import drain_into_proximal_point
from hpmodel.backend.linear.arrays import Array, divide_or_zero, inner
from hpmodel.backend.solvers.dual.graph.multipliers import TermMultipliers

# The momentum after k steps is k / (k + this). With a value above two, the error falls faster than 1 / k^2.
_MOMENTUM_DAMPING = 4

# A band has at least this many variables. Its arrays then fill about a megabyte, and its work outweighs the calls.
_LEAST_BAND_SIZE = 1 << 13

# This many steps follow each other across the bands, so that as many bands as this must stay in the cache.
STEPS_PER_WAVE = 5

# One gradient step makes about this many passes over the edges.
_PASSES_PER_STEP = 2


def pieces_in(separable: Separable, band: slice) -> Array:
    """Return the table of h for one band, as the kernel takes it."""
    return separable.stored_rows if len(separable.stored_rows) == 1 else separable.stored_rows[band]


class Denoiser:
    """An inexact proximal operator of g, which grows more exact the more often it is called near one point.

    Its vectors have one more entry than there are variables, for the ground of `Edges`.

    Attributes
    ----------
    bands
        Ranges of variables, so wide that each group of edges lies within two successive ones.
    degrees
        The absolute sum of each column of D.
    adjoint
        D'y at the extrapolated multipliers.
    step_work
        The operations of one gradient step.
    """

    def __init__(self, terms: Sequence[Term], edges_by_term: Sequence[Edges]) -> None:
        self.size = terms[0].operator.shape[1]
        self.terms = terms
        self.edges_by_term = edges_by_term
        band_size = max(_LEAST_BAND_SIZE, *map(self._longest_reach, terms, edges_by_term))
        self.bands = [slice(start, min(start + band_size, self.size)) for start in range(0, self.size, band_size)]
        self.of_terms = [
            TermMultipliers(term, edges, band_size, len(self.bands)) for term, edges in zip(terms, edges_by_term)
        ]
        self.degrees = self.neighbour_sums(np.ones(self.size), ground=1.0)
        self.adjoint = np.zeros(self.size + 1)
        self.steps = np.zeros(self.size)
        self.steps_since_restart = 0
        self.is_polyhedral = all(term.function.is_polyhedral for term in terms)
        self.step_work = _PASSES_PER_STEP * sum(of_term.y.size for of_term in self.of_terms)

    def _longest_reach(self, term: Term, edges: Edges) -> int:
        """Return the greatest distance between two variables of one group."""
        ends = np.hstack([field.reshape(-1, term.function.width) for field in (edges.first, edges.second)])
        last = np.where(ends == self.size, 0, ends).max(axis=1)
        return int((last - ends.min(axis=1)).max())

    def neighbour_sums(self, values: Array, ground: float = 0.0) -> Array:
        """Return, for each variable, the sum of its neighbours' values, weighted by the scales of the edges."""
        with_ground = np.append(values, ground)
        sums = np.zeros(self.size + 1)
        for first, second, scale in self.edges_by_term:
            sums += np.bincount(first, np.abs(scale) * with_ground[second], len(sums))
            sums += np.bincount(second, np.abs(scale) * with_ground[first], len(sums))
        return sums[:-1]

    def multipliers(self) -> list[Array]:
        """Return the multipliers of each term."""
        return [of_term.in_term_order(of_term.y) for of_term in self.of_terms]

    def slack(self, x: Array) -> float:
        """Return psi(Dx) - <y, Dx>, which is zero if y is a subgradient there."""
        differences = [term.operator.apply(x) for term in self.terms]
        by_term = zip(self.terms, differences, self.multipliers())
        return sum(value_ignoring_bounds(term, u) - inner(y, u) for term, u, y in by_term)

    def smoothed_multipliers(self) -> list[Array]:
        """Return the multipliers of each term in the last call of `smoothed_adjoint`."""
        return [of_term.in_term_order(of_term.trial) for of_term in self.of_terms]

    def set_steps(self, steps: Array) -> None:
        """Choose the gradient steps that suit these t."""
        if steps is not self.steps:
            self.steps = steps
            for of_term in self.of_terms:
                of_term.set_step_sizes(np.append(self.degrees * steps, 0.0))

    def adjoint_of_multipliers(self) -> Array:
        """Return D'y."""
        adjoint = np.zeros(self.size + 1)
        for of_term in self.of_terms:
            of_term.add_adjoint(adjoint)
        return adjoint[:-1]

    def prox(
        self, separable: Separable, budget: Budget, count: int, most_momentum: float, centre: Array, steps: Array
    ) -> Array:
        """Take about `count` gradient steps for this h, c and t, and return x(y)."""
        self.set_steps(steps)
        x = np.zeros(self.size + 1)

        def update_x(band: slice) -> None:
            drain_into_proximal_point(
                pieces_in(separable, band), centre[band], steps[band], self.adjoint[band], x[band]
            )

        for _ in range(count // STEPS_PER_WAVE):
            ages = self.steps_since_restart + np.arange(STEPS_PER_WAVE)
            momenta = np.minimum(ages / (ages + _MOMENTUM_DAMPING), most_momentum).tolist()
            alignment = self.take_wave_of_steps(x, update_x, momenta, 0.0, budget)
            keeps_momentum = alignment >= 0 or not (self.is_polyhedral or most_momentum < 1)
            self.steps_since_restart = self.steps_since_restart + STEPS_PER_WAVE if keeps_momentum else 0
        return separable.prox(centre - steps * self.adjoint_of_multipliers(), steps)

    def take_wave_of_steps(
        self, x: Array, update_x: Callable[[slice], None], momenta: list[float], overshoot: float, budget: Budget
    ) -> float:
        """Take a step for each momentum, and return the sum of the kernel's results.

        The edges of a band read x in that band and the next, so `update_x` is called one band ahead of them. It must
        set `adjoint` to zero there.
        """
        budget.spend(len(momenta) * self.step_work)
        band_count = len(self.bands)
        alignment = 0.0
        for front in range(-1, band_count + len(momenta) - 1):
            for lag, momentum in enumerate(momenta):
                band = front - lag
                if 0 <= band + 1 < band_count:
                    update_x(self.bands[band + 1])
                if 0 <= band < band_count:
                    for of_term in self.of_terms:
                        alignment += of_term.ascend(band, x, momentum, overshoot, self.adjoint)
        return alignment

    def smoothed_adjoint(self, x: Array, budget: Budget) -> Array:
        """Return D'y for the y that one gradient step at x gives, from multipliers that stay where they are.

        That is the gradient of a smoothed psi(Dx), whose curvature is about the inverse of the last steps t.
        """
        adjoint = np.zeros(self.size + 1)
        with_ground = np.append(x, 0.0)
        budget.spend(self.step_work)
        for of_term in self.of_terms:
            of_term.try_step(with_ground, adjoint)
        return adjoint[:-1]

    def averaged_over_flat_regions(self, x: Array, weights: Array) -> Array:
        """Return x with each region that the multipliers show to be flat at its weighted mean."""
        size = self.size + 1
        first, second = np.hstack([of_term.flat_edges() for of_term in self.of_terms])
        flat_graph = sp.coo_array((np.ones(len(first)), (first, second)), (size, size))
        count, labels = connected_components(flat_graph, directed=False)
        regions = labels[:-1]
        means = divide_or_zero(np.bincount(regions, weights * x, count), np.bincount(regions, weights, count))
        ground_region = labels[-1]
        means[ground_region] = 0
        return means[regions]
