"""Variables, parameters and constants."""

from __future__ import annotations

import itertools
import operator
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.linear.arrays import Array, dense, largest
from hpmodel.backend.memory import require_memory
from hpmodel.errors import ParameterError, through_the_bridge
from hpmodel.expressions import printing
from hpmodel.expressions.data import inspected
from hpmodel.expressions.expression import Expression, Sign, postorder
from hpmodel.expressions.ownership import LARGEST_COPY, checksum, is_copied, private_copy

_serial = itertools.count(1)

# Values that stand in for the parameters' own, by their ids. Each thread has its own.
_substitutes: ContextVar[Mapping[int, Any] | None] = ContextVar("substitutes", default=None)

_OUT_OF_SCOPE = {
    "integer": "Integer",
    "boolean": "Integer",
    "complex": "Complex",
    "imag": "Complex",
    "hermitian": "Complex",
}


def _refuse(kind: str, attributes: dict[str, Any]) -> None:
    for attribute, wanted in attributes.items():
        if attribute not in _OUT_OF_SCOPE:
            raise TypeError(f"{kind} has no attribute {attribute!r}; see help({kind}) for those it has.")
        if wanted is not False:
            advice = f" {through_the_bridge()}" * (_OUT_OF_SCOPE[attribute] == "Complex")
            raise NotImplementedError(
                f"{_OUT_OF_SCOPE[attribute]} models are out of scope for hpmodel's language.{advice}"
            )


def _sign_of(numbers: Any) -> Sign:
    entries = numbers.data if sp.issparse(numbers) else numbers
    return Sign(bool(np.all(entries >= 0)), bool(np.all(entries <= 0)))


class Leaf(Expression):
    """A constant, a parameter or a variable."""


