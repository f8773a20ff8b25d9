"""The types with which a kernel annotates its arguments.

A kernel is compiled for the types in its annotations and for no others, so `precompile` covers every later call. An
annotation is `int`, `float`, one of the array aliases below, or a named tuple whose fields are annotated in this way.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import product
from typing import Annotated, Any, NamedTuple, TypeAlias, get_type_hints

import numpy as np

from hpmodel.backend.linear.arrays import Array


class ArrayType(NamedTuple):
    """What the compiler needs to know about an array. `order` is "C" for contiguous rows, or "A" for any strides."""

    dtype: str
    dimensions: int
    order: str = "C"
    is_writable: bool = True


Vector: TypeAlias = Annotated[Array, ArrayType("float64", 1)]
DoubleMatrix: TypeAlias = Annotated[Array, ArrayType("float64", 2)]
SingleMatrix: TypeAlias = Annotated[Array, ArrayType("float32", 2)]
SingleOrDoubleMatrix: TypeAlias = Annotated[Array, ArrayType("float32", 2), ArrayType("float64", 2)]
MatrixStack: TypeAlias = Annotated[Array, ArrayType("float64", 3)]
Flags: TypeAlias = Annotated[Array, ArrayType("bool", 1)]
Integers: TypeAlias = Annotated[Array, ArrayType("int64", 1)]
Integers32: TypeAlias = Annotated[Array, ArrayType("int32", 1)]

# An unsigned index spares Numba the test for a negative one at each access.
Indices: TypeAlias = Annotated[Array, ArrayType("uint32", 1)]
IndexMatrix: TypeAlias = Annotated[Array, ArrayType("uint32", 2)]
Pointers: TypeAlias = Annotated[Array, ArrayType("uint64", 1)]

# These may be the user's own arrays, which can be read-only and too large to copy.
DataMatrix: TypeAlias = Annotated[Array, ArrayType("float64", 2, order="A", is_writable=False)]
DataRows: TypeAlias = Annotated[Array, ArrayType("float64", 2, is_writable=False)]
DataEntries: TypeAlias = Annotated[Array, ArrayType("float64", 1, is_writable=False)]
DataIndices: TypeAlias = Annotated[Array, ArrayType("uint32", 1, is_writable=False)]

# A signature has one item for each argument: an `ArrayType`, `int`, `float`, or a named tuple of those.
Signature: TypeAlias = tuple[Any, ...]


def signatures(annotated: Callable[..., Any]) -> list[Signature]:
    """Return each combination of types that a function allows for its arguments, or a named tuple for its fields."""
    hints = get_type_hints(annotated, include_extras=True)
    choices = [_allowed_types(hint) for name, hint in hints.items() if name != "return"]
    return list(product(*choices))


def _allowed_types(hint: Any) -> tuple[Any, ...]:
    if hint in (int, float):
        return (hint,)
    is_array_alias = hasattr(hint, "__metadata__")
    if is_array_alias:
        return hint.__metadata__
    named_tuple = hint
    return tuple(named_tuple(*field_types) for field_types in signatures(named_tuple))


def converted(argument: Any, declared: Any) -> Any:
    """Return the argument in the type that a signature declares. An array is copied only if it has another type."""
    if isinstance(declared, ArrayType):
        requirements: list[Any] = ["ALIGNED"]
        if declared.order == "C":
            requirements.append("C_CONTIGUOUS")
        if declared.is_writable:
            requirements.append("WRITEABLE")
        return np.require(argument, declared.dtype, requirements)
    if isinstance(declared, tuple):
        fields = map(converted, argument, declared)
        return type(declared)(*fields)
    return declared(argument)
