"""The limits on memory are found wherever the system keeps them."""

from types import SimpleNamespace

import pytest

from hpmodel.backend import memory

FIRST, SECOND = "memory.limit_in_bytes", "memory.max"


@pytest.mark.parametrize(
    ("groups", "root", "kind", "files"),
    [
        ("0::/", "/", "cgroup2", {SECOND: 700}),
        ("0::/jobs/own", "/", "cgroup2", {f"jobs/own/{SECOND}": "max", f"jobs/{SECOND}": 700, f"other/{SECOND}": 5}),
        ("5:cpu:/other\n4:memory:/own", "/", "cgroup", {f"own/{FIRST}": 700, FIRST: 2**63, f"other/{FIRST}": 5}),
        ("4:memory:/docker/own", "/docker/own", "cgroup", {FIRST: 700}),
    ],
    ids=["version 2", "nested", "version 1", "version 1 in a container"],
)
def test_the_tightest_control_group_counts(tmp_path, groups, root, kind, files):
    mount = tmp_path / "mount"
    for name, limit in files.items():
        (mount / name).parent.mkdir(parents=True, exist_ok=True)
        (mount / name).write_text(f"{limit}\n")
    (tmp_path / "cgroup").write_text(f"{groups}\n")
    mounts = f"20 1 8:1 / / rw - ext4 disk rw\n30 20 0:26 {root} {mount} rw shared:9 - {kind} cgroup rw\n"
    (tmp_path / "mountinfo").write_text(mounts)
    assert min(memory.group_limits(tmp_path)) == 700


def test_a_system_without_control_groups_has_no_such_limit(tmp_path):
    assert memory.group_limits(tmp_path) == []


def test_on_windows_the_machines_memory_counts(monkeypatch):
    monkeypatch.setattr(memory, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.setattr(memory, "group_limits", list)
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(total=2**30))
    monkeypatch.setattr(memory, "machine_memory", memory.machine_memory.__wrapped__)
    with pytest.raises(MemoryError, match=r"needs 2\.0 GiB for a test, and this process may use 1\.0 GiB"):
        memory.require_memory(2**28, "a test")


def test_a_limit_on_the_address_space_counts(monkeypatch):
    monkeypatch.setattr(pytest.importorskip("resource"), "getrlimit", lambda _: (12345, 12345))
    assert memory.machine_memory.__wrapped__() == 12345
