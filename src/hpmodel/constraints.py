"""Constraints, as made by `==`, `<=`, `>=`, `>>` and `<<`, with their residuals and dual values.

The canonicaliser knows three *plain* kinds: `Equality`, `Inequality` and `MatrixInequality`. Every constraint lists the
plain ones that it stands for as its `parts`. The constraints for other cones are in `hpmodel.atoms.cones`.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from hpmodel.backend.linear.arrays import Array, dense
from hpmodel.expressions import printing
from hpmodel.expressions.algebra import common_shape
from hpmodel.expressions.disciplines import Disciplined
from hpmodel.expressions.expression import Expression, public_ids
from hpmodel.expressions.leaves import Parameter, Variable, parameters_in, variables_in
from hpmodel.expressions.rearrange import as_expression
from hpmodel.lazy import cached_property

# For each atom, keyed by `id(atom)`, this holds the gradient of its term of the Lagrangian in the atom's argument.
AtomGradients: TypeAlias = Mapping[int, Array]


class Constraint(Disciplined):
    """A relation between expressions that a solution must satisfy.

    Use this class for `isinstance` and for annotations. Constraints are made by comparing expressions: `==`, `<=` and
    `>=` hold entry by entry, and `>>` and `<<` in the semidefinite order.

    Parameters
    ----------
    left, right : Expression or array_like
        The two sides, which broadcast as in NumPy. Only hpmodel's own subclasses call this constructor.

    Attributes
    ----------
    shape : tuple of int
        The shape that the two sides broadcast to.
    dual_value : float, ndarray or None
        The Lagrange multiplier from the last solve, with CVXPY's sign.
    residual : float, ndarray or None
        By how much the variables' values violate the constraint.
    id : int
        A number that tells this constraint from the other constraints and expressions made in this process.

    Examples
    --------
    >>> x = hp.Variable(name="x")
    >>> floor = x >= 1
    >>> floor
    Inequality(1 <= x)
    >>> optimum = hp.Problem(hp.Minimize(hp.square(x)), [floor]).solve()
    >>> print(f"{floor.dual_value:.3f}")
    2.000
    """

    # Each plain kind gives the operator that is printed between its sides, and its DCP rule as an error words it.
    _symbol: str
    rule: str

    # A constraint that a rewrite has made prints as the one that the user wrote, which is kept here.
    origin: Constraint | None = None

    def __init__(self, left: Any, right: Any) -> None:
        self.sides = (as_expression(left), as_expression(right))
        self.shape = common_shape("compare", *self.sides)
        self._dual: Any = None
        self.id = next(public_ids)

    @property
    def args(self) -> list[Expression]:
        """The expressions that the constraint relates. For `<=` and `>=`, the smaller side comes first."""
        return list(self.sides)

    @property
    def expr(self) -> Expression:
        """The first of `args` minus the second if there are two, and otherwise the first."""
        args = self.args
        return args[0] - args[1] if len(args) == 2 else args[0]

    @property
    def size(self) -> int:
        """The number of entries in the constraint's shape."""
        return int(np.prod(self.shape))

    @property
    def parts(self) -> list[Constraint]:
        """The plain constraints that the canonicaliser lowers in this one's place."""
        return [self]

    def variables(self) -> list[Variable]:
        """Return the variables in the constraint, each once."""
        return variables_in(self.sides)

    def parameters(self) -> list[Parameter]:
        """Return the parameters in the constraint and in its variables' bounds, each once."""
        return parameters_in(self.sides)

    def follows_dcp(self) -> bool:
        return all(side.is_affine() for side in self.sides)

    def _require_finite_sides(self) -> None:
        """Only an inequality between entries may have an infinite side."""
        for side in self.sides:
            if side.infinity_error:
                raise ValueError(side.infinity_error)

    # The multiplier

    @property
    def dual_value(self) -> Any:
        """The Lagrange multiplier from the last solve, with CVXPY's sign, or None if there is none."""
        return self._multiplier()

    @dual_value.setter
    def dual_value(self, value: Any) -> None:
        self._dual = value

    def _multiplier(self) -> Any:
        # A solve stores a function in place of the value, so that only the multipliers that are read are computed.
        if callable(self._dual):
            self._dual = self._dual()
        return self._dual

    @cached_property
    def without_multiplier(self) -> Constraint:
        """A copy without the multiplier, for canonical forms to hold.

        An unread multiplier refers to its canonical form. If that referred back to the constraint itself, the cycle
        would keep it in memory until a full garbage collection.
        """
        clone = object.__new__(type(self))
        vars(clone).update(vars(self), _dual=None)
        return clone

    def __getstate__(self) -> dict[str, Any]:
        """Pickle the multiplier's value in place of the function that computes it, and leave out the cached copy."""
        state = dict(vars(self))
        state.pop("without_multiplier", None)
        state["_dual"] = self.dual_value
        return state

    # Feasibility

    @property
    def residual(self) -> Any:
        """By how much the variables' values violate the constraint, or None if they have no values.

        It is zero where the constraint holds. For `==`, `<=` and `>=` it has the constraint's shape. For `>>` it is
        the size of the most negative eigenvalue.
        """
        return self.residual_with({})

    def residual_with(self, known: dict[int, Any]) -> Any:
        """Return a plain constraint's residual, with the values in `known` for some nodes, keyed by `id(node)`."""
        left, right = (side.value_with(known) for side in self.sides)
        if left is None or right is None:
            return None
        return self._residual_of(dense(left) - dense(right))

    def _residual_of(self, difference: Array) -> Any:
        """Return the residual, given the value of the left side minus the right."""
        raise NotImplementedError

    def violation(self) -> Any:
        """Return `residual`, or raise ValueError if the variables have no values."""
        residual = self.residual
        if residual is None:
            raise ValueError(f"The variables of {self} have no values.")
        return residual

    def value(self, tolerance: float = 1e-8) -> bool:
        """Return whether the constraint holds at the variables' values, or raise ValueError if they have none.

        Parameters
        ----------
        tolerance : float, default 1e-8
            The largest absolute residual that counts as none.
        """
        return bool(np.all(self.violation() <= tolerance))

    def __bool__(self) -> bool:
        # Python reads `a <= x <= b` as `(a <= x) and (x <= b)`, which would silently drop the first constraint.
        raise TypeError(f"The constraint {self} has no truth value. Write `a <= x <= b` as two constraints.")

    # Text

    def name(self) -> str:
        """Return the constraint as text."""
        return str(self)

    def __str__(self) -> str:
        if self.origin is not None:
            return str(self.origin)
        left, right = self.sides
        return f"{left} {self._symbol} {right}"

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self})"

    def _repr_html_(self) -> str:
        return printing.card(printing.formula(str(self)))


