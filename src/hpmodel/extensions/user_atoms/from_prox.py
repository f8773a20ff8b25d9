"""A user's own penalty, given by its value and its proximal operator.

All else that solvers ask of an oracle, such as Jacobians and subgradients, is estimated from calls of that operator.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from hpmodel.atoms.atom import Reduction
from hpmodel.backend.functions.function import Facts, Function
from hpmodel.backend.linear.arrays import Array, max_abs
from hpmodel.backend.linear.curvature import Curvature, ImplicitBlock
from hpmodel.expressions.expression import ANY_SIGN, Expression
from hpmodel.expressions.rearrange import as_expression

# With a step this small, a proximal operator is the projection onto its function's domain.
_PROJECTION_STEP = 1e-30

# A subgradient comes from a proximal step of this fraction of the argument's size, which balances the step's own
# error against rounding.
_SUBGRADIENT_STEP = 1e-7

# The domain's support function is probed from these multiples of its scale. They are far enough to see the set's edge,
# and near enough for rounding to spare it.
_PROBE_DISTANCES = (1e6, 1e9)

# The two probes must agree to this relative tolerance. Otherwise the set may be unbounded in their direction.
_PROBE_TOLERANCE = 1e-5

# A finite difference moves v by this fraction of |v - prox(v)|, so that it seldom crosses a kink of the operator.
_DIFFERENCE_STEP = 1e-6

# It also moves v by this fraction of |v|, so that the change is not lost in the rounding of v.
_DIFFERENCE_STEP_FOR_ROUNDING = 1e-9

# This keeps the finite difference's step positive at v = 0.
_SMALLEST_DIFFERENCE_STEP = 1e-100

# This is added to a direction's norm, so that a zero direction causes no division by zero.
_SMALLEST_NORM = 1e-200

ValueFunction = Callable[[Array], float]
ProxFunction = Callable[[Array, float], Array]


def prox_atom(value: ValueFunction, prox: ProxFunction, name: str = "penalty") -> Callable[[Any], Expression]:
    """Make an atom from a convex function h that is given by its value and its proximal operator.

    The proximal operator is::

        prox(v, step) = the z that minimises  step * h(z) + |z - v|^2 / 2

    Convexity is taken on trust, so the route is "general". Only a covariance model keeps its route, and its plan
    says what is assumed.

    Parameters
    ----------
    value : callable
        `value(x)` returns the number h(x), which is infinite outside the domain of h. The array x has the shape of the
        atom's argument.
    prox : callable
        `prox(v, step)` returns the proximal point, as an array of finite numbers in the shape of v.
    name : str, default "penalty"
        The atom's name in printed expressions, plans and errors.

    Returns
    -------
    callable
        The atom. It takes an affine expression, and returns a convex scalar.

    Examples
    --------
    The proximal operator of the l1 norm is soft thresholding.

    >>> l1_norm = hp.prox_atom(
    ...     value=lambda x: np.abs(x).sum(),
    ...     prox=lambda v, step: np.sign(v) * np.maximum(np.abs(v) - step, 0),
    ... )
    >>> x = hp.Variable(2)
    >>> problem = hp.Problem(hp.Minimize(hp.sum_squares(x - [3, -2]) + 2 * l1_norm(x)))
    >>> print(f"{problem.solve():.3f}", x.value.round(3))
    8.000 [ 2. -1.]
    """
    if not (callable(value) and callable(prox)):
        raise TypeError("prox_atom needs two functions: value(x) and prox(v, step).")

    def atom(x: Any) -> Expression:
        x = as_expression(x)
        return _ProxExpression(x, _ProxOracle(name, value, prox, x.shape))

    return atom


class _ProxExpression(Reduction):
    """The user's function, applied to an expression."""

    _value_sign = ANY_SIGN

    def __init__(self, x: Expression, function: _ProxOracle) -> None:
        self._name = function.name
        self._function = function
        super().__init__(x)

    def _oracle(self) -> Function:
        return self._function


class _ProxOracle(Function):
    """The oracle of the user's function, or with `is_domain` that of its domain's indicator.

    The whole argument is one row. The user's code gets copies of it, and so is free to overwrite them.
    """

    facts = Facts(caveat="is convex by declaration only")
    is_finite_at_edge = True

    def __init__(
        self, name: str, value: ValueFunction, prox: ProxFunction, shape: tuple[int, ...], is_domain: bool = False
    ) -> None:
        self.name = name
        self.shape = shape
        self.width = int(np.prod(shape))
        self.is_indicator = is_domain
        self._user_value = value
        self._user_prox = prox

    def stacking_key(self) -> Hashable:
        return id(self)

    def domain(self) -> Function:
        return _ProxOracle(self.name, self._user_value, self._user_prox, self.shape, is_domain=True)

    def value(self, u: Array) -> Array:
        value = self._user_value(u.reshape(self.shape).copy())
        return np.array([float(value)])

    def _checked_prox(self, v: Array, step: float) -> Array:
        point = np.asarray(self._user_prox(v.reshape(self.shape).copy(), step), float)
        if point.shape != self.shape or (np.isfinite(v).all() and not np.isfinite(point).all()):
            raise ValueError(f"The proximal operator of {self.name} must return finite numbers of shape {self.shape}.")
        return point.ravel()

    def dual_pair(self, y: Array) -> tuple[Array, Array]:
        """For the domain, estimate the support function as <y, projection of a distant point along y>."""
        if not self.is_indicator:
            return super().dual_pair(y)
        # The point nearest to the origin gives the domain's scale. A size of zero says nothing, so one is used for it.
        domain_scale = max_abs(self._checked_prox(np.zeros(len(y)), _PROJECTION_STEP)) or 1.0
        scale = domain_scale / (max_abs(y) or 1.0)
        near, far = (y @ self._checked_prox(distance * scale * y, _PROJECTION_STEP) for distance in _PROBE_DISTANCES)
        disagreement = abs(far - near)
        if disagreement <= _PROBE_TOLERANCE * max_abs(y) ** 2 * scale:
            # Each probe is a lower bound, so their difference is added as a margin.
            return y, np.array([far + disagreement])
        return y, np.array([np.inf])

    def subgradient(self, u: Array) -> Array:
        """Return the subgradient (u - prox(u)) / step at the end of a short proximal step."""
        size = max_abs(u) or 1.0
        step = _SUBGRADIENT_STEP * size
        return (u - self._checked_prox(u, step)) / step

    def prox(self, v: Array, step: Array) -> tuple[Array, Curvature]:
        """Return the proximal point, and the Jacobian of v - prox(v) as an operator that takes finite differences."""
        prox_step = _PROJECTION_STEP if self.is_indicator else float(step[0])
        point = self._checked_prox(v, prox_step)
        difference_length = (
            _DIFFERENCE_STEP * np.linalg.norm(v - point)
            + _DIFFERENCE_STEP_FOR_ROUNDING * np.linalg.norm(v)
            + _SMALLEST_DIFFERENCE_STEP
        )

        def jacobian_product(direction: Array) -> Array:
            increment = difference_length / (np.linalg.norm(direction) + _SMALLEST_NORM)
            moved_point = self._checked_prox(v + increment * direction, prox_step)
            return direction - (moved_point - point) / increment

        # One product with random signs estimates the Jacobian's diagonal, whose true entries lie in [0, 1].
        signs = np.random.default_rng(0).choice([-1.0, 1.0], len(v))
        diagonal_estimate = np.clip(signs * jacobian_product(signs), 0, 1)
        return point, Curvature(np.zeros(len(v)), (), ImplicitBlock(jacobian_product, diagonal_estimate))
