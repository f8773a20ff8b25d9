"""Nesterov and Todd's scaling W of each symmetric cone: W s and W^-T z are the same point, called the middle."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from hpmodel.backend.functions.cones import ConeKind, triangle
from hpmodel.backend.linear.arrays import Array
from hpmodel.backend.linear.systems import least_eigenvalue
from hpmodel.backend.solvers.conic.program import ConeBlock


class Scaling(ABC):
    """For one block of equal cones. Vectors are the block's own rows."""

    identity: Array
    middle: Array
    products: Array  # the eigenvalues of s z, a row for each cone

    def __init__(self, block: ConeBlock) -> None:
        self.rows, self.count, self.log_weights = block.rows, len(block.log_weights), block.log_weights[:, None]

    @abstractmethod
    def update(self, s: Array, z: Array) -> None:
        """Raises `LinAlgError` unless both are inside the cones."""

    @abstractmethod
    def scale(self, v: Array) -> Array:
        """W v."""

    def unscale(self, v: Array) -> Array:
        """W' v."""
        return self.scale(v)

    def confined(self, z: Array) -> Array:
        """The nearest point of the subspace that z must stay in."""
        return z

    @abstractmethod
    def centring(self, target: float, steps: tuple[Array, Array] | None) -> Array:
        """The sum of the scaled steps that takes s z to the target plus the log weights, given a forecast of them."""

    @abstractmethod
    def least(self, v: Array) -> float:
        """The least eigenvalue."""

    @abstractmethod
    def shrinkage(self, step: Array) -> float:
        """The inverse of the longest multiple of a scaled step that keeps the middle in the cones."""


def _require_positive(*numbers: Array) -> None:
    if not all(each.min() > 0 for each in numbers):
        raise np.linalg.LinAlgError


class Orthant(Scaling):
    def __init__(self, block: ConeBlock) -> None:
        super().__init__(block)
        self.identity = np.ones(self.count)

    def update(self, s: Array, z: Array) -> None:
        _require_positive(s, z)
        self.products, self.stiffness = (s * z)[:, None], z / s
        self.middle, self.factors = np.sqrt(self.products[:, 0]), np.sqrt(self.stiffness)

    def scale(self, v: Array) -> Array:
        return self.factors * v

    def centring(self, target: float, steps: tuple[Array, Array] | None) -> Array:
        wanted = self.log_weights[:, 0] + target - (0.0 if steps is None else steps[0] * steps[1])
        return wanted / self.middle - self.middle

    def least(self, v: Array) -> float:
        return float(v.min())

    def shrinkage(self, step: Array) -> float:
        return -self.least(step / self.middle)


def _dots(first: Array, second: Array) -> Array:
    return np.einsum("ij,ij->i", first, second)


def _determinants(points: Array) -> Array:
    heads, lengths = points[:, 0], np.sqrt(_dots(points[:, 1:], points[:, 1:]))
    _require_positive(heads - lengths)
    return (heads - lengths) * (heads + lengths)


def _boosted(unit: Array, v: Array) -> Array:
    """The hyperbolic rotation that takes the identity to a point of determinant one, applied to v."""
    head = _dots(unit, v)
    image = v + unit * ((head + v[:, 0]) / (1 + unit[:, 0]))[:, None]
    image[:, 0] = head
    return image


