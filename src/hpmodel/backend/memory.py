"""How much memory this process may use.

An allocation that is too large can get the process killed, with no exception. So large ones are checked beforehand.
"""

from __future__ import annotations

import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

from hpmodel.backend.background import imported

# The interpreter and its libraries already take more bytes than this, so the system need not be asked.
_SURE_TO_FIT = 2**25

BYTES_PER_NUMBER = 8
_BYTES_PER_GIB = 2**30

# Versions 1 and 2 of Linux's control groups have file systems of different types, and name the limit differently.
_LIMIT_FILE_NAMES = {"cgroup": "memory.limit_in_bytes", "cgroup2": "memory.max"}


def _control_groups(process: Path) -> dict[str, str]:
    """Return the control group that governs the process's memory, keyed by the type of its file system."""
    groups = {}
    for line in (process / "cgroup").read_text(errors="replace").splitlines():
        _, controllers, group = line.split(":", 2)
        # Version 2 has a single hierarchy, whose line names no controllers.
        if not controllers:
            groups["cgroup2"] = group
        elif "memory" in controllers.split(","):
            groups["cgroup"] = group
    return groups


def _group_limit_files(process: Path) -> Iterator[Path]:
    """Yield the files that may hold a memory limit, for the process's control group and each group above it."""
    groups = _control_groups(process)
    for line in (process / "mountinfo").read_text(errors="replace").splitlines():
        mount_fields, _, file_system_fields = line.partition(" - ")
        _mount_id, _parent_id, _device, root, mount_point, *_ = mount_fields.split()
        file_system = file_system_fields.split()[0]
        if file_system not in groups:
            continue
        group = PurePosixPath(groups[file_system])
        # A container is often shown only its own part of the tree, whose root is then mounted in place of the whole.
        folder = group.relative_to(root) if group.is_relative_to(root) else PurePosixPath()
        for ancestor in (folder, *folder.parents):
            yield Path(mount_point, ancestor, _LIMIT_FILE_NAMES[file_system])


def group_limits(process: Path = Path("/proc/self")) -> list[int]:
    """Return the limits in bytes that Linux's control groups set, as in a container. psutil does not read them."""
    limits = []
    with suppress(OSError, ValueError):
        for file in _group_limit_files(process):
            # A group without a limit has no such file, or one that says "max".
            with suppress(OSError, ValueError):
                limits.append(int(file.read_text()))
    return limits


def _address_space_limits() -> list[int]:
    """Return the limit in bytes that `ulimit -v` sets, if there is one."""
    if sys.platform == "win32":
        return []
    resource = imported("resource")
    limit, _ = resource.getrlimit(resource.RLIMIT_AS)
    return [] if limit == resource.RLIM_INFINITY else [limit]


def _physical_memory() -> int:
    # Importing psutil takes as long as a small solve, and only Windows needs it.
    if sys.platform == "win32":
        return imported("psutil").virtual_memory().total
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


@cache
def machine_memory() -> float:
    """Return the bytes that this process may use, or infinity if the system does not say."""
    limits = [*group_limits(), *_address_space_limits()]
    with suppress(OSError, ValueError):
        limits.append(_physical_memory())
    return float(min(limits, default=math.inf))


def fits_in_memory(size: float) -> bool:
    """Return whether this many bytes are within what the process may use."""
    return size <= _SURE_TO_FIT or size <= machine_memory()


def require_memory(numbers: float, purpose: str) -> None:
    """Raise MemoryError if this many floating-point numbers cannot fit. The message names their purpose."""
    size = BYTES_PER_NUMBER * numbers
    if not fits_in_memory(size):
        raise MemoryError(
            f"This model needs {size / _BYTES_PER_GIB:,.1f} GiB for {purpose}, and this process may use "
            f"{machine_memory() / _BYTES_PER_GIB:,.1f} GiB. Store the data as a SciPy sparse matrix, "
            "use fewer variables, or check for an expression that broadcasts to a larger shape than you meant."
        )
