"""The products <A, W B W> of sparse symmetric matrices."""

from __future__ import annotations

import numpy as np

from hpmodel.backend.kernels.arguments import Flags, Integers, Pointers, Table, Tables, Vector
from hpmodel.backend.kernels.kernel import kernel


@kernel()
def add_congruences(
    metrics: Tables,
    total: Table,
    cones: Integers,
    columns: Integers,
    is_spread: Flags,
    starts: Pointers,
    pivots: Pointers,
    others: Pointers,
    values: Vector,
) -> None:
    """Adds to the upper triangle of `total`. Matrices come by cone and then by column, and their entries by pivot.

    A matrix is the sum of value * (e_pivot e_other' + its transpose), so each pivot adds a b' + b a' to W B W.
    That is written out where `is_spread`, and is otherwise read only where the later matrices have entries.
    """
    order = metrics.shape[1]
    b, whole = np.empty(order), np.empty((order, order))
    last = 0
    for own in range(len(columns)):
        while last < len(columns) and cones[last] == cones[own]:
            last += 1
        metric, row, entry = metrics[cones[own]], total[columns[own]], starts[own]
        if is_spread[own]:
            whole[:] = 0.0
        while entry < starts[own + 1]:
            pivot = pivots[entry]
            a = metric[pivot]
            b[:] = 0.0
            while entry < starts[own + 1] and pivots[entry] == pivot:
                source, value = metric[others[entry]], 2 * values[entry]
                for i in range(order):
                    b[i] += value * source[i]
                entry += np.uint64(1)
            if is_spread[own]:
                for i in range(order):
                    line, first, second = whole[i], a[i], b[i]
                    for j in range(order):
                        line[j] += first * b[j] + second * a[j]
                continue
            for later in range(own, last):
                product = 0.0
                for k in range(starts[later], starts[later + 1]):
                    product += values[k] * (a[pivots[k]] * b[others[k]] + a[others[k]] * b[pivots[k]])
                row[columns[later]] += product
        if is_spread[own]:
            for later in range(own, last):
                product = 0.0
                for k in range(starts[later], starts[later + 1]):
                    product += values[k] * whole[pivots[k], others[k]]
                row[columns[later]] += product
