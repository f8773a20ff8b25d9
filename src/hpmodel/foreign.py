"""Everything that leans on the internals of Numba, SciPy, NumPy, pandas, CVXPY or Python itself.

It is kept in one place, since a new release of any of them may break it. `tests/test_foreign.py` then fails.
"""

from __future__ import annotations

import dis
import io
import pickle
import sys
from collections.abc import Callable
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any, cast

from numpy.ma import MaskedArray
from scipy.sparse.linalg import LinearOperator

# Numba

# This option turns off Numba's reference counting. Without it, a compiled function counts references to each array in a
# tuple that it reads, which doubles its time. With it, the function cannot allocate arrays.
NUMBA_WITHOUT_COUNTING = {"_nrt": False}


def numba_processor() -> Any:
    """Return the platform, the processor and the processor's features that Numba compiles for."""
    from numba.core.registry import cpu_target

    return cpu_target.target_context.codegen().magic_tuple()


def machine_code_of(function: Any) -> bytes:
    """Serialise the machine code of every signature for which Numba has compiled a function."""
    from numba.core.serialize import dumps

    return dumps([result._reduce() for result in function.overloads.values()])


class _MachineCodeReader(pickle.Unpickler):
    """Reads machine code without importing the modules of Numba that it was compiled from.

    Each inlined function names its module, for globals that only interpreted code would read. Importing those modules
    takes several times as long as loading the code.
    """

    def find_class(self, module: str, name: str) -> Any:
        found = super().find_class(module, name)
        if (module, name) != ("numba.core.environment", "_rebuild_env"):
            return found
        return lambda owner, *rest: found("numba" if str(owner).startswith("numba.") else owner, *rest)


def function_from_machine_code(routine: Callable[..., Any], code: bytes) -> Any:
    """Return the compiled form of a Python function, from the bytes that `machine_code_of` gave.

    Numba's own loader would first set up the whole compiler, which doubles the wait. The result compiles no further
    signatures.
    """
    import numba
    from numba.core.compiler import CompileResult
    from numba.core.compiler_lock import global_compiler_lock
    from numba.core.runtime import rtsys

    function = numba.njit(routine)
    with global_compiler_lock:
        rtsys.initialize(function.targetctx)
        for serialised in _MachineCodeReader(io.BytesIO(code)).load():
            function.add_overload(CompileResult._rebuild(function.targetctx, *serialised))
    function.disable_compile()
    return function


class NumbaFile:
    """One value in the files of Numba's cache, which are replaced atomically so that processes can share them."""

    def __init__(self, folder: str, name: str) -> None:
        from numba.core.caching import IndexDataCacheFile

        self.name = name
        self.files = IndexDataCacheFile(folder, name, source_stamp=name)

    def read(self) -> Any:
        """Return the stored value, or None if there is none."""
        return self.files.load(self.name)

    def write(self, value: Any) -> None:
        """Store the value in place of any earlier one."""
        # Saving reads the old index, which may be damaged, so that is emptied first.
        self.files.flush()
        self.files.save(self.name, value)


# The operators of SciPy, NumPy and pandas

# Python's bytecode runs every binary operator and every comparison of values with one of these instructions.
_OPERATOR_INSTRUCTIONS = (dis.opmap["BINARY_OP"], dis.opmap["COMPARE_OP"])


def let_linear_operators_defer_to(kind: type) -> None:
    """Make `operator @ x` call `x.__rmatmul__` if x is of the given class. Other operands are unaffected.

    SciPy's LinearOperator raises an error for an unknown operand, where Python expects it to return NotImplemented.
    """
    original = LinearOperator.__matmul__

    def deferring_matmul(operator: LinearOperator, other: Any) -> Any:
        if isinstance(other, kind):
            return NotImplemented
        return original(operator, other)

    LinearOperator.__matmul__ = deferring_matmul


def let_masked_arrays_defer_to(kind: type) -> None:
    """Make `masked <= x` and the like call x's own method if x is of the given class. Other operands are unaffected.

    A masked array compares entry by entry, whatever is on its right.
    """

    def deferring(original: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
        def compare(array: Any, other: Any) -> Any:
            if isinstance(other, kind):
                return NotImplemented
            return original(array, other)

        return compare

    for name in ("__eq__", "__le__", "__ge__", "__lt__", "__gt__"):
        setattr(MaskedArray, name, deferring(getattr(MaskedArray, name)))


def is_called_by_pandas_dot() -> bool:
    """Return whether the function that asks was itself called by the matrix product of a pandas object."""
    caller = sys._getframe(2)
    return caller.f_globals.get("__name__", "").startswith("pandas") and caller.f_code.co_name == "dot"


def is_called_by_an_operator() -> bool:
    """Return whether the function that asks was reached by an operator, such as `a + b` or `a <= b`, and not by a call.

    Compiled code, such as NumPy's, may lie between the two.
    """
    caller = sys._getframe(2)
    return caller.f_code.co_code[caller.f_lasti] in _OPERATOR_INSTRUCTIONS


def caller_mentions(name: str) -> bool:
    """Return whether the code that called the function that asks uses this global name or attribute anywhere."""
    return name in sys._getframe(2).f_code.co_names


# CVXPY


def set_cvxpy_outcome(problem: Any, solution: Any, statistics: Any) -> None:
    """Set the status, value, solution and solver statistics of a CVXPY problem, which has no setters for them."""
    problem._status = solution.status
    problem._value = solution.opt_val
    problem._solution = solution
    problem._solver_stats = statistics


def cvxpy_index_key(node: Any) -> Any:
    """Return the subscript of CVXPY's index node as it was typed. Its public `key` cannot tell 1 from 1:2."""
    return node._orig_key


def cvxpy_geo_mean_entries(node: Any) -> Any:
    """Return which entries have a weight in `node.w`, or None in versions of CVXPY that keep the zero weights."""
    return getattr(node, "_keep", None)


def let_cvxpy_find_by_name(solver: Any) -> None:
    """Enter a cone solver in CVXPY's table, where its reduction of `perspective` looks the running solver up."""
    import_module("cvxpy.reductions.solvers.defines").SOLVER_MAP_CONIC[solver.name()] = solver


# Python's import system


class _AliasImporter:
    """An import hook that answers `import alias.module` with the package's module that is already loaded."""

    def __init__(self, package: ModuleType, alias: str) -> None:
        self.package = package
        self.alias = alias

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        is_alias_set = sys.modules.get(self.alias) is self.package
        if not (is_alias_set and name.startswith(f"{self.alias}.")):
            return None
        real_name = self.package.__name__ + name.removeprefix(self.alias)
        if real_name not in sys.modules:
            return None
        return ModuleSpec(name, loader=cast(Any, self))

    def create_module(self, spec: ModuleSpec) -> None:
        """Let Python make an empty module, which `exec_module` replaces."""
        return

    def exec_module(self, module: ModuleType) -> None:
        """Enter all submodules under the alias at once, since Python looks for none below a plain module."""
        prefix = f"{self.package.__name__}."
        submodule_names = [name for name in sys.modules if name.startswith(prefix)]
        for name in submodule_names:
            sys.modules[f"{self.alias}.{name.removeprefix(prefix)}"] = sys.modules[name]


def let_submodules_follow_an_alias(package: ModuleType, alias: str) -> None:
    """Install an import hook, which acts only once a program has set `sys.modules[alias] = package`.

    Python would otherwise load each submodule a second time under the alias, with classes of its own.
    """
    sys.meta_path.insert(0, _AliasImporter(package, alias))
