"""Work that is put off until its first use: importing a module, and computing a property."""

from __future__ import annotations

import importlib
from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING, Any

__all__ = ["cached_property", "later"]


@cache
def later(name: str) -> Any:
    """Import the module `hpmodel.<name>` at its first use.

    Operators and methods such as `x <= 1` and `x.max()` are implemented in modules that import `Expression`, so its
    own module cannot import them at its top.
    """
    return importlib.import_module(f"hpmodel.{name}")


if TYPE_CHECKING:
    # Type checkers understand the standard one, which is used in the same way.
    from functools import cached_property
else:

    class cached_property:
        """A property that is computed at its first reading, and is a plain attribute of the instance from then on.

        Before Python 3.12, the standard one holds a lock that all instances share. That serialises solves in different
        threads, and deadlocks one that waits for Dask's threads.
        """

        def __init__(self, compute: Callable[[Any], Any]) -> None:
            self.compute = compute
            self.name = compute.__name__
            self.__doc__ = compute.__doc__

        def __get__(self, instance: Any, owner: type | None = None) -> Any:
            if instance is None:
                return self
            value = self.compute(instance)
            # This descriptor has no `__set__`, so Python finds the instance's entry first at later readings.
            instance.__dict__[self.name] = value
            return value
