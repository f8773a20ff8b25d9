"""The oracles of `exp`, `logistic`, `xexp` and `log_sum_exp`.

Wright's omega function, which two of them use, is the solution of omega + log omega = a.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hpmodel.backend.background import imported
from hpmodel.backend.functions.affine_vectors import Unknowns, stacked
from hpmodel.backend.functions.cones import ConeBuilder, ConeKind
from hpmodel.backend.functions.function import Facts, Function
from hpmodel.backend.functions.scalar import Scalar
from hpmodel.backend.kernels import losses
from hpmodel.backend.linear.arrays import TINY, Array, inner
from hpmodel.backend.linear.curvature import Curvature, RankOnes

# This stands in for zero in a logarithm or a divisor, so that 0 log 0 and 0 / 0 come out as zero.
_NEARLY_ZERO = 1e-300

# This is the first float above -1, and so the least at which log1p is finite.
_NEARLY_MINUS_ONE = 1e-16 - 1

# Probabilities whose sum is this close to one differ from a distribution only by rounding.
_UNIT_SUM_TOLERANCE = 1e-14

# The proximal point of log_sum_exp needs one root for each row. Newton's method converges to it monotonically, so this
# limit is only a safeguard.
_MAX_NEWTON_STEPS = 40

# Newton's method stops once its residual is this fraction of the proximal step, since the rest is rounding.
_NEWTON_TOLERANCE = 1e-14


class Exponential(Scalar):
    """f(u) = exp(u)."""

    name = "exp"
    is_nonnegative = True
    facts = Facts(concordance=1.0)
    cone = ConeKind.EXPONENTIAL
    conjugate_domain = (0.0, np.inf)
    is_invertible = True

    def derivatives(self, u: Array) -> tuple[Array, Array, Array]:
        values = np.exp(u)
        return values, values, values

    def expand(self, u: Array, weights: Array) -> tuple[Array, Array, Curvature]:
        values = np.exp(u)
        slopes = weights * values
        return values, slopes, Curvature(slopes)

    def inverse_slope(self, y: Array) -> Array:
        return np.log(np.maximum(y, 0))

    def conjugate(self, y: Array) -> Array:
        """Return y log y - y."""
        return -imported("scipy.special").entr(y) - y

    def sublevel_interval(self, level: float) -> tuple[float, float]:
        return -np.inf, np.log(level)

    def describe(self, cones: ConeBuilder, u: Unknowns, t: Unknowns, sizes: Array) -> None:
        cones.exponential(u, 1.0, t)


class Softplus(Scalar):
    """f(u) = log(1 + exp(u)), the logistic loss. Its slope is the sigmoid 1 / (1 + exp(-u))."""

    name = "logistic"
    is_nonnegative = True
    facts = Facts(smoothness=0.25, concordance=1.0, lipschitz=1.0)
    cone = ConeKind.EXPONENTIAL
    conjugate_domain = (0.0, 1.0)
    is_invertible = True

    def derivatives(self, u: Array) -> tuple[Array, Array, Array]:
        # This one exponential cannot overflow, and the kernel derives all three results from it, in place.
        decay = np.exp(-np.abs(u))
        values = np.log1p(decay)
        slopes = np.empty_like(u)
        curvatures = np.empty_like(u)
        losses.finish_softplus(u, decay, values, slopes, curvatures)
        return values, slopes, curvatures

    def inverse_slope(self, y: Array) -> Array:
        return imported("scipy.special").logit(np.clip(y, 0, 1))

    def conjugate(self, y: Array) -> Array:
        """Return y log y + (1 - y) log(1 - y), which is finite for 0 <= y <= 1."""
        values = y * np.log(np.maximum(y, _NEARLY_ZERO)) + (1 - y) * np.log1p(np.maximum(-y, _NEARLY_MINUS_ONE))
        return np.where((y < 0) | (y > 1), np.inf, values)

    def sublevel_interval(self, level: float) -> tuple[float, float]:
        return -np.inf, level + np.log(-np.expm1(-level))

    def fenchel_young(
        self, argument: Callable[[], Array], weights: Array, values: Array, gradient: Array, scale: float
    ) -> float:
        """Return the Fenchel-Young gap, at the cost of one logarithm for each row.

        With the sigmoid p = f'(u) and q = scale * p, a row's gap is the Kullback-Leibler divergence between two
        Bernoulli distributions, (1 - q) log((1 - q) / (1 - p)) + q log(scale). Here -log(1 - p) is the known f(u).
        """
        minus_q = gradient / (weights + _NEARLY_ZERO)
        minus_q *= -scale
        log_ratios = np.log1p(minus_q)
        log_ratios += values
        return inner(weights - scale * gradient, log_ratios) + scale * np.log(scale) * float(gradient.sum())

    def describe(self, cones: ConeBuilder, u: Unknowns, t: Unknowns, sizes: Array) -> None:
        """State f(u) <= t as exp(-t) + exp(u - t) <= 1, with a new unknown above each of the two terms."""
        first_term = cones.unknowns(np.ones(len(u)))
        second_term = cones.unknowns(np.ones(len(u)))
        cones.exponential(stacked([-t, u - t]), 1.0, stacked([first_term, second_term]))
        cones.nonnegative(1.0 - first_term - second_term)


class TimesExponential(Scalar):
    """f(u) = u exp(u) on u >= 0."""

    name = "xexp"
    lower = 0.0
    is_finite_at_edge = True
    cone = ConeKind.EXPONENTIAL

    def derivatives(self, u: Array) -> tuple[Array, Array, Array]:
        exponential = np.exp(u)
        return u * exponential, (u + 1) * exponential, (u + 2) * exponential

    def conjugate(self, y: Array) -> Array:
        """Return y u - f(u) at the u whose slope (u + 1) exp(u) is y, or at u = 0 if y <= 1."""
        u = imported("scipy.special").wrightomega(1 + np.log(np.maximum(y, 1))) - 1
        return y * u * u / (u + 1)

    def describe(self, cones: ConeBuilder, u: Unknowns, t: Unknowns, sizes: Array) -> None:
        """State f(u) <= t as u^2 <= s and u exp(s / u) <= t."""
        s = cones.unknowns(np.ones(len(u)))
        cones.rotated(s, 1.0, u)
        cones.exponential(s, u, t)


class SoftMaximum(Function):
    """f(u) = log(sum(exp(u))) for each row u. Its gradient is the vector p of softmax probabilities."""

    name = "log_sum_exp"
    facts = Facts(smoothness=0.5, concordance=2**0.5, lipschitz=1.0)
    is_smooth = True
    cone = ConeKind.EXPONENTIAL

    def __init__(self, width: int) -> None:
        self.width = width

    def _values_and_probabilities(self, u: Array) -> tuple[Array, Array]:
        rows = u.reshape(-1, self.width)
        # Subtracting each row's maximum keeps the exponentials from overflowing.
        maxima = rows.max(axis=1, keepdims=True)
        exponentials = np.exp(rows - maxima)
        totals = exponentials.sum(axis=1, keepdims=True)
        return (maxima + np.log(totals)).ravel(), exponentials / totals

    def value(self, u: Array) -> Array:
        values, _ = self._values_and_probabilities(u)
        return values

    def expand(self, u: Array, weights: Array) -> tuple[Array, Array, Curvature]:
        """Return the values, gradient and Hessian. A row's Hessian is its weight times diag(p) - p p'."""
        values, probabilities = self._values_and_probabilities(u)
        gradient = (weights[:, None] * probabilities).ravel()
        return values, gradient, Curvature(gradient, (_rank_one_per_row(probabilities, -weights),))

    def conjugate(self, y: Array) -> Array:
        """Return sum(y log y) for each row that is a probability distribution, and infinity for the others."""
        sums_to_one = np.abs(self.row_sums(y) - 1) < _UNIT_SUM_TOLERANCE
        return np.where(sums_to_one, self._negative_entropies(y), np.inf)

    def dual_pair(self, y: Array) -> tuple[Array, Array]:
        probabilities = np.maximum(y, TINY)
        probabilities /= self.to_entries(self.row_sums(probabilities))
        return probabilities, self._negative_entropies(probabilities)

    def _negative_entropies(self, probabilities: Array) -> Array:
        return -self.row_sums(imported("scipy.special").entr(probabilities))

    def prox(self, v: Array, step: Array) -> tuple[Array, Curvature]:
        """Return the proximal point z and the Jacobian of v - z, by a search for one number in each row.

        The moves v - z equal step * softmax(z). With c = f(z), that gives moves = omega(v + log(step) - c), and c is
        the number at which a row's moves add up to its step.
        """
        shifted = v.reshape(-1, self.width) + np.log(step)[:, None]
        # The sum of the moves is convex and decreasing in c. This start is too low, so Newton's method rises from it
        # without overshooting.
        c = self.value(v) - step
        for _ in range(_MAX_NEWTON_STEPS):
            moves = imported("scipy.special").wrightomega(shifted - c[:, None])
            omega_slopes = moves / (1 + moves)
            residual = moves.sum(axis=1) - step
            if not (residual > _NEWTON_TOLERANCE * step).any():
                break
            c = c + residual / omega_slopes.sum(axis=1)
        coupling = _rank_one_per_row(omega_slopes, -1 / omega_slopes.sum(axis=1))
        return v - moves.ravel(), Curvature(omega_slopes.ravel(), (coupling,))

    def recession(self, size: int) -> Function:
        return _RowMaximum(self.width)

    def describe(self, cones: ConeBuilder, u: Unknowns, t: Unknowns, sizes: Array) -> None:
        """State f(u) <= t as sum(exp(u - t)) <= 1, with a new unknown above each term."""
        terms = cones.unknowns(np.ones(len(u)))
        cones.exponential(u - t.repeated(self.width), 1.0, terms)
        cones.nonnegative(1.0 - terms.summed(self.width))


class _RowMaximum(Function):
    """The largest entry of each row, which is the recession function of log_sum_exp."""

    def __init__(self, width: int) -> None:
        self.width = width

    def value(self, u: Array) -> Array:
        return u.reshape(-1, self.width).max(axis=1)

    def subgradient(self, u: Array) -> Array:
        is_largest = u == self.to_entries(self.value(u))
        tie_counts = self.row_sums(is_largest.astype(float))
        return is_largest / self.to_entries(tie_counts)

    def prox(self, v: Array, step: Array) -> tuple[Array, Curvature]:
        """Clip each row at the threshold for which the parts that are cut off add up to its step."""
        rows = v.reshape(-1, self.width)
        descending = -np.sort(-rows, axis=1)
        # Candidate k is the threshold if exactly the k largest entries are clipped. The largest candidate is right.
        candidates = (np.cumsum(descending, axis=1) - step[:, None]) / np.arange(1, self.width + 1)
        thresholds = candidates.max(axis=1, keepdims=True)
        is_clipped = (rows >= thresholds).astype(float)
        coupling = _rank_one_per_row(is_clipped, -1 / np.maximum(is_clipped.sum(axis=1), 1))
        return np.minimum(rows, thresholds).ravel(), Curvature(is_clipped.ravel(), (coupling,))


def _rank_one_per_row(vectors: Array, weights: Array) -> RankOnes:
    """Return the block diagonal matrix whose block i is weights[i] * outer(vectors[i], vectors[i])."""
    return RankOnes(np.arange(vectors.size).reshape(vectors.shape), vectors, weights)
