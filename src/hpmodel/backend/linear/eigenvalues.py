"""The least eigenvalue of symmetric matrices, which limits the length of a step inside a semidefinite cone."""

from __future__ import annotations

import numpy as np

from hpmodel.backend.linear.arrays import TINY, Array

# Above this order, the few products of Lanczos's method cost less than a reduction to tridiagonal form.
_LARGEST_EXACT_ORDER = 70

# An extreme eigenvalue converges first, so this many steps give a good estimate.
_LANCZOS_STEPS = 20


def least_eigenvalue(matrices: Array) -> float:
    """Return the least eigenvalue in a stack of symmetric matrices. For large ones it is a cautious estimate.

    The result is NaN if the first row of any matrix is not finite.
    """
    first_rows = matrices[:, 0]
    if not np.isfinite(first_rows).all():
        return np.nan
    if matrices.shape[1] <= _LARGEST_EXACT_ORDER:
        ascending_spectra = np.linalg.eigvalsh(matrices)
        return float(ascending_spectra[:, 0].min())
    return min(_lanczos_estimate(matrix) for matrix in matrices)


def _lanczos_estimate(matrix: Array) -> float:
    """Return the least Ritz value of Lanczos's method, lowered by the norm of its residual."""
    order = len(matrix)
    basis, images = np.empty((2, _LANCZOS_STEPS, order))
    # The start is irregular, so that it is unlikely to miss an eigenvector, and yet the same in every run.
    vector: Array = np.sin(np.arange(1, order + 1) ** 1.5)
    for step in range(_LANCZOS_STEPS):
        # Orthogonalising once leaves too much behind where the space is nearly invariant.
        for _ in range(2):
            vector = vector - (basis[:step] @ vector) @ basis[:step]
            vector /= np.sqrt(vector @ vector) + TINY
        basis[step] = vector
        vector = matrix @ vector
        images[step] = vector
    ritz_values, ritz_vectors = np.linalg.eigh(basis @ images.T)
    least = ritz_values[0]
    residual = ritz_vectors[:, 0] @ (images - least * basis)
    return float(least - np.linalg.norm(residual))
