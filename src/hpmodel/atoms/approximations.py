"""Atoms that the solvers' cones cannot describe exactly.

They are approximated by other atoms, in the ways that CVXPY uses, so that a model has the same value in both libraries.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from hpmodel.atoms.affine import kron, trace, vec
from hpmodel.atoms.atom import Alias, Atom, Definition
from hpmodel.atoms.checks import square_matrix
from hpmodel.atoms.entropy import entr
from hpmodel.atoms.exponential import log
from hpmodel.atoms.hinges import maximum, pos
from hpmodel.atoms.matrix_fraction import matrix_frac
from hpmodel.atoms.powers import square
from hpmodel.atoms.stacking import bmat
from hpmodel.atoms.tensors import partial_trace
from hpmodel.backend.functions.spectral.rule import divided_differences
from hpmodel.backend.linear.arrays import TINY, Array, ExplicitMatrix
from hpmodel.backend.linear.curvature import SpectralBlock
from hpmodel.expressions.complex_parts import real_embedding
from hpmodel.expressions.expression import ANY_SIGN, Expression
from hpmodel.expressions.leaves import Variable
from hpmodel.expressions.rearrange import as_expression

# Each pair is the knot and the weight of one squared hinge in CVXPY's fit to the logarithm of the normal distribution
# function.
_NORMAL_CDF_HINGES = (
    (3.0, 0.02301291),
    (2.0, 0.08070214),
    (1.0, 0.16411522),
    (0.0, 0.09003495),
    (-1.0, 0.08200854),
    (-2.5, 0.01371543),
    (-3.5, 0.04641081),
)

# Each pair is the intercept and the slope of one of CVXPY's tangents to the logarithm of the gamma function.
_LOG_GAMMA_TANGENTS = (
    (2.18382, -3.62887),
    (1.79241, -2.4902),
    (1.21628, -1.37035),
    (0.261474, -0.28904),
    (0.577216, -0.577216),
    (-0.175517, 0.03649),
    (-1.27572, 0.621514),
    (-0.845568, 0.422784),
)

# These two are rounded as CVXPY rounds them.
_EULER_GAMMA = 0.577216
_HALF_LOG_TWO_PI = 0.918939


def log_normcdf(x: Any) -> Expression:
    """An approximation to the logarithm of the standard normal distribution function, for each entry.

    It is CVXPY's approximation by squared hinges, which is meant for -4 < x < 4. It is concave, increasing and
    nonpositive, and is defined everywhere.

    Parameters
    ----------
    x : Expression or array_like
        The argument, of any shape.

    Returns
    -------
    Expression
        An expression of the same shape as `x`.

    Examples
    --------
    The exact value at zero is log(1/2) = -0.693:

    >>> print(hp.log_normcdf(0).value.round(3))
    -0.694
    """
    x = as_expression(x)
    terms = [weight * square(pos(knot - x)) for knot, weight in _NORMAL_CDF_HINGES]
    return Alias(-sum(terms[1:], start=terms[0]), "log_normcdf", x)


def loggamma(x: Any) -> Expression:
    """An approximation to the logarithm of the gamma function, for each entry.

    It is CVXPY's approximation: the maximum of an expansion at zero, Stirling's formula and some tangents. It is convex
    and is not monotone. Its domain is x > 0.

    Parameters
    ----------
    x : Expression or array_like
        The argument, of any shape.

    Returns
    -------
    Expression
        An expression of the same shape as `x`.

    Examples
    --------
    The exact value at 5 is log(4!) = 3.178:

    >>> print(hp.loggamma(5).value.round(3))
    3.161
    """
    x = as_expression(x)
    near_zero = -_EULER_GAMMA * x - log(x)
    stirling = _HALF_LOG_TWO_PI - x - entr(x) - log(x) / 2
    tangents = [intercept + slope * x for intercept, slope in _LOG_GAMMA_TANGENTS]
    return Alias(maximum(near_zero, stirling, *tangents), "loggamma", x)


def quantum_rel_entr(X: Any, Y: Any, quad_approx: tuple[int, int] = (3, 3)) -> Expression:
    """The quantum relative entropy tr(X log X - X log Y), which a solve approximates.

    A solve replaces the logarithm by repeated square roots and a quadrature rule, while the expression's `value` uses
    the exact formula. It is jointly convex, and is not monotone, so both arguments must be affine. Its domain is a
    positive semidefinite X and a positive definite Y.

    Parameters
    ----------
    X : Expression or array_like
        A symmetric matrix, of order n.
    Y : Expression or array_like
        A symmetric matrix of the same order.
    quad_approx : tuple of two ints, default (3, 3)
        The number of quadrature nodes, and the number of square roots. More of either is more accurate. Each node and
        each root adds a matrix inequality, of order n² + 1 and 2n² respectively.

    Returns
    -------
    Expression
        A scalar.

    Examples
    --------
    For diagonal matrices it is the relative entropy of the diagonals, here 2 log 2:

    >>> print(hp.quantum_rel_entr(np.diag([2, 1]), np.eye(2)).value.round(3))
    1.386
    """
    X = square_matrix(X, "quantum_rel_entr")
    Y = square_matrix(Y, "quantum_rel_entr")
    if X.shape != Y.shape:
        raise ValueError(f"quantum_rel_entr cannot pair the shapes {X.shape} and {Y.shape}.")
    if X.is_complex() or Y.is_complex():
        doubled = QuantumRelativeEntropy(real_embedding(X), real_embedding(Y), *quad_approx)
        return Alias(doubled / 2, "quantum_rel_entr", X, Y)
    return QuantumRelativeEntropy(X, Y, *quad_approx)


def quantum_cond_entr(
    rho: Any, dims: tuple[int, int], sys: int = 0, quad_approx: tuple[int, int] = (3, 3)
) -> Expression:
    """The quantum conditional entropy of one of two subsystems given the other, which a solve approximates.

    It is the von Neumann entropy of rho, minus that of the partial trace of rho over the subsystem `sys`. It is
    concave, and is not monotone, so the argument must be affine. Its domain is the positive semidefinite matrices.

    Parameters
    ----------
    rho : Expression or array_like
        The joint state: a symmetric matrix whose order is the product of `dims`.
    dims : tuple of two ints
        The dimensions of the two subsystems.
    sys : {0, 1}, default 0
        The subsystem whose entropy is measured. The other one is given.
    quad_approx : tuple of two ints, default (3, 3)
        The number of quadrature nodes, and the number of square roots, as in `quantum_rel_entr`.

    Returns
    -------
    Expression
        A scalar.

    Examples
    --------
    Two independent, fully mixed qubits give log 4 - log 2:

    >>> print(hp.quantum_cond_entr(np.eye(4) / 4, (2, 2)).value.round(3))
    0.693
    """
    state = square_matrix(rho, "quantum_cond_entr")
    if len(dims) != 2:
        raise ValueError(f"quantum_cond_entr needs two subsystems, not {len(dims)}.")
    marginal = partial_trace(state, dims, sys)
    # The reference has the identity in the place of the subsystem that was traced out.
    reference = kron(np.eye(dims[0]), marginal) if sys == 0 else kron(marginal, np.eye(dims[1]))
    return Alias(-quantum_rel_entr(state, reference, quad_approx), "quantum_cond_entr", state, dims)


class QuantumRelativeEntropy(Atom):
    """The node of `quantum_rel_entr`. Its value and Jacobian are exact, and only its definition is approximate."""

    _name = "quantum_rel_entr"
    _value_sign = ANY_SIGN

    def __init__(self, X: Expression, Y: Expression, node_count: int, root_count: int) -> None:
        self._node_count = node_count
        self._root_count = root_count
        super().__init__((), X, Y)

    def evaluate(self, *values: Any) -> Any:
        X, Y = values
        x_doubled, x_vectors = np.linalg.eigh(X + X.T)
        y_doubled, y_vectors = np.linalg.eigh(Y + Y.T)
        x_eigenvalues = np.maximum(x_doubled / 2, 0)
        y_eigenvalues = np.maximum(y_doubled / 2, TINY)
        overlaps = (x_vectors.T @ y_vectors) ** 2
        return x_eigenvalues @ (np.log(np.maximum(x_eigenvalues, TINY)) - overlaps @ np.log(y_eigenvalues))

    def jacobian(self, values: Sequence[Array], position: int) -> ExplicitMatrix:
        """The gradient in X is log X + I - log Y. That in Y is minus the derivative of log at Y, applied to X."""
        X, Y = values[0], values[1]
        x_eigenvalues, x_vectors = np.linalg.eigh((X + X.T) / 2)
        y_eigenvalues, y_vectors = np.linalg.eigh((Y + Y.T) / 2)
        if position == 0:
            log_x_plus_identity = (x_vectors * (np.log(x_eigenvalues) + 1)) @ x_vectors.T
            log_y = (y_vectors * np.log(y_eigenvalues)) @ y_vectors.T
            return (log_x_plus_identity - log_y).reshape(1, -1)
        differences = divided_differences(y_eigenvalues, np.log(y_eigenvalues), 1 / y_eigenvalues)
        log_derivative = SpectralBlock(y_vectors, differences)
        return -log_derivative.apply(X.ravel())[None]

    def _define(self) -> Definition:
        """Approximate the entropy by matrix inequalities.

        The matrices A = kron(X, I) and B = kron(I, Y) commute, and the entropy is -e' A log(B / A) e with e = vec(I).

        1. Take k square roots, by log z = 2^k log(z^(1 / 2^k)). Each replaces B by its geometric mean with A.
        2. Apply Gauss-Legendre quadrature to log z = the integral of (z - 1) / (1 + t (z - 1)) over 0 <= t <= 1. The
           node t contributes (vec(X)' ((1 - t) A + t B)^-1 vec(X) - tr X) / t, which is convex.

        Source: Fawzi, Saunderson and Parrilo, "Semidefinite approximations of the matrix logarithm", 2019.
        """
        X, Y = self.args
        identity = np.eye(X.shape[0])
        A = kron(X, identity)
        B = kron(identity, Y)

        # 1. The geometric mean is the largest matrix that satisfies this inequality.
        constraints = []
        for _ in range(self._root_count):
            geometric_mean = Variable(A.shape, symmetric=True)
            constraints.append(bmat([[A, geometric_mean], [geometric_mean, B]]) >> 0)
            B = geometric_mean

        # 2. NumPy's rule is for the interval [-1, 1], so it is mapped to [0, 1].
        nodes, weights = np.polynomial.legendre.leggauss(self._node_count)
        terms = []
        for t, weight in zip((nodes + 1) / 2, weights / 2):
            fraction = matrix_frac(vec(X), (1 - t) * A + t * B)
            terms.append(weight / t * (fraction - trace(X)))
        return 2**self._root_count * sum(terms[1:], start=terms[0]), constraints
