"""The products <A, W B W> of sparse symmetric matrices A and B, for the Schur complement of path-following.

Each variable of a cone program has one such matrix in each semidefinite cone that it enters, and W is that cone's
scaling matrix.
"""

from __future__ import annotations

import numpy as np

from hpmodel.backend.kernels.arguments import DoubleMatrix, Flags, Integers, MatrixStack, Pointers, Vector
from hpmodel.backend.kernels.kernel import kernel


@kernel()
def add_congruences(
    scalings: MatrixStack,
    schur: DoubleMatrix,
    cones: Integers,
    variables: Integers,
    is_formed: Flags,
    starts: Pointers,
    pivots: Pointers,
    partners: Pointers,
    values: Vector,
) -> None:
    """Add <A, W B W> to the upper triangle of `schur`, for each pair of matrices A and B in the same cone.

    Matrix k belongs to variables[k] and to cones[k], whose W is scalings[cones[k]]. It is the sum of
    value * (e_pivot e_partner' + its transpose) over the entries from starts[k] to starts[k + 1]. The matrices are
    sorted by cone and then by variable, and their entries by pivot.

    The entries of B that share a pivot add a b' + b a' to W B W, where a = W e_pivot and b is the sum of
    value * W e_partner. If `is_formed` holds for B, those terms are summed into a dense matrix. Otherwise each of
    them is evaluated only where the matrices A have entries.
    """
    order = scalings.shape[1]
    b = np.empty(order)
    congruence = np.empty((order, order))
    cone_end = 0
    for current in range(len(variables)):
        while cone_end < len(variables) and cones[cone_end] == cones[current]:
            cone_end += 1
        W = scalings[cones[current]]
        schur_row = schur[variables[current]]
        entry = starts[current]
        if is_formed[current]:
            congruence[:] = 0.0

        while entry < starts[current + 1]:
            pivot = pivots[entry]
            a = W[pivot]
            b[:] = 0.0
            while entry < starts[current + 1] and pivots[entry] == pivot:
                partner_row = W[partners[entry]]
                # The factor of two stands for the transposed half of A, which the loops below leave out.
                value = 2 * values[entry]
                for i in range(order):
                    b[i] += value * partner_row[i]
                entry += np.uint64(1)

            if is_formed[current]:
                for i in range(order):
                    congruence_row = congruence[i]
                    a_i, b_i = a[i], b[i]
                    for j in range(order):
                        congruence_row[j] += a_i * b[j] + b_i * a[j]
                continue
            for later in range(current, cone_end):
                product = 0.0
                for k in range(starts[later], starts[later + 1]):
                    product += values[k] * (a[pivots[k]] * b[partners[k]] + a[partners[k]] * b[pivots[k]])
                schur_row[variables[later]] += product

        if is_formed[current]:
            for later in range(current, cone_end):
                product = 0.0
                for k in range(starts[later], starts[later + 1]):
                    product += values[k] * congruence[pivots[k], partners[k]]
                schur_row[variables[later]] += product
