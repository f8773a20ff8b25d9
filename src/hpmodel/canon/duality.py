"""Whether primal-dual-primal applies: covariance estimation, or f(x) + psi(Dx) with D of full row rank."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from hpmodel.backend.arrays import Explicit, dense, inner
from hpmodel.backend.dual.composition import single_term
from hpmodel.backend.dual.conjugates import Conjugate, conjugate_of
from hpmodel.backend.dual.covariance import Covariance
from hpmodel.backend.functions.norms import Norm
from hpmodel.backend.functions.spectral import NegativeLogDet
from hpmodel.backend.operators import Gather
from hpmodel.backend.penalties import Groups, Separable
from hpmodel.canon.form import CanonicalForm
from hpmodel.canon.structure import groups


@dataclass(frozen=True)
class Composition:
    conjugate: Conjugate
    rank_evidence: str


def covariance(form: CanonicalForm) -> Covariance | str:
    """The model as tr(SX) - log det X + psi(X), or why it is not of that form."""
    smooth = form.smooth
    term = smooth.terms[0] if len(smooth.terms) == 1 else None
    if term is None or not isinstance(term.function, NegativeLogDet):
        return ""
    order, gather = term.function.order, term.operator
    if not isinstance(gather, Gather) or term.offset is not None or form.size != order * (order + 1) // 2:
        return "log_det is not applied to a symmetric variable that is the only variable"
    layout, scale, weight = gather.index.reshape(order, order), gather.scale[0], float(term.weights[0])
    counts = np.bincount(gather.index, minlength=form.size)
    if scale <= 0 or (gather.scale != scale).any() or not counts.all() or (layout != layout.T).any():
        return "log_det is not applied to a multiple of a symmetric variable"
    share = 1 / (weight * counts)
    table = form.separable.table.copy()
    table[:, :2] *= share[:, None]
    if (table == table[0]).all():
        table = np.broadcast_to(table[0].copy(), table.shape)
    penalty: Separable | Groups | None = Separable(table)
    ridge = smooth.ridge * share
    if form.others:
        penalty = groups(Separable(table), [other.times(1 / weight) for other in form.others], counts)
    if (
        penalty is None
        or form.rows is not None
        or not np.allclose(penalty.admissible(ridge), ridge, rtol=1e-14, atol=0)
    ):
        return "the penalty on the matrix has no cheap proximal operator"
    pulled = smooth.ridge * smooth.centre
    constant = smooth.constant + inner(pulled, smooth.centre) / 2 - weight * order * np.log(scale)
    return Covariance(layout, (smooth.linear - pulled) * share, penalty, ridge, weight, constant)


def _full_row_rank(matrix: Explicit) -> str:
    """The evidence, or nothing. Structure comes first: differences are too ill-conditioned for a numerical test."""
    height, width = matrix.shape
    rows = sp.csr_array(matrix).sorted_indices()
    lengths = np.diff(rows.indptr)
    if height > width or not lengths.all():
        return ""
    if any(np.bincount(rows.indices[ends]).max() == 1 for ends in (rows.indptr[:-1], rows.indptr[1:] - 1)):
        return "D is in echelon form"
    if (lengths == 2).all():
        edges = sp.csr_array((np.ones(height), (rows.indices[0::2], rows.indices[1::2])), shape=(width, width))
        if connected_components(edges, directed=False)[0] == width - height:
            return "the rows of D are the edges of a forest"
    if height**2 * width > 2e9:
        return ""
    written = dense(rows)
    singular = np.linalg.svd(written / np.linalg.norm(written, axis=1, keepdims=True), compute_uv=False)
    return f"its normalised rows have the least singular value {singular[-1]:.2g}" if singular[-1] > 1e-9 else ""


def composition(form: CanonicalForm) -> Composition | str:
    """The model as f(x) + psi(Dx), or why it is not of that form. Penalties on single variables are rows of D too."""
    if not form.coupled or all(isinstance(term.operator, Gather) for term in form.coupled):
        return "g has no matrix D to dualise"
    singles = form.separable.pieces.nontrivial(form.size)
    if len(form.coupled) > 1 or not (form.rows or (isinstance(form.others[0].function, Norm) and not len(singles))):
        return "g is not a single penalty psi(Dx)"
    if (height := len(singles) + form.coupled[0].operator.shape[0]) > form.size:
        return f"D has {height:,} rows and {form.size:,} columns, so its rows are dependent"
    conjugate = conjugate_of(form.smooth)
    if conjugate is None:
        return "f has no usable conjugate; a positive definite quadratic or a Poisson likelihood would have one"
    evidence = _full_row_rank(single_term(*form.nonsmooth).matrix())
    return Composition(conjugate, evidence) if evidence else "D could not be shown to have full row rank"
