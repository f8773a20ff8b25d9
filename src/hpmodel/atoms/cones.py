"""CVXPY's cone constraints: the second-order, exponential and power cones.

Each is rewritten as ordinary inequalities on atoms, its `parts`, and is lowered as those are. After a solve,
`assemble_dual_value` builds CVXPY's dual value from the parts' multipliers and the atoms' gradients.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from hpmodel.atoms.atom import Atom
from hpmodel.atoms.checks import is_fixed
from hpmodel.atoms.entropy import PerspectiveOf
from hpmodel.atoms.oracles.entropy import NegativeEntropy
from hpmodel.atoms.oracles.powers import Monomial
from hpmodel.atoms.quadratic import EuclideanNorm
from hpmodel.backend.functions.epigraph import Epigraph
from hpmodel.backend.functions.function import Function
from hpmodel.backend.functions.norms import Norm
from hpmodel.backend.functions.perspective import Perspective
from hpmodel.backend.linear.arrays import Array
from hpmodel.constraints import AtomGradients, CompoundConstraint, Constraint
from hpmodel.expressions.algebra import multiply
from hpmodel.expressions.complex_parts import side_by_side
from hpmodel.expressions.expression import Expression
from hpmodel.expressions.leaves import Variable
from hpmodel.expressions.rearrange import as_expression

# The exponents of a power cone may add up to one only this closely, since users round fractions such as 1/3.
_EXPONENT_SUM_TOLERANCE = 1e-6


class SOC(CompoundConstraint):
    """The second-order cone constraint ‖x‖₂ ≤ t, for a vector or for each column or row of a matrix.

    The set is convex. `t` must be concave, and `X` must be such that its norm is convex, as when both are affine.

    Parameters
    ----------
    t : Expression or array_like
        The bounds on the norms: a scalar, or a vector with one entry for each cone.
    X : Expression or array_like
        A vector for one cone, or a matrix with one column or row for each cone.
    axis : {0, 1}, default 0
        The axis to take norms along: 0 for the columns of `X`, and 1 for its rows.
    constr_id : int, default None
        Accepted for compatibility with CVXPY, and ignored.

    Returns
    -------
    Constraint
        After a solve, its `dual_value` is a list of the multipliers of `t` and of `X`.

    Examples
    --------
    >>> x = hp.Variable(2)
    >>> _ = hp.Problem(hp.Maximize(3 * x[0] + 4 * x[1]), [hp.SOC(1, x)]).solve()
    >>> print(x.value.round(2))
    [0.6 0.8]
    """

    def __init__(self, t: Any, X: Any, axis: int = 0, constr_id: int | None = None) -> None:
        t = as_expression(t).flatten()
        X = as_expression(X)
        self.axis = axis
        rows = _one_row_per_cone("SOC", X, t.size, axis)
        self._norms = EuclideanNorm(side_by_side(rows.T).T if X.is_complex() else rows, axis=1)
        super().__init__([t, X], [self._norms <= t], t.shape)

    @property
    def residual(self) -> Any:
        """The distance from each cone, or None if the variables have no values."""
        t, X = self.args
        bounds = t.value
        rows = self._norms.args[0].value
        if bounds is None or rows is None:
            return None
        distances = _distances_to_epigraph(Norm(rows.shape[1]), rows, bounds)
        return distances if X.ndim == 2 else distances[0]

    def assemble_dual_value(self, slopes: AtomGradients) -> Any:
        _, X = self.args
        multipliers = self.parts[0].dual_value
        dual_rows = -_lagrangian_gradient(self._norms, multipliers, slopes).reshape(len(multipliers), -1)
        if X.is_complex():
            real_rows, imaginary_rows = np.hsplit(dual_rows, 2)
            dual_rows = real_rows + 1j * imaginary_rows
        if self.axis == 1:
            return [multipliers, dual_rows]
        if X.ndim == 0:
            return [multipliers, dual_rows[0, 0]]
        return [multipliers, dual_rows.T]


class ExpCone(CompoundConstraint):
    """The exponential cone constraint y exp(x / y) ≤ z with y > 0, for each entry.

    The set is convex. It is closed by the points with y = 0, x ≤ 0 and z ≥ 0. `x` must be convex, and `y` and `z`
    must be affine.

    Parameters
    ----------
    x : Expression or array_like
        The first coordinate of each cone.
    y : Expression or array_like
        The second coordinate, of the same shape.
    z : Expression or array_like
        The third coordinate, of the same shape.
    constr_id : int, default None
        Accepted for compatibility with CVXPY, and ignored.

    Returns
    -------
    Constraint
        After a solve, its `dual_value` is a list of the multipliers of `x`, `y` and `z`.

    Examples
    --------
    >>> z = hp.Variable()
    >>> problem = hp.Problem(hp.Minimize(z), [hp.ExpCone(1, 1, z)])
    >>> print(round(problem.solve(), 3))
    2.718
    """

    def __init__(self, x: Any, y: Any, z: Any, constr_id: int | None = None) -> None:
        args = _expressions_of_one_shape("ExpCone", x, y, z)
        self.x, self.y, self.z = args
        # Taking logarithms turns the inequality into y log(y / z) <= -x.
        self._entropies = PerspectiveOf(NegativeEntropy(), self.y.flatten(), self.z.flatten())
        super().__init__(args, [self._entropies <= -self.x.flatten()], (3 * self.x.size,))

    @property
    def residual(self) -> Any:
        """The distance from the product of the cones, or None if the variables have no values."""
        x, y, z = (arg.flatten().value for arg in self.args)
        if x is None or y is None or z is None:
            return None
        distances = _distances_to_epigraph(Perspective(NegativeEntropy()), np.column_stack([y, z]), -x)
        return np.linalg.norm(distances)

    def assemble_dual_value(self, slopes: AtomGradients) -> Any:
        multipliers = self.parts[0].dual_value
        y_gradient, z_gradient = _lagrangian_gradient(self._entropies, multipliers, slopes).reshape(-1, 2).T
        gradients = (multipliers, y_gradient, z_gradient)
        return [-gradient.reshape(arg.shape, order="F") for gradient, arg in zip(gradients, self.args)]


class _PowerConeGroup(NamedTuple):
    """The cones of a `PowCone3D` that share one exponent. Their inequalities are -mean <= z and z <= mean."""

    indices: Array
    negated_means: Atom
    lower_bound: Constraint
    upper_bound: Constraint


class PowCone3D(CompoundConstraint):
    """The power cone constraint x^alpha · y^(1 - alpha) ≥ |z| with x ≥ 0 and y ≥ 0, for each entry.

    The set is convex. `x`, `y` and `z` must be affine.

    Parameters
    ----------
    x : Expression or array_like
        The first base of each cone.
    y : Expression or array_like
        The second base, of the same shape.
    z : Expression or array_like
        What the weighted geometric mean of the bases bounds, of the same shape.
    alpha : float or array_like
        Fixed exponents strictly between 0 and 1: one for all cones, or one for each.
    constr_id : int, default None
        Accepted for compatibility with CVXPY, and ignored.

    Returns
    -------
    Constraint
        After a solve, its `dual_value` is a list of the multipliers of `x`, `y` and `z`.

    Examples
    --------
    >>> z = hp.Variable()
    >>> problem = hp.Problem(hp.Maximize(z), [hp.PowCone3D(4, 9, z, 0.5)])
    >>> print(round(problem.solve(), 3))
    6.0
    """

    def __init__(self, x: Any, y: Any, z: Any, alpha: Any, constr_id: int | None = None) -> None:
        args = _expressions_of_one_shape("PowCone3D", x, y, z)
        self.x, self.y, self.z = args
        self.alpha = as_expression(alpha)
        if not is_fixed(self.alpha) or self.alpha.size not in (1, self.x.size):
            raise ValueError("The exponents of PowCone3D must be fixed numbers: one, or one for each cone.")
        self._exponents = np.broadcast_to(self.alpha.flatten().value, self.x.size)
        if not ((self._exponents > 0) & (self._exponents < 1)).all():
            raise ValueError("The exponents of PowCone3D must lie strictly between 0 and 1.")

        # An oracle has one exponent, so each distinct exponent needs an atom of its own.
        self._groups = [self._group_with(exponent) for exponent in np.unique(self._exponents)]
        parts = []
        for group in self._groups:
            parts += [group.lower_bound, group.upper_bound]
        super().__init__(args, parts, (3 * self.x.size,))

    def _group_with(self, exponent: float) -> _PowerConeGroup:
        indices = np.flatnonzero(self._exponents == exponent)
        x, y, z = (arg.flatten()[indices] for arg in (self.x, self.y, self.z))
        # The perspective of -u^alpha is -x^alpha y^(1 - alpha).
        negated_means = PerspectiveOf(Monomial(float(exponent)), x, y)
        return _PowerConeGroup(indices, negated_means, negated_means <= z, negated_means <= -z)

    @property
    def residual(self) -> Any:
        """The norm of the violations of the cones' inequalities, or None if the variables have no values."""
        x, y, z = (arg.flatten().value for arg in self.args)
        if x is None or y is None or z is None:
            return None
        exponents = np.column_stack([self._exponents, 1 - self._exponents])
        return _power_cone_violation(np.column_stack([x, y]), exponents, z)

    def assemble_dual_value(self, slopes: AtomGradients) -> Any:
        duals = np.empty((3, self.x.size))
        x_dual, y_dual, z_dual = duals
        for group in self._groups:
            lower_multipliers = group.lower_bound.dual_value
            upper_multipliers = group.upper_bound.dual_value
            gradient = _lagrangian_gradient(group.negated_means, lower_multipliers + upper_multipliers, slopes)
            x_gradient, y_gradient = gradient.reshape(-1, 2).T
            x_dual[group.indices] = -x_gradient
            y_dual[group.indices] = -y_gradient
            z_dual[group.indices] = lower_multipliers - upper_multipliers
        return [dual.reshape(arg.shape, order="F") for dual, arg in zip(duals, self.args)]


