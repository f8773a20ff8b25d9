"""Cone constraints. Each is made of ordinary constraints on atoms, so it lowers as those would."""

from __future__ import annotations

from typing import Any

import numpy as np

from hpmodel.atoms.atom import Atom
from hpmodel.atoms.entropy import NegativeEntropy, PerspectiveOf
from hpmodel.atoms.powers import Monomial
from hpmodel.atoms.quadratic import EuclideanNorm
from hpmodel.backend.functions.epigraph import Epigraph
from hpmodel.backend.functions.function import Function
from hpmodel.backend.functions.norms import Norm
from hpmodel.backend.functions.perspective import Perspective
from hpmodel.backend.linear.arrays import Array
from hpmodel.constraints import CompoundConstraint, Slopes
from hpmodel.expressions.algebra import multiply
from hpmodel.expressions.expression import Expression
from hpmodel.expressions.leaves import Variable
from hpmodel.expressions.rearrange import as_expression

_UNIT_SUM = 1e-6  # how far the exponents of a power cone may add up from one


def _distances(function: Function, arguments: Array, levels: Array) -> Array:
    """From each point to the function's epigraph."""
    epigraph, point = Epigraph(function), np.concatenate([arguments.ravel(), levels.ravel()])
    with np.errstate(all="ignore"):
        return np.sqrt(epigraph.row_sums((point - epigraph.prox(point, np.ones(levels.size))[0]) ** 2))


def _alike(name: str, *given: Any) -> list[Expression]:
    args = [as_expression(each) for each in given]
    if len({arg.shape for arg in args if arg.size > 1}) > 1 or len({arg.size for arg in args}) > 1:
        raise ValueError(f"{name} needs arguments of one shape, not {', '.join(str(arg.shape) for arg in args)}.")
    return args


def _by_cones(name: str, matrix: Expression, count: int, axis: int) -> Expression:
    """The argument with one row for each cone."""
    fits = matrix.shape[1 - axis] == count if matrix.ndim == 2 and axis in (0, 1) else matrix.ndim < 2 and not axis
    if not fits or (matrix.ndim < 2 and count > 1):
        raise ValueError(f"{name} cannot pair {count} levels with the shape {matrix.shape} along axis {axis}.")
    return matrix if axis else matrix.T.reshape((count, -1), "C")


class SOC(CompoundConstraint):
    """The norm of each column of X is at most its entry of t; of each row for axis=1."""

    def __init__(self, t: Any, X: Any, axis: int = 0, constr_id: int | None = None) -> None:
        levels, matrix, self.axis = as_expression(t).flatten(), as_expression(X), axis
        self._norms = EuclideanNorm(_by_cones("SOC", matrix, levels.size, axis), axis=1)
        super().__init__([levels, matrix], [self._norms <= levels], levels.shape)

    @property
    def residual(self) -> Any:
        levels, rows = self.args[0].value, self._norms.args[0].value
        if levels is None or rows is None:
            return None
        distances = _distances(Norm(rows.shape[1]), rows, levels)
        return distances if self.args[1].ndim == 2 else distances[0]

    def assembled(self, slopes: Slopes) -> Any:
        prices = self.parts[0].dual_value
        rows = -_slopes_of(self._norms, prices, slopes).reshape(len(prices), -1)
        return [prices, rows if self.axis else rows.T if self.args[1].ndim else rows[0, 0]]


class ExpCone(CompoundConstraint):
    """y exp(x / y) <= z for each entry, with y >= 0."""

    def __init__(self, x: Any, y: Any, z: Any, constr_id: int | None = None) -> None:
        self.x, self.y, self.z = args = _alike("ExpCone", x, y, z)
        self._entropies = PerspectiveOf(NegativeEntropy(), self.y.flatten(), self.z.flatten())
        super().__init__(args, [self._entropies <= -self.x.flatten()], (3 * self.x.size,))

    @property
    def residual(self) -> Any:
        x, y, z = (arg.flatten().value for arg in self.args)
        if x is None or y is None or z is None:
            return None
        return np.linalg.norm(_distances(Perspective(NegativeEntropy()), np.column_stack([y, z]), -x))

    def assembled(self, slopes: Slopes) -> Any:
        prices = self.parts[0].dual_value
        duals = prices, *_slopes_of(self._entropies, prices, slopes).reshape(-1, 2).T
        return [-dual.reshape(arg.shape, order="F") for dual, arg in zip(duals, self.args)]


