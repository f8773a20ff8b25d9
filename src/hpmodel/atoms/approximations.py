"""Functions that no cone describes. These are the approximations that CVXPY uses, so that models give its values."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from hpmodel.atoms.affine import bmat, kron, trace, vec
from hpmodel.atoms.atom import Alias, Atom, Definition, square_matrix
from hpmodel.atoms.entropy import entr
from hpmodel.atoms.exponential import log
from hpmodel.atoms.hinges import maximum, pos
from hpmodel.atoms.powers import square
from hpmodel.atoms.spectral import matrix_frac
from hpmodel.atoms.tensors import partial_trace
from hpmodel.backend.functions.spectral import divided_differences
from hpmodel.backend.linear.arrays import TINY, Array, ExplicitMatrix
from hpmodel.backend.linear.curvature import SpectralBlock
from hpmodel.expressions.expression import ANY_SIGN, Expression
from hpmodel.expressions.leaves import Variable
from hpmodel.expressions.rearrange import as_expression

# Knots and weights of squared hinges; then lines, as intercept and slope.
_NORMAL_TAIL = {3.0: 0.02301291, 2.0: 0.08070214, 1.0: 0.16411522, 0.0: 0.09003495, -1.0: 0.08200854}
_NORMAL_TAIL |= {-2.5: 0.01371543, -3.5: 0.04641081}
_GAMMA_LINES = {2.18382: -3.62887, 1.79241: -2.4902, 1.21628: -1.37035, 0.261474: -0.28904, 0.577216: -0.577216}
_GAMMA_LINES |= {-0.175517: 0.03649, -1.27572: 0.621514, -0.845568: 0.422784}
_EULER, _HALF_LOG_TWO_PI = 0.577216, 0.918939


def log_normcdf(x: Any) -> Expression:
    """Roughly the logarithm of the normal distribution function, for -4 < x < 4. Example: `log_normcdf(v)`."""
    x = as_expression(x)
    return Alias(
        -reduce(add, (weight * square(pos(knot - x)) for knot, weight in _NORMAL_TAIL.items())), "log_normcdf", x
    )


def loggamma(x: Any) -> Expression:
    """Roughly the logarithm of the gamma function, on x > 0. Example: `loggamma(v)`."""
    x = as_expression(x)
    near_zero, stirling = -_EULER * x - log(x), _HALF_LOG_TWO_PI - x - entr(x) - log(x) / 2
    return Alias(
        maximum(near_zero, stirling, *(level + slope * x for level, slope in _GAMMA_LINES.items())), "loggamma", x
    )


class QuantumRelativeEntropy(Atom):
    _name, _range = "quantum_rel_entr", ANY_SIGN

    def __init__(self, first: Expression, second: Expression, nodes: int, roots: int) -> None:
        self._nodes, self._roots = nodes, roots
        super().__init__((), first, second)

    def evaluate(self, *values: Any) -> Any:
        (first, left), (second, right) = (np.linalg.eigh(value + value.T) for value in values)
        first, second, overlaps = np.maximum(first / 2, 0), np.maximum(second / 2, TINY), (left.T @ right) ** 2
        return first @ (np.log(np.maximum(first, TINY)) - overlaps @ np.log(second))

    def jacobian(self, values: Sequence[Array], position: int) -> ExplicitMatrix:
        (first, left), (second, right) = (np.linalg.eigh((value + value.T) / 2) for value in values)
        if position:
            logarithm = SpectralBlock(right, divided_differences(second, np.log(second), 1 / second))
            return -logarithm.apply(values[0].ravel())[None]
        gradient = (left * (np.log(first) + 1)) @ left.T - (right * np.log(second)) @ right.T
        return gradient.reshape(1, -1)

    def _define(self) -> Definition:
        """After Fawzi, Saunderson and Parrilo: repeated square roots, and then Gauss's rule for the logarithm."""
        identity = np.eye(self.args[0].shape[0])
        base, mean, required = kron(self.args[0], identity), kron(identity, self.args[1]), []
        for _ in range(self._roots):
            root = Variable(base.shape, symmetric=True)
            required.append(bmat([[base, root], [root, mean]]) >> 0)
            mean = root
        nodes, weights = np.polynomial.legendre.leggauss(self._nodes)
        terms = (
            weight / node * (matrix_frac(vec(self.args[0]), (1 - node) * base + node * mean) - trace(self.args[0]))
            for node, weight in zip((nodes + 1) / 2, weights / 2)
        )
        return 2**self._roots * reduce(add, terms), required


def quantum_rel_entr(X: Any, Y: Any, quad_approx: tuple[int, int] = (3, 3)) -> Expression:
    """tr(X log X - X log Y), by quadrature and square roots.

    Example: `quantum_rel_entr(psd_wrap(S[:2, :2]), np.eye(2))`."""
    first, second = square_matrix(X, "quantum_rel_entr"), square_matrix(Y, "quantum_rel_entr")
    if first.shape != second.shape:
        raise ValueError(f"quantum_rel_entr cannot pair the shapes {first.shape} and {second.shape}.")
    return QuantumRelativeEntropy(first, second, *quad_approx)


def quantum_cond_entr(
    rho: Any, dims: tuple[int, int], sys: int = 0, quad_approx: tuple[int, int] = (3, 3)
) -> Expression:
    """The entropy of one of two subsystems, given the other.

    Example: `quantum_cond_entr(psd_wrap(S[:2, :2]), (2, 1))`."""
    state = square_matrix(rho, "quantum_cond_entr")
    if len(dims) != 2:
        raise ValueError(f"quantum_cond_entr needs two subsystems, not {len(dims)}.")
    rest = partial_trace(state, dims, sys)
    spread = kron(rest, np.eye(dims[1])) if sys else kron(np.eye(dims[0]), rest)
    return Alias(-quantum_rel_entr(state, spread, quad_approx), "quantum_cond_entr", state, dims)
