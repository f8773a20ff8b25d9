"""The matrix H of a step: a diagonal plus sandwiches A' C A, never formed as a whole unless asked for."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.budget import check_time_while_preparing
from hpmodel.backend.kernels import matrices
from hpmodel.backend.linear.arrays import Array, ExplicitMatrix, dense, row_numbers, stack_rows
from hpmodel.backend.linear.curvature import Curvature, MatrixBlock
from hpmodel.backend.linear.gram import GATHER_PASSES, weighted_gram
from hpmodel.backend.linear.operators import Gather, Matrix, Operator, Product
from hpmodel.lazy import cached_property

_LARGEST_CONDENSED = 2000  # variables; a larger Gram matrix costs more than the products that it saves
_ROUGH_MARGIN = 1e-5  # of a diagonal that is subtracted, so that single precision leaves the rest definite
_SMALL_DATA = 20_000  # entries whose product costs no more than its call
_EXACT_DIAGONAL = 1e6  # entries up to which a squared copy of the data is cheap


@dataclass(frozen=True, eq=False)
class Hessian:
    diagonal: Array
    parts: tuple[tuple[Operator, Curvature], ...] = ()

    def plus_diagonal(self, extra: Array) -> Hessian:
        return Hessian(self.diagonal + extra, self.parts)

    @cached_property
    def work(self) -> float:
        """The operations of one product."""
        blocks = sum(curvature.block.work for _, curvature in self.parts if curvature.block is not None)
        return len(self.diagonal) + blocks + 2 * sum(operator.work for operator, _ in self.parts)

    @property
    def is_applied(self) -> bool:
        return any(operator.is_applied for operator, _ in self.parts)

    def apply(self, v: Array) -> Array:
        total = self.diagonal * v
        for operator, curvature in self.parts:
            total += operator.adjoint(curvature.apply(operator.apply(v)))
        return total

    def restricted(self, chosen: Array) -> Hessian:
        """H[chosen, chosen], with the columns of data matrices taken out."""
        spread = Matrix(Gather(chosen, np.ones(len(chosen)), len(self.diagonal)).explicit().T)
        parts = []
        for operator, curvature in self.parts:
            is_cheaper = not operator.is_applied and operator.entries(chosen) < operator.work / 2
            parts.append((Matrix(operator.columns(chosen)) if is_cheaper else Product(operator, spread), curvature))
        return Hessian(self.diagonal[chosen], tuple(parts))

    def norm(self, v: Array) -> float:
        images = [(operator.apply(v), curvature) for operator, curvature in self.parts]
        square = v @ (self.diagonal * v) + sum(image @ curvature.apply(image) for image, curvature in images)
        return float(np.sqrt(max(square, 0.0)))

    def block(self, chosen: Array, rough: bool = False) -> Array:
        """H[chosen, chosen], dense."""
        grams = []
        for operator, curvature in self.parts:
            if curvature.is_diagonal:
                grams.append(operator.gram(chosen, curvature.diagonal, rough))
                continue
            if (gram := _by_classes(operator, curvature, chosen, rough)) is not None:
                grams.append(gram)
                continue
            columns = operator.columns(chosen)
            grams.append(curvature.off_diagonal_gram(columns))
            if curvature.diagonal.any():
                grams.append(weighted_gram(columns, None, curvature.diagonal))
        total = sum(grams[1:], grams[0]) if grams else np.zeros((len(chosen),) * 2)
        total.flat[:: len(chosen) + 1] += self.diagonal[chosen]
        return total

    def condensed(self) -> Hessian:
        """The same matrix, written out if tall data makes that the cheaper form to use many times."""
        size = len(self.diagonal)
        entries = sum(operator.entries() for operator, _ in self.parts)
        if size > _LARGEST_CONDENSED or self.is_applied or entries < max(2 * size**2, _SMALL_DATA):
            return self
        whole = Curvature(np.zeros(size), (), MatrixBlock(Hessian(np.zeros(size), self.parts).block(np.arange(size))))
        return Hessian(self.diagonal, ((Gather.identity(size), whole),))

    def cross(self, many: Array, few: Array) -> Array:
        """H[many, few] for disjoint sets."""
        total = np.zeros((len(many), len(few)))
        for operator, curvature in self.parts:
            total += operator.columns(many).T @ curvature.apply(dense(operator.columns(few)))
        return total

    @property
    def has_rows(self) -> bool:
        return all(curvature.block is None for _, curvature in self.parts)

    @property
    def is_explicit(self) -> bool:
        """Whether `rows` and `explicit_blocks` together hold all the sandwiches."""
        return all(part.block is None or isinstance(part.block, MatrixBlock) for _, part in self.parts)

    def rows(self, chosen: Array | None = None) -> tuple[ExplicitMatrix, Array]:
        """B and w such that the sandwiches, their blocks aside, are B' diag(w) B on the chosen columns."""
        rows, weights = [], []
        for operator, curvature in self.parts:
            columns = operator.explicit() if chosen is None else operator.columns(chosen)
            if curvature.diagonal.any():
                rows.append(columns)
                weights.append(curvature.diagonal)
            for part in curvature.rank_ones:
                rows.append(part.matrix(operator.shape[0]) @ columns)
                weights.append(part.weights)
        if not rows:
            return sp.csr_array((0, len(self.diagonal if chosen is None else chosen))), np.zeros(0)
        return stack_rows(rows), np.concatenate(weights)

    def explicit_blocks(self) -> ExplicitMatrix:
        """The sum of the sandwiches whose middle is a given matrix, as from quadratic forms."""
        total = sp.csr_array((len(self.diagonal),) * 2)
        for operator, curvature in self.parts:
            if isinstance(curvature.block, MatrixBlock):
                check_time_while_preparing()
                leading = operator.explicit()[: curvature.block.size]
                total = total + curvature.block_weight * sp.csr_array(leading.T @ (curvature.block.matrix @ leading))
        return total

    def diagonal_estimate(self) -> Array:
        """Positive numbers of the size of H's diagonal, to scale the variables by."""
        return self._diagonal_estimate.copy()

    @cached_property
    def _diagonal_estimate(self) -> Array:
        total = self.diagonal.copy()
        for operator, curvature in self.parts:
            middle = curvature.diagonal.copy()
            if curvature.block is not None:
                middle[: curvature.block.size] += curvature.block_weight * curvature.block.diagonal()
            if isinstance(operator, Matrix) and operator.entries() < _EXACT_DIAGONAL:
                total += np.abs(middle @ (operator.values.power(2) if operator.is_sparse else operator.values**2))
            elif isinstance(operator, Gather):
                total += np.abs(operator.adjoint(operator.scale * middle))
            else:
                total += operator.column_norms**2 * np.abs(middle).mean()
        return total


