"""The certified schedules, whose every iterate obeys the bound of one of the paper's theorems.

    Theorem 4.1   f is smooth and strongly convex, g is Lipschitz     `StronglyConvex`
    Theorem 4.2   f is self-concordant, g is Lipschitz                `SelfConcordant` with `LipschitzRule`
    Theorem 4.3   f is a self-concordant barrier                      `SelfConcordant` with `BarrierRule`

The formulas use the extra weight s = 1 / tau - 1 in place of tau, and G = |grad f(x0) + xi0|. Some differ from the
printed ones, for the reasons that docs/method.md gives.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum
from typing import Protocol

import numpy as np

from hpmodel.backend.functions.smooth import Point
from hpmodel.backend.homotopy.model import QuadraticModel, Target
from hpmodel.backend.linear.arrays import TINY, Array
from hpmodel.backend.step import Step

# This is beta of Theorems 4.2 and 4.3, which keep every iterate within this local distance of the path.
RADIUS = 0.05

# Those theorems ask that each subproblem's accuracy delta be at most the distance from the path over this number.
_ACCURACY_DIVISOR = 113

# This is Theta of Theorem 5.1, which bounds how far the solution may move in one step of the second homotopy.
_THETA = np.sqrt(99 * RADIUS / 500) - 10 * RADIUS / 9

# The damped steps of Section 5.1 allow an error of a tenth of the decrement, which leaves this fraction of it.
_TRUSTED_FRACTION = 0.9

# The first extra weight is at most this, so that tau0 is at least one half.
_LARGEST_FIRST_WEIGHT = 1.0

# The first extra weight is lowered further if Stage 2 would otherwise take more than about this many steps.
_LONGEST_PATH = 400


def allowed_path_move(rate: float = 1.0, step: int = 0) -> float:
    """Return Delta_k / (1 + Delta_k), which is how far x*(tau) may move in step k in the local norm.

    Theorems 4.2 and 4.3 define Delta_k = (sqrt(sigma - 0.01) / 10 - q / 18) q, with q = sqrt(sigma)^k.
    Here sigma is the rate.
    """
    q = np.sqrt(rate) ** step
    delta = (np.sqrt(rate - 0.01) / 10 - q / 18) * q
    return float(delta / (1 + delta))


@dataclass(frozen=True)
class Anchor:
    """The start of the path (Section 3.1).

    Attributes
    ----------
    point, subgradient
        The point x0, and the subgradient xi0 of g there.
    quadratic_in_g
        Whether the linear and ridge terms count as part of g, although they are computed with f. Theorem 4.3 needs
        this, since they are no part of a barrier.
    """

    point: Point
    subgradient: Array
    quadratic_in_g: bool = False

    @property
    def residual(self) -> Array:
        """The vector grad f(x0) + xi0, whose norm is G."""
        gradient = self.point.loss_gradient if self.quadratic_in_g else self.point.gradient
        return gradient + self.subgradient

    def target(self, stage: int, extra_weight: float, point: Point, accuracy: float, t: float = 0.0) -> Target:
        """Return the target for a step from the point. Here t is the parameter of the second homotopy (Section 5.3)."""
        gradient_shift = -extra_weight * self.subgradient
        diagonal_shift = None
        if self.quadratic_in_g:
            # The model holds these terms once already, as part of f, and so lacks only their extra weight.
            gradient_shift = gradient_shift + extra_weight * (point.smooth.linear + point.ridge_gradient)
            diagonal_shift = extra_weight * point.smooth.ridge
        if t != 0:
            gradient_shift = gradient_shift - t * self.residual
        return Target(stage, extra_weight, gradient_shift, diagonal_shift, accuracy)


class StronglyConvex:
    """The schedule of Theorem 4.1, for an f that is L-smooth and mu-strongly convex, and a g that is L_g-Lipschitz.

    It takes exact proximal gradient steps in the metric H = (L + mu) / 2. Each contracts distances by the factor
    omega = (L - mu) / (L + mu). Any start will do, so there is no Stage 1. With K = L_g + |xi0|,

        s_k = s0 sigma^k,    sigma = omega (G + s0 K) / (G + omega s0 K),    |x_k - x*(tau_k)| <= sigma^k G / mu.

    Attributes
    ----------
    metric_scale
        The multiple of the identity that H must be.
    first_extra_weight, rate, first_bound
        The numbers s0, sigma and G / mu.
    """

    def __init__(self, anchor: Anchor, smoothness: float, convexity: float, lipschitz: float) -> None:
        omega = (smoothness - convexity) / (smoothness + convexity)
        G = float(np.linalg.norm(anchor.residual))
        K = lipschitz + float(np.linalg.norm(anchor.subgradient))
        s0 = min(_LARGEST_FIRST_WEIGHT, G / K) if K > 0 else 0.0
        self.anchor = anchor
        self.metric_scale = (smoothness + convexity) / 2
        self.first_extra_weight = s0
        self.rate = omega * (G + s0 * K) / (G + omega * (s0 * K)) if G > 0 else omega
        self.first_bound = G / convexity
        self.steps = 0

    def target(self, point: Point, error: float) -> Target:
        self.steps += 1
        decay = self.rate**self.steps
        target = self.anchor.target(stage=2, extra_weight=self.first_extra_weight * decay, point=point, accuracy=0.0)
        return replace(target, bound=self.first_bound * decay)

    def advance(self, model: QuadraticModel, step: Step) -> tuple[Point, float]:
        return model.point.smooth.at(step.z), 1.0


class PathRule(Protocol):
    """The rule by which s falls in Stage 2, which is all that separates Theorem 4.2 from Theorem 4.3.

    `first_extra_weight` is the value s0 at which it starts.
    """

    first_extra_weight: float

    def next_extra_weight(self, extra_weight: float, point: Point, allowed_move: float) -> float:
        """Return the next s, for which x*(tau) moves by no more than `allowed_move` in the local norm."""


class LipschitzRule(PathRule):
    """The rule of Theorem 4.2, for a g that is L_g-Lipschitz in the local norm.

    Each step lowers s by `allowed_move` / (2 L_g).
    """

    def __init__(self, lipschitz: float) -> None:
        self.lipschitz = lipschitz
        self.first_extra_weight = 0.0
        if lipschitz > 0:
            self.first_extra_weight = min(_LARGEST_FIRST_WEIGHT, _LONGEST_PATH * allowed_path_move() / (2 * lipschitz))

    def next_extra_weight(self, extra_weight: float, point: Point, allowed_move: float) -> float:
        return max(0.0, extra_weight - allowed_move / (2 * self.lipschitz))


class BarrierRule(PathRule):
    """The rule of Theorem 4.3, for a barrier with parameter nu.

    Each step multiplies tau by 1 + `allowed_move` / (sqrt(nu) + c0).

    The constant c0 must bound the dual local norm of xi0 on the path. The paper takes it from the analytic centre,
    which often does not exist. We measure that norm at each iterate, by `subgradient_norm`, and divide it by 1 - beta,
    since the path is within beta of the iterate.
    """

    def __init__(self, parameter: float, subgradient_norm: Callable[[Point], float], start: Point) -> None:
        self.parameter = parameter
        self.subgradient_norm = subgradient_norm
        weight_of_longest_path = float(np.expm1(_LONGEST_PATH * allowed_path_move() / self._path_speed(start)))
        self.first_extra_weight = min(_LARGEST_FIRST_WEIGHT, weight_of_longest_path)

    def _path_speed(self, point: Point) -> float:
        """Return sqrt(nu) + c0, which bounds how fast x*(tau) moves with log(tau)."""
        return np.sqrt(self.parameter) + self.subgradient_norm(point) / (1 - RADIUS)

    def next_extra_weight(self, extra_weight: float, point: Point, allowed_move: float) -> float:
        tau_growth = 1 + allowed_move / self._path_speed(point)
        return max(0.0, (1 + extra_weight) / tau_growth - 1)


class FirstStage(Enum):
    """The three ways to come within beta of the path, from Sections 5.1, 5.2 and 5.3 in turn."""

    DAMPED_NEWTON = "damped proximal Newton steps"
    SMALL_TAU = "none needed: g is strongly convex, and tau0 is small enough"
    SECOND_HOMOTOPY = "a second homotopy, since f is strongly convex"


def second_homotopy_step(anchor: Anchor, standardiser: float, convexity: float) -> float:
    """Return Theta / (M0 (1 + Theta)), by which t falls in each step of the second homotopy (Theorem 5.1).

    That homotopy adds -t (grad f(x0) + xi0) to the gradient, and lowers t from one, where x0 is the solution, to zero.
    M0 is G / sqrt(mu) for the standardised f.
    """
    M0 = float(np.linalg.norm(anchor.residual)) * np.sqrt(standardiser / convexity)
    return _THETA / (max(M0, TINY) * (1 + _THETA))


class SelfConcordant:
    """The schedule of Theorems 4.2 and 4.3.

    Stage 1 comes within beta of the path. In Stage 2, one full proximal Newton step for each value of tau keeps x_k
    within beta sigma^k of it in the local norm. Stage 3 refines the point at tau = 1.

    Parameters
    ----------
    anchor, path, first_stage
        Where the path starts, how s falls along it, and how it is reached.
    standardiser
        The factor c that makes c * f standard self-concordant. The theorems speak of c * F.
    convexity
        The modulus of strong convexity before that scaling: of g for SMALL_TAU, and of f for SECOND_HOMOTOPY.
    largest_curvature
        For SMALL_TAU, the largest eigenvalue of the Hessian of f at x0, before that scaling.
    rate
        The rate sigma. With a rate of one, tau reaches one in finitely many steps.

    Attributes
    ----------
    norm_factor
        The factor sqrt(c), which turns a local norm of f into that of c * f.
    steps
        The number of steps so far in Stage 2.
    decrement
        The last step's length in the local norm of c * f.
    t
        The parameter of the second homotopy, which is zero unless that is under way.
    """

    def __init__(
        self,
        anchor: Anchor,
        path: PathRule,
        standardiser: float,
        first_stage: FirstStage = FirstStage.DAMPED_NEWTON,
        convexity: float = 0.0,
        largest_curvature: float = 0.0,
        rate: float = 1.0,
    ) -> None:
        self.anchor = anchor
        self.path = path
        self.first_stage = first_stage
        self.rate = rate
        self.norm_factor = np.sqrt(standardiser)
        self.stage = 1
        self.extra_weight = path.first_extra_weight
        self.steps = 0
        self.decrement = np.inf
        self.t = 0.0
        if first_stage is FirstStage.SMALL_TAU:
            self.stage = 2
            self.extra_weight = self._weight_near_anchor(convexity, largest_curvature)
        elif first_stage is FirstStage.SECOND_HOMOTOPY:
            self.t = 1.0
            self.t_step = second_homotopy_step(anchor, standardiser, convexity)

    def _weight_near_anchor(self, convexity: float, largest_curvature: float) -> float:
        """Return an s at which x0 itself is within beta of the path, for a strongly convex g.

        By Section 5.2, that holds for tau0 = beta mu_g / ((1 + beta) sqrt(lambda_max) G).
        """
        scaled_residual = np.linalg.norm(self.anchor.residual) * self.norm_factor * np.sqrt(largest_curvature)
        inverse_tau = float((1 + RADIUS) * scaled_residual / (RADIUS * convexity))
        return max(inverse_tau - 1, 0.0)

    def _distance_bound(self) -> float:
        """Return beta sigma^k, which bounds the local distance from x_k to x*(tau_k) after k steps of Stage 2."""
        return RADIUS * self.rate**self.steps

    def target(self, point: Point, error: float) -> Target:
        # The distance from the path is unknown, so its bound takes its place in the theorems' condition on delta.
        accuracy = self._distance_bound() / _ACCURACY_DIVISOR
        if self.stage == 1:
            if self.first_stage is FirstStage.SECOND_HOMOTOPY:
                self.t = max(0.0, self.t - self.t_step)
        elif self.stage == 2 and self.extra_weight > 0:
            self.extra_weight = self.path.next_extra_weight(
                self.extra_weight, point, allowed_path_move(self.rate, self.steps)
            )
            self.steps += 1
        else:
            # Newton's method squares the distance, so the last decrement squared estimates what is left of it.
            self.stage = 3
            accuracy = min(accuracy, self.decrement**2 / _ACCURACY_DIVISOR)
        target = self.anchor.target(self.stage, self.extra_weight, point, accuracy / self.norm_factor, self.t)
        return replace(target, bound=self._distance_bound() if self.stage > 1 else None)

    def advance(self, model: QuadraticModel, step: Step) -> tuple[Point, float]:
        self.decrement = self.norm_factor * step.decrement
        length = 1.0
        if self.stage == 1 and self.first_stage is FirstStage.DAMPED_NEWTON:
            if self.decrement > _TRUSTED_FRACTION * RADIUS:
                # For the decrement zeta, Section 5.1 has (zeta - delta) / ((1 + zeta - delta) zeta), delta = zeta / 10.
                length = _TRUSTED_FRACTION / (1 + _TRUSTED_FRACTION * self.decrement)
            else:
                # A decrement this small puts x, and so the end of the full step, within beta of the path.
                self.stage = 2
        elif self.stage == 1 and self.t == 0:
            self.stage = 2
        x = step.z if length == 1 else model.x + length * (step.z - model.x)
        return model.point.smooth.at(x), length
