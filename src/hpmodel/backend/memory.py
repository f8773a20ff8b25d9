"""How much memory this process may use."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

from hpmodel.backend.background import imported

# The interpreter and its libraries already take more bytes than this, so the system need not be asked.
_SURE_TO_FIT = 2**25


def _group_limit_files(process: Path) -> Iterator[Path]:
    """Those of the process's control group and of each group above it, in either version. psutil does not read them."""
    groups = {}
    for line in (process / "cgroup").read_text(errors="replace").splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers:
            groups["cgroup2"] = group, "memory.max"
        elif "memory" in controllers.split(","):
            groups["cgroup"] = group, "memory.limit_in_bytes"
    for line in (process / "mountinfo").read_text(errors="replace").splitlines():
        mount, _, file_system = line.partition(" - ")
        root, mount_point = mount.split()[3:5]
        kind = file_system.split()[0]
        if kind in groups:
            group, name = groups[kind]
            # A container is often shown only its own part of the tree.
            is_shown = PurePosixPath(group).is_relative_to(root)
            own = PurePosixPath(group).relative_to(root) if is_shown else PurePosixPath()
            yield from (Path(mount_point, level, name) for level in (own, *own.parents))


def group_limits(process: Path = Path("/proc/self")) -> list[int]:
    """The limits in bytes that Linux's control groups set, as in a container or a cluster's job."""
    limits = []
    with suppress(OSError, ValueError):
        for file in _group_limit_files(process):
            # A group without a limit has no such file, or one that says "max".
            with suppress(OSError, ValueError):
                limits.append(int(file.read_text()))
    return limits


def _address_space_limits() -> list[int]:
    if sys.platform == "win32":
        return []
    resource = imported("resource")
    limit, _ = resource.getrlimit(resource.RLIMIT_AS)
    return [] if limit == resource.RLIM_INFINITY else [limit]


@cache
def machine_memory() -> float:
    """In bytes. It is infinite where the system does not say."""
    limits = [*group_limits(), *_address_space_limits()]
    with suppress(OSError):
        limits.append(imported("psutil").virtual_memory().total)
    return float(min(limits, default="inf"))


def fits_in_memory(size: float) -> bool:
    """For a size in bytes."""
    return size <= _SURE_TO_FIT or size <= machine_memory()


def require_memory(numbers: float, purpose: str) -> None:
    """Refuse, before it is made, an allocation that cannot fit."""
    if not fits_in_memory(8 * numbers):
        raise MemoryError(
            f"This model needs {8 * numbers / 2**30:,.1f} GiB for {purpose}, and this process may use "
            f"{machine_memory() / 2**30:,.1f} GiB. Store the data as a SciPy sparse matrix, use fewer variables, "
            "or check for an expression that broadcasts to a larger shape than you meant."
        )
