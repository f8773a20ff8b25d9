"""Atoms for geometric programs. They are neither convex nor concave, so a model that has one needs `gp=True`.

`canon/rewrites/log_log_rules.py` gives each its convex form in the logarithms of its argument.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from numpy.lib.array_utils import normalize_axis_index

from hpmodel.atoms.atom import Alias, Atom, Elementwise, Reduction
from hpmodel.atoms.checks import square_matrix
from hpmodel.atoms.stacking import hstack
from hpmodel.backend.linear.arrays import Array, ExplicitMatrix
from hpmodel.expressions.algebra import matmul, multiply
from hpmodel.expressions.expression import ANY_SIGN, NONNEG, Convexity, Expression, Sign
from hpmodel.expressions.rearrange import Axis, as_expression, as_rows, positions


def prod(expr: Any, axis: Axis = None, keepdims: bool = False) -> Expression:
    """The product of the entries.

    For positive entries it is log-log affine and increasing.

    Parameters
    ----------
    expr : Expression, array_like or list
        The factors. A list of expressions is joined by `hstack`.
    axis : int or tuple of int, optional
        The axes to reduce. By default all are reduced.
    keepdims : bool, default False
        Whether the reduced axes stay, with length one.

    Returns
    -------
    Expression
        The products.

    Examples
    --------
    >>> sides = hp.Variable(2, pos=True)
    >>> problem = hp.Problem(hp.Maximize(hp.prod(sides)), [hp.sum(sides) <= 6])
    >>> print(f"{problem.solve(gp=True):.3f}")
    9.000
    """
    return Prod(hstack(expr) if isinstance(expr, list) else expr, axis, keepdims)


def cumprod(expr: Any, axis: int | None = 0) -> Expression:
    """The running products along an axis.

    For positive entries it is log-log affine and increasing.

    Parameters
    ----------
    expr : Expression or array_like
        The factors.
    axis : int or None, default 0
        The axis along which the products run. None flattens the expression first.

    Returns
    -------
    Expression
        Entry i is the product of the entries up to and including i.

    Examples
    --------
    >>> print(hp.cumprod([1, 2, 3]).value)
    [1. 2. 6.]
    """
    x = as_expression(expr)
    factors = x.flatten("C") if axis is None or x.ndim == 0 else x
    return RunningProduct(factors, normalize_axis_index(axis or 0, factors.ndim))


def one_minus_pos(x: Any) -> Expression:
    """The difference 1 - x of each entry, for 0 < x < 1.

    It is log-log concave and decreasing.

    Parameters
    ----------
    x : Expression or array_like
        The argument.

    Returns
    -------
    Expression
        An expression of the same shape.

    Examples
    --------
    >>> x = hp.Variable(pos=True)
    >>> print(f"{hp.Problem(hp.Maximize(x * hp.one_minus_pos(x))).solve(gp=True):.3f}")
    0.250
    """
    return OneMinus(x)


def diff_pos(x: Any, y: Any) -> Expression:
    """The difference x - y of each pair of entries, for x > y > 0.

    It is log-log concave, increasing in x and decreasing in y.

    Parameters
    ----------
    x, y : Expression or array_like
        The arguments, which broadcast as in NumPy.

    Returns
    -------
    Expression
        The differences.

    Examples
    --------
    >>> print(hp.diff_pos(4, [1, 3]).value)
    [3. 1.]
    """
    x = as_expression(x)
    y = as_expression(y)
    return Alias(multiply(x, one_minus_pos(y / x)), "diff_pos", x, y)


def gmatmul(A: Any, X: Any) -> Expression:
    """The geometric matrix product exp(A log X), whose rows are monomials with the exponents in A.

    For a positive X it is log-log affine. It is increasing if A is nonnegative, and decreasing if A is nonpositive.

    Parameters
    ----------
    A : array_like, sparse array or Parameter
        The exponents, with one row for each monomial.
    X : Expression
        A positive vector or matrix.

    Returns
    -------
    Expression
        An expression with the shape of `A @ X`.

    Examples
    --------
    >>> x = hp.Variable(2, pos=True, value=[2, 3])
    >>> print(hp.gmatmul(np.array([[2, 1], [-1, 0]]), x).value.round(3))
    [12.   0.5]
    """
    exponents = as_expression(A)
    bases = as_expression(X)
    if not exponents.is_constant():
        raise ValueError(f"The exponents of gmatmul must be constant, and {exponents} is not.")
    if not bases.is_nonneg():
        raise ValueError(f"The second argument of gmatmul must be positive, and {bases} is not known to be.")
    return GeometricProduct(matmul(exponents, bases).shape, exponents, bases)


def pf_eigenvalue(X: Any) -> Expression:
    """The Perron-Frobenius eigenvalue of a positive matrix, which is its spectral radius.

    It is log-log convex and increasing.

    Parameters
    ----------
    X : Expression or array_like
        A square matrix with positive entries.

    Returns
    -------
    Expression
        A scalar.

    Examples
    --------
    >>> print(f"{hp.pf_eigenvalue(np.array([[1, 4], [1, 1]])).value:.3f}")
    3.000
    """
    return PerronEigenvalue((), square_matrix(X, "pf_eigenvalue"))


def eye_minus_inv(X: Any) -> Expression:
    """The inverse of I - X, for a positive matrix whose spectral radius is below one.

    It is the sum of all powers of X. Each entry is log-log convex and increasing.

    Parameters
    ----------
    X : Expression or array_like
        A square matrix with positive entries.

    Returns
    -------
    Expression
        A matrix of the same shape.

    Examples
    --------
    >>> print(hp.eye_minus_inv(np.full((2, 2), 0.25)).value.round(3))
    [[1.5 0.5]
     [0.5 1.5]]
    """
    matrix = square_matrix(X, "eye_minus_inv")
    return NeumannSeries(matrix.shape, matrix)


def resolvent(X: Any, s: Any) -> Expression:
    """The inverse of s I - X, for a positive matrix whose spectral radius is below s.

    Each entry is log-log convex, increasing in X and decreasing in s.

    Parameters
    ----------
    X : Expression or array_like
        A square matrix with positive entries.
    s : Expression or float
        A positive scalar.

    Returns
    -------
    Expression
        A matrix of the same shape as X.

    Examples
    --------
    >>> print(hp.resolvent(np.full((2, 2), 0.5), 2).value.round(3))
    [[0.75 0.25]
     [0.25 0.75]]
    """
    matrix = square_matrix(X, "resolvent")
    s = as_expression(s)
    return Alias(eye_minus_inv(matrix / s) / s, "resolvent", matrix, s)


class LogLogAtom(Atom):
    """The base of the nodes here. Those of a constant argument have a value, and so may enter any model."""

    convexity = Convexity.NEITHER

    def derive_sign(self) -> Sign:
        return NONNEG if self.args[-1].is_nonneg() else ANY_SIGN


def _products_of_the_others(rows: Array) -> Array:
    """Return, for each entry, the product of the others in its row. It does not divide, so zeros do no harm."""
    ones = np.ones((len(rows), 1))
    before = np.cumprod(np.hstack([ones, rows[:, :-1]]), axis=1)
    after = np.cumprod(np.hstack([ones, rows[:, :0:-1]]), axis=1)[:, ::-1]
    return before * after


class Prod(LogLogAtom, Reduction):
    """The node of `prod`."""

    _name = "prod"

    def evaluate(self, *values: Any) -> Any:
        return np.prod(values[0], self.axis).reshape(self.shape)

    def jacobian(self, values: Sequence[Array], position: int) -> ExplicitMatrix:
        return self._jacobian_from_rows(_products_of_the_others(as_rows(values[0], self.axis)))


class RunningProduct(LogLogAtom):
    """The node of `cumprod`."""

    _name = "cumprod"

    def __init__(self, x: Expression, axis: int) -> None:
        self.axis = axis
        super().__init__(x.shape, x)

    def evaluate(self, *values: Any) -> Any:
        return np.cumprod(values[0], self.axis)

    def jacobian(self, values: Sequence[Array], position: int) -> ExplicitMatrix:
        rows = as_rows(values[0], self.axis)
        places = as_rows(positions(self.shape), self.axis)
        jacobian = sp.lil_array((self.size, self.size))
        for length in range(1, rows.shape[1] + 1):
            jacobian[places[:, [length - 1]], places[:, :length]] = _products_of_the_others(rows[:, :length])
        return jacobian.tocsr()


class OneMinus(LogLogAtom, Elementwise):
    """The node of `one_minus_pos`."""

    _name = "one_minus_pos"

    def evaluate(self, *values: Any) -> Any:
        return 1 - values[0]

    def jacobian(self, values: Sequence[Array], position: int) -> ExplicitMatrix:
        return -sp.eye_array(self.size, format="csr")


class GeometricProduct(LogLogAtom):
    """The node of `gmatmul`. Its arguments are the exponents A and the bases X."""

    _name = "gmatmul"
    takes_sparse = True

    def evaluate(self, *values: Any) -> Any:
        exponents, bases = values
        return np.exp(exponents @ np.log(bases))

    def jacobian(self, values: Sequence[Array], position: int) -> ExplicitMatrix:
        """The logarithm of the result is A log X, whose Jacobians by rows are Kronecker products."""
        exponents, bases = values[0], values[1]
        columns = np.reshape(bases, (len(bases), -1))
        rows = sp.csr_array(exponents.reshape(-1, len(bases)))
        if position == 0:
            of_logarithm = sp.kron(sp.eye_array(rows.shape[0]), np.log(columns).T)
        else:
            of_logarithm = sp.kron(rows, sp.eye_array(columns.shape[1])) @ sp.diags_array(1 / columns.ravel())
        return sp.csr_array(sp.diags_array(np.ravel(self.evaluate(exponents, bases))) @ of_logarithm)


class PerronEigenvalue(LogLogAtom):
    """The node of `pf_eigenvalue`."""

    _name = "pf_eigenvalue"

    def evaluate(self, *values: Any) -> Any:
        if not np.isfinite(values[0]).all():
            return np.inf
        return np.abs(np.linalg.eigvals(values[0])).max()

    def jacobian(self, values: Sequence[Array], position: int) -> ExplicitMatrix:
        """The gradient is u v' / u'v, for the left and right eigenvectors u and v."""
        eigenvalues, left_vectors, right_vectors = scipy.linalg.eig(values[0], left=True)
        largest = np.argmax(eigenvalues.real)
        left = left_vectors[:, largest].real
        right = right_vectors[:, largest].real
        return np.outer(left, right).reshape(1, -1) / (left @ right)


class NeumannSeries(LogLogAtom):
    """The node of `eye_minus_inv`."""

    _name = "eye_minus_inv"

    def evaluate(self, *values: Any) -> Any:
        try:
            return np.linalg.inv(np.eye(self.shape[0]) - values[0])
        except np.linalg.LinAlgError:
            return np.full(self.shape, np.inf)

    def jacobian(self, values: Sequence[Array], position: int) -> ExplicitMatrix:
        """With Y as the inverse, the derivative along E is Y E Y."""
        inverse = self.evaluate(values[0])
        return np.kron(inverse, inverse.T)