class Constant(Leaf):
    """Fixed data: a number, a list, or a NumPy, SciPy or pandas object, which is never changed.

    Up to 250,000 stored entries are copied. A solve raises ValueError if larger data has changed since.
    """

    def __init__(self, value: Any, name: str | None = None) -> None:
        self._name = name
        shape = getattr(value, "shape", ())
        title = f"The constant {name}" if name else f"The constant of shape {shape}" if shape else "A constant"
        self._value, self.flaw = inspected(value, title)
        super().__init__(tuple(self._value.shape))
        if not isinstance(value, int | float):
            self._secure()

    def _secure(self) -> None:
        if is_copied(self._value):
            self._value = private_copy(self._value)
        else:
            self.borrows_data = True
            self._checksum = checksum(self._value)

    def require_unchanged(self) -> None:
        if self.borrows_data and checksum(self._value) != self._checksum:
            raise ValueError(
                f"The data of {self} has changed since the model was written. An array of more than "
                f"{LARGEST_COPY:,} entries is not copied, so pass a copy, or use a Parameter for data that changes."
            )

    def __getstate__(self) -> dict[str, Any]:
        self.require_unchanged()
        return vars(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Another machine may round the checksum differently."""
        vars(self).update(state)
        if self.borrows_data:
            self._checksum = checksum(self._value)

    def evaluate(self, *values: Any) -> Any:
        return self._value

    def derive_sign(self) -> Sign:
        return _sign_of(self._value)

    def text(self, *args: printing.Text) -> str:
        return self._name or printing.data(self._value)


class TransientConstant(Constant):
    """Data that is read at once and then dropped, so that it needs neither a copy nor a checksum."""

    def _secure(self) -> None:
        pass


class Traits(NamedTuple):
    nonneg: bool
    nonpos: bool
    symmetric: bool
    definiteness: int  # 1 for positive and -1 for negative semidefinite


class _Settable(Leaf):
    """A named leaf whose value can be assigned."""

    def __init__(self, shape: int | Iterable[int], name: str, **attributes: bool) -> None:
        try:
            sizes = tuple(map(operator.index, shape if isinstance(shape, Iterable) else [shape]))
        except TypeError:
            raise TypeError(f"The shape of {name} must be an integer or a tuple of them, not {shape!r}.") from None
        if any(size < 1 for size in sizes):
            raise ValueError(f"The shape of {name} must be positive, not {sizes}.")
        super().__init__(sizes)
        self._name = str(name)
        self._value: Any = None
        self.gradient: Any = None
        self.delta: Any = None
        definiteness = attributes["PSD"] - attributes["NSD"]
        symmetric = attributes["symmetric"] or bool(definiteness)
        self.traits = Traits(attributes["nonneg"], attributes["nonpos"], symmetric, definiteness)
        if self.traits.symmetric and (len(sizes) != 2 or sizes[0] != sizes[1]):
            raise ValueError(f"{name} must be a square matrix to be symmetric, but has shape {sizes}.")

    def _restrict(self, is_diagonal: bool, sparsity: Any) -> None:
        self._is_diagonal, self.pattern = is_diagonal, None  # which entries may differ from zero
        self.is_declared_psd = self.traits.definiteness > 0 or (is_diagonal and self.traits.nonneg)
        if is_diagonal and (self.ndim != 2 or self.shape[0] != self.shape[1]):
            raise ValueError(f"{self._name} must be a square matrix to be diagonal, but has shape {self.shape}.")
        if is_diagonal or (sparsity is not None and sparsity is not False):
            pattern = np.zeros(self.shape, bool)
            places = np.diag_indices(len(pattern)) if is_diagonal else tuple(np.asarray(each, int) for each in sparsity)
            if len(places) != self.ndim or any(each.max(initial=0) >= size for each, size in zip(places, self.shape)):
                raise ValueError(f"The sparsity of {self._name} must list indices along each axis of {self.shape}.")
            pattern[places] = True
            self.pattern = pattern | pattern.T if self.traits.symmetric else pattern

    @property
    def value_sparse(self) -> Any:
        return None if self.value is None else sp.coo_array(self.value)

    @value_sparse.setter
    def value_sparse(self, value: Any) -> None:
        self.value = value

    @property
    def value(self) -> Any:
        return self._value

    @value.setter
    def value(self, value: Any) -> None:
        self._value = None if value is None else self.checked(value)

    def save_value(self, value: Any) -> None:
        """Set the value unchecked: a solver's answer meets the attributes only up to its tolerance."""
        if self.pattern is not None and value is not None:
            value = np.where(self.pattern, dense(value), 0.0)
        self._value = sp.csr_array(value) if self._is_diagonal and value is not None else value

    def checked(self, value: Any) -> Any:
        title = f"The value of {self._name}"
        numbers, flaw = inspected(value, title)
        if flaw and not self._constant:
            raise ValueError(flaw)
        if numbers.shape != self.shape:
            raise ValueError(f"{title} must have shape {self.shape}, not {numbers.shape}.")
        for required, word, side in ((self.traits.nonneg, "nonnegative", 0), (self.traits.nonpos, "nonpositive", 1)):
            if required and not _sign_of(numbers)[side]:
                raise ValueError(f"{title} must be {word}.")
        if self.pattern is not None and dense(numbers)[~self.pattern].any():
            raise ValueError(f"{title} must be zero outside its {'diagonal' if self._is_diagonal else 'sparsity'}.")
        if self.traits.symmetric and abs(numbers - numbers.T).max() > 1e-8 * abs(numbers).max():
            raise ValueError(f"{title} must be symmetric.")
        if self.traits.definiteness:
            spectrum = np.linalg.eigvalsh(self.traits.definiteness * dense(numbers))
            if spectrum[0] < -1e-8 * largest(spectrum):
                raise ValueError(f"{title} must be semidefinite, but has the eigenvalue {spectrum[0]:.3g}.")
        return numbers

    def evaluate(self, *values: Any) -> Any:
        return self.value

    def derive_sign(self) -> Sign:
        return Sign(self.traits.nonneg, self.traits.nonpos)

    def text(self, *args: printing.Text) -> str:
        return self._name

    def name(self) -> str:
        return self._name

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.shape}, name={self._name!r})"


class Parameter(_Settable):
    """Data whose value can change between solves."""

    def __init__(
        self,
        shape: int | Iterable[int] = (),
        name: str | None = None,
        value: Any = None,
        *,
        nonneg: bool = False,
        nonpos: bool = False,
        pos: bool = False,
        symmetric: bool = False,
        PSD: bool = False,
        NSD: bool = False,
        neg: bool = False,
        diag: bool = False,
        sparsity: Any = None,
        **unsupported: Any,
    ) -> None:
        _refuse("Parameter", unsupported)
        name = name or f"param{next(_serial)}"
        super().__init__(shape, name, nonneg=nonneg or pos, nonpos=nonpos or neg, symmetric=symmetric, PSD=PSD, NSD=NSD)
        self._restrict(diag, sparsity)
        self.has_parameters = True
        self.value = value

    @property
    def value(self) -> Any:
        substitutes = _substitutes.get()
        if substitutes is not None and id(self) in substitutes:
            return substitutes[id(self)]
        return self._own_value()

    @value.setter
    def value(self, value: Any) -> None:
        """As in CVXPY, the caller's array is kept, so that it can be changed in place between solves."""
        self._value = None if value is None else self.checked(value)
        self._snapshot = self._value
        if self._value is not None and is_copied(self._value):
            self._snapshot = self._value.copy()

    def _own_value(self) -> Any:
        return self._value

    def snapshot(self) -> Any:
        """The value for one solve: checked again if it was changed in place, and safe from later changes."""
        value, snapshot = self.value, self._snapshot
        if value is None:
            raise ParameterError(f"The parameter {self} has no value.")
        are_dense = isinstance(value, np.ndarray) and isinstance(snapshot, np.ndarray)
        if are_dense and value is not snapshot and (value == snapshot).all():
            return snapshot
        numbers = self.checked(value)
        return numbers.copy() if is_copied(numbers) else numbers


