"""Everything that leans on another library's internals. `tests/test_foreign.py` fails when one of them changes."""

from __future__ import annotations

import pickle
import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any, cast

from numpy.ma import MaskedArray
from scipy.sparse.linalg import LinearOperator

# Without it, a compiled function counts references to each array in a tuple that it reads, which doubles its time.
NUMBA_WITHOUT_COUNTING = {"_nrt": False}


def numba_processor() -> Any:
    """The processor and the features that Numba compiles for."""
    from numba.core.registry import cpu_target

    return cpu_target.target_context.codegen().magic_tuple()


def machine_code_of(function: Any) -> bytes:
    """All that Numba has compiled of a function."""
    from numba.core.serialize import dumps

    return dumps([result._reduce() for result in function.overloads.values()])


def function_from_machine_code(routine: Callable[..., Any], code: bytes) -> Any:
    """Numba's own loader would first set up the whole compiler, which doubles the wait."""
    import numba
    from numba.core.compiler import CompileResult
    from numba.core.compiler_lock import global_compiler_lock
    from numba.core.runtime import rtsys

    function = numba.njit(routine)
    with global_compiler_lock:
        rtsys.initialize(function.targetctx)
        for parts in pickle.loads(code):
            function.add_overload(CompileResult._rebuild(function.targetctx, *parts))
    function.disable_compile()
    return function


class NumbaFile:
    """One entry in the files of Numba's cache, which are replaced in one step so that processes can share them."""

    def __init__(self, folder: str, name: str) -> None:
        from numba.core.caching import IndexDataCacheFile

        self.name, self.files = name, IndexDataCacheFile(folder, name, source_stamp=name)

    def read(self) -> Any:
        return self.files.load(self.name)

    def write(self, value: Any) -> None:
        # Saving reads the old index, which may be damaged.
        self.files.flush()
        self.files.save(self.name, value)


def let_linear_operators_defer_to(kind: type) -> None:
    """SciPy's LinearOperator raises where Python expects it to give way, so `D @ x` could never reach us."""
    original = LinearOperator.__matmul__

    def deferring(operator: LinearOperator, other: Any) -> Any:
        return NotImplemented if isinstance(other, kind) else original(operator, other)

    LinearOperator.__matmul__ = deferring


def let_masked_arrays_defer_to(kind: type) -> None:
    """A masked array compares entry by entry whatever is on its right, so `bounds <= x` could never reach us."""

    def deferring(original: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
        return lambda array, other: NotImplemented if isinstance(other, kind) else original(array, other)

    for name in ("__eq__", "__le__", "__ge__", "__lt__", "__gt__"):
        setattr(MaskedArray, name, deferring(getattr(MaskedArray, name)))


def is_called_by_pandas_dot() -> bool:
    """Whether the function that asks was itself called by the matrix product of a pandas object."""
    caller = sys._getframe(2)
    return caller.f_globals.get("__name__", "").startswith("pandas") and caller.f_code.co_name == "dot"


def set_cvxpy_outcome(problem: Any, solution: Any, statistics: Any) -> None:
    problem._status, problem._value = solution.status, solution.opt_val
    problem._solution, problem._solver_stats = solution, statistics


def cvxpy_index_key(node: Any) -> Any:
    """The subscript as it was typed. The public one has lost the difference between 1 and 1:2."""
    return node._orig_key


def cvxpy_geo_mean_entries(node: Any) -> Any:
    """Which entries have a weight in `node.w`, or None in versions of CVXPY that keep the zero weights."""
    return getattr(node, "_keep", None)


class _Aliases:
    def __init__(self, package: ModuleType, alias: str) -> None:
        self.package, self.alias = package, alias

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        is_ours = sys.modules.get(self.alias) is self.package and name.startswith(f"{self.alias}.")
        return (
            ModuleSpec(name, cast(Any, self))
            if is_ours and name.replace(self.alias, self.package.__name__, 1) in sys.modules
            else None
        )

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        """All at once, since some stand below a module that is no package."""
        prefix = f"{self.package.__name__}."
        for name in [name for name in sys.modules if name.startswith(prefix)]:
            sys.modules[f"{self.alias}.{name.removeprefix(prefix)}"] = sys.modules[name]


def let_submodules_follow_an_alias(package: ModuleType, alias: str) -> None:
    """Once a program sets `sys.modules[alias] = package`, Python would load each submodule anew, with new classes."""
    sys.meta_path.insert(0, _Aliases(package, alias))
