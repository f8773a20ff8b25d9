"""What a block of semidefinite cones adds to the Schur complement, by the cheapest formula for each column."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpmodel.backend.budget import BLAS_SPEEDUP
from hpmodel.backend.functions.cones import triangle
from hpmodel.backend.kernels.congruence import add_congruences
from hpmodel.backend.linear.arrays import Array, ExplicitMatrix, compact, dense, row_numbers
from hpmodel.backend.solvers.conic.engines.path_following.scalings import Semidefinite
from hpmodel.backend.solvers.conic.program import OuterProductSum

_CALLS = 5e4  # operations that the interpreter spends on one cone's products
_SMALL_WORK = 3e5  # up to here, loading a compiled kernel would cost more than it saves
_ITERATIONS = 20  # that a solve typically takes, each with one Schur complement
_PASSES = 6  # over a matrix, to unpack and pack it
_VECTOR_SPEEDUP = 4  # of a loop over adjacent numbers
_BATCH = 500_000  # entries of matrices that are multiplied at a time


class _Whole(NamedTuple):
    """The columns of one cone whose matrices are multiplied by BLAS, and those that they meet."""

    cone: int
    columns: Array
    packed: ExplicitMatrix  # a row for each of those columns
    partners: Array  # the same columns, and then the cone's others
    partner_rows: ExplicitMatrix
    outers: list[OuterProductSum]


def _add_at(total: Array, rows: Array, columns: Array, block: Array) -> None:
    if all((np.diff(index) == 1).all() for index in (rows, columns)):
        total[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1] += block
    else:
        total[np.ix_(rows, columns)] += block


class Congruences:
    def __init__(self, scaling: Semidefinite, matrix: ExplicitMatrix, outers: Sequence[OuterProductSum]) -> None:
        """`matrix` holds the block's rows. The outers' columns are numbered like its own."""
        self.scaling, order, width = scaling, scaling.order, len(scaling.weights)
        packing, size = triangle(order), matrix.shape[1]
        cone_of, places = np.divmod(row_numbers(matrix), width)
        keys, member = np.unique(cone_of * size + matrix.indices, return_inverse=True)
        cones, columns = np.divmod(keys, size)
        pivots, others = _covered(member, packing.rows[places], packing.columns[places], order)
        terms = np.bincount(np.unique(member * order + pivots) // order, minlength=len(keys))

        met = np.bincount(cone_of, minlength=scaling.count)[cones] / 2  # entries that a column's matrix is paired with
        filled = np.bincount(cones)[cones] * width
        by_entry, spread = terms * (2 * met + order), terms * order**2 / _VECTOR_SPEEDUP + met
        by_blas = (2 * order**3 + np.minimum(filled, 2 * BLAS_SPEEDUP * met)) / BLAS_SPEEDUP + _PASSES * order**2
        by_blas += _CALLS / np.bincount(cones)[cones]
        outer_cones = [(outer.rows.start - scaling.rows.start) // width for outer in outers]
        by_kernel = np.minimum(by_entry, spread)
        is_whole = (by_blas < by_kernel) | (by_blas.sum() < _SMALL_WORK) | np.isin(cones, outer_cones)
        saving = float((by_blas - by_kernel)[~is_whole].sum())
        if saving and not add_congruences.pays(_ITERATIONS * saving):
            is_whole[:] = True
        self.work = float(np.where(is_whole, by_blas, by_kernel).sum())

        self.wholes = []
        for cone in np.union1d(cones[is_whole], outer_cones).astype(int):
            own, rest = columns[(cones == cone) & is_whole], columns[(cones == cone) & ~is_whole]
            partners = np.concatenate([own, rest])
            rows = compact(matrix[cone * width : (cone + 1) * width].T.tocsr()[partners])
            lazy = [outer for outer, number in zip(outers, outer_cones) if number == cone]
            self.wholes.append(_Whole(cone, own, rows[: len(own)], partners, rows, lazy))
        entries = np.flatnonzero(~is_whole[member])
        entries = entries[np.argsort(member[entries] * order + pivots[entries], kind="stable")]
        values = (matrix.data * packing.weights[places] / 2)[entries]
        starts = np.concatenate([[0], np.cumsum(np.bincount(member, minlength=len(keys))[~is_whole])])
        indices = (each.astype(np.uint64) for each in (starts, pivots[entries], others[entries]))
        self.sparse: tuple[Array, ...] = (
            cones[~is_whole],
            columns[~is_whole],
            (spread < by_entry)[~is_whole],
            *indices,
            values,
        )

    def add_to(self, total: Array) -> None:
        """Only the upper triangle is sure to be right."""
        metrics = self.scaling.transposed @ self.scaling.factors
        if len(self.sparse[0]):
            add_congruences(metrics, total, *self.sparse)
        for whole in self.wholes:
            self._add_whole(whole, metrics[whole.cone], total)
            images = [self.scaling.factors[whole.cone] @ outer.vectors for outer in whole.outers]
            for first, left in zip(whole.outers, images):
                for second, right in zip(whole.outers, images):
                    block = left.T @ right
                    block *= block
                    block *= first.signs[0] * second.signs[0]
                    _add_at(total, first.columns, second.columns, block)

    def _add_whole(self, whole: _Whole, metric: Array, total: Array) -> None:
        scaling, count = self.scaling, len(whole.columns)
        for first in range(0, count, step := max(_BATCH // metric.size, 1)):
            columns = whole.columns[first : first + step]
            halves = metric @ scaling.matrices(dense(whole.packed[first : first + step]))
            images = halves @ metric
            block = whole.partner_rows @ scaling.packed(images).reshape(len(columns), -1).T
            # A matrix in the near null space of W loses its own entry to cancellation, but not by this formula.
            np.fill_diagonal(block[first:], np.einsum("kij,kji->k", halves, halves))
            _add_at(total, whole.partners, columns, block)
            if len(whole.partners) > count:
                _add_at(total, columns, whole.partners[count:], block[count:].T)
            for outer in whole.outers:
                block = np.einsum("kij,ij->kj", images @ outer.vectors, outer.vectors) * outer.signs
                _add_at(total, columns, outer.columns, block)
                _add_at(total, outer.columns, columns, block.T)


def _covered(member: Array, rows: Array, columns: Array, order: int) -> tuple[Array, Array]:
    """Each entry's two indices, with the one first that more of its matrix's entries share.

    A'P + PA then has two pivots for each entry of P.
    """
    _, ends, degrees = np.unique(np.concatenate([member * order + rows, member * order + columns]), False, True, True)
    by_row = degrees[ends[: len(rows)]] >= degrees[ends[len(rows) :]]
    return np.where(by_row, rows, columns), np.where(by_row, columns, rows)