class CallbackParam(Parameter):
    """A parameter whose value is asked of a function each time."""

    def __init__(self, callback: Callable[[], Any], shape: int | Iterable[int] = (), **attributes: Any) -> None:
        self._callback = callback
        super().__init__(shape, **attributes)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "value" and value is not None:
            raise NotImplementedError(f"The value of {self._name} comes from its callback, and cannot be set.")
        super().__setattr__(name, value)

    def _own_value(self) -> Any:
        return self.checked(self._callback())


class Variable(_Settable):
    """An unknown scalar, vector or matrix. `bounds` is a pair (lower, upper) of numbers, arrays, parameters or None."""

    def __init__(
        self,
        shape: int | Iterable[int] = (),
        name: str | None = None,
        *,
        nonneg: bool = False,
        nonpos: bool = False,
        pos: bool = False,
        symmetric: bool = False,
        PSD: bool = False,
        NSD: bool = False,
        neg: bool = False,
        diag: bool = False,
        sparsity: Any = None,
        bounds: Any = None,
        value: Any = None,
        **unsupported: Any,
    ) -> None:
        _refuse("Variable", unsupported)
        name = name or f"var{next(_serial)}"
        super().__init__(shape, name, nonneg=nonneg or pos, nonpos=nonpos or neg, symmetric=symmetric, PSD=PSD, NSD=NSD)
        self._restrict(diag, sparsity)
        self._constant = False
        if bounds is not None and len(bounds) != 2:
            raise ValueError(f"The bounds of {name} must be a pair (lower, upper).")
        self.limits = tuple(map(self._bound, (None, None) if bounds is None else bounds))
        lower, upper = self.limits
        if isinstance(lower, Constant) and isinstance(upper, Constant) and np.any(lower.value > upper.value):
            raise ValueError(f"A lower bound of {name} exceeds its upper bound.")
        self.value = value

    def _bound(self, bound: Any) -> Expression | None:
        if bound is None:
            return None
        bound = bound if isinstance(bound, Expression) else Constant(bound, None)
        fits = bound.ndim <= self.ndim and all(a in (1, b) for a, b in zip(bound.shape[::-1], self.shape[::-1]))
        if not bound.is_constant() or not fits:
            raise ValueError(f"A bound of {self._name} must be constant and broadcast to shape {self.shape}.")
        return bound

    def derive_sign(self) -> Sign:
        lower, upper = self.limits
        return Sign(
            self.traits.nonneg or (lower is not None and lower.is_nonneg()),
            self.traits.nonpos or (upper is not None and upper.is_nonpos()),
        )

    def layout(self) -> Array:
        """For each entry, the number of the unknown that holds it.

        Mirror entries of a symmetric matrix share one. Entries outside the pattern get the first, and must be masked.
        """
        require_memory(20 * self.size, f"the {self.size:,} entries of {self._name}")
        numbers = np.arange(self.size)
        if self.traits.symmetric:
            rows = np.arange(self.shape[0])
            lower = np.tril((rows * (rows + 1) // 2)[:, None] + rows)
            numbers = np.maximum(lower, lower.T).ravel()
        if self.pattern is not None:
            inside = self.pattern.ravel()
            numbers[inside], numbers[~inside] = np.unique(numbers[inside], return_inverse=True)[1], 0
        return numbers


@contextmanager
def substituted(parameters: Sequence[Parameter], values: Sequence[Any]) -> Iterator[None]:
    """Read these values in place of the parameters' own, unchecked. The parameters and other threads see no change."""
    given = dict(zip(map(id, parameters), values))
    token = _substitutes.set({**(_substitutes.get() or {}), **given})
    try:
        yield
    finally:
        _substitutes.reset(token)


def constants_in(roots: Iterable[Expression]) -> list[Constant]:
    return [node for node in postorder(roots) if isinstance(node, Constant)]


def variables_in(roots: Iterable[Expression]) -> list[Variable]:
    return [node for node in postorder(roots, skip=lambda node: node.is_constant()) if isinstance(node, Variable)]


def parameters_in(roots: Iterable[Expression]) -> list[Parameter]:
    roots = list(roots)
    roots += [bound for variable in variables_in(roots) for bound in variable.limits if bound is not None]
    return [node for node in postorder(roots, skip=lambda node: not node.has_parameters) if isinstance(node, Parameter)]
