"""The sum of log_sum_exp over nested sets, such as the risk sets of Cox's partial likelihood, in linear time.

The argument u is cut into consecutive *runs*, and the runs into *chains*. Set k is run k and all earlier runs of its
chain. With L_k the log_sum_exp of set k, let

    q_i = exp(u_i - L_k)        for the entries i of run k,
    r_k = exp(L_(k-1) - L_k),   or zero at the start of a chain.

Neither exceeds one, so nothing overflows. The mean of any v under the softmax of set k then follows the recurrence
m_k = r_k m_(k-1) + sum(q_i v_i over run k), and the derivatives are made of such means.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dtbtrs

from hpmodel.backend.functions.function import Facts, Function
from hpmodel.backend.linear.arrays import Array, ExplicitMatrix, dense, inner
from hpmodel.backend.linear.curvature import Curvature, CurvatureBlock
from hpmodel.backend.linear.gram import weighted_gram
from hpmodel.lazy import cached_property

# A product with the Hessian makes about this many passes over the argument.
_PASSES_PER_PRODUCT = 20

# The Gram matrix takes the means of this many columns at a time, so that its temporary arrays stay small.
_STRIP_WIDTH = 256


class CumulativeSoftMaximum(Function):
    """f(u) = sum(set_weights[k] * log_sum_exp(u over set k)). The whole argument is a single row.

    Attributes
    ----------
    run_lengths, chains, set_weights
        For each set, the number of entries in its own run, the number of its chain, and its weight.
    """

    name = "log_sum_exp"
    is_smooth = True

    def __init__(self, run_lengths: Array, chains: Array, set_weights: Array) -> None:
        self.run_lengths = run_lengths
        self.chains = chains
        self.set_weights = set_weights
        self.run_bounds = np.concatenate([[0], np.cumsum(run_lengths)])
        self.width = int(self.run_bounds[-1])
        self.starts_chain = np.diff(chains, prepend=-1) > 0
        # Each set has the constants of log_sum_exp. A sum keeps that of self-concordance, and adds up the others.
        total_weight = float(set_weights.sum())
        heaviest_chain = float(np.bincount(chains, set_weights).max())
        self.facts = Facts(smoothness=heaviest_chain / 2, concordance=2**0.5, lipschitz=total_weight)

    def stacking_key(self) -> Hashable:
        return id(self)

    def by_entry(self, per_set: Array) -> Array:
        """Repeat one number for each set, to give one for each entry of its run."""
        return np.repeat(per_set, self.run_lengths)

    def _ratios_to_previous(self, logarithms: Array) -> Array:
        return np.where(self.starts_chain, 0.0, np.exp(-np.diff(logarithms, prepend=0.0)))

    def _log_sums(self, u: Array) -> Array:
        """Return L. Each set's largest entry is taken out of its sum, so that no set underflows as a whole."""
        run_starts = self.run_bounds[:-1]
        maxima = _running_maxima(np.maximum.reduceat(u, run_starts), self.chains)
        run_sums = np.add.reduceat(np.exp(u - self.by_entry(maxima)), run_starts)
        return maxima + np.log(_discounted_sums(self._ratios_to_previous(maxima), run_sums))

    def value(self, u: Array) -> Array:
        return np.array([inner(self.set_weights, self._log_sums(u))])

    def expand(self, u: Array, weights: Array) -> tuple[Array, Array, Curvature]:
        log_sums = self._log_sums(u)
        softmaxes = _NestedSoftmaxes(self, np.exp(u - self.by_entry(log_sums)), self._ratios_to_previous(log_sums))
        (weight,) = weights
        hessian = Curvature(np.zeros(len(u)), block=softmaxes, block_weight=weight)
        return np.array([inner(self.set_weights, log_sums)]), weight * softmaxes.gradient, hessian


@dataclass(frozen=True)
class _NestedSoftmaxes(CurvatureBlock):
    """The Hessian, sum(w_k (diag(p_k) - p_k p_k')) for the softmax p_k of each set, in terms of q and r."""

    function: CumulativeSoftMaximum
    q: Array
    r: Array

    @property
    def size(self) -> int:
        return len(self.q)

    @property
    def work(self) -> float:
        return _PASSES_PER_PRODUCT * self.size

    @cached_property
    def gradient(self) -> Array:
        return self._mixture(self.function.set_weights)

    @cached_property
    def _sum_by_run(self) -> ExplicitMatrix:
        return sp.csr_array((self.q, np.arange(self.size), self.function.run_bounds))

    def _means(self, v: ExplicitMatrix) -> Array:
        """Return p_k'v for each set k, for a vector or a matrix v."""
        return _discounted_sums(self.r, dense(self._sum_by_run @ v))

    def _mixture(self, coefficients: Array) -> Array:
        """Return sum(coefficients[k] * p_k), which is the adjoint of `_means`."""
        return self.q * self.function.by_entry(_discounted_sums(self.r, coefficients, backwards=True))

    def apply(self, v: Array) -> Array:
        if v.ndim == 2:
            return np.column_stack([self.apply(column) for column in v.T])
        return self.gradient * v - self._mixture(self.function.set_weights * self._means(v))

    def diagonal(self) -> Array:
        """Return an upper bound, which leaves out the squares of the probabilities."""
        return self.gradient

    def gram(self, columns: ExplicitMatrix) -> Array:
        width = columns.shape[1]
        means = np.empty((len(self.r), width))
        for first in range(0, width, _STRIP_WIDTH):
            strip = slice(first, first + _STRIP_WIDTH)
            means[:, strip] = self._means(columns[:, strip])
        return weighted_gram(columns, None, self.gradient) - weighted_gram(means, None, self.function.set_weights)


def _discounted_sums(factors: Array, terms: Array, backwards: bool = False) -> Array:
    """Return s with s[k] = factors[k] s[k - 1] + terms[k], or apply the adjoint of that map. It is a banded solve."""
    bands = np.ones((2, len(factors)), order="F")
    bands[1, :-1] = -factors[1:]
    sums, _ = dtbtrs(bands, terms.reshape(len(terms), -1), uplo="L", trans="T" if backwards else "N", diag="U")
    return sums.reshape(terms.shape)


def _running_maxima(values: Array, chains: Array) -> Array:
    """Return the largest value so far within each chain."""
    if chains[-1] == 0:
        return np.maximum.accumulate(values)
    # In this order every chain lies above all earlier ones, so one running maximum of the ranks serves them all.
    order = np.lexsort((values, chains))
    ranks = np.empty(len(order), int)
    ranks[order] = np.arange(len(order))
    return values[order[np.maximum.accumulate(ranks)]]
