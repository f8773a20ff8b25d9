"""Covariance estimation, weight * (tr(SX) - log det X + psi(X)), and its dual -log det(S + Y) + psi*(Y).

Matrices are block diagonal, one block for each connected component, and are stored as one flat vector.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from hpmodel.backend.budget import BLAS_SPEEDUP
from hpmodel.backend.functions.penalties import Groups, Separable
from hpmodel.backend.functions.smooth import Smooth
from hpmodel.backend.functions.spectral import NegativeLogDet
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.linear.arrays import Array, inner
from hpmodel.backend.linear.operators import Gather
from hpmodel.backend.memory import require_memory
from hpmodel.lazy import cached_property

_BUNDLE = 48  # smaller components are solved together, as one block


@dataclass(frozen=True, eq=False)
class Covariance:
    """The model, in its distinct entries. Each off-diagonal one stands for two, so its penalty here is halved."""

    layout: Array  # the unknown at each place of the matrix
    sample: Array  # S
    penalty: Separable | Groups
    ridge: Array  # psi(X) is the penalty plus sum(ridge * X^2) / 2
    weight: float
    constant: float

    def components(self) -> list[Array]:
        """Sets of rows between which the solution is exactly zero: there Y = -S is a subgradient at zero."""
        bounds = base_of(self.penalty).pieces
        linked = (
            (self.penalty.residual(np.zeros(len(self.sample)), self.sample)[0] != 0)
            | (bounds.lower > 0)
            | (bounds.upper < 0)
        )
        while True:
            count, labels = connected_components(sp.csr_array(linked[self.layout]), directed=False)
            if not isinstance(self.penalty, Groups):
                break
            groups = self.penalty.labels
            inside = np.unique(groups[self.layout[labels[:, None] == labels]])
            cut = np.isin(groups, inside) & (groups > 0) & ~linked
            if not cut.any():
                return [np.flatnonzero(labels == label) for label in range(count)]
            linked |= cut
        sizes = np.bincount(labels)
        small = sizes < _BUNDLE
        labels = np.where(small, count + np.cumsum(sizes * small) // _BUNDLE, np.arange(count))[labels]
        return [np.flatnonzero(labels == label) for label in np.unique(labels)]


def base_of(penalty: Separable | Groups) -> Separable:
    return penalty.base if isinstance(penalty, Groups) else penalty


class BlockProblem:
    def __init__(self, model: Covariance) -> None:
        require_memory(40 * model.layout.size, f"a precision matrix of order {len(model.layout):,}")
        self.model, self.members = model, model.components()
        self.orders = [len(rows) for rows in self.members]
        self.cuts = np.cumsum([0] + [order**2 for order in self.orders])
        self.unknowns = self.flat([model.layout[rows][:, rows] for rows in self.members])
        self.sample, self.ridge = model.sample[self.unknowns], model.ridge[self.unknowns]
        self.penalty = model.penalty.restricted(self.unknowns)
        self.pieces, self.has_ridge = base_of(self.penalty).pieces, bool(self.ridge.any())
        self.zeros = np.zeros(len(self.sample))
        self.diagonal = np.concatenate(
            [cut + np.arange(order) * (order + 1) for cut, order in zip(self.cuts, self.orders)]
        )

    def blocks(self, flat: Array) -> list[Array]:
        return [
            flat[first:last].reshape(order, order) for first, last, order in zip(self.cuts, self.cuts[1:], self.orders)
        ]

    @staticmethod
    def flat(blocks: Sequence[Array]) -> Array:
        return blocks[0].ravel() if len(blocks) == 1 else np.concatenate([block.ravel() for block in blocks])

    def sandwich(self, outside: Array, middle: Array) -> Array:
        """A M A, block by block."""
        return self.flat([a @ m @ a for a, m in zip(self.blocks(outside), self.blocks(middle))])

    @cached_property
    def sandwich_work(self) -> float:
        return 2 * sum(order**3 for order in self.orders) / BLAS_SPEEDUP + len(self.sample)

    def symmetric(self, flat: Array) -> Array:
        return self.flat([(block + block.T) / 2 for block in self.blocks(flat)])

    def units(self, covariance: Array) -> Array:
        """W[i, i] W[j, j]: the natural size of the square of each entry of W."""
        return self.flat([np.outer(block.diagonal(), block.diagonal()) for block in self.blocks(covariance)])

    def negative_log_det(self, flat: Array) -> float:
        return float(sum(NegativeLogDet(len(block)).value(block)[0] for block in self.blocks(flat)))

    @cached_property
    def dual(self) -> Smooth:
        terms = []
        for first, last, order in zip(self.cuts, self.cuts[1:], self.orders):
            entries = Gather(np.arange(first, last), np.ones(order**2), len(self.sample))
            terms.append(Term(NegativeLogDet(order), np.ones(1), entries, self.sample[first:last]))
        return Smooth(tuple(terms), self.zeros, self.zeros, self.zeros)

    def psi(self, z: Array) -> float:
        return self.penalty.value(z) + (inner(self.ridge * z, z) / 2 if self.has_ridge else 0.0)

    def psi_conjugate(self, y: Array) -> float:
        return self.penalty.best_decrease(self.zeros, -y, self.ridge) - self._psi_at_zero

    @cached_property
    def _psi_at_zero(self) -> float:
        return self.penalty.value(self.zeros)

    def prox(self, v: Array, step: Array) -> Array:
        if not self.has_ridge:
            return self.penalty.prox(v, step)
        shrink = 1 / (1 + step * self.ridge)
        return self.penalty.prox(v * shrink, step * shrink)

    @cached_property
    def dual_box(self) -> tuple[Array, Array]:
        low, high = self.pieces.dual_interval()
        return np.where(self.ridge > 0, -np.inf, low), np.where(self.ridge > 0, np.inf, high)

    def admissible(self, y: Array) -> Array:
        """A point of the domain of psi* near y."""
        if not isinstance(self.penalty, Groups):
            return np.minimum(np.maximum(y, self.dual_box[0]), self.dual_box[1])
        y = np.where(self.ridge > 0, y, y + self.penalty.residual(self.zeros, -y)[0] * (self.penalty.labels > 0))
        return np.where(self.penalty.labels > 0, y * (1 - 1e-14), np.clip(y, *self.dual_box))
