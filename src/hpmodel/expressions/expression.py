"""The base of every expression: shape, value, the DCP rules and Python's operators."""

from __future__ import annotations

import copy
import importlib
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from enum import Enum
from functools import cache
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, Self

import numpy as np

from hpmodel.backend.linear.arrays import Array, dense
from hpmodel.expressions import printing
from hpmodel.foreign import is_called_by_pandas_dot
from hpmodel.lazy import cached_property

if TYPE_CHECKING:
    from hpmodel.backend.functions.function import Function
    from hpmodel.backend.linear.operators import Operator
    from hpmodel.backend.linear.recurrences import RunningSums
    from hpmodel.constraints import Constraint
    from hpmodel.expressions.forms import Affine
    from hpmodel.expressions.leaves import Parameter, Variable

MAX_DEPTH = 10_000


class Sign(NamedTuple):
    nonneg: bool
    nonpos: bool


NONNEG, NONPOS, ANY_SIGN = Sign(True, False), Sign(False, True), Sign(False, False)


class Convexity(Enum):
    """How a node curves as a function of its own arguments."""

    AFFINE = (True, True)
    CONVEX = (True, False)
    CONCAVE = (False, True)
    NEITHER = (False, False)


class Builder(Protocol):
    """What a node may ask of the canonicalizer while it turns itself into an affine form."""

    takes_settings: bool  # whether an oracle may hold a parameter's value, as Huber's threshold

    def form(self, expression: Expression) -> Affine: ...

    def constant(self, expression: Expression) -> Any: ...

    def matrix(self, values: Any) -> Operator:
        """The operator for a data matrix; the same one whenever the same data comes again."""

    def apply(self, function: Function, argument: Affine, source: Expression) -> Affine:
        """Stand-in columns for the function's value at each row of the argument."""

    def recurrence(self, operator: RunningSums, argument: Affine, source: Expression) -> Affine:
        """The operator applied to the argument, or new columns that the recurrence ties to it."""

    def define(self, atom: Expression, meaning: Expression) -> Affine:
        """The form of an expression that stands for an atom."""

    def require(self, *constraints: Constraint) -> None:
        """Add constraints that an atom's definition needs."""


identities = itertools.count(1)  # of expressions and constraints


@cache
def later(name: str) -> Any:
    """A module that builds on this one, for the operators and methods that are its functions."""
    return importlib.import_module(f"hpmodel.{name}")


def postorder(roots: Iterable[Expression], skip: Callable[[Expression], bool] = lambda node: False) -> list[Expression]:
    """Each node once, after its arguments, without recursion. Nodes to skip are not entered."""
    order: list[Expression] = []
    seen: set[int] = set()
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        node, finished = stack.pop()
        if finished:
            order.append(node)
        elif id(node) not in seen and not skip(node):
            seen.add(id(node))
            stack.append((node, True))
            stack.extend([(arg, False) for arg in reversed(node.args)])
    return order


