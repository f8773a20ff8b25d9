"""Upper bounds on the largest eigenvalue of a Hessian and on the norm of an operator, at a bounded cost."""

from __future__ import annotations

import numpy as np
from scipy.linalg import eigh_tridiagonal

from hpmodel.backend.linear.arrays import inner
from hpmodel.backend.linear.curvature import Curvature
from hpmodel.backend.linear.hessian import Hessian
from hpmodel.backend.linear.operators.base import Operator
from hpmodel.backend.linear.operators.elementary import Gather

# Up to this many variables, forming the Hessian and finding all its eigenvalues is quicker than iterating.
_LARGEST_DENSE_HESSIAN = 300
# A plan prints three digits, so Lanczos's method stops once its residual is this fraction of its estimate.
_ACCURACY = 1e-4
# If the largest eigenvalues lie close together, as those of differences do, that would take thousands of steps.
# After this many, the estimate is within the margin below, except with a probability under 1e-8 for a million
# variables (Kuczynski and Wozniakowski, "Estimating the largest eigenvalue by the power and Lanczos algorithms with a
# random start", 1992).
_MOST_STEPS = 60
_MARGIN = 0.05


def largest_eigenvalue(hessian: Hessian) -> float:
    """The largest eigenvalue of a small positive semidefinite Hessian, or a bound within 6% of it for a large one."""
    size = len(hessian.diagonal)
    if not hessian.parts:
        return float(hessian.diagonal.max())
    if size <= _LARGEST_DENSE_HESSIAN:
        return float(np.linalg.eigvalsh(hessian.block(np.arange(size)))[-1])
    return _lanczos_bound(hessian)


def operator_norm(operator: Operator) -> float:
    """An upper bound on the largest singular value."""
    if isinstance(operator, Gather):
        # The columns of a selection are orthogonal.
        return float(operator.column_norms.max())
    height, width = operator.shape
    gram = Hessian(np.zeros(width), ((operator, Curvature(np.ones(height))),))
    return largest_eigenvalue(gram) ** 0.5


def _lanczos_bound(hessian: Hessian) -> float:
    """Lanczos's three-term recurrence. SciPy's `eigsh` gives no estimate when it is stopped early."""
    vector = np.random.default_rng(0).standard_normal(len(hessian.diagonal))
    vector /= np.linalg.norm(vector)
    previous_part = np.zeros(len(vector))
    diagonal: list[float] = []
    off_diagonal: list[float] = []
    for _ in range(_MOST_STEPS):
        image = hessian.apply(vector) - previous_part
        diagonal.append(inner(vector, image))
        image -= diagonal[-1] * vector
        length = float(np.linalg.norm(image))
        eigenvalues, eigenvectors = eigh_tridiagonal(diagonal, off_diagonal)
        estimate = float(eigenvalues[-1])
        residual = length * abs(eigenvectors[-1, -1])
        if residual <= _ACCURACY * estimate:
            return (1 + _ACCURACY) * estimate
        off_diagonal.append(length)
        previous_part = length * vector
        vector = image / length
    return estimate / (1 - _MARGIN)