class PowConeND(CompoundConstraint):
    """The power cone constraint ∏ wᵢ^alphaᵢ ≥ |z| with w ≥ 0, for a vector or for each column or row of a matrix.

    The set is convex. `W` and `z` must be affine.

    Parameters
    ----------
    W : Expression or array_like
        The bases: a vector for one cone, or a matrix with one column or row for each cone.
    z : Expression or array_like
        What the weighted geometric means bound: a scalar, or a vector with one entry for each cone.
    alpha : array_like
        Fixed, positive exponents of the same shape as `W`. Those of each cone must add up to one.
    axis : {0, 1}, default 0
        The axis to take products along: 0 for the columns of `W`, and 1 for its rows.
    constr_id : int, default None
        Accepted for compatibility with CVXPY, and ignored.

    Returns
    -------
    Constraint
        After a solve, its `dual_value` is a list of the multipliers of `W` and of `z`.

    Examples
    --------
    The box of greatest volume whose three sides add up to 6 is a cube:

    >>> sides = hp.Variable(3)
    >>> z = hp.Variable()
    >>> cone = hp.PowConeND(sides, z, np.full(3, 1 / 3))
    >>> _ = hp.Problem(hp.Maximize(z), [cone, hp.sum(sides) == 6]).solve()
    >>> print(sides.value.round(2))
    [2. 2. 2.]
    """

    def __init__(self, W: Any, z: Any, alpha: Any, axis: int = 0, constr_id: int | None = None) -> None:
        self.W = as_expression(W)
        self.z = as_expression(z)
        self.alpha = as_expression(alpha)
        self.axis = axis
        z = self.z.flatten()
        self._bases = _one_row_per_cone("PowConeND", self.W, z.size, axis)
        if not is_fixed(self.alpha) or self.alpha.shape != self.W.shape:
            raise ValueError(f"The exponents of PowConeND must be fixed numbers of shape {self.W.shape}.")
        self._exponents = _one_row_per_cone("PowConeND", self.alpha, z.size, axis).value
        sum_error = np.abs(self._exponents.sum(axis=1) - 1).max()
        if self._exponents.min() <= 0 or sum_error > _EXPONENT_SUM_TOLERANCE:
            raise ValueError("The exponents of PowConeND must be positive, and add up to one in each cone.")

        # A number t >= 0 is at most the geometric mean exactly if the weighted sum of t log(t / w) is at most zero.
        t = Variable(z.size)
        self._entropies = PerspectiveOf(NegativeEntropy(), t[:, None], self._bases)
        parts = [-t <= z, z <= t, multiply(self._exponents, self._entropies).sum(axis=1) <= 0]
        super().__init__([self.W, z], parts, (self._bases.shape[1] + 1, z.size))

    @property
    def residual(self) -> Any:
        """The norm of the violations of the cones' inequalities, or None if the variables have no values."""
        bases = self._bases.value
        z = self.z.flatten().value
        if bases is None or z is None:
            return None
        return _power_cone_violation(bases, self._exponents, z)

    def assemble_dual_value(self, slopes: AtomGradients) -> Any:
        lower_bound, upper_bound, _ = self.parts
        # The oracle reads pairs (t, w), so every second entry of the gradient belongs to a base.
        dual_rows = -slopes[id(self._entropies)][1::2].reshape(self._bases.shape)
        base_dual = dual_rows if self.axis == 1 else dual_rows.T
        if base_dual.shape[-1] == 1:
            base_dual = np.squeeze(base_dual)
        return [base_dual, lower_bound.dual_value - upper_bound.dual_value]