class Expression:
    """A scalar, vector or matrix that depends on variables. Only what docs/api.md lists is public."""

    __array_ufunc__ = None  # makes NumPy hand `array + expression` over to us
    __array_priority__ = 100
    __pandas_priority__ = 5000

    convexity = Convexity.AFFINE
    takes_sparse = False  # whether `evaluate` accepts sparse values
    precedence = printing.CALL
    known_sign: Sign | None = None
    is_declared_psd = False
    flaw = ""  # the complaint about a constant that holds infinity

    def __init__(self, shape: tuple[int, ...], *args: Expression) -> None:
        self.shape, self._args = shape, list(args)
        self._constant: bool = all(arg.is_constant() for arg in args)
        self.has_parameters: bool = any(arg.has_parameters for arg in args)
        self.is_partitioned: bool = any(arg.is_partitioned for arg in args)
        self.borrows_data: bool = any(arg.borrows_data for arg in args)
        self.depth: int = 1 + max([arg.depth for arg in args], default=0)
        if self.depth > MAX_DEPTH:
            raise ValueError(
                f"Expressions may nest {MAX_DEPTH:,} levels deep. Give the intermediate results variables of their "
                "own, tied together by equality constraints."
            )
        for arg in args:
            if arg.flaw and not self._constant:
                raise ValueError(arg.flaw)
            self.flaw = self.flaw or arg.flaw
        self._convex, self._concave = (True, True) if self._constant else self._compose()

    def _compose(self) -> tuple[bool, bool]:
        """The DCP composition rule."""
        convex, concave = self.convexity.value
        for position, arg in enumerate(self.args):
            if not (arg.is_convex() and arg.is_concave()):
                rises, falls = self.monotonicity(position)
                convex = convex and ((rises and arg.is_convex()) or (falls and arg.is_concave()))
                concave = concave and ((rises and arg.is_concave()) or (falls and arg.is_convex()))
        return convex, concave

    # Hooks, for subclasses and the canonicalizer

    def monotonicity(self, position: int) -> Sign:
        """The sign of the derivative in one argument."""
        return NONNEG

    def derive_sign(self) -> Sign:
        signs = [arg.signs for arg in self.args]
        return Sign(all(sign.nonneg for sign in signs), all(sign.nonpos for sign in signs))

    def evaluate(self, *values: Any) -> Any:
        raise NotImplementedError

    def to_form(self, builder: Builder) -> Affine:
        raise NotImplementedError

    def text(self, *args: printing.Text) -> str:
        raise NotImplementedError

    def squared(self) -> Expression | None:
        """A smooth way to write the square of a nonsmooth expression, if there is one."""
        return None

    def branches(self) -> list[Expression]:
        """Simpler expressions whose maximum it is, entry by entry; or over all their entries, if it has only one."""
        return []

    def rebuilt(self, args: Sequence[Expression], shape: tuple[int, ...]) -> Self:
        """The same operation on one block of data."""
        twin = copy.copy(self)
        vars(twin).update(_args=list(args), shape=shape, is_partitioned=False)
        return twin

    def push_forward(self, values: Sequence[Any], changes: Sequence[Array | None]) -> Array:
        """The derivative along a change in the arguments, where None is no change. By default the node is linear.

        `values` are those of the arguments. They are worked out when they are read.
        """
        filled = [np.zeros(arg.shape) if change is None else change for arg, change in zip(self.args, changes)]
        return self.evaluate(*filled)

    def pull_back(self, values: Sequence[Any], position: int, weights: Array) -> Array:
        """The gradient of sum(weights * self) in one argument."""
        raise NotImplementedError

    # Properties

    @property
    def args(self) -> list[Expression]:
        return self._args

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def value(self) -> Any:
        """The value at the variables' current values, or None if one has none."""
        return self.value_with({})

    def value_with(self, known: dict[int, Any]) -> Any:
        """Likewise, with other values for some nodes, by their ids."""
        values = dict(known)
        with np.errstate(all="ignore"):
            for node in postorder([self], skip=lambda node: id(node) in known):
                given = [values[id(arg)] for arg in node.args]
                result = node.evaluate(*(given if node.takes_sparse else map(dense, given)))
                if result is None:
                    return None
                values[id(node)] = result
        result = values[id(self)]
        return np.asarray(result).reshape(())[()] if self.shape == () else result

    @property
    def signs(self) -> Sign:
        if self.known_sign is None:  # found on demand, since a constant's sign costs a pass over it
            for node in postorder([self], skip=lambda node: node.known_sign is not None):
                node.known_sign = node.derive_sign()
        return self.known_sign or ANY_SIGN

    @property
    def sign(self) -> str:
        return [["UNKNOWN", "NONPOSITIVE"], ["NONNEGATIVE", "ZERO"]][self.signs.nonneg][self.signs.nonpos]

    @property
    def curvature(self) -> str:
        if self._constant:
            return "CONSTANT"
        return [["UNKNOWN", "CONCAVE"], ["CONVEX", "AFFINE"]][self._convex][self._concave]

    def is_constant(self) -> bool:
        return self._constant

    def is_affine(self) -> bool:
        return self._convex and self._concave

    def is_convex(self) -> bool:
        return self._convex

    def is_concave(self) -> bool:
        return self._concave

    def is_dcp(self) -> bool:
        return self._convex or self._concave

    def is_nonneg(self) -> bool:
        return self.signs.nonneg

    def is_nonpos(self) -> bool:
        return self.signs.nonpos

    def is_scalar(self) -> bool:
        return self.size == 1

    def is_vector(self) -> bool:
        return self.ndim <= 1 or (self.ndim == 2 and 1 in self.shape)

    def is_matrix(self) -> bool:
        return self.ndim == 2 and not self.is_vector()

    def is_zero(self) -> bool:
        return all(self.signs)

    def is_real(self) -> bool:
        return True

    def is_complex(self) -> bool:
        return False

    def is_dpp(self, context: str = "dcp") -> bool:
        return later("canon.rules.dpp").is_dpp(self)

    @cached_property
    def id(self) -> int:
        return next(identities)

    def constants(self) -> list[Expression]:
        return later("expressions.leaves").constants_in([self])

    def variables(self) -> list[Variable]:
        return later("expressions.algebra").variables_in([self])

    def parameters(self) -> list[Parameter]:
        return later("expressions.algebra").parameters_in([self])

    def name(self) -> str:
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
        return later("expressions.algebra").transpose(self)

    def __getitem__(self, key: Any) -> Expression:
        """Loops go through this too. Libraries take whatever has `__iter__` for a list of expressions."""
        if not self.shape and isinstance(key, int):
            raise TypeError(f"{self} is a scalar, and cannot be indexed or iterated over.")
        return later("expressions.algebra").index(self, key)

    def reshape(self, shape: int | tuple[int, ...], order: str | None = None) -> Expression:
        return later("expressions.algebra").reshape(self, shape, order)

    def flatten(self, order: str | None = None) -> Expression:
        return self.reshape(-1, order)

    def sum(self, axis: int | None = None, keepdims: bool = False) -> Expression:
        return later("expressions.algebra").total(self, axis, keepdims)

    def mean(self, axis: int | None = None, keepdims: bool = False) -> Expression:
        summed = self.sum(axis, keepdims)
        return summed / (self.size // summed.size)

    def max(self, axis: int | None = None, *, keepdims: bool = False) -> Expression:
        return later("atoms.order").max(self, axis, keepdims)

    def min(self, axis: int | None = None, *, keepdims: bool = False) -> Expression:
        return later("atoms.order").min(self, axis, keepdims)

    def ptp(self, axis: int | None = None, *, keepdims: bool = False) -> Expression:
        return later("atoms.order").ptp(self, axis, keepdims)

    def std(self, axis: int | None = None, *, ddof: int = 0, keepdims: bool = False) -> Expression:
        return later("atoms.norms").std(self, axis, keepdims, ddof)

    def var(self, *, ddof: int = 0) -> Expression:
        return later("atoms.norms").var(self, ddof=ddof)

    def cumsum(self, axis: int | None = 0) -> Expression:
        return later("atoms.affine").cumsum(self, axis)

    def trace(self) -> Expression:
        return later("atoms.affine").trace(self)

    def conj(self) -> Expression:
        return self

    H = T

    # Arithmetic

    def __add__(self, other: Any) -> Expression:
        return later("expressions.algebra").add(self, other)

    def __radd__(self, other: Any) -> Expression:
        return later("expressions.algebra").add(other, self)

    def __sub__(self, other: Any) -> Expression:
        return self + -later("expressions.algebra").as_expression(other)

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
        return later("expressions.algebra").matmul(self, other)

    def __rmatmul__(self, other: Any) -> Expression:
        return later("expressions.algebra").matmul(other, self)

    def __pow__(self, exponent: float) -> Expression:
        return later("atoms.powers").power(self, exponent)

    def __rpow__(self, base: Any) -> Expression:
        factor = later("expressions.algebra").as_expression(base)
        if not factor.is_constant() or (factor.value is not None and np.min(factor.value) <= 0):
            raise ValueError(f"The base of {factor} ** {self} must be a positive constant.")
        atoms = later("atoms.exponential")
        return atoms.exp(later("expressions.algebra").multiply(atoms.log(factor), self))

    # Constraints

    def __le__(self, other: Any) -> Constraint:
        return later("constraints").Inequality(self, other)

    def __ge__(self, other: Any) -> Constraint:
        return later("constraints").Inequality(other, self)

    def __eq__(self, other: Any) -> Constraint:  # type: ignore[override]
        return later("constraints").Equality(self, other)

    def __rshift__(self, other: Any) -> Constraint:
        return later("constraints").semidefinite(self, other)

    def __lshift__(self, other: Any) -> Constraint:
        return later("constraints").semidefinite(other, self)

    __rrshift__, __rlshift__ = __lshift__, __rshift__

    def __lt__(self, other: Any) -> Constraint:
        raise NotImplementedError("Strict inequalities are not allowed. Use <= or >=.")

    __gt__ = __lt__
    __hash__ = object.__hash__

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        """SciPy needs an object array here to give way; pandas never gives way, so say what to write instead."""
        if is_called_by_pandas_dot():
            raise TypeError("pandas cannot do `frame @ w`. Write hp.matmul(frame, w) or hp.Constant(frame) @ w.")
        holder = np.empty((), object)
        holder[()] = self
        return holder
