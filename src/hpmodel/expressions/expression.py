"""The base class of every node in an expression tree: its shape, its value, the DCP rules and Python's operators.

DCP is disciplined convex programming (Grant, Boyd and Ye, 2006). Each node declares its own convexity and its
monotonicity in each argument, and the composition rule derives the curvature of the whole as the tree is built.
"""

from __future__ import annotations

import copy
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from enum import Enum, Flag, auto
from functools import reduce
from operator import or_
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn, Protocol, Self

import numpy as np

from hpmodel.backend.linear.arrays import Array, dense
from hpmodel.expressions import printing
from hpmodel.expressions.disciplines import Disciplined
from hpmodel.expressions.numpy_protocols import NumpyOperand
from hpmodel.lazy import cached_property, later

if TYPE_CHECKING:
    from hpmodel.backend.functions.function import Function
    from hpmodel.backend.linear.operators.base import Operator
    from hpmodel.backend.linear.operators.running_sums import RunningSums
    from hpmodel.constraints import Constraint
    from hpmodel.expressions.forms import Affine
    from hpmodel.expressions.leaves import Parameter, Variable

# A deeper tree is refused. Trees are walked without recursion, so this may lie far above Python's recursion limit.
MAX_DEPTH = 10_000

# Expressions and constraints draw their public `id` from this one sequence.
public_ids = itertools.count(1)


class Sign(NamedTuple):
    """What is known of the sign of all entries. Both fields are true for zero, and neither if nothing is known."""

    nonneg: bool
    nonpos: bool

    def times(self, other: Sign) -> Sign:
        """Return the sign of a product."""
        is_zero = all(self) or all(other)
        have_same_sign = (self.nonneg and other.nonneg) or (self.nonpos and other.nonpos)
        have_opposite_signs = (self.nonneg and other.nonpos) or (self.nonpos and other.nonneg)
        return Sign(nonneg=is_zero or have_same_sign, nonpos=is_zero or have_opposite_signs)


NONNEG = Sign(nonneg=True, nonpos=False)
NONPOS = Sign(nonneg=False, nonpos=True)
ANY_SIGN = Sign(nonneg=False, nonpos=False)


class Convexity(Enum):
    """How a node curves as a function of its own arguments. Each value is the pair (is convex, is concave)."""

    AFFINE = (True, True)
    CONVEX = (True, False)
    CONCAVE = (False, True)
    NEITHER = (False, False)


class NumberKind(Flag):
    """Which parts of the entries may differ from zero."""

    REAL = auto()
    IMAGINARY = auto()
    COMPLEX = REAL | IMAGINARY


class Builder(Protocol):
    """What a node may ask of the canonicaliser while it lowers itself to an affine form.

    Attributes
    ----------
    takes_settings
        Whether an oracle may hold a parameter's value as one of its settings, such as Huber's threshold.
    """

    takes_settings: bool

    def form(self, expression: Expression) -> Affine:
        """Return the affine form of an expression."""

    def constant(self, expression: Expression) -> Any:
        """Return the dense or sparse value of an expression without variables."""

    def matrix(self, values: Any) -> Operator:
        """Return the operator for a data matrix, which is the same object whenever the same data comes again."""

    def apply(self, function: Function, argument: Affine, source: Expression) -> Affine:
        """Return new auxiliary columns, which stand for the function's value at each row of the argument."""

    def recurrence(self, operator: RunningSums, argument: Affine, source: Expression) -> Affine:
        """Return the operator applied to the argument, or new columns that the recurrence ties to the argument."""

    def define(self, atom: Expression, meaning: Expression) -> Affine:
        """Record that the expression `meaning` stands for the atom, and return its form."""

    def require(self, *constraints: Constraint) -> None:
        """Add the constraints that an atom's definition needs."""


def postorder(roots: Iterable[Expression], skip: Callable[[Expression], bool] = lambda node: False) -> list[Expression]:
    """List the nodes of the trees, each once and after its arguments, without recursion.

    A node for which `skip` is true is neither listed nor entered.
    """
    order: list[Expression] = []
    seen: set[int] = set()
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        node, are_args_listed = stack.pop()
        if are_args_listed:
            order.append(node)
        elif id(node) not in seen and not skip(node):
            seen.add(id(node))
            stack.append((node, True))
            stack.extend([(arg, False) for arg in reversed(node.args)])
    return order