class Equality(Constraint):
    """The constraint left == right, entry by entry."""

    _symbol = "=="
    rule = "both sides of == must be affine"

    def __init__(self, left: Any, right: Any) -> None:
        super().__init__(left, right)
        self._require_finite_sides()

    def _residual_of(self, difference: Array) -> Any:
        return np.abs(difference)


class Inequality(Constraint):
    """The constraint left <= right, entry by entry. The operator `>=` makes one with its sides swapped."""

    _symbol = "<="
    rule = "the smaller side must be convex and the larger side concave"

    def __init__(self, left: Any, right: Any) -> None:
        super().__init__(left, right)
        smaller, larger = self.sides
        if smaller.is_complex() or larger.is_complex():
            raise ValueError(
                f"Complex numbers have no order, so {self} has no meaning. Compare their real, imag or abs."
            )
        if smaller.infinity_error and larger.infinity_error and not (smaller.is_constant() and larger.is_constant()):
            raise ValueError(f"{smaller.infinity_error} Both sides of {self} have one.")

    def follows_dcp(self) -> bool:
        smaller, larger = self.sides
        return smaller.is_convex() and larger.is_concave()

    def _residual_of(self, difference: Array) -> Any:
        return np.maximum(difference, 0)

    @cached_property
    def _branches(self) -> list[Constraint]:
        """One inequality for each branch if the smaller side is a maximum, and otherwise none.

        For example, abs(r) <= t becomes r <= t and -r <= t. These need no new unknowns, and may be plain bounds.
        """
        smaller, _ = self.sides
        if smaller.is_affine() or not self.is_dcp():
            return []
        # The branches of a scalar may have any shape, so they cannot be compared with an array.
        if self.shape and not smaller.shape:
            return []
        try:
            return [_Branch(branch, self) for branch in smaller.branches()]
        except RecursionError:
            # The maximum, if there is one, lies too deep in the tree, so the constraint stays whole.
            return []

    @property
    def parts(self) -> list[Constraint]:
        return self._branches or [self]

    def _multiplier(self) -> Any:
        # The multiplier of a maximum is the sum of its branches' multipliers, over all entries if it is a scalar.
        multipliers = [branch.dual_value for branch in self._branches]
        if not multipliers or multipliers[0] is None:
            return super()._multiplier()
        return sum(multipliers) if self.shape else np.sum(multipliers)