def _by_classes(operator: Operator, curvature: Curvature, chosen: Array, rough: bool) -> Array | None:
    """The sandwich of a loss over rows of several columns, as in X @ W, from the data matrix itself."""
    if curvature.block is not None or len(curvature.rank_ones) != 1:
        return None
    (part,), height = curvature.rank_ones, operator.shape[0]
    is_by_rows = (
        part.index.size == height and (part.index.ravel() == np.arange(height)).all() and (part.weights <= 0).all()
    )
    found = operator.class_columns(chosen, part.index.shape[1]) if is_by_rows else None
    if found is None:
        return None
    (values, classes), bends = found, curvature.diagonal.reshape(part.index.shape)
    blocks = [(own, weighted_gram(values, own, bends[:, classes[own[0]]])) for own in _positions_by_value(classes)]
    if sp.issparse(values):
        values.data *= part.vectors[row_numbers(values), classes[values.indices]]
    elif matrices.scale_by_class.pays(GATHER_PASSES * values.size):
        matrices.scale_by_class(values, part.vectors, classes)
    else:
        values *= part.vectors[:, classes]
    total = weighted_gram(values, None, -part.weights, rough)
    total *= -1
    total.flat[:: len(total) + 1] *= 1 - _ROUGH_MARGIN * rough
    for own, block in blocks:
        total[np.ix_(own, own)] += block
    return total


def _positions_by_value(labels: Array) -> list[Array]:
    return [np.flatnonzero(labels == label) for label in np.unique(labels)]