class _NotANumber(TypeError, AttributeError):
    """The error of `float(expression)`.

    It is an AttributeError too, so that `hasattr(expression, "__float__")` is false. SymPy relies on that test when it
    hands `sympy.pi * expression` over to us.
    """


class Expression(NumpyOperand, Disciplined):
    """A scalar, vector, matrix or larger array that may depend on variables and parameters.

    Use this class for `isinstance` and for annotations. Expressions are made from a `Variable`, `Parameter` or
    `Constant` by atoms, indexing and the operators `+`, `-`, `*`, `/`, `@` and `**`, which broadcast as in NumPy. The
    operators `==`, `<=`, `>=`, `>>` and `<<` make a `Constraint`.

    Parameters
    ----------
    shape : tuple of int
        The shape of the value. Only hpmodel's own subclasses call this constructor.
    *args : Expression
        The expressions of which this one is a function.

    Attributes
    ----------
    shape : tuple of int
        The shape, which is `()` for a scalar.
    size, ndim : int
        The number of entries, and of axes.
    value : float, array or None
        The value at the current values of the variables and parameters.
    curvature, sign : str
        What the rules of disciplined convex programming (DCP) show about the expression.

    Examples
    --------
    >>> x = hp.Variable(3, name="x")
    >>> loss = hp.sum_squares(2 * x - 1)
    >>> loss.shape, loss.curvature, loss.sign
    ((), 'CONVEX', 'NONNEGATIVE')
    >>> x.value = [0, 1, 2]
    >>> print(round(loss.value, 4))
    11.0
    """

    # A subclass overrides the class attributes that follow, and the hooks further down. None of them is public.

    # This is the curvature of the node as a function of its own arguments.
    convexity = Convexity.AFFINE

    # If this is false, sparse values are made dense before `evaluate` sees them.
    takes_sparse = False

    # This is how tightly the node's text binds, which decides where parentheses are printed.
    precedence = printing.CALL

    # The sign is kept here once `signs` has derived it.
    known_sign: Sign | None = None

    # This is true of a matrix that is positive semidefinite by construction, or by the user's promise.
    is_declared_psd = False

    # A constant that holds infinity keeps an error message here, which is raised unless it is used only as a bound.
    infinity_error = ""

    # If this is true, the node may stand between an infinite constant and its inequality, as in `x - limits <= 0`.
    passes_infinity = False

    # This is derived from the arguments if any node below is complex.
    kind = NumberKind.REAL

    def __init__(self, shape: tuple[int, ...], *args: Expression) -> None:
        self.shape = shape
        self._args = list(args)

        # These flags tell which kinds of leaf lie below the node, so that most walks of the tree can be cut short.
        self._constant: bool = all(arg.is_constant() for arg in args)
        self.has_parameters: bool = any(arg.has_parameters for arg in args)
        self.is_partitioned: bool = any(arg.is_partitioned for arg in args)
        self.borrows_data: bool = any(arg.borrows_data for arg in args)
        self.has_complex: bool = any(arg.has_complex for arg in args)
        if self.has_complex:
            self.kind = self.derive_kind()

        self.depth: int = 1 + max([arg.depth for arg in args], default=0)
        if self.depth > MAX_DEPTH:
            raise ValueError(
                f"Expressions may nest {MAX_DEPTH:,} levels deep. Give the intermediate results variables of their "
                "own, tied together by equality constraints."
            )

        for arg in args:
            if arg.infinity_error:
                self._inherit_infinity(arg)

        self._convex, self._concave = (True, True) if self._constant else self._compose()

    def _inherit_infinity(self, arg: Expression) -> None:
        """Infinity may pass through arithmetic on constants, and once through a sum, since it may yet be a bound."""
        may_be_bound = self._constant or (self.passes_infinity and not self.infinity_error)
        if not may_be_bound or self.has_complex:
            raise ValueError(arg.infinity_error)
        self.infinity_error = self.infinity_error or arg.infinity_error

    def _compose(self) -> tuple[bool, bool]:
        """Return whether the expression is convex, and whether it is concave, by the DCP composition rule.

        A convex function stays convex if each argument is affine, or convex where the function rises, or concave where
        it falls. The rule for a concave function is the mirror image.
        """
        convex, concave = self.convexity.value
        for position, arg in enumerate(self.args):
            if not (arg.is_convex() and arg.is_concave()):
                rises, falls = self.monotonicity(position)
                convex = convex and ((rises and arg.is_convex()) or (falls and arg.is_concave()))
                concave = concave and ((rises and arg.is_concave()) or (falls and arg.is_convex()))
        return convex, concave

    # Hooks, for subclasses and the canonicaliser

    def monotonicity(self, position: int) -> Sign:
        """Return the sign of the derivative in one argument. By default the node is nondecreasing in each."""
        return NONNEG

    def derive_sign(self) -> Sign:
        """Return the node's sign, given those of its arguments. By default it is the sign that they all share."""
        signs = [arg.signs for arg in self.args]
        return Sign(all(sign.nonneg for sign in signs), all(sign.nonpos for sign in signs))

    def derive_kind(self) -> NumberKind:
        """Return which parts the node's value may have. By default it has those that any argument has."""
        return reduce(or_, {arg.kind for arg in self.args})

    def evaluate(self, *values: Any) -> Any:
        """Return the node's value, given the values of its arguments."""
        raise NotImplementedError

    def to_form(self, builder: Builder) -> Affine:
        """Return the node as an affine form in the columns of the variables and of the atoms' values."""
        raise NotImplementedError

    def text(self, *args: printing.Text) -> str:
        """Return the node as text, given the texts of its arguments."""
        raise NotImplementedError

    def squared(self) -> Expression | None:
        """Return a smooth way to write the square of this nonsmooth expression, or None if there is none.

        For example, the square of norm(x) is sum_squares(x).
        """
        return None

    def branches(self) -> list[Expression]:
        """Return simpler expressions whose entrywise maximum this is, or an empty list if it is no such maximum.

        For example, abs(r) has the branches r and -r. The branches of a scalar may be arrays, as r is the branch of
        max(r). The maximum is then taken over all their entries.
        """
        return []

    def with_args(self, args: Sequence[Expression]) -> Expression:
        """Return the same operation on other arguments of the same shapes, with its properties derived anew."""
        clone = copy.copy(self)
        for derived in ("id", "kind", "known_sign", "infinity_error"):
            vars(clone).pop(derived, None)
        Expression.__init__(clone, self.shape, *args)
        return clone

    def on_block(self, args: Sequence[Expression], shape: tuple[int, ...]) -> Self:
        """Return the same operation on other arguments, which hold one block of the rows of Dask data."""
        clone = copy.copy(self)
        vars(clone).update(_args=list(args), shape=shape, is_partitioned=False)
        return clone

    def push_forward(self, values: Sequence[Any], changes: Sequence[Array | None]) -> Array:
        """Return the derivative along a change in the arguments (a Jacobian-vector product).

        A change of None is zero. `values` holds the arguments' values, each of which is computed only if it is read.
        This default is right for a linear node.
        """
        filled = [np.zeros(arg.shape) if change is None else change for arg, change in zip(self.args, changes)]
        return self.evaluate(*filled)

    def pull_back(self, values: Sequence[Any], position: int, weights: Array) -> Array:
        """Return the gradient of sum(weights * self) in one argument (a vector-Jacobian product)."""
        raise NotImplementedError

    # Shape and value

    @property
    def args(self) -> list[Expression]:
        """The expressions of which this one is a function. A variable, parameter or constant has none."""
        return self._args

    @property
    def size(self) -> int:
        """The number of entries."""
        return math.prod(self.shape)

    @property
    def ndim(self) -> int:
        """The number of axes: 0 for a scalar, 1 for a vector and 2 for a matrix."""
        return len(self.shape)

    def is_scalar(self) -> bool:
        """Return whether there is exactly one entry, whatever the number of axes."""
        return self.size == 1

    def is_vector(self) -> bool:
        """Return whether this is a scalar, a vector, or a matrix with one row or one column."""
        return self.ndim <= 1 or (self.ndim == 2 and 1 in self.shape)

    def is_matrix(self) -> bool:
        """Return whether this is a matrix other than a single row or column."""
        return self.ndim == 2 and not self.is_vector()

    def is_real(self) -> bool:
        """Return whether every entry is known to be real."""
        return self.kind is NumberKind.REAL

    def is_imag(self) -> bool:
        """Return whether every entry is known to be purely imaginary."""
        return self.kind is NumberKind.IMAGINARY

    def is_complex(self) -> bool:
        """Return whether an entry may have an imaginary part."""
        return self.kind is not NumberKind.REAL

    @property
    def value(self) -> Any:
        """The value at the current values of the variables and parameters, or None if one of them has none."""
        return self.value_with({})

    def value_with(self, known: dict[int, Any]) -> Any:
        """Return the value, where `known` gives other values for some nodes, keyed by Python's `id(node)`."""
        values = dict(known)
        with np.errstate(all="ignore"):
            for node in postorder([self], skip=lambda node: id(node) in known):
                arg_values = [values[id(arg)] for arg in node.args]
                result = node.evaluate(*(arg_values if node.takes_sparse else map(dense, arg_values)))
                if result is None:
                    return None
                # A product of imaginary numbers is real, although NumPy gives it a complex type.
                values[id(node)] = np.real(result) if node.has_complex and node.is_real() else result
        result = values[id(self)]
        if self.shape == ():
            # A scalar's value is a NumPy number, and not an array without axes.
            return np.asarray(result).reshape(())[()]
        return result

    # Sign and curvature

    @property
    def signs(self) -> Sign:
        """The sign as a `Sign`. It is derived on demand, since the sign of a constant costs a pass over its data."""
        if self.known_sign is None:
            for node in postorder([self], skip=lambda node: node.known_sign is not None):
                node.known_sign = node.derive_sign() if node.is_real() else ANY_SIGN
        return self.known_sign or ANY_SIGN

    @property
    def sign(self) -> str:
        """What the DCP rules show of the entries' sign: "ZERO", "NONNEGATIVE", "NONPOSITIVE" or "UNKNOWN"."""
        nonneg, nonpos = self.signs
        if nonneg:
            return "ZERO" if nonpos else "NONNEGATIVE"
        return "NONPOSITIVE" if nonpos else "UNKNOWN"

    def is_nonneg(self) -> bool:
        """Return whether the DCP rules show that no entry can be negative."""
        return self.signs.nonneg

    def is_nonpos(self) -> bool:
        """Return whether the DCP rules show that no entry can be positive."""
        return self.signs.nonpos

    def is_zero(self) -> bool:
        """Return whether the DCP rules show that every entry is zero."""
        return all(self.signs)

    @property
    def curvature(self) -> str:
        """What the DCP rules show of the curvature: "CONSTANT", "AFFINE", "CONVEX", "CONCAVE" or "UNKNOWN"."""
        if self._constant:
            return "CONSTANT"
        if self._convex:
            return "AFFINE" if self._concave else "CONVEX"
        return "CONCAVE" if self._concave else "UNKNOWN"

    def is_constant(self) -> bool:
        """Return whether the expression is free of variables. It may hold parameters."""
        return self._constant

    def is_affine(self) -> bool:
        """Return whether the DCP rules show that the expression is affine, as a constant is too."""
        return self._convex and self._concave

    def is_convex(self) -> bool:
        """Return whether the DCP rules show that the expression is convex, as an affine one is too."""
        return self._convex

    def is_concave(self) -> bool:
        """Return whether the DCP rules show that the expression is concave, as an affine one is too."""
        return self._concave

    def follows_dcp(self) -> bool:
        return self._convex or self._concave

    # Leaves, identity and text

    def variables(self) -> list[Variable]:
        """Return the variables in the expression, each once."""
        return later("expressions.leaves").variables_in([self])

    def parameters(self) -> list[Parameter]:
        """Return the parameters in the expression and in its variables' bounds, each once."""
        return later("expressions.leaves").parameters_in([self])

    def constants(self) -> list[Expression]:
        """Return the `Constant` leaves of the expression, each once."""
        return later("expressions.leaves").constants_in([self])

    @cached_property
    def id(self) -> int:
        """A number that tells this expression from the other expressions and constraints made in this process."""
        return next(public_ids)

    def name(self) -> str:
        """Return the expression as text. The middle of a long text is left out."""
        return printing.render(self, postorder([self]))

    def __str__(self) -> str:
        return self.name()

    def __repr__(self) -> str:
        return f"Expression({self}, {self.curvature}, shape {self.shape})"

    def _repr_html_(self) -> str:
        return printing.card(printing.formula(str(self)), f"{self.curvature.lower()}, shape {self.shape}")

    # Rearrangements

    @property
    def T(self) -> Expression:
        """The transpose. A scalar or a vector stays as it is."""
        return later("expressions.rearrange").transpose(self)

    @property
    def H(self) -> Expression:
        """The conjugate transpose."""
        return self.conj().T

    def conj(self) -> Expression:
        """Return the complex conjugate."""
        return later("expressions.complex_parts").conjugate(self)

    def __getitem__(self, key: Any) -> Expression:
        # A `for` loop comes here too. The class has no `__iter__`, since other libraries would take an object that has
        # one for a list of expressions.
        if not self.shape and isinstance(key, int):
            raise TypeError(f"{self} is a scalar, and cannot be indexed or iterated over.")
        return later("expressions.rearrange").index(self, key)

    def reshape(self, shape: int | tuple[int, ...], order: str | None = None) -> Expression:
        """Return the same entries in another shape.

        Parameters
        ----------
        shape : int or tuple of int
            The new shape. One length may be -1, and is then inferred.
        order : {"F", "C"}, optional
            Whether entries are read and placed by columns ("F") or by rows ("C"). The default is "F", as in CVXPY and
            unlike NumPy.
        """
        return later("expressions.rearrange").reshape(self, shape, order)

    def flatten(self, order: str | None = None) -> Expression:
        """Return the entries as a vector.

        Parameters
        ----------
        order : {"F", "C"}, optional
            Whether entries are read by columns ("F") or by rows ("C"). The default is "F", as in CVXPY.
        """
        return self.reshape(-1, order)

    # Reductions

    def sum(self, axis: int | None = None, keepdims: bool = False) -> Expression:
        """Return the sum of the entries, which is an affine function of them.

        Parameters
        ----------
        axis : int, optional
            The axis to reduce. By default all are reduced.
        keepdims : bool, default False
            Whether the reduced axes stay, with length one.
        """
        return later("expressions.rearrange").sum_entries(self, axis, keepdims)

    def mean(self, axis: int | None = None, keepdims: bool = False) -> Expression:
        """Return the mean of the entries, which is an affine function of them.

        Parameters
        ----------
        axis : int, optional
            The axis to reduce. By default all are reduced.
        keepdims : bool, default False
            Whether the reduced axes stay, with length one.
        """
        summed = self.sum(axis, keepdims)
        return summed / (self.size // summed.size)

    def max(self, axis: int | None = None, *, keepdims: bool = False) -> Expression:
        """Return the largest entry, which is a convex function of the entries.

        Parameters
        ----------
        axis : int, optional
            The axis to reduce. By default all are reduced.
        keepdims : bool, default False
            Whether the reduced axes stay, with length one.
        """
        return later("atoms.order").max(self, axis, keepdims)

    def min(self, axis: int | None = None, *, keepdims: bool = False) -> Expression:
        """Return the smallest entry, which is a concave function of the entries.

        Parameters
        ----------
        axis : int, optional
            The axis to reduce. By default all are reduced.
        keepdims : bool, default False
            Whether the reduced axes stay, with length one.
        """
        return later("atoms.order").min(self, axis, keepdims)

    def ptp(self, axis: int | None = None, *, keepdims: bool = False) -> Expression:
        """Return the largest entry minus the smallest ("peak to peak"), which is a convex function of the entries.

        Parameters
        ----------
        axis : int, optional
            The axis to reduce. By default all are reduced.
        keepdims : bool, default False
            Whether the reduced axes stay, with length one.
        """
        return later("atoms.order").ptp(self, axis, keepdims)

    def std(self, axis: int | None = None, *, ddof: int = 0, keepdims: bool = False) -> Expression:
        """Return the standard deviation of the entries, which is a convex function of them.

        Parameters
        ----------
        axis : int, optional
            The axis to reduce. By default all are reduced.
        ddof : int, default 0
            The sum of n squared deviations is divided by n - ddof.
        keepdims : bool, default False
            Whether the reduced axes stay, with length one.
        """
        return later("atoms.means").std(self, axis, keepdims, ddof)

    def var(self, *, ddof: int = 0) -> Expression:
        """Return the variance of all entries, which is a convex function of them.

        Parameters
        ----------
        ddof : int, default 0
            The sum of n squared deviations is divided by n - ddof.
        """
        return later("atoms.means").var(self, ddof=ddof)

    def cumsum(self, axis: int | None = 0) -> Expression:
        """Return the running sums of the entries, which are affine functions of them.

        Parameters
        ----------
        axis : int or None, default 0
            The axis along which the sums run. None flattens the expression first.
        """
        return later("atoms.sequences").cumsum(self, axis)

    def trace(self) -> Expression:
        """Return the sum of the diagonal of a square matrix."""
        return later("atoms.affine").trace(self)

    # Arithmetic

    def __add__(self, other: Any) -> Expression:
        return later("expressions.algebra").add(self, other)

    def __radd__(self, other: Any) -> Expression:
        return later("expressions.algebra").add(other, self)

    def __sub__(self, other: Any) -> Expression:
        return self + -later("expressions.rearrange").as_expression(other)

    def __rsub__(self, other: Any) -> Expression:
        return later("expressions.algebra").add(other, -self)

    def __neg__(self) -> Expression:
        return later("expressions.algebra").Negation(self.shape, self)

    def __pos__(self) -> Expression:
        return self

    def __mul__(self, other: Any) -> Expression:
        return later("expressions.algebra").times(self, other)

    def __rmul__(self, other: Any) -> Expression:
        return later("expressions.algebra").times(other, self)

    def __truediv__(self, other: Any) -> Expression:
        return later("expressions.algebra").divide(self, other)

    def __rtruediv__(self, other: Any) -> Expression:
        return later("expressions.algebra").divide(other, self)

    def __matmul__(self, other: Any) -> Expression:
        product = later("expressions.algebra").matmul(self, other)
        return later("atoms.self_products").as_quadratic_form(product)

    def __rmatmul__(self, other: Any) -> Expression:
        return later("expressions.algebra").matmul(other, self)

    def __pow__(self, exponent: Any) -> Expression:
        return later("atoms.powers").power(self, exponent)

    def __rpow__(self, base: Any) -> Expression:
        """Return base ** self, as exp(log(base) * self)."""
        base = later("expressions.rearrange").as_expression(base)
        if not base.is_constant() or (base.value is not None and np.min(base.value) <= 0):
            raise ValueError(f"The base of {base} ** {self} must be a positive constant.")
        atoms = later("atoms.exponential")
        exponent = later("expressions.algebra").multiply(atoms.log(base), self)
        return atoms.exp(exponent)

    # Logic, on boolean variables

    def __invert__(self) -> Expression:
        return later("atoms.logic").Not(self)

    def __and__(self, other: Any) -> Expression:
        return later("atoms.logic").And(self, other)

    def __or__(self, other: Any) -> Expression:
        return later("atoms.logic").Or(self, other)

    def __xor__(self, other: Any) -> Expression:
        return later("atoms.logic").Xor(self, other)

    __rand__ = __and__
    __ror__ = __or__
    __rxor__ = __xor__

    # Constraints

    def __le__(self, other: Any) -> Constraint:
        return later("constraints").Inequality(self, other)

    def __ge__(self, other: Any) -> Constraint:
        return later("constraints").Inequality(other, self)

    def __eq__(self, other: Any) -> Constraint:  # type: ignore[override]
        return later("constraints").Equality(self, other)

    # Python drops the inherited hash of a class that defines `__eq__`.
    __hash__ = object.__hash__

    def __rshift__(self, other: Any) -> Constraint:
        return later("constraints").semidefinite(self, other)

    def __lshift__(self, other: Any) -> Constraint:
        return later("constraints").semidefinite(other, self)

    __rrshift__ = __lshift__
    __rlshift__ = __rshift__

    # Operations that have no meaning in a model, with advice on what to write instead

    def __lt__(self, other: Any) -> Constraint:
        raise NotImplementedError(
            "Strict inequalities are not allowed. Use <= or >=. Python's max() and min() compare with them too: write "
            "hp.maximum(a, b) or hp.minimum(a, b), or hp.max(x) or hp.min(x) over the entries of one expression."
        )

    __gt__ = __lt__

    def __ne__(self, other: Any) -> NoReturn:
        # Building the equality reports bad data or a wrong shape first.
        equality = later("constraints").Equality(self, other)
        left, right = equality.sides
        raise TypeError(
            f'{left} != {right} is not allowed, since "not equal" is not a convex constraint. Choose one side with <= '
            "or >= and a margin, such as x >= 1e-6. To tell two expressions apart as objects, write `is not`."
        )

    def __abs__(self) -> NoReturn:
        raise TypeError(f"Python's abs() cannot take an expression. Write hp.abs({self}).")

    @property
    def __float__(self) -> NoReturn:
        raise _NotANumber(
            "An expression is not a number, so float() and the functions of `math` cannot take it. In a model, write "
            "an atom such as hp.exp(x), hp.log(x) or hp.sqrt(x). After a solve, x.value is the number."
        )
