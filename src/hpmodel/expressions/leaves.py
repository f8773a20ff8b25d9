"""Variables, parameters and constants."""

from __future__ import annotations

import itertools
import operator
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from hpmodel.backend.linear.arrays import Array, dense, largest, require_memory
from hpmodel.expressions import printing
from hpmodel.expressions.data import inspected
from hpmodel.expressions.expression import Expression, Sign, postorder

_serial = itertools.count(1)
_OUT_OF_SCOPE = {
    "integer": "Integer",
    "boolean": "Integer",
    "complex": "Complex",
    "imag": "Complex",
    "hermitian": "Complex",
}


def _sign_of(numbers: Any) -> Sign:
    entries = numbers.data if sp.issparse(numbers) else numbers
    return Sign(bool(np.all(entries >= 0)), bool(np.all(entries <= 0)))


class Constant(Expression):
    """Fixed data: a number, a list, or a NumPy, SciPy or pandas object. It is not copied, and never changed."""

    def __init__(self, value: Any, name: str | None = None) -> None:
        self._name = name
        shape = getattr(value, "shape", ())
        title = f"The constant {name}" if name else f"The constant of shape {shape}" if shape else "A constant"
        self._value, self.flaw = inspected(value, title)
        super().__init__(tuple(self._value.shape))

    def evaluate(self, *values: Any) -> Any:
        return self._value

    def derive_sign(self) -> Sign:
        return _sign_of(self._value)

    def text(self, *args: printing.Text) -> str:
        return self._name or printing.data(self._value)


class Traits(NamedTuple):
    nonneg: bool
    nonpos: bool
    symmetric: bool
    definiteness: int  # 1 for positive and -1 for negative semidefinite


class _Settable(Expression):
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
        definiteness = attributes["PSD"] - attributes["NSD"]
        symmetric = attributes["symmetric"] or bool(definiteness)
        self.traits = Traits(attributes["nonneg"], attributes["nonpos"], symmetric, definiteness)
        if self.traits.symmetric and (len(sizes) != 2 or sizes[0] != sizes[1]):
            raise ValueError(f"{name} must be a square matrix to be symmetric, but has shape {sizes}.")

    @property
    def value(self) -> Any:
        return self._value

    @value.setter
    def value(self, value: Any) -> None:
        self._value = None if value is None else self.checked(value)

    def save_value(self, value: Any) -> None:
        """Set the value unchecked: a solver's answer meets the attributes only up to its tolerance."""
        self._value = value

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
        if self.traits.symmetric and abs(numbers - numbers.T).max() > 1e-8 * abs(numbers).max():
            raise ValueError(f"{title} must be symmetric.")
        if self.traits.definiteness:
            spectrum = np.linalg.eigvalsh(self.traits.definiteness * dense(numbers))
            if spectrum[0] < -1e-8 * largest(spectrum):
                raise ValueError(f"{title} must be semidefinite, but has the eigenvalue {spectrum[0]:.3g}.")
        self.flaw = flaw
        return numbers

    def evaluate(self, *values: Any) -> Any:
        return self._value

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
    ) -> None:
        name = name or f"param{next(_serial)}"
        super().__init__(shape, name, nonneg=nonneg or pos, nonpos=nonpos, symmetric=symmetric, PSD=PSD, NSD=NSD)
        self.has_parameters = True
        self.value = value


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
        bounds: Any = None,
        value: Any = None,
        **unsupported: Any,
    ) -> None:
        for attribute, wanted in unsupported.items():
            if attribute not in _OUT_OF_SCOPE:
                raise TypeError(f"Variable has no attribute {attribute!r}; see help(Variable) for those it has.")
            if wanted is not False:
                raise NotImplementedError(f"{_OUT_OF_SCOPE[attribute]} models are out of scope for hpmodel.")
        name = name or f"var{next(_serial)}"
        super().__init__(shape, name, nonneg=nonneg or pos, nonpos=nonpos, symmetric=symmetric, PSD=PSD, NSD=NSD)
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
        """For each entry, the number of the unknown that holds it. Mirror entries of a symmetric matrix share one."""
        require_memory(20 * self.size, f"the {self.size:,} entries of {self._name}")
        if not self.traits.symmetric:
            return np.arange(self.size)
        rows = np.arange(self.shape[0])
        lower = np.tril((rows * (rows + 1) // 2)[:, None] + rows)
        return np.maximum(lower, lower.T).ravel()


def variables_in(roots: Iterable[Expression]) -> list[Variable]:
    return [node for node in postorder(roots, skip=lambda node: node.is_constant()) if isinstance(node, Variable)]


def parameters_in(roots: Iterable[Expression]) -> list[Parameter]:
    roots = list(roots)
    roots += [bound for variable in variables_in(roots) for bound in variable.limits if bound is not None]
    return [node for node in postorder(roots, skip=lambda node: not node.has_parameters) if isinstance(node, Parameter)]
