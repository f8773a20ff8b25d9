"""What happens when an expression is handed to NumPy, SciPy or pandas.

An operator with an array on its left, such as `A @ x`, must reach the expression's own method. A function such as
`np.exp(x)` cannot work, and its error names the atom to write instead.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from hpmodel import foreign
from hpmodel.backend.linear.arrays import Array
from hpmodel.errors import warn_at_users_line

# An operator that is applied by a call, as in `sum([array, x])` or `operator.add(array, x)`, reaches us as the ufunc
# `np.add(array, x)`. For each such ufunc, this is the method of x that the operator would call.
_REFLECTED_METHODS = {
    np.add: "__radd__",
    np.subtract: "__rsub__",
    np.multiply: "__rmul__",
    np.divide: "__rtruediv__",
    np.matmul: "__rmatmul__",
    np.power: "__rpow__",
    np.right_shift: "__rrshift__",
    np.left_shift: "__rlshift__",
    np.less_equal: "__ge__",
    np.greater_equal: "__le__",
    np.less: "__gt__",
    np.greater: "__lt__",
    np.equal: "__eq__",
    np.not_equal: "__ne__",
}

# These NumPy functions only read an expression's attributes or call its own method, so they work as they are.
_WORKING_FUNCTIONS = {np.shape, np.ndim, np.size, np.reshape}

# hpmodel has an atom of the same name for each of these functions of NumPy and `scipy.special`.
_NAMESAKES = """
    broadcast_to concatenate convolve cumprod cumsum diag diff einsum entr exp hstack imag kl_div kron log log1p max
    maximum mean min minimum moveaxis multiply norm outer power prod ptp real rel_entr sqrt square squeeze stack std
    sum swapaxes trace transpose var vdot vstack
"""

# For the name of each function that has a counterpart, this is what to write instead.
_COUNTERPARTS = {name: f"hp.{name}" for name in _NAMESAKES.split()} | {
    "absolute": "hp.abs",
    "fabs": "hp.abs",
    "amax": "hp.max",
    "amin": "hp.min",
    "fmax": "hp.maximum",
    "fmin": "hp.minimum",
    "clip": "hp.maximum or hp.minimum",
    "float_power": "hp.power",
    "reciprocal": "hp.inv_pos",
    "log2": "hp.log(x) / np.log(2)",
    "log10": "hp.log(x) / np.log(10)",
    "exp2": "2 ** x",
    "expm1": "hp.exp(x) - 1",
    "logaddexp": "hp.log_sum_exp or hp.logistic",
    "hypot": "hp.norm",
    "vector_norm": "hp.norm",
    "matrix_norm": "hp.norm",
    "slogdet": "hp.log_det",
    "det": "hp.log_det",
    "eigvalsh": "hp.lambda_max or hp.lambda_min",
    "average": "hp.mean",
    "block": "hp.bmat",
    "ravel": "hp.vec",
    "diagonal": "hp.diag",
    "conjugate": "hp.conj",
    "dot": "the operator @",
    "inner": "the operator @",
    "matmul": "the operator @",
    "add": "the operator +",
    "subtract": "the operator -",
    "negative": "the operator -",
    "divide": "the operator /",
    "equal": "the operator ==",
    "less_equal": "the operator <=",
    "greater_equal": "the operator >=",
    "add.reduce": "hp.sum",
    "maximum.reduce": "hp.max",
    "minimum.reduce": "hp.min",
}

# An array's own `__array_function__` runs NumPy's ordinary implementation of a function.
_run_numpys_own = np.empty(0).__array_function__


def _advice(name: str) -> str:
    """Return the message for a NumPy function that was given an expression."""
    problem = f"NumPy's {name}() computes with numbers, and cannot take an hpmodel expression."
    on_values = "After a solve, it can take the expression's .value."
    if name in _COUNTERPARTS:
        return f"{problem} Write {_COUNTERPARTS[name]} instead. {on_values}"
    return f"{problem} Build the model from hpmodel's atoms, of which none has this name. {on_values}"


def _apply_ufunc(expression: Any, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
    """Refuse a ufunc with advice, unless it may stand for an operator that has a NumPy array or scalar on its left."""
    if method != "__call__":
        raise TypeError(_advice(f"{ufunc.__name__}.{method}"))
    left = inputs[0]
    if ufunc not in _REFLECTED_METHODS or options or not isinstance(left, np.ndarray | np.generic):
        raise TypeError(_advice(ufunc.__name__))

    # `np.multiply(A, x)` arrives just as `operator.mul(A, x)` does, but must not become the matrix product.
    is_matrix_product = ufunc is np.multiply and left.size > 1 and expression.size > 1
    if is_matrix_product and foreign.caller_mentions("multiply"):
        raise TypeError(_advice("multiply"))
    return getattr(expression, _REFLECTED_METHODS[ufunc])(left)


class _UfuncHook:
    """The attribute `__array_ufunc__`, which is None for operators and a function for calls such as `np.exp(x)`.

    None makes the operators of every array type give way to ours, whatever that type would do in a ufunc. But NumPy
    then refuses `np.exp(x)` itself, in words that give no advice, and only a function can improve on those.
    """

    def __get__(self, instance: Any, owner: type | None = None) -> Callable[..., Any] | None:
        # Only the operators of array types that are written in Python, such as Dask's, read it from the instance.
        if instance is not None or foreign.is_called_by_an_operator():
            return None
        return _apply_ufunc


def _holds_array_expression(args: tuple[Any, ...]) -> bool:
    """Return whether an argument, or a member of a list among them, is an expression with several entries."""
    for arg in args:
        members = arg if isinstance(arg, list | tuple) else [arg]
        if any(isinstance(member, NumpyOperand) and np.size(member) > 1 for member in members):
            return True
    return False


class NumpyOperand:
    """The base class of `Expression`, which holds the attributes that NumPy, SciPy and pandas look for."""

    __array_ufunc__ = _UfuncHook()

    # These exceed the priorities of the libraries' own arrays and frames, whose operators then give way to ours.
    __array_priority__ = 100
    __pandas_priority__ = 5000

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        """Return the expression as the only entry of an object array, on seeing which SciPy's operators give way."""
        # The matrix product of pandas never gives way, so all that can be done is to say what to write instead.
        if foreign.is_called_by_pandas_dot():
            raise TypeError("pandas cannot do `frame @ w`. Write hp.matmul(frame, w) or hp.Constant(frame) @ w.")
        holder = np.empty((), object)
        holder[()] = self
        return holder

    def __array_function__(
        self, function: Callable[..., Any], types: Any, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> Any:
        """Run a NumPy function that is not a ufunc, such as `np.sum`, and give advice if it goes wrong."""
        if function in _WORKING_FUNCTIONS:
            return _run_numpys_own(function, (), args, kwargs)

        name = function.__name__
        try:
            result = _run_numpys_own(function, (), args, kwargs)
        except Exception as error:
            if type(error) in (TypeError, ValueError, np.linalg.LinAlgError):
                raise type(error)(_advice(name)) from error
            # Other classes may not be made from a message alone.
            error.add_note(_advice(name))
            raise

        # NumPy takes a whole expression for one entry, so `np.dot(a, x)` gives [a[0] * x, a[1] * x, ...] and no error.
        is_object_array = isinstance(result, np.ndarray) and result.dtype == object
        if is_object_array and name in _COUNTERPARTS and _holds_array_expression(args):
            warn_at_users_line(
                f"NumPy's {name}() takes a whole hpmodel expression for a single entry, so its result is probably not "
                f"what you mean. Write {_COUNTERPARTS[name]} instead."
            )
        return result
