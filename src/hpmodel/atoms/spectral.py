"""Functions of the eigenvalues or singular values of a matrix.

The eigenvalues are always those of the symmetric part, (X + X') / 2. Singular values are reduced to eigenvalues by
`_symmetric_dilation`. A complex matrix is replaced by its real embedding, which has each eigenvalue twice.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from hpmodel.atoms.affine import trace
from hpmodel.atoms.atom import Alias, Atom, Definition
from hpmodel.atoms.checks import as_matrix, positive_count, square_matrix
from hpmodel.atoms.oracles.entropy import NegativeEntropy
from hpmodel.atoms.oracles.powers import Monomial
from hpmodel.atoms.order import weights_by_rank
from hpmodel.atoms.stacking import bmat, hstack
from hpmodel.backend.functions.function import Function
from hpmodel.backend.functions.piecewise import Piecewise
from hpmodel.backend.functions.spectral.rule import Spectral
from hpmodel.backend.functions.spectral.special_cases import NegativeLogDet, NuclearNorm, TraceOfInverse
from hpmodel.backend.linear.arrays import Array, ExplicitMatrix
from hpmodel.expressions.complex_parts import real_embedding
from hpmodel.expressions.expression import ANY_SIGN, NONNEG, Convexity, Expression
from hpmodel.expressions.leaves import Variable
from hpmodel.expressions.rearrange import as_expression


def log_det(A: Any) -> Expression:
    """The logarithm of the determinant of a positive definite matrix.

    It is concave, and its domain is the positive definite matrices. It is not monotone in the entries, so the argument
    must be affine. `logdet` is another name for it.

    Parameters
    ----------
    A : Expression or array_like
        A square matrix. Only its symmetric or Hermitian part counts.

    Returns
    -------
    Expression
        A scalar.

    Examples
    --------
    Among the matrices with a given trace, a multiple of the identity has the largest determinant:

    >>> X = hp.Variable((2, 2), symmetric=True)
    >>> _ = hp.Problem(hp.Maximize(hp.log_det(X)), [hp.trace(X) == 4]).solve()
    >>> print(np.diag(X.value).round(2))
    [2. 2.]
    """
    matrix = square_matrix(A, "log_det")
    if matrix.is_complex():
        return _halved(log_det, matrix)
    return EigenvalueSum("log_det", matrix, NegativeLogDet(matrix.shape[0]), Convexity.CONCAVE)


def tr_inv(X: Any) -> Expression:
    """The trace of the inverse of a positive definite matrix.

    It is convex and positive, and its domain is the positive definite matrices. It is not monotone in the entries, so
    the argument must be affine.

    Parameters
    ----------
    X : Expression or array_like
        A square matrix. Only its symmetric or Hermitian part counts.

    Returns
    -------
    Expression
        A scalar.

    Examples
    --------
    >>> print(hp.tr_inv(np.diag([2, 4])).value.round(3))
    0.75
    """
    matrix = square_matrix(X, "tr_inv")
    if matrix.is_complex():
        return _halved(tr_inv, matrix)
    oracle = TraceOfInverse(Monomial(-1.0), matrix.shape[0])
    return Alias(EigenvalueSum("tr_inv", matrix, oracle), "tr_inv", matrix, sign=NONNEG)


def von_neumann_entr(X: Any, quad_approx: tuple[int, ...] = ()) -> Expression:
    """The von Neumann entropy -tr(X log X), which is the entropy of the eigenvalues.

    It is concave, and its domain is the positive semidefinite matrices. It is not monotone, so the argument must be
    affine.

    Parameters
    ----------
    X : Expression or array_like
        A square matrix. Only its symmetric or Hermitian part counts.
    quad_approx : tuple of int, default ()
        Accepted for compatibility with CVXPY, and ignored. The atom is always exact.

    Returns
    -------
    Expression
        A scalar.

    Examples
    --------
    Two eigenvalues of 1/2 give log 2:

    >>> print(hp.von_neumann_entr(np.eye(2) / 2).value.round(3))
    0.693
    """
    matrix = square_matrix(X, "von_neumann_entr")
    if matrix.is_complex():
        return _halved(von_neumann_entr, matrix)
    oracle = Spectral(NegativeEntropy(), matrix.shape[0])
    return EigenvalueSum("von_neumann_entr", matrix, oracle, Convexity.CONCAVE)


def lambda_sum_largest(X: Any, k: float) -> Expression:
    """The sum of the k largest eigenvalues of a symmetric matrix.

    It is convex, and is defined everywhere. It is not monotone in the entries, so the argument must be affine.

    Parameters
    ----------
    X : Expression or array_like
        A square matrix, or a stack of them along the leading axes. Only its symmetric or Hermitian part counts.
    k : float
        How many eigenvalues to add: a fixed, positive number. Its fractional part counts that fraction of the next one.

    Returns
    -------
    Expression
        A scalar.

    Examples
    --------
    >>> print(hp.lambda_sum_largest(np.diag([3, 1, 7]), 2).value.round(3))
    10.0
    """
    count = positive_count(k)
    matrices = as_expression(X)
    if matrices.ndim > 2:
        stack_shape = matrices.shape[:-2]
        sums = [lambda_sum_largest(matrices[index], count) for index in np.ndindex(stack_shape)]
        return hstack(sums).reshape(stack_shape, "C")
    matrix = square_matrix(matrices, "An eigenvalue")
    if matrix.is_real():
        return LargestEigenvalues(matrix, count)
    if count == 1:
        return Alias(LargestEigenvalues(real_embedding(matrix), count), "lambda_max", matrix)
    return Alias(LargestEigenvalues(real_embedding(matrix), 2 * count) / 2, "lambda_sum_largest", matrix, k)


def lambda_sum_smallest(X: Any, k: float) -> Expression:
    """The sum of the k smallest eigenvalues of a symmetric matrix.

    It is concave, and is defined everywhere. It is not monotone in the entries, so the argument must be affine.

    Parameters
    ----------
    X : Expression or array_like
        A square matrix, or a stack of them along the leading axes. Only its symmetric or Hermitian part counts.
    k : float
        How many eigenvalues to add: a fixed, positive number. Its fractional part counts that fraction of the next one.

    Returns
    -------
    Expression
        A scalar.

    Examples
    --------
    >>> print(hp.lambda_sum_smallest(np.diag([3, 1, 7]), 2).value.round(3))
    4.0
    """
    matrix = as_expression(X)
    return Alias(-lambda_sum_largest(-matrix, k), "lambda_sum_smallest", matrix, k)


def lambda_max(A: Any) -> Expression:
    """The largest eigenvalue of a symmetric matrix.

    It is convex, and is defined everywhere. It is not monotone in the entries, so the argument must be affine.

    Parameters
    ----------
    A : Expression or array_like
        A square matrix, or a stack of them along the leading axes. Only its symmetric or Hermitian part counts.

    Returns
    -------
    Expression
        A scalar.

    Examples
    --------
    >>> print(hp.lambda_max(np.array([[2, 1], [1, 2]])).value.round(3))
    3.0
    """
    return lambda_sum_largest(A, 1)


def lambda_min(X: Any) -> Expression:
    """The smallest eigenvalue of a symmetric matrix.

    It is concave, and is defined everywhere. It is not monotone in the entries, so the argument must be affine.

    Parameters
    ----------
    X : Expression or array_like
        A square matrix, or a stack of them along the leading axes. Only its symmetric or Hermitian part counts.

    Returns
    -------
    Expression
        A scalar.

    Examples
    --------
    >>> print(hp.lambda_min(np.array([[2, 1], [1, 2]])).value.round(3))
    1.0
    """
    matrix = as_expression(X)
    return Alias(-lambda_max(-matrix), "lambda_min", matrix)


def sigma_max(A: Any) -> Expression:
    """The spectral norm of a matrix: its largest singular value.

    It is convex and nonnegative, and is defined everywhere. It is not monotone, so the argument must be affine.

    Parameters
    ----------
    A : Expression or array_like
        A matrix of any shape. A vector counts as one column.

    Returns
    -------
    Expression
        A scalar.

    Examples
    --------
    >>> print(hp.sigma_max(np.diag([3, -4])).value.round(3))
    4.0
    """
    matrix = as_matrix(A)
    return Alias(lambda_max(_symmetric_dilation(matrix)), "sigma_max", matrix, sign=NONNEG)


def normNuc(A: Any) -> Expression:
    """The nuclear norm of a matrix: the sum of its singular values.

    It is convex and nonnegative, and is defined everywhere. It is not monotone, so the argument must be affine.

    Parameters
    ----------
    A : Expression or array_like
        A matrix of any shape. A vector counts as one column.

    Returns
    -------
    Expression
        A scalar.

    Examples
    --------
    >>> print(hp.normNuc(np.diag([3, -4])).value.round(3))
    7.0
    """
    matrix = as_matrix(A)
    if matrix.is_complex():
        return _halved(normNuc, matrix)
    meaning = EigenvalueSum("normNuc", _symmetric_dilation(matrix), NuclearNorm(*matrix.shape))
    return Alias(meaning, "normNuc", matrix, sign=NONNEG)


def _halved(atom: Callable[[Expression], Expression], matrix: Expression) -> Expression:
    """Return a sum over the eigenvalues or singular values of a complex matrix, as half of that for its embedding."""
    return Alias(atom(real_embedding(matrix)) / 2, atom.__name__, matrix)


def _symmetric_dilation(matrix: Expression) -> Expression:
    """Return [[0, A], [A', 0]], whose eigenvalues are the singular values of A, their negatives, and zeros."""
    height, width = matrix.shape
    return bmat([[np.zeros((height, height)), matrix], [matrix.H, np.zeros((width, width))]])


class EigenvalueSum(Atom):
    """The sum of a scalar function over the eigenvalues of a matrix, as computed by the given oracle."""

    _value_sign = ANY_SIGN

    def __init__(
        self, name: str, matrix: Expression, oracle: Function, convexity: Convexity = Convexity.CONVEX
    ) -> None:
        self._name = name
        self.function = oracle
        self.convexity = convexity
        super().__init__((), matrix)

    def _oracle(self) -> Function:
        return self.function


class LargestEigenvalues(Atom):
    """The sum of the `count` largest eigenvalues. With a count of one, it is the node of `lambda_max`."""

    _value_sign = ANY_SIGN

    def __init__(self, matrix: Expression, count: float) -> None:
        self.count = count
        if count == 1:
            self._name = "lambda_max"
        else:
            self._name = "lambda_sum_largest"
            self._printed_options = (f"{count:g}",)
        super().__init__((), matrix)

    def evaluate(self, *values: Any) -> Any:
        matrix = values[0]
        descending = np.linalg.eigvalsh(matrix + matrix.T)[::-1] / 2
        return descending @ weights_by_rank(self.count, np.arange(len(matrix)))

    def jacobian(self, values: Sequence[Array], position: int) -> ExplicitMatrix:
        """The gradient is the sum of v v' over the eigenvectors v of the eigenvalues that count."""
        matrix = values[0]
        _, eigenvectors = np.linalg.eigh(matrix + matrix.T)
        largest_first = eigenvectors[:, ::-1]
        weights = weights_by_rank(self.count, np.arange(len(matrix)))
        return ((largest_first * weights) @ largest_first.T).reshape(1, -1)

    def _define(self) -> Definition:
        """Define the sum as the minimum over t of k t plus the sum of the positive eigenvalues of X - t I."""
        matrix = self.args[0]
        order = matrix.shape[0]
        t = Variable()
        shifted = matrix - t * np.eye(order)
        if self.count >= order:
            return trace(matrix), []
        if self.count <= 1:
            # The best t is then the largest eigenvalue, so a matrix inequality does.
            return self.count * t, [shifted << 0]
        positive_part = Piecewise(0.0, 1.0)
        return self.count * t + EigenvalueSum("trace_pos", shifted, Spectral(positive_part, order)), []