class _Branch(Inequality):
    """One of the inequalities into which `maximum <= bound` is split. It prints as the whole, which the user wrote."""

    def __init__(self, branch: Expression, whole: Inequality) -> None:
        maximum, bound = whole.sides
        super().__init__(branch, bound)
        self._maximum = maximum
        self.origin = whole.origin
        # A branch is not split again.
        self._branches = []

    def __str__(self) -> str:
        _, bound = self.sides
        return f"{self._maximum} <= {bound}" if self.origin is None else str(self.origin)


class MatrixInequality(Constraint):
    """The constraint left >> right: the symmetric or Hermitian part of left - right is positive semidefinite."""

    _symbol = ">>"
    rule = "both sides of >> must be affine"

    def __init__(self, left: Any, right: Any) -> None:
        super().__init__(left, right)
        if len(self.shape) != 2 or self.shape[0] != self.shape[1]:
            raise ValueError(f"{self} needs square matrices, not the shape {self.shape}.")
        self._require_finite_sides()

    def _residual_of(self, difference: Array) -> Any:
        smallest_eigenvalue = np.linalg.eigvalsh((difference + difference.conj().T) / 2)[0]
        return max(-smallest_eigenvalue, 0.0)


class _ComparisonWithZero(Constraint):
    """The base of CVXPY's constraint classes, which take one expression and list only that one in `args`."""

    # This is the expression's position in `sides`, where the other side is zero.
    _expression_position = 0

    @property
    def args(self) -> list[Expression]:
        """The constrained expression, as a list of one."""
        return [self.sides[self._expression_position]]


class Zero(_ComparisonWithZero, Equality):
    """The constraint `expr == 0`, entry by entry.

    Parameters
    ----------
    expr : Expression
        An affine expression.
    constr_id : int, optional
        Accepted for compatibility with CVXPY, and ignored.

    Attributes
    ----------
    dual_value : float, ndarray or None
        The Lagrange multiplier from the last solve, with the shape of `expr`.

    Examples
    --------
    >>> x = hp.Variable(2)
    >>> optimum = hp.Problem(hp.Minimize(hp.sum_squares(x)), [hp.Zero(hp.sum(x) - 1)]).solve()
    >>> print(x.value.round(3))
    [0.5 0.5]
    """

    def __init__(self, expr: Any, constr_id: int | None = None) -> None:
        super().__init__(expr, 0)


class NonPos(_ComparisonWithZero, Inequality):
    """The constraint `expr <= 0`, entry by entry.

    Parameters
    ----------
    expr : Expression
        A convex expression.
    constr_id : int, optional
        Accepted for compatibility with CVXPY, and ignored.

    Attributes
    ----------
    dual_value : float, ndarray or None
        The nonnegative Lagrange multiplier from the last solve, with the shape of `expr`.

    Examples
    --------
    >>> x = hp.Variable()
    >>> problem = hp.Problem(hp.Maximize(x), [hp.NonPos(hp.square(x) - 4)])
    >>> print(f"{problem.solve():.3f}")
    2.000
    """

    def __init__(self, expr: Any, constr_id: int | None = None) -> None:
        super().__init__(expr, 0)