class SecondOrder(Scaling):
    """W'W is (2 u u' - J) * factor^2, with J = diag(1, -1, ..., -1) and u = `unit`."""

    def __init__(self, block: ConeBlock) -> None:
        super().__init__(block)
        self.shape = self.count, block.cone.width
        self.signs = np.where(np.arange(block.cone.width), -1.0, 1.0)
        self.identity = np.tile(self.signs > 0, self.count) * 1.0

    def update(self, s: Array, z: Array) -> None:
        s, z = s.reshape(self.shape), z.reshape(self.shape)
        primal, dual = np.sqrt(_determinants(s))[:, None], np.sqrt(_determinants(z))[:, None]
        self.products, self.determinants = _dots(s, z)[:, None], primal * dual
        self.unit = (self.signs * s / primal + z / dual) / np.sqrt(2 + 2 * self.products / self.determinants)
        self.factors = np.sqrt(dual / primal)
        self.middle = self.scale(s)

    def scale(self, v: Array) -> Array:
        return (self.factors * _boosted(self.unit, v.reshape(self.shape))).ravel()

    def centring(self, target: float, steps: tuple[Array, Array] | None) -> Array:
        middle, wanted = self.middle.reshape(self.shape), np.zeros(self.shape)
        if steps is not None:
            first, second = (step.reshape(self.shape) for step in steps)
            wanted = -first[:, :1] * second - second[:, :1] * first
            wanted[:, 0] = -_dots(first, second)
        wanted[:, 0] += target
        head = _dots(middle * self.signs, wanted)[:, None] / self.determinants
        quotient = (wanted - head * middle) / middle[:, :1]
        quotient[:, :1] = head
        return quotient.ravel() - self.middle

    def least(self, v: Array) -> float:
        v = v.reshape(self.shape)
        return float(np.min(v[:, 0] - np.sqrt(_dots(v[:, 1:], v[:, 1:]))))

    def shrinkage(self, step: Array) -> float:
        size = np.sqrt(self.determinants)
        return -self.least(
            _boosted(self.middle.reshape(self.shape) * self.signs / size, step.reshape(self.shape)) / size
        )


class Semidefinite(Scaling):
    """W takes S to T S T', and the middle is diagonal."""

    def __init__(self, block: ConeBlock) -> None:
        super().__init__(block)
        self.order = order = int(block.cone.parameter)
        packing = triangle(order)
        self.places, self.weights, self.lower = packing.places, packing.weights, packing.rows * order + packing.columns
        self.identity = np.tile(packing.rows == packing.columns, self.count) * 1.0
        self.diagonal = np.flatnonzero(self.identity)

    def matrices(self, v: Array) -> Array:
        entries = v.reshape(-1, len(self.weights)) / self.weights
        return entries.take(self.places, axis=1).reshape(-1, self.order, self.order)

    def packed(self, matrices: Array) -> Array:
        return (matrices.reshape(len(matrices), -1).take(self.lower, axis=1) * self.weights).ravel()

    def _factor(self, z: Array) -> Array:
        return np.linalg.cholesky(self.matrices(z))

    def update(self, s: Array, z: Array) -> None:
        factor = self._factor(z)
        self.products, basis = np.linalg.eigh(factor.swapaxes(1, 2) @ self.matrices(s) @ factor)
        _require_positive(self.products)
        rank, middle = self.products.shape[1], np.zeros((self.count, self.order))
        middle[:, :rank] = np.sqrt(self.products)
        self.spectrum, self.transposed = np.where(middle, middle, 1.0), np.zeros((self.count, self.order, self.order))
        np.matmul(factor, basis / np.sqrt(middle[:, None, :rank]), out=self.transposed[..., :rank])
        self.factors, self.middle = self.transposed.swapaxes(1, 2), np.zeros(len(s))
        self.middle[self.diagonal] = middle.ravel()

    def scale(self, v: Array) -> Array:
        return self.packed(self.factors @ self.matrices(v) @ self.transposed)

    def unscale(self, v: Array) -> Array:
        return self.packed(self.transposed @ self.matrices(v) @ self.factors)

    def centring(self, target: float, steps: tuple[Array, Array] | None) -> Array:
        wanted = -self.middle
        wanted[self.diagonal] += ((self.log_weights + target) / self.spectrum).ravel()
        if steps is None:
            return wanted
        product = self.matrices(steps[0]) @ self.matrices(steps[1])
        return wanted - self.packed(
            (product + product.swapaxes(1, 2)) / (self.spectrum[:, None] + self.spectrum[..., None])
        )

    def least(self, v: Array) -> float:
        return least_eigenvalue(self.matrices(v))

    def shrinkage(self, step: Array) -> float:
        roots = self.spectrum**-0.5
        return -least_eigenvalue(self.matrices(step) * roots[:, None] * roots[..., None])


def scaling_for(block: ConeBlock) -> Scaling:
    kinds = {ConeKind.NONNEGATIVE: Orthant, ConeKind.SECOND_ORDER: SecondOrder, ConeKind.SEMIDEFINITE: Semidefinite}
    return kinds[block.cone.kind](block)  # type: ignore[abstract]
