"""How values and derivatives pass between the user's leaves and the new ones that stand for them after a rewrite."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from hpmodel.backend.linear.arrays import Array, dense
from hpmodel.expressions.data import as_real_or_complex
from hpmodel.expressions.expression import Expression
from hpmodel.expressions.leaves import Parameter, Variable


class Link:
    """The steps of a solve at which something may have to be passed on. By default nothing is."""

    def before_solve(self) -> None:
        """Pass a variable's value on as a start, or check that the values of parameters are allowed."""

    def after_solve(self) -> None:
        """Set a variable's value from those of the new variables."""

    def before_backward(self) -> None:
        """Pass a variable's `gradient` on."""

    def after_backward(self) -> None:
        """Set a parameter's `gradient`."""

    def before_forward(self) -> None:
        """Pass a parameter's `delta` on."""

    def after_forward(self) -> None:
        """Set a variable's `delta`."""


def checked_derivative(leaf: Parameter | Variable, name: str, default: float) -> Array:
    """Return the `gradient` or `delta` that the user has set, in the leaf's shape."""
    value = getattr(leaf, name)
    what = f"The {name} of {leaf}"
    numbers, infinity_error = as_real_or_complex(default if value is None else value, what)
    if infinity_error:
        raise ValueError(infinity_error)
    if leaf.is_real() and numbers.dtype.kind == "c":
        raise TypeError(f"{what} has complex numbers, where real ones are needed.")
    if numbers.shape not in ((), leaf.shape):
        raise ValueError(f"{what} must have shape {leaf.shape}, not {numbers.shape}.")
    return np.broadcast_to(dense(numbers), leaf.shape)


@dataclass(frozen=True, eq=False)
class ComplexVariable(Link):
    """A variable that is real + i imag. A part that it lacks is None.

    If it is Hermitian, `imag` holds only the triangle U above the diagonal, and the imaginary part is U - U'.
    """

    variable: Variable
    real: Variable | None
    imag: Variable | None

    def _joined(self, attribute: str) -> Any:
        parts = [getattr(part, attribute) if part is not None else 0.0 for part in (self.real, self.imag)]
        if any(part is None for part in parts):
            return None
        real, imag = (np.broadcast_to(dense(part), self.variable.shape) for part in parts)
        return np.asarray(real + 1j * (imag - imag.T if self.variable.traits.is_hermitian else imag))

    def before_solve(self) -> None:
        value = self.variable.value
        for part, take in ((self.real, np.real), (self.imag, np.imag)):
            if part is not None:
                part.save_value(None if value is None else take(np.asarray(dense(value))))

    def after_solve(self) -> None:
        self.variable.save_value(self._joined("value"))

    def before_backward(self) -> None:
        gradient = checked_derivative(self.variable, "gradient", default=1.0)
        if self.real is not None:
            self.real.gradient = gradient.real
        if self.imag is not None:
            is_hermitian = self.variable.traits.is_hermitian
            self.imag.gradient = gradient.imag - gradient.imag.T if is_hermitian else gradient.imag

    def after_forward(self) -> None:
        self.variable.delta = self._joined("delta")[()]


@dataclass(frozen=True, eq=False)
class ComplexParameter(Link):
    """A parameter that is real + i imag. The two parts read their values from it."""

    parameter: Parameter
    real: Parameter
    imag: Parameter

    def before_backward(self) -> None:
        # The model may not use both parts.
        self.real.gradient = self.imag.gradient = np.zeros(self.parameter.shape)

    def after_backward(self) -> None:
        self.parameter.gradient = self.real.gradient + 1j * self.imag.gradient

    def before_forward(self) -> None:
        delta = checked_derivative(self.parameter, "delta", default=0.0)
        self.real.delta = delta.real
        self.imag.delta = delta.imag


@dataclass(frozen=True, eq=False)
class PositiveVariable(Link):
    """A variable that is the exponential of a new one."""

    variable: Variable
    logarithm: Variable

    def before_solve(self) -> None:
        value = self.variable.value
        is_usable = value is not None and np.all(dense(value) > 0) and np.isfinite(dense(value)).all()
        self.logarithm.save_value(np.asarray(np.log(dense(value))) if is_usable else None)

    @np.errstate(over="ignore")
    def after_solve(self) -> None:
        logarithm = self.logarithm.value
        self.variable.save_value(None if logarithm is None else np.asarray(np.exp(logarithm)))

    def before_backward(self) -> None:
        gradient = checked_derivative(self.variable, "gradient", default=1.0)
        self.logarithm.gradient = gradient * np.exp(self.logarithm.value)

    def after_forward(self) -> None:
        self.variable.delta = self.logarithm.delta * np.exp(self.logarithm.value)


@dataclass(frozen=True, eq=False)
class PositiveData(Link):
    """An expression in parameters, whose logarithm the new model takes."""

    expression: Expression

    def before_solve(self) -> None:
        value = self.expression.value
        if value is not None and not np.all(dense(value) > 0):
            raise ValueError(f"A geometric program needs positive data, and the value of {self.expression} is not.")
