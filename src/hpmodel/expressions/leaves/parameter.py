"""Parameters, the leaves whose data can change between solves, and the evaluation of a model at other values."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

from hpmodel.errors import ParameterError
from hpmodel.expressions.leaves.settable import SettableLeaf, name_numbers, warn_if_name_is_a_length
from hpmodel.expressions.leaves.traits import Traits, refuse_unknown
from hpmodel.expressions.ownership import is_small_enough_to_copy

# These values are read in place of the parameters' own. They are keyed by `id(parameter)`, and private to each thread.
_substitutes: ContextVar[Mapping[int, Any] | None] = ContextVar("substitutes", default=None)


class Parameter(SettableLeaf):
    """Data whose value can change between solves, without the model being written again.

    Parameters
    ----------
    shape : int or tuple of int, default ()
        The shape. The default is a scalar.
    name : str, optional
        The name that plans and errors show. By default it is "param" and a number.
    value : float, array_like or sparse array, optional
        The first value. A parameter must have one by the time of a solve.
    nonneg, nonpos : bool, default False
        Declare that every entry is at least zero, or at most zero. The DCP rules use the sign, so the weight of a
        convex term must be declared `nonneg`.
    pos, neg : bool, default False
        The same as `nonneg` and `nonpos`, so zero is allowed. A geometric program needs `pos`.
    symmetric : bool, default False
        Declare a symmetric matrix.
    PSD, NSD : bool, default False
        Declare a symmetric matrix that is positive, or negative, semidefinite.
    diag : bool, default False
        Declare a diagonal matrix.
    sparsity : tuple of array_like, optional
        The indices, along each axis, of the entries that may differ from zero, as `numpy.nonzero` returns them.
    complex, imag : bool, default False
        Declare complex entries, or purely imaginary ones.
    hermitian : bool, default False
        Declare a complex matrix that equals its conjugate transpose. With `PSD` or `NSD`, `complex` means the same.
    integer, boolean : bool or indices, default False
        Declare whole numbers, or only 0 and 1. Indices mark only some entries, and are a tuple as
        `numpy.nonzero` returns it or a list of coordinates.
    **unsupported
        Any other keyword is an error.

    Attributes
    ----------
    value : ndarray, sparse array or None
        The present value. One that is assigned must fit the shape and the declarations.
    delta : array_like or None
        A change in the value, which you set before `Problem.derivative`.
    gradient : ndarray or None
        The gradient with respect to this parameter, which `Problem.backward` sets.

    Examples
    --------
    >>> x = hp.Variable()
    >>> weight = hp.Parameter(nonneg=True)
    >>> problem = hp.Problem(hp.Minimize(hp.square(x - 3) + weight * hp.abs(x)))
    >>> for weight.value in (1, 4):
    ...     optimum = problem.solve()
    ...     print(f"{x.value:.2f}")
    2.50
    1.00
    """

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
        complex: bool = False,
        imag: bool = False,
        hermitian: bool = False,
        integer: Any = False,
        boolean: Any = False,
        **unsupported: Any,
    ) -> None:
        if unsupported:
            refuse_unknown("Parameter", unsupported)
        if name is not None and not isinstance(name, str):
            warn_if_name_is_a_length("Parameter", shape, name)
        traits = Traits(
            nonneg, nonpos, pos, neg, symmetric, PSD, NSD, diag, sparsity, complex, imag, hermitian, integer, boolean
        )
        super().__init__(shape, name or f"param{next(name_numbers)}", traits)
        self.has_parameters = True
        self.value = value

    @property
    def value(self) -> Any:
        """The value, or None if there is none yet. A value that is assigned must fit the shape and the attributes.

        As in CVXPY, a contiguous array of doubles is kept and not copied, so it can be changed in place between solves.
        """
        substitutes = _substitutes.get()
        if substitutes is not None and id(self) in substitutes:
            return substitutes[id(self)]
        return self._own_value()

    @value.setter
    def value(self, value: Any) -> None:
        self._value = None if value is None else self.checked(value)
        # A copy of the value as it was checked lets `snapshot` see cheaply that it has not been changed in place.
        self._last_checked = self._value
        if self._value is not None and is_small_enough_to_copy(self._value):
            self._last_checked = self._value.copy()

    def _own_value(self) -> Any:
        return self._value

    def snapshot(self) -> Any:
        """Return the value for one solve. It is checked again if it may have been changed in place.

        Unless it is too large to copy, the result is safe from later changes to the caller's array.
        """
        value = self.value
        if value is None:
            raise ParameterError(f"The parameter {self} has no value.")
        last_checked = self._last_checked
        are_dense = isinstance(value, np.ndarray) and isinstance(last_checked, np.ndarray)
        if are_dense and value is not last_checked and (value == last_checked).all():
            return last_checked
        numbers = self.checked(value)
        return numbers.copy() if is_small_enough_to_copy(numbers) else numbers


class CallbackParam(Parameter):
    """A parameter whose value is asked of a function each time that it is read.

    Parameters
    ----------
    callback : callable
        A function without arguments that returns the value.
    shape : int or tuple of int, default ()
        The shape. The default is a scalar.
    **attributes
        The `name` and the declarations, such as `nonneg`, as `Parameter` takes them.

    Attributes
    ----------
    value : ndarray or sparse array
        What the callback returns, checked against the shape and the declarations. It cannot be assigned.

    Examples
    --------
    >>> radius = hp.Parameter(value=3.0)
    >>> diameter = hp.CallbackParam(lambda: 2 * radius.value, nonneg=True)
    >>> radius.value = 5.0
    >>> print(diameter.value)
    10.0
    """

    def __init__(self, callback: Callable[[], Any], shape: int | Iterable[int] = (), **attributes: Any) -> None:
        self._callback = callback
        super().__init__(shape, **attributes)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "value" and value is not None:
            raise NotImplementedError(f"The value of {self._name} comes from its callback, and cannot be set.")
        super().__setattr__(name, value)

    def _own_value(self) -> Any:
        return self.checked(self._callback())


@contextmanager
def substituted(parameters: Sequence[Parameter], values: Sequence[Any]) -> Iterator[None]:
    """Inside the `with` block, read these values, unchecked, in place of the parameters' own.

    The parameters are not written to, and other threads see no change.
    """
    substitutes = dict(_substitutes.get() or {})
    substitutes.update(zip(map(id, parameters), values))
    token = _substitutes.set(substitutes)
    try:
        yield
    finally:
        _substitutes.reset(token)