def _expressions_of_one_shape(cone_name: str, *values: Any) -> list[Expression]:
    """Return the values as expressions, or raise ValueError if their shapes differ. Scalars may have any shape."""
    args = [as_expression(value) for value in values]
    sizes = {arg.size for arg in args}
    array_shapes = {arg.shape for arg in args if arg.size > 1}
    if len(sizes) > 1 or len(array_shapes) > 1:
        shapes = ", ".join(str(arg.shape) for arg in args)
        raise ValueError(f"{cone_name} needs arguments of one shape, not {shapes}.")
    return args


def _one_row_per_cone(cone_name: str, arg: Expression, cone_count: int, axis: int) -> Expression:
    """Return the argument as a matrix with one row for each cone, or raise ValueError if its shape does not fit."""
    if arg.ndim == 2:
        fits = axis in (0, 1) and arg.shape[1 - axis] == cone_count
    else:
        fits = arg.ndim < 2 and not axis and cone_count <= 1
    if not fits:
        raise ValueError(f"{cone_name} cannot pair {cone_count} levels with the shape {arg.shape} along axis {axis}.")
    return arg if axis == 1 else arg.T.reshape((cone_count, -1), "C")


def _distances_to_epigraph(function: Function, rows: Array, bounds: Array) -> Array:
    """Return the distance of each point (rows[i], bounds[i]) from the epigraph of the function."""
    epigraph = Epigraph(function)
    point = np.concatenate([rows.ravel(), bounds.ravel()])
    with np.errstate(all="ignore"):
        projection, _ = epigraph.prox(point, np.ones(bounds.size))
        return np.sqrt(epigraph.row_sums((point - projection) ** 2))


def _power_cone_violation(bases: Array, exponents: Array, z: Array) -> Any:
    """Return the norm of each cone's worst violation of |z| <= prod(bases^exponents) and bases >= 0, by rows."""
    means = np.prod(np.maximum(bases, 0) ** exponents, axis=1)
    violations = np.maximum(np.abs(z) - means, -bases.min(axis=1))
    return np.linalg.norm(np.maximum(violations, 0))


def _lagrangian_gradient(atom: Atom, multipliers: Array, slopes: AtomGradients) -> Array:
    """Return the gradient of the Lagrangian in the input of the atom's oracle."""
    if id(atom) in slopes:
        return slopes[id(atom)]
    # A constant atom is never lowered, so the solver reports nothing for it. Any subgradient then serves.
    return atom.subgradient(multipliers)
