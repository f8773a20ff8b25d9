"""Sparse inverse covariance estimation and its dual, as in Section 6.6 of Tran-Dinh, Liang and Toh.

    primal:  minimise  weight * (tr(S X) - log det X + psi(X))
    dual:    minimise  -log det(S + Y) + psi*(Y)

Here S is the sample covariance, X the precision matrix, and W = S + Y the estimated covariance. The solution is block
diagonal, with one block for each connected component of a graph that can be read off S. So the solvers work on those
blocks alone, which are stored one after another in a flat vector.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from hpmodel.backend.budget import BLAS_SPEEDUP
from hpmodel.backend.functions.penalties.groups import Groups
from hpmodel.backend.functions.penalties.norm_penalty import INSIDE_BALL
from hpmodel.backend.functions.penalties.separable import Separable
from hpmodel.backend.functions.smooth import Smooth
from hpmodel.backend.functions.spectral.special_cases import NegativeLogDet
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.linear.arrays import Array, inner
from hpmodel.backend.linear.operators.elementary import Gather
from hpmodel.backend.memory import require_memory
from hpmodel.lazy import cached_property

# Smaller components are bundled into blocks of about this order, since each block costs several calls of NumPy.
_BUNDLE_ORDER = 48

# The solvers hold about this many matrices of the full order at once.
_MATRICES_IN_MEMORY = 40


@dataclass(frozen=True, eq=False)
class Covariance:
    """The primal model, whose variables are the distinct entries of the symmetric matrix X.

    The arrays and the penalty have one entry for each variable, and apply at each of its places in the matrix. A
    variable off the diagonal has two places, so its coefficients here are half of those in the program.

    Attributes
    ----------
    layout
        The index of the variable at each place of the matrix.
    sample
        The sample covariance S.
    penalty, ridge
        The two parts of psi(X) = penalty(X) + sum(ridge * X^2) / 2.
    weight, constant
        The factor and the constant that turn tr(S X) - log det X + psi(X) into the program's objective.
    """

    layout: Array
    sample: Array
    penalty: Separable | Groups
    ridge: Array
    weight: float
    constant: float

    def components(self) -> list[Array]:
        """Return the rows of each diagonal block, outside which the solution is exactly zero.

        An entry links two rows unless Y = -S is a subgradient of psi at zero there. Between rows that no path links,
        X = 0 and W = S + Y = 0 then satisfy the optimality conditions.
        """
        bounds = separable_part(self.penalty).pieces
        residual_at_zero, _ = self.penalty.residual(np.zeros(len(self.sample)), self.sample)
        is_link = (residual_at_zero != 0) | (bounds.lower > 0) | (bounds.upper < 0)
        if isinstance(self.penalty, Groups):
            labels = self._labels_that_keep_groups_whole(is_link, self.penalty.labels)
        else:
            labels = _bundled(self._component_labels(is_link))
        return [np.flatnonzero(labels == label) for label in np.unique(labels)]

    def _component_labels(self, is_link: Array) -> Array:
        _, labels = connected_components(sp.csr_array(is_link[self.layout]), directed=False)
        return labels

    def _labels_that_keep_groups_whole(self, is_link: Array, group_labels: Array) -> Array:
        """Merge components until every group that has an entry inside a block has all its entries inside blocks."""
        while True:
            labels = self._component_labels(is_link)
            variables_in_blocks = self.layout[labels[:, None] == labels]
            groups_in_blocks = np.unique(group_labels[variables_in_blocks])
            is_new_link = np.isin(group_labels, groups_in_blocks) & (group_labels > 0) & ~is_link
            if not is_new_link.any():
                return labels
            is_link = is_link | is_new_link


def _bundled(labels: Array) -> Array:
    """Relabel the rows so that consecutive small components share a label, and large ones keep their own."""
    orders = np.bincount(labels)
    count = len(orders)
    is_small = orders < _BUNDLE_ORDER
    bundle_labels = count + np.cumsum(orders * is_small) // _BUNDLE_ORDER
    return np.where(is_small, bundle_labels, np.arange(count))[labels]


def separable_part(penalty: Separable | Groups) -> Separable:
    """Return the separable part of the penalty."""
    return penalty.base if isinstance(penalty, Groups) else penalty


class BlockProblem:
    """The model on its diagonal blocks. Every matrix here is a flat vector that holds each block in full, in turn.

    Attributes
    ----------
    orders
        The order of each block.
    block_starts
        The index at which each block starts in a flat vector, followed by the vector's length.
    unknowns
        The model's variable at each place of a flat vector.
    diagonal
        The places of the diagonal entries in a flat vector.
    sample, ridge, penalty
        Those of the model, at each place of a flat vector.
    pieces
        The kinks and bounds of the penalty's separable part.
    zeros
        The zero matrix, which is shared and must not be written to.
    """

    def __init__(self, model: Covariance) -> None:
        require_memory(_MATRICES_IN_MEMORY * model.layout.size, f"a precision matrix of order {len(model.layout):,}")
        components = model.components()
        self.model = model
        self.orders = [len(rows) for rows in components]
        self.block_starts = np.cumsum([0] + [order**2 for order in self.orders])
        self.unknowns = self.flat([model.layout[rows][:, rows] for rows in components])
        diagonals = [start + np.arange(order) * (order + 1) for start, order in zip(self.block_starts, self.orders)]
        self.diagonal = np.concatenate(diagonals)
        self.sample = model.sample[self.unknowns]
        self.ridge = model.ridge[self.unknowns]
        self.has_ridge = bool(self.ridge.any())
        self.penalty = model.penalty.restricted(self.unknowns)
        self.pieces = separable_part(self.penalty).pieces
        self.zeros = np.zeros(len(self.sample))

    # Algebra on block diagonal matrices.

    def blocks(self, flat: Array) -> list[Array]:
        """Return the blocks of a flat vector as square views."""
        extents = zip(self.block_starts, self.block_starts[1:], self.orders)
        return [flat[start:stop].reshape(order, order) for start, stop, order in extents]

    @staticmethod
    def flat(blocks: Sequence[Array]) -> Array:
        """Return the flat vector that holds these blocks. A single block is not copied."""
        if len(blocks) == 1:
            return blocks[0].ravel()
        return np.concatenate([block.ravel() for block in blocks])

    def sandwich(self, outside: Array, middle: Array) -> Array:
        """Return the product A M A, where A is `outside` and M is `middle`."""
        return self.flat([a @ m @ a for a, m in zip(self.blocks(outside), self.blocks(middle))])

    @cached_property
    def sandwich_work(self) -> float:
        """The operations that one call of `sandwich` takes."""
        return 2 * sum(order**3 for order in self.orders) / BLAS_SPEEDUP + len(self.sample)

    def symmetric(self, flat: Array) -> Array:
        """Return the symmetric part of the matrix."""
        return self.flat([(block + block.T) / 2 for block in self.blocks(flat)])

    def squared_scales(self, covariance: Array) -> Array:
        """Return the matrix W[i, i] * W[j, j], which is the natural size of the square of each entry of W."""
        return self.flat([np.outer(block.diagonal(), block.diagonal()) for block in self.blocks(covariance)])

    def negative_log_det(self, flat: Array) -> float:
        """Return -log det of the matrix, which is infinite unless it is positive definite."""
        return float(sum(NegativeLogDet(len(block)).value(block)[0] for block in self.blocks(flat)))

    # The parts of the primal and dual objectives.

    @cached_property
    def dual(self) -> Smooth:
        """The smooth part of the dual, Y -> -log det(S + Y), with one term for each block."""
        terms = []
        for start, stop, order in zip(self.block_starts, self.block_starts[1:], self.orders):
            block = Gather(np.arange(start, stop), np.ones(order**2), len(self.sample))
            terms.append(Term(NegativeLogDet(order), np.ones(1), block, offset=self.sample[start:stop]))
        return Smooth(tuple(terms), linear=self.zeros, ridge=self.zeros, centre=self.zeros)

    def psi(self, z: Array) -> float:
        """Return psi(Z), which is the penalty plus the ridge."""
        ridge_value = inner(self.ridge * z, z) / 2 if self.has_ridge else 0.0
        return self.penalty.value(z) + ridge_value

    def psi_conjugate(self, y: Array) -> float:
        """Return psi*(Y), from how far psi(Z) - <Y, Z> can fall below its value at Z = 0."""
        return self.penalty.best_decrease(self.zeros, -y, self.ridge) - self._psi_at_zero

    @cached_property
    def _psi_at_zero(self) -> float:
        return self.penalty.value(self.zeros)

    def prox(self, v: Array, step: Array) -> Array:
        """Return the proximal point of psi, with one step for each entry."""
        if not self.has_ridge:
            return self.penalty.prox(v, step)
        shrinkage = 1 / (1 + step * self.ridge)
        return self.penalty.prox(v * shrinkage, step * shrinkage)

    @cached_property
    def dual_box(self) -> tuple[Array, Array]:
        """The lower and upper bounds of the domain of psi*, leaving groups aside. A ridge lifts an entry's bounds."""
        lower, upper = self.pieces.dual_interval()
        has_ridge = self.ridge > 0
        return np.where(has_ridge, -np.inf, lower), np.where(has_ridge, np.inf, upper)

    def admissible(self, y: Array) -> Array:
        """Return a point of the domain of psi* near Y."""
        lower, upper = self.dual_box
        if not isinstance(self.penalty, Groups):
            return np.minimum(np.maximum(y, lower), upper)
        # For a group without a ridge, the domain is the subdifferential at zero, and the residual leads from Y to it.
        is_grouped = self.penalty.labels > 0
        residual, _ = self.penalty.residual(self.zeros, -y)
        y = np.where(self.ridge > 0, y, y + residual * is_grouped)
        return np.where(is_grouped, y * INSIDE_BALL, np.clip(y, lower, upper))
