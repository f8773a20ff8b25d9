"""The schedules of Theorems 4.1, 4.2 and 4.3, as corrected in docs/method.md. Throughout, s = 1 / tau - 1."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum
from typing import Protocol

import numpy as np

from hpmodel.backend.functions.smooth import Point
from hpmodel.backend.homotopy.model import QuadraticModel, Target
from hpmodel.backend.linear.arrays import Array
from hpmodel.backend.step import Step

RADIUS = 0.05  # beta
_SHIFT_REACH = np.sqrt(99 * RADIUS / 500) - 10 * RADIUS / 9  # Theta of Theorem 5.1
_LONGEST_PATH = 400  # tau0 is chosen so that Stage 2 takes about this many steps at most


def reach(rate: float = 1.0, step: int = 0) -> float:
    """Delta_k / (1 + Delta_k): how far x*(tau) may move in step k, for sigma = rate."""
    shrink = np.sqrt(rate) ** step
    allowed = (np.sqrt(rate - 0.01) / 10 - shrink / 18) * shrink
    return float(allowed / (1 + allowed))


@dataclass(frozen=True)
class Anchor:
    """Where the path starts: x0, and a subgradient xi0 of g there.

    Under Theorem 4.3 the linear and ridge terms count as part of g, though they are computed with f.
    """

    point: Point
    subgradient: Array
    quadratic_in_g: bool = False

    def target(self, stage: int, excess: float, point: Point, accuracy: float, shift: float = 0.0) -> Target:
        tilt, stiffening = -excess * self.subgradient, None
        if self.quadratic_in_g:
            tilt, stiffening = tilt + excess * (point.smooth.linear + point.ridge_gradient), excess * point.smooth.ridge
        if shift:
            tilt = tilt - shift * self.residual
        return Target(stage, excess, tilt, stiffening, accuracy)

    @property
    def residual(self) -> Array:
        """grad f(x0) + xi0, whose norm is G."""
        return (self.point.loss_gradient if self.quadratic_in_g else self.point.gradient) + self.subgradient


class StronglyConvex:
    """Theorem 4.1: proximal gradient steps in the metric (L + mu) / 2, with s_k = s0 sigma^k."""

    def __init__(self, anchor: Anchor, smoothness: float, convexity: float, lipschitz: float) -> None:
        self.anchor, self.metric_level = anchor, (smoothness + convexity) / 2
        contraction = (smoothness - convexity) / (smoothness + convexity)  # omega
        pull = float(np.linalg.norm(anchor.residual))  # G
        spread = lipschitz + float(np.linalg.norm(anchor.subgradient))  # K
        self.excess = min(1.0, pull / spread) if spread > 0 else 0.0
        drift = self.excess * spread
        self.rate = contraction * (pull + drift) / (pull + contraction * drift) if pull > 0 else contraction
        self.path_radius = pull / convexity
        self.steps = 0

    def target(self, point: Point, error: float) -> Target:
        self.steps += 1
        target = self.anchor.target(2, self.excess * self.rate**self.steps, point, accuracy=0.0)
        return replace(target, bound=self.path_radius * self.rate**self.steps)

    def advance(self, model: QuadraticModel, step: Step) -> tuple[Point, float]:
        return model.point.smooth.at(step.z), 1.0


class Path(Protocol):
    first_excess: float

    def following(self, excess: float, point: Point, reach: float) -> float:
        """The next s."""


class LipschitzPath:
    """Theorem 4.2, for g that is Lipschitz in the local norm."""

    def __init__(self, lipschitz: float) -> None:
        self.lipschitz = lipschitz
        self.first_excess = min(1.0, _LONGEST_PATH * reach() / (2 * lipschitz)) if lipschitz > 0 else 0.0

    def following(self, excess: float, point: Point, reach: float) -> float:
        return max(0.0, excess - reach / (2 * self.lipschitz))


class BarrierPath:
    """Theorem 4.3. The constant c0 bounds the local norm of xi0 along the path; it is measured at each iterate."""

    def __init__(self, parameter: float, subgradient_norm: Callable[[Point], float], start: Point) -> None:
        self.parameter, self.subgradient_norm = parameter, subgradient_norm
        self.first_excess = min(1.0, float(np.expm1(_LONGEST_PATH * reach() / self._speed(start))))

    def _speed(self, point: Point) -> float:
        return np.sqrt(self.parameter) + self.subgradient_norm(point) / (1 - RADIUS)

    def following(self, excess: float, point: Point, reach: float) -> float:
        return max(0.0, (1 + excess) / (1 + reach / self._speed(point)) - 1)


class FirstStage(Enum):
    DAMPED_NEWTON = "damped proximal Newton steps"
    SMALL_TAU = "none needed: g is strongly convex, and tau0 is small enough"
    SECOND_HOMOTOPY = "a second homotopy, since f is strongly convex"


class SelfConcordant:
    """Theorems 4.2 and 4.3: Stage 1 reaches the path, full Newton steps follow it, and Stage 3 refines at tau = 1.

    The theorems speak of c * F, where c = `standardiser` makes f standard self-concordant. `convexity` is that of
    g for SMALL_TAU and that of f for SECOND_HOMOTOPY, before this scaling.
    """

    def __init__(
        self,
        anchor: Anchor,
        path: Path,
        standardiser: float,
        first_stage: FirstStage = FirstStage.DAMPED_NEWTON,
        convexity: float = 0.0,
        largest_curvature: float = 0.0,
        rate: float = 1.0,
    ) -> None:
        self.anchor, self.path, self.unit, self.rate = anchor, path, np.sqrt(standardiser), rate
        self.first_stage, self.stage, self.excess = first_stage, 1, path.first_excess
        self.steps, self.decrement, self.shift = 0, np.inf, 0.0
        if first_stage is FirstStage.SMALL_TAU:
            pull = np.linalg.norm(anchor.residual) * self.unit * np.sqrt(largest_curvature)
            self.stage, self.excess = 2, max(float((1 + RADIUS) * pull / (RADIUS * convexity)) - 1, 0.0)
        elif first_stage is FirstStage.SECOND_HOMOTOPY:
            self.shift, self.shift_step = 1.0, shift_step(anchor, standardiser, convexity)

    def bound(self, step: int) -> float:
        """On the local distance from x_k to x*(tau_k), k steps into Stage 2."""
        return RADIUS * self.rate**step

    def target(self, point: Point, error: float) -> Target:
        accuracy = self.bound(self.steps) / 113
        if self.stage == 1 and self.first_stage is FirstStage.SECOND_HOMOTOPY:
            self.shift = max(0.0, self.shift - self.shift_step)
        elif self.stage == 2 and self.excess > 0:
            self.excess = self.path.following(self.excess, point, reach(self.rate, self.steps))
            self.steps += 1
        elif self.stage > 1:
            self.stage, accuracy = 3, min(accuracy, self.decrement**2 / 113)
        target = self.anchor.target(self.stage, self.excess, point, accuracy / self.unit, self.shift)
        return replace(target, bound=self.bound(self.steps) if self.stage > 1 else None)

    def advance(self, model: QuadraticModel, step: Step) -> tuple[Point, float]:
        self.decrement, length = self.unit * step.decrement, 1.0
        if self.stage == 1 and self.first_stage is FirstStage.DAMPED_NEWTON:
            # A decrement this small puts x, and so the end of the full step, within beta of the path.
            if self.decrement > 0.9 * RADIUS:
                length = 0.9 / (1 + 0.9 * self.decrement)  # with delta = zeta / 10
            else:
                self.stage = 2
        elif self.stage == 1 and self.shift == 0:
            self.stage = 2
        return model.point.smooth.at(step.z if length == 1 else model.x + length * (step.z - model.x)), length


def shift_step(anchor: Anchor, standardiser: float, convexity: float) -> float:
    """How far t falls in each step of the second homotopy: Theta / (M0 (1 + Theta))."""
    pull = float(np.linalg.norm(anchor.residual)) * np.sqrt(standardiser / convexity)
    return _SHIFT_REACH / (max(pull, 1e-300) * (1 + _SHIFT_REACH))
