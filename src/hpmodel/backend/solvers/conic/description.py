"""Terms as rows that lie in cones, in the terms' own units. `form.py` is the scaled version, for interior methods."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.functions.affine_vectors import AffineVector, Unknowns, stacked
from hpmodel.backend.functions.cones import Cone, ConeBuilder
from hpmodel.backend.functions.terms import Term
from hpmodel.backend.linear.arrays import Array, ExplicitMatrix, compressed_rows, extended_by_diagonal, from_entries


class ConeRows(NamedTuple):
    """A block of consecutive rows that lie in copies of one cone, one copy after another."""

    cone: Cone
    row_count: int


class ConicDescription(NamedTuple):
    """The sum of some terms, as the least  costs @ v + constant  for which  matrix @ v + offset  lies in the cones.

    v is the terms' own variable, followed by the auxiliary unknowns that their descriptions need. The cost is complete
    only if no term is quadratic.
    """

    matrix: ExplicitMatrix
    offset: Array
    cones: list[ConeRows]
    costs: Array
    constant: float

    @staticmethod
    def of(terms: Sequence[Term], is_infeasible: bool = False) -> ConicDescription:
        """Describe one or more terms, all of which cones can describe."""
        # Each function describes itself in unknowns that stand for its argument.
        boundaries = np.cumsum([0, *(term.operator.shape[0] for term in terms)])
        argument_count = boundaries[-1]
        builder = ConeBuilder(argument_count, keeps_logarithms=False)
        for term, start, stop in zip(terms, boundaries, boundaries[1:]):
            argument = Unknowns(np.arange(start, stop))
            typical_sizes = np.ones(len(term.weights))
            term.function.describe_sum(builder, argument, term.weights, typical_sizes)
        if is_infeasible:
            # The terms do not show the constraints that were found to clash, so -1 >= 0 stands for those.
            builder.nonnegative(AffineVector.of(-np.ones(1)))

        rows_by_cone = {cone: stacked(vectors) for cone, vectors in builder.constraints.items()}
        cones = [ConeRows(cone, len(rows)) for cone, rows in rows_by_cone.items()]
        no_rows = AffineVector.of(np.zeros(0))
        all_rows = stacked([no_rows, *rows_by_cone.values()])
        width = builder.unknown_count
        description = from_entries(all_rows.rows, all_rows.columns, all_rows.values, (len(all_rows), width))
        all_costs = stacked([no_rows, *builder.costs])
        costs = np.bincount(all_costs.columns, all_costs.values, width)

        # The builder's unknowns are  substitution @ v + shift: first the terms' arguments, and then the auxiliary ones.
        auxiliary_count = width - argument_count
        term_matrices = [compressed_rows(term.matrix()) for term in terms]
        substitution = extended_by_diagonal(sp.vstack(term_matrices, format="csr"), np.ones(auxiliary_count))
        shift = np.concatenate([*(term.shift() for term in terms), np.zeros(auxiliary_count)])
        # The shift of an inequality may be infinite, but it then has no cost.
        constant = costs[costs != 0] @ shift[costs != 0] + all_costs.constant.sum()
        offset = description @ shift + all_rows.constant
        return ConicDescription(description @ substitution, offset, cones, substitution.T @ costs, float(constant))