def _shortfall(bases: Array, exponents: Array, levels: Array) -> Any:
    """By how much a power cone's inequalities fail, with one row of bases for each cone."""
    means = np.prod(np.maximum(bases, 0) ** exponents, axis=1)
    return np.linalg.norm(np.maximum(np.maximum(np.abs(levels) - means, -bases.min(axis=1)), 0))


class PowCone3D(CompoundConstraint):
    """x^alpha y^(1 - alpha) >= |z| for each entry, with x, y >= 0."""

    def __init__(self, x: Any, y: Any, z: Any, alpha: Any, constr_id: int | None = None) -> None:
        self.x, self.y, self.z = args = _alike("PowCone3D", x, y, z)
        self.alpha = as_expression(alpha)
        if self.alpha.has_parameters or not self.alpha.is_constant() or self.alpha.size not in (1, self.x.size):
            raise ValueError("The exponents of PowCone3D must be fixed numbers: one, or one for each cone.")
        self._exponents = np.broadcast_to(self.alpha.flatten().value, self.x.size)
        if not ((self._exponents > 0) & (self._exponents < 1)).all():
            raise ValueError("The exponents of PowCone3D must lie strictly between 0 and 1.")
        self._groups, parts = [], []
        for exponent in np.unique(self._exponents):
            chosen = np.flatnonzero(self._exponents == exponent)
            first, second, level = (arg.flatten()[chosen] for arg in args)
            negated_means = PerspectiveOf(Monomial(float(exponent)), first, second)
            self._groups.append((chosen, negated_means))
            parts += [negated_means <= level, negated_means <= -level]
        super().__init__(args, parts, (3 * self.x.size,))

    @property
    def residual(self) -> Any:
        x, y, z = (arg.flatten().value for arg in self.args)
        if x is None or y is None or z is None:
            return None
        return _shortfall(np.column_stack([x, y]), np.column_stack([self._exponents, 1 - self._exponents]), z)

    def assembled(self, slopes: Slopes) -> Any:
        duals = np.empty((3, self.x.size))
        for (chosen, atom), below, above in zip(self._groups, self.parts[0::2], self.parts[1::2]):
            duals[:2, chosen] = -_slopes_of(atom, below.dual_value + above.dual_value, slopes).reshape(-1, 2).T
            duals[2, chosen] = below.dual_value - above.dual_value
        return [dual.reshape(arg.shape, order="F") for dual, arg in zip(duals, self.args)]


class PowConeND(CompoundConstraint):
    """The product of W^alpha over each column is at least |z|, with W >= 0; over each row for axis=1."""

    def __init__(self, W: Any, z: Any, alpha: Any, axis: int = 0, constr_id: int | None = None) -> None:
        self.W, self.z, self.alpha, self.axis = as_expression(W), as_expression(z), as_expression(alpha), axis
        levels = self.z.flatten()
        self._bases = _by_cones("PowConeND", self.W, levels.size, axis)
        if self.alpha.has_parameters or not self.alpha.is_constant() or self.alpha.shape != self.W.shape:
            raise ValueError(f"The exponents of PowConeND must be fixed numbers of shape {self.W.shape}.")
        self._exponents = _by_cones("PowConeND", self.alpha, levels.size, axis).value
        if self._exponents.min() <= 0 or np.abs(self._exponents.sum(axis=1) - 1).max() > _UNIT_SUM:
            raise ValueError("The exponents of PowConeND must be positive, and add up to one in each cone.")
        means = Variable(levels.size)
        self._entropies = PerspectiveOf(NegativeEntropy(), means[:, None], self._bases)
        parts = [-means <= levels, levels <= means, multiply(self._exponents, self._entropies).sum(axis=1) <= 0]
        super().__init__([self.W, levels], parts, (self._bases.shape[1] + 1, levels.size))

    @property
    def residual(self) -> Any:
        bases, levels = self._bases.value, self.args[1].value
        return None if bases is None or levels is None else _shortfall(bases, self._exponents, levels)

    def assembled(self, slopes: Slopes) -> Any:
        rows = -slopes[id(self._entropies)][1::2].reshape(self._bases.shape)
        bases = rows if self.axis else rows.T
        return [
            np.squeeze(bases) if bases.shape[-1] == 1 else bases,
            self.parts[0].dual_value - self.parts[1].dual_value,
        ]


def _slopes_of(atom: Atom, prices: Array, slopes: Slopes) -> Array:
    """The Lagrangian's slope in the atom's argument. A constant atom was never lowered, so it has a subgradient."""
    return slopes[id(atom)] if id(atom) in slopes else atom.subgradient(prices)
