"""Which variables the dense Schur complement must hold, and which can be eliminated from it beforehand."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.budget import BLAS_SPEEDUP
from hpmodel.backend.functions.cones import ConeKind
from hpmodel.backend.linear.arrays import Array, ExplicitMatrix, row_numbers
from hpmodel.backend.solvers.conic.program import ConeProgram

# This is added to the diagonal of the Newton system, for a variable that no row or curvature holds.
DIAGONAL_FLOOR = 1e-14

# One iteration makes about this many passes over the dense matrix, besides factorising it.
_DENSE_PASSES = 15

# With at most this many variables, the bookkeeping of an elimination costs more than it saves.
_FEW_VARIABLES = 60


def dense_system_work(order: float) -> float:
    """Estimate the operations of filling a dense matrix, factorising it and solving with it, in one iteration."""
    return order**3 / (6 * BLAS_SPEEDUP) + _DENSE_PASSES * order**2


class LocalEntries(NamedTuple):
    """Entries of the linear rows in local columns. `columns` holds positions in the list of the local columns."""

    rows: Array
    columns: Array
    values: Array


class ColumnPartition:
    """The variables of a program, split into the core and the local ones.

    A local variable meets the other variables in one linear row at most, and may have bounds and a diagonal entry of
    P besides. The slack of a hinge loss is one. Eliminating it only changes the weight of its row: see `OrthantBlock`.

    Attributes
    ----------
    linear_rows
        The linear inequalities of G, followed by the rows of F.
    core
        The columns that stay in the dense matrix.
    local
        The columns that are eliminated.
    links
        The entries of local columns in rows that have other entries too. A row holds one at most.
    bounds
        The entries of local columns that are alone in their rows.
    order
        The number of unknowns that the dense system has: the core, and a multiplier for each equality.
    dense_work
        The operations that a dense system of that order takes in one iteration.
    """

    def __init__(self, program: ConeProgram) -> None:
        self.program = program
        inequalities = program.matrix[program.rows_of(ConeKind.NONNEGATIVE)]
        self.linear_rows = inequalities
        if program.factor.shape[0]:
            self.linear_rows = sp.vstack([inequalities, sp.csr_array(program.factor)], format="csr")
        rows = row_numbers(self.linear_rows)
        columns = self.linear_rows.indices
        shares_row = np.diff(self.linear_rows.indptr)[rows] > 1

        is_local = _may_be_local(program, inequalities)
        is_local &= np.bincount(columns[shares_row], minlength=program.size) <= 1

        # Two local columns in one row would meet each other, so only the last of each row stays local.
        link_entries = np.flatnonzero(shares_row & is_local[columns])
        is_last_in_row = np.diff(rows[link_entries], append=-1) != 0
        is_local[columns[link_entries[~is_last_in_row]]] = False
        self.core = np.flatnonzero(~is_local)
        self.local = np.flatnonzero(is_local)

        def local_entries(entries: Array) -> LocalEntries:
            positions = np.searchsorted(self.local, columns[entries])
            return LocalEntries(rows[entries], positions, self.linear_rows.data[entries])

        self.links = local_entries(link_entries[is_last_in_row])
        self.bounds = local_entries(np.flatnonzero(~shares_row & is_local[columns]))
        self.order = len(self.core) + program.equality_count
        self.dense_work = dense_system_work(self.order)

    def core_columns_of(self, matrix: ExplicitMatrix) -> ExplicitMatrix:
        """Return the matrix without its local columns."""
        return matrix[:, self.core] if len(self.local) else matrix


def _may_be_local(program: ConeProgram, inequalities: ExplicitMatrix) -> Array:
    """Return which variables enter no equality and no nonlinear cone, and meet no other variable in P."""
    size = program.size
    if size <= _FEW_VARIABLES:
        return np.zeros(size, bool)
    entry_counts = np.bincount(program.matrix.indices, minlength=size)
    is_in_inequalities_only = np.bincount(inequalities.indices, minlength=size) == entry_counts
    for outer in program.outer_products:
        is_in_inequalities_only[outer.columns] = False
    diagonal_counts = (program.quadratic.diagonal() != 0).astype(int)
    return is_in_inequalities_only & (np.diff(program.quadratic.indptr) <= diagonal_counts)
