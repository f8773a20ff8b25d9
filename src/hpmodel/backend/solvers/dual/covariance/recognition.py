"""Recognise covariance estimation from the coefficients."""

from __future__ import annotations

import numpy as np

from hpmodel.backend.functions.covariance import Covariance
from hpmodel.backend.functions.penalties import Groups, Separable
from hpmodel.backend.functions.recognition import groups
from hpmodel.backend.functions.spectral import NegativeLogDet
from hpmodel.backend.linear.arrays import inner
from hpmodel.backend.linear.operators import Gather
from hpmodel.backend.program import Program


def covariance(program: Program) -> Covariance | str:
    """The model as tr(SX) - log det X + psi(X), or why it is not of that form."""
    smooth = program.smooth
    term = smooth.terms[0] if len(smooth.terms) == 1 else None
    if term is None or not isinstance(term.function, NegativeLogDet):
        return ""
    order, gather = term.function.order, term.operator
    if not isinstance(gather, Gather) or term.offset is not None or program.size != order * (order + 1) // 2:
        return "log_det is not applied to a symmetric variable that is the only variable"
    layout, scale, weight = gather.index.reshape(order, order), gather.scale[0], float(term.weights[0])
    counts = np.bincount(gather.index, minlength=program.size)
    if scale <= 0 or (gather.scale != scale).any() or not counts.all() or (layout != layout.T).any():
        return "log_det is not applied to a multiple of a symmetric variable"
    share = 1 / (weight * counts)
    table = program.separable.table.copy()
    table[:, :2] *= share[:, None]
    if (table == table[0]).all():
        table = np.broadcast_to(table[0].copy(), table.shape)
    penalty: Separable | Groups | None = Separable(table)
    ridge = smooth.ridge * share
    if program.nonpolyhedral:
        penalty = groups(Separable(table), [other.times(1 / weight) for other in program.nonpolyhedral], counts)
    if (
        penalty is None
        or program.linear_rows is not None
        or not np.allclose(penalty.admissible_metric(ridge), ridge, rtol=1e-14, atol=0)
    ):
        return "the penalty on the matrix has no cheap proximal operator"
    pulled = smooth.ridge * smooth.centre
    constant = smooth.constant + inner(pulled, smooth.centre) / 2 - weight * order * np.log(scale)
    return Covariance(layout, (smooth.linear - pulled) * share, penalty, ridge, weight, constant)
