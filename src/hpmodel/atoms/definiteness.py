"""Tests of whether a constant matrix is semidefinite, which the convexity of a quadratic form depends on."""

from __future__ import annotations

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from hpmodel.atoms.checks import is_fixed
from hpmodel.atoms.matrix_properties import is_hermitian, summands
from hpmodel.backend.linear import arrays
from hpmodel.backend.linear.arrays import ExplicitMatrix, dense, is_asymmetric, max_abs
from hpmodel.errors import DCPError
from hpmodel.expressions.complex_parts import embedded_data
from hpmodel.expressions.expression import ANY_SIGN, NONNEG, Expression, Sign
from hpmodel.expressions.leaves.settable import SettableLeaf
from hpmodel.expressions.rearrange import Diagonal

# A diagonal entry below this fraction of the largest cannot be told from zero.
_DIAGONAL_ROUNDING = 1e-14

# In a matrix with a unit diagonal, negative eigenvalues up to this fraction of the largest are put down to rounding.
_EIGENVALUE_ROUNDING = 1e-10


def is_semidefinite(matrix: ExplicitMatrix) -> bool:
    """Return whether a symmetric or Hermitian matrix is positive semidefinite, up to rounding.

    The matrix is scaled to a unit diagonal, shifted by the allowance for rounding, and then factorised.
    """
    if matrix.dtype.kind == "c":
        matrix = embedded_data(matrix).value
    diagonal = matrix.diagonal()
    if not diagonal.any() or diagonal.min() < -_DIAGONAL_ROUNDING * diagonal.max():
        # With a zero diagonal only the zero matrix is semidefinite, and with a negative entry on it none is.
        return bool(abs(matrix).sum() == 0)
    positive_diagonal = np.maximum(diagonal, _DIAGONAL_ROUNDING * diagonal.max())
    scaling = 1 / np.sqrt(positive_diagonal)
    scaled = arrays.scaled(matrix, scaling, scaling)
    shift = _EIGENVALUE_ROUNDING * abs(scaled).sum(axis=1).max()
    if sp.issparse(scaled):
        return _is_positive_definite(scaled + shift * sp.eye_array(len(diagonal)))
    scaled.flat[:: len(diagonal) + 1] += shift
    return _is_positive_definite(scaled)


def _is_positive_definite(matrix: ExplicitMatrix) -> bool:
    try:
        if sp.issparse(matrix):
            # SciPy has no sparse Cholesky factorisation. An LU factorisation that pivots on the diagonal does as well.
            factors = splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
            return bool((factors.U.diagonal() > 0).all())
        # The transpose is in the order that LAPACK reads, and is not needed again.
        scipy.linalg.cholesky(matrix.T, overwrite_a=True, check_finite=False)
    except (np.linalg.LinAlgError, RuntimeError):
        return False
    return True


def definiteness_sign(matrix: Expression) -> int:
    """Return 1 if the constant matrix of a `quad_form` is positive semidefinite, and -1 if it is negative semidefinite.

    Raise DCPError if it is not known to be either, and ValueError if it is not symmetric.
    """
    if matrix.is_declared_psd:
        return 1
    if matrix.has_parameters:
        eigenvalue_sign = sign_of_eigenvalues(matrix)
        if any(eigenvalue_sign):
            return 1 if eigenvalue_sign.nonneg else -1
        raise DCPError(f"quad_form needs {matrix} to be made of Parameters with PSD=True, or assume_PSD=True.")

    values = matrix.value
    if is_asymmetric(values):
        symmetry = "Hermitian" if matrix.is_complex() else "symmetric"
        raise ValueError(f"The matrix of quad_form must be {symmetry}, and {matrix} is not.")
    for sign in (1, -1):
        if is_semidefinite(values if sign > 0 else -values):
            return sign
    eigenvalues = np.linalg.eigvalsh(dense(values))
    raise DCPError(
        f"The matrix of quad_form is not semidefinite: it has the eigenvalue {eigenvalues[0]:.3g}, "
        f"and the largest in size is {max_abs(eigenvalues):.3g}."
    )


def sign_of_eigenvalues(matrix: Expression) -> Sign:
    """Return the sign that the way in which a Hermitian matrix is built shows all its eigenvalues to have."""
    signs = [factor_sign.times(_sign_of_summand(summand)) for summand, factor_sign in summands(matrix)]
    return Sign(all(sign.nonneg for sign in signs), all(sign.nonpos for sign in signs))


def _sign_of_summand(matrix: Expression) -> Sign:
    if matrix.is_declared_psd:
        return NONNEG
    if matrix.size == 1 or (isinstance(matrix, Diagonal) and matrix.offset == 0):
        return matrix.signs
    if isinstance(matrix, SettableLeaf):
        return Sign(nonneg=matrix.traits.definiteness > 0, nonpos=matrix.traits.definiteness < 0)
    if is_fixed(matrix) and is_hermitian(matrix):
        return Sign(nonneg=is_semidefinite(matrix.value), nonpos=is_semidefinite(-matrix.value))
    return ANY_SIGN
