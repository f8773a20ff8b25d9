"""The map from the parameters to a packed model's data vector, tabulated as a matrix where it is affine.

With that matrix, a refill is one sparse product, and no expression is lowered.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.linear.arrays import Array, ExplicitMatrix
from hpmodel.expressions.leaves import Parameter, substituted
from hpmodel.solving.resolve.packing import PackedModel

# A map is given up if it may have more nonzeros than this, which bounds its memory and the time of its product.
_MOST_NONZEROS = 1e6

# Each entry of the parameters is probed with this value. It swamps the map's constant, so that the difference keeps
# all digits of each slope, and it is a power of two, so that dividing by it is exact.
_PROBE_VALUE = 2.0**200


class ParameterMap(NamedTuple):
    """The data vector as at_zero + jacobian @ p, where p holds the entries of all parameters."""

    at_zero: Array
    jacobian: ExplicitMatrix


def tabulate(model: PackedModel, parameters: Sequence[Parameter]) -> ParameterMap | None:
    """Return the map of a model that is known to be affine, or None if it is too large.

    This takes one lowering for each entry of the parameters, and one at zero.
    """
    sizes = [parameter.size for parameter in parameters]
    entry_count = sum(sizes)
    boundaries = np.cumsum(sizes)[:-1]

    def data_vector_at(entries: Array) -> Array:
        parts = np.split(entries, boundaries)
        values = [part.reshape(parameter.shape) for part, parameter in zip(parts, parameters)]
        with substituted(parameters, values):
            return model.data_vector()

    at_zero = data_vector_at(np.zeros(entry_count))
    columns = []
    for position in range(entry_count):
        probe = np.zeros(entry_count)
        probe[position] = _PROBE_VALUE
        slopes = (data_vector_at(probe) - at_zero) / _PROBE_VALUE
        column = sp.csr_array(slopes[None])
        if column.nnz * entry_count > _MOST_NONZEROS:
            return None
        columns.append(column)
    return ParameterMap(at_zero, sp.vstack(columns).T.tocsr())