class NonNeg(_ComparisonWithZero, Inequality):
    """The constraint `expr >= 0`, entry by entry.

    Parameters
    ----------
    expr : Expression
        A concave expression.
    constr_id : int, optional
        Accepted for compatibility with CVXPY, and ignored.

    Attributes
    ----------
    dual_value : float, ndarray or None
        The nonnegative Lagrange multiplier from the last solve, with the shape of `expr`.

    Examples
    --------
    >>> x = hp.Variable(2)
    >>> floor = hp.NonNeg(x - [1, 2])
    >>> optimum = hp.Problem(hp.Minimize(hp.sum_squares(x)), [floor]).solve()
    >>> print(floor.dual_value.round(3))
    [2. 4.]
    """

    _expression_position = 1

    def __init__(self, expr: Any, constr_id: int | None = None) -> None:
        super().__init__(0, expr)


class PSD(_ComparisonWithZero, MatrixInequality):
    """The constraint `expr >> 0`: the symmetric or Hermitian part of a matrix is positive semidefinite.

    It does not make the matrix symmetric. For that, declare the variable with `symmetric=True`.

    Parameters
    ----------
    expr : Expression
        An affine square matrix, or a stack of them along the leading axes. The constraint then holds for each.
    constr_id : int, optional
        Accepted for compatibility with CVXPY, and ignored.

    Attributes
    ----------
    dual_value : ndarray or None
        The positive semidefinite Lagrange multiplier from the last solve, with the shape of `expr`.

    Examples
    --------
    The least t for which t I - A is positive semidefinite is the largest eigenvalue of A.

    >>> t = hp.Variable()
    >>> A = np.array([[2, 1], [1, 2]])
    >>> problem = hp.Problem(hp.Minimize(t), [hp.PSD(t * np.eye(2) - A)])
    >>> print(f"{problem.solve():.3f}")
    3.000
    """

    # `expr` has a default because pickling and copying call `__new__` without arguments.
    def __new__(cls, expr: Any = 0, constr_id: int | None = None) -> Any:
        if as_expression(expr).ndim > 2:
            return _Stacked(expr)
        return super().__new__(cls)

    def __init__(self, expr: Any, constr_id: int | None = None) -> None:
        super().__init__(expr, 0)


class _MatrixComparison(PSD):
    """What `>>` makes. It is a `PSD`, since programs look for that class, but it lists both its sides in `args`."""

    args = Constraint.args

    def __init__(self, left: Expression, right: Expression) -> None:
        MatrixInequality.__init__(self, left, right)

    def __repr__(self) -> str:
        return f"PSD({self})"


class CompoundConstraint(Constraint):
    """A constraint that stands for several plain ones, and whose dual value is put together from theirs.

    Its `sides` are its arguments, of which there may be any number.
    """

    def __init__(self, args: Sequence[Expression], parts: list[Constraint], shape: tuple[int, ...]) -> None:
        self.sides = tuple(args)  # type: ignore[assignment]
        self._parts = parts
        self.shape = shape
        self._dual = None
        self.id = next(public_ids)

    @property
    def parts(self) -> list[Constraint]:
        return self._parts

    def follows_dcp(self) -> bool:
        return all(part.is_dcp() for part in self.parts)

    def assemble_dual_value(self, slopes: AtomGradients) -> Any:
        """Return the dual value, from those of the parts and from the Lagrangian's gradients in atoms' arguments."""
        raise NotImplementedError

    def __str__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(str, self.sides))})"

    __repr__ = __str__


class _Stacked(CompoundConstraint):
    """The constraint that each matrix of a stack, which lies along the leading axes, is positive semidefinite."""

    def __init__(self, expr: Any) -> None:
        matrices = as_expression(expr)
        parts: list[Constraint] = [PSD(matrices[index]) for index in np.ndindex(matrices.shape[:-2])]
        super().__init__([matrices], parts, matrices.shape)

    @property
    def residual(self) -> Any:
        residuals = [part.residual for part in self.parts]
        if residuals[0] is None:
            return None
        return np.reshape(residuals, self.shape[:-2])

    def assemble_dual_value(self, slopes: AtomGradients) -> Any:
        return np.reshape([part.dual_value for part in self.parts], self.shape)

    def __str__(self) -> str:
        return f"{self.sides[0]} >> 0"


def semidefinite(left: Any, right: Any) -> Constraint:
    """Return the constraint `left >> right`, for two matrices or for stacks of them."""
    left, right = as_expression(left), as_expression(right)
    if max(left.ndim, right.ndim) > 2:
        return _Stacked(left - right)
    return _MatrixComparison(left, right)
