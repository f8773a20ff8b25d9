"""The Newton system (P + F'F + G'W'WG) dx - A'dy = r, A dx = b, with A the equalities, by a dense factorisation."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.budget import BLAS_SPEEDUP
from hpmodel.backend.functions.cones import ConeKind
from hpmodel.backend.linear.arrays import Array, ExplicitMatrix, dense, row_numbers, scale_rows
from hpmodel.backend.linear.systems import Cholesky, square_root
from hpmodel.backend.memory import require_memory
from hpmodel.backend.solvers.conic.engines.path_following.congruences import Congruences
from hpmodel.backend.solvers.conic.engines.path_following.gram import RowGram
from hpmodel.backend.solvers.conic.engines.path_following.scalings import Orthant, Scaling, SecondOrder, Semidefinite
from hpmodel.backend.solvers.conic.program import ConeProgram

_FLOOR = 1e-14  # on the diagonal, for a variable that nothing holds
_PASSES = 15  # over the dense matrix in one iteration
_LARGEST_SHARP = 2e7  # entries of the scaled rows, written out
_WORTH_ELIMINATING = 60  # variables; with fewer, the bookkeeping costs more than the factorisation


def dense_work(order: float) -> float:
    """Of filling, factorising and solving with a dense matrix."""
    return order**3 / (6 * BLAS_SPEEDUP) + _PASSES * order**2


class Layout:
    """Which columns the dense matrix holds. The others are local: each meets the rest in one linear row at most.

    The excess of a hinge is such a column. Eliminating it only changes the weight of its row.
    """

    def __init__(self, program: ConeProgram) -> None:
        matrix, size, linear = program.matrix, program.size, program.rows_of(ConeKind.NONNEGATIVE)
        self.program, self.equalities = program, program.rows_of(ConeKind.ZERO).stop
        rows = matrix[linear]
        self.rows = sp.vstack([rows, sp.csr_array(program.factor)], format="csr") if program.factor.shape[0] else rows
        numbers, columns = row_numbers(self.rows), self.rows.indices
        is_shared = np.diff(self.rows.indptr)[numbers] > 1
        is_local = np.bincount(columns[is_shared], minlength=size) <= 1
        is_local &= np.bincount(columns, minlength=size) == np.bincount(matrix.indices, minlength=size) + np.bincount(
            columns[rows.nnz :], minlength=size
        )
        is_local &= (np.diff(program.square.indptr) <= (program.square.diagonal() != 0)) & (size > _WORTH_ELIMINATING)
        for outer in program.outer_products:
            is_local[outer.columns] = False
        entries = np.flatnonzero(is_shared & is_local[columns])
        is_repeat = np.diff(numbers[entries], append=-1) == 0  # the last of a row stays local
        is_local[columns[entries[is_repeat]]] = False
        entries = entries[~is_repeat]
        self.core, self.local = np.flatnonzero(~is_local), np.flatnonzero(is_local)
        self.links = numbers[entries], np.searchsorted(self.local, columns[entries]), self.rows.data[entries]
        lone = np.flatnonzero(~is_shared & is_local[columns])
        self.bounds = numbers[lone], np.searchsorted(self.local, columns[lone]), self.rows.data[lone] ** 2
        self.order = len(self.core) + self.equalities
        self.least_work = dense_work(self.order)

    def on_core(self, matrix: ExplicitMatrix) -> ExplicitMatrix:
        return matrix[:, self.core] if len(self.local) else matrix


class Schur:
    def __init__(self, layout: Layout, scalings: list[Scaling]) -> None:
        self.layout, program = layout, layout.program
        require_memory(3 * layout.order**2, "the Schur complement")
        self.orthant = next((scaling for scaling in scalings if isinstance(scaling, Orthant)), None)
        self.rows = RowGram(layout.on_core(layout.rows))
        self.equalities = dense(layout.on_core(program.matrix[: layout.equalities]))
        self.square = sp.coo_array(layout.on_core(program.square[layout.core])) if program.square.nnz else None
        self.local_bends = program.square.diagonal()[layout.local] + _FLOOR
        # The equalities' own squares change no solution, and make the matrix definite.
        self.fixed = self.equalities.T @ self.equalities if layout.equalities else None
        self.balls, self.congruences, self.is_sharp = [], [], False
        for scaling in scalings:
            if isinstance(scaling, SecondOrder):
                self.balls.append((scaling, RowGram(layout.on_core(program.matrix[scaling.rows]))))
            elif isinstance(scaling, Semidefinite):
                outers = [
                    outer._replace(columns=np.searchsorted(layout.core, outer.columns))
                    for outer in program.outer_products
                    if scaling.rows.start <= outer.rows.start < scaling.rows.stop
                ]
                self.congruences.append(Congruences(scaling, layout.on_core(program.matrix[scaling.rows]), outers))
        parts: list[RowGram | Congruences] = [self.rows, *(rows for _, rows in self.balls), *self.congruences]
        self.work = layout.least_work + sum(part.work for part in parts)

    def sharpen(self) -> bool:
        """From now on factorise the scaled rows themselves, if that is affordable. It doubles the digits."""
        entries = (len(self.layout.program.offset) + self.layout.order) * self.layout.order
        if self.is_sharp or entries > _LARGEST_SHARP:
            return False
        self.is_sharp, self.work = True, self.work + entries * (1 + self.layout.order / BLAS_SPEEDUP)
        return True

    def factorise(self) -> None:
        layout, weights = self.layout, np.ones(self.layout.rows.shape[0])
        if self.orthant is not None:
            weights[: self.orthant.count] = self.orthant.stiffness
        if len(layout.local):
            (rows, columns, values), (bounds, bounded, squares) = layout.links, layout.bounds
            own = self.local_bends + np.bincount(bounded, weights[bounds] * squares, len(layout.local))
            self.pulls, self.pivots = weights[rows] * values, own.copy()
            self.pivots[columns] += self.pulls * values
            weights[rows] *= own[columns] / self.pivots[columns]
        self.cholesky = Cholesky.of_rows(self._root(weights)) if self.is_sharp else Cholesky(self._matrix(weights))
        if layout.equalities:
            border = self.cholesky.forward(self.equalities.T)
            self.border_cholesky = Cholesky(border.T @ border)

    def _matrix(self, weights: Array) -> Array:
        size = len(self.layout.core)
        total = np.zeros((size, size)) if self.fixed is None else self.fixed.copy()
        if self.square is not None:
            total[self.square.row, self.square.col] += self.square.data
        self.rows.add_to(total, weights)
        for ball, gram in self.balls:
            gram.add_to(total, (-ball.signs * ball.factors**2).ravel())
            gram.add_sums_to(total, np.sqrt(2) * ball.factors * ball.unit)
        for congruences in self.congruences:
            congruences.add_to(total)
        total.flat[:: size + 1] = np.abs(total.diagonal()) + _FLOOR
        return total

    def _root(self, weights: Array) -> Array:
        """Rows whose Gram matrix is `_matrix`."""
        matrix, size = self.layout.on_core(self.layout.program.expanded().matrix), len(self.layout.core)
        parts = [dense(scale_rows(self.rows.matrix, np.sqrt(weights))), self.equalities, np.sqrt(_FLOOR) * np.eye(size)]
        if self.square is not None and self.square.nnz:
            parts.append(square_root(self.square.toarray()).factor)
        for scaling in [*(ball for ball, _ in self.balls), *(each.scaling for each in self.congruences)]:
            parts.append(np.array([scaling.scale(v) if v.any() else v for v in dense(matrix[scaling.rows].T)]).T)
        return np.vstack(parts)

    def solve(self, right: Array, levels: Array) -> tuple[Array, Array]:
        layout = self.layout
        if not len(layout.local):
            return self._on_core(right, levels)
        rows, columns, _ = layout.links
        step, local, forces = np.empty(len(right)), right[layout.local], np.zeros(layout.rows.shape[0])
        forces[rows] = self.pulls * (local / self.pivots)[columns]
        step[layout.core], prices = self._on_core(right[layout.core] - self.rows.adjoint(forces), levels)
        local[columns] -= self.pulls * self.rows.apply(step[layout.core])[rows]
        step[layout.local] = local / self.pivots
        return step, prices

    def _on_core(self, right: Array, levels: Array) -> tuple[Array, Array]:
        if not len(levels):
            return self.cholesky.solve(right), levels
        right = right + levels @ self.equalities
        prices = self.border_cholesky.solve(levels - self.equalities @ self.cholesky.solve(right))
        return self.cholesky.solve(right + prices @ self.equalities), prices
